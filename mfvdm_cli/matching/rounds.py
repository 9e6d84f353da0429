"""The rounds of training. The first starts from a graph's seeds; the others use the same or fresh images.

A *round* is a series of passes of expectation-maximisation. The *evidence* is the log likelihood ratio of
held-out images against pure noise, and it has *settled* when it stops rising. *Polishing* is the name of the
final passes, which follow the rounds.

Each round is a checkpoint from which an interrupted run can resume. See steps 1 to 3 of "Refinement", and
"Large sets", in docs/method.md. How many rounds and passes there are is decided in `schedule`.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.matching.context import Arrays, Context, Images
from mfvdm_cli.matching.em import EmResult, run_em
from mfvdm_cli.matching.image_diffusion import convert_to_neighbors, diffuse_images
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.origin_search import QUICK
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.schedule import (
    LEAST_FIRST_SCATTER_PX,
    POLISHING_SAMPLES,
    SearchPolicy,
    choose_stream_sample_size,
    wants_another_round,
)
from mfvdm_cli.matching.seeding import (
    MOST_SEED_NEIGHBORS,
    Seeds,
    choose_covering_seeds,
    draw_seed_candidates,
    drop_votes,
    measure_worths,
)
from mfvdm_cli.matching.streaming import Stream, run_streamed_round
from mfvdm_cli.matching.template_count import (
    choose_template_count,
    count_independent_images,
    estimate_members_needed,
    grow_template_count,
)
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.search import Neighbors


class Start(NamedTuple):
    """What the `neighbors` stage, which centres the images on a few coarse templates, knows of n images."""

    matches: Matches  # Their origins, and their poses on the coarse templates if there are any.
    templates: int  # The number of those templates, or 0.
    radius_px: float  # The particle's radius.
    rows: np.ndarray  # (m,) the images to train on.
    graph: Neighbors  # The graph among those m images.
    pca: Pca  # The principal components at low resolution, from `find_coarse_components`.


class RoundsResult(NamedTuple):
    """Where the rounds have led."""

    learner: Learner
    latest: EmResult  # The result of the latest round that was accepted.
    rows: np.ndarray  # The rows of the learner's images in the whole set.
    rounds: int  # The number of rounds that were accepted.
    polishing_rows: np.ndarray | None = None  # After a stream only: `rows` and further images to polish on.


def learn_in_rounds(
    images: Images, start: Start, diffusion: DiffusionSettings | None, rounds: int | None, context: Context
) -> tuple[RoundsResult, Arrays]:
    """Learn templates in this many rounds, or with None until the held-out evidence stops rising.

    Also returns the summary of the graph's diffusion, which is empty if `diffusion` is None.
    """
    schedule = context.schedule
    given = start.matches[start.rows]
    # `images.copies` labels each image with its molecule, so that duplicate picks share a label.
    molecules = count_independent_images(images.copies[start.rows], images.helical)
    count = choose_template_count(molecules, estimate_members_needed(start.pca), given.typical_log_ratio)
    learner = Learner.for_rows(images, start.rows, max(count, start.templates), start.radius_px, context.map)
    # A quick search is enough, since a broad posterior is polished by a thorough one later.
    learner = replace(learner, search_effort=QUICK)

    largest_group = int(np.bincount(images.copies).max())
    may_stream = rounds != 1 and schedule.can_stream(len(images.copies), len(given), largest_group)
    passes = schedule.passes_of_first_round(len(given), may_stream=may_stream)
    result, summary = _run_first_round(learner, given, start, diffusion, passes, context)
    first = RoundsResult(learner, result, start.rows, rounds=1)
    if may_stream and wants_another_round(1, rounds, is_promising=not result.settled):
        return _continue_on_stream(images, first, start.matches, rounds, context), summary
    return _continue_on_same_images(first, rounds, context), summary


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
    """Search for views in the learner's images, starting from the templates of these matches and seeds.

    `band` is the last Fourier ring that has been examined for signal. At first, the picks are taken to
    scatter by at least `scatter_px`. With `passes` 0, the schedule's usual limit applies.
    """
    schedule = context.schedule
    # The templates are made from the sums of this many of the latest folds, which are subsets of the images.
    memory = learner.count_remembered_folds(schedule.round_memory)
    policy = SearchPolicy(passes or schedule.passes_per_round, memory, scatter_px)
    return run_em(learner, learner.model(matches, band, seeds, memory), matches, policy, rng)


def run_or_resume(title: str, count: int, context: Context, learn: Callable[[], EmResult]) -> EmResult:
    """Call `learn`, unless an interrupted run has saved its result under this title, and log the result.

    `count` is the number of templates, for the log.
    """

    def compute() -> Arrays:
        with context.timed("matching"):
            result = learn()
        # The entry "passes" holds the evidence after each pass.
        rest = {"band": np.array(result.band), "passes": result.evidence, "settled": np.array(result.settled)}
        return vars(result.matches) | rest

    saved = context.checkpoint(title.lower(), compute)
    matches = Matches(*(saved[field.name] for field in fields(Matches)))
    result = EmResult(matches, int(saved["band"]), saved["passes"], bool(saved["settled"]))
    context.detail(result.describe(title, count))
    return result


def _run_first_round(
    learner: Learner,
    given: Matches,
    start: Start,
    diffusion: DiffusionSettings | None,
    passes: int,
    context: Context,
) -> tuple[EmResult, Arrays]:
    """Seed the unused templates and the least useful coarse ones from the graph, and run a round."""
    rng = np.random.default_rng([context.seed, 1])
    pca = start.pca
    origins_px = given.origins_px
    # A template's worth is the evidence that would be lost without it.
    worths = measure_worths(given, learner.count)
    is_reseeded = worths <= np.quantile(worths, context.schedule.reseeded_share)
    candidates = draw_seed_candidates(len(given), int(is_reseeded.sum()), rng)
    if diffusion is None:
        graph = start.graph
        summary: Arrays = {}
    else:
        graph, summary = _diffuse_for_seeds(learner, start, origins_px, diffusion, candidates, context)

    scatter_px = float(np.std(origins_px - learner.picks_px))
    # Matching gives each pick its probabilities of being a molecule or junk. Until then, they are all 0.
    was_never_matched = not given.kinds.any()
    was_never_centred = was_never_matched and scatter_px == 0
    if was_never_centred:
        scatter_px = context.schedule.first_scatter * pca.basis.box
    scatter_px = max(scatter_px, LEAST_FIRST_SCATTER_PX)

    def learn() -> EmResult:
        numbers = np.flatnonzero(is_reseeded)
        seeds = choose_covering_seeds(
            graph, learner.spectra, origins_px, pca, numbers, rng, context.map, candidates
        )
        band = max(pca.basis.band, learner.reach.coarse_band(pca.basis.box))
        return run_round(
            learner, drop_votes(given, is_reseeded), band, rng, context, seeds, scatter_px, passes
        )

    return run_or_resume("Round 1", learner.count, context, learn), summary


def _diffuse_for_seeds(
    learner: Learner,
    start: Start,
    origins_px: np.ndarray,
    diffusion: DiffusionSettings,
    candidates: np.ndarray,
    context: Context,
) -> tuple[Neighbors, Arrays]:
    """Find better neighbours for the candidate seeds by diffusion. Returns the graph and a summary."""

    def compute() -> Arrays:
        settings = replace(diffusion, neighbors=MOST_SEED_NEIGHBORS)
        result = diffuse_images(
            start.graph, learner.spectra, origins_px, start.pca, settings, context, candidates
        )
        return result.summary | convert_to_neighbors(result.graph)._asdict()

    saved = context.checkpoint("diffusion", compute)
    graph = Neighbors(*(saved[name] for name in Neighbors._fields))
    summary = {name: values for name, values in saved.items() if name not in Neighbors._fields}
    return graph, summary


def _continue_on_same_images(first: RoundsResult, rounds: int | None, context: Context) -> RoundsResult:
    """Run the further rounds on the first round's sample.

    They take no new seeds, since seeding again destroys more good templates than it adds.
    """
    learner = first.learner
    latest = first.latest
    rounds_done = 1
    while wants_another_round(rounds_done, rounds, is_promising=not latest.settled):
        number = rounds_done + 1
        rng = np.random.default_rng([context.seed, number])
        learn = partial(run_round, learner, latest.matches, latest.band, rng, context)
        result = run_or_resume(f"Round {number}", learner.count, context, learn)
        has_lost_evidence = result.evidence[-1] < latest.evidence[-1]
        if rounds is None and has_lost_evidence:
            break
        latest = result
        rounds_done = number
    return RoundsResult(learner, latest, first.rows, rounds_done)


def _continue_on_stream(
    images: Images, first: RoundsResult, coarse_matches: Matches, rounds: int | None, context: Context
) -> RoundsResult:
    """Run the further rounds on fresh samples, which grow with each round, as do the templates in number."""
    learner = first.learner
    latest = first.latest
    stream = Stream.starting_with(images.copies, first.rows, np.random.default_rng(context.seed))
    rounds_done = 1
    while True:
        streamed_rounds = rounds_done - 1
        size, has_room = choose_stream_sample_size(len(first.rows), streamed_rounds, len(images.copies))
        if not wants_another_round(rounds_done, rounds, is_promising=has_room and not latest.settled):
            break
        streams = []
        for _ in range(context.schedule.passes_of_stream(streamed_rounds)):
            stream = stream.advance(size)
            streams.append(stream)

        number = rounds_done + 1
        rng = np.random.default_rng([context.seed, number])
        count = grow_template_count(learner.count)
        learn = partial(run_streamed_round, images, coarse_matches, learner, latest, streams, rng, context)
        latest = run_or_resume(f"Round {number}", count, context, learn)
        learner = Learner.for_rows(images, stream.sample, count, learner.reach.radius_px, context.map)
        rounds_done = number
    polishing_rows = stream.widen(POLISHING_SAMPLES * len(latest.matches)).sample
    return RoundsResult(learner, latest, stream.sample, rounds_done, polishing_rows)
