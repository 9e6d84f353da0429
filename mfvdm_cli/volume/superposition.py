"""Moving a map, and superposing one map on another; see "Comparing maps" in docs/maps.md."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from mfvdm_cli.volume.fourier_ball import FourierBall, evaluate_transform, make_fourier_ball, measure_overlap
from mfvdm_cli.volume.rotation_function import compute_rotation_function, find_best_rotations

# This many peaks of the rotation function get a few Gauss-Newton steps, and the best of them gets more.
_PEAKS_TRIED = 4
_TRIAL_STEPS = 2
_MAX_STEPS = 8
# The steps end once one of them raises the correlation by less than this.
_MIN_CORRELATION_GAIN = 5e-4
# A step is divided by the maps' correlation, but never by less than this.
_MIN_STEP_DIVISOR = 0.4


class MapPlacement(NamedTuple):
    """A rigid motion of a map, which takes each point p to rotation @ (p - centre_px).

    Points are x, y, z in voxels from the map's centre, which is voxel size // 2.
    """

    rotation: np.ndarray  # (3, 3) orthogonal. Its determinant is -1 if the hand changes.
    centre_px: np.ndarray  # (3,)


def move_map(volume: np.ndarray, placement: MapPlacement) -> np.ndarray:
    """Move a cubic [z, y, x] map, with no loss of detail below the Nyquist frequency.

    The result is float32. What leaves the box comes in again at the other side.
    """
    size = len(volume)
    radians_per_voxel = (2 * np.pi * fft.fftfreq(size)).astype(np.float32)
    along_x = np.abs(radians_per_voxel[: size // 2 + 1])
    z, y, x = np.meshgrid(radians_per_voxel, radians_per_voxel, along_x, indexing="ij")
    just_below_nyquist = np.pi * (1 - 0.1 / size)
    is_kept = x**2 + y**2 + z**2 < just_below_nyquist**2
    rotation = placement.rotation.astype(np.float32)
    wave_vectors = np.column_stack([x[is_kept], y[is_kept], z[is_kept]]) @ rotation
    spectrum = np.zeros(is_kept.shape, np.complex64)
    spectrum[is_kept] = evaluate_transform(volume, wave_vectors, placement.centre_px)
    return fft.fftshift(fft.irfftn(spectrum, volume.shape))


def align_principal_axes(volume: np.ndarray) -> np.ndarray:
    """Rotate a map of positive density about its centre, to be shortest along x and longest along z."""
    positions = (np.indices(volume.shape).reshape(3, -1)[::-1] - len(volume) // 2).astype(np.float32)
    weights = np.maximum(volume, 0).ravel() ** 2
    second_moments = (positions * weights) @ positions.T
    _, principal_axes = np.linalg.eigh(second_moments)
    # Multiplying by the determinant makes this a proper rotation, which keeps the hand.
    rotation = principal_axes.T * np.linalg.det(principal_axes.T)
    return move_map(volume, MapPlacement(rotation, np.zeros(3)))


def superpose(volume: np.ndarray, reference: np.ndarray, radius_px: float) -> tuple[MapPlacement, float]:
    """Find the placement, of either hand, that best superposes a map on a reference, and their correlation.

    Both maps have the same voxel size, and a molecule of `radius_px`. The correlation leaves out their
    spherical averages, and gives about the same weight to all detail from a half to a twelfth of the
    diameter. It is 0 if either map is empty.
    """
    moving = make_fourier_ball(volume, radius_px)
    fixed = make_fourier_ball(reference, radius_px)
    # Inverting a map through its centre changes its hand, and conjugates its transform.
    samples_by_hand = {1: moving.unrotated_samples, -1: moving.unrotated_samples.conj()}
    peaks: list[tuple[float, np.ndarray]] = []
    for hand, samples in samples_by_hand.items():
        table = compute_rotation_function(samples, fixed.unrotated_samples)
        rotations, heights = find_best_rotations(table, _PEAKS_TRIED)
        peaks.extend(zip(heights, hand * rotations, strict=True))
    peaks.sort(key=lambda peak: -peak[0])

    trials = [
        refine_placement(moving, fixed, MapPlacement(rotation, moving.mass_centre_px), _TRIAL_STEPS)
        for _, rotation in peaks[:_PEAKS_TRIED]
    ]
    best_trial, _ = max(trials, key=lambda trial: trial[1])
    placement, correlation = refine_placement(moving, fixed, best_trial, _MAX_STEPS)
    # That placement fits a reference whose centre of mass is at the origin, so it is shifted to the real one.
    centre_px = placement.centre_px - fixed.mass_centre_px @ placement.rotation
    return MapPlacement(placement.rotation, centre_px), correlation


def refine_placement(
    moving: FourierBall, fixed: FourierBall, start: MapPlacement, max_steps: int
) -> tuple[MapPlacement, float]:
    """Improve a placement of `moving` by Gauss-Newton steps, and return it with its correlation.

    The target is `fixed` with its centre of mass at the origin.
    """
    target = fixed.unrotated_samples
    best = start
    samples = moving.sample_normalised(start.rotation, start.centre_px)
    correlation = measure_overlap(samples, target)
    for _ in range(max_steps):
        misfit = (samples - correlation * target).ravel().view(np.float32)
        motion = fixed.inverse_jacobian @ misfit
        # Only the signal that both maps share drives the step, so noise would shorten it by this factor.
        motion /= max(correlation, _MIN_STEP_DIVISOR)
        rotation_vector = motion[:3]
        shift_px = motion[3:]
        trial = MapPlacement(
            rotation=Rotation.from_rotvec(-rotation_vector).as_matrix() @ best.rotation,
            centre_px=best.centre_px + shift_px @ best.rotation,
        )
        samples = moving.sample_normalised(trial.rotation, trial.centre_px)
        gain = measure_overlap(samples, target) - correlation
        if gain > 0:
            best = trial
            correlation += gain
        if gain < _MIN_CORRELATION_GAIN:
            break
    return best, correlation
