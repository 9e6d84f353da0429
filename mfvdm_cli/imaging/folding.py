"""A quicker way to apply the interpolation matrix of `resample.py`, with half as many products.

The matrix treats both sides of the centre alike. So a line of pixels can be *folded* about its centre, into
the sums and the differences of opposite pixels. The sums give the even (symmetric) part of the new line, and
the differences give its odd part. Each of those takes a matrix of a quarter of the size.
"""

from typing import Any

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel, subroutine
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    TILE,
    allocate_aligned_zeros,
    constant_part,
    load_part,
    spread_part,
    store,
    transpose_tile,
)

# This many columns are folded at a time, so no box may be narrower.
STRIP_WIDTH = 2 * LANES


def fold_matrix(matrix: np.ndarray) -> np.ndarray:
    """Turn a (new_box, box) interpolation matrix into the weights that `resample_folded` takes.

    The weights are (new distances, old distances, 2), where a distance is counted in pixels from the centre.
    The last axis holds the weight of the sum of two opposite old pixels, and then that of their difference.
    The new distances are padded to an even number, because the kernel takes two at a time.
    """
    new_box, box = matrix.shape
    new_centre = new_box // 2
    old_centre = box // 2
    # In an even box, the first pixel has no opposite. The matrix is extended as though it had one.
    symmetric = np.zeros((2 * new_centre + 1, 2 * old_centre + 1), np.float32)
    symmetric[:new_box, :box] = matrix
    symmetric[:, box:] = symmetric[::-1, :1]

    same_side = symmetric[new_centre::-1, old_centre::-1]
    other_side = symmetric[new_centre::-1, old_centre:]
    weights = np.stack([same_side + other_side, same_side - other_side], axis=2) / 2
    weights[:, 0] /= 2  # The centre is its own opposite, so its sum holds it twice.
    padding = len(weights) % 2
    return np.pad(weights, ((0, padding), (0, 0), (0, 0)))


def resample_folded(images: np.ndarray, weights: np.ndarray, new_box: int) -> np.ndarray:
    """Resample (n, box, box) float32 images to (n, new_box, new_box), with the weights from `fold_matrix`.

    Neither box may be smaller than STRIP_WIDTH.
    """
    out = np.empty((len(images), new_box, new_box), np.float32)
    strip = allocate_aligned_zeros((weights.shape[1], 2, STRIP_WIDTH))
    _resample_images(np.ascontiguousarray(images), weights, strip, out)
    return out


@inlined
def _unfold(out: np.ndarray, distance: int, column: int, even: Any, odd: Any) -> None:
    """Store vectors in the two rows at `distance` from the centre, given their even and their odd part."""
    centre = len(out) // 2
    width = out.shape[1]
    if distance <= centre:
        store(out, (centre - distance) * width + column, even - odd)
    if centre + distance < len(out):
        store(out, (centre + distance) * width + column, even + odd)


@subroutine
def _resample_columns(image: np.ndarray, weights: np.ndarray, strip: np.ndarray, out: np.ndarray) -> None:
    """Resample each column of a (box, width) image, into (new_box, width) `out`.

    `strip` is (old distances, 2, STRIP_WIDTH) working space, for the sums and differences of opposite rows.
    """
    box, width = image.shape
    old_distances = weights.shape[1]
    for start in range(0, width, STRIP_WIDTH):
        first_column = min(start, width - STRIP_WIDTH)  # The last strip may overlap the one before.
        for distance in range(old_distances):
            for lane in range(0, STRIP_WIDTH, PART_LANES):
                before = load_part(image, (box // 2 - distance) * width + first_column + lane)
                after = constant_part(0.0)
                if box // 2 + distance < box:
                    after = load_part(image, (box // 2 + distance) * width + first_column + lane)
                store(strip, 2 * distance * STRIP_WIDTH + lane, after + before)
                store(strip, (2 * distance + 1) * STRIP_WIDTH + lane, after - before)

        # Each turn takes two vectors of columns (left and right), and two new distances (this and the next).
        # Their eight running sums stay in the processor's registers.
        for lane in range(0, STRIP_WIDTH, 2 * PART_LANES):
            for new_distance in range(0, len(weights), 2):
                even_left = even_right = next_even_left = next_even_right = constant_part(0.0)
                odd_left = odd_right = next_odd_left = next_odd_right = constant_part(0.0)
                for distance in range(old_distances):
                    strip_at = 2 * distance * STRIP_WIDTH + lane
                    weight_at = 2 * (new_distance * old_distances + distance)

                    # The sums of opposite rows make the even part.
                    left = load_part(strip, strip_at)
                    right = load_part(strip, strip_at + PART_LANES)
                    weight = spread_part(weights, weight_at)
                    next_weight = spread_part(weights, weight_at + 2 * old_distances)
                    even_left = even_left + weight * left
                    even_right = even_right + weight * right
                    next_even_left = next_even_left + next_weight * left
                    next_even_right = next_even_right + next_weight * right

                    # Their differences make the odd part.
                    left = load_part(strip, strip_at + STRIP_WIDTH)
                    right = load_part(strip, strip_at + STRIP_WIDTH + PART_LANES)
                    weight = spread_part(weights, weight_at + 1)
                    next_weight = spread_part(weights, weight_at + 2 * old_distances + 1)
                    odd_left = odd_left + weight * left
                    odd_right = odd_right + weight * right
                    next_odd_left = next_odd_left + next_weight * left
                    next_odd_right = next_odd_right + next_weight * right
                column = first_column + lane
                _unfold(out, new_distance, column, even_left, odd_left)
                _unfold(out, new_distance, column + PART_LANES, even_right, odd_right)
                _unfold(out, new_distance + 1, column, next_even_left, next_odd_left)
                _unfold(out, new_distance + 1, column + PART_LANES, next_even_right, next_odd_right)


@kernel
def _transpose(values: np.ndarray, out: np.ndarray) -> None:
    """Transpose (height, width) values into `out`, tile by tile. The last tiles may overlap those before."""
    height, width = values.shape
    row_starts = np.arange(height) * width
    for row in range(0, height, TILE):
        y = min(row, height - TILE)
        for column in range(0, width, TILE):
            x = min(column, width - TILE)
            transpose_tile(values, row_starts, y, x, out, x * height + y, height)


@kernel
def _resample_images(images: np.ndarray, weights: np.ndarray, strip: np.ndarray, out: np.ndarray) -> None:
    """Resample the columns of each image, and then its rows as the columns of its transpose."""
    box = images.shape[1]
    new_box = out.shape[1]
    wide = np.empty((new_box, box), np.float32)
    tall = np.empty((box, new_box), np.float32)
    square = np.empty((new_box, new_box), np.float32)
    for image in range(len(images)):
        _resample_columns(images[image], weights, strip, wide)
        _transpose(wide, tall)
        _resample_columns(tall, weights, strip, square)
        _transpose(square, out[image])
