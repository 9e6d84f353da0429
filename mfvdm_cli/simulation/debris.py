"""Simulated junk of no fixed shape, made of the same matter as the molecule. No two pieces are alike.

See `--debris` under "Hard data" in docs/simulate.md.
"""

import numpy as np
from scipy import fft, ndimage

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.simulation.beads import Beads

_CHAIN_BEADS = 1500
_SHELL_BEADS = 4000
# A collapsed chain crosses its globule about this many times.
_CHAIN_CROSSINGS = 12
# The beads of chains and shells are blurred by this much. Those of fragments are a map's voxels, and are
# smooth already.
_BEAD_SIGMA_PX = 0.8


def draw_debris_image(molecule: Beads, side_px: int, rng: np.random.Generator) -> np.ndarray:
    """Draw a (side, side) projection of a collapsed chain, a fragment, an aggregate or a hollow shell.

    The four kinds are equally likely. The piece is centred on pixel side // 2.
    """
    draw_piece = (draw_collapsed_chain, draw_fragment, draw_aggregate, draw_shell)[rng.integers(4)]
    image = draw_piece(molecule, rng).project(side_px)
    if draw_piece in (draw_collapsed_chain, draw_shell):
        return ndimage.gaussian_filter(image, _BEAD_SIGMA_PX)
    return image


def draw_collapsed_chain(molecule: Beads, rng: np.random.Generator) -> Beads:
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


def draw_fragment(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Draw a quarter to two thirds of the molecule's mass, cut off by any plane and seen from any side."""
    cut_frame, view_frame = draw_uniform_frames(2, rng)
    order_along_cut = np.argsort(molecule.positions @ cut_frame[0])
    running_mass = np.cumsum(np.abs(molecule.masses[order_along_cut]))
    wanted_mass = rng.uniform(1 / 4, 2 / 3) * running_mass[-1]
    kept = order_along_cut[: 1 + np.searchsorted(running_mass, wanted_mass)]
    return Beads(molecule.positions[kept] @ view_frame, molecule.masses[kept])


def draw_aggregate(molecule: Beads, rng: np.random.Generator) -> Beads:
    """Draw three to six fragments along a random walk, so that each touches the one before."""
    fragments = [draw_fragment(molecule, rng) for _ in range(rng.integers(3, 7))]
    unit_steps = draw_uniform_frames(len(fragments), rng)[:, 0]
    centres = np.cumsum(unit_steps, axis=0) * molecule.gyration_radius
    return Beads.joined(
        [fragment.placed(centre=centre) for fragment, centre in zip(fragments, centres, strict=True)]
    )


def draw_shell(molecule: Beads, rng: np.random.Generator) -> Beads:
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
    unscaled_radius = Beads(positions, masses).gyration_radius
    return Beads(positions * relative_radius * molecule.gyration_radius / unscaled_radius, masses)
