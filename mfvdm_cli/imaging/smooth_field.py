"""Predicting the smooth part of a background, such as a slope or uneven ice, from the rim of the box.

The smooth part is modelled as a Gaussian random *field*, and predicted under the particle by kriging. See
"Noise and background" in docs/inputs.md.

An image has either no field, or a field of one *kind*: a pair of a correlation length and a height. To tell
which, its rim is reduced to the amplitudes of K smooth *patterns*, which are orthonormal on the rim. Noise,
neighbours and filaments excite all patterns alike, whereas a field excites only the smoothest. Each length
has its own patterns, in which a field of that length has independent amplitudes.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.noise import (
    make_background_window,
    measure_windowed_variances,
    subtract_background_mean,
)
from mfvdm_cli.imaging.resample import apply_along_both_axes, make_interpolation_matrix
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, constant, load, store

# This is W. Along each axis, the patterns are made of W cosines, and a field of W polynomials.
_FUNCTIONS_PER_AXIS = 8
# A pattern is left out if less than this share of its energy lies on the rim.
_LEAST_SHARE_ON_RIM = 0.1
# These are the correlation lengths, in widths of the box. The last one gives a plane.
_LENGTHS = 0.1, 0.2, 0.4, 0.8, 1.6, 10
# A height is the variance of a field's strongest pattern, as a multiple of the noise's.
_HEIGHTS = 10 * 4.0 ** np.arange(10)
# Only these (lengths, heights) kinds are subtracted. Neighbours pass for the roughest and the faintest
# fields, and say nothing about the middle of the box.
_IS_SUBTRACTED = np.outer(np.array(_LENGTHS) > 0.25, np.arange(len(_HEIGHTS)) > 0)
# A kind of field that the sample did not have keeps this prior probability.
_LEAST_PRIOR = 1e-4
_EM_STEPS = 20


@dataclass(frozen=True)
class SmoothField:
    """The model of the smooth backgrounds in one set of images. All arrays are float32."""

    rim: np.ndarray  # (box, box) It is 1 on the pixels that are looked at, and 0 elsewhere.
    waves: np.ndarray  # (W, box) The orthonormal cosines.
    polynomials: np.ndarray  # (box, W) The polynomials, binned as the images were.
    to_patterns: np.ndarray  # (W * W, lengths * K) It takes the amplitudes of cosines to those of patterns.
    to_field: np.ndarray  # (lengths, K, W * W) It takes those to the polynomials of the whole field.
    noise_shares: np.ndarray  # (lengths, K, heights) The share of each pattern's variance that is noise.
    priors: np.ndarray  # (1 + lengths * heights,) The probability of no field, and then of each kind.

    @classmethod
    def for_rim(cls, rim: np.ndarray, stored_box: int) -> "SmoothField":
        """Set up the model for a (box, box) rim, with equal priors.

        The images were binned from `stored_box`. A field is smooth at that size, but binning makes it ring at
        the edges of the box, so the polynomials are binned in the same way.
        """
        box = len(rim)
        function_count = min(_FUNCTIONS_PER_AXIS, box // 2)
        pixel_centres = (np.arange(box) + 0.5) / box
        waves, _ = np.linalg.qr(np.cos(np.pi * np.outer(pixel_centres, np.arange(function_count))))
        positions = np.linspace(0, 1, stored_box)
        stored_polynomials, _ = np.linalg.qr(legendre.legvander(2 * positions - 1, function_count - 1))
        polynomials = make_interpolation_matrix(stored_box, box, stored_box / box) @ stored_polynomials
        patterns = _find_rim_patterns(waves, rim)
        # This (K, W * W) matrix holds the amplitude of each pattern in each product of two polynomials.
        responses = patterns.T @ _compute_inner_products(waves, polynomials, rim)

        to_patterns = []
        to_field = []
        noise_shares = []
        for length in _LENGTHS:
            pixel_covariances = np.exp(-(((positions[:, None] - positions) / length) ** 2) / 2)
            axis_covariances = stored_polynomials.T @ pixel_covariances @ stored_polynomials
            # These are the covariances between the patterns and the polynomials of the field.
            cross_covariances = responses @ np.kron(axis_covariances, axis_covariances)
            variances, eigenvectors = np.linalg.eigh(cross_covariances @ responses.T)
            largest_variance = variances[-1]
            variances = np.maximum(variances, 1e-10 * largest_variance)
            to_patterns.append(patterns @ eigenvectors)
            to_field.append(eigenvectors.T @ cross_covariances / variances[:, None])
            noise_shares.append(1 / (1 + np.outer(variances / largest_variance, _HEIGHTS)))

        case_count = 1 + _IS_SUBTRACTED.size
        return cls(
            rim=np.array(rim, np.float32),
            waves=np.ascontiguousarray(waves.T, np.float32),
            polynomials=np.array(polynomials, np.float32),
            to_patterns=np.array(np.hstack(to_patterns), np.float32),
            to_field=np.array(to_field, np.float32),
            noise_shares=np.array(noise_shares, np.float32),
            priors=np.full(case_count, 1 / case_count, np.float32),
        )

    def fit_priors(self, images: np.ndarray) -> "SmoothField":
        """Return the model with the priors that make (n, box, box) images likeliest.

        They are found by expectation-maximisation.
        """
        log_likelihoods = self._compute_log_likelihoods(self._measure_patterns(images))
        likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True))
        priors = self.priors
        for _ in range(_EM_STEPS):
            marginal_likelihoods = likelihoods @ priors
            priors = priors * np.mean(likelihoods / marginal_likelihoods[:, None], axis=0) + _LEAST_PRIOR
        return replace(self, priors=priors)

    def predict(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find which of (n, box, box) images have a field to subtract, and predict it over the whole box.

        Returns the (m,) indices of those images, and their (m, box, box) fields.
        """
        amplitudes = self._measure_patterns(images)
        # Case 0 is no field, and case 1 + i is kind i.
        cases = np.argmax(self._compute_log_likelihoods(amplitudes) + np.log(self.priors), axis=1)
        is_case_subtracted = np.concatenate([[False], _IS_SUBTRACTED.ravel()])
        rows = np.flatnonzero(is_case_subtracted[cases])
        lengths, heights = np.divmod(cases[rows] - 1, len(_HEIGHTS))

        wiener_gains = 1 - self.noise_shares[lengths, :, heights]
        field_amplitudes = amplitudes[lengths, rows] * wiener_gains
        function_count = len(self.waves)
        coefficients = field_amplitudes[:, None] @ self.to_field[lengths]
        coefficients = coefficients.reshape(-1, function_count, function_count)
        return rows, apply_along_both_axes(self.polynomials, coefficients)

    def estimate_error_variances(self, radius_px: float) -> np.ndarray:
        """Estimate the (rings,) variance that the errors of `predict` add within a particle of this radius.

        It is the mean over the set, as a multiple of the variance of the rim's noise.
        """
        box, function_count = self.polynomials.shape
        # Kinds that have no more than about the least prior did not occur.
        priors = np.maximum(self.priors[1:] - 2 * _LEAST_PRIOR, 0).reshape(_IS_SUBTRACTED.shape)
        priors = priors * _IS_SUBTRACTED
        # Each pattern's error has the variance of the noise times its Wiener gain.
        pattern_variances = (1 - self.noise_shares) @ priors[:, :, None]
        error_terms = (np.sqrt(pattern_variances) * self.to_field).reshape(-1, function_count**2)
        # A few principal components hold nearly all of the error.
        _, sizes, components = np.linalg.svd(error_terms, full_matrices=False)
        main_terms = (sizes[:, None] * components)[: 2 * function_count]
        errors = apply_along_both_axes(
            self.polynomials, main_terms.reshape(-1, function_count, function_count)
        )

        particle_window = 1 - make_background_window(box, radius_px)
        errors_on_particle = subtract_background_mean(errors, radius_px) * particle_window
        powers = compute_power(get_half_disc(box).transform(errors_on_particle)).sum(axis=0)
        return measure_windowed_variances(powers, particle_window)

    def _measure_patterns(self, images: np.ndarray) -> np.ndarray:
        """Measure the (lengths, n, K) amplitudes of the patterns on the rims of (n, box, box) images."""
        image_count = len(images)
        function_count, box = self.waves.shape
        along_y = np.empty((image_count, function_count, box), np.float32)
        _project_rim_columns(np.ascontiguousarray(images, np.float32), self.rim, self.waves, along_y)
        wave_amplitudes = along_y.reshape(-1, box) @ self.waves.T
        amplitudes = wave_amplitudes.reshape(image_count, len(self.to_patterns)) @ self.to_patterns
        length_count, pattern_count, _ = self.to_field.shape
        return amplitudes.reshape(image_count, length_count, pattern_count).swapaxes(0, 1)

    def _compute_log_likelihoods(self, amplitudes: np.ndarray) -> np.ndarray:
        """Compute the (n, 1 + kinds) log likelihoods of no field and of each kind, from `_measure_patterns`.

        The level of an image's noise is not known, so each case takes the level that suits it best.
        """
        squares = amplitudes**2
        misfits_without_field = squares[0].sum(axis=1, keepdims=True)
        misfits_by_length = squares @ self.noise_shares
        misfits = np.hstack([misfits_without_field, *misfits_by_length])
        log_precision_determinants = np.append(0, np.log(self.noise_shares).sum(axis=1))
        pattern_count = amplitudes.shape[2]
        return (log_precision_determinants - pattern_count * np.log(misfits + 1e-20)) / 2


@kernel
def _project_rim_columns(images: np.ndarray, rim: np.ndarray, waves: np.ndarray, out: np.ndarray) -> None:
    """Write `waves @ (image * rim)` for each of (n, box, box) images to the (n, W, box) `out`."""
    box = len(rim)
    whole_strips_end = box - box % LANES
    strip = np.empty((box, LANES), np.float32)
    for image in range(len(images)):
        for x in range(0, whole_strips_end, LANES):
            for y in range(box):
                store(strip, y * LANES, load(images, (image * box + y) * box + x) * load(rim, y * box + x))
            for wave in range(len(waves)):
                amplitudes = constant(0.0)
                for y in range(box):
                    amplitudes = amplitudes + load(strip, y * LANES) * constant(waves[wave, y])
                store(out, (image * len(waves) + wave) * box + x, amplitudes)
        for x in range(whole_strips_end, box):
            for wave in range(len(waves)):
                amplitude = np.float32(0)
                for y in range(box):
                    amplitude += images[image, y, x] * rim[y, x] * waves[wave, y]
                out[image, wave, x] = amplitude


def _find_rim_patterns(waves: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Combine the products of (box, W) cosines into (W * W, K) patterns that are orthonormal on the rim.

    Every pattern has a mean of 0 on the rim, since the grey level of an image means nothing.
    """
    gram = _compute_inner_products(waves, waves, rim)
    with_constant = gram[0]  # The first cosine is constant.
    energies, patterns = np.linalg.eigh(gram - np.outer(with_constant, with_constant) / gram[0, 0])
    shows_on_rim = energies > _LEAST_SHARE_ON_RIM
    patterns = patterns[:, shows_on_rim] / np.sqrt(energies[shows_on_rim])
    patterns[0] -= with_constant @ patterns / gram[0, 0]
    return patterns


def _compute_inner_products(first: np.ndarray, second: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute the (W * W, W * W) inner products between two sets of images, under (box, box) weights.

    Each set is given as (box, W) profiles. Its images are all products of a profile along y and one along x.
    """
    count = first.shape[1]
    profile_products = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
    # The axes are (first's y, second's y, first's x, second's x), so the middle two must be swapped.
    products = (profile_products.T @ weights @ profile_products).reshape(count, count, count, count)
    return products.swapaxes(1, 2).reshape(count**2, count**2)
