"""Candidates for each image's neighbours, at a cost for each image that does not grow with the set.

Images are sorted into cells around averages of like views. The members of a cell share one shortlist: the
members of the cells that they resemble most.
"""

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper
from mfvdm_cli.steerable.clustering import assign, k_means
from mfvdm_cli.steerable.search import PairScore, Shortlists

_MOST_CELLS = 1024
_CELL_IMAGES = 150
_GROUP_IMAGES = 384


def shortlists(score: PairScore, length: int, mapper: Mapper) -> Shortlists | None:
    """Shortlists of `length` candidates, or None where comparing all pairs costs hardly more."""
    n, frequencies = len(score.costs), score.frequencies
    if n <= 1.5 * length:
        return None
    count = int(np.clip(min(n / _CELL_IMAGES, 2 * np.sqrt(n)), 16, _MOST_CELLS))
    sample = score.targets[spread_rows(n, 40 * count)]
    centres = k_means(sample, sample[spread_rows(len(sample), count)], frequencies, True, 2, mapper)
    cells = assign(score.targets, centres, frequencies, True, mapper).cells
    order = np.lexsort((cells[:, 1], cells[:, 0]))  # within a cell, by the side that an image leans to
    members = np.split(order, np.cumsum(np.bincount(cells[:, 0], minlength=count))[:-1])
    groups = [
        g for cell in members if len(cell) for g in np.array_split(cell, -(-len(cell) // _GROUP_IMAGES))
    ]
    return [(group, _candidates(group, cells, members, length)) for group in groups]


def _candidates(group: np.ndarray, cells: np.ndarray, members: list[np.ndarray], length: int) -> np.ndarray:
    worth = np.broadcast_to(0.5 ** np.arange(cells.shape[1]), cells[group].shape)
    votes = np.bincount(cells[group].ravel(), worth.ravel(), len(members))
    found, room = [group], length
    for cell in np.argsort(-votes, kind="stable"):
        found.append(members[cell][spread_rows(len(members[cell]), room)] if len(members[cell]) else group)
        room -= len(members[cell])
        if room <= 0:
            break
    return np.unique(np.concatenate(found)).astype(np.int32)
