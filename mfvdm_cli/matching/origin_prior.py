"""The prior on how far a molecule lies from its pick.

Most picks lie near their molecule, but real pickers also leave a long tail: on a molecule's end, or between
two. So the prior is Student's t distribution in the plane, whose width and tail are both learnt. See
"Priors" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

NO_TAIL = 1000.0  # With so many degrees of freedom, the distribution is a Gaussian.
_MIN_FREEDOMS = 3.0  # With fewer degrees of freedom, a few picks would decide the width.
_MIN_SIGMA_PX = 0.02  # This keeps the density finite when the picks do not scatter at all.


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

    def log_densities(self, squared_shifts_px2: np.ndarray) -> np.ndarray:
        """Return the log of the density at each shift over that at zero, from their squared lengths."""
        return -(self.freedoms + 2) / 2 * np.log1p(squared_shifts_px2 / self._scale_px2)

    def precisions(self, squared_shifts_px2: np.ndarray) -> np.ndarray:
        """Return, for each shift, 1 / variance of the Gaussian whose log density has the same slope there.

        The unit is 1 / px². It lets a search for an origin treat the prior as a Gaussian near each shift.
        """
        return (self.freedoms + 2) / (self._scale_px2 + squared_shifts_px2)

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
    freedoms = np.geomspace(_MIN_FREEDOMS, NO_TAIL, 60)
    # This is the distribution's mean length, in sigmas, at each number of degrees of freedom.
    expected_lengths = np.sqrt(freedoms - 2) * special.beta(0.5, (freedoms - 1) / 2) / 2
    fitted_freedoms = float(np.interp(mean_length_in_sigmas, expected_lengths, freedoms))
    return OriginPrior(sigma_px, fitted_freedoms)
