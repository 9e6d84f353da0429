"""What counts as an aggregate, and how scores go with probabilities."""

import numpy as np
import pytest
from planted_mixtures import BASIS, no_ctf, random_mixture

from mfvdm_cli.matching.junk import (
    KEPT_PROBABILITY,
    convert_log_odds_to_scores,
    convert_scores_to_probabilities,
)
from mfvdm_cli.matching.mixture import AGGREGATE
from mfvdm_cli.matching.poses import PARTICLE


@pytest.mark.parametrize("gain", [1, 2.5], ids=["usual", "far from focus"])
def test_two_particles_are_an_aggregate_and_one_that_fits_poorly_is_not(gain):
    mixture = random_mixture(200, 400)
    rng = np.random.default_rng(0)
    own = mixture.templates
    other = mixture.templates[::-1]
    noise = BASIS.expand(BASIS.disc.transform(rng.normal(size=(200, 32, 32))), np.zeros((200, 2)))

    def log_odds(signal, fitted):
        image = gain * signal + np.sqrt(gain) * noise
        ratios = mixture.kind_log_ratios(image, fitted, gain * no_ctf(200))
        return ratios[:, AGGREGATE] - ratios[:, PARTICLE]

    assert np.mean(log_odds(own + other, own) > 0) > 0.9
    assert np.mean(log_odds(0.8 * own + 0.6 * other, 0.8 * own) > 0) < 0.15  # 45 components scatter.


def test_a_score_gives_back_its_probability_and_a_half_is_the_border():
    probabilities = np.array([0.001, 0.1, KEPT_PROBABILITY, 0.8, 0.999])
    scores = convert_log_odds_to_scores(np.log(probabilities / (1 - probabilities)))
    assert scores[2] == pytest.approx(0.5)
    np.testing.assert_allclose(convert_scores_to_probabilities(scores), probabilities, rtol=1e-4)
    assert convert_scores_to_probabilities(np.array([0.0, 1.0])).tolist() == [0, 1]
