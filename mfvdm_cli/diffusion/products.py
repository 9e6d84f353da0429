"""The compiled inner products of an Embedding's (frequencies, n, 2, width) vectors.

For rows x + iy and x' + iy', the plain product is (xx' + yy') + i(yx' - xy'). Mirroring the other node
conjugates it, so the same four sums give both hands.
"""

from typing import Any

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    constant,
    constant_part,
    load,
    load_part,
    spread,
    spread_part,
    store,
    total,
)


@kernel
def pair_products(vectors: np.ndarray, ends: np.ndarray, signs: np.ndarray, result: np.ndarray) -> None:
    """Fill (frequencies, pairs) `result` for (2, pairs) `ends`; a sign of -1 mirrors the second end."""
    frequencies, count, _, width = vectors.shape
    for index in range(frequencies):
        for pair in range(len(signs)):
            node = (index * count + ends[0, pair]) * 2 * width
            other = (index * count + ends[1, pair]) * 2 * width
            xx = xy = yx = yy = constant(0.0)
            for column in range(0, width, LANES):
                x = load(vectors, node + column)
                y = load(vectors, node + width + column)
                other_x = load(vectors, other + column)
                other_y = load(vectors, other + width + column)
                xx = xx + x * other_x
                xy = xy + x * other_y
                yx = yx + y * other_x
                yy = yy + y * other_y
            sign = spread(signs, pair)
            result[index, pair] = complex(total(xx + sign * yy), total(yx - sign * xy))


@inlined
def _tile_sums(tile: np.ndarray, lane: int, vectors: np.ndarray, a: int, b: int, cutoff: int) -> Any:
    """The four sums of a tile's nodes from `lane` on, with each of the rows that start at `a` and `b`."""
    width = vectors.shape[3]
    a_xx = a_xy = a_yx = a_yy = b_xx = b_xy = b_yx = b_yy = constant_part(0.0)
    for column in range(cutoff):
        x = load_part(tile, 2 * column * LANES + lane)
        y = load_part(tile, (2 * column + 1) * LANES + lane)
        a_x = spread_part(vectors, a + column)
        a_y = spread_part(vectors, a + width + column)
        b_x = spread_part(vectors, b + column)
        b_y = spread_part(vectors, b + width + column)
        a_xx = a_xx + x * a_x
        a_xy = a_xy + x * a_y
        a_yx = a_yx + y * a_x
        a_yy = a_yy + y * a_y
        b_xx = b_xx + x * b_x
        b_xy = b_xy + x * b_y
        b_yx = b_yx + y * b_x
        b_yy = b_yy + y * b_y
    return (a_xx, a_xy, a_yx, a_yy), (b_xx, b_xy, b_yx, b_yy)


@kernel
def fill_table(
    vectors: np.ndarray,
    cutoffs: np.ndarray,
    tiles: np.ndarray,
    others: np.ndarray,
    linear: bool,
    tile: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add up (others, hands, nodes) affinities for (tiles, LANES) nodes and an even number of others.

    This is a matrix product fused with the squaring; BLAS would spend most of its time copying. `tile` is
    room for one tile's vectors, (width, 2, LANES).
    """
    _, count, _, width = vectors.shape
    _, hands, columns = table.shape
    for index in range(len(vectors)):
        for number in range(len(tiles)):
            for lane in range(LANES):
                for column in range(cutoffs[index]):
                    for part in range(2):
                        tile[column, part, lane] = vectors[index, tiles[number, lane], part, column]
            for first in range(0, len(others), 2):
                a = (index * count + others[first]) * 2 * width
                b = (index * count + others[first + 1]) * 2 * width
                for lane in range(0, LANES, PART_LANES):
                    sums = _tile_sums(tile, lane, vectors, a, b, cutoffs[index])
                    for row, (xx, xy, yx, yy) in enumerate(sums, first):
                        for hand in range(hands):
                            sign = constant_part(1 - 2 * hand)
                            real = xx + sign * yy
                            imaginary = yx - sign * xy
                            offset = (row * hands + hand) * columns + number * LANES + lane
                            squares = load_part(table, offset) + real * real + imaginary * imaginary
                            store(table, offset, real if linear else squares)
