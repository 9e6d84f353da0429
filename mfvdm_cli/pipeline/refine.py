"""Refining a graph with its images: diffusion, templates from its neighbourhoods, matching, and again."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.junk import particle_log_odds, particle_scores
from mfvdm_cli.matching.like_views import shortlists_by_template
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.posterior import deferred_distance, estimate_distance, template_distances, view_map
from mfvdm_cli.matching.template_count import members_needed, template_count
from mfvdm_cli.pipeline.diffuse import check_usable, diffusion_extras, diffusion_settings
from mfvdm_cli.pipeline.image_graph import (
    as_neighbors,
    for_every_particle,
    graph_file_of,
    usable_graph,
    usable_origins,
)
from mfvdm_cli.pipeline.learners import (
    LARGE_SET,
    LEARNING_IMAGES,
    coarse_components,
    judged_templates,
    learner_of,
    learning_count,
)
from mfvdm_cli.pipeline.prepare import FEWEST_IMAGES, Prepared
from mfvdm_cli.pipeline.rounds import MAX_ROUNDS, Arrays, Rounds, diffuse_images, run_rounds
from mfvdm_cli.pipeline.saved_poses import pose_arrays, saved_matches
from mfvdm_cli.pipeline.widening import Templates, in_enough_detail, with_all_images
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.search import Neighbors, nearest, nearest_apart
from mfvdm_cli.steerable.shortlist import shortlists

_SHORTLIST = 1000  # estimates are smooth in the view, so fewer candidates do than for the first graph


def image_diffusion(options: Mapping[str, Any] | None, count: int) -> DiffusionSettings:
    """The user's settings, over defaults for `count` images: small sets get a sparser graph."""
    return diffusion_settings(
        options,
        k_max=8,
        eigenvectors=int(np.clip(count / 10, 4, 40)),
        time=2.0,
        input_neighbors=int(np.clip(count / 60, 10, 50)),
        tolerance=0.2,
    )


def refine_particles(
    prepared: Prepared,
    initial: GraphFile,
    runtime: Runtime,
    *,
    diffusion: Mapping[str, Any] | None = None,
    rounds: int | None = None,
    skip_diffusion: bool = False,
) -> GraphFile:
    """Better neighbours, angles and origins, a score for each particle, and templates and poses.

    `diffusion` holds options as for `diffusion_settings`. With `rounds` 0 the graph is diffused once and the
    images are not matched again, which is the paper's method; so it is by default if there are no angles.
    """
    check_refine_options(diffusion, rounds, skip_diffusion)
    origins_px, radius_px = usable_origins(prepared, initial)
    spectra, n = prepared.spectra, len(prepared.rows)
    settings = image_diffusion(diffusion, n)
    check_usable(initial, settings, runtime)
    record = initial.settings | {
        "diffusion": None if skip_diffusion else asdict(settings),
        "seed": runtime.seed,
    }
    with runtime.timed("matching"):
        basis = prepared.basis(radius_px)
        pca = coarse_components(prepared, basis, origins_px, runtime)
    if rounds == 0 or (rounds is None and not settings.gives_angles):
        diffused = diffuse_images(
            usable_graph(prepared, initial), spectra, origins_px, pca, settings, runtime
        )
        extras = diffusion_extras(diffused) | {
            "consistency": for_every_particle(prepared, diffused.consistency)
        }
        record |= {"rounds": 0, "templates": 0}
        return graph_file_of(prepared, as_neighbors(diffused.graph), origins_px, record, None, extras)

    members, reach = members_needed(pca), Reach(radius_px, prepared.max_shift_px)
    rows = spread_rows(n, _linked_sample(initial, n) or learning_count(n, pca))
    given, given_count = saved_matches(prepared, initial) or (Matches.unknown(origins_px), 0)
    count = max(template_count(len(rows), members, given[rows].typical_log_ratio), given_count)
    learner = learner_of(prepared, rows, basis, count, reach, runtime)
    work = Rounds(learner, None if skip_diffusion else settings, runtime)
    first = partial(work.first, usable_graph(prepared, initial, rows), origins_px[rows], pca, given[rows])
    results = run_rounds(work, first, rounds)
    consistency = np.full(n, np.nan, np.float32)
    consistency[rows] = results[0].get("consistency", np.nan)
    extras = {key: value for key, value in results[0].items() if key.startswith("spectrum_")}
    extras["consistency"] = for_every_particle(prepared, consistency)
    learnt = in_enough_detail(prepared, rows, work, results[-1])
    given = given.rescaled(learnt.prepared.box / prepared.box)
    learnt, matches = with_all_images(learnt, given, work)
    return _linked(learnt, matches, settings.neighbors, record | {"rounds": len(results)}, extras, runtime)


def _linked_sample(initial: GraphFile, images: int) -> int | None:
    """The size of the sample within which `find_neighbors` has searched, if it took one."""
    search = initial.settings.get("neighbors")
    size = search.get("linked_sample") if isinstance(search, dict) else None
    return size if isinstance(size, int) and FEWEST_IMAGES <= size < images else None


def _posterior_neighbors(
    prepared: Prepared, mixture: Mixture, matches: Matches, log_odds: np.ndarray, count: int, runtime: Runtime
) -> Neighbors:
    if len(matches) > LARGE_SET:
        lists = shortlists_by_template(matches, log_odds < 0, template_distances(mixture), count)
        distance = deferred_distance(mixture, prepared.spectra, matches, log_odds, prepared.copies)
        return nearest_apart(distance, count, runtime.map, lists)
    score = estimate_distance(mixture, prepared.spectra, matches, log_odds, runtime.map)
    score = replace(score, copies=prepared.copies)
    return nearest(score, count, runtime.map, shortlists(score, max(_SHORTLIST, 10 * count), runtime.map))


def _linked(
    learnt: Templates,
    matches: Matches,
    neighbors: int,
    record: dict[str, Any],
    extras: Arrays,
    runtime: Runtime,
) -> GraphFile:
    """Judge the templates, and link all images by their estimated projections."""
    prepared, learner, mixture = learnt.prepared, learnt.learner, learnt.model.mixture()
    with runtime.timed("matching"):
        templates, verdicts, filament = judged_templates(prepared, learner, mixture, learnt.matches)
    log_odds = particle_log_odds(matches, verdicts, runtime.map)
    with runtime.timed("new graph"):
        graph = _posterior_neighbors(prepared, mixture, matches, log_odds, neighbors, runtime)
    extras = extras | pose_arrays(prepared, matches) | {"templates": templates, "template_verdicts": verdicts}
    extras["view_map"] = for_every_particle(prepared, view_map(mixture, matches, runtime.map))
    record = record | {"templates": learner.count, "filament": filament, "matching_box": prepared.box}
    return graph_file_of(prepared, graph, matches.origins_px, record, particle_scores(log_odds), extras)


def check_refine_options(
    diffusion: Mapping[str, Any] | None, rounds: int | None, skip_diffusion: bool
) -> None:
    if not image_diffusion(diffusion, LEARNING_IMAGES).gives_angles and rounds:
        raise OptionError("Plain diffusion maps give no angles to match with; leave out --rounds.")
    if rounds is not None and not 0 <= rounds <= MAX_ROUNDS:
        raise OptionError(f"--rounds is {rounds}; give a value from 0 to {MAX_ROUNDS}.")
    if rounds == 0 and skip_diffusion:
        raise OptionError("--rounds 0 with --skip-diffusion leaves nothing to do; leave one out.")
