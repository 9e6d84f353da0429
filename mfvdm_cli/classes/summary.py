"""Turning the sums of the classes into their averages, resolutions, verdicts and order.

See "Resolution" and "Reliable classes" in docs/method.md. The Fourier ring correlation (FRC) is used in three
forms here:

- as measured between the half sets,
- discounted for uncertain poses, which decides the order, and
- discounted more strongly, which gives the resolution and the curve that are reported.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.classes.accumulation import Accumulated
from mfvdm_cli.classes.alignment import estimate_pose_errors
from mfvdm_cli.classes.framing import mask_filament
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.ranking import find_close_calls, judge_classes, measure_information, score_classes
from mfvdm_cli.classes.result import Classification, average_by_class
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.matching.context import Images
from mfvdm_cli.matching.junk import KEPT_LOG_ODDS, convert_scores_to_probabilities

# Detail that only the undiscounted FRC supports is shown at this strength, because some of it is real.
_UNCERTAIN_DETAIL_STRENGTH = 0.3
# For the reported resolution, the certainty c of the poses is raised to this power, which makes the discount
# c^3 in place of c^2. A small class's poses seem more certain than they are. It was set on simulations.
_REPORTED_CERTAINTY_EXPONENT = 1.5


def summarise_classes(
    images: Images,
    accumulated: Accumulated,
    scores: np.ndarray,
    certainties: np.ndarray,
    families: np.ndarray,
    box: int,
    filament: bool,
    best_first: bool = True,
    border_log_odds: float = KEPT_LOG_ODDS,
) -> Classification:
    """Make the class averages at `box` pixels, and measure, judge and sort the classes.

    `scores` (n,) are the particle scores, `certainties` (K, rings) those of the poses, and `families` (K,)
    the classes' families. Without `best_first`, the classes keep their numbers. The result has a row for each
    of `images`, and none for the images that were set aside. A score of 0.5 stands for `border_log_odds`.
    """
    sums, poses, conditioning = accumulated
    measured = replace(sums, filament=filament)
    discounted = measured.discount(certainties)
    reported = measured.discount(certainties**_REPORTED_CERTAINTY_EXPONENT)
    width_angstrom = conditioning.width_angstrom
    class_count = len(poses.kinds)
    counts = poses.counts

    finest_ring = min(box / 2, width_angstrom / images.finest_angstrom)
    resolved_rings = np.minimum(discounted.resolved_rings, finest_ring)
    # An outline shows even if the poses are uncertain, so the stronger discount at most halves the rings.
    reported_rings = np.clip(reported.resolved_rings, resolved_rings / 2, resolved_rings)
    if filament:
        # A resolution that holds only across the filament is not claimed.
        reported_rings = np.minimum(reported_rings, discounted.axial_resolutions)

    purities = average_by_class(scores, poses.labels, class_count)
    verdicts = judge_classes(poses.kinds, counts, purities)
    is_reliable = verdicts == "particle"
    probabilities = average_by_class(
        convert_scores_to_probabilities(scores, border_log_odds), poses.labels, class_count
    )
    is_close_call = find_close_calls(probabilities) & poses.is_aligned

    class_scores = score_classes(is_reliable, purities, measure_information(discounted, resolved_rings))
    order = np.lexsort((-counts, -class_scores)) if best_first else np.arange(class_count)
    new_labels = np.argsort(order).astype(np.int32)

    angle_errors_rad, shift_errors = estimate_pose_errors(discounted, counts)
    averages = resample(_blend_averages(measured, discounted, conditioning.to_signal)[order], box)
    if filament and is_reliable.any():
        reliable_counts = np.where(is_reliable, counts, 0)
        averages = mask_filament(averages, reliable_counts[order])

    return Classification(
        averages=averages,
        pixel_size_angstrom=width_angstrom / box,
        diameter_angstrom=2 * discounted.radius * width_angstrom,
        labels=new_labels[poses.labels],
        psi_deg=np.degrees(poses.angles_rad).astype(np.float32),
        origins_angstrom=poses.origins * width_angstrom,
        particle_scores=scores,
        class_scores=class_scores[order].astype(np.float32),
        reliable=is_reliable[order],
        resolutions_angstrom=(width_angstrom / reported_rings[order]).astype(np.float32),
        ring_correlations=_fit_curves_to_box(reported.ring_correlations[order], box),
        angle_accuracies_deg=np.degrees(angle_errors_rad[order]).astype(np.float32),
        shift_accuracies_angstrom=(shift_errors[order] * width_angstrom).astype(np.float32),
        verdicts=verdicts[order],
        doubles=poses.doubles,
        families=families[order],
        doubtful=is_close_call[order],
        measured_ring_correlations=_fit_curves_to_box(measured.ring_correlations[order], box),
        filament=filament,
        border_log_odds=border_log_odds,
    )


def _blend_averages(measured: HalfSums, discounted: HalfSums, to_signal: np.ndarray) -> np.ndarray:
    """Return the (K, box, box) averages, with the detail that rests on uncertain poses shown faintly."""
    cautious_part = (1 - _UNCERTAIN_DETAIL_STRENGTH) * discounted.filtered(None, to_signal)
    return cautious_part + _UNCERTAIN_DETAIL_STRENGTH * measured.filtered(None, to_signal)


def _fit_curves_to_box(correlations: np.ndarray, box: int) -> np.ndarray:
    """Cut or pad (K, rings) curves to the box // 2 + 1 rings of a box. Added rings are zero."""
    ring_count = box // 2 + 1
    curves = correlations[:, :ring_count].astype(np.float32)
    return np.pad(curves, ((0, 0), (0, ring_count - curves.shape[1])))
