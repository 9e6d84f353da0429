"""Spectra to steerable coefficients, at many shifts, with a quarter of the plain product's work.

The spectrum of a function of even k is real and that of odd k imaginary. Its cosine part is also even in ky
and its sine part odd. So each quarter of the coefficients needs just one of four folded parts of a spectrum.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import HalfDisc
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.kernels.lanes import LANES, PART_LANES, aligned_zeros, constant, load, store
from mfvdm_cli.kernels.pairs import (
    FULL_LENGTH,
    as_floats,
    dot,
    load_pairs,
    paired_panels,
    spread_pair,
    store_rounded,
    sums_of,
)

_ROWS_AT_ONCE = 32  # folded at a time, so that they are still in the cache when multiplied
_PANEL = 2 * LANES  # columns that are summed together


@kernel
def _gather(spectrum: np.ndarray, places: np.ndarray, out: np.ndarray) -> float:
    """Into (4, size): a spectrum's upper half plus and minus its lower one. Returns their joint length."""
    energy = np.float32(1e-30)
    for p in range(places.shape[1]):
        upper = spectrum[np.uint64(places[0, p])]
        lower = spectrum[np.uint64(places[1, p])] if places[1, p] >= 0 else np.complex64(0)
        out[0, p], out[1, p] = upper.real + lower.real, upper.imag + lower.imag
        out[2, p], out[3, p] = upper.real - lower.real, upper.imag - lower.imag
    for part in range(4):
        for p in range(places.shape[1]):
            energy += out[part, p] * out[part, p]
    return np.sqrt(energy)


@kernel
def _fold(
    halves: np.ndarray, lines: np.ndarray, waves: np.ndarray, scale: float, parts: np.ndarray, row: int
) -> None:
    """Move gathered `halves` by (4, K) cosines and sines along x and y, into a row of each of the `parts`."""
    size, count, gap = halves.shape[1], waves.shape[1], parts.shape[1] * parts.shape[2]
    for ky in range(len(lines) - 1):
        cos_y, sin_y = constant(waves[2, ky] * scale), constant(waves[3, ky] * scale)
        # The last vector of a line runs into the next, which then overwrites it.
        for kx in range(0, lines[ky + 1] - lines[ky], LANES):
            at = lines[ky] + kx
            a, b = load(halves, at), load(halves, size + at)
            c, d = load(halves, 2 * size + at), load(halves, 3 * size + at)
            sum_re, sum_im = a * cos_y - d * sin_y, b * cos_y + c * sin_y
            rest_re, rest_im = c * cos_y - b * sin_y, d * cos_y + a * sin_y
            cos_x, sin_x = load(waves, kx), load(waves, count + kx)
            at += row * parts.shape[2]
            store_rounded(parts, at, sum_re * cos_x - sum_im * sin_x)
            store_rounded(parts, at + gap, rest_re * cos_x - rest_im * sin_x)
            store_rounded(parts, at + 2 * gap, sum_re * sin_x + sum_im * cos_x)
            store_rounded(parts, at + 3 * gap, rest_re * sin_x + rest_im * cos_x)


@kernel
def _multiply(rows: np.ndarray, count: int, panels: np.ndarray, wanted: int, out: np.ndarray) -> None:
    """The first `count` int16 `rows`, and up to three more, times `wanted` columns in `paired_panels`."""
    width, depth, columns = rows.shape[1], panels.shape[1], out.shape[1]
    for first in range(0, wanted, 2 * PART_LANES):
        start = 2 * (first // _PANEL * depth * _PANEL + first % _PANEL)
        for row in range(0, count, 4):
            a = a2 = b = b2 = c = c2 = d = d2 = sums_of(0)
            for pair in range(depth):
                at, own = start + pair * 2 * _PANEL, row * width + 2 * pair
                left, right = load_pairs(panels, at), load_pairs(panels, at + 2 * PART_LANES)
                x, y = spread_pair(rows, own), spread_pair(rows, own + width)
                a, a2, b, b2 = dot(a, x, left), dot(a2, x, right), dot(b, y, left), dot(b2, y, right)
                x, y = spread_pair(rows, own + 2 * width), spread_pair(rows, own + 3 * width)
                c, c2, d, d2 = dot(c, x, left), dot(c2, x, right), dot(d, y, left), dot(d2, y, right)
            at = row * columns + first
            for left, right in (a, a2), (b, b2), (c, c2), (d, d2):
                store(out, at, as_floats(left))
                store(out, at + PART_LANES, as_floats(right))
                at += columns


@kernel
def _expand(
    spectra: np.ndarray,
    images: np.ndarray,
    steps_rad: np.ndarray,
    places: np.ndarray,
    lines: np.ndarray,
    even: np.ndarray,
    odd: np.ndarray,
    even_count: int,
    out: np.ndarray,
) -> None:
    """`steps_rad` (R, 2) is each shift's phase at frequency 1. `out` is (R, 2 C) floats."""
    size = places.shape[1] + LANES
    halves, waves = np.zeros((4, size), np.float32), np.zeros((4, len(lines) + LANES), np.float32)
    parts, units = np.zeros((4, _ROWS_AT_ONCE, size), np.int16), np.empty(_ROWS_AT_ONCE, np.float32)
    sums = np.empty((2, _ROWS_AT_ONCE, max(even.shape[1], odd.shape[1]) * _PANEL), np.float32)
    last, length = -1, 1.0
    for first in range(0, len(images), _ROWS_AT_ONCE):
        count = min(_ROWS_AT_ONCE, len(images) - first)
        for row in range(count):
            if images[first + row] != last:
                last = images[first + row]
                length = _gather(spectra[last], places, halves)
            along_x, along_y = steps_rad[first + row, 0], steps_rad[first + row, 1]
            x_step = complex(np.cos(along_x), np.sin(along_x))
            y_step = complex(np.cos(along_y), np.sin(along_y))
            x = y = complex(1)
            for k in range(len(lines)):
                waves[0, k], waves[1, k], waves[2, k], waves[3, k] = x.real, x.imag, y.real, y.imag
                x, y = x * x_step, y * y_step
            _fold(halves, lines, waves, np.float32(FULL_LENGTH / length), parts, row)
            units[row] = length / FULL_LENGTH**2
        for parity, (matrices, start, stop) in enumerate(
            ((even, 0, 2 * even_count), (odd, 2 * even_count, out.shape[1]))
        ):
            for part in range(2):
                _multiply(parts[2 * parity + part], count, matrices[part], (stop - start) // 2, sums[part])
            for row in range(count):
                line, real, imaginary, unit = (
                    out[first + row, start:stop],
                    sums[0, row],
                    sums[1, row],
                    units[row],
                )
                for c in range(len(line) // 2):
                    line[2 * c], line[2 * c + 1] = real[c] * unit, imaginary[c] * unit


class Expander:
    """The (P, C) functions of a basis, even frequencies first, laid out for expanding.

    A coefficient is good to about 2e-5 of the spectrum's length, which is a thousandth of its noise.
    """

    def __init__(self, disc: HalfDisc, functions: np.ndarray, even_count: int) -> None:
        size = len(functions)
        kx, ky = disc.kx[:size], disc.ky[:size]
        table = np.full((disc.box, disc.box), -1)
        table[ky, kx] = np.arange(size)
        upper = table[: disc.box // 2 + 1][table[: disc.box // 2 + 1] >= 0]  # line by line, each from kx = 0
        lower = np.where(ky[upper] > 0, table[-ky[upper], kx[upper]], -1)  # the axes have no partner
        self._places, self._lines = np.array([upper, lower]), np.append(0, np.cumsum(np.bincount(ky[upper])))
        self._box, self._count, self._even_count = disc.box, functions.shape[1], even_count
        scaled = (functions[upper] * np.float32(FULL_LENGTH)).T  # no part of a function is longer than 1
        self._matrices = [
            _stacked(paired_panels(half.real, _PANEL), paired_panels(half.imag, _PANEL))
            for half in (scaled[:even_count], scaled[even_count:])
        ]

    def __call__(self, spectra: np.ndarray, images: np.ndarray, origins_px: np.ndarray) -> np.ndarray:
        """(R, C) coefficients of the (R,) `images` among (n, P) spectra, moved by (R, 2) origins."""
        out = np.empty((len(images), self._count), np.complex64)
        _expand(
            np.ascontiguousarray(spectra, np.complex64),
            np.ascontiguousarray(images, np.intp),
            np.ascontiguousarray(origins_px, np.float32) * np.float32(-2 * np.pi / self._box),
            self._places,
            self._lines,
            *self._matrices,
            self._even_count,
            out.view(np.float32),
        )
        return out


def _stacked(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, second], out=aligned_zeros((2, *first.shape), np.int16))
