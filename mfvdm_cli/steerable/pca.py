"""Steerable PCA: the covariance of images in all rotations and mirrors, one block for each frequency."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.parallel import Mapper, blocks
from mfvdm_cli.steerable.basis import Basis

_BATCH = 512
_SAMPLE = 5000  # images; more would lower the Marchenko-Pastur edge below the error of the noise level
# weaker components add noise to a comparison of two images
_SIGNAL_KEPT = 0.97
_MOST_COMPONENTS = 128
_NOISE_ERROR = 0.04  # of the measured noise variance: a weaker component may be no more than that


@dataclass(frozen=True)
class Pca:
    """A Gaussian model of the images: on each component, a mean, signal of some variance and unit noise."""

    basis: Basis
    mean: np.ndarray  # (C,) float32, zero but for k = 0
    variances: np.ndarray  # (C,) float32, of the signal in each real number

    def leading(self, share: float, most: int) -> "Pca":
        """The fewest components that hold this share of the discriminating signal, at most `most` of them."""
        basis, kept = self.basis.leading(self.variances + self.mean**2 - _NOISE_ERROR, share, most)
        return Pca(basis, self.mean[kept], self.variances[kept])


def _expand_batch(basis: Basis, batch: tuple[Spectra, np.ndarray]) -> np.ndarray:
    spectra, origins_px = batch
    return basis.expand(spectra.read(len(basis.functions))[0], origins_px)


def batches(spectra: Spectra, origins_px: np.ndarray, size: int = _BATCH) -> list[tuple[Spectra, np.ndarray]]:
    return [(spectra[rows], origins_px[rows]) for rows in blocks(len(spectra), size)]


def expand_all(basis: Basis, spectra: Spectra, origins_px: np.ndarray, mapper: Mapper) -> np.ndarray:
    """(n, C) coefficients of every image, centred by its origin."""
    out = np.empty((len(spectra), len(basis.frequencies)), np.complex64)
    results = mapper(partial(_expand_batch, basis), batches(spectra, origins_px), "Expanding")
    for rows, coefficients in zip(blocks(len(spectra), _BATCH), results, strict=True):
        out[rows] = coefficients
    return out


def _columns_by_frequency(basis: Basis) -> list[slice]:
    starts = np.flatnonzero(np.diff(basis.frequencies, prepend=-1))
    return [slice(a, b) for a, b in zip(starts, [*starts[1:], len(basis.frequencies)], strict=True)]


def _moments(basis: Basis, batch: tuple[Spectra, np.ndarray]) -> list[np.ndarray]:
    """The sum of the weights, of the coefficients and, for each frequency, of their outer products."""
    coefficients = _expand_batch(basis, batch)
    # A pick with far more energy than the rest (ice, gold, carbon) would get components of its own.
    energy = power(coefficients).sum(axis=1)
    weights = np.minimum(1, (2 * np.median(energy) / np.maximum(energy, 1e-12)) ** 2)
    sums = [weights.sum(keepdims=True), weights @ coefficients.real]
    coefficients *= np.sqrt(weights)[:, None]
    parts = np.concatenate([coefficients.real, coefficients.imag])
    return sums + [parts[:, columns].T @ parts[:, columns] for columns in _columns_by_frequency(basis)]


def signal_variances(eigenvalues: np.ndarray, aspect: float) -> np.ndarray:
    """Signal variances from sample eigenvalues under unit noise; zero below the Marchenko-Pastur edge.

    `aspect` is dimensions over samples. Each is scaled by the squared cosine of true and sample eigenvector.
    """
    middle = eigenvalues - 1 - aspect
    above = eigenvalues > (1 + np.sqrt(aspect)) ** 2
    spikes = np.where(above, (middle + np.sqrt(np.maximum(middle**2 - 4 * aspect, 0))) / 2, 1)
    return np.where(above, spikes * (1 - aspect / spikes**2) / (1 + aspect / spikes), 0)


def fit_pca(basis: Basis, spectra: Spectra, origins_px: np.ndarray, mapper: Mapper) -> Pca:
    """Every principal component within `basis`, of the images centred by their origins."""
    parts = list(mapper(partial(_moments, basis), batches(spectra, origins_px)))
    count, total, *products = (np.sum(part, axis=0, dtype=np.float64) for part in zip(*parts, strict=True))
    mean = np.where(basis.frequencies == 0, total / count, 0)
    functions = np.empty_like(basis.functions)
    variances = np.empty(len(mean))
    for columns, product in zip(_columns_by_frequency(basis), products, strict=True):
        samples = float(np.sum(count)) * basis.freedoms[columns.start]
        eigenvalues, vectors = np.linalg.eigh(product / samples - np.outer(mean[columns], mean[columns]))
        functions[:, columns] = basis.functions[:, columns] @ vectors.astype(np.complex64)
        mean[columns] = mean[columns] @ vectors
        variances[columns] = signal_variances(eigenvalues, len(vectors) / samples)
    components = Basis(basis.box, basis.frequencies, functions, basis.radius_px)
    return Pca(components, mean.astype(np.float32), variances.astype(np.float32))


def principal_components(basis: Basis, spectra: Spectra, origins_px: np.ndarray, mapper: Mapper) -> Pca:
    """The components that stand above the noise, from a sample of the centred images."""
    rows = spread_rows(len(spectra), _SAMPLE)
    return fit_pca(basis, spectra[rows], origins_px[rows], mapper).leading(_SIGNAL_KEPT, _MOST_COMPONENTS)
