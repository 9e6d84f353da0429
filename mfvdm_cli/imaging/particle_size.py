"""Measuring how far the particles reach from the centre of the box, from a sample of images.

This is the step "diameter and mask" of "The images" in docs/method.md.
"""

from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import compute_pixel_radii, get_half_disc
from mfvdm_cli.imaging.noise import make_background_window
from mfvdm_cli.parallel import Mapper, cut_into_blocks

# These two radii are in widths of the box. People usually choose a box a quarter wider than the particle, and
# nobody extracts particles that are smaller than the second.
_USUAL_RADIUS = 0.4
_LEAST_RADIUS = 0.1
# The images are blurred to this frequency, below which a particle's outline stands above the noise.
_BLUR_CYCLES_PER_PX = 0.2
# Pixels are clipped at this many standard deviations, so that a few very dense picks do not set the size.
_CLIP_SIGMAS = 5
# Uneven ice alone makes the background's energy vary by this share.
_UNEVEN_ICE_SHARE = 0.02
# These two are shares of the highest excess of energy over the background's. A radius with more than the
# first is surely inside the particle, even a hollow one. The particle ends where the excess falls below the
# second. That is low, because the tips of a long particle reach far out in only a few views.
_INSIDE_SHARE = 0.3
_EDGE_SHARE = 0.035
# The trough is where the mean density is within this share of its range from its minimum. That is about the
# noise in its profile.
_TROUGH_DEPTH_SHARE = 0.05
_BATCH_IMAGES = 128


def measure_particle_radius_px(spectra: np.ndarray, box: int, to_signal: np.ndarray, mapper: Mapper) -> float:
    """Measure the radius of the particles in (n, P) whitened spectra.

    The particles end where the images hold no more energy (squared density) than the background does, or at
    the trough in the mean density if that comes first. Molecules cannot overlap, so each has a gap around it,
    and whatever lies beyond that gap is a neighbour.

    `to_signal` is the filter that undoes the whitening. It spans the rings from 0 to the Nyquist frequency,
    in any number of steps.
    """
    batches = [spectra[rows] for rows in cut_into_blocks(len(spectra), _BATCH_IMAGES)]
    batch_sums = list(mapper(partial(_sum_blurred_images, box), batches))
    summed_image, summed_energy = np.sum(batch_sums, axis=0)

    energies = _average_by_radius(summed_energy)
    background_energy = energies[energies.argmax() :].min()
    excess = energies - background_energy
    # The innermost radii have too few pixels to tell whether anything stands out.
    chance_excess = background_energy * (2 / np.sqrt(len(spectra)) + _UNEVEN_ICE_SHARE)
    if excess[box // 16 :].max() < chance_excess:
        return _USUAL_RADIUS * box

    last_inside = int(np.flatnonzero(excess > _INSIDE_SHARE * excess.max())[-1])
    # The value that is appended ends the search at the edge of the box.
    is_outside = np.append(excess[last_inside:] < _EDGE_SHARE * excess.max(), values=True)
    energy_radius_px = last_inside + is_outside.argmax() + 0.5

    disc = get_half_disc(box)
    gains = np.interp(disc.radii / disc.ring_count, np.arange(len(to_signal)) / len(to_signal), to_signal)
    density = disc.images(disc.transform(summed_image[None]) * gains.astype(np.float32))[0]
    trough_radius_px = _find_trough_px(_average_by_radius(density))
    radius_px = min(energy_radius_px, trough_radius_px)
    return float(np.clip(radius_px, _LEAST_RADIUS * box, box / 2 - 1))


def _sum_blurred_images(box: int, spectra: np.ndarray) -> np.ndarray:
    """Blur the images of (n, P) spectra, and sum them and their squares, into (2, box, box)."""
    disc = get_half_disc(box)
    size = disc.size_to(box / 3)
    blur = np.exp(-((disc.radii[:size] / (_BLUR_CYCLES_PER_PX * box)) ** 2)).astype(np.float32)
    images = disc.images(spectra[:, :size] * blur)

    corners = make_background_window(box, box / 2)
    images -= np.mean(images * corners) / np.mean(corners)
    typical_sigma = np.sqrt(np.median(np.mean(images**2, axis=(1, 2))))
    limit = _CLIP_SIGMAS * typical_sigma
    images = np.clip(images, -limit, limit)
    return np.array([images.sum(axis=0), np.sum(images**2, axis=0)])


def _average_by_radius(image: np.ndarray) -> np.ndarray:
    """Return the (box // 2 + 1,) mean of a (box, box) image at each radius, smoothed over about a pixel."""
    rounded_radii = np.rint(compute_pixel_radii(len(image))).astype(int).ravel()
    gaps_px = np.arange(len(image) // 2 + 1)[:, None] - np.arange(rounded_radii.max() + 1)
    smoothing = np.exp(-(gaps_px**2) / 2)
    sums = smoothing @ np.bincount(rounded_radii, image.ravel())
    counts = smoothing @ np.bincount(rounded_radii)
    return sums / counts


def _find_trough_px(densities: np.ndarray) -> float:
    """Find the middle of the lowest stretch outside the peak, in a radial profile of the mean density."""
    # The particle may be dark on light. It is the extreme that lies further from the value at the box's edge.
    densities = densities * np.sign(densities.max() + densities.min() - 2 * densities[-1])
    radii = np.arange(densities.argmax(), len(densities))
    heights = densities[radii] - densities[radii].min()
    depths = np.maximum(_TROUGH_DEPTH_SHARE * np.ptp(densities) - heights, 0) + 1e-30
    return float(np.average(radii, weights=depths))
