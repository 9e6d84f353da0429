"""Measuring how the noise of a group of picks departs from that of the whole set.

A group is normally one micrograph. Its noise may have another spectrum, and may hold a periodic pattern (a
*lattice*), as from a crystalline support. See "Noise and background" in docs/inputs.md.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.fourier import HalfDisc, compute_power, get_half_disc
from mfvdm_cli.imaging.noise import (
    SIGMA_PER_MEDIAN_DEVIATION,
    make_background_window,
    measure_background_power,
)
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import serial_map

# Micrographs with fewer picks than the first number are pooled. Those with more than the second are divided.
_FEWEST_PICKS = 12
_MOST_PICKS = 128
# This many picks of a group are enough to measure its rings.
SAMPLE_PICKS = 32
# The prior on the log of a group's variance has a broad and a narrow part. Each is given by its standard
# deviation, and by the number of rings over which it is correlated.
_BROAD_PRIOR = (0.4, 10)
_NARROW_PRIOR = (0.1, 1)
# A measured factor is raised to at least this. Less would be no noise at all, as in an empty band.
_LEAST_FACTOR = 0.25
# A lattice's peak must exceed its ring by this many standard deviations in the whole box, and by the second
# number in each corner.
_PEAK_SIGMAS = 5
_CORNER_SIGMAS = 2
# It must also have this many times the ring's power, which astigmatism does not reach.
_LEAST_PEAK_POWER = 2
# A corner is a square of this side, in widths of the box. A particle reaches none of the four, and a filament
# at most two.
_CORNER_SIDE = 0.3


@dataclass(frozen=True)
class GroupNoise:
    """The noise variance of n images in G groups, as a multiple of the whole set's.

    At each frequency, that multiple is the factor of the ring times the factor of any lattice's peak.
    """

    groups: np.ndarray  # (n,) The group of each image, counted from 0.
    rings: np.ndarray  # (G, rings) The factor of each ring.
    peaks: sparse.csr_matrix  # (G, P) The factor of each peak, less 1, so that it is 0 at most frequencies.

    def __getitem__(self, rows: slice | np.ndarray) -> "GroupNoise":
        """Return the noise of some of the images, with only the groups that they belong to."""
        used_groups, groups = np.unique(self.groups[rows], return_inverse=True)
        return GroupNoise(groups, self.rings[used_groups], self.peaks[used_groups])

    @classmethod
    def concatenate(cls, parts: list["GroupNoise"]) -> "GroupNoise":
        """Join the noise of several batches of images, which share no group."""
        group_counts = [len(part.rings) for part in parts]
        first_groups = np.cumsum([0, *group_counts])[:-1]
        return cls(
            np.concatenate([part.groups + first for part, first in zip(parts, first_groups, strict=True)]),
            np.concatenate([part.rings for part in parts]),
            sparse.vstack([part.peaks for part in parts], "csr"),
        )

    def compute_variances(self, box: int) -> np.ndarray:
        """Compute each group's (G, P) relative variance, on the half disc of any box of the same width in Å.

        Rings beyond those that were measured take the factor of the last one.
        """
        disc = get_half_disc(box)
        last_measured_ring = self.rings.shape[1] - 1
        variances = self.rings[:, np.minimum(disc.rings, last_measured_ring)]
        if self.peaks.nnz:
            variances[:, : self.peaks.shape[1]] *= 1 + self.peaks.toarray()[:, : len(disc.rings)]
        return np.ascontiguousarray(variances, np.float32)


def form_noise_groups(micrographs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide n picks into G groups, by the (n,) numbers of their micrographs.

    Returns an (n,) order of the picks in which each group is consecutive, and the (G,) positions in that
    order at which the groups start. Micrographs with too few picks are pooled. Large ones are divided in the
    table's order. So is a table that names no micrographs, since adjacent rows are usually from the same one.
    """
    has_few_picks = np.bincount(micrographs)[micrographs] < _FEWEST_PICKS
    pools = np.where(has_few_picks, 0, micrographs + 1)  # Each other micrograph is a pool of its own.
    _, pool_sizes = np.unique(pools, return_counts=True)
    pool_starts = np.cumsum(pool_sizes) - pool_sizes

    groups_per_pool = (pool_sizes + _MOST_PICKS - 1) // _MOST_PICKS
    first_groups = np.cumsum(groups_per_pool) - groups_per_pool
    pool_of_group = np.repeat(np.arange(len(pool_sizes)), groups_per_pool)
    index_in_pool = np.arange(len(pool_of_group)) - first_groups[pool_of_group]
    start_in_pool = index_in_pool * pool_sizes[pool_of_group] // groups_per_pool[pool_of_group]
    return np.argsort(pools, kind="stable"), pool_starts[pool_of_group] + start_in_pool


def measure_ring_factors(
    whitened: np.ndarray, box: int, radius_px: float, band: float, unseen_shares: np.ndarray | float
) -> np.ndarray:
    """Measure the (rings,) variance of one group's noise, as a multiple of the whole set's.

    The (n, P) spectra must be phase-flipped, and whitened by the set's noise. They are measured outside
    `radius_px`, and up to `band` cycles per box. The (rings,) `unseen_shares` of the noise lie only within
    that radius, so they are added.
    """
    no_further_whitening = np.ones(get_half_disc(box).ring_count)
    measured = measure_background_power(whitened, box, radius_px, no_further_whitening, serial_map)
    log_factors = np.log(np.maximum(measured + unseen_shares, _LEAST_FACTOR))
    return np.exp(_make_ring_smoother(box, radius_px, band, len(whitened)) @ log_factors)


@lru_cache(maxsize=64)
def _make_ring_smoother(box: int, radius_px: float, band: float, pick_count: int) -> np.ndarray:
    """Make the (rings, rings) Wiener filter for the log factors. With few picks, it leaves them near 0."""
    background_share = np.mean(make_background_window(box, radius_px) ** 2)
    term_counts = np.bincount(get_half_disc(box).rings) * pick_count * background_share
    rings = np.arange(len(term_counts))
    ring_gaps = rings[:, None] - rings
    prior_covariances = sum(
        sigma**2 * np.exp(-((ring_gaps / length) ** 2) / 2) for sigma, length in (_BROAD_PRIOR, _NARROW_PRIOR)
    )
    # Ring 0, the last ring and those beyond the band are not measured. A huge error makes them follow the
    # rest.
    is_measured = (rings > 0) & (rings < min(band, rings[-1]) - 0.5)
    error_variances = np.where(is_measured, 1 / term_counts, 1e6)
    return prior_covariances @ np.linalg.inv(prior_covariances + np.diag(error_variances))


def find_lattice_peaks(whitened: np.ndarray, box: int) -> np.ndarray:
    """Find the peaks of a pattern that fills the boxes, in one group's (n, P) whitened spectra.

    Returns the (P,) factor by which the power of each peak exceeds that of its ring, and 1 elsewhere.
    Particles lie at all angles, so their power is even around a ring. That of a few filaments is not, and so
    a peak must also show in each corner of the box.
    """
    disc = get_half_disc(box)
    factors = np.ones(whitened.shape[1], np.float32)
    # One dense pick sways the amplitudes less than it would sway powers.
    amplitudes = np.sqrt(compute_power(whitened)).mean(axis=0)
    usual_amplitudes = _find_ring_medians(amplitudes, disc)[disc.rings] + np.float32(1e-12)
    excess = amplitudes / usual_amplitudes - 1
    # Copies and overlapping picks are not independent, so the scatter by chance is measured, and not derived
    # from the number of picks.
    chance_sigma = 0
    if amplitudes.any():
        chance_sigma = SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(excess[amplitudes > 0]))
    least_excess = max(_PEAK_SIGMAS * chance_sigma, np.sqrt(_LEAST_PEAK_POWER) - 1)
    peaks = np.flatnonzero(excess > least_excess)
    if len(peaks) == 0:
        return factors

    images = disc.images(whitened[spread_rows(len(whitened), SAMPLE_PICKS)])
    side = round(_CORNER_SIDE * box)
    for top in 0, box - side:
        for left in 0, box - side:
            window = np.zeros((box, box), np.float32)
            window[top : top + side, left : left + side] = box / side  # This keeps the power of the noise.
            corner_amplitudes = np.abs(disc.transform(images * window)[:, peaks]).mean(axis=0)
            peaks = peaks[corner_amplitudes > (1 + _CORNER_SIGMAS * chance_sigma) * usual_amplitudes[peaks]]

    # For complex Gaussian noise, the squared mean amplitude is π / 4 of the mean power.
    peak_powers = compute_power(whitened[:, peaks]).mean(axis=0)
    factors[peaks] = np.maximum(peak_powers / usual_amplitudes[peaks] ** 2 * np.pi / 4, 1)
    return factors


def _find_ring_medians(values: np.ndarray, disc: HalfDisc) -> np.ndarray:
    """Return the (rings,) median of (P,) values of 0 or more. Of two middle values, it takes the lower."""
    # Adding a large multiple of the ring's number lets one plain sort order all the rings.
    offsets = disc.rings * (2 * float(values.max()))
    ring_middles = disc.ring_bounds[1:] - 1 - np.diff(disc.ring_bounds) // 2
    return (np.sort(values + offsets) - offsets)[ring_middles].astype(np.float32)
