"""Drawing the classes: sharing them between molecules and junk, and clustering similar views.

Views are clustered in two stages. k-means first sorts the images into many small *cells*, and neighbouring
cells are then grouped into classes. See steps 1 and 2 of "Classes: `average`" in docs/method.md.

A kind of junk is named by its index in VERDICTS. An *even share* is the number of picks divided by the number
of classes.
"""

import math
from collections.abc import Sequence

import numpy as np

from mfvdm_cli.classes.grouping import compute_path_lengths, find_compact_groups
from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.parallel import Mapper, cut_into_blocks
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.clustering import (
    Vectors,
    assign,
    choose_medoids,
    compute_squared_distances,
    run_k_means,
    wrap_as_deferred,
)
from mfvdm_cli.steerable.rotation import compute_cross_spectra, sum_aligned_coefficients

_IS_SHAPELESS = np.isin(VERDICTS, SHAPELESS)
# Where junk is rare, there is room for one kind of it per this many classes, rounded up. People come to see
# the molecule's views.
_CLASSES_PER_JUNK_KIND = 6
# A kind of junk with at most this part of an even share is a mere trace, and earns no class.
_TRACE_SHARE = 0.1
# A class needs this many molecules to show a view: three for each half set.
FEWEST_MOLECULES = 6
# The classes get at least this many members on average, so that hardly any has too few to show a view.
_LEAST_MEAN_MEMBERS = 2 * FEWEST_MOLECULES
# Components whose signal variance is below this, relative to the noise's, are mostly noise. They are not
# scaled up any further in a view vector.
_FAINT_SIGNAL_VARIANCE = 0.02

# A class is made of about this many cells, so that its borders are free to follow the views. There are fewer
# if a cell would otherwise have under _IMAGES_PER_CELL images, or if there would be over _MOST_CELLS.
_CELLS_PER_CLASS = 10
_IMAGES_PER_CELL = 10
_MOST_CELLS = 500
# The cells are placed on a sample of this many images, or of more if there are very many cells.
_CELL_SAMPLE_IMAGES = 3000
# A template with more members than this gets no more of that sample, and so no more cells.
_COMMON_TEMPLATE_MEMBERS = 200
# Classes with more members than this would outweigh any distance to a rare molecule. Beyond this mean size,
# the squared distances between families therefore grow in proportion to it.
_LARGE_CLASS_MEMBERS = 500


def choose_junk_kinds(
    verdicts: np.ndarray, class_count: int, *, needs_junk_class: bool
) -> tuple[np.ndarray, list[int]]:
    """Choose the kinds of junk that get classes, and give each junk pick to one of them.

    `verdicts` (n,) are indices into VERDICTS. With `needs_junk_class`, one kind is chosen even if it has no
    picks, unless that would take the molecules' only class.

    Returns (n,) the index of each pick's kind among the chosen ones, and the list of chosen kinds. The index
    is -1 for the molecules. If no kind is chosen, it is -1 for junk too, which then stays with the molecules.
    """
    pick_counts = np.bincount(verdicts, minlength=len(VERDICTS))
    kinds = _list_kinds_with_classes(pick_counts, class_count, needs_junk_class)
    return find_host_kinds(kinds)[verdicts], kinds


def find_host_kinds(kinds: Sequence[int]) -> np.ndarray:
    """Find which of the listed kinds of junk takes the picks of each verdict.

    A kind that is not listed joins the last listed one that is like it in having a shape or in having none.
    If there is no such kind, it joins the last of all. Returns (len(VERDICTS),) indices into `kinds`, with -1
    for the molecules, and for every verdict if `kinds` is empty.
    """
    hosts = np.full(len(VERDICTS), len(kinds) - 1)
    for index, kind in enumerate(kinds):
        hosts[_IS_SHAPELESS[kind] == _IS_SHAPELESS] = index
    for index, kind in enumerate(kinds):
        hosts[kind] = index
    hosts[PARTICLE] = -1
    return hosts


def _list_kinds_with_classes(pick_counts: np.ndarray, class_count: int, needs_junk_class: bool) -> list[int]:
    """List the kinds of junk that have more than a trace of the picks, as far as there is room for them.

    `pick_counts` (len(VERDICTS),) are the picks of each verdict. The commonest kind comes first.
    """
    even_share = max(pick_counts.sum(), 1) / class_count
    trace = _TRACE_SHARE * even_share
    commonest_first = np.argsort(-pick_counts, kind="stable").tolist()
    junk_kinds = [kind for kind in commonest_first if kind != PARTICLE]
    junk_picks = pick_counts[junk_kinds].sum()

    least_room = math.ceil(class_count / _CLASSES_PER_JUNK_KIND)
    proportional_room = min(round(junk_picks / even_share), class_count // 2)
    room = max(least_room, proportional_room)
    if pick_counts[PARTICLE]:
        room = min(room, class_count - 1)

    kinds = [kind for kind in junk_kinds if pick_counts[kind] > trace]
    if not kinds and (needs_junk_class or junk_picks > trace):
        kinds = junk_kinds[:1]
    kinds = kinds[:room]
    if not kinds or _IS_SHAPELESS[kinds].any():
        return kinds

    # Every chosen kind is aligned, and the shapeless picks would join the last. Aligned, their noise would
    # add up to a phantom of the molecule, so they get a class of their own unless they are a mere trace.
    shapeless_picks = pick_counts[_IS_SHAPELESS].sum()
    if shapeless_picks <= _TRACE_SHARE * min(pick_counts[kinds[-1]], even_share):
        return kinds
    kinds = kinds[: room - 1]
    if not kinds:
        # The only class of junk then holds matter of all shapes too.
        return [VERDICTS.index("clutter")]
    commonest_shapeless = next(kind for kind in junk_kinds if _IS_SHAPELESS[kind])
    return [*kinds, commonest_shapeless]


def allot_junk_classes(
    pick_counts: np.ndarray, kinds: list[int], image_count: int, class_count: int
) -> np.ndarray:
    """Return how many classes each of the kinds from `choose_junk_kinds` gets, given its number of picks.

    Every kind gets one class. Shapeless junk has nothing to show, and gets no more. Junk that has a shape
    gets the share of the classes that it has of the picks, so that molecules which were taken for junk can
    show. But kinds get further classes only until junk has a third of all, since the molecules' classes blur
    if they are few.
    """
    proportional = pick_counts * class_count // image_count
    deserved = np.minimum(proportional, pick_counts // _LEAST_MEAN_MEMBERS)
    deserved[_IS_SHAPELESS[kinds]] = 1
    allotted = np.ones(len(kinds), int)
    while allotted.sum() < class_count // 3 and (allotted < deserved).any():
        members_per_class = np.where(allotted < deserved, pick_counts / allotted, 0)
        allotted[members_per_class.argmax()] += 1
    return allotted


def count_fillable_classes(wanted: int, images: int) -> int:
    """Return how many of the `wanted` classes this many images can fill: one for every twelve images.

    Fewer than twelve images fill one class, and no images fill none.
    """
    if images == 0:
        return min(wanted, 0)
    return min(wanted, max(images // _LEAST_MEAN_MEMBERS, 1))


def make_view_vectors(projections: np.ndarray, signal_variances: np.ndarray) -> np.ndarray:
    """Turn (n, C) estimated projections into unit vectors, whose distances tell views apart.

    Each component is divided by the standard deviation of its signal, so that fine detail counts as much as
    the outline. `projections` is overwritten and returned.
    """
    projections *= ((signal_variances + _FAINT_SIGNAL_VARIANCE) ** -0.5).astype(np.float32)
    for rows in cut_into_blocks(len(projections), 4096):
        projections[rows] = normalise_rows(projections[rows])
    return projections


def cluster_views(
    vectors: Vectors,
    frequencies: np.ndarray,
    template_sizes: np.ndarray,
    class_count: int,
    seed: int,
    mapper: Mapper,
    families: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Cluster (n, C) view vectors, whose components have these angular `frequencies`, into classes.

    The images fall into many small cells, and cells that are joined by short steps form a class. Distant
    views can look alike, but no chain of near views connects them. No image is mirrored, since RELION's 2D
    poses have no mirror. A view and its opposite are therefore two classes.

    `template_sizes` (n,) says how many images share each one's template, so that a rare view gets a cell in a
    set of any size. Likewise, a rare one of the (n,) `families` needs no more images for a class of its own
    in a large set than in a small one. Mixing families in a class is penalised, and not forbidden.

    Returns the (n,) class of each image, below `class_count`, and the (n,) angle that lays it on that class.
    """
    rng = np.random.default_rng(seed)
    image_count = len(vectors)
    wanted_cells = min(_CELLS_PER_CLASS * class_count, image_count // _IMAGES_PER_CELL, _MOST_CELLS)
    cell_count = min(max(class_count, wanted_cells), image_count)

    centres = place_cell_centres(
        _sample_vectors(vectors, template_sizes, cell_count, rng, mapper),
        frequencies,
        cell_count,
        rng,
        mapper,
    )
    nearest = assign(vectors, centres, frequencies, mirrors=False, mapper=mapper)
    cell_of_image = nearest.cells[:, 0]
    # The grouping needs positive weights, and a cell may be empty.
    cell_weights = np.bincount(cell_of_image, minlength=cell_count) + 1e-3

    direct_distances = np.sqrt(compute_squared_distances(centres, frequencies, mirrors=False, mapper=mapper))
    squared_paths = compute_path_lengths(direct_distances) ** 2
    if families is not None and families.any():
        cell_families = _find_majority_families(cell_of_image, families, cell_count)
        crosses_families = cell_families[:, None] != cell_families
        squared_paths[crosses_families] *= max(image_count / class_count / _LARGE_CLASS_MEMBERS, 1)

    class_of_cell = _group_into_viable_classes(
        squared_paths, cell_weights, min(class_count, cell_count), rng, mapper
    )
    cell_angles_rad = _align_cells(centres, frequencies, class_of_cell, cell_weights, squared_paths)
    return class_of_cell[cell_of_image], nearest.angles_rad + cell_angles_rad[cell_of_image]


def _sample_vectors(
    vectors: Vectors, template_sizes: np.ndarray, cell_count: int, rng: np.random.Generator, mapper: Mapper
) -> np.ndarray:
    """Draw the view vectors on which the cells are placed, with the common views thinned out."""
    image_count = len(vectors)
    sample_size = min(image_count, max(_CELL_SAMPLE_IMAGES, _IMAGES_PER_CELL * cell_count))
    chances = 1 / np.maximum(template_sizes, _COMMON_TEMPLATE_MEMBERS)
    sample = rng.choice(image_count, sample_size, replace=False, p=chances / chances.sum())
    vectors = wrap_as_deferred(vectors)
    sources = [vectors.source(sample[block]) for block in cut_into_blocks(sample_size, 512)]
    return np.concatenate(list(mapper(vectors.compute, sources)))


def place_cell_centres(
    vectors: np.ndarray, frequencies: np.ndarray, cell_count: int, rng: np.random.Generator, mapper: Mapper
) -> np.ndarray:
    """Place (cell_count, C) centres among (n, C) unit vectors, by medoids and two steps of k-means.

    The centres are kept at unit length. A plain mean of unlike views is short, and so lies near to
    everything. Such cells would draw in the views that have no close centre, and merge into a blurred class.
    """
    candidate_count = min(len(vectors), 2 * cell_count)
    candidates = vectors[rng.choice(len(vectors), candidate_count, replace=False)]
    distances = compute_squared_distances(candidates, frequencies, mirrors=False, mapper=mapper)
    centres = candidates[choose_medoids(distances, cell_count)]
    for _ in range(2):
        centres = normalise_rows(
            run_k_means(vectors, centres, frequencies, mirrors=False, steps=1, mapper=mapper)
        )
    return centres


def _find_majority_families(cell_of_image: np.ndarray, families: np.ndarray, cell_count: int) -> np.ndarray:
    """Return the (cell_count,) family that has the most images in each cell."""
    family_count = int(families.max()) + 1
    counts = np.bincount(cell_of_image * family_count + families, minlength=cell_count * family_count)
    return counts.reshape(cell_count, family_count).argmax(axis=1)


def _group_into_viable_classes(
    squared_paths: np.ndarray, weights: np.ndarray, class_count: int, rng: np.random.Generator, mapper: Mapper
) -> np.ndarray:
    """Group the cells into classes, avoiding classes that are too small to be reliable.

    The cells of such a class are left out, and the others are grouped again. At the end, each cell that was
    left out joins the class of the nearest cell. Returns the class of each cell.
    """
    has_too_few_images = weights.sum() < _LEAST_MEAN_MEMBERS * class_count
    kept_cells = np.arange(len(weights))
    while True:
        kept_paths = squared_paths[np.ix_(kept_cells, kept_cells)]
        kept_classes = find_compact_groups(kept_paths, weights[kept_cells], class_count, rng, mapper)
        class_sizes = np.bincount(kept_classes, weights[kept_cells])
        is_in_viable_class = class_sizes[kept_classes] >= FEWEST_MOLECULES
        would_leave_too_few_cells = np.count_nonzero(is_in_viable_class) < class_count
        if is_in_viable_class.all() or would_leave_too_few_cells or has_too_few_images:
            break
        kept_cells = kept_cells[is_in_viable_class]

    nearest_kept_cell = squared_paths[:, kept_cells].argmin(axis=1)
    class_of_cell = kept_classes[nearest_kept_cell]
    class_of_cell[kept_cells] = kept_classes
    return class_of_cell


def _align_cells(
    centres: np.ndarray,
    frequencies: np.ndarray,
    class_of_cell: np.ndarray,
    weights: np.ndarray,
    squared_paths: np.ndarray,
) -> np.ndarray:
    """Find the angle that lays each cell's centre on its class's mean.

    The first reference of a class is its most central cell. The mean of the aligned cells then replaces it.
    """
    class_count = int(class_of_cell.max()) + 1
    are_classmates = class_of_cell[:, None] == class_of_cell
    distances_to_classmates = (squared_paths * are_classmates) @ weights
    is_in_class = class_of_cell == np.arange(class_count)[:, None]
    central_cells = np.where(is_in_class, distances_to_classmates, np.inf).argmin(axis=1)

    cells = np.arange(len(centres))
    mirrored = np.zeros(len(centres), bool)
    means = centres[central_cells]
    for _ in range(3):
        spectra = compute_cross_spectra(centres, means, frequencies, cells, class_of_cell, mirrored)
        # The best angle turns the mean onto the cell, so its negative turns the cell onto the mean.
        angles_rad = -find_best_angles(spectra)[0]
        means = sum_aligned_coefficients(
            centres, frequencies, class_count, class_of_cell, cells, mirrored, angles_rad, weights
        )
    return angles_rad
