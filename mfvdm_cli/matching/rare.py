"""A search for rare molecules among the picks that were taken for junk, once a large set has been matched.

The training sample holds only a few picks of a rare molecule. They share a template with the junk that they
resemble most, and are rejected with it. The junk of the whole set holds enough of them for a template of
their own. See "Large sets" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.extend import learn_afresh
from mfvdm_cli.matching.families import CLEAN_MEMBERS
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import FROST, VARIABLE
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.sampling import sample_rows
from mfvdm_cli.matching.verdict.judging import judge_added_templates, judge_templates


def add_rare_molecules(images: Images, fit: Fit, rows: np.ndarray, sample_size: int, context: Context) -> Fit:
    """Give templates to any picks of a variable template, or of frost, that prove to be a molecule.

    Only the picks of these `rows` may change their template. `sample_size` is the number of images among
    which the templates were founded. A stream sharpens its templates on many more, but founds no new kind.
    """
    schedule = context.schedule
    is_suspect_template = np.isin(fit.verdicts, [VARIABLE, FROST])
    is_member = fit.matches.kinds[rows, PARTICLE] > 0.5
    suspects = rows[is_suspect_template[fit.matches.templates[rows, 0]] & is_member]
    is_large_set = len(fit.matches) >= schedule.rare_growth * sample_size
    if not is_large_set or len(suspects) < 2 * schedule.rare_members:
        return fit

    # Among many small templates, some pass the verdict by chance. So those that pass gather their members
    # from all suspects, and these picks learn templates a second time, which must pass with more members.
    pool = suspects
    for least_members in CLEAN_MEMBERS // 2, CLEAN_MEMBERS:
        founded = _add_passing_templates(images, fit, pool, least_members, context)
        if founded is None:
            return fit
        is_founder = founded.matches.templates[suspects, 0] >= fit.count
        with context.timed("matching"):
            wider = _gather_members(images, founded, fit.count, suspects[~is_founder], context)
        pool = suspects[wider.matches.templates[suspects, 0] >= fit.count]
    context.detail(f"Templates of rare molecules: {wider.count - fit.count}, for {len(pool):,} picks")
    return judge_added_templates(images, wider, fit, context)


def _add_passing_templates(
    images: Images, fit: Fit, pool: np.ndarray, least_members: int, context: Context
) -> Fit | None:
    """Let a sample of the rows in `pool` learn many templates, and add those that pass as molecules.

    Returns None if no template passes with `least_members` or more.
    """
    schedule = context.schedule
    rows = pool[sample_rows(images.copies[pool], schedule.rare_templates * schedule.rare_members)]
    count = min(len(rows) // schedule.rare_members + 1, schedule.rare_templates)
    with context.timed("matching"):
        learner = Learner.for_rows(images, rows, count, fit.radius_px, context.map)
        # The templates of junk may have drawn the centres anywhere, so the search starts from the picks.
        matches = learn_afresh(
            learner, learner.picks_px, fit.mixture.basis.band, context, fit.mixture.shift_sigma_px
        )
        trial = fit.with_templates(images, rows, matches, np.ones(count, bool), context)
    is_molecule = judge_templates(images, trial, context).verdicts[fit.count :] == PARTICLE
    has_passed = is_molecule & (matches.members(count) >= least_members)
    is_member = has_passed[matches.templates[:, 0]]
    if not is_member.any():
        return None
    with context.timed("matching"):
        return fit.with_templates(images, rows[is_member], matches[is_member], has_passed, context)


def _gather_members(images: Images, fit: Fit, first_new: int, rows: np.ndarray, context: Context) -> Fit:
    """Move those of the `rows` that gain by it to the new templates, which are numbered from `first_new`.

    The centres are searched for with the new templates alone, since those of junk would suggest their own.
    All templates then compete at these centres.
    """
    learner = Learner.for_rows(images, rows, fit.count, fit.radius_px, context.map)
    rng = np.random.default_rng(context.seed)
    mixture = fit.mixture
    new_only = replace(
        mixture, templates=mixture.templates[first_new:], template_shares=mixture.template_shares[first_new:]
    )
    centred = learner.match(new_only, Matches.unknown(learner.picks_px), np.inf, rng)
    matches = learner.match(mixture, centred, -np.inf, rng)
    moves = (matches.templates[:, 0] >= first_new) & (matches.evidence > fit.matches.evidence[rows])
    return replace(fit, matches=fit.matches.with_rows(rows[moves], matches[moves], context.map))
