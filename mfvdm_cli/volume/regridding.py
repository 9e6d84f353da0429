"""Changing the voxel size of a map by Fourier interpolation. The centre stays on voxel size // 2."""

from collections.abc import Iterator

import numpy as np

from mfvdm_cli.imaging.resample import make_interpolation_matrix, resample
from mfvdm_cli.parallel import cut_into_blocks

SECTIONS_PER_SLAB = 16


def regrid_in_slabs(volume: np.ndarray, size: int, zoom: float | None = None) -> Iterator[np.ndarray]:
    """Yield a cubic map on a grid of `size` voxels, in (m, size, size) slabs along z.

    A large map is therefore never held whole. The grey values stay as they are. `zoom` is the new voxel size
    over the old one, and by default it keeps the field of view.
    """
    if zoom is None:
        zoom = len(volume) / size
    interpolation_along_z = make_interpolation_matrix(len(volume), size, zoom)
    for sections in cut_into_blocks(size, SECTIONS_PER_SLAB):
        yield resample(np.tensordot(interpolation_along_z[sections], volume, 1), size, zoom)


def regrid_map(volume: np.ndarray, size: int, zoom: float | None = None) -> np.ndarray:
    """Resample a cubic map to a new (size, size, size) float32 array with the same grey values.

    `zoom` is the new voxel size over the old one, and by default it keeps the field of view.
    """
    if size == len(volume) and zoom is None:
        return volume.astype(np.float32)
    return np.concatenate(list(regrid_in_slabs(volume, size, zoom)))
