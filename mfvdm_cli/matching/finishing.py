"""What follows the rounds: judging the templates, giving junk's surplus to the molecules, and polishing.

See steps 4 and 5 of "Refinement" in docs/method.md. Several functions here take a `model` that may be None.
It is the model of the latest matches if that is at hand, which saves reading and summing the images again.
"""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mfvdm_cli.matching.context import Arrays, Context, Images
from mfvdm_cli.matching.em import EmResult, run_em
from mfvdm_cli.matching.families import FEWEST_MEMBERS
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mask_size import suggest_radius_for_molecules_px
from mfvdm_cli.matching.mixture import SELDOM_REPEATED
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.rounds import RoundsResult, run_or_resume, run_round
from mfvdm_cli.matching.schedule import PolishPolicy, posterior_is_broad
from mfvdm_cli.matching.seeding import drop_votes, plan_splits, split_matches
from mfvdm_cli.matching.verdict.judging import apply_measures, measure_fit
from mfvdm_cli.matching.verdict.table import decode_measures, encode_measures

ImageSet = TypeVar("ImageSet", bound=Images)


def finish_training(
    images: ImageSet, trained: RoundsResult, coarse_matches: Matches, context: Context
) -> tuple[ImageSet, Fit]:
    """Turn the result of the rounds into a judged fit. Also returns the images at the box of that fit.

    `coarse_matches` holds the earlier poses of all images, at the box of `images`. The images that were not
    trained on keep these.
    """
    fit, model = _make_judged_fit(images, trained, coarse_matches, "measures", context)
    radius_px = suggest_radius_for_molecules_px(images, fit, context)
    if radius_px != fit.radius_px:
        trained = _learn_with_radius(images, trained, radius_px, context)
        fit, model = _make_judged_fit(images, trained, coarse_matches, "measures in the new mask", context)

    latest, is_junk = _reassign_surplus_junk(trained, model, fit, context)
    model_is_current = latest is trained.latest and trained.polishing_rows is None
    if model_is_current and not posterior_is_broad(latest.matches.typical_log_ratio):
        return images, replace(fit, mixture=replace(model, junk=is_junk).make_mixture())

    del fit  # It holds a copy of the poses of the whole set.
    trained = _add_polishing_rows(images, trained._replace(latest=latest), coarse_matches, context)
    current_model = model if model_is_current else None
    return _polish_in_enough_detail(images, trained, current_model, is_junk, coarse_matches, context)


def make_fit(
    learner: Learner, result: EmResult, all_matches: Matches, rows: np.ndarray, model: Model | None = None
) -> Fit:
    """Make a fit from what was learnt on the training `rows`. Until it is judged, no template is junk.

    `all_matches` holds the earlier poses of all images. The learnt poses replace those of the `rows`.
    """
    if model is None:
        model = learner.model(result.matches, result.band)
    mixture = model.make_mixture()
    return Fit(
        mixture=mixture,
        matches=all_matches.with_rows(rows, result.matches, learner.mapper),
        training_rows=rows,
        verdicts=np.full(learner.count, PARTICLE, np.int8),
        radius_px=learner.reach.radius_px,
        matching_box=mixture.basis.box,
        noise_exponent=learner.noise_exponent,
    )


def _make_judged_fit(
    images: Images, trained: RoundsResult, coarse_matches: Matches, checkpoint: str, context: Context
) -> tuple[Fit, Model]:
    """Make the templates that the rounds have led to, and judge them."""
    learner = trained.learner
    with context.timed("matching"):
        model = learner.model(trained.latest.matches, trained.latest.band)
    fit = make_fit(learner, trained.latest, coarse_matches, trained.rows, model)

    def compute() -> Arrays:
        return encode_measures(measure_fit(images, fit, context, (learner, model)))

    return apply_measures(fit, decode_measures(context.checkpoint(checkpoint, compute))), model


def _learn_with_radius(
    images: Images, trained: RoundsResult, radius_px: float, context: Context
) -> RoundsResult:
    """Run one more round on the same images, with another mask."""
    count = trained.learner.count
    context.detail(f"The molecules need {radius_px / trained.learner.reach.radius_px:.2f} times the mask")
    learner = Learner.for_rows(images, trained.rows, count, radius_px, context.map)
    rng = np.random.default_rng(context.seed)
    learn = partial(run_round, learner, trained.latest.matches, trained.latest.band, rng, context)
    return trained._replace(learner=learner, latest=run_or_resume("In the new mask", count, context, learn))


def _reassign_surplus_junk(
    trained: RoundsResult, model: Model, fit: Fit, context: Context
) -> tuple[EmResult, np.ndarray]:
    """Give the templates beyond junk's share to the molecules, and match the training images again.

    Returns the new result, and the (M,) flags of the templates that remain junk. If junk is within its share,
    or the molecules have too few picks to fill the templates, the result is `trained.latest` itself.
    """
    latest = trained.latest
    is_junk = fit.verdicts != PARTICLE
    members = latest.matches.members(fit.count)
    populated_junk = np.flatnonzero(is_junk & (members >= FEWEST_MEMBERS))
    allowed_count = round(context.schedule.junk_share * fit.count)
    molecule_picks = members @ ~is_junk
    if len(populated_junk) <= allowed_count or molecule_picks < FEWEST_MEMBERS * fit.count:
        return latest, is_junk

    # Junk keeps the templates that best represent all of its own.
    junk_mixture = replace(fit.mixture, templates=fit.mixture.templates[populated_junk])
    is_freed = is_junk.copy()
    is_freed[populated_junk[junk_mixture.stand_ins(allowed_count)]] = False
    splits = plan_splits(is_freed, model.measure_unexplained_nats() * ~is_junk)
    matches = split_matches(latest.matches, splits, np.random.default_rng(context.seed))
    is_junk = is_junk & ~is_freed
    passes = context.schedule.passes_per_round
    learn = partial(_polish, trained.learner, matches, latest.band, is_junk, passes, context)
    return run_or_resume("Without surplus junk", fit.count, context, learn), is_junk


def _add_polishing_rows(
    images: Images, trained: RoundsResult, coarse_matches: Matches, context: Context
) -> RoundsResult:
    """After a stream, widen the training images from its last sample to all that polishing takes in."""
    rows = trained.polishing_rows
    if rows is None:
        return trained
    count = trained.learner.count
    # The added images count towards no template until they have been matched.
    matches = drop_votes(coarse_matches[rows], np.ones(count, bool))
    matches = matches.with_rows(np.searchsorted(rows, trained.rows), trained.latest.matches, context.map)
    learner = Learner.for_rows(images, rows, count, trained.learner.reach.radius_px, context.map)
    return trained._replace(
        learner=replace(learner, noise_exponent=SELDOM_REPEATED),
        latest=trained.latest._replace(matches=matches),
        rows=rows,
    )


def _polish_in_enough_detail(
    images: ImageSet,
    trained: RoundsResult,
    model: Model | None,
    is_junk: np.ndarray,
    coarse_matches: Matches,
    context: Context,
) -> tuple[ImageSet, Fit]:
    """Polish the poses, at ever finer pixels for as long as the finest detail tells views apart.

    A sharp posterior is polished only after a stream. Returns the images at the last box, and the judged fit.
    """
    first_box = images.box
    learner = trained.learner
    latest = trained.latest
    after_stream = trained.polishing_rows is not None
    passes = context.schedule.passes_to_polish(after_stream=after_stream)
    wants_polish = after_stream or posterior_is_broad(latest.matches.typical_log_ratio)
    while True:
        matches = latest.matches
        next_box = context.schedule.next_box(images.box, images.largest_box)
        with context.timed("matching"):
            model = replace(model or learner.model(matches, latest.band), junk=is_junk)
            rng = np.random.default_rng(context.seed)
            wants_finer_box = next_box > images.box and learner.needs_finer_detail(model, matches, rng)
        if not wants_finer_box and not wants_polish:
            break

        if wants_finer_box:
            scale = next_box / images.box
            images = images.at_box(next_box)
            radius_px = scale * learner.reach.radius_px
            learner = Learner.for_rows(images, trained.rows, learner.count, radius_px, context.map)
            learner = replace(learner, noise_exponent=trained.learner.noise_exponent)
            matches = matches.rescale(scale)
            model = None
        learn = partial(_polish, learner, matches, latest.band, is_junk, passes, context, model)
        latest = run_or_resume(f"Polishing at {images.box} px", learner.count, context, learn)
        model = None
        wants_polish = False

    fit = make_fit(learner, latest, coarse_matches.rescale(images.box / first_box), trained.rows, model)
    return images, apply_measures(fit, measure_fit(images, fit, context, (learner, model)))


def _polish(
    learner: Learner,
    matches: Matches,
    band: int,
    is_junk: np.ndarray,
    passes: int,
    context: Context,
    model: Model | None = None,
) -> EmResult:
    """Make up to so many passes that use all other folds and restart no template."""
    model = replace(model or learner.model(matches, band), junk=is_junk)
    return run_em(learner, model, matches, PolishPolicy(passes), np.random.default_rng(context.seed))
