"""How the noise of a group of picks, as a rule those of one micrograph, departs from the whole set's."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.noise import background, background_power
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import serial_map

_FEWEST_PICKS = 12
_MOST_PICKS = 128
RING_PICKS = 32  # of a group are enough for its rings
# The prior of a group's log variance: its deviation, and over how many rings it is correlated.
_BROAD = (0.4, 10)
_NARROW = (0.1, 1)
_LEAST_VARIANCE = 0.25  # Less is no noise, as in an empty band.
_PEAK_DEVIATIONS = 5
_CORNER_DEVIATIONS = 2
_LEAST_PEAK = 2  # times the ring's power; astigmatism does not reach it
_CORNER = 0.3  # in boxes: squares that a particle, or two of which a filament, does not reach


@dataclass(frozen=True)
class GroupNoise:
    """The noise variance of n images over the set's: a factor for each ring, times any lattice's peaks."""

    groups: np.ndarray  # (n,) from 0
    rings: np.ndarray  # (G, rings)
    peaks: sparse.csr_matrix  # (G, P) the factor less 1

    def __getitem__(self, rows: slice | np.ndarray) -> "GroupNoise":
        used, groups = np.unique(self.groups[rows], return_inverse=True)
        return GroupNoise(groups, self.rings[used], self.peaks[used])

    @classmethod
    def joined(cls, parts: list["GroupNoise"]) -> "GroupNoise":
        firsts = np.cumsum([0, *(len(part.rings) for part in parts)])
        return cls(
            np.concatenate([part.groups + first for part, first in zip(parts, firsts, strict=False)]),
            np.concatenate([part.rings for part in parts]),
            sparse.vstack([part.peaks for part in parts], "csr"),
        )

    def variances(self, box: int) -> np.ndarray:
        """(G, P) at any box of the same width. Rings that were not measured are like the last."""
        disc = half_disc(box)
        values = self.rings[:, np.minimum(disc.rings, self.rings.shape[1] - 1)]
        if self.peaks.nnz:
            values[:, : self.peaks.shape[1]] *= 1 + self.peaks.toarray()[:, : len(disc.rings)]
        return np.ascontiguousarray(values, np.float32)


def noise_groups(micrographs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An (n,) order of the rows, and the (G,) places in it at which groups start.

    Micrographs with too few picks are pooled. Large ones are cut in the table's order, and so is a table
    that names none: adjacent rows are as a rule from one micrograph.
    """
    labels = np.where(np.bincount(micrographs)[micrographs] < _FEWEST_PICKS, 0, micrographs + 1)
    sizes = np.unique(labels, return_counts=True)[1]
    parts = -(-sizes // _MOST_PICKS)
    owners = np.repeat(np.arange(len(sizes)), parts)
    steps = np.arange(len(owners)) - (np.cumsum(parts) - parts)[owners]
    starts = (np.cumsum(sizes) - sizes)[owners] + steps * sizes[owners] // parts[owners]
    return np.argsort(labels, kind="stable"), starts


def measure_ring_factors(
    whitened: np.ndarray, box: int, radius_px: float, band: float, unseen: np.ndarray | float
) -> np.ndarray:
    """(rings,) the variance around the particles in a group's (n, P) phase-flipped spectra, plus `unseen`."""
    measured = background_power(whitened, box, radius_px, np.ones(half_disc(box).ring_count), serial_map)
    logs = np.log(np.maximum(measured + unseen, _LEAST_VARIANCE))
    return np.exp(_ring_smoother(box, radius_px, band, len(whitened)) @ logs)


@lru_cache(maxsize=64)
def _ring_smoother(box: int, radius_px: float, band: float, picks: int) -> np.ndarray:
    """(rings, rings) the Wiener filter for logs of variances, so that few picks change little."""
    terms = np.bincount(half_disc(box).rings) * picks * np.mean(background(box, radius_px) ** 2)
    rings = np.arange(len(terms))
    prior = sum(
        size**2 * np.exp(-(((rings[:, None] - rings) / reach) ** 2) / 2) for size, reach in (_BROAD, _NARROW)
    )
    errors = np.where((rings > 0) & (rings < min(band, rings[-1]) - 0.5), 1 / terms, 1e6)
    return prior @ np.linalg.inv(prior + np.diag(errors))


def lattice_peaks(whitened: np.ndarray, box: int) -> np.ndarray:
    """(P,) the factor by which a group's (n, P) spectra exceed their ring, where a pattern fills the boxes.

    Particles lie at all angles, so their power is even around a ring. That of a few filaments is not, and so
    a peak must also show in each corner of the box. Elsewhere the factor is 1.
    """
    disc = half_disc(box)
    factors = np.ones(whitened.shape[1], np.float32)
    amplitudes = np.abs(whitened).mean(axis=0)  # One dense pick sways these less than it does powers.
    order = np.lexsort((amplitudes, disc.rings))
    sizes = np.bincount(disc.rings)
    usual = amplitudes[order[np.cumsum(sizes) - 1 - sizes // 2]][disc.rings] + np.float32(1e-12)
    excess = amplitudes / usual - 1
    # Copies and overlapping picks are fewer than they seem, so chance is measured.
    chance = 1.4826 * np.median(np.abs(excess[amplitudes > 0])) if amplitudes.any() else 0
    found = np.flatnonzero(excess > max(_PEAK_DEVIATIONS * chance, np.sqrt(_LEAST_PEAK) - 1))
    if not len(found):
        return factors
    images = disc.images(whitened[spread_rows(len(whitened), RING_PICKS)])
    side = round(_CORNER * box)
    for y, x in np.ndindex(2, 2):
        window = np.zeros((box, box), np.float32)
        window[y * (box - side) :, x * (box - side) :][:side, :side] = box / side
        in_corner = np.abs(disc.transform(images * window)[:, found]).mean(axis=0)
        found = found[in_corner > (1 + _CORNER_DEVIATIONS * chance) * usual[found]]
    factors[found] = np.maximum(power(whitened[:, found]).mean(axis=0) / usual[found] ** 2 * np.pi / 4, 1)
    return factors
