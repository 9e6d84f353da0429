"""The search for what the training sample lacked, among the picks that have no good template.

Two kinds of pick take part. A *misfit* fits no template at all. A *suspect* was taken for junk, but may be
a molecule. For instance, the training sample holds only a few picks of a rare one, which share a template
with the junk that they resemble most. In a *trial*, these picks learn templates among themselves, and the
templates that prove their worth join the fit. See "Large sets" in docs/method.md.
"""

import operator
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.families import CLEAN_MEMBERS, UNRELATED_DISTANCE, measure_shape_distances
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.link import find_likeliest_partners
from mfvdm_cli.matching.mixture import Mixture, fit_mixture
from mfvdm_cli.matching.overlay import OverlaySearch
from mfvdm_cli.matching.poses import CLUTTER, PARTICLE, Matches
from mfvdm_cli.matching.rounds import run_round
from mfvdm_cli.matching.sampling import RETRIED_MISFITS, find_misfits, sample_rows
from mfvdm_cli.matching.schedule import choose_recentring_limit_nats
from mfvdm_cli.matching.seeding import choose_covering_seeds
from mfvdm_cli.matching.verdict.judging import judge_added_templates, judge_templates
from mfvdm_cli.steerable.pca import find_principal_components

# A new template needs this many misfits that clearly gain by it. The trial offers it twice as many.
_FEWEST_GAINERS = 8
_MISFITS_PER_TEMPLATE = 2 * _FEWEST_GAINERS
# A clear gain exceeds both this many nats and this share of a particle's typical log ratio.
_CLEAR_GAIN_NATS = 2.0
_CLEAR_GAIN_SHARE = 0.25
# A template shows a known view if its squared distance from the nearest of the fit's is below this multiple
# of theirs from each other. The fit does not tell such close views apart anywhere else.
_KNOWN_VIEW_DISTANCE = 2.0
# The two are compared at shifts of up to so many radii.
_TRIAL_SHIFT_RADII = 0.2
# A template that is to be a pick's best must, by itself, give it within this much of its present evidence.
_EVIDENCE_MARGIN_NATS = 5.0
# Beyond this number, new templates are added only if one shows a molecule. Junk never ceases to vary.
_AMPLE_TEMPLATES = 320
# This limit bounds the cost of matching in a live session that lasts for days.
_MOST_TEMPLATES = 640


class _Trial(NamedTuple):
    """The outcome of a trial in which some templates were adopted."""

    fit: Fit  # It has the adopted templates last, and they have not been judged.
    founders: np.ndarray  # The rows from which they were made.
    rescues_suspects: bool  # Whether any was adopted because its suspects proved to be a molecule.


def add_new_templates(images: Images, fit: Fit, rows: np.ndarray, sample_size: int, context: Context) -> Fit:
    """Give templates of their own to those of the `rows` that show something which the fit lacks.

    `sample_size` is the number of images among which the fit's templates were founded. A stream sharpens its
    templates on many more, but founds no new kind.
    """
    fresh = rows[~np.isin(rows, fit.training_rows)]
    misfits = _choose_misfits(fit, fresh, context)
    suspects = _choose_suspects(fit, rows, sample_size, context)
    if fit.count >= _MOST_TEMPLATES:
        context.warn(
            f"There are {fit.count} templates, which is the limit, so new kinds of picks get no class of "
            "their own. To learn the templates afresh, run with --overwrite and without --update."
        )
        return fit

    trial = _hold_trial(images, fit, misfits, suspects, CLEAN_MEMBERS // 2, context)
    if trial is not None and trial.rescues_suspects:
        # Among many small templates, some pass the verdict by chance. So they gather their members from all
        # suspects, and these picks hold a second trial, whose templates must pass with more members.
        other_suspects = np.setdiff1d(suspects, trial.founders)
        gathered = _gather_members(images, trial.fit, fit.count, other_suspects, context)
        has_moved = gathered.matches.templates[suspects, 0] >= fit.count
        trial = _hold_trial(images, fit, misfits, suspects[has_moved], CLEAN_MEMBERS, context)
    if trial is None:
        return fit

    wider = judge_added_templates(images, trial.fit, fit, context)
    has_new_molecule = (wider.verdicts[fit.count :] == PARTICLE).any()
    if not has_new_molecule and wider.count > _AMPLE_TEMPLATES:
        return fit
    context.detail(f"New templates: {wider.count - fit.count}, from {len(trial.founders):,} images")

    typical_nats = fit.training_matches.typical_log_ratio
    if has_new_molecule:
        # A new molecule is worth a second look at every pick that fits worse than usual.
        candidates = np.union1d(fresh[find_misfits(fit.matches, 2 * typical_nats)[fresh]], suspects)
    else:
        candidates = fresh[find_misfits(fit.matches, typical_nats)[fresh]]
    return _gather_members(images, wider, fit.count, np.setdiff1d(candidates, trial.founders), context)


def _choose_misfits(fit: Fit, fresh: np.ndarray, context: Context) -> np.ndarray:
    """Return a sample of the misfits among the `fresh` rows, and of the latest among the training images.

    It is empty if they are too few to found a template, or if none is fresh.
    """
    if not len(fresh):
        return fresh
    is_misfit = find_misfits(fit.matches, fit.training_matches.typical_log_ratio)
    earlier_misfits = fit.training_rows[is_misfit[fit.training_rows]]
    fresh_misfits = fresh[is_misfit[fresh]]
    rows = np.append(earlier_misfits[-RETRIED_MISFITS:], fresh_misfits)
    if not len(fresh_misfits) or len(rows) < _MISFITS_PER_TEMPLATE:
        return fresh[:0]
    return rows[spread_rows(len(rows), context.schedule.misfit_images)]


def _choose_suspects(fit: Fit, rows: np.ndarray, sample_size: int, context: Context) -> np.ndarray:
    """Return those of the `rows` that were taken for junk, but may be molecules that lack a template."""
    schedule = context.schedule
    kinds = fit.matches.kinds[rows]
    is_suspect = np.zeros(len(rows), bool)
    if len(fit.matches) >= schedule.rare_growth * sample_size:
        is_dropped = fit.verdicts != PARTICLE
        is_suspect |= is_dropped[fit.matches.templates[rows, 0]] & (kinds[:, PARTICLE] > 0.5)
    # Training can starve: templates with few members are noisy, and so lose even those to clutter. A trial
    # starts again with fewer templates.
    if fit.mixture.kind_shares[CLUTTER] > fit.mixture.kind_shares[PARTICLE]:
        is_suspect |= kinds[:, CLUTTER] > 0.5
    suspects = rows[is_suspect]
    if len(suspects) < 2 * schedule.rare_members:
        return rows[:0]
    return suspects


def _hold_trial(
    images: Images, fit: Fit, misfits: np.ndarray, suspects: np.ndarray, least_members: int, context: Context
) -> _Trial | None:
    """Let the misfits and a sample of the suspects learn templates, and adopt those that prove their worth.

    A template does so if its misfits gain clearly by it and it shows no known view, or if it passes the
    verdict and has `least_members` suspects or more. Returns None if none does.
    """
    schedule = context.schedule
    rows = misfits
    count = min(len(rows) // _MISFITS_PER_TEMPLATE, schedule.misfit_templates)
    if len(suspects):
        # A verdict needs more members than a gain does, so each template is then offered more picks.
        most_suspects = schedule.rare_templates * schedule.rare_members
        rows = np.union1d(misfits, suspects[sample_rows(images.copies[suspects], most_suspects)])
        count = min(len(rows) // schedule.rare_members + 1, schedule.rare_templates + count)
    count = min(count, _MOST_TEMPLATES - fit.count)
    if not count:
        return None
    learner = Learner.for_rows(images, rows, count, fit.radius_px, context.map)
    with context.timed("matching"):
        matches = learn_afresh(learner, fit, context)

    is_gainful, has_gained = _find_gainful_templates(fit, rows, matches, np.isin(rows, misfits), count)
    if is_gainful.any():
        is_gainful &= ~_find_known_views(fit.mixture, learner, matches)
    is_founder = has_gained & is_gainful[matches.templates[:, 0]]
    is_rescuing = matches[np.isin(rows, suspects)].members(count) >= least_members
    if is_rescuing.any():
        with context.timed("matching"):
            proposed = fit.with_templates(images, rows, matches, np.ones(count, bool), context)
        is_rescuing &= judge_templates(images, proposed, context).verdicts[fit.count :] == PARTICLE
    is_founder |= is_rescuing[matches.templates[:, 0]]
    if not is_founder.any():
        return None
    founders = rows[is_founder]
    with context.timed("matching"):
        wider = fit.with_templates(images, founders, matches[is_founder], is_gainful | is_rescuing, context)
    return _Trial(wider, founders, rescues_suspects=bool(is_rescuing.any()))


def learn_afresh(learner: Learner, fit: Fit, context: Context) -> Matches:
    """Learn templates in one round, seeded from a graph of the learner's images alone. Returns their poses.

    Only the resolution and the scatter of the picks are taken from the fit. Its templates suit these images
    badly, and may have drawn their centres anywhere, so the search starts from the picks.
    """
    rng = np.random.default_rng(context.seed)
    spectra = learner.spectra
    picks_px = learner.picks_px
    band = fit.mixture.basis.band
    pca = find_principal_components(learner.full_basis.within(band)[0], spectra, picks_px, context.map)
    graph = find_likeliest_partners(pca, spectra, picks_px, learner.copies, context.map)
    seeds = choose_covering_seeds(graph, spectra, picks_px, pca, np.arange(learner.count), rng, context.map)
    start = Matches.unknown(picks_px)
    return run_round(learner, start, band, rng, context, seeds, fit.mixture.shift_sigma_px).matches


def _find_gainful_templates(
    fit: Fit, rows: np.ndarray, new: Matches, is_misfit: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Flag those of a trial's `count` templates whose members are mostly misfits that gain clearly by them.

    Also flags the m `rows` that gain at all by their template. `new` holds their poses in the trial, and
    `is_misfit` is (m,). Both sides of the comparison are held out.
    """
    old = fit.matches[rows]
    # Dense junk raises the evidence of any model that is fitted to it, but not its log ratio against clutter.
    gains_nats = np.minimum(new.evidence - old.evidence, new.log_ratios - old.log_ratios)
    clear_gain_nats = max(_CLEAR_GAIN_NATS, _CLEAR_GAIN_SHARE * fit.training_matches.typical_log_ratio)
    best_templates = new.templates[:, 0]
    is_member = new.kinds[:, PARTICLE] > 0.5
    is_gainer = is_member & is_misfit & (gains_nats > clear_gain_nats)
    members = np.bincount(best_templates[is_member], minlength=count)
    gainers = np.bincount(best_templates[is_gainer], minlength=count)
    is_gainful = (gainers >= _FEWEST_GAINERS) & (gainers > members / 2)
    return is_gainful, is_member & (gains_nats > 0)


def _find_known_views(known: Mixture, learner: Learner, matches: Matches) -> np.ndarray:
    """Flag those of a trial's templates that merely lie between the `known` ones.

    A very clear image gains by any template that is a few degrees nearer to its view. `matches` holds the
    poses of the learner's images in the trial.
    """
    basis = known.basis
    sums = reduce(operator.add, learner.sum_folds(basis, np.arange(len(matches)), matches))
    all_templates = np.vstack([known.templates, fit_mixture(basis, sums).templates])
    known_count = len(known.templates)
    # The trial's templates are centred on a few picks that may all lie off centre, so shifts are tried too.
    trial_numbers = np.arange(known_count, len(all_templates))
    reach_px = _TRIAL_SHIFT_RADII * learner.reach.radius_px
    shares = np.full(len(all_templates), 1 / len(all_templates))
    both = replace(known, templates=all_templates, template_shares=shares)
    search = OverlaySearch(both, trial_numbers, reach_px, learner.mapper)
    correlations = search.correlations[..., :known_count].max(axis=(1, 2, 3))
    distances = 2 * (1 - correlations)
    usual_distance = np.median(measure_shape_distances(known).min(axis=1))
    return distances < min(_KNOWN_VIEW_DISTANCE * usual_distance, UNRELATED_DISTANCE)


def _gather_members(images: Images, fit: Fit, first_new: int, rows: np.ndarray, context: Context) -> Fit:
    """Move those of the `rows` that gain by it to the new templates, which are numbered from `first_new`.

    Doubtful centres are searched for with the new templates alone, since the old ones would suggest their
    own. For the picks that a new template might win, all templates then compete at these centres.
    """
    if not len(rows):
        return fit
    learner = Learner.for_rows(images, rows, fit.count, fit.radius_px, context.map)
    rng = np.random.default_rng(context.seed)
    mixture = fit.mixture
    new_only = replace(
        mixture, templates=mixture.templates[first_new:], template_shares=mixture.template_shares[first_new:]
    )
    old = fit.matches[rows]
    # A template of junk may have drawn its members' centres anywhere, however well it fits them.
    is_junk = fit.verdicts[old.templates[:, 0]] != PARTICLE
    last = replace(old, log_ratios=np.where(is_junk, np.float32(-np.inf), old.log_ratios))
    search_below_nats = choose_recentring_limit_nats(fit.training_matches.typical_log_ratio)
    with context.timed("matching"):
        centred = learner.match(new_only, last, search_below_nats, rng)
        might_move = centred.evidence > old.evidence - _EVIDENCE_MARGIN_NATS
        matches = learner.match(mixture, centred, -np.inf, rng, np.flatnonzero(might_move))
    moves = might_move & (matches.templates[:, 0] >= first_new) & (matches.evidence > old.evidence)
    return replace(fit, matches=fit.matches.with_rows(rows[moves], matches[moves], context.map))
