"""Small seeded maps for tests: (box, box, box) float32 [z, y, x], centred on their mass, zero at the edge."""

from pathlib import Path

import mrcfile
import numpy as np
from scipy.spatial.transform import Rotation

WIDTH_ANGSTROM = 240.0
_RADIUS = 0.33  # of the box: leaves room for shifts and the CTF's fringes
_BEAD_SIGMA = 0.022


def asymmetric(box: int = 32, seed: int = 0) -> np.ndarray:
    """Lobes of unequal size on stalks, each a tangle of beads."""
    return _density(_lobes(seed, 7), box)


def elongated(box: int = 32, seed: int = 0) -> np.ndarray:
    """Asymmetric, and about three times as long along z as it is wide."""
    return _density(_lobes(seed, 9) * [0.3, 0.3, 1], box, radius=0.38)


def symmetric(group: str, box: int = 32, seed: int = 0) -> np.ndarray:
    """With the point group "C4", "D2" or the like. The main axis is z; in D groups, x is two-fold."""
    subunit = _lobes(seed, 4) + np.array([0.9, 0.5, 0.45])
    copies = subunit @ Rotation.create_group(group).as_matrix().swapaxes(1, 2)
    return _density(copies.reshape(-1, 3), box)


def write_map(path: Path, volume: np.ndarray, voxel_size_angstrom: float | None = None) -> Path:
    """Save a map, by default WIDTH_ANGSTROM wide. A voxel size of 0 means that the header gives none."""
    if voxel_size_angstrom is None:
        voxel_size_angstrom = WIDTH_ANGSTROM / len(volume)
    mrcfile.write(path, volume, voxel_size=voxel_size_angstrom, overwrite=True)
    return path


def _lobes(seed: int, count: int) -> np.ndarray:
    """(beads, 3) x, y, z, within about 1 of the centre."""
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((count, 3))
    centres = directions / np.linalg.norm(directions, axis=1, keepdims=True) * rng.uniform(0.5, 1, (count, 1))
    centres[:, 2] = np.linspace(-0.8, 0.8, count)
    sizes = rng.permutation(np.linspace(15, 70, count).astype(int))
    places = np.repeat(centres, sizes, axis=0)
    places *= np.where(rng.random((len(places), 1)) < 0.3, rng.random((len(places), 1)), 1)  # stalks
    return (
        places + rng.normal(0, 0.04, places.shape).clip(-0.07, 0.07) * np.repeat(sizes, sizes)[:, None] ** 0.4
    )


def _density(beads: np.ndarray, box: int, radius: float = _RADIUS) -> np.ndarray:
    beads = beads - beads.mean(axis=0)
    beads = beads * radius * box / np.linalg.norm(beads, axis=1).max()
    sigma_px = max(_BEAD_SIGMA * box, 0.9)  # no sharper than the grid can hold
    x, y, z = np.exp(-((np.arange(box) - box // 2 - beads.T[:, :, None]) ** 2) / (2 * sigma_px**2))
    return np.tensordot(z, y[:, :, None] * x[:, None, :], (0, 0)).astype(np.float32)
