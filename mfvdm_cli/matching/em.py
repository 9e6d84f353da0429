"""The loop of incremental expectation-maximisation, which every stage of training runs with its own policy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.learning import EmResult, Learner, Model, sure_nats
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.schedule import Policy, Progress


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
        search_below_nats = sure_nats(matches.typical_log_ratio)
        sample = None if fresh_samples is None else next(fresh_samples)
        if sample is not None:
            learner = sample.learner
            matches = sample.coarse_matches
        model, matches = learner.one_pass(
            model, matches, rng, search_below_nats, policy.memory, least_scatter_px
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

        model = learner.next_model(model, matches, policy, rng)
        least_scatter_px = 0
