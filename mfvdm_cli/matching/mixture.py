"""The model of a particle set, and its M-step.

A pick is one of M templates at any rotation, mirror and shift, or else empty ice or clutter. See "The
mixture" in docs/method.md. Variances and powers are in units of the whitened noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.matching.borrowing import predict_from_neighbors
from mfvdm_cli.matching.origin_prior import NO_TAIL, OriginPrior, fit_origin_prior
from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE
from mfvdm_cli.matching.statistics import Statistics, signal_variances
from mfvdm_cli.parallel import Mapper, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.clustering import choose_medoids, compute_squared_distances
from mfvdm_cli.steerable.rotation import view_as_floats

# The column of `Mixture.kind_log_ratios` that follows the three kinds: a particle under more matter.
AGGREGATE = 3
# The power of clutter as a multiple of a particle's, from faint to very dense.
_CLUTTER_STRENGTHS = np.array([0.3, 1, 3, 10], np.float32)
# The power of what overlaps the particle in an aggregate, likewise.
_OVERLAP_STRENGTHS = np.array([0.5, 1.5], np.float32)

# Values of `noise_exponent`. With a broad posterior, a sum holds only a share ρ of its members' noise, and
# the prior's strength is proportional to ρ to this power.
REPEATED = 0.5  # One small sample is matched again and again, so its noise feeds back.
SELDOM_REPEATED = 1.0  # Each image is matched only a few times.
STREAMED = 1.5  # Every sample is fresh, and its poses carry what earlier samples have shown.

# A pseudo-count of images for the residual variance. A smaller set leans on that of similar components.
_RESIDUAL_PSEUDO_COUNT = 20
# The least prior variance of a component. A template with no room to differ could never begin to.
_LEAST_SIGNAL = 2e-3
# About this share of a template's power is left unexplained by the templates that resemble it.
_UNPREDICTED_SHARE = 0.5
# A pseudo-count for the scale of each template's prior variance, in components measured without noise.
_SCALE_PSEUDO_COUNT = 10
# The blur that undoes sharpening, in variances of an origin. The origin alone would need 1, but the angle
# adds an error of its own, and the held-out evidence is highest here.
_BLUR_IN_ORIGIN_VARIANCES = 2.5


class _Gaussians(NamedTuple):
    """Seven Gaussian models of a pick: four of clutter, two of an aggregate, and one of a lone particle.

    Those of clutter describe the image, and the others its residual from a template.
    """

    particle_power: np.ndarray  # (C,) the variance of a particle's signal, S.
    power_weights: np.ndarray  # (7, C) 1 - 1 / v, for each model's variances v.
    log_determinants: np.ndarray  # (7,) the sum of log v over all degrees of freedom.


@dataclass(frozen=True)
class Mixture:
    """The templates, and the priors of everything that is unknown about a pick."""

    basis: Basis
    templates: np.ndarray  # (M, C) complex64
    template_shares: np.ndarray  # (M,) the prior probability of each template.
    kind_shares: np.ndarray  # (3,) the prior probabilities of PARTICLE, EMPTY and CLUTTER.
    residual_variances: np.ndarray  # (C,) around a template: the noise, and what the template misses.
    shift_sigma_px: float  # The scatter of the molecules around their picks, along one axis.
    shift_freedoms: float = NO_TAIL  # The fewer degrees of freedom, the longer the tail of that scatter.

    @property
    def origin_prior(self) -> OriginPrior:
        """The prior on the shift from a pick to its molecule."""
        return OriginPrior(self.shift_sigma_px, self.shift_freedoms)

    def kind_log_ratios(
        self, coefficients: np.ndarray, seen: np.ndarray, ctf_power: np.ndarray
    ) -> np.ndarray:
        """Compute log likelihood ratios against pure noise for PARTICLE, EMPTY, CLUTTER and AGGREGATE.

        Returns (n, 4). `coefficients` holds the (n, C) centred images, and `seen` each one's template in its
        pose, without the CTF. The ratios of a particle and of an aggregate cover only the residual from that
        template, so the caller must add the template's own. See "Junk" in docs/method.md.

        Clutter has a particle's spectrum but no shape, not even a mean one. So a particle whose view is
        unknown is still likelier as a particle.
        """
        ratios = np.empty((len(ctf_power), 4), np.float32)
        _fill_kind_log_ratios(
            view_as_floats(coefficients),
            view_as_floats(seen),
            (ctf_power @ self.basis.ring_shares).astype(np.float32, copy=False),
            self.basis.freedoms,
            self._gaussians,
            ratios,
        )
        return ratios

    @cached_property
    def _gaussians(self) -> _Gaussians:
        freedoms = self.basis.freedoms
        residual = self.residual_variances
        template_power = self.template_shares @ compute_power(self.templates) / freedoms
        particle_power = (template_power + residual - 1).astype(np.float32)
        clutter = 1 + np.outer(_CLUTTER_STRENGTHS, particle_power)
        aggregates = residual + np.outer(_OVERLAP_STRENGTHS, particle_power)
        variances = np.vstack([clutter, aggregates, residual]).astype(np.float32)
        return _Gaussians(particle_power, 1 - 1 / variances, np.log(variances) @ freedoms)

    def within(self, band: int) -> "Mixture":
        """Return the mixture at a lower resolution: on the components within `band` Fourier rings."""
        basis, kept = self.basis.within(band)
        return replace(
            self,
            basis=basis,
            templates=self.templates[:, kept],
            residual_variances=self.residual_variances[kept],
        )

    def undo_sharpening(self) -> "Mixture":
        """Blur each template in proportion to the uncertainty of its members' origins.

        Poses are taken at their peaks, where the noise lines up with a template's edges and so sharpens them.
        See "The prior mean from neighbouring templates" in docs/method.md.
        """
        ring_shares = self.basis.ring_shares
        ring_wavenumbers = 2 * np.pi / self.basis.box * np.arange(len(ring_shares))  # In radians per pixel.
        squared_wavenumbers = ring_wavenumbers**2 @ ring_shares
        prior_px2 = self.shift_sigma_px**2
        # What an image tells of its origin along one axis, over what the prior tells.
        relative_precisions = prior_px2 * compute_power(self.templates) @ squared_wavenumbers / 2
        origin_variances_px2 = prior_px2 / (1 + relative_precisions)
        blurs = np.exp(-_BLUR_IN_ORIGIN_VARIANCES / 2 * np.outer(origin_variances_px2, squared_wavenumbers))
        return replace(self, templates=self.templates * blurs.astype(np.float32))

    def stand_ins(self, count: int) -> np.ndarray:
        """Choose at most `count` representative templates, and return the (M,) nearest one to each."""
        if len(self.templates) <= count:
            return np.arange(len(self.templates))
        distances = compute_squared_distances(self.templates, self.basis.frequencies, mirrors=True)
        chosen = choose_medoids(distances, count)
        nearest = chosen[distances[chosen].argmin(axis=0)]
        nearest[chosen] = chosen  # A chosen template stands for itself, even if another is equal to it.
        return nearest

    def reduce_to(self, stand_ins: np.ndarray) -> "Mixture":
        """Keep only the templates in the (M,) `stand_ins`, each with the shares of all that it stands for."""
        chosen, new_numbers = np.unique(stand_ins, return_inverse=True)
        shares = np.bincount(new_numbers, self.template_shares).astype(np.float32)
        return replace(self, templates=self.templates[chosen], template_shares=shares)


@inlined
def _log_mean_exp(logs: np.ndarray, start: int, stop: int) -> float:
    """Return the log of the mean of the exponentials of `logs[start:stop]`, without overflow."""
    highest = logs[start]
    for index in range(start + 1, stop):
        highest = max(highest, logs[index])
    total = np.float32(0)
    for index in range(start, stop):
        total += np.exp(logs[index] - highest)
    return highest + np.log(total / np.float32(stop - start))


@kernel
def _fill_kind_log_ratios(
    values: np.ndarray,
    seen: np.ndarray,
    gains: np.ndarray,
    freedoms: np.ndarray,
    gaussians: _Gaussians,
    out: np.ndarray,
) -> None:
    """Write the (n, 4) result of `Mixture.kind_log_ratios` to `out`.

    `values` and `seen` are (n, 2 C) floats, and `gains` is each image's (n, C) CTF power.
    """
    signal, weights, log_determinants = gaussians
    model_ratios = np.empty(7, np.float32)
    powers = np.empty((3, len(signal)), np.float32)
    one = np.float32(1)
    image_power = powers[0]
    residual_power = powers[1]
    determinant_ratios = powers[2]
    for row in range(len(values)):
        value = values[row]
        template = seen[row]
        gain = gains[row]
        for c in range(len(signal)):
            real = value[2 * c] - gain[c] * template[2 * c]
            imaginary = value[2 * c + 1] - gain[c] * template[2 * c + 1]
            image_power[c] = (value[2 * c] * value[2 * c] + value[2 * c + 1] * value[2 * c + 1]) / gain[c]
            residual_power[c] = (real * real + imaginary * imaginary) / gain[c]

        # These are the odds that the image holds the power of two particles, and not that of one.
        twice_log_odds = np.float32(0)
        for c in range(len(signal)):
            lone_variance = one + gain[c] * signal[c]
            variance_ratio = (lone_variance + gain[c] * signal[c]) / lone_variance
            twice_log_odds += image_power[c] * (variance_ratio - one) / (lone_variance * variance_ratio)
            # This raises the ratio to the power of the degrees of freedom, which are 1 or 2.
            determinant_ratios[c] = variance_ratio * (one + (variance_ratio - one) * (freedoms[c] - one))
        # One logarithm serves 60 ratios. Each is under 4, so their product stays finite.
        for first in range(0, len(signal), 60):
            product = one
            factors = determinant_ratios[first : first + 60]
            for c in range(len(factors)):
                product *= factors[c]
            twice_log_odds -= np.log(product)

        for model in range(7):
            weighted_sum = np.float32(0)
            weight = weights[model]
            summed_power = powers[model // 4]  # The image's for the first four models, else the residual's.
            for c in range(len(summed_power)):
                weighted_sum += weight[c] * summed_power[c]
            model_ratios[model] = (weighted_sum - log_determinants[model]) / 2

        as_lone_particle = model_ratios[6]
        out[row, PARTICLE] = as_lone_particle
        out[row, EMPTY] = 0
        out[row, CLUTTER] = _log_mean_exp(model_ratios, 0, 4)
        # A view that no template fits leaves a large residual too, but holds no more than one particle's
        # power under its own CTF. So an aggregate is only as likely as the weaker of the two signs makes it.
        out[row, AGGREGATE] = min(_log_mean_exp(model_ratios, 4, 6), as_lone_particle + twice_log_odds / 2)


def fit_mixture(
    basis: Basis,
    sums: Statistics,
    borrows: bool = False,
    junk: np.ndarray | None = None,
    noise_exponent: float = REPEATED,
    mapper: Mapper = serial_map,
) -> Mixture:
    """Estimate the templates and the priors from the sums. This is the "M-step" of docs/method.md.

    Each template is the Wiener estimate from its members, under a prior that is learnt from all templates.
    That prior centres on their common rotational average, or with `borrows` on a blend of similar templates.
    The members of the templates with the (M,) flag `junk` do not count in the residual variance, which they
    would inflate. A higher `noise_exponent` weakens the prior where the posterior is broad.
    """
    residual_variances = _estimate_residual_variances(basis, sums, junk)
    effective_noise_variances = sums.noise_shares ** np.float32(noise_exponent) * residual_variances
    overall_mean = sums.images.real.sum(axis=0) / (sums.gains.sum(axis=0) + 1)
    prior_mean = np.where(basis.frequencies == 0, overall_mean, 0).astype(np.float32)
    prior_variances = np.maximum(signal_variances(basis, sums), _LEAST_SIGNAL)
    templates = _estimate_by_wiener(sums, effective_noise_variances, prior_mean, prior_variances)
    if borrows:
        own_means, own_variances = _borrow_priors(
            basis, sums, templates, residual_variances, prior_mean, prior_variances, mapper
        )
        templates = _estimate_by_wiener(sums, effective_noise_variances, own_means, own_variances)

    # With priors in proportion to their members, large templates would swallow the rare views.
    shares = np.sqrt(sums.members + 1)
    origin_prior = fit_origin_prior(sums.kinds[PARTICLE], sums.shift_lengths[0], sums.shifts.sum())
    return Mixture(
        basis=basis,
        templates=templates,
        template_shares=(shares / shares.sum()).astype(np.float32),
        kind_shares=(sums.kinds + 1) / np.sum(sums.kinds + 1),
        residual_variances=residual_variances.astype(np.float32),
        shift_sigma_px=origin_prior.sigma_px,
        shift_freedoms=origin_prior.freedoms,
    )


def _estimate_residual_variances(basis: Basis, sums: Statistics, junk: np.ndarray | None) -> np.ndarray:
    """Estimate the (C,) variance of the members around their templates, r. It is never below the noise's."""
    powers, freedoms = sums.residuals(basis)
    if junk is not None:
        powers = powers[~junk]
        freedoms = freedoms[~junk]
    powers = powers.sum(axis=0)
    freedoms = np.maximum(freedoms.sum(axis=0), 0)
    smoothed = basis.smoother @ ((powers + 1) / (freedoms + 1)).astype(np.float32)
    variances = (powers + _RESIDUAL_PSEUDO_COUNT * smoothed) / (freedoms + _RESIDUAL_PSEUDO_COUNT)
    return np.maximum(variances, 1)


def _estimate_by_wiener(
    sums: Statistics, noise_variances: np.ndarray, prior_means: np.ndarray, prior_variances: np.ndarray
) -> np.ndarray:
    """Return the (M, C) posterior means of the templates under a Gaussian prior.

    `noise_variances` is the (M, C) noise that one member adds to a sum. The prior is (C,) or (M, C).
    """
    prior_strengths = noise_variances / prior_variances
    return ((sums.images + prior_strengths * prior_means) / (sums.gains + prior_strengths)).astype(
        np.complex64
    )


def _borrow_priors(
    basis: Basis,
    sums: Statistics,
    templates: np.ndarray,
    residual_variances: np.ndarray,
    common_mean: np.ndarray,
    common_variances: np.ndarray,
    mapper: Mapper,
) -> tuple[np.ndarray, np.ndarray]:
    """Predict each template from those that resemble it, and return its own (M, C) prior mean and variances.

    `templates` holds the estimates under the (C,) prior that is common to all. See "The prior mean from
    neighbouring templates" in docs/method.md.
    """
    gains = sums.gains + 1e-3
    member_means = sums.images / gains - common_mean
    error_variances = sums.noise_shares * residual_variances / gains
    precisions = 1 / (_UNPREDICTED_SHARE * common_variances + error_variances)
    predicted = predict_from_neighbors(basis, templates - common_mean, member_means, precisions, mapper)
    prior_means = common_mean + predicted

    unpredicted_sums = replace(sums, images=sums.images - sums.gains * prior_means)
    usual_variances = np.maximum(signal_variances(basis, unpredicted_sums), _LEAST_SIGNAL)
    # A template that resembles no other, such as another molecule's, gets as much room as its misfit needs.
    weights = usual_variances / (usual_variances + error_variances) ** 2
    misfit_powers = compute_power(member_means - predicted) - basis.freedoms * error_variances
    found_misfits = np.sum(weights * misfit_powers, axis=1)
    usual_misfits = weights @ (basis.freedoms * usual_variances)
    scales = (found_misfits + _SCALE_PSEUDO_COUNT) / (usual_misfits + _SCALE_PSEUDO_COUNT)
    return prior_means, usual_variances * np.maximum(scales, _UNPREDICTED_SHARE)[:, None]


def render_templates(mixture: Mixture, to_signal: np.ndarray) -> np.ndarray:
    """Render the templates as (M, box, box) projections. The (rings,) `to_signal` undoes the whitening."""
    basis = mixture.basis
    gains = basis.disc.from_rings(to_signal)[: len(basis.functions)]
    return basis.disc.images(basis.evaluate(mixture.templates) * gains)


def make_mixture_from_images(images: np.ndarray, basis: Basis, to_signal: np.ndarray) -> Mixture:
    """Make a mixture whose templates are these projections. This is the inverse of `render_templates`.

    The images may have any number of pixels across the same width. All templates and all kinds are equally
    likely, and the picks are taken to be centred.
    """
    count = len(images)
    spectra = basis.disc.transform(resample(images, basis.box)) / basis.disc.from_rings(to_signal)
    templates = basis.expand(spectra, np.zeros((count, 2)))
    return Mixture(
        basis=basis,
        templates=templates,
        template_shares=np.full(count, 1 / count),
        kind_shares=np.full(3, 1 / 3),
        residual_variances=np.ones(templates.shape[1]),
        shift_sigma_px=0,
    )
