"""From the sums of the classes to their averages, resolutions, verdicts and order."""

import numpy as np

from mfvdm_cli.classes.accumulation import Accumulated
from mfvdm_cli.classes.alignment import accuracies
from mfvdm_cli.classes.framing import within_tube
from mfvdm_cli.classes.ranking import class_scores, class_verdicts, information
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.matching.context import Images

_DOUBTFUL_SHOWN = 0.3  # of detail that only doubtful poses support; some of it is real
_CAUTION = 1.5  # a power of the poses' certainty, for claims: small classes are surer than they should be
_CLOSE_CALL = 0.12  # between a half and the mean score of a class's members, which is 2 nats of odds


def summarised(
    images: Images,
    accumulated: Accumulated,
    scores: np.ndarray,
    certainties: np.ndarray,
    families: np.ndarray,
    box: int,
    filament: bool,
    best_first: bool = True,
) -> Classification:
    """Averages of `box` pixels. The arrays by particle are of these images alone."""
    measured, poses, conditioning = accumulated
    sums = measured.discounted(certainties)
    claimed = measured.discounted(certainties**_CAUTION)
    width_angstrom = conditioning.width_angstrom
    classes = len(poses.kinds)
    counts = poses.counts
    rings = np.minimum(sums.resolved_rings, min(box / 2, width_angstrom / images.finest_angstrom))
    claimed_rings = np.clip(claimed.resolved_rings, rings / 2, rings)  # An outline needs no sure poses.
    purities = np.bincount(poses.labels, scores, classes) / np.maximum(counts, 1)
    molecules = np.bincount(poses.labels[~poses.doubles], minlength=classes)
    verdicts = class_verdicts(poses.kinds, molecules, purities, 2 * sums.radius * rings)
    reliable = verdicts == "particle"
    ranks = class_scores(reliable, purities, information(sums, rings))
    order = np.lexsort((-counts, -ranks)) if best_first else np.arange(classes)
    angle_errors_rad, shift_errors = accuracies(sums, counts)
    averages = (1 - _DOUBTFUL_SHOWN) * sums.filtered(None, conditioning.to_signal)
    averages = resample(
        (averages + _DOUBTFUL_SHOWN * measured.filtered(None, conditioning.to_signal))[order], box
    )
    if filament and reliable.any():
        averages = within_tube(averages, (counts * reliable)[order])
    return Classification(
        averages=averages,
        pixel_size_angstrom=width_angstrom / box,
        diameter_angstrom=2 * sums.radius * width_angstrom,
        labels=np.argsort(order).astype(np.int32)[poses.labels],
        psi_deg=np.degrees(poses.angles_rad).astype(np.float32),
        origins_angstrom=poses.origins * width_angstrom,
        particle_scores=scores,
        class_scores=ranks[order].astype(np.float32),
        reliable=reliable[order],
        resolutions_angstrom=(width_angstrom / claimed_rings[order]).astype(np.float32),
        ring_correlations=_curves(claimed.ring_correlations[order], box),
        angle_accuracies_deg=np.degrees(angle_errors_rad[order]).astype(np.float32),
        shift_accuracies_angstrom=(shift_errors[order] * width_angstrom).astype(np.float32),
        verdicts=verdicts[order],
        doubles=poses.doubles,
        families=families[order],
        doubtful=((np.abs(purities - 0.5) < _CLOSE_CALL) & poses.is_aligned & (counts > 0))[order],
        measured_ring_correlations=_curves(measured.ring_correlations[order], box),
        filament=filament,
    )


def _curves(correlations: np.ndarray, box: int) -> np.ndarray:
    """(K, box // 2 + 1) with zeros in the rings that were not summed."""
    curves = correlations[:, : box // 2 + 1].astype(np.float32)
    return np.pad(curves, ((0, 0), (0, box // 2 + 1 - curves.shape[1])))
