"""From a graph file to a class and a first pose for every image."""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.alignment import Poses
from mfvdm_cli.classes.denoising import denoising_tasks, fit_denoiser
from mfvdm_cli.classes.partition import junk_labels, view_classes, view_vectors
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.junk import VERDICTS, pick_verdicts
from mfvdm_cli.matching.mixture import template_coefficients
from mfvdm_cli.matching.poses import EMPTY, PARTICLE
from mfvdm_cli.matching.posterior import estimated_projections, pose_certainty, telling_components
from mfvdm_cli.matching.seeding import without
from mfvdm_cli.pipeline.image_graph import usable_part
from mfvdm_cli.pipeline.learners import held_out_scores
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.saved_poses import saved_templates
from mfvdm_cli.runtime.context import Runtime

_CERTAINTY_SAMPLE = 200  # members of a class
_DENOISING_COMPONENTS = 160
_DENOISING_NEIGHBORS = 12  # more would blur the borders between classes


class Partition(NamedTuple):
    poses: Poses
    kinds: np.ndarray  # (K,) str: what each class is to hold
    scores: np.ndarray  # (m,) of the usable images
    radius: float  # of the particle, in widths of the box
    certainties: np.ndarray  # (K, rings) see `pose_certainty`; 1 where no template had a say


def partition(prepared: Prepared, graph_file: GraphFile, classes: int, runtime: Runtime) -> Partition:
    """By the graph's templates and poses; or, where it has none, by the averages around its nodes."""
    graph, origins_px, radius_px = usable_part(prepared, graph_file)
    basis, n, saved = prepared.basis(radius_px), len(origins_px), saved_templates(prepared, graph_file)
    if graph_file.graph.scores is None:
        scores = held_out_scores(prepared, graph, origins_px, radius_px, runtime)
    else:
        scores = graph_file.graph.scores[prepared.rows]
    junk_kinds = EMPTY if saved is None else pick_verdicts(saved.matches, saved.verdicts)
    labels, kinds = junk_labels(
        np.where(scores < 0.5, junk_kinds, PARTICLE), classes, n < prepared.particles.count
    )
    junk, views, angles_rad = labels >= 0, classes - len(kinds), np.zeros(n)
    labels += views
    certainties = np.ones((classes, basis.disc.ring_count))
    if len(good := np.flatnonzero(~junk)):
        if saved is None:
            denoiser = fit_denoiser(
                basis, prepared.spectra, graph, origins_px, _DENOISING_COMPONENTS, runtime.map
            )
            tasks = denoising_tasks(graph.first(_DENOISING_NEIGHBORS), good)
            projections = np.concatenate(list(runtime.map(denoiser.averages, tasks, "Denoising")))
            basis, signal, crowds = denoiser.basis, denoiser.signal, np.ones(len(good))
        else:
            templates = template_coefficients(saved.images, basis, prepared.conditioning.to_signal)
            whole_basis, (basis, kept) = basis, telling_components(basis, templates, n)
            matches = without(saved.matches[good], saved.verdicts != PARTICLE)
            projections = estimated_projections(
                basis, templates[:, kept], prepared.spectra[good], matches, runtime.map
            )[0]
            signal = basis.smoother @ (power(templates[:, kept]).mean(axis=0) / basis.freedoms)
            crowds = np.bincount(matches.templates[:, 0])[matches.templates[:, 0]]
        vectors = view_vectors(projections, signal)
        labels[good], angles_rad[good] = view_classes(
            vectors, basis.frequencies, crowds, views, runtime.seed, runtime.map
        )
        for label in range(views if saved is not None else 0):
            if len(members := np.flatnonzero(labels[good] == label)):
                sample = matches[members[spread_rows(len(members), _CERTAINTY_SAMPLE)]]
                certainties[label] = pose_certainty(whole_basis, templates, sample)
    # Junk stays as it was picked: aligned, its noise would add up to a phantom of the molecule.
    origins = np.where(junk[:, None], prepared.picks_px, origins_px) / prepared.box
    poses = Poses(labels.astype(np.int32), angles_rad, origins, prepared.copies)
    return Partition(
        poses, np.array(VERDICTS)[[PARTICLE] * views + kinds], scores, radius_px / prepared.box, certainties
    )
