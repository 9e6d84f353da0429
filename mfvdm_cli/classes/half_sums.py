"""The sums of two half sets of each class: their Fourier ring correlation, and the average that it allows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.noise import masked

FRC_THRESHOLD = 0.143  # at which the whole class has a third as much signal as noise
_CHANCE_SIGMAS = 1.5  # a ring with few terms must correlate by more than chance gives
# width at the origin and per ring; the CTF's zeros crowd outwards
_SMOOTHING_RINGS = 0.7
_SMOOTHING_GROWTH = 1 / 12
_MASK_WIDTH = 2.4  # in radii; a mask narrower than the box leaves a ring fewer independent terms
_FEWEST_TERMS = 4
# past the resolution, over which the filter falls; a hard edge would ring
_FADE_RINGS = 2
_FADE_SHARE = 0.25
_LEAST_CTF_POWER = 0.1  # of one image; keeps a common zero of the CTF from being divided by


def smooth_over_rings(correlations: np.ndarray) -> np.ndarray:
    """Average (K, rings) correlations over neighbouring rings by their terms, to bridge a zero of the CTF."""
    rings = np.arange(correlations.shape[1])
    widths = _SMOOTHING_RINGS + _SMOOTHING_GROWTH * rings
    near = np.exp(-(((rings[:, None] - rings) / widths) ** 2) / 2) * (rings[:, None] + 0.5)
    return correlations @ (near / near.sum(axis=0))


def ring_thresholds(ring_count: int, radius: float) -> np.ndarray:
    """Return the (rings,) correlations that count as resolved: 0.143, or more where chance gives more.

    `radius` is the particle's, in widths of the box.
    """
    rings = np.arange(ring_count)
    terms = 2 * np.pi * rings * min(_MASK_WIDTH * radius, 1) * (1 + _SMOOTHING_GROWTH * rings)
    return np.maximum(FRC_THRESHOLD, _CHANCE_SIGMAS / np.sqrt(np.maximum(terms, _FEWEST_TERMS)))


def find_crossings(smooth_correlations: np.ndarray, radius: float) -> np.ndarray:
    """Find the (K,) rings, at least 1, at which (K, rings) curves first fall to their `ring_thresholds`."""
    ring_count = smooth_correlations.shape[1]
    margins = smooth_correlations - ring_thresholds(ring_count, radius)
    margins[:, :2] = np.maximum(margins[:, :2], 1e-6)
    fallen = np.argmax(margins < 0, axis=1)
    before, after = (margins[np.arange(len(margins)), fallen - side] for side in (1, 0))
    return np.where(fallen > 0, fallen - 1 + before / np.maximum(before - after, 1e-12), ring_count - 1)


@dataclass(frozen=True)
class HalfSums:
    """The aligned sums of K classes."""

    images: np.ndarray  # (K, 2, box, box)
    ctf_power: np.ndarray  # (K, 2, rings) summed over the members
    radius: float  # of the particle, in widths of the box
    certainties: np.ndarray | float = 1.0  # (K, rings) of the members' poses

    @property
    def box(self) -> int:
        return self.images.shape[-1]

    @cached_property
    def ring_correlations(self) -> np.ndarray:
        """(K, rings) less what both halves owe to the noise in the templates that they share.

        An image whose pose is in doubt lines its noise up with the template's, and feeds it back in every
        pass. So the noise in a class is that between its halves over the squared certainty of the poses.
        """
        measured = self._measured_correlations
        totals = self.certainties**2 * (1 + measured) / np.maximum(1 - measured, 1e-6)  # over the noise
        return np.minimum(measured, np.maximum((totals - 1) / (totals + 1), 0))

    def discounted(self, certainties: np.ndarray) -> "HalfSums":
        """With (K, any number of rings) certainties; further rings had no say in the poses."""
        certainties = certainties[:, : self.ctf_power.shape[2]]
        missing = self.ctf_power.shape[2] - certainties.shape[1]
        return replace(self, certainties=np.pad(certainties, ((0, 0), (0, missing)), constant_values=1))

    @cached_property
    def _measured_correlations(self) -> np.ndarray:
        disc = half_disc(self.box)
        first, second = (
            disc.transform(masked(self.images[:, half], self.radius * self.box)) for half in range(2)
        )
        cross, *powers = (
            disc.ring_sums(x) for x in ((first * second.conj()).real, power(first), power(second))
        )
        correlations = cross / np.maximum(np.sqrt(powers[0]) * np.sqrt(powers[1]), 1e-30)
        correlations[:, 0] = correlations[:, 1]
        return correlations

    @cached_property
    def _smooth_correlations(self) -> np.ndarray:
        return smooth_over_rings(self.ring_correlations)

    @cached_property
    def resolved_rings(self) -> np.ndarray:
        """(K,) where the correlation first falls to the threshold or to chance; at least 1."""
        return find_crossings(self._smooth_correlations, self.radius)

    def filtered(self, half: int | None, ring_gains: np.ndarray | None = None) -> np.ndarray:
        """(K, box, box) Wiener estimates from one half or both, further filtered by (rings,) gains."""
        disc = half_disc(self.box)
        chosen = slice(None) if half is None else slice(half, half + 1)
        correlations = np.clip(self._smooth_correlations, 0, 1)
        gains = 2 * correlations / (1 + correlations) if half is None else correlations
        # Past the resolution, what correlation there is comes by chance.
        edge = self.resolved_rings[:, None]
        gains *= np.clip(1 - (np.arange(disc.ring_count) - edge) / (_FADE_RINGS + _FADE_SHARE * edge), 0, 1)
        gains /= self.ctf_power[:, chosen].sum(axis=1) + _LEAST_CTF_POWER
        gains *= 1 if ring_gains is None else ring_gains
        spectra = disc.transform(self.images[:, chosen].sum(axis=1)) * np.array(
            [disc.from_rings(g) for g in gains]
        )
        return masked(disc.images(spectra), self.radius * self.box)
