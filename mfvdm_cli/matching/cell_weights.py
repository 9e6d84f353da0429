"""The second step of the E-step: weighing the drawn cells exactly, which turns each into a pose.

For each cell, the likelihood is averaged over all rotations, and one rotation is drawn. The poses are then
ranked, and each one's origin is stepped towards its peak. `likelihood` explains the terms. One compiled loop
does all of this image by image, while that image's coefficients are in the processor's cache.
"""

from typing import Any, NamedTuple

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
def _rank_poses(logs: np.ndarray, order: np.ndarray, weights: np.ndarray) -> np.float32:
    """Rank one image's poses by their (T,) log weights, and return the log of the sum of those weights.

    `order` gets the poses' numbers, likeliest first, and `weights` gets their probabilities in that order.
    """
    for pose in range(len(logs)):
        rank = pose
        while rank > 0 and logs[order[rank - 1]] < logs[pose]:
            order[rank] = order[rank - 1]
            rank -= 1
        order[rank] = pose
    highest_log = logs[order[0]]
    weight_sum = np.float32(0)
    for rank in range(len(logs)):
        weights[rank] = np.exp(max(logs[order[rank]] - highest_log, np.float32(2 * LEAST_LOG_PROBABILITY)))
        weight_sum += weights[rank]
    for rank in range(len(logs)):
        weights[rank] /= weight_sum
    return highest_log + np.log(weight_sum)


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

    The (2, 2 K) float `series` are the cross spectra of the image with its template's derivatives along x and
    y, and the (2, 2) `curvatures` are the template's. `move_px` is the origin's shift from its pick.
    """
    cos, sin = compute_wave(angle_rad * TURNS_PER_RADIAN)
    rotation = complex(cos, sin)
    hand = -1 if is_mirrored else 1
    precision = compute_precision(prior, np.float32(move_px.real**2 + move_px.imag**2))
    # Horner's rule evaluates the two Fourier series at the pose's angle.
    slope_x: Any = np.complex64(0)
    slope_y: Any = np.complex64(0)
    for at in range(series.shape[1] - 2, -1, -2):
        slope_x = slope_x * rotation + complex(series[0, at], series[0, at + 1])
        slope_y = slope_y * rotation + complex(series[1, at], series[1, at + 1])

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


@inlined
def _lay_out_origins(
    coefficients: np.ndarray, cells: np.ndarray, slots: np.ndarray, queries: np.ndarray, rows: np.ndarray
) -> None:
    """Copy the words of each distinct origin among one image's (3, T) `cells` into a row of `queries`.

    The (T,) `rows` get the row that each cell is to use.
    """
    for cell in range(len(rows)):
        row = 0
        while cells[0, row] != cells[0, cell]:
            row += 1
        rows[cell] = row
        if row == cell:
            copy_into_slots(coefficients, cells[0, cell], slots, queries, row)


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
    (slots, group_starts, _), grid, template_values, curvatures, log_angle_shares = tables
    scales, offsets = terms
    keys, cell_numbers, rough_logs, origin_logs = draws
    out_origins, out_mirrored, out_templates, out_angles, out_contrasts, weights, peaks_px, log_ratios = out
    row_floats = group_starts[-1]
    series_floats = (len(group_starts) - 1) * LANES
    count = weights.shape[1]
    grid_size = 2 * LANES * len(grid.waves)

    # This is the working space for one image. The rows of `cells` hold the origins, mirrors and templates.
    cells = np.empty((3, count), np.intp)
    queries = np.zeros((count, row_floats), np.float32)
    query_words = queries.view(np.int64)
    query_rows = np.empty(count, np.intp)
    order = np.empty(count, np.intp)
    series = np.empty((count, series_floats), np.float32)
    products = np.empty((count + SERIES_AT_ONCE, grid_size), np.float32)
    angle_space = np.empty((3, grid_size), np.float32)
    slope_series = np.empty((2, series_floats), np.float32)
    logs = np.empty(count, np.float32)
    angles_rad = np.empty(count, np.float32)
    contrasts = np.empty(count, np.float32)

    for image in range(len(picks_px)):
        # First, find each cell's product at every angle.
        for cell in range(count):
            origin_and_mirror, cells[2, cell] = divmod(cell_numbers[image, cell], scales.shape[1])
            cells[0, cell], cells[1, cell] = divmod(origin_and_mirror, 2)
        _lay_out_origins(coefficients, cells, slots, query_words, query_rows)
        for cell in range(count):
            query_at = query_rows[cell] * row_floats
            template_at = 3 * cells[2, cell] * row_floats
            is_mirrored = cells[1, cell] == 1
            series_at = cell * series_floats
            sum_cross_spectrum(
                queries, query_at, template_values, template_at, is_mirrored, group_starts, series, series_at
            )
        fill_samples(series, grid, products)

        # Second, weigh each cell. One that was unlikely to be drawn stands for others too, and gains weight.
        for cell in range(count):
            template = cells[2, cell]
            scale = scales[image, template]
            log_mean, angles_rad[cell], product = _draw_angle(
                products, cell, scale, uniforms[image, cell], angle_space
            )
            contrasts[cell] = max(product + CONTRAST_PRECISION, 0) * 2 * scale
            log_prior = offsets[image, template] - log_angle_shares[template] + origin_logs[cells[0, cell]]
            log_correction = max(keys[image, count] - rough_logs[image, cell], 0)
            was_drawn = rough_logs[image, cell] > -np.inf
            logs[cell] = log_mean + log_prior + log_correction if was_drawn else -np.inf
        log_ratios[image] = _rank_poses(logs, order, weights[image])

        # Third, store the poses in their order, and find their peaks.
        for rank in range(count):
            cell = order[rank]
            origin = cells[0, cell]
            is_mirrored = cells[1, cell] == 1
            template = cells[2, cell]
            out_origins[image, rank] = origin
            out_mirrored[image, rank] = is_mirrored
            out_templates[image, rank] = template
            out_angles[image, rank] = angles_rad[cell]
            out_contrasts[image, rank] = contrasts[cell]
            peak_px = complex(np.float64(places_px[origin, 0]), np.float64(places_px[origin, 1]))
            if weights[image, rank] > _LEAST_STEPPED_WEIGHT:
                query_at = query_rows[cell] * row_floats
                for axis in range(2):
                    slope_at = (3 * template + 1 + axis) * row_floats
                    series_at = axis * series_floats
                    sum_cross_spectrum(
                        queries,
                        query_at,
                        template_values,
                        slope_at,
                        is_mirrored,
                        group_starts,
                        slope_series,
                        series_at,
                    )
                peak_px += step_to_peak(
                    slope_series,
                    is_mirrored,
                    angles_rad[cell],
                    contrasts[cell],
                    curvatures[template],
                    prior,
                    peak_px - complex(picks_px[image, 0], picks_px[image, 1]),
                    longest_step_px,
                )
            peaks_px[image, rank, 0] = peak_px.real
            peaks_px[image, rank, 1] = peak_px.imag
