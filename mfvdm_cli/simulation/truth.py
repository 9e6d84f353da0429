"""The ground truth of a graph's nodes: orientations in 3D, or points with frames on a torus.

These are the two manifolds of section 5.1 of Fan and Zhao (2019). Both classes offer the same methods.
"""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.imaging.geometry import draw_uniform_frames, find_in_plane_angles_deg, view_angles_deg

# The torus has the radii of the paper's.
TORUS_MAJOR_RADIUS = 1.0
TORUS_MINOR_RADIUS = 0.2
# These stand in `Orientations.molecules` for a node whose truth is not known, and for one that is junk.
UNKNOWN = -1
JUNK = 0


@dataclass(frozen=True)
class Orientations:
    """The orientations of n nodes, whose viewing directions lie on the sphere."""

    frames: np.ndarray  # (n, 3, 3), as in imaging.geometry
    # (n,) which molecule each node shows, from 1, or else JUNK or UNKNOWN. None means that all show the same.
    molecules: np.ndarray | None = None
    # The k nearest nodes on the manifold are among this many times k nearest in space.
    search_margin = 1

    @classmethod
    def uniform(cls, count: int, rng: np.random.Generator) -> "Orientations":
        """Draw `count` orientations that are uniform over all rotations."""
        return cls(draw_uniform_frames(count, rng))

    @property
    def count(self) -> int:
        """The number of nodes."""
        return len(self.frames)

    def points(self) -> np.ndarray:
        """Return the nodes' (n, 3) positions in space, which are their viewing directions (equation 23)."""
        return self.frames[:, 2]

    def relations(
        self,
        nodes: np.ndarray,
        others: np.ndarray,
        mirrored: np.ndarray | bool = False,
        symmetry: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the angles between the views of pairs of nodes, and the in-plane angles that align them.

        Both are in degrees. `nodes` and `others` are rows, and broadcast with `mirrored`, which says whether
        the other image is mirrored first. `symmetry` is a (3, 3) rotation of the molecule that is applied to
        `nodes` first.
        """
        node_frames = self.frames[nodes]
        if symmetry is not None:
            node_frames = node_frames @ symmetry
        other_frames = self.frames[others]
        distances_deg = view_angles_deg(node_frames, other_frames, mirrored)
        return distances_deg, find_in_plane_angles_deg(node_frames, other_frames, mirrored)

    def take(self, rows: np.ndarray) -> "Orientations":
        """Return the truth of these rows. A row of -1 gives a node whose truth is unknown."""
        molecules = 1 if self.molecules is None else self.molecules[rows]
        return replace(self, frames=self.frames[rows], molecules=np.where(rows < 0, UNKNOWN, molecules))


@dataclass(frozen=True)
class Torus:
    """The positions of n nodes on the torus, each with an in-plane frame."""

    coordinates_deg: (
        np.ndarray
    )  # (n, 3) the angle u around the tube, v around the hole, and the frame's angle
    molecules = None
    # The k nearest nodes on the surface are among this many times k nearest in space.
    search_margin = 2

    @classmethod
    def uniform(cls, count: int, rng: np.random.Generator) -> "Torus":
        """Draw `count` points that are uniform by area, with uniform frames."""
        coordinates_rad = rng.uniform(0, 2 * np.pi, (count, 3))
        # The outside of the torus has more area, so u is drawn by inverting the area up to each u.
        u_grid_rad = np.linspace(0, 2 * np.pi, 4097)
        area_up_to_u = u_grid_rad + TORUS_MINOR_RADIUS / TORUS_MAJOR_RADIUS * np.sin(u_grid_rad)
        coordinates_rad[:, 0] = np.interp(coordinates_rad[:, 0], area_up_to_u, u_grid_rad)
        return cls(np.degrees(coordinates_rad))

    @property
    def count(self) -> int:
        """The number of nodes."""
        return len(self.coordinates_deg)

    def points(self) -> np.ndarray:
        """Return the nodes' (n, 3) positions in space, by equation 24 of Fan and Zhao (2019)."""
        u, v, _ = np.radians(self.coordinates_deg).T
        distance_from_axis = TORUS_MAJOR_RADIUS + TORUS_MINOR_RADIUS * np.cos(u)
        x = distance_from_axis * np.cos(v)
        y = distance_from_axis * np.sin(v)
        z = TORUS_MINOR_RADIUS * np.sin(u)
        return np.stack([x, y, z], axis=1)

    def relations(
        self,
        nodes: np.ndarray,
        others: np.ndarray,
        mirrored: np.ndarray | bool = False,
        symmetry: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distances between pairs of nodes, and the angles that align their frames.

        Both are in degrees, with a length of 1 counted as one radian. A torus has no mirror images, so a
        pair that is marked `mirrored` is 180 degrees apart. `symmetry` is ignored.

        Geodesics on a torus have no closed form. The distance is the length of the path that is straight in
        u and v, which is close to the shortest for near points and too long for far ones.
        """
        other_coordinates_deg = self.coordinates_deg[others]
        differences_deg = wrap_deg(self.coordinates_deg[nodes] - other_coordinates_deg)
        du_deg, dv_deg, angles_deg = np.moveaxis(differences_deg, -1, 0)
        middle_u_rad = np.radians(other_coordinates_deg[..., 0] + du_deg / 2)
        mean_cosine_of_u = np.cos(middle_u_rad) * np.sinc(du_deg / 360)
        mean_distance_from_axis = TORUS_MAJOR_RADIUS + TORUS_MINOR_RADIUS * mean_cosine_of_u
        distances_deg = np.hypot(TORUS_MINOR_RADIUS * du_deg, mean_distance_from_axis * dv_deg)
        return np.where(mirrored, 180, distances_deg), angles_deg


Truth = Orientations | Torus


def wrap_deg(angles_deg: np.ndarray) -> np.ndarray:
    """Wrap angles in degrees into the range [-180, 180)."""
    return (angles_deg + 180) % 360 - 180
