"""The yield of a classification, which is the share of the picks that it keeps.

It is counted for each micrograph, to point out the bad ones, and in bins of defocus.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import bdtr

from mfvdm_cli.calibration.faults import FAULTS, SOUND, MicrographMeasures
from mfvdm_cli.classes.shares import find_significant

# A micrograph can be called bad only if its yield is below this share of the other micrographs' yield.
BAD_YIELD = 0.75
# There are never so many bins that they hold fewer picks than this on average.
_FEWEST_PICKS_PER_BIN = 50


@dataclass(frozen=True)
class Yields:
    """Which of n picks a classification keeps, and on which of M micrographs they lie."""

    micrographs: np.ndarray  # (n,) The micrograph of each pick, counted from 0.
    is_kept: np.ndarray  # (n,) bool
    defoci_angstrom: np.ndarray | None  # (n,)
    measures: MicrographMeasures | None = None  # With a row for each of the M micrographs.

    @cached_property
    def picks(self) -> np.ndarray:
        """The (M,) number of picks on each micrograph."""
        return np.bincount(self.micrographs)

    @cached_property
    def kept(self) -> np.ndarray:
        """The (M,) number of kept picks on each micrograph."""
        return np.bincount(self.micrographs[self.is_kept], minlength=len(self.picks))

    @property
    def shares(self) -> np.ndarray:
        """The (M,) yield of each micrograph, from 0 to 1."""
        return self.kept / self.picks

    @cached_property
    def bad(self) -> np.ndarray:
        """An (M,) mask of the micrographs that yield far less than the others.

        A micrograph must also have enough picks for a binomial test to show that this is not chance.
        """
        kept_on_others = self.kept.sum() - self.kept
        picks_on_others = self.picks.sum() - self.picks
        yield_of_others = kept_on_others / np.maximum(picks_on_others, 1)
        p_values = bdtr(self.kept, self.picks, self.is_kept.mean())
        return find_significant(p_values) & (self.shares < BAD_YIELD * yield_of_others)

    @cached_property
    def faults(self) -> np.ndarray:
        """The (M,) fault of each micrograph: "none", "defocus", "blur" or "yield".

        A measured fault comes before a low yield, which it may have caused.
        """
        faults = np.where(self.bad, "yield", "none")
        if self.measures is None:
            return faults
        return np.where(self.measures.faults == SOUND, faults, np.take(FAULTS, self.measures.faults))

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average the (n,) values of the picks over each micrograph, and return the (M,) means."""
        return np.bincount(self.micrographs, values) / self.picks


def sort_into_even_bins(values: np.ndarray, most: int) -> np.ndarray:
    """Sort (n,) values into at most `most` bins that are about equally full, and return each value's bin.

    The bins are numbered from 0, in rising order and without gaps. Equal values share a bin.
    """
    bin_count = int(np.clip(len(values) // _FEWEST_PICKS_PER_BIN, 1, most))
    _, level_of_value, level_sizes = np.unique(values, return_inverse=True, return_counts=True)
    middle_ranks = np.cumsum(level_sizes) - level_sizes / 2
    bin_of_level = (bin_count * middle_ranks / len(values)).astype(int)
    # A value that is very common can leave a bin empty, so the bins are numbered again.
    _, bin_of_level = np.unique(bin_of_level, return_inverse=True)
    return bin_of_level[level_of_value]
