"""The rotation on which all frequencies agree best (the paper's alignment formula)."""

import numpy as np

from mfvdm_cli.parallel import blocks

_SAMPLES_PER_PERIOD = 8  # of the highest frequency: close enough to the peak for Newton's method
_NEWTON_STEPS = 2
_GRID_VALUES = 2**17  # held at once


def best_angles_deg(products: np.ndarray, frequencies: tuple[int, ...]) -> np.ndarray:
    """(...) float32 angles in [-180, 180) that maximise Re sum_k products[..., k] exp(-i k angle).

    With no frequency above 0 they are all 0.
    """
    flat = products.reshape(-1, len(frequencies)).T
    angles = np.zeros(flat.shape[1], np.float32)
    if any(frequencies):
        orders = np.array(frequencies, np.float32)
        grid = np.linspace(0, 2 * np.pi, _SAMPLES_PER_PERIOD * max(frequencies), False, dtype=np.float32)
        waves = np.concatenate([np.cos(orders[:, None] * grid), np.sin(orders[:, None] * grid)])
        for pairs in blocks(len(angles), _GRID_VALUES // len(grid)):
            parts = np.concatenate([flat[:, pairs].real, flat[:, pairs].imag])
            coarse = grid[(parts.T @ waves).argmax(axis=1)]
            angles[pairs] = _climb(parts[: len(orders)], parts[len(orders) :], orders, coarse, grid[1])
    degrees = np.degrees(angles)
    return np.where(degrees >= 180, degrees - 360, degrees).reshape(products.shape[:-1])


def _climb(
    real: np.ndarray, imaginary: np.ndarray, orders: np.ndarray, angles: np.ndarray, spacing: float
) -> np.ndarray:
    for _ in range(_NEWTON_STEPS):
        phases = orders[:, None] * angles
        cos, sin = np.cos(phases), np.sin(phases)
        slope = orders @ (imaginary * cos - real * sin)
        bend = orders**2 @ (real * cos + imaginary * sin)
        angles = angles + np.clip(slope / np.maximum(bend, np.float32(1e-20)), -spacing, spacing)
    return angles
