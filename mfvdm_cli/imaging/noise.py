"""The noise's spectrum and the particle's size, measured from a sample of images."""

from functools import lru_cache, partial

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, power, soft_disc
from mfvdm_cli.parallel import Mapper, blocks

USUAL_RADIUS = 0.4  # in widths of the box, which people choose a quarter wider than the particle
_LEAST_RADIUS = 0.1  # in widths of the box; smaller particles are not extracted in practice
_WIDEST_RADIUS = 0.47  # in widths of the box; the noise is measured in the corners
_SOFT_EDGE = 1 / 16  # in widths of the box, so that the background's window leaks little between rings
# in radii: where a mask begins to fall, and over how far
_MASK_MARGIN = 1.1
_MASK_EDGE = 0.2
_DIRTY_CORNERS = 3  # times the median power at low frequency: carbon or ice, not noise
_QUICK_SAMPLE = 400  # images that are enough for a first guess
_BLUR_CYCLES_PER_PX = 0.2  # a particle's outline stands above the noise below this
_DENSEST_SIGMAS = 5  # at which pixels are clipped, so that a few very dense picks do not set the size
_FLATNESS = 0.02  # of the background's energy: the variation that uneven ice alone causes
_SHOULDER = 0.3  # of the highest excess of energy: surely inside the particle, even a hollow one
_TIPS = 0.035  # of that excess; low, since the tips of a long particle reach far out in only a few views
_TROUGH_DEPTH = 0.05  # of the range of the mean density: about the noise in its profile
_BATCH = 64
_CLEANEST_SNR = 100  # noise-free images get an assumed noise level, so that whitening stays finite


@lru_cache(maxsize=8)
def background(box: int, radius_px: float) -> np.ndarray:
    """(box, box) weights of the pixels outside the particle. The corners always count."""
    weights = 1 - soft_disc(box, min(radius_px, _WIDEST_RADIUS * box), _SOFT_EDGE * box)
    weights.flags.writeable = False
    return weights


def without_background(images: np.ndarray, radius_px: float) -> np.ndarray:
    """(n, box, box) images with a background of zero."""
    weights = background(images.shape[-1], radius_px).ravel()
    return images - (images.reshape(len(images), -1) @ (weights / weights.sum()))[:, None, None]


def mask_particles(images: np.ndarray, radius_px: float) -> np.ndarray:
    """(n, box, box) images that fade to zero a little outside the particle."""
    box = images.shape[-1]
    edge_px = max(_MASK_EDGE * radius_px, 2)
    radius_px = min(_MASK_MARGIN * radius_px, box / 2 - edge_px / 2)
    return without_background(images, radius_px) * soft_disc(box, radius_px, edge_px)


def _ring_powers(box: int, radius_px: float, gains: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    disc = half_disc(box)
    window = background(box, radius_px)
    outside = without_background(disc.images(spectra * gains), radius_px) * window
    return disc.ring_means(power(disc.transform(outside))) / (2 * np.mean(window**2))


def background_power(
    spectra: np.ndarray, box: int, radius_px: float, variances: np.ndarray, mapper: Mapper
) -> np.ndarray:
    """(rings,) outside the particles, once the spectra have been whitened by these variances."""
    disc = half_disc(box)
    work = partial(_ring_powers, box, radius_px, disc.from_rings(variances**-0.5))
    powers = np.concatenate(list(mapper(work, [spectra[rows] for rows in blocks(len(spectra), _BATCH)])))
    # A few picks with carbon or ice in a corner must not set the level for all.
    level = powers[:, 1 : disc.ring_count // 3 + 1].mean(axis=1)
    typical = powers[level <= _DIRTY_CORNERS * np.median(level)].mean(axis=0)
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
        sample = spectra[:: step if len(spectra) > _QUICK_SAMPLE else 1]
        variances = variances * background_power(sample, box, radius_px, variances, mapper) + floor
    return variances


def _smooth_sums(box: int, spectra: np.ndarray) -> np.ndarray:
    """(2, box, box) the sums of low-passed images, and of their squares."""
    disc = half_disc(box)
    window = background(box, box / 2)
    size = disc.size_to(box / 3)
    blur = np.exp(-((disc.radii[:size] / (_BLUR_CYCLES_PER_PX * box)) ** 2)).astype(np.float32)
    images = disc.images(spectra[:, :size] * blur)
    images -= np.mean(images * window) / np.mean(window)
    most = _DENSEST_SIGMAS * np.sqrt(np.median(np.mean(images**2, axis=(1, 2))))
    images = np.clip(images, -most, most)
    return np.array([images.sum(axis=0), np.sum(images**2, axis=0)])


def _radial_profile(image: np.ndarray) -> np.ndarray:
    """(box // 2 + 1,) the mean at each radius, smoothed over a pixel."""
    rings = np.rint(pixel_radii(len(image))).astype(int).ravel()
    near = np.exp(-((np.arange(len(image) // 2 + 1)[:, None] - np.arange(rings.max() + 1)) ** 2) / 2)
    return near @ np.bincount(rings, image.ravel()) / (near @ np.bincount(rings))


def _trough_px(mean: np.ndarray) -> float:
    """The middle of the lowest stretch of a mean density's profile, outside its peak."""
    mean = mean * np.sign(mean.max() + mean.min() - 2 * mean[-1])  # the particle may be dark on light
    radii = np.arange(mean.argmax(), len(mean))
    depths = np.maximum(_TROUGH_DEPTH * np.ptp(mean) - (mean[radii] - mean[radii].min()), 0) + 1e-30
    return float(np.average(radii, weights=depths))


def measure_particle_radius_px(spectra: np.ndarray, box: int, to_signal: np.ndarray, mapper: Mapper) -> float:
    """How far from the centre the particles reach in (n, P) whitened spectra. `to_signal` spans the rings.

    They end where the images hold no more energy than the background, or at the trough in the mean density:
    molecules cannot overlap, so each has a gap around it, and whatever lies beyond that is a neighbour.
    """
    batches = [spectra[rows] for rows in blocks(len(spectra), 2 * _BATCH)]
    total, energy = np.sum(list(mapper(partial(_smooth_sums, box), batches)), axis=0)
    profile = _radial_profile(energy)
    disc = half_disc(box)
    floor = profile[profile.argmax() :].min()
    excess = profile - floor
    if excess[box // 16 :].max() < floor * (2 / np.sqrt(len(spectra)) + _FLATNESS):
        return USUAL_RADIUS * box  # nothing stands out
    shoulder = int(np.flatnonzero(excess > _SHOULDER * excess.max())[-1])
    fallen = np.append(excess[shoulder:] < _TIPS * excess.max(), True)
    gains = np.interp(disc.radii / disc.ring_count, np.arange(len(to_signal)) / len(to_signal), to_signal)
    density = disc.images(disc.transform(total[None]) * gains.astype(np.float32))[0]
    radius_px = min(shoulder + fallen.argmax() + 0.5, _trough_px(_radial_profile(density)))
    return float(np.clip(radius_px, _LEAST_RADIUS * box, box / 2 - 1))
