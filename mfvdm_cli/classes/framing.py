"""Putting each class in the middle of its box, and turning it as a reader expects."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mfvdm_cli.classes.alignment import Poses
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, soft_disc
from mfvdm_cli.imaging.rotated_sums import rotated_sum

_BLUR_PERIODS = 5  # per radius: the outline, without the detail inside it
_SEARCH_MARGIN = 1.15  # of the radius, since a class that is off centre reaches further
_OUTLINE = 0.15  # of a class's peak density: above the noise of a blurred average
_CORE = 0.8  # of the radius: no neighbour reaches so far in
_REACH_QUANTILE = 0.9  # the longest views set the size, but a stray class does not
_TUBE_MARGIN, _TUBE_EDGE = (
    1.2,
    0.5,
)  # of a filament's half width, which is less at the outline than at its tips
_RADIUS_CHANGE = 0.8, 1.2  # least and most, against the radius that the images gave


def _own_mass(image: np.ndarray, radius_px: float) -> np.ndarray:
    """(box, box) the density above the outline, less the islands wholly outside the particle's core."""
    mass = np.maximum(image - _OUTLINE * image.max(), 0)
    islands = ndimage.label(mass > 0)[0]
    return mass * np.isin(islands, islands[pixel_radii(len(image)) < _CORE * radius_px])


def framed(
    poses: Poses, sums: HalfSums, to_signal: np.ndarray, aligned: np.ndarray, filament: bool
) -> HalfSums:
    """Centre the (K,) `aligned` classes on their mass and stand them upright, with their members in `poses`.

    The heavier end goes down. A filament lies along x and is centred across its axis only. The result's
    radius is how far the classes then reach.
    """
    box, disc = sums.box, half_disc(sums.box)
    blur = np.exp(-((np.arange(disc.ring_count) * sums.radius / _BLUR_PERIODS) ** 2))
    smooth = replace(sums, radius=_SEARCH_MARGIN * sums.radius).filtered(None, to_signal * blur)
    smooth *= np.sign(np.sum(smooth[aligned] ** 3))  # the particle may be dark on light
    mass = np.array([_own_mass(image, sums.radius * box).ravel() for image in smooth])
    mass *= aligned[:, None] / np.maximum(mass.sum(axis=1, keepdims=True), 1e-30)
    y, x = (np.indices((box, box)).reshape(2, -1) - box // 2) / box
    centres = mass @ (x + 1j * y)
    places = x + 1j * y - centres[:, None]
    axes = np.exp(0.5j * np.angle(np.sum(mass * places**2, axis=1)))
    axes *= np.where(np.sum(mass * (places / axes[:, None]).real ** 3, axis=1) > 0, -1, 1)
    turns_rad, radius = np.angle((1 if filament else 1j) / axes) * aligned, sums.radius
    if filament:
        centres = 1j * (centres / axes).imag * axes
    elif aligned.any():
        reaches = np.max((mass > 0) * np.abs(places), axis=1)[aligned]
        radius = float(np.clip(np.quantile(reaches, _REACH_QUANTILE), *np.multiply(_RADIUS_CHANGE, radius)))

    moves = centres[poses.labels] * np.exp(-1j * poses.angles_rad)
    poses.origins[:] -= np.column_stack([moves.real, moves.imag])
    poses.angles_rad[:] += turns_rad[poses.labels]
    phases = disc.shift_phases(-box * np.column_stack([centres.real, centres.imag]))
    images = sums.images.copy()
    for label in np.flatnonzero(aligned):
        for half, spectrum in enumerate(disc.transform(images[label]) * phases[label]):
            images[label, half] = rotated_sum(disc, spectrum[None], turns_rad[label, None])
    return HalfSums(images, sums.ctf_power, min(radius, 0.5))


def within_tube(averages: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(K, box, box) averages of a filament along x, with the solvent on both sides of it faded out."""
    box = averages.shape[-1]
    across = np.abs(np.arange(box) - box // 2)
    profile = counts @ averages[:, :, box // 4 : -(box // 4)].mean(axis=2)
    profile = (profile - np.median(profile)) * np.sign(np.sum((profile - np.median(profile)) ** 3))
    half_width_px = across[profile >= _OUTLINE * profile.max()].max()
    tube = soft_disc(box, _TUBE_MARGIN * half_width_px, max(_TUBE_EDGE * half_width_px, 2))[:, box // 2, None]
    disc = pixel_radii(box) < box / 2
    solvent = (1 - tube) * disc + 1e-9
    levels = np.sum(averages * solvent, axis=(1, 2), keepdims=True) / solvent.sum()
    return ((averages - levels * disc) * tube).astype(np.float32)
