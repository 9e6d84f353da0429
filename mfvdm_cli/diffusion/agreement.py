"""How well each input edge agrees with the diffused result."""

from functools import partial

import numpy as np

from mfvdm_cli.diffusion.edges import Edges
from mfvdm_cli.diffusion.embedding import Embedding
from mfvdm_cli.parallel import Mapper, blocks

_BLOCK_EDGES = 2**16


def edge_agreement(edges: Edges, embedding: Embedding, mapper: Mapper) -> np.ndarray:
    """(listings,) float32 from -1 to 1: the mean over k of Re(<u_k(i), u_k(j)> exp(-i k angle)), u unit."""
    lengths = np.sqrt(np.einsum("fnpm,fnpm->fn", embedding.vectors, embedding.vectors))
    inverse_lengths = 1 / np.where(lengths > 1e-15, lengths, np.inf)
    task = partial(_agreement, edges, embedding, inverse_lengths)
    return np.concatenate(list(mapper(task, blocks(len(edges.nodes), _BLOCK_EDGES), "edge agreement")))


def _agreement(edges: Edges, embedding: Embedding, inverse_lengths: np.ndarray, rows: slice) -> np.ndarray:
    nodes = edges.nodes[rows].astype(np.intp)
    neighbors = edges.neighbors[rows].astype(np.intp)
    products = embedding.products(nodes, neighbors, edges.mirrored[rows]).T
    sums = np.zeros(len(nodes), np.float32)
    for frequency, product, inverse in zip(embedding.frequencies, products, inverse_lengths, strict=True):
        cos, sin = edges.phases(frequency, rows)
        sums += (product.real * cos + product.imag * sin) * inverse[nodes] * inverse[neighbors]
    return sums / len(embedding.frequencies)
