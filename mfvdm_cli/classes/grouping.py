"""Dividing a few hundred weighted points into compact groups, given only the distances between them.

`partition` uses this to group cells of similar views into classes. The cost that is minimised is that of
k-means, written in terms of distances alone. A group costs the sum over its pairs of both weights times the
squared distance, divided by the group's total weight.
"""

from functools import partial

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Mapper, serial_map

# On a path, a step between a point and one of its nearest few costs its plain length. Any other step is a
# leap, and costs a multiple of its length.
_NEAR_NEIGHBORS = 5
_LEAP_COST = 3
# The grouping starts from this many random seedings, and the best result is kept.
_RANDOM_STARTS = 8
# Each seed is the best of this many random candidates.
_CANDIDATES_PER_SEED = 4


def compute_path_lengths(distances: np.ndarray) -> np.ndarray:
    """Turn (m, m) direct distances into geodesic ones, which follow chains of near neighbours.

    Leaps are allowed at a higher cost, so every distance is finite.
    """
    steps = np.minimum(distances, distances.T)
    np.fill_diagonal(steps, 0)
    neighbor_reach = np.sort(steps, axis=1)[:, min(_NEAR_NEIGHBORS, len(steps) - 1)]
    is_leap = (steps > neighbor_reach) & (steps > neighbor_reach[:, None])
    # A long step costs more even from a point that has nothing nearer, such as junk or another molecule.
    typical_reach = max(np.median(neighbor_reach), 1e-12)
    length_penalties = np.maximum(steps / typical_reach, 1) ** 2
    steps *= np.where(is_leap, _LEAP_COST, 1) * length_penalties
    # SciPy would read a zero in a dense matrix as "no edge", but here it is a step between identical points.
    return shortest_path(csgraph_from_dense(steps, null_value=np.inf), "FW")


def find_compact_groups(
    squared_distances: np.ndarray,
    weights: np.ndarray,
    group_count: int,
    rng: np.random.Generator,
    mapper: Mapper = serial_map,
) -> np.ndarray:
    """Divide m points into `group_count` groups, none of them empty, and return the (m,) group of each.

    `squared_distances` is (m, m), and the (m,) `weights` must be positive.
    """
    if group_count == len(weights):
        return np.arange(group_count)
    starts = [_seed_groups(squared_distances, weights, group_count, rng) for _ in range(_RANDOM_STARTS)]
    results = mapper(partial(_improve_groups, squared_distances, weights, group_count), starts)
    _, best_groups = min(results, key=lambda cost_and_groups: cost_and_groups[0])
    return best_groups


def _seed_groups(
    squared_distances: np.ndarray, weights: np.ndarray, group_count: int, rng: np.random.Generator
) -> np.ndarray:
    """Choose seeds as greedy k-means++ does, and give each point to the nearest. Returns (m,) groups."""
    seeds = [int(rng.choice(len(weights), p=weights / weights.sum()))]
    to_nearest_seed = squared_distances[seeds[0]]
    while len(seeds) < group_count:
        odds = to_nearest_seed * weights + 1e-12
        odds[seeds] = 0
        candidates = rng.choice(len(weights), _CANDIDATES_PER_SEED, p=odds / odds.sum())
        candidate_costs = np.minimum(squared_distances[candidates], to_nearest_seed) @ weights
        seeds.append(int(candidates[candidate_costs.argmin()]))
        to_nearest_seed = np.minimum(to_nearest_seed, squared_distances[seeds[-1]])
    groups = squared_distances[seeds].argmin(axis=0)
    # Each seed keeps its own group, even if it coincides with another seed.
    groups[seeds] = np.arange(group_count)
    return groups


def _improve_groups(
    squared_distances: np.ndarray, weights: np.ndarray, group_count: int, groups: np.ndarray
) -> tuple[float, np.ndarray]:
    """Move one point at a time while that lowers the cost (Hartigan's method). Returns cost and groups."""
    groups = groups.copy()
    member_weights = (groups == np.arange(group_count)[:, None]) * weights
    group_weights = member_weights.sum(axis=1)
    # For each group and each point, this is the weighted sum of the squared distances to the group's members.
    distance_sums = member_weights @ squared_distances
    # A group's cost is this sum over its pairs, divided by its weight.
    pair_sums = np.sum(member_weights * distance_sums, axis=1) / 2

    for _ in range(4 * len(groups)):
        point, new_group = _find_best_move(groups, weights, group_weights, distance_sums, pair_sums)
        if point < 0:
            break
        leaving = groups[point], -weights[point]
        joining = new_group, weights[point]
        for group, weight_change in leaving, joining:
            pair_sums[group] += weight_change * distance_sums[group, point]
            distance_sums[group] += weight_change * squared_distances[point]
            group_weights[group] += weight_change
        groups[point] = new_group
    return float(np.sum(pair_sums / group_weights)), groups


@kernel
def _find_best_move(
    groups: np.ndarray,
    weights: np.ndarray,
    group_weights: np.ndarray,
    distance_sums: np.ndarray,
    pair_sums: np.ndarray,
) -> tuple[int, int]:
    """Return the point and its new group that lower the cost most, or (-1, -1) if no move lowers it."""
    best_change = -1e-9
    best_move = (-1, -1)
    costs = pair_sums / group_weights
    for point in range(len(groups)):
        old = groups[point]
        weight = weights[point]
        if group_weights[old] - weight <= 1e-6:  # The last point of a group must stay in it.
            continue
        cost_without = (pair_sums[old] - weight * distance_sums[old, point]) / (group_weights[old] - weight)
        leaving_change = cost_without - costs[old]
        for new in range(len(group_weights)):
            cost_with = (pair_sums[new] + weight * distance_sums[new, point]) / (group_weights[new] + weight)
            joining_change = cost_with - costs[new]
            if new != old and leaving_change + joining_change < best_change:
                best_change = leaving_change + joining_change
                best_move = (point, new)
    return best_move
