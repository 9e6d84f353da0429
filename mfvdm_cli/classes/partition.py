"""Drawing classes from a graph: compact patches of views, and classes apart for junk."""

from functools import partial

import numpy as np

from mfvdm_cli.classes.denoising import Denoiser, denoising_tasks
from mfvdm_cli.classes.grouping import compact_groups, path_lengths
from mfvdm_cli.imaging.fourier import power, unit_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper, serial_map
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.clustering import assign, k_means, medoids, squared_distances
from mfvdm_cli.steerable.rotation import cross_spectra, rotated_sums
from mfvdm_cli.steerable.search import Neighbors

_NEIGHBORS = 12  # more would blur the borders between classes
_CELLS_PER_CLASS = 10
_MOST_CELLS = 500


def junk_class_count(classes: int, junk: int, images: int, forced: bool) -> int:
    """Junk gets half the classes that its numbers would earn, and none if there is only a trace of it."""
    if junk == images:
        return min(classes, junk)
    wanted = round(classes * junk / images / 2)
    return min(max(wanted, forced or junk > 0.1 * images / classes), classes - 1)


def _features(denoiser: Denoiser, task: tuple[np.ndarray, Neighbors]) -> np.ndarray:
    """The averages around some images, with fine detail raised to count like the outline, at unit length."""
    return unit_rows(denoiser.averages(task) / np.sqrt(denoiser.signal + 0.03))


def cell_centres(
    vectors: np.ndarray, frequencies: np.ndarray, count: int, rng: np.random.Generator, mapper: Mapper
) -> np.ndarray:
    """(count, C) centres for (n, C) unit vectors, of unit length too.

    A plain mean of unlike views is short, and so lies near to everything. Such cells draw in the views that
    have no close centre, and merge into one blurred class.
    """
    candidates = vectors[rng.choice(len(vectors), min(len(vectors), 2 * count), replace=False)]
    centres = candidates[medoids(squared_distances(candidates, frequencies, False, mapper), count)]
    for _ in range(2):
        centres = unit_rows(k_means(vectors, centres, frequencies, False, 1, mapper))
    return centres


def _place_batch(
    denoiser: Denoiser, centres: np.ndarray, task: tuple[np.ndarray, Neighbors]
) -> tuple[np.ndarray, ...]:
    found = assign(_features(denoiser, task), centres, denoiser.basis.frequencies, False, serial_map)
    return found.cells[:, 0], found.angles_rad


def _angles_within_groups(
    centres: np.ndarray, frequencies: np.ndarray, groups: np.ndarray, weights: np.ndarray, paths: np.ndarray
) -> np.ndarray:
    """The angle that lays each centre on its group's mean, starting from the group's most central member."""
    rows, plain, count = np.arange(len(centres)), np.zeros(len(centres), bool), int(groups.max()) + 1
    spreads = (paths * (groups[:, None] == groups)) @ weights
    means = centres[np.where(groups == np.arange(count)[:, None], spreads, np.inf).argmin(axis=1)]
    for _ in range(3):
        angles_rad = -best_angles(cross_spectra(centres, means, frequencies, rows, groups, plain))[0]
        means = rotated_sums(centres, frequencies, count, groups, rows, plain, angles_rad, weights)
    return angles_rad


def view_classes(
    denoiser: Denoiser, graph: Neighbors, rows: np.ndarray, count: int, seed: int, mapper: Mapper
) -> tuple[np.ndarray, np.ndarray]:
    """A label below `count` for each of `rows`, and the angle that lays it on its class.

    The images fall into many small cells, and cells that are joined by short steps form a class. Far views
    can look alike, but no chain of near views connects them. There are no mirrors here, since RELION's poses
    have none: a view and its opposite are two classes.
    """
    rng, frequencies, graph = np.random.default_rng(seed), denoiser.basis.frequencies, graph.first(_NEIGHBORS)
    cells = min(max(count, min(_CELLS_PER_CLASS * count, len(rows) // 10, _MOST_CELLS)), len(rows))
    sample = rows[spread_rows(len(rows), max(3000, 10 * cells))]
    vectors = np.concatenate(list(mapper(partial(_features, denoiser), denoising_tasks(graph, sample))))
    centres = cell_centres(vectors, frequencies, cells, rng, mapper)
    parts = mapper(partial(_place_batch, denoiser, centres), denoising_tasks(graph, rows), "Classifying")
    places, angles_rad = map(np.concatenate, zip(*parts, strict=True))

    weights = np.bincount(places, minlength=cells) + 1e-3
    paths = path_lengths(np.sqrt(squared_distances(centres, frequencies, False, mapper))) ** 2
    groups = compact_groups(paths, weights, min(count, cells), rng, mapper)
    return groups[places], angles_rad + _angles_within_groups(centres, frequencies, groups, weights, paths)[
        places
    ]


def junk_classes(denoiser: Denoiser, rows: np.ndarray, count: int) -> np.ndarray:
    """A label below `count` for each of `rows`, from the emptiest picks to the densest."""
    ranks = np.argsort(np.argsort(power(denoiser.coefficients[rows]).sum(axis=1), kind="stable"))
    return ranks * count // max(len(rows), 1)
