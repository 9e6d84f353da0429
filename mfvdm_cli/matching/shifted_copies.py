"""Finding templates that are shifted copies of others.

Picks that lie far off their molecule form a template of their own. It shows a good view, but off centre, so
that the mask cuts it. Further fitting does not centre such a copy, because its members were all picked at
that offset. See "One centre for all views" in docs/method.md.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.overlay import OverlaySearch, mirror_positions
from mfvdm_cli.parallel import Mapper, serial_map

# Only this many templates are tried as originals. With their mirrors, they cover all views at low resolution.
_MAX_ORIGINALS = 24
# Shifts are tried up to this many particle radii. The mask leaves too little of a copy that lies further out.
_MAX_SHIFT_RADII = 0.8
# A shift of up to this many radii counts as none, since centred templates of near views differ by as much.
_NO_SHIFT_RADII = 0.2
# Templates that correlate better than this show one view. A copy that lacks a third of the molecule does.
_SAME_VIEW_CORRELATION = 0.75
# The mismatch is one minus the correlation. A shift is needed if it leaves less than this share of it.
_MAX_MISMATCH_LEFT = 0.6


class ShiftedCopies(NamedTuple):
    """The m templates that show the view of another template, but off centre."""

    templates: np.ndarray  # The (m,) numbers of the copies.
    offsets_px: np.ndarray  # The (m,) complex position, in each copy, of its original's centre.


def find_shifted_copies(
    mixture: Mixture,
    members: np.ndarray,
    radius_px: float,
    is_accepted: np.ndarray | None = None,
    no_shift_radii: float = _NO_SHIFT_RADII,
    cut_shares: np.ndarray | float = 0.0,
    mapper: Mapper = serial_map,
) -> ShiftedCopies:
    """Find the templates that fit another far better when they are shifted.

    A template is a copy if more picks show its view at another position than at its own. Its original must
    hold at least as much signal as it does: a channel in its nanodisc is no copy of a bare disc.

    `members` holds the (M,) numbers of picks. The (M,) flags `is_accepted` are the verdicts, if there are any
    yet, and only an accepted template can be an original. The mixture should hold low resolution only, or the
    search is slow. A shift of up to `no_shift_radii` counts as none. A template that is known to lack a share
    of its molecule, as the (M,) `cut_shares` say, need resemble its original that much less.
    """
    if is_accepted is None:
        is_accepted = np.ones(len(members), bool)
    # Each of the K possible originals represents the templates that are most like it, and their picks.
    originals, original_of_template = np.unique(mixture.stand_ins(_MAX_ORIGINALS), return_inverse=True)
    picks_by_original = np.bincount(original_of_template, members)

    # The correlations and the flags are (K, M), for each possible original against each template.
    search = OverlaySearch(mixture, originals, _MAX_SHIFT_RADII * radius_px, mapper)
    is_small_shift = np.hypot(*search.shifts_px.T) <= no_shift_radii * radius_px
    unshifted_correlations = search.correlations[:, is_small_shift].max(axis=(1, 2))
    best_correlations = search.correlations.max(axis=(1, 2))
    is_same_view = best_correlations > _SAME_VIEW_CORRELATION * (1 - cut_shares)
    needs_shift = 1 - best_correlations < _MAX_MISMATCH_LEFT * (1 - unshifted_correlations)

    # Of two positions of one view, the one that more picks agree on is taken to be the centred one.
    picks_at_own_position = picks_by_original @ (is_same_view & ~needs_shift)
    is_more_common = picks_at_own_position[originals, None] > picks_at_own_position
    is_same_view_elsewhere = is_same_view & needs_shift & is_more_common
    picks_elsewhere = picks_by_original @ is_same_view_elsewhere

    norms = np.linalg.norm(mixture.templates, axis=1)
    holds_as_much_signal = norms[originals, None] >= norms
    is_original = is_same_view_elsewhere & holds_as_much_signal & is_accepted[originals, None]
    copies = np.flatnonzero((picks_elsewhere > picks_at_own_position) & is_original.any(axis=0))
    if not len(copies):
        return ShiftedCopies(copies, np.zeros(0, complex))

    best_originals = np.where(is_original, best_correlations, 0)[:, copies].argmax(axis=0)
    overlays = search.find_overlays(best_originals, copies)
    # The origins are in the original's frame, so they are turned and mirrored into the copy's.
    offsets_px = overlays.origins_px / np.exp(1j * overlays.angles_rad)
    return ShiftedCopies(copies, mirror_positions(offsets_px, overlays.mirrored))
