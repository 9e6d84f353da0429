"""The likelihood of each image under each template, over shift, rotation, mirror and contrast."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.matching.mixture import CLUTTER, EMPTY, PARTICLE, Matches, Mixture
from mfvdm_cli.steerable.angles import best_angles, waves
from mfvdm_cli.steerable.centring import COARSE_STEP_PX, coarse_band, shift_grid
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra
from mfvdm_cli.steerable.search import angle_count

CANDIDATES = 8
_SLOPE_STENCIL_PX = np.array([[0, 0], [0.25, 0], [0, 0.25]], np.float32)
_COARSE_TEMPLATES = 48  # the first ones were seeded to cover all views
_CONTRAST_PRECISION = 1 / 0.25**2  # of the Gaussian prior around 1
_SMALLEST_SIGMA_PX = 0.02
_CENTRED_SIGMA_PX = 0.2  # picks that scatter less than this are left where they are


def _lattice_neighbours(shifts_px: np.ndarray, step_px: float) -> np.ndarray:
    """(S, 2 axes, 2 sides) each point's neighbours on the lattice, or -1."""
    points = np.rint(shifts_px / step_px).astype(int)
    table = np.full((2 * np.abs(points).max() + 3,) * 2, -1)
    table[*points.T] = np.arange(len(points))
    around = points[:, None, None] + np.array([[[-1, 0], [1, 0]], [[0, -1], [0, 1]]])
    return table[around[..., 0], around[..., 1]]


class Candidates(NamedTuple):
    """Each image's T best templates, best first. Every array is (n, T) unless it says otherwise."""

    templates: np.ndarray
    mirrored: np.ndarray
    angles_rad: np.ndarray
    origins_px: np.ndarray  # (n, T, 2)
    contrasts: np.ndarray
    odds: np.ndarray  # log prior times likelihood, against the residual variance alone
    coefficients: np.ndarray  # (n, C) of the image, near the first origin


class Matcher:
    """A mixture laid out for matching on one square lattice of shifts.

    Only the first `searched` shifts are compared with every template; the others serve to find a peak.
    """

    def __init__(self, mixture: Mixture, shifts_px: np.ndarray, searched: int | None = None) -> None:
        self.mixture, self._shifts_px, self._searched = mixture, shifts_px, slice(searched)
        self._step_px = float(np.hypot(*shifts_px[1])) if len(shifts_px) > 1 else 1.0
        self._around = _lattice_neighbours(shifts_px, self._step_px)
        self._sigma_px = max(mixture.shift_sigma_px, _SMALLEST_SIGMA_PX)
        basis, noise = mixture.basis, mixture.residual_variances
        self._targets = mixture.templates / noise
        whitened = mixture.templates / np.sqrt(noise)
        self._search = RotationSearch(
            self._targets, basis.frequencies, angle_count(whitened, basis.frequencies)
        )
        self._ring_energies = basis.disc.ring_sums(power(basis.evaluate(whitened))).T  # (rings, M)
        waves_per_px = 2 * np.pi * np.arange(len(self._ring_energies)) / basis.box
        # How sharply a template's likelihood peaks, in angle and along one axis of shift.
        self.angle_precisions = power(whitened) @ basis.frequencies**2
        self.shift_precisions = waves_per_px**2 / 2 @ self._ring_energies
        volume = -np.log1p(2 * np.pi * self.angle_precisions) / 2 - np.log1p(
            self.shift_precisions * self._sigma_px**2
        )
        self._log_priors = (np.log(mixture.template_shares / 2) + volume).astype(np.float32)

    def _log_odds(self, products: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """With the contrast integrated out."""
        p = _CONTRAST_PRECISION
        return (np.maximum(products + p, 0) ** 2 / (energies + p) - p - np.log1p(energies / p)) / 2

    def candidates(
        self, spectra: np.ndarray, ctf_power: np.ndarray, centres_px: np.ndarray, picks_px: np.ndarray
    ) -> Candidates:
        """Search the lattice around (n, 2) centres. The prior of each origin is centred on its pick."""
        basis, n = self.mixture.basis, len(spectra)
        rows = np.arange(n)[:, None]
        shifted = basis.expand_shifted(spectra, centres_px, self._shifts_px)
        moves_px = (centres_px - picks_px)[:, None] + self._shifts_px
        penalties = np.sum(moves_px**2, axis=2) / (2 * self._sigma_px**2)  # (n, S)
        energies = ctf_power @ self._ring_energies  # (n, M)

        templates, mirrored, places = self._shortlist(
            shifted[:, self._searched], penalties[:, self._searched], energies
        )
        angles_rad, products, offsets_px = self._peaks(shifted, moves_px, templates, mirrored, places)
        origins_px = centres_px[:, None] + self._shifts_px[places] + offsets_px
        energies = energies[rows, templates]
        odds = self._log_odds(products, energies) + self._log_priors[templates]
        odds -= np.sum((origins_px - picks_px[:, None]) ** 2, axis=2) / (2 * self._sigma_px**2)
        order = np.argsort(-odds, axis=1, kind="stable")
        contrasts = (products + _CONTRAST_PRECISION) / (energies + _CONTRAST_PRECISION)
        ordered = (x[rows, order] for x in (templates, mirrored, angles_rad, origins_px, contrasts, odds))
        return Candidates._make([*ordered, shifted[rows, places[rows, order[:, :1]]][:, 0]])

    def match(
        self, spectra: np.ndarray, ctf_power: np.ndarray, centres_px: np.ndarray, picks_px: np.ndarray
    ) -> Matches:
        """The candidates weighed against each other and against junk."""
        found = self.candidates(spectra, ctf_power, centres_px, picks_px)
        templates, mirrored, angles_rad, origins_px, contrasts, odds, coefficients = found
        # An image has one origin, so only the templates that agree with the best about it get its vote.
        weights = np.exp(odds - odds[:, :1])
        weights *= (np.linalg.norm(origins_px - origins_px[:, :1], axis=2) < 1.5) & (weights > 1e-8)
        weights /= weights.sum(axis=1, keepdims=True)
        kinds = self.mixture.kind_odds(coefficients, ctf_power)
        kinds[:, PARTICLE] += np.logaddexp.reduce(odds, axis=1)
        fits = kinds[:, PARTICLE] - np.maximum(kinds[:, EMPTY], kinds[:, CLUTTER])
        kinds += np.log(self.mixture.kind_shares)
        evidence = np.logaddexp.reduce(kinds, axis=1)
        sharpness = self.shift_precisions[templates[:, 0]] * self._sigma_px**2
        return Matches(
            templates,
            mirrored,
            angles_rad,
            weights.astype(np.float32),
            np.einsum("nt,ntx->nx", weights, origins_px).astype(np.float32),
            (sharpness / (1 + sharpness)).astype(np.float32),
            np.clip(contrasts[:, 0], 0.3, 2).astype(np.float32),
            np.exp(np.maximum(kinds - evidence[:, None], -20)).astype(np.float32),
            evidence.astype(np.float32),
            fits.astype(np.float32),
        )

    def _shortlist(
        self, shifted: np.ndarray, penalties: np.ndarray, energies: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """(n, T) the best templates on the grid of angles and shifts, their mirrors and lattice points."""
        n, count = energies.shape
        products = self._search.best_products(shifted.reshape(-1, shifted.shape[2])).reshape(n, -1, 2, count)
        products -= penalties[:, :, None, None]
        odds = self._log_odds(products.max(axis=1), energies[:, None]) + self._log_priors
        odds = odds.reshape(n, -1)
        best = np.argsort(-odds, axis=1)[:, :CANDIDATES]
        mirrored, templates = np.divmod(best, count)
        places = products[np.arange(n)[:, None], :, mirrored, templates].argmax(axis=2)
        return templates, mirrored == 1, places

    def _peaks(
        self,
        shifted: np.ndarray,
        moves_px: np.ndarray,
        templates: np.ndarray,
        mirrored: np.ndarray,
        places: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Between the grid's points: (n, T) angles, (n, T) inner products and (n, T, 2) steps in pixels."""
        flat, rows = shifted.reshape(-1, shifted.shape[2]), np.arange(len(shifted))[:, None]

        def spectra_at(points: np.ndarray) -> np.ndarray:
            query_rows = rows * shifted.shape[1] + points
            return cross_spectra(
                flat, self._targets, self.mixture.basis.frequencies, query_rows, templates, mirrored
            )

        middle = spectra_at(places)
        angles_rad, products = best_angles(middle)
        offsets_px = np.zeros((*places.shape, 2), np.float32)
        if len(self._shifts_px) == 1:
            return angles_rad, products, offsets_px
        turns = waves(angles_rad, np.arange(middle.shape[2]))
        gain = np.zeros_like(products)
        curvature = self.shift_precisions[templates].astype(np.float32) * self._step_px**2
        reach = max(0.7, 1 / self._step_px)  # in steps
        for axis in range(2):
            sides = self._around[places, axis].transpose(2, 0, 1)
            before, after = (
                np.einsum("ntk,ntk->nt", spectra_at(np.maximum(side, 0)).view(np.float32), turns)
                if side.max() >= 0
                else products
                for side in sides
            )
            # At the lattice's edge the template's own sharpness stands in for the missing sample.
            before = np.where(sides[0] < 0, 2 * products - after - curvature, before)
            after = np.where(sides[1] < 0, 2 * products - before - curvature, after)
            slope, curve = (after - before) / 2, np.maximum(2 * products - before - after, curvature / 4)
            here_px = moves_px[rows, places, axis]
            pull = self._step_px / self._sigma_px**2
            offset = np.clip((slope - pull * here_px) / (curve + pull * self._step_px), -reach, reach)
            offset *= (sides >= 0).any(axis=0)
            gain += offset * (slope - curve * offset / 2)
            offsets_px[..., axis] = offset * self._step_px
        return angles_rad, products + gain, offsets_px


class Search:
    """Matching near each image's last origin and, where that fits poorly, wherever a coarse search leads."""

    def __init__(self, mixture: Mixture, max_shift_px: float, wide_below_fit: float) -> None:
        self.mixture, self._wide_below_fit = mixture, wide_below_fit
        self._movable = max_shift_px > 0 and mixture.shift_sigma_px > _CENTRED_SIGMA_PX
        if not self._movable:
            mixture = replace(mixture, shift_sigma_px=0.0)
        self._near = Matcher(mixture, _SLOPE_STENCIL_PX[: 3 if self._movable else 1], searched=1)
        reach_px = min(3.5 * mixture.shift_sigma_px, max_shift_px)
        self._max_shift_px, self._far = max_shift_px, None
        if wide_below_fit > -np.inf and reach_px >= COARSE_STEP_PX:
            # A search of every image must be quick; one of the poor fits alone can be thorough.
            count = _COARSE_TEMPLATES if wide_below_fit == np.inf else len(mixture.templates)
            coarse = mixture.coarse(coarse_band(mixture.basis.box), count)
            self._far = Matcher(coarse, shift_grid(reach_px, COARSE_STEP_PX))

    def match(
        self, spectra: np.ndarray, ctf_power: np.ndarray, origins_px: np.ndarray, picks_px: np.ndarray
    ) -> tuple[Matches, int]:
        """The matches, and how many particles the wide search moved."""
        moves_px = (origins_px - picks_px) * self._movable
        moves_px *= np.minimum(1, self._max_shift_px / np.maximum(np.hypot(*moves_px.T), 1e-6))[:, None]
        matches = self._near.match(spectra, ctf_power, picks_px + moves_px, picks_px)
        rows = np.flatnonzero(matches.fits < self._wide_below_fit)
        if self._far is None or not len(rows):
            return matches, 0
        proposed_px = self._far.match(
            spectra[rows], ctf_power[rows], picks_px[rows], picks_px[rows]
        ).origins_px
        elsewhere = np.hypot(*(proposed_px - matches.origins_px[rows]).T) > 1
        if not len(rows := rows[elsewhere]):
            return matches, 0
        others = self._near.match(spectra[rows], ctf_power[rows], proposed_px[elsewhere], picks_px[rows])
        better = others.particle_odds > matches.particle_odds[rows]
        matches.assign(rows[better], others[better])
        return matches, int(np.count_nonzero(others.kinds[better, PARTICLE] > 0.5))
