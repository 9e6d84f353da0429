"""Each node's nearest neighbours in the embedding, and their angles (steps 5 to 7 of Algorithm 1)."""

from functools import partial

import numpy as np

from mfvdm_cli.diffusion.approximate import shortlisted_matches
from mfvdm_cli.diffusion.edges import Pattern
from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.neighbor_lists import NONE, NeighborLists
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper, blocks

_FEWEST_KEPT = 30  # shorter lists are too few to search through neighbours of neighbours
_EXACT_ROWS = 192
_ANGLE_PAIRS = 2**15


def nearest_neighbors(
    embedding: Embedding,
    pattern: Pattern,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper,
    only: np.ndarray | None = None,
) -> Graph:
    """The refined graph. Each component is searched alone: exactly if it is small, else by shortlists.

    If `only` a few nodes need neighbours, they are searched exactly.
    """
    width = min(settings.neighbors, embedding.count - 1)
    kept = max(width, _FEWEST_KEPT)
    rng = np.random.default_rng(seed)
    components = [pattern.order[rows] for rows in pattern.component_rows()]
    exact_up_to = max(settings.exact_up_to, 10 * kept) if only is None else embedding.count
    wanted = np.full(embedding.count, only is None)
    wanted[only if only is not None else []] = True
    asking = [(members[wanted[members]], members) for members in components if len(members) <= exact_up_to]
    tasks = [
        (nodes[block], members) for nodes, members in asking for block in blocks(len(nodes), _EXACT_ROWS)
    ]
    parts = list(mapper(partial(_exact_matches, embedding, kept), tasks, "neighbours")) if tasks else []
    if large := [members for members in components if len(members) > exact_up_to]:
        lists = _input_lists(pattern, kept)
        parts += [shortlisted_matches(embedding, members, lists, rng, mapper) for members in large]
    return _aligned_graph(
        embedding,
        NeighborLists.joined(parts or [NeighborLists.empty(components[0][:0], kept)]),
        width,
        mapper,
    )


def _exact_matches(embedding: Embedding, kept: int, task: tuple[np.ndarray, np.ndarray]) -> NeighborLists:
    nodes, members = task
    return NeighborLists.empty(nodes, kept).compared_with(members, embedding)


def _input_lists(pattern: Pattern, width: int) -> np.ndarray:
    """(n, width) of each node's input neighbours, evenly thinned or repeated to that number."""
    starts = pattern.starts[:-1:2]
    sizes = np.diff(pattern.starts[::2])
    entries = starts[:, None] + np.arange(width) * sizes[:, None] // width
    lists = np.empty(entries.shape, np.int32)
    lists[pattern.order] = pattern.order[pattern.columns.take(entries, mode="clip")]
    return lists


def _aligned_graph(embedding: Embedding, found: NeighborLists, width: int, mapper: Mapper) -> Graph:
    shape = (embedding.count, width)
    codes = np.full(shape, NONE, np.int32)
    angles_deg = np.zeros(shape, np.float32)
    affinities = np.zeros(shape, np.float32)
    codes[found.nodes] = found.codes[:, :width]
    affinities[found.nodes] = found.affinities[:, :width]
    # In the search's order, nodes that follow each other share their neighbours, and so the cache.
    batches = [found.nodes[block] for block in blocks(len(found.nodes), max(1, _ANGLE_PAIRS // width))]
    results = mapper(partial(_angles_deg, embedding), [(nodes, codes[nodes]) for nodes in batches], "angles")
    for nodes, result in zip(batches, results, strict=True):
        angles_deg[nodes] = result
    angles_deg[codes < 0] = affinities[codes < 0] = 0
    return Graph(codes >> 1, (codes & 1).astype(bool), angles_deg, affinities)


def _angles_deg(embedding: Embedding, task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    nodes, codes = task
    return embedding.angles_deg(nodes[:, None], np.maximum(codes >> 1, 0), (codes & 1).astype(bool))
