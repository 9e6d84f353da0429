"""The sufficient statistics of the mixture: all that it needs to know of a set of matched images."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.poses import PARTICLE, Matches, merge_close_origins
from mfvdm_cli.parallel import Mapper, for_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import inverse_angles, rotated_sums

_SAME_ORIGIN_PX = 0.5  # poses this close share one expansion, which they cannot tell from their own
_CLEAR_SIGNAL = 0.3  # against the noise, from which on a component shows misfit rather than the noise level
NEGLIGIBLE_WEIGHT = 0.01  # a pose that is lighter earns no expansion of its own


@dataclass(frozen=True)
class Statistics:
    """Sums over images. Those of disjoint sets add."""

    images: np.ndarray  # (M, C) in the templates' frames
    gains: np.ndarray  # (M, C) how much of the template is in that sum
    members: np.ndarray  # (M,)
    squared_votes: np.ndarray  # (M,)
    kinds: np.ndarray  # (3,)
    powers: np.ndarray  # (M, C) of the members, in units of the noise
    shifts: np.ndarray  # (2,) the squared mean, and the variance, of a particle's shift along one axis
    shift_lengths: np.ndarray  # (1,) the length of that shift, which tells the prior's tail

    @property
    def noise_shares(self) -> np.ndarray:
        """(M, 1) the noise in `images` over `gains`. An image that is spread over poses averages its own."""
        return ((self.squared_votes + 1) / (self.members + 1))[:, None]

    @property
    def particle_power(self) -> np.ndarray:
        """(C,) of all members."""
        return self.powers.sum(axis=0)

    def residuals(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """(M, C) the members' power around their plain mean, and its degrees of freedom."""
        gains = self.gains + 1
        explained = power(self.images) / basis.freedoms / gains
        return self.powers - explained, self.members[:, None] - self.gains / gains

    def select_components(self, kept: np.ndarray) -> "Statistics":
        """The statistics of a subset of the basis."""
        parts = ("images", "gains", "powers")
        return replace(self, **{name: getattr(self, name)[..., kept] for name in parts})

    def scale(self, weight: float) -> "Statistics":
        return Statistics(*(getattr(self, field.name) * np.float32(weight) for field in fields(self)))

    def share_out(self, shares: np.ndarray) -> "Statistics":
        """Template m gets the share `[m, j]` of the votes that template j has now."""
        plain = sparse.csr_array(shares)
        sums = {name: plain @ getattr(self, name) for name in ("images", "gains", "members", "powers")}
        return replace(self, **sums, squared_votes=shares**2 @ self.squared_votes)

    def moved(self, basis: Basis, origins_px: np.ndarray, contrast: float) -> "Statistics":
        """With (M, 2) further origins, each in its template's frame, and `contrast` times the contrast."""
        images = basis.expand(basis.evaluate(self.images), origins_px) if origins_px.any() else self.images
        return replace(self, images=images * np.float32(contrast), gains=self.gains * np.float32(contrast**2))

    def zeros_like(self) -> "Statistics":
        return Statistics(*(np.zeros_like(getattr(self, field.name)) for field in fields(self)))

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def add_up(parts: Sequence[Statistics], mapper: Mapper) -> Statistics:
    """Of one or more parts."""
    return reduce(
        operator.add, for_blocks(mapper, lambda some: reduce(operator.add, parts[some]), len(parts), 8)
    )


class Expanded(NamedTuple):
    """n images at the R origins of their poses."""

    images: np.ndarray  # (R,)
    coefficients: np.ndarray  # (R, C)
    sources: np.ndarray  # (n, T) the row of each pose


@kernel
def _add_powers(
    values: np.ndarray, precisions: np.ndarray, poses: np.ndarray, votes: np.ndarray, out: np.ndarray
) -> None:
    """`poses` (3, m) are a template, a row of the (R, 2 C) floats, and a row of the (n, C) `precisions`."""
    for pose in range(len(votes)):
        sums = out[poses[0, pose]]
        value = values[poses[1, pose]]
        precision = precisions[poses[2, pose]]
        vote = votes[pose]
        for c in range(len(sums)):
            sums[c] += (
                (value[2 * c] * value[2 * c] + value[2 * c + 1] * value[2 * c + 1]) * precision[c] * vote
            )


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
    votes = matches.votes * counted
    contrasts = matches.contrasts
    if expanded is None:
        images, origins_px, sources = merge_close_origins(matches.pose_origins_px, counted, _SAME_ORIGIN_PX)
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
    n = len(matches)
    gains = ctf_power @ basis.ring_shares
    cells = (np.arange(n)[:, None] * count + matches.templates).ravel()
    exposures = np.bincount(cells, (votes * contrasts**2).ravel(), n * count).astype(np.float32)
    shares = np.bincount(cells, votes.ravel(), n * count).astype(np.float32).reshape(n, count)
    powers = np.zeros(sums.shape, np.float32)
    voters = np.nonzero(counted)[0]
    poses = np.array([matches.templates[counted], sources[counted], voters], np.intp)
    _add_powers(coefficients.view(np.float32), 1 / gains, poses, votes[counted].astype(np.float32), powers)
    mean_px = np.einsum("nt,ntx->nx", matches.weights, matches.pose_origins_px)
    apart_px = matches.pose_origins_px - mean_px[:, None]
    scatter = np.sum(matches.weights * (apart_px[..., 0] ** 2 + apart_px[..., 1] ** 2), axis=1) / 2
    moves_px = matches.pose_origins_px - picks_px[:, None]
    lengths_px = np.hypot(moves_px[..., 0], moves_px[..., 1])
    return Statistics(
        sums,
        exposures.reshape(n, count).T @ gains,
        shares.sum(axis=0),
        np.sum(shares**2, axis=0),
        matches.kinds.sum(axis=0),
        powers / basis.freedoms,
        np.array([np.mean((mean_px - picks_px) ** 2, axis=1), scatter]) @ matches.kinds[:, PARTICLE],
        np.array([np.sum(lengths_px * matches.votes)]),
    )


def signal_variances(basis: Basis, sums: Statistics) -> np.ndarray:
    """(C,) the power that members of a template share, per real number, smoothed over like components."""
    shared = (power(sums.images) / basis.freedoms - sums.noise_shares * sums.gains) / (sums.gains + 1)
    return basis.smoother @ (shared.sum(axis=0) / max(sums.members.sum(), 1)).astype(np.float32)


def measure_excess_nats(
    residuals: np.ndarray, signal: np.ndarray, freedoms: np.ndarray
) -> tuple[np.ndarray, float]:
    """(n,) the residual where there is (C,) signal, above each row's level elsewhere; and an image's error.

    The (n, C) residual powers have a mean of 1. An image's own noise level so drops out.
    """
    clarity = signal / (signal + _CLEAR_SIGNAL)
    quiet = (1 - clarity) ** 4 * freedoms
    weights = (clarity * freedoms - quiet * (clarity @ freedoms) / quiet.sum()) / 2
    return residuals @ weights, float(np.sqrt(2 * np.sum(weights**2 / freedoms)))
