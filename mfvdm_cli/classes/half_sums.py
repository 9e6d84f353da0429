"""The sums of the two half sets of each class, and what follows from them.

The Fourier ring correlation (FRC) between the halves gives the class's resolution, and the Wiener filter for
its average. See "Resolution" in docs/method.md. Ring r holds the frequencies of about r cycles per box.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfvdm_cli.classes.layer_lines import correlate_patches, find_axial_resolutions, keep_significant_patches
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.noise import mask_particles

# At this correlation between its halves, the whole class has a third as much signal power as noise.
FRC_THRESHOLD = 0.143
# A ring with few independent terms must also exceed this many standard deviations of a chance correlation.
_CHANCE_SIGMAS = 1.5
# The FRC is smoothed with a Gaussian that has this width at ring 0, and widens by the second number with each
# ring, because the zeros of the CTF crowd together further out.
_SMOOTHING_WIDTH_RINGS = 0.7
_SMOOTHING_GROWTH = 1 / 12
# The mask's diameter, in particle radii. A mask narrower than the box leaves a ring fewer independent terms.
_MASK_DIAMETER_RADII = 2.4
# The innermost rings are taken to have this many terms, so that their threshold stays below 1.
_FEWEST_TERMS = 4
# Beyond the resolution, the filter falls to zero over this many rings plus this share of the resolved rings.
# A hard edge would cause ringing.
_FADE_RINGS = 2
_FADE_SHARE = 0.25
# This is added to the summed CTF power, in units of one image's, so that nothing is divided by zero where all
# members have a zero of the CTF.
_CTF_POWER_FLOOR = 0.1


def smooth_over_rings(correlations: np.ndarray) -> np.ndarray:
    """Smooth (K, rings) correlations over neighbouring rings, to bridge the zeros of the CTF.

    Each ring counts in proportion to its number of terms.
    """
    rings = np.arange(correlations.shape[1])
    widths = _SMOOTHING_WIDTH_RINGS + _SMOOTHING_GROWTH * rings
    gaussians = np.exp(-(((rings[:, None] - rings) / widths) ** 2) / 2)
    weights = gaussians * (rings[:, None] + 0.5)
    return correlations @ (weights / weights.sum(axis=0))


def compute_ring_thresholds(ring_count: int, radius: float) -> np.ndarray:
    """Return the (rings,) correlations that count as resolved: 0.143, or more where chance gives more.

    `radius` is the particle's, in widths of the box.
    """
    rings = np.arange(ring_count)
    mask_share = min(_MASK_DIAMETER_RADII * radius, 1)
    pooled_rings = 1 + _SMOOTHING_GROWTH * rings
    independent_terms = 2 * np.pi * rings * mask_share * pooled_rings
    chance_correlations = _CHANCE_SIGMAS / np.sqrt(np.maximum(independent_terms, _FEWEST_TERMS))
    return np.maximum(FRC_THRESHOLD, chance_correlations)


def find_crossings(smooth_correlations: np.ndarray, radius: float) -> np.ndarray:
    """Find where each of (K, rings) smoothed curves first falls to its threshold.

    Returns (K,) ring numbers, which are interpolated and at least 1. A curve that never falls gives the last
    ring. `radius` is the particle's, in widths of the box.
    """
    ring_count = smooth_correlations.shape[1]
    margins = smooth_correlations - compute_ring_thresholds(ring_count, radius)
    # Rings 0 and 1 always count as resolved, so `first_below` is 0 only for a curve that never falls.
    margins[:, :2] = np.maximum(margins[:, :2], 1e-6)
    first_below = np.argmax(margins < 0, axis=1)

    curves = np.arange(len(margins))
    margin_before = margins[curves, first_below - 1]
    margin_after = margins[curves, first_below]
    crossings = first_below - 1 + margin_before / np.maximum(margin_before - margin_after, 1e-12)
    return np.where(first_below > 0, crossings, ring_count - 1)


def _discount(measured: np.ndarray, certainties: np.ndarray | float) -> np.ndarray:
    """Discount correlations between half sets for uncertain poses; see `HalfSums.ring_correlations`."""
    total_over_noise = certainties**2 * (1 + measured) / np.maximum(1 - measured, 1e-6)
    discounted = (total_over_noise - 1) / (total_over_noise + 1)
    return np.minimum(measured, np.maximum(discounted, 0))


def _compute_wiener_gains(correlations: np.ndarray, half: int | None) -> np.ndarray:
    """Return the signal's share of the power: C for one half set, and 2C / (1 + C) for both."""
    correlations = np.clip(correlations, 0, 1)
    return 2 * correlations / (1 + correlations) if half is None else correlations


@dataclass(frozen=True)
class HalfSums:
    """The sums of the aligned members of K classes, with each half set summed apart.

    The members are whitened and multiplied by their CTF, as `Spectra` holds them.
    """

    images: np.ndarray  # (K, 2, box, box)
    ctf_power: np.ndarray  # (K, 2, rings) The power of the CTF, summed over the members.
    radius: float  # The particle's radius, in widths of the box.
    certainties: np.ndarray | float = 1.0  # (K, rings) How well the members' poses are determined, up to 1.
    filament: bool = False  # Whether the classes are filaments along x, whose layer lines the filter keeps.

    @property
    def box(self) -> int:
        """The width of the sums, in pixels."""
        return self.images.shape[-1]

    @cached_property
    def ring_correlations(self) -> np.ndarray:
        """The (K, rings) FRC, less what both halves owe to noise in the templates that they share.

        An image whose pose is in doubt lines its noise up with the template's, and feeds it back in every
        pass. The noise in a class is therefore the noise between its halves, divided by the squared certainty
        of the poses. This is C' in "Resolution" of docs/method.md. The discount never makes a positive
        correlation negative, and leaves a negative one as it is.
        """
        return _discount(self._measured_correlations, self.certainties)

    @cached_property
    def patch_correlations(self) -> np.ndarray:
        """The (K, P) correlation around each frequency, discounted likewise, where a filament has signal."""
        disc = get_half_disc(self.box)
        certainties = np.broadcast_to(self.certainties, self.ring_correlations.shape)[:, disc.rings]
        return keep_significant_patches(_discount(correlate_patches(disc, *self._masked_halves), certainties))

    @cached_property
    def resolved_rings(self) -> np.ndarray:
        """The (K,) ring, at least 1, at which the smoothed FRC first falls to 0.143 or to chance."""
        return find_crossings(self._smooth_correlations, self.radius)

    @property
    def axial_resolutions(self) -> np.ndarray:
        """The (K,) highest frequency that each class of a filament resolves along its axis, as a ring."""
        first, second = self._masked_halves
        products = (first * second.conj()).real
        return find_axial_resolutions(get_half_disc(self.box), products, self.patch_correlations)

    def discount(self, certainties: np.ndarray) -> "HalfSums":
        """Return the same sums, with their FRC discounted by these certainties of the poses.

        `certainties` is (K, any number of rings). Rings beyond those had no say in the poses, so they are not
        discounted.
        """
        ring_count = self.ctf_power.shape[2]
        certainties = certainties[:, :ring_count]
        further_rings = ring_count - certainties.shape[1]
        return replace(self, certainties=np.pad(certainties, ((0, 0), (0, further_rings)), constant_values=1))

    def filtered(self, half: int | None, ring_gains: np.ndarray | None = None) -> np.ndarray:
        """Return the (K, box, box) averages: corrected for the CTF, Wiener-filtered and softly masked.

        `half` is 0 or 1 for the average of one half set, or None for that of both. `ring_gains` (rings,) is a
        further filter. The averages stay whitened unless that includes `Conditioning.to_signal`.
        """
        disc = get_half_disc(self.box)
        halves = slice(None) if half is None else slice(half, half + 1)
        # Beyond the resolution, any correlation comes by chance.
        resolved = self.resolved_rings[:, None]
        rings_beyond = np.arange(disc.ring_count) - resolved
        fades = np.clip(1 - rings_beyond / (_FADE_RINGS + _FADE_SHARE * resolved), 0, 1)
        wiener_gains = _compute_wiener_gains(self._smooth_correlations, half) * fades
        corrections = 1 / (self.ctf_power[:, halves].sum(axis=1) + _CTF_POWER_FLOOR)
        if ring_gains is not None:
            corrections = corrections * ring_gains

        gains = np.array([disc.from_rings(class_gains) for class_gains in wiener_gains * corrections])
        if self.filament:
            line_gains = _compute_wiener_gains(self.patch_correlations, half)
            line_gains *= np.array([disc.from_rings(class_corrections) for class_corrections in corrections])
            gains = np.maximum(gains, line_gains)
        spectra = disc.transform(self.images[:, halves].sum(axis=1))
        spectra *= gains
        return mask_particles(disc.images(spectra), self.radius * self.box)

    @property
    def _masked_halves(self) -> list[np.ndarray]:
        """The (K, P) spectra of the two half sets, within the particle's mask."""
        disc = get_half_disc(self.box)
        radius_px = self.radius * self.box
        return [disc.transform(mask_particles(self.images[:, half], radius_px)) for half in range(2)]

    @cached_property
    def _measured_correlations(self) -> np.ndarray:
        """The (K, rings) FRC between the masked halves, without any discount."""
        disc = get_half_disc(self.box)
        first, second = self._masked_halves
        products = disc.ring_sums((first * second.conj()).real)
        first_norms = np.sqrt(disc.ring_sums(compute_power(first)))
        second_norms = np.sqrt(disc.ring_sums(compute_power(second)))
        correlations = products / np.maximum(first_norms * second_norms, 1e-30)
        # Ring 0 is a single number, so its own correlation would be 1 or -1.
        correlations[:, 0] = correlations[:, 1]
        return correlations

    @cached_property
    def _smooth_correlations(self) -> np.ndarray:
        return smooth_over_rings(self.ring_correlations)
