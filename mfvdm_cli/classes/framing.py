"""Putting each class in the middle of its box, and turning it as a reader expects."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.turning import turns_alike, view_harmonics
from mfvdm_cli.imaging.fourier import half_disc, pixel_radii, soft_disc
from mfvdm_cli.imaging.mass import (
    OUTLINE,
    light_on_dark,
    mass_centres_px,
    outline_blur,
    own_mass,
    pixel_places,
)
from mfvdm_cli.imaging.rotated_sums import rotated_sum

_SEARCH_MARGIN = 1.15  # of the radius, since a class that is off centre reaches further
# Mass counts only up to this share of its peak when a class is centred. An end that many members have lost to
# the edge of their box is faint, and would otherwise be pushed out of the middle.
_PLATEAU = 0.4
_REACH_QUANTILE = 0.9  # the longest views set the size, but a stray class does not
# in half widths of a filament's outline, which is short of its tips
_TUBE_MARGIN = 1.2
_TUBE_EDGE = 0.5
_RADIUS_CHANGE = 0.8, 1.2  # least and most, against the radius that the images gave
# Weights of a class's heavier end and of its long axis, where its correlation with a twin counts 1.
_UPRIGHT = np.array([0.3, 10.0])
_HELD = np.array([1e6, 0.0])  # outweighs all else


class _Shapes(NamedTuple):
    """Of K classes. Places are x + iy, in widths of the box."""

    smooth: np.ndarray  # (K, box, box)
    centres: np.ndarray  # (K,) of mass
    axes: np.ndarray  # (K,) of length 1: along the long axis, towards the heavier end
    strengths: np.ndarray  # (K, 2) from 0 to 1: how lopsided a class is along that axis, and how long
    reaches: np.ndarray  # (K,) from the centre


def _shapes(sums: HalfSums, to_signal: np.ndarray, aligned: np.ndarray) -> _Shapes:
    """Of the classes that are `aligned`, and no others."""
    box = sums.box
    blur = outline_blur(half_disc(box).ring_count, sums.radius)
    smooth = replace(sums, radius=_SEARCH_MARGIN * sums.radius).filtered(None, to_signal * blur)[aligned]
    smooth = light_on_dark(smooth)
    masses = np.array([own_mass(image, sums.radius * box) for image in smooth])
    plateaus = _PLATEAU * masses.max(axis=(1, 2), keepdims=True)
    centres = mass_centres_px(np.minimum(masses, plateaus)) / box
    mass = masses.reshape(len(masses), -1)
    mass /= np.maximum(mass.sum(axis=1, keepdims=True), 1e-30)
    places = pixel_places(box).ravel() / box - centres[:, None]
    distances = np.abs(places)
    stretches = np.sum(mass * places**2, axis=1)
    axes = np.exp(0.5j * np.angle(stretches))
    skews = np.sum(mass * (places / axes[:, None]).real ** 3, axis=1)
    sizes = np.maximum(np.sum(mass * distances**2, axis=1), 1e-12)
    strengths = np.abs(np.column_stack([skews / sizes**1.5, stretches / sizes])).clip(0, 1)
    return _Shapes(
        smooth, centres, np.where(skews > 0, -axes, axes), strengths, np.max((mass > 0) * distances, axis=1)
    )


def _turns(shapes: _Shapes, radius: float, filament: bool, held_rad: np.ndarray) -> np.ndarray:
    """(K,) for each class its turn, which is that in `held_rad` unless that is NaN."""
    is_held = ~np.isnan(held_rad)
    wanted_rad = np.where(is_held, held_rad, np.angle((1 if filament else 1j) / shapes.axes))
    if filament:  # its classes differ by shifts along the axis, so turning cannot lay one on another
        return wanted_rad
    box = shapes.smooth.shape[-1]
    harmonics = view_harmonics(shapes.smooth, box * shapes.centres, box * radius)
    # Squared, as the precision of an axis is: noise alone makes a round class a little long.
    strengths = np.where(is_held[:, None], _HELD, _UPRIGHT * shapes.strengths**2)
    return turns_alike(harmonics, wanted_rad, strengths)


def _moved(
    poses: Assignment, sums: HalfSums, aligned: np.ndarray, centres: np.ndarray, turns_rad: np.ndarray
) -> tuple[HalfSums, Assignment]:
    """Bring each `aligned` class's centre to the middle and turn it there, and its members with it."""
    disc = half_disc(sums.box)
    members = np.flatnonzero(aligned[poses.labels])
    places = (np.cumsum(aligned) - 1)[poses.labels[members]]
    moves = centres[places] * np.exp(-1j * poses.angles_rad[members])
    origins = poses.origins.copy()
    angles_rad = poses.angles_rad.copy()
    origins[members] -= np.column_stack([moves.real, moves.imag])
    angles_rad[members] += turns_rad[places]
    phases = disc.shift_phases(-sums.box * np.column_stack([centres.real, centres.imag]))
    images = sums.images.copy()
    for place, label in enumerate(np.flatnonzero(aligned)):
        for half, spectrum in enumerate(disc.transform(images[label]) * phases[place]):
            images[label, half] = rotated_sum(disc, spectrum[None], turns_rad[place, None])
    return HalfSums(images, sums.ctf_power, sums.radius), replace(
        poses, origins=origins, angles_rad=angles_rad
    )


def framed(
    poses: Assignment, sums: HalfSums, to_signal: np.ndarray, aligned: np.ndarray, filament: bool
) -> tuple[HalfSums, Assignment]:
    """Centre the (K,) `aligned` classes on their mass and stand them upright, and their members with them.

    The heavier end goes down, unless like classes say otherwise. A filament lies along x and is centred
    across its axis only. The result's radius is how far the classes then reach.
    """
    radius = sums.radius
    if aligned.any():
        shapes = _shapes(sums, to_signal, aligned)
        centres = shapes.centres
        axes = shapes.axes
        turns_rad = _turns(shapes, radius, filament, np.full(len(axes), np.nan))
        if filament:
            centres = 1j * (centres / axes).imag * axes
        elif (views := poses.is_view[aligned]).any():
            reach = np.quantile(shapes.reaches[views], _REACH_QUANTILE)
            radius = float(np.clip(reach, *np.multiply(_RADIUS_CHANGE, radius)))
        sums, poses = _moved(poses, sums, aligned, centres, turns_rad)
    return replace(sums, radius=min(radius, 0.5)), replace(poses, radius=min(radius, 0.5))


def turned_back(
    poses: Assignment,
    sums: HalfSums,
    to_signal: np.ndarray,
    earlier_rad: np.ndarray,
    aligned: np.ndarray,
    held: np.ndarray,
    filament: bool,
) -> tuple[HalfSums, Assignment]:
    """Turn the (K,) `held` ones among framed classes as they were when members had (n,) `earlier_rad`.

    The other `aligned` classes follow their like.
    """
    changes = np.zeros(len(aligned), complex)
    np.add.at(changes, poses.labels, np.exp(1j * (earlier_rad - poses.angles_rad)))
    aligned = aligned & (changes != 0)
    if not (held & aligned).any():
        return sums, poses
    held_rad = np.where(held, np.angle(changes), np.nan)[aligned]
    turns_rad = _turns(_shapes(sums, to_signal, aligned), sums.radius, filament, held_rad)
    return _moved(poses, sums, aligned, np.zeros(len(turns_rad), complex), turns_rad)


def within_tube(averages: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(K, box, box) averages of a filament along x, with the solvent on both sides of it faded out."""
    box = averages.shape[-1]
    across = np.abs(np.arange(box) - box // 2)
    profile = counts @ averages[:, :, box // 4 : -(box // 4)].mean(axis=2)
    profile = (profile - np.median(profile)) * np.sign(np.sum((profile - np.median(profile)) ** 3))
    half_width_px = across[profile >= OUTLINE * profile.max()].max()
    tube = soft_disc(box, _TUBE_MARGIN * half_width_px, max(_TUBE_EDGE * half_width_px, 2))[:, box // 2, None]
    disc = pixel_radii(box) < box / 2
    solvent = (1 - tube) * disc + 1e-9
    levels = np.sum(averages * solvent, axis=(1, 2), keepdims=True) / solvent.sum()
    return ((averages - levels * disc) * tube).astype(np.float32)
