"""Noise, particle size and CTF weighting, against planted values."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from mfvdm_cli.imaging.background import fit_background
from mfvdm_cli.imaging.conditioning import Conditioning, fit_conditioning
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import compute_pixel_radii, compute_power, get_half_disc
from mfvdm_cli.imaging.group_noise import GroupNoise
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.parallel import serial_map

BOX = 48
COUNT = 600
WIDTH_ANGSTROM = 240.0
DISC = get_half_disc(BOX)


def optics(ctf=None, state=None):
    """Make the optics of COUNT images that have all had the same correction."""
    return Optics(
        ctf,
        phase_flipped=np.full(COUNT, state == "flipped"),
        premultiplied=np.full(COUNT, state == "premultiplied"),
        corrected=np.full(COUNT, state == "corrected"),
    )


def colored_noise(rng):
    gain = (1 + 3 * np.exp(-DISC.radii / 5)).astype("f4")
    return DISC.images(DISC.transform(rng.normal(size=(COUNT, BOX, BOX))) * gain)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_colored_noise_of_any_scale_comes_out_white(scale):
    rng = np.random.default_rng(0)
    images = ((colored_noise(rng) + 7) * rng.uniform(0.5, 2, (COUNT, 1, 1)) * scale).astype("f4")
    conditioning, _ = fit_conditioning(images, optics(), WIDTH_ANGSTROM, 14, serial_map)
    spectra, ctf_power = conditioning.apply(images, optics())
    variances = DISC.ring_means(compute_power(spectra).mean(axis=0)) / 2 / ctf_power.mean(axis=0)
    np.testing.assert_allclose(variances[3:], 1, atol=0.12)


@pytest.mark.parametrize("radius_px", [8, 13, 19])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_radius_of_a_planted_disc_is_found(radius_px, sign):
    rng = np.random.default_rng(1)
    particles = (1 + rng.normal(size=(COUNT, BOX, BOX))) * (compute_pixel_radii(BOX) < radius_px)
    images = (sign * particles + colored_noise(rng)).astype("f4")
    _, found = fit_conditioning(images, optics(), WIDTH_ANGSTROM, None, serial_map)
    assert radius_px <= found <= radius_px + 5


@pytest.mark.parametrize("state", ["raw", "flipped", "premultiplied"])
def test_the_weighted_mean_undoes_each_state_of_the_ctf(state):
    rng = np.random.default_rng(2)
    ones = np.ones(COUNT)
    defoci = rng.uniform(8000, 30000, COUNT)
    ctf = Ctf(
        defocus_u_angstrom=defoci,
        defocus_v_angstrom=defoci - 900,
        defocus_angle_deg=rng.uniform(0, 180, COUNT),
        voltage_kv=300 * ones,
        spherical_aberration_mm=2.7 * ones,
        amplitude_contrast=0.1 * ones,
        phase_shift_deg=0 * ones,
        b_factor_angstrom2=0 * ones,
        scale=ones,
    )
    truth = DISC.transform(rng.normal(size=(1, BOX, BOX)) * (compute_pixel_radii(BOX) < 9))
    transfer = ctf.evaluate(DISC.kx / WIDTH_ANGSTROM, DISC.ky / WIDTH_ANGSTROM)
    recorded = transfer * truth + DISC.transform(rng.normal(size=(COUNT, BOX, BOX)))
    corrections = {"raw": 1, "flipped": np.sign(transfer), "premultiplied": transfer}
    images = DISC.images(recorded * corrections[state])
    conditioning, _ = fit_conditioning(images, optics(ctf, state), WIDTH_ANGSTROM, 18, serial_map)
    spectra, ctf_power = conditioning.apply(images, optics(ctf, state))
    found = spectra.sum(axis=0) * DISC.from_rings(conditioning.to_signal / ctf_power.sum(axis=0))
    correlation = np.vdot(found, truth).real / np.linalg.norm(found) / np.linalg.norm(truth)
    assert correlation > 0.96


@pytest.mark.parametrize("scale", [None, 3.0])
def test_the_compiled_conditioning_equals_the_dense_one(scale):
    rng = np.random.default_rng(0)
    no_ctf = optics()[:40]
    images = (5 + rng.normal(size=(40, BOX, BOX)) * rng.uniform(1, 4, (40, 1, 1))).astype(np.float32)
    background = replace(fit_background(images), noise_share=0)
    sigmas, totals, rms = rng.uniform(0.5, 2, (3, DISC.ring_count))
    conditioning = Conditioning(BOX, 100, sigmas, totals, rms, scale, background, band=10)

    deviations = images - images.mean(axis=(1, 2), keepdims=True)
    spectra = DISC.transform(deviations / (scale or abs(deviations).mean(axis=(1, 2), keepdims=True)))
    transfer = 1 / DISC.from_rings(rms)
    is_noise_band = (DISC.radii > 4) & (DISC.radii <= 10)
    noise_levels = np.mean(
        (abs(spectra) ** 2 / DISC.from_rings(totals))[:, is_noise_band], axis=1, keepdims=True
    )
    groups = np.arange(40) % 2
    rings = rng.uniform(0.5, 2, (2, DISC.ring_count))
    peaks = 5.0 * (rng.random((2, len(DISC.kx))) < 0.1)
    variances = (rings[:, DISC.rings] * (1 + peaks))[groups]
    found, ctf_power = conditioning.apply(images, no_ctf, GroupNoise(groups, rings, sparse.csr_matrix(peaks)))
    wanted = (
        spectra * transfer / DISC.from_rings(sigmas) / variances / (1 if scale else np.sqrt(noise_levels))
    )
    np.testing.assert_allclose(found, wanted * (DISC.radii <= 10), atol=1e-4)
    np.testing.assert_allclose(ctf_power, DISC.ring_means(transfer**2 / variances), rtol=1e-5)
