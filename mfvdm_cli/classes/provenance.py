"""Finding the classes and families whose picks come from only a few micrographs.

A view of the molecule turns up on every micrograph. What is confined to a few is more likely a fault of
those, or a contaminant of one grid square.
"""

import numpy as np

# Two members of such a group lie on the same micrograph this many times as often as any two kept picks do.
_LEAST_CONCENTRATION = 2.5
# A smaller group, or one with fewer such pairs, could be that concentrated by chance.
_FEWEST_MEMBERS = 25
_FEWEST_PAIRS = 60
# The micrographs that are named for a group hold this share of it.
_NAMED_SHARE = 0.8


def find_confined_groups(groups: np.ndarray, micrographs: np.ndarray) -> dict[int, np.ndarray]:
    """Find the groups, such as classes, that are confined to a few micrographs.

    Both arrays have an entry for each of n kept picks, counted from 0. Returns, for each such group, the
    fewest micrographs that hold most of it, with the fullest first.
    """
    usual_share = _measure_pairing(np.bincount(micrographs))[1]
    order = np.argsort(groups, kind="stable")
    numbers, starts = np.unique(groups[order], return_index=True)
    confined = {}
    for number, rows in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True):
        own_micrographs, counts = np.unique(micrographs[rows], return_counts=True)
        pairs, share = _measure_pairing(counts)
        is_large = len(rows) >= _FEWEST_MEMBERS and pairs >= _FEWEST_PAIRS
        if not is_large or share < _LEAST_CONCENTRATION * usual_share:
            continue
        fullest_first = np.argsort(-counts, kind="stable")
        needed = 1 + int(np.searchsorted(np.cumsum(counts[fullest_first]), _NAMED_SHARE * len(rows)))
        named = own_micrographs[fullest_first[:needed]]
        # A mere preference, as of one view for thin ice, spreads over much of the set.
        if np.isin(micrographs, named).mean() < _NAMED_SHARE / _LEAST_CONCENTRATION:
            confined[number] = named
    return confined


def _measure_pairing(counts: np.ndarray) -> tuple[float, float]:
    """Return the number and the share of all pairs of picks that share a micrograph, from the (M,) counts."""
    total = float(counts.sum())
    pairs = float(counts @ (counts - 1.0)) / 2
    return pairs, pairs / max(total * (total - 1) / 2, 1)
