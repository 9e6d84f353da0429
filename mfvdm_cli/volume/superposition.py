"""Laying one map on another."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from mfvdm_cli.volume.fourier_ball import FourierBall, fourier_ball, overlap, transform_at
from mfvdm_cli.volume.rotation_function import best_turns, rotation_function

_PEAKS_TRIED = 4
_MOST_STEPS = 8


class MapPlacement(NamedTuple):
    """A point p of the old map, in x, y, z from voxel size // 2, goes to turn @ (p - centre_px)."""

    turn: np.ndarray  # (3, 3) orthogonal; its determinant is -1 if the hand changes
    centre_px: np.ndarray  # (3,)


def moved(volume: np.ndarray, placement: MapPlacement) -> np.ndarray:
    """A cubic [z, y, x] map in its new place, float32, with no loss of detail below the Nyquist frequency.

    What leaves the box comes in at the other side.
    """
    size = len(volume)
    steps = (2 * np.pi * fft.fftfreq(size)).astype(np.float32)
    z, y, x = np.meshgrid(steps, steps, np.abs(steps[: size // 2 + 1]), indexing="ij")
    held = x**2 + y**2 + z**2 < (np.pi * (1 - 0.1 / size)) ** 2
    waves = np.column_stack([x[held], y[held], z[held]]) @ placement.turn.astype(np.float32)
    spectrum = np.zeros(held.shape, np.complex64)
    spectrum[held] = transform_at(volume, waves, placement.centre_px)
    return fft.fftshift(fft.irfftn(spectrum, volume.shape))


def upright(volume: np.ndarray) -> np.ndarray:
    """A map of positive density, turned about its centre to be shortest along x and longest along z."""
    points = (np.indices(volume.shape).reshape(3, -1)[::-1] - len(volume) // 2).astype(np.float32)
    turn = np.linalg.eigh(points * np.maximum(volume, 0).ravel() ** 2 @ points.T)[1].T
    return moved(volume, MapPlacement(turn * np.linalg.det(turn), np.zeros(3)))


def superpose(volume: np.ndarray, reference: np.ndarray, radius_px: float) -> tuple[MapPlacement, float]:
    """The placement, of either hand, that best lays a map on a reference, and their correlation there.

    Both have one voxel size. The correlation leaves out the spherical averages, and weighs alike all detail
    from a half to a twelfth of the diameter. It is 0 if a map is empty.
    """
    moving = fourier_ball(volume, radius_px)
    fixed = fourier_ball(reference, radius_px)
    peaks: list[tuple[float, np.ndarray]] = []
    for hand, samples in (1, moving.at_rest), (-1, moving.at_rest.conj()):
        turns, heights = best_turns(rotation_function(samples, fixed.at_rest), _PEAKS_TRIED)
        peaks += zip(heights, hand * turns, strict=True)
    peaks.sort(key=lambda peak: -peak[0])
    tried = [
        polished(moving, fixed, MapPlacement(turn, moving.middle_px), 2) for _, turn in peaks[:_PEAKS_TRIED]
    ]
    (turn, centre_px), correlation = polished(moving, fixed, max(tried, key=lambda pair: pair[1])[0])
    return MapPlacement(turn, centre_px - fixed.middle_px @ turn), correlation


def polished(
    moving: FourierBall, fixed: FourierBall, start: MapPlacement, most_steps: int = _MOST_STEPS
) -> tuple[MapPlacement, float]:
    """Gauss-Newton steps to the nearest best placement on `fixed.at_rest`, with the correlation there."""
    best = start
    samples = moving.samples(*start)
    correlation = overlap(samples, fixed.at_rest)
    for _ in range(most_steps):
        # Only the share of the slopes that both maps have pulls, so noise would shorten the step.
        motion = fixed.motions @ (samples - correlation * fixed.at_rest).ravel().view(np.float32)
        motion /= max(correlation, 0.4)
        turn = Rotation.from_rotvec(-motion[:3]).as_matrix() @ best.turn
        trial = MapPlacement(turn, best.centre_px + motion[3:] @ best.turn)
        samples = moving.samples(*trial)
        gain = overlap(samples, fixed.at_rest) - correlation
        if gain > 0:
            best = trial
            correlation = correlation + gain
        if gain < 5e-4:
            break
    return best, correlation
