"""Bodies that consist of point masses, from which simulated molecules and junk are built."""

from collections.abc import Sequence
from dataclasses import dataclass

import finufft
import numpy as np
from scipy import fft

from mfvdm_cli.volume.projection import Projector

# Voxels that are fainter than this share of the highest density are solvent.
_SOLVENT_THRESHOLD = 0.05


@dataclass(frozen=True)
class Beads:
    """A body that consists of k point masses. Its lengths are in pixels or in Å, as its maker says."""

    positions: np.ndarray  # (k, 3)
    masses: np.ndarray  # (k,) what each bead adds to the sum of a projection

    @classmethod
    def from_map(cls, projector: Projector, gain: float) -> "Beads":
        """Make a bead of each voxel of a map's molecule, in pixels. Projections are multiplied by `gain`."""
        density = projector.density.real
        is_molecule = np.abs(density) > _SOLVENT_THRESHOLD * np.abs(density).max()
        positions = (np.argwhere(is_molecule) - len(density) // 2) * projector.voxel_size_px
        return cls(positions, density[is_molecule] * gain * projector.voxel_size_px**3)

    @property
    def centred(self) -> np.ndarray:
        """The (k, 3) positions relative to the centre of mass."""
        return self.positions - np.average(self.positions, axis=0, weights=np.abs(self.masses))

    @property
    def gyration_radius(self) -> float:
        """The root mean square distance of the mass from its centre."""
        squared_radii = np.sum(self.centred**2, axis=1)
        return float(np.sqrt(np.average(squared_radii, weights=np.abs(self.masses))))

    @property
    def radius(self) -> float:
        """The distance from the centre of mass within which all but a hundredth of the mass lies."""
        distances = np.linalg.norm(self.centred, axis=1)
        return float(np.quantile(distances, 0.99, weights=np.abs(self.masses), method="inverted_cdf"))

    @classmethod
    def joined(cls, parts: Sequence["Beads"]) -> "Beads":
        """Make one body of several, which stay where they are."""
        positions = np.concatenate([part.positions for part in parts])
        return cls(positions, np.concatenate([part.masses for part in parts]))

    def __getitem__(self, rows: np.ndarray) -> "Beads":
        return Beads(self.positions[rows], self.masses[rows])

    def placed(self, frame: np.ndarray | None = None, centre: np.ndarray | float = 0.0) -> "Beads":
        """Return the body turned by a (3, 3) frame about its centre of mass, which moves to `centre`."""
        turned = self.centred if frame is None else self.centred @ frame.T
        return Beads(turned + centre, self.masses)

    def scaled(self, factor: float) -> "Beads":
        """Return the body magnified by this factor, at the same density."""
        return Beads(self.positions * factor, self.masses * factor**3)

    def coarsened(self, spacing: float) -> "Beads":
        """Merge the beads in each cell of a grid of this spacing into one, at their centre of mass."""
        cells = np.floor((self.positions - self.positions.min(axis=0)) / spacing).astype(np.int64)
        cell_numbers = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
        cell_of_bead = np.unique(cell_numbers, return_inverse=True)[1]
        masses = np.bincount(cell_of_bead, self.masses)
        moments = [np.bincount(cell_of_bead, self.masses * coordinate) for coordinate in self.positions.T]
        return Beads(np.column_stack(moments) / masses[:, None], masses)

    def project(self, side_px: int) -> np.ndarray:
        """Project a body in pixels along the last axis, as (side, side) around its centre of mass."""
        y, x = np.ascontiguousarray(self.centred[:, :2].T) * (2 * np.pi / side_px)
        spectrum = finufft.nufft2d1(
            y, x, self.masses.astype(complex), (side_px, side_px), eps=1e-3, isign=-1, modeord=1, nthreads=1
        )
        return fft.fftshift(fft.ifft2(spectrum).real).astype(np.float32)
