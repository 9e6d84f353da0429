"""Computes steerable coefficients from spectra, at many shifts, with a tenth of the work of a matrix product.

Callers use `Basis.expand`. The result equals the product of the shifted spectrum with `Basis.functions`, to
about a hundredth of the noise. Two things save the work.

The first is symmetry. A function of even k reads only the real part of a spectrum, and one of odd k only the
imaginary part. A cosine wave is even in ky, and a sine wave is odd. An even k also repeats across the
diagonal, but for its sign. So the spectrum is *folded* onto its first octant, by adding and subtracting each
point's reflections. That gives six folded parts, of which each wave needs only one.

The second is that the functions of one k share their moments in narrow annuli, as `annuli.py` explains.

The compiled code takes a batch of _ROWS *rows* at a time. A row is one image at one shift, and has its own
lane of each vector. Sums are formed from int16 pairs (see `kernels/pairs.py`). Names that end in `_at` are
flat offsets into an array.
"""

from typing import Any

import numpy as np

from mfvdm_cli.imaging.fourier import HalfDisc
from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import (
    PART_LANES,
    TILE,
    constant_part,
    load_part,
    store,
    transpose_tile,
)
from mfvdm_cli.kernels.pairs import (
    FULL_LENGTH,
    HALF_FOR_ROUNDING,
    add_pair_products,
    convert_to_floats,
    load_pairs,
    spread_pair,
    start_sums,
    store_high_halves,
    store_rounded_pairs,
)
from mfvdm_cli.steerable.annuli import MOMENTS, lay_out_annuli

_ROWS = 2 * PART_LANES  # A batch fills two vectors, which are called left and right below.
_PAIRS = 2 * _ROWS  # It takes so many int16 values to hold one pair for each row of a batch.
# A function of high k is nearly zero close to the origin of Fourier space. The inner annuli are skipped as
# long as they hold less than this share of its energy.
_NEGLIGIBLE_ENERGY_SHARE = 2e-5


@inlined
def _measure_length(values: np.ndarray) -> float:
    """Return the Euclidean length of some floats, which is never quite 0."""
    energy = np.float32(1e-30)
    for index in range(len(values)):
        energy += values[index] * values[index]
    return np.sqrt(energy)


@inlined
def _tabulate_shift_phases(shifts: np.ndarray, first_row: int, reach: int, phases: np.ndarray) -> None:
    """Fill the (reach, 4, _ROWS) `phases` with the factors that shift each row of a batch.

    For each frequency, they are the cosine and sine along x, and then along y. Those of frequency 1 are read
    from `shifts`, and the others are their powers. On entry, the cosines of frequency 0 hold a scale for each
    row, which all factors inherit.
    """
    for lane in range(0, _ROWS, PART_LANES):
        for axis in range(2):
            phase_at = 2 * _ROWS * axis + lane
            shift_at = 2 * axis * shifts.shape[1] + first_row + lane
            cos = load_part(shifts, shift_at)
            sin = load_part(shifts, shift_at + shifts.shape[1])
            real = load_part(phases, phase_at)
            imaginary = constant_part(0.0)
            for _ in range(reach):
                store(phases, phase_at, real)
                store(phases, phase_at + _ROWS, imaginary)
                real, imaginary = real * cos - imaginary * sin, real * sin + imaginary * cos
                phase_at += 4 * _ROWS


@inlined
def _gather_window(
    spectra: np.ndarray, row_starts: np.ndarray, window_start: int, window_length: int, window: np.ndarray
) -> None:
    """Copy one annulus's floats of each row's spectrum into the (2 + floats, _ROWS) `window`.

    The first two lines of `window` stay zero. They stand for the points that do not exist.
    """
    for row in range(0, _ROWS, TILE):
        for tile_start in range(0, window_length, TILE):
            line = min(tile_start, window_length - TILE)  # The last tile may overlap the one before it.
            transpose_tile(
                spectra, row_starts, row, window_start + line, window, (2 + line) * _ROWS + row, _ROWS
            )


@inlined
def _shift_and_fold(
    window: np.ndarray, upper_at: int, lower_at: int, phases: np.ndarray, x_at: int, y_at: int
) -> tuple[Any, ...]:
    """Shift a point and its reflection across the x axis, and form their sum and their difference.

    Returns the real parts of the sum and the difference, and then their imaginary parts. `x_at` and `y_at`
    locate the point's kx and ky in `phases`.
    """
    upper_real = load_part(window, upper_at)
    upper_imaginary = load_part(window, upper_at + _ROWS)
    lower_real = load_part(window, lower_at)
    lower_imaginary = load_part(window, lower_at + _ROWS)
    sum_real = upper_real + lower_real
    sum_imaginary = upper_imaginary + lower_imaginary
    difference_real = upper_real - lower_real
    difference_imaginary = upper_imaginary - lower_imaginary

    # A shift along y gives the two points opposite phases, which mixes their sum with their difference.
    cos = load_part(phases, y_at + 2 * _ROWS)
    sin = load_part(phases, y_at + 3 * _ROWS)
    shifted_sum_real = sum_real * cos - difference_imaginary * sin
    shifted_sum_imaginary = sum_imaginary * cos + difference_real * sin
    shifted_difference_real = difference_real * cos - sum_imaginary * sin
    shifted_difference_imaginary = difference_imaginary * cos + sum_real * sin

    # A shift along x gives both the same phase.
    cos = load_part(phases, x_at)
    sin = load_part(phases, x_at + _ROWS)
    return (
        shifted_sum_real * cos - shifted_sum_imaginary * sin,
        shifted_difference_real * cos - shifted_difference_imaginary * sin,
        shifted_sum_real * sin + shifted_sum_imaginary * cos,
        shifted_difference_real * sin + shifted_difference_imaginary * cos,
    )


@inlined
def _fold_point(
    window: np.ndarray,
    points: np.ndarray,
    point: int,
    phases: np.ndarray,
    lane: int,
    odd_parts: np.ndarray,
    odd_at: int,
) -> tuple[Any, ...]:
    """Fold one point of the first octant with its three reflections, for the rows from `lane` on.

    The two parts for the odd k are stored at once, each as a pair of the point and its diagonal reflection.
    The four for the even k are returned: for the cosine and sine of k = 0, 4, 8, ... and then of k = 2, 6,
    10, ...
    """
    kx_at = 4 * _ROWS * points[point, 0] + lane
    ky_at = 4 * _ROWS * points[point, 1] + lane
    first_at = 2 * _ROWS + lane  # The window's own floats follow its two lines of zeros.
    own_upper_at = first_at + _ROWS * points[point, 2]
    own_lower_at = first_at + _ROWS * points[point, 3]
    own = _shift_and_fold(window, own_upper_at, own_lower_at, phases, kx_at, ky_at)
    # Across the diagonal, kx and ky change places.
    across_upper_at = first_at + _ROWS * points[point, 4]
    across_lower_at = first_at + _ROWS * points[point, 5]
    across = _shift_and_fold(window, across_upper_at, across_lower_at, phases, ky_at, kx_at)
    store_rounded_pairs(odd_parts, odd_at, own[2], across[2])
    store_rounded_pairs(odd_parts, odd_at + odd_parts.shape[1], own[3], across[3])
    return own[0] + across[0], own[1] - across[1], own[0] - across[0], own[1] + across[1]


@inlined
def _fold_annulus(
    window: np.ndarray,
    points: np.ndarray,
    first_step: int,
    step_count: int,
    phases: np.ndarray,
    even_parts: np.ndarray,
    odd_parts: np.ndarray,
) -> None:
    """Shift and fold an annulus, two points in each step, into four `even_parts` and two `odd_parts`."""
    part_length = even_parts.shape[1]
    for step in range(step_count):
        point = 2 * (first_step + step)
        for lane in range(0, _ROWS, PART_LANES):
            even_at = step * _PAIRS + 2 * lane
            odd_at = even_at + step * _PAIRS  # An odd part gets two pairs in each step.
            first = _fold_point(window, points, point, phases, lane, odd_parts, odd_at)
            second = _fold_point(window, points, point + 1, phases, lane, odd_parts, odd_at + _PAIRS)
            store_rounded_pairs(even_parts, even_at, first[0], second[0])
            store_rounded_pairs(even_parts, even_at + part_length, first[1], second[1])
            store_rounded_pairs(even_parts, even_at + 2 * part_length, first[2], second[2])
            store_rounded_pairs(even_parts, even_at + 3 * part_length, first[3], second[3])


@inlined
def _sum_wave_moments(
    parts: np.ndarray,
    part_at: int,
    waves: np.ndarray,
    wave_at: int,
    pair_count: int,
    moments: np.ndarray,
    moment_at: int,
) -> None:
    """Sum the four moments of one wave over a folded part of an annulus, and store them as two pairs."""
    left_0 = right_0 = left_1 = right_1 = left_2 = right_2 = left_3 = right_3 = start_sums(HALF_FOR_ROUNDING)
    for _ in range(pair_count):
        left = load_pairs(parts, part_at)
        right = load_pairs(parts, part_at + _ROWS)
        wave_0 = spread_pair(waves, wave_at)
        wave_1 = spread_pair(waves, wave_at + 2)
        left_0 = add_pair_products(left_0, wave_0, left)
        right_0 = add_pair_products(right_0, wave_0, right)
        left_1 = add_pair_products(left_1, wave_1, left)
        right_1 = add_pair_products(right_1, wave_1, right)
        wave_2 = spread_pair(waves, wave_at + 4)
        wave_3 = spread_pair(waves, wave_at + 6)
        left_2 = add_pair_products(left_2, wave_2, left)
        right_2 = add_pair_products(right_2, wave_2, right)
        left_3 = add_pair_products(left_3, wave_3, left)
        right_3 = add_pair_products(right_3, wave_3, right)
        part_at = part_at + _PAIRS
        wave_at = wave_at + 2 * MOMENTS
    store_high_halves(moments, moment_at, left_0, left_1)
    store_high_halves(moments, moment_at + _ROWS, right_0, right_1)
    store_high_halves(moments, moment_at + 2 * _PAIRS, left_2, left_3)
    store_high_halves(moments, moment_at + 2 * _PAIRS + _ROWS, right_2, right_3)


@inlined
def _sum_annulus_moments(
    parts: np.ndarray,
    waves: np.ndarray,
    wave_start: int,
    step_count: int,
    spans: np.ndarray,
    annulus: int,
    annulus_count: int,
    moments: np.ndarray,
) -> None:
    """Sum the moments of every wave in one annulus, from its six folded `parts`.

    The axes of the flat `moments` are the span, the annulus, the pair of moments, cosine or sine, and the
    row.
    """
    for span in range(len(spans)):
        if annulus < spans[span, 3]:
            continue
        k = spans[span, 0]
        is_odd = k % 2
        cosine_part = 4 if is_odd else k % 4
        pair_count = step_count << is_odd  # An odd k has twice as many pairs as an even one.
        # Before this k, the cosine and sine of each even k take two pairs a step, and those of an odd k four.
        earlier_pairs = (3 * k - is_odd) * step_count
        for sine in range(2):
            part_at = (cosine_part + sine) * parts.shape[1]
            wave_at = wave_start + 2 * MOMENTS * (earlier_pairs + sine * pair_count)
            moment_at = ((span * annulus_count + annulus) * 4 + sine) * _PAIRS
            _sum_wave_moments(parts, part_at, waves, wave_at, pair_count, moments, moment_at)


@inlined
def _sum_two_coefficients(
    moments: np.ndarray,
    moment_at: int,
    weights: np.ndarray,
    weight_at: int,
    pair_count: int,
    scales: np.ndarray,
    coefficients: np.ndarray,
    coefficient_at: int,
) -> None:
    """Weigh the moments of one k into the coefficients of two successive functions, a and b.

    The cosine's moments give the real parts, and the sine's the imaginary parts.
    """
    a_real_left = a_real_right = a_imaginary_left = a_imaginary_right = start_sums(0)
    b_real_left = b_real_right = b_imaginary_left = b_imaginary_right = start_sums(0)
    for _ in range(pair_count):
        a_weights = spread_pair(weights, weight_at)
        b_weights = spread_pair(weights, weight_at + weights.shape[1])
        left = load_pairs(moments, moment_at)
        right = load_pairs(moments, moment_at + _ROWS)
        a_real_left = add_pair_products(a_real_left, a_weights, left)
        a_real_right = add_pair_products(a_real_right, a_weights, right)
        b_real_left = add_pair_products(b_real_left, b_weights, left)
        b_real_right = add_pair_products(b_real_right, b_weights, right)
        left = load_pairs(moments, moment_at + _PAIRS)
        right = load_pairs(moments, moment_at + _PAIRS + _ROWS)
        a_imaginary_left = add_pair_products(a_imaginary_left, a_weights, left)
        a_imaginary_right = add_pair_products(a_imaginary_right, a_weights, right)
        b_imaginary_left = add_pair_products(b_imaginary_left, b_weights, left)
        b_imaginary_right = add_pair_products(b_imaginary_right, b_weights, right)
        moment_at = moment_at + 2 * _PAIRS
        weight_at = weight_at + 2
    for left, right in (
        (a_real_left, a_real_right),
        (a_imaginary_left, a_imaginary_right),
        (b_real_left, b_real_right),
        (b_imaginary_left, b_imaginary_right),
    ):
        store(coefficients, coefficient_at, convert_to_floats(left) * load_part(scales, 0))
        store(
            coefficients,
            coefficient_at + PART_LANES,
            convert_to_floats(right) * load_part(scales, PART_LANES),
        )
        coefficient_at += _ROWS


@inlined
def _sum_coefficients(
    moments: np.ndarray,
    spans: np.ndarray,
    annulus_count: int,
    weights: np.ndarray,
    scales: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    """Weigh the moments of all annuli into the (2 C, _ROWS) float `coefficients` of a batch."""
    for span in range(len(spans)):
        first_annulus = spans[span, 3]
        moment_at = (span * annulus_count + first_annulus) * 4 * _PAIRS
        pair_count = 2 * (annulus_count - first_annulus)
        # If a span has an odd number of functions, its last step writes a wrong value for the first function
        # of the next span. That span then overwrites it.
        for column in range(spans[span, 1], spans[span, 2], 2):
            weight_at = column * weights.shape[1] + MOMENTS * first_annulus
            coefficient_at = 2 * column * _ROWS
            _sum_two_coefficients(
                moments, moment_at, weights, weight_at, pair_count, scales, coefficients, coefficient_at
            )


@inlined
def _transpose_coefficients(
    coefficients: np.ndarray, tile_lines: np.ndarray, row_count: int, float_count: int, by_row: np.ndarray
) -> None:
    """Transpose a batch's (floats, _ROWS) `coefficients` into `by_row`, a tile at a time.

    `tile_lines` holds the offsets of a tile's lines in `coefficients`.
    """
    width = by_row.shape[1]
    for row in range(0, row_count, TILE):
        for column in range(0, float_count, TILE):
            transpose_tile(
                coefficients, tile_lines, 0, column * _ROWS + row, by_row, row * width + column, width
            )


@kernel
def _expand(
    spectra: np.ndarray,
    images: np.ndarray,
    shifts: np.ndarray,
    spectrum_floats: int,
    reach: int,
    windows: np.ndarray,
    steps: np.ndarray,
    points: np.ndarray,
    waves: np.ndarray,
    spans: np.ndarray,
    weights: np.ndarray,
    scale: float,
    max_floats: int,
    max_pairs: int,
    out: np.ndarray,
) -> None:
    """Write the coefficients of `spectra[images]`, each shifted, into the (R, 2 C) floats of `out`.

    Only the first `spectrum_floats` of each spectrum count, and their frequencies along x and y are below
    `reach`. `shifts` is (4, R + _ROWS) and holds the cosine and sine of each row's phase at frequency 1,
    along x and then along y. `windows`, `steps`, `points` and `waves` are as in `Annuli`, and the rest as in
    `Expander`.
    """
    annulus_count = len(windows)
    float_space = np.empty((4, max_floats * _ROWS), np.float32)
    window = float_space[0]
    window[: 2 * _ROWS] = 0
    phases = float_space[1]
    coefficients = float_space[2]
    row_scales = float_space[3]
    parts = np.empty((6, max_pairs * _PAIRS), np.int16)
    even_parts = parts[:4]
    odd_parts = parts[4:]
    moments = np.empty(len(spans) * annulus_count * 4 * _PAIRS, np.int16)
    row_starts = np.empty(_ROWS, np.int64)
    tile_lines = np.arange(TILE) * _ROWS
    by_row = np.empty((_ROWS, out.shape[1] + TILE), np.float32)

    measured_image = -1
    length = np.float32(1)
    for first_row in range(0, len(images), _ROWS):
        row_count = min(_ROWS, len(images) - first_row)
        # Each row is scaled so that it fits into int16, and its coefficients are scaled back at the end. A
        # short batch is filled up with its last image.
        for row in range(_ROWS):
            image = images[first_row + min(row, row_count - 1)]
            if image != measured_image:
                measured_image = image
                # Folding adds four points into one, which can double the length.
                length = 2 * _measure_length(spectra[image, :spectrum_floats])
            row_starts[row] = image * spectra.shape[1]
            row_scales[row] = length * scale
            phases[row] = 1
            phases[2 * _ROWS + row] = FULL_LENGTH / length
        _tabulate_shift_phases(shifts, first_row, reach, phases)

        for annulus in range(annulus_count):
            step_count = steps[annulus + 1] - steps[annulus]
            wave_start = windows[annulus, 2]
            _gather_window(spectra, row_starts, windows[annulus, 0], windows[annulus, 1], window)
            _fold_annulus(window, points, steps[annulus], step_count, phases, even_parts, odd_parts)
            _sum_annulus_moments(parts, waves, wave_start, step_count, spans, annulus, annulus_count, moments)
        _sum_coefficients(moments, spans, annulus_count, weights, row_scales, coefficients)

        _transpose_coefficients(coefficients, tile_lines, row_count, out.shape[1], by_row)
        for row in range(row_count):
            destination = out[first_row + row]
            source = by_row[row]
            for column in range(len(destination)):
                destination[column] = source[column]


class Expander:
    """The functions of a basis, laid out so that spectra can be expanded in them quickly.

    A coefficient is accurate to about a hundredth of its noise.
    """

    def __init__(
        self, disc: HalfDisc, functions: np.ndarray, frequencies: np.ndarray, radius_px: float
    ) -> None:
        """Lay out the (P, C) `functions`, which have the (C,) `frequencies` and vanish beyond `radius_px`."""
        self._box = disc.box
        self._point_count, self._function_count = functions.shape
        wave_count = int(frequencies.max()) + 1
        self._annuli = lay_out_annuli(disc.box, self._point_count, radius_px, wave_count)
        self._reach = int(self._annuli.points[..., 0].max()) + 1  # Every kx and ky is below this.

        weights = self._fit_moment_weights(disc, functions, frequencies, wave_count)
        energies_up_to_annulus = np.cumsum(weights**2, axis=1)[:, MOMENTS - 1 :: MOMENTS]
        self._spans = _list_spans(frequencies, energies_up_to_annulus)

        # The weights are scaled to int16. The spare row is read when the last span has an odd length.
        largest_length = np.sqrt(energies_up_to_annulus.max())
        self._weights = np.zeros((self._function_count + 1, weights.shape[1]), np.int16)
        self._weights[:-1] = np.rint(weights * (FULL_LENGTH / largest_length))
        # This undoes the scaling of the spectrum, the waves and the weights, and the 16 bits that the moments
        # lose when they are stored.
        self._scale = largest_length * 2**16 / FULL_LENGTH**3

        # These size the working space of one row.
        window_floats = int(self._annuli.windows[:, 1].max()) + 2
        phase_floats = 4 * self._reach
        coefficient_floats = 2 * self._function_count + 2 * TILE
        self._max_floats = max(window_floats, phase_floats, coefficient_floats)
        self._max_pairs = 2 * int(np.diff(self._annuli.steps).max()) + 1

    def _fit_moment_weights(
        self, disc: HalfDisc, functions: np.ndarray, frequencies: np.ndarray, wave_count: int
    ) -> np.ndarray:
        """Return the (C, annuli * MOMENTS) weights with which the moments add up to each coefficient."""
        places = self._annuli.spectrum_places
        angles_rad = np.arctan2(disc.ky, disc.kx)[places]
        # Dividing a function by its wave exp(-i k theta) leaves its radial profile.
        inverse_waves = np.exp(1j * np.outer(angles_rad, np.arange(wave_count))).astype(np.complex64)
        profiles = (functions[places] * inverse_waves[:, frequencies]).real
        return (self._annuli.to_moments @ profiles).T

    def __call__(self, spectra: np.ndarray, images: np.ndarray, origins_px: np.ndarray) -> np.ndarray:
        """Compute the (R, C) coefficients of the (R,) `images` among (n, P) spectra, at (R, 2) origins."""
        floats = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        if floats.shape[1] < TILE:  # The compiled code reads at least one whole tile of each spectrum.
            floats = np.pad(floats, ((0, 0), (0, TILE)))
        row_count = len(images)
        phases_rad = np.multiply(origins_px.T, np.float32(-2 * np.pi / self._box), dtype=np.float32)
        shifts = np.zeros((2, 2, row_count + _ROWS), np.float32)
        shifts[:, 0, :row_count] = np.cos(phases_rad)
        shifts[:, 1, :row_count] = np.sin(phases_rad)
        coefficients = np.empty((row_count, self._function_count), np.complex64)
        _expand(
            floats,
            np.ascontiguousarray(images, np.intp),
            shifts.reshape(4, -1),
            2 * self._point_count,
            self._reach,
            self._annuli.windows,
            self._annuli.steps,
            self._annuli.points.reshape(-1, 6),
            self._annuli.waves,
            self._spans,
            self._weights,
            float(self._scale),
            self._max_floats,
            self._max_pairs,
            coefficients.view(np.float32),
        )
        return coefficients


def _list_spans(frequencies: np.ndarray, energies_up_to_annulus: np.ndarray) -> np.ndarray:
    """List the *spans*, which are the runs of functions with the same k.

    `energies_up_to_annulus` is (C, annuli) and cumulative. The result has a row for each span, with its k,
    its first column, the column after its last, and the first annulus that any of its functions needs.
    """
    is_negligible = energies_up_to_annulus < _NEGLIGIBLE_ENERGY_SHARE * energies_up_to_annulus[:, -1:]
    skippable_annuli = np.count_nonzero(is_negligible, axis=1)
    starts = np.flatnonzero(np.diff(frequencies, prepend=-1))
    stops = np.append(starts[1:], len(frequencies))
    first_annuli = np.minimum.reduceat(skippable_annuli, starts)
    return np.column_stack([frequencies[starts], starts, stops, first_annuli])
