"""Aligning, framing and judging classes, on planted poses."""

import numpy as np
import pytest
from planted_mixtures import BASIS, HeldSpectra, planted, random_mixture
from rotations import rotate_pair_by_all

from mfvdm_cli.classes import alignment
from mfvdm_cli.classes.alignment import (
    Members,
    align_and_sum,
    sum_at_larger_box,
    sum_first_members,
)
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import frame_classes
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.pose_steps import (
    _STEP_PRIOR,
    differentiate_by_angle,
    solve_gauss_newton_steps,
)
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.parallel import serial_map

DISC = BASIS.disc
ONES = np.ones(BASIS.disc.ring_count)


def whole(spectra):
    return HeldSpectra(np.pad(spectra, ((0, 0), (0, len(DISC.kx) - spectra.shape[1]))))


def members(spectra, copies=None):
    return Members(spectra, np.arange(len(spectra)) if copies is None else copies, serial_map)


def one_class(angles_rad, origins, radius=0.35):
    return Assignment.new(np.zeros(len(origins), int), angles_rad, origins, ["particle"], radius)


def test_disturbed_poses_return_to_the_planted_ones():
    rng = np.random.default_rng(0)
    spectra, truth = planted(random_mixture(1, 2000), 600, rng)
    spectra = whole(spectra[~truth.mirrored[:, 0]])
    truth = truth[~truth.mirrored[:, 0]]
    n = len(truth)
    true_rad = -truth.angles_rad[:, 0]
    origins = (truth.origins_px + rng.normal(0, 0.4, (n, 2))) / 32
    poses = one_class(true_rad + rng.normal(0, 0.07, n), origins)
    sums = sum_first_members(members(spectra), poses)
    for _ in range(3):
        sums, poses = align_and_sum(members(spectra), poses, sums, np.ones(1, bool), ONES)
    assert (
        np.degrees(np.std(poses.angles_rad - true_rad)) < 1
        and np.std(32 * poses.origins - truth.origins_px) < 0.08
    )


def test_the_compiled_step_solves_the_dense_normal_equations():
    rng = np.random.default_rng(0)
    reference = DISC.images(planted(random_mixture(1, 2000), 1, rng)[0])[0]
    angles_rad = rng.uniform(-3, 3, 4)
    pair = np.array([reference, differentiate_by_angle(reference)])
    ctf_power = rng.random((4, len(ONES)), "f4")
    model, turning = np.moveaxis(rotate_pair_by_all(DISC, pair, 200, angles_rad), 2, 0)
    weights = ctf_power[:, DISC.rings[:200]]
    images = (weights * model + rng.normal(size=(4, 200, 2)) @ [1, 1j]).astype(np.complex64)
    slopes = np.array([turning, *(2j * np.pi / 64 * k[:200] * model for k in (DISC.kx, DISC.ky))])
    contrasts = np.sum(images * model.conj(), axis=1).real / np.sum(weights * abs(model) ** 2, axis=1)
    pulls = np.einsum("anp,np->na", slopes.conj(), images - contrasts[:, None] * weights * model).real
    curvatures = np.einsum("n,np,anp,bnp->nab", contrasts, weights, slopes.conj(), slopes).real
    wanted = np.linalg.solve(curvatures + np.diag(_STEP_PRIOR), pulls[..., None])[..., 0] / [1, 64, 64]
    origins = rng.normal(0, 0.05, (4, 2))
    off_centre = images * DISC.shift_phases(-origins * DISC.box, 200)
    found = solve_gauss_newton_steps(off_centre, ctf_power, angles_rad, origins, reference)
    np.testing.assert_allclose(found, wanted, atol=1e-6)


@pytest.mark.parametrize("coarser_box", [8, 30], ids=["finer detail", "none"])
def test_a_larger_box_counts_each_member_once_and_aligns_only_for_new_detail(coarser_box, monkeypatch):
    monkeypatch.setattr(alignment, "_REFERENCE_MEMBERS", 50)
    spectra, truth = planted(random_mixture(1, 2000), 300, np.random.default_rng(0))
    spectra = whole(spectra[~truth.mirrored[:, 0]])
    truth = truth[~truth.mirrored[:, 0]]
    n = len(truth)
    true_rad = -truth.angles_rad[:, 0]
    poses = one_class(true_rad, truth.origins_px / 32)
    halves = resample(sum_first_members(members(spectra), poses).images[0], coarser_box)
    coarser = HalfSums(halves[None], np.ones((1, 2, coarser_box // 2)), 0.35)
    sums, poses = sum_at_larger_box(members(spectra), poses, coarser, np.ones(1, bool), ONES)
    np.testing.assert_allclose(sums.ctf_power.sum(axis=1), n)
    assert (poses.angles_rad != true_rad).mean() == (coarser_box == 8)


def test_classes_that_end_within_the_last_box_come_out_alike_without_being_read(monkeypatch):
    spectra, truth = planted(random_mixture(4, 300), 900, np.random.default_rng(0))
    images = DISC.images(whole(spectra).values)[~truth.mirrored[:, 0]]
    truth = truth[~truth.mirrored[:, 0]]
    images += np.random.default_rng(2).normal(size=images.shape)  # in every ring
    labels = truth.templates[:, 0]
    rows = np.arange(len(truth))
    poses = Assignment.new(labels, -truth.angles_rad[:, 0], truth.origins_px / 32, ["particle"] * 5, 0.35)
    coarser = sum_first_members(members(HeldSpectra(DISC.transform(images))), poses)  # one is empty
    fine = get_half_disc(48)
    values = fine.transform(np.random.default_rng(1).normal(size=(len(rows), 48, 48)))
    values[:, : len(DISC.kx)] = DISC.transform(images)
    values *= fine.from_rings(np.linspace(3, 1, fine.ring_count))  # a filter of this box's own
    read = []

    def counted(spectra, size):
        read.append(len(spectra))
        return spectra.values[:, :size], np.full((len(spectra), fine.ring_count), 2, np.float32)

    def averages():
        arguments = poses, coarser, np.zeros(5, bool), np.ones(fine.ring_count)
        return sum_at_larger_box(members(HeldSpectra(values, 48)), *arguments)[0].filtered(None)

    monkeypatch.setattr(HeldSpectra, "read", counted)
    found = averages()
    assert sum(read) in np.bincount(labels)
    monkeypatch.setattr(alignment, "_EDGE_SHARE", 0)
    np.testing.assert_allclose(found, averages(), atol=0.02 * found.max())


def test_copies_of_noise_share_a_half_set_and_so_resolve_nothing():
    noise = whole(np.repeat(planted(random_mixture(1, 0), 200, np.random.default_rng(0))[0], 2, axis=0))

    def correlation(copies):
        poses = one_class(np.zeros(400), np.zeros((400, 2)), 0.4)
        return sum_first_members(members(noise, copies), poses).ring_correlations[0, 2:9].mean()

    assert correlation(np.arange(400)) > 0.95 and correlation(np.arange(400) // 2) < 0.2


@pytest.mark.parametrize("strays", [0, 3])
def test_a_class_from_one_filament_has_two_half_sets(strays):
    spectra, truth = planted(random_mixture(1, 2000), 200, np.random.default_rng(0))
    spectra = whole(spectra[~truth.mirrored[:, 0]])
    truth = truth[~truth.mirrored[:, 0]]
    segments = members(spectra, np.arange(len(truth)) < strays)._replace(are_segments=True)
    sums = sum_first_members(segments, one_class(-truth.angles_rad[:, 0], truth.origins_px / 32))
    np.testing.assert_allclose(sums.ctf_power[0, :, 3], len(truth) / 2, atol=1)
    assert sums.resolved_rings[0] > 8 and sums.filtered(None).any()


def test_doubtful_poses_discount_the_ring_correlation():
    rng = np.random.default_rng(0)
    images = (2 * rng.normal(size=(1, 1, 32, 32)) + rng.normal(size=(1, 2, 32, 32))).astype(np.float32)
    sums = HalfSums(images, np.ones((1, 2, len(ONES))), 0.4)
    assert sums.ring_correlations[0, 6:].mean() == pytest.approx(
        0.8, abs=0.05
    )  # the sum holds 9 times its noise
    discounted = sums.discount(np.full((1, 12), 3**-0.5)).ring_correlations[0]
    assert discounted[6:12].mean() == pytest.approx(0.5, abs=0.1)
    np.testing.assert_allclose(discounted[12:], sums.ring_correlations[0, 12:], atol=1e-5)


@pytest.mark.parametrize("filament", [False, True])
@pytest.mark.parametrize("axis_deg", [20, 130, 250])
def test_a_class_stands_upright_and_a_filament_lies_down(filament, axis_deg):
    y, x = np.indices((32, 32)) - 16
    axis = np.exp(1j * np.radians(axis_deg))
    centre = 1.5 - 1j
    places = (x + 1j * y - centre) / axis
    pear = np.exp(-(places.imag**2) / 6 - places.real**2 / np.where(places.real > 0, 10, 40))
    sums = HalfSums(np.tile(pear.astype(np.float32), (1, 2, 1, 1)), np.ones((1, 2, len(ONES))), 0.35)
    sums, poses = frame_classes(
        one_class(np.zeros(1), np.zeros((1, 2))), sums, ONES, np.ones(1, bool), filament=filament
    )
    image = sums.images[0, 0]
    assert axis * np.exp(1j * poses.angles_rad[0]) == pytest.approx(1 if filament else 1j, abs=0.08)
    laid = (centre + complex(*32 * poses.origins[0])) * np.exp(1j * poses.angles_rad[0])
    peak = np.unravel_index(image.argmax(), image.shape)
    assert complex(peak[1] - 16, peak[0] - 16) == pytest.approx(laid, abs=1)
    assert abs(laid.imag if filament else laid.real) < 0.3
