"""Measuring the spectrum of the noise in the background of the images, which is all outside the particles.

See "Noise and background" in docs/inputs.md. The windows that separate a particle from its background are
here too.
"""

from functools import lru_cache, partial

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power, get_half_disc, make_soft_disc
from mfvdm_cli.parallel import Mapper, cut_into_blocks

# For Gaussian noise, the standard deviation is this many times the median absolute deviation.
SIGMA_PER_MEDIAN_DEVIATION = 1.4826

# The background begins at this radius at the latest, in widths of the box, so that the corners always count.
_WIDEST_RADIUS = 0.47
# The background's window has a soft edge of this width, in widths of the box. A hard edge would leak power
# from ring to ring.
_WINDOW_EDGE = 1 / 16
# A particle's mask begins to fall at the first of these, and falls over the second. Both are in particle
# radii.
_MASK_RADIUS_RADII = 1.1
_MASK_EDGE_RADII = 0.2
_NARROWEST_MASK_EDGE_PX = 2
# A background with more than this many times the median power at low frequency holds carbon or ice.
_DIRTY_POWER_RATIO = 3
# In a sample of more images than this, the first estimate of the noise uses only every fourth.
_QUICK_SAMPLE_IMAGES = 400
_QUICK_SAMPLE_STEP = 4
_BATCH_IMAGES = 64
# Noise-free images are taken to have noise at this signal-to-noise ratio, so that whitening stays finite.
_HIGHEST_SNR = 100


@lru_cache(maxsize=8)
def make_background_window(box: int, radius_px: float) -> np.ndarray:
    """Return (box, box) weights that are 0 on a particle of this radius, and rise to 1 outside it."""
    weights = 1 - make_soft_disc(box, min(radius_px, _WIDEST_RADIUS * box), _WINDOW_EDGE * box)
    weights.flags.writeable = False  # All callers share the cached array.
    return weights


def subtract_background_mean(images: np.ndarray, radius_px: float) -> np.ndarray:
    """Subtract from each of (n, box, box) images its mean outside the particle."""
    weights = make_background_window(images.shape[-1], radius_px).ravel()
    means = images.reshape(len(images), -1) @ (weights / weights.sum())
    return images - means[:, None, None]


def mask_particles(images: np.ndarray, radius_px: float) -> np.ndarray:
    """Bring the background of (n, box, box) images to 0, and mask them softly just outside the particle."""
    box = images.shape[-1]
    edge_px = max(_MASK_EDGE_RADII * radius_px, _NARROWEST_MASK_EDGE_PX)
    mask_radius_px = min(_MASK_RADIUS_RADII * radius_px, box / 2 - edge_px / 2)
    return subtract_background_mean(images, mask_radius_px) * make_soft_disc(box, mask_radius_px, edge_px)


def measure_noise_variances(spectra: np.ndarray, box: int, radius_px: float, mapper: Mapper) -> np.ndarray:
    """Measure the (rings,) variance of the noise, outside the particles in (n, P) spectra.

    The variance is that of a real or an imaginary part. Cutting out the background would smear a steep
    spectrum, so the images are first whitened by an estimate, and what is measured corrects that estimate.
    The first estimate is the power of the whole images, and it is corrected twice.
    """
    variances = get_half_disc(box).ring_means(compute_power(spectra).mean(axis=0)) / 2
    floor = np.mean(compute_power(spectra)) / 2 / _HIGHEST_SNR
    variances[0] = variances[1]  # Ring 0 is the image's mean, which has been removed.
    variances += floor

    quick_sample = spectra[::_QUICK_SAMPLE_STEP] if len(spectra) > _QUICK_SAMPLE_IMAGES else spectra
    for sample in quick_sample, spectra:
        corrections = measure_background_power(sample, box, radius_px, variances, mapper)
        variances = variances * corrections + floor
    return variances


def measure_background_power(
    spectra: np.ndarray, box: int, radius_px: float, variances: np.ndarray, mapper: Mapper
) -> np.ndarray:
    """Measure the (rings,) variance outside the particles in (n, P) spectra, as a multiple of `variances`.

    The result is 1 in each ring if those (rings,) variances are the noise's.
    """
    disc = get_half_disc(box)
    whitening_gains = disc.from_rings(variances**-0.5)
    measure_batch = partial(_measure_ring_powers, box, radius_px, whitening_gains)
    batches = [spectra[rows] for rows in cut_into_blocks(len(spectra), _BATCH_IMAGES)]
    powers = np.concatenate(list(mapper(measure_batch, batches)))

    # A few picks with carbon or ice in a corner must not set the level for all.
    low_frequency_powers = powers[:, 1 : disc.ring_count // 3 + 1].mean(axis=1)
    is_clean = low_frequency_powers <= _DIRTY_POWER_RATIO * np.median(low_frequency_powers)
    mean_powers = powers[is_clean].mean(axis=0)
    # Two rings come out too low, and take their neighbours' values. The mean has been taken out of the first,
    # and the window leaks the last into the corners of Fourier space, which the half disc lacks.
    mean_powers[[0, -1]] = mean_powers[[1, -2]]
    return mean_powers


def measure_windowed_variances(powers: np.ndarray, window: np.ndarray) -> np.ndarray:
    """Turn the (..., P) power of images under a (box, box) window into (..., rings) variances.

    The variances are those of a real or an imaginary part, as they would be without the window.
    """
    return get_half_disc(len(window)).ring_means(powers) / (2 * np.mean(window**2))


def _measure_ring_powers(box: int, radius_px: float, gains: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Filter (n, P) spectra by (P,) gains, and measure the (n, rings) variance outside each particle."""
    disc = get_half_disc(box)
    window = make_background_window(box, radius_px)
    backgrounds = subtract_background_mean(disc.images(spectra * gains), radius_px)
    backgrounds *= window
    return measure_windowed_variances(compute_power(disc.transform(backgrounds)), window)
