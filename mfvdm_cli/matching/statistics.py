"""The sufficient statistics of the mixture: all that the M-step needs to know of a set of matched images.

The symbols are those of "M-step" in docs/method.md: u is a pose's vote, a its contrast, h the image's CTF and
x the prepared image.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.poses import PARTICLE, Matches, merge_close_origins
from mfvdm_cli.parallel import Mapper, map_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import invert_angles, sum_aligned_coefficients

# A pose with this weight or less is left out of the sums, and earns no expansion at its own origin.
NEGLIGIBLE_WEIGHT = 0.01
# Poses whose origins are this close share one expansion of the image, which hardly differs from their own.
_SAME_ORIGIN_PX = 0.5
# From this signal-to-noise ratio on, a component's residual shows misfit rather than the level of the noise.
_CLEAR_SIGNAL = 0.3
# One thread adds this many statistics at a time.
_PARTS_PER_TASK = 8


@dataclass(frozen=True)
class Statistics:
    """Sums over a set of images, for each of M templates. The statistics of disjoint sets can be added."""

    images: np.ndarray  # (M, C) the sum of u a x, with each image turned into the template's frame.
    gains: np.ndarray  # (M, C) the sum of u a² h², which is how many times `images` holds the template.
    members: np.ndarray  # (M,) the sum of u.
    squared_votes: np.ndarray  # (M,) the sum of the squares of each image's whole vote for the template.
    kinds: np.ndarray  # (3,) the expected numbers of particles, empty picks and clutter.
    powers: np.ndarray  # (M, C) the members' summed power per degree of freedom, in units of the noise.
    # (2,) sums over the particles of the squared mean, and of the variance, of the shift along one axis.
    shifts: np.ndarray
    shift_lengths: np.ndarray  # (1,) the summed lengths of the shifts, which tell the tail of their prior.

    @property
    def noise_shares(self) -> np.ndarray:
        """The (M, 1) noise variance of `images` for each unit of `gains`, which is ρ in the M-step.

        It is under 1 where the posterior is broad: an image that is spread over poses averages its own noise.
        """
        return ((self.squared_votes + 1) / (self.members + 1))[:, None]

    @property
    def particle_power(self) -> np.ndarray:
        """The (C,) summed power of the members of all templates."""
        return self.powers.sum(axis=0)

    def residuals(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """Return the members' (M, C) summed power around their plain mean, and its degrees of freedom."""
        padded_gains = self.gains + 1
        explained_powers = compute_power(self.images) / basis.freedoms / padded_gains
        used_freedoms = self.gains / padded_gains
        return self.powers - explained_powers, self.members[:, None] - used_freedoms

    def select_components(self, kept: np.ndarray) -> "Statistics":
        """Return the statistics for the functions of the basis that have these indices."""
        return replace(
            self, images=self.images[..., kept], gains=self.gains[..., kept], powers=self.powers[..., kept]
        )

    def scale(self, weight: float) -> "Statistics":
        """Return the statistics as if every image counted with this weight."""
        return Statistics(*(array * np.float32(weight) for array in self._arrays()))

    def share_out(self, shares: np.ndarray) -> "Statistics":
        """Return the statistics if template m gets the share `shares[m, j]` of template j's votes."""
        matrix = sparse.csr_array(shares)
        return replace(
            self,
            images=matrix @ self.images,
            gains=matrix @ self.gains,
            members=matrix @ self.members,
            squared_votes=shares**2 @ self.squared_votes,
            powers=matrix @ self.powers,
        )

    def moved(self, basis: Basis, origins_px: np.ndarray, contrast: float) -> "Statistics":
        """Return the statistics if the members' origins and contrasts are changed.

        The (M, 2) `origins_px`, each in its template's frame, add to the origins. `contrast` is a factor.
        """
        images = self.images
        if origins_px.any():
            images = basis.expand(basis.evaluate(images), origins_px)
        return replace(self, images=images * np.float32(contrast), gains=self.gains * np.float32(contrast**2))

    def zeros_like(self) -> "Statistics":
        """Return the statistics of no images, in the same shapes."""
        return Statistics(*(np.zeros_like(array) for array in self._arrays()))

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*map(operator.add, self._arrays(), other._arrays()))

    def _arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]


def add_up(parts: Sequence[Statistics], mapper: Mapper) -> Statistics:
    """Add one or more statistics, in an order that does not depend on the number of threads."""
    subtotals = map_blocks(
        mapper, lambda block: reduce(operator.add, parts[block]), len(parts), _PARTS_PER_TASK
    )
    return reduce(operator.add, subtotals)


class Expanded(NamedTuple):
    """The coefficients of n images, centred at the R distinct origins of their poses."""

    images: np.ndarray  # (R,) the image that each origin belongs to.
    coefficients: np.ndarray  # (R, C)
    sources: np.ndarray  # (n, T) the row of `coefficients` that each pose uses.


def sum_sufficient_statistics(
    basis: Basis,
    count: int,
    spectra: np.ndarray,
    ctf_power: np.ndarray,
    matches: Matches,
    picks_px: np.ndarray,
    expanded: Expanded | None = None,
) -> Statistics:
    """Sum n images, in each of their poses, into `count` templates.

    `spectra` is (n, P) and `ctf_power` is (n, rings). Shifts are measured from the (n, 2) picks. If matching
    has already `expanded` the images at their poses' origins, that work is not repeated.
    """
    is_counted = matches.weights > NEGLIGIBLE_WEIGHT
    votes = matches.votes * is_counted
    if expanded is None:
        images, origins_px, sources = merge_close_origins(
            matches.pose_origins_px, is_counted, _SAME_ORIGIN_PX
        )
        expanded = Expanded(images, basis.expand(spectra, origins_px, images), sources)
    aligned_sums = sum_aligned_coefficients(
        expanded.coefficients,
        basis.frequencies,
        count,
        matches.templates,
        expanded.sources,
        matches.mirrored,
        invert_angles(matches.mirrored, matches.angles_rad),
        votes * matches.contrasts,
    )
    ctf_gains = ctf_power @ basis.ring_shares
    template_votes = _sum_by_template(matches, votes, count)
    template_exposures = _sum_by_template(matches, votes * matches.contrasts**2, count)

    powers = np.zeros(aligned_sums.shape, np.float32)
    voting_images = np.nonzero(is_counted)[0]
    poses = np.array([matches.templates[is_counted], expanded.sources[is_counted], voting_images], np.intp)
    floats = expanded.coefficients.view(np.float32)
    _add_powers(floats, 1 / ctf_gains, poses, votes[is_counted].astype(np.float32), powers)

    shifts, shift_lengths = _sum_shifts(matches, picks_px)
    return Statistics(
        images=aligned_sums,
        gains=template_exposures.T @ ctf_gains,
        members=template_votes.sum(axis=0),
        squared_votes=np.sum(template_votes**2, axis=0),
        kinds=matches.kinds.sum(axis=0),
        powers=powers / basis.freedoms,
        shifts=shifts,
        shift_lengths=shift_lengths,
    )


def _sum_by_template(matches: Matches, values: np.ndarray, count: int) -> np.ndarray:
    """Sum (n, T) values over those of an image's poses that share a template. Returns (n, count)."""
    n = len(matches)
    cells = np.arange(n)[:, None] * count + matches.templates
    return np.bincount(cells.ravel(), values.ravel(), n * count).astype(np.float32).reshape(n, count)


def _sum_shifts(matches: Matches, picks_px: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `shifts` and the `shift_lengths` of the statistics."""
    mean_origins_px = np.einsum("nt,ntx->nx", matches.weights, matches.pose_origins_px)
    squared_means_px2 = np.mean((mean_origins_px - picks_px) ** 2, axis=1)
    deviations_px = matches.pose_origins_px - mean_origins_px[:, None]
    squared_deviations_px2 = deviations_px[..., 0] ** 2 + deviations_px[..., 1] ** 2
    variances_px2 = np.sum(matches.weights * squared_deviations_px2, axis=1) / 2
    moments_px2 = np.array([squared_means_px2, variances_px2]) @ matches.kinds[:, PARTICLE]

    shifts_px = matches.pose_origins_px - picks_px[:, None]
    lengths_px = np.hypot(shifts_px[..., 0], shifts_px[..., 1])
    return moments_px2, np.array([np.sum(lengths_px * matches.votes)])


@kernel
def _add_powers(
    values: np.ndarray, precisions: np.ndarray, poses: np.ndarray, votes: np.ndarray, out: np.ndarray
) -> None:
    """Add each pose's power, times its precision and its vote, to its template's row of the (M, C) `out`.

    `values` is (R, 2 C), with real and imaginary parts side by side, and `precisions` is (n, C). For each of
    m poses, the (3, m) `poses` holds its template, its row of `values`, and its row of `precisions`.
    """
    for pose in range(len(votes)):
        sums = out[poses[0, pose]]
        value = values[poses[1, pose]]
        precision = precisions[poses[2, pose]]
        vote = votes[pose]
        for c in range(len(sums)):
            squared = value[2 * c] * value[2 * c] + value[2 * c + 1] * value[2 * c + 1]
            sums[c] += squared * precision[c] * vote


def signal_variances(basis: Basis, sums: Statistics) -> np.ndarray:
    """Estimate the (C,) power that the members of a template share, which is τ in the M-step.

    It is per degree of freedom and in units of the noise, and is smoothed over similar components. Where
    there is no signal, it may be negative.
    """
    noise_powers = sums.noise_shares * sums.gains
    shared_powers = (compute_power(sums.images) / basis.freedoms - noise_powers) / (sums.gains + 1)
    per_member = shared_powers.sum(axis=0) / max(sums.members.sum(), 1)
    return basis.smoother @ per_member.astype(np.float32)


def measure_excess_nats(
    residuals: np.ndarray, signal: np.ndarray, freedoms: np.ndarray
) -> tuple[np.ndarray, float]:
    """Measure how much signal each row of (n, C) residual powers still holds, in nats.

    That is its residual in the components with (C,) `signal`, above its own level in the others, so that an
    image's own noise level drops out. The residuals must be scaled to a mean of 1 in each component. Also
    returns the standard error of the result for one image.
    """
    clarity = signal / (signal + _CLEAR_SIGNAL)
    quiet_weights = (1 - clarity) ** 4 * freedoms
    baseline_weights = quiet_weights * (clarity @ freedoms) / quiet_weights.sum()
    weights = (clarity * freedoms - baseline_weights) / 2
    error_nats = float(np.sqrt(2 * np.sum(weights**2 / freedoms)))
    return residuals @ weights, error_nats
