"""Draws 3D maps as surfaces and projections, and values on a sphere as a coloured disc.

Row 0 of a picture is at the top. An array that is about to be drawn has the axes [depth, row, column].
"""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from mfvdm_cli.report.map_views import get_map_width_angstrom
from mfvdm_cli.report.pictures import draw_stretched
from mfvdm_cli.report.sheet_style import PAPER
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.regridding import regrid_map

SIDE_NAMES = ("along z", "along y", "along x")
# The next three constants shade a surface, both here and in the page's script, map_page.js.
# This vector points towards the lamp. Its components are right, down and away from the eye.
LIGHT = (-0.42, -0.56, -0.71)
# A surface that faces away from the lamp still has this brightness.
AMBIENT = 0.24
# This much brightness is lost from the front of the box to its back, which gives a sense of depth.
FADING = 0.75
# A trusted map is light blue, and any other is amber.
_TRUSTED_COLOUR = (175, 228, 255)
_UNTRUSTED_COLOUR = (255, 205, 140)
# The pictures show a field that is this many times as wide as the molecule.
_FIELD_IN_DIAMETERS = 1.2
_CLOSE_UP_VOXELS = 128
_DISC_PX = 200
# Each pixel of a disc blends the values at this many of the nearest directions.
_BLENDED_DIRECTIONS = 8


@dataclass(frozen=True)
class CloseUp:
    """The part of a map around the molecule, ready to be drawn."""

    density: np.ndarray  # This is (size, size, size) float32, [z, y, x]. Its peak is 1, unless it is empty.
    level: float  # The surface is drawn at this density.
    colour: tuple[int, int, int]


def get_close_up_share(reconstruction: Reconstruction) -> float:
    """Return the share of the maps' width that a close-up shows."""
    field_angstrom = _FIELD_IN_DIAMETERS * reconstruction.diameter_angstrom
    return min(field_angstrom / get_map_width_angstrom(reconstruction), 1)


def make_close_up(reconstruction: Reconstruction, index: int) -> CloseUp:
    """Resample the middle of one map on a fine grid, and choose its threshold. `index` counts from 0."""
    volume = np.nan_to_num(reconstruction.maps[index])
    step_voxels = get_close_up_share(reconstruction) * len(volume) / _CLOSE_UP_VOXELS
    density = regrid_map(volume, _CLOSE_UP_VOXELS, step_voxels)
    peak = density.max()
    if peak > 0:
        density /= peak
    colour = _TRUSTED_COLOUR if reconstruction.reliable[index] else _UNTRUSTED_COLOUR
    return CloseUp(density, _choose_surface_level(density), colour)


def _choose_surface_level(density: np.ndarray) -> float:
    """Find by iteration the level that lies halfway between the mean densities of molecule and solvent."""
    values = density[::2, ::2, ::2].clip(0)
    level = 0.3
    for _ in range(8):
        inside = values > level
        if inside.any() and not inside.all():
            level = float(values[inside].mean() + values[~inside].mean()) / 2
    return level


def draw_surfaces(close_up: CloseUp, size_px: int) -> list[Image.Image]:
    """Draw the shaded surface from each of the three sides in `SIDE_NAMES`."""
    sides = _turn_to_three_sides(close_up.density)
    return [_draw_surface(side, close_up.level, close_up.colour, size_px) for side in sides]


def draw_projections(close_up: CloseUp, size_px: int) -> list[Image.Image]:
    """Draw the projection along each of the three axes in `SIDE_NAMES`."""
    projections = [side.sum(axis=0) for side in _turn_to_three_sides(close_up.density)]
    return draw_stretched(np.array(projections), size_px)


def _turn_to_three_sides(density: np.ndarray) -> list[np.ndarray]:
    """Turn a [z, y, x] map to face the eye along z, y and x. It is never mirrored. In side views, z is up."""
    along_z = density
    along_y = density.transpose(1, 0, 2)[:, ::-1]
    along_x = density.transpose(2, 0, 1)[::-1, ::-1]
    return [along_z, along_y, along_x]


def _draw_surface(
    density: np.ndarray, level: float, colour: tuple[int, int, int], size_px: int
) -> Image.Image:
    """Draw the surface at `level` of a [depth, row, column] map, lit by one lamp."""
    rows, columns, depths = _cast_rays(density, level)
    normals = _measure_normals(density, np.array([depths, rows, columns]))
    facing_lamp = np.maximum(np.dot(LIGHT, normals), 0) / np.maximum(np.linalg.norm(normals, axis=0), 1e-9)
    nearness = np.minimum(1.2 - FADING * depths / len(density), 1)
    brightness = (AMBIENT + (1 - AMBIENT) * facing_lamp) * nearness
    pixels = np.full((*density.shape[1:], 3), PAPER, np.uint8)
    pixels[rows, columns] = np.outer(brightness, colour).clip(0, 255)
    return Image.fromarray(pixels).resize((size_px, size_px), Image.Resampling.BICUBIC)


def _cast_rays(density: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the (m,) rows and columns whose rays meet the surface, and the depths in voxels where they do."""
    inside = density > level
    rows, columns = np.nonzero(inside.any(axis=0))
    first_inside = inside.argmax(axis=0)[rows, columns]
    density_after = density[first_inside, rows, columns]
    density_before = np.where(first_inside > 0, density[first_inside - 1, rows, columns], 0)
    depths = first_inside - (density_after - level) / (density_after - density_before)
    return rows, columns, depths


def _measure_normals(density: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Measure the outward normals at (3, m) points, which are given as depth, row and column.

    The (3, m) normals are not of unit length. Their components are right, down and away, as in `LIGHT`.
    """
    components = []
    for step in np.eye(3)[::-1]:
        before = ndimage.map_coordinates(density, points - step[:, None], order=1)
        after = ndimage.map_coordinates(density, points + step[:, None], order=1)
        components.append(before - after)
    return np.array(components)


def draw_half_sphere(directions: np.ndarray, shades: np.ndarray) -> Image.Image:
    """Draw values on the half sphere z > 0 as a disc, in Lambert's equal-area projection.

    The (D,) `shades` run from 0 to 1, and apply at the (D, 3) `directions` and at their opposites. The pole
    is in the middle, x points right and y down. The picture's corners continue the rim, so clip them off.
    """
    y, x = (np.indices((_DISC_PX, _DISC_PX)).reshape(2, -1) + 0.5) * (2 / _DISC_PX) - 1
    squared_radii = x**2 + y**2
    stretch = np.sqrt(2 - squared_radii)
    pixel_directions = np.column_stack([x * stretch, y * stretch, 1 - squared_radii])
    tree = KDTree(np.concatenate([directions, -directions]))
    distances, nearest = tree.query(pixel_directions, min(_BLENDED_DIRECTIONS, tree.n))
    # The weights are a Gaussian about as wide as the spacing of the directions. The nearest has weight 1.
    weights = np.exp(-0.3 * len(directions) * (distances**2 - distances[:, :1] ** 2))
    blended = np.average(shades[nearest % len(directions)], axis=1, weights=weights)
    return Image.fromarray(colour_shades(blended).reshape(_DISC_PX, _DISC_PX, 3))


def locate_tilt_on_disc(tilt_deg: float) -> float:
    """Return the radius at which `draw_half_sphere` draws a tilt. The rim has radius 1."""
    return float(np.sqrt(1 - np.cos(np.radians(tilt_deg))))


def colour_shades(shades: np.ndarray) -> np.ndarray:
    """Turn shades into (..., 3) uint8 colours, from dark at 0 to bright at 1."""
    # Matplotlib is slow to load, and only the page needs it.
    from matplotlib import colormaps

    return colormaps["viridis"](shades.clip(0, 1), bytes=True)[..., :3]
