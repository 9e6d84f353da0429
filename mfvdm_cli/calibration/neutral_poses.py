"""Poses that owe nothing to the table's defoci, against which those defoci can be tested.

The fit's own poses cannot serve. Images with a wrong defocus learn templates of their own, and choose views
that make up for the reversed contrast, so the fit then seems to confirm the table. Here every image is given
the same typical CTF, and is matched only at frequencies below that CTF's first zero. The finer detail of the
images is then an independent witness.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.calibration.unweighting import NeutralSpectra
from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.context import Context, Images
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches

# The poses use this share of the coarse band, which is about five periods across the particle.
_SHARE_OF_COARSE_BAND = 0.55
# They also end at this share of the typical CTF's first zero. Twice the typical defocus has its zero there.
_SHARE_OF_FIRST_ZERO = 0.7
_FEWEST_RINGS = 3
# So many templates cover the views at this resolution.
_TEMPLATES = 16
# The typical CTF is the median over so many images.
_TYPICAL_IMAGES = 101


def find_neutral_poses(
    images: Images, optics: Optics, fit: Fit, rows: np.ndarray, context: Context
) -> tuple[Matches, int]:
    """Match the images of these rows again, at their present centres. The optics must have a CTF.

    Returns their matches, and the number of templates that those refer to.
    """
    width_angstrom = images.conditioning.width_angstrom
    typical_optics = optics[spread_rows(len(fit.matches), _TYPICAL_IMAGES)]
    transfer = np.median(typical_optics.compute_transfer(images.box, width_angstrom), axis=0)

    in_place = Reach(fit.radius_px, max_shift_px=0)
    band = min(
        _SHARE_OF_COARSE_BAND * in_place.coarse_band(images.box),
        _SHARE_OF_FIRST_ZERO * _find_first_zero_ring(typical_optics, images.box, width_angstrom),
    )
    mixture = fit.mixture.within(max(round(band), _FEWEST_RINGS))
    mixture = mixture.reduce_to(mixture.stand_ins(_TEMPLATES))
    count = len(mixture.templates)

    last = fit.matches[rows]
    learner = replace(
        Learner.for_rows(images, rows, count, fit.radius_px, context.map),
        spectra=NeutralSpectra(images.spectra[rows], optics[rows], width_angstrom, transfer),
        picks_px=last.origins_px,
        reach=in_place,
        smears=None,
    )
    matches = learner.match(mixture, last, -np.inf, np.random.default_rng(context.seed))
    # The fit saw more detail, so it knows better which picks are particles.
    return replace(matches, kinds=last.kinds), count


def _find_first_zero_ring(optics: Optics, box: int, width_angstrom: float) -> int:
    """Return the first Fourier ring in which most of the CTFs are reversed, or else the number of rings."""
    assert optics.ctf is not None
    rings = np.arange(get_half_disc(box).ring_count)
    values = optics.ctf.evaluate(rings / width_angstrom, np.zeros(1))
    is_reversed = np.median(values * values[:, 1:2], axis=0) < 0
    return int(np.append(is_reversed, True).argmax())
