"""The steerable graph Laplacian's kernel (Landa and Shkolnisky 2018): a Gaussian over all rotations."""

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.parallel import blocks
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.rotation import cross_spectra
from mfvdm_cli.steerable.search import Neighbors


def kernel_frequencies(
    coefficients: np.ndarray, frequencies: np.ndarray, neighbors: Neighbors, k_max: int, sigma: float | None
) -> np.ndarray:
    """(n, k, k_max + 1) the mean over angles of exp(-distance² / sigma) exp(i f angle), for each listed pair.

    Without a `sigma`, it is half the median of the pairs' least squared distances.
    """
    n = len(coefficients)
    energies = power(coefficients).sum(axis=1)

    def pairs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.maximum(neighbors.rows[rows], 0)
        mirrored = neighbors.mirrored[rows]
        spectra = cross_spectra(coefficients, coefficients, frequencies, rows[:, None], found, mirrored)
        return energies[rows, None] + energies[found], spectra

    if sigma is None:
        sums, spectra = pairs(np.arange(0, n, 1 + n // 1000))
        sigma = max(float(np.median(sums - 2 * best_angles(spectra)[1])) / 2, 1e-4 * float(energies.mean()))
    count = 8 * max(int(frequencies.max()) + 1, k_max, 16)
    turns = np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(count)) / count).astype(np.complex64)
    values = np.empty((*neighbors.rows.shape, k_max + 1), np.complex64)
    for rows in blocks(n, 64):
        sums, spectra = pairs(np.arange(rows.start, rows.stop))
        distances = sums[..., None] - 2 * (spectra @ turns[: spectra.shape[2]]).real
        values[rows] = np.exp(-np.clip(distances / sigma, 0, 30)) @ turns[:, : k_max + 1] / count
    return values
