"""The result of a reconstruction, as the writers and the report receive it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# A particle whose score is at least this fits its map, and is kept.
KEPT_SCORE = 0.5
# A map is trusted, or else has one of these faults; see "The verdict" in docs/maps.md.
MAP_VERDICTS = (
    "trusted",
    "few_particles",
    "wrong_symmetry",
    "one_view",
    "no_detail",
    "poor_fit",
    "starts_differ",
    "unproven_symmetry",
)


class GroupScore(NamedTuple):
    """How a point group that was tried compares with the one that was imposed."""

    symmetry: str
    gain_nats: float  # Its gain over the imposed group, in held-out log likelihood per particle.
    error_nats: float  # The standard error of that gain.
    is_unbeaten: bool  # No group is significantly better, other than one that contains this one.


@dataclass(frozen=True)
class Reconstruction:
    """M maps, the poses of n particles, and the K class averages that the maps were started from.

    The map with the most kept particles comes first, and the particles are in input order. A map is
    [z, y, x], centred on voxel size // 2, and as wide as the images. Its hand is unknown.
    """

    maps: np.ndarray  # (M, size, size, size) float32, filtered to their resolution and masked by a sphere
    half_maps: np.ndarray  # (M, 2, size, size, size) float32, neither filtered nor masked
    voxel_size_angstrom: float
    diameter_angstrom: float  # The diameter of the particle.
    symmetry: str  # The point group that was imposed, as RELION names it.

    verdicts: np.ndarray  # (M,) str, each one of MAP_VERDICTS
    shell_correlations: np.ndarray  # (M, size // 2 + 1) the half maps' FSC; shell s has s cycles per box
    resolutions_angstrom: np.ndarray  # (M,) where the FSC falls to 0.143
    directions: np.ndarray  # (D, 3) unit vectors x, y, z, spread evenly over the half sphere z > 0
    directional_resolutions_angstrom: np.ndarray  # (M, D) the resolution within a cone around each direction
    suggested_symmetries: np.ndarray  # (M,) str, the largest point group that each map shows
    start_count: int  # The number of independent starts.
    agreeing_starts: int  # The starts that found the chosen initial map, its own start included.

    labels: np.ndarray  # (n,) int32, each particle's map, from 0
    euler_deg: np.ndarray  # (n, 3) float32, as rlnAngleRot, rlnAngleTilt and rlnAnglePsi
    origins_angstrom: np.ndarray  # (n, 2) float32, as rlnOriginXAngst and rlnOriginYAngst
    halves: np.ndarray  # (n,) int8, each particle's half set, 0 or 1
    pose_probabilities: np.ndarray  # (n,) float32, the probability that the map and pose are about right
    particle_scores: np.ndarray  # (n,) float32, from 0 for junk to 1

    class_numbers: np.ndarray  # (K,) the classes' numbers in their own folder, from 1
    class_images: np.ndarray  # (K, box, box) float32, the class averages, as wide as the maps
    reprojections: np.ndarray  # (K, box, box) float32, the projection that matches each class, aligned to it
    class_labels: np.ndarray  # (K,) the map that each class is a view of, from 0
    class_correlations: np.ndarray  # (K,) the correlation of each class with its reprojection

    # The point groups that competed, best first. It is empty unless a group was given or asked for.
    group_ranking: tuple[GroupScore, ...] = ()

    @property
    def kept(self) -> np.ndarray:
        """The (n,) flags of the particles that fit their map."""
        return self.particle_scores >= KEPT_SCORE

    @property
    def reliable(self) -> np.ndarray:
        """The (M,) flags of the trusted maps, whose particles `select --auto` keeps."""
        return self.verdicts == "trusted"
