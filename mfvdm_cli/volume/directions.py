"""The directions that a map is projected in, and the 3D poses that matches to those projections mean."""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.geometry import frames_from_euler, haar_frames, mirror_frames
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.volume.coverage import half_sphere

_OFF_AXIS = np.array([0.11, 0.23, 0.97])  # lies on no axis or mirror plane of any group
_FEWEST_DISTINCT = 28  # views; two vectors of the search hold them, so fewer would save little
_SAME_POSE_DEG = 15.0  # poses this close are one peak of the posterior


def distinct_frames(
    views: float, group: np.ndarray, rng: np.random.Generator, most: float = np.inf
) -> np.ndarray:
    """(D, 3, 3) as close as so many `views` on a half sphere, but only one of the copies under a group.

    D is about `most` at the most. The lattice is turned at random, so that no map can grow into its gaps.
    """
    lattice = half_sphere(len(group) * round(np.clip(views / len(group), _FEWEST_DISTINCT, most)))
    lattice = np.concatenate([lattice, -lattice]) @ haar_frames(1, rng)[0]
    centres = np.concatenate([group @ _OFF_AXIS, group @ -_OFF_AXIS])
    x, y, z = lattice[(lattice @ centres.T).argmax(axis=1) == 0].T
    angles_rad = np.column_stack([np.arctan2(y, x), np.arccos(np.clip(z, -1, 1)), np.zeros(len(z))])
    return frames_from_euler(np.degrees(angles_rad))


def turned_frames(frames: np.ndarray, mirrored: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """(..., 3, 3) the frames of projections that were mirrored, then turned from +x towards +y."""
    x, y, view = np.moveaxis(np.where(mirrored[..., None, None], mirror_frames(frames), frames), -2, 0)
    cos = np.cos(angles_rad)[..., None]
    sin = np.sin(angles_rad)[..., None]
    return np.stack([cos * x - sin * y, sin * x + cos * y, view], axis=-2)


class SpacePoses(NamedTuple):
    """The likeliest pose of each of n images."""

    labels: np.ndarray  # (n,) its map
    frames: np.ndarray  # (n, 3, 3) float32
    origins_px: np.ndarray  # (n, 2)
    probabilities: np.ndarray  # (n,) that map and frame are about right

    @classmethod
    def empty(cls, count: int) -> "SpacePoses":
        floats = (np.zeros((count, *shape), np.float32) for shape in ((3, 3), (2,), ()))
        return cls(np.zeros(count, np.int32), *floats)

    def assign(self, rows: np.ndarray, other: "SpacePoses") -> None:
        for part, values in zip(self, other, strict=True):
            part[rows] = values

    def of(self, rows: slice | np.ndarray) -> "SpacePoses":
        return SpacePoses(*(part[rows] for part in self))


def likeliest_poses(matches: Matches, frames: np.ndarray, group: np.ndarray) -> SpacePoses:
    """The mean of the heaviest peak among each image's poses, which is finer than the lattice of views.

    Template t is the projection of map t // D in frame t % D of the (D, 3, 3) frames.
    """
    (n, count) = matches.weights.shape
    rows = np.arange(len(matches))
    labels, views = np.divmod(matches.templates, len(frames))
    poses = turned_frames(frames.astype(np.float32)[views], matches.mirrored, matches.angles_rad)
    copies = (poses[:, :, None] @ group.astype(np.float32)).reshape(n, -1, 9)
    traces = (poses.reshape(n, count, 9) @ copies.transpose(0, 2, 1)).reshape(n, count, count, len(group))
    gaps = (3 - traces.max(axis=3)) / np.radians(_SAME_POSE_DEG) ** 2  # about the squared angle, in that unit
    weights = matches.weights[:, None] * np.exp(-(gaps**2))
    shares = np.einsum("nt,nst->ns", matches.weights, labels[:, :, None] == labels[:, None])
    best = (weights.sum(axis=2) * shares).argmax(axis=1)
    weights = weights[rows, best]
    label = labels[rows, best]
    nearest = copies.reshape(n, count, -1, 9)[
        rows[:, None], np.arange(count), traces[rows, best].argmax(axis=2)
    ]
    left, _, right = np.linalg.svd(np.einsum("nt,ntx->nx", weights, nearest).reshape(n, 3, 3))
    centres_px = np.einsum("nt,ntx->nx", weights, matches.pose_origins_px) / weights.sum(
        axis=1, keepdims=True
    )
    # The matcher's own centre lies between those that it tried, but belongs to the first pose.
    origins_px = np.where(gaps[rows, best, :1] < 1, matches.origins_px, centres_px)
    return SpacePoses(label, left @ right, origins_px, np.sum(weights * (labels == label[:, None]), axis=1))
