"""Summing the members of each class, on a box that is as large as the class's resolution needs.

`accumulate` sums a whole set at once. `accumulate_more` adds new images to the sums of a live run.
See steps 3 and 4 of "Classes: `average`" in docs/method.md.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.alignment import (
    Members,
    align_and_sum,
    is_resolved_to_edge,
    select_first_members,
    sum_at_larger_box,
    sum_first_members,
)
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import frame_classes
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.register import find_lost_repeat, put_in_register
from mfvdm_cli.classes.running_sums import RunningSums, add_half_sums
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.matching.context import Context, Images

# The box usually doubles. The last step may be up to this factor, which can save one pass over the images.
_LARGEST_BOX_GROWTH = 2.5
# A filament's repeat is searched for down to this length, which leaves room around an amyloid's 4.75 Å. The
# search has at least the second number of pixels, which matters if the pixel size is unknown.
_FINEST_REPEAT_ANGSTROM = 3.8
_SMALLEST_REPEAT_BOX = 96


class Accumulated(NamedTuple):
    """The sums of the classes, with the poses and the filters that went into them."""

    sums: HalfSums
    assignment: Assignment  # It holds the poses in which the images were summed.
    conditioning: Conditioning  # The filters that the images went through, at the box of the sums.


def accumulate(
    images: Images,
    poses: Assignment,
    certainties: np.ndarray,
    filament: bool,
    largest_box: int,
    context: Context,
) -> Accumulated:
    """Centre and turn each class, align its members, and sum them in two half sets.

    The box grows, up to `largest_box`, while some class of molecules is resolved to its edge. The (K, rings)
    `certainties` of the poses discount the resolution by which that is decided.
    """
    members = Members(images.spectra, images.copies, context.map, are_segments=filament)
    conditioning = images.conditioning
    is_aligned = poses.is_aligned & (poses.counts > 0)
    radius_before_framing = poses.radius

    sums = sum_first_members(members, poses)
    sums, poses = frame_classes(poses, sums, conditioning.to_signal, is_aligned, filament=filament)
    if images.radius_is_given:
        # Framing measures the radius again, but the user's --diameter stands.
        sums = replace(sums, radius=radius_before_framing)
        poses = replace(poses, radius=radius_before_framing)

    # A step on the first members of each class sharpens the references, to which all members are aligned.
    ring_gains = _find_compared_rings(images, images.box)
    sums, poses = align_and_sum(members, poses, sums, is_aligned, ring_gains, select_first_members)
    sums, poses = align_and_sum(members, poses, sums, is_aligned, ring_gains)

    while True:
        box = _choose_next_box(sums.discount(certainties), poses.is_view, largest_box)
        if box == sums.box:
            break
        context.detail(f"Aligning at {box} px")
        spectra, conditioning = images.streamed(box, poses.radius)
        members = members._replace(spectra=spectra)
        sums, poses = sum_at_larger_box(members, poses, sums, is_aligned, _find_compared_rings(images, box))

    summed = Accumulated(sums, poses, conditioning)
    return _restore_repeat(images, members, summed, largest_box, context) if filament else summed


def _restore_repeat(
    images: Images, members: Members, summed: Accumulated, largest_box: int, context: Context
) -> Accumulated:
    """Sum a filament's classes again in register, if their members show a repeat that the sums have lost.

    The repeat may be finer than the sums' box can hold, since nothing in the sums has asked for more.
    """
    _, poses, conditioning = summed
    wanted_box = 2 * math.ceil(conditioning.width_angstrom / _FINEST_REPEAT_ANGSTROM)
    box = min(max(wanted_box, _SMALLEST_REPEAT_BOX), largest_box)
    if box > conditioning.box:
        spectra, conditioning = images.streamed(box, poses.radius)
        members = members._replace(spectra=spectra)
    repeat = find_lost_repeat(members, poses)
    if repeat is None:
        return summed
    repeat_angstrom = conditioning.width_angstrom / repeat.cycles
    context.detail(f"Putting the segments in register, at a repeat of {repeat_angstrom:.3g} Å")
    poses = put_in_register(members, poses, repeat)

    # With the repeat in them, the references also fix the angles better than before.
    ring_gains = _find_compared_rings(images, conditioning.box)
    sums = replace(sum_first_members(members, poses), filament=True)
    sums, poses = align_and_sum(members, poses, sums, poses.is_view, ring_gains, select_first_members)
    sums, poses = align_and_sum(members, poses, replace(sums, filament=True), poses.is_view, ring_gains)
    return Accumulated(sums, poses, conditioning)


def accumulate_more(
    earlier: RunningSums | None,
    images: Images,
    poses: Assignment,
    opened: np.ndarray,
    filament: bool,
    largest_box: int,
    context: Context,
) -> Accumulated:
    """Align new images and add them to the `earlier` sums of a live run.

    `opened` (K,) marks the classes that are new. Only those are centred and turned, so that the others stay
    as the user has seen them. The box starts at that of the earlier sums, and grows as in `accumulate`.
    """
    members = Members(images.spectra, images.copies, context.map, are_segments=filament)
    conditioning = images.conditioning
    is_aligned = poses.is_aligned
    radius = poses.radius

    needs_framing = opened & is_aligned & (poses.counts > 0)
    if needs_framing.any():
        sums = sum_first_members(members, poses)
        _, poses = frame_classes(poses, sums, conditioning.to_signal, needs_framing, filament=filament)
        poses = replace(poses, radius=radius)

    box = images.box if earlier is None else max(images.box, earlier.box)
    while True:
        if box > conditioning.box:
            spectra, conditioning = images.streamed(box, radius)
            members = members._replace(spectra=spectra)
        earlier_sums = []
        if earlier is not None:
            earlier_sums.append(earlier.convert_to(conditioning, len(is_aligned), radius))
        # A class without earlier sums has only its new members to make a reference from.
        references = list(earlier_sums)
        if earlier is None:
            references.append(sum_first_members(members, poses))
        elif needs_framing.any():
            references.append(sum_first_members(members, poses, needs_framing))

        ring_gains = _find_compared_rings(images, conditioning.box)
        new_sums, poses = align_and_sum(members, poses, add_half_sums(references), is_aligned, ring_gains)
        sums = add_half_sums([*earlier_sums, new_sums])

        box = _choose_next_box(sums, poses.is_view, largest_box)
        if box == sums.box:
            return Accumulated(sums, poses, conditioning)


def _find_compared_rings(images: Images, box: int) -> np.ndarray:
    """Mark the (rings,) Fourier rings of a box that --high-pass and --band-limit leave to the alignment."""
    return images.compared_rings(get_half_disc(box).ring_count)


def _choose_next_box(sums: HalfSums, is_view: np.ndarray, largest_box: int) -> int:
    """Return a larger box if a class of molecules is resolved to the edge of this one, and else this one."""
    could_show_more = is_view & is_resolved_to_edge(sums)
    if sums.box >= largest_box or not could_show_more.any():
        return sums.box
    if _LARGEST_BOX_GROWTH * sums.box > largest_box:
        return largest_box
    return 2 * sums.box
