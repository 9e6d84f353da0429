"""Maps made of Gaussian lumps, whose place and symmetry are known exactly."""

import numpy as np
from scipy import ndimage

from mfvdm_cli.volume.symmetry import point_group


def lumps(seed, radius_px, symmetry="C1", count=60):
    """(n, 3) x, y, z of about `count` points within the radius, with the symmetry."""
    rng, group = np.random.default_rng(seed), point_group(symmetry)
    points = rng.normal(size=(max(count // len(group), 3), 3))
    points *= (radius_px * rng.uniform(0.05, 0.6, len(points)) ** (1 / 3) / np.linalg.norm(points, axis=1))[
        :, None
    ]
    return (points @ group).reshape(-1, 3)


def drawn(points, size, width_px=1.3):
    """(size, size, size) float32 [z, y, x] with a Gaussian at each point."""
    x, y, z = np.exp(-0.5 * ((np.arange(size) - size // 2 - points.T[:, :, None]) / width_px) ** 2)
    return np.tensordot(z[:, :, None] * y[:, None, :], x, (0, 0)).astype(np.float32)


def noisy(volume, seed, level=0.3):
    """With smooth noise, whose deviation is `level` times that of the map's middle."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=volume.shape), 1.3)
    middle = slice(len(volume) // 4, -len(volume) // 4)
    return (volume + noise * level * volume[middle, middle, middle].std() / noise.std()).astype(np.float32)
