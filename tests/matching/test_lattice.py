"""A sample of the lattice of origins, against the whole lattice."""

import numpy as np
import pytest
from planted_mixtures import BASIS, no_ctf, planted, random_mixture
from scipy.special import logsumexp

from mfvdm_cli.matching.lattice import Lattice, Subjects, _draw_by_priority, shift_grid
from mfvdm_cli.matching.poses import Matches


def make_subjects(mixture, count, rng):
    spectra, truth = planted(mixture, count, rng)
    return Subjects(spectra, no_ctf(count), np.zeros((count, 2), np.float32)), truth


def search(lattice, subjects, point_share, rng, last=None):
    blocks = lattice.search(subjects, rng, point_share, last)
    return Matches.joined([lattice.matcher.matches(*block) for block in blocks])


def test_drawn_columns_with_their_weights_estimate_any_sum_without_bias():
    rng = np.random.default_rng(0)
    preferences = np.tile(rng.exponential(size=30).astype(np.float32) + 0.1, (40_000, 1))
    values = rng.random(30)
    drawn, log_weights = _draw_by_priority(preferences, 8, rng)
    assert (np.diff(np.sort(drawn), axis=1) > 0).all()
    estimates = np.sum(values[drawn] * np.exp(log_weights), axis=1)
    assert estimates.mean() == pytest.approx(values.sum(), rel=0.01)


def test_a_sample_of_the_points_gives_the_likelihood_of_all_on_average():
    rng = np.random.default_rng(0)
    mixture = random_mixture(3, 6, shift_sigma_px=1.5)
    subjects, _ = make_subjects(mixture, 10, rng)
    lattice = Lattice(mixture, shift_grid(4, 1), 1.0)

    def average_log_ratios(point_share):
        draws = [next(lattice.search(subjects, rng, point_share))[1].log_ratios for _ in range(400)]
        return logsumexp(draws, axis=0) - np.log(len(draws))

    np.testing.assert_allclose(average_log_ratios(0.3), average_log_ratios(1), atol=0.15)


def test_the_blob_is_laid_where_each_point_would_centre_the_image():
    rng = np.random.default_rng(0)
    mixture = random_mixture(4, 100)
    subjects, _ = make_subjects(mixture, 5, rng)
    shifts_px = shift_grid(2, 1)
    blob = mixture.template_shares @ mixture.templates * (BASIS.frequencies == 0)
    expected = (BASIS.expand_shifted(subjects.spectra, subjects.picks_px, shifts_px) @ blob.conj()).real
    found = subjects.spectra.view(np.float32) @ Lattice(mixture, shifts_px, 1.0)._shifted_blobs
    assert np.ptp(expected) > 1
    np.testing.assert_allclose(found, expected, atol=0.02 * np.ptp(expected))


def test_a_clear_centre_is_kept_although_few_points_are_tried():
    rng = np.random.default_rng(0)
    mixture = random_mixture(6, 300, shift_sigma_px=2)
    subjects, truth = make_subjects(mixture, 200, rng)
    lattice = Lattice(mixture, shift_grid(7, 0.7), 0.7)

    def count_lost(matches):
        return np.count_nonzero(np.linalg.norm(matches.origins_px - truth.origins_px, axis=1) > 1)

    last = search(lattice, subjects, 1, rng)
    assert count_lost(search(lattice, subjects, 0, rng, last)) <= count_lost(last) + 2
    assert count_lost(search(lattice, subjects, 0, rng)) > 40
