"""Estimating each image's projection from its neighbours in a graph.

The estimate is the sum of the image and its aligned neighbours, corrected for the CTF and Wiener-filtered.
`--per-particle` writes these estimates, and classes are drawn from them if a graph has no templates. See the
end of "Classes: `average`" in docs/method.md.
"""

import operator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.batches import sum_batch_statistics
from mfvdm_cli.matching.seeding import seed_from_neighborhoods
from mfvdm_cli.matching.statistics import signal_variances
from mfvdm_cli.parallel import Mapper, cut_into_blocks, cut_into_even_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.pca import expand_all
from mfvdm_cli.steerable.search import Neighbors, average_with_neighbors

# The signal is measured on this many images, each together with at most this many of its neighbours.
_SAMPLED_NEIGHBORHOODS = 60
_SAMPLED_NEIGHBORS = 50
# A basis function is worth keeping if the signal-to-noise ratio of a neighbourhood's mean exceeds this. The
# Wiener filter then lets a fair part of it through.
_LEAST_USEFUL_SNR = 0.2
# The functions that are kept hold this share of the useful signal.
_KEPT_SIGNAL_SHARE = 0.998
# The coefficients of the whole set are held in memory. A large set therefore gets fewer functions, so that
# there are at most this many coefficients, but memory never cuts the functions below the second number.
_MOST_COEFFICIENTS = 2**28
_FEWEST_COMPONENTS = 32
_BATCH_IMAGES = 256


@dataclass(frozen=True)
class Denoiser:
    """The coefficients of n images, on the C basis functions in which neighbours share signal."""

    basis: Basis
    signal: np.ndarray  # (C,) The variance of the signal in each function, over that of the noise.
    coefficients: np.ndarray  # (n, C)
    ctf_power: np.ndarray  # (n, rings)

    def averages(self, task: tuple[np.ndarray, Neighbors]) -> np.ndarray:
        """Estimate the (m, C) projections of the images in one task of `plan_denoising_tasks`."""
        rows, neighbors = task
        means = average_with_neighbors(self.coefficients, self.basis.frequencies, rows, neighbors)
        is_listed = (neighbors.rows >= 0).astype(np.float32)
        image_counts = 1 + is_listed.sum(axis=1, keepdims=True)
        neighbor_ctf_power = np.einsum("nk,nkr->nr", is_listed, self.ctf_power[neighbors.rows])
        summed_ctf_power = self.ctf_power[rows] + neighbor_ctf_power
        wiener_gains = image_counts / (summed_ctf_power @ self.basis.ring_shares + 1 / self.signal)
        return means * wiener_gains


def plan_denoising_tasks(
    graph: Neighbors, rows: np.ndarray, size: int = _BATCH_IMAGES
) -> list[tuple[np.ndarray, Neighbors]]:
    """Cut rising `rows` into batches of at most `size`, each with those rows' lists of neighbours."""
    is_whole_graph = len(rows) == len(graph.rows)
    tasks = []
    for block in cut_into_blocks(len(rows), size):
        # A slice of the graph copies nothing, whereas an array of rows does.
        neighbors = graph.of(block if is_whole_graph else rows[block])
        tasks.append((rows[block], neighbors))
    return tasks


def fit_denoiser(
    full_basis: Basis, spectra: Spectra, graph: Neighbors, origins_px: np.ndarray, most: int, mapper: Mapper
) -> Denoiser:
    """Measure the signal that neighbours share, and expand every image in the functions that carry it.

    At most `most` functions of `full_basis` are kept. The images are centred by their (n, 2) origins.
    """
    signal = _measure_shared_signal(full_basis, spectra, graph, origins_px, mapper)
    images_per_average = 1 + graph.rows.shape[1]
    useful_signal = signal - _LEAST_USEFUL_SNR / images_per_average
    affordable_components = max(_MOST_COEFFICIENTS // len(spectra), _FEWEST_COMPONENTS)
    basis, kept = full_basis.leading(useful_signal, _KEPT_SIGNAL_SHARE, min(most, affordable_components))

    # Only the CTF's power is needed here, so a single frequency of each image is read.
    large_blocks = cut_into_blocks(len(spectra), 16 * _BATCH_IMAGES)
    ctf_power = np.concatenate([spectra[block].read(1)[1] for block in large_blocks])
    coefficients = expand_all(basis, spectra, origins_px, mapper)
    return Denoiser(basis, np.maximum(signal[kept], 1e-4), coefficients, ctf_power)


def _measure_shared_signal(
    basis: Basis, spectra: Spectra, graph: Neighbors, origins_px: np.ndarray, mapper: Mapper
) -> np.ndarray:
    """Measure the (C,) signal variances, by treating each of a sample of neighbourhoods as one template."""
    centres = spread_rows(len(spectra), _SAMPLED_NEIGHBORHOODS)
    rows, matches = seed_from_neighborhoods(graph.first(_SAMPLED_NEIGHBORS), centres, origins_px)
    batches = [
        (spectra[rows[block]], origins_px[rows[block]], matches[block])
        for block in cut_into_even_blocks(len(rows), _BATCH_IMAGES)
    ]
    batch_statistics = mapper(partial(sum_batch_statistics, basis, len(centres)), batches)
    return signal_variances(basis, reduce(operator.add, batch_statistics))
