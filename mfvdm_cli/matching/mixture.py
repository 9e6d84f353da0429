"""The model of a particle set: templates seen at any rotation, mirror and shift, and two kinds of junk."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.matching.poses import CLUTTER, PARTICLE
from mfvdm_cli.matching.statistics import Statistics, signal_variances
from mfvdm_cli.steerable.basis import Basis

_CLUTTER_STRENGTHS = np.array([0.3, 1, 3, 10], np.float32)  # of a particle's power: faint to very dense
_PRIOR_IMAGES = 20  # of unit noise, counted into the residual, so that a tiny set cannot claim to have none
_LEAST_SIGNAL = 2e-3  # a template with no room to differ could never begin to


@dataclass(frozen=True)
class Mixture:
    basis: Basis
    templates: np.ndarray  # (M, C) complex64
    template_shares: np.ndarray  # (M,)
    kind_shares: np.ndarray  # (3,)
    residual_variances: np.ndarray  # (C,) around a template: noise, and what the template misses
    shift_sigma_px: float

    def kind_log_ratios(
        self, coefficients: np.ndarray, residuals: np.ndarray, ctf_power: np.ndarray
    ) -> np.ndarray:
        """(n, 3) log likelihood ratio of each kind against pure noise; a particle's is that of its residual.

        Clutter has a particle's spectrum but no shape, not even a mean one. So a particle whose view is
        unknown is still likelier as a particle.
        """
        gains, freedoms = ctf_power @ self.basis.ring_shares, self.basis.freedoms

        def gaussian(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
            return ((power(values) / gains) @ (1 - 1 / variances) - freedoms @ np.log(variances)) / 2

        signal = self.template_shares @ power(self.templates) / freedoms + self.residual_variances - 1
        clutter = gaussian(coefficients, 1 + signal[:, None] * _CLUTTER_STRENGTHS)
        ratios = np.zeros((len(gains), 3), np.float32)
        ratios[:, PARTICLE] = gaussian(residuals, self.residual_variances)
        ratios[:, CLUTTER] = np.logaddexp.reduce(clutter, axis=1) - np.log(len(_CLUTTER_STRENGTHS))
        return ratios

    def within(self, band: int) -> "Mixture":
        """The mixture on the components within `band` rings."""
        basis, kept = self.basis.within(band)
        return replace(
            self,
            basis=basis,
            templates=self.templates[:, kept],
            residual_variances=self.residual_variances[kept],
        )


def fit_mixture(basis: Basis, sums: Statistics) -> Mixture:
    """Each template is the Wiener estimate from its members, under a prior learnt from all templates."""
    particles, gains = float(sums.members.sum()), sums.gains + 1
    explained = np.sum(power(sums.images) / basis.freedoms / gains, axis=0)
    freedoms = np.maximum(particles - np.sum(sums.gains / gains, axis=0), 0)
    noise = (sums.particle_power - explained + _PRIOR_IMAGES) / (freedoms + _PRIOR_IMAGES)
    noise = np.maximum(noise, 1)
    mean = np.where(basis.frequencies == 0, sums.images.real.sum(axis=0) / (sums.gains.sum(axis=0) + 1), 0)
    # Noise in a template draws like noise from doubtful images, so a sum holds more than its members' own.
    stiffness = np.sqrt(sums.noise_shares) * noise / np.maximum(signal_variances(basis, sums), _LEAST_SIGNAL)
    templates = (sums.images + stiffness * mean) / (sums.gains + stiffness)
    shares = np.sqrt(sums.members + 1)  # with plain shares, large templates swallow the rare views
    return Mixture(
        basis,
        templates.astype(np.complex64),
        (shares / shares.sum()).astype(np.float32),
        (sums.kinds + 1) / np.sum(sums.kinds + 1),
        noise.astype(np.float32),
        float(np.sqrt(sums.shifts.sum() / max(sums.kinds[PARTICLE], 1e-6))),
    )


def template_images(mixture: Mixture, to_signal: np.ndarray) -> np.ndarray:
    """(M, box, box) the templates as projections, by the (rings,) filter that undoes the whitening."""
    basis = mixture.basis
    gains = basis.disc.from_rings(to_signal)[: len(basis.functions)]
    return basis.disc.images(basis.evaluate(mixture.templates) * gains)


def template_coefficients(images: np.ndarray, basis: Basis, to_signal: np.ndarray) -> np.ndarray:
    """(M, C) the way back from `template_images`, from any box of the same width."""
    spectra = basis.disc.transform(resample(images, basis.box)) / basis.disc.from_rings(to_signal)
    return basis.expand(spectra, np.zeros((len(images), 2)))
