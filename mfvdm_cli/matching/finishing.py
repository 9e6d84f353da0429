"""After the rounds: judging, learning again without surplus junk, and polishing at fine enough pixels."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mfvdm_cli.matching.context import Arrays, Context, Images
from mfvdm_cli.matching.em import run_em
from mfvdm_cli.matching.families import FEWEST_MEMBERS
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.judging import judged
from mfvdm_cli.matching.learning import EmResult, Learner, Model, in_doubt
from mfvdm_cli.matching.mask_size import radius_for_molecules_px
from mfvdm_cli.matching.mixture import SELDOM_REPEATED
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.rounds import RoundsResult, run_or_resume, run_round
from mfvdm_cli.matching.schedule import PolishPolicy
from mfvdm_cli.matching.seeding import plan_splits, split_matches, without

ImageSet = TypeVar("ImageSet", bound=Images)


def finish_training(
    images: ImageSet, reached: RoundsResult, others: Matches, context: Context
) -> tuple[ImageSet, Fit]:
    """The judged fit, and the images at its box. `others` are of all images, at the first box."""
    first, model = _judge_reached(images, reached, others, "verdicts", context)
    radius_px = radius_for_molecules_px(images, first, context)
    if radius_px != first.radius_px:
        reached = _learn_with_radius(images, reached, radius_px, context)
        first, model = _judge_reached(images, reached, others, "verdicts in the new mask", context)
    learner = reached.learner
    learnt = reached.learnt
    rows = reached.rows
    learnt, junk = _without_surplus_junk(learner, learnt, model, first, context)
    is_current = learnt is reached.learnt and reached.further_rows is None
    if is_current and not in_doubt(learnt.matches):
        return images, replace(first, mixture=replace(model, junk=junk).make_mixture())
    del first
    if reached.further_rows is not None:
        # The further images vote once they have been matched.
        everyone = without(others[reached.further_rows], np.ones(learner.count, bool))
        everyone = everyone.with_rows(np.searchsorted(reached.further_rows, rows), learnt.matches)
        rows = reached.further_rows
        learnt = learnt._replace(matches=everyone)
        learner = Learner.for_rows(images, rows, learner.count, learner.reach.radius_px, context.map)
        learner = replace(learner, noise_exponent=SELDOM_REPEATED)
    reached = reached._replace(learner=learner, learnt=learnt, rows=rows)
    return _in_enough_detail(images, reached, model if is_current else None, junk, others, context)


def _judge_reached(
    images: Images, reached: RoundsResult, others: Matches, checkpoint: str, context: Context
) -> tuple[Fit, Model]:
    """Make the templates that the rounds have led to, and judge them."""
    learner = reached.learner
    with context.timed("matching"):
        model = learner.model(reached.learnt.matches, reached.learnt.band)
    fit = make_fit(learner, reached.learnt, others, reached.rows, model)

    def compute() -> Arrays:
        result = judged(images, fit, context, (learner, model))
        return {"verdicts": result.verdicts, "filament": np.array(result.filament)}

    saved = context.checkpoint(checkpoint, compute)
    return replace(fit, verdicts=saved["verdicts"], filament=bool(saved["filament"])), model


def _learn_with_radius(
    images: Images, reached: RoundsResult, radius_px: float, context: Context
) -> RoundsResult:
    """Run one more round on the same images, with another mask."""
    count = reached.learner.count
    context.detail(f"The molecules need {radius_px / reached.learner.reach.radius_px:.2f} times the mask")
    learner = Learner.for_rows(images, reached.rows, count, radius_px, context.map)
    rng = np.random.default_rng(context.seed)
    work = partial(run_round, learner, reached.learnt.matches, reached.learnt.band, rng, context)
    return reached._replace(learner=learner, learnt=run_or_resume("In the new mask", count, context, work))


def _without_surplus_junk(
    learner: Learner, learnt: EmResult, model: Model, fit: Fit, context: Context
) -> tuple[EmResult, np.ndarray]:
    """Templates beyond junk's share go to the molecules, for a further round. Returns the (M,) junk left."""
    junk = fit.verdicts != PARTICLE
    members = learnt.matches.members(fit.count)
    held = np.flatnonzero(junk & (members >= FEWEST_MEMBERS))
    allowed = round(context.schedule.junk_share * fit.count)
    if len(held) <= allowed or members @ ~junk < FEWEST_MEMBERS * fit.count:
        return learnt, junk
    freed = junk.copy()
    rng = np.random.default_rng(context.seed)
    freed[held[replace(fit.mixture, templates=fit.mixture.templates[held]).stand_ins(allowed)]] = False
    matches = split_matches(learnt.matches, plan_splits(freed, model.measure_unexplained_nats() * ~junk), rng)
    junk = junk & ~freed
    work = partial(
        _polished, learner, matches, learnt.band, None, junk, context.schedule.passes_per_round, context
    )
    return run_or_resume("Without surplus junk", fit.count, context, work), junk


def _polished(
    learner: Learner,
    matches: Matches,
    band: int,
    model: Model | None,
    junk: np.ndarray,
    passes: int,
    context: Context,
) -> EmResult:
    """`model` is that of the matches, if it has been made."""
    model = replace(model or learner.model(matches, band), junk=junk)
    return run_em(learner, model, matches, PolishPolicy(passes), np.random.default_rng(context.seed))


def _in_enough_detail(
    images: ImageSet,
    reached: RoundsResult,
    model: Model | None,
    junk: np.ndarray,
    others: Matches,
    context: Context,
) -> tuple[ImageSet, Fit]:
    """Polish doubtful poses, at ever finer pixels for as long as the finest detail tells views apart.

    `model` is that of the matches reached, if it has been made. Returns as `finished` does.
    """
    plan = context.schedule
    first_box = images.box
    is_streamed = reached.further_rows is not None
    learner = reached.learner
    learnt = reached.learnt
    passes = plan.stream_polishes if is_streamed else plan.passes_per_round
    wants_polish = is_streamed or in_doubt(learnt.matches)
    while True:
        matches = learnt.matches
        box = min(round(plan.box_step * images.box), images.largest_box)
        with context.timed("matching"):
            model = replace(model or learner.model(matches, learnt.band), junk=junk)
            rng = np.random.default_rng(context.seed)
            finer = box > images.box and learner.needs_finer_detail(model, matches, rng)
        if finer:
            scale = box / images.box
            images = images.at_box(box)
            learner = Learner.for_rows(
                images, reached.rows, learner.count, scale * learner.reach.radius_px, context.map
            )
            learner = replace(learner, noise_exponent=reached.learner.noise_exponent)
            matches = matches.rescale(scale)
            model = None
        elif not wants_polish:
            fit = make_fit(learner, learnt, others.rescale(images.box / first_box), reached.rows, model)
            return images, judged(images, fit, context, (learner, model))
        work = partial(_polished, learner, matches, learnt.band, model, junk, passes, context)
        learnt = run_or_resume(f"Polishing at {images.box} px", learner.count, context, work)
        model = None
        wants_polish = False


def make_fit(
    learner: Learner, learnt: EmResult, others: Matches, rows: np.ndarray, model: Model | None = None
) -> Fit:
    """Not yet judged. The learnt poses replace those of the training `rows` among `others`."""
    mixture = (model or learner.model(learnt.matches, learnt.band)).make_mixture()
    matches = others.with_rows(rows, learnt.matches, learner.mapper)
    verdicts = np.zeros(learner.count, np.int8)
    fit = Fit(mixture, matches, rows, verdicts, learner.reach.radius_px, mixture.basis.box)
    return replace(fit, noise_exponent=learner.noise_exponent)
