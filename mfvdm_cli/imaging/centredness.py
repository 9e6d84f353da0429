"""How well origins centre the molecules, told without any template.

Molecules lie at all angles, so the mean of centred images is a round blob, or a ring. The further the origins
are off, the more of it is smeared away. If they bear no relation to the molecules, nothing is left.
"""

import numpy as np
from scipy import special

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.spectra import Spectra, spread_rows

_SAMPLE = 2000  # So many images show a blob that has a hundredth of one image's variance.
_RINGS = 12  # Finer rings hold little of a mean over all views.
_FALSE_ALARM = 1e-4  # The chance that either test condemns a sound set.
# The blob's signal-to-noise ratio in one image. Experimental picks give from 2 to 16.
_LEAST_BLOB_SNR = 0.1


def origins_fit_worse_than_none(spectra: Spectra, origins_px: np.ndarray) -> bool:
    """Tell whether n images are clearly better centred as they are than when moved by (n, 2) origins."""
    if not origins_px.any():
        return False
    moved = _radial_profiles(spectra, origins_px)
    unmoved = _radial_profiles(spectra, np.zeros_like(origins_px))
    # The mean of these terms is what the origins add to the power of the blob.
    gains = (moved - unmoved) @ (moved.mean(axis=0) + unmoved.mean(axis=0))
    standard_error = gains.std(ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() < special.stdtrit(len(gains) - 1, _FALSE_ALARM) * standard_error)


def are_centred_on_nothing(spectra: Spectra, origins_px: np.ndarray) -> bool:
    """Tell whether n images, moved by (n, 2) origins, clearly have no blob in their mean.

    A set that is too small to show a faint blob is given the benefit of the doubt.
    """
    profiles = _radial_profiles(spectra, origins_px)
    count, rings = profiles.shape
    chi_squared = count * np.sum(profiles.mean(axis=0) ** 2 / (profiles.var(axis=0) + 1e-30))
    return bool(chi_squared < special.chndtrix(_FALSE_ALARM, rings, count * _LEAST_BLOB_SNR))


def _radial_profiles(spectra: Spectra, origins_px: np.ndarray) -> np.ndarray:
    """Sum a sample of m centred images over each Fourier ring. Returns (m, rings), with white noise white."""
    rows = spread_rows(len(spectra), _SAMPLE)
    disc = half_disc(spectra.box)
    size = disc.size_to(_RINGS + 0.499)
    centred = spectra[rows].read(size)[0] * disc.shift_phases(origins_px[rows], size)
    profiles = disc.ring_sums(centred.real) / np.sqrt(np.bincount(disc.rings))
    # Ring 0 is the image's mean, on which programs disagree.
    return profiles[:, 1 : _RINGS + 1]
