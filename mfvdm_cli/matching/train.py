"""The three ways to train a `Fit`, all by maximum likelihood with incremental expectation-maximisation.

`train_coarse` centres the picks before the first graph is made. `train` learns the full set of templates
from a graph. `train_briefly` only scores the picks of a graph that came without scores. See "The first
graph" and "Refinement" in docs/method.md.
"""

from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.matching.context import Arrays, Context, Images
from mfvdm_cli.matching.em import run_em
from mfvdm_cli.matching.finishing import ImageSet, finish_training, make_fit
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mask_size import measure_centred_radius_px
from mfvdm_cli.matching.merging import merge_shifted_copies
from mfvdm_cli.matching.origin_search import PROVISIONAL, QUICK, THOROUGH
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.rounds import Start, learn_in_rounds
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.matching.schedule import COARSE_MEMBERS_FACTOR, FIRST_COARSE_MEMBERS, SearchPolicy
from mfvdm_cli.matching.seeding import choose_covering_seeds, deal_at_random
from mfvdm_cli.matching.template_count import (
    choose_template_count,
    count_independent_images,
    estimate_members_needed,
)
from mfvdm_cli.matching.verdict.judging import judge_templates
from mfvdm_cli.steerable.pca import Pca, find_principal_components
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.steerable.subgraph import restrict_graph


class Trained(NamedTuple, Generic[ImageSet]):
    """The result of `train`."""

    images: ImageSet  # The images at the box of the fit, which may be finer than the one that was given.
    fit: Fit  # Only the training images have poses on its templates.
    rounds: int
    diffusion: Arrays  # The `Diffused.summary` of the training images.


def find_coarse_components(images: Images, radius_px: float, origins_px: np.ndarray, context: Context) -> Pca:
    """Find the principal components up to half of the Nyquist frequency, which is enough to seed templates.

    The images are centred at their (n, 2) origins.
    """
    basis = images.basis(radius_px).within(images.box // 4)[0]
    return find_principal_components(basis, images.spectra, origins_px, context.map)


def train_coarse(images: Images, context: Context) -> Fit:
    """Learn a few low-resolution templates from a random start, and find every image's poses on them.

    This centres the picks. A Gaussian model cannot centre a faint pick among its neighbours, and no graph
    survives wrong centres. Unless the user gave a diameter, the radius is measured again on centred images.
    """
    schedule = context.schedule
    rng = np.random.default_rng([context.seed, 0])
    learner, rows = _make_coarse_learner(images, context)
    priors_deg = images.helical_psi_deg
    if priors_deg is not None:
        priors_deg = priors_deg[rows]
    start = deal_at_random(learner.count, learner.picks_px, priors_deg, rng)
    first_images = round(FIRST_COARSE_MEMBERS * learner.count / learner.weight)
    model = learner.model(start[:first_images], learner.full_basis.band)
    policy = SearchPolicy(
        most_passes=schedule.passes_to_centre(learner.fold_count),
        memory=learner.count_remembered_folds(schedule.coarse_memory),
        first_scatter_px=schedule.first_scatter * images.box,
    )
    result = run_em(learner, model, start, policy, rng)
    context.detail(result.describe("Centring", learner.count))

    fit = make_fit(learner, result, Matches.unknown(images.picks_px), rows)
    is_large = len(images.copies) >= schedule.stream_room * schedule.training_images
    effort = PROVISIONAL if is_large else THOROUGH
    fit = fit.rematched(images, fit.other_rows, context, np.inf, effort=effort)
    origins_px = result.matches.origins_px
    if images.radius_is_given or not origins_px.any():
        return fit
    return replace(fit, radius_px=measure_centred_radius_px(images, rows, origins_px, context))


def _make_coarse_learner(images: Images, context: Context) -> tuple[Learner, np.ndarray]:
    """Choose the basis, the number of templates and the sample for centring. Also returns its rows."""
    whole_set = Learner.for_rows(images, slice(None), 0, images.radius_px, context.map)
    basis = whole_set.full_basis.within(whole_set.reach.coarse_band(images.box))[0]
    members = estimate_members_needed(
        find_principal_components(basis, images.spectra, images.picks_px, context.map)
    )
    molecules = count_independent_images(images.copies, images.helical)
    count = min(choose_template_count(molecules, members), context.schedule.coarse_templates)
    rows = sample_rows(images.copies, round(COARSE_MEMBERS_FACTOR * members * count / whole_set.weight))
    return replace(whole_set.select(rows), full_basis=basis, count=count, search_effort=QUICK), rows


def train(
    images: ImageSet, start: Start, diffusion: DiffusionSettings | None, rounds: int | None, context: Context
) -> Trained[ImageSet]:
    """Seed templates from the diffused graph, learn them from the training images, and judge them.

    With `diffusion` None, the graph is used as it is. With `rounds` None, the rounds stop when the held-out
    evidence stops rising.
    """
    result, summary = learn_in_rounds(images, start, diffusion, rounds, context)
    final_images, fit = finish_training(images, result, start.matches, context)
    fit = merge_shifted_copies(final_images, fit, context)
    return Trained(final_images, fit, result.rounds, summary)


def train_briefly(
    images: Images, graph: Neighbors, origins_px: np.ndarray, radius_px: float, context: Context
) -> Fit:
    """Train just enough of a fit to score the picks of any graph, and find every image's poses on it.

    Without scores, aligned noise would pass for classes. `graph` and the (n, 2) origins cover all images.
    """
    schedule = context.schedule
    rng = np.random.default_rng(context.seed)
    pca = find_coarse_components(images, radius_px, origins_px, context)
    rows = sample_rows(images.copies, schedule.training_images)
    count = choose_template_count(len(rows), estimate_members_needed(pca))
    learner = Learner.for_rows(images, rows, count, radius_px, context.map)
    seeds = choose_covering_seeds(
        restrict_graph(graph, rows),
        learner.spectra,
        origins_px[rows],
        pca,
        np.arange(count),
        rng,
        context.map,
    )
    unknown = Matches.unknown(origins_px)
    model = learner.model(unknown[rows], pca.basis.band, seeds)
    policy = SearchPolicy(
        most_passes=schedule.scoring_passes,
        memory=learner.count_remembered_folds(share=1),
        first_scatter_px=schedule.first_scatter * images.box,
    )
    result = run_em(learner, model, unknown[rows], policy, rng)
    fit = judge_templates(images, make_fit(learner, result, unknown, rows), context)
    return fit.rematched(images, fit.other_rows, context, np.inf)
