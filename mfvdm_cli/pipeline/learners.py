"""Setting the mixture model to work on prepared images."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.frost import frosty
from mfvdm_cli.matching.junk import OUTLINE_RINGS, particle_log_odds, particle_scores, template_verdicts
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture, template_images
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.seeding import covering_seeds
from mfvdm_cli.matching.template_count import members_needed, template_count
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.pca import Pca, principal_components
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.steerable.subgraph import graph_among

# Of a clear set; more would hardly sharpen the templates, and the rest are matched to them.
LEARNING_IMAGES = 16_000
# Beyond so many images, each template has members enough to hold the neighbours of all of them.
LARGE_SET = 50_000
_IMAGES_PER_MEMBER = 300  # a faint set learns from this many times the members that a clean template needs
_SCORING_PASSES = 3
# Of picks along one axis, in widths of the box, until it is measured: a careless picker's.
FIRST_SCATTER = 0.04


def learner_of(
    prepared: Prepared, rows: np.ndarray, basis: Basis, count: int, reach: Reach, runtime: Runtime
) -> Learner:
    """For `count` templates and these `rows` of the usable images."""
    return Learner(
        prepared.spectra[rows],
        prepared.picks_px[rows],
        prepared.copies[rows],
        basis,
        count,
        reach,
        runtime.map,
    )


def log_passes(title: str, learner: Learner, evidence: np.ndarray, runtime: Runtime) -> None:
    passes = ", ".join(f"{value:.2f}" for value in evidence)
    runtime.log(
        f"{title}: {learner.count} templates from {len(learner.spectra):,} images; "
        f"held-out log likelihood ratio by pass {passes}"
    )


class Judged(NamedTuple):
    images: np.ndarray  # (M, box, box) the templates as projections
    verdicts: np.ndarray  # (M,)
    filament: bool


def judged_templates(prepared: Prepared, learner: Learner, mixture: Mixture, matches: Matches) -> Judged:
    """`matches` are those of the learner's images."""
    to_signal, whole_box = prepared.conditioning.to_signal, prepared.basis(prepared.box, OUTLINE_RINGS)
    images, surroundings = template_images(mixture, to_signal), learner.plain_averages(matches, whole_box)
    frost, radius_px = frosty(learner, mixture, matches, to_signal), learner.reach.radius_px
    return Judged(
        images, *template_verdicts(images, surroundings, matches, frost, radius_px, prepared.helical)
    )


def match_others(
    prepared: Prepared,
    learner: Learner,
    mixture: Mixture,
    matches: Matches,
    rows: np.ndarray,
    sure_nats: float,
    seed: int,
    sure_after: float | None = None,
) -> None:
    """Renew these `rows` in the `matches` of all usable images. The mixture was not learnt from them."""
    if len(rows):
        everyone = replace(
            learner, spectra=prepared.spectra, picks_px=prepared.picks_px, copies=prepared.copies
        )
        everyone.rematch(mixture, matches, rows, sure_nats, np.random.default_rng(seed), sure_after)


def other_rows(count: int, rows: np.ndarray) -> np.ndarray:
    """Those of `count` rows that are not among `rows`."""
    return np.delete(np.arange(count), rows)


def learning_count(images: int, pca: Pca) -> int:
    """How many of the images to learn from, by the strength of their `coarse_components`."""
    return min(images, max(LEARNING_IMAGES, round(_IMAGES_PER_MEMBER * members_needed(pca))))


def coarse_components(prepared: Prepared, basis: Basis, origins_px: np.ndarray, runtime: Runtime) -> Pca:
    """Within half of the box's band, which is enough to seed templates."""
    return principal_components(basis.within(prepared.box // 4)[0], prepared.spectra, origins_px, runtime.map)


def held_out_scores(
    prepared: Prepared, graph: Neighbors, origins_px: np.ndarray, radius_px: float, runtime: Runtime
) -> np.ndarray:
    """(m,) particle scores for a graph that has none. Without them, aligned noise would pass for classes."""
    rng, basis = np.random.default_rng(runtime.seed), prepared.basis(radius_px)
    pca = coarse_components(prepared, basis, origins_px, runtime)
    rows = spread_rows(len(origins_px), LEARNING_IMAGES)
    count, reach = template_count(len(rows), members_needed(pca)), Reach(radius_px, prepared.max_shift_px)
    learner, matches = learner_of(prepared, rows, basis, count, reach, runtime), Matches.unknown(origins_px)
    seeds = covering_seeds(
        graph_among(graph, rows), learner.spectra, origins_px[rows], pca, np.arange(count), rng, runtime.map
    )
    model = learner.model(matches[rows], pca.basis.band, seeds)
    learnt = learner.learn(model, matches[rows], rng, _SCORING_PASSES, 1, FIRST_SCATTER * prepared.box)
    mixture = learner.model(learnt.matches, learnt.band).mixture()
    matches.assign(rows, learnt.matches)
    match_others(prepared, learner, mixture, matches, other_rows(len(matches), rows), np.inf, runtime.seed)
    return particle_scores(
        particle_log_odds(matches, judged_templates(prepared, learner, mixture, learnt.matches).verdicts)
    )
