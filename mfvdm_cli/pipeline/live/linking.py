"""The two graphs of a folder, with lists for new rows. The earlier rows' lists stay as they are."""

from dataclasses import replace
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.junk import particle_log_odds, particle_scores
from mfvdm_cli.matching.like_views import shortlists_by_template
from mfvdm_cli.matching.posterior import estimate_distance, template_distances, view_map
from mfvdm_cli.parallel import blocks
from mfvdm_cli.pipeline.image_graph import edge_digest, for_every_particle, graph_file_of
from mfvdm_cli.pipeline.learners import LEARNING_IMAGES
from mfvdm_cli.pipeline.live.new_images import Extended
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.pipeline.saved_poses import SavedTemplates, pose_arrays
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.pca import expand_all, principal_components
from mfvdm_cli.steerable.search import Neighbors, PairScore, Shortlists, likelihood_ratio, nearest
from mfvdm_cli.steerable.shortlist import shortlists

_CANDIDATES_PER_NEIGHBOR = 20
_BATCH = 512


def extended_graphs(
    graphs: tuple[GraphFile, GraphFile],
    prepared: Prepared,
    extended: Extended,
    everyone: Prepared,
    saved: SavedTemplates,
    radius_px: float,
    runtime: Runtime,
) -> tuple[GraphFile, GraphFile]:
    """The first and the refined graph. New rows find their neighbours among the `prepared` images.

    `extended` has the matches of those, and `saved` the matches of `everyone`, the usable images of all rows.
    """
    (initial, refined), matches, copies = graphs, extended.saved.matches, prepared.copies
    old, spectra, origins_px = len(refined.graph.neighbors), prepared.spectra, matches.origins_px
    first, log_odds = int(np.searchsorted(prepared.rows, old)), particle_log_odds(matches, saved.verdicts)
    poses, by_template = pose_arrays(everyone, saved.matches), None
    if len(matches) > LEARNING_IMAGES:  # enough that each template's members hold their own neighbours
        width = max(graph.graph.neighbors.shape[1] for graph in graphs)
        by_template = shortlists_by_template(
            matches, log_odds < 0, template_distances(extended.mixture), width
        )
    with runtime.timed("first graph"):
        pca = principal_components(prepared.basis(radius_px), spectra, origins_px, runtime.map)
        score = likelihood_ratio(pca, expand_all(pca.basis, spectra, origins_px, runtime.map))
        found = _lists_from(first, replace(score, copies=copies), initial, by_template, runtime)
        initial = _appended(
            initial, graph_file_of(prepared, found, origins_px, {}), poses, len(saved.verdicts)
        )
    with runtime.timed("new graph"):
        score = estimate_distance(extended.mixture, spectra, matches, log_odds, runtime.map)
        found = _lists_from(first, replace(score, copies=copies), refined, by_template, runtime)
        extras = poses | {
            "templates": saved.images,
            "template_verdicts": saved.verdicts.astype(np.int8),
            "view_map": for_every_particle(everyone, view_map(extended.mixture, saved.matches, runtime.map)),
        }
        linked = graph_file_of(prepared, found, origins_px, {}, particle_scores(log_odds))
        return initial, _appended(refined, linked, extras, len(saved.verdicts))


def without_sample(settings: dict[str, Any]) -> dict[str, Any]:
    """A first graph's settings, less the sample that it was searched in: that was one of fewer rows."""
    search = {key: value for key, value in settings["neighbors"].items() if key != "linked_sample"}
    return settings | {"neighbors": search}


def _lists_from(
    first: int, score: PairScore, like: GraphFile, lists: Shortlists | None, runtime: Runtime
) -> Neighbors:
    """Lists as long as those of `like` for the images from `first` on, and empty ones for those before."""
    everyone, width = np.arange(len(score.costs)), like.graph.neighbors.shape[1]
    lists = lists or shortlists(score, max(_CANDIDATES_PER_NEIGHBOR * width, 2 * _BATCH), runtime.map)
    lists = lists or [(everyone[block], everyone) for block in blocks(len(everyone), _BATCH)]
    wanted = [(group[group >= first], candidates) for group, candidates in lists if group.max() >= first]
    found = nearest(score, width, runtime.map, wanted)
    for part, nothing in zip(found, (-1, False, 0, 0), strict=True):
        part[:first] = nothing
    return found


def _appended(old: GraphFile, new: GraphFile, extras: dict[str, np.ndarray], templates: int) -> GraphFile:
    """The rows of `old`, and then the further ones of `new`."""
    count, total = len(old.graph.neighbors), len(new.graph.neighbors)
    graph = Graph(
        *(
            None if before is None else np.concatenate([before, after[count:]])  # type: ignore[arg-type]
            for before, after in zip(vars(old.graph).values(), vars(new.graph).values(), strict=True)
        )
    )
    if "consistency" in old.extras:  # of a diffusion that the new rows had no part in
        undiffused = np.pad(old.extras["consistency"], (0, total - count), constant_values=np.nan)
        extras = extras | {"consistency": undiffused}
    settings = (
        without_sample(old.settings) | new.settings | {"edges": edge_digest(graph), "templates": templates}
    )
    return GraphFile(graph, new.source, settings, old.extras | extras)
