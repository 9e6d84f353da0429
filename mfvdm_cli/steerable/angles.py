"""The angle at which a Fourier series is largest."""

from functools import lru_cache
from typing import Any

import numpy as np

from mfvdm_cli.kernels.compiled import inlined, kernel
from mfvdm_cli.kernels.lanes import (
    LANES,
    PART_LANES,
    aligned_zeros,
    constant_part,
    highest,
    load,
    load_part,
    maximum,
    spread_part,
    store,
    whole_lanes,
)
from mfvdm_cli.parallel import blocks

_SAMPLES_PER_PERIOD = 8  # of the highest frequency
_GRID_VALUES = 2**18  # held at once


def waves(angles_rad: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(..., 2 K) whose product with K complex values z, viewed as floats, is Re sum(z exp(i k angle))."""
    phases = np.multiply.outer(angles_rad.astype(np.float32), frequencies.astype(np.float32))
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1).reshape(*angles_rad.shape, -1)


@lru_cache(maxsize=32)
def _half_turn(frequencies: tuple[int, ...], per_period: int) -> tuple[np.ndarray, np.ndarray, int]:
    """(A / 2 / LANES, K, 2, LANES) `waves` at even steps from 0, their order, and how many even k lead it."""
    count = whole_lanes((per_period * max(*map(abs, frequencies), 1) + 1) // 2)
    odd = np.array(frequencies) % 2
    order = np.argsort(odd, kind="stable")
    table = aligned_zeros((count // LANES, len(odd), 2, LANES))
    values = waves(np.arange(count) * np.pi / count, np.array(frequencies)[order])
    table[:] = np.moveaxis(values.reshape(-1, LANES, len(odd), 2), 1, 3)
    return table, order, int(np.count_nonzero(odd == 0))


@inlined
def _four_sums(
    spectra: np.ndarray,
    rows: tuple[int, ...],
    table: np.ndarray,
    first: int,
    order: np.ndarray,
    start: int,
    stop: int,
) -> tuple[Any, ...]:
    a = b = c = d = a2 = b2 = c2 = d2 = constant_part(0.0)
    for place in range(np.uint64(start), np.uint64(stop)):
        at = first + np.intp(place) * 2 * LANES
        k = 2 * order[place]
        cos = load_part(table, at)
        sin = load_part(table, at + LANES)
        a = a + spread_part(spectra, rows[0] + k) * cos
        a2 = a2 + spread_part(spectra, rows[0] + k + 1) * sin
        b = b + spread_part(spectra, rows[1] + k) * cos
        b2 = b2 + spread_part(spectra, rows[1] + k + 1) * sin
        c = c + spread_part(spectra, rows[2] + k) * cos
        c2 = c2 + spread_part(spectra, rows[2] + k + 1) * sin
        d = d + spread_part(spectra, rows[3] + k) * cos
        d2 = d2 + spread_part(spectra, rows[3] + k + 1) * sin
    return a + a2, b + b2, c + c2, d + d2


@kernel
def _sample(spectra: np.ndarray, table: np.ndarray, order: np.ndarray, evens: int, out: np.ndarray) -> None:
    """Four rows at a time, for which `out` has room. After 180 degrees, the odd k change sign."""
    width = spectra.shape[1]
    count = out.shape[1]
    last = len(spectra) - 1
    for row in range(0, len(spectra), 4):
        rows = row * width, min(row + 1, last) * width, min(row + 2, last) * width, min(row + 3, last) * width
        for angle in range(0, count // 2, PART_LANES):
            first = angle // LANES * len(order) * 2 * LANES + angle % LANES
            even = _four_sums(spectra, rows, table, first, order, 0, evens)
            odd = _four_sums(spectra, rows, table, first, order, evens, len(order))
            for own in range(4):
                at = (row + own) * count + angle
                store(out, at, even[own] + odd[own])
                store(out, at + count // 2, even[own] - odd[own])


def sampled(spectra: np.ndarray, frequencies: tuple[int, ...], per_period: int) -> np.ndarray:
    """(n, A) Re sum(z exp(i k angle)) of (n, K) z at even steps from 0, so many in the highest k's period."""
    table, order, evens = _half_turn(frequencies, per_period)
    out = np.empty((len(spectra) + -len(spectra) % 4, 2 * LANES * len(table)), np.float32)
    _sample(np.ascontiguousarray(spectra, np.complex64).view(np.float32), table, order, evens, out)
    return out[: len(spectra)]


@kernel
def _vertices(sums: np.ndarray, angles_rad: np.ndarray, peaks: np.ndarray) -> None:
    """(n,) the position and height of a parabola through the highest of (n, A) `sampled` sums."""
    count = sums.shape[1]
    for row in range(len(sums)):
        line = sums[row]
        tops = load(sums, row * count)
        for at in range(LANES, count, LANES):
            tops = maximum(tops, load(sums, row * count + at))
        top = highest(tops)
        best = np.int32(count - 1)
        for place in range(count):
            best = min(best, np.int32(place) if line[place] == top else np.int32(count))
        before = line[best - 1]
        after = line[best + 1 - count]
        slope = (after - before) / 2
        offset = slope / max((top - before) + (top - np.float64(after)), 1e-30)
        angles_rad[row] = (best + offset) * (2 * np.pi / count)
        peaks[row] = top + offset * slope / 2


def _newton_step(
    values: np.ndarray, orders: np.ndarray, angles_rad: np.ndarray, reach_rad: float
) -> np.ndarray:
    turned = values * waves(angles_rad, orders).view(np.complex64).conj()
    slope = -turned.imag @ orders
    curvature = turned.real @ orders**2
    return angles_rad + np.clip(slope / np.maximum(curvature, np.float32(1e-20)), -reach_rad, reach_rad)


def best_angles(
    spectra: np.ndarray,
    frequencies: tuple[int, ...] | None = None,
    exact: bool = False,
    per_period: int = _SAMPLES_PER_PERIOD,
) -> tuple[np.ndarray, np.ndarray]:
    """The angle in [-pi, pi) that maximises Re sum(z exp(i k angle)) for each of (..., K) z, and the peak.

    The frequencies k are 0, 1, ... unless given. A parabola through a grid finds the peak to a tenth of a
    degree or so; `exact` adds a step of Newton's method.
    """
    frequencies = tuple(range(spectra.shape[-1])) if frequencies is None else frequencies
    values = np.ascontiguousarray(spectra, np.complex64).reshape(-1, len(frequencies))
    count = 2 * LANES * len(_half_turn(frequencies, per_period)[0])
    step_rad = 2 * np.pi / count
    angles_rad, peaks = np.empty((2, len(values)), np.float32)
    for rows in blocks(len(values), _GRID_VALUES // count):
        _vertices(sampled(values[rows], frequencies, per_period), angles_rad[rows], peaks[rows])
        if exact:
            angles_rad[rows] = _newton_step(
                values[rows], np.array(frequencies, np.float32), angles_rad[rows], step_rad
            )
    angles_rad[angles_rad >= np.pi] -= 2 * np.pi
    return angles_rad.reshape(spectra.shape[:-1]), peaks.reshape(spectra.shape[:-1])
