"""The model of a particle set: templates seen at any rotation, mirror and shift, and two kinds of junk."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.borrowing import predict_from_neighbors
from mfvdm_cli.matching.origin_prior import NO_TAIL, OriginPrior, fit_origin_prior
from mfvdm_cli.matching.poses import CLUTTER, PARTICLE
from mfvdm_cli.matching.statistics import Statistics, signal_variances
from mfvdm_cli.parallel import Mapper, serial_map
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.clustering import medoids, squared_distances

_CLUTTER_STRENGTHS = np.array([0.3, 1, 3, 10], np.float32)  # of a particle's power: faint to very dense
_COVER_STRENGTHS = np.array([0.5, 1.5], np.float32)  # of what overlaps a particle in an aggregate
COVERED = 3
_PRIOR_IMAGES = 20  # The residual of a set that is smaller leans on that of like components.
_LEAST_SIGNAL = 2e-3  # a template with no room to differ could never begin to
_UNPREDICTED = 0.5  # about the share of a template's power that its like leave unexplained
_PEAK_BIAS = 2.5  # 1 for the origin alone; the angle adds its own, and held-out evidence is highest here
# Exponents of the share of noise that doubtful poses leave in a sum. It is 1 for images that come only a few
# times. On one small sample the noise feeds back; on a stream, poses carry what earlier samples have shown.
REPEATED = 0.5
SELDOM_REPEATED = 1.0
STREAMED = 1.5
_PRIOR_TERMS = 10  # measured without noise, which the usual misfit of a prediction counts for


@kernel
def _weighted_powers(
    values: np.ndarray,
    seen: np.ndarray,
    gains: np.ndarray,
    freedoms: np.ndarray,
    signal: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """(n, 8) sums over (n, 2 C) floats: four of their power, three of their residual's, and one more.

    The last is twice the log odds of two particles' power against one's.
    """
    powers = np.empty((3, len(signal)), np.float32)
    one = np.float32(1)
    own = powers[0]
    rest = powers[1]
    ratios = powers[2]
    for row in range(len(values)):
        value = values[row]
        template = seen[row]
        gain = gains[row]
        excess = np.float32(0)
        for c in range(len(signal)):
            x = value[2 * c] - gain[c] * template[2 * c]
            y = value[2 * c + 1] - gain[c] * template[2 * c + 1]
            own[c] = (value[2 * c] * value[2 * c] + value[2 * c + 1] * value[2 * c + 1]) / gain[c]
            rest[c] = (x * x + y * y) / gain[c]
        for c in range(len(signal)):
            lone = one + gain[c] * signal[c]
            ratio = (lone + gain[c] * signal[c]) / lone
            excess += own[c] * (ratio - one) / (lone * ratio)
            ratios[c] = ratio * (one + (ratio - one) * (freedoms[c] - one))
        for first in range(0, len(signal), 60):  # Each ratio is under 4, so their product stays finite.
            product = one
            some = ratios[first : first + 60]
            for c in range(len(some)):
                product *= some[c]
            excess -= np.log(product)
        out[row, 7] = excess
        for kind in range(7):
            whole = np.float32(0)
            weight = weights[kind]
            line = powers[kind // 4]
            for c in range(len(line)):
                whole += weight[c] * line[c]
            out[row, kind] = whole


def _log_mean(logs: np.ndarray) -> np.ndarray:
    """(n,) of the exponentials of (n, m) values."""
    highest = logs.max(axis=1)
    return highest + np.log(np.exp(logs - highest[:, None]).mean(axis=1))


@dataclass(frozen=True)
class Mixture:
    basis: Basis
    templates: np.ndarray  # (M, C) complex64
    template_shares: np.ndarray  # (M,)
    kind_shares: np.ndarray  # (3,)
    residual_variances: np.ndarray  # (C,) around a template: noise, and what the template misses
    shift_sigma_px: float
    shift_freedoms: float = NO_TAIL

    @property
    def origin_prior(self) -> OriginPrior:
        return OriginPrior(self.shift_sigma_px, self.shift_freedoms)

    def kind_log_ratios(
        self, coefficients: np.ndarray, seen: np.ndarray, ctf_power: np.ndarray
    ) -> np.ndarray:
        """(n, 4) log likelihood ratios against pure noise: of each kind, and of a particle under more matter.

        Those of a particle are of its residual alone. `seen` (n, C) is its template, without the CTF.

        Clutter has a particle's spectrum but no shape, not even a mean one. So a particle whose view is
        unknown is still likelier as a particle.
        """
        (signal, weights, widths) = self._gaussians
        sums = np.empty((len(ctf_power), 8), np.float32)
        floats = (np.ascontiguousarray(part, np.complex64).view(np.float32) for part in (coefficients, seen))
        _weighted_powers(
            *floats, ctf_power @ self.basis.ring_shares, self.basis.freedoms, signal, weights, sums
        )
        clutter, covered, lone = np.split((sums[:, :-1] - widths) / 2, [4, 6], axis=1)
        ratios = np.zeros((len(sums), 4), np.float32)
        ratios[:, PARTICLE] = lone[:, 0]
        ratios[:, CLUTTER] = _log_mean(clutter)
        # A view that no template fits leaves a large residual too, but holds no more than one particle's
        # power under its own CTF. So an aggregate is only as likely as the weaker of the two signs makes it.
        ratios[:, COVERED] = np.minimum(_log_mean(covered), lone[:, 0] + sums[:, -1] / 2)
        return ratios

    @cached_property
    def _gaussians(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(C,) a particle's power; and of each kind's variances v, (7, C) 1 - 1 / v and (7,) sum log v."""
        freedoms = self.basis.freedoms
        usual = self.residual_variances
        signal = (self.template_shares @ power(self.templates) / freedoms + usual - 1).astype(np.float32)
        variances = np.vstack(
            [1 + np.outer(_CLUTTER_STRENGTHS, signal), usual + np.outer(_COVER_STRENGTHS, signal), usual]
        ).astype(np.float32)
        return signal, 1 - 1 / variances, np.log(variances) @ freedoms

    def within(self, band: int) -> "Mixture":
        """The mixture on the components within `band` rings."""
        basis, kept = self.basis.within(band)
        return replace(
            self,
            basis=basis,
            templates=self.templates[:, kept],
            residual_variances=self.residual_variances[kept],
        )

    def undo_sharpening(self) -> "Mixture":
        """Poses are taken at their peaks, where noise lines up with a template's edges and so sharpens it.

        A blur by the error of an origin undoes that.
        """
        rings = self.basis.ring_shares
        prior_px2 = self.shift_sigma_px**2
        squared_per_px = (2 * np.pi / self.basis.box * np.arange(len(rings))) ** 2 @ rings
        variances_px2 = prior_px2 / (1 + prior_px2 * power(self.templates) @ squared_per_px / 2)
        blurs = np.exp(-_PEAK_BIAS / 2 * np.outer(variances_px2, squared_per_px))
        return replace(self, templates=self.templates * blurs.astype(np.float32))

    def stand_ins(self, count: int) -> np.ndarray:
        """(M,) for each template the nearest of at most `count`, which are chosen to cover all."""
        if len(self.templates) <= count:
            return np.arange(len(self.templates))
        distances = squared_distances(self.templates, self.basis.frequencies, mirrors=True)
        chosen = medoids(distances, count)
        nearest = chosen[distances[chosen].argmin(axis=0)]
        nearest[chosen] = chosen  # even among twins
        return nearest

    def reduce_to(self, stand_ins: np.ndarray) -> "Mixture":
        """Only the (M,) `stand_ins`, each with the shares of those that it stands for."""
        chosen, places = np.unique(stand_ins, return_inverse=True)
        shares = np.bincount(places, self.template_shares).astype(np.float32)
        return replace(self, templates=self.templates[chosen], template_shares=shares)


def _wiener(sums: Statistics, noise: np.ndarray, prior: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """`noise` (M, C) is that of each template's sum, for each member."""
    stiffness = noise / variances
    return ((sums.images + stiffness * prior) / (sums.gains + stiffness)).astype(np.complex64)


def _borrowing(
    basis: Basis,
    sums: Statistics,
    noise: np.ndarray,
    felt: np.ndarray,
    mean: np.ndarray,
    variances: np.ndarray,
    mapper: Mapper,
) -> np.ndarray:
    """(M, C) Wiener estimates around what each template's like predict of it. `felt` is as for `_wiener`."""
    gains = sums.gains + 1e-3
    own = sums.images / gains - mean
    errors = sums.noise_shares * noise / gains
    lenders = _wiener(sums, felt, mean, variances) - mean
    predicted = predict_from_neighbors(basis, lenders, own, 1 / (_UNPREDICTED * variances + errors), mapper)
    rest = replace(sums, images=sums.images - sums.gains * (mean + predicted))
    usual = np.maximum(signal_variances(basis, rest), _LEAST_SIGNAL)
    # A template with no like, such as another molecule's, is left as much room as its own misfit asks for.
    weights = usual / (usual + errors) ** 2
    found = np.sum(weights * (power(own - predicted) - basis.freedoms * errors), axis=1)
    scales = (found + _PRIOR_TERMS) / (weights @ (basis.freedoms * usual) + _PRIOR_TERMS)
    return _wiener(sums, felt, mean + predicted, usual * np.maximum(scales, _UNPREDICTED)[:, None])


def fit_mixture(
    basis: Basis,
    sums: Statistics,
    borrows: bool = False,
    junk: np.ndarray | None = None,
    noise_exponent: float = REPEATED,
    mapper: Mapper = serial_map,
) -> Mixture:
    """Each template is the Wiener estimate from its members, under a prior learnt from all templates.

    That prior centres on their radial mean, or with `borrows` on a blend of the neighbouring templates. The
    members of the (M,) `junk` templates do not count in the residual variance, which they would inflate.
    """
    residuals, freedoms = (
        part[slice(None) if junk is None else ~junk].sum(axis=0) for part in sums.residuals(basis)
    )
    freedoms = np.maximum(freedoms, 0)
    usual = basis.smoother @ ((residuals + 1) / (freedoms + 1)).astype(np.float32)
    noise = np.maximum((residuals + _PRIOR_IMAGES * usual) / (freedoms + _PRIOR_IMAGES), 1)
    mean = np.where(basis.frequencies == 0, sums.images.real.sum(axis=0) / (sums.gains.sum(axis=0) + 1), 0)
    prior = mean.astype(np.float32), np.maximum(signal_variances(basis, sums), _LEAST_SIGNAL)
    felt = sums.noise_shares ** np.float32(noise_exponent) * noise
    templates = (
        _borrowing(basis, sums, noise, felt, *prior, mapper) if borrows else _wiener(sums, felt, *prior)
    )
    shares = np.sqrt(sums.members + 1)  # with plain shares, large templates swallow the rare views
    origin_prior = fit_origin_prior(sums.kinds[PARTICLE], sums.shift_lengths[0], sums.shifts.sum())
    return Mixture(
        basis,
        templates,
        (shares / shares.sum()).astype(np.float32),
        (sums.kinds + 1) / np.sum(sums.kinds + 1),
        noise.astype(np.float32),
        origin_prior.sigma_px,
        origin_prior.freedoms,
    )


def template_images(mixture: Mixture, to_signal: np.ndarray) -> np.ndarray:
    """(M, box, box) the templates as projections, by the (rings,) filter that undoes the whitening."""
    basis = mixture.basis
    gains = basis.disc.from_rings(to_signal)[: len(basis.functions)]
    return basis.disc.images(basis.evaluate(mixture.templates) * gains)


def mixture_of_images(images: np.ndarray, basis: Basis, to_signal: np.ndarray) -> Mixture:
    """The way back from `template_images`, from any box of the same width. The priors are flat."""
    spectra = basis.disc.transform(resample(images, basis.box)) / basis.disc.from_rings(to_signal)
    templates = basis.expand(spectra, np.zeros((len(images), 2)))
    count = len(images)
    return Mixture(
        basis, templates, np.full(count, 1 / count), np.full(3, 1 / 3), np.ones(templates.shape[1]), 0
    )
