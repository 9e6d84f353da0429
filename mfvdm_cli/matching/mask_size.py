"""Measuring the particle's radius, which sets the size of the mask.

It is first measured from all centred picks. That estimate follows whatever is common and dense, which may be
junk or a smaller molecule. So it is measured again after the verdict, from each family of molecules.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.particle_size import measure_particle_radius_px
from mfvdm_cli.imaging.rotated_sums import shift_spectra
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.poses import PARTICLE

_SIZING_IMAGES = 1500  # At most this many images are read for one estimate.
_MIN_FAMILY_IMAGES = 150  # With fewer images, noise decides where a family's density ends.
# A new radius costs another round of fitting, and the estimate varies by a tenth from sample to sample. So
# the radius changes only by this factor or more.
_MIN_CHANGE_FACTOR = 1.2


def measure_centred_radius_px(
    images: Images, rows: np.ndarray, origins_px: np.ndarray, context: Context
) -> float:
    """Measure the radius of the particles in these (m,) rows, after centring them by their (m, 2) origins."""
    sample = spread_rows(len(rows), _SIZING_IMAGES)
    spectra = images.spectra[rows[sample]].read()[0]
    centred = shift_spectra(get_half_disc(images.box), spectra, origins_px[sample])
    conditioning = images.conditioning
    return measure_particle_radius_px(
        *conditioning.background.crop_to_mask(centred), conditioning.to_signal, context.map
    )


def suggest_radius_for_molecules_px(images: Images, fit: Fit, context: Context) -> float:
    """Return the radius that the mask should have, given a fit whose templates have their verdicts.

    That is the radius of the widest family of molecules. The fit's own radius is returned if the two are
    close, if the user gave the radius, or if the particles are filaments.
    """
    if images.radius_is_given or fit.filament:
        return fit.radius_px
    matches = fit.training_matches
    best_templates = matches.templates[:, 0]
    is_molecule = (fit.verdicts[best_templates] == PARTICLE) & (matches.kinds[:, PARTICLE] > 0.5)
    family_of_image = fit.families.molecules[best_templates]
    family_sizes = np.bincount(family_of_image[is_molecule])

    radii_px = []
    for family in np.flatnonzero(family_sizes >= _MIN_FAMILY_IMAGES):
        is_member = is_molecule & (family_of_image == family)
        rows = fit.training_rows[is_member]
        radii_px.append(measure_centred_radius_px(images, rows, matches.origins_px[is_member], context))

    widest_px = max(radii_px, default=fit.radius_px)
    is_close = 1 / _MIN_CHANGE_FACTOR < widest_px / fit.radius_px < _MIN_CHANGE_FACTOR
    return fit.radius_px if is_close else widest_px
