"""Sharpens class averages for display. The averages that are written to stacks are never sharpened."""

import numpy as np
from scipy import fft

from mfvdm_cli.classes.result import Classification

# No frequency is amplified more than this. Beyond it, rounding errors and the mask's edge would show.
_MAX_GAIN = 100
# The report's "sharpened" switch amplifies the best class's finest detail by this much.
_DISPLAY_GAIN = 4


def undo_b_factor(
    averages: np.ndarray,
    pixel_size_angstrom: float,
    resolutions_angstrom: np.ndarray,
    b_factor_angstrom2: float,
) -> np.ndarray:
    """Undo a B factor in (K, box, box) averages, as far as their (K,) resolutions.

    The gain at the frequency k is exp(B k² / 4). Beyond a class's resolution it rises no further.
    """
    box = averages.shape[-1]
    frequencies_y = fft.fftfreq(box, pixel_size_angstrom)[:, None]
    frequencies_x = fft.rfftfreq(box, pixel_size_angstrom)
    squared_frequencies = frequencies_y**2 + frequencies_x**2
    sharp = np.empty_like(averages)
    for index, resolution_angstrom in enumerate(resolutions_angstrom):
        log_gains = b_factor_angstrom2 * np.minimum(squared_frequencies, resolution_angstrom**-2.0) / 4
        gains = np.exp(np.minimum(log_gains, np.log(_MAX_GAIN)))
        sharp[index] = fft.irfft2(fft.rfft2(averages[index]) * gains, (box, box))
    return sharp


def choose_display_b_factor(classification: Classification) -> float:
    """Choose a B factor in Å², to two digits, that brings out the finest detail of the reliable classes."""
    resolutions_angstrom = classification.resolutions_angstrom
    if classification.reliable.any():
        resolutions_angstrom = resolutions_angstrom[classification.reliable]
    b_factor_angstrom2 = 4 * np.log(_DISPLAY_GAIN) * resolutions_angstrom.min() ** 2
    return float(f"{b_factor_angstrom2:.2g}")
