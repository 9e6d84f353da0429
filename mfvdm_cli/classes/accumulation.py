"""Summing the members of each class: all at once, or on top of the sums that a live folder has."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.alignment import AT_EDGE, Members, align_and_sum, finer_sums, first_members, first_sums
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import framed
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.running_sums import RunningSums, summed
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.matching.context import Context, Images

_LARGEST_STEP = 2.5  # between boxes; a last step that is a little over double saves one


class Accumulated(NamedTuple):
    sums: HalfSums
    assignment: Assignment  # with the poses in which the images were summed
    conditioning: Conditioning  # at the box of the sums


def accumulate(
    images: Images,
    poses: Assignment,
    certainties: np.ndarray,
    filament: bool,
    largest_box: int,
    context: Context,
) -> Accumulated:
    """Frame, align and sum, on ever larger boxes while some class is resolved to the last one's edge."""
    members = Members(images.spectra, images.copies, context.map, filament)
    conditioning = images.conditioning
    aligned = poses.is_aligned & (poses.counts > 0)
    radius = poses.radius
    gains = _gains(images, images.box)
    sums, poses = framed(poses, first_sums(members, poses), conditioning.to_signal, aligned, filament)
    if images.radius_is_given:
        sums = replace(sums, radius=radius)
        poses = replace(poses, radius=radius)
    sums, poses = align_and_sum(members, poses, sums, aligned, gains, first_members)
    sums, poses = align_and_sum(members, poses, sums, aligned, gains)
    while (box := _next_box(sums.discounted(certainties), poses.is_view, largest_box)) > sums.box:
        context.detail(f"Aligning at {box} px")
        spectra, conditioning = images.streamed(box, poses.radius)
        sums, poses = finer_sums(members._replace(spectra=spectra), poses, sums, aligned, _gains(images, box))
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
    """Add images to classes that keep their frames. Only the (K,) `opened` ones are framed."""
    members = Members(images.spectra, images.copies, context.map, filament)
    conditioning = images.conditioning
    aligned = poses.is_aligned
    radius = poses.radius
    if (opened := opened & aligned & (poses.counts > 0)).any():
        poses = framed(poses, first_sums(members, poses), conditioning.to_signal, opened, filament)[1]
        poses = replace(poses, radius=radius)
    while True:
        before = [] if earlier is None else [earlier.conditioned(conditioning, len(aligned), radius)]
        unseen = [first_sums(members, poses)] if opened.any() or not before else []
        added, poses = align_and_sum(
            members, poses, summed(before + unseen), aligned, _gains(images, conditioning.box)
        )
        sums = summed([*before, added])
        box = (
            earlier.box if earlier and sums.box < earlier.box else _next_box(sums, poses.is_view, largest_box)
        )
        if box == sums.box:
            return Accumulated(sums, poses, conditioning)
        spectra, conditioning = images.streamed(box, radius)
        members = members._replace(spectra=spectra)


def _gains(images: Images, box: int) -> np.ndarray:
    return images.compared_rings(half_disc(box).ring_count)


def _next_box(sums: HalfSums, is_view: np.ndarray, largest_box: int) -> int:
    """A larger box if one of the (K,) classes of molecules is resolved to the edge of this one."""
    at_edge = is_view & (sums.resolved_rings > AT_EDGE * (sums.box / 2 - 1))
    if sums.box >= largest_box or not at_edge.any():
        return sums.box
    return largest_box if _LARGEST_STEP * sums.box > largest_box else 2 * sums.box
