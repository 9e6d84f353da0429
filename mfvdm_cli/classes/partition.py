"""Drawing classes from denoised images: compact patches of views, and classes apart for junk."""

import math
from collections.abc import Sequence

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

_IS_SHAPELESS = np.isin(VERDICTS, SHAPELESS)
_CLASSES_PER_KIND = 6  # where junk is rare, since people come to see views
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
    """Choose the kinds of junk that get classes, and give each junk pick to one of them.

    From (n,) places in VERDICTS, this returns (n,) each pick's place among the chosen kinds, or -1 if it
    stays with the molecules, and the chosen kinds. With `forced`, one is chosen even if it has no picks.
    """
    counts = np.bincount(verdicts, minlength=len(VERDICTS))
    kinds = _kinds_with_classes(counts, classes, forced)
    return junk_hosts(kinds)[verdicts], kinds


def junk_hosts(kinds: Sequence[int]) -> np.ndarray:
    """Return (len(VERDICTS),) the place in `kinds` that takes the picks of each verdict, or -1 for none.

    A kind that is not listed joins the last that is shapeless, or has a shape, as it does itself. It joins
    the last of all only if there is no such kind.
    """
    hosts = np.full(len(VERDICTS), len(kinds) - 1)
    for place, kind in enumerate(kinds):
        hosts[_IS_SHAPELESS[kind] == _IS_SHAPELESS] = place
    for place, kind in enumerate(kinds):
        hosts[kind] = place
    hosts[PARTICLE] = -1
    return hosts


def _kinds_with_classes(counts: np.ndarray, classes: int, forced: bool) -> list[int]:
    """List the kinds of junk that have more than a trace of the picks, as far as there is room for them.

    `counts` (len(VERDICTS),) are the picks of each verdict. The commonest kind comes first.
    """
    even_share = max(counts.sum(), 1) / classes
    trace = _TRACE * even_share
    junk = [kind for kind in np.argsort(-counts, kind="stable").tolist() if kind != PARTICLE]
    junk_picks = counts[junk].sum()
    room = max(math.ceil(classes / _CLASSES_PER_KIND), min(round(junk_picks / even_share), classes // 2))
    if counts[PARTICLE]:
        room = min(room, classes - 1)

    kinds = [kind for kind in junk if counts[kind] > trace]
    if not kinds and (forced or junk_picks > trace):
        kinds = junk[:1]
    kinds = kinds[:room]
    if not kinds or _IS_SHAPELESS[kinds].any():
        return kinds

    # Aligned, the noise of shapeless picks would add up to a phantom, so no aligned class takes over a trace.
    shapeless_picks = counts[_IS_SHAPELESS].sum()
    if shapeless_picks <= _TRACE * min(counts[kinds[-1]], even_share):
        return kinds
    kinds = kinds[: room - 1]
    if not kinds:  # The only class of junk then holds matter of all shapes too.
        return [VERDICTS.index("clutter")]
    return [*kinds, next(kind for kind in junk if _IS_SHAPELESS[kind])]


def junk_class_counts(counts: np.ndarray, kinds: list[int], images: int, classes: int) -> np.ndarray:
    """Return how many classes each of the kinds from `junk_labels` gets, given its `counts` of picks.

    Junk that has a shape gets the share of the classes that it has of the picks, so that molecules which were
    taken for junk can show. Shapeless junk has nothing to show, and gets one class for each kind. Half of
    the classes are left to the molecules, however rare they are.
    """
    fair = np.minimum(counts * classes // images, counts // _FED_MEMBERS)
    fair[_IS_SHAPELESS[kinds]] = 1
    given = np.ones(len(kinds), int)
    while given.sum() < classes // 2 and (given < fair).any():
        members_per_class = np.where(given < fair, counts / given, 0)
        given[members_per_class.argmax()] += 1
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
    rows = np.arange(len(centres))
    plain = np.zeros(len(centres), bool)
    count = int(groups.max()) + 1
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
    rng = np.random.default_rng(seed)
    n = len(vectors)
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
    places = found.cells[:, 0]
    angles_rad = found.angles_rad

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
