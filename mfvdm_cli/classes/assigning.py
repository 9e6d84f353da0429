"""A class and a first pose for every image: from a fit, or from the averages around the nodes of a graph."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.denoising import denoising_tasks, fit_denoiser
from mfvdm_cli.classes.partition import (
    fed_classes,
    junk_class_counts,
    junk_labels,
    view_classes,
    view_vectors,
)
from mfvdm_cli.imaging.fourier import half_disc, power, unit_rows
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import SHAPELESS, VERDICTS, pick_verdicts
from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches
from mfvdm_cli.matching.posterior import estimate_batch, pose_certainty, telling_components
from mfvdm_cli.matching.seeding import without
from mfvdm_cli.parallel import Deferred, Mapper, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.search import Neighbors

_LAST_RINGS = 4
_CLASS_SAMPLE = 200  # members that stand for a class
_DENOISING_COMPONENTS = 160
_DENOISING_NEIGHBORS = 12  # more would blur the borders between classes


def default_class_count(images: int) -> int:
    return int(np.clip(np.sqrt(images) / 2, 1, 100)) if images >= 100 else max(images // 20, 1)


def image_verdicts(fit: Fit, scores: np.ndarray, mapper: Mapper) -> np.ndarray:
    """(n,) places in VERDICTS."""
    return np.where(scores < 0.5, pick_verdicts(fit.matches, fit.verdicts, mapper), PARTICLE)


def without_verdicts(fit: Fit) -> Fit:
    """For keeping the junk: every template then counts as a view."""
    return replace(fit, verdicts=np.zeros_like(fit.verdicts))


def assign_by_fit(
    images: Images, fit: Fit, scores: np.ndarray, classes: int, spare: bool, context: Context
) -> Assignment:
    """With `spare`, there is a junk class even if it stays empty, for the images that were set aside."""

    def views(rows: np.ndarray, count: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
        vectors, frequencies, templates = template_views(images, fit, rows, kind)
        crowds = np.bincount(templates)[templates]
        families = fit.families.compositions * (kind == "particle")
        return view_classes(
            vectors, frequencies, crowds, count, context.seed, context.map, families[templates]
        )

    verdicts = image_verdicts(fit, scores, context.map)
    return _assignment(images, verdicts, fit.matches.origins_px, fit.radius_px, classes, spare, views)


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
    """As `assign_by_fit`, for a graph that has no templates."""

    def views(rows: np.ndarray, count: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
        basis = images.basis(radius_px)
        mapper = context.map
        denoiser = fit_denoiser(basis, images.spectra, graph, origins_px, _DENOISING_COMPONENTS, mapper)
        tasks = denoising_tasks(graph.first(_DENOISING_NEIGHBORS), rows)
        vectors = view_vectors(
            np.concatenate(list(mapper(denoiser.averages, tasks, "Denoising"))), denoiser.signal
        )
        return view_classes(
            vectors, denoiser.basis.frequencies, np.ones(len(rows)), count, context.seed, mapper
        )

    return _assignment(
        images, np.where(scores < 0.5, EMPTY, PARTICLE), origins_px, radius_px, classes, spare, views
    )


def _assignment(
    images: Images,
    verdicts: np.ndarray,
    origins_px: np.ndarray,
    radius_px: float,
    classes: int,
    spare: bool,
    views: Callable[[np.ndarray, int, str], tuple[np.ndarray, np.ndarray]],
) -> Assignment:
    """The molecules' classes come first. There are fewer than asked for if the images cannot fill them."""
    (groups, kinds) = junk_labels(verdicts, classes, spare)
    n = len(verdicts)
    sizes = np.bincount(groups + 1, minlength=len(kinds) + 1)
    counts = junk_class_counts(sizes[1:], kinds, n, classes)
    counts = np.append(fed_classes(classes - counts.sum(), sizes[0]), counts)
    labels = np.zeros(n, int)
    angles_rad = np.zeros(n)
    origins_px = origins_px.copy()
    names = list[str]()
    for group, (kind, count) in enumerate(zip([PARTICLE, *kinds], counts.tolist(), strict=True), -1):
        rows = np.flatnonzero(groups == group)
        if VERDICTS[kind] in SHAPELESS:
            origins_px[rows] = images.picks_px[rows]
        elif len(rows):
            labels[rows], angles_rad[rows] = views(rows, count, VERDICTS[kind])
        labels[rows] += len(names)
        names += [VERDICTS[kind]] * count
    return Assignment.new(labels, angles_rad, origins_px / images.box, names, radius_px / images.box)


def _foreign(fit: Fit, kind: str) -> np.ndarray:
    """(M,) the templates that have no say in the classes of this kind."""
    return (fit.verdicts != PARTICLE) & (kind == "particle") & (fit.verdicts == PARTICLE).any()


def _best_templates(matches: Matches) -> np.ndarray:
    return np.take_along_axis(matches.templates, matches.weights.argmax(axis=1)[:, None], axis=1)[:, 0]


def _views(
    basis: Basis,
    templates: np.ndarray,
    foreign: np.ndarray,
    signal: np.ndarray,
    marks: np.ndarray,
    source: tuple[Spectra, Matches],
) -> np.ndarray:
    matches = without(source[1], foreign)
    vectors = view_vectors(estimate_batch(basis, templates, (source[0], matches))[0], signal)
    return unit_rows(np.hstack([marks[_best_templates(matches)], vectors])) if marks.size else vectors


def template_views(
    images: Images, fit: Fit, rows: np.ndarray, kind: str
) -> tuple[Deferred[np.ndarray], np.ndarray, np.ndarray]:
    """(m, C) view vectors of `rows` from their poses, the (C,) frequencies, and (m,) each one's template.

    Where molecules or their compositions differ, each has a further coordinate, so that no class mixes them.
    """
    foreign = _foreign(fit, kind)
    labels = fit.families.compositions * (kind == "particle")
    own = replace(fit.mixture, templates=fit.mixture.templates[~foreign])
    telling, kept = telling_components(own)
    signal = telling.smoother @ (power(own.templates[:, kept]).mean(axis=0) / telling.freedoms)
    marks = np.eye(labels.max() + 1, dtype=np.float32)[labels][:, : None if labels.any() else 0]
    vectors = Deferred(
        len(rows),
        lambda some: (images.spectra[rows[some]], fit.matches[rows[some]]),
        partial(_views, telling, fit.mixture.templates[:, kept], foreign, signal, marks),
    )
    return vectors, np.pad(telling.frequencies, (marks.shape[1], 0)), fit.matches.templates[rows, 0]


def _sample_of(fit: Fit, assignment: Assignment, label: np.integer) -> Matches:
    members = np.flatnonzero(assignment.labels == label)
    return fit.matches[members[spread_rows(len(members), _CLASS_SAMPLE)]]


def class_certainties(fit: Fit | None, assignment: Assignment) -> np.ndarray:
    """(K, rings) the `pose_certainty` of each class; 1 where no template had a say."""
    if fit is None:
        return np.ones((len(assignment.kinds), 1))
    basis = fit.mixture.basis
    templates = fit.mixture.templates
    certainties = np.ones((len(assignment.kinds), basis.disc.ring_count))
    for label in np.flatnonzero(assignment.is_aligned & (assignment.counts > 0)):
        matches = without(_sample_of(fit, assignment, label), _foreign(fit, assignment.kinds[label]))
        certainties[label] = pose_certainty(basis, templates, matches)
    # Templates that were matched at finer pixels are no surer there than in the last rings here.
    finer = max(half_disc(fit.matching_box).ring_count - basis.disc.ring_count, 0)
    return np.pad(certainties, ((0, 0), (0, finer)), "minimum", stat_length=_LAST_RINGS)


def class_families(fit: Fit | None, assignment: Assignment) -> np.ndarray:
    """(K,) from 1: the molecules by their picks, and then each kind of junk that has a shape. 0 is none."""
    kinds = np.array([VERDICTS.index(kind) for kind in assignment.kinds])
    counts = assignment.counts
    molecules = np.zeros(len(kinds), int)
    for label in np.flatnonzero(assignment.is_view & (counts > 0) & (fit is not None)):
        assert fit is not None
        matches = _sample_of(fit, assignment, label)
        # Where junk was kept, a class of molecules may yet hold mostly junk.
        sample = replace(fit, matches=matches)
        kinds[label] = np.bincount(image_verdicts(sample, sample.scores(serial_map), serial_map)).argmax()
        molecules[label] = np.bincount(fit.families.molecules[matches.templates[:, 0]]).argmax()
    has_one = ~np.isin(np.take(VERDICTS, kinds), SHAPELESS) & (counts > 0)
    names, places = np.unique(np.where(kinds == PARTICLE, molecules, -kinds)[has_one], return_inverse=True)
    families = np.zeros(len(kinds), int)
    families[has_one] = 1 + np.argsort(np.lexsort((-np.bincount(places, counts[has_one]), names < 0)))[places]
    return families
