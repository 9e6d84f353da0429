"""Clustering steerable coefficients whatever their rotation."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.parallel import Mapper, even_blocks, serial_map
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.rotation import (
    RotationSearch,
    cross_spectra,
    inverse_angles,
    rotated_sums,
)
from mfvdm_cli.steerable.search import angle_count

_RUNNERS_UP = 6


class Assignment(NamedTuple):
    cells: np.ndarray  # (n, up to 6) the nearest centres, best first
    mirrored: np.ndarray  # (n,) with the next, lays the vector on the first of them
    angles_rad: np.ndarray  # (n,)
    distances: np.ndarray  # (n,) squared


def _assign_batch(
    frequencies: np.ndarray, centres: np.ndarray, search: RotationSearch, mirrors: bool, vectors: np.ndarray
) -> Assignment:
    products = search.best_products(vectors, mirrors)
    rows, energies = np.arange(len(vectors)), power(centres).sum(axis=1)
    cells = np.argsort(energies / 2 - products.max(axis=1), axis=1)[:, :_RUNNERS_UP].astype(np.int32)
    mirrored = products[rows, :, cells[:, 0]].argmax(axis=1) == 1
    angles_rad, best = best_angles(cross_spectra(vectors, centres, frequencies, rows, cells[:, 0], mirrored))
    distances = power(vectors).sum(axis=1) + energies[cells[:, 0]] - 2 * best
    return Assignment(cells, mirrored, inverse_angles(mirrored, angles_rad), distances)


def assign(
    vectors: np.ndarray, centres: np.ndarray, frequencies: np.ndarray, mirrors: bool, mapper: Mapper
) -> Assignment:
    """Give each of (n, C) vectors to the nearest of (K, C) centres."""
    search = RotationSearch(centres, frequencies, angle_count(centres, frequencies))
    batches = [vectors[rows] for rows in even_blocks(len(vectors), 1024)]
    parts = mapper(partial(_assign_batch, frequencies, centres, search, mirrors), batches, "Sorting")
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
        gains[chosen[-1]], checked = -1, -1
        # A gain can only fall, so it is enough to update the best until it stays the best.
        while (best := int(gains.argmax())) != checked:
            gains[best], checked = np.maximum(nearest - distances[best], 0).sum(), best
        chosen.append(best)
        nearest = np.minimum(nearest, distances[best])
    return np.array(chosen)
