"""The sufficient statistics of the mixture: all that the M-step needs to know of a set of matched images.

The symbols are those of "M-step" in docs/method.md: u is a pose's vote, a its contrast, h the image's CTF and
x the prepared image.
"""

import operator
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.kernels.compiled import as_kernel_array, kernel
from mfvdm_cli.matching.poses import PARTICLE, Matches, merge_close_origins
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import add_aligned, view_as_floats

# A pose with this weight or less is left out of the sums, and earns no expansion at its own origin.
NEGLIGIBLE_WEIGHT = 0.01
# Poses whose origins are this close share one expansion of the image, which hardly differs from their own.
_SAME_ORIGIN_PX = 0.5
# From this signal-to-noise ratio on, a component's residual shows misfit rather than the level of the noise.
_CLEAR_SIGNAL = 0.3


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
    if expanded is None:
        is_counted = matches.weights > NEGLIGIBLE_WEIGHT
        images, origins_px, sources = merge_close_origins(
            matches.pose_origins_px, is_counted, _SAME_ORIGIN_PX
        )
        expanded = Expanded(images, basis.expand(spectra, origins_px, images), sources)
    shape = count, len(basis.frequencies)
    sums = Statistics(
        images=np.zeros(shape, np.complex64),
        gains=np.zeros(shape, np.float32),
        members=np.zeros(count, np.float32),
        squared_votes=np.zeros(count, np.float32),
        kinds=matches.kinds.sum(axis=0),
        powers=np.zeros(shape, np.float32),
        shifts=np.zeros(2, np.float32),
        shift_lengths=np.zeros(1, np.float32),
    )
    weights = as_kernel_array(matches.weights)
    kinds = as_kernel_array(matches.kinds)
    _add_images(
        view_as_floats(expanded.coefficients),
        expanded.sources,
        as_kernel_array(ctf_power @ basis.ring_shares),
        basis.frequencies.astype(np.float32),
        basis.freedoms,
        (as_kernel_array(matches.templates, np.int16), as_kernel_array(matches.mirrored, bool)),
        (as_kernel_array(matches.angles_rad), as_kernel_array(matches.contrasts), weights, kinds),
        (sums.images.view(np.float32), sums.gains, sums.powers, sums.members, sums.squared_votes),
    )
    origins_px = as_kernel_array(matches.pose_origins_px)
    _add_shifts(origins_px, weights, kinds, as_kernel_array(picks_px), sums.shifts, sums.shift_lengths)
    return sums


@kernel
def _add_images(
    values: np.ndarray,
    sources: np.ndarray,
    ctf_gains: np.ndarray,
    frequencies: np.ndarray,
    freedoms: np.ndarray,
    cells: tuple[np.ndarray, np.ndarray],
    poses: tuple[np.ndarray, ...],
    sums: tuple[np.ndarray, ...],
) -> None:
    """Add each of n images, in each of its poses, to the sums of that pose's template.

    `values` is (R, 2 C) floats, of which each pose uses the row in the (n, T) `sources`. `ctf_gains` is each
    image's (n, C) CTF power. The tuples hold fields of `Matches` and of `Statistics`, as unpacked below.
    """
    templates, mirrored = cells
    angles_rad, contrasts, weights, kinds = poses
    image_sums, gain_sums, power_sums, members, squared_votes = sums
    precisions = np.empty(len(freedoms), np.float32)
    own_votes = np.zeros(len(members), np.float32)  # These are one image's whole votes for each template.
    for image in range(len(weights)):
        gains = ctf_gains[image]
        for c in range(len(gains)):
            precisions[c] = np.float32(1) / (gains[c] * freedoms[c])
        for pose in range(weights.shape[1]):
            if not weights[image, pose] > np.float32(NEGLIGIBLE_WEIGHT):
                continue
            template = templates[image, pose]
            vote = weights[image, pose] * kinds[image, PARTICLE]
            contrast = contrasts[image, pose]
            value = values[sources[image, pose]]
            is_mirrored = mirrored[image, pose]
            # The pose lays the template on the image, so its inverse is needed; see `invert_angles`.
            angle_rad = angles_rad[image, pose] if is_mirrored else -angles_rad[image, pose]
            add_aligned(value, frequencies, is_mirrored, angle_rad, vote * contrast, image_sums[template])

            exposure = vote * contrast * contrast
            gain_sum = gain_sums[template]
            power_sum = power_sums[template]
            for c in range(len(gains)):
                power = value[2 * c] * value[2 * c] + value[2 * c + 1] * value[2 * c + 1]
                gain_sum[c] += exposure * gains[c]
                power_sum[c] += vote * power * precisions[c]
            members[template] += vote
            own_votes[template] += vote
        for pose in range(weights.shape[1]):
            template = templates[image, pose]
            squared_votes[template] += own_votes[template] * own_votes[template]
            own_votes[template] = 0


@kernel
def _add_shifts(
    origins_px: np.ndarray,
    weights: np.ndarray,
    kinds: np.ndarray,
    picks_px: np.ndarray,
    shifts: np.ndarray,
    shift_lengths: np.ndarray,
) -> None:
    """Add the (n, T, 2) origins of n images' poses to the `shifts` and `shift_lengths` of the statistics."""
    for image in range(len(weights)):
        mean_x_px = mean_y_px = mean_square_px2 = mean_length_px = 0.0
        for pose in range(weights.shape[1]):
            weight = weights[image, pose]
            x_px = origins_px[image, pose, 0] - picks_px[image, 0]
            y_px = origins_px[image, pose, 1] - picks_px[image, 1]
            mean_x_px += weight * x_px
            mean_y_px += weight * y_px
            mean_square_px2 += weight * (x_px * x_px + y_px * y_px)
            mean_length_px += weight * np.sqrt(x_px * x_px + y_px * y_px)
        squared_mean_px2 = mean_x_px**2 + mean_y_px**2
        probability = kinds[image, PARTICLE]
        shifts[0] += probability * squared_mean_px2 / 2
        shifts[1] += probability * max(mean_square_px2 - squared_mean_px2, 0) / 2
        shift_lengths[0] += probability * mean_length_px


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
