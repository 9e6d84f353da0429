"""The correlation of two maps at every rotation at once, through spherical harmonics.

A turn about y is a turn about z in the eigenbasis of the angular momentum J_y. So the correlation is a
Fourier series in the three Euler angles, and one FFT sums it.
"""

from functools import cache

import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.geometry import euler_from_frames, frames_from_euler
from mfvdm_cli.volume.fourier_ball import AZIMUTHS_RAD, ROOT_AREAS, TILTS_RAD

MAX_DEGREE = 24
_STEPS = 80  # in a whole turn


def rotation_function(samples: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A cubic table, over Euler angles, of the overlap of turned (S, T, A) samples with the reference's."""
    series = np.zeros((2 * MAX_DEGREE + 1,) * 3, np.complex64)
    by_order = fft.fft(np.array([samples, reference]), axis=-1)
    for degree in range(1, MAX_DEGREE + 1):
        orders = np.arange(-degree, degree + 1)
        basis, legendre = _tables(degree)
        upper = np.einsum("tm,istm->ism", legendre, by_order[..., orders % len(AZIMUTHS_RAD)])
        lower = (-1.0) ** (degree + orders) * upper[..., ::-1].conj()  # the half sphere z < 0
        moving, fixed = (upper + lower) / 2
        products = (fixed.conj().T @ moving).astype(np.complex64)
        held = slice(MAX_DEGREE - degree, MAX_DEGREE + degree + 1)
        series[held, held, held] += products[:, None, :] * basis[:, :, None] * basis.conj().T
    padded = np.zeros((_STEPS, _STEPS, _STEPS // 2 + 1), np.complex64)
    orders = np.arange(-MAX_DEGREE, MAX_DEGREE + 1)
    padded[orders[:, None], orders, : MAX_DEGREE + 1] = series[..., MAX_DEGREE:]
    return fft.hfftn(padded)


def overlaps_at(table: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """(...) a rotation function's values at (..., 3, 3) rotations."""
    places = euler_from_frames(np.swapaxes(turns, -1, -2)) * (_STEPS / 360) % _STEPS
    return ndimage.map_coordinates(table, np.moveaxis(places, -1, 0), order=1, mode="grid-wrap")


def best_turns(table: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The (count, 3, 3) rotations at a rotation function's highest peaks, and their (count,) heights."""
    half = table[:, : _STEPS // 2 + 1]  # larger tilts repeat these
    highest = np.argpartition(-half.ravel(), 2000)[:2000]
    places = np.column_stack(np.unravel_index(highest, half.shape))
    turns = frames_from_euler(places * (360 / _STEPS)).swapaxes(1, 2)
    heights = half[tuple(places.T)]
    peaks = distinct_peaks(heights, turns.reshape(-1, 9) / 3**0.5, 0.96, count)  # 20 degrees apart
    return turns[peaks], heights[peaks]


def distinct_peaks(heights: np.ndarray, vectors: np.ndarray, most_cosine: float, count: int) -> list[int]:
    """Up to `count` of the highest of (n,) `heights` whose (n, C) unit vectors lie on lines well apart."""
    peaks: list[int] = []
    free = np.ones(len(heights), bool)
    while free.any() and len(peaks) < count:
        peaks.append(int(np.where(free, heights, -np.inf).argmax()))
        free &= np.abs(vectors @ vectors[peaks[-1]]) < most_cosine
    return peaks


@cache
def _tables(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The (M, M) eigenvectors of J_y, and the (T, M) harmonics along a meridian, weighted for summing."""
    orders = np.arange(-degree, degree + 1)
    raising = np.diag(np.sqrt(degree * (degree + 1) - orders[:-1] * orders[1:]), -1)
    basis = np.linalg.eigh((raising - raising.T) / 2j)[1]
    legendre = ((np.exp(-1j * np.outer(TILTS_RAD, orders)) * basis[degree].conj()) @ basis.T).real
    return basis.astype(np.complex64), (legendre * ROOT_AREAS * np.sqrt(2 * degree + 1)).astype(np.float32)
