"""Which images templates are made from when they cannot be made from all."""

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches, typical_log_ratio

RETRIED_MISFITS = 500  # of the latest misfits are tried again, so that a view that trickles in adds up
_POOR_FIT = 0.5  # of a particle's typical log ratio against junk
_GOLDEN = (np.sqrt(5) - 1) / 2
# of the room, at the most
_TEMPLATE_SHARE = 0.5
_CLASS_SHARE = 0.2
_MISFIT_SHARE = 0.1


def sample_rows(copies: np.ndarray, wanted: int) -> np.ndarray:
    """About `wanted` rising rows from all over a set, with all or none of each group of (n,) `copies`.

    An image whose copy is in the templates would find its own noise there.
    """
    groups = np.flatnonzero(sizes := np.bincount(copies))
    count = -(-wanted * len(groups) // len(copies))
    while True:
        is_chosen = np.zeros(len(sizes), bool)
        is_chosen[groups[spread_rows(len(groups), count)]] = True
        rows = np.flatnonzero(is_chosen[copies])
        if 2 * len(rows) >= min(wanted, len(copies)):  # The largest groups may all have been missed.
            return rows
        count *= 2


def find_misfits(matches: Matches, typical_nats: float) -> np.ndarray:
    """(n,) bool: picks that hold something, but nothing that a template explains well."""
    # A pick close to focus gives less evidence of any kind, and is no misfit for that.
    usual = typical_log_ratio(matches.evidence, matches.kinds[:, PARTICLE])
    expected = typical_nats * np.minimum(matches.evidence / usual, 1)
    return (matches.log_ratios < _POOR_FIT * expected) & (matches.kinds[:, EMPTY] < 0.5)


def rows_to_keep(rows: np.ndarray, matches: Matches, labels: np.ndarray, room: int) -> np.ndarray:
    """At most `room` rising places among (m,) rows, with their matches and classes.

    Every template and class gets some, however rare, and so do the latest misfits. The rest is spread over
    the whole table by a lot that depends on the row alone, so that few images change from update to update.
    """
    if len(rows) <= room:
        return np.arange(len(rows))
    lots = rows * _GOLDEN % 1
    wanted = np.zeros(len(rows), bool)
    latest = np.flatnonzero(find_misfits(matches, matches.typical_log_ratio))[::-1]
    wanted[latest[: min(RETRIED_MISFITS, int(_MISFIT_SHARE * room))]] = True
    for groups, share in (matches.templates[:, 0], _TEMPLATE_SHARE), (labels, _CLASS_SHARE):
        order = np.lexsort((lots, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        wanted[order[ranks < share * room / len(np.unique(groups))]] = True
    return np.sort(np.argsort(lots - wanted, kind="stable")[:room])
