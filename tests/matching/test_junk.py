"""What counts as an aggregate, a speck or a rod."""

import numpy as np
import pytest
from planted_mixtures import BASIS, no_ctf, random_mixture

from mfvdm_cli.matching.judging import find_rod_groups, find_specks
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


def test_a_dense_spot_is_a_speck_unless_it_has_the_molecules_mass():
    squared = np.sum((np.indices((48, 48)) - 24) ** 2, axis=0)
    sigmas_px, peaks = np.array([[8] * 5 + [2.5] * 4, [1] * 5 + [1.8, 1.8, 2.5, 0.6]])[:, :, None, None]
    masses = np.array([1] * 5 + [0.2, 1, 1, 0.1])
    found = find_specks(peaks * np.exp(-squared / 2 / sigmas_px**2), masses, 18)
    assert np.flatnonzero(found).tolist() == [5, 7]


def test_a_rods_tip_goes_with_the_rods_and_a_long_molecule_with_its_shorter_forms():
    places = np.append(np.arange(8), 100 + np.arange(8))
    distances = 0.01 * np.subtract.outer(places, places) ** 2 + np.diag(np.full(16, np.inf))
    ends = np.array([0.9, 0.8, 0.8, 0.7, 0.7, 0.6, 0.4, 0.3, 0.8, 0.7, 0.3, 0.2, 0.1, 0, 0, 0])
    assert find_rod_groups(ends, np.ones(16), distances, np.ones(16, bool)).tolist() == list(range(8))
    assert not len(find_rod_groups(ends, np.ones(16), distances, np.zeros(16, bool)))
