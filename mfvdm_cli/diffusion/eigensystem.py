"""Finds the top eigenvalues and eigenvectors of S_k at every frequency, as the loop of Algorithm 1 does.

This module hands out the frequencies and the connected components. The solver itself is in `eigen.py`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.edges import NormalizedGraph
from mfvdm_cli.diffusion.eigen import find_top_eigenpairs
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper, serial_map


@dataclass(frozen=True)
class Eigenpairs:
    """The top m eigenvalues and eigenvectors of S_k at one frequency.

    Each connected component has m of its own, so that no component is left without any. Components share no
    nodes, so their eigenvectors fit into the same m columns.
    """

    # (components, m), descending. NaN fills up a component that has fewer, and the row of an isolated node.
    values: np.ndarray
    vectors: np.ndarray  # (n, 2, m) float32: the real and the imaginary parts.

    def largest(self) -> np.ndarray:
        """Return the m largest eigenvalues of the whole graph in descending order, or all if it has fewer."""
        descending = np.sort(self.values[~np.isnan(self.values)])[::-1]
        return descending[: self.values.shape[1]]


@dataclass(frozen=True)
class Eigensystem:
    """The eigenpairs of all frequencies, which are the costly part of a diffusion.

    One eigensystem can be embedded for any diffusion time, and with fewer frequencies or eigenvectors.
    """

    pairs: dict[int, Eigenpairs]  # By frequency.
    components: np.ndarray  # (n,) int32: the connected component of each node.
    degrees: np.ndarray  # (n,)
    mirrors: bool  # Whether the graph has mirrored edges.


def solve_eigensystem(
    graph: NormalizedGraph,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper = serial_map,
    start: Eigensystem | None = None,
) -> Eigensystem:
    """Find the top eigenpairs of S_k at each frequency of the settings, with one task for each frequency.

    `start` may hold the solution for the same edges with similar weights, which saves passes of the solver.
    """
    tasks = []
    for frequency, cutoff in zip(settings.frequencies, settings.cutoffs, strict=True):
        start_vectors = None if start is None else start.pairs[frequency].vectors
        tasks.append((frequency, cutoff, start_vectors))
    solved = mapper(partial(_solve_frequency, graph, settings.tolerance, seed), tasks, "eigenvectors")
    pairs = dict(zip(settings.frequencies, solved, strict=True))
    return Eigensystem(pairs, graph.pattern.components, graph.degrees, graph.pattern.mirrors)


def _solve_frequency(
    graph: NormalizedGraph, tolerance: float, seed: int, task: tuple[int, int, np.ndarray | None]
) -> Eigenpairs:
    """Solve one frequency, a connected component at a time.

    `task` holds the frequency, the number of eigenvectors, and a guess at them if there is one.
    """
    frequency, cutoff, start_vectors = task
    pattern = graph.pattern
    operator = graph.build_operator(frequency)
    cutoff = min(cutoff, operator.eigenvalue_count)
    rng = np.random.default_rng([seed, frequency])
    component_count = pattern.components.max() + 1
    values = np.full((component_count, cutoff), np.nan)
    vectors = np.zeros((operator.node_count, 2, cutoff), np.float32)
    for rows in pattern.find_component_rows():
        nodes = pattern.order[rows]
        component = pattern.components[nodes[0]]
        guess = None if start_vectors is None else start_vectors[nodes]
        own_values, own_vectors = find_top_eigenpairs(operator.restrict(rows), cutoff, tolerance, rng, guess)
        values[component, : len(own_values)] = own_values
        vectors[nodes, :, : len(own_values)] = own_vectors
    return Eigenpairs(values, vectors)
