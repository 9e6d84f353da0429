"""The paper's random graphs: nearest neighbours on a manifold, with some of the edges rewired at random.

This is the model of sections 4 and 5.1 of Fan and Zhao (2019).
"""

import numpy as np
from scipy.spatial import KDTree

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import OptionError
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.simulation.truth import Truth

# A graph whose rewired edges find no free place in this many draws is too dense.
_MAX_REDRAWS = 1000
_NODES_PER_BLOCK = 1024


def make_rewired_graph(
    truth: Truth, neighbors: int, keep: float, rng: np.random.Generator, radius_deg: float | None = None
) -> Graph:
    """Link each node to its nearest `neighbors`, or to all nodes within `radius_deg`, and then rewire.

    Each edge stays with probability `keep`, the paper's p. Otherwise one of its ends, chosen at random, is
    linked to a random node at a random angle instead. Every edge is listed from both of its ends. Its
    affinity is minus the squared distance in degrees. Rewiring leaves the affinity as it was, so that it
    does not give away which edges are false. Equations 20 and 21 of Fan and Zhao (2019) describe such graphs.
    """
    nodes, others = _find_true_edges(truth, neighbors, radius_deg)
    distances_deg, angles_deg = truth.relations(nodes, others)

    is_rewired = rng.random(len(nodes)) >= keep
    # It is always the end in `others` that moves, so half of the rewired edges first swap their ends.
    is_swapped = is_rewired & (rng.random(len(nodes)) < 0.5)
    nodes, others = np.where(is_swapped, others, nodes), np.where(is_swapped, nodes, others)
    others = _redraw_ends(nodes, others, is_rewired, truth.count, rng)
    angles_deg[is_rewired] = rng.uniform(-180, 180, is_rewired.sum())
    return _list_from_both_ends(nodes, others, angles_deg, -(distances_deg**2), truth.count)


def _encode_edges(nodes: np.ndarray, others: np.ndarray, count: int) -> np.ndarray:
    """Return one whole number, its *key*, for each edge among `count` nodes, whichever end is given first."""
    return np.minimum(nodes, others) * count + np.maximum(nodes, others)


def _find_true_edges(truth: Truth, neighbors: int, radius_deg: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the higher node of each edge before rewiring. Every edge comes once."""
    keys = _link_nearest(truth, neighbors) if radius_deg is None else _link_within_radius(truth, radius_deg)
    keys.sort()
    is_first_of_its_edge = np.r_[True, keys[1:] != keys[:-1]]
    return np.divmod(keys[is_first_of_its_edge], truth.count)


def _link_within_radius(truth: Truth, radius_deg: float) -> np.ndarray:
    """Return the keys of the edges between all nodes that are closer than `radius_deg` on the manifold."""
    # No path on the manifold is shorter than the straight line, so these pairs include all that are wanted.
    nodes, others = KDTree(truth.points()).query_pairs(np.radians(radius_deg), output_type="ndarray").T
    distances_deg, _ = truth.relations(nodes, others)
    is_within = distances_deg < radius_deg
    if not is_within.any():
        raise OptionError(f"--epsilon is {radius_deg:g} degrees, which links no two nodes; raise it.")
    return _encode_edges(nodes[is_within], others[is_within], truth.count)


def _link_nearest(truth: Truth, neighbors: int) -> np.ndarray:
    """Return the keys of the edges from each node to its nearest on the manifold. Mutual ones come twice."""
    points = truth.points()
    tree = KDTree(points)
    candidate_count = min(truth.count, truth.search_margin * neighbors + 1)
    keys = []
    for rows in cut_into_blocks(truth.count, _NODES_PER_BLOCK):
        nodes = np.arange(rows.start, rows.stop)[:, None]
        _, candidates = tree.query(points[rows], candidate_count)
        distances_deg, _ = truth.relations(nodes, candidates)
        distances_deg = np.where(candidates == nodes, np.inf, distances_deg)
        nearest = np.take_along_axis(candidates, np.argsort(distances_deg, axis=1)[:, :neighbors], axis=1)
        keys.append(_encode_edges(nodes, nearest, truth.count).ravel())
    return np.concatenate(keys)


def _redraw_ends(
    nodes: np.ndarray, others: np.ndarray, is_rewired: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return `others` with the rewired ends drawn anew, so that no edge is a loop or repeats another."""
    others = others.copy()
    pending = np.flatnonzero(is_rewired)
    # The last key is larger than any edge's, so that every search ends within the array.
    taken_keys = np.sort(np.r_[_encode_edges(nodes[~is_rewired], others[~is_rewired], count), count**2])
    for _ in range(_MAX_REDRAWS):
        if len(pending) == 0:
            return others
        others[pending] = (nodes[pending] + rng.integers(1, count, len(pending))) % count
        # If several edges draw the same free key, the first of them gets it, and the rest draw again.
        keys, first_edges = np.unique(
            _encode_edges(nodes[pending], others[pending], count), return_index=True
        )
        places = np.searchsorted(taken_keys, keys)
        is_free = taken_keys[places] != keys
        taken_keys = np.insert(taken_keys, places[is_free], keys[is_free])
        pending = np.delete(pending, first_edges[is_free])
    raise OptionError("The graph is too dense to rewire; lower --neighbors or --epsilon, or raise --count.")


def _list_from_both_ends(
    nodes: np.ndarray, others: np.ndarray, angles_deg: np.ndarray, affinities: np.ndarray, count: int
) -> Graph:
    """Make the graph in which each node lists all of its edges, highest affinity first."""
    sources = np.r_[nodes, others]
    order = np.lexsort((-np.r_[affinities, affinities].astype(np.float32), sources))
    degrees = np.bincount(sources, minlength=count)
    is_filled = np.arange(degrees.max()) < degrees[:, None]

    neighbor_table = np.full(is_filled.shape, -1, np.int32)
    neighbor_table[is_filled] = np.r_[others, nodes][order]
    mirror_table = np.zeros(is_filled.shape, bool)
    angle_table = np.zeros(is_filled.shape, np.float32)
    angle_table[is_filled] = np.r_[angles_deg, -angles_deg][order]
    affinity_table = np.zeros(is_filled.shape, np.float32)
    affinity_table[is_filled] = np.r_[affinities, affinities][order]
    return Graph(neighbor_table, mirror_table, angle_table, affinity_table)
