"""Measuring whether the molecule is larger in some groups of images than in others.

The largest group makes templates. Every group is then matched against these at several scales, and the peak
of its evidence gives its own scale. A share of the largest group is held out and measured in the same way,
which takes out any bias of the method.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture, make_mixture_from_images, render_templates
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches

# A group is measured on at most the first number of particles, and not at all with fewer than the second. All
# groups together get about the third.
_MOST_TESTED = 600
_FEWEST_TESTED = 40
_TESTED_IN_ALL = 4000
_TEMPLATE_IMAGES = 4000
# A group shows the same molecule only if the largest group's templates, at their best scale, give it this
# share of the log ratio that the whole set's templates do.
_SAME_MOLECULE_SHARE = 0.5
# These are the logs of the scales that are tried.
_LOG_SCALES = 0.03 * np.arange(-4, 5)


class Scale(NamedTuple):
    """How large the molecule is in one group, compared with the largest group."""

    group: int
    factor: float
    standard_error: float


def measure_scales(images: Images, fit: Fit, groups: np.ndarray, context: Context) -> tuple[int, list[Scale]]:
    """Compare the (n,) groups of the images. Returns the largest group, and the scales of the others.

    A group is left out if it has too few particles, or if no tried scale makes the templates fit it.
    """
    is_particle = fit.matches.kinds[:, PARTICLE] > 0.5
    sizes = np.bincount(groups[is_particle], minlength=1)
    reference = int(sizes.argmax())
    others = [group for group in np.flatnonzero(sizes >= _FEWEST_TESTED).tolist() if group != reference]
    # Copies share their noise, so they are held out together.
    reference_rows = np.flatnonzero(is_particle & (groups == reference))
    is_held_out = np.unique(images.copies[reference_rows], return_inverse=True)[1] % 3 == 0
    if not others or is_held_out.all():
        return reference, []

    template_rows = reference_rows[~is_held_out]
    template_rows = template_rows[spread_rows(len(template_rows), _TEMPLATE_IMAGES)]
    mixture = fit.refitted(images, template_rows, context).mixture
    mixtures = [_magnify(mixture, images.conditioning.to_signal, np.exp(log)) for log in _LOG_SCALES]
    most = int(np.clip(_TESTED_IN_ALL // len(others), _FEWEST_TESTED, _MOST_TESTED))
    tested_rows = [
        reference_rows[is_held_out],
        *(np.flatnonzero(is_particle & (groups == g)) for g in others),
    ]
    peaks = [
        _find_peak(images, fit, mixtures, rows[spread_rows(len(rows), most)], context) for rows in tested_rows
    ]

    reference_peak, *other_peaks = peaks
    scales = []
    for group, peak in zip(others, other_peaks, strict=True):
        if peak is not None and reference_peak is not None:
            factor = float(np.exp(peak[0] - reference_peak[0]))
            scales.append(Scale(group, factor, float(np.hypot(peak[1], reference_peak[1]))))
    return reference, scales


def _magnify(mixture: Mixture, to_signal: np.ndarray, factor: float) -> Mixture:
    """Enlarge the templates by a factor. The (rings,) `to_signal` undoes their whitening meanwhile."""
    projections = resample(render_templates(mixture, to_signal), mixture.basis.box, 1 / factor)
    return replace(
        mixture, templates=make_mixture_from_images(projections, mixture.basis, to_signal).templates
    )


def _find_peak(
    images: Images, fit: Fit, mixtures: list[Mixture], rows: np.ndarray, context: Context
) -> tuple[float, float] | None:
    """Climb over the mixtures of all tried scales, to the one that gives these rows most evidence.

    Returns the log of the best scale and its standard error, or None if none fits.
    """
    last = fit.matches[rows]
    learner = Learner.for_rows(images, rows, fit.count, fit.radius_px, context.map)
    learner = replace(learner, picks_px=last.origins_px, reach=Reach(fit.radius_px, max_shift_px=0))
    matches: dict[int, Matches] = {}

    middle = len(mixtures) // 2
    while 0 < middle < len(mixtures) - 1:
        indices = middle - 1, middle, middle + 1
        for index in set(indices) - set(matches):
            # With the same random draws at each scale, the differences are less noisy.
            rng = np.random.default_rng(context.seed)
            matches[index] = learner.match(mixtures[index], last, -np.inf, rng)
        evidence = {index: matches[index].evidence.astype(float) for index in indices}
        best = max(indices, key=lambda index: (evidence[index].sum(), index == middle))
        if best == middle:
            if matches[best].log_ratios.mean() < _SAME_MOLECULE_SHARE * last.log_ratios.mean():
                return None
            return _fit_parabola(_LOG_SCALES[middle], *(evidence[index] for index in indices))
        middle = best
    return None


def _fit_parabola(
    log_scale: float, below: np.ndarray, at: np.ndarray, above: np.ndarray
) -> tuple[float, float] | None:
    """Return the peak and its standard error, from each image's (m,) evidence around a tried `log_scale`."""
    step = _LOG_SCALES[1] - _LOG_SCALES[0]
    slopes = (above - below) / (2 * step)
    curvature = np.mean(2 * at - above - below) / step**2
    if curvature <= 0:
        return None
    return float(log_scale + slopes.mean() / curvature), float(slopes.std() / np.sqrt(len(at)) / curvature)
