"""The rounds of training: the first from a graph's seeds, and the others on the same or on fresh images."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.matching.context import Arrays, Context, Images
from mfvdm_cli.matching.em import run_em
from mfvdm_cli.matching.image_diffusion import as_neighbors, diffuse_images
from mfvdm_cli.matching.learning import EmResult, Learner
from mfvdm_cli.matching.origin_search import QUICK
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.schedule import MAX_ROUNDS, SearchPolicy
from mfvdm_cli.matching.seeding import (
    Seeds,
    choose_covering_seeds,
    draw_seed_candidates,
    measure_worths,
    without,
)
from mfvdm_cli.matching.streaming import Stream, can_stream, run_streamed_round
from mfvdm_cli.matching.template_count import (
    choose_template_count,
    count_independent_images,
    grow_template_count,
    members_needed,
)
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.search import Neighbors

_LEAST_SCATTER_PX = 0.3  # It lets centres move again that coarse templates left as they were picked.
_SEED_NEIGHBORS = 50
_LAST_SAMPLES = 4  # Polishing takes in so many times a stream's last sample: all, if the set has ended it.


class Start(NamedTuple):
    """What an earlier stage knows of n images."""

    matches: Matches  # Their origins, and their poses on so many `templates` if there are any.
    templates: int
    radius_px: float
    rows: np.ndarray  # (m,) the images to train on
    graph: Neighbors  # among those
    pca: Pca  # from `coarse_components`


class RoundsResult(NamedTuple):
    """Where the rounds have led."""

    learner: Learner
    learnt: EmResult
    rows: np.ndarray  # The learner's images.
    rounds: int
    further_rows: np.ndarray | None = None  # After a stream: these and more, for polishing.


def learnt_in_rounds(
    images: Images, start: Start, diffusion: DiffusionSettings | None, rounds: int | None, context: Context
) -> tuple[RoundsResult, Arrays]:
    """Also returns the summary of the diffusion."""
    plan = context.schedule
    given = start.matches[start.rows]
    molecules = count_independent_images(images.copies[start.rows], images.helical)
    count = choose_template_count(molecules, members_needed(start.pca), given.typical_log_ratio)
    learner = Learner.for_rows(images, start.rows, max(count, start.templates), start.radius_px, context.map)
    may_stream = rounds != 1 and can_stream(images.copies, len(given), plan.stream_room)
    learner = replace(learner, search_effort=QUICK)  # Doubtful poses will be polished.
    is_faint = len(given) > 1.1 * plan.training_images
    passes = plan.passes_before_stream if may_stream and is_faint else plan.passes_per_round
    learnt, summary = _first_round(learner, given, start, diffusion, passes, context)
    first = RoundsResult(learner, learnt, start.rows, 1)
    if may_stream and (rounds or not learnt.settled):
        return _streamed(images, first, start.matches, rounds, context), summary
    return _repeated(first, rounds, context), summary


def _repeated(first: RoundsResult, rounds: int | None, context: Context) -> RoundsResult:
    learner = first.learner
    learnt = first.learnt
    done = 1
    while done < (rounds or MAX_ROUNDS) and (rounds or not learnt.settled):
        # The seeds of a new graph would lose more than they find.
        rng = np.random.default_rng([context.seed, done + 1])
        work = partial(run_round, learner, learnt.matches, learnt.band, rng, context)
        later = run_or_resume(f"Round {done + 1}", learner.count, context, work)
        if rounds is None and later.evidence[-1] < learnt.evidence[-1]:
            break
        learnt = later
        done = done + 1
    return RoundsResult(learner, learnt, first.rows, done)


def _streamed(
    images: Images, first: RoundsResult, coarse: Matches, rounds: int | None, context: Context
) -> RoundsResult:
    """The samples double from round to round, while the set holds two of them."""
    learner = first.learner
    learnt = first.learnt
    done = 1
    stream = Stream.after(images.copies, first.rows, np.random.default_rng(context.seed))
    size = len(first.rows)
    most = len(images.copies) // 2
    while done < (rounds or MAX_ROUNDS) and (rounds or (not learnt.settled and size <= most)):
        passes = context.schedule.passes_of_stream(done - 1)
        streams = [stream := stream.advance(min(size, most)) for _ in range(passes)]
        rng = np.random.default_rng([context.seed, done + 1])
        count = grow_template_count(learner.count)
        work = partial(run_streamed_round, images, coarse, learner, learnt, streams, rng, context)
        learnt = run_or_resume(f"Round {done + 1}", count, context, work)
        done = done + 1
        size = 2 * size
        learner = Learner.for_rows(images, stream.sample, count, learner.reach.radius_px, context.map)
    return RoundsResult(
        learner, learnt, stream.sample, done, stream.widen(_LAST_SAMPLES * len(learnt.matches)).sample
    )


def run_round(
    learner: Learner,
    matches: Matches,
    band: int,
    rng: np.random.Generator,
    context: Context,
    seeds: Seeds | None = None,
    scatter_px: float = 0,
    passes: int = 0,
) -> EmResult:
    plan = context.schedule
    memory = learner.memory(context.schedule.round_memory)
    model = learner.model(matches, band, seeds, memory)
    return run_em(
        learner, model, matches, SearchPolicy(passes or plan.passes_per_round, memory, scatter_px), rng
    )


def _first_round(
    learner: Learner,
    given: Matches,
    start: Start,
    diffusion: DiffusionSettings | None,
    passes: int,
    context: Context,
) -> tuple[EmResult, Arrays]:
    """The graph seeds the templates that are unused, and the least useful of the others."""
    rng = np.random.default_rng([context.seed, 1])
    worth = measure_worths(given, learner.count)
    pca = start.pca
    free = worth <= np.quantile(worth, context.schedule.reseeded_share)
    nodes = draw_seed_candidates(len(given), int(free.sum()), rng)
    origins_px = given.origins_px
    scatter_px = float(np.std(origins_px - learner.picks_px))
    if not given.kinds.any() and scatter_px == 0:  # Nobody has looked for the centres yet.
        scatter_px = context.schedule.first_scatter * pca.basis.box

    def diffused() -> Arrays:
        assert diffusion is not None
        settings = replace(diffusion, neighbors=_SEED_NEIGHBORS)
        result = diffuse_images(start.graph, learner.spectra, origins_px, pca, settings, context, nodes)
        return result.summary | as_neighbors(result.graph)._asdict()

    summary = dict(context.checkpoint("diffusion", diffused) if diffusion else start.graph._asdict())
    graph = Neighbors(*(summary.pop(name) for name in Neighbors._fields))

    def learnt() -> EmResult:
        seeds = choose_covering_seeds(
            graph, learner.spectra, origins_px, pca, np.flatnonzero(free), rng, context.map, nodes
        )
        band = max(pca.basis.band, learner.reach.coarse_band(pca.basis.box))
        return run_round(
            learner,
            without(given, free),
            band,
            rng,
            context,
            seeds,
            max(scatter_px, _LEAST_SCATTER_PX),
            passes,
        )

    return run_or_resume("Round 1", learner.count, context, learnt), summary


def run_or_resume(title: str, count: int, context: Context, learn: Callable[[], EmResult]) -> EmResult:
    def arrays() -> Arrays:
        with context.timed("matching"):
            matches, band, evidence, settled = learn()
        return vars(matches) | {"band": np.array(band), "passes": evidence, "settled": np.array(settled)}

    saved = context.checkpoint(title.lower(), arrays)
    matches = Matches(*(saved[field.name] for field in fields(Matches)))
    learnt = EmResult(matches, int(saved["band"]), saved["passes"], bool(saved["settled"]))
    context.detail(learnt.described(title, count))
    return learnt
