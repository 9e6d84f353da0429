"""Testing how well origins centre the molecules, without any template.

Molecules lie at all angles, so the mean of centred images is a round blob, or a ring. The further the origins
are off, the more of it is smeared away. If they bear no relation to the molecules, nothing is left. See
"Origins and centring" in docs/inputs.md.
"""

import numpy as np
from scipy import special

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.rotated_sums import shift_spectra
from mfvdm_cli.imaging.spectra import Spectra, spread_rows

# This many images are enough to show a blob that has a hundredth of one image's variance.
_SAMPLE_IMAGES = 2000
# Finer rings than this hold little of a mean over all views.
_LAST_RING = 12
# Each test condemns a sound set with at most this probability.
_FALSE_ALARM_PROBABILITY = 1e-4
# In a sound set, the blob has at least this signal-to-noise ratio in one image. Experimental picks give 2 to
# 16.
_LEAST_BLOB_SNR = 0.1


def origins_fit_worse_than_none(spectra: Spectra, origins_px: np.ndarray) -> bool:
    """Tell whether n images are clearly better centred as they are than when moved by (n, 2) origins.

    This is a one-sided t-test of whether the origins lower the power of the blob.
    """
    if not origins_px.any():
        return False
    moved = _measure_radial_profiles(spectra, origins_px)
    unmoved = _measure_radial_profiles(spectra, np.zeros_like(origins_px))
    # Since a² - b² = (a - b)(a + b), the mean of these terms is what the origins add to the power of the
    # blob.
    power_gains = (moved - unmoved) @ (moved.mean(axis=0) + unmoved.mean(axis=0))
    standard_error = power_gains.std(ddof=1) / np.sqrt(len(power_gains))
    critical_t = special.stdtrit(len(power_gains) - 1, _FALSE_ALARM_PROBABILITY)  # It is negative.
    return bool(power_gains.mean() < critical_t * standard_error)


def are_centred_on_nothing(spectra: Spectra, origins_px: np.ndarray) -> bool:
    """Tell whether n images, moved by (n, 2) origins, clearly have no blob in their mean.

    The mean must be weaker than even the faintest blob would make it. So a set that is too small to show a
    faint blob is given the benefit of the doubt.
    """
    profiles = _measure_radial_profiles(spectra, origins_px)
    image_count, ring_count = profiles.shape
    chi_squared = image_count * np.sum(profiles.mean(axis=0) ** 2 / (profiles.var(axis=0) + 1e-30))
    # With a blob, that sum follows a noncentral chi-squared distribution. This is its lower quantile.
    least_with_blob = special.chndtrix(_FALSE_ALARM_PROBABILITY, ring_count, image_count * _LEAST_BLOB_SNR)
    return bool(chi_squared < least_with_blob)


def _measure_radial_profiles(spectra: Spectra, origins_px: np.ndarray) -> np.ndarray:
    """Centre a sample of m images, and sum each over its Fourier rings, into (m, rings).

    The sums are scaled so that white noise has the same variance in every ring.
    """
    rows = spread_rows(len(spectra), _SAMPLE_IMAGES)
    disc = get_half_disc(spectra.box)
    size = disc.size_to(_LAST_RING + 0.499)
    centred = shift_spectra(disc, spectra[rows].read(size)[0], origins_px[rows])
    profiles = disc.ring_sums(centred.real) / np.sqrt(np.bincount(disc.rings))
    # Ring 0 is the image's mean, on which programs disagree.
    return profiles[:, 1 : _LAST_RING + 1]
