"""The fit of a micrograph's transfer function, on sums that are made from planted errors."""

import numpy as np
import pytest
from exposures import textbook_ctf

from mfvdm_cli.calibration.faults import BLURRED, SOUND, WRONG_DEFOCUS, judge_micrographs
from mfvdm_cli.calibration.regression import Agreement
from mfvdm_cli.calibration.transfer_fit import TransferFit, fit_transfer
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.optics import Optics, compute_disc_terms

BOX = 40
PIXEL_ANGSTROM = 5.0
DISC = get_half_disc(BOX)
TERMS = compute_disc_terms(BOX, BOX * PIXEL_ANGSTROM)


def make_optics(defoci_angstrom, flipped=False, errors=None):
    ones = np.ones(len(defoci_angstrom))
    ctf = Ctf(
        defoci_angstrom,
        defoci_angstrom,
        0 * ones,
        300 * ones,
        2.7 * ones,
        ones / 10,
        0 * ones,
        0 * ones,
        ones,
    )
    return Optics(ctf, ones == flipped, ones == 0, ones == 0, errors)


def true_transfer(defoci_angstrom, errors):
    values = textbook_ctf(BOX, PIXEL_ANGSTROM, defoci_angstrom + errors[:, 0])[:, DISC.ky, DISC.kx]
    twice_angles = 2 * np.arctan2(DISC.ky, DISC.kx)
    b_factors = errors[:, 1:] @ [1 + 0 * twice_angles, np.cos(twice_angles), np.sin(twice_angles)]
    return values * np.exp(-b_factors * (DISC.radii / BOX / PIXEL_ANGSTROM) ** 2 / 4)


def plant_sums(optics, transfer, rng, picks=100):
    energies = picks * 0.3 * np.exp(-DISC.radii / 6)
    overlaps = transfer * energies + rng.normal(size=transfer.shape) * np.sqrt(energies)
    sines = optics.compute_transfer(BOX, BOX * PIXEL_ANGSTROM)
    cosines = optics.compute_quadrature(BOX, BOX * PIXEL_ANGSTROM)
    products = sines * overlaps, cosines * overlaps, sines**2 * energies, sines * cosines * energies
    return Agreement(*np.array([*products, cosines**2 * energies], np.float32))


@pytest.mark.parametrize("flipped", [False, True])
def test_the_transfer_with_errors_is_the_textbooks(flipped):
    defoci = np.array([9000.0, 20_000, 30_000])
    errors = np.array([[0, 0, 0, 0], [-9000, 0, 0, 0], [4000, 500, 200, -300]], np.float32)
    expected = true_transfer(defoci, errors)
    if flipped:
        expected *= np.sign(true_transfer(defoci, 0 * errors))
    found = make_optics(defoci, flipped, errors).compute_transfer(BOX, BOX * PIXEL_ANGSTROM)
    np.testing.assert_allclose(found, expected, atol=2e-3)


@pytest.mark.parametrize("flipped", [False, True])
def test_planted_errors_are_found_and_their_error_bars_are_honest(flipped):
    rng = np.random.default_rng(0)
    count = 400
    listed = rng.uniform(5000, 50_000, count)
    errors = np.column_stack(
        [rng.uniform(8000, 30_000, count) - listed, rng.normal([300, 0, 0], 80, (count, 3))]
    )
    optics = make_optics(listed, flipped)
    transfer = true_transfer(listed, errors) * (np.sign(true_transfer(listed, 0 * errors)) if flipped else 1)
    fit = fit_transfer(plant_sums(optics, transfer, rng), TERMS, optics, np.ones(count, bool))
    deviations = (fit.errors - errors) / np.sqrt(fit.variances)
    assert np.mean(np.abs(deviations) > 3.5) < 0.01
    np.testing.assert_allclose(deviations.std(axis=0), 1, atol=0.2)


def test_images_without_a_ctf_get_a_blur_and_no_defocus():
    optics = Optics(None, *np.zeros((3, 5), bool))
    transfer = np.tile(np.exp(-800 * TERMS[0] / 4), (5, 1))
    fit = fit_transfer(
        plant_sums(optics, transfer, np.random.default_rng(0)), TERMS, optics, np.ones(5, bool)
    )
    assert not fit.errors[:, 0].any()
    np.testing.assert_allclose(fit.errors[:, 1], 800, rtol=0.15)


def make_fit(errors, sigmas):
    """The effects are those at 25 Å."""
    return TransferFit(
        errors, np.broadcast_to(sigmas, errors.shape) ** 2, np.tile([1e-4, *[4e-4] * 3], (len(errors), 1))
    )


def test_only_harmful_and_certain_errors_are_faults_even_if_half_of_the_set_is_blurred():
    sigmas = np.tile([300.0, 60, 60, 60], (200, 1))
    errors = np.random.default_rng(0).normal(0, sigmas)
    errors[:, 1] -= 900  # The templates are blurred too.
    errors[100:, 1:] += [1500, 0, 1500]
    errors[:3, 0] = 15_000, 2500, 15_000
    sigmas[2, 0] = 8000
    measures = judge_micrographs(make_fit(errors, sigmas), np.zeros(200, int))
    assert measures.faults.tolist() == [WRONG_DEFOCUS] + [SOUND] * 99 + [BLURRED] * 100
    np.testing.assert_allclose(measures.blurs_angstrom2[100:], 3000, atol=400)
    np.testing.assert_allclose(measures.cross_blurs_angstrom2[100:], 0, atol=400)
    np.testing.assert_allclose(measures.blur_angles_deg[100:], 45, atol=6)
    assert np.flatnonzero(measures.corrections[:, 0]).tolist() == [0]
    assert not measures.corrections[1:100].any()


def test_a_micrograph_that_seems_as_much_sharper_across_as_blurred_along_is_sound():
    sigmas = np.tile([300.0, 60, 60, 60], (100, 1))
    errors = np.random.default_rng(0).normal(0, sigmas)
    errors[0, 1:] = 100, 2900, 0  # This is what filaments that all lie one way give.
    errors[1, 1:] = 1400, 1600, 0  # This is drift.
    faults = judge_micrographs(make_fit(errors, sigmas), np.zeros(100, int)).faults
    assert faults.tolist() == [SOUND, BLURRED] + [SOUND] * 98


def test_an_uncertain_micrograph_is_drawn_to_its_own_group():
    groups = np.arange(200) % 2
    sigmas = np.tile([300.0, 60, 60, 60], (200, 1))
    errors = np.random.default_rng(0).normal(0, sigmas)
    errors[:, 0] += 1000 * groups
    errors[:2, 0] = 3000, -3000
    sigmas[:2, 0] = 5000
    measures = judge_micrographs(make_fit(errors, sigmas), groups)
    np.testing.assert_allclose(measures.defocus_errors_angstrom[:2], [0, 1000], atol=150)
