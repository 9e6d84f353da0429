"""Finds each node's nearest neighbours in the embedding, and their angles: the last steps of Algorithm 1."""

from functools import partial

import numpy as np

from mfvdm_cli.diffusion.approximate import search_by_shortlists
from mfvdm_cli.diffusion.edges import SparsityPattern
from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.neighbor_lists import NO_MATCH, NeighborLists, decode_mirrored, decode_nodes
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper, cut_into_blocks

# The search keeps at least so many matches for each node. With fewer, it could not find its way through the
# neighbours of neighbours.
_MIN_MATCHES = 30
# A component is always searched exactly if it has at most so many nodes for each match that a node keeps.
_EXACT_NODES_PER_MATCH = 10
_NODES_PER_EXACT_TASK = 192
_PAIRS_PER_ANGLE_TASK = 2**15


def find_nearest_neighbors(
    embedding: Embedding,
    pattern: SparsityPattern,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper,
    only: np.ndarray | None = None,
) -> Graph:
    """Build the refined graph, in which each node lists the nodes of highest affinity and their angles.

    Each connected component is searched on its own. A small one is searched exactly. A large one is searched
    through shortlists, which start from the input edges in `pattern`. If `only` lists some nodes, just those
    get neighbours, always by the exact search.
    """
    neighbor_count = min(settings.neighbors, embedding.count - 1)
    match_count = max(neighbor_count, _MIN_MATCHES)
    if only is None:
        is_wanted = np.ones(embedding.count, bool)
        exact_up_to = max(settings.exact_up_to, _EXACT_NODES_PER_MATCH * match_count)
    else:
        is_wanted = np.zeros(embedding.count, bool)
        is_wanted[only] = True
        exact_up_to = embedding.count

    components = [pattern.order[rows] for rows in pattern.find_component_rows()]
    small_components = [members for members in components if len(members) <= exact_up_to]
    large_components = [members for members in components if len(members) > exact_up_to]
    found = _search_exactly(embedding, small_components, is_wanted, match_count, mapper)
    if large_components:
        rng = np.random.default_rng(seed)
        input_neighbors = _list_input_neighbors(pattern, match_count)
        for members in large_components:
            found.append(search_by_shortlists(embedding, members, input_neighbors, rng, mapper))
    if not found:  # None of the wanted nodes has an edge.
        found = [NeighborLists.empty(np.zeros(0, np.intp), match_count)]
    return _build_graph(embedding, NeighborLists.join(found), neighbor_count, mapper)


def _search_exactly(
    embedding: Embedding,
    components: list[np.ndarray],
    is_wanted: np.ndarray,
    match_count: int,
    mapper: Mapper,
) -> list[NeighborLists]:
    """Compare each wanted node of these components with all members of its own component."""
    tasks = []
    for members in components:
        nodes = members[is_wanted[members]]
        for block in cut_into_blocks(len(nodes), _NODES_PER_EXACT_TASK):
            tasks.append((nodes[block], members))
    if not tasks:
        return []
    return list(mapper(partial(_compare_with_members, embedding, match_count), tasks, "neighbours"))


def _compare_with_members(
    embedding: Embedding, match_count: int, task: tuple[np.ndarray, np.ndarray]
) -> NeighborLists:
    nodes, members = task
    return NeighborLists.empty(nodes, match_count).compare_with(members, embedding)


def _list_input_neighbors(pattern: SparsityPattern, count: int) -> np.ndarray:
    """Return (n, count) int32 nodes that each node is linked to, evenly thinned or repeated to that number.

    The row of an isolated node has no meaning.
    """
    # Each node has two consecutive rows in the pattern, for its plain and its mirrored links.
    first_entries = pattern.starts[:-1:2]
    link_counts = np.diff(pattern.starts[::2])
    entries = first_entries[:, None] + np.arange(count) * link_counts[:, None] // count
    neighbors = np.empty(entries.shape, np.int32)
    neighbors[pattern.order] = pattern.order[pattern.columns.take(entries, mode="clip")]
    return neighbors


def _build_graph(embedding: Embedding, found: NeighborLists, neighbor_count: int, mapper: Mapper) -> Graph:
    """Make a graph of each node's first `neighbor_count` matches, and estimate their angles."""
    shape = (embedding.count, neighbor_count)
    codes = np.full(shape, NO_MATCH, np.int32)
    codes[found.nodes] = found.codes[:, :neighbor_count]
    affinities = np.zeros(shape, np.float32)
    affinities[found.nodes] = found.affinities[:, :neighbor_count]

    # The batches keep the search's order. Nodes that follow each other then share their neighbours, whose
    # vectors stay in the processor's cache.
    nodes_per_batch = max(1, _PAIRS_PER_ANGLE_TASK // neighbor_count)
    batches = [found.nodes[block] for block in cut_into_blocks(len(found.nodes), nodes_per_batch)]
    tasks = [(nodes, codes[nodes]) for nodes in batches]
    results = mapper(partial(_estimate_angles_deg, embedding), tasks, "angles")
    angles_deg = np.zeros(shape, np.float32)
    for nodes, batch_angles_deg in zip(batches, results, strict=True):
        angles_deg[nodes] = batch_angles_deg

    is_empty = codes < 0
    angles_deg[is_empty] = 0
    affinities[is_empty] = 0
    return Graph(decode_nodes(codes), decode_mirrored(codes), angles_deg, affinities)


def _estimate_angles_deg(embedding: Embedding, task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Estimate the angles of some nodes' coded matches. Node 0 stands in at the empty places."""
    nodes, codes = task
    neighbors = np.maximum(decode_nodes(codes), 0)
    return embedding.angles_deg(nodes[:, None], neighbors, decode_mirrored(codes))
