"""The density that an atomic model shows against ice."""

from dataclasses import dataclass
from functools import cached_property

import finufft
import numpy as np
from scipy import fft

from mfvdm_cli.volume.backprojection import frequency_radii

# Babinet's principle: the molecule displaces ice, which scatters about two thirds as much and has no detail.
_ICE_SHARE = 2 / 3
_ICE_B_ANGSTROM2 = 200.0
_ATOM_B_ANGSTROM2 = 80.0  # as in an unsharpened map of about 3 Å


@dataclass(frozen=True)
class Atoms:
    positions_angstrom: np.ndarray  # (n, 3) x, y, z
    scattering: np.ndarray  # (n,) each atom's electron scattering factor at zero angle

    @cached_property
    def centred_angstrom(self) -> np.ndarray:
        """(n, 3) about the centre of mass."""
        return self.positions_angstrom - np.average(self.positions_angstrom, axis=0, weights=self.scattering)

    @cached_property
    def diameter_angstrom(self) -> float:
        """Of the sphere about the centre of mass that holds every atom, and its blur."""
        return 2 * float(np.linalg.norm(self.centred_angstrom, axis=1).max()) + 6

    def density(self, size: int, voxel_size_angstrom: float) -> np.ndarray:
        """Draw a (size, size, size) float32 map [z, y, x], with the centre of mass on voxel size // 2.

        Atoms outside it are left out, since they would wrap round.
        """
        places = self.centred_angstrom / voxel_size_angstrom + size // 2
        is_inside = ((places >= 0) & (places < size)).all(axis=1)
        if not is_inside.any():
            return np.zeros((size,) * 3, np.float32)
        x, y, z = np.ascontiguousarray(places[is_inside].T * (2 * np.pi / size), np.float32)
        strengths = self.scattering[is_inside].astype(np.complex64)
        spectrum = finufft.nufft3d1(
            z, y, x, strengths, (size,) * 3, eps=1e-3, isign=-1, modeord=1, upsampfac=1.25, nthreads=1
        )
        squares = (frequency_radii(size) / voxel_size_angstrom) ** 2 / 4
        gains = np.exp(-_ATOM_B_ANGSTROM2 * squares) * (1 - _ICE_SHARE * np.exp(-_ICE_B_ANGSTROM2 * squares))
        gains[frequency_radii(size) >= 0.5] = 0
        return fft.irfftn(spectrum[:, :, : size // 2 + 1] * gains, (size,) * 3).astype(np.float32)
