"""Each class's Fourier ring correlation, drawn so that its stated resolution can be read off."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.half_sums import find_crossings, ring_thresholds, smooth_over_rings
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report import charts, wording

_TOLERANCE_RINGS = 0.5
_COARSER = "The stated resolution is as fine as the images allow, though the curve goes on."
_FINER = (
    "The poses are in doubt, and the discount for that cuts this curve short. An outline needs no sure "
    "poses, so the stated resolution is half the frequency that a milder discount reaches."
)


@dataclass(frozen=True)
class RingPlot:
    """The curves are SVG path data, with the Nyquist ring at the right."""

    smooth_curve: str  # from which the resolution is read
    ring_curve: str  # before the smoothing
    mark: float | None  # the stated resolution's frequency over Nyquist's; None if the class is unresolved
    note: str  # why the mark is not where the curve meets the threshold, if it is not


def ring_plots(result: Classification) -> list[RingPlot]:
    """Draw the plot of each class."""
    box = result.averages.shape[-1]
    width_angstrom = box * result.pixel_size_angstrom
    correlations = np.nan_to_num(result.ring_correlations)
    # The outer rings are zero if they were never summed, and then had no part in the smoothing.
    summed_rings = max(len(np.trim_zeros(np.abs(correlations).sum(axis=0), "b")), 2)
    if result.measured_ring_correlations is not None:
        measured = np.abs(result.measured_ring_correlations).sum(axis=0)
        summed_rings = max(summed_rings, len(np.trim_zeros(measured, "b")))
    smooth = np.zeros_like(correlations)
    smooth[:, :summed_rings] = smooth_over_rings(correlations[:, :summed_rings])
    crossings = find_crossings(smooth[:, :summed_rings], _radius(result))

    plots = []
    for index, resolution_angstrom in enumerate(result.resolutions_angstrom.tolist()):
        stated_ring = width_angstrom / resolution_angstrom
        is_resolved = wording.is_resolved(resolution_angstrom, width_angstrom)
        note = ""
        if is_resolved and abs(stated_ring - crossings[index]) > _TOLERANCE_RINGS:
            note = _FINER if stated_ring > crossings[index] else _COARSER
        plots.append(
            RingPlot(
                smooth_curve=charts.ring_curve(smooth[index]),
                ring_curve=charts.ring_curve(correlations[index]),
                mark=min(stated_ring / (box // 2), 1) if is_resolved else None,
                note=note,
            )
        )
    return plots


def threshold_curve(result: Classification) -> str:
    """Draw the threshold that all classes share, as SVG path data."""
    return charts.ring_curve(ring_thresholds(result.ring_correlations.shape[1], _radius(result)))


def _radius(result: Classification) -> float:
    """Return the particle's radius in widths of the box."""
    return result.diameter_angstrom / (2 * result.averages.shape[-1] * result.pixel_size_angstrom)
