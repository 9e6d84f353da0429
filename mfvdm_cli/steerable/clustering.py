"""Rotation-invariant clustering of steerable coefficients."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.parallel import Deferred, Mapper, OnDemand, even_blocks, serial_map
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.rotation import (
    RotationSearch,
    cross_spectra,
    inverse_angles,
    rotated_sums,
)
from mfvdm_cli.steerable.search import SEARCHED_SHARE, angle_count

Vectors = np.ndarray | Deferred[np.ndarray]  # (n, C)


class Assignment(NamedTuple):
    cells: np.ndarray  # (n, places) the nearest centres, best first
    mirrored: np.ndarray  # (n,) with `angles_rad`, aligns the vector with its nearest centre
    angles_rad: np.ndarray  # (n,)
    distances: np.ndarray  # (n,) squared


def deferred(vectors: Vectors) -> Deferred[np.ndarray]:
    return (
        vectors if isinstance(vectors, Deferred) else Deferred(len(vectors), vectors.__getitem__, np.asarray)
    )


def _assign_batch(
    frequencies: np.ndarray,
    centres: np.ndarray,
    search: RotationSearch,
    mirrors: bool,
    places: int,
    compute: Callable[[Any], np.ndarray],
    source: Any,
) -> Assignment:
    products = search.best_products(vectors := compute(source), mirrors)
    rows = np.arange(len(vectors))
    energies = power(centres).sum(axis=1)
    costs = energies / 2 - products.max(axis=1)
    cells = (costs.argmin(axis=1)[:, None] if places == 1 else np.argsort(costs)[:, :places]).astype(np.int32)
    mirrored = products[rows, :, cells[:, 0]].argmax(axis=1) == 1
    angles_rad, best = best_angles(cross_spectra(vectors, centres, frequencies, rows, cells[:, 0], mirrored))
    distances = power(vectors).sum(axis=1) + energies[cells[:, 0]] - 2 * best
    return Assignment(cells, mirrored, inverse_angles(mirrored, angles_rad), distances)


def assign(
    vectors: Vectors,
    centres: np.ndarray,
    frequencies: np.ndarray,
    mirrors: bool,
    mapper: Mapper,
    places: int = 1,
) -> Assignment:
    """Give each of (n, C) vectors to the nearest of (K, C) centres; more `places` list the runners-up."""
    search = RotationSearch(centres, frequencies, angle_count(centres, frequencies), SEARCHED_SHARE)
    vectors = deferred(vectors)
    work = partial(_assign_batch, frequencies, centres, search, mirrors, places, vectors.compute)
    parts = mapper(work, OnDemand(vectors.source, even_blocks(len(vectors), 512)), "Sorting")
    return Assignment(*map(np.concatenate, zip(*parts, strict=True)))


def k_means(
    vectors: np.ndarray,
    centres: np.ndarray,
    frequencies: np.ndarray,
    mirrors: bool,
    steps: int,
    mapper: Mapper,
) -> np.ndarray:
    """The (K, C) centres after some of Lloyd's steps. One that loses all members moves to the worst fit."""
    rows = np.arange(len(vectors))
    for _ in range(steps):
        cells, mirrored, angles_rad, distances = assign(vectors, centres, frequencies, mirrors, mapper)
        counts = np.bincount(cells[:, 0], minlength=len(centres)).astype(np.float32)
        centres = rotated_sums(vectors, frequencies, len(centres), cells[:, 0], rows, mirrored, angles_rad)
        centres /= np.maximum(counts, 1)[:, None]
        centres[counts == 0] = vectors[np.argsort(-distances)[: np.count_nonzero(counts == 0)]]
    return centres


def _distance_rows(
    search: RotationSearch, energies: np.ndarray, mirrors: bool, vectors: np.ndarray
) -> np.ndarray:
    products = search.best_products(vectors, mirrors).max(axis=1)
    return np.maximum(power(vectors).sum(axis=1)[:, None] + energies - 2 * products, 0)


def squared_distances(
    vectors: np.ndarray, frequencies: np.ndarray, mirrors: bool, mapper: Mapper = serial_map
) -> np.ndarray:
    """(m, m) between (m, C) coefficients at their best rotation, and mirror if allowed."""
    search = RotationSearch(vectors, frequencies, 2 * angle_count(vectors, frequencies))
    work = partial(_distance_rows, search, power(vectors).sum(axis=1), mirrors)
    return np.concatenate(list(mapper(work, [vectors[rows] for rows in even_blocks(len(vectors), 256)])))


def medoids(distances: np.ndarray, count: int) -> np.ndarray:
    """`count` different points, each in turn the one that most lowers the summed distance to the nearest."""
    chosen = [int(distances.sum(axis=1).argmin())]
    nearest = distances[chosen[0]]
    gains = np.maximum(nearest - distances, 0).sum(axis=1)
    while len(chosen) < count:
        gains[chosen[-1]] = -1
        checked = -1
        # A gain can only fall, so it is enough to update the best until it stays the best.
        while (best := int(gains.argmax())) != checked:
            gains[best] = np.maximum(nearest - distances[best], 0).sum()
            checked = best
        chosen.append(best)
        nearest = np.minimum(nearest, distances[best])
    return np.array(chosen)
