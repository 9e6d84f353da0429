"""Finding the classes that show the inner detail of a known molecule.

Any blob of the right size has the molecule's outline. So classes and views are compared with flattened
spectra, in which fine detail counts as much as the outline. See "How picks are judged" in docs/select.md.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power, normalise_rows
from mfvdm_cli.matching.lattice import choose_lattice_spacing_px, shift_grid
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.steerable.angles import find_best_angles
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, compute_cross_spectra, sum_aligned_coefficients
from mfvdm_cli.steerable.search import choose_angle_count

# Classes are shifted by up to this share of the box, because a model that lacks a part has another centre.
_MAX_SHIFT_IN_WIDTHS = 0.12
# Powers are smoothed over neighbouring Fourier rings, by a Gaussian with this standard deviation.
_SMOOTHING_RINGS = 1.5
# A class has signal if its power exceeds that of noise by this many standard deviations.
_SIGNAL_SIGMAS = 4
# Chance is measured on this many scrambled copies of the views, each against this many classes.
_DECOY_COUNT = 6
_CLASSES_PER_DECOY = 8
# This keeps divisions by an empty class's power finite.
_TINY = 1e-30


class Likeness(NamedTuple):
    """The best match of each of K classes among M templates."""

    templates: np.ndarray  # (K,) the row of the template
    mirrored: np.ndarray  # (K,) bool, whether the template is mirrored before it is rotated
    angles_rad: np.ndarray  # (K,) the rotation that aligns the template with the centred class
    origins_px: np.ndarray  # (K, 2) the shift that centres the class
    correlations: np.ndarray  # (K,)

    def align_templates(self, templates: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """Return (K, C) coefficients: each class's best of the (M, C) templates, aligned with that class."""
        rows = np.arange(len(self.templates))
        return sum_aligned_coefficients(
            templates, frequencies, len(rows), rows, self.templates, self.mirrored, self.angles_rad
        )


@dataclass(frozen=True)
class ClassMeans:
    """K class averages that are neither filtered nor masked, with the sums that tell how noisy they are."""

    basis: Basis
    sums: Statistics

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The (K, C) averages, corrected for the CTF."""
        return self.sums.images / (self.sums.gains + 1)

    @cached_property
    def has_signal(self) -> np.ndarray:
        """The (K,) flags of the classes whose power exceeds that of their noise, by a chi-squared test.

        If no class has signal, so few terms pass the filter that some class will resemble anything.
        """
        freedoms = self.basis.freedoms
        chi_squared = (compute_power(self.coefficients) / (self._noise_powers + _TINY)) @ freedoms
        return chi_squared > freedoms.sum() + _SIGNAL_SIGMAS * np.sqrt(2 * freedoms.sum())

    def match_templates(self, templates: np.ndarray) -> Likeness:
        """Find each class's best match among (M, C) templates, comparing their flattened spectra."""
        return align_to_templates(self.basis, self._flatten(self.coefficients), self._flatten(templates))

    def measure_chance_correlation(self, templates: np.ndarray, rng: np.random.Generator) -> float:
        """Measure the median correlation that `match_templates` finds by chance, among decoys.

        A decoy is the (M, C) templates with each angular frequency rotated by a random angle of its own, and
        with random signs in the part that no rotation changes. It keeps their power and none of their shape.
        """
        frequencies = self.basis.frequencies
        flat_classes = self._flatten(self.coefficients[self._has_members])
        flat_templates = self._flatten(templates)
        correlations = []
        for _ in range(_DECOY_COUNT):
            phases = np.exp(2j * np.pi * rng.random(frequencies.max() + 1))[frequencies]
            signs = rng.choice([-1, 1], len(frequencies))
            scrambling = np.where(frequencies > 0, phases, signs).astype(np.complex64)
            some_classes = rng.permutation(flat_classes)[:_CLASSES_PER_DECOY]
            likeness = align_to_templates(self.basis, some_classes, flat_templates * scrambling)
            correlations.append(likeness.correlations)
        return float(np.median(correlations))

    def estimate_attainable_correlations(self) -> np.ndarray:
        """Estimate the (K,) correlation that `match_templates` would find with each class's own molecule.

        Two kinds of noise lower it. The members' plain noise shrinks as they are averaged. The noise that
        they were aligned by does not: the best of N poses finds a squared signal-to-noise ratio of about
        2 ln N in noise alone, and that much of each member's detail may be the template's own echo.
        """
        basis = self.basis
        powers = compute_power(self.coefficients)
        flattening = compute_power(self._flatten(self.coefficients)) / (powers + _TINY)
        flat_noise_powers = np.sum(flattening * self._noise_powers, axis=1)
        flat_total_powers = np.sum(flattening * powers, axis=1)
        noise_shares = flat_noise_powers / (flat_total_powers + _TINY)

        signals = (powers - self._noise_powers) * self.sums.gains
        signal_per_member = signals[:, basis.frequencies > 0].sum(axis=1) / np.maximum(self.sums.members, 1)
        rotation_count = 2 * int(basis.frequencies.max()) + 1
        shift_step_px = choose_lattice_spacing_px(basis.box, basis.band)
        shift_count = len(shift_grid(_MAX_SHIFT_IN_WIDTHS * basis.box, shift_step_px))
        pose_count = self._has_members.sum() * rotation_count * shift_count
        echo_shares = 2 * np.log(pose_count) / np.maximum(signal_per_member, _TINY)
        return np.sqrt(np.clip(1 - noise_shares, 0, 1) * np.clip(1 - echo_shares, 0, 1))

    def _flatten(self, coefficients: np.ndarray) -> np.ndarray:
        """Give (n, C) coefficients the same power in every ring, as far as the better classes hold signal."""
        ring_powers = (
            compute_power(coefficients) @ self._ring_smoother / (self.basis.freedoms @ self._ring_smoother)
        )
        return coefficients * self._wiener_filter / np.sqrt(ring_powers + np.float32(_TINY))

    @property
    def _has_members(self) -> np.ndarray:
        return self.sums.members > 0

    @cached_property
    def _ring_smoother(self) -> np.ndarray:
        """The (C, C) matrix that sums a value over the coefficients of about the same Fourier ring."""
        mean_rings = np.arange(len(self.basis.ring_shares)) @ self.basis.ring_shares
        gaps = (mean_rings[:, None] - mean_rings) / _SMOOTHING_RINGS
        return np.exp(-(gaps**2) / 2).astype(np.float32)

    @cached_property
    def _noise_powers(self) -> np.ndarray:
        """The (K, C) power that the members' noise leaves in `coefficients`, had it no say in their poses."""
        gains = self.sums.gains
        return self.sums.noise_shares * gains / (gains + 1) ** 2 * self.basis.freedoms

    @cached_property
    def _wiener_filter(self) -> np.ndarray:
        """The (C,) share of signal in the classes' power, taken at the upper quartile of the classes."""
        noise_powers = self._noise_powers[self._has_members] @ self._ring_smoother
        total_powers = compute_power(self.coefficients)[self._has_members] @ self._ring_smoother
        signal_shares = 1 - noise_powers / (total_powers + _TINY)
        return np.quantile(signal_shares, 0.75, axis=0).clip(min=1e-2).astype(np.float32)


def align_to_templates(basis: Basis, classes: np.ndarray, templates: np.ndarray) -> Likeness:
    """Find the best of (M, C) templates for each of (K, C) classes, over rotation, mirror and shift."""
    spectra = basis.evaluate(classes)
    unit_templates = normalise_rows(templates)
    frequencies = basis.frequencies
    search = RotationSearch(unit_templates, frequencies, choose_angle_count(unit_templates, frequencies))

    # The shifts are searched on a wide lattice, and then on a finer one around each class's best point.
    step_px = choose_lattice_spacing_px(basis.box, basis.band)
    wide_shifts_px = shift_grid(_MAX_SHIFT_IN_WIDTHS * basis.box, step_px)
    fine_shifts_px = shift_grid(step_px, step_px / 3)
    origins_px = np.zeros((len(spectra), 2), np.float32)
    for shifts_px in (wide_shifts_px, fine_shifts_px):
        best_indices = []
        for row in range(len(spectra)):
            shifted = basis.expand_shifted(spectra[row : row + 1], origins_px[row : row + 1], shifts_px)[0]
            products = search.best_products(shifted)  # (shifts, plain or mirrored, templates)
            best_indices.append(np.unravel_index(products.argmax(), products.shape))
        best_shifts, best_sides, best_templates = np.array(best_indices).T
        origins_px = origins_px + shifts_px[best_shifts]

    mirrored = best_sides == 1
    unit_classes = normalise_rows(basis.expand(spectra, origins_px))
    rows = np.arange(len(spectra))
    angular_spectra = compute_cross_spectra(
        unit_classes, unit_templates, frequencies, rows, best_templates, mirrored
    )
    angles_rad, correlations = find_best_angles(angular_spectra)
    return Likeness(best_templates, mirrored, angles_rad, origins_px, correlations)


def fit_envelope(basis: Basis, images: np.ndarray, templates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit the (C,) filter that brings (K, C) templates to the amplitudes of their (K, C) images.

    Each pair counts by one of the (K,) weights. The filter's logarithm is a parabola in the frequency. That
    undoes a scale, a B factor and the contrast of the solvent, and is too stiff to turn one molecule into
    another.
    """

    def sum_by_ring(values: np.ndarray) -> np.ndarray:
        return basis.ring_shares @ (weights @ values).astype(np.float64) + _TINY

    cross_powers = sum_by_ring((images * templates.conj()).real)
    image_powers = sum_by_ring(compute_power(images))
    template_powers = sum_by_ring(compute_power(templates))
    # A ring may disagree by chance, but its gain must stay positive to have a logarithm.
    cross_powers = np.maximum(cross_powers, 0.05 * np.sqrt(image_powers * template_powers))
    rings = np.arange(len(basis.ring_shares))
    log_gains = np.log(cross_powers / template_powers)
    parabola = np.polynomial.Polynomial.fit(
        rings, log_gains, deg=2, w=cross_powers / np.sqrt(template_powers)
    )
    return np.exp(parabola(rings @ basis.ring_shares)).astype(np.float32)
