"""Carrying a fit to further images: the rest of a large set, or the new rows of a live one.

The picks that fit no template may show something that the training sample lacked. They learn templates among
themselves, which join the fit if they explain these picks better. See "Large sets" in docs/method.md.
"""

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.link import find_likeliest_partners
from mfvdm_cli.matching.poses import PARTICLE, Matches, average_particle_log_ratios
from mfvdm_cli.matching.rounds import run_round
from mfvdm_cli.matching.sampling import RETRIED_MISFITS, find_misfits
from mfvdm_cli.matching.schedule import choose_recentring_limit_nats
from mfvdm_cli.matching.seeding import choose_covering_seeds
from mfvdm_cli.matching.verdict.judging import judge_added_templates
from mfvdm_cli.steerable.pca import find_principal_components

# A new template needs this many members that clearly gain by it. The trial offers it twice as many misfits.
_FEWEST_GAINERS = 8
_MISFITS_PER_TEMPLATE = 2 * _FEWEST_GAINERS
# A clear gain exceeds both this many nats and this share of a particle's typical log ratio.
_CLEAR_GAIN_NATS = 2.0
_CLEAR_GAIN_SHARE = 0.25
# Beyond this number, new templates are added only if one shows a molecule. Junk never ceases to vary.
_AMPLE_TEMPLATES = 320
# This limit bounds the cost of matching in a live session that lasts for days.
_MOST_TEMPLATES = 640


def extend(images: Images, fit: Fit, fresh: np.ndarray, context: Context) -> Fit:
    """Find the poses of the images in the rows `fresh`. Those that fit no template may earn their own."""
    if not len(fresh):
        return fit
    typical_nats = fit.training_matches.typical_log_ratio
    border_nats = choose_recentring_limit_nats(typical_nats)
    with context.timed("matching"):
        # The fresh images come with log ratios on coarser templates, if on any, which need a lower border.
        earlier_nats = average_particle_log_ratios(
            fit.matches.log_ratios[fresh], fit.matches.kinds[fresh, PARTICLE]
        )
        earlier_border_nats = border_nats - (typical_nats - earlier_nats)
        fit = fit.rematched(images, fresh, context, earlier_border_nats, border_nats)

        misfits = _choose_misfits(fit, fresh, context)
        if not len(misfits):
            return fit
        founders, founders_matches, is_adopted = _try_new_templates(images, fit, misfits, context)
        added_count = np.count_nonzero(is_adopted)
        if not added_count:
            return fit
        wider = fit.with_templates(images, founders, founders_matches, is_adopted, context)

    wider = judge_added_templates(images, wider, fit, context)
    has_new_molecule = (wider.verdicts[fit.count :] == PARTICLE).any()
    if not has_new_molecule and wider.count > _AMPLE_TEMPLATES:
        return fit
    context.detail(f"New templates: {added_count}, from {len(founders):,} images that fitted none")

    # A new molecule is worth a second look at every image that fits worse than usual, not only at misfits.
    expected_nats = 2 * typical_nats if has_new_molecule else typical_nats
    fits_poorly = find_misfits(wider.matches, expected_nats)
    others = fresh[~np.isin(fresh, founders)]
    with context.timed("matching"):
        return wider.rematched(images, others[fits_poorly[others]], context, border_nats, border_nats)


def _choose_misfits(fit: Fit, fresh: np.ndarray, context: Context) -> np.ndarray:
    """Return the rows that should try for templates of their own, or no rows if a trial is pointless.

    They are drawn from the misfits among the `fresh` rows, and the latest misfits among the training images.
    """
    if fit.count >= _MOST_TEMPLATES:
        context.warn(
            f"There are {fit.count} templates, which is the limit, so new kinds of picks get no class of "
            "their own. To learn the templates afresh, run with --overwrite and without --update."
        )
        return fresh[:0]
    is_misfit = find_misfits(fit.matches, fit.training_matches.typical_log_ratio)
    earlier_misfits = fit.training_rows[is_misfit[fit.training_rows]]
    fresh_misfits = fresh[is_misfit[fresh]]
    rows = np.append(earlier_misfits[-RETRIED_MISFITS:], fresh_misfits)
    if not len(fresh_misfits) or len(rows) < _MISFITS_PER_TEMPLATE:
        return fresh[:0]
    return rows[spread_rows(len(rows), context.schedule.misfit_images)]


def _try_new_templates(
    images: Images, fit: Fit, rows: np.ndarray, context: Context
) -> tuple[np.ndarray, Matches, np.ndarray]:
    """Let the misfits of these rows learn templates among themselves, and compare those with the fit's.

    Returns the rows that gain by an adopted template, their new matches, and a flag for each trial template
    that is adopted. Both sides of the comparison are held out, and the old templates have far more members,
    so a view that is already known does not win.
    """
    room = _MOST_TEMPLATES - fit.count
    count = min(len(rows) // _MISFITS_PER_TEMPLATE, context.schedule.misfit_templates, room)
    learner = Learner.for_rows(images, rows, count, fit.radius_px, context.map)
    old = fit.matches[rows]
    new = learn_afresh(learner, old.origins_px, fit.mixture.basis.band, context)

    # Dense junk raises the evidence of any model that is fitted to it, but not its log ratio against clutter.
    gains_nats = np.minimum(new.evidence - old.evidence, new.log_ratios - old.log_ratios)
    clear_gain_nats = max(_CLEAR_GAIN_NATS, _CLEAR_GAIN_SHARE * fit.training_matches.typical_log_ratio)
    best_templates = new.templates[:, 0]
    is_member = new.kinds[:, PARTICLE] > 0.5
    members = np.bincount(best_templates[is_member], minlength=count)
    gainers = np.bincount(best_templates[is_member & (gains_nats > clear_gain_nats)], minlength=count)
    is_adopted = (gainers >= _FEWEST_GAINERS) & (gainers > members / 2)
    is_founder = is_member & is_adopted[best_templates] & (gains_nats > 0)
    return rows[is_founder], new[is_founder], is_adopted


def learn_afresh(
    learner: Learner, origins_px: np.ndarray, band: int, context: Context, scatter_px: float = 0
) -> Matches:
    """Learn templates in one round, seeded from a graph of the learner's images alone. Returns their poses.

    The images start at their (n, 2) origins, and are compared within `band` Fourier rings. At first, the
    picks are taken to scatter by at least `scatter_px`.
    """
    rng = np.random.default_rng(context.seed)
    spectra = learner.spectra
    pca = find_principal_components(learner.full_basis.within(band)[0], spectra, origins_px, context.map)
    graph = find_likeliest_partners(pca, spectra, origins_px, learner.copies, context.map)
    seeds = choose_covering_seeds(graph, spectra, origins_px, pca, np.arange(learner.count), rng, context.map)
    return run_round(learner, Matches.unknown(origins_px), band, rng, context, seeds, scatter_px).matches
