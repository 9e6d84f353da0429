"""Clusters images by their steerable coefficients, whatever their in-plane rotation.

A *vector* is one image's (C,) coefficients, and `frequencies` gives each coefficient's angular frequency. The
distance between two vectors is taken at their best rotation. Where `mirrors` is true, it is also taken at the
better of plain and mirrored. A *cell* holds the vectors that are nearest to one centre.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.parallel import Deferred, Mapper, OnDemand, cut_into_even_blocks, serial_map
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.rotation import (
    RotationSearch,
    compute_cross_spectra,
    invert_angles,
    sum_aligned_coefficients,
)
from mfvdm_cli.steerable.search import SEARCHED_ENERGY_SHARE, choose_angle_count

# (n, C) coefficients, either held in memory or computed a block at a time when they are needed. For the
# latter, `source(block)` fetches a block's raw input, and `compute` turns that into vectors on a worker.
Vectors = np.ndarray | Deferred[np.ndarray]

_VECTORS_PER_ASSIGNING_TASK = 512
_VECTORS_PER_DISTANCE_TASK = 256


class Assignment(NamedTuple):
    """The nearest centres of n vectors, and how each vector is aligned with the nearest."""

    cells: np.ndarray  # (n, nearest_count) int32: the nearest centres, best first.
    mirrored: np.ndarray  # (n,) whether the vector must be mirrored before it is rotated.
    angles_rad: np.ndarray  # (n,) the rotation that lays the vector on its nearest centre.
    distances: np.ndarray  # (n,) the squared distance to that centre.


def wrap_as_deferred(vectors: Vectors) -> Deferred[np.ndarray]:
    """Wrap an array of vectors as a `Deferred`, so that callers can treat both forms alike."""
    if isinstance(vectors, Deferred):
        return vectors
    return Deferred(len(vectors), vectors.__getitem__, np.asarray)


def assign(
    vectors: Vectors,
    centres: np.ndarray,
    frequencies: np.ndarray,
    mirrors: bool,
    mapper: Mapper,
    nearest_count: int = 1,
) -> Assignment:
    """Assign each of the (n, C) vectors to the nearest of the (K, C) centres.

    The result lists the `nearest_count` nearest centres of each vector.
    """
    angle_count = choose_angle_count(centres, frequencies)
    # For speed, the search uses only the coefficients that hold this share of the centres' energy.
    search = RotationSearch(centres, frequencies, angle_count, SEARCHED_ENERGY_SHARE)
    vectors = wrap_as_deferred(vectors)
    assign_batch = partial(
        _assign_batch, frequencies, centres, search, mirrors, nearest_count, vectors.compute
    )
    sources = OnDemand(vectors.source, cut_into_even_blocks(len(vectors), _VECTORS_PER_ASSIGNING_TASK))
    batches = mapper(assign_batch, sources, "Sorting")
    fields = zip(*batches, strict=True)
    return Assignment(*(np.concatenate(parts) for parts in fields))


def _assign_batch(
    frequencies: np.ndarray,
    centres: np.ndarray,
    search: RotationSearch,
    mirrors: bool,
    nearest_count: int,
    compute: Callable[[Any], np.ndarray],
    source: Any,
) -> Assignment:
    """Assign the vectors `compute(source)` on a grid of angles, then align each precisely with its centre."""
    vectors = compute(source)
    # These are the inner products at the best angle, with the axes (vector, plain or mirrored, centre).
    products = search.best_products(vectors, mirrors)
    centre_energies = compute_power(centres).sum(axis=1)
    # This is half the squared distance, less a term that is the same for all centres.
    costs = centre_energies / 2 - products.max(axis=1)
    if nearest_count == 1:
        cells = costs.argmin(axis=1)[:, None].astype(np.int32)
    else:
        cells = np.argsort(costs)[:, :nearest_count].astype(np.int32)

    rows = np.arange(len(vectors))
    nearest_cells = cells[:, 0]
    mirrored = products[rows, :, nearest_cells].argmax(axis=1) == 1
    # The cross spectrum is the Fourier series of the inner product as a function of the angle.
    series = compute_cross_spectra(vectors, centres, frequencies, rows, nearest_cells, mirrored)
    centre_angles_rad, peaks = find_best_angles(series)
    distances = compute_power(vectors).sum(axis=1) + centre_energies[nearest_cells] - 2 * peaks
    # Those angles lay the centre on the vector, and the result holds the opposite.
    return Assignment(cells, mirrored, invert_angles(mirrored, centre_angles_rad), distances)


def run_k_means(
    vectors: np.ndarray,
    centres: np.ndarray,
    frequencies: np.ndarray,
    mirrors: bool,
    steps: int,
    mapper: Mapper,
) -> np.ndarray:
    """Improve the (K, C) centres of the (n, C) vectors by `steps` of Lloyd's algorithm, and return them.

    In each step, a centre becomes the mean of its aligned members. A centre that has lost all its members
    moves to one of the vectors that fit worst.
    """
    rows = np.arange(len(vectors))
    for _ in range(steps):
        found = assign(vectors, centres, frequencies, mirrors, mapper)
        cells = found.cells[:, 0]
        member_counts = np.bincount(cells, minlength=len(centres)).astype(np.float32)
        centres = sum_aligned_coefficients(
            vectors, frequencies, len(centres), cells, rows, found.mirrored, found.angles_rad
        )
        centres /= np.maximum(member_counts, 1)[:, None]
        is_empty = member_counts == 0
        worst_fitting = np.argsort(-found.distances)[: np.count_nonzero(is_empty)]
        centres[is_empty] = vectors[worst_fitting]
    return centres


def compute_squared_distances(
    vectors: np.ndarray, frequencies: np.ndarray, mirrors: bool, mapper: Mapper = serial_map
) -> np.ndarray:
    """Compute the (m, m) squared distances between (m, C) vectors, each pair at its best rotation.

    This is the square of the distance in equation 1 of "Multi-frequency vector diffusion maps" (Fan and Zhao
    2019). The rotations lie on a grid that is twice as fine as the one that `assign` uses.
    """
    search = RotationSearch(vectors, frequencies, 2 * choose_angle_count(vectors, frequencies))
    measure_batch = partial(_measure_distance_rows, search, compute_power(vectors).sum(axis=1), mirrors)
    batches = [vectors[rows] for rows in cut_into_even_blocks(len(vectors), _VECTORS_PER_DISTANCE_TASK)]
    return np.concatenate(list(mapper(measure_batch, batches)))


def _measure_distance_rows(
    search: RotationSearch, target_energies: np.ndarray, mirrors: bool, vectors: np.ndarray
) -> np.ndarray:
    """Compute the squared distances from some vectors to all targets of the search."""
    products = search.best_products(vectors, mirrors).max(axis=1)
    energies = compute_power(vectors).sum(axis=1)
    return np.maximum(energies[:, None] + target_energies - 2 * products, 0)


def choose_medoids(distances: np.ndarray, count: int) -> np.ndarray:
    """Choose `count` different points that represent all m points, given their (m, m) distances.

    The choice is greedy. Each new point is the one that most lowers the sum, over all points, of the distance
    to the nearest chosen one. Returns the indices in the order in which they were chosen.
    """
    chosen = [int(distances.sum(axis=1).argmin())]
    to_nearest_chosen = distances[chosen[0]]
    gains = np.maximum(to_nearest_chosen - distances, 0).sum(axis=1)
    while len(chosen) < count:
        gains[chosen[-1]] = -1
        # A point's gain can only fall as others are chosen. So it is enough to bring the largest gain up to
        # date, again and again, until the same point still has the largest.
        updated = -1
        best = int(gains.argmax())
        while best != updated:
            gains[best] = np.maximum(to_nearest_chosen - distances[best], 0).sum()
            updated = best
            best = int(gains.argmax())
        chosen.append(best)
        to_nearest_chosen = np.minimum(to_nearest_chosen, distances[best])
    return np.array(chosen)
