"""The second step of the E-step: weighing the drawn cells exactly, which turns each into a pose.

For each cell, the likelihood is averaged over all rotations, and one rotation is drawn. The poses are then
ranked, and each one's origin is stepped towards its peak. `likelihood` explains the terms. One compiled loop
does all of this image by image, while that image's coefficients are in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import LANES, compute_exponential, constant, highest, load, maximum, store, total
from mfvdm_cli.kernels.waves import TURNS_PER_RADIAN, compute_wave
from mfvdm_cli.matching.cell_draws import CONTRAST_PRECISION, CellTerms, Draws, Origins
from mfvdm_cli.matching.origin_prior import PriorCurve, compute_precision
from mfvdm_cli.steerable.angles import SERIES_AT_ONCE, AngleGrid, fill_samples, make_angle_grid
from mfvdm_cli.steerable.slots import (
    SlotLayout,
    copy_into_slots,
    get_slot_layout,
    sum_cross_spectrum,
    view_as_words,
)

# A floor on the log of a probability. It keeps logs and ratios of probabilities finite.
LEAST_LOG_PROBABILITY = -20.0
# Only poses with more than this weight are stepped to their peak. Nothing depends on where the others peak.
_LEAST_STEPPED_WEIGHT = 1e-3
# Exact weights use this many angles per period of the highest angular frequency. That frequency holds little
# signal, and a parabola does the rest.
_EXACT_ANGLES_PER_PERIOD = 6


class Poses(NamedTuple):
    """The T poses of each of n images, with the likeliest first, before they are weighed against junk."""

    origins: np.ndarray  # (n, T) rows of an `Origins`.
    mirrored: np.ndarray  # (n, T)
    templates: np.ndarray  # (n, T)
    angles_rad: np.ndarray  # (n, T)
    contrasts: np.ndarray  # (n, T)
    weights: np.ndarray  # (n, T) probabilities that sum to 1 for each image.
    peaks_px: np.ndarray  # (n, T, 2) the origin at which each pose would fit best.
    log_ratios: np.ndarray  # (n,) the log likelihood ratio of the sum over all poses against pure noise.


class TemplateTables(NamedTuple):
    """M templates, laid out for weighing cells."""

    layout: SlotLayout
    grid: AngleGrid
    values: np.ndarray  # (M, 3, floats) Each template, and its derivatives along x and y, in their slots.
    curvatures: np.ndarray  # (M, 2, 2) Those of the log likelihood with respect to a shift.
    log_angle_shares: np.ndarray  # (M,) The part of the rough offsets that stands in for the rotation.

    @classmethod
    def of(
        cls, values: np.ndarray, frequencies: np.ndarray, curvatures: np.ndarray, log_angle_shares: np.ndarray
    ) -> "TemplateTables":
        """Lay out the (M, 3, C) coefficients of templates and their derivatives."""
        layout = get_slot_layout(frequencies)
        grid = make_angle_grid(tuple(range(layout.frequency_count)), _EXACT_ANGLES_PER_PERIOD)
        return cls(layout, grid, layout.lay_out(values), curvatures, log_angle_shares)


def weigh_cells(
    tables: TemplateTables,
    origins: Origins,
    picks_px: np.ndarray,
    prior: PriorCurve,
    terms: CellTerms,
    draws: Draws,
    longest_step_px: float,
    rng: np.random.Generator,
) -> Poses:
    """Turn the cells that `draw_cells` has drawn, with these same arguments, into weighted poses."""
    shape = len(picks_px), draws.keys.shape[1] - 1
    poses = Poses(
        origins=np.empty(shape, np.intp),
        mirrored=np.empty(shape, bool),
        templates=np.empty(shape, np.int16),
        angles_rad=np.empty(shape, np.float32),
        contrasts=np.empty(shape, np.float32),
        weights=np.empty(shape, np.float32),
        peaks_px=np.empty((*shape, 2), np.float32),
        log_ratios=np.empty(len(picks_px), np.float32),
    )
    _fill_poses(
        tables,
        view_as_words(origins.coefficients),
        origins.places_px,
        picks_px,
        prior,
        terms,
        draws,
        np.float32(longest_step_px),
        rng.random(shape, np.float32),
        poses,
    )
    return poses


@inlined
def _split_cell(cell: int, padded_count: int) -> tuple[int, bool, int]:
    """Return the origin, the mirror and the template that a cell's number stands for."""
    origin_and_mirror = cell // padded_count
    return origin_and_mirror // 2, origin_and_mirror % 2 == 1, cell - origin_and_mirror * padded_count


@inlined
def _draw_angle(
    products: np.ndarray, pose: int, scale: np.float32, uniform: np.float32, space: np.ndarray
) -> tuple[float, float, np.float32]:
    """Average one cell's likelihood over rotation, and draw one angle in proportion to it.

    Row `pose` of `products` holds the cell's product at A evenly spaced angles, and `space` is (3, A) working
    space. Returns the log of the mean likelihood without the cell's offset, the drawn angle in radians, and
    the product at the drawn point of the grid.
    """
    count = products.shape[1]
    logs = space[0]
    likelihoods = space[1]
    vector_sums = space[2]
    maxima = constant(0.0)
    for first in range(0, count, LANES):
        shifted = maximum(load(products, pose * count + first) + constant(CONTRAST_PRECISION), constant(0.0))
        values = shifted * shifted * constant(scale)
        store(logs, first, values)
        maxima = maximum(maxima, values)
    highest_log = highest(maxima)

    likelihood_sum = np.float32(0)
    for first in range(0, count, LANES):
        relative_logs = load(logs, first) - constant(highest_log)
        values = compute_exponential(maximum(relative_logs, constant(2 * LEAST_LOG_PROBABILITY)))
        store(likelihoods, first, values)
        vector_sum = total(values)
        vector_sums[first // LANES] = vector_sum
        likelihood_sum += vector_sum

    # Walk along the cumulative sum, first by vectors and then within one. The target is made a little
    # smaller, so that rounding cannot carry the walk off the end.
    drawn = 0
    remaining = uniform * likelihood_sum * np.float32(1 - 1e-5)
    while drawn + LANES < count and remaining >= vector_sums[drawn // LANES]:
        remaining = remaining - vector_sums[drawn // LANES]
        drawn += LANES
    while (drawn + 1) % LANES and remaining >= likelihoods[drawn]:
        remaining = remaining - likelihoods[drawn]
        drawn += 1

    # A parabola finds a peak that is narrower than the grid's step. A broad peak is left as drawn.
    before = logs[drawn - 1]
    after = logs[drawn + 1 if drawn + 1 < count else 0]
    slope = (after - before) / 2
    curvature = max(2 * logs[drawn] - before - after, 0)
    step = min(max(slope * curvature / (curvature**2 + 1), -1), 1)
    peak_log = logs[drawn] + step * (slope - curvature * step / 2)
    peak_log_area = peak_log + np.log(np.float32(2 * np.pi / (curvature + 2 * np.pi))) / 2
    log_mean = max(highest_log + np.log(likelihood_sum), peak_log_area) - np.log(np.float32(count))
    return log_mean, (drawn + step) * (2 * np.pi / count), products[pose, drawn]


@inlined
def _rank_poses(logs: np.ndarray, order: np.ndarray) -> None:
    """Fill `order` with the numbers of the (T,) `logs`, highest first. Equal ones keep their order."""
    for pose in range(len(logs)):
        rank = pose
        while rank > 0 and logs[order[rank - 1]] < logs[pose]:
            order[rank] = order[rank - 1]
            rank -= 1
        order[rank] = pose


@inlined
def step_to_peak(
    series: np.ndarray,
    is_mirrored: bool,
    angle_rad: np.float32,
    contrast: np.float32,
    curvatures: np.ndarray,
    prior: PriorCurve,
    move_px: complex,
    longest_px: np.float32,
) -> complex:
    """Return one Gauss-Newton step x + iy, of at most `longest_px`, from a pose's origin towards its peak.

    The (2, K) complex `series` are the cross spectra of the image with its template's derivatives along x and
    y, and the (2, 2) `curvatures` are the template's. `move_px` is the origin's shift from its pick.
    """
    cos, sin = compute_wave(angle_rad * TURNS_PER_RADIAN)
    rotation = complex(cos, sin)
    hand = -1 if is_mirrored else 1
    precision = compute_precision(prior, np.float32(move_px.real**2 + move_px.imag**2))
    # Horner's rule evaluates the two Fourier series at the pose's angle.
    slope_x = slope_y = np.complex64(0)
    for k in range(series.shape[1] - 1, -1, -1):
        slope_x = slope_x * rotation + series[0, k]
        slope_y = slope_y * rotation + series[1, k]

    # The gradient (x, y) and the Hessian of the log posterior are taken in the template's frame.
    move = move_px * rotation.conjugate()
    x = contrast * slope_x.real - precision * move.real
    y = contrast * slope_y.real - precision * move.imag * hand
    xx = contrast**2 * curvatures[0, 0] + precision
    xy = contrast**2 * curvatures[0, 1]
    yy = contrast**2 * curvatures[1, 1] + precision

    # Solve for the step, and turn it back into the image's frame.
    step = complex(yy * x - xy * y, hand * (xx * y - xy * x)) * rotation * (1 / (xx * yy - xy**2))
    return step * min(1, longest_px / np.sqrt(step.real**2 + step.imag**2 + 1e-18))


@kernel
def _fill_poses(
    tables: TemplateTables,
    coefficients: np.ndarray,
    places_px: np.ndarray,
    picks_px: np.ndarray,
    prior: PriorCurve,
    terms: CellTerms,
    draws: Draws,
    longest_step_px: np.float32,
    uniforms: np.ndarray,
    out: Poses,
) -> None:
    """Do the work of `weigh_cells`, with the (R, C) coefficients viewed as words, and (n, T) uniforms."""
    slots, group_starts, _ = tables.layout
    row_floats = group_starts[-1]
    series_floats = (len(group_starts) - 1) * LANES
    padded_count = terms.scales.shape[1]
    count = out.weights.shape[1]
    grid_size = 2 * LANES * len(tables.grid.waves)

    # This is the working space for one image. Poses at the same origin share a row of `queries`.
    query_words = np.zeros((count, row_floats // 2), np.int64)
    queries = query_words.view(np.float32)
    query_rows = np.empty(count, np.intp)
    query_origins = np.empty(count, np.intp)
    series = np.empty((count, series_floats), np.float32)
    products = np.empty((count + SERIES_AT_ONCE, grid_size), np.float32)
    angle_space = np.empty((3, grid_size), np.float32)
    slope_series = np.empty((2, series_floats), np.float32)
    complex_slope_series = slope_series.view(np.complex64)
    logs = np.empty(count, np.float32)
    angles_rad = np.empty(count, np.float32)
    contrasts = np.empty(count, np.float32)
    order = np.empty(count, np.intp)

    for image in range(len(picks_px)):
        # First, find each cell's product at every angle.
        query_count = 0
        for pose in range(count):
            origin, is_mirrored, template = _split_cell(draws.cells[image, pose], padded_count)
            row = 0
            while row < query_count and query_origins[row] != origin:
                row += 1
            if row == query_count:
                query_count += 1
                query_origins[row] = origin
                copy_into_slots(coefficients, origin, slots, query_words, row)
            query_rows[pose] = row
            sum_cross_spectrum(
                queries,
                row * row_floats,
                tables.values,
                3 * template * row_floats,
                is_mirrored,
                group_starts,
                series,
                pose * series_floats,
            )
        fill_samples(series, tables.grid, products)

        # Second, weigh each cell. One that was unlikely to be drawn stands for others too, and gains weight.
        for pose in range(count):
            origin, _, template = _split_cell(draws.cells[image, pose], padded_count)
            scale = terms.scales[image, template]
            log_mean, angle_rad, product = _draw_angle(
                products, pose, scale, uniforms[image, pose], angle_space
            )
            angles_rad[pose] = angle_rad
            contrasts[pose] = max(product + CONTRAST_PRECISION, 0) * 2 * scale
            offset = terms.offsets[image, template] - tables.log_angle_shares[template]
            rough_log = draws.rough_logs[image, pose]
            if rough_log == -np.inf:
                logs[pose] = -np.inf
            else:
                log_correction = max(draws.keys[image, count] - rough_log, 0)
                logs[pose] = log_mean + offset + draws.origin_logs[origin] + log_correction

        _rank_poses(logs, order)
        weight_sum = np.float32(0)
        for rank in range(count):
            relative_log = max(logs[order[rank]] - logs[order[0]], np.float32(2 * LEAST_LOG_PROBABILITY))
            out.weights[image, rank] = np.exp(relative_log)
            weight_sum += out.weights[image, rank]
        out.log_ratios[image] = logs[order[0]] + np.log(weight_sum)

        # Third, store the poses in their order, and find their peaks.
        for rank in range(count):
            pose = order[rank]
            origin, is_mirrored, template = _split_cell(draws.cells[image, pose], padded_count)
            out.origins[image, rank] = origin
            out.mirrored[image, rank] = is_mirrored
            out.templates[image, rank] = template
            out.angles_rad[image, rank] = angles_rad[pose]
            out.contrasts[image, rank] = contrasts[pose]
            out.weights[image, rank] /= weight_sum
            peak_px = complex(np.float64(places_px[origin, 0]), np.float64(places_px[origin, 1]))
            if out.weights[image, rank] > _LEAST_STEPPED_WEIGHT:
                for axis in range(2):
                    sum_cross_spectrum(
                        queries,
                        query_rows[pose] * row_floats,
                        tables.values,
                        (3 * template + 1 + axis) * row_floats,
                        is_mirrored,
                        group_starts,
                        slope_series,
                        axis * series_floats,
                    )
                peak_px += step_to_peak(
                    complex_slope_series,
                    is_mirrored,
                    angles_rad[pose],
                    contrasts[pose],
                    tables.curvatures[template],
                    prior,
                    peak_px - complex(picks_px[image, 0], picks_px[image, 1]),
                    longest_step_px,
                )
            out.peaks_px[image, rank, 0] = peak_px.real
            out.peaks_px[image, rank, 1] = peak_px.imag
