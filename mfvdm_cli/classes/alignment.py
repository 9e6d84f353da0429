"""Aligning and summing each class in two half sets, of which neither is ever aligned to the other."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.rotated_sums import rotated_pairs, rotated_sum, shifted
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Local, Mapper, OnDemand, blocks

AT_EDGE = 0.9  # of the last ring: a class resolved so far may hold more at a larger box
_FIRST = slice(600)  # members; more would not sharpen a first reference
_NONE = slice(0)
_BATCH_VALUES = 2**18
_STEP_BOX = 64  # steps in shift are in pixels of this box, so that they mean the same at any binning
# Precisions of a turn and two shifts: matching leaves such errors.
_STEP_PRIOR = np.array([np.radians(4), 0.4, 0.4]) ** -2
_LONGEST_STEP = np.array([0.15, 1.5, 1.5])  # beyond it the likelihood is no parabola
_CONTRASTS = 0.5, 1.5  # least and most; one that noise took further would make a wild step
# One alignment takes a class to 1.5 times its rings, and 5 more.
_BAND_GROWTH = 1.5
_BAND_MARGIN = 5
# the errors of a guess, the latter in box widths
_UNKNOWN_ANGLE_RAD = np.pi / np.sqrt(3)
_UNKNOWN_SHIFT = 0.2


class Members(NamedTuple):
    """The n images of an `Assignment`."""

    spectra: Spectra
    copies: np.ndarray  # (n,) images of one number share their noise, and so their half set
    mapper: Mapper
    are_segments: bool = False

    def halves(self, rows: np.ndarray) -> np.ndarray:
        """(m,) 0 or 1 for the members of one class."""
        halves = np.unique(self.copies[rows], return_inverse=True)[1] % 2
        if self.are_segments and np.bincount(halves, minlength=2).min() < len(rows) / 4:
            # One filament rules the class. It is cut once, since far stretches of it share no noise.
            halves[np.argsort(self.copies[rows], kind="stable")] = 2 * np.arange(len(rows)) // len(rows)
        return halves


@dataclass(frozen=True)
class _Batch:
    """Some members of one half of one class."""

    spectra: Spectra
    angles_rad: np.ndarray
    origins: np.ndarray
    size: int  # frequencies to use
    reference: np.ndarray | None  # (box, box) to align them to first


def _turning_derivative(image: np.ndarray) -> np.ndarray:
    """How an image changes as it is turned back, from +y towards +x, per radian."""
    disc = half_disc(len(image))
    waves = (2j * np.pi / disc.box * np.array([disc.kx, disc.ky])).astype(np.complex64)
    along_x, along_y = disc.images(disc.transform(image[None]) * waves)
    y, x = np.indices(image.shape, np.float32) - disc.box // 2
    return x * along_y - y * along_x


@kernel
def _fit_terms(
    images: np.ndarray,
    models: np.ndarray,
    ctf_power: np.ndarray,
    ends: np.ndarray,
    waves: np.ndarray,
    out: np.ndarray,
) -> None:
    """Inner products among (n, 2 P) floats of images and (n, 4 P) of a model and its turning.

    `ends` are those of the rings, `waves` (2, P) the phases of a shift, and `out` is (n, 12).
    """
    weights = np.empty(waves.shape[1], np.float32)
    xs = waves[0]
    ys = waves[1]
    for row in range(len(images)):
        for ring in range(len(ends) - 1):
            weights[ends[ring] : ends[ring + 1]] = ctf_power[row, ring]
        image = images[row]
        model = models[row]
        overlap = energy = turn = lean = slope_x = slope_y = tt = tx = ty = xx = xy = yy = np.float32(0)
        for p in range(len(weights)):
            a = image[2 * p]
            b = image[2 * p + 1]
            x = xs[p]
            y = ys[p]
            weight = weights[p]
            c = model[4 * p]
            d = model[4 * p + 1]
            e = model[4 * p + 2]
            f = model[4 * p + 3]
            own = weight * (c * c + d * d)
            across = b * c - a * d
            twist = weight * (f * c - e * d)
            overlap = overlap + a * c + b * d
            energy = energy + own
            turn = turn + a * e + b * f
            lean = lean + weight * (e * c + f * d)
            slope_x = slope_x + across * x
            slope_y = slope_y + across * y
            tt = tt + weight * (e * e + f * f)
            tx = tx + twist * x
            ty = ty + twist * y
            xx = xx + own * x * x
            xy = xy + own * x * y
            yy = yy + own * y * y
        for place, value in enumerate(
            (overlap, energy, lean, turn, slope_x, slope_y, tt, tx, ty, xx, xy, yy)
        ):
            out[row, place] = value


def _newton_step(
    centred: np.ndarray, ctf_power: np.ndarray, angles_rad: np.ndarray, reference: np.ndarray
) -> np.ndarray:
    """(n, 3) the turn in radians and the shift in box widths that bring each image onto the reference."""
    disc = half_disc(len(reference))
    (n, size) = centred.shape
    models = rotated_pairs(disc, np.array([reference, _turning_derivative(reference)]), size, angles_rad)
    waves = (2 * np.pi / _STEP_BOX * np.array([disc.kx[:size], disc.ky[:size]])).astype(np.float32)
    ends = np.searchsorted(disc.rings[:size], np.arange(disc.rings[size - 1] + 2))
    terms = np.empty((n, 12))
    floats = centred.view(np.float32), models.view(np.float32).reshape(n, -1)
    _fit_terms(*floats, np.ascontiguousarray(ctf_power, np.float32), ends, waves, terms)
    contrast = np.clip(terms[:, 0] / np.maximum(terms[:, 1], 1e-12), *_CONTRASTS)
    slopes = terms[:, 3:6]
    slopes[:, 0] -= contrast * terms[:, 2]
    curvatures = contrast[:, None, None] * terms[:, [[6, 7, 8], [7, 9, 10], [8, 10, 11]]]
    steps = np.linalg.solve(curvatures + np.diag(_STEP_PRIOR), slopes[..., None])[..., 0]
    return np.clip(steps, -_LONGEST_STEP, _LONGEST_STEP) / [1, _STEP_BOX, _STEP_BOX]


def _sum_batch(batch: _Batch) -> tuple[np.ndarray, ...]:
    disc = half_disc(batch.spectra.box)
    spectra, ctf_power = batch.spectra.read(batch.size)
    angles_rad = batch.angles_rad
    origins = batch.origins
    centred = shifted(disc, spectra, origins * disc.box)
    if batch.reference is not None:
        steps = _newton_step(centred, ctf_power, angles_rad, batch.reference)
        angles_rad = angles_rad + steps[:, 0]
        origins = origins + steps[:, 1:]
        centred = shifted(disc, spectra, origins * disc.box)
    return rotated_sum(disc, centred, angles_rad), ctf_power.sum(axis=0), angles_rad, origins


def _sum_halves(
    members: Members,
    poses: Assignment,
    bands: np.ndarray,
    references: Callable[[int, int], np.ndarray | None] = lambda label, half: None,
    parts: Callable[[int], slice] = lambda label: slice(None),
) -> tuple[HalfSums, Assignment]:
    """Sum each class up to its ring in (K,) `bands`. With a reference, the poses first step towards it.

    `parts` says which of a class's members to take.
    """
    spectra = members.spectra
    mapper = members.mapper
    disc = half_disc(members.spectra.box)
    sizes = [disc.size_to(band + 0.499) for band in bands]
    order = np.argsort(poses.labels.astype(np.min_scalar_type(len(bands))), kind="stable")  # a radix sort
    by_class = np.split(order, np.cumsum(poses.counts)[:-1])

    def places_of(label: int) -> list[tuple[int, int, np.ndarray]]:
        own = by_class[label][parts(label)]
        halves = members.halves(by_class[label])[parts(label)]
        count = int(np.clip(_BATCH_VALUES // sizes[label], 16, 256))
        sets = (own[halves == 0], own[halves == 1])
        return [
            (label, half, rows[block]) for half, rows in enumerate(sets) for block in blocks(len(rows), count)
        ]

    places = list(chain.from_iterable(mapper(Local(places_of), range(len(bands)))))

    def batch(place: tuple[int, int, np.ndarray]) -> _Batch:
        label, half, rows = place
        return _Batch(
            spectra[rows], poses.angles_rad[rows], poses.origins[rows], sizes[label], references(label, half)
        )

    results = mapper(_sum_batch, OnDemand(batch, places), "Averaging")
    images = np.zeros((len(bands), 2, disc.box, disc.box), np.float32)
    ctf_power = np.zeros((len(bands), 2, disc.ring_count), np.float32)
    angles_rad = poses.angles_rad.copy()
    origins = poses.origins.copy()
    for (label, half, rows), result in zip(places, results, strict=True):
        images[label, half] += result[0]
        ctf_power[label, half] += result[1]
        angles_rad[rows], origins[rows] = result[2:]
    return HalfSums(images, ctf_power, poses.radius), replace(poses, angles_rad=angles_rad, origins=origins)


def _reachable_bands(last: HalfSums) -> np.ndarray:
    return _BAND_GROWTH * last.resolved_rings + _BAND_MARGIN


def first_members(label: int) -> slice:
    return _FIRST


def first_sums(members: Members, poses: Assignment) -> HalfSums:
    """Sums to align to: of every ring, but of no more members than that needs."""
    return _sum_halves(
        members, poses, np.full(len(poses.kinds), members.spectra.box / 2), parts=first_members
    )[0]


def align_and_sum(
    members: Members,
    poses: Assignment,
    last: HalfSums,
    aligned: np.ndarray,
    ring_gains: np.ndarray,
    parts: Callable[[int], slice] = lambda label: slice(None),
) -> tuple[HalfSums, Assignment]:
    """Align the members of the (K,) `aligned` classes to their own half's average, and sum them again.

    The (rings,) gains say which rings the alignment may use.
    """
    halves = [last.filtered(half, ring_gains) for half in range(2)] if aligned.any() else []
    bands = np.minimum(_reachable_bands(last), last.box / 2)
    return _sum_halves(
        members, poses, bands, lambda label, half: halves[half][label] if aligned[label] else None, parts
    )


def _carried(coarser: HalfSums, finer: HalfSums, probe: int) -> HalfSums:
    """`coarser` at the box of `finer`, with nothing in the further rings.

    Every box has its own filters. They are compared on the class `probe`, whose members both sums hold.
    """
    old = half_disc(coarser.box)
    new = half_disc(finer.box)
    count = len(coarser.images)
    spectra = old.transform(coarser.images.reshape(-1, old.box, old.box)).reshape(count, 2, -1)
    known = spectra[probe]
    known_finer = new.transform(finer.images[probe])[:, : len(old.kx)]
    before, after = (old.ring_sums(power(halves).sum(axis=0)) for halves in (known, known_finer))
    # Ring 0 holds next to nothing, and those past the resolution may not have been summed.
    rings = np.clip(np.arange(old.ring_count), 1, int(coarser.resolved_rings[probe]))
    spectra *= np.sqrt(after / np.maximum(before, 1e-30))[rings[old.rings]]
    images = new.images(spectra.reshape(2 * count, -1)).reshape(finer.images.shape)
    # Further rings take the share of the last, since a filter would divide by a power of zero.
    shares = coarser.ctf_power / coarser.ctf_power[probe].sum(axis=0)
    shares = np.pad(shares, ((0, 0), (0, 0), (0, new.ring_count - old.ring_count)), "edge")
    return HalfSums(images, shares * finer.ctf_power[probe].sum(axis=0), finer.radius)


def finer_sums(
    members: Members, poses: Assignment, coarser: HalfSums, aligned: np.ndarray, ring_gains: np.ndarray
) -> tuple[HalfSums, Assignment]:
    """The classes at a larger box. Only those that show detail beyond the last box are aligned again.

    So most images are read once: the first members of the other classes stay in their sums. Classes whose
    resolution ends well within the last box would gain only noise; of those, one alone is read at all.
    """
    at_edge = coarser.resolved_rings >= coarser.box // 2 - 1
    last_ring = members.spectra.box / 2
    bands = np.where(at_edge, last_ring, np.minimum(_reachable_bands(coarser), last_ring))
    carried = (coarser.resolved_rings <= AT_EDGE * (coarser.box / 2 - 1)) & coarser.ctf_power.any(axis=(1, 2))
    probe = int(np.argmax(coarser.resolved_rings * carried))
    carried[probe] = False
    first = _sum_halves(members, poses, bands, parts=lambda label: _NONE if carried[label] else _FIRST)[0]
    again = aligned & (first.resolved_rings > coarser.box / 2)

    def remaining(label: int) -> slice:
        return _NONE if carried[label] else slice(0 if again[label] else _FIRST.stop, None)

    rest, poses = align_and_sum(members, poses, first, again, ring_gains, remaining)
    rest.images[~again] += first.images[~again]
    rest.ctf_power[~again] += first.ctf_power[~again]
    if carried.any():
        kept = _carried(coarser, rest, probe)
        rest.images[carried] = kept.images[carried]
        rest.ctf_power[carried] = kept.ctf_power[carried]
    return rest, poses


def accuracies(sums: HalfSums, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,) the least errors that noise allows in a member's angle (radians) and origin (box widths)."""
    disc = half_disc(sums.box)
    averages = sums.filtered(None)
    weights = np.take(sums.ctf_power.sum(axis=1) / np.maximum(counts, 1)[:, None], disc.rings, axis=1)
    turning = disc.transform(np.array([_turning_derivative(average) for average in averages]))
    in_angle = np.sum(weights * power(turning), axis=1)
    in_shift = weights * power(disc.transform(averages)) @ (2 * np.pi * disc.radii) ** 2 / 2
    return (in_angle + _UNKNOWN_ANGLE_RAD**-2) ** -0.5, (in_shift + _UNKNOWN_SHIFT**-2) ** -0.5
