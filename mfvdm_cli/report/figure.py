"""Chosen class averages as a figure for a paper."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.selections.class_averages import Averages
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.report import wording
from mfvdm_cli.report.pictures import round_step, thumbnails
from mfvdm_cli.report.plots import save
from mfvdm_cli.report.sharpening import undo_b_factor

# a journal's two columns
_PAGE_INCHES = 7.0
_LARGEST_TILE_INCHES = 1.4
_GAP = 0.03
_FONT_POINTS = 7
_LINE_INCHES = 0.16
_DOTS_PER_INCH = 300


@dataclass(frozen=True)
class FigureLook:
    labels: bool = False
    sharpen_angstrom2: float | None = None  # the B factor to undo
    columns: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= (self.sharpen_angstrom2 or 0) < math.inf:
            raise OptionError(f"--sharpen is {self.sharpen_angstrom2:g}. Give the B factor to undo, above 0.")
        if self.columns is not None and self.columns < 1:
            raise OptionError(f"--columns is {self.columns}; give 1 or more.")


def sharpened(averages: Averages, b_factor_angstrom2: float) -> np.ndarray:
    """Return the (K, box, box) averages with a B factor undone as far as each class's resolution."""
    return undo_b_factor(
        averages.images, averages.pixel_size_angstrom, averages.resolutions_angstrom, b_factor_angstrom2
    )


def write_figure(path: Path, averages: Averages, counts: np.ndarray, unit: str, look: FigureLook) -> None:
    """Draw the averages of (K,) members in rows, over a scale bar. Text stays text in a PDF or an SVG."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    images = sharpened(averages, look.sharpen_angstrom2 or 0)
    count = len(counts)
    columns = min(look.columns or _even_columns(count), count)
    tile = min(_PAGE_INCHES / (columns + _GAP * (columns + 1)), _LARGEST_TILE_INCHES)
    gap = _GAP * tile
    points = min(_FONT_POINTS, 8 * tile)
    step = tile + gap + 2 * look.labels * _LINE_INCHES * points / _FONT_POINTS
    width = columns * (tile + gap) + gap
    height = math.ceil(count / columns) * step + gap + 1.5 * _LINE_INCHES
    figure = Figure(figsize=(width, height), dpi=_DOTS_PER_INCH, facecolor="white")
    page = figure.add_axes((0, 0, 1, 1))
    size_px = max(round(tile * _DOTS_PER_INCH), images.shape[-1])
    for index, picture in enumerate(thumbnails(resample(images, size_px), size_px)):
        left = gap + index % columns * (tile + gap)
        top = gap + index // columns * step
        extent = left, left + tile, top + tile, top
        page.imshow(np.asarray(picture), "gray", vmin=0, vmax=255, extent=extent, interpolation="none")
        if look.labels:
            resolution = wording.resolution(
                averages.resolutions_angstrom[index], averages.width_angstrom, unit
            )
            caption = f"Class {averages.numbers[index]}\nn = {counts[index]:,}, {resolution}"
            page.text(left + tile / 2, top + tile + gap, caption, size=points, ha="center", va="top")
    length = round_step(0.5 * averages.width_angstrom)
    bar = tile * length / averages.width_angstrom
    level = height - 0.75 * _LINE_INCHES
    page.add_patch(Rectangle((gap, level - 0.02), bar, 0.04, facecolor="black", linewidth=0, gid="scale-bar"))
    page.text(gap + bar + 0.05, level, f"{length:g} {unit}", size=_FONT_POINTS, va="center_baseline")
    page.set(xlim=(0, width), ylim=(height, 0))
    page.set_axis_off()
    with rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}):
        save(figure, path)


def _even_columns(count: int) -> int:
    """Rows of about equal length, and about twice as many columns as rows."""
    return math.ceil(count / max(round(math.sqrt(count / 2.5)), 1))
