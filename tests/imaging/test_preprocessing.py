"""Uneven backgrounds, lines, lattices, masks, filters and hot pixels that are planted in noise."""

import numpy as np
import pytest
from particle_files import blob, noise
from scipy import fft, signal

from mfvdm_cli.imaging.background import fit_background, standardize
from mfvdm_cli.imaging.band_limit import find_low_pass_ring
from mfvdm_cli.imaging.conditioning import fit_conditioning
from mfvdm_cli.imaging.fourier import compute_pixel_radii, compute_power, get_half_disc, make_soft_disc
from mfvdm_cli.imaging.group_noise import find_lattice_peaks, form_noise_groups
from mfvdm_cli.imaging.hot_pixels import mend_hot_pixels
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.parallel import serial_map

BOX = 48
COUNT = 300
DISC = get_half_disc(BOX)
NO_CTF = Optics(None, *np.zeros((3, COUNT), bool))


def cut_from_micrographs(gain, count=COUNT, seed=0):
    """Make noise that was filtered before the boxes were cut. `gain` is a function of cycles per box."""
    rings = BOX * np.hypot(fft.rfftfreq(2 * BOX), fft.fftfreq(2 * BOX)[:, None])
    return fft.irfft2(fft.rfft2(noise(count, 2 * BOX, seed)) * gain(rings))[:, :BOX, :BOX].astype("f4")


@pytest.fixture(scope="module")
def picks():
    """Make coloured noise around molecules with a radius of 10 px."""
    inside = cut_from_micrographs(lambda rings: 4 * (rings < 8), seed=1) * (compute_pixel_radii(BOX) < 10)
    return cut_from_micrographs(lambda rings: 1 + 2 * np.exp(-rings / 5)) + inside


@pytest.mark.parametrize("share", [0.1, 1])
def test_slopes_go_and_level_images_stay(picks, share):
    rng = np.random.default_rng(0)
    count = int(share * COUNT)
    directions = np.exp(2j * np.pi * rng.random((count, 1, 1))) * rng.uniform(8, 30, (count, 1, 1))
    y, x = np.indices((BOX, BOX)) / BOX
    spoiled = picks.copy()
    spoiled[:count] += (directions * (x + 1j * y)).real
    background = fit_background(spoiled)
    _, rows_with_field, _ = background.level(spoiled, None)
    assert list(rows_with_field) == list(range(count))
    errors = (background.restore(spoiled, None) - standardize(picks)).std(axis=(1, 2))
    assert errors[:count].mean() < 0.15 and np.count_nonzero(errors[count:]) < 5


@pytest.mark.parametrize("box", [BOX, BOX // 2])
def test_a_curved_background_goes_at_any_binning_and_its_error_counts_as_noise(picks, box):
    terms = np.random.default_rng(0).normal(0, 4, (COUNT, 4, 4)) * (np.add.outer(range(4), range(4)) < 4)
    powers = np.vander(np.linspace(-1, 1, BOX), 4, increasing=True)
    clean = resample(picks, box)
    spoiled = resample(picks + powers @ terms @ powers.T, box)
    conditioning, _ = fit_conditioning(spoiled, NO_CTF, 200, 12 * box / BOX, serial_map, stored_box=BOX)
    disc = get_half_disc(box)
    inside = compute_pixel_radii(box) < box / 4
    level = conditioning.background.restore(spoiled, None)
    assert np.corrcoef(spoiled[:, inside].ravel(), clean[:, inside].ravel())[0, 1] < 0.75
    assert np.corrcoef(level[:, inside].ravel(), clean[:, inside].ravel())[0, 1] > 0.93
    shares = conditioning.unseen_shares
    assert shares[1] > 0.5 and shares[disc.ring_count // 2 :].max() < 0.1


def test_lines_of_any_length_go_and_dense_specks_stay(picks):
    spoiled = picks.copy()
    spoiled[0, 20] -= 12
    spoiled[1, :, 30:32] += 8
    spoiled[2, :30, 5] += 12
    spoiled[3, 20:26, 20:26] += 30
    level, _, lined = fit_background(spoiled).level(spoiled, None)
    assert list(lined) == [0, 1, 2]
    assert (level - standardize(picks))[:3].std(axis=(1, 2)).max() < 0.15


@pytest.mark.parametrize("reach_px", [BOX, 6], ids=["lattice", "filament"])
def test_only_a_wave_that_fills_the_box_is_a_lattice(reach_px):
    y, x = np.indices((BOX, BOX)) - BOX // 2
    phases = (7.3 * x + 4.6 * y) / BOX + np.random.default_rng(0).random((60, 1, 1))
    waves = np.cos(2 * np.pi * phases) * (np.abs(0.53 * x - 0.85 * y) < reach_px)
    spectra = DISC.transform(noise(60, BOX) + waves / waves.std() / 3)
    factors = find_lattice_peaks(spectra, BOX)
    near = np.hypot(DISC.kx - 7.3, DISC.ky - 4.6) < 1
    assert compute_power(spectra[:, near]).mean() > 10
    if reach_px == BOX:
        np.testing.assert_allclose((compute_power(spectra).mean(axis=0) / factors)[near], 2, rtol=0.5)
    else:
        assert (factors == 1).all()


def test_copies_of_a_few_images_show_no_lattice():
    assert (find_lattice_peaks(DISC.transform(noise(2, BOX)).repeat(60, axis=0), BOX) == 1).all()


def test_small_micrographs_are_pooled_and_large_ones_cut():
    micrographs = np.random.default_rng(0).permutation(np.repeat(range(5), [300, 4, 40, 5, 6]))
    order, starts = form_noise_groups(micrographs)
    groups = [(set(part), len(part)) for part in np.split(micrographs[order], starts[1:])]
    assert groups == [({1, 3, 4}, 15), *[({0}, 100)] * 3, ({2}, 40)]


@pytest.mark.parametrize(
    "mask",
    [compute_pixel_radii(BOX) < 24, make_soft_disc(BOX, 18, 4), np.pad(np.ones((36, 36)), 6)],
    ids=["hard", "soft", "square"],
)
def test_a_mask_changes_neither_the_noise_nor_the_radius(picks, mask):
    spoiled = (3 * picks * mask + 50).astype("f4")
    clean, radius_px = fit_conditioning(picks, NO_CTF, 200, None, serial_map)
    masked, masked_radius_px = fit_conditioning(spoiled, NO_CTF, 200, None, serial_map)
    assert clean.background.mask_radius_px is None
    assert masked.background.mask_radius_px == pytest.approx(np.sqrt(mask.sum() / np.pi), abs=1)
    assert masked_radius_px == pytest.approx(radius_px, abs=2)
    np.testing.assert_allclose(masked.noise_sigmas[3:], clean.noise_sigmas[3:], rtol=0.12)
    spectra = masked.apply(spoiled, NO_CTF)[0]
    variances = DISC.images(spectra).var(axis=0)
    # The half disc keeps π / 4 of the frequencies, and so of the variance of white noise.
    assert variances[mask == 0].mean() == pytest.approx(np.pi / 4, rel=0.15)
    np.testing.assert_allclose(masked.apply(spoiled[5:9], NO_CTF[5:9])[0], spectra[5:9], atol=1e-3)


def test_a_molecule_without_noise_is_not_taken_for_a_mask():
    places = np.random.default_rng(0).normal(0, 4, (60, 5, 2))
    images = np.array([sum(blob(BOX, 1, place, 2) for place in beads) for beads in places])
    background = fit_background(images)
    assert not background.has_noise and background.mask_radius_px is None


@pytest.mark.parametrize(
    ("gain", "ring"),
    [
        (lambda rings: rings < 12, 12),
        (lambda rings: rings < 19.5, 19.5),
        (lambda rings: np.clip((8 - rings) / 2 + 0.5, 0, 1), 8),
        (lambda rings: 1 + 30 * np.exp(-rings), None),
        (lambda rings: np.exp(-rings / 16), None),
    ],
    ids=["sharp", "upsampled", "ramp", "coloured", "blurred by the camera"],
)
def test_the_edge_of_a_filter_is_found(gain, ring):
    found = find_low_pass_ring(cut_from_micrographs(gain, 40))
    if ring is None:
        assert found is None
    else:
        assert ring - 1 < found < ring + 0.3


@pytest.mark.parametrize(
    "gain",
    [lambda rings: np.exp(-((rings / 8) ** 2)), lambda rings: (1 + (rings / 10) ** 16) ** -0.5],
    ids=["Gaussian", "Butterworth"],
)
def test_a_soft_filter_ends_where_its_power_has_nearly_gone(gain):
    assert 0.001 < gain(find_low_pass_ring(cut_from_micrographs(gain, 40))) ** 2 < 0.05


def test_a_steep_slope_is_no_filter():
    assert find_low_pass_ring(noise(40, BOX) + np.linspace(0, 150, BOX, dtype="f4")) is None


def test_the_empty_band_stays_empty():
    images = cut_from_micrographs(lambda rings: rings < 8)
    conditioning, _ = fit_conditioning(images, NO_CTF, 200, 10, serial_map, low_pass_angstrom=200 / 7.8)
    spectra, weights = conditioning.apply(images, NO_CTF)
    # Averages are divided by the weights, so a step in these would make the last ring a ripple.
    assert not spectra[:, DISC.radii > 7.8].any() and np.ptp(weights) < 1e-3
    variances = DISC.ring_means(compute_power(spectra).mean(axis=0)) / 2 / weights.mean(axis=0)
    np.testing.assert_allclose(variances[2:7], 1, atol=0.25)


@pytest.mark.parametrize("box", [33, 48])
@pytest.mark.parametrize(
    ("binning", "margin_px"), [(1, 0), (4, 0), (3, 150)], ids=["raw", "box", "micrograph"]
)
def test_hot_pixels_go_with_their_ringing(box, binning, margin_px):
    rng = np.random.default_rng(box)
    side = box + margin_px
    for number, clean in enumerate(noise(6, box)):
        count = 1 + number % 2
        spikes = np.zeros((binning * side,) * 2)
        places = [rng.choice(np.arange(0, binning * box, 7), count, replace=False) for _ in "yx"]
        spikes[*places] = rng.choice([-1, 1], count) * rng.uniform(40, 300, count) * binning**2
        binned_spikes = signal.resample(signal.resample(spikes, side), side, axis=1)
        image = (clean + binned_spikes[:box, :box]).astype("f4")
        assert mend_hot_pixels(image) == count
        # Programs differ at the Nyquist frequency itself, which nothing uses.
        assert np.linalg.norm(get_half_disc(box).transform((image - clean)[None])) < 0.2 * box


def test_a_gold_bead_is_no_hot_pixel():
    image = noise(1, BOX)[0] + 200 * blob(BOX, 1, (3.3, -7), 1.5)
    mended = image.copy()
    assert mend_hot_pixels(mended) == 0
    np.testing.assert_array_equal(mended, image)
