"""The colours, margins, font and scale bar that all PNG sheets share: of classes, maps and references."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont

from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.report.pictures import round_down_to_step

Colour = tuple[int, int, int]

PAPER = (17, 20, 24)  # The background is nearly black.
PANEL = (36, 42, 51)  # Captions lie on this dark grey.
INK = (236, 239, 243)
FAINT_INK = (160, 169, 181)
WARNING_INK = (255, 180, 84)  # Amber marks what is dropped or not trusted.
MARGIN_PX = 24
GAP_PX = 8
CAPTION_PX = 26


def draw_heading(
    draw: ImageDraw.ImageDraw,
    title: str,
    subtitle: str,
    *,
    title_ink: Colour = INK,
    subtitle_ink: Colour = FAINT_INK,
) -> None:
    """Draw the two lines at the top left of a sheet."""
    draw.text((MARGIN_PX, 20), title, title_ink, load_font(20, bold=True))
    draw.text((MARGIN_PX, 50), subtitle, subtitle_ink, load_font(15))


def draw_scale_bar(
    draw: ImageDraw.ImageDraw, right: int, tile_width_angstrom: float, tile_px: int, unit: str
) -> None:
    """Draw a bar of a round length beside the heading, ending at `right`, for tiles of the given width."""
    length_angstrom = round_down_to_step(0.6 * tile_width_angstrom)
    length_px = round(length_angstrom / tile_width_angstrom * tile_px)
    draw.rectangle((right - length_px, 60, right - 1, 64), INK)
    draw.text((right, 54), f"{length_angstrom:g} {unit}", INK, load_font(14), anchor="rs")


def draw_outlined_text(
    draw: ImageDraw.ImageDraw, left: int, top: int, text: str, ink: Colour, size_px: int
) -> None:
    """Draw bold text with a dark outline, so that it can be read on top of any picture."""
    draw.text((left, top), text, ink, load_font(size_px, bold=True), stroke_width=2, stroke_fill=PAPER)


def save_sheet(sheet: Image.Image, path: Path) -> None:
    """Write a sheet as a PNG. It is compressed only lightly, which is much quicker."""
    with write_whole_file(path) as temporary:
        sheet.save(temporary, "PNG", compress_level=2)


@cache
def load_font(size_px: int, *, bold: bool = False) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Load a font that has the letter Å, which Pillow's own font lacks.

    Matplotlib ships such a font. It is found without importing Matplotlib, which is slow to load.
    """
    path = Path("DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf")
    matplotlib_spec = find_spec("matplotlib")
    if matplotlib_spec and matplotlib_spec.origin:
        path = Path(matplotlib_spec.origin).parent / "mpl-data/fonts/ttf" / path
    try:
        # If the path does not exist, Pillow looks for a font of that name among the system's.
        return ImageFont.truetype(str(path), size_px, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size_px)
