"""Finds nearly all nearest neighbours in a large embedding, at a cost that is linear in the number of nodes.

Nodes are first sorted into small groups of similar nodes, so that a group's comparisons form one matrix
product. Each group is compared with its members' input neighbours. It is then compared with the neighbours of
its best matches so far, for as long as that finds better ones.

A few nodes end up far from their own matches, because they were put into the wrong group. These *stragglers*
search again, starting from *landmarks*: random nodes from all over the graph.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.diffusion.neighbor_lists import NeighborLists
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES
from mfvdm_cli.parallel import Mapper, cut_into_blocks

# The compiled comparison takes LANES nodes at a time, so groups hold up to a small multiple of that.
_MAX_GROUP_NODES = 3 * LANES
_GROUPS_PER_TASK = 32
_NODES_PER_TABLE = 2048  # While groups are formed, so many nodes are compared with the centres at once.
# A split that leaves more than this share of the nodes in one part has failed, as it does on identical nodes.
_MAX_PART_SHARE = 0.9
_MAX_ROUNDS = 9
# A node goes on searching while a round replaces more than this share of its matches.
_ACTIVE_NODE_TURNOVER = 0.1
# A group's shortlist doubles while a round replaces more than this share of all its members' matches.
_UNSETTLED_GROUP_TURNOVER = 0.1
_STRAGGLER_SHARE = 0.03  # This share of the nodes searches again from the landmarks.
_LANDMARK_COUNT = 2000


@dataclass(frozen=True)
class _GroupSearch:
    """How far the search of one group of similar nodes has come."""

    matches: NeighborLists
    active_nodes: np.ndarray  # The members whose matches are still changing.
    compared_nodes: np.ndarray  # The nodes that the group has been compared with so far.
    shortlist_length: int  # How many further nodes the next round compares it with.


def search_by_shortlists(
    embedding: Embedding,
    members: np.ndarray,
    input_neighbors: np.ndarray,
    rng: np.random.Generator,
    mapper: Mapper,
) -> NeighborLists:
    """Find the best matches of the `members` of one connected component, without comparing all pairs.

    `input_neighbors` is (n, k) int32 and holds each node's neighbours in the input graph, from which the
    search starts. Each member gets k matches. The rows of the result are in the order of the groups.
    """
    match_count = input_neighbors.shape[1]
    groups = [
        NeighborLists.empty(nodes, match_count) for nodes in _split_into_groups(embedding, members, rng)
    ]
    found = _search_groups(embedding, groups, input_neighbors, mapper)

    landmarks = np.sort(rng.choice(members, min(_LANDMARK_COUNT, len(members)), replace=False))
    straggler_rows = _find_stragglers(found, embedding.count)
    stragglers = [found[straggler_rows[block]] for block in cut_into_blocks(len(straggler_rows), LANES)]
    stragglers = list(
        mapper(partial(_compare_with_landmarks, embedding, landmarks), stragglers, "neighbours")
    )
    neighbors_so_far = _copy_with_matches(input_neighbors, [found, *stragglers])
    found_again = _search_groups(embedding, stragglers, neighbors_so_far, mapper)
    return found.replace_rows(straggler_rows, found_again)


def _compare_with_landmarks(
    embedding: Embedding, landmarks: np.ndarray, group: NeighborLists
) -> NeighborLists:
    return group.compare_with(landmarks, embedding)


def _split_into_groups(embedding: Embedding, nodes: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Split nodes into small groups of similar nodes.

    Each node joins the nearest of a few random centres, and every part that is still too large is split
    again.
    """
    if len(nodes) <= _MAX_GROUP_NODES:
        return [nodes]
    centre_count = min(LANES, max(2, len(nodes) // _MAX_GROUP_NODES))
    centres = rng.choice(nodes, centre_count, replace=False)
    tables = (
        embedding.affinity_table(centres, nodes[block])
        for block in cut_into_blocks(len(nodes), _NODES_PER_TABLE)
    )
    affinities = np.concatenate([table.max(axis=1) for table in tables])  # The better of plain and mirrored.
    if centre_count == 2:
        # Cutting near the middle, at a whole number of lanes, leaves no lane of the comparison idle.
        order = np.argsort(affinities[:, 0] - affinities[:, 1], kind="stable")
        cut = round(len(nodes) / 2 / LANES) * LANES
        parts = np.split(nodes[order], [cut])
    else:
        nearest_centres = affinities.argmax(axis=1)
        parts = [nodes[nearest_centres == centre] for centre in np.unique(nearest_centres)]
    if max(len(part) for part in parts) > _MAX_PART_SHARE * len(nodes):
        # Without this plain halving, identical nodes would be split for ever.
        parts = np.array_split(np.concatenate(parts), 2)
    groups = []
    for part in parts:
        groups += _split_into_groups(embedding, part, rng)
    return groups


def _find_stragglers(found: NeighborLists, node_count: int) -> np.ndarray:
    """Return the sorted rows of `found` whose nodes are least likely to have found their true neighbours.

    Such a node is much further from its matches than those matches are from their own.
    """
    mean_affinities = np.maximum(found.affinities, 0).mean(axis=1)
    mean_affinity_by_node = np.zeros(node_count, np.float32)
    mean_affinity_by_node[found.nodes] = mean_affinities
    usual_among_matches = mean_affinity_by_node[found.neighbors].mean(axis=1)
    ratios = mean_affinities / np.maximum(usual_among_matches, 1e-20)
    straggler_count = LANES + int(_STRAGGLER_SHARE * len(found.nodes))
    return np.sort(np.argsort(ratios, kind="stable")[:straggler_count])


def _copy_with_matches(neighbors: np.ndarray, groups: list[NeighborLists]) -> np.ndarray:
    """Return a copy of the (n, k) `neighbors` in which the groups' nodes list their best matches so far.

    A node lists itself in the places for which it has no match yet.
    """
    updated = neighbors.copy()  # The workers of a cluster may still hold the old array.
    for group in groups:
        updated[group.nodes] = np.where(group.codes >= 0, group.neighbors, group.nodes[:, None])
    return updated


def _search_groups(
    embedding: Embedding, groups: list[NeighborLists], neighbors: np.ndarray, mapper: Mapper
) -> NeighborLists:
    """Improve the groups' matches in rounds until they settle, and return them joined in the same order.

    `neighbors` is (n, k) and holds the best that is known of each node's neighbours at the start.
    """
    shortlist_length = 2 * neighbors.shape[1] + _MAX_GROUP_NODES
    searches = [
        _GroupSearch(
            group, active_nodes=group.nodes, compared_nodes=group.nodes[:0], shortlist_length=shortlist_length
        )
        for group in groups
    ]
    for _ in range(_MAX_ROUNDS):
        unfinished = [index for index, search in enumerate(searches) if len(search.active_nodes)]
        if not unfinished:
            break
        pending = [searches[index] for index in unfinished]
        tasks = [pending[block] for block in cut_into_blocks(len(pending), _GROUPS_PER_TASK)]
        advanced = []
        for result in mapper(partial(_search_one_round, embedding, neighbors), tasks, "neighbours"):
            advanced += result
        neighbors = _copy_with_matches(neighbors, [search.matches for search in advanced])
        for index, search in zip(unfinished, advanced, strict=True):
            searches[index] = search
    return NeighborLists.join([search.matches for search in searches])


def _search_one_round(
    embedding: Embedding, neighbors: np.ndarray, searches: list[_GroupSearch]
) -> list[_GroupSearch]:
    """Compare each group with one further shortlist, and decide how its search goes on."""
    vote_counts = np.zeros(len(neighbors), np.int32)
    advanced = []
    for search in searches:
        candidates = _choose_shortlist(search, neighbors, vote_counts)
        matches = search.matches.compare_with(candidates, embedding)
        # An earlier match has been replaced if it is worse than the last of the new list.
        turnover = (search.matches.affinities < matches.affinities[:, -1:]).mean(axis=1)

        active_nodes = matches.nodes
        if len(search.compared_nodes):
            active_nodes = matches.nodes[turnover > _ACTIVE_NODE_TURNOVER]

        # The first two rounds always replace many matches, so they are no reason for a longer shortlist.
        is_past_second_round = len(search.compared_nodes) > search.shortlist_length
        shortlist_length = search.shortlist_length
        if is_past_second_round and turnover.mean() > _UNSETTLED_GROUP_TURNOVER:
            shortlist_length *= 2

        compared_nodes = np.concatenate([search.compared_nodes, candidates])
        advanced.append(_GroupSearch(matches, active_nodes, compared_nodes, shortlist_length))
    return advanced


def _choose_shortlist(search: _GroupSearch, neighbors: np.ndarray, vote_counts: np.ndarray) -> np.ndarray:
    """Return the nodes that a group has not been compared with, and that its voters list most often.

    In the first round, the voters are the group's members. Later, they are the better half of the active
    members' matches. `vote_counts` is (n,) working space, which holds zeros before and after.
    """
    voters = search.active_nodes
    if len(search.compared_nodes):
        voters = neighbors[search.active_nodes, : neighbors.shape[1] // 2].ravel()
    vote_counts[search.compared_nodes] = -1
    listed_nodes, votes = _count_votes(neighbors, voters.astype(np.intp), vote_counts)
    vote_counts[search.compared_nodes] = 0
    most_voted = np.argsort(-votes, kind="stable")[: search.shortlist_length]
    return listed_nodes[most_voted]


@kernel
def _count_votes(
    neighbors: np.ndarray, voters: np.ndarray, vote_counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the different nodes that the voters list in `neighbors`, and how often each is listed.

    `vote_counts` holds -1 for the nodes to skip and 0 for all others, and is left as it was found.
    """
    listed_nodes = np.empty(len(voters) * neighbors.shape[1] + 1, np.intp)
    listed_count = 0
    for voter in voters:
        for column in range(neighbors.shape[1]):
            node = neighbors[voter, column]
            # Every node is written down, but only a new one is kept. Adding the comparisons as 0 or 1 avoids
            # branches, which the processor could not predict.
            listed_nodes[listed_count] = node
            listed_count += vote_counts[node] == 0
            vote_counts[node] += vote_counts[node] >= 0
    votes = np.empty(listed_count, np.intp)
    for index in range(listed_count):
        votes[index] = vote_counts[listed_nodes[index]]
        vote_counts[listed_nodes[index]] = 0
    return listed_nodes[:listed_count], votes
