"""The likelihood of each image under each template, summed over origin, rotation, mirror and contrast.

A cell is one origin, mirror and template. Every cell gets a rough weight from its best rotation. A few cells
are then drawn by those weights and weighed exactly, which estimates the whole sum without bias.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    constant,
    exponential,
    highest,
    load,
    maximum,
    store,
    total,
    whole_lanes,
)
from mfvdm_cli.matching.borrowing import TEMPLATES_AT_ONCE
from mfvdm_cli.matching.mixture import COVERED, Mixture
from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, POSES, Matches, keep_agreeing_weights
from mfvdm_cli.parallel import Mapper, blocks, joined_blocks, serial_map
from mfvdm_cli.steerable.angles import sampled
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, cross_spectra, rotated_sums
from mfvdm_cli.steerable.search import angle_count

CONTRAST_PRECISION = 1 / 0.25**2  # of the Gaussian prior around 1: ice thickness varies by about so much
_LEAST_PROBABILITY = -20.0  # its log; keeps logs and ratios of probabilities finite
_STEPPED_WEIGHT = 1e-3  # nothing depends on where a lighter pose peaks
_ANGLES_PER_PERIOD = 6  # of the highest frequency, which holds little; a parabola does the rest
# Angles in a typical period, and the share of the energy, that rough weights rest on. They only choose the
# cells to weigh, and with twice the work the evidence would rise by a hundredth of a nat.
_SEARCH_ANGLES = 6
_FINE_SHARE = 0.98
_LATTICE_SHARE = 0.985
_CACHED_VALUES = 2**16  # products that are made at a time, so that they are still in the cache when read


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


class Poses(NamedTuple):
    """T of each of n images, heaviest first."""

    cells: Cells
    angles_rad: np.ndarray  # (n, T)
    contrasts: np.ndarray  # (n, T)
    weights: np.ndarray  # (n, T)
    peaks_px: np.ndarray  # (n, T, 2) the origin at which each would fit best
    log_ratios: np.ndarray  # (n,) of their sum against pure noise


@lru_cache(maxsize=1)
def _exponentials() -> np.ndarray:
    """Read from a random place on, these serve as fresh draws at no cost."""
    return np.random.default_rng(0).standard_exponential(2**16, np.float32)


@kernel
def _draw_cells(
    products: np.ndarray,
    first_cell: int,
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
    padded = scales.shape[1]
    last = keys.shape[1] - 1
    line = np.empty(padded, np.float32)
    precision = constant(CONTRAST_PRECISION)
    zero = constant(0.0)
    for row in range(len(images)):
        image = images[row]
        prior = constant(origin_priors[row])
        own = image * padded
        best = keys[image]
        found = cells[image]
        for mirror in range(2):
            side = (2 * row + mirror) * padded
            lucky = starts[row] + mirror * padded
            tops = constant(-np.inf)
            for m in range(0, padded, LANES):
                reach = maximum(load(products, side + m) + precision, zero)
                values = reach * reach * load(scales, own + m) + load(offsets, own + m) + prior
                values = values + load(draws, lucky + m)
                store(line, m, values)
                tops = maximum(tops, values)
            for first in range(0, padded if highest(tops) > best[last] else 0, LANES):
                for m in range(first, first + LANES if highest(load(line, first)) > best[last] else 0):
                    if line[m] > best[last]:
                        place = last
                        while place > 0 and best[place - 1] < line[m]:
                            best[place] = best[place - 1]
                            found[place] = found[place - 1]
                            rough[image, place] = rough[image, place - 1]
                            place -= 1
                        best[place] = line[m]
                        found[place] = first_cell + side + m
                        rough[image, place] = line[m] - draws[lucky + m]


@kernel
def _draw_angles(products: np.ndarray, scales: np.ndarray, uniforms: np.ndarray, out: np.ndarray) -> None:
    """For each cell's (A,) products: its log mean likelihood, an angle in steps, and the product there."""
    count = products.shape[1]
    precision = constant(CONTRAST_PRECISION)
    zero = constant(0.0)
    logs = np.empty(count, np.float32)
    chances = np.empty(count, np.float32)
    sums = np.empty(count // LANES, np.float32)
    for cell in range(len(products)):
        scale = constant(scales[cell])
        tops = zero
        for first in range(0, count, LANES):
            reach = maximum(load(products, cell * count + first) + precision, zero)
            store(logs, first, reach * reach * scale)
            tops = maximum(tops, reach * reach * scale)
        top = highest(tops)
        whole = np.float32(0)
        for first in range(0, count, LANES):
            values = exponential(maximum(load(logs, first) - constant(top), constant(2 * _LEAST_PROBABILITY)))
            store(chances, first, values)
            sums[first // LANES] = part = total(values)
            whole += part
        # rounding must not run off the end
        drawn = 0
        left = uniforms[cell] * whole * np.float32(1 - 1e-5)
        while drawn + LANES < count and left >= sums[drawn // LANES]:
            drawn, left = drawn + LANES, left - sums[drawn // LANES]
        while (drawn + 1) % LANES and left >= chances[drawn]:
            drawn, left = drawn + 1, left - chances[drawn]
        before = logs[drawn - 1]
        after = logs[drawn + 1 if drawn + 1 < count else 0]
        slope = (after - before) / 2
        curvature = max(2 * logs[drawn] - before - after, 0)
        # A peak narrower than the grid's step is found between its points; a broad one is left as drawn.
        step = min(max(slope * curvature / (curvature**2 + 1), -1), 1)
        peak = (
            logs[drawn]
            + step * (slope - curvature * step / 2)
            + np.log(2 * np.pi / (curvature + 2 * np.pi)) / 2
        )
        out[0, cell] = max(top + np.log(whole), peak) - np.log(count)
        out[1, cell] = drawn + step
        out[2, cell] = products[cell, drawn]


@kernel
def _steps(
    spectra: np.ndarray,
    mirrored: np.ndarray,
    angles_rad: np.ndarray,
    contrasts: np.ndarray,
    curvatures: np.ndarray,
    precisions: np.ndarray,
    longest_px: float,
    moves_px: np.ndarray,
) -> None:
    """Replace each pose's move off the prior's centre by its step. `spectra` (poses, 2, K) are of slopes."""
    for pose in range(len(spectra)):
        turn = complex(np.cos(angles_rad[pose]), np.sin(angles_rad[pose]))
        hand = 1 - 2 * mirrored[pose]
        precision = precisions[pose]
        along_x = along_y = complex(0)
        for k in range(spectra.shape[2] - 1, -1, -1):
            along_x = along_x * turn + spectra[pose, 0, k]
            along_y = along_y * turn + spectra[pose, 1, k]
        # In the template's frame, but for the mirror.
        move = complex(moves_px[pose, 0], moves_px[pose, 1]) * turn.conjugate()
        contrast = contrasts[pose]
        x = contrast * along_x.real - precision * move.real
        y = contrast * along_y.real - precision * move.imag * hand
        xx = contrast**2 * curvatures[pose, 0, 0] + precision
        xy = contrast**2 * curvatures[pose, 0, 1]
        yy = contrast**2 * curvatures[pose, 1, 1] + precision
        step = complex(yy * x - xy * y, hand * (xx * y - xy * x)) * turn * (1 / (xx * yy - xy**2))
        step *= min(1, longest_px / np.sqrt(step.real**2 + step.imag**2 + 1e-18))
        moves_px[pose, 0] = step.real
        moves_px[pose, 1] = step.imag


def _in_fourier_space(basis: Basis, templates: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of (M, C) templates: (M, rings) energies, (M, 2, C) slopes along x and y, and (M, 2, 2) curvatures.

    The last are of the log likelihood in a shift, in the template's own frame.
    """
    spectra = basis.evaluate(templates)
    disc = basis.disc
    powers = power(spectra)
    size = spectra.shape[1]
    x, y = per_px = (2 * np.pi / basis.box * np.array([disc.kx[:size], disc.ky[:size]])).astype(np.float32)
    slopes = basis.expand(
        (spectra[:, None] * (1j * per_px)).reshape(-1, size), np.zeros((2 * len(spectra), 2))
    )
    curvatures = powers @ np.array([x * x, x * y, x * y, y * y]).T
    return disc.ring_sums(powers), slopes.reshape(len(spectra), 2, -1), curvatures.reshape(-1, 2, 2)


class Matcher:
    """A mixture laid out for matching at origins that each stand for a square of `spacing_px`."""

    def __init__(
        self, mixture: Mixture, spacing_px: float, at_peaks: bool, mapper: Mapper = serial_map
    ) -> None:
        self.mixture = mixture
        self.spacing_px = spacing_px
        basis = mixture.basis
        templates = mixture.templates
        prior_precision = 1 / mixture.origin_prior.variance_px2
        angles = angle_count(templates, basis.frequencies, _SEARCH_ANGLES)
        share = _FINE_SHARE if at_peaks else _LATTICE_SHARE
        self.search = RotationSearch(templates, basis.frequencies, angles, share)
        energies, slopes, self._curvatures = joined_blocks(
            mapper, lambda some: _in_fourier_space(basis, templates[some]), len(templates), TEMPLATES_AT_ONCE
        )
        self._ring_energies = energies.T
        self._slopes = slopes.reshape(-1, slopes.shape[2])
        # An origin stands for its square; one that was put on a peak, for the peak's width at most.
        precisions = at_peaks * np.linalg.eigvalsh(self._curvatures) + prior_precision
        widths = np.minimum(precisions**-0.5, spacing_px / np.sqrt(2 * np.pi)) * np.sqrt(prior_precision)
        self._log_priors = np.log(mixture.template_shares / 2 * widths.prod(axis=1)).astype(np.float32)
        self._log_angle_shares = (
            -np.log1p(2 * np.pi * power(templates) @ basis.frequencies**2).astype("f4") / 2
        )

    def poses(
        self, origins: Origins, ctf_power: np.ndarray, picks_px: np.ndarray, rng: np.random.Generator
    ) -> Poses:
        """The prior of the origins centres on the picks."""
        # (n, M)
        rows = np.arange(len(picks_px))[:, None]
        energies = ctf_power @ self._ring_energies
        # With the contrast integrated out, a product p has the log ratio scale (p + precision)² + offset.
        scales = 0.5 / (energies + CONTRAST_PRECISION)
        offsets = self._log_priors - (CONTRAST_PRECISION + np.log1p(energies / CONTRAST_PRECISION)) / 2
        moves_px = origins.places_px - picks_px[origins.images]
        origin_priors = self.mixture.origin_prior.log_densities(np.sum(moves_px**2, axis=1)).astype(
            np.float32
        )
        cells, log_rarities = self._drawn(
            origins, origin_priors, scales, offsets + self._log_angle_shares, rng
        )
        logs, angles_rad, products = self._rotations(origins, cells, scales[rows, cells.templates], rng)
        logs += offsets[rows, cells.templates] + origin_priors[cells.origins] + log_rarities
        order = rows, np.argsort(-logs, axis=1, kind="stable")
        cells = Cells(*(part[order] for part in cells))
        logs = logs[order]
        angles_rad = angles_rad[order]
        contrasts = np.maximum(products[order] + CONTRAST_PRECISION, 0) * 2 * scales[rows, cells.templates]
        weights = np.exp(np.maximum(logs - logs[:, :1], 2 * _LEAST_PROBABILITY))
        sums = weights.sum(axis=1)
        weights /= sums[:, None]
        peaks_px = origins.places_px[cells.origins]
        heavy = weights > _STEPPED_WEIGHT
        stepping = Cells(*(part[heavy] for part in cells))
        peaks_px[heavy] += self.steps_px(
            origins, stepping, angles_rad[heavy], contrasts[heavy], moves_px[stepping.origins]
        )
        return Poses(cells, angles_rad, contrasts, weights, peaks_px, logs[:, 0] + np.log(sums))

    def matches(self, origins: Origins, poses: Poses, ctf_power: np.ndarray) -> Matches:
        """The poses, weighed against junk."""
        cells, angles_rad, contrasts, weights, peaks_px, particle_logs = poses
        rows = np.arange(len(weights))[:, None]
        places_px = origins.places_px[cells.origins]
        basis = self.mixture.basis
        own = origins.coefficients[cells.origins[:, 0]]
        best = (part[:, :1] for part in (cells.templates, cells.mirrored, angles_rad, contrasts))
        seen = rotated_sums(self.mixture.templates, basis.frequencies, len(rows), rows, *best)
        kinds = self.mixture.kind_log_ratios(own, seen, ctf_power)
        kinds[:, [PARTICLE, COVERED]] += particle_logs[:, None]
        log_ratios = kinds[:, PARTICLE] - np.maximum(kinds[:, EMPTY], kinds[:, CLUTTER])
        # A particle in an aggregate is of no more use than shapeless matter, and is taken to be as common.
        kinds[:, CLUTTER] = np.logaddexp(kinds[:, CLUTTER], kinds[:, COVERED]) - np.log(2)
        kinds = kinds[:, :COVERED] + np.log(self.mixture.kind_shares)
        evidence = np.logaddexp.reduce(kinds, axis=1)
        values = (
            angles_rad,
            places_px,
            contrasts,
            weights,
            np.einsum("nt,ntx->nx", keep_agreeing_weights(weights, places_px), peaks_px),
            np.exp(np.maximum(kinds - evidence[:, None], _LEAST_PROBABILITY)),
            evidence,
            log_ratios,
        )
        floats = (part.astype(np.float32) for part in values)
        return Matches(cells.templates.astype(np.int16), cells.mirrored, *floats)

    def _drawn(
        self,
        origins: Origins,
        origin_priors: np.ndarray,
        scales: np.ndarray,
        offsets: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[Cells, np.ndarray]:
        """Distinct cells by priority sampling, and (n, T) minus the log of each one's chance to be drawn."""
        (n, count) = (len(scales), whole_lanes(scales.shape[1]))
        draws = _exponentials()
        keys, rough = np.full((2, n, POSES + 1), -np.inf, np.float32)
        codes = np.repeat(
            2 * count * np.searchsorted(origins.images, np.arange(n))[:, None], POSES + 1, axis=1
        )
        starts = rng.integers(len(draws) - 2 * count, size=len(origins.images))
        terms = np.zeros((2, n, count), np.float32)
        terms[1] = -np.inf  # the columns that fill up the last vector are never drawn
        terms[0, :, : scales.shape[1]] = scales
        terms[1, :, : scales.shape[1]] = offsets
        for rows in blocks(len(starts), max(_CACHED_VALUES // count, 64)):
            products = self.search.padded_products(origins.coefficients[rows])
            first = 2 * count * rows.start
            own = origins.images[rows], origin_priors[rows]
            _draw_cells(products, first, *own, *terms, draws, starts[rows], keys, codes, rough)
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
        count = spectra.shape[2]
        out = np.empty((3, scales.size), np.float32)
        products = sampled(spectra.reshape(-1, count), tuple(range(count)), _ANGLES_PER_PERIOD)
        _draw_angles(products, scales.ravel(), rng.random(scales.size, np.float32), out)
        logs, steps, drawn = out.reshape(3, *scales.shape)
        return logs, steps * np.float32(2 * np.pi / products.shape[1]), drawn

    def steps_px(
        self,
        origins: Origins,
        cells: Cells,
        angles_rad: np.ndarray,
        contrasts: np.ndarray,
        moves_px: np.ndarray,
    ) -> np.ndarray:
        """(..., 2) Gauss-Newton steps to each pose's peak, from origins that far off the prior's centre."""
        along = 2 * cells.templates[..., None] + np.arange(2)
        pairs = cells.origins[..., None], along, cells.mirrored[..., None]
        spectra = cross_spectra(origins.coefficients, self._slopes, self.mixture.basis.frequencies, *pairs)
        steps_px = np.array(moves_px, np.float32, order="C")
        precisions = self.mixture.origin_prior.precisions(np.sum(steps_px**2, axis=-1))
        _steps(
            spectra.reshape(-1, *spectra.shape[-2:]),
            cells.mirrored.ravel(),
            angles_rad.ravel(),
            contrasts.ravel(),
            self._curvatures[cells.templates.ravel()],
            precisions.astype(np.float32).ravel(),
            float(self.spacing_px),
            steps_px.reshape(-1, 2),
        )
        return steps_px
