"""The contact sheet: all class averages in one picture."""

import math
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.report import wording
from mfvdm_cli.report.pictures import round_step, thumbnails

PAPER = (17, 20, 24)
PANEL = (36, 42, 51)
INK = (236, 239, 243)
FAINT_INK = (160, 169, 181)
WARNING_INK = (255, 180, 84)
MARGIN_PX, GAP_PX, _HEADER_PX, _CAPTION_PX = 24, 8, 88, 26
_NARROWEST_PX = 620  # holds the heading and the scale bar


def write_contact_sheet(path: Path, classification: Classification, unit: str = "Å") -> None:
    """Write a PNG of the averages, with a scale bar. Give `unit="px"` if the pixel size is unknown."""
    count = len(classification.averages)
    tile_px = 192 if count <= 30 else 160 if count <= 80 else 128
    columns = _column_count(count)
    step_x, step_y = tile_px + GAP_PX, tile_px + _CAPTION_PX + GAP_PX
    width = max(2 * MARGIN_PX + columns * step_x - GAP_PX, _NARROWEST_PX)
    height = _HEADER_PX + math.ceil(count / columns) * step_y + MARGIN_PX - GAP_PX
    sheet = Image.new("RGB", (width, height), PAPER)
    draw = ImageDraw.Draw(sheet)
    _draw_heading(draw, classification)
    width_angstrom = classification.averages.shape[-1] * classification.pixel_size_angstrom
    draw_scale_bar(draw, width - MARGIN_PX, width_angstrom, tile_px, unit)
    counts, reasons = classification.counts, wording.reasons(classification)
    for index, tile in enumerate(thumbnails(classification.averages, tile_px)):
        left, top = MARGIN_PX + index % columns * step_x, _HEADER_PX + index // columns * step_y
        sheet.paste(tile, (left, top))
        resolution = f"{classification.resolutions_angstrom[index]:.1f} {unit}" if counts[index] else ""
        _draw_caption(draw, left, top + tile_px, tile_px, f"{counts[index]:,}", resolution)
        draw.text(
            (left + 6, top + 4),
            str(index + 1),
            INK,
            _font(15, bold=True),
            stroke_width=2,
            stroke_fill=PAPER,
        )
        if not classification.reliable[index]:
            _mark_unreliable(draw, left, top, tile_px, reasons[index])
    with whole_file(path) as temporary:
        sheet.save(temporary, "PNG", compress_level=2)


def _column_count(count: int) -> int:
    """A sheet that is wider than tall, with as few gaps as possible in its last row."""
    ideal = math.sqrt(1.6 * count)
    choices = range(math.ceil(0.75 * ideal), min(math.ceil(1.2 * ideal), count) + 1)
    return min(choices, key=lambda columns: (-count % columns, abs(columns - ideal)))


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
    font = _font(14 if tile_px > 128 else 12)
    draw.rectangle((left, top, left + tile_px - 1, top + _CAPTION_PX - 1), PANEL)
    draw.text((left + 5, top + 18), f"n = {count}", FAINT_INK, font, anchor="ls")
    draw.text((left + tile_px - 5, top + 18), resolution, INK, font, anchor="rs")


def _mark_unreliable(draw: ImageDraw.ImageDraw, left: int, top: int, tile_px: int, word: str) -> None:
    right, font = left + tile_px - 1, _font(12)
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
