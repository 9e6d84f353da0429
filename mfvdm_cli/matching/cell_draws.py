"""The first step of the E-step: giving every cell a rough weight, and drawing a few by those weights.

A *cell* is one origin, mirror and template. `likelihood` explains how a product becomes a log weight. The
draw is by priority sampling: each cell's *key* is its rough log weight plus an exponential random number, and
the cells of highest key are drawn. The next highest key tells how likely each of them was to be drawn.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, constant, highest, load, maximum, store
from mfvdm_cli.matching.origin_prior import PriorCurve, compute_log_density
from mfvdm_cli.matching.poses import POSES
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.steerable.rotation import RotationSearch

# The precision λ of the Gaussian prior on an image's contrast around 1. Ice varies by about a quarter.
CONTRAST_PRECISION = 1 / 0.25**2
# About so many products are made at a time, so that they are still in the cache when they are read.
_CACHED_PRODUCTS = 2**16


class Origins(NamedTuple):
    """The R origins at which n images are tried. They are sorted by image, and each image has one or more."""

    images: np.ndarray  # (R,) the image that each origin belongs to.
    places_px: np.ndarray  # (R, 2) the origins themselves.
    coefficients: np.ndarray  # (R, C) the image, centred at that origin.
    # (R,) If the origins are a random sample of a lattice, this is minus the log of each one's chance.
    log_weights: np.ndarray | None = None


class CellTerms(NamedTuple):
    """What turns a product into a log weight, for n images and M templates, padded to a multiple of LANES."""

    scales: np.ndarray  # (n, padded M)
    offsets: np.ndarray  # (n, padded M) They are -inf for the padding, which is therefore never drawn.


class Draws(NamedTuple):
    """The T + 1 cells of highest key of each of n images, highest first. The first T are the drawn ones."""

    keys: np.ndarray  # (n, T + 1) They are -inf where a tiny model has run out of cells.
    cells: np.ndarray  # (n, T + 1) They are numbered by origin, then mirror, then padded template.
    rough_logs: np.ndarray  # (n, T + 1)
    origin_logs: np.ndarray  # (R,) The log prior of each origin, with any log weight that it came with.


def draw_cells(
    search: RotationSearch,
    origins: Origins,
    picks_px: np.ndarray,
    prior: PriorCurve,
    terms: CellTerms,
    rng: np.random.Generator,
) -> Draws:
    """Draw T distinct cells for each of n images, whose origins' prior centres on the (n, 2) picks.

    The origins' places and the picks must be contiguous float32 arrays.
    """
    n, padded_count = terms.scales.shape
    origin_count = len(origins.images)
    origin_logs = np.zeros(origin_count, np.float32)
    if origins.log_weights is not None:
        origin_logs[:] = origins.log_weights
    keys, rough_logs = np.empty((2, n, POSES + 1), np.float32)
    draws = Draws(keys, np.empty(keys.shape, np.intp), rough_logs, origin_logs)
    uniforms = rng.random(origin_count, np.float32)
    for block in cut_into_blocks(origin_count, max(_CACHED_PRODUCTS // padded_count, 64)):
        _keep_highest_keys(
            search.padded_products(origins.coefficients[block]),
            block.start,
            origins.images,
            origins.places_px,
            picks_px,
            prior,
            terms,
            _tabulate_exponential_draws(),
            uniforms,
            draws,
        )
    return draws


@lru_cache(maxsize=1)
def _tabulate_exponential_draws() -> np.ndarray:
    """Return a fixed table of exponential draws. Read from a random start, it serves as fresh ones."""
    return np.random.default_rng(0).standard_exponential(2**16, np.float32)


@kernel
def _keep_highest_keys(
    products: np.ndarray,
    first_origin: int,
    images: np.ndarray,
    places_px: np.ndarray,
    picks_px: np.ndarray,
    prior: PriorCurve,
    terms: CellTerms,
    exponentials: np.ndarray,
    uniforms: np.ndarray,
    draws: Draws,
) -> None:
    """Enter the cells of some consecutive origins into their images' lists in `draws`.

    `products` is (origins, 2, padded M): the best product over rotation, without and with a mirror. The (R,)
    `uniforms` choose where each origin's random numbers start in the table of `exponentials`.
    """
    scales, offsets = terms
    keys, cells, rough_logs, origin_logs = draws
    padded = scales.shape[1]
    last = keys.shape[1] - 1
    new_keys = np.empty(padded, np.float32)
    precision = constant(CONTRAST_PRECISION)
    zero = constant(0.0)
    for row in range(len(products)):
        origin = first_origin + row
        image = images[origin]
        if origin == 0 or image != images[origin - 1]:
            # The list starts out filled with the image's first cell, at no weight.
            for rank in range(last + 1):
                keys[image, rank] = -np.inf
                rough_logs[image, rank] = -np.inf
                cells[image, rank] = 2 * origin * padded
        x_px = places_px[origin, 0] - picks_px[image, 0]
        y_px = places_px[origin, 1] - picks_px[image, 1]
        origin_logs[origin] += compute_log_density(prior, x_px * x_px + y_px * y_px)
        origin_log = constant(origin_logs[origin])
        image_start = image * padded
        first_draw = int(uniforms[origin] * (len(exponentials) - 2 * padded))

        for mirror in range(2):
            product_start = (2 * row + mirror) * padded
            draw_start = first_draw + mirror * padded
            maxima = constant(-np.inf)
            for m in range(0, padded, LANES):
                shifted = maximum(load(products, product_start + m) + precision, zero)
                logs = shifted * shifted * load(scales, image_start + m) + load(offsets, image_start + m)
                values = logs + origin_log + load(exponentials, draw_start + m)
                store(new_keys, m, values)
                maxima = maximum(maxima, values)

            # Few keys enter the list. So the loops are left empty for a row, or a vector, that has none.
            row_end = padded if highest(maxima) > keys[image, last] else 0
            for first in range(0, row_end, LANES):
                vector_end = first + LANES if highest(load(new_keys, first)) > keys[image, last] else 0
                for m in range(first, vector_end):
                    if new_keys[m] > keys[image, last]:
                        rank = last
                        while rank > 0 and keys[image, rank - 1] < new_keys[m]:
                            keys[image, rank] = keys[image, rank - 1]
                            cells[image, rank] = cells[image, rank - 1]
                            rough_logs[image, rank] = rough_logs[image, rank - 1]
                            rank -= 1
                        keys[image, rank] = new_keys[m]
                        cells[image, rank] = (2 * origin + mirror) * padded + m
                        rough_logs[image, rank] = new_keys[m] - exponentials[draw_start + m]
