"""The command `synthetic`, which makes the random graphs on a sphere or a torus of Fan and Zhao (2019)."""

import numpy as np

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.graphs.truth_file import encode_truth
from mfvdm_cli.simulation.random_graphs import make_rewired_graph
from mfvdm_cli.simulation.truth import Orientations, Torus

# The limit on the number of nodes times the number of neighbours, which bounds the graph's memory.
_MAX_EDGES = 200_000_000
_MANIFOLDS: dict[str, type[Orientations] | type[Torus]] = {"sphere": Orientations, "torus": Torus}
# The number of neighbours of each node in the paper's experiments.
_PAPER_NEIGHBORS = 150


def synthetic_graph(
    manifold: str,
    count: int = 10_000,
    keep: float = 1.0,
    *,
    neighbors: int | None = None,
    epsilon_deg: float | None = None,
    seed: int = 0,
) -> GraphFile:
    """Draw `count` uniform points on the "sphere" or the "torus", link near ones, and rewire some edges.

    Each node is linked to its `neighbors` nearest nodes, or to all nodes within `epsilon_deg`. By default it
    takes its 150 nearest, but at most a quarter of all nodes. An edge stays with the probability `keep`, and
    is otherwise replaced by a random one. The graph holds its own truth, for `evaluate_graphs`.
    """
    if manifold not in _MANIFOLDS:
        raise OptionError(f"The manifold is {manifold!r}; choose sphere or torus.")
    if neighbors is not None and epsilon_deg is not None:
        raise OptionError("Give --neighbors or --epsilon, not both.")
    if count < 4:
        raise OptionError(f"--count is {count}; give 4 or more.")
    if not 0 <= keep <= 1:
        raise OptionError(f"--keep is {keep}; give a probability from 0 to 1.")
    if neighbors is None:
        neighbors = min(_PAPER_NEIGHBORS, count // 4)
    _check_neighborhood(count, neighbors, epsilon_deg)

    rng = np.random.default_rng(seed)
    truth = _MANIFOLDS[manifold].uniform(count, rng)
    graph = make_rewired_graph(truth, neighbors, keep, rng, epsilon_deg)
    settings = {"manifold": manifold, "count": count, "keep": keep, "seed": seed}
    if epsilon_deg is None:
        settings["neighbors"] = neighbors
    else:
        settings["epsilon_deg"] = epsilon_deg
    return GraphFile(graph, source=None, settings={"synthetic": settings}, extras=encode_truth(truth))


def _check_neighborhood(count: int, neighbors: int, epsilon_deg: float | None) -> None:
    """Refuse a neighbourhood that is out of range, or that would give `count` nodes too many edges."""
    most_neighbors = min(count - 1, MAX_NEIGHBORS)
    if not 1 <= neighbors <= most_neighbors:
        raise OptionError(f"--neighbors is {neighbors}; give 1 to {most_neighbors}.")
    edges_per_node: float = neighbors
    if epsilon_deg is not None:
        if not 0 < epsilon_deg <= 180:
            raise OptionError(f"--epsilon is {epsilon_deg}; give degrees above 0 and up to 180.")
        # A disc of this radius holds at most this share of either surface.
        largest_share = min(1, 0.4 * np.radians(epsilon_deg) ** 2)
        edges_per_node = 1 + count * largest_share
    if count * edges_per_node > _MAX_EDGES:
        raise OptionError(
            f"--count {count:,} with about {edges_per_node:,.0f} neighbours each is over the limit of "
            f"{_MAX_EDGES:,} edges; lower one of them."
        )
