"""Nearest neighbours in a large embedding, at a cost that is linear in its size.

Nodes are sorted into groups of similar nodes, which turns comparisons into matrix products. A group is
compared with its members' input neighbours, then with the neighbours of its best matches so far, for as long
as that finds better ones. The few nodes that end far from their own matches were in the wrong group: they
start again from landmarks.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.diffusion.neighbor_lists import NeighborLists
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES
from mfvdm_cli.parallel import Mapper, blocks

_GROUP_NODES = 3 * LANES  # at most
_GROUPS_PER_TASK = 32
_SPLIT_ROWS = 2048
_MAX_ROUNDS = 9
_ACTIVE = 0.1  # a node searches on while a round replaces more than this share of its matches
_UNSETTLED = 0.1  # a group's shortlist doubles while a round replaces more than this share of all its matches
_STRAGGLERS = 0.03  # the share of nodes that start again
_LANDMARKS = 2000


@dataclass(frozen=True)
class _Search:
    matches: NeighborLists
    active: np.ndarray  # the members whose matches are still changing
    seen: np.ndarray  # the nodes compared so far
    shortlist: int  # how many to compare next


def shortlisted_matches(
    embedding: Embedding, members: np.ndarray, lists: np.ndarray, rng: np.random.Generator, mapper: Mapper
) -> NeighborLists:
    """The matches of one component's `members`. `lists` is (n, k) int32: each node's input neighbours."""
    kept = lists.shape[1]
    groups = [NeighborLists.empty(nodes, kept) for nodes in _similar_groups(embedding, members, rng)]
    found = _searched(embedding, groups, lists, mapper)
    landmarks = np.sort(rng.choice(members, min(_LANDMARKS, len(members)), replace=False))
    rows = _stragglers(found, embedding.count)
    stragglers = [found[rows[block]] for block in blocks(len(rows), LANES)]
    stragglers = list(mapper(partial(_restarted, embedding, landmarks), stragglers, "neighbours"))
    again = _searched(embedding, stragglers, _updated(lists, [found, *stragglers]), mapper)
    found.codes[rows] = again.codes
    found.affinities[rows] = again.affinities
    return found


def _restarted(embedding: Embedding, landmarks: np.ndarray, group: NeighborLists) -> NeighborLists:
    return group.compared_with(landmarks, embedding)


def _similar_groups(embedding: Embedding, nodes: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Split nodes by their nearest of a few random ones, again and again, until the groups are small."""
    if len(nodes) <= _GROUP_NODES:
        return [nodes]
    centres = rng.choice(nodes, min(LANES, max(2, len(nodes) // _GROUP_NODES)), replace=False)
    tables = (embedding.affinity_table(centres, nodes[block]) for block in blocks(len(nodes), _SPLIT_ROWS))
    closeness = np.concatenate([table.max(axis=1) for table in tables])
    if len(centres) == 2:  # a cut at a whole number of lanes leaves none idle
        order = np.argsort(closeness[:, 0] - closeness[:, 1], kind="stable")
        parts = np.split(nodes[order], [round(len(nodes) / 2 / LANES) * LANES])
    else:
        nearest = closeness.argmax(axis=1)
        parts = [nodes[nearest == centre] for centre in np.unique(nearest)]
    if max(map(len, parts)) > 0.9 * len(nodes):  # identical nodes must not recurse for ever
        parts = np.array_split(np.concatenate(parts), 2)
    return [group for part in parts for group in _similar_groups(embedding, part, rng)]


def _stragglers(found: NeighborLists, count: int) -> np.ndarray:
    """The rows of the nodes that are furthest from their matches, relative to those matches' own."""
    closeness = np.zeros(count, np.float32)
    own = closeness[found.nodes] = np.maximum(found.affinities, 0).mean(axis=1)
    ratios = own / np.maximum(closeness[found.codes >> 1].mean(axis=1), 1e-20)
    return np.sort(np.argsort(ratios, kind="stable")[: LANES + int(_STRAGGLERS * len(own))])


def _updated(lists: np.ndarray, groups: list[NeighborLists]) -> np.ndarray:
    lists = lists.copy()  # a cluster may still hold the old ones
    for group in groups:
        lists[group.nodes] = np.where(group.codes >= 0, group.codes >> 1, group.nodes[:, None])
    return lists


def _searched(
    embedding: Embedding, groups: list[NeighborLists], lists: np.ndarray, mapper: Mapper
) -> NeighborLists:
    shortlist = 2 * lists.shape[1] + _GROUP_NODES
    searches = [_Search(group, group.nodes, group.nodes[:0], shortlist) for group in groups]
    for _ in range(_MAX_ROUNDS):
        unfinished = [index for index, search in enumerate(searches) if len(search.active)]
        if not unfinished:
            break
        tasks = [
            [searches[i] for i in unfinished[block]] for block in blocks(len(unfinished), _GROUPS_PER_TASK)
        ]
        widened = [
            s for task in mapper(partial(_widened, embedding, lists), tasks, "neighbours") for s in task
        ]
        lists = _updated(lists, [search.matches for search in widened])
        for index, search in zip(unfinished, widened, strict=True):
            searches[index] = search
    return NeighborLists.joined([search.matches for search in searches])


def _widened(embedding: Embedding, lists: np.ndarray, searches: list[_Search]) -> list[_Search]:
    """Compare each group with the unseen nodes that its members, or later their matches, list most often."""
    counts = np.zeros(len(lists), np.int32)
    widened = []
    for search in searches:
        before = search.matches
        seen = search.seen
        voters = lists[search.active, : lists.shape[1] // 2].ravel() if len(seen) else search.active
        counts[seen] = -1
        named, votes = _votes(lists, voters.astype(np.intp), counts)
        counts[seen] = 0
        candidates = named[np.argsort(-votes, kind="stable")[: search.shortlist]]
        after = before.compared_with(candidates, embedding)
        replaced = (before.affinities < after.affinities[:, -1:]).mean(axis=1)
        active = after.nodes[replaced > _ACTIVE] if len(seen) else after.nodes
        # The first two rounds always replace many.
        growth = 2 if len(seen) > search.shortlist and replaced.mean() > _UNSETTLED else 1
        widened.append(_Search(after, active, np.concatenate([seen, candidates]), growth * search.shortlist))
    return widened


@kernel
def _votes(lists: np.ndarray, voters: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in the voters' lists, and how often each comes. `counts` is 0, or -1 for those to skip."""
    named = np.empty(len(voters) * lists.shape[1] + 1, np.intp)
    size = 0
    for voter in voters:
        for column in range(lists.shape[1]):
            node = lists[voter, column]
            named[size] = node
            size += counts[node] == 0
            counts[node] += counts[node] >= 0
    votes = np.empty(size, np.intp)
    for index in range(size):
        votes[index] = counts[named[index]]
        counts[named[index]] = 0
    return named[:size], votes
