"""The verdict on each template: a molecule is a bounded, rigid object that held-out picks confirm.

Junk earns templates as any molecule does. So a template is judged by what it shows and by how its members
depart from it, and never by how sure they are of it. The templates are first measured, and the verdicts are
then decided from those measures alone. See "Verdicts" in docs/method.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.families import FEWEST_MEMBERS, NEIGHBORS, group_by_diffusion, measure_shape_distances
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.frost import find_frost
from mfvdm_cli.matching.junk import (
    FEATURELESS,
    FROST,
    OUTLINE_RINGS,
    ROD_OR_EDGE,
    SPECK,
    VARIABLE,
    VERDICTS,
    measure_far_ends,
    shows_filament,
)
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture, render_templates
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.poses import EMPTY, PARTICLE
from mfvdm_cli.matching.rigidity import has_resized_twin, measure_rigidity
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.steerable.clustering import compute_squared_distances

# The members of a template that noise has built stay below this mean log ratio against junk.
_EMPTY_LOG_RATIO = 0.4
# A rod keeps more than this share of its central cross-section at both far ends of the box.
_ROD_ENDS = 0.55
# Variation may exceed detail by this margin, which is twice the standard error of their difference.
_VARIATION_MARGIN = 0.15
# The margin grows by this much times the share of the commonest view. Under a preferred view, the other
# views must share templates, and so vary too.
_RARE_VIEW_MARGIN = 0.35
# Templates show the same view within this squared distance, at unit length and without rotational averages.
_SAME_VIEW_DISTANCE = 0.4
# The masses of one molecule's views lie within this factor of the usual one, in the rings the CTF passes.
_SAME_MASS_RATIO = 0.8
# Corners and noise give a bare outline up to this much detail.
_LITTLE_DETAIL = 0.15
# The set's best detail is this quantile over the picks. A plain template lies this far below it, or further.
_BEST_DETAIL_QUANTILE = 0.9
_DETAIL_GAP = 0.1
# This is added to the distance to a template with too few members, which makes it nobody's neighbour.
_OUT_OF_REACH = 4
# When verdicts spread, a template at twice the least distance counts a twentieth as much as the nearest.
_LOCALITY = 3
_SPREADING_STEPS = 3
# A speck is smaller than this share of the particle's radius.
_SPECK_RADIUS = 1 / 3


class _Measures(NamedTuple):
    """All that the verdicts are decided from. Arrays are (M,) unless they say otherwise."""

    members: np.ndarray
    summed_log_ratios: np.ndarray  # The members' log ratios against junk, summed.
    distances: np.ndarray  # (M, M) squared distances between the templates' shapes.
    ends: np.ndarray  # See `measure_far_ends`.
    detail: np.ndarray  # See `rigidity`, for this and the next.
    variation: np.ndarray
    net_detail: np.ndarray  # The detail minus any variation.
    masses: np.ndarray  # Relative to the mass of the most trusted templates.
    is_frost: np.ndarray
    is_speck: np.ndarray
    has_resized_twin: np.ndarray
    commonest_view_share: float
    is_filament: bool  # Whether the whole set shows filaments.


def judge_templates(
    images: Images, fit: Fit, context: Context, source: tuple[Learner, Model] | None = None
) -> Fit:
    """Return the fit with a verdict on each template, and with a flag for whether it shows filaments.

    `source` is the learner and the model that the fit's mixture was made from. It saves summing the images
    again.
    """
    if source is None:
        learner = fit.make_learner(images, context)
        folds = None
    else:
        learner, model = source
        folds = model.folds
    with context.timed("judging"):
        measures = _measure_templates(images, fit, learner, folds)
    return replace(fit, verdicts=_decide_verdicts(measures), filament=measures.is_filament)


def _measure_templates(
    images: Images, fit: Fit, learner: Learner, folds: tuple[Statistics, ...] | None
) -> _Measures:
    """Measure each template, and how the learner's images, which are the training images, fit it."""
    mixture = fit.mixture
    matches = fit.training_matches
    to_signal = images.conditioning.to_signal
    members = matches.members(fit.count)
    is_populated = members >= FEWEST_MEMBERS

    whole_box_basis = images.basis(images.box, OUTLINE_RINGS)
    ends = measure_far_ends(learner.average_members(matches, whole_box_basis))

    distances = measure_shape_distances(mixture) + _OUT_OF_REACH * ~is_populated
    neighbors = np.argsort(distances, axis=1, kind="stable")[:, :NEIGHBORS]
    detail, variation = measure_rigidity(learner, mixture, matches, neighbors, folds)
    net_detail = detail - np.maximum(variation, 0)
    # The templates that are most clearly a molecule's set the standard for the others.
    trust = members * np.maximum(net_detail, 0.01) ** 2 + 1e-12
    masses = _measure_relative_masses(mixture, trust)

    is_frost = find_frost(learner, mixture, matches, to_signal)
    # Frost comes in every size, and so would be the resized twin of any round molecule.
    members_without_frost = members * (is_populated & ~is_frost)
    return _Measures(
        members=members,
        summed_log_ratios=matches.sum_log_ratios(fit.count),
        distances=distances,
        ends=ends,
        detail=detail,
        variation=variation,
        net_detail=net_detail,
        masses=masses,
        is_frost=is_frost,
        is_speck=find_specks(render_templates(mixture, to_signal), masses, fit.radius_px),
        has_resized_twin=has_resized_twin(mixture, to_signal, fit.radius_px, members_without_frost),
        commonest_view_share=_measure_commonest_view_share(mixture, trust),
        is_filament=images.helical or shows_filament(ends, members),
    )


def _decide_verdicts(measures: _Measures) -> np.ndarray:
    """Return the (M,) verdicts, as indices into `VERDICTS`."""
    members = measures.members
    detail = measures.detail
    masses = measures.masses
    has_other_mass = (masses < _SAME_MASS_RATIO) | (masses > 1 / _SAME_MASS_RATIO)
    # Where no template shows detail, a lack of it cannot tell a blob from a smooth molecule.
    best_detail = np.quantile(detail, _BEST_DETAIL_QUANTILE, weights=members + 1e-6, method="inverted_cdf")
    plain_detail = best_detail - _DETAIL_GAP
    little_detail = min(_LITTLE_DETAIL, plain_detail)

    rare_view_margin = _RARE_VIEW_MARGIN * measures.commonest_view_share
    margins = _VARIATION_MARGIN + np.where(has_other_mass, 0, rare_view_margin)
    # What has well under half of the molecule's mass may be a part of it, and must show more than it varies.
    mass_factors = np.clip(2 * masses / _SAME_MASS_RATIO - 1, -1, 1)
    margins = np.maximum(margins * mass_factors, -little_detail)

    # A template gets the first of these verdicts that applies to it.
    applies = {
        EMPTY: measures.summed_log_ratios < _EMPTY_LOG_RATIO * (members + 1e-6),
        ROD_OR_EDGE: (measures.ends > _ROD_ENDS) & (detail < plain_detail),
        FROST: measures.is_frost,
        VARIABLE: measures.variation > detail + margins,
        FEATURELESS: (detail < little_detail) & measures.has_resized_twin,
        SPECK: measures.is_speck,
    }
    if measures.is_filament:
        del applies[ROD_OR_EDGE], applies[SPECK]
    verdicts = np.select(list(applies.values()), list(applies), PARTICLE).astype(np.int8)

    if not measures.is_filament:
        is_candidate = (members >= FEWEST_MEMBERS) & np.isin(verdicts, [PARTICLE, ROD_OR_EDGE])
        verdicts[find_rod_groups(measures.ends, members, measures.distances, is_candidate)] = ROD_OR_EDGE
    is_unproven = has_other_mass & (measures.net_detail < little_detail)
    return _spread_verdicts(verdicts, measures.distances, is_unproven)


def _measure_relative_masses(mixture: Mixture, trust: np.ndarray) -> np.ndarray:
    """Return the (M,) strength of each rotational average, relative to their mean weighted by `trust`."""
    profiles = mixture.templates[:, mixture.basis.frequencies == 0].real
    usual_profile = np.average(profiles, 0, trust)
    return profiles @ usual_profile / (usual_profile @ usual_profile + 1e-12)


def _measure_commonest_view_share(mixture: Mixture, trust: np.ndarray) -> float:
    """Return the largest share of the (M,) `trust` that lies in the templates of one view."""
    frequencies = mixture.basis.frequencies
    shapes = normalise_rows(mixture.templates * (frequencies > 0))
    is_same_view = compute_squared_distances(shapes, frequencies, mirrors=True) < _SAME_VIEW_DISTANCE
    return float((is_same_view @ trust).max() / trust.sum())


def find_rod_groups(
    ends: np.ndarray, members: np.ndarray, distances: np.ndarray, is_candidate: np.ndarray
) -> np.ndarray:
    """Group the candidate templates, and return the numbers of those in whose group most picks cross the box.

    Judged alone, a rod's tip would pass for bounded, and a molecule's longest form for a rod with detail.
    """
    candidates = np.flatnonzero(is_candidate)
    groups = group_by_diffusion(distances[np.ix_(candidates, candidates)])
    votes_for_rod = members[candidates] * np.sign(ends[candidates] - _ROD_ENDS)
    is_rod_group = np.bincount(groups, votes_for_rod) > 0
    return candidates[is_rod_group[groups]]


def _spread_verdicts(verdicts: np.ndarray, distances: np.ndarray, is_unproven: np.ndarray) -> np.ndarray:
    """Give accepted templates with weak evidence their neighbours' verdict, if it is variable or featureless.

    Noise lets a few templates of junk pass every test.
    """
    if len(verdicts) <= 2:
        return verdicts
    least_distances = distances.min(axis=1, keepdims=True)
    weights = np.exp(-_LOCALITY * distances / (least_distances + 0.02))
    can_spread = np.isin(np.arange(len(VERDICTS)), [PARTICLE, VARIABLE, FEATURELESS])
    for _ in range(_SPREADING_STEPS):
        has_verdict = np.eye(len(VERDICTS))[verdicts]
        votes = weights @ has_verdict * can_spread
        follows_neighbors = is_unproven & (verdicts == PARTICLE)
        verdicts = np.where(follows_neighbors, votes.argmax(axis=1), verdicts).astype(np.int8)
    return verdicts


def find_specks(projections: np.ndarray, masses: np.ndarray, radius_px: float) -> np.ndarray:
    """Flag those of (M, box, box) projections that are too dense for protein of so small a size.

    The molecule seen end-on can have twice its usual peak density, but what has little of its mass cannot.
    """
    peaks = np.abs(projections).max(axis=(1, 2))
    areas_px2 = np.count_nonzero(np.abs(projections) > peaks[:, None, None] / 2, axis=(1, 2))
    is_dense = peaks > (1 + masses.clip(0, 1)) * np.median(peaks)
    is_small = areas_px2 < np.pi * (_SPECK_RADIUS * radius_px) ** 2
    return is_dense & is_small
