"""Simulated junk of no fixed shape, made of the same matter as the molecule. No two pieces are alike.

See `--debris` under "Hard data" in docs/simulate.md.
"""

from dataclasses import dataclass

import finufft
import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.volume.projection import Projector

# Voxels that are fainter than this share of the highest density are solvent.
_SOLVENT_THRESHOLD = 0.05
_CHAIN_BEADS = 1500
_SHELL_BEADS = 4000
# A collapsed chain crosses its globule about this many times.
_CHAIN_CROSSINGS = 12
# The beads of chains and shells are blurred by this much. Those of fragments are a map's voxels, and are
# smooth already.
_BEAD_SIGMA_PX = 0.8


@dataclass(frozen=True)
class Beads:
    """A body that consists of k point masses."""

    positions_px: np.ndarray  # (k, 3)
    masses: np.ndarray  # (k,) what each bead adds to the sum of an image's pixels

    @classmethod
    def from_map(cls, projector: Projector, gain: float) -> "Beads":
        """Make a bead of each voxel of a map's molecule, whose projections are multiplied by `gain`."""
        density = projector.density.real
        is_molecule = np.abs(density) > _SOLVENT_THRESHOLD * np.abs(density).max()
        positions_px = (np.argwhere(is_molecule) - len(density) // 2) * projector.voxel_size_px
        return cls(positions_px, density[is_molecule] * gain * projector.voxel_size_px**3)

    @property
    def centred_px(self) -> np.ndarray:
        """The (k, 3) positions relative to the centre of mass."""
        return self.positions_px - np.average(self.positions_px, axis=0, weights=np.abs(self.masses))

    @property
    def gyration_radius_px(self) -> float:
        """The root mean square distance of the mass from its centre."""
        squared_radii = np.sum(self.centred_px**2, axis=1)
        return float(np.sqrt(np.average(squared_radii, weights=np.abs(self.masses))))

    def project(self, side_px: int) -> np.ndarray:
        """Return the (side, side) projection along the last axis, with the centre of mass in its middle."""
        y, x = np.ascontiguousarray(self.centred_px[:, :2].T) * (2 * np.pi / side_px)
        spectrum = finufft.nufft2d1(
            y, x, self.masses.astype(complex), (side_px, side_px), eps=1e-3, isign=-1, modeord=1, nthreads=1
        )
        return fft.fftshift(fft.ifft2(spectrum).real).astype(np.float32)


def draw_debris_image(molecule: Beads, side_px: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a (side, side) projection of a collapsed chain, a fragment, an aggregate or a hollow shell.

    The four kinds are equally likely. The piece is centred on pixel side // 2.
    """
    draw_piece = (_draw_collapsed_chain, _draw_fragment, _draw_aggregate, _draw_shell)[rng.integers(4)]
    image = draw_piece(molecule, rng).project(side_px)
    if draw_piece in (_draw_collapsed_chain, _draw_shell):
        return ndimage.gaussian_filter(image, _BEAD_SIGMA_PX)
    return image


def _draw_collapsed_chain(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Draw a closed random curve that has about the molecule's size, and about its mass or somewhat less."""
    # The curve is a Fourier series with random amplitudes, which fall off beyond the number of crossings.
    harmonics = np.arange(_CHAIN_BEADS // 2 + 1)[:, None]
    complex_normals = rng.normal(size=(len(harmonics), 3, 2)) @ [1, 1j]
    amplitudes = complex_normals / (1 + (harmonics / _CHAIN_CROSSINGS) ** 2)
    stretched = fft.irfft(amplitudes, axis=0) * rng.uniform(0.7, 1.3, 3)
    positions = stretched @ draw_uniform_frames(1, rng)[0]
    relative_radius = rng.uniform(0.8, 1.2)
    relative_mass = rng.uniform(0.6, 1.2)
    return _scale_to_molecule(positions, molecule, relative_radius, relative_mass)


def _draw_fragment(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Draw a quarter to two thirds of the molecule's mass, cut off by any plane and seen from any side."""
    cut_frame, view_frame = draw_uniform_frames(2, rng)
    order_along_cut = np.argsort(molecule.positions_px @ cut_frame[0])
    running_mass = np.cumsum(np.abs(molecule.masses[order_along_cut]))
    wanted_mass = rng.uniform(1 / 4, 2 / 3) * running_mass[-1]
    kept = order_along_cut[: 1 + np.searchsorted(running_mass, wanted_mass)]
    return Beads(molecule.positions_px[kept] @ view_frame, molecule.masses[kept])


def _draw_aggregate(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Draw three to six fragments along a random walk, so that each touches the one before."""
    fragments = [_draw_fragment(molecule, rng) for _ in range(rng.integers(3, 7))]
    unit_steps = draw_uniform_frames(len(fragments), rng)[:, 0]
    centres_px = np.cumsum(unit_steps, axis=0) * molecule.gyration_radius_px
    positions_px = [
        fragment.centred_px + centre_px for fragment, centre_px in zip(fragments, centres_px, strict=True)
    ]
    masses = [fragment.masses for fragment in fragments]
    return Beads(np.concatenate(positions_px), np.concatenate(masses))


def _draw_shell(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Draw a hollow ellipsoid, like an empty micelle or a small vesicle. Its mass grows with its area."""
    # A golden spiral spreads the beads evenly over a sphere.
    steps = np.arange(_SHELL_BEADS)
    heights = (2 * steps + 1) / _SHELL_BEADS - 1
    azimuths = np.exp(1j * np.pi * (3 - np.sqrt(5)) * steps)
    in_plane = np.sqrt(1 - heights**2) * azimuths
    sphere = np.column_stack([in_plane.real, in_plane.imag, heights])
    ellipsoid = sphere * rng.uniform(0.75, 1.25, 3)
    relative_radius = rng.uniform(0.6, 1.4)
    positions = ellipsoid @ draw_uniform_frames(1, rng)[0]
    return _scale_to_molecule(positions, molecule, relative_radius, relative_mass=relative_radius**2)


def _scale_to_molecule(
    positions: np.ndarray, molecule: Beads, relative_radius: float, relative_mass: float
) -> Beads:
    """Scale equal beads at (k, 3) positions to multiples of the molecule's gyration radius and mass."""
    masses = np.full(len(positions), relative_mass * molecule.masses.sum() / len(positions))
    unscaled_radius = Beads(positions, masses).gyration_radius_px
    return Beads(positions * relative_radius * molecule.gyration_radius_px / unscaled_radius, masses)
