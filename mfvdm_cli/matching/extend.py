"""Carrying a fit to further images: of a large set, or the new rows of a live one."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.judging import judged
from mfvdm_cli.matching.learning import Learner, sure_nats
from mfvdm_cli.matching.link import likeliest_partners
from mfvdm_cli.matching.poses import PARTICLE, Matches, typical_log_ratio
from mfvdm_cli.matching.rounds import run_round
from mfvdm_cli.matching.sampling import RETRIED_MISFITS, find_misfits
from mfvdm_cli.matching.seeding import choose_covering_seeds
from mfvdm_cli.steerable.pca import principal_components

_TRIED = 16, 4000  # fewest and most misfits
_TRIAL_TEMPLATES = 16
_TRIAL_MEMBERS = 8  # of a template, at the least
# the least gain of a member; the latter of the typical log ratio
_GAIN_NATS = 2.0
_GAIN_SHARE = 0.25
_AMPLE_TEMPLATES = 320  # Beyond it junk alone, which never ceases to vary, earns no more.
_MOST_TEMPLATES = 640  # This bounds the cost of matching in a session of days.


def extend(images: Images, fit: Fit, fresh: np.ndarray, context: Context) -> Fit:
    """Find the poses of the `fresh` images. Those that fit no template may earn templates of their own."""
    if not len(fresh):
        return fit
    border = sure_nats(typical := fit.training_matches.typical_log_ratio)
    with context.timed("matching"):
        # The log ratios that the fresh images come with are of coarser templates, if of any.
        before = typical_log_ratio(fit.matches.log_ratios[fresh], fit.matches.kinds[fresh, PARTICLE])
        fit = fit.rematched(images, fresh, context, border - (typical - before), border)
        found, poses, wins = _new_templates(images, fit, fresh, context)
        if not (count := np.count_nonzero(wins)):
            return fit
        wider = fit.with_templates(images, found, poses, wins, context)
    verdicts = judged(images, wider, context).verdicts[-count:]
    if not (has_molecule := (verdicts == PARTICLE).any()) and wider.count > _AMPLE_TEMPLATES:
        return fit
    context.detail(f"New templates: {count}, from {len(found):,} images that fitted none")
    # The earlier verdicts stand, since a live folder's scores and classes rest on them.
    wider = replace(wider, verdicts=np.append(fit.verdicts, verdicts))
    fresh = fresh[~np.isin(fresh, found)]
    # A new molecule is worth a second look at every image that fits worse than usual.
    unsure = find_misfits(wider.matches, typical * (1 + has_molecule))
    with context.timed("matching"):
        return wider.rematched(images, fresh[unsure[fresh]], context, border, border)


def _new_templates(
    images: Images, fit: Fit, fresh: np.ndarray, context: Context
) -> tuple[np.ndarray, Matches, np.ndarray]:
    """The misfits learn templates among themselves. Some may beat the old ones.

    Returns the images that gain by such templates, their new matches, and which templates those are.
    Both sides are held out, and the old ones have far more members, so a known view does not win.
    """
    typical = fit.training_matches.typical_log_ratio
    earlier = fit.training_rows
    room = _MOST_TEMPLATES - fit.count
    poor = find_misfits(fit.matches, typical)
    rows = np.append(earlier[poor[earlier]][-RETRIED_MISFITS:], fresh[poor[fresh]])
    if room < 1:
        context.warn(
            f"There are {fit.count} templates, which is the limit, so nothing new gets a class. "
            "A run with --overwrite and without --update learns them afresh."
        )
    if not poor[fresh].any() or len(rows) < _TRIED[0] or room < 1:
        return rows[:0], fit.matches[:0], np.zeros(0, bool)
    rows = rows[spread_rows(len(rows), _TRIED[1])]
    old = fit.matches[rows]
    count = min(len(rows) // (2 * _TRIAL_MEMBERS), _TRIAL_TEMPLATES, room)
    learner = Learner.for_rows(images, rows, count, fit.radius_px, context.map)
    new = learnt_afresh(learner, old.origins_px, fit.mixture.basis.band, context)
    best = new.templates[:, 0]
    held = new.kinds[:, PARTICLE] > 0.5
    # Dense junk raises the evidence of any model that is fitted to it, but not the fit against clutter.
    gains = np.minimum(new.evidence - old.evidence, new.log_ratios - old.log_ratios)
    least = max(_GAIN_NATS, _GAIN_SHARE * typical)
    members, gainers = (np.bincount(best[some], minlength=count) for some in (held, held & (gains > least)))
    wins = (gainers >= _TRIAL_MEMBERS) & (gainers > members / 2)
    moved = held & wins[best] & (gains > 0)
    return rows[moved], new[moved], wins


def learnt_afresh(
    learner: Learner, origins_px: np.ndarray, band: int, context: Context, scatter_px: float = 0
) -> Matches:
    """From a graph of the learner's images alone."""
    rng = np.random.default_rng(context.seed)
    spectra = learner.spectra
    pca = principal_components(learner.full_basis.within(band)[0], spectra, origins_px, context.map)
    graph = likeliest_partners(pca, spectra, origins_px, learner.copies, context.map)
    seeds = choose_covering_seeds(graph, spectra, origins_px, pca, np.arange(learner.count), rng, context.map)
    return run_round(learner, Matches.unknown(origins_px), band, rng, context, seeds, scatter_px).matches
