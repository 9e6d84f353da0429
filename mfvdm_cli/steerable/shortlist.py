"""Candidates for each image's neighbours, at a cost for each image that does not grow with the set.

Images are sorted into cells around averages of similar views. The members of a cell share one shortlist: the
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
_RUNNERS_UP = 6


def shortlists(score: PairScore, length: int, mapper: Mapper) -> Shortlists | None:
    """Shortlists of `length` candidates, or None where comparing all pairs costs hardly more."""
    n = len(score.costs)
    frequencies = score.frequencies
    if n <= 1.5 * length:
        return None
    count = int(np.clip(min(n / _CELL_IMAGES, 2 * np.sqrt(n)), 16, _MOST_CELLS))
    sample = score.targets[spread_rows(n, 40 * count)]
    centres = k_means(sample, sample[spread_rows(len(sample), count)], frequencies, True, 2, mapper)
    cells = assign(score.targets, centres, frequencies, True, mapper, _RUNNERS_UP).cells
    members, groups = grouped(cells[:, 0], cells[:, 1], count)
    worth = 0.5 ** np.arange(cells.shape[1])
    votes = (np.bincount(cells[group].ravel(), np.tile(worth, len(group)), count) for group in groups)
    return [
        (group, candidates(group, members, np.argsort(-tally, kind="stable"), length))
        for group, tally in zip(groups, votes, strict=True)
    ]


def grouped(cells: np.ndarray, leanings: np.ndarray, count: int) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The members of each of `count` cells, and the same in groups by their (n,) next nearest cells."""
    order = np.lexsort((leanings.astype(np.int16), cells.astype(np.int16))).astype(np.int32)  # a radix sort
    members = np.split(order, np.cumsum(np.bincount(cells, minlength=count))[:-1])
    return members, [
        g for cell in members if len(cell) for g in np.array_split(cell, -(-len(cell) // _GROUP_IMAGES))
    ]


def candidates(group: np.ndarray, members: list[np.ndarray], order: np.ndarray, length: int) -> np.ndarray:
    """The group itself and `length` members of the cells, taken in this order; sorted."""
    found = [group]
    room = length
    for cell in order:
        found.append(members[cell][spread_rows(len(members[cell]), room)] if len(members[cell]) else group)
        room -= len(members[cell])
        if room <= 0:
            break
    return np.unique(np.concatenate(found))
