"""Levelling rows and columns of pixels that have an offset of their own.

Such *lines* come from faults of the detector, and from the seam that Fourier binning leaves at the edge of a
box. They show as a step between the sums of two adjacent rows or columns. See "Noise and background" in
docs/inputs.md.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mfvdm_cli.imaging.noise import SIGMA_PER_MEDIAN_DEVIATION
from mfvdm_cli.kernels.compiled import kernel

# A step is suspect if it exceeds this many standard deviations of the usual steps.
_STEP_SIGMAS = 6
# A line is compared with the median of this many lines on either side. A fault may be as many lines wide.
_REACH_LINES = 4


def measure_step_limits(images: np.ndarray) -> np.ndarray:
    """Measure, on (n, box, box) images, how large a step between lines noise and particles can cause.

    The result is (box,), with a limit for each position. Rows and columns share it.
    """
    sigmas = SIGMA_PER_MEDIAN_DEVIATION * np.median(_measure_steps(images), axis=(0, 1))
    # A fault that all images share must not raise its own limit. A running median removes narrow ones.
    windows = sliding_window_view(np.pad(sigmas, _REACH_LINES, "reflect"), 2 * _REACH_LINES + 1)
    sigmas = np.median(windows, axis=1)
    # Particles add most in the middle, so any rise towards the edges is a fault too.
    middle = images.shape[-1] // 2
    sigmas[middle:] = np.minimum.accumulate(sigmas[middle:])
    sigmas[middle::-1] = np.minimum.accumulate(sigmas[middle::-1])
    return _STEP_SIGMAS * sigmas


def remove_lines(images: np.ndarray, step_limits: np.ndarray) -> np.ndarray:
    """Level the lines that stand out in (n, box, box) images, in place.

    The (box,) limits come from `measure_step_limits`. Returns the indices of the images that were changed.
    """
    box = len(step_limits)
    is_step = _measure_steps(images) > step_limits
    # The first and the last line lie far apart in the specimen, so strong contrast alone can make a step
    # between them. A fault in either also makes a step to its other neighbour.
    is_step[:, :, 0] = False
    is_changed = np.zeros(len(images), bool)
    # The columns are levelled as the rows of the transposed images.
    for axis, oriented_images in enumerate((images, images.swapaxes(1, 2))):
        for index in np.flatnonzero(is_step[:, axis].any(axis=1)):
            step_rows = np.flatnonzero(is_step[index, axis])
            is_changed[index] |= _level_rows(oriented_images[index], step_rows, step_limits / box)
    return np.flatnonzero(is_changed)


def _measure_steps(images: np.ndarray) -> np.ndarray:
    """Measure by how much the sum of each line differs from that of the line before, in (n, box, box) images.

    The result is (n, 2, box), for the rows and then for the columns. The first line is compared with the
    last.
    """
    steps = np.empty((len(images), 2, images.shape[-1]), np.float32)
    _fill_steps(np.ascontiguousarray(images, np.float32), steps)
    return steps


@kernel
def _fill_steps(images: np.ndarray, steps: np.ndarray) -> None:
    box = images.shape[1]
    sums = np.empty((2, box), np.float32)
    column_sums = sums[1]
    for image in range(len(images)):
        column_sums[:] = 0
        for y in range(box):
            row = images[image, y]
            row_sum = np.float32(0)
            for x in range(box):
                row_sum += row[x]
                column_sums[x] += row[x]
            sums[0, y] = row_sum
        for axis in range(2):
            for line in range(box):
                steps[image, axis, line] = abs(sums[axis, line] - sums[axis, line - 1])


def _level_rows(image: np.ndarray, step_rows: np.ndarray, mean_limits: np.ndarray) -> bool:
    """Level the faulty rows near the steps of one image, in place, and tell whether there were any.

    The (box,) `mean_limits` are for the step in a row's mean, and not in its sum.
    """
    box = len(image)
    # The two rows on either side of each step are suspects.
    suspects = np.unique((step_rows[:, None] + np.arange(-2, 2)) % box)
    nearby_rows = image[(suspects[:, None] + np.arange(-_REACH_LINES, _REACH_LINES + 1)) % box]
    nearby_medians = np.sort(nearby_rows, axis=1)[:, _REACH_LINES]
    excess = image[suspects] - nearby_medians

    # A row's offset is the running median of its excess over half the box. That follows a line that ends
    # within the box, but is not moved by a compact object.
    reach_px = box // 4
    padded_excess = np.pad(excess, ((0, 0), (reach_px, reach_px)), "reflect")
    windows = sliding_window_view(padded_excess, 2 * reach_px + 1, axis=1)
    offsets = np.sort(windows, axis=2)[:, :, reach_px]
    is_faulty = np.abs(offsets).mean(axis=1) > mean_limits[suspects] / 2
    image[suspects[is_faulty]] -= offsets[is_faulty]
    return bool(is_faulty.any())
