"""Noise, particle size and CTF weighting, against planted values."""

import os
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files import scratch
from mfvdm_cli.files.particles.screening import _judge_ranges, screen_images
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.background import fit_background
from mfvdm_cli.imaging.conditioning import Conditioning, Optics, fit_conditioning
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, power
from mfvdm_cli.imaging.group_noise import GroupNoise
from mfvdm_cli.parallel import serial_map

BOX = 48
COUNT = 600
WIDTH_ANGSTROM = 240.0
DISC = half_disc(BOX)


def optics(ctf=None, state=None):
    return Optics(ctf, *(np.full(COUNT, state == name) for name in ("flipped", "premultiplied", "corrected")))


def colored_noise(rng):
    gain = (1 + 3 * np.exp(-DISC.radii / 5)).astype("f4")
    return DISC.images(DISC.transform(rng.normal(size=(COUNT, BOX, BOX))) * gain)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_colored_noise_of_any_scale_comes_out_white(scale):
    rng = np.random.default_rng(0)
    images = ((colored_noise(rng) + 7) * rng.uniform(0.5, 2, (COUNT, 1, 1)) * scale).astype("f4")
    conditioning, _ = fit_conditioning(images, optics(), WIDTH_ANGSTROM, 14, serial_map)
    spectra, ctf_power = conditioning.apply(images, optics())
    variances = DISC.ring_means(power(spectra).mean(axis=0)) / 2 / ctf_power.mean(axis=0)
    np.testing.assert_allclose(variances[3:], 1, atol=0.12)


@pytest.mark.parametrize("radius_px", [8, 13, 19])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_radius_of_a_planted_disc(radius_px, sign):
    rng = np.random.default_rng(1)
    particles = (1 + rng.normal(size=(COUNT, BOX, BOX))) * (pixel_radii(BOX) < radius_px)
    images = (sign * particles + colored_noise(rng)).astype("f4")
    _, found = fit_conditioning(images, optics(), WIDTH_ANGSTROM, None, serial_map)
    assert radius_px <= found <= radius_px + 5


@pytest.mark.parametrize("state", ["raw", "flipped", "premultiplied"])
def test_the_weighted_mean_undoes_each_state_of_the_ctf(state):
    rng = np.random.default_rng(2)
    ones = np.ones(COUNT)
    defoci = rng.uniform(8000, 30000, COUNT)
    ctf = Ctf(
        defoci,
        defoci - 900,
        rng.uniform(0, 180, COUNT),
        300 * ones,
        2.7 * ones,
        0.1 * ones,
        0 * ones,
        0 * ones,
        ones,
    )
    truth = DISC.transform(rng.normal(size=(1, BOX, BOX)) * (pixel_radii(BOX) < 9))
    transfer = ctf.evaluate(DISC.kx / WIDTH_ANGSTROM, DISC.ky / WIDTH_ANGSTROM)
    recorded = transfer * truth + DISC.transform(rng.normal(size=(COUNT, BOX, BOX)))
    images = DISC.images(
        recorded * {"raw": 1, "flipped": np.sign(transfer), "premultiplied": transfer}[state]
    )
    conditioning, _ = fit_conditioning(images, optics(ctf, state), WIDTH_ANGSTROM, 18, serial_map)
    spectra, ctf_power = conditioning.apply(images, optics(ctf, state))
    found = spectra.sum(axis=0) * DISC.from_rings(conditioning.to_signal / ctf_power.sum(axis=0))
    assert np.vdot(found, truth).real / np.linalg.norm(found) / np.linalg.norm(truth) > 0.96


def test_scratch_files_give_back_any_rows_written_in_any_order(tmp_path):
    rng = np.random.default_rng(3)
    spectra = DISC.transform(rng.normal(size=(9, BOX, BOX)) * 10.0 ** rng.integers(-3, 4, (9, 1, 1)))
    ctf_power = rng.random((9, DISC.ring_count), "f4")
    store = ScratchSpectra(tmp_path / "s", BOX, np.arange(9))
    for rows in slice(6, 9), np.array([4, 0, 1]), np.array([2, 3, 5]):
        store[rows].write(spectra[rows], ctf_power[rows])
    rows = np.array([8, 0, 3, 3])
    found, found_power = store[rows].read(100)
    assert (abs(found - spectra[rows, :100]) < 1e-4 * abs(spectra[rows]).max(axis=1, keepdims=True)).all()
    np.testing.assert_array_equal(found_power, ctf_power[rows])
    os.truncate(store.path, store.size_bytes - 1)
    with pytest.raises(MfvdmError, match="cut short"):
        store.read()


def test_a_large_set_lies_in_several_files_that_go_together(tmp_path, monkeypatch):
    monkeypatch.setattr(scratch, "_FILE_ROWS", 400)
    rng = np.random.default_rng(0)
    store = ScratchSpectra.temporary(tmp_path / "a.spectra", BOX, 1000)
    spectra = rng.normal(size=(1000, len(DISC.kx)))
    ctf_power = rng.random((1000, DISC.ring_count), "f4")
    for rows in np.arange(700, 1000), np.array([0, 129, 386]), *np.split(rng.permutation(700), 2):
        store[rows].write(spectra[rows], ctf_power[rows])
    found, found_power = store[rows := rng.permutation(1000)].read()
    np.testing.assert_allclose(found, spectra[rows], atol=1e-3)
    np.testing.assert_array_equal(found_power, ctf_power[rows])
    sizes = [path.stat().st_size for path in tmp_path.iterdir()]
    assert len(sizes) == 3 and sum(sizes) == store.size_bytes
    del store
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("scale", [None, 3.0])
def test_the_compiled_conditioning_equals_the_dense_one(scale):
    rng = np.random.default_rng(0)
    optics = Optics(None, *np.zeros((3, 40), bool))
    images = (5 + rng.normal(size=(40, BOX, BOX)) * rng.uniform(1, 4, (40, 1, 1))).astype(np.float32)
    background = replace(fit_background(images), noise_share=0)
    sigmas, totals, rms = rng.uniform(0.5, 2, (3, DISC.ring_count))
    conditioning = Conditioning(BOX, 100, sigmas, totals, rms, scale, background, 10)
    level = images - images.mean(axis=(1, 2), keepdims=True)
    spectra = DISC.transform(level / (scale or abs(level).mean(axis=(1, 2), keepdims=True)))
    transfer = 1 / DISC.from_rings(rms)
    outer = (DISC.radii > 4) & (DISC.radii <= 10)
    noise = np.mean((abs(spectra) ** 2 / DISC.from_rings(totals))[:, outer], axis=1, keepdims=True)
    groups = np.arange(40) % 2
    rings = rng.uniform(0.5, 2, (2, DISC.ring_count))
    peaks = 5.0 * (rng.random((2, len(DISC.kx))) < 0.1)
    variances = (rings[:, DISC.rings] * (1 + peaks))[groups]
    found, ctf_power = conditioning.apply(images, optics, GroupNoise(groups, rings, sparse.csr_matrix(peaks)))
    wanted = spectra * transfer / DISC.from_rings(sigmas) / variances / (1 if scale else np.sqrt(noise))
    np.testing.assert_allclose(found, wanted * (DISC.radii <= 10), atol=1e-4)
    np.testing.assert_allclose(ctf_power, DISC.ring_means(transfer**2 / variances), rtol=1e-5)


@pytest.mark.parametrize("offset", [-9, 0, 9])
def test_the_compiled_ranges_equal_the_dense_ones(offset):
    images = np.random.default_rng(0).normal(offset, size=(200, 21, 21)).astype("f4")
    images[:, 5, 5] += np.linspace(-16, 16, 200)
    _judge_ranges(images, 2, usable := np.zeros(200, bool), suspect := np.zeros(200, bool))
    sample = images[:, ::2].reshape(200, -1)
    means = sample.mean(axis=1, keepdims=True)
    wanted = abs(images.reshape(200, -1) - means).max(axis=1) > 10 * abs(sample - means).mean(axis=1)
    assert usable.all() and 50 < wanted.sum() < 150 and suspect.tolist() == wanted.tolist()
    images = images[99:102]
    images[:2, 5, 5] = np.nan, -np.nan
    assert screen_images(images)[0].tolist() == [False, False, True]
