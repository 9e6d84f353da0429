"""Giving every image a class and a first pose.

Junk is set apart by its kind. The other images are grouped by an estimate of their noise-free projection,
which comes from the templates of a fit or, if the graph has none, from each image's neighbours. See steps 1
and 2 of "Classes: `average`" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.compositions import find_pick_compositions
from mfvdm_cli.classes.denoising import fit_denoiser, plan_denoising_tasks
from mfvdm_cli.classes.partition import (
    allot_junk_classes,
    choose_junk_kinds,
    cluster_views,
    count_fillable_classes,
    make_view_vectors,
)
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc, normalise_rows
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS, pick_verdicts
from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches
from mfvdm_cli.matching.posterior import choose_strongest_components, estimate_batch, measure_pose_certainty
from mfvdm_cli.matching.seeding import drop_votes
from mfvdm_cli.parallel import Deferred, Mapper, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.search import Neighbors

# The certainty of poses is extended to finer rings by its lowest value in this many of the last rings.
_LAST_RINGS = 4
# This many members stand for a class when its certainty and its family are measured.
_SAMPLED_MEMBERS = 200
# Without templates, a projection is estimated on at most this many basis functions, from this many
# neighbours. More neighbours would blur the borders between classes.
_DENOISING_COMPONENTS = 160
_DENOISING_NEIGHBORS = 12

# Given (m,) rows, a number of classes and their kind, this returns each row's class, counted from 0, and the
# angle that lays it on that class.
_Clustering = Callable[[np.ndarray, int, str], tuple[np.ndarray, np.ndarray]]


def choose_class_count(images: int) -> int:
    """Return the default number of classes: half the square root of the number of images, up to 100.

    A set of under 100 images gets one class for every 20 images, and at least one.
    """
    if images < 100:
        return max(images // 20, 1)
    return int(np.clip(np.sqrt(images) / 2, 1, 100))


def get_image_verdicts(fit: Fit, scores: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Return the (n,) verdict on each image, as an index into VERDICTS.

    An image whose particle score is below a half gets its likeliest kind of junk.
    """
    junk_verdicts = pick_verdicts(fit.matches, fit.verdicts, mapper)
    return np.where(scores < 0.5, junk_verdicts, PARTICLE)


def clear_verdicts(fit: Fit) -> Fit:
    """Return a fit in which every template counts as a view of a molecule, as --keep-junk asks."""
    return replace(fit, verdicts=np.zeros_like(fit.verdicts), assessment=None)


def assign_by_fit(
    images: Images, fit: Fit, scores: np.ndarray, classes: int, spare: bool, context: Context
) -> Assignment:
    """Divide the images among at most `classes` classes, by the projections that a fit estimates for them.

    `scores` (n,) are the particle scores. `spare` asks for a class of junk even if none of these images goes
    to it, so that the images that were set aside have a class to be listed in.
    """

    def cluster(rows: np.ndarray, class_count: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
        families = find_view_families(images, fit, rows, kind, context.map)
        vectors, frequencies, templates = estimate_view_vectors(images, fit, rows, kind, families)
        template_sizes = np.bincount(templates)[templates]
        return cluster_views(
            vectors, frequencies, template_sizes, class_count, context.seed, context.map, families
        )

    verdicts = get_image_verdicts(fit, scores, context.map)
    return _assign_by_kind(images, verdicts, fit.matches.origins_px, fit.radius_px, classes, spare, cluster)


def assign_by_edges(
    images: Images,
    graph: Neighbors,
    origins_px: np.ndarray,
    radius_px: float,
    scores: np.ndarray,
    classes: int,
    spare: bool,
    context: Context,
) -> Assignment:
    """Divide the images among classes as `assign_by_fit` does, but from a graph that has no templates.

    Each image's projection is estimated from its nearest neighbours. Nothing tells the kinds of junk apart
    here, so every pick that scores below a half counts as empty ice.
    """
    mapper = context.map

    def cluster(rows: np.ndarray, class_count: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
        basis = images.basis(radius_px)
        denoiser = fit_denoiser(basis, images.spectra, graph, origins_px, _DENOISING_COMPONENTS, mapper)
        tasks = plan_denoising_tasks(graph.first(_DENOISING_NEIGHBORS), rows)
        projections = np.concatenate(list(mapper(denoiser.averages, tasks, "Denoising")))
        vectors = make_view_vectors(projections, denoiser.signal)
        template_sizes = np.ones(len(rows))
        return cluster_views(
            vectors, denoiser.basis.frequencies, template_sizes, class_count, context.seed, mapper
        )

    verdicts = np.where(scores < 0.5, EMPTY, PARTICLE)
    return _assign_by_kind(images, verdicts, origins_px, radius_px, classes, spare, cluster)


def _assign_by_kind(
    images: Images,
    verdicts: np.ndarray,
    origins_px: np.ndarray,
    radius_px: float,
    class_count: int,
    needs_junk_class: bool,
    cluster: _Clustering,
) -> Assignment:
    """Share the classes between the molecules and the kinds of junk, and cluster each kind's images.

    The molecules' classes come first. There are fewer than `class_count` if the images cannot fill them.
    """
    image_count = len(verdicts)
    junk_groups, junk_kinds = choose_junk_kinds(verdicts, class_count, needs_junk_class=needs_junk_class)
    # Group 0 holds the molecules, and each further group one of the chosen kinds of junk.
    groups = junk_groups + 1
    group_kinds = [VERDICTS[verdict] for verdict in (PARTICLE, *junk_kinds)]
    group_sizes = np.bincount(groups, minlength=len(group_kinds))
    junk_class_counts = allot_junk_classes(group_sizes[1:], junk_kinds, image_count, class_count)
    view_class_count = count_fillable_classes(class_count - junk_class_counts.sum(), group_sizes[0])
    class_counts = np.append(view_class_count, junk_class_counts).tolist()

    labels = np.zeros(image_count, int)
    angles_rad = np.zeros(image_count)
    origins_px = origins_px.copy()
    class_kinds: list[str] = []
    for group, (kind, count) in enumerate(zip(group_kinds, class_counts, strict=True)):
        rows = np.flatnonzero(groups == group)
        if kind in SHAPELESS:
            origins_px[rows] = images.picks_px[rows]
        elif len(rows):
            labels[rows], angles_rad[rows] = cluster(rows, count, kind)
        labels[rows] += len(class_kinds)
        class_kinds += [kind] * count
    return Assignment.new(labels, angles_rad, origins_px / images.box, class_kinds, radius_px / images.box)


def estimate_view_vectors(
    images: Images, fit: Fit, rows: np.ndarray, kind: str, families: np.ndarray
) -> tuple[Deferred[np.ndarray], np.ndarray, np.ndarray]:
    """Describe the view in each of the (m,) `rows` by a unit vector, for clustering into classes of a `kind`.

    The vector is the image's posterior mean projection, on the basis functions that tell the templates apart.
    If the (m,) `families` differ, each has one further coordinate, which is 1 for its own images before the
    vector is normalised. That sets the families apart, but does not forbid a class to mix them.

    Returns the (m, C) vectors, which are computed when they are needed, their (C,) angular frequencies, and
    the (m,) template of each image's first pose.
    """
    is_excluded = _find_excluded_templates(fit, kind)
    mixture = replace(fit.mixture, templates=fit.mixture.templates[~is_excluded])
    basis, components = choose_strongest_components(mixture)
    template_power = compute_power(mixture.templates[:, components]).mean(axis=0)
    signal_variances = basis.smoother @ (template_power / basis.freedoms)

    coordinate_count = int(families.max()) + 1 if families.any() else 0

    def get_source(some: slice | np.ndarray) -> tuple[Spectra, Matches, np.ndarray]:
        family_coordinates = families[some, None] == np.arange(coordinate_count)
        return images.spectra[rows[some]], fit.matches[rows[some]], family_coordinates.astype(np.float32)

    templates = fit.mixture.templates[:, components]
    compute = partial(_compute_view_vectors, basis, templates, is_excluded, signal_variances)
    # The coordinates of the families do not change under a rotation, so their angular frequency is 0.
    frequencies = np.pad(basis.frequencies, (coordinate_count, 0))
    return Deferred(len(rows), get_source, compute), frequencies, fit.matches.templates[rows, 0]


def _compute_view_vectors(
    basis: Basis,
    templates: np.ndarray,
    is_excluded: np.ndarray,
    signal_variances: np.ndarray,
    source: tuple[Spectra, Matches, np.ndarray],
) -> np.ndarray:
    """Compute the vectors of `estimate_view_vectors` for one batch of images."""
    spectra, matches, family_coordinates = source
    matches = drop_votes(matches, is_excluded)
    projections = estimate_batch(basis, templates, (spectra, matches))[0]
    vectors = make_view_vectors(projections, signal_variances)
    if not family_coordinates.size:
        return vectors
    return normalise_rows(np.hstack([family_coordinates, vectors]))


def _find_excluded_templates(fit: Fit, kind: str) -> np.ndarray:
    """Mark the (M,) templates that must not shape the classes of this kind.

    The molecules' classes ignore the templates of junk, unless there are no others.
    """
    is_junk = fit.verdicts != PARTICLE
    if kind == "particle" and not is_junk.all():
        return is_junk
    return np.zeros_like(is_junk)


def find_view_families(images: Images, fit: Fit, rows: np.ndarray, kind: str, mapper: Mapper) -> np.ndarray:
    """Return the family of each of the (m,) `rows`, with each composition counted as a family of its own.

    Classes of junk take no notice of families, so for those every image is in family 0.
    """
    if kind != "particle":
        return np.zeros(len(rows), int)
    return find_pick_compositions(images, fit, rows, mapper)


def measure_class_certainties(fit: Fit | None, assignment: Assignment) -> np.ndarray:
    """Measure how well the poses of each class's members are determined, in each Fourier ring.

    Returns (K, rings) from `measure_pose_certainty`, which is c in "Resolution" of docs/method.md. They are 1
    for classes whose poses owe nothing to a template. Without a fit, that is all of them, and the result is
    (K, 1).
    """
    class_count = len(assignment.kinds)
    if fit is None:
        return np.ones((class_count, 1))
    basis = fit.mixture.basis
    certainties = np.ones((class_count, basis.disc.ring_count))
    for label in np.flatnonzero(assignment.is_aligned & (assignment.counts > 0)):
        is_excluded = _find_excluded_templates(fit, assignment.kinds[label])
        matches = drop_votes(fit.matches[_sample_members(assignment, label)], is_excluded)
        certainties[label] = measure_pose_certainty(basis, fit.mixture.templates, matches)

    # If the poses were found at finer pixels, they are no more certain there than in the last rings here.
    finer_rings = max(get_half_disc(fit.matching_box).ring_count - basis.disc.ring_count, 0)
    return np.pad(certainties, ((0, 0), (0, finer_rings)), "minimum", stat_length=_LAST_RINGS)


def find_class_families(fit: Fit | None, assignment: Assignment, scores: np.ndarray) -> np.ndarray:
    """Return the family number of each class, as `Classification.families` holds it, from (n,) scores.

    Returns (K,) numbers. The molecules come first, from 1, in falling order of their picks. Each kind of junk
    that has a shape follows as one further family. Shapeless junk and classes without members get 0.
    """
    counts = assignment.counts
    verdicts = np.array([VERDICTS.index(kind) for kind in assignment.kinds])
    molecules = np.zeros(len(verdicts), int)
    if fit is not None:
        for label in np.flatnonzero(assignment.is_view & (counts > 0)):
            rows = _sample_members(assignment, label)
            sample = replace(fit, matches=fit.matches[rows])
            # With --keep-junk, a class that was made for molecules may hold mostly junk.
            member_verdicts = get_image_verdicts(sample, scores[rows], serial_map)
            verdicts[label] = np.bincount(member_verdicts).argmax()
            member_molecules = fit.families.molecules[sample.matches.templates[:, 0]]
            molecules[label] = np.bincount(member_molecules).argmax()

    has_family = ~np.isin(np.take(VERDICTS, verdicts), SHAPELESS) & (counts > 0)
    # The molecules have keys from 0 upwards, and the kinds of junk have negative ones.
    class_keys = np.where(verdicts == PARTICLE, molecules, -verdicts)
    family_keys, family_of_class = np.unique(class_keys[has_family], return_inverse=True)
    family_picks = np.bincount(family_of_class, counts[has_family])
    is_junk_family = family_keys < 0
    family_numbers = 1 + np.argsort(np.lexsort((-family_picks, is_junk_family)))

    families = np.zeros(len(verdicts), int)
    families[has_family] = family_numbers[family_of_class]
    return families


def _sample_members(assignment: Assignment, label: np.integer) -> np.ndarray:
    """Return the rows of an evenly spread sample of one class's members."""
    members = np.flatnonzero(assignment.labels == label)
    return members[spread_rows(len(members), _SAMPLED_MEMBERS)]
