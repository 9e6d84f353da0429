"""Draws chosen class averages as a figure for a paper, for `mfvdm select --figure`."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.selections.class_averages import Averages
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.report import wording
from mfvdm_cli.report.pictures import draw_stretched, round_down_to_step
from mfvdm_cli.report.plots import save
from mfvdm_cli.report.sharpening import undo_b_factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The figure is at most as wide as two columns of a journal.
_PAGE_INCHES = 7.0
_LARGEST_TILE_INCHES = 1.4
# The gap between tiles is this share of a tile's side.
_GAP_SHARE = 0.03
_FONT_POINTS = 7
# A line of text in that font is this high.
_LINE_INCHES = 0.16
_DOTS_PER_INCH = 300
# This type of PDF font is TrueType, whose text can be edited.
_PDF_FONT_TYPE = 42


@dataclass(frozen=True)
class FigureLook:
    """The user's choices for a figure: `--labels`, `--sharpen` and `--columns`."""

    labels: bool = False
    sharpen_angstrom2: float | None = None  # This is the B factor to undo.
    columns: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= (self.sharpen_angstrom2 or 0) < math.inf:
            raise OptionError(f"--sharpen is {self.sharpen_angstrom2:g}. Give the B factor to undo, above 0.")
        if self.columns is not None and self.columns < 1:
            raise OptionError(f"--columns is {self.columns}; give 1 or more.")


@dataclass(frozen=True)
class _Layout:
    """The measurements of a figure. Positions are in inches from its top left corner."""

    columns: int
    tile_inches: float
    gap_inches: float
    row_inches: float  # This is the distance from one row of tiles to the next.
    width_inches: float
    height_inches: float
    label_points: float

    def locate_tile(self, index: int) -> tuple[float, float]:
        """Return the left and the top of a tile."""
        row, column = divmod(index, self.columns)
        left = self.gap_inches + column * (self.tile_inches + self.gap_inches)
        top = self.gap_inches + row * self.row_inches
        return left, top


def sharpen_averages(averages: Averages, b_factor_angstrom2: float) -> np.ndarray:
    """Return the (K, box, box) averages with a B factor undone as far as each class's resolution."""
    return undo_b_factor(
        averages.images, averages.pixel_size_angstrom, averages.resolutions_angstrom, b_factor_angstrom2
    )


def write_figure(path: Path, averages: Averages, counts: np.ndarray, unit: str, look: FigureLook) -> None:
    """Draw the averages in rows, above a scale bar, and write the figure as a PDF, SVG or PNG.

    `counts` holds the classes' (K,) numbers of members. In a PDF or an SVG, text can still be edited.
    """
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    layout = _plan_layout(len(counts), look)
    figure = Figure(
        figsize=(layout.width_inches, layout.height_inches), dpi=_DOTS_PER_INCH, facecolor="white"
    )
    page = figure.add_axes((0, 0, 1, 1))
    images = sharpen_averages(averages, look.sharpen_angstrom2 or 0)
    size_px = max(round(layout.tile_inches * _DOTS_PER_INCH), images.shape[-1])
    for index, picture in enumerate(draw_stretched(resample(images, size_px), size_px)):
        left, top = layout.locate_tile(index)
        bottom = top + layout.tile_inches
        extent = (left, left + layout.tile_inches, bottom, top)
        page.imshow(np.asarray(picture), "gray", vmin=0, vmax=255, extent=extent, interpolation="none")
        if look.labels:
            resolution = wording.format_resolution(
                averages.resolutions_angstrom[index], averages.width_angstrom, unit
            )
            label = f"Class {averages.numbers[index]}\nn = {counts[index]:,}, {resolution}"
            middle = left + layout.tile_inches / 2
            page.text(
                middle, bottom + layout.gap_inches, label, size=layout.label_points, ha="center", va="top"
            )
    _draw_scale_bar(page, layout, averages.width_angstrom, unit)
    page.set(xlim=(0, layout.width_inches), ylim=(layout.height_inches, 0))
    page.set_axis_off()
    with rc_context({"svg.fonttype": "none", "pdf.fonttype": _PDF_FONT_TYPE}):
        save(figure, path)


def _plan_layout(count: int, look: FigureLook) -> _Layout:
    columns = min(look.columns or _choose_column_count(count), count)
    tile_inches = min(_PAGE_INCHES / (columns + _GAP_SHARE * (columns + 1)), _LARGEST_TILE_INCHES)
    gap_inches = _GAP_SHARE * tile_inches
    # Labels shrink with small tiles, so that they do not run into each other.
    label_points = min(_FONT_POINTS, 8 * tile_inches)
    row_inches = tile_inches + gap_inches
    if look.labels:
        # A label has two lines.
        row_inches += 2 * _LINE_INCHES * label_points / _FONT_POINTS
    scale_bar_room_inches = 1.5 * _LINE_INCHES
    return _Layout(
        columns=columns,
        tile_inches=tile_inches,
        gap_inches=gap_inches,
        row_inches=row_inches,
        width_inches=columns * (tile_inches + gap_inches) + gap_inches,
        height_inches=math.ceil(count / columns) * row_inches + gap_inches + scale_bar_room_inches,
        label_points=label_points,
    )


def _choose_column_count(count: int) -> int:
    """Choose so that the rows are about equally long, and there are two or three columns for each row."""
    rows = max(round(math.sqrt(count / 2.5)), 1)
    return math.ceil(count / rows)


def _draw_scale_bar(page: Axes, layout: _Layout, tile_width_angstrom: float, unit: str) -> None:
    """Draw a bar of a round length, at most half a tile, at the bottom left."""
    from matplotlib.patches import Rectangle

    length_angstrom = round_down_to_step(0.5 * tile_width_angstrom)
    length_inches = layout.tile_inches * length_angstrom / tile_width_angstrom
    thickness_inches = 0.04
    middle = layout.height_inches - 0.75 * _LINE_INCHES
    corner = (layout.gap_inches, middle - thickness_inches / 2)
    bar = Rectangle(corner, length_inches, thickness_inches, facecolor="black", linewidth=0, gid="scale-bar")
    page.add_patch(bar)
    text_left = layout.gap_inches + length_inches + 0.05
    page.text(text_left, middle, f"{length_angstrom:g} {unit}", size=_FONT_POINTS, va="center_baseline")
