"""Compiled loops against their plain NumPy twins, which state the formulas."""

import numpy as np
import pytest
from planted_mixtures import BASIS, no_ctf, planted, random_mixture
from scipy.special import logsumexp, softmax

from mfvdm_cli.calibration.regression import _add_picks
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.lines import _measure_steps
from mfvdm_cli.imaging.smooth_field import _project_rim_columns
from mfvdm_cli.kernels.waves import compute_wave
from mfvdm_cli.matching.lattice import search_origin_lattice, shift_grid
from mfvdm_cli.matching.likelihood import Matcher, render_best_poses
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.matching.statistics import NEGLIGIBLE_WEIGHT, sum_sufficient_statistics
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis
from mfvdm_cli.steerable.search import _find_best_places


def draw_complex(rng, *shape):
    return rng.normal(size=(*shape, 2)).astype(np.float32).view(np.complex64)[..., 0]


def test_the_polynomial_wave_is_the_cosine_and_the_sine():
    turns = np.linspace(-30, 30, 10_001, dtype=np.float32)
    cos, sin = compute_wave(turns)
    np.testing.assert_allclose(cos + 1j * sin, np.exp(2j * np.pi * turns.astype(float)), atol=1e-6)


@pytest.mark.parametrize("box", [8, 15, 32, 33, 50, 64, 77, 96])
@pytest.mark.parametrize("share", [0.1, 1])
def test_the_inverse_transform_is_the_plain_sum_of_waves(box, share):
    disc = get_half_disc(box)
    size = round(share * len(disc.kx))
    spectra = draw_complex(np.random.default_rng(box), 2, size)
    y, x = np.indices((box, box)) - box // 2
    phases = 2 * np.pi / box * (disc.kx[:size, None, None] * x + disc.ky[:size, None, None] * y)
    amplitudes = np.where(disc.radii[:size] > 0, np.sqrt(2), 1) / box
    expected = np.tensordot(spectra * amplitudes, np.exp(1j * phases), 1).real
    np.testing.assert_allclose(disc.images(spectra), expected, atol=1e-5)


@pytest.mark.parametrize(("box", "band"), [(32, 16), (33, 7), (48, 11)])
def test_evaluating_half_of_the_points_gives_the_product_with_all(box, band):
    basis = build_fourier_bessel_basis(box, box / 3, band)
    coefficients = draw_complex(np.random.default_rng(0), 3, len(basis.frequencies))
    terms = (coefficients[:, None] * basis.functions.conj()).real
    expected = terms @ np.where(basis.frequencies % 2, 1j, 1)
    np.testing.assert_allclose(basis.evaluate(coefficients), expected, atol=1e-4)


@pytest.mark.parametrize("box", [12, 32, 45])
def test_the_sums_over_an_images_rim_and_lines(box):
    rng = np.random.default_rng(box)
    images = rng.normal(size=(3, box, box)).astype(np.float32)
    rim = rng.random((box, box), np.float32)
    waves = rng.random((6, box), np.float32)
    projections = np.empty((3, 6, box), np.float32)
    _project_rim_columns(images, rim, waves, projections)
    np.testing.assert_allclose(projections, waves @ (images * rim), atol=1e-4)

    sums = np.stack([images.sum(axis=2), images.sum(axis=1)], axis=1)
    np.testing.assert_allclose(_measure_steps(images), np.abs(sums - np.roll(sums, 1, axis=2)), atol=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_bisection_finds_the_best_places_among_ties_and_penalties(seed):
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 200))
    kept_count = int(rng.integers(1, 2 * count - 1))
    products = rng.normal(size=(3, 2, count + -count % 16)).astype(np.float32).round(seed % 4)
    labels = np.array([np.arange(count), rng.integers(1 + seed, size=count)], np.int32)
    places = np.empty((3, kept_count), np.int64)
    _find_best_places(products, np.zeros(count, np.float32), labels[:, :3].copy(), labels, places)
    for scores, found in zip(products.reshape(3, -1), places, strict=True):
        assert len(set(found)) == kept_count
        np.testing.assert_array_equal(np.sort(scores[found]), np.sort(scores)[-kept_count:])


@pytest.fixture(scope="module")
def matched():
    rng = np.random.default_rng(0)
    mixture = random_mixture(5, 20)
    spectra = planted(mixture, 40, rng)[0]
    picks_px = rng.normal(0, 0.5, (40, 2)).astype(np.float32)
    ctf_power = no_ctf(40) * rng.uniform(0.5, 2, no_ctf(40).shape).astype(np.float32)
    matcher = Matcher(mixture, 1.0, at_peaks=False)
    origins = search_origin_lattice(matcher, spectra, picks_px, shift_grid(2, 1))
    poses = matcher.poses(origins, ctf_power, picks_px, rng)
    return mixture, spectra, picks_px, ctf_power, origins, poses, matcher.matches(origins, poses, ctf_power)


def test_the_kinds_and_the_centre_of_matched_images(matched):
    mixture, _, _, ctf_power, origins, poses, matches = matched
    seen = render_best_poses(
        BASIS, mixture.templates, poses.templates, poses.mirrored, poses.angles_rad, poses.contrasts
    )
    logs = mixture.kind_log_ratios(origins.coefficients[poses.origins[:, 0]], seen, ctf_power)
    particle, empty, clutter, aggregate = logs.T + np.outer([1, 0, 0, 1], poses.log_ratios)
    joint = np.column_stack([particle, empty, np.logaddexp(clutter, aggregate) - np.log(2)])
    joint += np.log(mixture.kind_shares)
    np.testing.assert_allclose(matches.evidence, logsumexp(joint, axis=1), atol=1e-4)
    np.testing.assert_allclose(matches.kinds, softmax(joint, axis=1), atol=1e-5)
    np.testing.assert_allclose(matches.log_ratios, particle - np.maximum(empty, clutter), atol=1e-4)
    centres_px = np.einsum("nt,ntx->nx", matches.centred_weights, poses.peaks_px)
    np.testing.assert_allclose(matches.origins_px, centres_px, atol=1e-5)


def test_the_gains_votes_and_shifts_of_the_statistics(matched):
    _, spectra, picks_px, ctf_power, _, _, matches = matched
    sums = sum_sufficient_statistics(BASIS, 5, spectra, ctf_power, matches, picks_px)
    votes = (matches.votes * (matches.weights > NEGLIGIBLE_WEIGHT))[..., None] * np.eye(5)[matches.templates]
    exposures = np.sum(votes * matches.contrasts[..., None] ** 2, axis=1)
    np.testing.assert_allclose(sums.gains, exposures.T @ ctf_power @ BASIS.ring_shares, rtol=1e-4)
    np.testing.assert_allclose(sums.members, votes.sum(axis=(0, 1)), rtol=1e-5)
    np.testing.assert_allclose(sums.squared_votes, np.sum(votes.sum(axis=1) ** 2, axis=0), rtol=1e-5)

    shifts = (matches.pose_origins_px - picks_px[:, None]) @ [1, 1j]
    means = np.sum(matches.weights * shifts, axis=1)
    variances = np.sum(matches.weights * abs(shifts - means[:, None]) ** 2, axis=1)
    moments = np.array([abs(means) ** 2, variances]) @ matches.kinds[:, PARTICLE] / 2
    np.testing.assert_allclose(sums.shifts, moments, rtol=1e-4)
    np.testing.assert_allclose(sums.shift_lengths, np.sum(matches.votes * abs(shifts)), rtol=1e-4)


def test_the_agreement_of_each_micrographs_picks():
    rng = np.random.default_rng(0)
    images, predictions = draw_complex(rng, 2, 7, 37)
    weights, sines, cosines = rng.random((3, 7, 37), np.float32)
    micrographs = np.array([0, 0, 0, 1, 2, 2, 2])
    sums = np.zeros((5, 3, 37), np.float32)
    _add_picks(images.view("f4"), predictions.view("f4"), weights, sines, cosines, micrographs, sums)
    overlaps = (images * predictions.conj()).real
    energies = weights * abs(predictions) ** 2
    terms = [sines * overlaps, cosines * overlaps]
    terms += [sines**2 * energies, sines * cosines * energies, cosines**2 * energies]
    np.testing.assert_allclose(sums, np.eye(3)[micrographs].T @ terms, atol=1e-5)


def test_the_power_of_any_layout_of_values():
    values = draw_complex(np.random.default_rng(0), 5, 9)
    for layout in values, values.T, values[:, ::2], values.astype(complex), values.real, values[:0]:
        np.testing.assert_allclose(compute_power(layout), abs(layout) ** 2, rtol=1e-5)
