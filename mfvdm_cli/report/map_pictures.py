"""Maps, and values on a sphere, as pictures. Row 0 is at the top, and the eye looks along the depth."""

from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from mfvdm_cli.report.map_views import map_width
from mfvdm_cli.report.pictures import thumbnails
from mfvdm_cli.report.sheet import PAPER
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.regridding import regridded

SIDE_NAMES = ("along z", "along y", "along x")
# The page's script shades its surface by the same numbers.
LIGHT = (-0.42, -0.56, -0.71)  # towards the lamp: right, down, away
AMBIENT = 0.24
FADING = 0.75  # the light that is lost from the front of the box to its back
_TRUSTED_COLOUR = (175, 228, 255)
_UNTRUSTED_COLOUR = (255, 205, 140)
_MARGIN = 1.2  # the field of view over the diameter
_FINE_SIZE = 128
_DISC_PX = 200


@dataclass(frozen=True)
class CloseUp:
    """The part of a map around the molecule, ready to be drawn."""

    density: np.ndarray  # (size, size, size) float32 [z, y, x], whose peak is 1 unless it is empty
    level: float  # of the surface
    colour: tuple[int, int, int]


def close_up_share(reconstruction: Reconstruction) -> float:
    """How much of the maps' width the pictures show."""
    return min(_MARGIN * reconstruction.diameter_angstrom / map_width(reconstruction), 1)


def close_up(reconstruction: Reconstruction, index: int) -> CloseUp:
    volume = np.nan_to_num(reconstruction.maps[index])
    density = regridded(volume, _FINE_SIZE, close_up_share(reconstruction) * len(volume) / _FINE_SIZE)
    density /= max(density.max(), 0) or 1
    values = density[::2, ::2, ::2].clip(0)
    level = 0.3
    for _ in range(8):  # settles halfway between the molecule's mean and the solvent's
        if (inside := values > level).any() and not inside.all():
            level = float(values[inside].mean() + values[~inside].mean()) / 2
    return CloseUp(density, level, _TRUSTED_COLOUR if reconstruction.reliable[index] else _UNTRUSTED_COLOUR)


def surfaces(near: CloseUp, size_px: int) -> list[Image.Image]:
    """The shaded surface from the three sides of SIDE_NAMES."""
    return [_surface(side, near.level, near.colour, size_px) for side in _sides(near.density)]


def projections(near: CloseUp, size_px: int) -> list[Image.Image]:
    """The sums along the three axes of SIDE_NAMES."""
    return thumbnails(np.array([side.sum(axis=0) for side in _sides(near.density)]), size_px)


def _sides(density: np.ndarray) -> list[np.ndarray]:
    """[depth, row, column] each, turned and never mirrored. Seen from the side, z is up."""
    return [density, density.transpose(1, 0, 2)[:, ::-1], density.transpose(2, 0, 1)[::-1, ::-1]]


def _surface(density: np.ndarray, level: float, colour: tuple[int, int, int], size_px: int) -> Image.Image:
    inside = density > level
    rows, columns = np.nonzero(inside.any(axis=0))
    first = inside.argmax(axis=0)[rows, columns]
    after = density[first, rows, columns]
    before = np.where(first, density[first - 1, rows, columns], 0)
    hits = np.array([first - (after - level) / (after - before), rows, columns])
    slopes = np.array(
        [
            ndimage.map_coordinates(density, hits - step[:, None], order=1)
            - ndimage.map_coordinates(density, hits + step[:, None], order=1)
            for step in np.eye(3)[::-1]
        ]
    )
    lit = np.maximum(np.dot(LIGHT, slopes), 0) / np.maximum(np.linalg.norm(slopes, axis=0), 1e-9)
    brightness = (AMBIENT + (1 - AMBIENT) * lit) * np.minimum(1.2 - FADING * hits[0] / len(density), 1)
    pixels = np.full((*density.shape[1:], 3), PAPER, np.uint8)
    pixels[rows, columns] = np.outer(brightness, colour).clip(0, 255)
    return Image.fromarray(pixels).resize((size_px, size_px), Image.Resampling.BICUBIC)


def sphere_disc(directions: np.ndarray, shades: np.ndarray) -> Image.Image:
    """(D,) shades from 0 to 1 at (D, 3) directions and their opposites, on an equal-area map of z > 0.

    The pole is in the middle, x points right and y down. The corners continue the rim: clip them.
    """
    y, x = (np.indices((_DISC_PX, _DISC_PX)).reshape(2, -1) + 0.5) * (2 / _DISC_PX) - 1
    squares = x**2 + y**2
    places = np.column_stack([x * np.sqrt(2 - squares), y * np.sqrt(2 - squares), 1 - squares])
    tree = KDTree(np.concatenate([directions, -directions]))
    distances, nearest = tree.query(places, min(8, tree.n))
    weights = np.exp(
        -0.3 * len(directions) * (distances**2 - distances[:, :1] ** 2)
    )  # about one spacing wide
    blended = np.average(shades[nearest % len(directions)], axis=1, weights=weights)
    return Image.fromarray(shade_colours(blended).reshape(_DISC_PX, _DISC_PX, 3))


def disc_radius(tilt_deg: float) -> float:
    """Where a tilt lies on a `sphere_disc`, whose rim is at 1."""
    return float(np.sqrt(1 - np.cos(np.radians(tilt_deg))))


def shade_colours(shades: np.ndarray) -> np.ndarray:
    """(..., 3) uint8, from dark at 0 to bright at 1."""
    from matplotlib import colormaps  # slow to load, and only the page needs it

    return colormaps["viridis"](shades.clip(0, 1), bytes=True)[..., :3]
