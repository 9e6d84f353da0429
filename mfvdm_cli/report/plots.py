"""The plots of `mfvdm evaluate` and `mfvdm spectrum`: histograms of errors, and bars of eigenvalues."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import refuse_existing, write_whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mfvdm_cli.simulation.accuracy import Accuracy

# These are the formats that can be written. Their dates are left out, so that equal data give equal files.
_METADATA: dict[str, dict[str, None]] = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_MAX_PANELS_ACROSS = 5
# Errors from 0 to 180 degrees are counted in this many bins.
_HISTOGRAM_BINS = 90
ALIGN_LABEL = "alignment error (degrees)"
SHARE_LABEL = "% of pairs in 2 degrees"


def check_plot_output(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, a picture that cannot or may not be written."""
    if path.suffix.lower() not in _METADATA:
        raise OptionError(f"--plot is {path}; end it in .png, .svg or .pdf.")
    if path.is_file() and not overwrite:
        raise MfvdmError(f"{path} exists; choose another name for --plot, or add --overwrite.")
    refuse_existing([path], overwrite)


def make_panels(
    rows: int, columns: int, width_inches: float = 2.4, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """Make a figure with a grid of panels, each `width_inches` wide, and return it with the grid's axes.

    `sharing` takes Matplotlib's `sharex` and `sharey`.
    """
    from matplotlib.figure import Figure

    figure_width_inches = 0.4 + width_inches * columns
    figure_height_inches = 0.3 + 0.75 * width_inches * rows
    figure = Figure(figsize=(figure_width_inches, figure_height_inches), dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """Write a figure in the format that the path's ending names."""
    from matplotlib import rc_context

    # With a fixed salt, the IDs within an SVG are the same in every run.
    with write_whole_file(path) as temporary, rc_context({"svg.hashsalt": "mfvdm"}):
        figure.savefig(temporary, metadata=_METADATA[path.suffix.lower()])


def draw_histograms(panel: Axes, errors_deg: Mapping[str, np.ndarray | None], legend: bool = True) -> None:
    """Draw the outline of a histogram for each name that has errors, on a log scale.

    A name's colour follows from its position in `errors_deg`, so it is the same in every panel.
    """
    outlines = []
    names = []
    for index, (name, errors) in enumerate(errors_deg.items()):
        if errors is None:
            continue
        counts, edges_deg = np.histogram(errors, _HISTOGRAM_BINS, (0, 180))
        percentages = 100 * counts / len(errors)
        outlines.append(panel.stairs(percentages, edges_deg, color=f"C{index}", baseline=None))
        names.append(_escape_for_matplotlib(name))
    panel.set(yscale="log", ylim=(0.01, 100), xlim=(0, 180), xticks=range(0, 181, 45))
    if legend and outlines:
        panel.legend(outlines, names, fontsize=8, frameon=False, loc="upper right")


def _escape_for_matplotlib(file_name: str) -> str:
    """Make a file's name valid text, and keep its dollar signs from starting a formula."""
    return os.fsencode(file_name).decode(errors="replace").replace("$", r"\$")


def write_error_histograms(path: Path, accuracies: Mapping[str, Accuracy]) -> None:
    """Plot the view errors of some named graphs, and beside them their in-plane alignment errors."""
    figure, axes = make_panels(rows=1, columns=2, width_inches=4.2, sharey=True)
    view_panel, align_panel = axes[0]
    view_errors_deg = {name: accuracy.view_errors_deg for name, accuracy in accuracies.items()}
    align_errors_deg = {name: accuracy.align_errors_deg for name, accuracy in accuracies.items()}
    draw_histograms(view_panel, view_errors_deg)
    draw_histograms(align_panel, align_errors_deg, legend=False)
    view_panel.set(xlabel="view error (degrees)", ylabel=SHARE_LABEL)
    align_panel.set(xlabel=ALIGN_LABEL)
    save(figure, path)


def write_spectra(path: Path, spectra: Mapping[str, Mapping[int, np.ndarray]]) -> None:
    """Plot the eigenvalues of I - S_k as bars, with a panel for each graph and angular frequency k.

    `spectra` holds the eigenvalues by the graph's name, which may be empty, and then by frequency.
    """
    plots = []
    for name, values_by_frequency in spectra.items():
        for frequency, values in values_by_frequency.items():
            title = f"{name}, k = {frequency}" if name else f"k = {frequency}"
            plots.append((title, values))
    columns = min(len(plots) // len(spectra), _MAX_PANELS_ACROSS)
    figure, axes = make_panels(math.ceil(len(plots) / columns), columns)
    for panel, (title, values) in zip(axes.flat, plots, strict=False):
        panel.bar(np.arange(1, len(values) + 1), values, width=0.8)
        panel.set_title(title, fontsize=9)
        # Noise lifts all values alike. On an axis that started at 0, the gaps between them would not show.
        panel.set_ylim(bottom=max(0, values.min() - 0.25 * np.ptp(values) - 1e-4))
    for panel in axes.flat[len(plots) :]:
        panel.set_visible(False)
    figure.supylabel("1 - λ", fontsize=10)
    save(figure, path)
