"""The views of a known molecule, on the grid of the prepared images."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.selection.class_likeness import Likeness
from mfvdm_cli.volume.atoms import Atoms
from mfvdm_cli.volume.backprojection import voxel_radii
from mfvdm_cli.volume.directions import distinct_frames
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.regridding import regridded

_VIEWS = 400  # 7 degrees apart on half of the sphere; the other half holds their mirror images
_MASS_LEVEL = 0.15  # of the highest density: noise in the solvent must not pull at the centre
_SOLVENT_RADIUS = 0.45  # in widths of the map
_MODEL_MARGIN_PX = 4  # A map is centred on its dense part, which is not quite the centre of mass.
_SOLVENT_SAMPLE = 128  # voxels a side
_DENSE_LEVEL = 0.3  # of a projection's highest value


class KnownViews(NamedTuple):
    images: np.ndarray  # (M, box, box) a bright molecule on a ground of 0
    frames: np.ndarray | None  # (M, 3, 3) if they are projections of a map


def map_views(volume: np.ndarray, zoom: float, box: int, rng: np.random.Generator) -> KnownViews:
    """Project a cubic map about its centre of mass, in pixels of `zoom` voxels.

    A map of the other hand has the same views but for a mirror, which every search tries. Only the part
    that the images cover is ever enlarged, so no voxel size makes the work larger than the map or the box.
    """
    frames = distinct_frames(_VIEWS, np.eye(3)[None], rng)
    volume = volume - _solvent_level(volume)
    if not volume.any():
        return KnownViews(np.zeros((len(frames), box, box), np.float32), frames)
    binning = max(zoom, 1)
    binned = regridded(volume / np.abs(volume).max(), 2 * math.ceil(len(volume) / binning / 2), binning)
    binned *= density_sign(binned)
    mass = np.maximum(binned - _MASS_LEVEL * binned.max(), 0)
    centre = np.rint(ndimage.center_of_mass(mass)).astype(int)
    if zoom >= 1:
        centred = _window(binned, centre, box)
    else:
        centred = regridded(_window(binned, centre, 2 * math.ceil(box * zoom / 2)), box, zoom)
    return KnownViews(make_projector(centred).images(frames), frames)


def model_views(atoms: Atoms, box: int, pixel_size_angstrom: float, rng: np.random.Generator) -> KnownViews:
    """Project an atomic model. What lies beyond the images is never drawn."""
    size = box + 2 * _MODEL_MARGIN_PX
    return map_views(atoms.density(size, pixel_size_angstrom), 1, box, rng)


def molecule_width_px(values: np.ndarray) -> int:
    """Measure how far the dense part of a map, or of (K, size, size) averages, reaches along x or y."""
    projection = ndimage.uniform_filter(values.mean(axis=0, dtype=np.float64), 3)
    projection -= np.median([projection[[0, -1]], projection.T[[0, -1]]])
    projection *= density_sign(projection)
    is_dense = projection >= _DENSE_LEVEL * projection.max()
    return max(int(np.ptp(places)) + 1 for places in np.nonzero(is_dense))


def _solvent_level(volume: np.ndarray) -> float:
    sample = volume[(slice(None, None, math.ceil(len(volume) / _SOLVENT_SAMPLE)),) * 3]
    return float(np.median(sample[voxel_radii(len(sample)) > _SOLVENT_RADIUS]))


def _window(volume: np.ndarray, centre: np.ndarray, size: int) -> np.ndarray:
    """Cut a cube of `size` voxels with the (3,) `centre` on voxel size // 2, and zeros beyond the map."""
    starts = centre - size // 2
    inside = volume[tuple(slice(max(start, 0), start + size) for start in starts)]
    before = np.maximum(-starts, 0)
    return np.pad(inside, np.column_stack([before, size - before - inside.shape]))


def average_views(averages: np.ndarray, zoom: float, box: int, rng: np.random.Generator) -> KnownViews:
    """(K, size, size) class averages, in pixels of `zoom` of their own."""
    averages = averages[averages.any(axis=(1, 2))]
    images = resample(averages / np.abs(averages).max(), box, zoom)
    return KnownViews(images * density_sign(images), None)


def laid_views(images: np.ndarray, likeness: Likeness) -> np.ndarray:
    """(K, box, box) each class's own of the (M, box, box) views, as it lies in the class."""
    y, x = np.indices(images.shape[1:]) - (centre := images.shape[-1] // 2)
    laid = []
    for view, mirrored, angle_rad, origin_px in zip(*likeness[:4], strict=True):
        points = (x + 1j * y + complex(*origin_px)) * np.exp(-1j * angle_rad)
        places = np.array([-points.imag if mirrored else points.imag, points.real]) + centre
        laid.append(ndimage.map_coordinates(images[view], places))
    return np.array(laid)


def density_sign(values: np.ndarray) -> int:
    """1 for a molecule that is brighter than a solvent of about 0, and -1 for a darker one."""
    return 1 if np.sum(values.astype(np.float64) ** 3) >= 0 else -1
