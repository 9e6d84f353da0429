"""The radius of the mask: first from all centred picks, and then from each family of molecules.

The first estimate follows whatever is common and dense, which may be junk or a smaller molecule.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.particle_size import measure_particle_radius_px
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.poses import PARTICLE

_SIZING_IMAGES = 1500
_FEWEST_IMAGES = 150  # With fewer, noise decides where a family's energy ends.
# The estimate varies by a tenth from sample to sample. A smaller change does not repay a further round.
_WORTHWHILE_CHANGE = 1.2


def centred_radius_px(images: Images, rows: np.ndarray, origins_px: np.ndarray, context: Context) -> float:
    """Measure how far the particles of these (m,) rows reach from their (m, 2) origins."""
    sample = spread_rows(len(rows), _SIZING_IMAGES)
    conditioning = images.conditioning
    centred = images.spectra[rows[sample]].read()[0] * half_disc(images.box).shift_phases(origins_px[sample])
    return measure_particle_radius_px(
        *conditioning.background.crop_to_mask(centred), conditioning.to_signal, context.map
    )


def radius_for_molecules_px(images: Images, fit: Fit, context: Context) -> float:
    """Return the radius of the largest family of a judged fit, if that is far from the fit's own radius."""
    if images.radius_is_given or fit.filament:
        return fit.radius_px
    matches = fit.training_matches
    templates = matches.templates[:, 0]
    is_molecule = (fit.verdicts[templates] == PARTICLE) & (matches.kinds[:, PARTICLE] > 0.5)
    families = fit.families.molecules[templates]
    radii_px = []
    for family in np.flatnonzero(np.bincount(families[is_molecule]) >= _FEWEST_IMAGES):
        is_member = is_molecule & (families == family)
        rows = fit.training_rows[is_member]
        radii_px.append(centred_radius_px(images, rows, matches.origins_px[is_member], context))
    radius_px = max(radii_px, default=fit.radius_px)
    is_close = 1 / _WORTHWHILE_CHANGE < radius_px / fit.radius_px < _WORTHWHILE_CHANGE
    return fit.radius_px if is_close else radius_px
