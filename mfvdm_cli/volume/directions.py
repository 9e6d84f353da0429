"""The directions in which a map is projected, and the 3D poses that follow from matches to the projections.

The matcher tries every in-plane rotation and the mirror image by itself. A map therefore needs to be
projected only over half of the sphere of views, and only over the part that its point group does not repeat.
See "Refinement" in docs/maps.md.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.geometry import convert_euler_to_frames, draw_uniform_frames, mirror_frames
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.volume.coverage import spread_over_half_sphere

# This direction lies on no axis or mirror plane of any group, so all of its symmetry copies differ.
_GENERAL_DIRECTION = np.array([0.11, 0.23, 0.97])
# Two of the search's SIMD vectors hold this many views, so fewer would save little time.
_MIN_DISTINCT_VIEWS = 28
# Poses that lie this close together belong to one peak of the posterior.
_SAME_PEAK_DEG = 15.0


class SpacePoses(NamedTuple):
    """One 3D pose for each of n images."""

    labels: np.ndarray  # (n,) the map that the image shows, from 0
    frames: np.ndarray  # (n, 3, 3) float32
    origins_px: np.ndarray  # (n, 2)
    probabilities: np.ndarray  # (n,) the probability that the map and the frame are about right

    @classmethod
    def allocate(cls, count: int) -> "SpacePoses":
        """Return zeros for `count` images, which `assign` then fills."""
        return cls(
            labels=np.zeros(count, np.int32),
            frames=np.zeros((count, 3, 3), np.float32),
            origins_px=np.zeros((count, 2), np.float32),
            probabilities=np.zeros(count, np.float32),
        )

    def assign(self, rows: np.ndarray, other: "SpacePoses") -> None:
        """Write `other` into these rows in place. Only whoever allocated the arrays may do so."""
        for array, values in zip(self, other, strict=True):
            array[rows] = values

    def take(self, rows: slice | np.ndarray) -> "SpacePoses":
        """Return the poses of some of the images."""
        return SpacePoses(*(array[rows] for array in self))


def draw_view_lattice(
    view_count: float, group: np.ndarray, rng: np.random.Generator, max_distinct: float = np.inf
) -> np.ndarray:
    """Draw (D, 3, 3) frames whose views cover the group's asymmetric unit evenly.

    The views lie as close together as `view_count` views on a half sphere would, unless that makes D much
    larger than `max_distinct`. The lattice is rotated at random, so that no map can grow into its gaps.
    """
    distinct_count = round(np.clip(view_count / len(group), _MIN_DISTINCT_VIEWS, max_distinct))
    upper_half = spread_over_half_sphere(len(group) * distinct_count)
    lattice = np.concatenate([upper_half, -upper_half]) @ draw_uniform_frames(1, rng)[0]
    # The asymmetric unit holds the views that are nearer to one general direction than to any of its copies.
    unit_centres = np.concatenate([group @ _GENERAL_DIRECTION, group @ -_GENERAL_DIRECTION])
    is_in_first_unit = (lattice @ unit_centres.T).argmax(axis=1) == 0
    x, y, z = lattice[is_in_first_unit].T
    rot_rad = np.arctan2(y, x)
    tilt_rad = np.arccos(np.clip(z, -1, 1))
    psi_rad = np.zeros(len(z))
    return convert_euler_to_frames(np.degrees(np.column_stack([rot_rad, tilt_rad, psi_rad])))


def rotate_frames_in_plane(frames: np.ndarray, mirrored: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """Return the (..., 3, 3) frames of projections that were mirrored, and then rotated from +x towards +y.

    `mirrored` and `angles_rad` have one entry for each of the (..., 3, 3) `frames`.
    """
    frames = np.where(mirrored[..., None, None], mirror_frames(frames), frames)
    x_axis, y_axis, view = np.moveaxis(frames, -2, 0)
    cos = np.cos(angles_rad)[..., None]
    sin = np.sin(angles_rad)[..., None]
    return np.stack([cos * x_axis - sin * y_axis, sin * x_axis + cos * y_axis, view], axis=-2)


def estimate_poses(matches: Matches, frames: np.ndarray, group: np.ndarray) -> SpacePoses:
    """Estimate each image's 3D pose, as the mean of the heaviest peak among its T weighted matches.

    That mean is finer than the lattice of views. Template t must be the projection of map t // D in frame
    t % D of the (D, 3, 3) `frames`.
    """
    image_count, pose_count = matches.weights.shape
    rows = np.arange(image_count)
    labels, views = np.divmod(matches.templates, len(frames))
    pose_frames = rotate_frames_in_plane(
        frames.astype(np.float32)[views], matches.mirrored, matches.angles_rad
    )

    # Compare every two poses of an image, over all symmetry copies of the second. The inner product of two
    # frames is the trace of the rotation between them, and 3 less that trace is about the squared angle.
    copies = (pose_frames[:, :, None] @ group.astype(np.float32)).reshape(image_count, -1, 9)
    traces = pose_frames.reshape(image_count, pose_count, 9) @ copies.transpose(0, 2, 1)
    traces = traces.reshape(image_count, pose_count, pose_count, len(group))
    squared_gaps = (3 - traces.max(axis=3)) / np.radians(_SAME_PEAK_DEG) ** 2  # in squared widths of a peak

    # Each pose is tried as the centre of a peak. The peak counts for the weight of the poses near it, in
    # whichever map, times the image's whole weight in the centre's own map.
    weights_near = matches.weights[:, None] * np.exp(-(squared_gaps**2))
    is_same_map = labels[:, :, None] == labels[:, None]
    map_weights = np.einsum("nt,nst->ns", matches.weights, is_same_map)
    peak_centres = (weights_near.sum(axis=2) * map_weights).argmax(axis=1)
    peak_weights = weights_near[rows, peak_centres]
    peak_labels = labels[rows, peak_centres]

    nearest_symmetries = traces[rows, peak_centres].argmax(axis=2)
    copies = copies.reshape(image_count, pose_count, len(group), 9)
    nearest_copies = copies[rows[:, None], np.arange(pose_count), nearest_symmetries]
    mean_frames = _average_frames(nearest_copies, peak_weights)

    summed_origins_px = np.einsum("nt,ntx->nx", peak_weights, matches.pose_origins_px)
    mean_origins_px = summed_origins_px / peak_weights.sum(axis=1, keepdims=True)
    # The matcher's own origin is finer than those that it tried, but it belongs to the first pose.
    peak_has_first_pose = squared_gaps[rows, peak_centres, :1] < 1
    origins_px = np.where(peak_has_first_pose, matches.origins_px, mean_origins_px)

    probabilities = np.sum(peak_weights * (labels == peak_labels[:, None]), axis=1)
    return SpacePoses(peak_labels, mean_frames, origins_px, probabilities)


def _average_frames(flat_frames: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the (n, 3, 3) rotations that are nearest to the weighted sums of (n, T, 9) flattened frames."""
    sums = np.einsum("nt,ntx->nx", weights, flat_frames).reshape(len(weights), 3, 3)
    left, _, right = np.linalg.svd(sums)
    return left @ right
