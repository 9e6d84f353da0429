"""Finding the defocus error and the blur that best explain a micrograph's picks, with their error bars.

A micrograph has five parameters: the four transfer errors of `imaging/optics.py`, and the log of its
contrast. They are fitted to the sums of `regression` by Gauss-Newton steps. The likelihood has many peaks
along the defocus, so a second fit starts from the best of a wide range of defoci, and the likelier result is
taken.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.calibration.regression import Agreement
from mfvdm_cli.imaging.optics import BLUR, DEFOCUS, Optics

# The first four columns of the parameters are the transfer errors.
_ERRORS = slice(4)
# These are the standard deviations of a Gaussian prior on the parameters. It is so wide that it only keeps a
# fit finite where the picks tell nothing.
_PRIOR_SIGMAS = np.array([40_000, 4000, 4000, 4000, 0.3])
# The defocus errors that are tried, in Å. Those that would put a micrograph over focus are left out.
_TRIED_ERRORS_ANGSTROM = np.arange(-80_000, 80_001, 1000.0)
# Any one of the far defoci is less likely than the table's by this many nats, before the picks are seen.
_FAILED_FIT_NATS = 8.0
_STEPS = 6
# One step changes the phase, or the log of the amplitude, by at most this much at a typical frequency.
_LONGEST_STEP = 0.7


class TransferFit(NamedTuple):
    """The transfer errors of G micrographs, as their own picks show them."""

    errors: np.ndarray  # (G, 4)
    variances: np.ndarray  # (G, 4) The squares of their standard errors.
    # (G, 4) The change of phase, or of log amplitude, that one unit of each error makes at the frequencies
    # that fix a pose.
    effects: np.ndarray


class _Peak(NamedTuple):
    """Where the steps have led for each of G micrographs."""

    parameters: np.ndarray  # (G, 5)
    curvatures: np.ndarray  # (G, 5, 5) The inverse of the parameters' covariance.
    log_posteriors: np.ndarray  # (G,)


def fit_transfer(sums: Agreement, terms: np.ndarray, optics: Optics, may_be_far: np.ndarray) -> TransferFit:
    """Fit G micrographs to their sums, at the frequencies that have the (4, P) terms of `ctf.py`.

    `optics` holds one pick of each micrograph, and the fit starts from its errors. For those with the (G,)
    flag `may_be_far`, the whole range of defoci is tried too.
    """
    count = len(sums.sine_energy)
    # Without a CTF no defocus is fitted, and any wavelength will do.
    wavelengths_angstrom = np.ones(count) if optics.ctf is None else optics.ctf.wavelength_angstrom
    k_squared = terms[0]
    phase_slopes = np.pi * np.outer(wavelengths_angstrom, k_squared).astype(np.float32)
    # A frequency fixes a pose in proportion to its energy and to its own square.
    pose_weights = sums.sine_energy * k_squared + 1e-20
    typical_k_squared = pose_weights @ k_squared / pose_weights.sum(axis=1)
    effects = np.ones((count, 5))
    effects[:, DEFOCUS] = np.pi * wavelengths_angstrom * typical_k_squared
    effects[:, BLUR] = typical_k_squared[:, None] / 4
    longest_steps = _LONGEST_STEP / effects

    start = np.zeros((count, 5))
    if optics.errors is not None:
        start[:, _ERRORS] = optics.errors
    peak = _climb(sums, terms, phase_slopes, start, longest_steps)
    if may_be_far.any() and optics.ctf is not None:
        far_start = np.zeros((count, 5))
        far_start[:, DEFOCUS] = _search_defoci(
            sums, k_squared, optics.ctf.mean_defocus_angstrom, wavelengths_angstrom
        )
        is_far = np.abs(far_start - start)[:, DEFOCUS] > longest_steps[:, DEFOCUS] / 2
        rows = np.flatnonzero(is_far & may_be_far)
        far_sums = Agreement(*(array[rows] for array in sums))
        far_peak = _climb(far_sums, terms, phase_slopes[rows], far_start[rows], longest_steps[rows])
        is_another_peak = np.abs(far_start - peak.parameters)[rows, DEFOCUS] > longest_steps[rows, DEFOCUS]
        is_better = far_peak.log_posteriors > peak.log_posteriors[rows] + _FAILED_FIT_NATS * is_another_peak
        for values, far_values in zip(peak, far_peak, strict=True):
            values[rows[is_better]] = far_values[is_better]

    variances = np.diagonal(np.linalg.inv(peak.curvatures), axis1=1, axis2=2).copy()
    return TransferFit(peak.parameters[:, _ERRORS], variances[:, _ERRORS], effects[:, _ERRORS])


def _search_defoci(
    sums: Agreement, k_squared: np.ndarray, defoci_angstrom: np.ndarray, wavelengths_angstrom: np.ndarray
) -> np.ndarray:
    """Return the (G,) tried defocus error that fits each micrograph best, with no blur and any contrast."""
    best_errors_angstrom = np.zeros(len(defoci_angstrom))
    # Many frequencies share a radius, and a defocus error treats them alike.
    distinct_k_squared, radius_numbers = np.unique(k_squared.round(9), return_inverse=True)
    has_radius = radius_numbers[:, None] == np.arange(len(distinct_k_squared))
    by_radius = np.array(sums) @ has_radius.astype(np.float32)
    for wavelength_angstrom in np.unique(wavelengths_angstrom):
        rows = wavelengths_angstrom == wavelength_angstrom
        radial = Agreement(*by_radius[:, rows])
        phases = np.pi * wavelength_angstrom * np.outer(distinct_k_squared, _TRIED_ERRORS_ANGSTROM)
        cosines = np.cos(phases.astype(np.float32))
        sines = np.sin(phases.astype(np.float32))
        overlaps = radial.sine_overlap @ cosines + radial.cosine_overlap @ sines
        energies = radial.sine_energy @ cosines**2 + radial.cosine_energy @ sines**2
        energies += 2 * radial.mixed_energy @ (sines * cosines)
        scores = overlaps / np.sqrt(np.maximum(energies, 1e-12))
        is_under_focus = defoci_angstrom[rows, None] + _TRIED_ERRORS_ANGSTROM >= 0
        best = np.where(is_under_focus, scores, -np.inf).argmax(axis=1)
        best_errors_angstrom[rows] = _TRIED_ERRORS_ANGSTROM[best]
    carries_ctf = sums.cosine_energy.any(axis=1)
    return np.where(carries_ctf, best_errors_angstrom, 0)


def _climb(
    sums: Agreement, terms: np.ndarray, phase_slopes: np.ndarray, start: np.ndarray, longest_steps: np.ndarray
) -> _Peak:
    """Step from the (G, 5) parameters `start` to the nearest peak of the posterior."""
    parameters = start
    for _ in range(_STEPS):
        _, gradients, curvatures = _evaluate_posterior(sums, terms, phase_slopes, parameters)
        steps = np.linalg.solve(curvatures, gradients[..., None])[..., 0]
        overshoots = np.maximum(np.abs(steps / longest_steps).max(axis=1, keepdims=True), 1)
        parameters = parameters + steps / overshoots
    log_posteriors, _, curvatures = _evaluate_posterior(sums, terms, phase_slopes, parameters)
    return _Peak(parameters, curvatures, log_posteriors)


def _evaluate_posterior(
    sums: Agreement, terms: np.ndarray, phase_slopes: np.ndarray, parameters: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (G,) log posterior of (G, 5) parameters, its gradient, and its Gauss-Newton curvature.

    `phase_slopes` is the (G, P) phase that one Å of defocus adds.
    """
    # The log of the amplitude is linear in the last four parameters, with these (4, P) slopes.
    amplitude_slopes = np.vstack([terms[:3] / -4, np.ones_like(terms[:1])])
    amplitudes = np.exp(np.minimum(parameters[:, 1:].astype(np.float32) @ amplitude_slopes, 5))
    phases = parameters[:, DEFOCUS, None].astype(np.float32) * phase_slopes
    along = amplitudes * np.cos(phases)
    across = amplitudes * np.sin(phases)

    # The transfer is t = along sin χ + across cos χ, and its derivative by the phase is written t'.
    overlaps = along * sums.sine_overlap + across * sums.cosine_overlap  # t Re(y m*)
    turned_overlaps = along * sums.cosine_overlap - across * sums.sine_overlap  # t' Re(y m*)
    with_sine = along * sums.sine_energy + across * sums.mixed_energy
    with_cosine = along * sums.mixed_energy + across * sums.cosine_energy
    energies = along * with_sine + across * with_cosine  # t² |m|²
    mixed_energies = along * with_cosine - across * with_sine  # t t' |m|²
    turned_energies = amplitudes**2 * (sums.sine_energy + sums.cosine_energy) - energies  # t'² |m|²
    # Without a CTF, the defocus has no effect.
    phase_slopes = phase_slopes * sums.cosine_energy.any(axis=1, keepdims=True)

    count = len(parameters)
    gradients = np.empty((count, 5))
    gradients[:, DEFOCUS] = np.sum((turned_overlaps - mixed_energies) * phase_slopes, axis=1)
    gradients[:, 1:] = (overlaps - energies) @ amplitude_slopes.T
    curvatures = np.empty((count, 5, 5))
    curvatures[:, DEFOCUS, DEFOCUS] = np.sum(turned_energies * phase_slopes**2, axis=1)
    curvatures[:, DEFOCUS, 1:] = (mixed_energies * phase_slopes) @ amplitude_slopes.T
    curvatures[:, 1:, DEFOCUS] = curvatures[:, DEFOCUS, 1:]
    slope_products = (amplitude_slopes[:, None] * amplitude_slopes).reshape(16, -1)
    curvatures[:, 1:, 1:] = (energies @ slope_products.T).reshape(count, 4, 4)

    precisions = _PRIOR_SIGMAS**-2.0
    log_posteriors = np.sum(overlaps - energies / 2, axis=1) - parameters**2 @ precisions / 2
    return log_posteriors, gradients - parameters * precisions, curvatures + np.diag(precisions)
