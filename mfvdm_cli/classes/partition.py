"""Drawing classes from a graph: k-means over the averages around the particles, and classes apart for junk."""

from functools import partial

import numpy as np

from mfvdm_cli.classes.denoising import Denoiser, denoising_tasks
from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper, serial_map
from mfvdm_cli.steerable.clustering import assign, k_means, medoids, squared_distances
from mfvdm_cli.steerable.search import Neighbors

_STARTS = 4
_STEPS = 12
_SAMPLE_PER_CLASS = 100


def junk_class_count(classes: int, junk: int, images: int, forced: bool) -> int:
    """Junk gets half the classes that its numbers would earn, and none if there is only a trace of it."""
    if junk == images:
        return min(classes, junk)
    wanted = round(classes * junk / images / 2)
    return min(max(wanted, forced or junk > 0.1 * images / classes), classes - 1)


def _one_start(
    vectors: np.ndarray, frequencies: np.ndarray, count: int, seed: tuple[int, int]
) -> tuple[float, np.ndarray]:
    candidates = np.random.default_rng(seed).choice(
        len(vectors), min(len(vectors), 200 + 6 * count), replace=False
    )
    first = candidates[medoids(squared_distances(vectors[candidates], frequencies, mirrors=False), count)]
    centres = k_means(vectors, vectors[first], frequencies, False, _STEPS, serial_map)
    return float(assign(vectors, centres, frequencies, False, serial_map).distances.sum()), centres


def _place_batch(
    denoiser: Denoiser, centres: np.ndarray, task: tuple[np.ndarray, Neighbors]
) -> tuple[np.ndarray, ...]:
    found = assign(denoiser.averages(task), centres, denoiser.basis.frequencies, False, serial_map)
    return found.cells[:, 0], found.angles_rad


def view_classes(
    denoiser: Denoiser, graph: Neighbors, rows: np.ndarray, count: int, seed: int, mapper: Mapper
) -> tuple[np.ndarray, np.ndarray]:
    """A label below `count` for each of `rows`, and the angle that lays it on its class.

    There are no mirrors here, since RELION's poses have none: a view and its opposite are two classes.
    """
    sample = rows[spread_rows(len(rows), max(3000, _SAMPLE_PER_CLASS * count))]
    vectors = np.concatenate(list(mapper(denoiser.averages, denoising_tasks(graph, sample))))
    start = partial(_one_start, vectors, denoiser.basis.frequencies, min(count, len(vectors)))
    centres = min(mapper(start, [(seed, number) for number in range(_STARTS)]), key=lambda found: found[0])[1]
    parts = mapper(partial(_place_batch, denoiser, centres), denoising_tasks(graph, rows), "Classifying")
    labels, angles_rad = map(np.concatenate, zip(*parts, strict=True))
    return labels, angles_rad


def junk_classes(denoiser: Denoiser, rows: np.ndarray, count: int) -> np.ndarray:
    """A label below `count` for each of `rows`, from the emptiest picks to the densest."""
    ranks = np.argsort(np.argsort(power(denoiser.coefficients[rows]).sum(axis=1), kind="stable"))
    return ranks * count // max(len(rows), 1)
