"""Aligning the members of each class to its average, and summing them.

Each class is split into two half sets, and a member is only ever aligned to the average of its own half. The
alignment here therefore adds nothing to the noise that the halves have in common. It is local: each call
takes one Gauss-Newton step from the poses that it is given. See step 4 of "Classes: `average`" in
docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.pose_steps import differentiate_by_angle, solve_gauss_newton_steps
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.rotated_sums import shift_spectra, sum_rotated
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.parallel import Local, Mapper, OnDemand, cut_into_blocks

# A class that is resolved beyond this share of the last Fourier ring may show more detail at a larger box.
_EDGE_SHARE = 0.9
# A first reference is made from this many members of a class. More would not sharpen it.
_REFERENCE_MEMBERS = 600
# A batch holds about this many Fourier coefficients, and between these numbers of images.
_BATCH_COEFFICIENTS = 2**19
_BATCH_IMAGES = 16, 512

# One alignment can take a class that is resolved to r rings to 1.5 r + 5, so no further rings are summed.
_BAND_GROWTH = 1.5
_BAND_MARGIN_RINGS = 5

# These are the errors of a pose that is merely guessed. The shift is in widths of the box.
_GUESSED_ANGLE_ERROR_RAD = np.pi / np.sqrt(3)
_GUESSED_SHIFT_ERROR = 0.2

# Given a class's number, this says which of its members to take, as a slice of them in the order of the rows.
_MemberSelector = Callable[[int], slice]


class Members(NamedTuple):
    """The n images that an `Assignment` describes, and the workers that read them."""

    spectra: Spectra
    copies: np.ndarray  # (n,) Images that have the same number here share their noise.
    mapper: Mapper
    are_segments: bool = False  # Whether the images are segments of filaments.

    def split_into_halves(self, rows: np.ndarray) -> np.ndarray:
        """Give each of the (m,) members of one class its half set, 0 or 1, and keep copies together."""
        copies = self.copies[rows]
        halves = np.unique(copies, return_inverse=True)[1] % 2
        smaller_half = np.bincount(halves, minlength=2).min()
        if self.are_segments and smaller_half < len(rows) / 4:
            # One filament dominates the class. It is cut once, since distant stretches of it share no noise.
            by_filament = np.argsort(copies, kind="stable")
            halves[by_filament] = 2 * np.arange(len(rows)) // len(rows)
        return halves


def select_first_members(label: int) -> slice:
    """Select as many members of a class as a first reference needs."""
    return slice(_REFERENCE_MEMBERS)


def _select_all_members(label: int) -> slice:
    return slice(None)


def sum_first_members(members: Members, poses: Assignment, is_summed: np.ndarray | None = None) -> HalfSums:
    """Sum the first members of each class in their present poses, to get references for the alignment.

    The sums hold every Fourier ring of the box. If the (K,) flags `is_summed` are given, the other classes'
    sums are 0.
    """

    def select_members(label: int) -> slice:
        return select_first_members(label) if is_summed is None or is_summed[label] else slice(0)

    band_limits = np.full(len(poses.kinds), members.spectra.box / 2)
    sums, _ = _sum_halves(members, poses, band_limits, select_members)
    return sums


def align_and_sum(
    members: Members,
    poses: Assignment,
    last_sums: HalfSums,
    is_aligned: np.ndarray,
    ring_gains: np.ndarray,
    select_members: _MemberSelector = _select_all_members,
) -> tuple[HalfSums, Assignment]:
    """Step each member towards the average of its own half in `last_sums`, and sum the members again.

    Classes that are not marked in `is_aligned` (K,) are summed in the poses that they have. `ring_gains`
    (rings,) filters the references, and so says which rings the alignment may use. Returns the sums of the
    selected members, and the new poses.
    """
    half_averages = []
    if is_aligned.any():
        half_averages = [last_sums.filtered(half, ring_gains) for half in range(2)]

    def get_reference(label: int, half: int) -> np.ndarray | None:
        return half_averages[half][label] if is_aligned[label] else None

    band_limits = np.minimum(_find_reachable_rings(last_sums), last_sums.box / 2)
    return _sum_halves(members, poses, band_limits, select_members, get_reference)


def is_resolved_to_edge(sums: HalfSums) -> np.ndarray:
    """Mark the (K,) classes whose resolution comes so near the box's limit that a larger box may help."""
    last_ring = sums.box / 2 - 1
    return sums.resolved_rings > _EDGE_SHARE * last_ring


def sum_at_larger_box(
    members: Members, poses: Assignment, coarser: HalfSums, is_aligned: np.ndarray, ring_gains: np.ndarray
) -> tuple[HalfSums, Assignment]:
    """Sum the classes at the box of `members`, which is larger than that of their `coarser` sums.

    Reading images at a large box is slow, so each class gets only the work that it can gain from:

    - If its resolution ends well within the coarser box, it would gain only noise. Its sums are enlarged, and
      its images are not read. One such class is read all the same, to compare the filters of the two boxes.
    - If its first members show detail beyond the coarser box, all its members are aligned again.
    - Otherwise its remaining members are added to the first ones, so that each image is read once.

    `is_aligned` and `ring_gains` are as in `align_and_sum`.
    """
    last_ring = members.spectra.box / 2
    fills_coarser_box = coarser.resolved_rings >= coarser.box // 2 - 1
    reachable_rings = np.minimum(_find_reachable_rings(coarser), last_ring)
    band_limits = np.where(fills_coarser_box, last_ring, reachable_rings)

    has_members = coarser.ctf_power.any(axis=(1, 2))
    is_only_enlarged = has_members & ~is_resolved_to_edge(coarser)
    probe_label = int(np.argmax(np.where(is_only_enlarged, coarser.resolved_rings, 0)))
    is_only_enlarged[probe_label] = False

    def select_first(label: int) -> slice:
        return slice(0) if is_only_enlarged[label] else select_first_members(label)

    first, _ = _sum_halves(members, poses, band_limits, select_first)
    is_realigned = is_aligned & (first.resolved_rings > coarser.box / 2)

    def select_remaining(label: int) -> slice:
        if is_only_enlarged[label]:
            return slice(0)
        if is_realigned[label]:
            return slice(None)
        return slice(_REFERENCE_MEMBERS, None)

    sums, poses = align_and_sum(members, poses, first, is_realigned, ring_gains, select_remaining)
    sums = _add_classes(sums, first, ~is_realigned)
    if is_only_enlarged.any():
        sums = _fill_in_from_coarser(sums, coarser, is_only_enlarged, probe_label)
    return sums, poses


def estimate_pose_errors(sums: HalfSums, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the smallest errors that noise allows in the pose of a member of each class.

    This is the Cramér-Rao bound, with a weak prior that keeps it finite for an empty class. `counts` (K,) are
    the classes' members. Returns the (K,) errors of the angle in radians, and the (K,) errors of the origin
    along one axis, in widths of the box.
    """
    disc = get_half_disc(sums.box)
    averages = sums.filtered(None)
    member_ctf_power = sums.ctf_power.sum(axis=1) / np.maximum(counts, 1)[:, None]
    weights = np.take(member_ctf_power, disc.rings, axis=1)

    derivatives = disc.transform(np.array([differentiate_by_angle(average) for average in averages]))
    angle_information = np.sum(weights * compute_power(derivatives), axis=1)
    shift_information = weights * compute_power(disc.transform(averages)) @ (2 * np.pi * disc.radii) ** 2 / 2

    angle_errors_rad = (angle_information + _GUESSED_ANGLE_ERROR_RAD**-2) ** -0.5
    shift_errors = (shift_information + _GUESSED_SHIFT_ERROR**-2) ** -0.5
    return angle_errors_rad, shift_errors


def _find_reachable_rings(sums: HalfSums) -> np.ndarray:
    """Return the (K,) Fourier ring to which one more alignment could resolve each class."""
    if sums.filament:
        # A layer line may lie far beyond the rings that are resolved as a whole.
        return np.full(len(sums.images), sums.box / 2)
    return _BAND_GROWTH * sums.resolved_rings + _BAND_MARGIN_RINGS


def _add_classes(sums: HalfSums, others: HalfSums, is_added: np.ndarray) -> HalfSums:
    """Return `sums` plus `others` for the classes marked in `is_added` (K,), and `sums` for the rest."""
    images = sums.images.copy()
    ctf_power = sums.ctf_power.copy()
    for label in np.flatnonzero(is_added):
        images[label] += others.images[label]
        ctf_power[label] += others.ctf_power[label]
    return HalfSums(images, ctf_power, sums.radius)


def _fill_in_from_coarser(
    finer: HalfSums, coarser: HalfSums, is_filled: np.ndarray, probe_label: int
) -> HalfSums:
    """Replace the `finer` sums of the classes marked in `is_filled` (K,) by their enlarged `coarser` sums.

    The enlarged sums hold nothing in the added rings. Each box has its own whitening and CTF weighting. Their
    ratio is measured on the class `probe_label`, whose members both sums hold.
    """
    old_disc = get_half_disc(coarser.box)
    new_disc = get_half_disc(finer.box)
    class_count = len(coarser.images)
    spectra = old_disc.transform(coarser.images.reshape(-1, old_disc.box, old_disc.box))
    spectra = spectra.reshape(class_count, 2, -1)

    finer_probe = new_disc.transform(finer.images[probe_label])[:, : len(old_disc.kx)]
    old_power = old_disc.ring_sums(compute_power(spectra[probe_label]).sum(axis=0))
    new_power = old_disc.ring_sums(compute_power(finer_probe).sum(axis=0))
    ring_gains = np.sqrt(new_power / np.maximum(old_power, 1e-30))
    # Ring 0 holds next to nothing, and the rings past the resolution may not have been summed. Those take the
    # gain of the nearest ring that can be measured.
    measured_rings = np.clip(np.arange(old_disc.ring_count), 1, int(coarser.resolved_rings[probe_label]))
    spectra *= ring_gains[measured_rings[old_disc.rings]]
    images = new_disc.images(spectra.reshape(2 * class_count, -1)).reshape(finer.images.shape)

    # The added rings repeat the last ring's CTF power, relative to the probe's, since the filter of the
    # average would otherwise divide by zero there.
    relative_power = coarser.ctf_power / coarser.ctf_power[probe_label].sum(axis=0)
    added_rings = new_disc.ring_count - old_disc.ring_count
    relative_power = np.pad(relative_power, ((0, 0), (0, 0), (0, added_rings)), "edge")
    enlarged_power = relative_power * finer.ctf_power[probe_label].sum(axis=0)

    np.copyto(images, finer.images, where=~is_filled[:, None, None, None])
    ctf_power = finer.ctf_power.copy()
    ctf_power[is_filled] = enlarged_power[is_filled]
    return HalfSums(images, ctf_power, finer.radius)


class _BatchRows(NamedTuple):
    """Which images a batch holds. They all belong to one half of one class."""

    label: int
    half: int
    rows: np.ndarray


@dataclass(frozen=True)
class _Batch:
    """What a worker needs in order to align and sum some members of one half of one class."""

    spectra: Spectra
    angles_rad: np.ndarray
    origins: np.ndarray  # (n, 2) in widths of the box
    frequency_count: int  # Only so many of the lowest frequencies are used.
    reference: np.ndarray | None  # (box, box) If there is one, the members are aligned to it first.


def _sum_halves(
    members: Members,
    poses: Assignment,
    band_limits: np.ndarray,
    select_members: _MemberSelector,
    get_reference: Callable[[int, int], np.ndarray | None] | None = None,
) -> tuple[HalfSums, Assignment]:
    """Sum the selected members of each class, up to its Fourier ring in `band_limits` (K,).

    Where `get_reference(label, half)` gives an image, the members first take one step towards it. Returns the
    sums, and the poses in which the members were summed.
    """
    spectra = members.spectra
    disc = get_half_disc(spectra.box)
    # A ring holds the frequencies whose radius rounds to its number.
    frequency_counts = [disc.size_to(ring + 0.499) for ring in band_limits]
    plan = _plan_batches(members, poses, frequency_counts, select_members)

    def make_batch(batch_rows: _BatchRows) -> _Batch:
        label, half, rows = batch_rows
        reference = None if get_reference is None else get_reference(label, half)
        return _Batch(
            spectra[rows], poses.angles_rad[rows], poses.origins[rows], frequency_counts[label], reference
        )

    results = members.mapper(_sum_batch, OnDemand(make_batch, plan), "Averaging")
    images = np.zeros((len(band_limits), 2, disc.box, disc.box), np.float32)
    ctf_power = np.zeros((len(band_limits), 2, disc.ring_count), np.float32)
    angles_rad = poses.angles_rad.copy()
    origins = poses.origins.copy()
    for (label, half, rows), result in zip(plan, results, strict=True):
        batch_sum, batch_ctf_power, batch_angles_rad, batch_origins = result
        images[label, half] += batch_sum
        ctf_power[label, half] += batch_ctf_power
        angles_rad[rows] = batch_angles_rad
        origins[rows] = batch_origins
    return HalfSums(images, ctf_power, poses.radius), replace(poses, angles_rad=angles_rad, origins=origins)


def _plan_batches(
    members: Members, poses: Assignment, frequency_counts: list[int], select_members: _MemberSelector
) -> list[_BatchRows]:
    """Divide the selected members of each half of each class into batches."""
    class_count = len(frequency_counts)
    # NumPy sorts small integers with a radix sort, which is much faster.
    order = np.argsort(poses.labels.astype(np.min_scalar_type(class_count)), kind="stable")
    rows_by_class = np.split(order, np.cumsum(poses.counts)[:-1])

    def plan_class(label: int) -> list[_BatchRows]:
        selection = select_members(label)
        rows = rows_by_class[label][selection]
        # The whole class is split, so that a member's half does not depend on which members are selected.
        halves = members.split_into_halves(rows_by_class[label])[selection]
        batch_size = int(np.clip(_BATCH_COEFFICIENTS // frequency_counts[label], *_BATCH_IMAGES))
        batches = []
        for half in range(2):
            half_rows = rows[halves == half]
            for block in cut_into_blocks(len(half_rows), batch_size):
                batches.append(_BatchRows(label, half, half_rows[block]))
        return batches

    return list(chain.from_iterable(members.mapper(Local(plan_class), range(class_count))))


def _sum_batch(batch: _Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Align and sum a batch. Returns the (box, box) sum, its (rings,) CTF power, the angles and origins."""
    disc = get_half_disc(batch.spectra.box)
    spectra, ctf_power = batch.spectra.read(batch.frequency_count)
    angles_rad = batch.angles_rad
    origins = batch.origins
    if batch.reference is not None:
        steps = solve_gauss_newton_steps(spectra, ctf_power, angles_rad, origins, batch.reference)
        angles_rad = angles_rad + steps[:, 0]
        origins = origins + steps[:, 1:]
    centred = shift_spectra(disc, spectra, origins * disc.box)
    return sum_rotated(disc, centred, angles_rad), ctf_power.sum(axis=0), angles_rad, origins
