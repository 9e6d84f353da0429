"""Cutting a few hundred weighted points into compact groups, given only the distances between them."""

from functools import partial

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Mapper, serial_map

_STEPS = 5  # each point's nearest others, to which a step costs its plain length
_LEAP_COST = 3
_STARTS = 8


def path_lengths(distances: np.ndarray) -> np.ndarray:
    """(m, m) shortest paths, where any step but one to a near neighbour costs a multiple of its length."""
    paths = np.minimum(distances, distances.T)
    np.fill_diagonal(paths, 0)
    reach = np.sort(paths, axis=1)[:, min(_STEPS, len(paths) - 1)]
    leaps = (paths > reach) & (paths > reach[:, None])
    # A long step is a leap even from a point with nothing nearer, such as junk or another molecule.
    paths *= np.where(leaps, _LEAP_COST, 1) * np.maximum(paths / max(np.median(reach), 1e-12), 1) ** 2
    # A dense matrix would lose its zeros, which are steps between twins.
    return shortest_path(csgraph_from_dense(paths, null_value=np.inf), "FW")


def _first_groups(
    squared: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Around seeds chosen as by greedy k-means++."""
    seeds = [int(rng.choice(len(weights), p=weights / weights.sum()))]
    nearest = squared[seeds[0]]
    while len(seeds) < count:
        odds = nearest * weights + 1e-12
        odds[seeds] = 0
        offers = rng.choice(len(weights), 4, p=odds / odds.sum())
        seeds.append(int(offers[(np.minimum(squared[offers], nearest) @ weights).argmin()]))
        nearest = np.minimum(nearest, squared[seeds[-1]])
    groups = squared[seeds].argmin(axis=0)
    groups[seeds] = np.arange(count)
    return groups


@kernel
def _best_move(
    groups: np.ndarray, weights: np.ndarray, masses: np.ndarray, pulls: np.ndarray, pairs: np.ndarray
) -> tuple[int, int]:
    """The point and the new group that lower the cost most; the point is -1 if no move does."""
    best = -1e-9
    move = (-1, -1)
    costs = pairs / masses
    for point in range(len(groups)):
        own = groups[point]
        weight = weights[point]
        if masses[own] - weight <= 1e-6:
            continue
        leaving = (pairs[own] - weight * pulls[own, point]) / (masses[own] - weight) - costs[own]
        for new in range(len(masses)):
            joining = (pairs[new] + weight * pulls[new, point]) / (masses[new] + weight) - costs[new]
            if new != own and leaving + joining < best:
                best = leaving + joining
                move = (point, new)
    return move


def _improved(
    squared: np.ndarray, weights: np.ndarray, count: int, groups: np.ndarray
) -> tuple[float, np.ndarray]:
    """Move one point at a time while that lowers the k-means cost (Hartigan's method): cost and groups."""
    groups = groups.copy()
    membership = (groups == np.arange(count)[:, None]) * weights
    masses = membership.sum(axis=1)
    pulls = membership @ squared
    pairs = np.sum(membership * pulls, axis=1) / 2  # a group costs this over its mass
    for _ in range(4 * len(groups)):
        point, new = _best_move(groups, weights, masses, pulls, pairs)
        if point < 0:
            break
        for group, weight in (groups[point], -weights[point]), (new, weights[point]):
            pairs[group] += weight * pulls[group, point]
            pulls[group] += weight * squared[point]
            masses[group] += weight
        groups[point] = new
    return float(np.sum(pairs / masses)), groups


def compact_groups(
    squared: np.ndarray,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    mapper: Mapper = serial_map,
) -> np.ndarray:
    """(m,) labels of `count` groups, none empty, from (m, m) squared distances and (m,) positive weights."""
    if count == len(weights):
        return np.arange(count)
    starts = [_first_groups(squared, weights, count, rng) for _ in range(_STARTS)]
    return min(mapper(partial(_improved, squared, weights, count), starts), key=lambda result: result[0])[1]
