"""Class averages in two half sets that never see each other, so that their ring correlation is honest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.noise import masked
from mfvdm_cli.imaging.rotated_sums import rotated_spectra, rotated_sum
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.parallel import Mapper, blocks

THRESHOLD = 0.143  # the ring correlation at which the whole class has as much signal as a third of its noise
_REFERENCE_MEMBERS = 600
_BATCH_VALUES = 2**18
_STEP_PRIOR = np.array([1 / np.radians(10) ** 2, 1, 1])  # precisions of a turn and a shift in working pixels


@dataclass(frozen=True)
class Poses:
    """Each of n images' class and how to lay it on the average: shift by the origin, then turn."""

    labels: np.ndarray  # (n,)
    angles_rad: np.ndarray  # (n,)
    origins: np.ndarray  # (n, 2) in widths of the box, so that they hold at any binning


@dataclass(frozen=True)
class HalfSums:
    """The aligned sums of K classes."""

    images: np.ndarray  # (K, 2, box, box)
    ctf_power: np.ndarray  # (K, 2, rings) summed over the members
    radius: float  # of the particle, in widths of the box

    @property
    def box(self) -> int:
        return self.images.shape[-1]

    @cached_property
    def ring_correlations(self) -> np.ndarray:
        """(K, rings)"""
        disc = half_disc(self.box)
        first, second = (
            disc.transform(masked(self.images[:, half], self.radius * self.box)) for half in range(2)
        )
        cross, *powers = (
            disc.ring_sums(x) for x in ((first * second.conj()).real, power(first), power(second))
        )
        correlations = cross / np.maximum(np.sqrt(powers[0]) * np.sqrt(powers[1]), 1e-30)
        correlations[:, 0] = correlations[:, 1]
        return correlations

    @cached_property
    def _smooth_correlations(self) -> np.ndarray:
        """Averaged over neighbouring rings by their number of terms, which bridges a zero of the CTF."""
        rings = np.arange(self.ring_correlations.shape[1])
        near = np.exp(-(((rings[:, None] - rings) / (0.7 + rings / 12)) ** 2) / 2) * (rings[:, None] + 0.5)
        return self.ring_correlations @ (near / near.sum(axis=0))

    @cached_property
    def resolved_rings(self) -> np.ndarray:
        """(K,) where the correlation first falls to the threshold or to chance; at least 1."""
        rings = np.arange(self.ring_correlations.shape[1])
        independent = np.maximum(2 * np.pi * rings * min(2.4 * self.radius, 1) * (1 + rings / 12), 4)
        margins = self._smooth_correlations - np.maximum(THRESHOLD, 1.5 / np.sqrt(independent))
        margins[:, :2] = np.maximum(margins[:, :2], 1e-6)
        fallen = np.argmax(margins < 0, axis=1)
        before, after = (margins[np.arange(len(margins)), fallen - side] for side in (1, 0))
        return np.where(fallen > 0, fallen - 1 + before / np.maximum(before - after, 1e-12), rings[-1])

    def filtered(self, half: int | None, ring_gains: np.ndarray | None = None) -> np.ndarray:
        """(K, box, box) Wiener estimates from one half or both, further filtered by (rings,) gains."""
        disc, chosen = half_disc(self.box), slice(None) if half is None else slice(half, half + 1)
        correlations = np.clip(self._smooth_correlations, 0, 1)
        gains = 2 * correlations / (1 + correlations) if half is None else correlations
        # Past the resolution, what correlation there is comes by chance.
        edge = self.resolved_rings[:, None]
        gains *= np.clip(1 - (np.arange(disc.ring_count) - edge) / (2 + edge / 4), 0, 1)
        gains /= self.ctf_power[:, chosen].sum(axis=1) + 0.1
        gains *= 1 if ring_gains is None else ring_gains
        spectra = disc.transform(self.images[:, chosen].sum(axis=1)) * np.array(
            [disc.from_rings(g) for g in gains]
        )
        return masked(disc.images(spectra), self.radius * self.box)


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


def _newton_step(
    centred: np.ndarray, ctf_power: np.ndarray, batch: _Batch, reference: np.ndarray
) -> np.ndarray:
    """(n, 3) the turn in radians and the shift in box widths that bring each image onto the reference."""
    disc, size = half_disc(len(reference)), centred.shape[1]
    model, turning = rotated_spectra(
        disc, np.array([reference, _turning_derivative(reference)]), size, batch.angles_rad
    )
    weights = np.take(ctf_power, disc.rings[:size], axis=1)
    waves = (
        (2 * np.pi / 64 * np.array([disc.kx[:size], disc.ky[:size]])).astype(np.float32).T
    )  # per working pixel
    energy, overlap, turned = weights * power(model), centred * model.conj(), weights * turning * model.conj()
    contrast = np.clip(overlap.real.sum(axis=1) / np.maximum(energy.sum(axis=1), 1e-12), 0.5, 1.5)
    slope_turn = np.einsum("np,np->n", centred.view(np.float32), turning.view(np.float32))
    slopes = np.column_stack([slope_turn - contrast * turned.real.sum(axis=1), overlap.imag @ waves])
    curvatures = np.empty((len(centred), 3, 3))
    curvatures[:, 0, 0] = np.einsum("np,np->n", weights, power(turning))
    curvatures[:, 0, 1:] = curvatures[:, 1:, 0] = turned.imag @ waves
    curvatures[:, 1:, 1:] = (energy @ (waves[:, :, None] * waves[:, None]).reshape(-1, 4)).reshape(-1, 2, 2)
    steps = np.linalg.solve(contrast[:, None, None] * curvatures + np.diag(_STEP_PRIOR), slopes[..., None])[
        ..., 0
    ]
    return np.clip(steps, [-0.15, -1.5, -1.5], [0.15, 1.5, 1.5]) / [1, 64, 64]


def _sum_batch(batch: _Batch) -> tuple[np.ndarray, ...]:
    disc = half_disc(batch.spectra.box)
    spectra, ctf_power = batch.spectra.read(batch.size)
    angles_rad, origins = batch.angles_rad, batch.origins
    centred = spectra * disc.shift_phases(origins * disc.box, batch.size)
    if batch.reference is not None:
        steps = _newton_step(centred, ctf_power, batch, batch.reference)
        angles_rad, origins = angles_rad + steps[:, 0], origins + steps[:, 1:]
        centred = spectra * disc.shift_phases(origins * disc.box, batch.size)
    return rotated_sum(disc, centred, angles_rad), ctf_power.sum(axis=0), angles_rad, origins


def _sum_halves(
    spectra: Spectra,
    poses: Poses,
    bands: np.ndarray,
    radius: float,
    mapper: Mapper,
    references: Callable[[int, int], np.ndarray | None] = lambda label, half: None,
    most_members: int | None = None,
) -> HalfSums:
    """Sum each class up to its ring in (K,) `bands`. With a reference, `poses` first step towards it."""
    disc = half_disc(spectra.box)
    order = np.argsort(poses.labels, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(poses.labels, minlength=len(bands)))[:-1])
    places, batches = [], []
    for label, band in enumerate(bands):
        size = disc.size_to(band + 0.499)
        for half in range(2):
            rows, reference = members[label][:most_members][half::2], references(label, half)
            for block in blocks(len(rows), int(np.clip(_BATCH_VALUES // size, 16, 256))):
                chosen = rows[block]
                places.append((label, half, chosen))
                batches.append(
                    _Batch(spectra[chosen], poses.angles_rad[chosen], poses.origins[chosen], size, reference)
                )
    images = np.zeros((len(bands), 2, disc.box, disc.box), np.float32)
    ctf_power = np.zeros((len(bands), 2, disc.ring_count), np.float32)
    for (label, half, rows), result in zip(places, mapper(_sum_batch, batches, "Averaging"), strict=True):
        images[label, half] += result[0]
        ctf_power[label, half] += result[1]
        poses.angles_rad[rows], poses.origins[rows] = result[2:]
    return HalfSums(images, ctf_power, radius)


def first_sums(spectra: Spectra, poses: Poses, count: int, radius: float, mapper: Mapper) -> HalfSums:
    """Sums of `count` classes to align to: of every ring, but of no more members than that needs."""
    return _sum_halves(
        spectra, poses, np.full(count, spectra.box / 2), radius, mapper, most_members=_REFERENCE_MEMBERS
    )


def align_and_sum(
    spectra: Spectra, poses: Poses, last: HalfSums, aligned: np.ndarray, mapper: Mapper
) -> HalfSums:
    """Align the members of the (K,) `aligned` classes to their own half's average, and sum them again."""
    halves = [last.filtered(half) for half in range(2)]
    bands = np.minimum(1.5 * last.resolved_rings + 5, last.box / 2)
    return _sum_halves(
        spectra,
        poses,
        bands,
        last.radius,
        mapper,
        lambda label, half: halves[half][label] if aligned[label] else None,
    )


def centred(poses: Poses, sums: HalfSums, to_signal: np.ndarray, aligned: np.ndarray) -> HalfSums:
    """Move the (K,) `aligned` classes, and their members in `poses`, to put their mass on the box's centre.

    The result's radius is how far those classes then reach.
    """
    box, disc = sums.box, half_disc(sums.box)
    blur = np.exp(-((np.arange(disc.ring_count) * sums.radius / 5) ** 2))
    smooth = replace(sums, radius=1.15 * sums.radius).filtered(None, to_signal * blur)
    smooth *= np.sign(np.sum(smooth[aligned] ** 3))  # the particle may be dark on light
    mass = np.maximum(smooth - 0.15 * smooth.max(axis=(1, 2), keepdims=True), 0)
    y, x = (np.indices((box, box)) - box // 2) / box
    places = x + 1j * y
    centres = np.sum(mass * places, axis=(1, 2)) / np.maximum(mass.sum(axis=(1, 2)), 1e-30) * aligned
    reaches = np.max((mass > 0) * np.abs(places - centres[:, None, None]), axis=(1, 2))[aligned]
    radius = (
        float(np.clip(np.quantile(reaches, 0.9), 0.8 * sums.radius, 1.2 * sums.radius))
        if len(reaches)
        else sums.radius
    )
    moves = centres[poses.labels] * np.exp(-1j * poses.angles_rad)
    poses.origins[:] -= np.column_stack([moves.real, moves.imag])
    phases = disc.shift_phases(-box * np.column_stack([centres.real, centres.imag]))
    halves = [disc.images(disc.transform(sums.images[:, half]) * phases) for half in range(2)]
    return HalfSums(np.stack(halves, axis=1), sums.ctf_power, min(radius, 0.5))


def accuracies(sums: HalfSums, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,) the least errors that noise allows in a member's angle (radians) and origin (box widths)."""
    disc, averages = half_disc(sums.box), sums.filtered(None)
    weights = np.take(sums.ctf_power.sum(axis=1) / np.maximum(counts, 1)[:, None], disc.rings, axis=1)
    turning = disc.transform(np.array([_turning_derivative(average) for average in averages]))
    in_angle = np.sum(weights * power(turning), axis=1)
    in_shift = weights * power(disc.transform(averages)) @ (2 * np.pi * disc.radii) ** 2 / 2
    return (in_angle + 3 / np.pi**2) ** -0.5, (in_shift + 25) ** -0.5
