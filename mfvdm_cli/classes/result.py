"""The result of a classification, as the writers, the report and users of the Python interface get it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mfvdm_cli.classes.rotational_symmetry import find_symmetry_orders
from mfvdm_cli.classes.sizes import measure_class_sizes_angstrom
from mfvdm_cli.matching.junk import KEPT_LOG_ODDS, convert_scores_to_probabilities


@dataclass(frozen=True)
class Classification:
    """K class averages, and a class and a pose for each of n particles.

    The particles are in the input's order. The classes are sorted best first, except after an update of a
    live run, where they keep their numbers. docs/conventions.md defines the angles and origins.
    """

    averages: np.ndarray  # (K, box, box) float32. A class without members is all zero.
    pixel_size_angstrom: float  # The pixel size of the averages, which may differ from the input's.
    diameter_angstrom: float  # The particle's diameter.

    # (n,) int32. The class of each particle, counted from 0. Images that were set aside are listed in a class
    # of junk, or else in the worst class, but add nothing to its average.
    labels: np.ndarray
    psi_deg: np.ndarray  # (n,) float32, as rlnAnglePsi.
    origins_angstrom: np.ndarray  # (n, 2) float32, as rlnOriginXAngst and rlnOriginYAngst.
    particle_scores: np.ndarray  # (n,) float32, from 0 for junk to 1 for a particle.

    class_scores: np.ndarray  # (K,) float32, from 0 to 1. Reliable classes score above a half.
    reliable: np.ndarray  # (K,) bool. These are the classes that `select --auto` keeps.
    # (K,) float32. A class whose half sets share nothing has the width of the box as its resolution.
    resolutions_angstrom: np.ndarray
    # (K, box // 2 + 1) float32. The Fourier ring correlation between the half sets, discounted for uncertain
    # poses. Entry r is at r cycles per width of the box.
    ring_correlations: np.ndarray
    angle_accuracies_deg: np.ndarray  # (K,) float32. The error that noise causes in a member's psi.
    shift_accuracies_angstrom: np.ndarray  # (K,) float32. The error that noise causes in a member's origin.

    verdicts: np.ndarray | None = None  # (K,) str. "particle" for a reliable class, or else why it is not.
    doubles: np.ndarray | None = None  # (n,) bool. The pick repeats a molecule that a better pick holds.
    measured_ring_correlations: np.ndarray | None = None  # As `ring_correlations`, but before the discount.
    # (K,) int. Family 1 is the molecule with the most picks, and the families of junk come after all the
    # molecules. 0 means that the class has no family.
    families: np.ndarray | None = None
    doubtful: np.ndarray | None = None  # (K,) bool. The verdict, whichever it is, was a close call.
    filament: bool = False  # The classes show segments of a filament, and lie along x.
    run_id: str | None = None  # The run whose class numbers these continue, or None if the numbers are new.
    border_log_odds: float = KEPT_LOG_ODDS  # The log odds of being a molecule at which a pick scores 0.5.
    # (n, 7) float32. The defocus error, blur and fault of each pick's micrograph; see docs/graphs.md.
    micrograph_measures: np.ndarray | None = None

    @property
    def counts(self) -> np.ndarray:
        """The (K,) number of members of each class."""
        return np.bincount(self.labels, minlength=len(self.averages))

    @property
    def probabilities(self) -> np.ndarray:
        """The (n,) probability that each pick shows a molecule. It rises with the pick's particle score."""
        return convert_scores_to_probabilities(self.particle_scores, self.border_log_odds)

    @property
    def class_probabilities(self) -> np.ndarray:
        """The (K,) mean probability of each class's members: the share of them that should be molecules."""
        return average_by_class(self.probabilities, self.labels, len(self.averages))

    @cached_property
    def sizes_angstrom(self) -> np.ndarray:
        """The (K, 2) length and width of what each class shows, or 0 where they cannot be measured."""
        return measure_class_sizes_angstrom(self)

    @cached_property
    def symmetry_orders(self) -> np.ndarray:
        """The (K,) order of each class's rotational symmetry, or 1 if it has none."""
        return find_symmetry_orders(self)


def average_by_class(values: np.ndarray, labels: np.ndarray, class_count: int) -> np.ndarray:
    """Average (n,) values over the members of each class. A class without members gets 0."""
    return np.bincount(labels, values, class_count) / np.maximum(
        np.bincount(labels, minlength=class_count), 1
    )
