"""Drawing classes from denoised images: compact patches of views, and classes apart for junk."""

import numpy as np

from mfvdm_cli.classes.grouping import compact_groups, path_lengths
from mfvdm_cli.classes.ranking import FEWEST_MOLECULES
from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.parallel import Mapper, blocks
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.clustering import Vectors, assign, deferred, k_means, medoids, squared_distances
from mfvdm_cli.steerable.rotation import cross_spectra, rotated_sums

_CLASSES_PER_JUNK_CLASS = 6  # at the least, since people come to see views
_JUNK_WEIGHT = 0.5  # of a pick, against a molecule's, in sharing out the classes
_FED_MEMBERS = 2 * FEWEST_MOLECULES  # on average, so that hardly any class has too few
_TRACE = 0.1  # of a class's even share of the picks
_FAINT_SIGNAL = 0.02  # variance against the noise's; weaker components are mostly noise, and are not raised
_CELLS_PER_CLASS = 10  # so that the borders of a class are free to follow the views
_CELL_MEMBERS = 10
_MOST_CELLS = 500
_CROWD = 200  # members, beyond which a template earns no more cells
_AMPLE_CLASS = 500  # members; larger classes would outweigh any distance to a rare molecule
_SAMPLE = 3000  # images that place the cells


def junk_labels(verdicts: np.ndarray, classes: int, forced: bool) -> tuple[np.ndarray, list[int]]:
    """One class for each kind of junk that has more than a trace, the commonest first.

    From (n,) verdicts: (n,) the junk class of each pick, or -1; and the verdict on each of those classes.
    With `forced`, there is one such class even if it stays empty.
    """
    counts = np.bincount(verdicts, minlength=len(VERDICTS))
    room = min(-(-classes // _CLASSES_PER_JUNK_CLASS), classes - int(counts[PARTICLE] > 0))
    counts[PARTICLE], trace = -1, _TRACE * len(verdicts) / classes
    wanted = max(np.count_nonzero(counts > trace), int(forced or np.count_nonzero(verdicts) > trace))
    kinds = np.argsort(-counts, kind="stable")[: min(wanted, room)]
    labels = np.full(len(VERDICTS), len(kinds) - 1)  # rarer kinds join the last
    labels[kinds], labels[PARTICLE] = np.arange(len(kinds)), -1
    return labels[verdicts], kinds.tolist()


def junk_class_counts(counts: np.ndarray, kinds: list[int], images: int, classes: int) -> np.ndarray:
    """For each of the kinds from `junk_labels`, with so many picks. Junk that has shapes may show several."""
    shaped = [VERDICTS[kind] not in SHAPELESS for kind in kinds]
    wishes = np.minimum(_JUNK_WEIGHT * counts * classes / images, counts / _FED_MEMBERS) * shaped
    given = np.ones(len(kinds), int)
    while 0 < given.sum() < classes // _CLASSES_PER_JUNK_CLASS and (wishes - given).max() >= 1:
        given[(wishes / given * (wishes - given >= 1)).argmax()] += 1
    return given


def fed_classes(wanted: int, images: int) -> int:
    """As many of the classes as so many images can fill."""
    return min(wanted, max(images // _FED_MEMBERS, int(images > 0)))


def view_vectors(projections: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """(n, C) projections at unit length, with fine detail raised to count like the outline. In place."""
    projections /= np.sqrt(signal + _FAINT_SIGNAL).astype(np.float32)
    for rows in blocks(len(projections), 4096):
        projections[rows] = unit_rows(projections[rows])
    return projections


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


def _viable_groups(
    paths: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator, mapper: Mapper
) -> np.ndarray:
    """As `compact_groups`. Strays that would make too small a class join their nearest cell instead."""
    kept = np.arange(len(weights))
    while True:
        found = compact_groups(paths[np.ix_(kept, kept)], weights[kept], count, rng, mapper)
        viable = np.bincount(found, weights[kept])[found] >= FEWEST_MOLECULES
        if viable.all() or np.count_nonzero(viable) < count or weights.sum() < _FED_MEMBERS * count:
            break
        kept = kept[viable]
    groups = found[paths[:, kept].argmin(axis=1)]
    groups[kept] = found
    return groups


def view_classes(
    vectors: Vectors,
    frequencies: np.ndarray,
    crowds: np.ndarray,
    count: int,
    seed: int,
    mapper: Mapper,
    families: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A label below `count` for each of (n, C) view vectors, and the angle that lays it on its class.

    The images fall into many small cells, and cells that are joined by short steps form a class. Far views
    can look alike, but no chain of near views connects them. There are no mirrors here, since RELION's poses
    have none: a view and its opposite are two classes.

    `crowds` (n,) says how many images share each one's template, so that a rare view gets a cell at any size.
    Likewise, the rarest of the (n,) `families` needs no more images for a class in a larger set.
    """
    rng, n = np.random.default_rng(seed), len(vectors)
    cells = min(max(count, min(_CELLS_PER_CLASS * count, n // _CELL_MEMBERS, _MOST_CELLS)), n)
    chances = 1 / np.maximum(crowds, _CROWD)
    sample = rng.choice(
        n, min(n, max(_SAMPLE, _CELL_MEMBERS * cells)), replace=False, p=chances / chances.sum()
    )
    vectors = deferred(vectors)
    sources = [vectors.source(sample[rows]) for rows in blocks(len(sample), 512)]
    centres = cell_centres(
        np.concatenate(list(mapper(vectors.compute, sources))), frequencies, cells, rng, mapper
    )
    found = assign(vectors, centres, frequencies, False, mapper)
    places, angles_rad = found.cells[:, 0], found.angles_rad

    weights = np.bincount(places, minlength=cells) + 1e-3
    paths = path_lengths(np.sqrt(squared_distances(centres, frequencies, False, mapper))) ** 2
    if families is not None and families.any():
        kinds = int(families.max()) + 1
        owners = (
            np.bincount(places * kinds + families, minlength=cells * kinds)
            .reshape(cells, kinds)
            .argmax(axis=1)
        )
        paths[owners[:, None] != owners] *= max(n / count / _AMPLE_CLASS, 1)
    groups = _viable_groups(paths, weights, min(count, cells), rng, mapper)
    turns_rad = _angles_within_groups(centres, frequencies, groups, weights, paths)
    return groups[places], angles_rad + turns_rad[places]
