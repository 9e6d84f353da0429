"""The multi-frequency embedding, which gives affinities, distances and angles between any two nodes.

The paper's embedding has m² coordinates at each frequency (equation 11). They are never needed one by one,
because the inner product of two nodes' coordinates is |S_k^2t(i, j)|² (equation 12), and S_k^2t(i, j) is a
sum of only m terms (equation 19). So each node keeps just its m entries of the eigenvectors, scaled by λ^t.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.diffusion.eigensystem import Eigensystem
from mfvdm_cli.diffusion.products import fill_pair_products, fill_table
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.kernels.lanes import LANES, allocate_aligned_zeros, round_up_to_lanes
from mfvdm_cli.steerable.angles import find_best_angles

# An eigenvector is dropped if its λ^t is below this share of the largest. It adds nothing, and its products
# would be subnormal numbers, with which processors are slow.
_NEGLIGIBLE_SCALE = 1e-8
# An eigenvector counts as the trivial one of diffusion maps if it has this squared overlap with it, or more.
_TRIVIAL_OVERLAP = 0.99


@dataclass(frozen=True)
class Embedding:
    """The embedding of a graph's nodes by multi-frequency vector diffusion maps (Fan and Zhao 2019).

    Nodes are counted from 0. Methods take pairs of nodes as the arrays `nodes`, `others` and `mirrored`,
    which broadcast against each other. Where `mirrored` is true, the mirror image of the other node is meant.
    """

    # (frequencies, n, 2, width) float32: the real and imaginary parts of λ^t u, times a factor for each node
    # that normalises the embedding. Zeros fill up the columns beyond each frequency's cutoff.
    vectors: np.ndarray
    frequencies: tuple[int, ...]
    cutoffs: tuple[int, ...]  # The number of eigenvectors at each frequency.
    components: np.ndarray  # (n,) int32: each node's connected component. Affinities across them are 0.
    mirrors: bool  # Whether the graph has mirrored edges. If not, affinities to mirror images are 0.
    # True for plain diffusion maps. They embed by λ^t u itself, so the affinity is S^2t and not its square.
    linear: bool

    @property
    def count(self) -> int:
        """The number of nodes."""
        return self.vectors.shape[1]

    def products(
        self, nodes: np.ndarray, others: np.ndarray, mirrored: np.ndarray | bool = False
    ) -> np.ndarray:
        """Compute the truncated S_k^2t(i, j) of each pair at every frequency (equations 7 and 19).

        The result is (..., frequencies) complex64. It includes the positive factor that normalises each node.
        """
        nodes, others, mirrored = np.broadcast_arrays(nodes, others, mirrored)
        is_mirrored = mirrored.ravel()
        ends = self._check_nodes(np.stack([nodes.ravel(), others.ravel()]))
        signs = np.where(is_mirrored, np.float32(-1), np.float32(1))
        products = np.empty((len(self.frequencies), nodes.size), np.complex64)
        fill_pair_products(self.vectors, ends, signs, products)
        is_unconnected = self.components[ends[0]] != self.components[ends[1]]
        if not self.mirrors:  # No path leads from a node to any mirror image.
            is_unconnected = is_unconnected | is_mirrored
        products[:, is_unconnected] = 0
        return products.T.reshape(*nodes.shape, len(self.frequencies))

    def affinities(
        self, nodes: np.ndarray, others: np.ndarray, mirrored: np.ndarray | bool = False
    ) -> np.ndarray:
        """Compute the inner product of the embeddings of each pair (equations 14 and 15).

        It is a sum over the frequencies, and each term of that sum is equation 12.
        """
        products = self.products(nodes, others, mirrored)
        if self.linear:
            return products.real[..., 0]
        return (products.real**2 + products.imag**2).sum(axis=-1)

    def angles_deg(
        self, nodes: np.ndarray, others: np.ndarray, mirrored: np.ndarray | bool = False
    ) -> np.ndarray:
        """Estimate the rotations, in degrees, that align `others` with `nodes` (equation 18).

        Where `mirrored` is true, the other node is mirrored before it is rotated.
        """
        # Equation 18 has exp(-i k angle) and `find_best_angles` has exp(+i k angle), hence the conjugate.
        series = self.products(nodes, others, mirrored).conj()
        angles_rad, _ = find_best_angles(series, self.frequencies, exact=True)
        return np.degrees(angles_rad)

    def distances_from(self, node: int, mirrored: bool = False) -> np.ndarray:
        """Compute the (n,) diffusion distances from one node to all nodes, or to their mirror images.

        With the normalised affinity, this is the distance of equation 16.
        """
        all_nodes = np.arange(self.count)
        squared_lengths = self.affinities(all_nodes, all_nodes)
        affinities = self.affinities(np.asarray(node), all_nodes, mirrored)
        squared_distances = squared_lengths[node] + squared_lengths - 2 * affinities
        return np.sqrt(np.maximum(squared_distances, 0))

    def coordinates(self, nodes: np.ndarray) -> np.ndarray:
        """Write out the paper's embedding of some nodes (equations 11 and 13), with the normalisation.

        The result is complex64, with a row for each node and m_k² columns for each frequency k. For plain
        diffusion maps it has m columns. Coordinates can be compared only within one connected component.
        """
        by_frequency = []
        for vectors, cutoff in zip(self.vectors, self.cutoffs, strict=True):
            entries = vectors[nodes, 0, :cutoff] + 1j * vectors[nodes, 1, :cutoff]
            if self.linear:
                by_frequency.append(entries)
            else:
                outer_products = entries[:, :, None] * entries[:, None].conj()
                by_frequency.append(outer_products.reshape(len(entries), -1))
        return np.concatenate(by_frequency, axis=1)

    def affinity_table(self, nodes: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Compute the affinities between all `nodes` and all `others`, which must share one component.

        The result is (others, hands, nodes) float32. Hand 0 takes the other node as it is. Hand 1 takes its
        mirror image, and exists only if the graph has mirrored edges.
        """
        # The compiled loop takes LANES nodes and two others at a time, so both lists are filled up.
        node_tiles = self._pad_nodes(nodes, LANES).reshape(-1, LANES)
        padded_others = self._pad_nodes(others, 2)
        hand_count = 2 if self.mirrors else 1
        table = allocate_aligned_zeros((len(padded_others), hand_count, node_tiles.size))
        tile_space = allocate_aligned_zeros((self.vectors.shape[3], 2, LANES))
        fill_table(
            self.vectors, np.array(self.cutoffs), node_tiles, padded_others, self.linear, tile_space, table
        )
        return table[: len(others), :, : len(nodes)]

    def _pad_nodes(self, nodes: np.ndarray, multiple: int) -> np.ndarray:
        """Append node 0 as often as it takes to make the length a multiple of `multiple`."""
        padding = np.zeros(-len(nodes) % multiple, np.intp)
        return np.concatenate([self._check_nodes(nodes), padding])

    def _check_nodes(self, nodes: np.ndarray) -> np.ndarray:
        """Return the nodes as intp, and refuse any that do not exist. The compiled loops check no bounds."""
        nodes = np.asarray(nodes, np.intp)
        if nodes.size and (nodes.min() < 0 or nodes.max() >= self.count):
            raise IndexError(f"Nodes run from 0 to {self.count - 1}; got {nodes.min()} to {nodes.max()}.")
        return nodes


def embed(eigensystem: Eigensystem, settings: DiffusionSettings) -> Embedding:
    """Build the embedding from the eigenvectors, for the frequencies, cutoffs and time of the settings.

    Each eigenvector is scaled by λ^t (equation 11). Each node is then scaled so that its embedding has unit
    length (equation 15). With the plain affinity, all nodes share one factor instead, which makes their mean
    squared length 1.
    """
    is_linear = settings.method == "dm"
    vectors, magnitudes, cutoffs = _gather_eigenpairs(eigensystem, settings)
    if is_linear:
        is_trivial = _remove_trivial_eigenvector(vectors[0], eigensystem)
        magnitudes[0, is_trivial] = 0
    scales = _raise_to_time(magnitudes, settings.time)
    for frequency_vectors, frequency_scales in zip(vectors, scales, strict=True):
        frequency_vectors *= frequency_scales[eigensystem.components, None]
    vectors *= compute_node_factors(vectors, settings.affinity, is_linear)[:, None, None]
    return Embedding(
        vectors, settings.frequencies, cutoffs, eigensystem.components, eigensystem.mirrors, is_linear
    )


def _gather_eigenpairs(
    eigensystem: Eigensystem, settings: DiffusionSettings
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Copy the eigenpairs that the settings ask for into arrays of one width, filled up with zeros.

    Returns the (frequencies, n, 2, width) eigenvectors, the (frequencies, components, width) magnitudes of
    their eigenvalues, and the number of eigenvectors at each frequency.
    """
    by_frequency = [eigensystem.pairs[frequency] for frequency in settings.frequencies]
    cutoffs = tuple(
        min(wanted, pairs.values.shape[1])
        for wanted, pairs in zip(settings.cutoffs, by_frequency, strict=True)
    )
    node_count = len(eigensystem.components)
    component_count = len(by_frequency[0].values)
    width = round_up_to_lanes(max(cutoffs))
    vectors = allocate_aligned_zeros((len(by_frequency), node_count, 2, width))
    magnitudes = np.zeros((len(by_frequency), component_count, width))
    for index, (pairs, cutoff) in enumerate(zip(by_frequency, cutoffs, strict=True)):
        vectors[index, :, :, :cutoff] = pairs.vectors[:, :, :cutoff]
        magnitudes[index, :, :cutoff] = np.abs(np.nan_to_num(pairs.values[:, :cutoff]))
    return vectors, magnitudes, cutoffs


def _raise_to_time(magnitudes: np.ndarray, time: float) -> np.ndarray:
    """Return |λ|^t as float32, for the (frequencies, components, width) magnitudes of the eigenvalues.

    Each is relative to the largest in its component, so that a long time does not make them all underflow.
    """
    largest = np.maximum(magnitudes.max(axis=(0, 2), keepdims=True), 1e-30)
    scales = np.where(magnitudes > 0, (magnitudes / largest) ** time, 0).astype(np.float32)
    scales[scales < _NEGLIGIBLE_SCALE] = 0
    return scales


def compute_node_factors(vectors: np.ndarray, affinity: str, is_linear: bool) -> np.ndarray:
    """Return the (n,) float32 factors on the nodes' vectors that normalise their embeddings (equation 15).

    `vectors` is as in `Embedding`. For the "plain" `affinity`, all nodes get the same factor. A node whose
    vectors are zero gets 0.
    """
    self_products = np.einsum("fnpm,fnpm->fn", vectors, vectors).astype(np.float64)
    if is_linear:
        squared_lengths = self_products[0]
        exponent = -0.5
    else:
        # The coordinates are products of two entries, so a factor on the entries acts on them twice.
        squared_lengths = (self_products**2).sum(axis=0)
        exponent = -0.25
    if affinity == "plain":
        squared_lengths[:] = squared_lengths.mean()
    factors = np.where(squared_lengths > 1e-70, squared_lengths, np.inf) ** exponent
    return factors.astype(np.float32)


def _remove_trivial_eigenvector(vectors: np.ndarray, eigensystem: Eigensystem) -> np.ndarray:
    """Project the trivial eigenvector of diffusion maps out of the (n, 2, width) `vectors`, in place.

    That eigenvector is the square root of the degree, which says nothing about where a node lies. Returns
    (components, width) flags that mark the columns of which next to nothing is left.
    """
    components = eigensystem.components
    total_degrees = np.maximum(np.bincount(components, eigensystem.degrees), 1e-300)
    trivial = np.sqrt(eigensystem.degrees / total_degrees[components])[:, None, None]
    overlaps = np.zeros((len(total_degrees), *vectors.shape[1:]))
    np.add.at(overlaps, components, trivial * vectors)
    if eigensystem.mirrors:
        # The imaginary parts change sign under a mirror, so they hold nothing of the trivial eigenvector.
        overlaps[:, 1] = 0
    vectors -= trivial * overlaps[components]
    return (overlaps**2).sum(axis=1) >= _TRIVIAL_OVERLAP
