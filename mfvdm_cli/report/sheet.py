"""Draws classes.png, the contact sheet that shows all class averages in one picture.

Positions are in pixels from the sheet's top left corner. Pillow's text anchors "ls" and "rs" put the left or
the right end of the baseline at a position.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from PIL import Image, ImageDraw

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report import wording
from mfvdm_cli.report.family_groups import FamilyGroup, group_by_family
from mfvdm_cli.report.pick_strips import PickStrip
from mfvdm_cli.report.pictures import choose_tile_size_px, draw_on_one_scale
from mfvdm_cli.report.sheet_style import (
    CAPTION_PX,
    FAINT_INK,
    GAP_PX,
    INK,
    MARGIN_PX,
    PANEL,
    PAPER,
    WARNING_INK,
    draw_heading,
    draw_outlined_text,
    draw_scale_bar,
    load_font,
    save_sheet,
)

_HEADER_PX = 88
_FAMILY_HEADING_PX = 48
_PICK_PX = 92
_PICK_GAP_PX = 2
# A strip of picks is this high with its caption.
_STRIP_PX = _PICK_PX + 34
# A sheet of this width has room for the heading and the scale bar.
_NARROWEST_PX = 620
# A family whose tiles span less than this gets a smaller font for its heading.
_NARROW_FAMILY_PX = 192
# The sheet should have about this many columns for each row, so that it fits a screen.
_COLUMNS_PER_ROW = 1.6


def write_contact_sheet(
    path: Path, classification: Classification, unit: str = "Å", strips: Sequence[PickStrip] = ()
) -> None:
    """Write a PNG of the averages, grouped by family, with a scale bar and the `strips` of picks below them.

    Give `unit="px"` if the pixel size is unknown.
    """
    tile_px = choose_tile_size_px(classification)
    families = group_by_family(classification, classification.sizes_angstrom, unit)
    columns = _choose_column_count(families, len(classification.averages))
    corners = _place_tiles(families, columns, tile_px)
    tiles_bottom = max(top for _, top in corners.values()) + tile_px + CAPTION_PX
    width_px = max(2 * MARGIN_PX + _measure_row_px(columns, tile_px), _NARROWEST_PX)
    height_px = tiles_bottom + len(strips) * _STRIP_PX + MARGIN_PX

    sheet = Image.new("RGB", (width_px, height_px), PAPER)
    draw = ImageDraw.Draw(sheet)
    draw_heading(
        draw,
        wording.format_title(classification),
        wording.describe_reliable_share(classification),
        subtitle_ink=FAINT_INK if classification.reliable.any() else WARNING_INK,
    )
    width_angstrom = classification.averages.shape[-1] * classification.pixel_size_angstrom
    draw_scale_bar(draw, width_px - MARGIN_PX, width_angstrom, tile_px, unit)
    for family in families:
        if family.name:
            left, top = corners[family.classes[0]]
            span_px = _measure_row_px(min(len(family.classes), columns), tile_px)
            _draw_family_heading(draw, left, top, span_px, family)
    _draw_classes(sheet, classification, corners, tile_px, unit)
    for number, strip in enumerate(strips, start=1):
        strip_bottom = tiles_bottom + number * _STRIP_PX
        _draw_strip(sheet, strip_bottom - _PICK_PX, strip)
    save_sheet(sheet, path)


def _measure_row_px(tile_count: int, tile_px: int) -> int:
    return tile_count * (tile_px + GAP_PX) - GAP_PX


def _choose_column_count(families: list[FamilyGroup], class_count: int) -> int:
    """Choose the number of columns that leaves the fewest gaps, in a sheet that is wider than it is tall."""
    ideal = math.sqrt(_COLUMNS_PER_ROW * class_count)
    fewest = math.ceil(0.75 * ideal)
    most = min(math.ceil(1.2 * ideal), class_count)

    def cost(columns: int) -> tuple[int, float]:
        corners = _place_tiles(families, columns, tile_px=1)
        row_count = len({top for _, top in corners.values()})
        return row_count * columns, abs(columns - ideal)

    return min(range(fewest, most + 1), key=cost)


def _place_tiles(families: list[FamilyGroup], columns: int, tile_px: int) -> dict[int, tuple[int, int]]:
    """Return the left and the top of each class's tile, under the class's zero-based index.

    A family starts a new row, unless it fits whole beside the families that started the current row.
    """
    column_step_px = tile_px + GAP_PX
    row_step_px = tile_px + CAPTION_PX + GAP_PX
    corners = {}
    # The start is as if a full row lay above the first, so that the first family starts a new one.
    columns_used = columns
    top = _HEADER_PX - row_step_px
    for family in families:
        if columns_used + len(family.classes) > columns:
            columns_used = 0
            top += row_step_px
            if family.name:
                top += _FAMILY_HEADING_PX
        for position, index in enumerate(family.classes, start=columns_used):
            row, column = divmod(position, columns)
            corners[index] = (MARGIN_PX + column * column_step_px, top + row * row_step_px)
        columns_used += len(family.classes)
        _, top = corners[family.classes[-1]]
    return corners


def _draw_family_heading(
    draw: ImageDraw.ImageDraw, left: int, top: int, span_px: int, family: FamilyGroup
) -> None:
    """Draw two lines of text and a rule above the tile at `left`, `top`. They fit over a single tile."""
    ink = INK if family.is_molecule else WARNING_INK
    is_narrow = span_px < _NARROW_FAMILY_PX
    name_font = load_font(11 if is_narrow else 15, bold=True)
    facts_font = load_font(11 if is_narrow else 13)
    facts = wording.format_percent(family.share)
    if family.size:
        facts += f" · {family.size}"
    draw.text((left, top - 26), family.name, ink, name_font, anchor="ls")
    draw.text((left, top - 10), facts, FAINT_INK, facts_font, anchor="ls")
    draw.line((left, top - 4, left + span_px - 1, top - 4), ink)


def _draw_classes(
    sheet: Image.Image,
    classification: Classification,
    corners: dict[int, tuple[int, int]],
    tile_px: int,
    unit: str,
) -> None:
    """Draw each average at its corner, with its number, its caption and the marks of its verdict."""
    draw = ImageDraw.Draw(sheet)
    width_angstrom = classification.averages.shape[-1] * classification.pixel_size_angstrom
    counts = classification.counts
    reasons = wording.list_drop_reasons(classification)
    tiles = draw_on_one_scale(classification.averages, tile_px, classification.reliable)
    for index, tile in enumerate(tiles):
        left, top = corners[index]
        sheet.paste(tile, (left, top))
        resolution = ""
        if counts[index]:
            resolution_angstrom = classification.resolutions_angstrom[index]
            resolution = wording.format_resolution(resolution_angstrom, width_angstrom, unit)
        _draw_caption(draw, left, top + tile_px, tile_px, f"n = {counts[index]:,}", resolution)
        draw_outlined_text(draw, left + 6, top + 4, str(index + 1), INK, size_px=15)
        if not classification.reliable[index]:
            _mark_unreliable(draw, left, top, tile_px, reasons[index])
        if classification.doubtful is not None and classification.doubtful[index]:
            draw_outlined_text(draw, left + 6, top + tile_px - 20, "doubtful", WARNING_INK, size_px=12)


def _draw_caption(
    draw: ImageDraw.ImageDraw, left: int, top: int, tile_px: int, count: str, resolution: str
) -> None:
    """Draw the count at the left and the resolution at the right, in the largest font at which both fit."""
    size_px = 14 if tile_px > 128 else 12
    while size_px > 8 and load_font(size_px).getlength(f"{count} {resolution}") > tile_px - 10:
        size_px -= 1
    font = load_font(size_px)
    draw.rectangle((left, top, left + tile_px - 1, top + CAPTION_PX - 1), PANEL)
    draw.text((left + 5, top + 18), count, FAINT_INK, font, anchor="ls")
    draw.text((left + tile_px - 5, top + 18), resolution, INK, font, anchor="rs")


def _mark_unreliable(draw: ImageDraw.ImageDraw, left: int, top: int, tile_px: int, reason: str) -> None:
    """Frame a tile in amber, and write in its top right corner why the class is dropped."""
    right = left + tile_px - 1
    font = load_font(12)
    draw.rectangle((left, top, right, top + tile_px - 1), outline=WARNING_INK, width=2)
    draw.rectangle((right - font.getlength(reason) - 10, top, right, top + 18), WARNING_INK)
    draw.text((right - 4, top + 14), reason, PAPER, font, anchor="rs")


def _draw_strip(sheet: Image.Image, top: int, strip: PickStrip) -> None:
    """Draw as many of a strip's picks as fit in a row at `top`, under their caption."""
    ink = INK if strip.is_reliable else WARNING_INK
    ImageDraw.Draw(sheet).text((MARGIN_PX, top - 7), strip.caption, ink, load_font(13), anchor="ls")
    last_left = sheet.width - MARGIN_PX - _PICK_PX
    lefts = range(MARGIN_PX, last_left + 1, _PICK_PX + _PICK_GAP_PX)
    for left, picture in zip(lefts, strip.pictures, strict=False):
        sheet.paste(picture.resize((_PICK_PX, _PICK_PX), Image.Resampling.BICUBIC), (left, top))
