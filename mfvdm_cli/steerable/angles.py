"""The angle at which a sum of waves peaks."""

from functools import lru_cache

import numpy as np

from mfvdm_cli.parallel import blocks

_SAMPLES_PER_PERIOD = 8  # of the highest frequency
_GRID_VALUES = 2**18  # held at once


def waves(angles_rad: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """(..., 2 K) whose product with K complex values z, viewed as floats, is Re sum(z exp(i k angle))."""
    phases = np.multiply.outer(angles_rad.astype(np.float32), frequencies.astype(np.float32))
    return np.stack([np.cos(phases), -np.sin(phases)], axis=-1).reshape(*angles_rad.shape, -1)


@lru_cache(maxsize=32)
def even_waves(frequencies: tuple[int, ...], count: int) -> np.ndarray:
    """(2 K, count) `waves` at even steps from 0."""
    return np.ascontiguousarray(waves(np.arange(count) * 2 * np.pi / count, np.array(frequencies)).T)


def _climb(values: np.ndarray, orders: np.ndarray, angles_rad: np.ndarray, reach_rad: float) -> np.ndarray:
    turned = values * waves(angles_rad, orders).view(np.complex64).conj()
    slope, curvature = -turned.imag @ orders, turned.real @ orders**2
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
    grid, values = (
        even_waves(frequencies, max(per_period * max(map(abs, frequencies)), 2 * _SAMPLES_PER_PERIOD)),
        np.ascontiguousarray(spectra, np.complex64).reshape(-1, len(frequencies)),
    )
    count, step_rad = grid.shape[1], 2 * np.pi / grid.shape[1]
    angles_rad, peaks = np.empty((2, len(values)), np.float32)
    for rows in blocks(len(values), _GRID_VALUES // count):
        sums = values[rows].view(np.float32) @ grid
        best = sums.argmax(axis=1)
        before, top, after = sums[np.arange(len(sums)), (best + np.array([[-1], [0], [1]])) % count]
        slope, curvature = (after - before) / 2, np.maximum(2 * top - before - after, 1e-30)
        offsets = slope / curvature
        angles_rad[rows], peaks[rows] = (best + offsets) * step_rad, top + offsets * slope / 2
        if exact:
            angles_rad[rows] = _climb(
                values[rows], np.array(frequencies, np.float32), angles_rad[rows], step_rad
            )
    angles_rad[angles_rad >= np.pi] -= 2 * np.pi
    return angles_rad.reshape(spectra.shape[:-1]), peaks.reshape(spectra.shape[:-1])
