"""Finds neighbours through features that no rotation changes: the bispectrum (Zhao and Singer 2014).

If three steerable coefficients have angular frequencies with k_a + k_b = k_c, a rotation leaves the product a
b conj(c) as it is. Such products let images be compared without a search over angles. This is how Fan and
Zhao (2019) build their first graph, and what `mfvdm neighbors --features bispectrum` does.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import normalise_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper, cut_into_blocks
from mfvdm_cli.steerable.pca import Pca
from mfvdm_cli.steerable.search import (
    Neighbors,
    PairScore,
    align_and_rank,
    find_best_partners,
    join_neighbors,
)
from mfvdm_cli.steerable.shortlist import make_shortlists

_MAX_TRIPLES = 1500  # Only so many products are formed, of the components with the most signal.
_FEATURE_COUNT = 150  # A second PCA reduces the products to so many complex features.
_PCA_SAMPLE_IMAGES = 4000  # That PCA is fitted to at most so many images.
_CANDIDATES_PER_NEIGHBOR = 2  # The features propose this many times more candidates than are kept.
_IMAGES_PER_TASK = 512


def choose_triples(pca: Pca) -> np.ndarray:
    """Choose the triples of components a, b and c with k_a + k_b = k_c that have the most signal.

    The result is (3, T) and holds columns of the PCA's basis.
    """
    k = pca.basis.frequencies
    is_invariant = k[:, None, None] + k[:, None] == k
    triples = np.array(np.nonzero(is_invariant))
    triples = triples[:, triples[0] <= triples[1]]  # Swapping a and b gives the same product.
    if not triples.size:
        # No three frequencies add up. One stand-in triple lets the search run all the same.
        return np.zeros((3, 1), int)
    signal_shares = pca.variances / (1 + pca.variances)
    strongest_first = np.argsort(-signal_shares[triples].prod(axis=0), kind="stable")
    return triples[:, strongest_first[:_MAX_TRIPLES]]


def compute_bispectra(coefficients: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """Compute the (n, T) products a b conj(c) of (n, C) coefficients. Mirroring an image conjugates them.

    Each amplitude is first replaced by its cube root, so that a product has the scale of one coefficient.
    """
    roots = coefficients / np.maximum(np.abs(coefficients), 1e-12) ** (2 / 3)
    a, b, c = triples
    return roots[:, a] * roots[:, b] * roots[:, c].conj()


def find_bispectrum_neighbors(
    pca: Pca, score: PairScore, count: int, length: int | None, mapper: Mapper
) -> Neighbors:
    """Find `count` neighbours for each image, among the candidates that its bispectrum proposes.

    The features are compared within shortlists of `length` images, or between all pairs if that is None.
    Twice `count` candidates are then aligned and ranked by `score`.
    """
    features = _compute_all_features(pca, score.targets, mapper)
    # With an angular frequency of 0 for every feature, the search has no rotation to find.
    feature_score = replace(
        score,
        queries=features,
        targets=features,
        costs=np.zeros_like(score.costs),
        frequencies=np.zeros(features.shape[1], int),
    )
    lists = None if length is None else make_shortlists(feature_score, length, mapper)
    proposed = find_best_partners(feature_score, _CANDIDATES_PER_NEIGHBOR * count, mapper, lists)
    tasks = [
        (np.arange(rows.start, rows.stop), proposed.rows[rows], proposed.mirrored[rows])
        for rows in cut_into_blocks(len(features), _IMAGES_PER_TASK)
    ]
    return join_neighbors(mapper(partial(align_and_rank, score, count), tasks))


def _compute_all_features(pca: Pca, coefficients: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Reduce the bispectra of all (n, C) coefficients to their principal components, at unit length."""
    triples = choose_triples(pca)
    sample = compute_bispectra(coefficients[spread_rows(len(coefficients), _PCA_SAMPLE_IMAGES)], triples)
    # A set that includes all mirror images has a real mean. The real and the imaginary parts are reduced
    # separately, so that a mirror still conjugates the features.
    mean = sample.real.mean(axis=0)
    real_axes = _find_principal_axes(sample.real - mean)
    imaginary_axes = _find_principal_axes(sample.imag.copy())
    compute_batch = partial(_compute_features, triples, mean, real_axes, imaginary_axes)
    batches = [coefficients[rows] for rows in cut_into_blocks(len(coefficients), _IMAGES_PER_TASK)]
    return np.concatenate(list(mapper(compute_batch, batches, "Features")))


def _find_principal_axes(centred: np.ndarray) -> np.ndarray:
    """Return, as columns, the directions in which the rows vary most."""
    _, axes = np.linalg.eigh(centred.T @ centred)
    return axes[:, -_FEATURE_COUNT:]


def _compute_features(
    triples: np.ndarray,
    mean: np.ndarray,
    real_axes: np.ndarray,
    imaginary_axes: np.ndarray,
    coefficients: np.ndarray,
) -> np.ndarray:
    centred = compute_bispectra(coefficients, triples) - mean
    features = centred.real @ real_axes + 1j * (centred.imag @ imaginary_axes)
    return normalise_rows(features).astype(np.complex64)
