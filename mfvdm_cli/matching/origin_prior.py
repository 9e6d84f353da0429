"""The prior on how far a molecule lies from its pick.

Most picks lie near their molecule, but real pickers also leave a long tail: on a molecule's end, or between
two. So the prior is Student's t distribution in the plane, whose width and tail are both learnt. See
"Priors" in docs/method.md.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mfvdm_cli.kernels.compiled import inlined

NO_TAIL = 1000.0  # With so many degrees of freedom, the distribution is a Gaussian.
_MIN_FREEDOMS = 3.0  # With fewer degrees of freedom, a few picks would decide the width.
_MIN_SIGMA_PX = 0.02  # This keeps the density finite when the picks do not scatter at all.
_TRIED_FREEDOMS = np.geomspace(_MIN_FREEDOMS, NO_TAIL, 60)
# This is the distribution's mean length at each of those numbers of degrees of freedom.
_MEAN_LENGTHS_IN_SIGMAS = np.sqrt(_TRIED_FREEDOMS - 2) * special.beta(0.5, (_TRIED_FREEDOMS - 1) / 2) / 2


class PriorCurve(NamedTuple):
    """The density (1 + shift² / scale) to the power of minus half the exponent."""

    scale_px2: np.float32
    exponent: np.float32


@inlined
def compute_log_density(curve: PriorCurve, squared_shift_px2: Any) -> Any:
    """Return the log of the density at a shift over that at zero, from the shift's squared length."""
    return np.float32(-0.5) * curve.exponent * np.log1p(squared_shift_px2 / curve.scale_px2)


@inlined
def compute_precision(curve: PriorCurve, squared_shift_px2: np.float32) -> np.float32:
    """Return 1 / variance, in 1 / px², of the Gaussian whose log density has the same slope at this shift.

    It lets a search for an origin treat the prior as a Gaussian near each shift.
    """
    return curve.exponent / (curve.scale_px2 + squared_shift_px2)


@dataclass(frozen=True)
class OriginPrior:
    """A distribution of the shift from a pick to its molecule, the same in all directions."""

    sigma_px: float  # The standard deviation along one axis, tail included.
    freedoms: float = NO_TAIL  # The fewer degrees of freedom, the longer the tail.

    @property
    def variance_px2(self) -> float:
        """The variance along one axis, which is never zero."""
        return max(self.sigma_px, _MIN_SIGMA_PX) ** 2

    @property
    def _scale_px2(self) -> float:
        return (self.freedoms - 2) * self.variance_px2

    @property
    def peak_precision(self) -> float:
        """1 / variance, in 1 / px², of the Gaussian that has the same density at zero shift."""
        return self.freedoms / self._scale_px2

    @property
    def curve(self) -> PriorCurve:
        """The distribution in the form that compiled code reads."""
        return PriorCurve(np.float32(self._scale_px2), np.float32(self.freedoms + 2))

    def log_densities(self, squared_shifts_px2: np.ndarray) -> np.ndarray:
        """Return the log of the density at each shift over that at zero, from their squared lengths."""
        return compute_log_density(self.curve, squared_shifts_px2)

    def radius_px(self, share_beyond: float) -> float:
        """Return the length that this share of the shifts exceeds."""
        return float(np.sqrt(self._scale_px2 * (share_beyond ** (-2 / self.freedoms) - 1)))


def fit_origin_prior(count: float, summed_lengths_px: float, summed_variances_px2: float) -> OriginPrior:
    """Fit the prior to `count` shifts, from the sums of their lengths and of their variances along one axis.

    The variance gives the width. The mean length then gives the tail, because at a given width it is the
    shorter, the longer the tail is.
    """
    count = max(count, 1e-6)
    sigma_px = float(np.sqrt(summed_variances_px2 / count))
    mean_length_in_sigmas = summed_lengths_px / count / max(sigma_px, _MIN_SIGMA_PX)
    fitted_freedoms = float(np.interp(mean_length_in_sigmas, _MEAN_LENGTHS_IN_SIGMAS, _TRIED_FREEDOMS))
    return OriginPrior(sigma_px, fitted_freedoms)
