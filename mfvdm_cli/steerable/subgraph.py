"""Carries the edges of a large graph over to a sample of its nodes, such as the images that are trained on.

A small sample keeps few of the graph's edges. So its lists are filled up with nodes that are two edges away,
whether or not the node between them is in the sample.
"""

import numpy as np

from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.steerable.search import Neighbors, join_neighbors

_MAX_PATHS_HELD = 2**21  # Nodes are taken in blocks with about so many paths in all, to limit memory.


def restrict_graph(graph: Neighbors, rows: np.ndarray) -> Neighbors:
    """Restrict a graph to the nodes `rows`, which the result numbers by their positions in `rows`.

    Each list holds the node's own neighbours within the sample, and then the nodes that are two edges away.
    The lists keep their length, with -1 in the places that stay empty. If `rows` has as many nodes as the
    graph, the graph is returned as it is.
    """
    node_count, width = graph.rows.shape
    if len(rows) == node_count:
        return graph
    # The spare last entry gives the neighbour -1 the position -1 too.
    positions = np.full(node_count + 1, -1, np.int32)
    positions[rows] = np.arange(len(rows))
    nodes_per_block = _MAX_PATHS_HELD // width**2 + 1
    return join_neighbors(
        [
            _list_neighbors(graph, rows[block], positions)
            for block in cut_into_blocks(len(rows), nodes_per_block)
        ]
    )


def _list_neighbors(graph: Neighbors, rows: np.ndarray, positions: np.ndarray) -> Neighbors:
    """Build the new lists of some nodes. `positions` holds each node's place in the sample, or -1.

    With lists of `width` neighbours, a node has width + width² *paths*: first its single edges, and then each
    of its edges followed by each edge of that neighbour.
    """
    own_edges = graph.of(rows)
    width = graph.rows.shape[1]
    two_edges_away = np.where(own_edges.rows[..., None] >= 0, graph.rows[own_edges.rows], -1)
    path_ends = positions[np.column_stack([own_edges.rows, two_edges_away.reshape(len(rows), -1)])]
    nodes, paths, slots = _choose_paths(path_ends, positions[rows], width, len(positions))
    path_mirrored, path_angles_rad, path_scores = _follow_paths(graph, own_edges, nodes, paths)

    neighbors = np.full_like(own_edges.rows, -1)
    neighbors[nodes, slots] = path_ends[nodes, paths]
    mirrored = np.zeros_like(own_edges.mirrored)
    mirrored[nodes, slots] = path_mirrored
    angles_rad = np.zeros_like(own_edges.angles_rad)
    angles_rad[nodes, slots] = path_angles_rad
    scores = np.zeros_like(own_edges.scores)
    scores[nodes, slots] = path_scores
    return Neighbors(neighbors, mirrored, angles_rad, scores)


def _choose_paths(
    path_ends: np.ndarray, own_positions: np.ndarray, width: int, position_limit: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Choose up to `width` paths from each node, to different other nodes of the sample.

    `path_ends` is (nodes, paths) and holds positions in the sample, which are below `position_limit`, or -1.
    Returns, for each chosen path, its row and its column in `path_ends`, and its slot in the new list.
    """
    # Single edges come first, and then the paths whose two edges stand highest in their lists.
    ranks_in_list = np.arange(width)
    path_ranks = np.append(ranks_in_list - width, np.add.outer(ranks_in_list, ranks_in_list))
    best_first = np.argsort(path_ranks, kind="stable")
    is_usable = (path_ends >= 0) & (path_ends != own_positions[:, None])
    nodes, ranks = np.nonzero(is_usable[:, best_first])
    paths = best_first[ranks]

    # Of several paths between the same two nodes, only the best is kept.
    _, first_occurrences = np.unique(nodes * position_limit + path_ends[nodes, paths], return_index=True)
    distinct = np.sort(first_occurrences)
    nodes = nodes[distinct]
    paths = paths[distinct]

    slots = np.arange(len(nodes)) - np.searchsorted(nodes, nodes)
    fits = slots < width
    return nodes[fits], paths[fits], slots[fits]


def _follow_paths(
    graph: Neighbors, own_edges: Neighbors, nodes: np.ndarray, paths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mirror and the angle of each chosen path, and the score of its weaker edge."""
    width = graph.rows.shape[1]
    has_second_edge = paths >= width
    first_edges = (nodes, np.where(has_second_edge, paths // width - 1, paths))
    second_edges = (own_edges.rows[first_edges], paths % width)

    first_mirrored = own_edges.mirrored[first_edges]
    mirrored = first_mirrored ^ (graph.mirrored[second_edges] & has_second_edge)
    # A mirror in the first edge reverses the sense of the second edge's rotation.
    second_angles_rad = np.where(first_mirrored, -1, 1) * graph.angles_rad[second_edges]
    angles_rad = own_edges.angles_rad[first_edges] + np.where(has_second_edge, second_angles_rad, 0)
    second_scores = np.where(has_second_edge, graph.scores[second_edges], np.inf)
    return mirrored, angles_rad, np.minimum(own_edges.scores[first_edges], second_scores)
