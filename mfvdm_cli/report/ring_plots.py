"""Draws each class's Fourier ring correlation, so that its stated resolution can be read off.

The section "Resolution" of docs/method.md says how the curve is discounted for aligned noise.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.half_sums import compute_ring_thresholds, find_crossings, smooth_over_rings
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report import charts, wording

# If the stated resolution is further than this from where the curve crosses the threshold, a note says why.
_TOLERANCE_RINGS = 0.5
_NOTE_IF_STATED_IS_COARSER = (
    "The curve stays above the threshold for longer, but the stated resolution is the finest that the images "
    "allow."
)
_NOTE_IF_A_FILAMENT_IS_STATED_COARSER = (
    "The curve stays above the threshold for longer, but the stated resolution is the finest that also holds "
    "along the filament."
)
_NOTE_IF_STATED_IS_FINER = (
    "The members' poses are in doubt, so this curve has been lowered to allow for aligned noise. That is too "
    "strict for an outline, which shows even with uncertain poses. So the stated resolution is at half the "
    "frequency that a less strict curve reaches."
)


@dataclass(frozen=True)
class RingPlot:
    """One class's ring correlation. The curves are SVG path data, with Nyquist at the right."""

    smooth_curve: str  # The resolution is read from this curve.
    ring_curve: str  # This is the same curve before it was smoothed.
    mark: float | None  # This is the stated resolution, as a share of Nyquist. An unresolved class has None.
    note: str  # This says why the mark is not where the curve meets the threshold. It is usually empty.


def draw_ring_plots(result: Classification) -> list[RingPlot]:
    """Draw the ring correlation of each class."""
    box = result.averages.shape[-1]
    width_angstrom = box * result.pixel_size_angstrom
    correlations = np.nan_to_num(result.ring_correlations)
    # Outer rings that were never summed are zero. They had no part in the smoothing that gave the resolution,
    # so they must have none here.
    summed_rings = max(_count_summed_rings(correlations), 2)
    if result.measured_ring_correlations is not None:
        summed_rings = max(summed_rings, _count_summed_rings(result.measured_ring_correlations))
    smooth = np.zeros_like(correlations)
    smooth[:, :summed_rings] = smooth_over_rings(correlations[:, :summed_rings])
    crossing_rings = find_crossings(smooth[:, :summed_rings], _get_radius_in_boxes(result))

    plots = []
    for index, resolution_angstrom in enumerate(result.resolutions_angstrom.tolist()):
        mark = None
        note = ""
        if wording.is_resolved(resolution_angstrom, width_angstrom):
            stated_ring = width_angstrom / resolution_angstrom
            mark = min(stated_ring / (box // 2), 1)
            note = _explain_mark(stated_ring, crossing_rings[index], filament=result.filament)
        plots.append(
            RingPlot(
                smooth_curve=charts.draw_correlation_curve(smooth[index]),
                ring_curve=charts.draw_correlation_curve(correlations[index]),
                mark=mark,
                note=note,
            )
        )
    return plots


def draw_threshold_curve(result: Classification) -> str:
    """Draw the threshold that all classes share, as SVG path data."""
    thresholds = compute_ring_thresholds(result.ring_correlations.shape[1], _get_radius_in_boxes(result))
    return charts.draw_correlation_curve(thresholds)


def _count_summed_rings(correlations: np.ndarray) -> int:
    """Count the rings of (K, rings) correlations, up to the last one that is not zero in every class."""
    return len(np.trim_zeros(np.abs(correlations).sum(axis=0), "b"))


def _explain_mark(stated_ring: float, crossing_ring: float, *, filament: bool) -> str:
    if stated_ring - crossing_ring > _TOLERANCE_RINGS:
        return _NOTE_IF_STATED_IS_FINER
    if crossing_ring - stated_ring > _TOLERANCE_RINGS:
        return _NOTE_IF_A_FILAMENT_IS_STATED_COARSER if filament else _NOTE_IF_STATED_IS_COARSER
    return ""


def _get_radius_in_boxes(result: Classification) -> float:
    """Return the particle's radius over the width of the box."""
    return result.diameter_angstrom / (2 * result.averages.shape[-1] * result.pixel_size_angstrom)
