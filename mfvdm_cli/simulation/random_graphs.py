"""The paper's random graphs: neighbours on a manifold, with some edges rewired (its sections 4 and 5.1)."""

import numpy as np
from scipy.spatial import KDTree

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import OptionError
from mfvdm_cli.parallel import blocks
from mfvdm_cli.simulation.truth import Truth

_MAX_REDRAWS = 1000


def rewired_graph(
    truth: Truth, neighbors: int, keep: float, rng: np.random.Generator, radius_deg: float | None = None
) -> Graph:
    """Link each node to its nearest `neighbors`, or to all within `radius_deg`; then rewire.

    Each link stays with probability `keep`. Otherwise one of its ends, chosen at random, is linked to a
    random node at a random angle. A link is listed from both ends, and its affinity is minus the squared
    distance in degrees, which rewiring leaves as it was so that it gives nothing away.
    """
    nodes, others = _clean_links(truth, neighbors, radius_deg)
    distances_deg, angles_deg = truth.relations(nodes, others)
    rewired = rng.random(len(nodes)) >= keep
    swap = rewired & (rng.random(len(nodes)) < 0.5)
    nodes, others = np.where(swap, others, nodes), np.where(swap, nodes, others)
    others = _rewired_ends(nodes, others, rewired, truth.count, rng)
    angles_deg[rewired] = rng.uniform(-180, 180, rewired.sum())
    return _listed_both_ways(nodes, others, angles_deg, -(distances_deg**2), truth.count)


def _clean_links(truth: Truth, neighbors: int, radius_deg: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Each link once, as the lower and the higher node."""
    count = truth.count
    points = truth.points()
    tree = KDTree(points)
    if radius_deg is not None:
        # No path on the manifold is shorter than the straight line.
        nodes, others = tree.query_pairs(np.radians(radius_deg), output_type="ndarray").T
        within = truth.relations(nodes, others)[0] < radius_deg
        if not within.any():
            raise OptionError(f"--epsilon is {radius_deg:g} degrees, which links no two nodes; raise it.")
        keys = nodes[within] * count + others[within]
    else:
        parts = []
        for rows in blocks(count, 1024):
            own = np.arange(rows.start, rows.stop)[:, None]
            close = tree.query(points[rows], min(count, truth.search_margin * neighbors + 1))[1]
            distances = np.where(close == own, np.inf, truth.relations(own, close)[0])
            nearest = np.take_along_axis(close, np.argsort(distances, axis=1)[:, :neighbors], axis=1)
            parts.append((np.minimum(own, nearest) * count + np.maximum(own, nearest)).ravel())
        keys = np.concatenate(parts)
    keys.sort()
    return np.divmod(keys[np.r_[True, keys[1:] != keys[:-1]]], count)


def _rewired_ends(
    nodes: np.ndarray, others: np.ndarray, rewired: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`others` with the rewired ones drawn again, until no link is a loop or a repeat."""

    def keys_of(links: np.ndarray) -> np.ndarray:
        return np.minimum(nodes[links], others[links]) * count + np.maximum(nodes[links], others[links])

    others = others.copy()
    pending = np.flatnonzero(rewired)
    taken = np.sort(np.r_[keys_of(np.flatnonzero(~rewired)), count**2])
    for _ in range(_MAX_REDRAWS):
        if not len(pending):
            return others
        others[pending] = (nodes[pending] + rng.integers(1, count, len(pending))) % count
        keys, first = np.unique(keys_of(pending), return_index=True)
        places = np.searchsorted(taken, keys)
        free = taken[places] != keys
        taken = np.insert(taken, places[free], keys[free])
        pending = np.delete(pending, first[free])
    raise OptionError("The graph is too dense to rewire; lower --neighbors or --epsilon, or raise --count.")


def _listed_both_ways(
    nodes: np.ndarray, others: np.ndarray, angles_deg: np.ndarray, affinities: np.ndarray, count: int
) -> Graph:
    rows = np.r_[nodes, others]
    order = np.lexsort((-np.r_[affinities, affinities].astype(np.float32), rows))
    sizes = np.bincount(rows, minlength=count)
    listed = np.arange(sizes.max()) < sizes[:, None]
    graph = Graph(
        np.full(listed.shape, -1, np.int32),
        np.zeros(listed.shape, bool),
        np.zeros(listed.shape, np.float32),
        np.zeros(listed.shape, np.float32),
    )
    graph.neighbors[listed] = np.r_[others, nodes][order]
    graph.angles_deg[listed] = np.r_[angles_deg, -angles_deg][order]
    graph.affinities[listed] = np.r_[affinities, affinities][order]
    return graph
