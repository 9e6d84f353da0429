"""Measuring whether a template shows a rigid object with inner detail.

Its *detail* is the evidence that held-out members lose when the template is reduced to its outline. Its
*variation* is the signal that they hold beyond the template, each its own. Both are shares of their whole
evidence. A further test uses that no projection of a rigid object is a magnified copy of another. See
"Verdicts" in docs/method.md.
"""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power, normalise_rows
from mfvdm_cli.matching.batches import Batch
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.likelihood import render_best_poses
from mfvdm_cli.matching.mixture import Mixture, fit_mixture, make_mixture_from_images, render_templates
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.outlines import reduce_to_outlines
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, measure_excess_nats
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch
from mfvdm_cli.steerable.search import choose_angle_count

# The folds are joined into this many parts, each of which is held out in turn.
_PARTS = 4
# About this many members of a template are tested, at the most.
_TESTED_MEMBERS = 40
# With these priors of the three kinds, every tested image counts as a particle.
_PARTICLES_ONLY = np.array([1, 1e-300, 1e-300])
# Detail and variation differ by about this much between neighbouring views of one object.
_NEIGHBOR_SIGMA = 0.07
# Its neighbours may move a template's measure by at most so many of its standard errors.
_MOST_PULL_IN_ERRORS = 2
_SHRINKING_STEPS = 3

# The ratios of size at which two templates are compared.
_MAGNIFICATIONS = 1.07 ** np.arange(1, 7)
# Features with fewer periods across the particle are damped, since all blobs agree in them at any size.
_SHAPE_PERIODS = 3
# Two shapes are the same above this share of the correlation that noise allows. That is taken from the
# template's most similar other.
_SAME_SHAPE_SHARE = 0.78
# The magnification must leave less than this share of their mismatch.
_MISMATCH_LEFT = 0.6
# The picks of other sizes must exceed this share of those of the same size. A few squashed molecules do not
# make a range of sizes.
_RESIZED_SHARE = 0.1


class Rigidity(NamedTuple):
    """Two (M,) measures of the templates, both as shares of their members' evidence."""

    detail: np.ndarray
    variation: np.ndarray  # It is 0 for the typical view of the best resolved molecule.


class _Tested(NamedTuple):
    """How m held-out images fit the templates."""

    weights: np.ndarray  # (m, M) the share with which each image counts for each template.
    evidence: np.ndarray  # (m, 2) with the whole templates, and with their outlines.
    residuals: np.ndarray  # (m, C) the power that the best template leaves, in units of the noise.


def measure_rigidity(
    learner: Learner,
    mixture: Mixture,
    matches: Matches,
    neighbors: np.ndarray,
    folds: tuple[Statistics, ...] | None,
) -> Rigidity:
    """Measure how much inner detail each template has, and how much its members vary around it.

    `matches` holds the poses of the learner's images. Estimates from few members are shrunk towards the
    median of the (M, k) nearest templates in `neighbors`. `folds` holds the learner's statistics in the
    mixture's basis, if they are at hand.
    """
    basis = mixture.basis
    members = matches.members(learner.count)
    probabilities = _TESTED_MEMBERS / (members[matches.templates[:, 0]] + 1)
    is_drawn = np.random.default_rng(0).random(len(matches)) < probabilities
    is_tested = is_drawn & (matches.kinds[:, PARTICLE] > 0.5)
    if not is_tested.any():
        return Rigidity(np.zeros(learner.count), np.zeros(learner.count))
    if folds is None:
        folds = learner.sum_folds(basis, np.arange(len(matches)), matches)
    weights, evidence, residuals = _test_held_out(learner, basis, matches, is_tested, folds)

    tested_members = weights.sum(axis=0)
    mean_evidence = np.maximum(evidence[:, 0] @ weights / (tested_members + 1e-6), 1)
    detail = _estimate_shares(evidence[:, 0] - evidence[:, 1], weights, mean_evidence, neighbors)

    mean_power = tested_members @ compute_power(mixture.templates) / tested_members.sum() / basis.freedoms
    signal = basis.smoother @ mean_power
    excess_nats, _ = measure_excess_nats(residuals / residuals.mean(axis=0), signal, basis.freedoms)
    # The noise is never known well enough for a fixed zero, and junk may be the majority. So the zero is the
    # median excess of the templates that show most detail.
    mean_excess_nats = excess_nats @ weights / (tested_members + 1e-6)
    trust = np.maximum(detail, 0.01) ** 2 * members
    zero_nats = np.quantile(mean_excess_nats, 0.5, weights=trust, method="inverted_cdf")
    variation = _estimate_shares(excess_nats - zero_nats, weights, mean_evidence, neighbors)
    return Rigidity(detail, variation)


def _test_held_out(
    learner: Learner, basis: Basis, matches: Matches, is_tested: np.ndarray, folds: tuple[Statistics, ...]
) -> _Tested:
    """Match the tested images of each part against templates that are made from the other parts."""
    parts = learner.folds % _PARTS
    tasks = []
    for part in np.unique(parts[is_tested]):
        other_folds = [sums for fold, sums in enumerate(folds) if fold % _PARTS != part]
        rows = np.flatnonzero(is_tested & (parts == part))
        batch = Batch(learner.spectra[rows], learner.picks_px[rows], matches[rows])
        tasks.append((reduce(operator.add, other_folds), batch))
    results = learner.mapper(partial(_test_part, basis, learner.reach), tasks, "Judging")
    return _Tested(*(np.concatenate(arrays) for arrays in zip(*results, strict=True)))


def _test_part(basis: Basis, reach: Reach, task: tuple[Statistics, Batch]) -> _Tested:
    """Match a batch against the templates of other images' sums, and against the outlines of these."""
    other_sums, (spectra, picks_px, last) = task
    mixture = replace(
        fit_mixture(basis, other_sums, borrows=True),
        residual_variances=np.ones(len(basis.frequencies), np.float32),
        kind_shares=_PARTICLES_ONLY,
    )
    outlines = replace(mixture, templates=reduce_to_outlines(basis, mixture.templates, reach.radius_px))
    values, ctf_power = spectra.read(len(basis.functions))
    rng = np.random.default_rng(0)
    none_unsure = np.zeros(len(last), bool)
    on_templates = OriginSearch(mixture, reach).match(values, ctf_power, picks_px, last, none_unsure, rng)
    on_outlines = OriginSearch(outlines, reach).match(values, ctf_power, picks_px, last, none_unsure, rng)

    # Either model alone would give a template the images whose noise favours that model.
    rows = np.arange(len(last))[:, None]
    weights = np.zeros((len(last), len(mixture.templates)), np.float32)
    for matches in on_templates, on_outlines:
        np.add.at(weights, (rows, matches.templates), matches.weights / 2)

    expected = render_best_poses(
        mixture,
        on_templates.templates,
        on_templates.mirrored,
        on_templates.angles_rad,
        on_templates.contrasts,
    )
    centred = basis.expand(values, on_templates.pose_origins_px[:, 0])
    ctf_gains = ctf_power @ basis.ring_shares
    residuals = compute_power(centred - expected * ctf_gains) / ctf_gains / basis.freedoms
    return _Tested(weights, np.column_stack([on_templates.evidence, on_outlines.evidence]), residuals)


def _estimate_shares(
    values_nats: np.ndarray, weights: np.ndarray, mean_evidence: np.ndarray, neighbors: np.ndarray
) -> np.ndarray:
    """Average (m,) values over each template's members, as a share of its (M,) `mean_evidence`.

    The less certain an estimate is, the more it is shrunk towards the median of its (M, k) neighbours.
    """
    members = weights.sum(axis=0) + 1e-6
    means = values_nats @ weights / members
    own_shares = means / mean_evidence
    squared_deviations = np.maximum(values_nats**2 @ weights - members * means**2, 0)
    # Each template's variance leans on that of all templates, which counts for two members.
    pooled_deviations = squared_deviations + 2 * squared_deviations.sum() / members.sum() + 1e-6
    error_variances = pooled_deviations / (members + 1) / members / mean_evidence**2
    own_weights = _NEIGHBOR_SIGMA**2 / (_NEIGHBOR_SIGMA**2 + error_variances)
    # Junk can lie beside a molecule in the graph, so a template's own clear evidence is never overruled.
    longest_pulls = _MOST_PULL_IN_ERRORS * np.sqrt(error_variances).astype(np.float64)

    estimates = own_shares
    for _ in range(_SHRINKING_STEPS):
        pulls = (1 - own_weights) * (np.median(estimates[neighbors], axis=1) - own_shares)
        estimates = own_shares + np.clip(pulls, -longest_pulls, longest_pulls)
    return estimates


def has_resized_twin(
    mixture: Mixture, to_signal: np.ndarray, radius_px: float, members: np.ndarray
) -> np.ndarray:
    """Flag the (M,) templates whose shape a fair share of picks show at another size.

    `members` counts the (M,) picks of each template. The (rings,) filter `to_signal` undoes the whitening.
    """
    unscaled, resized = _correlate_shapes(mixture, to_signal, radius_px)
    to_populated_others = unscaled * (members > 0) * (1 - np.eye(len(members)))
    attainable = np.max(to_populated_others, axis=1, keepdims=True).clip(min=0.9)
    same_shape_border = _SAME_SHAPE_SHARE * attainable
    needs_resizing = 1 - resized < _MISMATCH_LEFT * (1 - unscaled)
    is_resized_twin = (resized > same_shape_border) & needs_resizing
    is_same_size_twin = (unscaled > same_shape_border) & ~is_resized_twin
    return is_resized_twin @ members > _RESIZED_SHARE * (is_same_size_twin @ members)


def _correlate_shapes(
    mixture: Mixture, to_signal: np.ndarray, radius_px: float
) -> tuple[np.ndarray, np.ndarray]:
    """Correlate all pairs of templates over rotation and mirror, without their coarsest features.

    Returns two (M, M) arrays: for the templates as they are, and at the best of the magnifications.
    """
    basis = mixture.basis
    mean_rings = np.arange(len(basis.ring_shares)) @ basis.ring_shares
    periods = mean_rings * 2 * radius_px / basis.box
    high_pass = -np.expm1(-((periods / _SHAPE_PERIODS) ** 2)).astype(np.float32)
    shapes = normalise_rows(mixture.templates * high_pass)
    search = RotationSearch(shapes, basis.frequencies, 2 * choose_angle_count(shapes, basis.frequencies))
    unscaled = search.best_products(shapes).max(axis=1)

    projections = render_templates(mixture, to_signal)
    positions_px = np.arange(basis.box) - basis.box // 2
    resized = np.zeros((len(shapes), len(shapes)))
    for factor in _MAGNIFICATIONS:
        # This matrix shrinks an image along one axis, by sinc interpolation.
        shrinking = (np.sinc(positions_px[:, None] - positions_px / factor) / factor).astype(np.float32)
        smaller = make_mixture_from_images(shrinking @ projections @ shrinking.T, basis, to_signal).templates
        resized = np.maximum(resized, search.best_products(normalise_rows(smaller * high_pass)).max(axis=1))
    return unscaled, np.maximum(resized, resized.T)
