"""Rows and columns with an offset of their own: a detector's faults, and the seam that binning leaves."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_LINE_DEVIATIONS = 6
_AROUND = 4  # lines on either side that give the level, so that a fault may be as many lines wide


def _steps(images: np.ndarray) -> np.ndarray:
    """(n, 2, box) the size of the step to the sum of each row, and column, from that of the one before."""
    ones = np.ones(images.shape[-1], np.float32)
    sums = np.stack([images @ ones, ones @ images], axis=1)
    return np.abs(sums - np.roll(sums, 1, axis=2))


def line_limits(images: np.ndarray) -> np.ndarray:
    """(box,) the steps between lines that noise and particles do not reach in (n, box, box) images."""
    usual = 1.4826 * np.median(_steps(images), axis=(0, 1))
    middle = images.shape[-1] // 2
    # Particles add most in the middle. What stands out further off is a fault that all images share.
    usual = np.median(sliding_window_view(np.pad(usual, _AROUND, "reflect"), 2 * _AROUND + 1), axis=1)
    usual[middle:], usual[middle::-1] = map(np.minimum.accumulate, (usual[middle:], usual[middle::-1]))
    return _LINE_DEVIATIONS * usual


def remove_lines(images: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Level the lines of (n, box, box) images that stand out, in place. Gives the images that had any."""
    box = len(limits)
    is_step = _steps(images) > limits
    changed = np.zeros(len(images), bool)
    for axis, view in enumerate((images, images.swapaxes(1, 2))):
        for row in np.flatnonzero(is_step[:, axis].any(axis=1)):
            changed[row] |= _level_rows(view[row], np.flatnonzero(is_step[row, axis]), limits / box)
    return np.flatnonzero(changed)


def _level_rows(image: np.ndarray, steps: np.ndarray, limits: np.ndarray) -> bool:
    """By running medians, which a compact object does not move. `limits` are for the mean of a row."""
    box = len(image)
    lines = np.unique((steps[:, None] + np.arange(-2, 2)) % box)
    around = image[(lines[:, None] + np.arange(-_AROUND, _AROUND + 1)) % box]
    excess = image[lines] - np.sort(around, axis=1)[:, _AROUND]
    along = np.pad(excess, ((0, 0), (box // 4, box // 4)), "reflect")
    offsets = np.sort(sliding_window_view(along, 2 * (box // 4) + 1, axis=1), axis=2)[:, :, box // 4]
    is_line = np.abs(offsets).mean(axis=1) > limits[lines] / 2
    image[lines[is_line]] -= offsets[is_line]
    return bool(is_line.any())
