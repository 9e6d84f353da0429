"""Shortlists the candidates for each image's neighbours, so that a large set need not compare all pairs.

k-means sorts the images into *cells* of similar views. Each cell is cut into one or more *groups*. The images
of a group share one shortlist, which holds the members of the cells that they resemble most. The cost for
each image then hardly grows with the set. See "The first graph" in docs/method.md.
"""

import math

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper
from mfvdm_cli.steerable.clustering import assign, run_k_means
from mfvdm_cli.steerable.search import PairScore, Shortlists

# Shortlists are used only in a set that is this many times their length, where they save a third of the work.
_MIN_SET_TO_SHORTLIST_RATIO = 1.5
_MIN_CELLS = 16
_MAX_CELLS = 1024
_IMAGES_PER_CELL = 150  # Cells have this size on average, and more in a very large set.
# The centres are fitted to a sample with so many images for each cell, in so many steps of k-means.
_SAMPLE_IMAGES_PER_CELL = 40
_K_MEANS_STEPS = 2
_MAX_GROUP_IMAGES = 384
_CELLS_VOTED_FOR = 6  # Each image votes for so many of its nearest cells.


def make_shortlists(score: PairScore, length: int, mapper: Mapper) -> Shortlists | None:
    """Sort the images into groups, and give each group a shortlist of about `length` candidates.

    Returns None if the set is so small that comparing all pairs costs hardly more.
    """
    image_count = len(score.costs)
    if image_count <= _MIN_SET_TO_SHORTLIST_RATIO * length:
        return None
    cell_count = min(image_count / _IMAGES_PER_CELL, 2 * np.sqrt(image_count))
    cell_count = int(np.clip(cell_count, _MIN_CELLS, _MAX_CELLS))
    nearest_cells = _find_nearest_cells(score, cell_count, mapper)
    members, groups = group_cell_members(nearest_cells[:, 0], nearest_cells[:, 1], cell_count)

    # An image's vote for a cell counts half as much as its vote for the next nearer one.
    vote_weights = 0.5 ** np.arange(nearest_cells.shape[1])
    lists = []
    for group in groups:
        votes = np.bincount(nearest_cells[group].ravel(), np.tile(vote_weights, len(group)), cell_count)
        most_voted_first = np.argsort(-votes, kind="stable")
        lists.append((group, gather_candidates(group, members, most_voted_first, length)))
    return lists


def _find_nearest_cells(score: PairScore, cell_count: int, mapper: Mapper) -> np.ndarray:
    """Fit the cells' centres to a sample, and return each image's nearest cells, best first."""
    sample = score.targets[spread_rows(len(score.targets), _SAMPLE_IMAGES_PER_CELL * cell_count)]
    centres = sample[spread_rows(len(sample), cell_count)]
    centres = run_k_means(
        sample, centres, score.frequencies, mirrors=True, steps=_K_MEANS_STEPS, mapper=mapper
    )
    found = assign(
        score.targets, centres, score.frequencies, mirrors=True, mapper=mapper, nearest_count=_CELLS_VOTED_FOR
    )
    return found.cells


def group_cell_members(
    cells: np.ndarray, leanings: np.ndarray, count: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """List the members of each of `count` cells, and cut the cells into groups that can share a shortlist.

    `cells` is each image's nearest cell and `leanings` its second nearest. Both are (n,), and must fit into
    int16. A cell's members are sorted by their second nearest cell, so that each group holds like images.
    Returns the members of every cell, and all groups. No group is empty.
    """
    # NumPy sorts int16 keys by radix sort, which is much faster than its sort of wider ones.
    order = np.lexsort((leanings.astype(np.int16), cells.astype(np.int16))).astype(np.int32)
    cell_ends = np.cumsum(np.bincount(cells, minlength=count))
    members = np.split(order, cell_ends[:-1])
    groups = []
    for cell_members in members:
        if len(cell_members):
            groups += np.array_split(cell_members, math.ceil(len(cell_members) / _MAX_GROUP_IMAGES))
    return members, groups


def gather_candidates(
    group: np.ndarray, members: list[np.ndarray], order: np.ndarray, length: int
) -> np.ndarray:
    """Gather a group's shortlist: the group itself, and `length` members of the cells in the given `order`.

    The last cell is thinned evenly to fit. The result is sorted, and holds each image once.
    """
    gathered = [group]
    room = length
    for cell in order:
        cell_members = members[cell]
        if len(cell_members):
            gathered.append(cell_members[spread_rows(len(cell_members), room)])
        room -= len(cell_members)
        if room <= 0:
            break
    return np.unique(np.concatenate(gathered))
