"""Compiled inner products between the nodes of an `Embedding`, whose vectors are (frequencies, n, 2, width).

Let one node have the entries x + iy and another x' + iy'. Their product, summed over the eigenvectors, is
(xx' + yy') + i(yx' - xy'). Mirroring the other node conjugates its entries, which only changes two signs. So
the same four sums, called xx, xy, yx and yy below, give both the plain and the mirrored product.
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
def fill_pair_products(vectors: np.ndarray, ends: np.ndarray, signs: np.ndarray, result: np.ndarray) -> None:
    """Write the product of each listed pair, at every frequency, into the (frequencies, pairs) `result`.

    `ends` is (2, pairs) and holds the two nodes. `signs` is (pairs,) float32: 1 for a plain pair, and -1 to
    mirror the second node.
    """
    frequency_count, node_count, _, width = vectors.shape
    for index in range(frequency_count):
        for pair in range(len(signs)):
            node_start = (index * node_count + ends[0, pair]) * 2 * width
            other_start = (index * node_count + ends[1, pair]) * 2 * width
            xx = xy = yx = yy = constant(0.0)
            for column in range(0, width, LANES):
                x = load(vectors, node_start + column)
                y = load(vectors, node_start + width + column)
                other_x = load(vectors, other_start + column)
                other_y = load(vectors, other_start + width + column)
                xx = xx + x * other_x
                xy = xy + x * other_y
                yx = yx + y * other_x
                yy = yy + y * other_y
            sign = spread(signs, pair)
            result[index, pair] = complex(total(xx + sign * yy), total(yx - sign * xy))


@inlined
def _sum_tile_products(
    tile: np.ndarray, lane: int, vectors: np.ndarray, a_start: int, b_start: int, cutoff: int
) -> Any:
    """Return the four sums of PART_LANES nodes of a tile, from `lane` on, with each of two other nodes.

    The entries of those two, a and b, begin at the flat offsets `a_start` and `b_start` of `vectors`.
    """
    width = vectors.shape[3]
    a_xx = a_xy = a_yx = a_yy = b_xx = b_xy = b_yx = b_yy = constant_part(0.0)
    for column in range(cutoff):
        x = load_part(tile, 2 * column * LANES + lane)
        y = load_part(tile, (2 * column + 1) * LANES + lane)
        a_x = spread_part(vectors, a_start + column)
        a_y = spread_part(vectors, a_start + width + column)
        b_x = spread_part(vectors, b_start + column)
        b_y = spread_part(vectors, b_start + width + column)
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
    node_tiles: np.ndarray,
    others: np.ndarray,
    is_linear: bool,
    tile: np.ndarray,
    table: np.ndarray,
) -> None:
    """Add up the affinities of equation 14 in the (others, hands, nodes) `table`, which starts as zeros.

    `node_tiles` holds the nodes in rows of LANES, and the number of `others` must be even. `tile` is
    (width, 2, LANES) working space for the vectors of one such row. If `is_linear`, the affinity is the real
    part of the one frequency's product, as in plain diffusion maps.

    This is a matrix product that squares its results on the way. BLAS would spend most of its time copying.
    """
    frequency_count, node_count, _, width = vectors.shape
    _, hand_count, table_width = table.shape
    for index in range(frequency_count):
        for tile_number in range(len(node_tiles)):
            # Each node of the tile gets a lane of its own.
            for lane in range(LANES):
                for column in range(cutoffs[index]):
                    for part in range(2):
                        tile[column, part, lane] = vectors[index, node_tiles[tile_number, lane], part, column]
            for first in range(0, len(others), 2):
                a_start = (index * node_count + others[first]) * 2 * width
                b_start = (index * node_count + others[first + 1]) * 2 * width
                for lane in range(0, LANES, PART_LANES):
                    sums = _sum_tile_products(tile, lane, vectors, a_start, b_start, cutoffs[index])
                    for row, (xx, xy, yx, yy) in enumerate(sums, first):
                        for hand in range(hand_count):
                            sign = constant_part(1 - 2 * hand)
                            real = xx + sign * yy
                            imaginary = yx - sign * xy
                            offset = (row * hand_count + hand) * table_width + tile_number * LANES + lane
                            sum_of_squares = load_part(table, offset) + real * real + imaginary * imaginary
                            store(table, offset, real if is_linear else sum_of_squares)
