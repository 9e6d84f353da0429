"""Measures how well the angle of each input edge agrees with the diffused result."""

from functools import partial

import numpy as np

from mfvdm_cli.diffusion.edges import Edges
from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.parallel import Mapper, cut_into_blocks

_EDGES_PER_TASK = 2**16
# A node whose vector is shorter than this has no direction, so its edges get an agreement of 0.
_SHORTEST_VECTOR = 1e-15


def measure_edge_agreement(edges: Edges, embedding: Embedding, mapper: Mapper) -> np.ndarray:
    """Measure how well each edge agrees with the embedding, from -1 to 1.

    The agreement is the mean over the frequencies k of Re(<u_k(i), u_k(j)> exp(-i k angle)), where u_k(i) is
    node i's vector at frequency k, scaled to unit length. It is near 1 for an edge that joins two like views
    at the right angle, and scatters around 0 for a random edge. The result is (edges,) float32.
    """
    lengths = np.sqrt(np.einsum("fnpm,fnpm->fn", embedding.vectors, embedding.vectors))
    inverse_lengths = 1 / np.where(lengths > _SHORTEST_VECTOR, lengths, np.inf)
    measure_block = partial(_measure_block, edges, embedding, inverse_lengths)
    results = mapper(measure_block, cut_into_blocks(len(edges.nodes), _EDGES_PER_TASK), "edge agreement")
    return np.concatenate(list(results))


def _measure_block(
    edges: Edges, embedding: Embedding, inverse_lengths: np.ndarray, rows: slice
) -> np.ndarray:
    """Measure the agreement of the edges in `rows`. `inverse_lengths` is (frequencies, n)."""
    nodes = edges.nodes[rows].astype(np.intp)
    neighbors = edges.neighbors[rows].astype(np.intp)
    products = embedding.products(nodes, neighbors, edges.mirrored[rows]).T
    sums = np.zeros(len(nodes), np.float32)
    for frequency, product, inverse in zip(embedding.frequencies, products, inverse_lengths, strict=True):
        cos, sin = edges.compute_phases(frequency, rows)
        along_edge = product.real * cos + product.imag * sin
        sums += along_edge * inverse[nodes] * inverse[neighbors]
    return sums / len(embedding.frequencies)
