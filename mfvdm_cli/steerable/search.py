"""Each image's best matches over all rotations and mirrors."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Deferred, Mapper, OnDemand, blocks, fill
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra, rotated_sums

_COPY_PENALTY = np.float32(1e6)  # above any score, yet finite: a tiny set may have nothing else to list
SEARCHED_SHARE = 0.99  # of the energy, in a search on a grid of angles, which loses more than the rest
_ANGLES_PER_PERIOD = 4  # of the highest frequency, which holds little of an image
_QUERIES = 64  # whose products stay in the cache

Shortlists = Sequence[tuple[np.ndarray, np.ndarray]]  # groups of images, each with its sorted candidates


class Neighbors(NamedTuple):
    """Each image's partners, best first. Every array is (n, k)."""

    rows: np.ndarray
    mirrored: np.ndarray
    angles_rad: np.ndarray  # aligns the partner with the image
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
        None  # (n,) images of one group share their noise, so they rank each other last
    )

    def handicaps(self, own: np.ndarray, others: np.ndarray) -> np.ndarray | float:
        """The penalties to subtract from the scores of these pairs, which broadcast."""
        return 0 if self.copies is None else _COPY_PENALTY * (self.copies[own] == self.copies[others])


def likelihood_ratio(pca: Pca, coefficients: np.ndarray) -> PairScore:
    """How much likelier two images are as two noisy copies of one signal than as two independent ones."""
    variances = pca.variances
    centred = coefficients - pca.mean
    gains = variances / (2 * variances + 1)
    costs = power(centred) @ (gains * variances / (variances + 1)) / 2
    weighted = centred * np.sqrt(gains)
    return PairScore(weighted, weighted, costs, pca.basis.frequencies)


def neighbor_means(
    coefficients: np.ndarray, frequencies: np.ndarray, rows: np.ndarray, neighbors: Neighbors
) -> np.ndarray:
    """(len(rows), C) the mean of each chosen image and its aligned neighbours (-1 is none), row for row."""
    found, mirrored, angles_rad = neighbors[:3]
    listed = found >= 0
    places = np.arange(len(rows))[:, None]
    sums = rotated_sums(coefficients, frequencies, len(rows), places, found, mirrored, angles_rad, listed)
    return (sums + coefficients[rows]) / (1 + listed.sum(axis=1, keepdims=True, dtype=np.float32))


def angle_count(coefficients: np.ndarray, frequencies: np.ndarray, per_period: float = 10) -> int:
    """Enough rotations that the nearest of them loses little of a typical image's product with itself."""
    energy = power(coefficients[:2000]).sum(axis=0)[frequencies > 0]
    typical_k = np.sqrt(energy @ frequencies[frequencies > 0] ** 2 / max(energy.sum(), 1e-30))
    return int(np.clip(8 * np.ceil(per_period * typical_k / 8), 16, 128))


@kernel
def _subtract_costs(products: np.ndarray, costs: np.ndarray, own: np.ndarray, others: np.ndarray) -> None:
    """Turn (n, 2, padded) products into scores. `own` (2, n) and `others` (2, m) are rows and copies."""
    rows = others[0]
    copies = others[1]
    for image in range(len(products)):
        row = own[0, image]
        copy = own[1, image]
        for mirror in range(2):
            line = products[image, mirror]
            for column in range(len(costs)):
                score = (
                    line[column]
                    - costs[column]
                    - (_COPY_PENALTY if copies[column] == copy else np.float32(0))
                )
                line[column] = np.float32(-np.inf) if rows[column] == row else score
            line[len(costs) :] = -np.inf


@kernel
def _indices_above(values: np.ndarray, floors: np.ndarray, out: np.ndarray) -> None:
    """The indices in each row of the values above its floor, filled up with those that equal it."""
    count = out.shape[1]
    for row in range(len(values)):
        line = values[row]
        floor = floors[row]
        above = 0
        equal = count
        for column in range(len(line)):
            if line[column] >= floor and above < count:
                if line[column] > floor:
                    out[row, above] = column
                    above += 1
                elif equal > above:
                    equal -= 1
                    out[row, equal] = column


@kernel
def _best_first(values: np.ndarray, out: np.ndarray) -> None:
    """(m, count) flat indices of the highest of (m, k) values. For short rows, counting beats sorting."""
    width = values.shape[1]
    ranks = np.empty(width, np.int32)
    for row in range(len(values)):
        line = values[row]
        ranks[:] = 0
        for other in range(width):
            value = line[other]
            for place in range(width):
                ranks[place] += (value > line[place]) | ((value == line[place]) & (other < place))
        for place in range(width):
            if ranks[place] < out.shape[1]:
                out[row, ranks[place]] = row * width + place


def ranked(score: PairScore, count: int, pairs: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Neighbors:
    """Each image's best candidates, aligned. `pairs` holds images (m,), candidates and mirrors (m, k)."""
    own, found, mirrored = pairs
    spectra = cross_spectra(score.queries, score.targets, score.frequencies, own[:, None], found, mirrored)
    angles_rad, values = best_angles(spectra, per_period=_ANGLES_PER_PERIOD)
    values -= score.costs[found] + score.handicaps(own[:, None], found)
    order = np.zeros((len(own), min(count, found.shape[1])), np.intp)
    _best_first(values, order)
    return Neighbors(*(part.take(order) for part in (found, mirrored, angles_rad, values)))


def _products(score: PairScore, angles: int, own: np.ndarray, candidates: np.ndarray) -> Iterator[np.ndarray]:
    """`padded_products` for each block of the images `own`, with which the candidates begin."""
    search = RotationSearch(score.targets[candidates], score.frequencies, angles, SEARCHED_SHARE)
    among = np.empty((len(own), 2, len(own)), np.float32)
    for rows in blocks(len(own), _QUERIES):
        # Where the queries are the targets, the product of a pair is symmetric.
        known = rows.start if score.queries is score.targets else 0
        products = search.padded_products(score.queries[own[rows]], first=known)
        products[:, :, :known] = among[:known, :, rows].T
        among[rows, :, rows.stop :] = products[:, :, rows.stop : len(own)]
        yield products


def _search_task(
    score: PairScore, count: int, angles: int, task: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, ...]:
    """Compare some images with each other and their candidates on a grid of angles, then rank the best."""
    own = task[0]
    candidates = np.append(own, np.setdiff1d(task[1], own, assume_unique=True))
    costs = score.costs[candidates]
    others = np.array(
        [candidates, candidates if score.copies is None else score.copies[candidates]], np.int32
    )
    owners = np.array([own, own if score.copies is None else score.copies[own]], np.int32)
    kept = min(count + count // 4, 2 * len(candidates) - 2)
    places = np.zeros((len(own), kept), np.int64)
    for rows, products in zip(
        blocks(len(own), _QUERIES), _products(score, angles, own, candidates), strict=True
    ):
        _subtract_costs(products, costs, owners[:, rows].copy(), others)
        scores = products.reshape(len(products), -1)
        _indices_above(scores, np.partition(scores, -kept)[:, -kept].copy(), places[rows])
    mirrored, columns = np.divmod(places, products.shape[2])
    return own, *ranked(score, count, (own, candidates[columns].astype(np.int32), mirrored == 1))


def _search_apart(
    compute: Callable[[Any], PairScore], count: int, task: tuple[np.ndarray, np.ndarray, Any]
) -> tuple[np.ndarray, ...]:
    own, candidates, source = task
    score = compute(source)
    places = (np.searchsorted(candidates, own), np.arange(len(candidates)))
    _, found, *rest = _search_task(score, count, angle_count(score.targets, score.frequencies), places)
    return own, candidates[found], *rest


def _collected(
    n: int, count: int, work: Callable[[Any], tuple[np.ndarray, ...]], tasks: Sequence[Any], mapper: Mapper
) -> Neighbors:
    """An image that no task has gets an empty list."""
    result = Neighbors(*(np.zeros((n, count), kind) for kind in (np.int32, bool, np.float32, np.float32)))
    is_listed = np.zeros(n, bool)

    def store(_: int, found: tuple[np.ndarray, ...]) -> None:
        for whole, part in zip(result, found[1:], strict=True):
            whole[found[0]] = part
        is_listed[found[0]] = True

    fill(mapper, work, tasks, store, "Searching")
    result.rows[~is_listed] = -1
    return result


def nearest(score: PairScore, count: int, mapper: Mapper, shortlists: Shortlists | None = None) -> Neighbors:
    """Each image's `count` best partners among its shortlist, or among all images."""
    n = len(score.costs)
    if shortlists is None:
        everyone = np.arange(n)
        shortlists = [(everyone[rows], everyone) for rows in blocks(n, 512)]
    count = min(count, n - 1)
    work = partial(_search_task, score, count, angle_count(score.targets, score.frequencies))
    return _collected(n, count, work, shortlists, mapper)


def nearest_apart(
    score: Deferred[PairScore], count: int, mapper: Mapper, shortlists: Shortlists
) -> Neighbors:
    """As `nearest` for a set too large to hold. Each group must be among its own candidates."""

    def task(place: int) -> tuple[np.ndarray, np.ndarray, Any]:
        group, candidates = shortlists[place]
        return group, candidates, score.source(candidates)

    count = min(count, len(score) - 1)
    tasks = OnDemand(task, range(len(shortlists)))
    return _collected(len(score), count, partial(_search_apart, score.compute, count), tasks, mapper)
