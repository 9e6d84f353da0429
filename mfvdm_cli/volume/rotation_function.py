"""The rotation function: the correlation of two maps at every rotation, through spherical harmonics.

A rotation about z multiplies each harmonic by a phase. A rotation about y does the same in the eigenbasis of
the angular momentum J_y. So the correlation is a Fourier series in the three Euler angles, and one FFT sums
it. See "Comparing maps" in docs/maps.md.
"""

from functools import cache

import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.geometry import convert_euler_to_frames, convert_frames_to_euler
from mfvdm_cli.volume.fourier_ball import AZIMUTHS_RAD, ROOT_AREAS, TILTS_RAD

# This is the highest degree of the spherical harmonics. The samples of a `FourierBall` just resolve it.
MAX_DEGREE = 24
# The table has this many steps in a whole turn of each Euler angle.
_STEPS_PER_TURN = 80
# Peaks are looked for among this many of the table's highest entries.
_PEAK_CANDIDATES = 2000
# Two rotations count as one peak if their normalised matrices have this inner product, which is 20 degrees.
_SAME_PEAK_COSINE = 0.96


def compute_rotation_function(samples: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Tabulate the overlap of one map, at every rotation, with a reference map.

    Both are given as the (S, T, A) samples of a `FourierBall`. The table is a cube over the three Euler
    angles, which `interpolate_overlaps` and `find_best_rotations` read.
    """
    series = np.zeros((2 * MAX_DEGREE + 1,) * 3, np.complex64)
    azimuthal_series = fft.fft(np.array([samples, reference]), axis=-1)
    for degree in range(1, MAX_DEGREE + 1):
        orders = np.arange(-degree, degree + 1)
        eigenvectors, legendre = _tabulate_degree(degree)
        # The samples cover z > 0. Friedel's law gives the share of the other half in each coefficient.
        upper_half = np.einsum("tm,istm->ism", legendre, azimuthal_series[..., orders % len(AZIMUTHS_RAD)])
        lower_half = (-1.0) ** (degree + orders) * upper_half[..., ::-1].conj()
        moving, fixed = (upper_half + lower_half) / 2  # (S, orders) the harmonic coefficients of each map
        products = (fixed.conj().T @ moving).astype(np.complex64)
        span = slice(MAX_DEGREE - degree, MAX_DEGREE + degree + 1)
        series[span, span, span] += products[:, None, :] * eigenvectors[:, :, None] * eigenvectors.conj().T

    # The overlap is real, so the half of the series with non-negative last orders determines it.
    padded = np.zeros((_STEPS_PER_TURN, _STEPS_PER_TURN, _STEPS_PER_TURN // 2 + 1), np.complex64)
    orders = np.arange(-MAX_DEGREE, MAX_DEGREE + 1)
    padded[orders[:, None], orders, : MAX_DEGREE + 1] = series[..., MAX_DEGREE:]
    return fft.hfftn(padded)


def interpolate_overlaps(table: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """Return the (...) values of a rotation function at (..., 3, 3) rotations."""
    euler_deg = convert_frames_to_euler(np.swapaxes(rotations, -1, -2))
    indices = euler_deg * (_STEPS_PER_TURN / 360) % _STEPS_PER_TURN
    return ndimage.map_coordinates(table, np.moveaxis(indices, -1, 0), order=1, mode="grid-wrap")


def find_best_rotations(table: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Find up to `count` of a rotation function's highest peaks, as (n, 3, 3) rotations and (n,) heights."""
    # Tilts beyond 180 degrees repeat the same rotations.
    half_table = table[:, : _STEPS_PER_TURN // 2 + 1]
    highest = np.argpartition(-half_table.ravel(), _PEAK_CANDIDATES)[:_PEAK_CANDIDATES]
    indices = np.column_stack(np.unravel_index(highest, half_table.shape))
    rotations = convert_euler_to_frames(indices * (360 / _STEPS_PER_TURN)).swapaxes(1, 2)
    heights = half_table[tuple(indices.T)]
    unit_vectors = rotations.reshape(-1, 9) / 3**0.5
    peaks = find_distinct_peaks(heights, unit_vectors, _SAME_PEAK_COSINE, count)
    return rotations[peaks], heights[peaks]


def find_distinct_peaks(heights: np.ndarray, vectors: np.ndarray, max_cosine: float, count: int) -> list[int]:
    """Return the rows of up to `count` of the highest (n,) `heights` that lie well apart, highest first.

    Each row has one of the (n, C) unit `vectors`. The cosine between any two chosen ones is below
    `max_cosine` in magnitude.
    """
    peaks: list[int] = []
    is_available = np.ones(len(heights), bool)
    while is_available.any() and len(peaks) < count:
        peak = int(np.where(is_available, heights, -np.inf).argmax())
        peaks.append(peak)
        is_available &= np.abs(vectors @ vectors[peak]) < max_cosine
    return peaks


@cache
def _tabulate_degree(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the two tables for the spherical harmonics of one degree, which has M = 2 degree + 1 orders.

    They are the (M, M) eigenvectors of J_y, and the (T, M) harmonics along a meridian, weighted so that a
    sum over the samples is an integral.
    """
    orders = np.arange(-degree, degree + 1)
    raising_operator = np.diag(np.sqrt(degree * (degree + 1) - orders[:-1] * orders[1:]), -1)
    _, eigenvectors = np.linalg.eigh((raising_operator - raising_operator.T) / 2j)
    # The harmonics along a meridian are the middle row of the matrix of a rotation about y.
    tilt_phases = np.exp(-1j * np.outer(TILTS_RAD, orders))
    legendre = ((tilt_phases * eigenvectors[degree].conj()) @ eigenvectors.T).real
    weighted_legendre = legendre * ROOT_AREAS * np.sqrt(2 * degree + 1)
    return eigenvectors.astype(np.complex64), weighted_legendre.astype(np.float32)
