"""The viewing directions of a map's particles, and the map's resolution in each direction."""

import numpy as np

from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.volume.coverage import view_sample
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import point_group

# A sample of this many views shows their distribution as well as all of them would.
_MAX_VIEWS = 20_000


def sample_kept_views(reconstruction: Reconstruction, index: int) -> np.ndarray:
    """Return a fixed sample of the viewing directions of one map's kept particles, with symmetry copies.

    The result is (m, 3) unit vectors. `index` counts the maps from 0.
    """
    rows = np.flatnonzero(reconstruction.kept & (reconstruction.labels == index))
    rows = np.random.default_rng(0).choice(rows, min(len(rows), _MAX_VIEWS), replace=False)
    # The last row of a particle's frame is its viewing direction.
    views = convert_euler_to_frames(reconstruction.euler_deg[rows])[:, 2]
    return view_sample(views, point_group(reconstruction.symmetry), _MAX_VIEWS)


def estimate_view_density(views: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Estimate how densely (n, 3) views, and their opposites, lie around each of (D, 3) directions.

    The result is (D,), and is 1 everywhere for evenly spread views. The kernel is von Mises-Fisher.
    """
    # Few views are blurred more, or chance would look like a preferred orientation.
    concentration = float(np.clip(len(views) / 12, 8, 150))
    cosines = np.abs(directions.astype(np.float32) @ views.astype(np.float32).T)
    weights = np.exp(np.maximum(concentration * (cosines - 1), -30))
    return weights.sum(axis=1) * concentration / max(len(views), 1)


def get_directional_resolutions(reconstruction: Reconstruction, index: int) -> np.ndarray:
    """Return one map's (D,) resolutions by direction, in Å.

    In a direction where the half maps share nothing, the value is the map's width.
    """
    resolutions_angstrom = reconstruction.directional_resolutions_angstrom[index]
    return np.fmin(resolutions_angstrom, get_map_width_angstrom(reconstruction))


def get_map_width_angstrom(reconstruction: Reconstruction) -> float:
    """Return the width of the maps' box."""
    return reconstruction.maps.shape[-1] * reconstruction.voxel_size_angstrom
