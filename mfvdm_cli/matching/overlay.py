"""Laying templates on each other, over shift, rotation and mirror.

Places on a template are complex numbers here, x + iy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.matching.likelihood import Cells, Matcher
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_prior import NO_TAIL
from mfvdm_cli.matching.origin_search import lattice_origins, lattice_spacing_px, shift_grid
from mfvdm_cli.steerable.angles import best_angles


def mirrored_places(places: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
    """Mirror the places for which the flag is set."""
    return np.where(mirrored, places.conj(), places)


def as_x_and_y(places: np.ndarray) -> np.ndarray:
    """Turn (...) complex places into (..., 2) real ones."""
    return np.stack([places.real, places.imag], axis=-1)


def move_templates(mixture: Mixture, moves_px: np.ndarray) -> Mixture:
    """Move each template by its own of (M,) complex shifts. What leaves the mask is lost."""
    basis = mixture.basis
    return replace(mixture, templates=basis.expand(basis.evaluate(mixture.templates), as_x_and_y(moves_px)))


class Overlays(NamedTuple):
    """The poses of moved templates on fixed ones, as those of images on templates. Arrays are (pairs,)."""

    mirrored: np.ndarray
    angles_rad: np.ndarray
    origins_px: np.ndarray  # x + iy
    correlations: np.ndarray


class OverlaySearch:
    """Compares K of a mixture's M templates, moved to each of S shifts, with all M."""

    def __init__(self, mixture: Mixture, moved: np.ndarray, reach_px: float) -> None:
        """Correlate the templates numbered in (K,) `moved`, shifted by up to `reach_px`, with all."""
        basis = mixture.basis
        wide_prior = replace(mixture, shift_sigma_px=reach_px, shift_freedoms=NO_TAIL)
        self._matcher = Matcher(wide_prior, lattice_spacing_px(basis.box, basis.band), at_peaks=False)
        self._moved = moved
        self._lengths = np.linalg.norm(mixture.templates, axis=1) + 1e-6
        self.shifts_px = shift_grid(reach_px, self._matcher.spacing_px)
        at_rest = np.zeros((len(moved), 2), np.float32)
        spectra = basis.evaluate(mixture.templates[moved])
        self._origins = lattice_origins(self._matcher, spectra, at_rest, self.shifts_px)
        products = self._matcher.search.best_products(self._origins.coefficients)
        products = products.reshape(len(moved), len(self.shifts_px), 2, len(self._lengths))
        # (K, S, 2, M) at the best rotation, without and with a mirror.
        self.correlations = products / self._lengths / self._lengths[moved, None, None, None]

    def best_overlays(self, places: np.ndarray, fixed: np.ndarray) -> Overlays:
        """Find the exact pose of each pair: a place among the K moved templates, and a fixed template."""
        by_pair = self.correlations[places, :, :, fixed].reshape(len(places), -1)
        shifts, mirrors = np.divmod(by_pair.argmax(axis=1), 2)
        cells = Cells(places * len(self.shifts_px) + shifts, mirrors == 1, fixed)
        angles_rad, peaks = best_angles(self._matcher.cross_spectra(self._origins, cells))
        contrasts = peaks / self._lengths[fixed] ** 2
        lattice_px = self.shifts_px[shifts]
        steps_px = self._matcher.steps_px(self._origins, cells, angles_rad, contrasts, lattice_px)
        correlations = peaks / self._lengths[fixed] / self._lengths[self._moved[places]]
        return Overlays(cells.mirrored, angles_rad, (lattice_px + steps_px) @ [1, 1j], correlations)
