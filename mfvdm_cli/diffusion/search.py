"""Each node's nearest neighbours in the embedding.

Small graphs are searched exactly. In large ones, nodes are sorted into groups of similar nodes, and a group
is compared only with a shortlist: its members' input neighbours, then the neighbours of the best so far, for
as long as that finds better ones. Working by groups turns the comparisons into matrix products.

A match is coded as 2 * node + mirrored.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfvdm_cli.compiled import kernel
from mfvdm_cli.diffusion.edges import Pattern
from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.lanes import LANES
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper, blocks

_NONE = -2  # the match that decodes to node -1
_GROUP_NODES = 3 * LANES  # at most
_LANDMARKS = LANES  # at most, at each split
_GROUPS_PER_TASK = 32
_TABLE_ROWS = 512
_FEWEST_KEPT = 30  # shorter lists would not lead to each other
_MAX_ROUNDS = 9
_SETTLED = 0.015  # a group stops when a round replaces less than this share of its matches
_UNSETTLED = 0.05  # above this share its shortlist doubles


@dataclass(frozen=True)
class _Group:
    nodes: np.ndarray  # (g,)
    matches: np.ndarray  # (g, k) int32, best first
    affinities: np.ndarray  # (g, k) float32, -inf for none
    seen: np.ndarray  # the nodes compared so far
    shortlist: int  # how many to compare next; 0 when the search is over


def nearest_neighbors(
    embedding: Embedding, pattern: Pattern, settings: DiffusionSettings, seed: int, mapper: Mapper
) -> Graph:
    """The refined graph: neighbours, best first, and their angles (steps 5 to 7 of Algorithm 1)."""
    width = min(settings.neighbors, embedding.count - 1)
    kept = max(width, _FEWEST_KEPT)
    rng = np.random.default_rng(seed)
    exact_tasks, groups = [], []
    for rows in pattern.component_rows():
        members = pattern.order[rows]
        if len(members) <= max(settings.exact_up_to, 10 * kept):
            exact_tasks += [(members[block], members) for block in blocks(len(members), 4 * _GROUP_NODES)]
        else:
            groups += [_new_group(nodes, kept) for nodes in _similar_groups(embedding, members, rng)]
    if groups:
        groups = _search_shortlists(embedding, groups, _input_lists(pattern, kept), mapper)
    if exact_tasks:
        groups += mapper(partial(_search_all, embedding, kept), exact_tasks, "neighbours")
    shape = (embedding.count, width)
    matches = np.full(shape, _NONE, np.int32)
    angles_deg, affinities = np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    for nodes, *found in mapper(partial(_finish, embedding, width), _batches(groups), "angles"):
        matches[nodes], angles_deg[nodes], affinities[nodes] = found
    return Graph(matches >> 1, (matches & 1).astype(bool), angles_deg, affinities)


def _new_group(nodes: np.ndarray, kept: int) -> _Group:
    shape = (len(nodes), kept)
    matches, affinities = np.full(shape, _NONE, np.int32), np.full(shape, -np.inf, np.float32)
    return _Group(nodes, matches, affinities, nodes[:0], 2 * kept + _GROUP_NODES)


def _batches(groups: list[_Group]) -> list[list[_Group]]:
    return [groups[block] for block in blocks(len(groups), _GROUPS_PER_TASK)]


def _compare(embedding: Embedding, group: _Group, candidates: np.ndarray) -> _Group:
    """Keep the best of a group's matches and of the candidates, plain and mirrored."""
    matches, affinities = group.matches.copy(), group.affinities.copy()
    for block in blocks(len(candidates), _TABLE_ROWS):
        table = np.ascontiguousarray(embedding.affinity_table(group.nodes, candidates[block]))
        _keep_best(table, group.nodes, candidates[block], matches, affinities)
    return replace(group, matches=matches, affinities=affinities)


def _search_all(embedding: Embedding, kept: int, task: tuple[np.ndarray, np.ndarray]) -> _Group:
    nodes, members = task
    return _compare(embedding, _new_group(nodes, kept), members)


def _similar_groups(embedding: Embedding, nodes: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Split nodes by their nearest of a few random landmarks, again and again, until the groups are small."""
    if len(nodes) <= _GROUP_NODES:
        return [nodes]
    landmarks = rng.choice(nodes, min(_LANDMARKS, max(2, len(nodes) // _GROUP_NODES)), replace=False)
    tables = (
        embedding.affinity_table(landmarks, nodes[block]) for block in blocks(len(nodes), 4 * _TABLE_ROWS)
    )
    closeness = np.concatenate([table.max(axis=1) for table in tables])
    if len(landmarks) == 2:  # a cut at a whole number of lanes leaves none idle, and always makes progress
        order = np.argsort(closeness[:, 0] - closeness[:, 1], kind="stable")
        parts = np.split(nodes[order], [round(len(nodes) / 2 / LANES) * LANES])
    else:
        nearest = closeness.argmax(axis=1)
        parts = [nodes[nearest == landmark] for landmark in np.unique(nearest)]
    if max(map(len, parts)) > 0.95 * len(nodes):  # identical nodes must not recurse for ever
        parts = np.array_split(np.concatenate(parts), 2)
    return [group for part in parts for group in _similar_groups(embedding, part, rng)]


def _input_lists(pattern: Pattern, width: int) -> np.ndarray:
    """(n, width) of each node's input neighbours, evenly thinned or repeated to that number."""
    starts, sizes = pattern.starts[:-1:2], np.diff(pattern.starts[::2])
    entries = starts[:, None] + np.arange(width) * sizes[:, None] // width
    lists = np.empty(entries.shape, np.int32)
    lists[pattern.order] = pattern.order[pattern.columns.take(entries, mode="clip")]
    return lists


def _search_shortlists(
    embedding: Embedding, groups: list[_Group], lists: np.ndarray, mapper: Mapper
) -> list[_Group]:
    done: list[_Group] = []
    for _ in range(_MAX_ROUNDS):
        batches = mapper(partial(_widen, embedding, lists), _batches(groups), "neighbours")
        groups = [group for batch in batches for group in batch]
        lists = lists.copy()  # a cluster may still hold the old ones
        for group in groups:
            lists[group.nodes] = np.where(group.matches >= 0, group.matches >> 1, group.nodes[:, None])
        done += [group for group in groups if not group.shortlist]
        groups = [group for group in groups if group.shortlist]
        if not groups:
            break
    return done + groups


def _widen(embedding: Embedding, lists: np.ndarray, groups: list[_Group]) -> list[_Group]:
    """Compare each group with the unseen nodes that its members, or later its matches, list most often."""
    counts = np.zeros(len(lists), np.int32)
    widened = []
    for group in groups:
        voters = _tally(lists, group.nodes, counts)[0] if len(group.seen) else group.nodes
        counts[group.seen] = -1
        named, votes = _tally(lists, voters, counts)
        counts[group.seen] = 0
        candidates = named[np.argsort(-votes, kind="stable")[: group.shortlist]]
        result = _compare(embedding, group, candidates)
        replaced = (group.affinities < result.affinities[:, -1:]).mean()
        shortlist = group.shortlist
        if len(group.seen) > shortlist:  # the first two rounds always replace many
            shortlist *= 2 if replaced > _UNSETTLED else 1
        if len(group.seen) and replaced < _SETTLED:
            shortlist = 0
        widened.append(replace(result, seen=np.concatenate([group.seen, candidates]), shortlist=shortlist))
    return widened


def _finish(embedding: Embedding, width: int, groups: list[_Group]) -> tuple[np.ndarray, ...]:
    """The groups' nodes with their matches, angles and affinities."""
    nodes = np.concatenate([group.nodes for group in groups])
    affinities = np.concatenate([group.affinities[:, :width] for group in groups])
    matches = np.concatenate([group.matches[:, :width] for group in groups])
    found = matches >= 0
    angles_deg = embedding.angles_deg(nodes[:, None], np.maximum(matches >> 1, 0), (matches & 1).astype(bool))
    return nodes, matches, np.where(found, angles_deg, 0), np.where(found, affinities, 0)


@kernel
def _keep_best(
    table: np.ndarray, nodes: np.ndarray, others: np.ndarray, matches: np.ndarray, affinities: np.ndarray
) -> None:
    """Insert a table's affinities into each node's sorted list."""
    last = matches.shape[1] - 1
    for row in range(len(others)):
        for hand in range(table.shape[1]):
            for member in range(len(nodes)):
                value = table[row, hand, member]
                if value > affinities[member, last] and others[row] != nodes[member]:
                    place = last
                    while place > 0 and affinities[member, place - 1] < value:
                        affinities[member, place] = affinities[member, place - 1]
                        matches[member, place] = matches[member, place - 1]
                        place -= 1
                    affinities[member, place], matches[member, place] = value, 2 * others[row] + hand


@kernel
def _tally(lists: np.ndarray, voters: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in the voters' lists, and how often each comes. `counts` is 0, or -1 for those to skip."""
    named, size = np.empty(len(voters) * lists.shape[1] + 1, np.intp), 0
    for voter in voters:
        for column in range(lists.shape[1]):
            node = lists[voter, column]
            named[size] = node
            size += counts[node] == 0
            counts[node] += counts[node] >= 0
    votes = np.empty(size, np.intp)
    for index in range(size):
        votes[index], counts[named[index]] = counts[named[index]], 0
    return named[:size], votes
