"""Finding the images that would spoil an average, and repairing those whose only fault is hot pixels."""

import numpy as np

from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.imaging.hot_pixels import mend_hot_pixels
from mfvdm_cli.kernels.compiled import kernel

# An image with a value of this size or more is damaged.
_LARGEST_VALUE = 1e30
# An image is examined closely if a pixel is so many mean absolute deviations from the mean. For Gaussian
# noise that is 8 standard deviations.
_SUSPECT_DEVIATIONS = 10
# A pixel is an outlier if it lies so many times further from the median than the 2nd percentile lies from
# the 98th. For Gaussian noise that is 25 standard deviations.
_OUTLIER_SPREADS = 6
# It must also be so many times further from the median than the pixels around it typically are.
_OUTLIER_OVER_SURROUNDINGS = 8
# A warning names at most so many of the images that are set aside.
_MAX_LISTED = 5


@kernel
def _judge_ranges(images: np.ndarray, step: int, usable: np.ndarray, suspect: np.ndarray) -> None:
    """Judge (m, box, box) float32 images by their extreme values, and fill two (m,) masks.

    An image is `usable` if it is not constant and all its values are within bounds. A NaN fails that, since
    it shows up as the least or the greatest value. A usable image is `suspect` if an extreme value lies far
    beyond the spread of the pixels, which is measured on one in every `step` rows.
    """
    box = images.shape[1]
    sample_size = np.float32(box * len(range(0, box, step)))
    for image in range(len(images)):
        bits = images[image].ravel().view(np.int32)
        lowest_rank = np.int32(2**31 - 1)
        highest_rank = np.int32(-(2**31))
        # Once the lower 31 bits of negative floats are flipped, floats have the same order as their bits.
        # The extremes are then an integer minimum and maximum, and the same flip turns them back.
        for pixel in range(len(bits)):
            rank = np.int32(bits[pixel] ^ (bits[pixel] >> 31 & 0x7FFFFFFF))
            lowest_rank = min(lowest_rank, rank)
            highest_rank = max(highest_rank, rank)
        mean = np.float32(0)
        for row in range(0, box, step):
            for x in range(box):
                mean += images[image, row, x]
        mean /= sample_size
        summed_deviation = np.float32(0)
        for row in range(0, box, step):
            for x in range(box):
                summed_deviation += abs(images[image, row, x] - mean)
        least = np.int32(lowest_rank ^ (lowest_rank >> 31 & 0x7FFFFFFF)).view(np.float32)
        greatest = np.int32(highest_rank ^ (highest_rank >> 31 & 0x7FFFFFFF)).view(np.float32)
        usable[image] = -_LARGEST_VALUE < least < greatest < _LARGEST_VALUE
        largest_excursion = max(greatest - mean, mean - least)
        suspect[image] = (
            usable[image] and largest_excursion > _SUSPECT_DEVIATIONS * summed_deviation / sample_size
        )


def screen_images(images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repair the hot pixels of (m, box, box) float32 images in place, and set unusable images to zero.

    Return an (m,) mask of the usable images, and the (m,) number of hot pixels that were repaired in each. An
    image is unusable if it has NaN, no variance, or outlying pixels that could not be repaired.
    """
    count, box = images.shape[:2]
    hot_pixel_counts = np.zeros(count, np.uint8)
    usable = np.empty(count, bool)
    suspect = np.empty(count, bool)
    # About 32 rows measure an image's spread well enough to clear nearly every image at once.
    row_step = max(box // 32, 1)
    _judge_ranges(np.ascontiguousarray(images), row_step, usable, suspect)
    for row in suspect.nonzero()[0]:
        is_nearly_constant = np.count_nonzero(images[row] != np.median(images[row])) < box
        hot_pixels = mend_hot_pixels(images[row])
        usable[row] = not is_nearly_constant and not _has_outlier(images[row])
        if usable[row]:
            hot_pixel_counts[row] = hot_pixels
    if not usable.all():
        images[~usable] = 0
    return usable, hot_pixel_counts


def set_aside_warning(table: Table, rows: np.ndarray) -> str:
    """Word the warning that the images of these zero-based `rows` of a particle table are not usable."""
    first = np.sort(rows)[:_MAX_LISTED]
    names = table.take(first).texts("rlnImageName")
    listed = ", ".join(
        f"row {table.row_number(row)} ({name})" for row, name in zip(first, names, strict=True)
    )
    more = f" and {len(rows) - len(first):,} more" if len(rows) > len(first) else ""
    subject = "1 image is" if len(rows) == 1 else f"{len(rows):,} images are"
    return f"{subject} set aside for NaN, no variance or wild pixels: {listed}{more}."


def _has_outlier(image: np.ndarray) -> bool:
    """Tell whether the most extreme pixel lies far beyond both the whole image and the pixels around it.

    The peak of a molecule without noise can lie far beyond the whole image too, but its surroundings are
    high.
    """
    step = max(len(image) // 64, 1)
    low, median, high = np.quantile(image[::step, ::step], [0.02, 0.5, 0.98])
    heights = np.abs(image - median)
    y, x = np.unravel_index(heights.argmax(), image.shape)
    surroundings = np.pad(heights, 1)[y : y + 3, x : x + 3]
    is_beyond_image = heights[y, x] > _OUTLIER_SPREADS * (high - low)
    return bool(is_beyond_image and heights[y, x] > _OUTLIER_OVER_SURROUNDINGS * np.median(surroundings))
