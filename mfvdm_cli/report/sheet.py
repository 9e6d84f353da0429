"""The contact sheet: all class averages in one picture."""

import math
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.sizes import class_sizes_angstrom
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.report import wording
from mfvdm_cli.report.family_groups import FamilyGroup, family_groups
from mfvdm_cli.report.pick_strips import PickStrip
from mfvdm_cli.report.pictures import round_step, thumbnails_on_one_scale, tile_size_px

PAPER = (17, 20, 24)
PANEL = (36, 42, 51)
INK = (236, 239, 243)
FAINT_INK = (160, 169, 181)
WARNING_INK = (255, 180, 84)
MARGIN_PX = 24
GAP_PX = 8
_HEADER_PX = 88
_CAPTION_PX = 26
_FAMILY_PX = 48
_PICK_PX = 92
_PICK_GAP_PX = 2
_STRIP_PX = _PICK_PX + 34  # with its caption
_NARROWEST_PX = 620  # holds the heading and the scale bar


def write_contact_sheet(
    path: Path, classification: Classification, unit: str = "Å", strips: Sequence[PickStrip] = ()
) -> None:
    """Write a PNG of the averages, with a scale bar, and the `strips` of picks below them.

    Give `unit="px"` if the pixel size is unknown.
    """
    tile_px = tile_size_px(classification)
    groups = family_groups(classification, class_sizes_angstrom(classification), unit)
    columns = _column_count(groups, len(classification.averages))
    corners = _tile_corners(groups, columns, tile_px)
    width = max(2 * MARGIN_PX + columns * (tile_px + GAP_PX) - GAP_PX, _NARROWEST_PX)
    tiles_bottom = max(top for _, top in corners.values()) + tile_px + _CAPTION_PX
    sheet = Image.new("RGB", (width, tiles_bottom + len(strips) * _STRIP_PX + MARGIN_PX), PAPER)
    draw = ImageDraw.Draw(sheet)
    _draw_heading(draw, classification)
    width_angstrom = classification.averages.shape[-1] * classification.pixel_size_angstrom
    draw_scale_bar(draw, width - MARGIN_PX, width_angstrom, tile_px, unit)
    for group in groups:
        if group.name:
            span_px = min(len(group.classes), columns) * (tile_px + GAP_PX) - GAP_PX
            _draw_family(draw, *corners[group.classes[0]], span_px, group)
    counts = classification.counts
    reasons = wording.reasons(classification)
    tiles = thumbnails_on_one_scale(classification.averages, tile_px, classification.reliable)
    for index, tile in enumerate(tiles):
        left, top = corners[index]
        sheet.paste(tile, (left, top))
        resolution = wording.resolution(classification.resolutions_angstrom[index], width_angstrom, unit)
        _draw_caption(
            draw, left, top + tile_px, tile_px, f"{counts[index]:,}", resolution if counts[index] else ""
        )
        _draw_outlined(draw, left + 6, top + 4, str(index + 1), INK, 15)
        if not classification.reliable[index]:
            _mark_unreliable(draw, left, top, tile_px, reasons[index])
        if classification.doubtful is not None and classification.doubtful[index]:
            _draw_outlined(draw, left + 6, top + tile_px - 20, "doubtful", WARNING_INK, 12)
    for place, strip in enumerate(strips, 1):
        _draw_strip(sheet, tiles_bottom + place * _STRIP_PX - _PICK_PX, strip)
    with whole_file(path) as temporary:
        sheet.save(temporary, "PNG", compress_level=2)


def _draw_strip(sheet: Image.Image, top: int, strip: PickStrip) -> None:
    """Draw as many of the picks as fit in a row at `top`, under their caption."""
    ink = INK if strip.is_reliable else WARNING_INK
    ImageDraw.Draw(sheet).text((MARGIN_PX, top - 7), strip.caption, ink, _font(13), anchor="ls")
    lefts = range(MARGIN_PX, sheet.width - MARGIN_PX - _PICK_PX + 1, _PICK_PX + _PICK_GAP_PX)
    for left, picture in zip(lefts, strip.pictures, strict=False):
        sheet.paste(picture.resize((_PICK_PX, _PICK_PX), Image.Resampling.BICUBIC), (left, top))


def _tile_corners(groups: list[FamilyGroup], columns: int, tile_px: int) -> dict[int, tuple[int, int]]:
    """Each class's left and top. A family starts a row, unless it fits beside those that started this one."""
    step_x = tile_px + GAP_PX
    step_y = tile_px + _CAPTION_PX + GAP_PX
    corners = {}
    column = columns
    top = _HEADER_PX - step_y
    for group in groups:
        if column + len(group.classes) > columns:
            column = 0
            top = top + step_y + _FAMILY_PX * bool(group.name)
        for place, index in enumerate(group.classes, column):
            corners[index] = MARGIN_PX + place % columns * step_x, top + place // columns * step_y
        column = column + len(group.classes)
        top = corners[group.classes[-1]][1]
    return corners


def _draw_family(draw: ImageDraw.ImageDraw, left: int, top: int, span_px: int, group: FamilyGroup) -> None:
    """Two lines and a rule, above the tile at `left`, `top`. They fit over a single tile."""
    ink = INK if group.is_molecule else WARNING_INK
    is_narrow = span_px < 192
    facts = " · ".join(filter(None, [wording.percent(group.share), group.size]))
    draw.text((left, top - 26), group.name, ink, _font(11 if is_narrow else 15, bold=True), anchor="ls")
    draw.text((left, top - 10), facts, FAINT_INK, _font(11 if is_narrow else 13), anchor="ls")
    draw.line((left, top - 4, left + span_px - 1, top - 4), ink)


def _draw_outlined(
    draw: ImageDraw.ImageDraw, left: int, top: int, text: str, ink: tuple[int, ...], size_px: int
) -> None:
    draw.text((left, top), text, ink, _font(size_px, bold=True), stroke_width=2, stroke_fill=PAPER)


def _column_count(groups: list[FamilyGroup], count: int) -> int:
    """A sheet that is wider than tall, with as few gaps as possible."""
    ideal = math.sqrt(1.6 * count)
    choices = range(math.ceil(0.75 * ideal), min(math.ceil(1.2 * ideal), count) + 1)
    rows = {
        columns: len({top for _, top in _tile_corners(groups, columns, 1).values()}) for columns in choices
    }
    return min(choices, key=lambda columns: (rows[columns] * columns, abs(columns - ideal)))


def _draw_heading(draw: ImageDraw.ImageDraw, classification: Classification) -> None:
    draw.text((MARGIN_PX, 20), wording.title(classification), INK, _font(20, bold=True))
    ink = FAINT_INK if classification.reliable.any() else WARNING_INK
    draw.text((MARGIN_PX, 50), wording.verdict(classification), ink, _font(15))


def draw_scale_bar(draw: ImageDraw.ImageDraw, right: int, tile_width: float, tile_px: int, unit: str) -> None:
    length = round_step(0.6 * tile_width)
    length_px = round(length / tile_width * tile_px)
    draw.rectangle((right - length_px, 60, right - 1, 64), INK)
    draw.text((right, 54), f"{length:g} {unit}", INK, _font(14), anchor="rs")


def _draw_caption(
    draw: ImageDraw.ImageDraw, left: int, top: int, tile_px: int, count: str, resolution: str
) -> None:
    size_px = 14 if tile_px > 128 else 12
    while size_px > 8 and _font(size_px).getlength(f"n = {count} {resolution}") > tile_px - 10:
        size_px -= 1
    font = _font(size_px)
    draw.rectangle((left, top, left + tile_px - 1, top + _CAPTION_PX - 1), PANEL)
    draw.text((left + 5, top + 18), f"n = {count}", FAINT_INK, font, anchor="ls")
    draw.text((left + tile_px - 5, top + 18), resolution, INK, font, anchor="rs")


def _mark_unreliable(draw: ImageDraw.ImageDraw, left: int, top: int, tile_px: int, word: str) -> None:
    right = left + tile_px - 1
    font = _font(12)
    draw.rectangle((left, top, right, top + tile_px - 1), outline=WARNING_INK, width=2)
    draw.rectangle((right - font.getlength(word) - 10, top, right, top + 18), WARNING_INK)
    draw.text((right - 4, top + 14), word, PAPER, font, anchor="rs")


@cache
def _font(size_px: int, bold: bool = False) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Pillow's own font has no Å. Matplotlib ships one that has, which we find without importing it."""
    name = "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    spec = find_spec("matplotlib")
    shipped = Path(spec.origin).parent / "mpl-data/fonts/ttf" / name if spec and spec.origin else Path(name)
    try:  # given a path that does not exist, pillow tries the system's fonts
        return ImageFont.truetype(str(shipped), size_px, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size_px)
