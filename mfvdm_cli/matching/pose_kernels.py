"""The compiled inner loops of the E-step: drawing cells, drawing angles, and stepping origins to their peaks.

`likelihood` calls them, and explains the terms. They work on vectors of `LANES` floats, which `load` and
`store` address by their offset in the flattened array.
"""

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, compute_exponential, constant, highest, load, maximum, store, total

# The precision λ of the Gaussian prior on an image's contrast around 1. Ice varies by about a quarter.
CONTRAST_PRECISION = 1 / 0.25**2
# A floor on the log of a probability. It keeps logs and ratios of probabilities finite.
LEAST_LOG_PROBABILITY = -20.0


@kernel
def draw_cells(
    products: np.ndarray,
    first_cell: int,
    images: np.ndarray,
    origin_priors: np.ndarray,
    scales: np.ndarray,
    offsets: np.ndarray,
    draws: np.ndarray,
    draw_starts: np.ndarray,
    keys: np.ndarray,
    cells: np.ndarray,
    rough_logs: np.ndarray,
) -> None:
    """Keep each image's cells of highest key. A key is a rough log weight plus an exponential draw.

    `products` is (R, 2, padded M): the best product over rotation at each of R origins, without and with a
    mirror. Its cells are numbered from `first_cell`. The (R,) `images`, `origin_priors` and `draw_starts`
    give each origin's image, its log prior, and where its random numbers start in `draws`. The (n, padded M)
    `scales` and `offsets` turn a product into a log weight.

    The (n, T + 1) `keys`, `cells` and `rough_logs` hold each image's best so far, highest key first, and are
    updated in place.
    """
    padded = scales.shape[1]
    last = keys.shape[1] - 1
    new_keys = np.empty(padded, np.float32)
    precision = constant(CONTRAST_PRECISION)
    zero = constant(0.0)
    for row in range(len(images)):
        image = images[row]
        prior = constant(origin_priors[row])
        image_start = image * padded
        best_keys = keys[image]
        best_cells = cells[image]
        for mirror in range(2):
            product_start = (2 * row + mirror) * padded
            draw_start = draw_starts[row] + mirror * padded
            maxima = constant(-np.inf)
            for m in range(0, padded, LANES):
                shifted = maximum(load(products, product_start + m) + precision, zero)
                values = (
                    shifted * shifted * load(scales, image_start + m) + load(offsets, image_start + m) + prior
                )
                values = values + load(draws, draw_start + m)
                store(new_keys, m, values)
                maxima = maximum(maxima, values)

            # Few keys enter the list. So the loops are left empty for a row, or a vector, that has none.
            row_end = padded if highest(maxima) > best_keys[last] else 0
            for first in range(0, row_end, LANES):
                vector_end = first + LANES if highest(load(new_keys, first)) > best_keys[last] else 0
                for m in range(first, vector_end):
                    if new_keys[m] > best_keys[last]:
                        rank = last
                        while rank > 0 and best_keys[rank - 1] < new_keys[m]:
                            best_keys[rank] = best_keys[rank - 1]
                            best_cells[rank] = best_cells[rank - 1]
                            rough_logs[image, rank] = rough_logs[image, rank - 1]
                            rank -= 1
                        best_keys[rank] = new_keys[m]
                        best_cells[rank] = first_cell + product_start + m
                        rough_logs[image, rank] = new_keys[m] - draws[draw_start + m]


@kernel
def draw_angles(products: np.ndarray, scales: np.ndarray, uniforms: np.ndarray, out: np.ndarray) -> None:
    """Average each cell's likelihood over rotation, and draw one angle in proportion to it.

    `products` is (cells, A), at A evenly spaced angles. `scales` and the random `uniforms` have one value for
    each cell. The three rows of `out` get the log of the mean likelihood without the cell's offset, the drawn
    angle in steps of the grid, and the product at the drawn point of the grid.
    """
    count = products.shape[1]
    precision = constant(CONTRAST_PRECISION)
    zero = constant(0.0)
    logs = np.empty(count, np.float32)
    likelihoods = np.empty(count, np.float32)
    vector_sums = np.empty(count // LANES, np.float32)
    for cell in range(len(products)):
        scale = constant(scales[cell])
        maxima = zero
        for first in range(0, count, LANES):
            shifted = maximum(load(products, cell * count + first) + precision, zero)
            store(logs, first, shifted * shifted * scale)
            maxima = maximum(maxima, shifted * shifted * scale)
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
        remaining = uniforms[cell] * likelihood_sum * np.float32(1 - 1e-5)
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
        peak_log_area = peak_log + np.log(2 * np.pi / (curvature + 2 * np.pi)) / 2
        out[0, cell] = max(highest_log + np.log(likelihood_sum), peak_log_area) - np.log(count)
        out[1, cell] = drawn + step
        out[2, cell] = products[cell, drawn]


@kernel
def step_to_peaks(
    spectra: np.ndarray,
    mirrored: np.ndarray,
    angles_rad: np.ndarray,
    contrasts: np.ndarray,
    curvatures: np.ndarray,
    precisions: np.ndarray,
    longest_px: float,
    moves_px: np.ndarray,
) -> None:
    """Take one Gauss-Newton step, of at most `longest_px`, from each pose's origin towards its peak.

    `spectra` is (poses, 2, K): the cross-spectra over angular frequency of the image with its template's
    derivatives along x and y. `curvatures` is (poses, 2, 2), and `precisions` are those of the origin's
    prior. On entry, the (poses, 2) `moves_px` holds each origin's shift from the centre of that prior. On
    return it holds the steps.
    """
    for pose in range(len(spectra)):
        rotation = complex(np.cos(angles_rad[pose]), np.sin(angles_rad[pose]))
        hand = 1 - 2 * mirrored[pose]
        precision = precisions[pose]
        # Horner's rule evaluates the two Fourier series at the pose's angle.
        slope_x = complex(0)
        slope_y = complex(0)
        for k in range(spectra.shape[2] - 1, -1, -1):
            slope_x = slope_x * rotation + spectra[pose, 0, k]
            slope_y = slope_y * rotation + spectra[pose, 1, k]

        # The gradient (x, y) and the Hessian of the log posterior are taken in the template's frame.
        move = complex(moves_px[pose, 0], moves_px[pose, 1]) * rotation.conjugate()
        contrast = contrasts[pose]
        x = contrast * slope_x.real - precision * move.real
        y = contrast * slope_y.real - precision * move.imag * hand
        xx = contrast**2 * curvatures[pose, 0, 0] + precision
        xy = contrast**2 * curvatures[pose, 0, 1]
        yy = contrast**2 * curvatures[pose, 1, 1] + precision

        # Solve for the step, and turn it back into the image's frame.
        step = complex(yy * x - xy * y, hand * (xx * y - xy * x)) * rotation * (1 / (xx * yy - xy**2))
        step *= min(1, longest_px / np.sqrt(step.real**2 + step.imag**2 + 1e-18))
        moves_px[pose, 0] = step.real
        moves_px[pose, 1] = step.imag
