"""A search for rare molecules among the picks that were taken for junk, once a large set has been matched.

The training sample holds only a few picks of a rare molecule. They share a template with whatever junk is
likest, and are condemned with it. The junk of the whole set holds enough of them for a template of their own.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.extend import learnt_afresh
from mfvdm_cli.matching.families import CLEAN_MEMBERS
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.judging import judged
from mfvdm_cli.matching.junk import FROST, VARIABLE
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.sampling import sample_rows

_GROWTH = 4  # A set of fewer training samples adds too little to what the first verdict saw.
# of the trial, at the most; a hundredth of the junk can then fill a template
_TEMPLATES = 64
_MEMBERS = 100


def with_rare_molecules(
    images: Images, fit: Fit, rows: np.ndarray, sample_size: int, context: Context
) -> Fit:
    """Give templates to any picks of a variable template, or of frost, that prove to be a molecule.

    Only the picks of these `rows` may change their template. `sample_size` is the number of images among
    which the templates were founded. A stream sharpens its templates on many more, but founds no new kind.
    """
    best = fit.matches.templates[rows, 0]
    is_held = fit.matches.kinds[rows, PARTICLE] > 0.5
    suspects = rows[np.isin(fit.verdicts, [VARIABLE, FROST])[best] & is_held]
    if len(fit.matches) < _GROWTH * sample_size or len(suspects) < 2 * _MEMBERS:
        return fit
    pool = suspects
    # Among many small templates, some pass by chance. So their picks are gathered and must pass again.
    for least_members in CLEAN_MEMBERS // 2, CLEAN_MEMBERS:
        if (wider := _with_candidates(images, fit, pool, least_members, context)) is fit:
            return fit
        is_founder = wider.matches.templates[suspects, 0] >= fit.count
        with context.timed("matching"):
            wider = _gathered(images, wider, fit.count, suspects[~is_founder], context)
        pool = suspects[wider.matches.templates[suspects, 0] >= fit.count]
    context.detail(f"Templates of rare molecules: {wider.count - fit.count}, for {len(pool):,} picks")
    return wider


def _gathered(images: Images, fit: Fit, known: int, rows: np.ndarray, context: Context) -> Fit:
    """Those of the `rows` that gain by it move to the templates after the `known` ones.

    These search for the centres alone, since the templates of junk would suggest their own.
    """
    learner = Learner.for_rows(images, rows, fit.count, fit.radius_px, context.map)
    old = fit.matches[rows]
    mixture = fit.mixture
    rng = np.random.default_rng(context.seed)
    new = replace(
        mixture, templates=mixture.templates[known:], template_shares=mixture.template_shares[known:]
    )
    centred = learner.match(new, Matches.unknown(learner.picks_px), np.inf, rng)
    found = learner.match(mixture, centred, -np.inf, rng)
    moves = (found.templates[:, 0] >= known) & (found.evidence > old.evidence)
    return replace(fit, matches=fit.matches.with_rows(rows[moves], found[moves], context.map))


def _with_candidates(images: Images, fit: Fit, pool: np.ndarray, least_members: int, context: Context) -> Fit:
    """A sample of the `pool` learns many templates among itself. Those that pass the verdict join the fit."""
    rows = pool[sample_rows(images.copies[pool], _TEMPLATES * _MEMBERS)]
    count = min(len(rows) // _MEMBERS + 1, _TEMPLATES)
    with context.timed("matching"):
        learner = Learner.for_rows(images, rows, count, fit.radius_px, context.map)
        # The templates of junk may have drawn the centres anywhere, so the search starts from the picks.
        found = learnt_afresh(
            learner, learner.picks_px, fit.mixture.basis.band, context, fit.mixture.shift_sigma_px
        )
        trial = fit.with_templates(images, rows, found, np.ones(count, bool), context)
    passed = judged(images, trial, context).verdicts[fit.count :] == PARTICLE
    passed &= found.members(count) >= least_members
    if not (is_member := passed[found.templates[:, 0]]).any():
        return fit
    with context.timed("matching"):
        return fit.with_templates(images, rows[is_member], found[is_member], passed, context)
