"""How much of Fourier space a set of views fills."""

import numpy as np

# A direction with less of the even sampling than this is as good as missing.
USABLE_SAMPLING = 0.2
# A slice reaches 6 degrees to each side: one Fourier voxel, at a tenth of the diameter.
_SLAB_SHARE = 0.1
_MOST_VIEWS = 8000
_DIRECTION_COUNT = 600


def half_sphere(count: int) -> np.ndarray:
    """(count, 3) unit vectors x, y, z, spread evenly over z > 0 on a golden spiral."""
    heights = (np.arange(count) + 0.5) / count
    azimuths = np.arange(count) * np.pi * (3 - 5**0.5)
    across = np.sqrt(1 - heights**2)
    return np.column_stack([across * np.cos(azimuths), across * np.sin(azimuths), heights])


def view_sample(views: np.ndarray, group: np.ndarray, most: int) -> np.ndarray:
    """(m, 3) a fixed sample, of `most` or fewer, of (n, 3) views and their copies under a group."""
    count = len(views) * len(group)
    rows, members = np.divmod(
        np.random.default_rng(0).choice(count, min(count, most), replace=False), len(group)
    )
    return np.einsum("ni,nij->nj", views[rows], group[members])


def fourier_sampling(views: np.ndarray, group: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(D,) how often (n, 3) views measure each of (D, 3) Fourier directions; even views give 1 everywhere.

    An image measures the directions at right angles to its view.
    """
    sample = view_sample(views, group, _MOST_VIEWS).astype(np.float32)
    hits = np.count_nonzero(np.abs(directions.astype(np.float32) @ sample.T) < _SLAB_SHARE, axis=1)
    return hits / (_SLAB_SHARE * max(len(sample), 1))


def fourier_coverage(views: np.ndarray, group: np.ndarray) -> float:
    """The share of Fourier directions that (n, 3) unit views and their copies under a group sample usably.

    One view gives 0.1, and none 0. Even views give 1, and so do views all around one axis.
    """
    return float(np.mean(fourier_sampling(views, group, half_sphere(_DIRECTION_COUNT)) >= USABLE_SAMPLING))
