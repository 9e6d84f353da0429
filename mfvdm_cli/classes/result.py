"""What a classification hands to the writers and the report."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Classification:
    """K class averages, best first, and a class and pose for each of n particles, in input order."""

    averages: np.ndarray  # (K, box, box) float32; zero for an empty class
    pixel_size_angstrom: float  # of the averages
    diameter_angstrom: float

    labels: np.ndarray  # (n,) int32, zero-based; images set aside sit in the worst class and add nothing
    psi_deg: np.ndarray  # (n,) float32, as rlnAnglePsi
    origins_angstrom: np.ndarray  # (n, 2) float32, as rlnOriginXAngst and rlnOriginYAngst
    particle_scores: np.ndarray  # (n,) float32, from 0 (junk) to 1 (a particle)

    class_scores: np.ndarray  # (K,) float32, from 0 (junk) to 1
    reliable: np.ndarray  # (K,) bool: the classes that `select --auto` keeps
    resolutions_angstrom: np.ndarray  # (K,) float32; the box's width where the half sets share nothing
    ring_correlations: np.ndarray  # (K, box // 2 + 1) float32, between half sets; ring r is at r / box width
    angle_accuracies_deg: np.ndarray  # (K,) float32, the expected error of a member's psi
    shift_accuracies_angstrom: np.ndarray  # (K,) float32

    verdicts: np.ndarray | None = None  # (K,) str: "particle", or why the class is dropped
    doubles: np.ndarray | None = None  # (n,) bool: the pick repeats a molecule that a better pick holds
    measured_ring_correlations: np.ndarray | None = None  # as `ring_correlations`, before the discount
    # (K,) int: 1 is the molecule with the most picks, junk families come after all molecules, 0 is none.
    families: np.ndarray | None = None
    doubtful: np.ndarray | None = None  # (K,) bool: the verdict, whichever it is, was a close call
    filament: bool = False  # the classes are segments of one, which lie along x
    run_id: str | None = None  # of the run whose class numbers these carry on; None if the numbers are new

    @property
    def counts(self) -> np.ndarray:
        """(K,) members of each class."""
        return np.bincount(self.labels, minlength=len(self.averages))
