"""Algorithm 1 of Fan and Zhao (2019): better neighbours and angles from a noisy graph."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.diffusion.agreement import edge_agreement
from mfvdm_cli.diffusion.edges import Edges, Pattern, edges_of_graph, edges_of_kernel, normalize, pattern_of
from mfvdm_cli.diffusion.eigensystem import Eigensystem, solve
from mfvdm_cli.diffusion.embedding import Embedding, embed
from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.diffusion.nearest import nearest_neighbors
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.diffusion.trust import edge_trust
from mfvdm_cli.errors import OptionError
from mfvdm_cli.parallel import Mapper, serial_map

_ROUGH_TOLERANCE = 0.3  # enough for eigenvectors that only judge edges


@dataclass(frozen=True)
class Diffused:
    graph: Graph
    eigenvalues: dict[int, np.ndarray]  # of S_k by frequency, descending
    consistency: np.ndarray  # (n,) float32, -1 to 1: the mean agreement of the edges a node lists; 0 if none
    embedding: Embedding

    @property
    def summary(self) -> dict[str, np.ndarray]:
        """What a graph file keeps of a diffusion besides the graph."""
        spectra = self.eigenvalues
        eigenvalues = np.full((len(spectra), max(map(len, spectra.values()))), np.nan, np.float32)
        for row, values in zip(eigenvalues, spectra.values(), strict=True):
            row[: len(values)] = values
        return {
            "has_angles": np.array(any(spectra)),
            "consistency": self.consistency,
            "spectrum_frequencies": np.array(list(spectra), np.int32),
            "spectrum_eigenvalues": eigenvalues,
        }


def diffuse(
    graph: Graph,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper = serial_map,
    only: np.ndarray | None = None,
) -> Diffused:
    """Refine a graph. Its origins and scores are handed on as they are.

    If `only` is given, just those nodes get neighbours.
    """
    if settings.method == "sgl":
        raise OptionError("--method sgl needs images, and this graph has none; use mfvdm, vdm or dm.")
    diffused = _diffuse(edges_of_graph(graph, settings), settings, seed, mapper, only)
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
    """Diffuse with a kernel over all rotations of each listed pair: the steerable graph Laplacian.

    `edge_values` is (n, k, k_max + 1) complex64. Entry f is the mean over all angles of the kernel times
    exp(+i f angle), the angle being the one by which the neighbour is rotated, as in a Graph.
    """
    return _diffuse(edges_of_kernel(neighbors, mirrored, edge_values, settings), settings, seed, mapper, only)


def eigensystem_of(
    graph: Graph, settings: DiffusionSettings, seed: int, mapper: Mapper = serial_map
) -> Eigensystem:
    """Only the eigenvectors, without reweighting. `embed` turns them into an embedding."""
    edges = edges_of_graph(graph, settings)
    return solve(normalize(edges, pattern_of(edges), settings.density), settings, seed, mapper)


def _diffuse(
    edges: Edges, settings: DiffusionSettings, seed: int, mapper: Mapper, only: np.ndarray | None
) -> Diffused:
    pattern = pattern_of(edges)
    eigensystem = _reweighted_eigensystem(edges, pattern, settings, seed, mapper)
    embedding = embed(eigensystem, settings)
    eigenvalues = {frequency: pairs.largest() for frequency, pairs in eigensystem.pairs.items()}
    del eigensystem
    sums = np.bincount(edges.nodes, edge_agreement(edges, embedding, mapper), edges.count)
    consistency = sums / np.maximum(np.bincount(edges.nodes, minlength=edges.count), 1)
    graph = nearest_neighbors(embedding, pattern, settings, seed, mapper, only)
    return Diffused(graph, eigenvalues, consistency.astype(np.float32), embedding)


def _reweighted_eigensystem(
    edges: Edges, pattern: Pattern, settings: DiffusionSettings, seed: int, mapper: Mapper
) -> Eigensystem:
    operators = normalize(edges, pattern, settings.density)
    eigensystem = None
    rough = replace(settings, tolerance=max(settings.tolerance, _ROUGH_TOLERANCE))
    for _ in range(settings.reweight_rounds):
        eigensystem = solve(operators, rough, seed, mapper, eigensystem)
        operators = normalize(
            edges, pattern, settings.density, edge_trust(operators, eigensystem, settings, mapper)
        )
    return solve(operators, settings, seed, mapper, eigensystem)
