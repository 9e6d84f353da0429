"""The sufficient statistics of the mixture: all that it needs to know of a set of matched images."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.poses import PARTICLE, Matches, distinct_origins
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import inverse_angles, rotated_sums

_SAME_ORIGIN_PX = 0.3  # poses this close share one expansion; that damps the last ring by under a tenth
NEGLIGIBLE_WEIGHT = 0.01  # a pose that is lighter earns no expansion of its own


@dataclass(frozen=True)
class Statistics:
    """Sums over images. Those of disjoint sets add."""

    images: np.ndarray  # (M, C) in the templates' frames
    gains: np.ndarray  # (M, C) how much of the template is in that sum
    members: np.ndarray  # (M,)
    squared_votes: np.ndarray  # (M,)
    kinds: np.ndarray  # (3,)
    particle_power: np.ndarray  # (C,) in units of the noise
    shifts: np.ndarray  # (2,) the squared mean, and the variance, of a particle's shift along one axis

    @property
    def noise_shares(self) -> np.ndarray:
        """(M, 1) the noise in `images` over `gains`. An image that is spread over poses averages its own."""
        return ((self.squared_votes + 1) / (self.members + 1))[:, None]

    def columns(self, kept: np.ndarray) -> "Statistics":
        """The statistics of a subset of the basis."""
        parts = ("images", "gains", "particle_power")
        return replace(self, **{name: getattr(self, name)[..., kept] for name in parts})

    def emptied(self) -> "Statistics":
        return Statistics(*(np.zeros_like(getattr(self, field.name)) for field in fields(self)))

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


class Expanded(NamedTuple):
    """n images at the R origins of their poses."""

    images: np.ndarray  # (R,)
    coefficients: np.ndarray  # (R, C)
    sources: np.ndarray  # (n, T) the row of each pose


@kernel
def _weighted_powers(
    values: np.ndarray, weights: np.ndarray, images: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """(C,) the weighted sum of the powers of (R, 2 C) floats, each over its image's (n, C) gains."""
    sums = np.zeros(gains.shape[1], np.float32)
    for row in np.flatnonzero(weights):
        line, gain, weight = values[row], gains[images[row]], weights[row]
        for c in range(len(sums)):
            sums[c] += weight * (line[2 * c] * line[2 * c] + line[2 * c + 1] * line[2 * c + 1]) / gain[c]
    return sums


def sufficient_statistics(
    basis: Basis,
    count: int,
    spectra: np.ndarray,
    ctf_power: np.ndarray,
    matches: Matches,
    picks_px: np.ndarray,
    expanded: Expanded | None = None,
) -> Statistics:
    """Sum (n, P) spectra into `count` templates, in each of their poses. Shifts count from the picks."""
    counted = matches.weights > NEGLIGIBLE_WEIGHT
    votes, contrasts = matches.votes * counted, matches.contrasts
    if expanded is None:
        images, origins_px, sources = distinct_origins(matches.pose_origins_px, counted, _SAME_ORIGIN_PX)
        expanded = Expanded(images, basis.expand(spectra, origins_px, images), sources)
    images, coefficients, sources = expanded
    back_rad = inverse_angles(matches.mirrored, matches.angles_rad)
    sums = rotated_sums(
        coefficients,
        basis.frequencies,
        count,
        matches.templates,
        sources,
        matches.mirrored,
        back_rad,
        votes * contrasts,
    )
    n, gains = len(matches), ctf_power @ basis.ring_shares
    cells = (np.arange(n)[:, None] * count + matches.templates).ravel()
    exposures = np.bincount(cells, (votes * contrasts**2).ravel(), n * count).astype(np.float32)
    shares = np.bincount(cells, votes.ravel(), n * count).astype(np.float32).reshape(n, count)
    source_votes = np.bincount(sources.ravel(), votes.ravel(), len(images)).astype(np.float32)
    mean_px = np.einsum("nt,ntx->nx", matches.weights, matches.pose_origins_px)
    scatter = np.sum(
        matches.weights * np.mean((matches.pose_origins_px - mean_px[:, None]) ** 2, axis=2), axis=1
    )
    return Statistics(
        sums,
        exposures.reshape(n, count).T @ gains,
        shares.sum(axis=0),
        np.sum(shares**2, axis=0),
        matches.kinds.sum(axis=0),
        _weighted_powers(coefficients.view(np.float32), source_votes, images, gains) / basis.freedoms,
        np.array([np.mean((mean_px - picks_px) ** 2, axis=1), scatter]) @ matches.kinds[:, PARTICLE],
    )


def signal_variances(basis: Basis, sums: Statistics) -> np.ndarray:
    """(C,) the power that members of a template share, per real number, smoothed over like components."""
    shared = (power(sums.images) / basis.freedoms - sums.noise_shares * sums.gains) / (sums.gains + 1)
    return basis.smoother @ (shared.sum(axis=0) / max(sums.members.sum(), 1)).astype(np.float32)
