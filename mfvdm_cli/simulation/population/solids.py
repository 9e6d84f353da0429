"""Simple solids as beads, and the random numbers that all parts of the population use."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.simulation.beads import Beads

# Protein holds so many atoms in a cubic Å, without hydrogen.
PROTEIN_DENSITY = 0.058


def draw_log_uniform(lowest: float, highest: float, rng: np.random.Generator) -> float:
    """Draw a number whose logarithm is uniform, so that every doubling of the range is as likely."""
    return float(np.exp(rng.uniform(np.log(lowest), np.log(highest))))


def draw_frame(rng: np.random.Generator) -> np.ndarray:
    """Draw one (3, 3) rotation matrix."""
    return draw_uniform_frames(1, rng)[0]


def draw_smooth_field(shape: tuple[int, ...], sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Draw a periodic Gaussian random field of variance 1, blurred over `sigma` grid points."""
    field = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), sigma, mode="wrap")
    return (field - field.mean()) / field.std()


def fill_solid(
    half_widths_angstrom: np.ndarray, spacing_angstrom: float, density: Callable[[np.ndarray], np.ndarray]
) -> Beads:
    """Make a bead of each point of a grid at which a solid has some density.

    The grid reaches (3,) half widths from the origin. `density` gets its (nx, ny, nz, 3) points in units of
    those half widths, and returns (nx, ny, nz) densities in units of protein's.
    """
    counts = np.maximum(np.ceil(2 * half_widths_angstrom / spacing_angstrom), 3).astype(int)
    axes = [((2 * np.arange(count) + 1) / count - 1).astype(np.float32) for count in counts]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    densities = np.asarray(density(points), np.float32)
    is_filled = densities > 0
    if not is_filled.any():
        is_filled = np.ones_like(is_filled)
        densities = np.full_like(densities, 0.01)
    cell_angstrom3 = np.prod(2 * half_widths_angstrom / counts)
    masses = PROTEIN_DENSITY * cell_angstrom3 * densities[is_filled]
    return Beads(points[is_filled] * half_widths_angstrom, masses)


def make_ellipsoid(
    semi_axes_angstrom: np.ndarray, spacing_angstrom: float, wall_share: float = 1.0, core_density: float = 0
) -> Beads:
    """Make an ellipsoid with a wall as dense as protein, whose thickness is this share of its radius."""

    def density(points: np.ndarray) -> np.ndarray:
        radii = np.linalg.norm(points, axis=-1)
        return np.select([radii > 1, radii >= 1 - wall_share], [0, 1], core_density)

    return fill_solid(semi_axes_angstrom, spacing_angstrom, density)


def make_bilayer_disc(radii_angstrom: np.ndarray, spacing_angstrom: float, rim_density: float) -> Beads:
    """Make a nanodisc in the xy plane with (2,) radii: two sheets of head groups, and a rim of protein."""

    def density(points: np.ndarray) -> np.ndarray:
        radii = np.hypot(points[..., 0], points[..., 1])
        is_head_group = np.abs(points[..., 2]) > 0.55
        return np.select([radii > 1, radii > 0.82, is_head_group], [0, rim_density, 1], 0.05)

    half_thickness_angstrom = 24
    return fill_solid(np.append(radii_angstrom, half_thickness_angstrom), spacing_angstrom, density)


def make_tube(
    radius_angstrom: float, length_angstrom: float, spacing_angstrom: float, wall_share: float = 1.0
) -> Beads:
    """Make a smooth tube along z, whose wall is this share of its radius thick."""

    def density(points: np.ndarray) -> np.ndarray:
        radii = np.hypot(points[..., 0], points[..., 1])
        return (radii <= 1) & (radii >= 1 - wall_share)

    half_widths_angstrom = np.array([radius_angstrom, radius_angstrom, length_angstrom / 2])
    return fill_solid(half_widths_angstrom, spacing_angstrom, density)
