"""Spectra to steerable coefficients, at many shifts, with a tenth of the plain product's work.

The spectrum of a function of even k is real and that of odd k imaginary. Its cosine part is also even in ky
and its sine part odd, and an even k repeats across the diagonal. So each wave needs just one of six folded
parts of a spectrum. `annuli` saves the rest. Each lane of a vector holds another image or shift.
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
    as_floats,
    dot,
    load_pairs,
    spread_pair,
    store_high_halves,
    store_rounded_pairs,
    sums_of,
)
from mfvdm_cli.steerable.annuli import MOMENTS, annuli

_ROWS = 2 * PART_LANES  # that are expanded together
_PAIRS = 2 * _ROWS  # int16 values in a pair for each of them
_NEGLIGIBLE = 2e-5  # of a function's energy, which the annuli within its k hold


@inlined
def _length(values: np.ndarray) -> float:
    energy = np.float32(1e-30)
    for p in range(len(values)):
        energy += values[p] * values[p]
    return np.sqrt(energy)


@inlined
def _moved(values: np.ndarray, upper: int, lower: int, turns: np.ndarray, x: int, y: int) -> tuple[Any, ...]:
    """A shifted point plus and minus its reflection across the x axis: real parts, then imaginary ones."""
    p = load_part(values, upper)
    q = load_part(values, upper + _ROWS)
    r = load_part(values, lower)
    s = load_part(values, lower + _ROWS)
    a = p + r
    b = q + s
    c = p - r
    d = q - s
    cos = load_part(turns, y + 2 * _ROWS)
    sin = load_part(turns, y + 3 * _ROWS)
    a, b, c, d = a * cos - d * sin, b * cos + c * sin, c * cos - b * sin, d * cos + a * sin
    cos = load_part(turns, x)
    sin = load_part(turns, x + _ROWS)
    return a * cos - b * sin, c * cos - d * sin, a * sin + b * cos, c * sin + d * cos


@inlined
def _folded(
    values: np.ndarray, points: np.ndarray, point: int, turns: np.ndarray, lane: int, odd: np.ndarray, at: int
) -> tuple[Any, ...]:
    """Store a point's pairs for the odd k. Returns its values for the cosines and sines of k = 0 and 2."""
    x = 4 * _ROWS * points[point, 0] + lane
    y = 4 * _ROWS * points[point, 1] + lane
    first = 2 * _ROWS + lane
    own = _moved(values, first + _ROWS * points[point, 2], first + _ROWS * points[point, 3], turns, x, y)
    other = _moved(values, first + _ROWS * points[point, 4], first + _ROWS * points[point, 5], turns, y, x)
    store_rounded_pairs(odd, at, own[2], other[2])
    store_rounded_pairs(odd, at + odd.shape[1], own[3], other[3])
    return own[0] + other[0], own[1] - other[1], own[0] - other[0], own[1] + other[1]


@inlined
def _moments(
    parts: np.ndarray, at: int, waves: np.ndarray, w: int, depth: int, out: np.ndarray, to: int
) -> None:
    a = a2 = b = b2 = c = c2 = d = d2 = sums_of(2**15)
    for _ in range(depth):
        left = load_pairs(parts, at)
        right = load_pairs(parts, at + _ROWS)
        x = spread_pair(waves, w)
        y = spread_pair(waves, w + 2)
        a = dot(a, x, left)
        a2 = dot(a2, x, right)
        b = dot(b, y, left)
        b2 = dot(b2, y, right)
        x = spread_pair(waves, w + 4)
        y = spread_pair(waves, w + 6)
        c = dot(c, x, left)
        c2 = dot(c2, x, right)
        d = dot(d, y, left)
        d2 = dot(d2, y, right)
        at = at + _PAIRS
        w = w + 2 * MOMENTS
    store_high_halves(out, to, a, b)
    store_high_halves(out, to + _ROWS, a2, b2)
    store_high_halves(out, to + 2 * _PAIRS, c, d)
    store_high_halves(out, to + 2 * _PAIRS + _ROWS, c2, d2)


@inlined
def _two_coefficients(
    moments: np.ndarray,
    at: int,
    weights: np.ndarray,
    w: int,
    depth: int,
    units: np.ndarray,
    out: np.ndarray,
    to: int,
) -> None:
    a = a2 = b = b2 = c = c2 = d = d2 = sums_of(0)
    for _ in range(depth):
        x = spread_pair(weights, w)
        y = spread_pair(weights, w + weights.shape[1])
        left = load_pairs(moments, at)
        right = load_pairs(moments, at + _ROWS)
        a = dot(a, x, left)
        a2 = dot(a2, x, right)
        c = dot(c, y, left)
        c2 = dot(c2, y, right)
        left = load_pairs(moments, at + _PAIRS)
        right = load_pairs(moments, at + _PAIRS + _ROWS)
        b = dot(b, x, left)
        b2 = dot(b2, x, right)
        d = dot(d, y, left)
        d2 = dot(d2, y, right)
        at = at + 2 * _PAIRS
        w = w + 2
    for left, right in (a, a2), (b, b2), (c, c2), (d, d2):
        store(out, to, as_floats(left) * load_part(units, 0))
        store(out, to + PART_LANES, as_floats(right) * load_part(units, PART_LANES))
        to += _ROWS


@kernel
def _expand(
    spectra: np.ndarray,
    images: np.ndarray,
    shifts: np.ndarray,
    size: int,
    reach: int,
    windows: np.ndarray,
    steps: np.ndarray,
    points: np.ndarray,
    waves: np.ndarray,
    spans: np.ndarray,
    weights: np.ndarray,
    unit: float,
    most_floats: int,
    most_pairs: int,
    out: np.ndarray,
) -> None:
    """Of `size` floats of each spectrum, whose frequencies along x stay below `reach`.

    `shifts` (4, R) are cosines and sines at frequency 1, along x and along y.
    `spans` (K, 4) holds a k, its columns and its first annulus.
    """
    floats = np.empty((4, most_floats * _ROWS), np.float32)
    pairs = np.empty((6, most_pairs * _PAIRS), np.int16)
    moments = np.empty(len(spans) * len(windows) * 4 * _PAIRS, np.int16)
    floats[0, : 2 * _ROWS] = 0
    values = floats[0]
    turns = floats[1]
    sums = floats[2]
    units = floats[3]
    even = pairs[:4]
    odd = pairs[4:]
    starts = np.empty(_ROWS, np.int64)
    columns = np.arange(TILE) * _ROWS
    lines = np.empty((_ROWS, out.shape[1] + TILE), np.float32)
    last = -1
    length = np.float32(1)
    for first in range(0, len(images), _ROWS):
        count = min(_ROWS, len(images) - first)
        for row in range(_ROWS):
            image = images[first + min(row, count - 1)]
            if image != last:
                # Four points are added into one.
                last = image
                length = 2 * _length(spectra[image, :size])
            starts[row] = image * spectra.shape[1]
            units[row] = length * unit
            turns[row] = 1
            turns[2 * _ROWS + row] = FULL_LENGTH / length
        for lane in range(0, _ROWS, PART_LANES):
            for axis in range(2):
                at = 2 * _ROWS * axis + lane
                given = 2 * axis * shifts.shape[1] + first + lane
                cos = load_part(shifts, given)
                sin = load_part(shifts, given + shifts.shape[1])
                x = load_part(turns, at)
                y = constant_part(0.0)
                for _ in range(reach):
                    store(turns, at, x)
                    store(turns, at + _ROWS, y)
                    x, y, at = x * cos - y * sin, x * sin + y * cos, at + 4 * _ROWS
        for annulus in range(len(windows)):
            window = windows[annulus, 0]
            width = windows[annulus, 1]
            w = windows[annulus, 2]
            depth = steps[annulus + 1] - steps[annulus]
            for row in range(0, _ROWS, TILE):
                for p in range(0, width, TILE):
                    at = min(p, width - TILE)
                    transpose_tile(spectra, starts, row, window + at, values, (2 + at) * _ROWS + row, _ROWS)
            for step in range(depth):
                point = 2 * (steps[annulus] + step)
                for lane in range(0, _ROWS, PART_LANES):
                    at = step * _PAIRS + 2 * lane
                    one = _folded(values, points, point, turns, lane, odd, at + step * _PAIRS)
                    two = _folded(values, points, point + 1, turns, lane, odd, at + (step + 1) * _PAIRS)
                    store_rounded_pairs(even, at, one[0], two[0])
                    store_rounded_pairs(even, at + even.shape[1], one[1], two[1])
                    store_rounded_pairs(even, at + 2 * even.shape[1], one[2], two[2])
                    store_rounded_pairs(even, at + 3 * even.shape[1], one[3], two[3])
            for place in range(len(spans)):
                k = spans[place, 0]
                own = depth << k % 2
                part = 4 if k % 2 else k % 4
                for sine in range(2 * (annulus >= spans[place, 3])):
                    at = (part + sine) * pairs.shape[1]
                    to = ((place * len(windows) + annulus) * 4 + sine) * _PAIRS
                    _moments(
                        pairs,
                        at,
                        waves,
                        w + 2 * MOMENTS * ((3 * k - k % 2) * depth + sine * own),
                        own,
                        moments,
                        to,
                    )
        for place in range(len(spans)):
            skipped = spans[place, 3]
            at = (place * len(windows) + skipped) * 4 * _PAIRS
            depth = 2 * (len(windows) - skipped)
            # The second of the last two may be the next k's, which then overwrites it.
            for c in range(spans[place, 1], spans[place, 2], 2):
                w = c * weights.shape[1] + MOMENTS * skipped
                _two_coefficients(moments, at, weights, w, depth, units, sums, 2 * c * _ROWS)
        for row in range(0, count, TILE):
            for c in range(0, out.shape[1], TILE):
                transpose_tile(
                    sums, columns, 0, c * _ROWS + row, lines, row * lines.shape[1] + c, lines.shape[1]
                )
        for row in range(count):
            line = out[first + row]
            found = lines[row]
            for c in range(len(line)):
                line[c] = found[c]


class Expander:
    """The (P, C) functions of a basis within a radius, with (C,) frequencies, laid out for expanding.

    A coefficient is good to about a hundredth of its noise.
    """

    def __init__(
        self, disc: HalfDisc, functions: np.ndarray, frequencies: np.ndarray, radius_px: float
    ) -> None:
        self._box = disc.box
        (self._size, self._count) = functions.shape
        waves = int(frequencies.max()) + 1
        self._annuli = layout = annuli(disc.box, self._size, radius_px, waves)
        self._reach = int(layout.points[..., 0].max()) + 1
        angles_rad = np.arctan2(disc.ky, disc.kx)[layout.frequencies]
        turns = np.exp(1j * np.outer(angles_rad, np.arange(waves))).astype(np.complex64)
        weights = (layout.to_moments @ (functions[layout.frequencies] * turns[:, frequencies]).real).T
        energies = np.cumsum(weights**2, axis=1)[:, MOMENTS - 1 :: MOMENTS]
        skipped = np.count_nonzero(energies < _NEGLIGIBLE * energies[:, -1:], axis=1)
        starts = np.flatnonzero(np.diff(frequencies, prepend=-1))
        stops = np.append(starts[1:], self._count)
        firsts = np.minimum.reduceat(skipped, starts)
        self._spans = np.column_stack([frequencies[starts], starts, stops, firsts])
        floats = max(int(layout.windows[:, 1].max()) + 2, 4 * self._reach, 2 * self._count + 2 * TILE)
        self._room = floats, 2 * int(np.diff(layout.steps).max()) + 1
        longest = np.sqrt(energies.max())
        self._weights = np.zeros((self._count + 1, weights.shape[1]), np.int16)
        self._weights[:-1] = np.rint(weights * (FULL_LENGTH / longest))
        self._unit = longest * 2**16 / FULL_LENGTH**3

    def __call__(self, spectra: np.ndarray, images: np.ndarray, origins_px: np.ndarray) -> np.ndarray:
        """(R, C) coefficients of the (R,) `images` among (n, P) spectra, moved by (R, 2) origins."""
        values = np.ascontiguousarray(spectra, np.complex64).view(np.float32)
        layout = self._annuli
        if values.shape[1] < TILE:
            values = np.pad(values, ((0, 0), (0, TILE)))
        shifts = np.zeros((2, 2, len(images) + _ROWS), np.float32)
        phases = np.multiply(origins_px.T, np.float32(-2 * np.pi / self._box), dtype=np.float32)
        shifts[:, 0, : len(images)] = np.cos(phases)
        shifts[:, 1, : len(images)] = np.sin(phases)
        out = np.empty((len(images), self._count), np.complex64)
        _expand(
            values,
            np.ascontiguousarray(images, np.intp),
            shifts.reshape(4, -1),
            2 * self._size,
            self._reach,
            layout.windows,
            layout.steps,
            layout.points.reshape(-1, 6),
            layout.waves,
            self._spans,
            self._weights,
            float(self._unit),
            *self._room,
            out.view(np.float32),
        )
        return out
