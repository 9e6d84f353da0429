"""Whether groups of picks, such as grids, fill the classes differently: beyond chance, and enough to matter.

The picks of one micrograph share its ice and its defocus, so they are not independent. Each test is therefore
quasi-binomial: a deviance over the dispersion between the micrographs of a group, referred to Fisher's F.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, rel_entr

_FALSE_DISCOVERY_RATE = 0.01
_LEAST_ODDS_RATIO = 2
_LEAST_DIFFERENCE = 0.005
_PRIOR_DEGREES = 10  # the weight of the categories' typical dispersion, which steadies that of each


@dataclass(frozen=True)
class Shares:
    """How the picks of G groups fall into K categories, such as classes."""

    counts: np.ndarray  # (G, K)
    differences: np.ndarray  # (G, K) 1 where the group has more than the other groups, -1 where less, or 0


def compared_shares(
    categories: np.ndarray, count: int, groups: np.ndarray, micrographs: np.ndarray
) -> Shares:
    """From each pick's (n,) category, group and micrograph, all from 0. Two groups or more, none empty."""
    keys, clusters = np.unique(
        groups.astype(np.int64) * (micrographs.max() + 1) + micrographs, return_inverse=True
    )
    owners = keys // (micrographs.max() + 1)
    by_cluster = np.bincount(clusters * count + categories, minlength=len(keys) * count).reshape(-1, count)
    own = np.add.reduceat(by_cluster, np.searchsorted(owners, np.arange(owners[-1] + 1)))
    sizes = own.sum(axis=1, keepdims=True)
    shares = own / sizes
    overall = own.sum(axis=0) / len(groups)
    others = (own.sum(axis=0) - own) / (len(groups) - sizes)
    deviances = _deviance(shares, overall, sizes) + _deviance(others, overall, len(groups) - sizes)
    dispersions, degrees = _dispersions(by_cluster, shares, owners)
    is_sure = discoveries(fdtrc(1, degrees, np.maximum(deviances, 0) / dispersions))
    high = np.maximum(shares, others)
    low = np.minimum(shares, others)
    matters = (high * (1 - low) >= _LEAST_ODDS_RATIO * low * (1 - high)) & (high - low >= _LEAST_DIFFERENCE)
    return Shares(own, np.sign(shares - others).astype(int) * (is_sure & matters))


def discoveries(p_values: np.ndarray, false_share: float = _FALSE_DISCOVERY_RATE) -> np.ndarray:
    """Which tests to believe, by Benjamini and Hochberg's procedure. The shape stays."""
    rising = np.sort(p_values, axis=None)
    passed = rising <= false_share * np.arange(1, rising.size + 1) / rising.size
    return p_values <= rising[passed].max(initial=-1)


def _deviance(shares: np.ndarray, expected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return 2 * sizes * (rel_entr(shares, expected) + rel_entr(1 - shares, 1 - expected))


def _dispersions(counts: np.ndarray, shares: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(K,) variance between micrographs over the binomial one, at least 1, and its (K,) degrees of freedom.

    `counts` (M, K) are by micrograph, `shares` (G, K) by group, and `owners` (M,) the micrographs' groups.
    """
    expected = counts.sum(axis=1, keepdims=True) * shares[owners]
    pearson = np.sum((counts - expected) ** 2 / np.maximum(expected * (1 - shares[owners]), 1e-12), axis=0)
    # A group that lacks a category tells nothing of how that varies.
    degrees = (np.bincount(owners) - 1) @ ((shares > 0) & (shares < 1))
    typical = np.median(pearson[degrees > 0] / degrees[degrees > 0]) if degrees.any() else 1
    degrees = degrees + _PRIOR_DEGREES
    return np.maximum((pearson + _PRIOR_DEGREES * typical) / degrees, 1), degrees
