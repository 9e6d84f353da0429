"""Each node's nearest neighbours in the embedding.

Small graphs are searched exactly. In large ones, nodes are sorted into groups of similar nodes, and a group
is compared only with a shortlist: its members' input neighbours, then the neighbours of the best so far.
Working by groups turns the comparisons into matrix products.

A match is coded as 2 * node + mirrored; -2 is none.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.edges import Pattern
from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper, blocks

_NONE = -2
_GROUP_NODES = 96  # at most
_LANDMARKS = 24  # at most, at each split of a group
_GROUPS_PER_TASK = 16
_TABLE_COLUMNS = 1024
_MAX_ROUNDS = 6
_SETTLED = 0.01  # a group stops when a round replaces less than this share of its matches
_FEWEST_KEPT = 30  # shorter lists would not lead to each other


@dataclass(frozen=True)
class _Group:
    nodes: np.ndarray  # (g,)
    matches: np.ndarray  # (g, k) int32, in no order
    affinities: np.ndarray  # (g, k) float32, -inf for none
    seen: np.ndarray  # the nodes compared so far
    settled: bool = False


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
            exact_tasks += [(members[block], members) for block in blocks(len(members), 2 * _GROUP_NODES)]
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
    return _Group(nodes, np.full(shape, _NONE, np.int32), np.full(shape, -np.inf, np.float32), nodes[:0])


def _batches(groups: list[_Group]) -> list[list[_Group]]:
    return [groups[block] for block in blocks(len(groups), _GROUPS_PER_TASK)]


def _compare(embedding: Embedding, group: _Group, candidates: np.ndarray) -> _Group:
    """Keep the best of a group's matches and of the candidates, plain and mirrored."""
    matches, affinities = group.matches, group.affinities
    kept = matches.shape[1]
    for block in blocks(len(candidates), _TABLE_COLUMNS):
        others = candidates[block]
        table = embedding.affinity_table(group.nodes, others)
        own_row, own_column = np.nonzero(group.nodes[:, None] == others)
        table[own_row, :, own_column] = -np.inf
        codes = (2 * others + np.arange(table.shape[1])[:, None]).astype(np.int32).ravel()
        pool = np.concatenate([affinities, table.reshape(len(table), -1)], axis=1)
        best = np.argpartition(pool, -kept, axis=1)[:, -kept:]
        old = np.take_along_axis(matches, np.minimum(best, kept - 1), axis=1)
        matches = np.where(best < kept, old, codes[np.maximum(best - kept, 0)])
        affinities = np.take_along_axis(pool, best, axis=1)
    return replace(group, matches=np.where(affinities > -np.inf, matches, _NONE), affinities=affinities)


def _search_all(embedding: Embedding, kept: int, task: tuple[np.ndarray, np.ndarray]) -> _Group:
    nodes, members = task
    return _compare(embedding, _new_group(nodes, kept), members)


def _similar_groups(embedding: Embedding, nodes: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Split nodes by their nearest of a few random landmarks, again and again, until the groups are small."""
    if len(nodes) <= _GROUP_NODES:
        return [nodes]
    landmarks = rng.choice(nodes, min(_LANDMARKS, 2 * len(nodes) // _GROUP_NODES), replace=False)
    nearest = np.concatenate(
        [
            embedding.affinity_table(landmarks, nodes[block]).max(axis=1).argmax(axis=0)
            for block in blocks(len(nodes), _TABLE_COLUMNS)
        ]
    )
    parts = [nodes[nearest == landmark] for landmark in np.unique(nearest)]
    if max(map(len, parts)) > 0.95 * len(nodes):  # identical nodes must not recurse for ever
        parts = np.array_split(np.concatenate(parts), 2)
    return [group for part in parts for group in _similar_groups(embedding, part, rng)]


def _input_lists(pattern: Pattern, width: int) -> np.ndarray:
    """(n, width) of each node's input neighbours, evenly thinned or repeated to that number."""
    starts, sizes = pattern.starts[:-1:2], np.diff(pattern.starts[::2])
    entries = np.minimum(
        starts[:, None] + np.arange(width) * sizes[:, None] // width, len(pattern.columns) - 1
    )
    lists = np.empty(entries.shape, np.int32)
    lists[pattern.order] = pattern.order[pattern.columns[entries]]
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
        done += [group for group in groups if group.settled]
        groups = [group for group in groups if not group.settled]
        if not groups:
            break
    return done + groups


def _widen(embedding: Embedding, lists: np.ndarray, groups: list[_Group]) -> list[_Group]:
    """Compare each group with the unseen nodes that its members and their matches list most often."""
    widened = []
    for group in groups:
        first = not len(group.seen)
        voters = group.nodes if first else np.unique(lists[group.nodes])
        named, votes = np.unique(np.concatenate([lists[voters].ravel(), group.nodes]), return_counts=True)
        fresh = ~np.isin(named, group.seen, assume_unique=True, kind="sort")
        candidates = named[fresh][
            np.argsort(-votes[fresh], kind="stable")[: 3 * lists.shape[1] + len(group.nodes)]
        ]
        result = _compare(embedding, group, candidates)
        replaced = (group.affinities < result.affinities.min(axis=1, keepdims=True)).mean()
        seen = np.concatenate([group.seen, candidates])
        widened.append(replace(result, seen=seen, settled=not first and replaced < _SETTLED))
    return widened


def _finish(embedding: Embedding, width: int, groups: list[_Group]) -> tuple[np.ndarray, ...]:
    """The groups' nodes with their sorted matches, angles and affinities."""
    nodes = np.concatenate([group.nodes for group in groups])
    affinities = np.concatenate([group.affinities for group in groups])
    matches = np.concatenate([group.matches for group in groups])
    order = np.argsort(-affinities, axis=1)[:, :width]
    matches, affinities = np.take_along_axis(matches, order, 1), np.take_along_axis(affinities, order, 1)
    found = matches >= 0
    angles_deg = embedding.angles_deg(nodes[:, None], np.maximum(matches >> 1, 0), (matches & 1).astype(bool))
    return nodes, matches, np.where(found, angles_deg, 0), np.where(found, affinities, 0)
