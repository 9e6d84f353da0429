"""A search for rare molecules among the picks that were taken for junk, once a large set has been matched.

The training sample holds only a few picks of a rare molecule. They share a template with whatever junk is
likest, and are condemned with it. The junk of the whole set holds enough of them for a template of their own.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.extend import learnt_afresh
from mfvdm_cli.matching.families import CLEAN_MEMBERS
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.judging import judged
from mfvdm_cli.matching.junk import FROST, VARIABLE
from mfvdm_cli.matching.learning import Learner, sure_nats
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.matching.sampling import sample_rows

_GROWTH = 4  # A set of fewer training samples adds too little to what the first verdict saw.
_TEMPLATES, _MEMBERS = 64, 100  # of the trial, at the most; a hundredth of the junk can then fill a template
_CONFIRMING_MEMBERS = 200  # of each candidate, at the most


def with_rare_molecules(images: Images, fit: Fit, context: Context) -> Fit:
    """The same fit, unless some picks of a variable template, or of frost, prove to be a molecule."""
    best, is_held = fit.matches.templates[:, 0], fit.matches.kinds[:, PARTICLE] > 0.5
    suspects = np.flatnonzero(np.isin(fit.verdicts, [VARIABLE, FROST])[best] & is_held)
    if len(best) < _GROWTH * len(fit.training_rows) or len(suspects) < 2 * _MEMBERS:
        return fit
    if (wider := _with_candidates(images, fit, suspects, context)).count == fit.count:
        return fit
    border, others = (
        sure_nats(fit.training_matches.typical_log_ratio),
        np.setdiff1d(suspects, wider.training_rows),
    )
    with context.timed("matching"):
        wider = wider.rematched(images, others, context, np.inf, border)
        # Among so many small templates, some pass by chance. So they must pass again with further picks.
        members = [others[wider.matches.templates[others, 0] == m] for m in range(fit.count, wider.count)]
        further = np.concatenate([own[spread_rows(len(own), _CONFIRMING_MEMBERS)] for own in members])
        wider = wider.refitted(images, np.union1d(wider.training_rows, further), context)
    verdicts = _new_verdicts(images, wider, fit.count, CLEAN_MEMBERS, context)
    if not (found := np.count_nonzero(verdicts == PARTICLE)):
        return fit
    context.detail(f"Templates of rare molecules: {found}, from picks that were taken for junk")
    return replace(wider, verdicts=np.append(fit.verdicts, verdicts))


def _new_verdicts(images: Images, fit: Fit, known: int, least_members: int, context: Context) -> np.ndarray:
    """On the templates after the `known` ones. With too few members, one stays the junk that it came from."""
    verdicts, members = judged(images, fit, context).verdicts, fit.training_matches.members(fit.count)
    return np.where(members >= least_members, verdicts, np.int8(VARIABLE))[known:]


def _with_candidates(images: Images, fit: Fit, suspects: np.ndarray, context: Context) -> Fit:
    """A sample of the `suspects` learns many templates among itself. Those that pass join the fit."""
    rows = suspects[sample_rows(images.copies[suspects], _TEMPLATES * _MEMBERS)]
    count = min(len(rows) // _MEMBERS + 1, _TEMPLATES)
    with context.timed("matching"):
        learner = Learner.on(images, rows, count, fit.radius_px, context.map)
        # The templates of junk may have drawn the centres anywhere, so the search starts from the picks.
        found = learnt_afresh(
            learner, learner.picks_px, fit.mixture.basis.band, context, fit.mixture.shift_sigma_px
        )
        trial = fit.with_templates(images, rows, found, np.ones(count, bool), context)
    passed = _new_verdicts(images, trial, fit.count, CLEAN_MEMBERS // 2, context) == PARTICLE
    if not (is_member := passed[found.templates[:, 0]]).any():
        return fit
    with context.timed("matching"):
        return fit.with_templates(images, rows[is_member], found[is_member], passed, context)
