"""The multi-frequency embedding: affinities, distances and angles between any nodes.

The paper's embedding has m² entries a frequency, but its inner product is |S_k^2t(i, j)|², a product of
rank m. Only the m scaled eigenvector entries of each node are kept.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.diffusion.eigensystem import Eigensystem
from mfvdm_cli.diffusion.products import fill_table, pair_products
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.kernels.lanes import LANES, aligned_zeros, whole_lanes
from mfvdm_cli.steerable.angles import best_angles

_NEGLIGIBLE = 1e-8  # of the largest λ^t. Dropping these spares the processor its slow subnormal numbers


@dataclass(frozen=True)
class Embedding:
    """Nodes are zero-based. Pairs are given as arrays `nodes`, `others` and `mirrored` that broadcast."""

    vectors: np.ndarray  # (frequencies, n, 2, width) float32: λ^t u, scaled; parts as in Operator; 0-padded
    frequencies: tuple[int, ...]
    cutoffs: tuple[int, ...]
    components: np.ndarray  # (n,) int32; nodes of different components have nothing in common
    mirrors: bool
    linear: bool  # diffusion maps embed by λ^t u itself, so the affinity is S^2t and not its square

    @property
    def count(self) -> int:
        return self.vectors.shape[1]

    def products(
        self, nodes: np.ndarray, others: np.ndarray, mirrored: np.ndarray | bool = False
    ) -> np.ndarray:
        """(..., frequencies) complex64: the truncated S_k^2t(i, j), up to a positive factor for each node."""
        nodes, others, flags = np.broadcast_arrays(nodes, others, mirrored)
        ends = self._checked(np.stack([nodes.ravel(), others.ravel()]))
        result = np.empty((len(self.frequencies), nodes.size), np.complex64)
        pair_products(self.vectors, ends, np.where(flags.ravel(), np.float32(-1), np.float32(1)), result)
        apart = self.components[ends[0]] != self.components[ends[1]]
        result[:, apart if self.mirrors else apart | flags.ravel()] = 0
        return result.T.reshape(*nodes.shape, len(self.frequencies))

    def affinities(
        self, nodes: np.ndarray, others: np.ndarray, mirrored: np.ndarray | bool = False
    ) -> np.ndarray:
        """The inner products of the pairs' embeddings."""
        products = self.products(nodes, others, mirrored)
        return products.real[..., 0] if self.linear else (products.real**2 + products.imag**2).sum(axis=-1)

    def angles_deg(
        self, nodes: np.ndarray, others: np.ndarray, mirrored: np.ndarray | bool = False
    ) -> np.ndarray:
        """The rotations that align `others`, mirrored first where asked, with `nodes`."""
        products = self.products(nodes, others, mirrored).conj()
        return np.degrees(best_angles(products, self.frequencies, exact=True)[0])

    def distances_from(self, node: int, mirrored: bool = False) -> np.ndarray:
        """(n,) diffusion distances from one node to all nodes, or to their mirror images."""
        everyone = np.arange(self.count)
        own = self.affinities(everyone, everyone)
        across = self.affinities(np.asarray(node), everyone, mirrored)
        return np.sqrt(np.maximum(own[node] + own - 2 * across, 0))

    def coordinates(self, nodes: np.ndarray) -> np.ndarray:
        """(nodes, the sum of m_k²) complex64: the embedding written out; (nodes, m) for diffusion maps.

        Coordinates compare only within one connected component.
        """
        parts = []
        for vectors, cutoff in zip(self.vectors, self.cutoffs, strict=True):
            rows = vectors[nodes, 0, :cutoff] + 1j * vectors[nodes, 1, :cutoff]
            parts.append(
                rows if self.linear else (rows[:, :, None] * rows[:, None].conj()).reshape(len(rows), -1)
            )
        return np.concatenate(parts, axis=1)

    def affinity_table(self, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """(others, hands, nodes) float32: all affinities between two sets of nodes of one component.

        Hand 0 is plain; hand 1, there only with mirrors, has the other node mirrored.
        """
        # The kernel takes LANES nodes and two others at a time, so both lists are filled up.
        tiles = self._padded(nodes, LANES).reshape(-1, LANES)
        couples = self._padded(others, 2)
        table = aligned_zeros((len(couples), 1 + self.mirrors, tiles.size))
        tile = aligned_zeros((self.vectors.shape[3], 2, LANES))
        fill_table(self.vectors, np.array(self.cutoffs), tiles, couples, self.linear, tile, table)
        return table[: len(others), :, : len(nodes)]

    def _padded(self, nodes: np.ndarray, multiple: int) -> np.ndarray:
        return np.concatenate([self._checked(nodes), np.zeros(-len(nodes) % multiple, np.intp)])

    def _checked(self, nodes: np.ndarray) -> np.ndarray:
        """The kernels do not check bounds."""
        nodes = np.asarray(nodes, np.intp)
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < self.count:
            raise IndexError(f"Nodes run from 0 to {self.count - 1}; got {nodes.min()} to {nodes.max()}.")
        return nodes


def embed(eigensystem: Eigensystem, settings: DiffusionSettings) -> Embedding:
    """Scale the eigenvectors by λ^t, and the nodes so that their embeddings have unit length.

    With the plain affinity all nodes get one factor, which makes their mean squared length 1.
    """
    linear = settings.method == "dm"
    pairs = [eigensystem.pairs[frequency] for frequency in settings.frequencies]
    cutoffs = tuple(min(m, pair.values.shape[1]) for m, pair in zip(settings.cutoffs, pairs, strict=True))
    vectors = aligned_zeros((len(pairs), len(eigensystem.components), 2, whole_lanes(max(cutoffs))))
    sizes = np.zeros((len(pairs), len(pairs[0].values), vectors.shape[3]))
    for index, (pair, cutoff) in enumerate(zip(pairs, cutoffs, strict=True)):
        vectors[index, :, :, :cutoff] = pair.vectors[:, :, :cutoff]
        sizes[index, :, :cutoff] = np.abs(np.nan_to_num(pair.values[:, :cutoff]))
    if linear:
        sizes[0] *= _remove_stationary(vectors[0], eigensystem)
    largest = np.maximum(sizes.max(axis=(0, 2), keepdims=True), 1e-30)
    scales = np.where(sizes > 0, (sizes / largest) ** settings.time, 0).astype(np.float32)
    scales[scales < _NEGLIGIBLE] = 0
    for part, scale in zip(vectors, scales, strict=True):
        part *= scale[eigensystem.components, None]
    own = np.einsum("fnpm,fnpm->fn", vectors, vectors).astype(np.float64)
    squared_lengths = own[0] if linear else (own**2).sum(axis=0)
    if settings.affinity == "plain":
        squared_lengths[:] = squared_lengths.mean()
    factors = np.where(squared_lengths > 1e-70, squared_lengths, np.inf) ** (-0.5 if linear else -0.25)
    vectors *= factors.astype(np.float32)[:, None, None]
    return Embedding(
        vectors, settings.frequencies, cutoffs, eigensystem.components, eigensystem.mirrors, linear
    )


def _remove_stationary(vectors: np.ndarray, eigensystem: Eigensystem) -> np.ndarray:
    """Project the trivial eigenvector, sqrt(degree), out of (n, 2, width) vectors in place.

    Returns, for each component, which columns have something left.
    """
    components = eigensystem.components
    volumes = np.maximum(np.bincount(components, eigensystem.degrees), 1e-300)
    stationary = np.sqrt(eigensystem.degrees / volumes[components])[:, None, None]
    overlaps = np.zeros((len(volumes), *vectors.shape[1:]))
    np.add.at(overlaps, components, stationary * vectors)
    if eigensystem.mirrors:
        overlaps[:, 1] = 0  # imaginary parts are the functions that are odd under mirroring
    vectors -= stationary * overlaps[components]
    return (overlaps**2).sum(axis=1) < 0.99
