"""The top eigenvectors of S_k for each frequency (steps 1 to 3 of Algorithm 1)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.diffusion.edges import Operators
from mfvdm_cli.diffusion.eigen import top_eigenpairs
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper, serial_map


@dataclass(frozen=True)
class Eigenpairs:
    """One frequency's eigenvectors. Each connected component has its own, so that none goes without."""

    values: np.ndarray  # (components, m) descending; NaN past a component's last, and for isolated nodes
    vectors: np.ndarray  # (n, 2, m) float32: real and imaginary parts

    def largest(self) -> np.ndarray:
        """The m largest eigenvalues of the whole graph, or all if it has fewer."""
        return np.sort(self.values[~np.isnan(self.values)])[::-1][: self.values.shape[1]]


@dataclass(frozen=True)
class Eigensystem:
    """The costly part of a diffusion. It serves any time, and any fewer frequencies or eigenvectors."""

    pairs: dict[int, Eigenpairs]  # by frequency
    components: np.ndarray  # (n,) int32
    degrees: np.ndarray  # (n,)
    mirrors: bool


def solve(
    operators: Operators,
    settings: DiffusionSettings,
    seed: int,
    mapper: Mapper = serial_map,
    start: Eigensystem | None = None,
) -> Eigensystem:
    """Solve every frequency. `start` holds the answer for similar weights, if there is one."""
    tasks = [
        (frequency, cutoff, start.pairs[frequency].vectors if start else None)
        for frequency, cutoff in zip(settings.frequencies, settings.cutoffs, strict=True)
    ]
    solved = mapper(partial(_solve_frequency, operators, settings.tolerance, seed), tasks, "eigenvectors")
    pairs = dict(zip(settings.frequencies, solved, strict=True))
    return Eigensystem(pairs, operators.pattern.components, operators.degrees, operators.pattern.mirrors)


def _solve_frequency(
    operators: Operators, tolerance: float, seed: int, task: tuple[int, int, np.ndarray | None]
) -> Eigenpairs:
    frequency, cutoff, start = task
    pattern = operators.pattern
    operator = operators.at(frequency)
    cutoff = min(cutoff, operator.count * (1 + pattern.mirrors))
    rng = np.random.default_rng([seed, frequency])
    values = np.full((pattern.components.max() + 1, cutoff), np.nan)
    vectors = np.zeros((operator.count, 2, cutoff), np.float32)
    for rows in pattern.component_rows():
        nodes = pattern.order[rows]
        guess = None if start is None else start[nodes]
        part_values, part_vectors = top_eigenpairs(operator.restricted(rows), cutoff, tolerance, rng, guess)
        values[pattern.components[nodes[0]], : len(part_values)] = part_values
        vectors[nodes, :, : len(part_values)] = part_vectors
    return Eigenpairs(values, vectors)
