"""Rotation-invariant features: the bispectrum of steerable coefficients (Zhao and Singer 2014)."""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper, blocks
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.search import Neighbors, PairScore, nearest, ranked
from mfvdm_cli.steerable.shortlist import shortlists

_TRIPLES = 1500
_FEATURES = 150


def strongest_triples(pca: Pca) -> np.ndarray:
    """(3, T) columns a, b, c whose frequencies satisfy k_a + k_b = k_c, with the most signal."""
    k = pca.basis.frequencies
    share = pca.variances / (1 + pca.variances)
    triples = np.array(np.nonzero(k[:, None, None] + k[:, None] == k))
    triples = triples[:, triples[0] <= triples[1]]
    if not triples.size:  # only terms like those of a power spectrum remain
        return np.zeros((3, 1), int)
    return triples[:, np.argsort(-share[triples].prod(axis=0), kind="stable")[:_TRIPLES]]


def bispectra(coefficients: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """(n, T) products a b conj(c), on the scale of one coefficient. A mirror conjugates them."""
    roots = coefficients / np.maximum(np.abs(coefficients), 1e-12) ** (2 / 3)
    return roots[:, triples[0]] * roots[:, triples[1]] * roots[:, triples[2]].conj()


def _features(
    triples: np.ndarray, mean: np.ndarray, axes: list[np.ndarray], coefficients: np.ndarray
) -> np.ndarray:
    values = bispectra(coefficients, triples) - mean
    features = values.real @ axes[0] + 1j * (values.imag @ axes[1])
    return unit_rows(features).astype(np.complex64)


def bispectrum_neighbors(
    pca: Pca, score: PairScore, count: int, length: int | None, mapper: Mapper
) -> Neighbors:
    """Twice `count` candidates by their features, among shortlists of `length`; then aligned and ranked."""
    triples = strongest_triples(pca)
    n = len(score.costs)
    sample = bispectra(score.targets[spread_rows(n, 4000)], triples)
    mean = sample.real.mean(axis=0)
    # Real and imaginary parts are reduced apart, so that a mirror still conjugates.
    axes = [
        np.linalg.eigh(part.T @ part)[1][:, -_FEATURES:] for part in (sample.real - mean, sample.imag.copy())
    ]
    batches = [score.targets[rows] for rows in blocks(n, 512)]
    features = np.concatenate(list(mapper(partial(_features, triples, mean, axes), batches, "Features")))
    invariant = replace(
        score,
        queries=features,
        targets=features,
        costs=0 * score.costs,
        frequencies=np.zeros(features.shape[1], int),
    )
    found = nearest(
        invariant, 2 * count, mapper, None if length is None else shortlists(invariant, length, mapper)
    )
    tasks = [
        (np.arange(rows.start, rows.stop), found.rows[rows], found.mirrored[rows]) for rows in blocks(n, 512)
    ]
    return Neighbors(*map(np.concatenate, zip(*mapper(partial(ranked, score, count), tasks), strict=True)))
