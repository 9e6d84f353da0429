"""What the kept particles' views say about a map."""

import numpy as np

from mfvdm_cli.imaging.geometry import frames_from_euler
from mfvdm_cli.volume.coverage import view_sample
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.symmetry import point_group

_MOST_VIEWS = 20_000


def kept_views(reconstruction: Reconstruction, index: int) -> np.ndarray:
    """(m, 3) a fixed sample of the views of one map's kept particles, with their symmetry copies."""
    rows = np.flatnonzero(reconstruction.kept & (reconstruction.labels == index))
    rows = np.random.default_rng(0).choice(rows, min(len(rows), _MOST_VIEWS), replace=False)
    views = frames_from_euler(reconstruction.euler_deg[rows])[:, 2]
    return view_sample(views, point_group(reconstruction.symmetry), _MOST_VIEWS)


def view_density(views: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(D,) the density of (n, 3) views, and of their opposites, at (D, 3) directions; even views give 1."""
    # Few views are blurred more, or chance would look like a preference.
    sharpness = float(np.clip(len(views) / 12, 8, 150))
    cosines = np.abs(directions.astype(np.float32) @ views.astype(np.float32).T)
    weights = np.exp(np.maximum(sharpness * (cosines - 1), -30))
    return weights.sum(axis=1) * sharpness / max(len(views), 1)


def directional_resolutions(reconstruction: Reconstruction, index: int) -> np.ndarray:
    """(D,) of one map. Where the halves share nothing it is the map's width."""
    return np.fmin(reconstruction.directional_resolutions_angstrom[index], map_width(reconstruction))


def map_width(reconstruction: Reconstruction) -> float:
    """In the unit of the voxel size."""
    return reconstruction.maps.shape[-1] * reconstruction.voxel_size_angstrom
