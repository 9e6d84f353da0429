"""Orientations in 3D, as matrices and as RELION's Euler angles. See "Poses" in docs/conventions.md.

A *frame* is the (3, 3) rotation matrix that takes a point of the molecule to the image. Its rows are the
image's x axis, the image's y axis and the viewing direction, each in the molecule's coordinates.
"""

import numpy as np


def convert_euler_to_frames(euler_deg: np.ndarray) -> np.ndarray:
    """Convert (..., 3) Euler angles rot, tilt and psi into (..., 3, 3) float64 frames."""
    rot, tilt, psi = np.moveaxis(np.radians(np.asarray(euler_deg, np.float64)), -1, 0)
    # On a globe, rot is the longitude of the view and tilt is its angle from the north pole. At psi = 0, the
    # image's x axis points south and its y axis points east.
    view = np.stack([np.sin(tilt) * np.cos(rot), np.sin(tilt) * np.sin(rot), np.cos(tilt)], -1)
    south = np.stack([np.cos(tilt) * np.cos(rot), np.cos(tilt) * np.sin(rot), -np.sin(tilt)], -1)
    east = np.cross(view, south)
    cos_psi = np.cos(psi)[..., None]
    sin_psi = np.sin(psi)[..., None]
    x_axis = cos_psi * south + sin_psi * east
    y_axis = cos_psi * east - sin_psi * south
    return np.stack([x_axis, y_axis, view], -2)


def convert_frames_to_euler(frames: np.ndarray) -> np.ndarray:
    """Convert (..., 3, 3) frames into (..., 3) Euler angles rot, tilt and psi, in degrees."""
    x, y, z = np.moveaxis(frames[..., 2, :], -1, 0)
    rot = np.arctan2(y, x)
    tilt = np.arctan2(np.hypot(x, y), z)
    euler_deg = np.degrees(np.stack([rot, tilt, np.zeros_like(x)], -1))
    # At a pole, rot is arbitrary. Psi is measured against the frame that rot and tilt give, so the three
    # angles together are exact there too.
    euler_deg[..., 2] = find_in_plane_angles_deg(convert_euler_to_frames(euler_deg), frames)
    return euler_deg


def draw_uniform_frames(count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (count, 3, 3) frames uniformly from all rotations, which is the Haar measure."""
    rot_deg, cos_tilt, psi_deg = rng.uniform([-180, -1, -180], [180, 1, 180], (count, 3)).T
    tilt_deg = np.degrees(np.arccos(cos_tilt))
    return convert_euler_to_frames(np.stack([rot_deg, tilt_deg, psi_deg], -1))


def mirror_frames(frames: np.ndarray) -> np.ndarray:
    """Return the (..., 3, 3) frames of the opposite views. Their images are the same with y sent to -y."""
    return frames * np.array([[1], [-1], [-1]], frames.dtype)


def view_angles_deg(
    frames: np.ndarray, neighbor_frames: np.ndarray, mirrored: np.ndarray | bool = False
) -> np.ndarray:
    """Measure the angles between the viewing directions of pairs of frames, from 0 to 180 degrees.

    A neighbour that is `mirrored` counts with its opposite view. The (..., 3, 3) frames and the (...) flags
    broadcast against each other.
    """
    cosines = np.einsum("...i,...i->...", frames[..., 2, :], neighbor_frames[..., 2, :])
    cosines = np.where(mirrored, -cosines, cosines)
    return np.degrees(np.arccos(np.clip(cosines, -1, 1)))


def find_in_plane_angles_deg(
    frames: np.ndarray, neighbor_frames: np.ndarray, mirrored: np.ndarray | bool = False
) -> np.ndarray:
    """Find the rotation, from +x towards +y, that best lays each neighbour's image on that of `frames`.

    A neighbour that is `mirrored` has its y sent to -y first. The (..., 3, 3) frames and the (...) flags
    broadcast against each other. The result is the true value of a graph's `angles_deg`.
    """
    # Entry (a, b) is the inner product of the image's axis a with the neighbour's axis b.
    axis_products = np.einsum("...ai,...bi->...ab", frames[..., :2, :], neighbor_frames[..., :2, :])
    y_sign = np.where(mirrored, -1, 1)
    sine = axis_products[..., 1, 0] - y_sign * axis_products[..., 0, 1]
    cosine = axis_products[..., 0, 0] + y_sign * axis_products[..., 1, 1]
    return np.degrees(np.arctan2(sine, cosine))
