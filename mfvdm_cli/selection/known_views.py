"""The views of a known molecule, drawn on the grid of the prepared images.

The molecule may be a map, an atomic model or a stack of class averages. See "A known molecule" in
docs/select.md.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.selection.class_likeness import Likeness
from mfvdm_cli.volume.atoms import Atoms
from mfvdm_cli.volume.backprojection import compute_voxel_radii
from mfvdm_cli.volume.directions import draw_view_lattice
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.regridding import regrid_map

# This many views lie 7 degrees apart on a half sphere. The other half holds their mirror images.
_VIEW_COUNT = 400
# Only the density above this share of the highest counts as mass, so that noise in the solvent does not pull
# at the centre.
_MASS_THRESHOLD = 0.15
# The solvent level is measured beyond this radius, in widths of the map, on at most this many voxels a side.
_SOLVENT_RADIUS = 0.45
_SOLVENT_SAMPLE_SIZE = 128
# A model is drawn with this margin, because its map is then centred on its dense part, which is not quite the
# atoms' centre of mass.
_MODEL_MARGIN_PX = 4
# A molecule's width is that of the pixels above this share of its projection's highest value.
_WIDTH_THRESHOLD = 0.3


class KnownViews(NamedTuple):
    """M views of the known molecule."""

    images: np.ndarray  # (M, box, box) each a bright molecule on a background of 0
    frames: np.ndarray | None  # (M, 3, 3) their orientations, or None if the views are class averages


def map_views(volume: np.ndarray, zoom: float, box: int, rng: np.random.Generator) -> KnownViews:
    """Project a cubic map about its centre of mass, into images whose pixels are `zoom` voxels wide.

    A map of the other hand has the same views but for a mirror, which every search tries. Only the part
    that the images cover is ever enlarged, so no voxel size makes the work larger than the map or the box.
    """
    no_symmetry = np.eye(3)[None]
    frames = draw_view_lattice(_VIEW_COUNT, no_symmetry, rng)
    volume = volume - _measure_solvent_level(volume)
    if not volume.any():
        return KnownViews(np.zeros((len(frames), box, box), np.float32), frames)

    binning = max(zoom, 1)
    binned_size = 2 * math.ceil(len(volume) / binning / 2)
    binned = regrid_map(volume / np.abs(volume).max(), binned_size, binning)
    binned *= find_density_sign(binned)
    mass = np.maximum(binned - _MASS_THRESHOLD * binned.max(), 0)
    centre = np.rint(ndimage.center_of_mass(mass)).astype(int)
    if zoom >= 1:
        centred = _cut_cube(binned, centre, box)
    else:
        covered_size = 2 * math.ceil(box * zoom / 2)
        centred = regrid_map(_cut_cube(binned, centre, covered_size), box, zoom)
    return KnownViews(make_projector(centred).images(frames), frames)


def project_model(atoms: Atoms, box: int, pixel_size_angstrom: float, rng: np.random.Generator) -> KnownViews:
    """Project an atomic model into images of `box` pixels. What lies beyond the images is never drawn."""
    volume = atoms.density(box + 2 * _MODEL_MARGIN_PX, pixel_size_angstrom)
    return map_views(volume, zoom=1, box=box, rng=rng)


def average_views(averages: np.ndarray, zoom: float, box: int, rng: np.random.Generator) -> KnownViews:
    """Resample (K, size, size) class averages to pixels that are `zoom` of their own wide, skipping blanks.

    `rng` is not used. It is taken so that this function can stand in for `map_views`.
    """
    averages = averages[averages.any(axis=(1, 2))]
    images = resample(averages / np.abs(averages).max(), box, zoom)
    return KnownViews(images * find_density_sign(images), frames=None)


def lay_views_on_classes(images: np.ndarray, likeness: Likeness) -> np.ndarray:
    """Return (K, box, box) images: each class's best of the (M, box, box) views, aligned with that class."""
    centre = images.shape[-1] // 2
    y, x = np.indices(images.shape[1:]) - centre
    poses = zip(likeness.templates, likeness.mirrored, likeness.angles_rad, likeness.origins_px, strict=True)
    aligned = []
    for view, mirrored, angle_rad, origin_px in poses:
        # Each pixel of the class, as the complex number x + iy, is traced back to its place in the view.
        sources = (x + 1j * y + complex(*origin_px)) * np.exp(-1j * angle_rad)
        source_y = -sources.imag if mirrored else sources.imag
        coordinates = np.array([source_y, sources.real]) + centre
        aligned.append(ndimage.map_coordinates(images[view], coordinates))
    return np.array(aligned)


def measure_molecule_width_px(values: np.ndarray) -> int:
    """Measure how wide the dense part of a map, or of (K, size, size) averages, is along x or y at most."""
    projection = ndimage.uniform_filter(values.mean(axis=0, dtype=np.float64), 3)
    edge_rows = projection[[0, -1]]
    edge_columns = projection.T[[0, -1]]
    projection -= np.median([edge_rows, edge_columns])
    projection *= find_density_sign(projection)
    dense_y, dense_x = np.nonzero(projection >= _WIDTH_THRESHOLD * projection.max())
    return int(max(np.ptp(dense_y), np.ptp(dense_x))) + 1


def find_density_sign(values: np.ndarray) -> int:
    """Return 1 for a molecule that is brighter than a solvent of about 0, and -1 for a darker one."""
    return 1 if np.sum(values.astype(np.float64) ** 3) >= 0 else -1


def _measure_solvent_level(volume: np.ndarray) -> float:
    """Return the median density in the outer part of a map's box."""
    step = math.ceil(len(volume) / _SOLVENT_SAMPLE_SIZE)
    sample = volume[::step, ::step, ::step]
    return float(np.median(sample[compute_voxel_radii(len(sample)) > _SOLVENT_RADIUS]))


def _cut_cube(volume: np.ndarray, centre: np.ndarray, size: int) -> np.ndarray:
    """Cut out a cube of `size` voxels around the (3,) index `centre`, with zeros beyond the map."""
    starts = centre - size // 2
    inside = volume[tuple(slice(max(start, 0), start + size) for start in starts)]
    padding_before = np.maximum(-starts, 0)
    padding_after = size - padding_before - inside.shape
    return np.pad(inside, np.column_stack([padding_before, padding_after]))
