"""The molecule in each template: where its mass lies, and what belongs to a neighbour instead.

On a crowded grid, molecules that touch often do so in the same way. A template would learn that neighbour,
gather the picks that have one, and align them by it. See "Neighbours" in docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import half_disc, pixel_radii
from mfvdm_cli.imaging.mass import (
    OUTLINE_SHARE,
    find_mass_centres_px,
    light_on_dark,
    make_outline_blur,
    pixel_places,
)
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.matching.mixture import Mixture

_PIXELS_PER_RADIUS = 12  # An outline needs no finer pixels.
_WITHIN_PLANES = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
_OWN_CORE = 0.5  # In radii. An island whose centre lies within it, as a shell's does, is no neighbour.
_ERASED_MARGIN_PX = 2  # Around a neighbour's outline, on the coarse pixels, for its flanks.


@dataclass(frozen=True)
class TemplateMasses:
    """Finds the mass of templates. Lengths are in working pixels."""

    to_signal: np.ndarray  # (rings,) the filter that undoes the whitening
    radius_px: float  # of the particle

    def centres_px(self, mixture: Mixture) -> np.ndarray:
        """Return each template's centre of mass, as (M,) x + iy."""
        masses = self._masses(mixture)
        return find_mass_centres_px(masses) * mixture.basis.box / masses.shape[-1]

    def without_neighbours(self, mixture: Mixture) -> Mixture:
        """Erase from each template the islands of density that lie apart from it and run out of the mask."""
        basis = mixture.basis
        masses = self._masses(mixture)
        is_neighbour = _neighbour_pixels(masses, self.radius_px * masses.shape[-1] / basis.box)
        crowded = np.flatnonzero(is_neighbour.any(axis=(1, 2)))
        if not len(crowded):
            return mixture
        is_own = (masses[crowded] > 0) & ~is_neighbour[crowded]
        erased = ndimage.binary_dilation(is_neighbour[crowded], _WITHIN_PLANES, _ERASED_MARGIN_PX, ~is_own)
        erased = ndimage.gaussian_filter(erased.astype(np.float32), (0, 0.5, 0.5))
        windows = 1 - resample(erased, basis.box)
        images = basis.disc.images(basis.evaluate(mixture.templates[crowded])) * windows
        templates = mixture.templates.copy()
        templates[crowded] = basis.expand(basis.disc.transform(images), np.zeros((len(crowded), 2)))
        return replace(mixture, templates=templates)

    def _masses(self, mixture: Mixture) -> np.ndarray:
        """Return (M, b, b) the density above each template's outline, on b coarse pixels across the box."""
        basis = mixture.basis
        radius = self.radius_px / basis.box
        coarse = half_disc(min(2 * round(_PIXELS_PER_RADIUS / radius / 2), basis.box))
        rough = mixture.within(min(coarse.ring_count - 1, basis.band))
        spectra = rough.basis.evaluate(rough.templates)
        gains = basis.disc.from_rings(self.to_signal * make_outline_blur(len(self.to_signal), radius))
        images = light_on_dark(coarse.images(spectra * gains[: spectra.shape[1]]))
        return np.maximum(images - OUTLINE_SHARE * images.max(axis=(1, 2), keepdims=True), 0)


def _neighbour_pixels(masses: np.ndarray, radius_px: float) -> np.ndarray:
    """Mark, in (M, b, b) masses, each island that the mask cuts, unless it is the template's heaviest."""
    islands = ndimage.label(masses > 0, _WITHIN_PLANES)[0]
    box = masses.shape[-1]

    def sum_by_island(values: np.ndarray) -> np.ndarray:
        return np.bincount(islands.ravel(), (masses * values).ravel())

    weights = sum_by_island(np.ones(1))
    places = pixel_places(box)
    moments = np.hypot(sum_by_island(places.real), sum_by_island(places.imag))
    is_cut = sum_by_island(pixel_radii(box) > radius_px) > 0
    is_outside = moments > _OWN_CORE * radius_px * weights
    island_weights = weights[islands]
    is_lighter = island_weights < island_weights.max(axis=(1, 2), keepdims=True)
    return (is_cut & is_outside)[islands] & is_lighter
