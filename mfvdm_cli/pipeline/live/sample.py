"""Which images a folder keeps once it cannot keep all."""

import numpy as np

from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.pipeline.learners import LEARNING_IMAGES
from mfvdm_cli.pipeline.live.new_images import WAITING, misfits

KEPT_IMAGES = LEARNING_IMAGES
_GOLDEN = (np.sqrt(5) - 1) / 2
_TEMPLATE_SHARE, _CLASS_SHARE, _MISFIT_SHARE = 0.5, 0.2, 0.1  # of the room, at the most


def rows_to_keep(rows: np.ndarray, matches: Matches, labels: np.ndarray) -> np.ndarray:
    """At most KEPT_IMAGES rising places among (m,) rows, with their matches and classes.

    Every template and class gets some, however rare, and so do the latest misfits. The rest is spread over
    the whole table by a lot that depends on the row alone, so that few images change from update to update.
    """
    if len(rows) <= (room := KEPT_IMAGES):
        return np.arange(len(rows))
    lots = rows * _GOLDEN % 1
    wanted = np.zeros(len(rows), bool)
    latest = np.flatnonzero(misfits(matches, matches.typical_log_ratio))[::-1]
    wanted[latest[: min(WAITING, int(_MISFIT_SHARE * room))]] = True
    for groups, share in (matches.templates[:, 0], _TEMPLATE_SHARE), (labels, _CLASS_SHARE):
        order = np.lexsort((lots, groups))
        ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        wanted[order[ranks < share * room / len(np.unique(groups))]] = True
    return np.sort(np.argsort(lots - wanted, kind="stable")[:room])
