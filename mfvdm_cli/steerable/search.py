"""Each image's best matches over all rotations and mirrors."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Mapper, blocks
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra, rotated_sums

_COPY_HANDICAP = np.float32(1e6)  # above any score, yet finite: a tiny set may have nothing else to list

Shortlists = list[tuple[np.ndarray, np.ndarray]]  # groups of images, each with its sorted candidates


class Neighbors(NamedTuple):
    """Each image's partners, best first. Every array is (n, k)."""

    rows: np.ndarray
    mirrored: np.ndarray
    angles_rad: np.ndarray  # lays the partner on the image
    scores: np.ndarray

    def of(self, rows: slice | np.ndarray) -> "Neighbors":
        return Neighbors(*(part[rows] for part in self))

    def first(self, count: int) -> "Neighbors":
        return Neighbors(*(part[:, :count] for part in self))


@dataclass(frozen=True)
class PairScore:
    """The score of j as i's neighbour: the best inner product of query i with target j, less j's cost."""

    queries: np.ndarray  # (n, C) complex64
    targets: np.ndarray  # (n, C) complex64
    costs: np.ndarray  # (n,) float32
    frequencies: np.ndarray  # (C,)
    copies: np.ndarray | None = (
        None  # (n,) images of one number share their noise, and are each other's last choice
    )

    def handicaps(self, own: np.ndarray, others: np.ndarray) -> np.ndarray | float:
        """What to take off the scores of these pairs, which broadcast."""
        return 0 if self.copies is None else _COPY_HANDICAP * (self.copies[own] == self.copies[others])


def likelihood_ratio(pca: Pca, coefficients: np.ndarray) -> PairScore:
    """How much likelier two images are as two noisy copies of one signal than as two independent ones."""
    variances, centred = pca.variances, coefficients - pca.mean
    gains = variances / (2 * variances + 1)
    costs = power(centred) @ (gains * variances / (variances + 1)) / 2
    weighted = centred * np.sqrt(gains)
    return PairScore(weighted, weighted, costs, pca.basis.frequencies)


def neighbor_means(
    coefficients: np.ndarray, frequencies: np.ndarray, rows: np.ndarray, neighbors: Neighbors
) -> np.ndarray:
    """(len(rows), C) the mean of each chosen image and its aligned neighbours (-1 is none), row for row."""
    found, mirrored, angles_rad = neighbors[:3]
    listed, places = found >= 0, np.arange(len(rows))[:, None]
    sums = rotated_sums(coefficients, frequencies, len(rows), places, found, mirrored, angles_rad, listed)
    return (sums + coefficients[rows]) / (1 + listed.sum(axis=1, keepdims=True, dtype=np.float32))


def angle_count(coefficients: np.ndarray, frequencies: np.ndarray) -> int:
    """Enough rotations that the nearest of them loses little of a typical image's product with itself."""
    energy = power(coefficients[:2000]).sum(axis=0)[frequencies > 0]
    typical_k = np.sqrt(energy @ frequencies[frequencies > 0] ** 2 / max(energy.sum(), 1e-30))
    return int(np.clip(8 * np.ceil(10 * typical_k / 8), 16, 128))


@kernel
def _largest(values: np.ndarray, costs: np.ndarray, out: np.ndarray) -> None:
    """For (n, 2, m) values less (m,) costs: the best places in each row, as 2 * column + mirror."""
    count = out.shape[1]
    best = np.empty(count, np.float32)
    for row in range(len(values)):
        best[:] = -np.inf
        for mirror in range(2):
            line, worst = values[row, mirror], best[count - 1]
            for column in range(len(costs)):
                value = line[column] - costs[column]
                if value > worst:
                    place = count - 1
                    while place > 0 and best[place - 1] < value:
                        best[place], out[row, place] = best[place - 1], out[row, place - 1]
                        place -= 1
                    best[place], out[row, place] = value, 2 * column + mirror
                    worst = best[count - 1]


def ranked(score: PairScore, count: int, pairs: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Neighbors:
    """Each image's best candidates, aligned. `pairs` holds images (m,), candidates and mirrors (m, k)."""
    own, found, mirrored = pairs
    spectra = cross_spectra(score.queries, score.targets, score.frequencies, own[:, None], found, mirrored)
    angles_rad, values = best_angles(spectra)
    values -= score.costs[found] + score.handicaps(own[:, None], found)
    order = np.argsort(-values, axis=1, kind="stable")[:, :count]
    return Neighbors(*(np.take_along_axis(x, order, axis=1) for x in (found, mirrored, angles_rad, values)))


def _search_task(
    score: PairScore, count: int, angles: int, task: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """Compare some images with sorted candidates on a grid of angles, then rank the best by exact angles."""
    own, candidates = task
    search, costs = (
        RotationSearch(score.targets[candidates], score.frequencies, angles),
        score.costs[candidates],
    )
    codes = np.zeros((len(own), min(count + count // 4, 2 * len(candidates) - 2)), np.int64)
    for rows in blocks(len(own), 64):
        products = search.best_products(score.queries[own[rows]])
        if np.any(handicaps := score.handicaps(own[rows, None, None], candidates)):
            products -= handicaps
        places = np.minimum(np.searchsorted(candidates, own[rows]), len(candidates) - 1)
        itself = candidates[places] == own[rows]
        products[itself, :, places[itself]] = -np.inf
        _largest(products, costs, codes[rows])
    return own, *ranked(score, count, (own, candidates[codes // 2].astype(np.int32), codes % 2 == 1))


def nearest(score: PairScore, count: int, mapper: Mapper, shortlists: Shortlists | None = None) -> Neighbors:
    """Each image's `count` best partners among its shortlist, or among all images."""
    n = len(score.costs)
    if shortlists is None:
        everyone = np.arange(n)
        shortlists = [(everyone[rows], everyone) for rows in blocks(n, 512)]
    count = min(count, n - 1)
    result = Neighbors(*(np.empty((n, count), kind) for kind in (np.int32, bool, np.float32, np.float32)))
    work = partial(_search_task, score, count, angle_count(score.targets, score.frequencies))
    for own, *parts in mapper(work, shortlists, "Searching"):
        for whole, part in zip(result, parts, strict=True):
            whole[own] = part
    return result
