"""The border between particles and junk, on planted fits."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

from mfvdm_cli.matching import junk
from mfvdm_cli.matching.mixture import Matches

COUNT, TEMPLATES = 8000, 128


@pytest.fixture(autouse=True)
def no_film_edges(monkeypatch):
    monkeypatch.setattr(junk, "_unbounded", lambda spectra, matches, radius_px, count: np.zeros(count, bool))


def kept(fits, templates, prior_odds):
    zeros, particle = np.zeros(COUNT), expit(fits + np.log(prior_odds))
    matches = replace(
        Matches.certain(templates, zeros > 0, zeros, np.zeros((COUNT, 2))),
        fits=fits,
        kinds=np.column_stack([particle, zeros, 1 - particle]),
    )
    return junk.particle_scores(None, matches, 20, zeros * np.nan) > 0.5


@pytest.mark.parametrize(("mean", "sigma"), [(2.2, 2.7), (4, 4), (12, 12)])
def test_one_hump_of_faint_particles_is_not_cut_in_two(mean, sigma):
    rng = np.random.default_rng(0)
    templates = rng.integers(TEMPLATES, size=COUNT)
    fits = rng.normal(mean * np.linspace(0.5, 1.5, TEMPLATES)[templates], sigma)  # some views are plainer
    assert kept(fits, templates, prior_odds=8).mean() > 0.83


def test_junk_that_fits_by_chance_falls_below_the_gap():
    rng = np.random.default_rng(0)
    real = rng.random(COUNT) < 0.7
    fits = np.where(real, rng.normal(40, 8, COUNT), rng.normal(-2, 5, COUNT))
    result = kept(fits, rng.integers(TEMPLATES, size=COUNT), prior_odds=2)
    assert result[real].mean() > 0.99 and result[~real].mean() < 0.01


def test_members_of_a_template_that_noise_built_are_junk():
    rng = np.random.default_rng(0)
    templates = rng.integers(TEMPLATES, size=COUNT)
    real = templates > 2
    result = kept(np.where(real, rng.normal(40, 8, COUNT), rng.normal(0.5, 1, COUNT)), templates, 20)
    assert (result == real).all()
