"""Putting each class in the middle of its box, and turning it the way that a reader expects.

A molecule stands with its long axis along y and its heavier end at the bottom of the picture, which is +y.
Similar classes are turned alike. A filament lies along x. The members' poses change together with their
class. See step 3 of "Classes: `average`" in docs/method.md.

Positions and directions are complex numbers, x + iy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.turning import choose_consistent_turns, compute_angular_harmonics
from mfvdm_cli.imaging.fourier import compute_pixel_radii, get_half_disc, make_soft_disc
from mfvdm_cli.imaging.mass import (
    OUTLINE_SHARE,
    cap_densities,
    compute_pixel_positions,
    find_mass_centres_px,
    isolate_particle,
    light_on_dark,
    make_outline_blur,
)
from mfvdm_cli.imaging.rotated_sums import sum_rotated

# The mask is this much wider while a class's shape is measured, since one that is off centre reaches further.
_MASK_WIDENING = 1.15
# The particle's radius is this quantile of how far the classes reach. The longest views then set the size,
# but a single stray class does not.
_REACH_QUANTILE = 0.9
# That radius is kept between these multiples of the one that was measured on the images.
_RADIUS_CHANGE_RANGE = 0.8, 1.2
# A filament's mask starts to fall at this many half widths of its outline, since the outline stops short of
# the filament's tips. It falls to zero over the second number of half widths.
_TUBE_MARGIN = 1.2
_TUBE_EDGE = 0.5
# The weights of having the heavier end down and of having the long axis upright. On this scale, lying
# exactly on an identical class counts 1.
_UPRIGHT_WEIGHTS = np.array([0.3, 10.0])
# A class whose turn is prescribed has these weights instead, which outweigh everything else.
_PRESCRIBED_WEIGHTS = np.array([1e6, 0.0])


class _Shapes(NamedTuple):
    """The shapes of K class averages. Lengths are in widths of the box."""

    blurred: np.ndarray  # (K, box, box) The averages, blurred and with the molecule bright.
    centres: np.ndarray  # (K,) The centres of mass.
    axes: np.ndarray  # (K,) Unit vectors along the long axis, which point to the heavier end.
    asymmetries: np.ndarray  # (K, 2) From 0 to 1: how lopsided a class is along its axis, and how elongated.
    reaches: np.ndarray  # (K,) The distance from the centre to the farthest point of the outline.


def frame_classes(
    poses: Assignment, sums: HalfSums, to_signal: np.ndarray, is_framed: np.ndarray, *, filament: bool
) -> tuple[HalfSums, Assignment]:
    """Centre the classes marked in `is_framed` (K,) on their mass, and stand them upright.

    The heavier end goes down, unless similar classes outvote that. A filament is laid along x, and is centred
    only across its axis. `to_signal` (rings,) is the filter of the same name in `Conditioning`.

    Returns the moved sums and poses. Except for filaments, their radius is measured again, from how far the
    classes of molecules reach.
    """
    radius = sums.radius
    if is_framed.any():
        shapes = _measure_shapes(sums, to_signal, is_framed)
        none_prescribed = np.full(len(shapes.axes), np.nan)
        turns_rad = choose_turns(shapes, radius, filament, none_prescribed)
        centres = shapes.centres
        is_view = poses.is_view[is_framed]
        if filament:
            offsets_across = (centres / shapes.axes).imag
            centres = 1j * offsets_across * shapes.axes
        elif is_view.any():
            reach = np.quantile(shapes.reaches[is_view], _REACH_QUANTILE)
            smallest_radius, largest_radius = np.multiply(_RADIUS_CHANGE_RANGE, radius)
            radius = float(np.clip(reach, smallest_radius, largest_radius))
        sums, poses = _move_classes(poses, sums, is_framed, centres, turns_rad)
    radius = min(radius, 0.5)
    return replace(sums, radius=radius), replace(poses, radius=radius)


def turn_classes_back(
    poses: Assignment,
    sums: HalfSums,
    to_signal: np.ndarray,
    earlier_rad: np.ndarray,
    aligned: np.ndarray,
    held: np.ndarray,
    filament: bool,
) -> tuple[HalfSums, Assignment]:
    """Turn classes that have been framed again back to the orientation in which the user has seen them.

    `earlier_rad` (n,) holds the members' angles before the framing, and `held` (K,) marks the classes that
    must turn back. The other classes in `aligned` (K,) are turned to agree with those that they resemble.
    """
    # The direction of this sum is the mean angle by which a class's members have to turn back.
    summed_turns = np.zeros(len(aligned), complex)
    np.add.at(summed_turns, poses.labels, np.exp(1j * (earlier_rad - poses.angles_rad)))
    has_members = summed_turns != 0
    is_turned = aligned & has_members
    if not (held & is_turned).any():
        return sums, poses

    prescribed_rad = np.where(held, np.angle(summed_turns), np.nan)[is_turned]
    shapes = _measure_shapes(sums, to_signal, is_turned)
    turns_rad = choose_turns(shapes, sums.radius, filament, prescribed_rad)
    no_shifts = np.zeros(len(turns_rad), complex)
    return _move_classes(poses, sums, is_turned, no_shifts, turns_rad)


def mask_filament(averages: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Fade out the solvent on both sides of a filament that lies along x in (K, box, box) averages.

    All classes get the same mask. Its width is measured on their mean, weighted by `counts` (K,).
    """
    box = averages.shape[-1]
    half_width_px = measure_half_width_px(np.tensordot(counts, averages, 1))
    edge_px = max(_TUBE_EDGE * half_width_px, 2)
    # The central column of a soft disc is the cross-section of a soft tube.
    tube = make_soft_disc(box, _TUBE_MARGIN * half_width_px, edge_px)[:, box // 2, None]
    disc = compute_pixel_radii(box) < box / 2
    solvent_weights = (1 - tube) * disc + 1e-9
    solvent_levels = np.sum(averages * solvent_weights, axis=(1, 2), keepdims=True) / solvent_weights.sum()
    return ((averages - solvent_levels * disc) * tube).astype(np.float32)


def measure_half_width_px(image: np.ndarray) -> int:
    """Measure how far from the axis the outline of a filament reaches, which lies along x in an image."""
    box = len(image)
    central_columns = slice(box // 4, -(box // 4))
    profile = image[:, central_columns].mean(axis=1)
    profile = profile - np.median(profile)
    # The filament may be dark on a light background.
    profile = profile * np.sign(np.sum(profile**3))
    distances_from_axis = np.abs(np.arange(box) - box // 2)
    return int(distances_from_axis[profile >= OUTLINE_SHARE * profile.max()].max())


def _measure_shapes(sums: HalfSums, to_signal: np.ndarray, is_measured: np.ndarray) -> _Shapes:
    """Measure the moments of the classes marked in `is_measured` (K,). The result holds only those."""
    box = sums.box
    blur = make_outline_blur(get_half_disc(box).ring_count, sums.radius)
    widely_masked = replace(sums, radius=_MASK_WIDENING * sums.radius)
    blurred = light_on_dark(widely_masked.filtered(None, to_signal * blur)[is_measured])
    masses = np.array([isolate_particle(image, sums.radius * box) for image in blurred])
    centres = find_mass_centres_px(cap_densities(masses)) / box

    weights = masses.reshape(len(masses), -1)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-30)
    pixel_positions = compute_pixel_positions(box).ravel() / box
    reaches = np.max((weights > 0) * np.abs(pixel_positions - centres[:, None]), axis=1)

    # The moments are taken about the plain centre of mass. About any other point, the third would mostly
    # measure that point's offset.
    positions = pixel_positions - (weights @ pixel_positions)[:, None]
    distances = np.abs(positions)

    # The mean square of x + iy has twice the angle of the long axis. Its size is the variance along that axis
    # less the variance across it.
    second_moments = np.sum(weights * positions**2, axis=1)
    axes = np.exp(0.5j * np.angle(second_moments))
    third_moments = np.sum(weights * (positions / axes[:, None]).real ** 3, axis=1)
    variances = np.maximum(np.sum(weights * distances**2, axis=1), 1e-12)
    lopsidedness = third_moments / variances**1.5
    elongation = second_moments / variances
    asymmetries = np.abs(np.column_stack([lopsidedness, elongation])).clip(0, 1)

    # A positive third moment means a thin tail along the axis, so the heavier end is the other one.
    axes_to_heavy_end = np.where(third_moments > 0, -axes, axes)
    return _Shapes(blurred, centres, axes_to_heavy_end, asymmetries, reaches)


def choose_turns(shapes: _Shapes, radius: float, filament: bool, prescribed_rad: np.ndarray) -> np.ndarray:
    """Choose the (K,) angle by which to turn each class. `prescribed_rad` is NaN where the choice is free."""
    is_prescribed = ~np.isnan(prescribed_rad)
    wanted_axis = 1 if filament else 1j
    preferred_rad = np.where(is_prescribed, prescribed_rad, np.angle(wanted_axis / shapes.axes))
    if filament:
        # A filament's classes differ by shifts along its axis, so turning cannot lay one on another.
        return preferred_rad

    box = shapes.blurred.shape[-1]
    harmonics = compute_angular_harmonics(shapes.blurred, box * shapes.centres, box * radius)
    # The precision of an axis grows as the square of the asymmetry. Squaring also discounts the slight
    # elongation that noise alone gives to a round class.
    upright_weights = _UPRIGHT_WEIGHTS * shapes.asymmetries**2
    weights = np.where(is_prescribed[:, None], _PRESCRIBED_WEIGHTS, upright_weights)
    return choose_consistent_turns(harmonics, preferred_rad, weights)


def _move_classes(
    poses: Assignment, sums: HalfSums, is_moved: np.ndarray, centres: np.ndarray, turns_rad: np.ndarray
) -> tuple[HalfSums, Assignment]:
    """Bring each class's centre to the middle of the box, turn it there, and move its members with it.

    `centres`, in widths of the box, and `turns_rad` have an entry for each class marked in `is_moved` (K,).
    """
    members = np.flatnonzero(is_moved[poses.labels])
    entry_of_class = np.cumsum(is_moved) - 1
    entries = entry_of_class[poses.labels[members]]
    # An origin applies before the rotation, so the class's shift is rotated back into each member's image.
    member_shifts = centres[entries] * np.exp(-1j * poses.angles_rad[members])
    origins = poses.origins.copy()
    origins[members] -= np.column_stack([member_shifts.real, member_shifts.imag])
    angles_rad = poses.angles_rad.copy()
    angles_rad[members] += turns_rad[entries]

    disc = get_half_disc(sums.box)
    shift_phases = disc.shift_phases(-sums.box * np.column_stack([centres.real, centres.imag]))
    images = sums.images.copy()
    for entry, label in enumerate(np.flatnonzero(is_moved)):
        centred_halves = disc.transform(images[label]) * shift_phases[entry]
        for half, spectrum in enumerate(centred_halves):
            images[label, half] = sum_rotated(disc, spectrum[None], turns_rad[entry, None])

    moved_sums = HalfSums(images, sums.ctf_power, sums.radius)
    return moved_sums, replace(poses, origins=origins, angles_rad=angles_rad)
