"""From each node's list of neighbours to the symmetric operators S_k = D^-1/2 W_k D^-1/2.

Two nodes are linked if either lists the other. A *listing* is one entry in a node's list. A link that is
listed several times, from one end or from both, gets the mean of its listings, so that contradictory angles
weaken it. The plain and the mirrored link of one pair are separate edges.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.operator import Operator
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import MfvdmError, OptionError

_SMALLEST_WEIGHT = 1e-12  # of the largest; keeps every degree, and its powers, within float32


@dataclass(frozen=True)
class Edges:
    """The listings of a graph, flat and ordered by node. All arrays are (listings,) unless stated."""

    count: int  # of nodes
    nodes: np.ndarray  # int32
    neighbors: np.ndarray  # int32
    mirrored: np.ndarray  # bool
    weights: np.ndarray  # float32, above 0
    angles_rad: np.ndarray | None = None  # float32; or else
    harmonics: np.ndarray | None = (
        None  # (k_max + 1, listings) complex64: a kernel's frequencies over its mean
    )

    def phases(self, frequency: int, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The real and imaginary parts of W_k / w."""
        if self.angles_rad is not None:
            angles = np.float32(frequency) * self.angles_rad[rows]
            return np.cos(angles), np.sin(angles)
        assert self.harmonics is not None
        return self.harmonics[frequency, rows].real, self.harmonics[frequency, rows].imag


def edges_of_graph(graph: Graph, settings: DiffusionSettings) -> Edges:
    """The edges that the settings select from a graph, with their weights."""
    used = _listed(graph.neighbors, settings)
    weights = np.ones(used.shape, np.float32)
    if settings.epsilon is not None or settings.weights == "gaussian":
        squared = _squared_lengths(graph.affinities, used)
        if settings.epsilon is not None:
            shortest = np.sqrt(squared[used].min())
            used &= np.sqrt(squared) < settings.epsilon
            if not used.any():
                raise OptionError(
                    f"--epsilon is {settings.epsilon:g}, but the shortest edge is {shortest:.3g}; raise it."
                )
        if settings.weights == "gaussian":
            sigma = settings.sigma or float(np.median(squared[used])) or 1.0
            weights = np.exp(-np.maximum(squared - squared[used].min(), 0) / sigma)
    angles_rad = np.radians(graph.angles_deg[used], dtype=np.float32)
    return _select(graph.neighbors, graph.mirrored, weights, used, angles_rad=angles_rad)


def edges_of_kernel(
    neighbors: np.ndarray, mirrored: np.ndarray, edge_values: np.ndarray, settings: DiffusionSettings
) -> Edges:
    """The edges of a kernel over all rotations, from its (n, k, k_max + 1) Fourier coefficients."""
    weights = edge_values[:, :, 0].real
    used = _listed(np.where(weights > np.finfo(np.float32).tiny, neighbors, -1), settings)
    harmonics = np.ascontiguousarray((edge_values[used] / weights[used][:, None]).T, np.complex64)
    return _select(neighbors, mirrored, weights, used, harmonics=harmonics)


def _listed(neighbors: np.ndarray, settings: DiffusionSettings) -> np.ndarray:
    if neighbors.max(initial=0) >= len(neighbors):  # the compiled code trusts its indices
        raise MfvdmError(
            f"A neighbour is {neighbors.max()}; number the nodes from 0 to {len(neighbors) - 1}."
        )
    used = (neighbors >= 0) & (neighbors != np.arange(len(neighbors))[:, None])
    if settings.input_neighbors is not None:
        used &= np.cumsum(used, axis=1) <= settings.input_neighbors
    if not used.any():
        raise MfvdmError("The graph has no edge between two different nodes, so there is nothing to diffuse.")
    return used


def _squared_lengths(affinities: np.ndarray, used: np.ndarray) -> np.ndarray:
    values = affinities[used].astype(np.float64)
    return np.where(used, max(values.max(), 0) - affinities.astype(np.float64), 0)


def _select(
    neighbors: np.ndarray, mirrored: np.ndarray, weights: np.ndarray, used: np.ndarray, **phases: np.ndarray
) -> Edges:
    nodes = np.repeat(np.arange(len(used), dtype=np.int32), used.sum(axis=1))
    if not all(np.isfinite(values).all() for values in (weights[used], *phases.values())):
        raise MfvdmError("An edge's angle or weight is not finite; correct it, or make its neighbour -1.")
    relative = np.maximum(weights[used] / weights[used].max(), _SMALLEST_WEIGHT).astype(np.float32)
    return Edges(len(used), nodes, neighbors[used].astype(np.int32), mirrored[used] != 0, relative, **phases)


@dataclass(frozen=True)
class Pattern:
    """Where the listings go in an operator. Its rows are the nodes in `order`: component by component."""

    components: np.ndarray  # (n,) int32, the connected component of each node
    order: np.ndarray  # (n,)
    starts: np.ndarray  # as in Operator
    columns: np.ndarray
    merge_real: sparse.csr_array  # (entries, listings) of 1
    merge_imaginary: sparse.csr_array  # the same, with -1 where a plain listing is read backwards
    shares: np.ndarray  # (listings,) float32: one over the number of listings of the same link
    mirrors: bool

    def component_rows(self) -> list[slice]:
        """The operator's rows for each component of two nodes or more."""
        sizes = np.bincount(self.components)
        return [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True) if size > 1]


def _sorted(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys of 0 or more in order, and where each came from. Equal keys keep their order."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    packed = np.sort(keys << bits | np.arange(len(keys)))  # several times faster than sorting indices
    return packed >> bits, packed & (1 << bits) - 1


def pattern_of(edges: Edges) -> Pattern:
    """The layout that all frequencies and all weightings of these edges share."""
    count = edges.count
    listings = len(edges.nodes)
    row_starts = np.searchsorted(edges.nodes, np.arange(count + 1))
    links = sparse.csr_array((np.ones(listings), edges.neighbors, row_starts), shape=(count, count))
    components = connected_components(links, directed=False)[1]
    # Neighbours get nearby rows, so that the operator finds them in the cache.
    order = reverse_cuthill_mckee(links, symmetric_mode=True).astype(np.intp)
    order = order[np.argsort(components[order], kind="stable")]
    place = np.argsort(order)
    ends = place[edges.nodes], place[edges.neighbors]
    column_bits = count.bit_length()
    keys, by_key = _sorted(
        np.concatenate(
            [(2 * row + edges.mirrored) << column_bits | column for row, column in (ends, ends[::-1])]
        )
    )
    bounds = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
    rows = keys[bounds[:-1]] >> column_bits
    columns = keys[bounds[:-1]] & (1 << column_bits) - 1
    backwards = by_key >= listings
    sources = by_key - listings * backwards
    signs = np.where(backwards & ~edges.mirrored[sources], np.float32(-1), np.float32(1))
    shares = np.empty(listings, np.float32)
    repeats = np.diff(bounds)
    shares[sources] = np.repeat(1 / repeats.astype(np.float32), repeats)
    shape = (len(rows), listings)
    return Pattern(
        components,
        order,
        np.searchsorted(rows, np.arange(2 * count + 1)),
        columns.astype(np.uint32),
        sparse.csr_array((np.abs(signs), sources, bounds), shape=shape),
        sparse.csr_array((signs, sources, bounds), shape=shape),
        shares,
        bool(edges.mirrored.any()),
    )


@dataclass(frozen=True)
class Operators:
    """All that is needed to build S_k for any k."""

    edges: Edges
    pattern: Pattern
    strengths: np.ndarray  # (listings,) float32: each listing's part in |S_k(i, j)|
    degrees: np.ndarray  # (n,) float64

    def at(self, frequency: int) -> Operator:
        real, imaginary = self.edges.phases(frequency)
        pattern = self.pattern
        return Operator(
            pattern.starts,
            pattern.columns,
            pattern.merge_real @ (self.strengths * real),
            pattern.merge_imaginary @ (self.strengths * imaginary),
            pattern.mirrors,
        )


def normalize(edges: Edges, pattern: Pattern, density: float, trust: np.ndarray | float = 1.0) -> Operators:
    """Divide the weights, each times its `trust`, by the degrees. `density` is Coifman and Lafon's alpha."""

    def degrees_of(weights: np.ndarray) -> np.ndarray:
        return np.bincount(edges.nodes, weights, edges.count) + np.bincount(
            edges.neighbors, weights, edges.count
        )

    def divided(weights: np.ndarray, power: float) -> np.ndarray:
        degrees = degrees_of(weights)
        factors = np.where(degrees > 0, degrees, 1) ** -power
        return weights * factors[edges.nodes] * factors[edges.neighbors]

    weights = edges.weights * pattern.shares * trust
    if density:
        weights = divided(weights, density)
    return Operators(edges, pattern, divided(weights, 0.5).astype(np.float32), degrees_of(weights))
