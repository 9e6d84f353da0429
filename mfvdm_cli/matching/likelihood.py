"""The E-step: each image's likelihood, summed over template, origin, rotation, mirror and contrast.

A *cell* is one origin, mirror and template. Every cell gets a rough weight from its best rotation. A few
cells are then drawn by those weights and weighed exactly, which estimates the whole sum without bias. Those
two steps are in `cell_draws` and `cell_weights`. See "E-step" and "Junk" in docs/method.md.

With the contrast integrated out, an inner product p between an image and a template has the log likelihood
ratio `scale * (p + λ)² + offset`, where λ is `CONTRAST_PRECISION`. The scale and the offset depend on the
template's energy under the image's CTF.
"""

from functools import cached_property

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.kernels.compiled import as_kernel_array, inlined, kernel
from mfvdm_cli.kernels.lanes import round_up_to_lanes
from mfvdm_cli.matching.borrowing import TEMPLATES_AT_ONCE
from mfvdm_cli.matching.cell_draws import CONTRAST_PRECISION, CellTerms, Origins, draw_cells
from mfvdm_cli.matching.cell_weights import LEAST_LOG_PROBABILITY, Poses, TemplateTables, weigh_cells
from mfvdm_cli.matching.mixture import AGGREGATE, Mixture
from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, SAME_CENTRE_PX, Matches
from mfvdm_cli.matching.smears import SmearedTemplates
from mfvdm_cli.parallel import Mapper, map_and_join_blocks, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import RotationSearch, sum_aligned_coefficients
from mfvdm_cli.steerable.search import choose_angle_count

# Rough weights use this many angles per period of a typical angular frequency, and the components that hold
# these shares of the templates' energy. They only choose the cells to weigh: with twice the work, the
# evidence would rise by a hundredth of a nat.
_ROUGH_ANGLES_PER_PERIOD = 6
_ROUGH_SHARE_AT_PEAKS = 0.98
_ROUGH_SHARE_ON_LATTICE = 0.96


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

        ring_energies, self.derivatives, self.curvatures = map_and_join_blocks(
            mapper,
            lambda block: _analyse_templates(basis, templates[block]),
            len(templates),
            TEMPLATES_AT_ONCE,
        )
        # The log of the share of all rotations that a template's peak covers. It turns the likelihood at the
        # best rotation into a rough mean over rotations.
        angular_sharpness = 2 * np.pi * compute_power(templates) @ basis.frequencies**2
        self._log_angle_shares = -np.log1p(angular_sharpness).astype(np.float32) / 2
        self._tables = self._make_tables(templates, self.derivatives, basis.frequencies)

        padded_count = round_up_to_lanes(len(templates))
        self._ring_energies = np.zeros((ring_energies.shape[1], padded_count), np.float32)
        self._ring_energies[:, : len(templates)] = ring_energies.T
        # This is the part of the rough offsets that does not depend on the image's CTF.
        self._fixed_offsets = np.full(padded_count, -np.inf, np.float32)
        log_priors = self._compute_log_priors(at_peaks=at_peaks) + self._log_angle_shares
        self._fixed_offsets[: len(templates)] = log_priors - CONTRAST_PRECISION / 2

    def _make_tables(
        self, templates: np.ndarray, derivatives: np.ndarray, frequencies: np.ndarray
    ) -> TemplateTables:
        values = np.concatenate([templates[:, None], derivatives], axis=1)
        return TemplateTables.of(values, frequencies, self.curvatures, self._log_angle_shares)

    def _compute_log_priors(self, *, at_peaks: bool) -> np.ndarray:
        """Return the (M,) log prior of one cell of each template, for the most probable origin."""
        # With this precision, a prior that is narrower than a cell gives the cell a probability of 1, and no
        # more. Anything above 1 would be evidence that even pure noise gets.
        prior_precision = self.mixture.origin_prior.peak_precision
        if at_peaks:
            peak_precisions = np.linalg.eigvalsh(self.curvatures)
        else:
            peak_precisions = np.zeros(self.curvatures.shape[:2], self.curvatures.dtype)
        # Each width is that of a Gaussian of the same area, along one of the peak's two axes.
        widths_px = np.minimum(
            (peak_precisions + prior_precision) ** -0.5, self.spacing_px / np.sqrt(2 * np.pi)
        )
        shares_of_prior = (widths_px * np.sqrt(prior_precision)).prod(axis=1)
        shares_per_mirror = self.mixture.template_shares / 2
        return np.log(shares_per_mirror * shares_of_prior).astype(np.float32)

    @cached_property
    def _smeared(self) -> tuple[SmearedTemplates, TemplateTables]:
        smeared = SmearedTemplates(self.mixture.basis, self.mixture.templates, self._angle_count)
        derivatives = smeared.extend_with_zeros(self.derivatives)
        return smeared, self._make_tables(smeared.templates, derivatives, smeared.frequencies)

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
        The images may have (n,) `smears`; see `smears.py`. No peak lies further from its pose's origin than
        the spacing of the origins.
        """
        search = self.search
        tables = self._tables
        coefficients = origins.coefficients
        if smears is not None:
            smeared, tables = self._smeared
            search = smeared.search
            coefficients = smeared.extend_images(coefficients, origins.images, ctf_power, smears)
        places_px = as_kernel_array(origins.places_px)
        origins = Origins(origins.images, places_px, coefficients, origins.log_weights)
        picks_px = as_kernel_array(picks_px)

        padded_energies = ctf_power.astype(np.float32, copy=False) @ self._ring_energies + CONTRAST_PRECISION
        terms = CellTerms(
            scales=0.5 / padded_energies,
            offsets=self._fixed_offsets - np.log(padded_energies / CONTRAST_PRECISION) / 2,
        )
        prior = self.mixture.origin_prior.curve
        draws = draw_cells(search, origins, picks_px, prior, terms, rng)
        return weigh_cells(tables, origins, picks_px, prior, terms, draws, self.spacing_px, rng)

    def matches(self, origins: Origins, poses: Poses, ctf_power: np.ndarray) -> Matches:
        """Weigh each image's poses against empty ice and clutter, and return all that is known of it."""
        mixture = self.mixture
        best_coefficients = origins.coefficients.take(poses.origins[:, 0], axis=0)
        best_templates = render_best_poses(
            mixture.basis,
            mixture.templates,
            poses.templates,
            poses.mirrored,
            poses.angles_rad,
            poses.contrasts,
        )
        logs = mixture.kind_log_ratios(best_coefficients, best_templates, ctf_power)
        n = len(logs)
        matches = Matches(
            templates=poses.templates,
            mirrored=poses.mirrored,
            angles_rad=poses.angles_rad,
            pose_origins_px=origins.places_px.take(poses.origins, axis=0).astype(np.float32, copy=False),
            contrasts=poses.contrasts,
            weights=poses.weights,
            origins_px=np.empty((n, 2), np.float32),
            kinds=np.empty((n, 3), np.float32),
            evidence=np.empty(n, np.float32),
            log_ratios=np.empty(n, np.float32),
        )
        log_kind_shares = np.log(mixture.kind_shares, dtype=float)
        _weigh_kinds(
            logs, poses.log_ratios, log_kind_shares, matches.kinds, matches.evidence, matches.log_ratios
        )
        _find_centres(poses.weights, matches.pose_origins_px, poses.peaks_px, matches.origins_px)
        return matches


@inlined
def _add_logs(first: float, second: float) -> float:
    """Return the log of the sum of two exponentials."""
    return max(first, second) + np.log1p(np.exp(-abs(first - second)))


@kernel
def _weigh_kinds(
    logs: np.ndarray,
    template_logs: np.ndarray,
    log_kind_shares: np.ndarray,
    kinds: np.ndarray,
    evidence: np.ndarray,
    log_ratios: np.ndarray,
) -> None:
    """Fill the last three arrays, which are the fields of `Matches` that have those names.

    `logs` is (n, 4), from `Mixture.kind_log_ratios`, and lacks the (n,) `template_logs` of the poses.
    """
    joint_logs = np.empty(3)
    for image in range(len(logs)):
        as_particle = logs[image, PARTICLE] + template_logs[image]
        as_aggregate = logs[image, AGGREGATE] + template_logs[image]
        log_ratios[image] = as_particle - max(logs[image, EMPTY], logs[image, CLUTTER])

        # A particle in an aggregate is of no more use than shapeless matter, and is taken to be as common.
        as_clutter = _add_logs(np.float64(logs[image, CLUTTER]), np.float64(as_aggregate)) - np.log(2)
        joint_logs[PARTICLE] = as_particle + log_kind_shares[PARTICLE]
        joint_logs[EMPTY] = logs[image, EMPTY] + log_kind_shares[EMPTY]
        joint_logs[CLUTTER] = as_clutter + log_kind_shares[CLUTTER]
        log_total = _add_logs(_add_logs(joint_logs[PARTICLE], joint_logs[EMPTY]), joint_logs[CLUTTER])
        evidence[image] = log_total
        for kind in range(3):
            kinds[image, kind] = np.exp(max(joint_logs[kind] - log_total, LEAST_LOG_PROBABILITY))


@kernel
def _find_centres(weights: np.ndarray, origins_px: np.ndarray, peaks_px: np.ndarray, out: np.ndarray) -> None:
    """Average the (n, T, 2) peaks of those poses whose origins agree with the first's, into (n, 2) `out`."""
    for image in range(len(out)):
        weight_sum = x_sum = y_sum = np.float32(0)
        for pose in range(weights.shape[1]):
            x_px = origins_px[image, pose, 0] - origins_px[image, 0, 0]
            y_px = origins_px[image, pose, 1] - origins_px[image, 0, 1]
            if x_px * x_px + y_px * y_px < SAME_CENTRE_PX**2:
                weight = weights[image, pose]
                weight_sum += weight
                x_sum += weight * peaks_px[image, pose, 0]
                y_sum += weight * peaks_px[image, pose, 1]
        out[image, 0] = x_sum / weight_sum
        out[image, 1] = y_sum / weight_sum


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
