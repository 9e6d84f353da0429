"""The noise's spectrum and the particle's size, measured from a sample of images."""

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, power, soft_disc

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


def _background_power(spectra: np.ndarray, box: int, radius_px: float) -> np.ndarray:
    disc, window = half_disc(box), background(box, radius_px)
    powers = disc.ring_means(
        power(disc.transform(without_background(disc.images(spectra), radius_px) * window))
    )
    # A few picks with carbon or ice in a corner must not set the level for all.
    level = powers[:, 1 : disc.ring_count // 3 + 1].mean(axis=1)
    typical = powers[level <= 3 * np.median(level)].mean(axis=0) / (2 * np.mean(window**2))
    # The mean has been taken out of the first ring, and the window leaks the last into the missing corners.
    typical[[0, -1]] = typical[[1, -2]]
    return typical


def noise_variances(spectra: np.ndarray, box: int, radius_px: float) -> np.ndarray:
    """(rings,) variance of the noise, per real number, from outside the particles in (n, P) spectra.

    A window smears a steep spectrum, so the estimate is corrected on images that it has whitened.
    """
    disc = half_disc(box)
    floor = np.mean(power(spectra)) / 2 / _CLEANEST_SNR
    variances = _background_power(spectra, box, radius_px) + floor
    for _ in range(2):
        whitened = spectra * disc.from_rings(variances**-0.5)
        variances = variances * _background_power(whitened, box, radius_px) + floor
    return variances


def particle_radius_px(spectra: np.ndarray, box: int) -> float:
    """How far from the centre (n, P) whitened spectra hold more energy than at the box's edge."""
    disc = half_disc(box)
    images = disc.images(spectra * np.exp(-((disc.radii[: spectra.shape[1]] / 12) ** 2)).astype(np.float32))
    images -= np.mean(images * background(box, box / 2)) / np.mean(background(box, box / 2))
    rings = np.rint(pixel_radii(box)).astype(int).ravel()
    # Clipped, so that a few very dense picks do not set the size.
    energy = np.minimum(images**2, 16 * np.mean(images**2)).mean(axis=0).ravel()
    profile = (np.bincount(rings, energy) / np.bincount(rings))[: box // 2 + 1]
    peak = int(profile.argmax())
    valley = peak + int(profile[peak:].argmin())
    excess = np.maximum(profile[: valley + 1] - profile[valley], 0)
    if excess.max() < 0.5 * profile[valley] / np.sqrt(len(images) / 100):
        return 0.4 * box  # nothing stands out
    enclosed = np.cumsum(excess * np.arange(valley + 1))
    return float(np.clip(np.searchsorted(enclosed, 0.98 * enclosed[-1]) + 1.0, box / 8, box / 2 - 1))
