"""Finds the angle at which a Fourier series is largest.

The inner product of two images, as a function of the angle between them, is such a series: Re sum(z_k exp(i k
angle)), with one complex coefficient z_k for each angular frequency k. Its peak is their best alignment.
Equation 18 of Fan and Zhao (2019) has the same form.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    allocate_aligned_zeros,
    constant_part,
    highest,
    load,
    load_part,
    maximum,
    round_up_to_lanes,
    spread_part,
    store,
)
from mfvdm_cli.parallel import cut_into_blocks

_SAMPLES_PER_PERIOD = 8  # By default, the grid of angles has so many points in a period of the highest k.
_MAX_SAMPLES_HELD = 2**18  # Series are evaluated in blocks with at most so many samples, to limit memory.
SERIES_AT_ONCE = 4  # `_sum_four_series` is written out for this number.


def tabulate_waves(angles_rad: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Tabulate cos(k angle) and -sin(k angle), side by side for each of K frequencies, as (..., 2 K) float32.

    The product of a row with K complex coefficients z, viewed as floats, is Re sum(z exp(i k angle)).
    """
    phases = np.multiply.outer(angles_rad.astype(np.float32), frequencies.astype(np.float32))
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1).reshape(*angles_rad.shape, -1)


class AngleGrid(NamedTuple):
    """The waves of K frequencies at evenly spaced angles from 0.

    Only the first half turn is stored. In the second, the even k repeat and the odd k change sign.
    """

    waves: np.ndarray  # (angles / 2 / LANES, K, 2, LANES) float32, with the even frequencies first.
    order: np.ndarray  # (K,) where each of those frequencies stands in the caller's list.
    even_count: int

    @property
    def size(self) -> int:
        """The number of angles in the full turn."""
        return 2 * LANES * len(self.waves)


@lru_cache(maxsize=32)
def make_angle_grid(frequencies: tuple[int, ...], per_period: int) -> AngleGrid:
    """Make a grid with at least `per_period` angles in a period of the highest frequency."""
    highest_frequency = max(1, *(abs(frequency) for frequency in frequencies))
    half_turn_count = round_up_to_lanes((per_period * highest_frequency + 1) // 2)
    parities = np.array(frequencies) % 2
    order = np.argsort(parities, kind="stable")
    angles_rad = np.arange(half_turn_count) * np.pi / half_turn_count
    by_angle = tabulate_waves(angles_rad, np.array(frequencies)[order])
    waves = allocate_aligned_zeros((half_turn_count // LANES, len(frequencies), 2, LANES))
    waves[:] = np.moveaxis(by_angle.reshape(-1, LANES, len(frequencies), 2), 1, 3)
    return AngleGrid(waves, order, even_count=int(np.count_nonzero(parities == 0)))


@inlined
def _sum_four_series(
    spectra: np.ndarray,
    row_starts: tuple[int, ...],
    waves: np.ndarray,
    wave_start: int,
    order: np.ndarray,
    start: int,
    stop: int,
) -> tuple[Any, ...]:
    """Sum the terms `order[start:stop]` of four series, a to d, at PART_LANES neighbouring angles.

    The series begin at the flat offsets `row_starts` of `spectra`, and the angles at `wave_start` of `waves`.
    """
    a_cos = b_cos = c_cos = d_cos = a_sin = b_sin = c_sin = d_sin = constant_part(0.0)
    for place in range(np.uint64(start), np.uint64(stop)):
        wave_at = wave_start + np.intp(place) * 2 * LANES
        term_at = 2 * order[place]
        cos = load_part(waves, wave_at)
        minus_sin = load_part(waves, wave_at + LANES)
        a_cos = a_cos + spread_part(spectra, row_starts[0] + term_at) * cos
        a_sin = a_sin + spread_part(spectra, row_starts[0] + term_at + 1) * minus_sin
        b_cos = b_cos + spread_part(spectra, row_starts[1] + term_at) * cos
        b_sin = b_sin + spread_part(spectra, row_starts[1] + term_at + 1) * minus_sin
        c_cos = c_cos + spread_part(spectra, row_starts[2] + term_at) * cos
        c_sin = c_sin + spread_part(spectra, row_starts[2] + term_at + 1) * minus_sin
        d_cos = d_cos + spread_part(spectra, row_starts[3] + term_at) * cos
        d_sin = d_sin + spread_part(spectra, row_starts[3] + term_at + 1) * minus_sin
    return a_cos + a_sin, b_cos + b_sin, c_cos + c_sin, d_cos + d_sin


@inlined
def fill_samples(spectra: np.ndarray, grid: AngleGrid, out: np.ndarray) -> None:
    """Evaluate each series of the (n, 2 K or more) float `spectra` on an `AngleGrid`, into a row of `out`.

    Four series are done at a time, so the number of rows in `out` must be rounded up to a multiple of four.
    """
    waves, order, even_count = grid
    width = spectra.shape[1]
    grid_size = out.shape[1]
    half_turn = grid_size // 2
    last_row = len(spectra) - 1
    for row in range(0, len(spectra), SERIES_AT_ONCE):
        row_starts = (
            row * width,
            min(row + 1, last_row) * width,
            min(row + 2, last_row) * width,
            min(row + 3, last_row) * width,
        )
        for angle in range(0, half_turn, PART_LANES):
            wave_start = angle // LANES * len(order) * 2 * LANES + angle % LANES
            even = _sum_four_series(spectra, row_starts, waves, wave_start, order, 0, even_count)
            odd = _sum_four_series(spectra, row_starts, waves, wave_start, order, even_count, len(order))
            for series in range(SERIES_AT_ONCE):
                out_at = (row + series) * grid_size + angle
                store(out, out_at, even[series] + odd[series])
                store(out, out_at + half_turn, even[series] - odd[series])


@kernel
def _fill_all_samples(spectra: np.ndarray, grid: AngleGrid, out: np.ndarray) -> None:
    fill_samples(spectra, grid, out)


def sample_on_angle_grid(spectra: np.ndarray, frequencies: tuple[int, ...], per_period: int) -> np.ndarray:
    """Evaluate Re sum(z exp(i k angle)) on a grid of angles, for each row of the (n, K) coefficients z.

    The result is (n, A) float32. Its A angles are evenly spaced over a full turn and start at 0. There are at
    least `per_period` of them in a period of the highest frequency.
    """
    grid = make_angle_grid(frequencies, per_period)
    spare_rows = -len(spectra) % SERIES_AT_ONCE
    samples = np.empty((len(spectra) + spare_rows, grid.size), np.float32)
    floats = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
    _fill_all_samples(floats, grid, samples)
    return samples[: len(spectra)]


@kernel
def _interpolate_peaks(samples: np.ndarray, angles_rad: np.ndarray, peaks: np.ndarray) -> None:
    """Fit a parabola through the highest of each row's (n, A) `samples` and the two beside it.

    The position of its vertex is written to the (n,) `angles_rad`, and its height to `peaks`.
    """
    grid_size = samples.shape[1]
    for row in range(len(samples)):
        line = samples[row]
        lane_maxima = load(samples, row * grid_size)
        for column in range(LANES, grid_size, LANES):
            lane_maxima = maximum(lane_maxima, load(samples, row * grid_size + column))
        top = highest(lane_maxima)
        # This finds the first place that holds the maximum, in a form that the compiler can vectorise.
        best = np.int32(grid_size - 1)
        for place in range(grid_size):
            best = min(best, np.int32(place) if line[place] == top else np.int32(grid_size))
        # Negative indices wrap around, as the angles do.
        before = line[best - 1]
        after = line[best + 1 - grid_size]
        slope = (after - before) / 2
        curvature = (top - before) + (top - np.float64(after))
        offset = slope / max(curvature, 1e-30)
        angles_rad[row] = (best + offset) * (2 * np.pi / grid_size)
        peaks[row] = top + offset * slope / 2


def _take_newton_step(
    spectra: np.ndarray, frequencies: np.ndarray, angles_rad: np.ndarray, max_step_rad: float
) -> np.ndarray:
    """Move each angle towards the nearest peak of its series, by one step of Newton's method."""
    terms = spectra * tabulate_waves(angles_rad, frequencies).view(np.complex64).conj()
    slope = -terms.imag @ frequencies
    curvature = terms.real @ frequencies**2
    steps_rad = slope / np.maximum(curvature, np.float32(1e-20))
    return angles_rad + np.clip(steps_rad, -max_step_rad, max_step_rad)


def find_best_angles(
    spectra: np.ndarray,
    frequencies: tuple[int, ...] | None = None,
    exact: bool = False,
    per_period: int = _SAMPLES_PER_PERIOD,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the angle that maximises Re sum(z exp(i k angle)), for each row of the (..., K) coefficients z.

    Returns the angles, in radians from -pi up to pi, and the values at those peaks. Both are (...) float32.
    The frequencies k are 0, 1, 2 and so on, unless they are given.

    The series is sampled on a grid, and a parabola then finds the peak to about a tenth of a degree. With
    `exact`, a step of Newton's method improves the angle further.
    """
    if frequencies is None:
        frequencies = tuple(range(spectra.shape[-1]))
    series = np.ascontiguousarray(spectra, np.complex64).reshape(-1, len(frequencies))
    grid_size = make_angle_grid(frequencies, per_period).size
    grid_step_rad = 2 * np.pi / grid_size
    angles_rad = np.empty(len(series), np.float32)
    peaks = np.empty(len(series), np.float32)
    for rows in cut_into_blocks(len(series), _MAX_SAMPLES_HELD // grid_size):
        _interpolate_peaks(
            sample_on_angle_grid(series[rows], frequencies, per_period), angles_rad[rows], peaks[rows]
        )
        if exact:
            as_floats = np.array(frequencies, np.float32)
            angles_rad[rows] = _take_newton_step(series[rows], as_floats, angles_rad[rows], grid_step_rad)
    angles_rad[angles_rad >= np.pi] -= 2 * np.pi
    shape = spectra.shape[:-1]
    return angles_rad.reshape(shape), peaks.reshape(shape)
