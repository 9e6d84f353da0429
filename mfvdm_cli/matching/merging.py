"""Merging shifted copies of templates into their originals, after training.

A shifted copy is a template that was formed by picks far off their molecule. During training, it is moved
back to the centre but keeps its members, so that molecules which run out of the box do not blur the original.
It then shows the same view with one end faded, and would become a class of its own or pass for junk. So its
members are handed to the other templates at the end. See "One centre for all views" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import OFF_CENTRE
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.overlay import move_templates
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.matching.recentring import measure_members
from mfvdm_cli.matching.seeding import drop_votes
from mfvdm_cli.matching.shifted_copies import find_shifted_copies

_NO_SHARE = 1e-30  # A template with this prior wins no pick, and its logarithm is still finite.
# Finished templates of one view agree on its centre to within this many radii, which is closer than during
# training. With more room, a copy would find support among templates that are themselves a little off.
_NO_SHIFT_RADII = 0.1


def merge_shifted_copies(images: Images, fit: Fit, context: Context) -> Fit:
    """Withdraw the shifted copies among a fit's templates, and match their members to the accepted templates.

    The fit must have its verdicts. Training has centred the copies, so to recognise them, each template is
    first moved back to where its members were picked. A copy then equals an accepted template at a shift.
    """
    if fit.filament or fit.count < 2:
        return fit
    matches = fit.training_matches
    members = measure_members(matches, images.picks_px[fit.training_rows], fit.count, context.map)
    coarse_band = Reach(fit.radius_px, images.max_shift_px).coarse_band(images.box)
    as_picked = move_templates(fit.mixture.within(coarse_band), -members.offsets_px)
    is_accepted = fit.verdicts == PARTICLE
    # A molecule that is picked off centre runs out of the picked circle by as much, and is cut there. Junk
    # gets no such allowance, since it would then pass for a molecule too easily.
    cut_shares = np.abs(members.offsets_px) / (2 * fit.radius_px) * is_accepted
    copies = find_shifted_copies(
        as_picked, members.votes, fit.radius_px, is_accepted, _NO_SHIFT_RADII, cut_shares
    )
    if not len(copies.templates):
        return fit

    is_copy = np.isin(np.arange(fit.count), copies.templates)
    is_member = is_copy[matches.templates[:, 0]]
    context.detail(f"Shifted copies: {is_copy.sum()} templates with {is_member.sum():,} picks are merged")
    shares = np.where(is_copy, _NO_SHARE, fit.mixture.template_shares).astype(np.float32)

    # The members keep their poses until they are matched again, so that their centres are tried first.
    others = np.flatnonzero(~is_member)
    other_matches = drop_votes(matches[others], is_copy)
    merged = replace(
        fit,
        mixture=replace(fit.mixture, template_shares=shares),
        matches=fit.matches.with_rows(fit.training_rows[others], other_matches),
        verdicts=np.where(is_copy, OFF_CENTRE, fit.verdicts).astype(np.int8),
        assessment=fit.assessment
        and fit.assessment.with_log_odds(is_copy, fit.assessment.border_log_odds - 1),
    )

    # The members show a molecule, but one that the box cuts, so they would often prefer a template of junk.
    shares_of_molecules = np.where(merged.verdicts == PARTICLE, shares, _NO_SHARE).astype(np.float32)
    molecules_only = replace(merged, mixture=replace(fit.mixture, template_shares=shares_of_molecules))
    with context.timed("matching"):
        rematched = molecules_only.rematched(images, fit.training_rows[is_member], context, np.inf)
    return replace(merged, matches=rematched.matches)
