"""The likelihood of each image under each template, summed over origin, rotation, mirror and contrast.

A cell is one origin, mirror and template. Every cell gets a rough weight from its best rotation. A few cells
are then drawn by those weights and weighed exactly, which estimates the whole sum without bias.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, POSES, Matches, agreeing_weights
from mfvdm_cli.steerable.angles import angle_grid, waves
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra, rotated_sums
from mfvdm_cli.steerable.search import angle_count

CONTRAST_PRECISION = 1 / 0.25**2  # of the Gaussian prior around 1: ice thickness varies by about so much
_NEGLIGIBLE_NATS = 9.0  # below the best rotation
_LEAST_PROBABILITY = -20.0  # its log; keeps logs and ratios of probabilities finite
_NARROWEST_PRIOR_PX = 0.02


class Origins(NamedTuple):
    """The R places at which n images are tried, sorted by image; each image has one at least."""

    images: np.ndarray  # (R,)
    places_px: np.ndarray  # (R, 2)
    coefficients: np.ndarray  # (R, C) of the image centred there


class Cells(NamedTuple):
    """Every array is (n, T)."""

    origins: np.ndarray  # rows of an `Origins`
    mirrored: np.ndarray
    templates: np.ndarray


@lru_cache(maxsize=1)
def _exponentials() -> np.ndarray:
    """Read from a random place on, these serve as fresh draws at no cost."""
    return np.random.default_rng(0).standard_exponential(2**16, np.float32)


@kernel
def _draw_cells(
    products: np.ndarray,
    images: np.ndarray,
    origin_priors: np.ndarray,
    scales: np.ndarray,
    offsets: np.ndarray,
    draws: np.ndarray,
    starts: np.ndarray,
    keys: np.ndarray,
    cells: np.ndarray,
    rough: np.ndarray,
) -> None:
    """Keep each image's cells of highest key, which is the rough log weight plus an exponential draw."""
    count, last = scales.shape[1], keys.shape[1] - 1
    line = np.empty(count, np.float32)
    for row in range(len(images)):
        image = images[row]
        scale, offset = scales[image], offsets[image]
        for mirror in range(2):
            values, lucks = products[row, mirror], draws[starts[row] + mirror * count :]
            prior, worst, better = origin_priors[row], keys[image, last], 0
            for m in range(count):
                reach = max(values[m] + np.float32(CONTRAST_PRECISION), np.float32(0))
                line[m] = reach * reach * scale[m] + offset[m] + prior + lucks[m]
                better += line[m] > worst
            for m in range(count if better else 0):
                if line[m] > keys[image, last]:
                    place = last
                    while place > 0 and keys[image, place - 1] < line[m]:
                        keys[image, place], cells[image, place] = (
                            keys[image, place - 1],
                            cells[image, place - 1],
                        )
                        rough[image, place] = rough[image, place - 1]
                        place -= 1
                    keys[image, place], cells[image, place] = line[m], (2 * row + mirror) * count + m
                    rough[image, place] = line[m] - lucks[m]


@kernel
def _draw_angles(products: np.ndarray, scales: np.ndarray, uniforms: np.ndarray, out: np.ndarray) -> None:
    """For each cell's (A,) products: its log mean likelihood, an angle in steps, and the product there."""
    count = products.shape[1]
    logs, running = np.empty(count, np.float32), np.empty(count, np.float32)
    for cell in range(len(products)):
        values, scale = products[cell], scales[cell]
        for angle in range(count):
            reach = max(values[angle] + np.float32(CONTRAST_PRECISION), np.float32(0))
            logs[angle] = reach * reach * scale
        top, total = logs[0], np.float32(0)
        for angle in range(count):
            if logs[angle] > top:
                top = logs[angle]
        for angle in range(count):
            if logs[angle] > top - _NEGLIGIBLE_NATS:
                total += np.exp(logs[angle] - top)
            running[angle] = total
        drawn = min(np.searchsorted(running, uniforms[cell] * total, side="right"), count - 1)
        before, after = logs[drawn - 1], logs[(drawn + 1) % count]
        slope, curvature = (after - before) / 2, max(2 * logs[drawn] - before - after, 0)
        # A peak narrower than the grid's step is found between its points; a broad one is left as drawn.
        step = min(max(slope * curvature / (curvature**2 + 1), -1), 1)
        peak = (
            logs[drawn]
            + step * (slope - curvature * step / 2)
            + np.log(2 * np.pi / (curvature + 2 * np.pi)) / 2
        )
        out[0, cell] = max(top + np.log(total), peak) - np.log(count)
        out[1, cell], out[2, cell] = drawn + step, values[drawn]


class Matcher:
    """A mixture laid out for matching at origins that each stand for a square of `spacing_px`."""

    def __init__(self, mixture: Mixture, spacing_px: float, at_peaks: bool) -> None:
        self.mixture, self.spacing_px = mixture, spacing_px
        basis, templates, disc = mixture.basis, mixture.templates, mixture.basis.disc
        self._prior_precision = max(mixture.shift_sigma_px, _NARROWEST_PRIOR_PX) ** -2
        self.search = RotationSearch(templates, basis.frequencies, angle_count(templates, basis.frequencies))
        spectra = basis.evaluate(templates)
        powers = power(spectra)
        self._ring_energies = disc.ring_sums(powers).T  # (rings, M)
        x, y = per_px = (2 * np.pi / basis.box * np.array([disc.kx, disc.ky])[:, : powers.shape[1]]).astype(
            "f4"
        )
        slopes = (spectra * (1j * per_px[:, None])).reshape(-1, powers.shape[1])
        self._slopes = basis.expand(slopes, np.zeros((len(slopes), 2)))  # (2 M, C) along x, then along y
        # (M, 2, 2) of the log likelihood in a shift, in the template's own frame
        self._curvatures = (powers @ np.array([x * x, x * y, x * y, y * y]).T).reshape(-1, 2, 2)
        # An origin stands for its square; one that was put on a peak, for the peak's width at most.
        precisions = at_peaks * np.linalg.eigvalsh(self._curvatures) + self._prior_precision
        widths = np.minimum(precisions**-0.5, spacing_px / np.sqrt(2 * np.pi)) * np.sqrt(
            self._prior_precision
        )
        self._log_priors = np.log(mixture.template_shares / 2 * widths.prod(axis=1)).astype(np.float32)
        self._log_angle_shares = (
            -np.log1p(2 * np.pi * power(templates) @ basis.frequencies**2).astype("f4") / 2
        )

    def match(
        self, origins: Origins, ctf_power: np.ndarray, picks_px: np.ndarray, rng: np.random.Generator
    ) -> tuple[Matches, np.ndarray]:
        """The matches, and (n, T, 2) the origin at which each pose peaks. The prior centres on the picks."""
        rows, energies = np.arange(len(picks_px))[:, None], ctf_power @ self._ring_energies  # (n, M)
        # With the contrast integrated out, a product p has the log ratio scale (p + precision)² + offset.
        scales = 0.5 / (energies + CONTRAST_PRECISION)
        offsets = self._log_priors - (CONTRAST_PRECISION + np.log1p(energies / CONTRAST_PRECISION)) / 2
        moves_px = origins.places_px - picks_px[origins.images]
        origin_priors = (-np.sum(moves_px**2, axis=1) * self._prior_precision / 2).astype(np.float32)
        cells, log_rarities = self._drawn(
            origins, origin_priors, scales, offsets + self._log_angle_shares, rng
        )
        logs, angles_rad, products = self._rotations(origins, cells, scales[rows, cells.templates], rng)
        logs += offsets[rows, cells.templates] + origin_priors[cells.origins] + log_rarities
        order = rows, np.argsort(-logs, axis=1, kind="stable")
        cells, logs, angles_rad = Cells(*(part[order] for part in cells)), logs[order], angles_rad[order]
        contrasts = np.maximum(products[order] + CONTRAST_PRECISION, 0) * 2 * scales[rows, cells.templates]
        places_px = origins.places_px[cells.origins]
        peaks_px = places_px + self.steps_px(origins, cells, angles_rad, contrasts, moves_px[cells.origins])

        total = logsumexp(logs, axis=1)
        weights = np.exp(np.maximum(logs - total[:, None], 2 * _LEAST_PROBABILITY))
        basis, own = self.mixture.basis, origins.coefficients[cells.origins[:, 0]]
        best = (part[:, :1] for part in (cells.templates, cells.mirrored, angles_rad, contrasts))
        seen = rotated_sums(self.mixture.templates, basis.frequencies, len(rows), rows, *best)
        kinds = self.mixture.kind_log_ratios(own, own - seen * (ctf_power @ basis.ring_shares), ctf_power)
        kinds[:, PARTICLE] += total
        log_ratios = kinds[:, PARTICLE] - np.maximum(kinds[:, EMPTY], kinds[:, CLUTTER])
        kinds += np.log(self.mixture.kind_shares)
        evidence = np.logaddexp.reduce(kinds, axis=1)
        values = (
            angles_rad,
            places_px,
            contrasts,
            weights,
            np.einsum("nt,ntx->nx", agreeing_weights(weights, places_px), peaks_px),
            np.exp(np.maximum(kinds - evidence[:, None], _LEAST_PROBABILITY)),
            evidence,
            log_ratios,
        )
        floats = (part.astype(np.float32) for part in values)
        return Matches(cells.templates.astype(np.int16), cells.mirrored, *floats), peaks_px

    def _drawn(
        self,
        origins: Origins,
        origin_priors: np.ndarray,
        scales: np.ndarray,
        offsets: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Cells, np.ndarray]:
        """Distinct cells by priority sampling, and (n, T) minus the log of each one's chance to be drawn."""
        (n, count), draws = scales.shape, _exponentials()
        keys, rough = np.full((2, n, POSES + 1), -np.inf, np.float32)
        codes = np.repeat(
            2 * count * np.searchsorted(origins.images, np.arange(n))[:, None], POSES + 1, axis=1
        )
        starts = rng.integers(len(draws) - 2 * count, size=len(origins.images))
        products = self.search.padded_products(origins.coefficients)
        _draw_cells(
            products, origins.images, origin_priors, scales, offsets, draws, starts, keys, codes, rough
        )
        filled = np.isfinite(rough[:, :-1])  # a tiny model has fewer cells than poses
        rarities = np.where(filled, np.maximum(keys[:, -1:] - np.where(filled, rough[:, :-1], 0), 0), -np.inf)
        sides, templates = np.divmod(codes[:, :-1], count)
        return Cells(sides // 2, sides % 2 == 1, templates), rarities

    def cross_spectra(self, origins: Origins, cells: Cells) -> np.ndarray:
        """(n, T, K) from which each cell's product at any rotation follows."""
        frequencies = self.mixture.basis.frequencies
        return cross_spectra(
            origins.coefficients,
            self.mixture.templates,
            frequencies,
            cells.origins,
            cells.templates,
            cells.mirrored,
        )

    def _rotations(
        self, origins: Origins, cells: Cells, scales: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(n, T) each: a cell's log likelihood over all rotations, one drawn by it, and the product there."""
        spectra = self.cross_spectra(origins, cells)
        grid, out = angle_grid(tuple(range(spectra.shape[2]))), np.empty((3, scales.size), np.float32)
        products = spectra.view(np.float32).reshape(scales.size, -1) @ grid
        _draw_angles(products, scales.ravel(), rng.random(scales.size, np.float32), out)
        logs, steps, drawn = out.reshape(3, *scales.shape)
        return logs, steps * np.float32(2 * np.pi / grid.shape[1]), drawn

    def steps_px(
        self,
        origins: Origins,
        cells: Cells,
        angles_rad: np.ndarray,
        contrasts: np.ndarray,
        moves_px: np.ndarray,
    ) -> np.ndarray:
        """(n, T, 2) Gauss-Newton steps to each pose's peak, from origins that far off the prior's centre."""
        along = cells.templates + len(self.mixture.templates) * np.arange(2)[:, None, None]
        frequencies = self.mixture.basis.frequencies
        spectra = cross_spectra(
            origins.coefficients, self._slopes, frequencies, cells.origins, along, cells.mirrored
        )
        slopes = np.einsum(
            "antk,ntk->ant", spectra.view(np.float32), waves(angles_rad, np.arange(spectra.shape[3]))
        )
        turns, hands = np.exp(1j * angles_rad), np.where(cells.mirrored, -1, 1)
        moves = (moves_px @ [1, 1j]) / turns  # in the template's frame, but for the mirror
        x = contrasts * slopes[0] - self._prior_precision * moves.real
        y = contrasts * slopes[1] - self._prior_precision * moves.imag * hands
        curvatures = contrasts[..., None, None] ** 2 * self._curvatures[cells.templates]
        (xx, xy), (_, yy) = np.moveaxis(curvatures + self._prior_precision * np.eye(2), (2, 3), (0, 1))
        steps = (yy * x - xy * y + 1j * hands * (xx * y - xy * x)) / (xx * yy - xy**2) * turns
        steps *= np.minimum(1, self.spacing_px / np.maximum(np.abs(steps), 1e-9))
        return np.stack([steps.real, steps.imag], axis=-1).astype(np.float32)
