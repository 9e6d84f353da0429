"""Algorithm 1 of Fan and Zhao (2019), which finds better neighbours and angles from a noisy graph.

A *frequency* is a harmonic of the in-plane rotation, not a spatial frequency. Each step has a module:

1. `edges` builds the normalised matrix S_k for each frequency k (equations 4 to 6).
2. `eigensystem` finds the largest eigenvalues of each S_k, and their eigenvectors.
3. `embedding` scales the eigenvectors into the multi-frequency embedding (equations 11 to 15).
4. `nearest` finds each node's nearest neighbours in that embedding, and their angles (equation 18).

The "Diffusion" section of docs/graphs.md describes the options.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.diffusion.agreement import measure_edge_agreement
from mfvdm_cli.diffusion.edges import (
    Edges,
    SparsityPattern,
    lay_out_edges,
    normalize_weights,
    select_edges,
    select_kernel_edges,
)
from mfvdm_cli.diffusion.eigensystem import Eigensystem, solve_eigensystem
from mfvdm_cli.diffusion.embedding import Embedding, embed
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.nearest import find_nearest_neighbors
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.diffusion.trust import estimate_edge_trust
from mfvdm_cli.errors import OptionError
from mfvdm_cli.parallel import Mapper, serial_map

# The eigenvectors of a reweighting round only judge edges, for which this loose tolerance is enough.
_REWEIGHTING_TOLERANCE = 0.3


@dataclass(frozen=True)
class Diffused:
    """The result of a diffusion: the repaired graph, and what was learnt on the way to it."""

    graph: Graph
    eigenvalues: dict[int, np.ndarray]  # For each frequency k, the largest eigenvalues of S_k, descending.
    # (n,) float32 from -1 to 1: how alike the node and its input neighbours are in the embedding, on average,
    # when each is aligned by its input angle. It is 0 for a node that lists no neighbour.
    consistency: np.ndarray
    embedding: Embedding

    @property
    def summary(self) -> dict[str, np.ndarray]:
        """The arrays that a graph file stores about a diffusion, under their keys in docs/graphs.md."""
        frequencies = list(self.eigenvalues)
        longest = max(len(values) for values in self.eigenvalues.values())
        padded = np.full((len(frequencies), longest), np.nan, np.float32)
        for row, values in zip(padded, self.eigenvalues.values(), strict=True):
            row[: len(values)] = values
        has_angles = any(frequency != 0 for frequency in frequencies)
        return {
            "has_angles": np.array(has_angles),
            "consistency": self.consistency,
            "spectrum_frequencies": np.array(frequencies, np.int32),
            "spectrum_eigenvalues": padded,
        }


def diffuse(
    graph: Graph,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper = serial_map,
    only: np.ndarray | None = None,
) -> Diffused:
    """Find better neighbours and angles for the nodes of a graph, by Algorithm 1 of Fan and Zhao (2019).

    Each image's origin and particle score are handed on unchanged. If `only` lists some nodes, the whole
    graph is still diffused, but only those nodes get neighbours.
    """
    if settings.method == "sgl":
        raise OptionError("--method sgl needs images, and this graph has none; use mfvdm, vdm or dm.")
    edges = select_edges(graph, settings)
    diffused = _diffuse_edges(edges, settings, seed, mapper, only)
    refined = replace(diffused.graph, origins_angstrom=graph.origins_angstrom, scores=graph.scores)
    return replace(diffused, graph=refined)


def diffuse_operators(
    neighbors: np.ndarray,
    mirrored: np.ndarray,
    edge_values: np.ndarray,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper = serial_map,
    only: np.ndarray | None = None,
) -> Diffused:
    """Diffuse a graph whose edges each have a weight at every rotation, in place of one best angle.

    This is the steerable graph Laplacian. An edge's weight as a function of the angle is called its
    *operator*, or its kernel. `neighbors` and `mirrored` are (n, m) for m neighbours, as in a `Graph`.
    `edge_values` is (n, m, k_max + 1) complex64 and holds each operator's Fourier coefficients: entry k is
    the mean over all angles of the weight times exp(+i k angle). The angle is the one by which the neighbour
    is rotated, as in a `Graph`. `only` is as for `diffuse`.
    """
    edges = select_kernel_edges(neighbors, mirrored, edge_values, settings)
    return _diffuse_edges(edges, settings, seed, mapper, only)


def compute_eigensystem(
    graph: Graph, settings: DiffusionSettings, seed: int, mapper: Mapper = serial_map
) -> Eigensystem:
    """Find the top eigenvalues and eigenvectors of a graph's matrices S_k, and go no further.

    The edges are not reweighted, whatever the settings say. `embed` turns the result into an embedding.
    """
    edges = select_edges(graph, settings)
    normalized = normalize_weights(edges, lay_out_edges(edges), settings.density)
    return solve_eigensystem(normalized, settings, seed, mapper)


def _diffuse_edges(
    edges: Edges, settings: DiffusionSettings, seed: int, mapper: Mapper, only: np.ndarray | None
) -> Diffused:
    """Run the steps of Algorithm 1 on the selected edges."""
    pattern = lay_out_edges(edges)  # This says which entries of the sparse matrices the edges fill.
    eigensystem = _solve_with_reweighting(edges, pattern, settings, seed, mapper)
    embedding = embed(eigensystem, settings)
    eigenvalues = {frequency: pairs.largest() for frequency, pairs in eigensystem.pairs.items()}
    del eigensystem  # It is as large as the embedding, and the search does not need it.
    consistency = _measure_consistency(edges, embedding, mapper)
    graph = find_nearest_neighbors(embedding, pattern, settings, seed, mapper, only)
    return Diffused(graph, eigenvalues, consistency, embedding)


def _measure_consistency(edges: Edges, embedding: Embedding, mapper: Mapper) -> np.ndarray:
    """Average the agreement of the edges that each node lists, into (n,) float32."""
    agreement = measure_edge_agreement(edges, embedding, mapper)
    sums = np.bincount(edges.nodes, agreement, edges.node_count)
    edge_counts = np.bincount(edges.nodes, minlength=edges.node_count)
    return (sums / np.maximum(edge_counts, 1)).astype(np.float32)


def _solve_with_reweighting(
    edges: Edges, pattern: SparsityPattern, settings: DiffusionSettings, seed: int, mapper: Mapper
) -> Eigensystem:
    """Find the eigenvectors, after as many rounds of reweighting as the settings ask for.

    Each round solves roughly, and lowers the weights of the edges that disagree with that solution. Each
    solution is the starting guess for the next. The paper's method has no such rounds.
    """
    normalized = normalize_weights(edges, pattern, settings.density)
    rough_settings = replace(settings, tolerance=max(settings.tolerance, _REWEIGHTING_TOLERANCE))
    eigensystem = None
    for _ in range(settings.reweight_rounds):
        eigensystem = solve_eigensystem(normalized, rough_settings, seed, mapper, start=eigensystem)
        trust = estimate_edge_trust(normalized, eigensystem, settings, mapper)
        normalized = normalize_weights(edges, pattern, settings.density, trust)
        del trust  # It has a value for every edge, and need not outlast this round.
    return solve_eigensystem(normalized, settings, seed, mapper, start=eigensystem)
