"""Resampling with half the products: the matrix is symmetric about the centres, so images can be folded."""

from typing import Any

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    TILE,
    aligned_zeros,
    constant_part,
    load_part,
    spread_part,
    store,
    transpose_tile,
)

STRIP = 2 * LANES  # columns that are folded at a time, and so the smallest box


def folded_weights(plain: np.ndarray) -> np.ndarray:
    """Of a (new_box, box) matrix, the weights of the sums and of the differences of opposite pixels.

    They are (new_box // 2 + 1 made even, box // 2 + 1, 2), by the distances from the two centres.
    """
    new_box, box = plain.shape
    rows = new_box // 2 + 1
    columns = box // 2 + 1
    matrix = np.zeros((2 * rows - 1, 2 * columns - 1), np.float32)
    matrix[:new_box, :box] = plain
    matrix[:, box:] = matrix[::-1, :1]  # in an even box, the pixel that the first lacks as its opposite
    near = matrix[rows - 1 :: -1, columns - 1 :: -1]
    far = matrix[rows - 1 :: -1, columns - 1 :]
    folded = np.stack([near + far, near - far], axis=2) / 2
    folded[:, 0] /= 2  # the centre is its own opposite
    return np.pad(folded, ((0, rows % 2), (0, 0), (0, 0)))


@inlined
def _put(out: np.ndarray, distance: int, column: int, even: Any, odd: Any) -> None:
    centre = len(out) // 2
    width = out.shape[1]
    if distance <= centre:
        store(out, (centre - distance) * width + column, even - odd)
    if centre + distance < len(out):
        store(out, (centre + distance) * width + column, even + odd)


@kernel
def _resample_columns(image: np.ndarray, weights: np.ndarray, strip: np.ndarray, out: np.ndarray) -> None:
    """From (box, width) to (new_box, width), by `folded_weights`. `strip` is room for the folded rows."""
    (box, width) = image.shape
    depth = weights.shape[1]
    for start in range(0, width, STRIP):
        first = min(start, width - STRIP)
        for y in range(depth):
            for lane in range(0, STRIP, PART_LANES):
                low = load_part(image, (box // 2 - y) * width + first + lane)
                high = constant_part(0.0)
                if box // 2 + y < box:
                    high = load_part(image, (box // 2 + y) * width + first + lane)
                store(strip, 2 * y * STRIP + lane, high + low)
                store(strip, (2 * y + 1) * STRIP + lane, high - low)
        for lane in range(0, STRIP, 2 * PART_LANES):
            for row in range(0, len(weights), 2):
                a = a2 = b = b2 = c = c2 = d = d2 = constant_part(0.0)
                for y in range(depth):
                    at = 2 * y * STRIP + lane
                    own = 2 * (row * depth + y)
                    left = load_part(strip, at)
                    right = load_part(strip, at + PART_LANES)
                    u = spread_part(weights, own)
                    v = spread_part(weights, own + 2 * depth)
                    a = a + u * left
                    a2 = a2 + u * right
                    c = c + v * left
                    c2 = c2 + v * right
                    left = load_part(strip, at + STRIP)
                    right = load_part(strip, at + STRIP + PART_LANES)
                    u = spread_part(weights, own + 1)
                    v = spread_part(weights, own + 2 * depth + 1)
                    b = b + u * left
                    b2 = b2 + u * right
                    d = d + v * left
                    d2 = d2 + v * right
                _put(out, row, first + lane, a, b)
                _put(out, row, first + lane + PART_LANES, a2, b2)
                _put(out, row + 1, first + lane, c, d)
                _put(out, row + 1, first + lane + PART_LANES, c2, d2)


@kernel
def _transpose(values: np.ndarray, out: np.ndarray) -> None:
    height, width = values.shape
    starts = np.arange(height) * width
    for row in range(0, height, TILE):
        y = min(row, height - TILE)
        for column in range(0, width, TILE):
            x = min(column, width - TILE)
            transpose_tile(values, starts, y, x, out, x * height + y, height)


@kernel
def _resample(images: np.ndarray, weights: np.ndarray, strip: np.ndarray, out: np.ndarray) -> None:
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


def resample_folded(images: np.ndarray, weights: np.ndarray, new_box: int) -> np.ndarray:
    """(n, new_box, new_box) of (n, box, box) float32 images. Neither box may be below STRIP."""
    out = np.empty((len(images), new_box, new_box), np.float32)
    strip = aligned_zeros((weights.shape[1], 2, STRIP))
    _resample(np.ascontiguousarray(images), weights, strip, out)
    return out
