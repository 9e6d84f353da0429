"""Steerable principal component analysis (Zhao, Shkolnisky and Singer 2016).

This is the PCA of the images together with all their rotations and mirror images. In a steerable basis, that
covariance matrix is real and has a separate block for each angular frequency. Each principal component is
therefore steerable too. See step 3 of "The first graph" in docs/method.md.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.parallel import Mapper, cut_into_blocks
from mfvdm_cli.steerable.basis import Basis

_IMAGES_PER_TASK = 512
# The components are estimated from at most so many images. More would lower the Marchenko-Pastur edge to
# within the error of the measured noise level.
_SAMPLE_IMAGES = 5000
# The components that are kept hold this share of the signal. Weaker ones would mostly add noise to the
# comparison of two images.
_KEPT_SIGNAL_SHARE = 0.97
_MAX_COMPONENTS = 128
# The measured noise variance may be wrong by this share, so a weaker component may be nothing but that error.
_NOISE_VARIANCE_ERROR = 0.04
# A pick with more than this multiple of the median energy, such as ice, gold or carbon, gets less weight. It
# would otherwise get components of its own.
_OUTLIER_ENERGY_RATIO = 2


@dataclass(frozen=True)
class Pca:
    """A Gaussian model of the images, in the basis of their principal components.

    Each coefficient is the sum of a mean, a signal with a variance of its own, and noise of variance 1.
    """

    basis: Basis
    mean: np.ndarray  # (C,) float32. It is zero except at k = 0, since all rotations are equally likely.
    variances: np.ndarray  # (C,) float32: the signal's variance, in the real and in the imaginary part alike.

    def leading(self, share: float, most: int) -> "Pca":
        """Keep the fewest components that hold `share` of the signal, but no more than `most`."""
        strengths = self.variances + self.mean**2 - _NOISE_VARIANCE_ERROR
        basis, kept = self.basis.leading(strengths, share, most)
        return Pca(basis, self.mean[kept], self.variances[kept])


def find_principal_components(basis: Basis, spectra: Spectra, origins_px: np.ndarray, mapper: Mapper) -> Pca:
    """Find the principal components that stand above the noise, from an evenly spread sample of the images.

    The images are centred by their (n, 2) origins, and the components are combinations of `basis`.
    """
    rows = spread_rows(len(spectra), _SAMPLE_IMAGES)
    pca = fit_pca(basis, spectra[rows], origins_px[rows], mapper)
    return pca.leading(_KEPT_SIGNAL_SHARE, _MAX_COMPONENTS)


def fit_pca(basis: Basis, spectra: Spectra, origins_px: np.ndarray, mapper: Mapper) -> Pca:
    """Find all principal components within `basis`, of the images centred by their (n, 2) origins."""
    batch_sums = list(mapper(partial(_sum_batch, basis), _split_into_batches(spectra, origins_px)))
    totals = [np.sum(parts, axis=0, dtype=np.float64) for parts in zip(*batch_sums, strict=True)]
    image_count, coefficient_sums, *product_sums = totals

    mean = np.where(basis.frequencies == 0, coefficient_sums / image_count, 0)
    functions = np.empty_like(basis.functions)
    variances = np.empty(len(mean))
    for columns, product_sum in zip(_split_columns_by_frequency(basis), product_sums, strict=True):
        # For k > 0, the real and the imaginary part of an image's coefficients each count as a sample.
        sample_count = float(np.sum(image_count)) * basis.freedoms[columns.start]
        covariance = product_sum / sample_count - np.outer(mean[columns], mean[columns])
        eigenvalues, vectors = np.linalg.eigh(covariance)
        functions[:, columns] = basis.functions[:, columns] @ vectors.astype(np.complex64)
        mean[columns] = mean[columns] @ vectors
        variances[columns] = shrink_eigenvalues(eigenvalues, aspect=len(vectors) / sample_count)
    components = Basis(basis.box, basis.frequencies, functions, basis.radius_px)
    return Pca(components, mean.astype(np.float32), variances.astype(np.float32))


def shrink_eigenvalues(eigenvalues: np.ndarray, aspect: float) -> np.ndarray:
    """Estimate the signal variance along each eigenvector of a sample covariance, under noise of variance 1.

    `aspect` is the number of dimensions over the number of samples. Noise alone gives eigenvalues up to the
    Marchenko-Pastur edge, so those get 0. Above the edge, a true variance v shows as the eigenvalue
    (1 + v)(1 + aspect / v). That is solved for v, which is then multiplied by the squared cosine between the
    true and the sample eigenvector.
    """
    is_above_edge = eigenvalues > (1 + np.sqrt(aspect)) ** 2
    excess = eigenvalues - 1 - aspect
    larger_roots = (excess + np.sqrt(np.maximum(excess**2 - 4 * aspect, 0))) / 2
    true_variances = np.where(is_above_edge, larger_roots, 1)  # The 1 only avoids a division by zero.
    shrunk = true_variances * (1 - aspect / true_variances**2) / (1 + aspect / true_variances)
    return np.where(is_above_edge, shrunk, 0)


def expand_all(basis: Basis, spectra: Spectra, origins_px: np.ndarray, mapper: Mapper) -> np.ndarray:
    """Compute the (n, C) complex64 coefficients of every image, centred by its row of the (n, 2) origins."""
    coefficients = np.empty((len(spectra), len(basis.frequencies)), np.complex64)
    results = mapper(partial(_expand_batch, basis), _split_into_batches(spectra, origins_px), "Expanding")
    for rows, batch_coefficients in zip(
        cut_into_blocks(len(spectra), _IMAGES_PER_TASK), results, strict=True
    ):
        coefficients[rows] = batch_coefficients
    return coefficients


def _split_into_batches(spectra: Spectra, origins_px: np.ndarray) -> list[tuple[Spectra, np.ndarray]]:
    return [(spectra[rows], origins_px[rows]) for rows in cut_into_blocks(len(spectra), _IMAGES_PER_TASK)]


def _expand_batch(basis: Basis, batch: tuple[Spectra, np.ndarray]) -> np.ndarray:
    spectra, origins_px = batch
    values, _ = spectra.read(len(basis.functions))
    return basis.expand(values, origins_px)


def _split_columns_by_frequency(basis: Basis) -> list[slice]:
    """Return the columns of each angular frequency in the basis."""
    starts = np.flatnonzero(np.diff(basis.frequencies, prepend=-1))
    stops = [*starts[1:], len(basis.frequencies)]
    return [slice(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _sum_batch(basis: Basis, batch: tuple[Spectra, np.ndarray]) -> list[np.ndarray]:
    """Return one batch's weighted sums, from which the mean and the covariance follow.

    The list holds the sum of the weights, the sum of the coefficients' real parts, and then the sum of the
    coefficients' outer products for each angular frequency.
    """
    coefficients = _expand_batch(basis, batch)
    energies = compute_power(coefficients).sum(axis=1)
    outlier_energy = _OUTLIER_ENERGY_RATIO * np.median(energies)
    weights = np.minimum(1, (outlier_energy / np.maximum(energies, 1e-12)) ** 2)
    sums = [weights.sum(keepdims=True), weights @ coefficients.real]
    coefficients *= np.sqrt(weights)[:, None]
    samples = np.concatenate([coefficients.real, coefficients.imag])
    for columns in _split_columns_by_frequency(basis):
        sums.append(samples[:, columns].T @ samples[:, columns])
    return sums
