"""The edge weights of the steerable graph Laplacian (Landa and Shkolnisky 2018), for `--method sgl`.

Vector diffusion maps give a pair of images one weight, at their best angle. The steerable graph Laplacian
gives the pair a Gaussian weight at every angle. That weight, as a function of the angle, is the pair's
*kernel*. Section 5.2 of "Multi-frequency vector diffusion maps" (Fan and Zhao 2019) compares the two.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.rotation import compute_cross_spectra
from mfvdm_cli.steerable.search import Neighbors

_SIGMA_SAMPLE_IMAGES = 1000  # The default sigma is estimated from the neighbours of at most so many images.
_MIN_SIGMA_SHARE = 1e-4  # The default sigma is at least this share of an image's energy, and so never 0.
# The kernel is sampled at this many angles in each period of the highest angular frequency.
_SAMPLES_PER_PERIOD = 8
_MIN_HIGHEST_FREQUENCY = 16  # A narrow kernel needs many samples even if the images have few frequencies.
_MAX_EXPONENT = 30  # No weight falls below exp(-30), so that every listed pair stays linked.
_IMAGES_PER_BLOCK = 64


def compute_kernel_frequencies(
    coefficients: np.ndarray, frequencies: np.ndarray, neighbors: Neighbors, k_max: int, sigma: float | None
) -> np.ndarray:
    """Compute the Fourier coefficients of each listed pair's weight, as a function of the angle between them.

    `coefficients` (n, C) are the images' steerable coefficients, and `frequencies` (C,) are their angular
    frequencies. `neighbors` lists m partners for each image. The result is (n, m, k_max + 1) complex64. Its
    entry k is the mean over all angles of exp(-distance² / sigma) exp(i k angle), where the angle is the one
    by which the partner is rotated.

    `sigma` is in units of squared distance. Without one, it is half the median of the pairs' squared
    distances at their best angles.
    """
    energies = compute_power(coefficients).sum(axis=1)
    if sigma is None:
        sigma = _estimate_sigma(coefficients, frequencies, energies, neighbors)
    sample_count = _SAMPLES_PER_PERIOD * max(int(frequencies.max()) + 1, k_max, _MIN_HIGHEST_FREQUENCY)
    samples = np.arange(sample_count)
    # This holds exp(i k angle). It is symmetric, so either axis can be the frequency.
    waves = np.exp(2j * np.pi * np.outer(samples, samples) / sample_count).astype(np.complex64)
    harmonics = np.empty((*neighbors.rows.shape, k_max + 1), np.complex64)
    for block in cut_into_blocks(len(coefficients), _IMAGES_PER_BLOCK):
        rows = np.arange(block.start, block.stop)
        energy_sums, series = _compare_pairs(coefficients, frequencies, energies, neighbors, rows)
        products = (series @ waves[: series.shape[2]]).real
        distances_squared = energy_sums[..., None] - 2 * products
        weights = np.exp(-np.clip(distances_squared / sigma, 0, _MAX_EXPONENT))
        harmonics[block] = weights @ waves[:, : k_max + 1] / sample_count
    return harmonics


def _estimate_sigma(
    coefficients: np.ndarray, frequencies: np.ndarray, energies: np.ndarray, neighbors: Neighbors
) -> float:
    """Return half the median squared distance between aligned neighbours, in a sample of the images."""
    image_count = len(coefficients)
    rows = np.arange(0, image_count, 1 + image_count // _SIGMA_SAMPLE_IMAGES)
    energy_sums, series = _compare_pairs(coefficients, frequencies, energies, neighbors, rows)
    _, peaks = find_best_angles(series)
    median_squared_distance = float(np.median(energy_sums - 2 * peaks))
    return max(median_squared_distance / 2, _MIN_SIGMA_SHARE * float(energies.mean()))


def _compare_pairs(
    coefficients: np.ndarray,
    frequencies: np.ndarray,
    energies: np.ndarray,
    neighbors: Neighbors,
    rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the summed energies and the cross spectra of the images `rows` with each of their neighbours.

    A cross spectrum is the Fourier series of the pair's inner product as a function of the angle. The squared
    distance at an angle is the summed energy, less twice the real part of that series there.
    """
    # A short list of neighbours is padded with -1. Image 0 stands in there, and no edge is made of it.
    partners = np.maximum(neighbors.rows[rows], 0)
    mirrored = neighbors.mirrored[rows]
    series = compute_cross_spectra(coefficients, coefficients, frequencies, rows[:, None], partners, mirrored)
    return energies[rows, None] + energies[partners], series
