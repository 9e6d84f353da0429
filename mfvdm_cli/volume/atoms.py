"""The density that an atomic model shows against ice; see "Atomic models" in docs/simulate.md."""

from dataclasses import dataclass
from functools import cached_property

import finufft
import numpy as np
from scipy import fft

from mfvdm_cli.volume.backprojection import compute_frequency_radii

# By Babinet's principle, the contrast is that of the molecule less that of the ice which it displaces. The
# ice scatters about two thirds as much as protein, and has no detail, which a large B factor expresses.
_ICE_SCATTERING_SHARE = 2 / 3
_ICE_B_FACTOR_ANGSTROM2 = 200.0
# This B factor blurs the atoms as they are blurred in an unsharpened map of about 3 Å.
_ATOM_B_FACTOR_ANGSTROM2 = 80.0
# The blurred atoms make the molecule wider by this much than the centres of its atoms do.
_BLUR_WIDTH_ANGSTROM = 6


@dataclass(frozen=True)
class Atoms:
    """The n atoms of a model."""

    positions_angstrom: np.ndarray  # (n, 3) x, y, z
    scattering: np.ndarray  # (n,) each atom's electron scattering factor at zero angle

    @cached_property
    def centred_angstrom(self) -> np.ndarray:
        """The (n, 3) positions relative to the centre of mass, where an atom's mass is its scattering."""
        centre_angstrom = np.average(self.positions_angstrom, axis=0, weights=self.scattering)
        return self.positions_angstrom - centre_angstrom

    @cached_property
    def diameter_angstrom(self) -> float:
        """The diameter of the sphere about the centre of mass that holds every atom and its blur."""
        radius_angstrom = float(np.linalg.norm(self.centred_angstrom, axis=1).max())
        return 2 * radius_angstrom + _BLUR_WIDTH_ANGSTROM

    def density(self, size: int, voxel_size_angstrom: float) -> np.ndarray:
        """Draw a (size, size, size) float32 map [z, y, x], with the centre of mass on voxel size // 2.

        Atoms outside the map are left out, since they would wrap round.
        """
        shape = (size, size, size)
        positions_px = self.centred_angstrom / voxel_size_angstrom + size // 2
        is_inside = ((positions_px >= 0) & (positions_px < size)).all(axis=1)
        if not is_inside.any():
            return np.zeros(shape, np.float32)
        x, y, z = np.ascontiguousarray(positions_px[is_inside].T * (2 * np.pi / size), np.float32)
        strengths = self.scattering[is_inside].astype(np.complex64)
        spectrum = finufft.nufft3d1(
            z, y, x, strengths, shape, eps=1e-3, isign=-1, modeord=1, upsampfac=1.25, nthreads=1
        )
        cycles_per_voxel = compute_frequency_radii(size)
        envelope = compute_atom_envelope(cycles_per_voxel / voxel_size_angstrom)
        envelope[cycles_per_voxel >= 0.5] = 0
        return fft.irfftn(spectrum[:, :, : size // 2 + 1] * envelope, shape).astype(np.float32)


def compute_atom_envelope(cycles_per_angstrom: np.ndarray) -> np.ndarray:
    """Return the filter that turns point atoms into blurred atoms less the ice that they displace."""
    # A B factor damps the frequency k, in cycles per Å, by exp(-B k² / 4).
    decay_per_b_factor = cycles_per_angstrom**2 / 4
    envelope = np.exp(-_ATOM_B_FACTOR_ANGSTROM2 * decay_per_b_factor)
    return envelope * (1 - _ICE_SCATTERING_SHARE * np.exp(-_ICE_B_FACTOR_ANGSTROM2 * decay_per_b_factor))
