"""Turns each node's list of neighbours into the matrices S_k = D^-1/2 W_k D^-1/2 (equations 4 to 6).

An *edge* is one entry in a node's list, so it has a direction. Two nodes have a *link* if either lists the
other. A link that has several edges, from one end or from both, gets their mean, so that contradictory angles
weaken it. The plain and the mirrored link between the same two nodes count separately.

The steps are `select_edges`, `lay_out_edges`, `normalize_weights` and `NormalizedGraph.build_operator`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.operator import Operator
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import MfvdmError, OptionError

# No weight is below this share of the largest. That keeps every degree, and its powers, within float32.
_SMALLEST_WEIGHT = 1e-12


@dataclass(frozen=True)
class Edges:
    """The edges of a graph in flat arrays, ordered by the node that lists them.

    An ordinary edge has one angle, in `angles_rad`. An edge of the steerable graph Laplacian has a weight at
    every angle, and `harmonics` holds the Fourier coefficients of that weight. Only one of the two is set.
    """

    node_count: int
    nodes: np.ndarray  # (edges,) int32: the node that lists the edge.
    neighbors: np.ndarray  # (edges,) int32: the node that is listed.
    mirrored: np.ndarray  # (edges,) bool
    weights: np.ndarray  # (edges,) float32, above 0 and at most 1.
    angles_rad: np.ndarray | None = None  # (edges,) float32
    harmonics: np.ndarray | None = None  # (k_max + 1, edges) complex64, divided by the coefficient of k = 0.

    def compute_phases(self, frequency: int, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the real and imaginary parts of W_k over the weight, for the edges in `rows`.

        For ordinary edges this is the factor exp(i k angle) of equation 4.
        """
        if self.angles_rad is not None:
            phases_rad = np.float32(frequency) * self.angles_rad[rows]
            return np.cos(phases_rad), np.sin(phases_rad)
        assert self.harmonics is not None
        coefficients = self.harmonics[frequency, rows]
        return coefficients.real, coefficients.imag


def select_edges(graph: Graph, settings: DiffusionSettings) -> Edges:
    """Select the edges of a graph that the settings ask for, and give each its weight.

    `settings.input_neighbors` gives the paper's κ-nearest graph, and `settings.epsilon` its ε-ball graph. The
    weights are all 1, or Gaussian as in equation 3.
    """
    is_used = _mark_usable_edges(graph.neighbors, settings)
    weights = np.ones(is_used.shape, np.float32)
    if settings.epsilon is not None or settings.weights == "gaussian":
        squared_lengths = _compute_squared_lengths(graph.affinities, is_used)
        if settings.epsilon is not None:
            is_used = _mark_short_edges(squared_lengths, is_used, settings.epsilon)
        if settings.weights == "gaussian":
            weights = compute_gaussian_weights(squared_lengths, is_used, settings.sigma)
    angles_rad = np.radians(graph.angles_deg[is_used], dtype=np.float32)
    return _flatten_edges(graph.neighbors, graph.mirrored, weights, is_used, angles_rad=angles_rad)


def select_kernel_edges(
    neighbors: np.ndarray, mirrored: np.ndarray, edge_values: np.ndarray, settings: DiffusionSettings
) -> Edges:
    """Select the edges of a steerable graph Laplacian, which have a weight at every rotation.

    `neighbors` and `mirrored` are (n, k). `edge_values` is (n, k, k_max + 1) and holds the Fourier
    coefficients of each edge's weight as a function of the angle. The first of them is the mean weight.
    """
    weights = edge_values[:, :, 0].real
    has_weight = weights > np.finfo(np.float32).tiny
    is_used = _mark_usable_edges(np.where(has_weight, neighbors, -1), settings)
    harmonics = np.ascontiguousarray((edge_values[is_used] / weights[is_used][:, None]).T, np.complex64)
    return _flatten_edges(neighbors, mirrored, weights, is_used, harmonics=harmonics)


def _mark_usable_edges(neighbors: np.ndarray, settings: DiffusionSettings) -> np.ndarray:
    """Mark the entries of the (n, k) lists that name another node, up to `input_neighbors` in each list."""
    node_count = len(neighbors)
    # The compiled code does not check its indices, so they are checked here.
    if neighbors.max(initial=0) >= node_count:
        raise MfvdmError(
            f"The graph lists node {neighbors.max()} as a neighbour, but has only {node_count} nodes. "
            f"Number the nodes from 0 to {node_count - 1}."
        )
    is_used = (neighbors >= 0) & (neighbors != np.arange(node_count)[:, None])
    if settings.input_neighbors is not None:
        is_used &= np.cumsum(is_used, axis=1) <= settings.input_neighbors
    if not is_used.any():
        raise MfvdmError("The graph has no edge between two different nodes, so there is nothing to diffuse.")
    return is_used


def _compute_squared_lengths(affinities: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Turn (n, k) affinities into squared lengths, with 0 for the entries that are not used.

    The squared length is how far an affinity lies below the largest, or below 0 if none is positive.
    """
    affinity_at_zero_length = max(affinities[is_used].astype(np.float64).max(), 0)
    return np.where(is_used, affinity_at_zero_length - affinities.astype(np.float64), 0)


def _mark_short_edges(squared_lengths: np.ndarray, is_used: np.ndarray, epsilon: float) -> np.ndarray:
    """Mark the used edges that are shorter than `epsilon`, and refuse an `epsilon` that leaves none."""
    is_short = is_used & (np.sqrt(squared_lengths) < epsilon)
    if not is_short.any():
        shortest = np.sqrt(squared_lengths[is_used].min())
        raise OptionError(f"--epsilon is {epsilon:g}, but the shortest edge is {shortest:.3g}; raise it.")
    return is_short


def compute_gaussian_weights(
    squared_lengths: np.ndarray, is_used: np.ndarray, sigma: float | None
) -> np.ndarray:
    """Return the (n, k) weights exp(-length² / sigma) of equation 3, scaled so that the largest is 1.

    A common factor does not change S_k, and this one keeps the weights from all underflowing. Without a
    `sigma`, the median squared length of the used edges serves, or 1 if that is 0.
    """
    if sigma is None:
        sigma = float(np.median(squared_lengths[is_used])) or 1.0
    shortest_squared = squared_lengths[is_used].min()
    return np.exp(-np.maximum(squared_lengths - shortest_squared, 0) / sigma)


def _flatten_edges(
    neighbors: np.ndarray,
    mirrored: np.ndarray,
    weights: np.ndarray,
    is_used: np.ndarray,
    *,
    angles_rad: np.ndarray | None = None,
    harmonics: np.ndarray | None = None,
) -> Edges:
    """Gather the used entries of (n, k) arrays as `Edges`. The angles or harmonics are flat already."""
    node_count = len(is_used)
    used_weights = weights[is_used]
    for values in (used_weights, angles_rad, harmonics):
        if values is not None and not np.isfinite(values).all():
            raise MfvdmError("An edge's angle or weight is not finite; correct it, or make its neighbour -1.")
    return Edges(
        node_count,
        nodes=np.repeat(np.arange(node_count, dtype=np.int32), is_used.sum(axis=1)),
        neighbors=neighbors[is_used].astype(np.int32),
        mirrored=mirrored[is_used] != 0,
        weights=np.maximum(used_weights / used_weights.max(), _SMALLEST_WEIGHT).astype(np.float32),
        angles_rad=angles_rad,
        harmonics=harmonics,
    )


@dataclass(frozen=True)
class SparsityPattern:
    """Where the edges go in the sparse matrix S_k. This is the same for all frequencies and all weights.

    The matrix has its nodes in another order than the graph, with one connected component after the other.
    Each link fills two of its *entries*, one on either side of the diagonal.
    """

    components: np.ndarray  # (n,) int32: the connected component of each node.
    order: np.ndarray  # (n,) the graph's nodes, in the order that the matrix has them.
    starts: np.ndarray  # (2n + 1,) as in `Operator`.
    columns: np.ndarray  # (entries,) as in `Operator`.
    # (entries, edges) holding ones: it adds the real parts of the edges into their entries.
    merge_real: sparse.csr_array
    # The same for the imaginary parts. It holds -1 where a plain edge is read backwards, which negates the
    # angle. A mirrored edge has the same angle in both directions.
    merge_imaginary: sparse.csr_array
    edge_shares: np.ndarray  # (edges,) float32: one over the number of edges that make the same link.
    mirrors: bool  # Whether any edge is mirrored.

    def find_component_rows(self) -> list[slice]:
        """Return the slice of `order` that each connected component fills, leaving out isolated nodes."""
        sizes = np.bincount(self.components)
        ends = np.cumsum(sizes)
        return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True) if size > 1]


def lay_out_edges(edges: Edges) -> SparsityPattern:
    """Work out which entries of the sparse matrix S_k each edge adds to."""
    node_count = edges.node_count
    edge_count = len(edges.nodes)
    components, order = _order_nodes(edges)

    # Each edge is read forwards and backwards. Sorting brings together the readings that share an entry.
    column_bits = node_count.bit_length()
    keys, readings = _sort_stably(_encode_entries(edges, order, column_bits))
    entry_bounds = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
    entry_keys = keys[entry_bounds[:-1]]
    rows = entry_keys >> column_bits
    columns = entry_keys & ((1 << column_bits) - 1)
    del keys, entry_keys  # Both are as large as the graph.

    is_backwards = readings >= edge_count
    read_edges = np.where(is_backwards, readings - edge_count, readings)
    negates_angle = is_backwards & ~edges.mirrored[read_edges]
    signs = np.where(negates_angle, np.float32(-1), np.float32(1))

    edges_per_entry = np.diff(entry_bounds)
    edge_shares = np.empty(edge_count, np.float32)
    edge_shares[read_edges] = np.repeat(1 / edges_per_entry.astype(np.float32), edges_per_entry)

    merge_shape = (len(rows), edge_count)
    return SparsityPattern(
        components,
        order,
        starts=np.searchsorted(rows, np.arange(2 * node_count + 1)),
        columns=columns.astype(np.uint32),
        merge_real=sparse.csr_array((np.abs(signs), read_edges, entry_bounds), shape=merge_shape),
        merge_imaginary=sparse.csr_array((signs, read_edges, entry_bounds), shape=merge_shape),
        edge_shares=edge_shares,
        mirrors=bool(edges.mirrored.any()),
    )


def _order_nodes(edges: Edges) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's connected component, and an order of the nodes that goes component by component.

    Within a component, linked nodes lie close together, so that a product with S_k finds them in the
    processor's cache.
    """
    node_count = edges.node_count
    row_starts = np.searchsorted(edges.nodes, np.arange(node_count + 1))
    ones = np.ones(len(edges.nodes))
    adjacency = sparse.csr_array((ones, edges.neighbors, row_starts), shape=(node_count, node_count))
    _, components = connected_components(adjacency, directed=False)
    order = reverse_cuthill_mckee(adjacency, symmetric_mode=True).astype(np.intp)
    return components, order[np.argsort(components[order], kind="stable")]


def _encode_entries(edges: Edges, order: np.ndarray, column_bits: int) -> np.ndarray:
    """Return a key for the matrix entry of every edge read forwards, and then of every edge read backwards.

    A key has the column in its lowest `column_bits` bits, and the `Operator`'s row above them.
    """
    places = np.argsort(order)
    node_places = places[edges.nodes]
    neighbor_places = places[edges.neighbors]
    forwards = ((2 * node_places + edges.mirrored) << column_bits) | neighbor_places
    backwards = ((2 * neighbor_places + edges.mirrored) << column_bits) | node_places
    return np.concatenate([forwards, backwards])


def _sort_stably(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort int64 keys that are not negative, and return them with the index that each came from.

    Equal keys keep their order.
    """
    index_bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + index_bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    # Sorting keys that carry their index in the lowest bits is several times faster than `argsort`.
    packed = np.sort((keys << index_bits) | np.arange(len(keys)))
    return packed >> index_bits, packed & ((1 << index_bits) - 1)


@dataclass(frozen=True)
class NormalizedGraph:
    """A graph whose weights have been divided by the degrees, from which S_k can be built for any k."""

    edges: Edges
    pattern: SparsityPattern
    strengths: np.ndarray  # (edges,) float32: what each edge adds to S_k(i, j), apart from its phase.
    degrees: np.ndarray  # (n,) float64

    def build_operator(self, frequency: int) -> Operator:
        """Build the sparse matrix S_k of one frequency (equations 4 and 6)."""
        real, imaginary = self.edges.compute_phases(frequency)
        pattern = self.pattern
        return Operator(
            pattern.starts,
            pattern.columns,
            real=pattern.merge_real @ (self.strengths * real),
            imaginary=pattern.merge_imaginary @ (self.strengths * imaginary),
            mirrors=pattern.mirrors,
        )


def normalize_weights(
    edges: Edges, pattern: SparsityPattern, density: float, trust: np.ndarray | float = 1.0
) -> NormalizedGraph:
    """Divide each weight by the square roots of the degrees at both of its ends (equation 6).

    Two optional steps come first. The weights are multiplied by the (edges,) `trust` of a reweighting round.
    They are then divided by both degrees to the power `density`, which is Coifman and Lafon's alpha.
    """
    weights = edges.weights * pattern.edge_shares * trust
    if density:
        weights = _divide_by_degrees(edges, weights, density)
    strengths = _divide_by_degrees(edges, weights, 0.5).astype(np.float32)
    return NormalizedGraph(edges, pattern, strengths, sum_degrees(edges, weights))


def sum_degrees(edges: Edges, weights: np.ndarray) -> np.ndarray:
    """Add up the (edges,) weights at both ends of each edge, into the (n,) degrees of equation 5."""
    outgoing = np.bincount(edges.nodes, weights, edges.node_count)
    incoming = np.bincount(edges.neighbors, weights, edges.node_count)
    return outgoing + incoming


def _divide_by_degrees(edges: Edges, weights: np.ndarray, power: float) -> np.ndarray:
    """Divide the (edges,) weights by the degrees at both of their ends, each raised to `power`."""
    degrees = sum_degrees(edges, weights)
    factors = np.where(degrees > 0, degrees, 1) ** -power
    return weights * factors[edges.nodes] * factors[edges.neighbors]
