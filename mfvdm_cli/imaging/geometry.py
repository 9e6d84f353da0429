"""Orientations in 3D, with RELION's Euler angles.

A frame is a (3, 3) rotation whose rows are the image's x axis, its y axis and the viewing direction, in the
molecule's coordinates. It takes a point of the molecule to the image.
"""

import numpy as np


def frames_from_euler(euler_deg: np.ndarray) -> np.ndarray:
    """(..., 3, 3) float64 frames from (..., 3) rot, tilt and psi."""
    rot, tilt, psi = np.moveaxis(np.radians(np.asarray(euler_deg, np.float64)), -1, 0)
    view = np.stack([np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)], -1)
    south = np.stack([np.cos(tilt) * np.cos(rot), np.cos(tilt) * np.sin(rot), -np.sin(tilt)], -1)
    east = np.cross(view, south)
    cos = np.cos(psi)[..., None]
    sin = np.sin(psi)[..., None]
    return np.stack([cos * south + sin * east, cos * east - sin * south, view], -2)


def euler_from_frames(frames: np.ndarray) -> np.ndarray:
    """(..., 3) rot, tilt and psi in degrees from (..., 3, 3) frames; exact at the poles too."""
    x, y, z = np.moveaxis(frames[..., 2, :], -1, 0)
    angles = np.degrees(np.stack([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), np.zeros_like(x)], -1))
    # Measuring psi against the frame that rot and tilt give absorbs whatever rot became at a pole.
    angles[..., 2] = in_plane_angles_deg(frames_from_euler(angles), frames)
    return angles


def haar_frames(count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, 3, 3) frames, uniform over all rotations."""
    rot, cos_tilt, psi = rng.uniform([-180, -1, -180], [180, 1, 180], (count, 3)).T
    return frames_from_euler(np.stack([rot, np.degrees(np.arccos(cos_tilt)), psi], -1))


def mirror_frames(frames: np.ndarray) -> np.ndarray:
    """The frames of the opposite views, whose images are the given ones with y sent to -y."""
    return frames * np.array([[1], [-1], [-1]], frames.dtype)


def view_angles_deg(
    frames: np.ndarray, neighbor_frames: np.ndarray, mirrored: np.ndarray | bool = False
) -> np.ndarray:
    """Angles, 0 to 180, between viewing directions. (..., 3, 3) frames and (...) flags broadcast."""
    cosine = np.einsum("...i,...i->...", frames[..., 2, :], neighbor_frames[..., 2, :])
    return np.degrees(np.arccos(np.clip(np.where(mirrored, -cosine, cosine), -1, 1)))


def in_plane_angles_deg(
    frames: np.ndarray, neighbor_frames: np.ndarray, mirrored: np.ndarray | bool = False
) -> np.ndarray:
    """The rotation, +x towards +y, that best aligns each neighbour's image, mirrored first, with its node's.

    (..., 3, 3) frames and (...) flags broadcast. This is the true value of a graph's `angles_deg`.
    """
    overlap = np.einsum("...ai,...bi->...ab", frames[..., :2, :], neighbor_frames[..., :2, :])
    sign = np.where(mirrored, -1, 1)
    sine = overlap[..., 1, 0] - sign * overlap[..., 0, 1]
    cosine = overlap[..., 0, 0] + sign * overlap[..., 1, 1]
    return np.degrees(np.arctan2(sine, cosine))
