"""The edges of a large graph, carried over to a sample of its nodes."""

import numpy as np

from mfvdm_cli.parallel import blocks
from mfvdm_cli.steerable.search import Neighbors

_PATHS = 2**21  # held at once


def graph_among(graph: Neighbors, rows: np.ndarray) -> Neighbors:
    """Each of `rows`' neighbours among `rows`, numbered by their positions in `rows`.

    A sample keeps few of its edges, so the lists are filled up with nodes that are two edges away.
    """
    if len(rows) == len(graph.rows):
        return graph
    places = np.full(len(graph.rows) + 1, -1, np.int32)
    places[rows] = np.arange(len(rows))
    parts = [
        _lists(graph, rows[b], places) for b in blocks(len(rows), _PATHS // graph.rows.shape[1] ** 2 + 1)
    ]
    return Neighbors(*map(np.concatenate, zip(*parts, strict=True)))


def _lists(graph: Neighbors, rows: np.ndarray, places: np.ndarray) -> Neighbors:
    first = graph.of(rows)
    width = graph.rows.shape[1]
    ends = np.where(first.rows[..., None] >= 0, graph.rows[first.rows], -1).reshape(len(rows), -1)
    targets = places[np.column_stack([first.rows, ends])]
    # Single edges come first, then the paths whose two edges stand highest in their lists.
    ranks = np.append(np.arange(width) - width, np.add.outer(np.arange(width), np.arange(width)))
    by_rank = np.argsort(ranks, kind="stable")
    nodes, steps = np.nonzero(((targets >= 0) & (targets != places[rows, None]))[:, by_rank])
    steps = by_rank[steps]
    shortest = np.sort(np.unique(nodes * len(places) + targets[nodes, steps], return_index=True)[1])
    nodes = nodes[shortest]
    steps = steps[shortest]
    slots = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
    nodes, steps, slots = (part[slots < width] for part in (nodes, steps, slots))

    double = steps >= width
    near = (nodes, np.where(double, steps // width - 1, steps))
    far = steps % width
    onward = graph.mirrored[first.rows[near], far], graph.angles_rad[first.rows[near], far]
    result = Neighbors(np.full_like(first.rows, -1), *map(np.zeros_like, first[1:]))
    result.rows[nodes, slots] = targets[nodes, steps]
    result.mirrored[nodes, slots] = first.mirrored[near] ^ (onward[0] & double)
    result.angles_rad[nodes, slots] = (
        first.angles_rad[near] + np.where(first.mirrored[near], -1, 1) * onward[1] * double
    )
    onward_scores = np.where(double, graph.scores[first.rows[near], far], np.inf)
    result.scores[nodes, slots] = np.minimum(first.scores[near], onward_scores)
    return result
