"""The masses of single picks, against sums of pixels, and what is learnt from them."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from planted_mixtures import BASIS, HeldSpectra, planted, random_mixture
from scipy import stats

from mfvdm_cli.classes.compositions import find_pick_compositions
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.masses import measure_picks
from mfvdm_cli.matching.verdict.populations import fit_populations
from mfvdm_cli.matching.verdict.table import PICK_MEASURES, SHELL_MASSES
from mfvdm_cli.parallel import serial_map

Y, X = np.indices((BASIS.box, BASIS.box)) - BASIS.box // 2


def blob(x_px=0.0, sigma_px=3.0):
    return np.exp(-((X - x_px) ** 2 + Y**2) / (2 * sigma_px**2))


def shell():
    return np.exp(-((np.hypot(X, Y) - 7) ** 2) / 3)


def expand(pictures):
    return BASIS.expand(BASIS.disc.transform(np.array(pictures)), np.zeros((len(pictures), 2)))


def hold(spectra, templates, matches):
    """The images and the fit of these spectra, which were all picked in the middle of the box."""
    images = SimpleNamespace(
        spectra=HeldSpectra(spectra),
        picks_px=np.zeros((len(spectra), 2), np.float32),
        conditioning=SimpleNamespace(to_signal=np.ones(BASIS.disc.ring_count, np.float32)),
    )
    mixture = replace(random_mixture(len(templates), 1), templates=templates)
    verdicts = np.zeros(len(templates), np.int8)
    return images, Fit(mixture, matches, np.arange(len(spectra)), verdicts, 11.0, BASIS.box)


def measure(pictures, template, origins_px=None):
    zeros = np.zeros(len(pictures), int)
    if origins_px is None:
        origins_px = np.zeros((len(pictures), 2))
    matches = Matches.certain(zeros, zeros, zeros, origins_px)
    images, fit = hold(BASIS.disc.transform(np.array(pictures)), expand([template]), matches)
    return measure_picks(images, fit, serial_map)


@pytest.mark.parametrize("sign", [1, -1], ids=["white", "black"])
def test_the_whole_mass_is_the_sum_of_the_pixels_over_the_templates(sign):
    pictures = [blob(), blob() / 2, 2 * blob(), blob(-3, 2) + blob(3, 2), 0 * blob()]
    measures = measure(sign * np.array(pictures), sign * blob())
    ratios = np.sum(pictures, axis=(1, 2)) / blob().sum()
    # The template has a weight of a tenth against the pick's own image.
    expected = (ratios + 0.1) / 1.1
    np.testing.assert_allclose(np.sinh(measures[:, PICK_MEASURES.index("whole_mass")]), expected, atol=0.04)


def test_a_hollow_pick_has_its_mass_in_the_third_shell():
    solid, hollow = measure([blob(), shell()], blob())[:, SHELL_MASSES]
    assert solid.argmax() == 0 and hollow.argmax() == 2 and hollow[0] < solid[0] / 2


def test_a_pick_is_measured_around_its_centre():
    centred, moved = measure([blob(), blob(x_px=3)], blob(), np.array([[0, 0], [-3, 0]]))
    np.testing.assert_allclose(moved[:-1], centred[:-1], atol=0.01)
    np.testing.assert_allclose(np.exp([centred[-1], moved[-1]]) - 0.03, [0, 3 / 11], atol=1e-6)


def test_the_populations_are_those_that_were_planted():
    rng = np.random.default_rng(0)
    molecules = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    junk = stats.multivariate_normal([-2, 1], [[1.5, 0], [0, 0.8]])
    values = np.vstack([molecules.rvs(8000, rng), junk.rvs(4000, rng)])
    templates = np.repeat([0, 1], [8000, 4000])
    matches = Matches.certain(templates, 0 * templates, 0 * templates, np.zeros((12_000, 2)))
    populations = fit_populations(5 * values + 7, matches, np.array([9.0, -9.0]))
    scores = populations.standardise(5 * values + 7)
    log_odds = populations.molecules.compute_log_densities(scores) - populations.junk.compute_log_densities(
        scores
    )
    true_log_odds = molecules.logpdf(values) - junk.logpdf(values)
    assert np.mean((log_odds > 0) == (true_log_odds > 0)) > 0.99
    assert np.polyfit(true_log_odds, log_odds, 1)[0] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("count", [300, 2500], ids=["whole", "sampled"])
@pytest.mark.parametrize("empty_share", [0, 0.3])
def test_full_and_empty_shells_are_told_apart_though_they_share_a_template(count, empty_share):
    rng = np.random.default_rng(0)
    full, empty = expand([2 * shell() + 4 * blob(), 2 * shell()])
    kinds = np.array([full] * 7 + [empty if empty_share else full] * 3)
    spectra, truth = planted(replace(random_mixture(10, 1), templates=kinds), count, rng)
    spectra *= rng.uniform(0.6, 1.4, (count, 1)).astype(
        np.float32
    )  # Contrast varies more than the content does.
    is_empty = (truth.templates[:, 0] >= 7) & (empty_share > 0)
    images, fit = hold(spectra, kinds.mean(axis=0)[None], replace(truth, templates=0 * truth.templates))
    labels = find_pick_compositions(images, fit, np.arange(count), serial_map)
    assert len(set(labels)) == len(set(is_empty)) == len(set(zip(labels, is_empty, strict=True)))
