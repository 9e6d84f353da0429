"""Histograms of errors and bar plots of spectra."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import refuse_existing, whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from mfvdm_cli.simulation.accuracy import Accuracy

# Without dates, the same numbers give the same file.
_METADATA: dict[str, dict[str, None]] = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_MAX_PANELS_ACROSS = 5
ALIGN_LABEL = "alignment error (degrees)"
SHARE_LABEL = "% of pairs in 2 degrees"


def check_plot_output(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, a picture that cannot or may not be written."""
    if path.suffix.lower() not in _METADATA:
        raise OptionError(f"--plot is {path}; end it in .png, .svg or .pdf.")
    if path.is_file() and not overwrite:
        raise MfvdmError(f"{path} exists; choose another name for --plot, or add --overwrite.")
    refuse_existing([path], overwrite)


def panels(rows: int, columns: int, width_inches: float = 2.4, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes."""
    from matplotlib.figure import Figure

    size = (0.4 + width_inches * columns, 0.3 + 0.75 * width_inches * rows)
    figure = Figure(figsize=size, dpi=100, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    from matplotlib import rc_context

    with whole_file(path) as temporary, rc_context({"svg.hashsalt": "mfvdm"}):
        figure.savefig(temporary, metadata=_METADATA[path.suffix.lower()])


def draw_histograms(panel: Axes, errors_deg: Mapping[str, np.ndarray | None], legend: bool = True) -> None:
    """One outline for each name that has errors. A name's place fixes its colour."""
    outlines = []
    names = []
    for index, (name, errors) in enumerate(errors_deg.items()):
        if errors is not None:
            counts, edges = np.histogram(errors, 90, (0, 180))
            outlines.append(panel.stairs(100 * counts / len(errors), edges, color=f"C{index}", baseline=None))
            names.append(os.fsencode(name).decode(errors="replace").replace("$", r"\$"))
    panel.set(yscale="log", ylim=(0.01, 100), xlim=(0, 180), xticks=range(0, 181, 45))
    if legend and outlines:
        panel.legend(outlines, names, fontsize=8, frameon=False, loc="upper right")


def write_error_histograms(path: Path, accuracies: Mapping[str, Accuracy]) -> None:
    """The view errors of named graphs beside their alignment errors."""
    figure, ((view, align),) = panels(1, 2, 4.2, sharey=True)
    draw_histograms(view, {name: accuracy.view_errors_deg for name, accuracy in accuracies.items()})
    draw_histograms(align, {name: accuracy.align_errors_deg for name, accuracy in accuracies.items()}, False)
    view.set(xlabel="view error (degrees)", ylabel=SHARE_LABEL)
    align.set(xlabel=ALIGN_LABEL)
    save(figure, path)


def write_spectra(path: Path, spectra: Mapping[str, Mapping[int, np.ndarray]]) -> None:
    """Bar plots of the eigenvalues of I - S_k, by graph name and then by frequency."""
    plots = [
        (name, k, values) for name, by_frequency in spectra.items() for k, values in by_frequency.items()
    ]
    columns = min(len(plots) // len(spectra), _MAX_PANELS_ACROSS)
    figure, axes = panels(-(-len(plots) // columns), columns)
    for panel, (name, frequency, values) in zip(axes.flat, plots, strict=False):
        panel.bar(np.arange(1, len(values) + 1), values, width=0.8)
        panel.set_title(f"{name}, k = {frequency}".removeprefix(", "), fontsize=9)
        # Noise lifts all values alike, and from 0 the gaps between them would not show.
        panel.set_ylim(bottom=max(0, values.min() - 0.25 * np.ptp(values) - 1e-4))
    for panel in axes.flat[len(plots) :]:
        panel.set_visible(False)
    figure.supylabel("1 - λ", fontsize=10)
    save(figure, path)
