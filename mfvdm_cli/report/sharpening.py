"""Sharpening class averages for the eye."""

import numpy as np
from scipy import fft

from mfvdm_cli.classes.result import Classification

_MOST_GAIN = 100  # past it, rounding and the mask's edge would show
_DISPLAY_GAIN = 4  # at the best class's resolution


def undo_b_factor(
    averages: np.ndarray,
    pixel_size_angstrom: float,
    resolutions_angstrom: np.ndarray,
    b_factor_angstrom2: float,
) -> np.ndarray:
    """Undo a B factor in (K, box, box) averages, as far as their (K,) resolutions and no further."""
    box = averages.shape[-1]
    along_y = fft.fftfreq(box, pixel_size_angstrom)[:, None]
    along_x = fft.rfftfreq(box, pixel_size_angstrom)
    squares = along_y**2 + along_x**2
    sharp = np.empty_like(averages)
    for index, resolution_angstrom in enumerate(resolutions_angstrom):
        log_gains = b_factor_angstrom2 * np.minimum(squares, resolution_angstrom**-2.0) / 4
        gains = np.exp(np.minimum(log_gains, np.log(_MOST_GAIN)))
        sharp[index] = fft.irfft2(fft.rfft2(averages[index]) * gains, (box, box))
    return sharp


def display_b_factor(classification: Classification) -> float:
    """Choose a round B factor, in Å², that brings out the finest detail of the reliable classes."""
    resolutions_angstrom = classification.resolutions_angstrom
    if classification.reliable.any():
        resolutions_angstrom = resolutions_angstrom[classification.reliable]
    return float(f"{4 * np.log(_DISPLAY_GAIN) * resolutions_angstrom.min() ** 2:.2g}")
