"""Telling which images would poison an average, and mending those that have only hot pixels."""

import numpy as np

from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.imaging.hot_pixels import mend_hot_pixels
from mfvdm_cli.kernels.compiled import kernel

_LARGEST_VALUE = 1e30
_SUSPECT_DEVIATIONS = 10  # mean absolute deviations: 8 sigma of Gaussian noise
_WILD_SPREADS = 6  # of the range between the 2nd and 98th percentiles: 25 sigma


@kernel
def _judge_ranges(images: np.ndarray, step: int, usable: np.ndarray, suspect: np.ndarray) -> None:
    """(m,) which vary within bounds, and which of those reach far beyond the spread of every `step`th row.

    A NaN shows as the least or the greatest value.
    """
    box = images.shape[1]
    sample = np.float32(box * len(range(0, box, step)))
    for image in range(len(images)):
        bits = images[image].ravel().view(np.int32)
        low = np.int32(2**31 - 1)
        high = np.int32(-(2**31))
        for p in range(len(bits)):  # with the sizes of negative floats flipped, bits have the order of values
            rank = np.int32(bits[p] ^ (bits[p] >> 31 & 0x7FFFFFFF))
            low = min(low, rank)
            high = max(high, rank)
        mean = deviation = np.float32(0)
        for row in range(0, box, step):
            for x in range(box):
                mean += images[image, row, x]
        mean /= sample
        for row in range(0, box, step):
            for x in range(box):
                deviation += abs(images[image, row, x] - mean)
        least = np.int32(low ^ (low >> 31 & 0x7FFFFFFF)).view(np.float32)
        most = np.int32(high ^ (high >> 31 & 0x7FFFFFFF)).view(np.float32)
        usable[image] = -_LARGEST_VALUE < least < most < _LARGEST_VALUE
        reach = max(most - mean, mean - least)
        suspect[image] = usable[image] and reach > _SUSPECT_DEVIATIONS * deviation / sample


def screen_images(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mend (m, box, box) float32 images in place. Gives (m,) which are usable, and (m,) their hot pixels.

    Those with NaN, no variance or wild pixels that are no single points are not usable, and become zeros.
    """
    (count, box) = images.shape[:2]
    mended = np.zeros(len(images), np.uint8)
    usable = np.empty(count, bool)
    suspect = np.empty(count, bool)
    # Some 32 rows give the scale well enough to clear nearly every image at once.
    _judge_ranges(np.ascontiguousarray(images), max(box // 32, 1), usable, suspect)
    for row in suspect.nonzero()[0]:
        is_blank = np.count_nonzero(images[row] != np.median(images[row])) < box  # but for a few pixels
        hot_pixels = mend_hot_pixels(images[row])
        usable[row] = not is_blank and not _has_wild_pixel(images[row])
        mended[row] = hot_pixels * usable[row]
    images[~usable] = 0
    return usable, mended


def set_aside_warning(table: Table, rows: np.ndarray) -> str:
    """Words for the zero-based `rows` of a particle table whose images are not usable."""
    first = np.sort(rows)[:5]
    names = table.take(first).texts("rlnImageName")
    listed = ", ".join(
        f"row {table.row_number(row)} ({name})" for row, name in zip(first, names, strict=True)
    )
    more = f" and {len(rows) - len(first):,} more" if len(rows) > len(first) else ""
    subject = "1 image is" if len(rows) == 1 else f"{len(rows):,} images are"
    return f"{subject} set aside for NaN, no variance or wild pixels: {listed}{more}."


def _has_wild_pixel(image: np.ndarray) -> bool:
    """Far beyond the other pixels and beyond those next to it; a molecule without noise is only the first."""
    step = max(len(image) // 64, 1)
    low, middle, high = np.quantile(image[::step, ::step], [0.02, 0.5, 0.98])
    heights = np.abs(image - middle)
    y, x = np.unravel_index(heights.argmax(), image.shape)
    around = np.pad(heights, 1)[y : y + 3, x : x + 3]
    return bool(heights[y, x] > _WILD_SPREADS * (high - low) and heights[y, x] > 8 * np.median(around))
