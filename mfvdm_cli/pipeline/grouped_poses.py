"""From a graph file to a class and a first pose for every image."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.alignment import Poses
from mfvdm_cli.classes.denoising import denoising_tasks, fit_denoiser
from mfvdm_cli.classes.partition import junk_labels, view_classes, view_vectors
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.junk import VERDICTS, pick_verdicts
from mfvdm_cli.matching.mixture import template_coefficients
from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches
from mfvdm_cli.matching.posterior import estimate_batch, pose_certainty, telling_components
from mfvdm_cli.matching.seeding import without
from mfvdm_cli.parallel import Deferred
from mfvdm_cli.pipeline.image_graph import usable_graph, usable_origins
from mfvdm_cli.pipeline.learners import held_out_scores
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.saved_poses import SavedTemplates, saved_templates
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.search import Neighbors

_LAST_RINGS = 4
_CERTAINTY_SAMPLE = 200  # members of a class
_DENOISING_COMPONENTS = 160
_DENOISING_NEIGHBORS = 12  # more would blur the borders between classes


class Partition(NamedTuple):
    poses: Poses
    kinds: np.ndarray  # (K,) str: what each class is to hold
    scores: np.ndarray  # (m,) of the usable images
    radius: float  # of the particle, in widths of the box
    certainties: np.ndarray  # (K, rings) see `pose_certainty`; 1 where no template had a say


def _by_edges(
    prepared: Prepared,
    basis: Basis,
    graph: Neighbors,
    origins_px: np.ndarray,
    rows: np.ndarray,
    count: int,
    runtime: Runtime,
) -> tuple[np.ndarray, np.ndarray]:
    """A label below `count` and an angle for each of `rows`, from the averages around them."""
    denoiser = fit_denoiser(basis, prepared.spectra, graph, origins_px, _DENOISING_COMPONENTS, runtime.map)
    tasks = denoising_tasks(graph.first(_DENOISING_NEIGHBORS), rows)
    projections = np.concatenate(list(runtime.map(denoiser.averages, tasks, "Denoising")))
    vectors, crowds = view_vectors(projections, denoiser.signal), np.ones(len(rows))
    return view_classes(vectors, denoiser.basis.frequencies, crowds, count, runtime.seed, runtime.map)


def _views(
    basis: Basis, templates: np.ndarray, junk: np.ndarray, signal: np.ndarray, source: tuple[Spectra, Matches]
) -> np.ndarray:
    return view_vectors(estimate_batch(basis, templates, (source[0], without(source[1], junk)))[0], signal)


def template_views(
    prepared: Prepared, basis: Basis, saved: SavedTemplates, rows: np.ndarray
) -> tuple[Deferred[np.ndarray], np.ndarray, np.ndarray]:
    """(m, C) view vectors of `rows` from their poses, the (C,) frequencies, and (m,) each one's template."""
    templates = template_coefficients(saved.images, basis, prepared.conditioning.to_signal)
    (telling, kept), junk = telling_components(basis, templates, 1), saved.verdicts != PARTICLE
    signal = telling.smoother @ (power(templates[:, kept]).mean(axis=0) / telling.freedoms)
    vectors = Deferred(
        len(rows),
        lambda some: (prepared.spectra[rows[some]], saved.matches[rows[some]]),
        partial(_views, telling, templates[:, kept], junk, signal),
    )
    return vectors, telling.frequencies, saved.matches.templates[rows, 0]


def class_certainties(
    prepared: Prepared, basis: Basis, saved: SavedTemplates, rows: np.ndarray, labels: np.ndarray, count: int
) -> np.ndarray:
    """(count, rings) the certainty of the poses in each class, for `rows` with these labels."""
    templates = template_coefficients(saved.images, basis, prepared.conditioning.to_signal)
    certainties = np.ones((count, basis.disc.ring_count))
    for label in np.unique(labels):
        members = rows[labels == label]
        matches = saved.matches[members[spread_rows(len(members), _CERTAINTY_SAMPLE)]]
        certainties[label] = pose_certainty(basis, templates, without(matches, saved.verdicts != PARTICLE))
    # Templates that were matched at finer pixels are no surer there than in the last rings here.
    finer = max(half_disc(saved.images.shape[-1]).ring_count - basis.disc.ring_count, 0)
    return np.pad(certainties, ((0, 0), (0, finer)), "minimum", stat_length=_LAST_RINGS)


def _by_templates(
    prepared: Prepared, basis: Basis, saved: SavedTemplates, rows: np.ndarray, count: int, runtime: Runtime
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `_by_edges` from their poses, and the (count, rings) certainty of those."""
    vectors, frequencies, templates = template_views(prepared, basis, saved, rows)
    crowds = np.bincount(templates)[templates]
    labels, angles_rad = view_classes(vectors, frequencies, crowds, count, runtime.seed, runtime.map)
    return labels, angles_rad, class_certainties(prepared, basis, saved, rows, labels, count)


def partition(prepared: Prepared, graph_file: GraphFile, classes: int, runtime: Runtime) -> Partition:
    """By the graph's templates and poses; or, where it has none, by the averages around its nodes."""
    origins_px, radius_px = usable_origins(prepared, graph_file)
    basis, n, saved = prepared.basis(radius_px), len(origins_px), saved_templates(prepared, graph_file)
    if graph_file.graph.scores is None:
        scores = held_out_scores(prepared, usable_graph(prepared, graph_file), origins_px, radius_px, runtime)
    else:
        scores = graph_file.graph.scores[prepared.rows]
    junk_kinds = EMPTY if saved is None else pick_verdicts(saved.matches, saved.verdicts, runtime.map)
    labels, kinds = junk_labels(
        np.where(scores < 0.5, junk_kinds, PARTICLE), classes, n < prepared.particles.count
    )
    junk, views, angles_rad = labels >= 0, classes - len(kinds), np.zeros(n)
    labels += views
    matching_box = prepared.box if saved is None else max(saved.images.shape[-1], prepared.box)
    certainties = np.ones((classes, half_disc(matching_box).ring_count))
    if len(good := np.flatnonzero(~junk)):
        if saved is None:
            labels[good], angles_rad[good] = _by_edges(
                prepared, basis, usable_graph(prepared, graph_file), origins_px, good, views, runtime
            )
        else:
            labels[good], angles_rad[good], certainties[:views] = _by_templates(
                prepared, basis, saved, good, views, runtime
            )
    # Junk stays as it was picked: aligned, its noise would add up to a phantom of the molecule.
    origins = np.where(junk[:, None], prepared.picks_px, origins_px) / prepared.box
    poses = Poses(labels.astype(np.int32), angles_rad, origins, prepared.copies)
    return Partition(
        poses, np.array(VERDICTS)[[PARTICLE] * views + kinds], scores, radius_px / prepared.box, certainties
    )
