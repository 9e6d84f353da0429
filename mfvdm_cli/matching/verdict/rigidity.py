"""Measuring whether a template shows a rigid object with inner detail.

Its *detail* is the evidence that held-out members lose when the template is reduced to its *outline*,
by smoothing it along its own contours. Its *variation* is the signal that they hold beyond the template, each
its own, less what the members of the most detailed templates hold. Both are shares of their whole evidence.
"""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.matching.batches import Batch
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.likelihood import render_best_poses
from mfvdm_cli.matching.mixture import Mixture, fit_mixture
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, measure_excess_nats
from mfvdm_cli.matching.verdict.outlines import reduce_to_outlines
from mfvdm_cli.matching.verdict.shapes import divide_components
from mfvdm_cli.steerable.basis import Basis

# The folds are joined into this many parts, each of which is held out in turn.
_PARTS = 4
# About this many members of a template are tested, at the most.
_TESTED_MEMBERS = 40
# With these priors of the three kinds, every tested image counts as a particle.
_PARTICLES_ONLY = np.array([1, 1e-300, 1e-300])


class _Tested(NamedTuple):
    """How m held-out images fit the templates."""

    weights: np.ndarray  # (m, M) the share with which each image counts for each template.
    evidence: np.ndarray  # (m, 2) with the whole templates, and with their outlines.
    residuals: np.ndarray  # (m, C) the power that the best template leaves, in units of the noise.
    fits_nats: np.ndarray  # (m, C) what each component adds to the log likelihood ratio of the best pose.


def measure_rigidity(
    learner: Learner, mixture: Mixture, matches: Matches, folds: tuple[Statistics, ...] | None
) -> dict[str, np.ndarray]:
    """Measure how much inner detail each template has, and how much its members vary around it.

    `matches` holds the poses of the learner's images. `folds` holds the learner's statistics in the mixture's
    basis, if they are at hand.
    """
    basis = mixture.basis
    if folds is None:
        folds = learner.sum_folds(basis, np.arange(len(matches)), matches)
    tested = _test_held_out(learner, basis, matches, _choose_tested(matches, learner.count), folds)
    tested_members = tested.weights.sum(axis=0)

    def average(values: np.ndarray) -> np.ndarray:
        """Average (m,) values for each template. Half a member, with the overall mean, is added."""
        return (values @ tested.weights + values.mean() / 2) / (tested_members + 0.5)

    def measure_spread(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(average(values**2) - average(values) ** 2, 0))

    mean_evidence = np.maximum(average(tested.evidence[:, 0]), 1)

    def as_share(nats: np.ndarray) -> np.ndarray:
        """Turn (M,) nats into shares of the evidence, on a scale that is logarithmic beyond a tenth."""
        return np.arcsinh(10 * nats / mean_evidence)

    details_nats = tested.evidence[:, 0] - tested.evidence[:, 1]
    mean_power = tested_members @ compute_power(mixture.templates) / tested_members.sum() / basis.freedoms
    relative_residuals = tested.residuals / (tested.residuals.mean(axis=0) + 1e-9)
    excess_nats, excess_error_nats = measure_excess_nats(
        relative_residuals, basis.smoother @ mean_power, basis.freedoms
    )
    # The noise is never known well enough for a fixed zero, and junk may be the majority. So the zero is the
    # median excess of the templates that show most detail.
    trust = np.maximum(average(details_nats) / mean_evidence, 0.01) ** 2 * (tested_members + 1e-6)
    zero_nats = np.quantile(average(excess_nats), 0.5, weights=trust, method="inverted_cdf")
    columns = {
        "tested_members": np.log1p(tested_members),
        "held_out_evidence": np.log(mean_evidence),
        "detail": as_share(average(details_nats)),
        "detail_nats": np.arcsinh(average(details_nats) / 2),
        "detail_spread": as_share(measure_spread(details_nats)),
        "variation": as_share(average(excess_nats) - zero_nats),
        "variation_in_errors": np.arcsinh(
            2 * (average(excess_nats) - zero_nats) / (excess_error_nats + 1e-6)
        ),
        "variation_spread": np.log(measure_spread(excess_nats) / (excess_error_nats + 1e-6) + 0.3),
    }
    for name, mask in divide_components(basis, learner.reach.radius_px).items():
        freedoms = basis.freedoms * mask
        columns[f"fit_in_{name}"] = as_share(average(tested.fits_nats @ mask))
        mean_residuals = average(tested.residuals @ freedoms + 1) / (freedoms.sum() + 1)
        columns[f"residual_in_{name}"] = np.log(mean_residuals)
    return columns


def _choose_tested(matches: Matches, count: int) -> np.ndarray:
    """Flag a sample of the (n,) images, with about as many members of each of `count` templates."""
    probabilities = _TESTED_MEMBERS / (matches.members(count)[matches.templates[:, 0]] + 1)
    is_drawn = np.random.default_rng(0).random(len(matches)) < probabilities
    is_tested = is_drawn & (matches.kinds[:, PARTICLE] > 0.5)
    if not is_tested.any():
        # No template has a member, as in pure noise. Any images will show that the templates explain nothing.
        is_tested[:_TESTED_MEMBERS] = True
    return is_tested


def _test_held_out(
    learner: Learner, basis: Basis, matches: Matches, is_tested: np.ndarray, folds: tuple[Statistics, ...]
) -> _Tested:
    """Match the tested images of each part against templates that are made from the other parts."""
    parts = learner.folds % _PARTS
    tasks = []
    for part in np.unique(parts[is_tested]):
        other_folds = [sums for fold, sums in enumerate(folds) if fold % _PARTS != part]
        rows = np.flatnonzero(is_tested & (parts == part))
        batch = learner.make_batch(rows, matches[rows])
        tasks.append((reduce(operator.add, other_folds), batch))
    results = learner.mapper(partial(_test_part, basis, learner.reach), tasks, "Judging")
    return _Tested(*(np.concatenate(arrays) for arrays in zip(*results, strict=True)))


def _test_part(basis: Basis, reach: Reach, task: tuple[Statistics, Batch]) -> _Tested:
    """Match a batch against the templates of other images' sums, and against the outlines of these."""
    other_sums, (spectra, picks_px, last, smears) = task
    mixture = replace(
        fit_mixture(basis, other_sums, borrows=True),
        residual_variances=np.ones(len(basis.frequencies), np.float32),
        kind_shares=_PARTICLES_ONLY,
    )
    outlines = replace(mixture, templates=reduce_to_outlines(basis, mixture.templates, reach.radius_px))
    values, ctf_power = spectra.read(len(basis.functions))
    rng = np.random.default_rng(0)
    none_unsure = np.zeros(len(last), bool)
    on_templates = OriginSearch(mixture, reach).match(
        values, ctf_power, picks_px, last, none_unsure, rng, smears
    )
    on_outlines = OriginSearch(outlines, reach).match(
        values, ctf_power, picks_px, last, none_unsure, rng, smears
    )

    # An image counts for its templates under both models. Were it assigned under one alone, each template
    # would get the images whose noise favours that model, which would bias its detail.
    rows = np.arange(len(last))[:, None]
    weights = np.zeros((len(last), len(mixture.templates)), np.float32)
    for matches in on_templates, on_outlines:
        np.add.at(weights, (rows, matches.templates), matches.weights / 2)

    expected = render_best_poses(
        mixture.basis,
        mixture.templates,
        on_templates.templates,
        on_templates.mirrored,
        on_templates.angles_rad,
        on_templates.contrasts,
    )
    centred = basis.expand(values, on_templates.pose_origins_px[:, 0])
    ctf_gains = ctf_power @ basis.ring_shares
    residuals = compute_power(centred - expected * ctf_gains) / ctf_gains / basis.freedoms
    fits_nats = (centred * expected.conj()).real - ctf_gains * compute_power(expected) / 2
    evidence = np.column_stack([on_templates.evidence, on_outlines.evidence])
    return _Tested(weights, evidence, residuals, fits_nats)
