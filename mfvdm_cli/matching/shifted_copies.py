"""Finding templates that are shifted copies of others.

Picks that lie far off their molecule learn a shifted copy of a good view, which the mask then cuts. The copy
stays where it is, since its members were picked there. See "One centre for all views" in docs/method.md.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.overlay import OverlaySearch, mirrored_places

_ORIGINALS = 24  # With their mirrors, so many templates cover all views at low resolution.
_REACH = 0.8  # In radii. The mask leaves too little of a copy that lies further out.
_IN_PLACE = 0.2  # In radii. Neighbouring views overlap best within such a shift of each other.
_SAME_VIEW = 0.75  # A copy that has lost a third of the molecule still correlates so well with it.
_MISMATCH_LEFT = 0.6  # The shift must leave no more than this share of the mismatch.


class ShiftedCopies(NamedTuple):
    """The m templates that show the view of another template, but off centre."""

    templates: np.ndarray  # (m,) the numbers of the copies
    offsets_px: np.ndarray  # (m,) complex: where each holds the centre of its original


def find_shifted_copies(
    mixture: Mixture, members: np.ndarray, radius_px: float, may_be_original: np.ndarray | None = None
) -> ShiftedCopies:
    """Find the templates that fit another far better when they are shifted.

    A template is a copy if more picks show its view in another place than in its own. Its original must hold
    at least as much as it does: a channel in its nanodisc is no copy of a bare disc. `members` and the flags
    are (M,). The mixture should hold low resolution only, or the search is slow.
    """
    originals, stood_for = np.unique(mixture.stand_ins(_ORIGINALS), return_inverse=True)
    search = OverlaySearch(mixture, originals, _REACH * radius_px)
    is_in_place = np.hypot(*search.shifts_px.T) <= _IN_PLACE * radius_px
    in_place = search.correlations[:, is_in_place].max(axis=(1, 2))
    shifted = search.correlations.max(axis=(1, 2))

    # The flags from here on are (K, M): each of the originals against each template.
    is_same_view = shifted > _SAME_VIEW
    needs_shift = 1 - shifted < _MISMATCH_LEFT * (1 - in_place)
    picks = np.bincount(stood_for, members)
    picks_in_place = picks @ (is_same_view & ~needs_shift)
    is_elsewhere = is_same_view & needs_shift & (picks_in_place[originals, None] > picks_in_place)
    lengths = np.linalg.norm(mixture.templates, axis=1)
    is_original = is_elsewhere & (lengths[originals, None] >= lengths)
    if may_be_original is not None:
        is_original &= may_be_original[originals, None]
    copies = np.flatnonzero((picks @ is_elsewhere > picks_in_place) & is_original.any(axis=0))
    if not len(copies):
        return ShiftedCopies(copies, np.zeros(0, complex))

    likest = np.where(is_original, shifted, 0)[:, copies].argmax(axis=0)
    overlays = search.best_overlays(likest, copies)
    offsets_px = overlays.origins_px / np.exp(1j * overlays.angles_rad)
    return ShiftedCopies(copies, mirrored_places(offsets_px, overlays.mirrored))
