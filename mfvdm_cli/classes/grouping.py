"""Cutting a few hundred weighted points into compact groups, given only the distances between them."""

import numpy as np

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
    for middle in range(len(paths)):
        np.minimum(paths, paths[:, middle, None] + paths[middle], out=paths)
    return paths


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


def _improve(groups: np.ndarray, squared: np.ndarray, weights: np.ndarray, count: int) -> float:
    """Move one point at a time while that lowers the k-means cost (Hartigan's method); return the cost."""
    points = np.arange(len(groups))
    membership = (groups == np.arange(count)[:, None]) * weights
    masses, pulls = membership.sum(axis=1), membership @ squared
    pairs = np.sum(membership * pulls, axis=1) / 2  # a group costs this over its mass
    for _ in range(4 * len(groups)):
        costs, rest = pairs / masses, masses[groups] - weights
        joining = (pairs[:, None] + weights * pulls) / (masses[:, None] + weights) - costs[:, None]
        leaving = (pairs[groups] - weights * pulls[groups, points]) / np.maximum(rest, 1e-9) - costs[groups]
        changes = joining + np.where(rest > 1e-6, leaving, np.inf)
        changes[groups, points] = 0
        new, point = np.unravel_index(changes.argmin(), changes.shape)
        if changes[new, point] > -1e-9:
            break
        for group, weight in (groups[point], -weights[point]), (new, weights[point]):
            pairs[group] += weight * pulls[group, point]
            pulls[group] += weight * squared[point]
            masses[group] += weight
        groups[point] = new
    return float(np.sum(pairs / masses))


def compact_groups(
    squared: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """(m,) labels of `count` groups, none empty, from (m, m) squared distances and (m,) positive weights."""
    if count == len(weights):
        return np.arange(count)
    starts = [_first_groups(squared, weights, count, rng) for _ in range(_STARTS)]
    return starts[int(np.argmin([_improve(groups, squared, weights, count) for groups in starts]))]
