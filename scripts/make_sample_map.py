"""Make sample_data/molecule.mrc, an invented protein and RNA complex with no symmetry.

    python scripts/make_sample_map.py [OUTPUT]

Each part is a chain of beads, one for each residue, in Angstrom. The seed is fixed.
"""

import sys
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

BOX = 96
VOXEL_SIZE_ANGSTROM = 2.25
BACKBONE_SIGMA_ANGSTROM = 2.0
SIDE_CHAIN_SIGMA_ANGSTROM = 4.0
SEED = 7
OUTPUT = Path(__file__).parent.parent / "sample_data" / "molecule.mrc"


def placed(beads: np.ndarray, degrees=(0, 0, 0), centre=(0, 0, 0)) -> np.ndarray:
    """Turn about x, then y, then z, and move."""
    return Rotation.from_euler("xyz", degrees, degrees=True).apply(beads) + centre


def spiral(count: int, radius: float, rise: float, turn_deg: float, phase_deg: float = 0) -> np.ndarray:
    steps = np.arange(count) - (count - 1) / 2
    angles = np.radians(phase_deg + turn_deg * steps)
    return np.column_stack([radius * np.cos(angles), radius * np.sin(angles), rise * steps])


def helix(residues: int) -> np.ndarray:
    """An alpha helix along z."""
    return spiral(residues, radius=2.3, rise=1.5, turn_deg=100)


def bundle(rng: np.random.Generator, helices: int) -> np.ndarray:
    """Helices packed side by side, about 10 A apart, each a little askew."""
    parts = []
    for number in range(helices):
        radius = 6.2 * np.sqrt(number + 0.5)
        angle = number * np.radians(137.5)
        centre = (radius * np.cos(angle), radius * np.sin(angle), rng.normal(0, 4))
        parts.append(placed(helix(rng.integers(20, 34)), rng.normal(0, 9, 3), centre))
    return np.concatenate(parts)


def barrel(strands: int) -> np.ndarray:
    """A hollow beta barrel along z, with slanted strands, in a collar of helices."""
    radius = 0.95 * strands
    wall = [spiral(20, radius, 2.0, 100 / radius, 360 * strand / strands) for strand in range(strands)]
    slats = (placed(helix(24), (20, 0, 0), (radius + 9, 0, 0)) for _ in range(strands // 2))
    return np.concatenate(wall + [placed(slat, (0, 0, 720 * n / strands)) for n, slat in enumerate(slats)])


def horseshoe(repeats: int) -> np.ndarray:
    """A solenoid of helical hairpins that curls about z."""
    hairpin = np.concatenate(
        [placed(helix(18), (8, 0, 0), (30, 0, 0)), placed(helix(20), (-14, 0, 0), (40, 0, 0))]
    )
    return np.concatenate([placed(hairpin, (0, 0, 16 * n), (0, 0, 1.6 * n)) for n in range(repeats)])


def coiled_coil(residues: int) -> np.ndarray:
    """Three long helices wound about z."""
    axes = (spiral(residues, 6, 1.5, -3.6, phase) for phase in (0, 120, 240))
    return np.concatenate([axis + helix(residues) * [1, 1, 0] for axis in axes])


def duplex(base_pairs: int) -> np.ndarray:
    """A double helix of RNA along z."""
    layers = [(radius, phase) for radius in (9.5, 8, 4.5) for phase in (0, 140)]
    return np.concatenate([spiral(2 * base_pairs, radius, 1.4, 16.4, phase) for radius, phase in layers])


def molecule(rng: np.random.Generator) -> np.ndarray:
    """(beads, 3) x, y, z about the centre of mass."""
    beads = np.concatenate(
        [
            placed(bundle(rng, 22), (15, 10, 0), (0, 0, 0)),
            placed(bundle(rng, 12), (80, 0, 30), (-24, -30, -24)),
            placed(barrel(14), (20, 65, 0), (42, -14, -14)),
            placed(horseshoe(13), (-25, 20, 70), (-14, 22, 14)),
            placed(coiled_coil(32), (0, 25, -30), (10, -9, 30)),
            placed(bundle(rng, 6), (70, 20, 0), (20, -16, 50)),
            placed(duplex(22), (-60, 0, -35), (16, 32, -34)),
        ]
    )
    beads += rng.normal(0, 0.5, beads.shape)
    return beads - beads.mean(axis=0)


def density(beads: np.ndarray) -> np.ndarray:
    """(BOX, BOX, BOX) [z, y, x] in 0 to 127, which every program reads alike from one byte."""
    fine = 2  # beads are counted on a finer grid, so that rounding their places adds no roughness
    step = VOXEL_SIZE_ANGSTROM / fine
    counts = np.zeros((fine * BOX,) * 3, np.float32)
    np.add.at(counts, tuple(np.rint(beads[:, ::-1] / step).astype(int).T + fine * (BOX // 2)), 1)
    sigmas = BACKBONE_SIGMA_ANGSTROM, SIDE_CHAIN_SIGMA_ANGSTROM
    volume = sum(ndimage.gaussian_filter(counts, sigma / step) for sigma in sigmas)[::fine, ::fine, ::fine]
    return np.rint(127 * volume / volume.max()).astype(np.int8)


def main(path: Path) -> None:
    with mrcfile.new(path, density(molecule(np.random.default_rng(SEED))), overwrite=True) as mrc:
        mrc.voxel_size = VOXEL_SIZE_ANGSTROM
        mrc.header.label[0] = "An invented molecule, made by scripts/make_sample_map.py"  # and no time stamp


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else OUTPUT)
