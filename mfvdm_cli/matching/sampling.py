"""Choosing images: the training sample of a large set, the misfits, and those that a live folder keeps."""

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches, average_particle_log_ratios

# So many of the latest misfits are tried again in an update, so that a view that trickles in adds up.
RETRIED_MISFITS = 500
# A misfit has less than this share of the log ratio against junk that a particle is expected to have.
_POOR_FIT_SHARE = 0.5
# The fractional parts of its multiples are spread evenly, over any stretch of rows.
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
# The most of a live folder's room that is reserved for each template's members, each class's, and misfits.
_TEMPLATE_SHARE = 0.5
_CLASS_SHARE = 0.2
_MISFIT_SHARE = 0.1


def sample_rows(copies: np.ndarray, wanted: int) -> np.ndarray:
    """Choose about `wanted` sorted rows from all over a set, with all or none of each group of (n,) `copies`.

    An image whose copy is in the templates would find its own noise there.
    """
    group_sizes = np.bincount(copies)
    groups = np.flatnonzero(group_sizes)
    group_count = -(-wanted * len(groups) // len(copies))  # This division rounds up.
    while True:
        is_chosen = np.zeros(len(group_sizes), bool)
        is_chosen[groups[spread_rows(len(groups), group_count)]] = True
        rows = np.flatnonzero(is_chosen[copies])
        if 2 * len(rows) >= min(wanted, len(copies)):
            return rows
        # The sample has missed the largest groups, and is far too small.
        group_count *= 2


def find_misfits(matches: Matches, typical_nats: float) -> np.ndarray:
    """Flag the (n,) picks that hold something, but nothing that a template explains well.

    `typical_nats` is the log ratio against junk that is expected of a particle.
    """
    # A pick close to focus gives less evidence of any kind, and is no misfit for that.
    usual_evidence = average_particle_log_ratios(matches.evidence, matches.kinds[:, PARTICLE])
    expected_nats = typical_nats * np.minimum(matches.evidence / usual_evidence, 1)
    holds_something = matches.kinds[:, EMPTY] < 0.5
    return holds_something & (matches.log_ratios < _POOR_FIT_SHARE * expected_nats)


def choose_rows_to_keep(rows: np.ndarray, matches: Matches, labels: np.ndarray, room: int) -> np.ndarray:
    """Choose at most `room` images for a live folder to keep, and return sorted indices into `rows`.

    `rows`, `matches` and the class `labels` describe the same m images. Every template and every class keeps
    some, however rare it is, and the latest misfits are kept too. The rest are spread over the whole table by
    a lottery number that depends on the row alone, so that few images change from update to update.
    """
    if len(rows) <= room:
        return np.arange(len(rows))
    lottery = rows * _GOLDEN_RATIO % 1
    is_reserved = np.zeros(len(rows), bool)
    latest_misfits = np.flatnonzero(find_misfits(matches, matches.typical_log_ratio))[::-1]
    is_reserved[latest_misfits[: min(RETRIED_MISFITS, int(_MISFIT_SHARE * room))]] = True
    is_reserved[_take_from_each_group(matches.templates[:, 0], lottery, _TEMPLATE_SHARE * room)] = True
    is_reserved[_take_from_each_group(labels, lottery, _CLASS_SHARE * room)] = True
    # The lottery numbers lie between 0 and 1, so subtracting 1 puts the reserved images first.
    return np.sort(np.argsort(lottery - is_reserved, kind="stable")[:room])


def _take_from_each_group(groups: np.ndarray, lottery: np.ndarray, room: float) -> np.ndarray:
    """Share the room evenly among the groups, and return the indices of their lowest lottery numbers."""
    order = np.lexsort((lottery, groups))
    sorted_groups = groups[order]
    ranks_in_group = np.arange(len(order)) - np.searchsorted(sorted_groups, sorted_groups)
    return order[ranks_in_group < room / len(np.unique(groups))]
