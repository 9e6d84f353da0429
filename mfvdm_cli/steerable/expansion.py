"""Spectra to steerable coefficients, at many shifts, with a quarter of the plain product's work.

The spectrum of a function of even k is real and that of odd k imaginary. Its cosine part is also even in ky
and its sine part odd. So each quarter of the coefficients needs just one of four folded parts of a spectrum.
"""

import numpy as np

from mfvdm_cli.imaging.fourier import HalfDisc
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import blocks

_CACHED_VALUES = 2**18  # folded at a time, so that they are still in the cache when multiplied


@kernel
def _fold(
    spectra: np.ndarray, waves: np.ndarray, places: np.ndarray, phases: np.ndarray, out: np.ndarray
) -> None:
    """Move each spectrum by its `waves` and each shift's `phases`; add and subtract its two halves."""
    size = places.shape[2]
    moved = np.zeros((2, 2, size), np.float32)
    for image in range(len(spectra)):
        for side in range(2):
            for p in range(size):
                if places[side, 0, p] >= 0:
                    turn = (
                        waves[0, image, np.uint64(places[side, 1, p])]
                        * waves[1, image, np.uint64(places[side, 2, p])]
                    )
                    value = spectra[image, np.uint64(places[side, 0, p])] * turn
                    moved[side, 0, p], moved[side, 1, p] = value.real, value.imag
        for shift in range(len(phases)):
            row = image * len(phases) + shift
            for part in range(2):  # the real part is a cos - b sin, the imaginary a sin + b cos
                a, b, c, d = moved[0, 0], moved[0, 1], moved[1, 0], moved[1, 1]
                e, f = phases[shift, part, 0], phases[shift, part, 1]
                g, h = phases[shift, part, 2], phases[shift, part, 3]
                sums, differences = out[2 * part, row], out[2 * part + 1, row]
                for p in range(size):
                    upper, lower = a[p] * e[p] + b[p] * f[p], c[p] * g[p] + d[p] * h[p]
                    sums[p], differences[p] = upper + lower, upper - lower


class Expander:
    """The (P, C) functions of a basis, even frequencies first, laid out for expanding."""

    def __init__(self, disc: HalfDisc, functions: np.ndarray, even_count: int) -> None:
        size, centre = len(functions), disc.box // 2
        kx, ky = disc.kx[:size], disc.ky[:size]
        table = np.full((disc.box, disc.box), -1)
        table[kx, ky] = np.arange(size)
        upper = np.flatnonzero(ky >= 0)
        lower = np.where(ky[upper] > 0, table[kx[upper], -ky[upper]], -1)  # the axes have no partner
        self._places = np.array([[side, kx[side] + centre, ky[side] + centre] for side in (upper, lower)])
        self._disc, self._size, self._count = disc, size, functions.shape[1]
        self._columns = slice(even_count), slice(even_count, None)
        halves = (functions[upper, columns] for columns in self._columns)
        self._matrices = [np.ascontiguousarray(part) for half in halves for part in (half.real, half.imag)]

    def __call__(self, spectra: np.ndarray, origins_px: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
        """(n, S, C) coefficients of (n, P) spectra moved by their origins and by each of (S, 2) shifts."""
        n, size, shifts = len(spectra), self._places.shape[2], len(shifts_px)
        upper, lower = (self._disc.shift_phases(shifts_px, self._size)[:, side[0]] for side in self._places)
        real_part, imaginary_part = (
            [upper.real, -upper.imag, lower.real, -lower.imag],
            [upper.imag, upper.real, lower.imag, lower.real],
        )
        phases = np.ascontiguousarray(np.array([real_part, imaginary_part]).transpose(2, 0, 1, 3))
        out = np.empty((n * shifts, self._count, 2), np.float32)
        step = max(_CACHED_VALUES // (4 * size), 256) // shifts + 1
        parts = np.empty((4, min(step, n) * shifts, size), np.float32)
        for rows in blocks(n, step):
            _fold(
                np.ascontiguousarray(spectra[rows]),
                self._disc.shift_waves(origins_px[rows]),
                self._places,
                phases,
                parts,
            )
            block = out[rows.start * shifts : rows.stop * shifts]
            for index, matrix in enumerate(self._matrices):
                block[:, self._columns[index // 2], index % 2] = parts[index, : len(block)] @ matrix
        return out.view(np.complex64).reshape(n, shifts, self._count)
