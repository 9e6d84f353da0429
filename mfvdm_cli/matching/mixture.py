"""The model of a particle set: templates seen at any rotation, mirror and shift, and two kinds of junk."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import inverse_angles, rotated_sums

PARTICLE, EMPTY, CLUTTER = range(3)  # what a pick can hold
NOISE_FIT = 2.0  # mean held-out log odds; members of templates that noise built stay below this
_CLUTTER_STRENGTHS = np.array([0.3, 1, 3, 10], np.float32)  # contamination comes faint and very dense


@dataclass(frozen=True)
class Matches:
    """How each of n images relates to its T likeliest templates, best first."""

    templates: np.ndarray  # (n, T) int
    mirrored: np.ndarray  # (n, T) bool
    angles_rad: np.ndarray  # (n, T) lays the template on the centred image
    weights: np.ndarray  # (n, T) probabilities, given that the image is a particle
    origins_px: np.ndarray  # (n, 2)
    origin_certainty: np.ndarray  # (n,) the image's share, against the prior's, in fixing its origin
    contrasts: np.ndarray  # (n,)
    kinds: np.ndarray  # (n, 3) probabilities of PARTICLE, EMPTY and CLUTTER
    evidence: np.ndarray  # (n,) log odds against pure noise
    fits: np.ndarray  # (n,) log odds of the image as a particle against as junk, with no prior

    def _arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(*(array[rows] for array in self._arrays()))

    def assign(self, rows: slice | np.ndarray, other: Self) -> None:
        for array, values in zip(self._arrays(), other._arrays(), strict=True):
            array[rows] = values

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    @classmethod
    def certain(
        cls, templates: np.ndarray, mirrored: np.ndarray, angles_rad: np.ndarray, origins_px: np.ndarray
    ) -> Self:
        """Matches to one template each, from (n,) arrays, for images that are most likely particles."""
        ones = np.ones(len(templates), np.float32)
        kinds = np.outer(ones, np.array([0.8, 0.1, 0.1], np.float32))
        poses = (x[:, None] for x in (templates, mirrored, angles_rad, ones))
        return cls(*poses, origins_px, ones, ones, kinds, ones, ones)  # type: ignore[call-arg]

    @property
    def particle_odds(self) -> np.ndarray:
        """(n,) log odds of the image as a particle against pure noise, with the prior."""
        return self.evidence + np.log(self.kinds[:, PARTICLE])

    @property
    def typical_fit(self) -> float:
        """The scale for gains in evidence, most of which any blob of the right size would earn."""
        return max(float(np.average(self.fits, weights=self.kinds[:, PARTICLE])), NOISE_FIT)

    @property
    def votes(self) -> np.ndarray:
        """(n, T) the weight of each image in each template's average."""
        return self.weights * self.kinds[:, PARTICLE, None]


@dataclass(frozen=True)
class Mixture:
    basis: Basis
    templates: np.ndarray  # (M, C) complex64
    template_shares: np.ndarray  # (M,)
    kind_shares: np.ndarray  # (3,)
    residual_variances: (
        np.ndarray
    )  # (C,) of a particle around its template: noise, and what the template misses
    clutter_mean: np.ndarray  # (C,) a picker's false hits share a blob; zero but for k = 0
    clutter_variances: np.ndarray  # (C,) of clutter with its noise
    shift_sigma_px: float

    def kind_odds(self, coefficients: np.ndarray, ctf_power: np.ndarray) -> np.ndarray:
        """(n, 3) log odds of each kind of pick against pure noise. A particle's lacks the template's part."""
        gains = ctf_power @ self.basis.ring_shares
        # Ice inside a pick can be quieter than the background, which holds the particle's neighbours.
        empty = np.minimum(self.residual_variances, 1)
        clutter = empty + _CLUTTER_STRENGTHS[:, None] * (self.clutter_variances - empty)
        variances = np.vstack([self.residual_variances, empty, clutter]).T
        odds = (
            (power(coefficients) / gains) @ (1 - 1 / variances) - self.basis.freedoms @ np.log(variances)
        ) / 2
        blobs = (self.clutter_mean / clutter).T
        odds[:, CLUTTER:] += coefficients.real @ blobs - gains @ (blobs * self.clutter_mean[:, None]) / 2
        odds[:, CLUTTER] = np.logaddexp.reduce(odds[:, CLUTTER:], axis=1) - np.log(len(clutter))
        return odds[:, : CLUTTER + 1]

    def coarse(self, band: int, count: int) -> "Mixture":
        """The first `count` templates, on the components within `band` rings."""
        basis, kept = self.basis.within(band)
        return replace(
            self,
            basis=basis,
            templates=self.templates[:count, kept],
            template_shares=self.template_shares[:count],
            residual_variances=self.residual_variances[kept],
            clutter_mean=self.clutter_mean[kept],
            clutter_variances=self.clutter_variances[kept],
        )


@dataclass(frozen=True)
class Statistics:
    """The sums over some images from which a mixture follows. Those of disjoint sets add."""

    images: np.ndarray  # (M, C) in the templates' frames
    gains: np.ndarray  # (M, C) how much of the template is in that sum
    members: np.ndarray  # (M,)
    kinds: np.ndarray  # (3,)
    particle_power: np.ndarray  # (C,) in units of the noise, like the next
    clutter_power: np.ndarray  # (C,)
    clutter_sum: np.ndarray  # (C,)
    shifts: np.ndarray  # (2,) squared shifts per axis, and their certainty

    def columns(self, kept: np.ndarray) -> "Statistics":
        """The sufficient statistics of a subset of the basis."""
        parts = ("images", "gains", "particle_power", "clutter_power", "clutter_sum")
        return replace(self, **{name: getattr(self, name)[..., kept] for name in parts})

    def emptied(self) -> "Statistics":
        return Statistics(*(np.zeros_like(getattr(self, field.name)) for field in fields(self)))

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def sufficient_statistics(
    basis: Basis,
    count: int,
    coefficients: np.ndarray,
    ctf_power: np.ndarray,
    matches: Matches,
    picks_px: np.ndarray,
) -> Statistics:
    """Sum (n, C) centred coefficients into `count` templates. Shifts count from the (n, 2) picks."""
    rows, votes, contrasts = np.arange(len(coefficients))[:, None], matches.votes, matches.contrasts[:, None]
    back_rad = inverse_angles(matches.mirrored, matches.angles_rad)
    images = rotated_sums(
        coefficients,
        basis.frequencies,
        count,
        matches.templates,
        rows,
        matches.mirrored,
        back_rad,
        votes * contrasts,
    )
    membership = np.zeros((len(rows), count), np.float32)
    np.add.at(membership, (rows, matches.templates), votes)
    gains = ctf_power @ basis.ring_shares
    powers = power(coefficients) / (gains * basis.freedoms)
    particle = matches.kinds[:, PARTICLE]
    squared_shifts = np.mean((matches.origins_px - picks_px) ** 2, axis=1)
    return Statistics(
        images,
        (membership * contrasts**2).T @ gains,
        membership.sum(axis=0),
        matches.kinds.sum(axis=0),
        particle @ powers,
        matches.kinds[:, CLUTTER] @ powers,
        matches.kinds[:, CLUTTER] @ coefficients.real * (basis.frequencies == 0),
        np.array([particle @ squared_shifts, particle @ matches.origin_certainty]),
    )


def signal_variances(basis: Basis, sums: Statistics) -> np.ndarray:
    """(C,) the power that members of a template share, per real number, smoothed over like components."""
    shared = (power(sums.images) / basis.freedoms - sums.gains) / (sums.gains + 1)
    return basis.smoother @ (shared.sum(axis=0) / max(sums.kinds[PARTICLE], 1)).astype(np.float32)


def fit_mixture(basis: Basis, sums: Statistics) -> Mixture:
    """Each template is the Wiener estimate from its members, under a prior learnt from all templates."""
    particles = sums.kinds[PARTICLE]
    explained = np.sum(power(sums.images) / basis.freedoms / (sums.gains + 1), axis=0)
    fitted = np.sum(sums.gains / (sums.gains + 1), axis=0)
    noise = np.maximum((sums.particle_power - explained + 20) / (np.maximum(particles - fitted, 0) + 20), 0.5)
    mean = np.where(basis.frequencies == 0, sums.images.real.sum(axis=0) / (sums.gains.sum(axis=0) + 1), 0)
    signal = np.maximum(signal_variances(basis, sums), 1e-3)
    stiffness = noise / signal
    templates = (sums.images + stiffness * mean) / (sums.gains + stiffness)
    clutter = (sums.clutter_power + 10 * (noise + signal)) / (sums.kinds[CLUTTER] + 10)
    clutter_mean = sums.clutter_sum / (sums.kinds[CLUTTER] + 10)
    shares = np.sqrt(sums.members + 1)  # with plain shares, large templates swallow the rare views
    return Mixture(
        basis,
        templates.astype(np.complex64),
        shares / shares.sum(),
        (sums.kinds + 1) / np.sum(sums.kinds + 1),
        noise.astype(np.float32),
        clutter_mean.astype(np.float32),
        np.maximum(clutter - clutter_mean**2, np.minimum(noise, 1)).astype(np.float32),
        float(np.sqrt(sums.shifts[0] / max(sums.shifts[1], 1e-6))),
    )
