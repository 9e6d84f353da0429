"""Deciding which micrographs are faulty, from the fits of their transfer functions.

A micrograph is faulty if its error is large enough to matter at the resolution that fixes the poses, and far
beyond its error bar. Only faulty micrographs are corrected. For the others the table is better than
our measure, since it was fitted to the Thon rings of the whole micrograph.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.calibration.transfer_fit import TransferFit
from mfvdm_cli.imaging.noise import SIGMA_PER_MEDIAN_DEVIATION
from mfvdm_cli.imaging.optics import BLUR, DEFOCUS

FAULTS = ("none", "defocus", "blur")
SOUND, WRONG_DEFOCUS, BLURRED = range(3)
# A defocus error matters if it changes the CTF's phase by this many radians at a typical frequency.
_HARMFUL_PHASE_RAD = 0.4
# A blur matters if, along its worst direction, it lowers the log of the amplitude there by this much.
_HARMFUL_DAMPING = 0.25
# A fault must also exceed this many standard errors.
_FAULT_SIGMAS = 4.5
# Up to half of the micrographs may be faulty, so this quantile of them stands for a sound one.
_SOUND_QUANTILE = 1 / 3
# A group's centre is drawn towards the whole set's, which counts as this many micrographs.
_SET_PSEUDO_COUNT = 5
# The columns of the array in which a graph file holds the measures.
MEASURE_COLUMNS = 7


@dataclass(frozen=True)
class MicrographMeasures:
    """What the fit has shown about the micrographs of n picks. Picks of one micrograph have equal rows."""

    # (n, 7) float32: the four transfer errors of `imaging/optics.py`, the standard errors of the defocus and
    # of the blur, and an index into FAULTS. All are 0 for a pick that was not measured.
    table: np.ndarray

    @classmethod
    def unknown(cls, count: int) -> "MicrographMeasures":
        """Return the measures of picks that have not been measured."""
        return cls(np.zeros((count, MEASURE_COLUMNS), np.float32))

    def __getitem__(self, rows: np.ndarray) -> "MicrographMeasures":
        """Return the measures of some of the picks."""
        return MicrographMeasures(self.table[rows])

    @property
    def defocus_errors_angstrom(self) -> np.ndarray:
        """The (n,) true defocus less the table's."""
        return self.table[:, DEFOCUS]

    @property
    def blurs_angstrom2(self) -> np.ndarray:
        """The (n,) B factor along the direction that is damped most, beyond that of a sound micrograph."""
        return _find_worst_blurs(self.table)

    @property
    def cross_blurs_angstrom2(self) -> np.ndarray:
        """The (n,) B factor at right angles to that direction."""
        mean_blurs = self.table[:, BLUR][:, 0]
        return 2 * mean_blurs - self.blurs_angstrom2

    @property
    def blur_angles_deg(self) -> np.ndarray:
        """The (n,) direction that is damped most, from +x towards +y, between 0 and 180."""
        _, cosine_terms, sine_terms = self.table[:, BLUR].T
        return np.degrees(np.arctan2(sine_terms, cosine_terms)) / 2 % 180

    @property
    def defocus_sigmas_angstrom(self) -> np.ndarray:
        """The (n,) standard error of the defocus error."""
        return self.table[:, 4]

    @property
    def blur_sigmas_angstrom2(self) -> np.ndarray:
        """The (n,) standard error of the blur."""
        return self.table[:, 5]

    @property
    def is_measured(self) -> np.ndarray:
        """An (n,) mask of the picks whose micrographs were measured."""
        return self.blur_sigmas_angstrom2 > 0

    @property
    def faults(self) -> np.ndarray:
        """The (n,) indices into FAULTS."""
        return self.table[:, 6].astype(np.intp)

    @property
    def corrections(self) -> np.ndarray:
        """The (n, 4) transfer errors to allow for, which are those that make a micrograph faulty."""
        errors = np.zeros((len(self.table), 4), np.float32)
        has_wrong_defocus = self.faults == WRONG_DEFOCUS
        errors[has_wrong_defocus, DEFOCUS] = self.table[has_wrong_defocus, DEFOCUS]
        is_blurred = self.faults == BLURRED
        errors[is_blurred, BLUR] = self.table[is_blurred, BLUR]
        return errors


def judge_micrographs(fit: TransferFit, groups: np.ndarray) -> MicrographMeasures:
    """Turn the fits of G micrographs, which lie in the (G,) optics groups, into one row of measures each."""
    errors = fit.errors.copy()
    # The templates have the blur of the micrographs that made them, so only differences can be measured.
    mean_blurs = errors[:, BLUR][:, 0]
    mean_blurs -= np.quantile(mean_blurs, _SOUND_QUANTILE)

    defocus_sigmas, blur_sigmas = _estimate_standard_errors(errors, fit.variances)
    effects = np.median(fit.effects, axis=0)
    blur_limits = np.maximum(_HARMFUL_DAMPING / effects[BLUR][0], _FAULT_SIGMAS * blur_sigmas)
    defocus_limits = np.maximum(_HARMFUL_PHASE_RAD / effects[DEFOCUS], _FAULT_SIGMAS * defocus_sigmas)
    faults = np.full(len(errors), SOUND)
    faults[_find_confirmed_blurs(errors) > blur_limits] = BLURRED
    # A wrong defocus looks like a blur too, until it is corrected.
    faults[np.abs(errors[:, DEFOCUS]) > defocus_limits] = WRONG_DEFOCUS

    is_sound = faults == SOUND
    if is_sound.any():
        errors[is_sound] = _shrink_towards_groups(errors[is_sound], fit.variances[is_sound], groups[is_sound])
    table = np.column_stack([errors, defocus_sigmas, blur_sigmas, faults])
    return MicrographMeasures(table.astype(np.float32))


def _estimate_standard_errors(errors: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (G,) standard errors of the defocus and of the worst blur, for (G, 4) errors and variances.

    The variances allow only for noise. Micrographs also differ in their views and their junk, and segments of
    a filament are not independent. So whatever further scatter the best micrographs show is added.
    """
    noise_defocus_variances = variances[:, DEFOCUS]
    # A third of a Gaussian's values lie within 0.43 standard deviations of its mean.
    defocus_scatter = np.quantile(np.abs(errors[:, DEFOCUS]), _SOUND_QUANTILE) / 0.43
    further_defocus_variance = max(defocus_scatter**2 - np.median(noise_defocus_variances), 0)

    blur_variances = variances[:, BLUR]
    noise_blur_variances = blur_variances[:, 0] + blur_variances[:, 1:].mean(axis=1)
    # Faults only add blur, so the scatter is measured on the sharper side. For a Gaussian, these two
    # quantiles lie one standard deviation apart.
    sharp_blur, sound_blur = np.quantile(_find_worst_blurs(errors), [0.08, _SOUND_QUANTILE])
    further_blur_variance = max((sound_blur - sharp_blur) ** 2 - np.median(noise_blur_variances), 0)
    return (
        np.sqrt(noise_defocus_variances + further_defocus_variance),
        np.sqrt(noise_blur_variances + further_blur_variance),
    )


def _find_worst_blurs(errors: np.ndarray) -> np.ndarray:
    """Return the (n,) B factor along the worst direction, for (n, 4 or more) transfer errors."""
    mean_blurs, cosine_terms, sine_terms = errors[:, BLUR].T
    return mean_blurs + np.hypot(cosine_terms, sine_terms)


def _find_confirmed_blurs(errors: np.ndarray) -> np.ndarray:
    """Return the part of the (n,) worst B factors that a real blur could cause.

    Drift sharpens no direction. A micrograph that seems as much sharper one way as it is blurred the other
    only has its molecules, or filaments, lined up. So any negative B factor across the blur is taken off.
    """
    mean_blurs = errors[:, BLUR][:, 0]
    return np.minimum(_find_worst_blurs(errors), 2 * mean_blurs)


def _shrink_towards_groups(errors: np.ndarray, variances: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Draw the (G, 4) errors towards the centres of their groups, the further the less certain they are.

    The errors have the (G, 4) `variances`. How much the true errors vary is learnt from the scatter that
    those variances leave unexplained.
    """
    _, groups, group_sizes = np.unique(groups, return_inverse=True, return_counts=True)
    set_centre = np.median(errors, axis=0)
    group_medians = np.array(
        [np.median(errors[groups == group], axis=0) for group in range(len(group_sizes))]
    )
    own_shares = group_sizes / (group_sizes + _SET_PSEUDO_COUNT)
    centres = (set_centre + own_shares[:, None] * (group_medians - set_centre))[groups]

    scatter_variances = (SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(errors - centres), axis=0)) ** 2
    typical_variances = np.median(variances, axis=0)
    # A few micrographs cannot show that the true errors are all equal, so some room is always left.
    true_variances = np.maximum(scatter_variances - typical_variances, typical_variances / 2)
    return centres + (errors - centres) * true_variances / (true_variances + variances)
