"""The nodes' ground truth: orientations in 3D, or points with frames on the paper's torus."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.imaging.geometry import haar_frames, in_plane_angles_deg, view_angles_deg

TORUS_MAJOR_RADIUS = 1.0
TORUS_MINOR_RADIUS = 0.2
UNKNOWN = -1
JUNK = 0


@dataclass(frozen=True)
class Orientations:
    """Orientations, whose viewing directions lie on the sphere."""

    frames: np.ndarray  # (n, 3, 3), as in imaging.geometry
    molecules: np.ndarray | None = None  # (n,) which molecule each node shows, from 1; or JUNK or UNKNOWN
    search_margin = 1  # the nearest in space are the nearest on the sphere

    @classmethod
    def uniform(cls, count: int, rng: np.random.Generator) -> "Orientations":
        return cls(haar_frames(count, rng))

    @property
    def count(self) -> int:
        return len(self.frames)

    def points(self) -> np.ndarray:
        """(n, 3) positions in space."""
        return self.frames[:, 2]

    def relations(
        self,
        nodes: np.ndarray,
        others: np.ndarray,
        mirrored: np.ndarray | bool = False,
        symmetry: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distances between pairs and the angles that align them, in degrees. Arguments broadcast.

        `symmetry` is a (3, 3) rotation of the molecule to apply to `nodes` first.
        """
        own = self.frames[nodes] if symmetry is None else self.frames[nodes] @ symmetry
        theirs = self.frames[others]
        return view_angles_deg(own, theirs, mirrored), in_plane_angles_deg(own, theirs, mirrored)

    def take(self, rows: np.ndarray) -> "Orientations":
        """The poses of these rows, where -1 gives an unknown one."""
        molecules = 1 if self.molecules is None else self.molecules[rows]
        return replace(self, frames=self.frames[rows], molecules=np.where(rows < 0, UNKNOWN, molecules))


@dataclass(frozen=True)
class Torus:
    """Points on the torus, each with a frame."""

    coordinates_deg: np.ndarray  # (n, 3): u around the tube, v around the hole, and the frame's angle
    molecules = None
    search_margin = 2  # the nearest on the surface are among twice as many nearest in space

    @classmethod
    def uniform(cls, count: int, rng: np.random.Generator) -> "Torus":
        """Uniform by area, so denser in u on the outside."""
        grid = np.linspace(0, 2 * np.pi, 4097)
        area_up_to = grid + TORUS_MINOR_RADIUS / TORUS_MAJOR_RADIUS * np.sin(grid)
        coordinates = rng.uniform(0, 2 * np.pi, (count, 3))
        coordinates[:, 0] = np.interp(coordinates[:, 0], area_up_to, grid)
        return cls(np.degrees(coordinates))

    @property
    def count(self) -> int:
        return len(self.coordinates_deg)

    def points(self) -> np.ndarray:
        u, v, _ = np.radians(self.coordinates_deg).T
        ring = TORUS_MAJOR_RADIUS + TORUS_MINOR_RADIUS * np.cos(u)
        return np.stack([ring * np.cos(v), ring * np.sin(v), TORUS_MINOR_RADIUS * np.sin(u)], axis=1)

    def relations(
        self,
        nodes: np.ndarray,
        others: np.ndarray,
        mirrored: np.ndarray | bool = False,
        symmetry: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """As for Orientations, with a length of 1 counted as one radian. A torus has no mirrors or symmetry.

        Geodesics have no closed form. The length is that of the path that is straight in u and v, which is
        close to the shortest for near points and too long for far ones.
        """
        own = self.coordinates_deg[nodes]
        theirs = self.coordinates_deg[others]
        du, dv, angles_deg = np.moveaxis(wrapped_deg(own - theirs), -1, 0)
        mean_cosine = np.cos(np.radians(theirs[..., 0] + du / 2)) * np.sinc(du / 360)
        ring = TORUS_MAJOR_RADIUS + TORUS_MINOR_RADIUS * mean_cosine
        return np.where(mirrored, 180, np.hypot(TORUS_MINOR_RADIUS * du, ring * dv)), angles_deg


Truth = Orientations | Torus


def wrapped_deg(angles_deg: np.ndarray) -> np.ndarray:
    """The same angles within [-180, 180)."""
    return (angles_deg + 180) % 360 - 180
