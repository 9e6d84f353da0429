"""The noise's spectrum and the particle's size, measured from a sample of images."""

from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, power, soft_disc
from mfvdm_cli.parallel import Mapper, blocks

_BATCH = 64
_CLEANEST_SNR = 100  # noise-free images get this much imaginary noise, so that whitening stays finite


def background(box: int, radius_px: float) -> np.ndarray:
    """(box, box) weights of the pixels outside the particle. The corners always count."""
    return 1 - soft_disc(box, min(radius_px, 0.47 * box), box / 16)


def without_background(images: np.ndarray, radius_px: float) -> np.ndarray:
    """(n, box, box) images with a background of zero."""
    weights = background(images.shape[-1], radius_px).ravel()
    return images - (images.reshape(len(images), -1) @ (weights / weights.sum()))[:, None, None]


def masked(images: np.ndarray, radius_px: float) -> np.ndarray:
    """(n, box, box) images that fade to zero a little outside the particle."""
    box, edge_px = images.shape[-1], max(radius_px / 5, 2)
    radius_px = min(1.1 * radius_px, box / 2 - edge_px / 2)
    return without_background(images, radius_px) * soft_disc(box, radius_px, edge_px)


def _ring_powers(box: int, radius_px: float, gains: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    disc, window = half_disc(box), background(box, radius_px)
    outside = without_background(disc.images(spectra * gains), radius_px) * window
    return disc.ring_means(power(disc.transform(outside))) / (2 * np.mean(window**2))


def _background_power(
    spectra: np.ndarray, box: int, radius_px: float, variances: np.ndarray, mapper: Mapper
) -> np.ndarray:
    """(rings,) outside the particles, once the spectra have been whitened by these variances."""
    disc = half_disc(box)
    work = partial(_ring_powers, box, radius_px, disc.from_rings(variances**-0.5))
    powers = np.concatenate(list(mapper(work, [spectra[rows] for rows in blocks(len(spectra), _BATCH)])))
    # A few picks with carbon or ice in a corner must not set the level for all.
    level = powers[:, 1 : disc.ring_count // 3 + 1].mean(axis=1)
    typical = powers[level <= 3 * np.median(level)].mean(axis=0)
    # The mean has been taken out of the first ring, and the window leaks the last into the missing corners.
    typical[[0, -1]] = typical[[1, -2]]
    return typical


def noise_variances(spectra: np.ndarray, box: int, radius_px: float, mapper: Mapper) -> np.ndarray:
    """(rings,) variance of the noise, per real number, from outside the particles in (n, P) spectra.

    A window smears a steep spectrum, so the images are first whitened by a guess: their whole power.
    """
    variances = half_disc(box).ring_means(power(spectra).mean(axis=0)) / 2
    floor = np.mean(power(spectra)) / 2 / _CLEANEST_SNR
    variances[0] = variances[1]
    variances += floor
    for step in 4, 1:
        sample = spectra[:: step if len(spectra) > 400 else 1]
        variances = variances * _background_power(sample, box, radius_px, variances, mapper) + floor
    return variances


def _energy_sum(box: int, spectra: np.ndarray) -> np.ndarray:
    disc, window = half_disc(box), background(box, box / 2)
    size = disc.size_to(box / 3)
    images = disc.images(spectra[:, :size] * np.exp(-((disc.radii[:size] * 5 / box) ** 2)).astype(np.float32))
    images -= np.mean(images * window) / np.mean(window)
    images **= 2
    # Clipped, so that a few very dense picks do not set the size.
    return np.minimum(images, 25 * np.median(images.mean(axis=(1, 2)))).sum(axis=0)


def particle_radius_px(spectra: np.ndarray, box: int, mapper: Mapper) -> float:
    """How far from the centre (n, P) whitened spectra hold more energy than the background does."""
    batches = [spectra[rows] for rows in blocks(len(spectra), 2 * _BATCH)]
    energy = np.sum(list(mapper(partial(_energy_sum, box), batches)), axis=0).ravel()
    rings = np.rint(pixel_radii(box)).astype(int).ravel()
    near = np.exp(-((np.arange(box // 2 + 1)[:, None] - np.arange(rings.max() + 1)) ** 2) / 2)
    profile = near @ np.bincount(rings, energy) / (near @ np.bincount(rings))
    floor = profile[profile.argmax() :].min()
    excess = profile - floor
    if excess[box // 16 :].max() < 2 * floor / np.sqrt(len(spectra)) + 0.02 * floor:
        return 0.4 * box  # nothing stands out
    shoulder = int(np.flatnonzero(excess > 0.3 * excess.max())[-1])
    # The tips of a long particle reach far out in only a few views, so the threshold is low.
    fallen = np.append(excess[shoulder:] < 0.035 * excess.max(), True)
    return float(np.clip(shoulder + fallen.argmax() + 0.5, box / 10, box / 2 - 1))
