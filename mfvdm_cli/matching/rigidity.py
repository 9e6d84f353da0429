"""Whether a template shows a rigid object with inner detail.

Its *detail* is the evidence that held-out members lose when the template is reduced to its outline. Its
*variation* is the signal that they hold beyond the template, each its own. Both are shares of their whole
evidence. And no projection of a rigid object is a magnified copy of another.
"""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power, unit_rows
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture, fit_mixture, mixture_of_images, template_images
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.outlines import reduce_to_outlines
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, measure_excess_nats
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, rotated_sums
from mfvdm_cli.steerable.search import angle_count

_PARTS = 4  # Each is held out in turn.
_MEMBERS = 40  # of a template, at the most
_NEIGHBOR_SIGMA = 0.07  # by which either measure differs between neighbouring views of one object
_MOST_PULL = 2  # standard errors
_MAGNIFICATIONS = 1.07 ** np.arange(1, 7)
_SHAPE_PERIODS = 3  # Across the particle; all blobs agree in coarser features, at any size.
_SAME_SHAPE = 0.78  # of a template's correlation with its likest other, which shows what noise allows
_MISMATCH_LEFT = 0.6  # The magnification must leave no more than this of their mismatch.
_RESIZED_SHARE = 0.1  # Against the picks of the same size; a few squashed molecules are no run of sizes.
_PARTICLES_ONLY = np.array([1, 1e-300, 1e-300])


class Rigidity(NamedTuple):
    """Every array is (M,)."""

    detail: np.ndarray
    variation: np.ndarray  # It is 0 for the typical view of the best resolved molecule.


def _held_out(basis: Basis, reach: Reach, task: tuple[Statistics, Spectra, np.ndarray, Matches]) -> tuple:
    """The images' (n, M) weights, (n, 2) evidence with and without detail, and (n, C) residuals."""
    others, spectra, picks_px, last = task
    mixture = fit_mixture(basis, others, True)
    rows = np.arange(len(last))[:, None]
    rng = np.random.default_rng(0)
    values, ctf_power = spectra.read(len(basis.functions))
    plain = replace(
        mixture, residual_variances=np.ones(len(basis.frequencies), np.float32), kind_shares=_PARTICLES_ONLY
    )
    edges = reduce_to_outlines(basis, mixture.templates, reach.radius_px)
    whole, bare = (
        OriginSearch(replace(plain, templates=templates), reach).match(
            values, ctf_power, picks_px, last, np.zeros(len(last), bool), rng
        )
        for templates in (mixture.templates, edges)
    )
    # Either model alone would give a template the images whose noise favours that model.
    weights = np.zeros((len(last), len(mixture.templates)), np.float32)
    for matches in whole, bare:
        np.add.at(weights, (rows, matches.templates), matches.weights / 2)
    best = (part[:, :1] for part in (whole.templates, whole.mirrored, whole.angles_rad, whole.contrasts))
    seen = rotated_sums(mixture.templates, basis.frequencies, len(rows), rows, *best)
    gains = ctf_power @ basis.ring_shares
    residuals = (
        power(basis.expand(values, whole.pose_origins_px[:, 0]) - seen * gains) / gains / basis.freedoms
    )
    return weights, np.column_stack([whole.evidence, bare.evidence]), residuals


def measure_rigidity(
    learner: Learner,
    mixture: Mixture,
    matches: Matches,
    neighbors: np.ndarray,
    folds: tuple[Statistics, ...] | None,
) -> Rigidity:
    """`matches` are of the learner's images. A template with few members leans on its (M, k) `neighbors`.

    `folds` are the learner's statistics in the mixture's basis, if they are at hand.
    """
    basis = mixture.basis
    parts = learner.folds % _PARTS
    labels = matches.templates[:, 0]
    folds = folds or learner.sum_folds(basis, np.arange(len(matches)), matches)
    chances = _MEMBERS / (matches.members(learner.count)[labels] + 1)
    tested = (matches.kinds[:, PARTICLE] > 0.5) & (np.random.default_rng(0).random(len(labels)) < chances)
    if not tested.any():
        return Rigidity(*np.zeros((2, learner.count)))
    tasks = []
    for part in np.unique(parts[tested]):
        others = reduce(operator.add, (sums for fold, sums in enumerate(folds) if fold % _PARTS != part))
        rows = np.flatnonzero(tested & (parts == part))
        tasks.append((others, learner.spectra[rows], learner.picks_px[rows], matches[rows]))
    results = learner.mapper(partial(_held_out, basis, learner.reach), tasks, "Judging")
    weights, evidence, residuals = map(np.concatenate, zip(*results, strict=True))

    members = weights.sum(axis=0)
    share = partial(_shares, weights, np.maximum(evidence[:, 0] @ weights / (members + 1e-6), 1), neighbors)
    detail = share(evidence[:, 0] - evidence[:, 1])
    signal = basis.smoother @ (members @ power(mixture.templates) / members.sum() / basis.freedoms)
    excess = measure_excess_nats(residuals / residuals.mean(axis=0), signal, basis.freedoms)[0]
    # The noise is never known well enough for a fixed zero, and junk may be the majority.
    trust = np.maximum(detail, 0.01) ** 2 * matches.members(learner.count)
    zero = np.quantile(excess @ weights / (members + 1e-6), 0.5, weights=trust, method="inverted_cdf")
    return Rigidity(detail, share(excess - zero))


def _shares(weights: np.ndarray, whole: np.ndarray, neighbors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(M,) the means of (n,) values over the `whole`, drawn towards the neighbours' median."""
    members = weights.sum(axis=0) + 1e-6
    means = values @ weights / members
    scatter = np.maximum(values**2 @ weights - members * means**2, 0)
    variances = (scatter + 2 * scatter.sum() / members.sum() + 1e-6) / (members + 1) / members / whole**2
    own = _NEIGHBOR_SIGMA**2 / (_NEIGHBOR_SIGMA**2 + variances)
    estimates = means / whole
    for _ in range(3):
        pulls = (1 - own) * (np.median(estimates[neighbors], axis=1) - means / whole)
        # Junk can lie beside a molecule in the graph, so clear evidence of its own is never overruled.
        estimates = means / whole + np.clip(pulls, *np.outer([-_MOST_PULL, _MOST_PULL], np.sqrt(variances)))
    return estimates


def has_resized_twin(
    mixture: Mixture, to_signal: np.ndarray, radius_px: float, members: np.ndarray
) -> np.ndarray:
    """(M,) bool: of the picks that show a template's shape, a fair share show it at another size."""
    basis = mixture.basis
    images = template_images(mixture, to_signal)
    periods = np.arange(len(basis.ring_shares)) @ basis.ring_shares * 2 * radius_px / basis.box
    gains = -np.expm1(-((periods / _SHAPE_PERIODS) ** 2)).astype(np.float32)
    shapes = unit_rows(mixture.templates * gains)
    places = np.arange(basis.box) - basis.box // 2
    search = RotationSearch(shapes, basis.frequencies, 2 * angle_count(shapes, basis.frequencies))
    as_they_are = search.best_products(shapes).max(axis=1)
    resized = np.zeros((len(shapes),) * 2)
    for factor in _MAGNIFICATIONS:
        shrinking = (np.sinc(places[:, None] - places / factor) / factor).astype(np.float32)
        smaller = mixture_of_images(shrinking @ images @ shrinking.T, basis, to_signal).templates
        resized = np.maximum(resized, search.best_products(unit_rows(smaller * gains)).max(axis=1))
    resized = np.maximum(resized, resized.T)
    likest = np.max(as_they_are * (members > 0) * (1 - np.eye(len(shapes))), axis=1, keepdims=True).clip(0.9)
    twins = (resized > _SAME_SHAPE * likest) & (1 - resized < _MISMATCH_LEFT * (1 - as_they_are))
    return twins @ members > _RESIZED_SHARE * (((as_they_are > _SAME_SHAPE * likest) & ~twins) @ members)
