"""The steerable numerics against pixels, closed forms and plain dense versions."""

from dataclasses import replace

import numpy as np
import pytest
from rotations import rotate_pair_by_all
from scipy import special

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.rotated_sums import shift_spectra, sum_rotated
from mfvdm_cli.parallel import Deferred, cut_into_even_blocks, serial_map
from mfvdm_cli.steerable.angles import find_best_angles, sample_on_angle_grid
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis
from mfvdm_cli.steerable.bispectrum import choose_triples, compute_bispectra
from mfvdm_cli.steerable.clustering import assign, choose_medoids, run_k_means
from mfvdm_cli.steerable.graph_laplacian import compute_kernel_frequencies
from mfvdm_cli.steerable.pca import Pca, fit_pca, shrink_eigenvalues
from mfvdm_cli.steerable.rotation import RotationSearch, compute_cross_spectra, sum_aligned_coefficients
from mfvdm_cli.steerable.search import (
    PairScore,
    _rank_best_first,
    build_likelihood_ratio,
    find_best_partners,
    find_best_partners_in_blocks,
)
from mfvdm_cli.steerable.shortlist import make_shortlists

BOXES = pytest.mark.parametrize("box", [32, 33, 47])
SEEDS = pytest.mark.parametrize("seed", range(4))


class InMemory:
    def __init__(self, box, spectra):
        self.box = box
        self.spectra = spectra

    def __len__(self):
        return len(self.spectra)

    def __getitem__(self, rows):
        return InMemory(self.box, self.spectra[rows])

    def read(self, size=None):
        return self.spectra[:, :size], np.ones((len(self), get_half_disc(self.box).ring_count), np.float32)


def blobs(box, places):
    """An image of Gaussians at complex places x + iy."""
    y, x = np.indices((box, box)) - box // 2
    return sum((1 + n) * np.exp(-(abs(x + 1j * y - p) ** 2) / 7) for n, p in enumerate(places)).astype("f4")


def random_coefficients(rng, count, frequencies):
    values = rng.normal(size=(count, len(frequencies), 2)) @ [1, 1j]
    return np.where(frequencies == 0, values.real, values).astype(np.complex64)


def dense_products(queries, targets, frequencies, angles_rad):
    """(queries, 2, targets, angles)"""
    both = np.array([targets, targets.conj()])[:, :, None] * np.exp(-1j * np.outer(angles_rad, frequencies))
    return np.einsum("qc,mtac->qmta", queries, both.conj()).real


PLACES = np.array([5 + 1j, -3 + 4j, -2 - 5j])


@pytest.mark.parametrize("box", [3, 8, 15, 32, 47, 50, 64, 96, 126])
def test_the_transform_equals_numpys(box):
    disc = get_half_disc(box)
    images = np.random.default_rng(0).normal(size=(3, box, box))
    images[1] = np.nan  # which must not reach its neighbours
    wanted = np.fft.fft2(np.fft.ifftshift(images, (1, 2)))[:, disc.ky, disc.kx]
    wanted *= np.where(disc.radii > 0, np.sqrt(2), 1) / box
    np.testing.assert_allclose(disc.transform(images)[::2], wanted[::2], atol=1e-5)


@pytest.mark.parametrize("frequencies", [(0,), (1,), (5, 2, 3), tuple(range(21))])
@pytest.mark.parametrize("count", [1, 6])
def test_sampled_waves_equal_the_dense_sum(frequencies, count):
    spectra = np.random.default_rng(0).normal(size=(count, len(frequencies), 2)) @ [1, 1j]
    found = sample_on_angle_grid(spectra, frequencies, 5)
    angles_rad = np.arange(found.shape[1]) * 2 * np.pi / found.shape[1]
    assert found.shape[1] >= 5 * max(frequencies)
    np.testing.assert_allclose(
        found, (spectra @ np.exp(1j * np.outer(frequencies, angles_rad))).real, atol=2e-4
    )


@BOXES
def test_spectra_keep_inner_products_and_invert(box):
    disc = get_half_disc(box)
    images = np.array([blobs(box, PLACES), blobs(box, 1j * PLACES[::-1])])
    spectra = disc.transform(images)
    assert np.vdot(*spectra).real == pytest.approx(np.vdot(*images), rel=1e-4)
    np.testing.assert_allclose(disc.images(spectra), images, atol=1e-3)


@BOXES
@SEEDS
def test_coefficients_follow_shifts_mirrors_and_turns_of_the_pixels(box, seed):
    rng = np.random.default_rng(seed)
    basis = build_fourier_bessel_basis(box, 15, box / 2)
    angle = rng.uniform(-np.pi, np.pi)
    origin = rng.uniform(-1, 1, (1, 2))
    shifts = rng.uniform(-1, 1, (3, 2))
    moved = [PLACES + complex(*(origin[0] + shift)) for shift in shifts]
    images = [PLACES, PLACES.conj() * np.exp(1j * angle), *moved]
    spectra = basis.disc.transform(np.array([blobs(box, places) for places in images]))
    plain = basis.expand(spectra, np.zeros((5, 2)))
    turned = plain[0].conj() * np.exp(-1j * basis.frequencies * angle)
    np.testing.assert_allclose(turned, plain[1], atol=4e-3 * np.linalg.norm(turned))
    np.testing.assert_allclose(basis.expand_shifted(spectra[:1], origin, shifts)[0], plain[2:], atol=4e-3)
    np.testing.assert_allclose(basis.disc.images(basis.evaluate(plain))[0], blobs(box, PLACES), atol=0.02)


@pytest.mark.parametrize(("box", "band"), [(8, 1), (33, 5), (48, 24)])
def test_the_expansion_equals_the_dense_product(box, band):
    rng = np.random.default_rng(0)
    basis = build_fourier_bessel_basis(box, 0.4 * box, band)
    size = len(basis.functions)
    images = rng.integers(4, size=71)
    origins = rng.normal(0, 3, (71, 2))
    spectra = rng.normal(size=(4, size, 2)) @ [1, 1j] * np.array([[1], [1e-6], [1e6], [0]])
    moved = spectra[images] * basis.disc.shift_phases(origins, size)
    wanted = np.where(basis.frequencies % 2, moved.imag @ basis.functions, moved.real @ basis.functions)
    errors = np.abs(basis.expand(spectra, origins, images) - wanted)
    noise = np.abs(moved).mean(axis=1)
    assert (np.sqrt(np.mean(errors**2, axis=1)) <= 0.025 * noise).all()
    assert (errors.max(axis=1) <= 0.1 * noise).all()


@pytest.mark.parametrize("band", [0, 1, 3])
def test_a_basis_of_a_few_frequencies_expands_exactly(band):
    basis = build_fourier_bessel_basis(32, 12, 15).within(band)[0]
    rng = np.random.default_rng(0)
    spectra = rng.normal(size=(3, len(basis.functions), 2)) @ [1, 1j]
    wanted = np.where(basis.frequencies % 2, spectra.imag @ basis.functions, spectra.real @ basis.functions)
    np.testing.assert_allclose(basis.expand(spectra, np.zeros((3, 2))), wanted, atol=0.01)


@SEEDS
def test_cross_spectra_equal_the_dense_sums(seed):
    rng = np.random.default_rng(seed)
    frequencies = np.sort(rng.integers(0, 1 + 9 * seed, 60))
    queries, targets = (random_coefficients(rng, count, frequencies) for count in (3, 20))
    own = rng.integers(3, size=30)
    others = rng.integers(20, size=30)
    mirrored = rng.random(30) < 0.5
    found = compute_cross_spectra(queries, targets, frequencies, own, others, mirrored)
    products = queries[own] * np.where(mirrored[:, None], targets[others], targets[others].conj())
    np.testing.assert_allclose(
        found, products @ (frequencies[:, None] == np.arange(found.shape[1])), atol=1e-4
    )


def test_a_search_on_a_share_of_the_energy_drops_only_the_weak_columns():
    rng = np.random.default_rng(0)
    frequencies = np.repeat(np.arange(20), 2)
    queries, targets = (random_coefficients(rng, count, frequencies) for count in (3, 5))
    strong = (frequencies == 0) | ((frequencies < 7) & (np.arange(40) % 2 == 0))
    targets[:, ~strong] *= 0.01
    angles_rad = (np.arange(16) + 0.5) * np.pi / 8
    wanted = dense_products(queries[:, strong], targets[:, strong], frequencies[strong], angles_rad)
    found = RotationSearch(targets, frequencies, 16, 0.99).best_products(queries)
    np.testing.assert_allclose(found, wanted.max(axis=3), atol=0.01)


def test_groups_scored_apart_get_the_same_neighbours():
    rng = np.random.default_rng(0)
    frequencies = np.repeat([0, 2, 1, 3], 4)
    values = random_coefficients(rng, 90, frequencies)
    copies = np.arange(90) // 2

    def score(rows):
        return PairScore(values[rows], values[rows], abs(values[rows, 0]), frequencies, copies[rows])

    lists = [(np.arange(part, 90, 3), np.flatnonzero((np.arange(90) - part) % 3 < 2)) for part in range(3)]
    apart = find_best_partners_in_blocks(Deferred(90, np.asarray, score), 5, serial_map, lists)
    for found, wanted in zip(
        apart, find_best_partners(score(slice(None)), 5, serial_map, lists), strict=True
    ):
        np.testing.assert_array_equal(found, wanted)
    assert (copies[apart.rows] != copies[:, None]).all()


def test_a_basis_function_is_a_bessel_function():
    basis = build_fourier_bessel_basis(48, 20, 22)
    (y, x) = np.indices((48, 48)) - 24
    unit = np.zeros((1, len(basis.frequencies)), np.complex64)
    unit[0, np.flatnonzero(basis.frequencies == 3)[1]] = 1
    radii = np.hypot(x, y) / 20
    wanted = special.jv(3, special.jn_zeros(3, 2)[1] * radii) * np.cos(3 * np.arctan2(y, x)) * (radii < 1)
    found = basis.disc.images(basis.evaluate(unit))[0]
    assert abs(np.vdot(found, wanted)) / np.linalg.norm(wanted) == pytest.approx(1, abs=2e-3)


def test_white_noise_stays_white_and_pca_finds_only_the_planted_component():
    rng = np.random.default_rng(0)
    basis = build_fourier_bessel_basis(32, 13, 12)
    planted = np.zeros((3000, len(basis.frequencies)), np.complex64)
    column = np.flatnonzero(basis.frequencies == 2)[1]
    planted[:, column] = rng.normal(0, 2, (3000, 2)) @ [1, 1j]
    spectra = basis.disc.transform(rng.normal(size=(3000, 32, 32)))[:, : len(basis.functions)]
    pca = fit_pca(basis, InMemory(32, spectra + basis.evaluate(planted)), np.zeros((3000, 2)), serial_map)
    first, second = np.argsort(-pca.variances)[:2]
    assert pca.basis.frequencies[first] == 2
    assert pca.variances[first] == pytest.approx(4, rel=0.1)
    assert pca.variances[second] < 0.1


def test_spikes_are_recovered_from_their_sample_eigenvalues():
    spikes = np.array([0.6, 2.0, 30.0])
    aspect = 0.2
    overlaps = (1 - aspect / spikes**2) / (1 + aspect / spikes)
    np.testing.assert_allclose(
        shrink_eigenvalues((1 + spikes) * (1 + aspect / spikes), aspect), spikes * overlaps
    )
    assert shrink_eigenvalues(np.array([(1 + aspect**0.5) ** 2 - 0.01]), aspect) == 0


def test_the_pair_score_is_the_gaussian_likelihood_ratio():
    rng = np.random.default_rng(1)
    basis = build_fourier_bessel_basis(32, 10, 5)
    variances = rng.uniform(0.1, 3, len(basis.frequencies)).astype("f4")
    values = random_coefficients(rng, 6, basis.frequencies)
    score = build_likelihood_ratio(Pca(basis, 0 * variances, variances), values)
    # log p(a | b) - log p(a), with a given b normal about the Wiener estimate of b
    keep = variances / (1 + variances)
    exact = -np.sum(abs(values[0] - keep * values[1:]) ** 2 / (1 + keep), axis=1) / 2
    found = (score.queries[0] @ score.targets[1:].conj().T).real - score.costs[1:]
    np.testing.assert_allclose(found - found[0], exact - exact[0], atol=1e-4)


@SEEDS
def test_the_fused_search_equals_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    frequencies = np.sort(rng.integers(0, rng.integers(1, 14), 30))
    frequencies = np.concatenate([frequencies[frequencies % 2 == 0], frequencies[frequencies % 2 == 1]])
    queries, targets = (random_coefficients(rng, count, frequencies) for count in (5, rng.integers(1, 40)))
    count = 8 * int(rng.integers(1, 6))
    wanted = dense_products(queries, targets, frequencies, (np.arange(count) + 0.5) * 2 * np.pi / count)
    search = RotationSearch(targets, frequencies, count)
    scales = np.float32([1, 1e-6, 1e6, 0, 1])[:, None]
    found = search.best_products(queries * scales)
    lengths = np.outer(np.linalg.norm(queries * scales, axis=1) + 1e-12, np.linalg.norm(targets, axis=1))
    assert (abs(found - wanted.max(axis=3) * scales[..., None]) < 3e-4 * lengths[:, None]).all()
    np.testing.assert_array_equal(search.best_products(queries * scales, mirrors=False), found[:, :1])


@SEEDS
def test_a_planted_turn_and_mirror_come_back(seed):
    rng = np.random.default_rng(seed)
    frequencies = np.repeat(np.arange(9), 3)
    targets = random_coefficients(rng, 20, frequencies)
    rows = np.arange(20)
    angles = rng.uniform(-3.1, 3.1, 20)
    mirrored = rng.random(20) < 0.5
    queries = sum_aligned_coefficients(targets, frequencies, 20, rows, rows, mirrored, angles)
    wanted = np.where(mirrored[:, None], targets.conj(), targets) * np.exp(
        -1j * np.outer(angles, frequencies)
    )
    np.testing.assert_allclose(queries, wanted, atol=1e-4)
    found, peaks = find_best_angles(
        compute_cross_spectra(queries, targets, frequencies, rows, rows, mirrored)
    )
    np.testing.assert_allclose(found, angles, atol=0.004)
    np.testing.assert_allclose(peaks, np.sum(abs(targets) ** 2, axis=1), rtol=0.005)


def curve(rng, count):
    """Points of a smooth closed curve, each at a rotation of its own."""
    frequencies = np.repeat(np.arange(5), 4)
    places = rng.uniform(0, 2 * np.pi, count)
    waves = np.column_stack([f(n * places) for n in (1, 2, 3) for f in (np.cos, np.sin)])
    vectors = waves @ random_coefficients(rng, 6, frequencies)
    vectors = (vectors * np.exp(1j * np.outer(rng.uniform(0, 7, count), frequencies))).astype(np.complex64)
    vectors += 0.3 * random_coefficients(rng, count, frequencies)
    return PairScore(vectors, vectors, np.sum(abs(vectors) ** 2, axis=1) / 2, frequencies)


def test_products_taken_from_the_other_image_of_a_pair_give_the_same_neighbours():
    score = curve(np.random.default_rng(0), 200)
    lists = [(np.arange(200)[::-1], np.arange(200))]
    plain = replace(score, queries=score.queries.copy())
    np.testing.assert_array_equal(
        find_best_partners(score, 8, serial_map, lists), find_best_partners(plain, 8, serial_map, lists)
    )


def test_counting_ranks_as_a_stable_sort_does():
    values = np.random.default_rng(0).integers(9, size=(5, 37)).astype("f4")
    order = np.zeros((5, 30), np.intp)
    _rank_best_first(values, order)
    np.testing.assert_array_equal(order % 37, np.argsort(-values, kind="stable")[:, :30])


def test_compiled_vertices_are_those_of_parabolas_through_the_highest_samples():
    spectra = np.random.default_rng(0).normal(size=(300, 9, 2)) @ [1, 1j]
    sums = sample_on_angle_grid(spectra, tuple(range(9)), 8)
    best = sums.argmax(axis=1)
    count = sums.shape[1]
    a, b, c = np.polyfit([-1, 0, 1], sums[np.arange(300), (best + np.c_[-1:2]) % count], 2)
    angles_rad, peaks = find_best_angles(spectra)
    np.testing.assert_allclose(
        np.exp(1j * angles_rad), np.exp(2j * np.pi * (best - b / 2 / a) / count), atol=1e-5
    )
    np.testing.assert_allclose(peaks, c - b * b / 4 / a, atol=1e-5)


def test_neighbours_are_those_of_a_dense_search():
    score = curve(np.random.default_rng(0), 60)
    dense = dense_products(score.queries, score.targets, score.frequencies, np.arange(720) * np.pi / 360)
    dense = dense.max(axis=3) - score.costs
    dense[np.arange(60), :, np.arange(60)] = -np.inf
    found = find_best_partners(score, 8, serial_map)
    np.testing.assert_allclose(found.scores, -np.sort(-dense.reshape(60, -1))[:, :8], atol=0.6)  # of about 70
    np.testing.assert_allclose(
        found.scores, dense[np.arange(60)[:, None], found.mirrored * 1, found.rows], atol=0.6
    )


def test_shortlists_are_short_and_hold_nearly_all_true_neighbours():
    score = curve(np.random.default_rng(1), 3000)
    lists = make_shortlists(score, 500, serial_map)
    assert sorted(np.concatenate([group for group, _ in lists])) == list(range(3000))
    assert max(len(candidates) for _, candidates in lists) < 900
    exact = find_best_partners(score, 10, serial_map)
    short = find_best_partners(score, 10, serial_map, lists)
    assert (exact.rows[:, :, None] == short.rows[:, None]).any(axis=2).mean() > 0.95


def test_bispectra_ignore_turns_and_conjugate_under_mirrors():
    rng = np.random.default_rng(2)
    basis = build_fourier_bessel_basis(32, 10, 7)
    ones = np.ones(len(basis.frequencies), "f4")
    triples = choose_triples(Pca(basis, 0 * ones, ones))
    values = random_coefficients(rng, 3, basis.frequencies)
    turned = values.conj() * np.exp(0.7j * basis.frequencies)
    np.testing.assert_allclose(
        compute_bispectra(turned, triples), compute_bispectra(values, triples).conj(), atol=1e-4
    )


def test_the_steerable_kernel_is_the_mean_over_rotations():
    score = curve(np.random.default_rng(3), 12)
    found = find_best_partners(score, 3, serial_map)
    angles = np.arange(360) * np.pi / 180
    values = compute_kernel_frequencies(score.targets, score.frequencies, found, 4, sigma=30.0)
    products = dense_products(score.queries, score.targets, score.frequencies, angles)
    products = products[np.arange(12)[:, None], found.mirrored * 1, found.rows]
    distances = 2 * (score.costs[:, None] + score.costs[found.rows])[..., None] - 2 * products
    wanted = np.exp(-distances / 30) @ np.exp(1j * np.outer(angles, np.arange(5))) / 360
    np.testing.assert_allclose(values, wanted, atol=1e-5)


def test_k_means_finds_planted_groups_at_any_rotation():
    rng = np.random.default_rng(4)
    frequencies = np.repeat(np.arange(6), 4)
    labels = np.arange(200) % 4
    vectors = random_coefficients(rng, 4, frequencies)[labels] + 0.2 * random_coefficients(
        rng, 200, frequencies
    )
    vectors = (vectors * np.exp(1j * np.outer(rng.uniform(0, 7, 200), frequencies))).astype(np.complex64)
    centres = run_k_means(vectors, vectors[:4], frequencies, mirrors=False, steps=2, mapper=serial_map)
    found = assign(vectors, centres, frequencies, mirrors=False, mapper=serial_map)
    assert (found.cells[:, 0] == labels).all()
    assert found.distances.mean() == pytest.approx(0.04 * 44, rel=0.2)


@SEEDS
def test_medoids_are_the_plain_greedy_choice(seed):
    points = np.random.default_rng(seed).normal(size=(40, 2))
    distances = np.sum((points[:, None] - points) ** 2, axis=2)
    wanted = []
    for _ in range(7):
        wanted.append(min(range(40), key=lambda j: distances[[*wanted, j]].min(axis=0).sum()))
    found = choose_medoids(distances, 7)
    assert distances[found].min(axis=0).sum() == pytest.approx(distances[wanted].min(axis=0).sum())


@BOXES
def test_rotated_sums_of_images_and_their_adjoint(box):
    disc = get_half_disc(box)
    angles = np.array([0.4, -2.0, 3.0])
    turned_back = disc.transform(np.array([blobs(box, PLACES * np.exp(-1j * angle)) for angle in angles]))
    inside = np.hypot(*(np.indices((box, box)) - box // 2)) < box / 2
    np.testing.assert_allclose(
        sum_rotated(disc, turned_back, angles)[inside], 3 * blobs(box, PLACES)[inside], atol=0.06
    )
    found = rotate_pair_by_all(disc, np.multiply.outer([1, -1], blobs(box, PLACES)), len(disc.kx), angles)
    np.testing.assert_allclose(found, turned_back[..., None] * [1, -1], atol=0.03)


@pytest.mark.parametrize("box", [8, 9, 32, 47])
@pytest.mark.parametrize("band", [1, 3, 100])
def test_the_gridded_transforms_equal_the_dense_ones(box, band):
    rng = np.random.default_rng(0)
    disc = get_half_disc(box)
    size = disc.size_to(band)
    angles = np.append(rng.uniform(-7, 7, 5), np.arange(4) * np.pi / 2)
    points = np.outer(np.exp(1j * angles), (disc.kx + 1j * disc.ky)[:size])
    y, x = np.indices((box, box)) - box // 2
    waves = np.exp(2j * np.pi / box * np.multiply.outer(points.conj(), x + 1j * y).real)
    waves *= np.where(disc.radii[:size] > 0, np.sqrt(2), 1)[:, None, None] / box
    spectra = rng.normal(size=(*points.shape, 2)) @ [1, 1j]
    images = rng.normal(size=(2, box, box))
    for found, wanted in (
        (sum_rotated(disc, spectra, angles), np.einsum("np,npyx->yx", spectra, waves).real),
        (rotate_pair_by_all(disc, images, size, angles), np.einsum("iyx,npyx->npi", images, waves.conj())),
    ):
        assert np.linalg.norm(found - wanted) < 4e-3 * np.linalg.norm(wanted)
    shifts = rng.normal(size=(len(angles), 2))
    np.testing.assert_allclose(
        shift_spectra(disc, spectra, shifts), spectra * disc.shift_phases(shifts, size), atol=1e-5
    )


@pytest.mark.parametrize("count", [0, 1, 2, 7, 160, 161, 1000])
def test_even_blocks_cover_every_row_once(count):
    parts = [range(count)[block] for block in cut_into_even_blocks(count, 80)]
    assert [row for part in parts for row in part] == list(range(count))
    assert all(0 < len(part) <= 80 for part in parts)
