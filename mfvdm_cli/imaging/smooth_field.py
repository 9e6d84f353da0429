"""The smooth part of a background: a Gaussian random field, predicted from the rim of the box (kriging)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.noise import background, without_background
from mfvdm_cli.imaging.resample import along_both_axes, interpolation_matrix

_WAVES = 8  # along each axis, in half cycles per box: the rim is compared with noise on these
_ON_RIM = 0.1  # of a pattern's energy: with less, the rim does not show it
_LENGTHS = 0.1, 0.2, 0.4, 0.8, 1.6, 10  # in boxes, over which a field is correlated; the last gives a plane
_HEIGHTS = 10 * 4.0 ** np.arange(10)  # the variance of a field's strongest pattern, over that of noise
# Neighbours pass for the roughest and the faintest fields, and say nothing of the middle of the box.
_REACHES_IN = np.outer(np.array(_LENGTHS) > 0.25, np.arange(len(_HEIGHTS)) > 0)
_RAREST = 1e-4  # the prior of a kind of field that the sample did not have
_EM_STEPS = 20


@dataclass(frozen=True)
class SmoothField:
    """Each image has no field, or one of H = lengths x heights kinds. K patterns on the rim tell which.

    Noise, neighbours and filaments excite all patterns alike, and a field only the smoothest.
    """

    rim: np.ndarray  # (box, box) 1 on the pixels that are looked at, and 0 elsewhere
    waves: np.ndarray  # (W, box)
    polynomials: np.ndarray  # (box, W)
    to_patterns: np.ndarray  # (W * W, lengths * K) from the waves of an image to each length's patterns
    to_field: np.ndarray  # (lengths, K, W * W) from those to the polynomials of the whole field
    noise_shares: np.ndarray  # (lengths, K, heights) of each pattern's variance
    priors: np.ndarray  # (1 + H,) of no field, and of each kind

    @classmethod
    def on(cls, rim: np.ndarray, stored_box: int) -> "SmoothField":
        """Before any image is seen. Images are binned from `stored_box`, at whose edges a field rings."""
        box = len(rim)
        count = min(_WAVES, len(rim) // 2)
        waves = np.linalg.qr(np.cos(np.pi * np.outer((np.arange(box) + 0.5) / box, np.arange(count))))[0]
        places = np.linspace(0, 1, stored_box)
        unbinned = np.linalg.qr(legendre.legvander(2 * places - 1, count - 1))[0]
        polynomials = interpolation_matrix(stored_box, box, stored_box / box) @ unbinned
        gram = _products(waves, waves, rim)
        energies, patterns = np.linalg.eigh(gram - np.outer(gram[0], gram[0]) / gram[0, 0])
        patterns = patterns[:, energies > _ON_RIM] / np.sqrt(energies[energies > _ON_RIM])
        patterns[0] -= gram[0] @ patterns / gram[0, 0]  # The grey level of an image means nothing.
        seen = patterns.T @ _products(waves, polynomials, rim)
        parts = []
        for length in _LENGTHS:
            along = unbinned.T @ np.exp(-(((places[:, None] - places) / length) ** 2) / 2) @ unbinned
            covariances = seen @ np.kron(along, along)
            variances, turn = np.linalg.eigh(covariances @ seen.T)
            variances = np.maximum(variances, 1e-10 * variances[-1])
            noise_shares = 1 / (1 + np.outer(variances / variances[-1], _HEIGHTS))
            parts.append((patterns @ turn, turn.T @ covariances / variances[:, None], noise_shares))
        to_patterns, to_field, shares = zip(*parts, strict=True)
        priors = np.full(1 + _REACHES_IN.size, 1 / (1 + _REACHES_IN.size))
        arrays = rim, waves.T, polynomials, np.hstack(to_patterns), to_field, shares, priors
        return cls(*(np.array(x, np.float32) for x in arrays))

    def fitted(self, images: np.ndarray) -> "SmoothField":
        """With the priors that make (n, box, box) images likeliest, by expectation-maximisation."""
        logs = self._log_likelihoods(self._patterns(images))
        priors = self.priors
        likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
        for _ in range(_EM_STEPS):
            priors = priors * np.mean(likelihoods / (likelihoods @ priors)[:, None], axis=0) + _RAREST
        return replace(self, priors=priors)

    def predicted(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) rows of (n, box, box) images that have a field, and their (m, box, box) fields."""
        patterns = self._patterns(images)
        kinds = np.argmax(self._log_likelihoods(patterns) + np.log(self.priors), axis=1)
        rows = np.flatnonzero(np.append(False, _REACHES_IN)[kinds])
        count = len(self.waves)
        lengths, heights = np.divmod(kinds[rows] - 1, len(_HEIGHTS))
        amounts = patterns[lengths, rows] * (1 - self.noise_shares[lengths, :, heights])
        terms = (amounts[:, None] @ self.to_field[lengths]).reshape(-1, count, count)
        return rows, along_both_axes(self.polynomials, terms)

    def error_variances(self, radius_px: float) -> np.ndarray:
        """(rings,) the mean error of `predicted` within a particle, over the variance of the rim's noise."""
        box, count = self.polynomials.shape
        priors = np.maximum(self.priors[1:] - 2 * _RAREST, 0).reshape(_REACHES_IN.shape) * _REACHES_IN
        weights = (1 - self.noise_shares) @ priors[:, :, None]
        terms = (np.sqrt(weights) * self.to_field).reshape(-1, count**2)
        _, sizes, shapes = np.linalg.svd(terms, full_matrices=False)
        terms = (sizes[:, None] * shapes)[: 2 * count].reshape(-1, count, count)
        errors = without_background(along_both_axes(self.polynomials, terms), radius_px)
        disc = half_disc(box)
        window = 1 - background(box, radius_px)
        return disc.ring_means(power(disc.transform(errors * window)).sum(axis=0)) / (2 * np.mean(window**2))

    def _patterns(self, images: np.ndarray) -> np.ndarray:
        """(lengths, n, K)."""
        waves = along_both_axes(self.waves, images * self.rim).reshape(len(images), len(self.to_patterns))
        return (waves @ self.to_patterns).reshape(len(images), *self.to_field.shape[:2]).swapaxes(0, 1)

    def _log_likelihoods(self, patterns: np.ndarray) -> np.ndarray:
        """(n, 1 + H), each at the level of noise that suits it best."""
        squares = patterns**2
        misfits = np.hstack([squares[0].sum(axis=1, keepdims=True), *(squares @ self.noise_shares)])
        widths = np.append(0, np.log(self.noise_shares).sum(axis=1))
        return (widths - patterns.shape[2] * np.log(misfits + 1e-20)) / 2


def _products(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(W * W, W * W) inner products, under (box, box) weights, of the images that (box, W) profiles span."""
    count = first.shape[1]
    pairs = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
    return (pairs.T @ weights @ pairs).reshape((count,) * 4).swapaxes(1, 2).reshape(count**2, count**2)
