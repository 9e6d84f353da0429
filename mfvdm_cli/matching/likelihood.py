"""The E-step: each image's likelihood, summed over template, origin, rotation, mirror and contrast.

A *cell* is one origin, mirror and template. Every cell gets a rough weight from its best rotation. A few
cells are then drawn by those weights and weighed exactly, which estimates the whole sum without bias. See
"E-step" and "Junk" in docs/method.md.

With the contrast integrated out, an inner product p between an image and a template has the log likelihood
ratio `scale * (p + λ)² + offset`, where λ is `CONTRAST_PRECISION`. The scale and the offset depend on the
template's energy under the image's CTF.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.kernels.lanes import round_up_to_lanes
from mfvdm_cli.matching.borrowing import TEMPLATES_AT_ONCE
from mfvdm_cli.matching.mixture import AGGREGATE, Mixture
from mfvdm_cli.matching.pose_kernels import (
    CONTRAST_PRECISION,
    LEAST_LOG_PROBABILITY,
    draw_angles,
    draw_cells,
    step_to_peaks,
)
from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, POSES, Matches, keep_agreeing_weights
from mfvdm_cli.matching.smears import SmearedTemplates
from mfvdm_cli.parallel import Mapper, cut_into_blocks, map_and_join_blocks, serial_map
from mfvdm_cli.steerable.angles import sample_on_angle_grid
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, compute_cross_spectra, sum_aligned_coefficients
from mfvdm_cli.steerable.search import choose_angle_count

# Only poses with more than this weight are stepped to their peak. Nothing depends on where the others peak.
_LEAST_STEPPED_WEIGHT = 1e-3
# Exact weights use this many angles per period of the highest angular frequency. That frequency holds little
# signal, and a parabola does the rest.
_EXACT_ANGLES_PER_PERIOD = 6
# Rough weights use this many angles per period of a typical angular frequency, and the components that hold
# these shares of the templates' energy. They only choose the cells to weigh: with twice the work, the
# evidence would rise by a hundredth of a nat.
_ROUGH_ANGLES_PER_PERIOD = 6
_ROUGH_SHARE_AT_PEAKS = 0.98
_ROUGH_SHARE_ON_LATTICE = 0.985
# About so many products are made at a time, so that they are still in the cache when they are read.
_CACHED_PRODUCTS = 2**16


class Origins(NamedTuple):
    """The R origins at which n images are tried. They are sorted by image, and each image has one or more."""

    images: np.ndarray  # (R,) the image that each origin belongs to.
    places_px: np.ndarray  # (R, 2) the origins themselves.
    coefficients: np.ndarray  # (R, C) the image, centred at that origin.


class Cells(NamedTuple):
    """Combinations of an origin, a mirror and a template. The three arrays have one shape, usually (n, T)."""

    origins: np.ndarray  # Rows of an `Origins`.
    mirrored: np.ndarray
    templates: np.ndarray


class Poses(NamedTuple):
    """The T poses of each of n images, with the likeliest first, before they are weighed against junk."""

    cells: Cells
    angles_rad: np.ndarray  # (n, T)
    contrasts: np.ndarray  # (n, T)
    weights: np.ndarray  # (n, T) probabilities that sum to 1 for each image.
    peaks_px: np.ndarray  # (n, T, 2) the origin at which each pose would fit best.
    log_ratios: np.ndarray  # (n,) the log likelihood ratio of the sum over all poses against pure noise.


class Matcher:
    """A mixture that has been prepared for matching many images against it."""

    def __init__(
        self, mixture: Mixture, spacing_px: float, at_peaks: bool, mapper: Mapper = serial_map
    ) -> None:
        """Prepare for origins that each stand for a square of width `spacing_px`.

        With `at_peaks`, the origins have been put on peaks of the likelihood and not on a lattice. Each then
        stands for no more than the width of its peak.
        """
        self.mixture = mixture
        self.spacing_px = spacing_px
        basis = mixture.basis
        templates = mixture.templates
        self._angle_count = choose_angle_count(templates, basis.frequencies, _ROUGH_ANGLES_PER_PERIOD)
        share = _ROUGH_SHARE_AT_PEAKS if at_peaks else _ROUGH_SHARE_ON_LATTICE
        self.search = RotationSearch(templates, basis.frequencies, self._angle_count, share)

        ring_energies, derivatives, self._curvatures = map_and_join_blocks(
            mapper,
            lambda block: _analyse_templates(basis, templates[block]),
            len(templates),
            TEMPLATES_AT_ONCE,
        )
        self._ring_energies = ring_energies.T
        self._derivatives = derivatives.reshape(-1, derivatives.shape[2])
        self._log_priors = self._compute_log_priors(at_peaks=at_peaks)
        # The log of the share of all rotations that a template's peak covers. It turns the likelihood at the
        # best rotation into a rough mean over rotations.
        angular_sharpness = 2 * np.pi * compute_power(templates) @ basis.frequencies**2
        self._log_angle_shares = -np.log1p(angular_sharpness).astype(np.float32) / 2

    def _compute_log_priors(self, *, at_peaks: bool) -> np.ndarray:
        """Return the (M,) log prior of one cell of each template, for the most probable origin."""
        # With this precision, a prior that is narrower than a cell gives the cell a probability of 1, and no
        # more. Anything above 1 would be evidence that even pure noise gets.
        prior_precision = self.mixture.origin_prior.peak_precision
        if at_peaks:
            peak_precisions = np.linalg.eigvalsh(self._curvatures)
        else:
            peak_precisions = np.zeros(self._curvatures.shape[:2], self._curvatures.dtype)
        # Each width is that of a Gaussian of the same area, along one of the peak's two axes.
        widths_px = np.minimum(
            (peak_precisions + prior_precision) ** -0.5, self.spacing_px / np.sqrt(2 * np.pi)
        )
        shares_of_prior = (widths_px * np.sqrt(prior_precision)).prod(axis=1)
        shares_per_mirror = self.mixture.template_shares / 2
        return np.log(shares_per_mirror * shares_of_prior).astype(np.float32)

    @cached_property
    def _smeared(self) -> SmearedTemplates:
        return SmearedTemplates(self.mixture.basis, self.mixture.templates, self._angle_count)

    def poses(
        self,
        origins: Origins,
        ctf_power: np.ndarray,
        picks_px: np.ndarray,
        rng: np.random.Generator,
        smears: np.ndarray | None = None,
    ) -> Poses:
        """Draw T poses for each of n images from among its origins, and weigh them.

        `ctf_power` is (n, rings). The prior of each image's origin centres on its row of the (n, 2) picks.
        The images may have (n,) `smears`; see `smears.py`.
        """
        rows = np.arange(len(picks_px))[:, None]
        energies = ctf_power @ self._ring_energies
        scales = 0.5 / (energies + CONTRAST_PRECISION)
        offsets = self._log_priors - (CONTRAST_PRECISION + np.log1p(energies / CONTRAST_PRECISION)) / 2
        moves_px = origins.places_px - picks_px[origins.images]
        squared_moves_px2 = np.sum(moves_px**2, axis=1)
        origin_priors = self.mixture.origin_prior.log_densities(squared_moves_px2).astype(np.float32)

        rough_offsets = offsets + self._log_angle_shares
        if smears is None:
            cells, log_corrections = _draw_cells(
                self.search, origins, origin_priors, scales, rough_offsets, rng
            )
            spectra = self.cross_spectra(origins, cells)
        else:
            smeared = self._smeared
            extended = smeared.extend_images(origins.coefficients, origins.images, ctf_power, smears)
            cells, log_corrections = _draw_cells(
                smeared.search,
                origins._replace(coefficients=extended),
                origin_priors,
                scales,
                rough_offsets,
                rng,
            )
            spectra = smeared.cross_spectra(extended, cells.origins, cells.templates, cells.mirrored)
        logs, angles_rad, products = _draw_angles(spectra, scales[rows, cells.templates], rng)
        logs += offsets[rows, cells.templates] + origin_priors[cells.origins] + log_corrections

        likeliest_first = rows, np.argsort(-logs, axis=1, kind="stable")
        cells = Cells(*(part[likeliest_first] for part in cells))
        logs = logs[likeliest_first]
        angles_rad = angles_rad[likeliest_first]
        products = products[likeliest_first]
        contrasts = np.maximum(products + CONTRAST_PRECISION, 0) * 2 * scales[rows, cells.templates]
        weights = np.exp(np.maximum(logs - logs[:, :1], 2 * LEAST_LOG_PROBABILITY))
        weight_sums = weights.sum(axis=1)
        weights /= weight_sums[:, None]
        log_ratios = logs[:, 0] + np.log(weight_sums)

        peaks_px = origins.places_px[cells.origins]
        is_stepped = weights > _LEAST_STEPPED_WEIGHT
        stepped = Cells(*(part[is_stepped] for part in cells))
        peaks_px[is_stepped] += self.steps_px(
            origins, stepped, angles_rad[is_stepped], contrasts[is_stepped], moves_px[stepped.origins]
        )
        return Poses(cells, angles_rad, contrasts, weights, peaks_px, log_ratios)

    def matches(self, origins: Origins, poses: Poses, ctf_power: np.ndarray) -> Matches:
        """Weigh each image's poses against empty ice and clutter, and return all that is known of it."""
        cells = poses.cells
        best_coefficients = origins.coefficients[cells.origins[:, 0]]
        best_templates = render_best_poses(
            self.mixture.basis,
            self.mixture.templates,
            cells.templates,
            cells.mirrored,
            poses.angles_rad,
            poses.contrasts,
        )
        logs = self.mixture.kind_log_ratios(best_coefficients, best_templates, ctf_power)
        logs[:, [PARTICLE, AGGREGATE]] += poses.log_ratios[:, None]
        log_ratios = logs[:, PARTICLE] - np.maximum(logs[:, EMPTY], logs[:, CLUTTER])

        # A particle in an aggregate is of no more use than shapeless matter, and is taken to be as common.
        logs[:, CLUTTER] = np.logaddexp(logs[:, CLUTTER], logs[:, AGGREGATE]) - np.log(2)
        joint_logs = logs[:, :AGGREGATE] + np.log(self.mixture.kind_shares)
        evidence = np.logaddexp.reduce(joint_logs, axis=1)
        kinds = np.exp(np.maximum(joint_logs - evidence[:, None], LEAST_LOG_PROBABILITY))

        pose_origins_px = origins.places_px[cells.origins]
        centred_weights = keep_agreeing_weights(poses.weights, pose_origins_px)
        origins_px = np.einsum("nt,ntx->nx", centred_weights, poses.peaks_px)
        return Matches(
            templates=cells.templates.astype(np.int16),
            mirrored=cells.mirrored,
            angles_rad=poses.angles_rad.astype(np.float32),
            pose_origins_px=pose_origins_px.astype(np.float32),
            contrasts=poses.contrasts.astype(np.float32),
            weights=poses.weights.astype(np.float32),
            origins_px=origins_px.astype(np.float32),
            kinds=kinds.astype(np.float32),
            evidence=evidence.astype(np.float32),
            log_ratios=log_ratios.astype(np.float32),
        )

    def cross_spectra(self, origins: Origins, cells: Cells) -> np.ndarray:
        """Return each cell's inner product as a Fourier series in the angle, with K terms: (..., K)."""
        frequencies = self.mixture.basis.frequencies
        return compute_cross_spectra(
            origins.coefficients,
            self.mixture.templates,
            frequencies,
            cells.origins,
            cells.templates,
            cells.mirrored,
        )

    def steps_px(
        self,
        origins: Origins,
        cells: Cells,
        angles_rad: np.ndarray,
        contrasts: np.ndarray,
        moves_px: np.ndarray,
    ) -> np.ndarray:
        """Return the (..., 2) Gauss-Newton step from each pose's origin to its peak.

        `moves_px` holds each origin's (..., 2) shift from the centre of its prior. No step is longer than the
        spacing of the origins.
        """
        derivative_rows = 2 * cells.templates[..., None] + np.arange(2)
        spectra = compute_cross_spectra(
            origins.coefficients,
            self._derivatives,
            self.mixture.basis.frequencies,
            cells.origins[..., None],
            derivative_rows,
            cells.mirrored[..., None],
        )
        steps_px = np.array(moves_px, np.float32, order="C")  # The kernel replaces the moves by the steps.
        precisions = self.mixture.origin_prior.precisions(np.sum(steps_px**2, axis=-1))
        step_to_peaks(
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


def _draw_cells(
    search: RotationSearch,
    origins: Origins,
    origin_priors: np.ndarray,
    scales: np.ndarray,
    offsets: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Cells, np.ndarray]:
    """Draw T distinct cells for each image, by priority sampling on their rough weights.

    `scales` and `offsets` are (n, M). Also returns minus the log of each cell's (n, T) probability of
    being drawn. Added to the cells' log weights, it makes their sum an unbiased estimate.
    """
    n, count = scales.shape
    padded = round_up_to_lanes(count)
    padded_scales = np.zeros((n, padded), np.float32)
    padded_scales[:, :count] = scales
    padded_offsets = np.full((n, padded), -np.inf, np.float32)  # So the padding is never drawn.
    padded_offsets[:, :count] = offsets

    # Cells are numbered by origin, then mirror, then template. The list holds one cell more than is
    # kept, whose key is the threshold of the draw. It starts out filled with each image's first cell.
    cells_per_origin = 2 * padded
    first_cells = cells_per_origin * np.searchsorted(origins.images, np.arange(n))
    numbers = np.repeat(first_cells[:, None], POSES + 1, axis=1)
    keys = np.full((n, POSES + 1), -np.inf, np.float32)
    rough_logs = np.full((n, POSES + 1), -np.inf, np.float32)
    draws = _tabulate_exponential_draws()
    draw_starts = rng.integers(len(draws) - cells_per_origin, size=len(origins.images))
    for block in cut_into_blocks(len(origins.images), max(_CACHED_PRODUCTS // padded, 64)):
        draw_cells(
            search.padded_products(origins.coefficients[block]),
            cells_per_origin * block.start,
            origins.images[block],
            origin_priors[block],
            padded_scales,
            padded_offsets,
            draws,
            draw_starts[block],
            keys,
            numbers,
            rough_logs,
        )

    is_filled = np.isfinite(rough_logs[:, :-1])  # A tiny model has fewer cells than poses.
    below_threshold = keys[:, -1:] - np.where(is_filled, rough_logs[:, :-1], 0)
    log_corrections = np.where(is_filled, np.maximum(below_threshold, 0), -np.inf)
    origins_and_mirrors, templates = np.divmod(numbers[:, :-1], padded)
    return Cells(origins_and_mirrors // 2, origins_and_mirrors % 2 == 1, templates), log_corrections


def _draw_angles(
    spectra: np.ndarray, scales: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weigh each cell exactly over all rotations, from its (n, T, K) cross spectrum, and draw one of them.

    Returns three (n, T) arrays: the log of the mean likelihood without the cell's offset, the drawn angle
    in radians, and the inner product there.
    """
    terms = spectra.shape[2]
    products = sample_on_angle_grid(spectra.reshape(-1, terms), tuple(range(terms)), _EXACT_ANGLES_PER_PERIOD)
    out = np.empty((3, scales.size), np.float32)
    draw_angles(products, scales.ravel(), rng.random(scales.size, np.float32), out)
    logs, angles_in_steps, drawn_products = out.reshape(3, *scales.shape)
    step_rad = np.float32(2 * np.pi / products.shape[1])
    return logs, angles_in_steps * step_rad, drawn_products


def render_best_poses(
    basis: Basis,
    template_coefficients: np.ndarray,
    templates: np.ndarray,
    mirrored: np.ndarray,
    angles_rad: np.ndarray,
    contrasts: np.ndarray,
) -> np.ndarray:
    """Predict each centred image in the first of its (n, T) poses, without the CTF. Returns (n, C).

    The poses' `templates` are rows of the (M, C) `template_coefficients`.
    """
    n = len(templates)
    return sum_aligned_coefficients(
        template_coefficients,
        basis.frequencies,
        n,
        np.arange(n)[:, None],
        templates[:, :1],
        mirrored[:, :1],
        angles_rad[:, :1],
        contrasts[:, :1],
    )


@lru_cache(maxsize=1)
def _tabulate_exponential_draws() -> np.ndarray:
    """Return a fixed table of exponential draws. Read from a random start, it serves as fresh ones."""
    return np.random.default_rng(0).standard_exponential(2**16, np.float32)


def _analyse_templates(basis: Basis, templates: np.ndarray) -> tuple[np.ndarray, ...]:
    """Compute what matching needs of (M, C) templates in Fourier space.

    Returns their (M, rings) energies, their (M, 2, C) derivatives along x and y, and the (M, 2, 2) curvatures
    of the log likelihood with respect to a shift. The axes are those of each template's own frame.
    """
    spectra = basis.evaluate(templates)
    count, size = spectra.shape
    disc = basis.disc
    powers = compute_power(spectra)
    wavenumbers = (2 * np.pi / basis.box * np.array([disc.kx[:size], disc.ky[:size]])).astype(np.float32)
    derivative_spectra = (spectra[:, None] * (1j * wavenumbers)).reshape(-1, size)
    derivatives = basis.expand(derivative_spectra, np.zeros((2 * count, 2)))
    x, y = wavenumbers
    curvatures = powers @ np.array([x * x, x * y, x * y, y * y]).T
    return disc.ring_sums(powers), derivatives.reshape(count, 2, -1), curvatures.reshape(-1, 2, 2)
