"""Testing whether groups of picks, such as those of different grids, fill the classes differently.

A difference is reported only if it is beyond chance, and also large enough to matter.

The picks of one micrograph share its ice and its defocus, so they are not independent. Each test is therefore
quasi-binomial: the deviance is divided by the dispersion between the micrographs of a group, and the result
is compared with Fisher's F distribution.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, rel_entr

_FALSE_DISCOVERY_RATE = 0.01
# A difference between two shares matters if their odds differ by this factor, and they differ by this much.
_LEAST_ODDS_RATIO = 2
_LEAST_DIFFERENCE = 0.005
# Each category's dispersion is shrunk towards the median of all categories, which counts as this many degrees
# of freedom. That steadies it where there are few micrographs.
_PRIOR_DEGREES_OF_FREEDOM = 10


@dataclass(frozen=True)
class Shares:
    """How the picks of G groups fall into K categories, such as classes."""

    counts: np.ndarray  # (G, K) The picks of each group in each category.
    # (G, K) This is 1 where the group's share is clearly above that of the other groups together, -1 where it
    # is clearly below, and 0 elsewhere.
    differences: np.ndarray


def compare_group_shares(
    categories: np.ndarray, count: int, groups: np.ndarray, micrographs: np.ndarray
) -> Shares:
    """Compare each group's share of each of `count` categories with that of all the other groups together.

    The three (n,) arrays hold each pick's category, group and micrograph, all counted from 0. There must be
    at least two groups, and none may be empty.
    """
    micrograph_counts, micrograph_groups = _count_by_micrograph(categories, count, groups, micrographs)
    group_starts = np.searchsorted(micrograph_groups, np.arange(micrograph_groups[-1] + 1))
    group_counts = np.add.reduceat(micrograph_counts, group_starts)
    category_totals = group_counts.sum(axis=0)

    group_sizes = group_counts.sum(axis=1, keepdims=True)
    other_sizes = len(groups) - group_sizes
    shares = group_counts / group_sizes
    other_shares = (category_totals - group_counts) / other_sizes
    overall_shares = category_totals / len(groups)

    own_deviances = _compute_deviance(shares, overall_shares, group_sizes)
    other_deviances = _compute_deviance(other_shares, overall_shares, other_sizes)
    dispersions, degrees_of_freedom = _estimate_dispersions(micrograph_counts, shares, micrograph_groups)
    f_statistics = np.maximum(own_deviances + other_deviances, 0) / dispersions
    is_significant = find_significant(fdtrc(1, degrees_of_freedom, f_statistics))

    is_reported = is_significant & _differ_enough(shares, other_shares)
    signs = np.sign(shares - other_shares).astype(int)
    return Shares(group_counts, np.where(is_reported, signs, 0))


def find_significant(p_values: np.ndarray, false_discovery_rate: float = _FALSE_DISCOVERY_RATE) -> np.ndarray:
    """Mark the significant ones among p-values of any shape, by Benjamini and Hochberg's procedure."""
    rising = np.sort(p_values, axis=None)
    thresholds = false_discovery_rate * np.arange(1, rising.size + 1) / rising.size
    largest_significant = rising[rising <= thresholds].max(initial=-1)
    return p_values <= largest_significant


def _count_by_micrograph(
    categories: np.ndarray, category_count: int, groups: np.ndarray, micrographs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Count the (M, K) picks of each micrograph in each category, and give the (M,) micrographs' groups.

    The micrographs are sorted by group. One that has picks in several groups counts once in each.
    """
    micrograph_count = micrographs.max() + 1
    pick_keys = groups.astype(np.int64) * micrograph_count + micrographs
    keys, micrograph_of_pick = np.unique(pick_keys, return_inverse=True)
    counts = np.bincount(
        micrograph_of_pick * category_count + categories, minlength=len(keys) * category_count
    )
    return counts.reshape(-1, category_count), keys // micrograph_count


def _compute_deviance(shares: np.ndarray, expected_shares: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the binomial deviance of observed shares of `sizes` picks from the expected shares."""
    return 2 * sizes * (rel_entr(shares, expected_shares) + rel_entr(1 - shares, 1 - expected_shares))


def _estimate_dispersions(
    micrograph_counts: np.ndarray, group_shares: np.ndarray, micrograph_groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate how many times more each category varies between micrographs than a binomial count would.

    `micrograph_counts` is (M, K), `group_shares` is (G, K) and `micrograph_groups` is (M,). Returns the (K,)
    dispersions, which are at least 1, and their (K,) degrees of freedom.
    """
    expected_shares = group_shares[micrograph_groups]
    expected_counts = micrograph_counts.sum(axis=1, keepdims=True) * expected_shares
    binomial_variances = np.maximum(expected_counts * (1 - expected_shares), 1e-12)
    chi_squared = np.sum((micrograph_counts - expected_counts) ** 2 / binomial_variances, axis=0)

    # A group that has none of its picks in a category, or all of them, tells nothing of how that one varies.
    is_informative = (group_shares > 0) & (group_shares < 1)
    degrees = (np.bincount(micrograph_groups) - 1) @ is_informative
    is_measured = degrees > 0
    median_dispersion = np.median(chi_squared[is_measured] / degrees[is_measured]) if is_measured.any() else 1

    total_degrees = degrees + _PRIOR_DEGREES_OF_FREEDOM
    dispersions = (chi_squared + _PRIOR_DEGREES_OF_FREEDOM * median_dispersion) / total_degrees
    return np.maximum(dispersions, 1), total_degrees


def _differ_enough(shares: np.ndarray, other_shares: np.ndarray) -> np.ndarray:
    """Mark the pairs of shares that differ enough to matter, both in their odds and in absolute terms."""
    high = np.maximum(shares, other_shares)
    low = np.minimum(shares, other_shares)
    odds_differ = high * (1 - low) >= _LEAST_ODDS_RATIO * low * (1 - high)
    return odds_differ & (high - low >= _LEAST_DIFFERENCE)
