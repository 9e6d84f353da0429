"""Draws each class beside the view of a known molecule that it resembles most, for `select --reference`."""

import math
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mfvdm_cli.files.selections.class_averages import Averages
from mfvdm_cli.report.pictures import draw_stretched
from mfvdm_cli.report.sheet_style import (
    CAPTION_PX,
    FAINT_INK,
    GAP_PX,
    INK,
    MARGIN_PX,
    PANEL,
    PAPER,
    WARNING_INK,
    Colour,
    draw_heading,
    draw_outlined_text,
    draw_scale_bar,
    load_font,
    save_sheet,
)

_TILE_PX = 128
_PAIR_PX = 2 * _TILE_PX
_HEADER_PX = 88
_COLUMN_STEP_PX = _PAIR_PX + GAP_PX
_ROW_STEP_PX = _TILE_PX + CAPTION_PX + GAP_PX
# A sheet of this width has room for the heading and the scale bar.
_NARROWEST_PX = 860
# A pair is wider than it is tall, so fewer columns than rows make a sheet that is about square.
_COLUMNS_PER_ROW = 0.7


def write_reference_sheet(
    path: Path,
    headings: tuple[str, str],
    averages: Averages,
    matches: np.ndarray,
    correlations: np.ndarray,
    shown_shares: np.ndarray,
) -> None:
    """Write a PNG of each class beside its best view of the reference, with the best match first.

    `headings` are the sheet's title and the line below it. `matches` holds the (K, box, box) views, and
    `correlations` their (K,) correlations with the classes. `shown_shares` holds the (K,) share of each
    class's members that show the reference.
    """
    count = len(matches)
    columns = math.ceil(math.sqrt(_COLUMNS_PER_ROW * count))
    width_px = max(2 * MARGIN_PX + columns * _COLUMN_STEP_PX - GAP_PX, _NARROWEST_PX)
    height_px = _HEADER_PX + math.ceil(count / columns) * _ROW_STEP_PX + MARGIN_PX
    sheet = Image.new("RGB", (width_px, height_px), PAPER)
    draw = ImageDraw.Draw(sheet)
    title, subtitle = headings
    draw_heading(draw, title, subtitle, title_ink=INK if shown_shares.any() else WARNING_INK)
    draw_scale_bar(draw, width_px - MARGIN_PX, averages.width_angstrom, _TILE_PX, "Å")

    class_tiles = draw_stretched(averages.images, _TILE_PX)
    match_tiles = draw_stretched(matches, _TILE_PX)
    best_first = np.argsort(-correlations, kind="stable")
    for position, index in enumerate(best_first):
        row, column = divmod(position, columns)
        left = MARGIN_PX + column * _COLUMN_STEP_PX
        top = _HEADER_PX + row * _ROW_STEP_PX
        ink = INK if shown_shares[index] > 0.5 else WARNING_INK
        sheet.paste(class_tiles[index], (left, top))
        sheet.paste(match_tiles[index], (left + _TILE_PX, top))
        draw_outlined_text(draw, left + 6, top + 4, str(averages.numbers[index]), ink, size_px=15)
        _draw_caption(draw, left, top + _TILE_PX, correlations[index], shown_shares[index], ink)
    save_sheet(sheet, path)


def _draw_caption(
    draw: ImageDraw.ImageDraw, left: int, top: int, correlation: float, shown_share: float, ink: Colour
) -> None:
    right = left + _PAIR_PX - 1
    baseline = top + 18
    font = load_font(13)
    draw.rectangle((left, top, right, top + CAPTION_PX - 1), PANEL)
    draw.text((left + 5, baseline), f"correlation {correlation:.2f}", FAINT_INK, font, anchor="ls")
    draw.text((right - 5, baseline), f"{shown_share:.0%} show it", ink, font, anchor="rs")
