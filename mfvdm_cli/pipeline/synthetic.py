"""The paper's synthetic graphs, with their truth."""

import numpy as np

from mfvdm_cli.diffusion.settings import MAX_NEIGHBORS
from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.graphs.truth_file import truth_extras
from mfvdm_cli.simulation.random_graphs import rewired_graph
from mfvdm_cli.simulation.truth import Orientations, Torus

MAX_LISTINGS = 200_000_000  # nodes times neighbours
_MANIFOLDS: dict[str, type[Orientations] | type[Torus]] = {"sphere": Orientations, "torus": Torus}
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
    """Uniform points on the "sphere" or "torus", linked to their nearest, then rewired.

    A link stays with probability `keep`. Each node takes its 150 nearest (at most a quarter of all nodes),
    or its `neighbors` nearest, or all within `epsilon_deg`.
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
    if not 1 <= neighbors <= min(count - 1, MAX_NEIGHBORS):
        raise OptionError(f"--neighbors is {neighbors}; give 1 to {min(count - 1, MAX_NEIGHBORS)}.")
    if epsilon_deg is not None and not 0 < epsilon_deg <= 180:
        raise OptionError(f"--epsilon is {epsilon_deg}; give degrees above 0 and up to 180.")
    # A disc holds at most this share of either surface.
    each = neighbors if epsilon_deg is None else 1 + count * min(1, 0.4 * np.radians(epsilon_deg) ** 2)
    if count * each > MAX_LISTINGS:
        raise OptionError(
            f"--count {count:,} with about {each:,.0f} neighbours each is over the limit of "
            f"{MAX_LISTINGS:,} edges; lower one of them."
        )
    rng = np.random.default_rng(seed)
    truth = _MANIFOLDS[manifold].uniform(count, rng)
    graph = rewired_graph(truth, neighbors, keep, rng, epsilon_deg)
    links = {"neighbors": neighbors} if epsilon_deg is None else {"epsilon_deg": epsilon_deg}
    settings = {"synthetic": {"manifold": manifold, "count": count, "keep": keep, "seed": seed, **links}}
    return GraphFile(graph, None, settings, truth_extras(truth))
