"""The sampled likelihood against a plain dense sum, and planted poses."""

from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import BASIS, no_ctf, planted, random_mixture, turned
from scipy.special import logsumexp

from mfvdm_cli.matching import origin_search
from mfvdm_cli.matching.cell_draws import CONTRAST_PRECISION
from mfvdm_cli.matching.lattice import search_origin_lattice, shift_grid
from mfvdm_cli.matching.likelihood import Matcher
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, Matches, merge_close_origins
from mfvdm_cli.matching.statistics import NEGLIGIBLE_WEIGHT, sum_sufficient_statistics


def dense_log_ratios(mixture, spectra, shifts_px, spacing_px):
    """Every shift, template, mirror, angle and contrast, one after the other."""
    sigma = mixture.shift_sigma_px
    angles = np.linspace(0, 2 * np.pi, 240, endpoint=False)
    contrasts, step = np.linspace(-0.5, 2.5, 61, retstep=True)
    contrast_priors = (
        np.log(step * np.sqrt(CONTRAST_PRECISION / 2 / np.pi)) - CONTRAST_PRECISION * (contrasts - 1) ** 2 / 2
    )
    terms = []
    for shift in shifts_px:
        images = BASIS.expand(
            spectra * BASIS.disc.shift_phases(shift[None], spectra.shape[1]), np.zeros((len(spectra), 2))
        )
        shift_prior = np.log(spacing_px**2 / (2 * np.pi * sigma**2)) - shift @ shift / (2 * sigma**2)
        for template, share in zip(mixture.templates, mixture.template_shares, strict=True):
            for mirrored in False, True:
                products = (images @ turned(template, mirrored, angles).conj().T).real[..., None]
                logs = contrasts * products - contrasts**2 * np.vdot(template, template).real / 2
                terms.append(
                    logsumexp(logs + contrast_priors, axis=(1, 2))
                    + np.log(share / 2 / len(angles))
                    + shift_prior
                )
    return logsumexp(terms, axis=0)


@pytest.mark.parametrize("energy", [4, 20, 150], ids=["poses in doubt", "some doubt", "sharp peaks"])
def test_the_sampled_likelihood_is_the_dense_sum_on_average(energy):
    rng = np.random.default_rng(0)
    mixture = random_mixture(3, energy)
    shifts_px = shift_grid(2, 1)
    spectra = planted(mixture, 12, rng)[0]
    picks_px = np.zeros((12, 2), np.float32)
    matcher = Matcher(mixture, 1.0, at_peaks=False)
    origins = search_origin_lattice(matcher, spectra, picks_px, shifts_px)
    poses = (matcher.poses(origins, no_ctf(12), picks_px, rng) for _ in range(100))
    draws = [matcher.matches(origins, some, no_ctf(12)) for some in poses]
    logs = [m.evidence + np.log(m.kinds[:, PARTICLE] / mixture.kind_shares[PARTICLE]) for m in draws]
    expected = dense_log_ratios(mixture, spectra, shifts_px, 1.0)
    np.testing.assert_allclose(logsumexp(logs, axis=0) - np.log(100), expected, atol=0.15, rtol=0.003)
    assert np.std(logs, axis=0).max() < 0.6


@pytest.mark.parametrize("freedoms", [3, 6, 1000])
@pytest.mark.parametrize("at_peaks", [False, True])
def test_a_blank_template_has_no_evidence_however_narrow_the_prior_on_origins(freedoms, at_peaks):
    rng = np.random.default_rng(0)
    mixture = replace(random_mixture(1, 1e-8, shift_sigma_px=0), shift_freedoms=freedoms)
    spectra = planted(mixture, 20, rng)[0]
    picks_px = np.zeros((20, 2), np.float32)
    matcher = Matcher(mixture, 1.0, at_peaks=at_peaks)
    origins = search_origin_lattice(matcher, spectra, picks_px, shift_grid(1, 1))
    np.testing.assert_allclose(matcher.poses(origins, no_ctf(20), picks_px, rng).log_ratios, 0, atol=0.01)


def test_planted_poses_are_recovered():
    rng = np.random.default_rng(1)
    mixture = random_mixture(20, 600)
    spectra, truth = planted(mixture, 200, rng)
    search = OriginSearch(mixture, Reach(14, 6))
    picks_px = np.zeros((200, 2), np.float32)
    found = Matches.unknown(picks_px)
    for _ in range(2):
        found = search.match(spectra, no_ctf(200), picks_px, found, np.ones(200, bool), rng)
    assert (found.templates[:, 0] == truth.templates[:, 0]).all() and (
        found.mirrored[:, 0] == truth.mirrored[:, 0]
    ).all()
    errors_deg = np.degrees(np.angle(np.exp(1j * (found.angles_rad - truth.angles_rad)[:, 0])))
    assert errors_deg.std() < 1.2 and np.std(found.origins_px - truth.origins_px) < 0.1
    assert (
        found.contrasts[:, 0].mean() == pytest.approx(1, abs=0.04) and (found.kinds[:, PARTICLE] > 0.99).all()
    )


def test_sums_from_the_expansions_of_matching_equal_the_dense_ones():
    rng = np.random.default_rng(4)
    mixture = random_mixture(5, 30)
    spectra = planted(mixture, 40, rng)[0]
    picks_px = np.zeros((40, 2), np.float32)
    ctf_power = 2 * no_ctf(40)
    search = OriginSearch(mixture, Reach(20, 6))
    start = Matches.unknown(picks_px)
    found, expanded = search.match_and_expand(spectra, ctf_power, picks_px, start, np.ones(40, bool), rng)
    sums = sum_sufficient_statistics(BASIS, 5, spectra, ctf_power, found, picks_px, expanded)
    images = np.zeros_like(sums.images)
    powers = 0
    for image, pose in zip(*np.nonzero(found.weights > NEGLIGIBLE_WEIGHT), strict=True):
        at = image, pose
        [own] = BASIS.expand(spectra[[image]], found.pose_origins_px[at][None])
        back = own * np.exp(1j * BASIS.frequencies * found.angles_rad[at])
        back = back.conj() if found.mirrored[at] else back
        images[found.templates[at]] += found.votes[at] * found.contrasts[at] * back
        powers += found.votes[at] * abs(own) ** 2 / 2 / BASIS.freedoms
    np.testing.assert_allclose(sums.images, images, atol=1e-3)
    np.testing.assert_allclose(sums.particle_power, powers, rtol=1e-4)


def test_noise_is_empty_and_a_shapeless_field_is_clutter():
    rng = np.random.default_rng(2)
    mixture = random_mixture(8, 200)
    noise = planted(random_mixture(1, 0), 100, rng)[0]
    clutter = planted(random_mixture(500, 600, seed=9), 100, rng)[0]
    search = OriginSearch(mixture, Reach(14, 6))
    picks_px = np.zeros((100, 2), np.float32)
    for spectra, kind in (noise, EMPTY), (clutter, CLUTTER):
        found = search.match(
            spectra, no_ctf(100), picks_px, Matches.unknown(picks_px), np.ones(100, bool), rng
        )
        assert np.mean(found.kinds.argmax(axis=1) == kind) > 0.9


@pytest.mark.parametrize("max_shift_px", [0, 1])
def test_no_origin_goes_past_the_longest_shift(max_shift_px):
    rng = np.random.default_rng(3)
    mixture = random_mixture(4, 200)
    spectra = planted(mixture, 50, rng)[0]
    picks_px = rng.normal(size=(50, 2)).astype(np.float32)
    search = OriginSearch(mixture, Reach(14, max_shift_px))
    found = search.match(spectra, no_ctf(50), picks_px, Matches.unknown(picks_px + 3), np.ones(50, bool), rng)
    assert np.linalg.norm(found.origins_px - picks_px, axis=1).max() == pytest.approx(max_shift_px, abs=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_merged_origins_are_apart_and_stand_near_those_they_replace(seed):
    rng = np.random.default_rng(seed)
    origins = rng.normal(size=(30, 9, 2)).astype(np.float32)
    wanted = rng.random((30, 9)) < 0.7
    images, places, stand_ins = merge_close_origins(origins, wanted, 0.8)
    assert (images[stand_ins] == np.arange(30)[:, None]).all()
    assert (np.linalg.norm(places[stand_ins] - origins, axis=2)[wanted] < 0.8).all()
    gaps = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(len(places))
    assert gaps[images[:, None] == images].min() >= 0.8


def test_origins_are_found_by_the_few_templates_that_stand_in_on_the_lattice():
    effort = origin_search.THOROUGH._replace(lattice_templates=4)
    rng = np.random.default_rng(5)
    few = random_mixture(4, 400, shift_sigma_px=1.5)
    many = random_mixture(40, 40, seed=1)
    mixture = replace(many, templates=np.tile(few.templates, (10, 1)) + many.templates, shift_sigma_px=1.5)
    spectra, truth = planted(mixture, 200, rng)
    search = OriginSearch(mixture, Reach(20, 6), effort=effort)
    picks_px = np.zeros((200, 2), np.float32)
    found = search.match(spectra, no_ctf(200), picks_px, Matches.unknown(picks_px), np.ones(200, bool), rng)
    assert np.mean(found.templates[:, 0] == truth.templates[:, 0]) > 0.95
    assert np.median(np.abs(found.origins_px - truth.origins_px)) < 0.1
