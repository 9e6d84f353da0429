"""Training: maximum-likelihood classification by incremental expectation-maximisation."""

from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.matching.context import Arrays, Context, Images
from mfvdm_cli.matching.em import run_em
from mfvdm_cli.matching.finishing import ImageSet, finish_training, make_fit
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.judging import judged
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mask_size import centred_radius_px
from mfvdm_cli.matching.merging import merge_shifted_copies
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.rounds import Start, learnt_in_rounds
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.matching.schedule import SearchPolicy
from mfvdm_cli.matching.seeding import (
    choose_covering_seeds,
    deal_at_random,
)
from mfvdm_cli.matching.template_count import choose_template_count, count_independent_images, members_needed
from mfvdm_cli.steerable.pca import Pca, principal_components
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.steerable.subgraph import graph_among

_AMPLE_MEMBERS = 4.0  # times those that a clean template needs, since it is made of the latest folds only
_FIRST_MEMBERS = 100  # so few that chance makes the templates differ


class Trained(NamedTuple, Generic[ImageSet]):
    images: ImageSet  # at the box of the fit
    fit: Fit  # Only the training images have poses on its templates.
    rounds: int
    diffusion: Arrays  # `Diffused.summary` of the training images


def coarse_components(images: Images, radius_px: float, origins_px: np.ndarray, context: Context) -> Pca:
    """Within half of the box's band, which is enough to seed templates."""
    basis = images.basis(radius_px).within(images.box // 4)[0]
    return principal_components(basis, images.spectra, origins_px, context.map)


def train_coarse(images: Images, context: Context) -> Fit:
    """Every image's poses on a few blurred templates, from a random start.

    A Gaussian model cannot centre a faint pick among its neighbours, and no graph survives wrong centres.
    """
    rng = np.random.default_rng([context.seed, 0])
    plan = context.schedule
    priors_deg = images.helical_psi_deg
    everyone = Learner.for_rows(images, slice(None), 0, images.radius_px, context.map)
    basis = everyone.full_basis.within(everyone.reach.coarse_band(images.box))[0]
    members = members_needed(principal_components(basis, images.spectra, images.picks_px, context.map))
    molecules = count_independent_images(images.copies, images.helical)
    count = min(choose_template_count(molecules, members), plan.coarse_templates)
    rows = sample_rows(images.copies, round(_AMPLE_MEMBERS * members * count / everyone.weight))
    learner = replace(everyone.select(rows), full_basis=basis, count=count)
    start = deal_at_random(count, learner.picks_px, None if priors_deg is None else priors_deg[rows], rng)
    model = learner.model(start[: round(_FIRST_MEMBERS * count / learner.weight)], basis.band)
    scatter_px = plan.first_scatter * images.box
    policy = SearchPolicy(
        plan.passes_to_centre(learner.fold_count), learner.memory(plan.coarse_memory), scatter_px
    )
    learnt = run_em(learner, model, start, policy, rng)
    context.detail(learnt.described("Centring", count))
    fit = make_fit(learner, learnt, Matches.unknown(images.picks_px), rows)
    fit = fit.rematched(images, fit.other_rows, context, np.inf)
    if images.radius_is_given or not learnt.matches.origins_px.any():
        return fit
    return replace(fit, radius_px=centred_radius_px(images, rows, learnt.matches.origins_px, context))


def train(
    images: ImageSet, start: Start, diffusion: DiffusionSettings | None, rounds: int | None, context: Context
) -> Trained[ImageSet]:
    """The diffused graph seeds templates, and the training images are matched to them in rounds.

    Unless their number is given, the rounds stop when the held-out evidence stops rising.
    """
    reached, summary = learnt_in_rounds(images, start, diffusion, rounds, context)
    finer, fit = finish_training(images, reached, start.matches, context)
    fit = merge_shifted_copies(finer, fit, context)
    return Trained(finer, fit, reached.rounds, summary)


def train_briefly(
    images: Images, graph: Neighbors, origins_px: np.ndarray, radius_px: float, context: Context
) -> Fit:
    """Enough of a fit to score the picks of any graph: unscored, aligned noise passes for classes."""
    rng = np.random.default_rng(context.seed)
    plan = context.schedule
    unknown = Matches.unknown(origins_px)
    pca = coarse_components(images, radius_px, origins_px, context)
    rows = sample_rows(images.copies, plan.training_images)
    learner = Learner.for_rows(
        images, rows, choose_template_count(len(rows), members_needed(pca)), radius_px, context.map
    )
    among = graph_among(graph, rows)
    numbers = np.arange(learner.count)
    seeds = choose_covering_seeds(among, learner.spectra, origins_px[rows], pca, numbers, rng, context.map)
    model = learner.model(unknown[rows], pca.basis.band, seeds)
    policy = SearchPolicy(plan.scoring_passes, learner.memory(1), plan.first_scatter * images.box)
    learnt = run_em(learner, model, unknown[rows], policy, rng)
    fit = judged(images, make_fit(learner, learnt, unknown, rows), context)
    return fit.rematched(images, fit.other_rows, context, np.inf)
