import numpy as np
import pytest
from planted_maps import drawn, lumps, projected
from scipy import fft, ndimage
from specimens import correlation

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis
from mfvdm_cli.volume.backprojection import ProjectionOperator, mask_with_sphere
from mfvdm_cli.volume.estimate import Maps, solve_maps
from mfvdm_cli.volume.shells import compute_fsc, correlate_in_cones, find_resolved_shells
from mfvdm_cli.volume.symmetry import point_group


def operator_of(box, symmetry="C1", colour=0.0):
    basis = build_fourier_bessel_basis(box, 0.42 * box, box / 2)
    to_signal = (1 + colour / (1 + np.arange(basis.disc.ring_count))).astype(np.float32)
    return ProjectionOperator(basis, to_signal, 0.42, point_group(symmetry))


def observed(operator, points, frames):
    """Conditioned coefficients of closed-form projections."""
    basis = operator.basis
    zeros = np.zeros((len(frames), 2))
    spectra = basis.disc.transform(projected(points, frames, zeros, basis.box))
    spectra[:, 0] = 0
    return basis.expand(spectra / basis.disc.from_rings(operator.to_signal), zeros)


@pytest.mark.parametrize("box", [24, 25])
def test_templates_are_the_conditioned_projections(box):
    operator = operator_of(box, colour=3)
    points = lumps(0, 7, count=12)
    frames = draw_uniform_frames(5, np.random.default_rng(0))
    expected = observed(operator, points, frames)
    assert np.linalg.norm(operator.project(drawn(points, box), frames) - expected) < 0.02 * np.linalg.norm(
        expected
    )


def test_the_residual_is_the_plain_sum_of_waves():
    operator = operator_of(16)
    rng = np.random.default_rng(0)
    frames = draw_uniform_frames(30, rng)
    basis = operator.basis
    residuals = observed(operator, lumps(0, 5, count=8), frames)
    found = fft.fftshift(
        fft.irfftn(operator.back_project(frames, residuals, np.ones(residuals.shape, "f4")).residual)
    )
    steps = np.arange(-3, 4)
    count = len(basis.functions)
    places = np.stack(np.meshgrid(steps, steps, steps, indexing="ij")[::-1], axis=-1)
    waves = np.einsum("ap,dax->dpx", [basis.disc.kx[1:count], basis.disc.ky[1:count]], frames[:, :2])
    phases = np.exp(2j * np.pi / 16 * np.tensordot(places, waves, (3, 2)))
    expected = np.tensordot(phases, basis.evaluate(residuals)[:, 1:], 2).real
    middle = slice(operator.padded_size // 2 - 3, operator.padded_size // 2 + 4)
    assert np.linalg.norm(found[middle, middle, middle] - expected) < 0.05 * np.linalg.norm(expected)


@pytest.mark.parametrize(("box", "symmetry", "views"), [(24, "C1", 150), (25, "C1", 150), (24, "D3", 25)])
def test_a_few_steps_recover_a_map_with_its_scale(box, symmetry, views):
    operator = operator_of(box, symmetry, colour=2)
    points = lumps(1, 7, symmetry, 18)
    frames = draw_uniform_frames(views, np.random.default_rng(0))
    truth = drawn(points, box)
    images = observed(operator, points, frames)
    maps = Maps.from_volumes(np.zeros((1, box, box, box), "f4"), 5)
    for _ in range(3):
        residuals = images - operator.project(maps.references[0, 0], frames)
        back_projection = operator.back_project(frames, residuals, np.ones(images.shape, "f4"))
        maps = solve_maps(operator, maps.references, [[back_projection, back_projection]])
    assert correlation(maps.wholes[0], truth) > 0.99
    assert maps.wholes[0].max() == pytest.approx(truth.max(), rel=0.1)


def test_a_sphere_takes_the_solvent_to_zero():
    truth = drawn(lumps(0, 5, count=8), 32)
    np.testing.assert_allclose(mask_with_sphere(truth + 3, 0.45), truth, atol=1e-3)


def test_the_shell_correlation_is_the_share_of_signal():
    signal, *noises = np.random.default_rng(0).standard_normal((3, 40, 40, 40)).astype(np.float32)
    smooth = ndimage.gaussian_filter(signal, 1.5, mode="wrap")
    shells = np.arange(21)
    ratios = np.exp(-((2 * np.pi * 1.5 * shells / 40) ** 2)) / 0.05**2
    found = compute_fsc(*(smooth + 0.05 * noise for noise in noises))
    np.testing.assert_allclose(found[3:], (ratios / (1 + ratios))[3:], atol=0.07)
    assert find_resolved_shells(found) == pytest.approx(
        np.sqrt(np.log(6 / 0.05**2)) * 40 / (2 * np.pi * 1.5), abs=0.6
    )


def test_a_smear_lowers_the_resolution_along_its_own_axis():
    signal, *noises = np.random.default_rng(0).standard_normal((3, 32, 32, 32)).astype(np.float32)
    smeared = ndimage.gaussian_filter(signal, (0.8, 0.8, 3), mode="wrap")  # along x
    x, y, z = find_resolved_shells(
        correlate_in_cones(*(smeared + 0.1 * noise for noise in noises), np.eye(3))
    )
    assert x < 0.6 * min(y, z)


def test_one_low_shell_does_not_end_the_resolution():
    assert find_resolved_shells(np.array([1, 1, 0.9, 0.1, 0.8, 0.286, 0, 0])) == pytest.approx(5.5)
    assert find_resolved_shells(np.ones(5)) == 4
    assert find_resolved_shells(np.zeros(5)) == pytest.approx(1, abs=1e-3)
