"""The average around each image: it and its neighbours, aligned, CTF-corrected and Wiener-filtered."""

import operator
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.learning import statistics_of_batch
from mfvdm_cli.matching.seeding import neighborhoods
from mfvdm_cli.matching.statistics import signal_variances
from mfvdm_cli.parallel import Mapper, blocks, even_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.pca import expand_all
from mfvdm_cli.steerable.search import Neighbors, neighbor_means

_SAMPLED_NEIGHBORHOODS = 60
_MOST_VALUES = 2**28  # coefficients held for the whole set
_BATCH = 256


@dataclass(frozen=True)
class Denoiser:
    """Every image's coefficients, on the functions where neighbours share signal."""

    basis: Basis
    signal: np.ndarray  # (C,) its variance against the noise's
    coefficients: np.ndarray  # (n, C)
    ctf_power: np.ndarray  # (n, rings)

    def averages(self, task: tuple[np.ndarray, Neighbors]) -> np.ndarray:
        """(m, C) for m images and their rows of the graph."""
        rows, neighbors = task
        means = neighbor_means(self.coefficients, self.basis.frequencies, rows, neighbors)
        listed = (neighbors.rows >= 0).astype(np.float32)
        ctf_power = self.ctf_power[rows] + np.einsum("nk,nkr->nr", listed, self.ctf_power[neighbors.rows])
        counts = 1 + listed.sum(axis=1, keepdims=True)
        return means * (counts / (ctf_power @ self.basis.ring_shares + 1 / self.signal))


def denoising_tasks(
    graph: Neighbors, rows: np.ndarray, size: int = _BATCH
) -> list[tuple[np.ndarray, Neighbors]]:
    whole = len(rows) == len(graph.rows)  # then slices serve, which copy nothing
    return [(rows[b], graph.of(b if whole else rows[b])) for b in blocks(len(rows), size)]


def fit_denoiser(
    full_basis: Basis, spectra: Spectra, graph: Neighbors, origins_px: np.ndarray, most: int, mapper: Mapper
) -> Denoiser:
    """Measure the signal that neighbours share on a sample, and keep at most `most` functions for it."""
    seeds = spread_rows(len(spectra), _SAMPLED_NEIGHBORHOODS)
    rows, matches = neighborhoods(graph.first(50), seeds, origins_px)
    batches = [(spectra[rows[b]], origins_px[rows[b]], matches[b]) for b in even_blocks(len(rows), _BATCH)]
    sums = reduce(operator.add, mapper(partial(statistics_of_batch, full_basis, len(seeds)), batches))
    signal = signal_variances(full_basis, sums)
    # A component earns its place if the Wiener filter would let a fair part of it through.
    worth = signal - 0.2 / (1 + graph.rows.shape[1])
    basis, kept = full_basis.leading(worth, 0.998, min(most, max(_MOST_VALUES // len(spectra), 32)))
    ctf_power = np.concatenate([spectra[b].read(1)[1] for b in blocks(len(spectra), 16 * _BATCH)])
    return Denoiser(
        basis, np.maximum(signal[kept], 1e-4), expand_all(basis, spectra, origins_px, mapper), ctf_power
    )
