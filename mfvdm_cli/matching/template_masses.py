"""Finding the molecule in each template: its centre of mass, and any density that is another molecule's.

On a crowded grid, molecules that touch often do so in the same way. A template would learn that neighbour,
gather the picks that have one, and align them by it. See "Molecules that touch" in
docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import compute_pixel_radii, get_half_disc
from mfvdm_cli.imaging.mass import (
    OUTLINE_SHARE,
    cap_densities,
    compute_pixel_positions,
    find_mass_centres_px,
    light_on_dark,
    make_outline_blur,
)
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.matching.mixture import Mixture

_PIXELS_PER_RADIUS = 12  # Outlines are found on coarse pixels, with this many along the particle's radius.
# In a stack of images, this connects each pixel to the four beside it, and never to another image.
_WITHIN_PLANES = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
# An island of density is the molecule's own if its centre of mass lies within this many radii of the middle.
# That holds for a ring or a shell, however far out its density lies.
_OWN_CENTRE_RADII = 0.5
_ERASED_MARGIN_PX = 2  # So many coarse pixels are erased around a neighbour's outline, to take its faint rim.


@dataclass(frozen=True)
class Neighbours:
    """Where some of the templates show a neighbouring molecule."""

    templates: np.ndarray  # (m,) The numbers of those templates.
    windows: np.ndarray  # (m, box, box) They are 0 on the neighbours, and 1 elsewhere.

    def erase_from(self, mixture: Mixture) -> Mixture:
        """Return the mixture without the neighbours."""
        if not len(self.templates):
            return mixture
        basis = mixture.basis
        images = basis.disc.images(basis.evaluate(mixture.templates[self.templates])) * self.windows
        no_shifts_px = np.zeros((len(self.templates), 2))
        templates = mixture.templates.copy()
        templates[self.templates] = basis.expand(basis.disc.transform(images), no_shifts_px)
        return replace(mixture, templates=templates)


@dataclass(frozen=True)
class TemplateMasses:
    """Finds the mass of templates. Lengths are in working pixels."""

    to_signal: np.ndarray  # The (rings,) filter that undoes the whitening of the noise.
    radius_px: float  # The particle's radius.

    def find_centres_px(self, mixture: Mixture) -> tuple[np.ndarray, float]:
        """Return each template's centre of mass, as (M,) x + iy, and a sign of how far those may be wrong.

        That is the typical distance to the centre of the outline. It is large if the molecule has little
        contrast at low frequency, so that its mass falls into fragments.
        """
        masses = self._render_masses(mixture)
        pixel_px = mixture.basis.box / masses.shape[-1]
        centres_px = find_mass_centres_px(cap_densities(masses)) * pixel_px
        outline_centres_px = find_mass_centres_px(_bridge_gaps(masses > 0)) * pixel_px
        return centres_px, float(np.median(np.abs(centres_px - outline_centres_px)))

    def find_neighbours(self, mixture: Mixture) -> Neighbours:
        """Find in each template the islands of density that lie apart from it and run out of the mask."""
        basis = mixture.basis
        masses = self._render_masses(mixture)
        coarse_radius_px = self.radius_px * masses.shape[-1] / basis.box
        is_neighbour = _mark_neighbour_pixels(masses, coarse_radius_px)
        crowded = np.flatnonzero(is_neighbour.any(axis=(1, 2)))
        if not len(crowded):
            return Neighbours(crowded, np.zeros((0, basis.box, basis.box), np.float32))

        is_own = (masses[crowded] > 0) & ~is_neighbour[crowded]
        erased = ndimage.binary_dilation(
            is_neighbour[crowded], _WITHIN_PLANES, iterations=_ERASED_MARGIN_PX, mask=~is_own
        )
        # A hard edge would give the template fine detail that no image has.
        erased = ndimage.gaussian_filter(erased.astype(np.float32), (0, 0.5, 0.5))
        return Neighbours(crowded, 1 - resample(erased, basis.box))

    def _render_masses(self, mixture: Mixture) -> np.ndarray:
        """Render the M templates, blurred, on b coarse pixels across the box, as (M, b, b) masses.

        A pixel's mass is its density above the level of the template's outline, and 0 outside that outline.
        """
        basis = mixture.basis
        radius_in_boxes = self.radius_px / basis.box
        coarse_box = min(2 * round(_PIXELS_PER_RADIUS / radius_in_boxes / 2), basis.box)
        coarse_disc = get_half_disc(coarse_box)
        low_passed = mixture.within(min(coarse_disc.ring_count - 1, basis.band))
        spectra = low_passed.basis.evaluate(low_passed.templates)

        blur = make_outline_blur(len(self.to_signal), radius_in_boxes)
        gains = basis.disc.from_rings(self.to_signal * blur)
        images = light_on_dark(coarse_disc.images(spectra * gains[: spectra.shape[1]]))
        outline_levels = OUTLINE_SHARE * images.max(axis=(1, 2), keepdims=True)
        return np.maximum(images - outline_levels, 0)


def _bridge_gaps(is_mass: np.ndarray) -> np.ndarray:
    """Widen (M, b, b) outlines by a pixel, which joins the parts of one molecule across narrow gaps."""
    widened = is_mass.copy()
    widened[:, 1:] |= is_mass[:, :-1]
    widened[:, :-1] |= is_mass[:, 1:]
    widened[:, :, 1:] |= is_mass[:, :, :-1]
    widened[:, :, :-1] |= is_mass[:, :, 1:]
    return widened


def _mark_neighbour_pixels(masses: np.ndarray, radius_px: float) -> np.ndarray:
    """Flag the pixels of (M, b, b) masses that belong to neighbouring molecules.

    An island is a connected patch of mass. It is a neighbour if it reaches beyond the particle's radius, has
    its centre well away from the middle, and is not the heaviest island of its template.
    """
    is_mass = masses > 0
    island_of_pixel, _ = ndimage.label(_bridge_gaps(is_mass), _WITHIN_PLANES)
    # From here on, only the pixels that hold mass are listed.
    templates, y, x = np.nonzero(is_mass)
    islands = island_of_pixel[is_mass]
    pixel_masses = masses[is_mass]
    box = masses.shape[-1]

    def sum_by_island(values: np.ndarray) -> np.ndarray:
        """Sum mass times `values` over the pixels of each island."""
        return np.bincount(islands, pixel_masses * values)

    island_masses = sum_by_island(np.ones(1))
    positions_px = compute_pixel_positions(box)[y, x]
    # An island's moment is its mass times the distance of its centre from the middle.
    moments = np.hypot(sum_by_island(positions_px.real), sum_by_island(positions_px.imag))
    is_off_centre = moments > _OWN_CENTRE_RADII * radius_px * island_masses
    is_cut = sum_by_island(compute_pixel_radii(box)[y, x] > radius_px) > 0

    heaviest_masses = np.zeros(len(masses))
    np.maximum.at(heaviest_masses, templates, island_masses[islands])
    is_lighter = island_masses[islands] < heaviest_masses[templates]
    is_neighbour = np.zeros_like(is_mass)
    is_neighbour[is_mass] = (is_cut & is_off_centre)[islands] & is_lighter
    return is_neighbour
