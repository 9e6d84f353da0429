"""Each class beside the view of a reference that it resembles most."""

import math
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.selections.class_averages import Averages
from mfvdm_cli.report.pictures import thumbnails
from mfvdm_cli.report.sheet import (
    FAINT_INK,
    GAP_PX,
    INK,
    MARGIN_PX,
    PANEL,
    PAPER,
    WARNING_INK,
    _font,
    draw_scale_bar,
)

_TILE_PX = 128
_HEADER_PX = 88
_CAPTION_PX = 26
_NARROWEST_PX = 860


def write_reference_sheet(
    path: Path,
    headings: tuple[str, str],
    averages: Averages,
    matches: np.ndarray,
    correlations: np.ndarray,
    shown_shares: np.ndarray,
) -> None:
    """A PNG, best match first. `matches` are (K, box, box); (K,) shares of the members show the reference."""
    count = len(matches)
    step_x = 2 * _TILE_PX + GAP_PX
    step_y = _TILE_PX + _CAPTION_PX + GAP_PX
    columns = math.ceil(math.sqrt(0.7 * count))
    width = max(2 * MARGIN_PX + columns * step_x - GAP_PX, _NARROWEST_PX)
    sheet = Image.new("RGB", (width, _HEADER_PX + math.ceil(count / columns) * step_y + MARGIN_PX), PAPER)
    draw = ImageDraw.Draw(sheet)
    draw.text((MARGIN_PX, 20), headings[0], INK if shown_shares.any() else WARNING_INK, _font(20, bold=True))
    draw.text((MARGIN_PX, 50), headings[1], FAINT_INK, _font(15))
    draw_scale_bar(draw, width - MARGIN_PX, averages.width_angstrom, _TILE_PX, "Å")
    pairs = list(zip(thumbnails(averages.images, _TILE_PX), thumbnails(matches, _TILE_PX), strict=True))
    for place, index in enumerate(np.argsort(-correlations, kind="stable")):
        left = MARGIN_PX + place % columns * step_x
        top = _HEADER_PX + place // columns * step_y
        right = left + 2 * _TILE_PX - 1
        bottom = top + _TILE_PX
        ink = INK if shown_shares[index] > 0.5 else WARNING_INK
        for side, tile in enumerate(pairs[index]):
            sheet.paste(tile, (left + side * _TILE_PX, top))
        number = str(averages.numbers[index])
        draw.text((left + 6, top + 4), number, ink, _font(15, bold=True), stroke_width=2, stroke_fill=PAPER)
        draw.rectangle((left, bottom, right, bottom + _CAPTION_PX - 1), PANEL)
        draw.text(
            (left + 5, bottom + 18),
            f"correlation {correlations[index]:.2f}",
            FAINT_INK,
            _font(13),
            anchor="ls",
        )
        draw.text((right - 5, bottom + 18), f"{shown_shares[index]:.0%} show it", ink, _font(13), anchor="rs")
    with whole_file(path) as temporary:
        sheet.save(temporary, "PNG", compress_level=2)
