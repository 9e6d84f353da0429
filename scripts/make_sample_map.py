"""Make sample_data/molecule.mrc, an invented complex of protein and RNA with no symmetry.

    python scripts/make_sample_map.py [OUTPUT]

Each part of the complex is an (n, 3) array of beads, about one for each residue, as x, y, z in Å. The seed is
fixed, so the script always makes the same map.
"""

import sys
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

BOX = 96
VOXEL_SIZE_ANGSTROM = 2.25
# Each bead is drawn as two Gaussians: a narrow one for the backbone, and a wide one for the side chain.
BACKBONE_SIGMA_ANGSTROM = 2.0
SIDE_CHAIN_SIGMA_ANGSTROM = 4.0
# Beads are counted on a grid that is this much finer, so that rounding their positions adds no roughness.
OVERSAMPLING = 2
# Every program reads the values from 0 to this alike from one byte, whether it takes that as signed or not.
MAX_VALUE = 127
SEED = 7
OUTPUT = Path(__file__).parent.parent / "sample_data" / "molecule.mrc"


def place(beads: np.ndarray, angles_deg=(0, 0, 0), centre=(0, 0, 0)) -> np.ndarray:
    """Rotate beads about x, then y, then z, and move their origin to `centre`."""
    return Rotation.from_euler("xyz", angles_deg, degrees=True).apply(beads) + centre


def make_spiral(count: int, radius: float, rise: float, twist_deg: float, phase_deg: float = 0) -> np.ndarray:
    """Make `count` beads that wind around z, centred on the origin, with a rise and a twist for each bead."""
    steps = np.arange(count) - (count - 1) / 2
    angles_rad = np.radians(phase_deg + twist_deg * steps)
    return np.column_stack([radius * np.cos(angles_rad), radius * np.sin(angles_rad), rise * steps])


def make_helix(residues: int) -> np.ndarray:
    """Make an alpha helix along z."""
    return make_spiral(residues, radius=2.3, rise=1.5, twist_deg=100)


def make_bundle(rng: np.random.Generator, helix_count: int) -> np.ndarray:
    """Make helices that are packed side by side, about 10 Å apart, each a little askew."""
    helices = []
    for number in range(helix_count):
        # A golden spiral packs the helices evenly, as it does the seeds of a sunflower.
        radius = 6.2 * np.sqrt(number + 0.5)
        angle_rad = number * np.radians(137.5)
        centre = (radius * np.cos(angle_rad), radius * np.sin(angle_rad), rng.normal(0, 4))
        helix = make_helix(residues=rng.integers(20, 34))
        helices.append(place(helix, angles_deg=rng.normal(0, 9, 3), centre=centre))
    return np.concatenate(helices)


def make_barrel(strand_count: int) -> np.ndarray:
    """Make a hollow beta barrel along z, with slanted strands, inside a collar of helices."""
    radius = 0.95 * strand_count
    parts = []
    for strand in range(strand_count):
        phase_deg = 360 * strand / strand_count
        parts.append(make_spiral(20, radius, rise=2.0, twist_deg=100 / radius, phase_deg=phase_deg))
    # The collar has one helix for every two strands.
    collar_helix = place(make_helix(24), angles_deg=(20, 0, 0), centre=(radius + 9, 0, 0))
    for number in range(strand_count // 2):
        parts.append(place(collar_helix, angles_deg=(0, 0, 720 * number / strand_count)))
    return np.concatenate(parts)


def make_horseshoe(repeat_count: int) -> np.ndarray:
    """Make a solenoid of helical hairpins that curls around z."""
    inner_helix = place(make_helix(18), angles_deg=(8, 0, 0), centre=(30, 0, 0))
    outer_helix = place(make_helix(20), angles_deg=(-14, 0, 0), centre=(40, 0, 0))
    hairpin = np.concatenate([inner_helix, outer_helix])
    repeats = [
        place(hairpin, angles_deg=(0, 0, 16 * number), centre=(0, 0, 1.6 * number))
        for number in range(repeat_count)
    ]
    return np.concatenate(repeats)


def make_coiled_coil(residues: int) -> np.ndarray:
    """Make three long helices that wind around z together."""
    offsets_from_axis = make_helix(residues) * [1, 1, 0]
    helices = []
    for phase_deg in (0, 120, 240):
        helix_axis = make_spiral(residues, radius=6, rise=1.5, twist_deg=-3.6, phase_deg=phase_deg)
        helices.append(helix_axis + offsets_from_axis)
    return np.concatenate(helices)


def make_rna_duplex(base_pairs: int) -> np.ndarray:
    """Make a double helix of RNA along z. Each strand has three layers of beads, from backbone to bases."""
    spirals = []
    for radius in (9.5, 8, 4.5):
        for phase_deg in (0, 140):
            spirals.append(make_spiral(2 * base_pairs, radius, rise=1.4, twist_deg=16.4, phase_deg=phase_deg))
    return np.concatenate(spirals)


def make_molecule(rng: np.random.Generator) -> np.ndarray:
    """Assemble the whole complex, and return its beads relative to their centre of mass."""
    parts = [
        place(make_bundle(rng, 22), angles_deg=(15, 10, 0), centre=(0, 0, 0)),
        place(make_bundle(rng, 12), angles_deg=(80, 0, 30), centre=(-24, -30, -24)),
        place(make_barrel(14), angles_deg=(20, 65, 0), centre=(42, -14, -14)),
        place(make_horseshoe(13), angles_deg=(-25, 20, 70), centre=(-14, 22, 14)),
        place(make_coiled_coil(32), angles_deg=(0, 25, -30), centre=(10, -9, 30)),
        place(make_bundle(rng, 6), angles_deg=(70, 20, 0), centre=(20, -16, 50)),
        place(make_rna_duplex(22), angles_deg=(-60, 0, -35), centre=(16, 32, -34)),
    ]
    beads = np.concatenate(parts)
    beads += rng.normal(0, 0.5, beads.shape)
    return beads - beads.mean(axis=0)


def draw_density(beads: np.ndarray) -> np.ndarray:
    """Draw beads as a (BOX, BOX, BOX) map [z, y, x] of bytes."""
    fine_voxel_angstrom = VOXEL_SIZE_ANGSTROM / OVERSAMPLING
    fine_centre = OVERSAMPLING * (BOX // 2)
    x, y, z = np.rint(beads / fine_voxel_angstrom).astype(int).T + fine_centre
    counts = np.zeros((OVERSAMPLING * BOX,) * 3, np.float32)
    np.add.at(counts, (z, y, x), 1)
    backbone = ndimage.gaussian_filter(counts, BACKBONE_SIGMA_ANGSTROM / fine_voxel_angstrom)
    side_chains = ndimage.gaussian_filter(counts, SIDE_CHAIN_SIGMA_ANGSTROM / fine_voxel_angstrom)
    volume = (backbone + side_chains)[::OVERSAMPLING, ::OVERSAMPLING, ::OVERSAMPLING]
    return np.rint(MAX_VALUE * volume / volume.max()).astype(np.int8)


def main(path: Path) -> None:
    """Write the map to `path`."""
    volume = draw_density(make_molecule(np.random.default_rng(SEED)))
    with mrcfile.new(path, volume, overwrite=True) as mrc:
        mrc.voxel_size = VOXEL_SIZE_ANGSTROM
        # This replaces mrcfile's own label, whose time stamp would make every file differ.
        mrc.header.label[0] = "An invented molecule, made by scripts/make_sample_map.py"


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else OUTPUT)
