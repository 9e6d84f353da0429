"""The loop of incremental expectation-maximisation, which every stage of training runs with its own policy.

In a pass, each fold in turn is matched against templates that are made from other folds, and then replaces
its own sums. So no image ever meets a template that contains it. See "Cross-validation" in docs/method.md.
The policies are in `schedule`.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.origin_search import THOROUGH, OriginSearch
from mfvdm_cli.matching.poses import Matches, MatchesBuilder
from mfvdm_cli.matching.recentring import measure_drift
from mfvdm_cli.matching.schedule import Policy, Progress, choose_recentring_limit_nats
from mfvdm_cli.matching.seeding import plan_rebalancing, split_matches, split_sums
from mfvdm_cli.parallel import Local


class EmResult(NamedTuple):
    """The outcome of some passes. The templates follow from the matches, by `Learner.model`."""

    matches: Matches  # The poses of the images of the last pass.
    band: int  # The last Fourier ring that was examined for signal.
    evidence: np.ndarray  # (passes,) the mean log likelihood ratio of a held-out image against pure noise.
    settled: bool  # Whether the evidence had stopped rising.

    def describe(self, title: str, count: int) -> str:
        """Return a line for the verbose log. `count` is the number of templates."""
        passes = ", ".join(f"{value:.2f}" for value in self.evidence)
        return (
            f"{title}: {count} templates from {len(self.matches):,} images; "
            f"held-out log likelihood ratio by pass {passes} nats"
        )


class FreshSample(NamedTuple):
    """The images of one pass of a stream."""

    learner: Learner
    coarse_matches: Matches  # Their poses on the coarse templates, from which the pass starts.
    usual_nats: float  # The mean evidence of the whole set on the coarse templates.

    def comparable_evidence(self, matches: Matches) -> float:
        """Return the mean evidence of these new matches, as an average sample would have given it.

        Samples differ in how much signal their images hold, and the coarse templates have measured that.
        """
        return float(np.mean(matches.evidence - self.coarse_matches.evidence) + self.usual_nats)


def run_em(
    learner: Learner,
    model: Model,
    matches: Matches,
    policy: Policy,
    rng: np.random.Generator,
    fresh_samples: Iterator[FreshSample] | None = None,
) -> EmResult:
    """Match the images and average them into templates, pass after pass, until the policy stops it.

    `matches` holds the poses of the learner's images so far, and `model` the templates to start from. Each
    pass is over those images, or else over the next of the `fresh_samples`.
    """
    start_nats = float(np.mean(matches.evidence))
    evidence_nats = []
    least_scatter_px = policy.first_scatter_px
    while True:
        search_below_nats = choose_recentring_limit_nats(matches.typical_log_ratio)
        sample = None if fresh_samples is None else next(fresh_samples)
        if sample is not None:
            learner = sample.learner
            matches = sample.coarse_matches
        model, matches = run_pass(
            learner, model, matches, rng, search_below_nats, policy.memory, least_scatter_px
        )

        if sample is None:
            evidence_nats.append(float(np.mean(matches.evidence)))
        else:
            evidence_nats.append(sample.comparable_evidence(matches))
        progress = Progress(
            start_nats, tuple(evidence_nats), matches.typical_log_ratio, model.posterior_is_broad
        )
        if policy.is_finished(progress):
            return EmResult(matches, model.probed_band, np.array(evidence_nats), policy.has_settled(progress))

        model = _prepare_next_pass(learner, model, matches, policy, rng)
        least_scatter_px = 0


def run_pass(
    learner: Learner,
    model: Model,
    last: Matches,
    rng: np.random.Generator,
    search_below_nats: float,
    memory: int | None = None,
    least_scatter_px: float = 0,
) -> tuple[Model, Matches]:
    """Match each fold in turn and renew its sums, and then move all templates to a common centre.

    Returns the new model and the new matches. An image's centre is searched for again if its `last` log ratio
    is below `search_below_nats`. See `Policy` for the memory and the scatter.
    """
    is_searching = memory is not None
    is_coarse = model.basis.band <= learner.reach.coarse_band(model.basis.box)
    effort = learner.search_effort if is_searching and (model.posterior_is_broad or is_coarse) else THOROUGH
    folds = np.unique(learner.folds)
    # The templates change little within a pass.
    model = model.with_neighbours_found(folds[0], memory)
    builder = MatchesBuilder(last, learner.mapper)
    stand_ins = None
    for fold in folds:
        mixture = model.make_mixture(fold, memory)
        # The scatter counts as measured once the templates are made only from folds of this pass.
        has_earlier_folds = fold < (memory or learner.fold_count)
        if has_earlier_folds:
            mixture = replace(mixture, shift_sigma_px=max(mixture.shift_sigma_px, least_scatter_px))
        search = OriginSearch(
            mixture, learner.reach, stand_ins=stand_ins, mapper=learner.mapper, effort=effort
        )
        stand_ins = search.stand_ins
        model = model.with_fold(fold, learner.match_fold(fold, search, last, search_below_nats, builder, rng))
    return _recentre(learner, replace(model, neighbours=None), builder.build())


def _recentre(learner: Learner, model: Model, matches: Matches) -> tuple[Model, Matches]:
    """Undo the shifts and the change of contrast by which templates have drifted along with their members."""
    mapper = learner.mapper
    drift = measure_drift(
        matches, model.make_plain_mixture(), learner.picks_px, learner.reach, mapper, learner.masses
    )
    folds = tuple(mapper(Local(partial(drift.undone_in, model.basis)), model.folds))
    return replace(model, folds=folds), drift.undone(matches, mapper)


def _prepare_next_pass(
    learner: Learner, model: Model, matches: Matches, policy: Policy, rng: np.random.Generator
) -> Model:
    """Restart the redundant templates if the policy says so, and widen the basis while it can grow.

    Only a wider basis needs the images to be read and summed again.
    """
    splits = []
    if policy.restarts_templates:
        energies = compute_power(model.make_plain_mixture().templates).sum(axis=1)
        splits = plan_rebalancing(matches, energies, learner.mapper)
    memory = policy.memory or learner.fold_count - 1
    if learner.can_grow_basis(model):
        wider = learner.model(split_matches(matches, splits, rng), model.probed_band, memory=memory)
        return replace(wider, junk=model.junk)
    if not splits:
        return model
    # The next pass replaces the earlier folds before it reads them.
    remembered = split_sums(model.folds[-memory:], splits, rng)
    return replace(model, folds=model.folds[:-memory] + remembered)
