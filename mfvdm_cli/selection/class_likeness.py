"""Which classes show the inner detail of a known molecule.

Any blob of the right size has its outline, so classes and views are compared with flattened spectra.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power, unit_rows
from mfvdm_cli.matching.origin_search import lattice_spacing_px, shift_grid
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.steerable.angles import best_angles
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra, rotated_sums
from mfvdm_cli.steerable.search import angle_count

_WIDEST_SHIFT = 0.12  # in widths of the box: a model that lacks a part has another centre
_SMOOTHING_RINGS = 1.5
_SIGNAL_SIGMAS = 4
_DECOYS = 6
_CLASSES_PER_DECOY = 8


class Likeness(NamedTuple):
    """The best match of each of K classes among M templates."""

    templates: np.ndarray  # (K,)
    mirrored: np.ndarray  # (K,)
    angles_rad: np.ndarray  # (K,) lay the template on the centred class
    origins_px: np.ndarray  # (K, 2) centre the class
    correlations: np.ndarray  # (K,)

    def laid(self, templates: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """(K, C) each class's own of the (M, C) templates, laid on it."""
        rows = np.arange(len(self.templates))
        return rotated_sums(templates, frequencies, len(rows), rows, *self[:3])


@dataclass(frozen=True)
class ClassMeans:
    """K unfiltered class averages."""

    basis: Basis
    sums: Statistics

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(K, C)."""
        return self.sums.images / (self.sums.gains + 1)

    @cached_property
    def has_signal(self) -> np.ndarray:
        """(K,) marks the classes whose power exceeds that of their noise, by a chi-squared test.

        Where none does, so few terms pass the filter that some class will resemble anything.
        """
        freedoms = self.basis.freedoms
        chi_squared = (power(self.coefficients) / (self._noise_powers + 1e-30)) @ freedoms
        return chi_squared > freedoms.sum() + _SIGNAL_SIGMAS * np.sqrt(2 * freedoms.sum())

    def best_likeness(self, templates: np.ndarray) -> Likeness:
        """By their detail, the best of (M, C) templates for each class."""
        return _searched(self.basis, self._detail(self.coefficients), self._detail(templates))

    def chance_correlation(self, templates: np.ndarray, rng: np.random.Generator) -> float:
        """What `best_likeness` typically finds among decoys.

        Those are the templates with each angular frequency turned at random, and their round part scrambled.
        """
        frequencies = self.basis.frequencies
        classes = self._detail(self.coefficients[self._is_filled])
        detail = self._detail(templates)
        found = []
        for _ in range(_DECOYS):
            turns = np.exp(2j * np.pi * rng.random(frequencies.max() + 1))[frequencies]
            phases = np.where(frequencies > 0, turns, rng.choice([-1, 1], len(turns))).astype(np.complex64)
            some = rng.permutation(classes)[:_CLASSES_PER_DECOY]
            found.append(_searched(self.basis, some, detail * phases).correlations)
        return float(np.median(found))

    def attainable_correlations(self) -> np.ndarray:
        """Estimate the (K,) correlation that `best_likeness` would find with each class's own molecule.

        Two kinds of noise lower it. The members' plain noise shrinks as they are averaged. The noise that
        they were aligned by does not: the best of N poses finds a squared signal-to-noise ratio of about
        2 ln N in noise alone, and that much of each member's detail may be the template's own echo.
        """
        basis = self.basis
        tiny = 1e-30
        powers = power(self.coefficients)
        weights = power(self._detail(self.coefficients)) / (powers + tiny)
        noise_shares = np.sum(weights * self._noise_powers, axis=1) / (
            np.sum(weights * powers, axis=1) + tiny
        )
        signals = (powers - self._noise_powers) * self.sums.gains
        member_signals = signals[:, basis.frequencies > 0].sum(axis=1) / np.maximum(self.sums.members, 1)
        turns = 2 * int(basis.frequencies.max()) + 1
        shifts = len(shift_grid(_WIDEST_SHIFT * basis.box, lattice_spacing_px(basis.box, basis.band)))
        echo_shares = 2 * np.log(self._is_filled.sum() * turns * shifts) / np.maximum(member_signals, tiny)
        return np.sqrt(np.clip(1 - noise_shares, 0, 1) * np.clip(1 - echo_shares, 0, 1))

    def _detail(self, coefficients: np.ndarray) -> np.ndarray:
        """(n, C) with the same power in every ring, as far as the better classes hold signal."""
        powers = power(coefficients) @ self._near / (self.basis.freedoms @ self._near)
        return coefficients * self._signal_shares / np.sqrt(powers + np.float32(1e-30))

    @property
    def _is_filled(self) -> np.ndarray:
        return self.sums.members > 0

    @cached_property
    def _near(self) -> np.ndarray:
        """(C, C) sums over the coefficients of about the same ring."""
        rings = np.arange(len(self.basis.ring_shares)) @ self.basis.ring_shares
        return np.exp(-(((rings[:, None] - rings) / _SMOOTHING_RINGS) ** 2) / 2).astype(np.float32)

    @cached_property
    def _noise_powers(self) -> np.ndarray:
        """(K, C) what the members' noise leaves in `coefficients`, if it had no say in their poses."""
        gains = self.sums.gains
        return self.sums.noise_shares * gains / (gains + 1) ** 2 * self.basis.freedoms

    @cached_property
    def _signal_shares(self) -> np.ndarray:
        """(C,) the Wiener filter of the upper quartile of the classes."""
        noise = self._noise_powers[self._is_filled] @ self._near
        whole = power(self.coefficients)[self._is_filled] @ self._near
        return np.quantile(1 - noise / (whole + 1e-30), 0.75, axis=0).clip(1e-2).astype(np.float32)


def _searched(basis: Basis, classes: np.ndarray, templates: np.ndarray) -> Likeness:
    """Over rotation, mirror and shift."""
    spectra = basis.evaluate(classes)
    units = unit_rows(templates)
    frequencies = basis.frequencies
    search = RotationSearch(units, frequencies, angle_count(units, frequencies))
    step_px = lattice_spacing_px(basis.box, basis.band)
    origins_px = np.zeros((len(spectra), 2), np.float32)
    for shifts_px in shift_grid(_WIDEST_SHIFT * basis.box, step_px), shift_grid(step_px, step_px / 3):
        best = []
        for row in range(len(spectra)):
            moved = basis.expand_shifted(spectra[row : row + 1], origins_px[row : row + 1], shifts_px)[0]
            products = search.best_products(moved)
            best.append(np.unravel_index(products.argmax(), products.shape))
        shifts, sides, chosen = np.array(best).T
        origins_px = origins_px + shifts_px[shifts]
    own = unit_rows(basis.expand(spectra, origins_px))
    rows = np.arange(len(spectra))
    angles_rad, correlations = best_angles(cross_spectra(own, units, frequencies, rows, chosen, sides == 1))
    return Likeness(chosen, sides == 1, angles_rad, origins_px, correlations)


def fitted_gains(basis: Basis, images: np.ndarray, templates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(C,) the filter that lays (K, C) templates on (K, C) images, each pair with one of (K,) weights.

    Its logarithm is a parabola in the frequency. That undoes a scale, a B factor and the contrast of the
    solvent, and is too stiff to make one molecule of another.
    """
    rings = np.arange(len(basis.ring_shares))
    products, own, energies = (
        basis.ring_shares @ (weights @ values).astype(np.float64) + 1e-30
        for values in ((images * templates.conj()).real, power(images), power(templates))
    )
    products = np.maximum(products, 0.05 * np.sqrt(own * energies))  # a ring may disagree by chance
    fit = np.polynomial.Polynomial.fit(rings, np.log(products / energies), 2, w=products / np.sqrt(energies))
    return np.exp(fit(rings @ basis.ring_shares)).astype(np.float32)
