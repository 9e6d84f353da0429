"""Carrying a graph's edges over to a sample of its nodes."""

import numpy as np
import pytest

from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.steerable.subgraph import restrict_graph


@pytest.mark.parametrize("seed", range(3))
def test_paths_keep_their_mirrors_and_angles_and_single_edges_come_first(seed):
    """Each node is one picture, mirrored and turned; an edge lays its far end on its near one."""
    rng = np.random.default_rng(seed)
    n = 400
    hands = rng.random(n) < 0.5
    turns = rng.uniform(-np.pi, np.pi, n)

    def edges(own, other):
        mirrored = hands[own] != hands[other]
        return mirrored, turns[own] - np.where(mirrored, -1, 1) * turns[other]

    lists = (
        np.arange(n)[:, None] + np.array([rng.choice(np.arange(1, 40), 8, replace=False) for _ in range(n)])
    ) % n
    graph = Neighbors(
        np.where(rng.random(lists.shape) < 0.1, -1, lists), *edges(np.arange(n)[:, None], lists), 0.0 * lists
    )
    rows = np.arange(0, n, 3)
    sample = restrict_graph(graph, rows)
    listed = sample.rows >= 0
    (mirrored, angles_rad) = edges(rows[:, None], rows[sample.rows])
    assert listed.mean() > 0.9 and (sample.mirrored == mirrored)[listed].all()
    np.testing.assert_allclose(np.exp(1j * (sample.angles_rad - angles_rad))[listed], 1, atol=1e-6)
    for row, found in zip(rows, sample.rows, strict=True):
        found = rows[found[found >= 0]].tolist()
        single = [node for node in graph.rows[row] if node in rows]
        within_two = graph.rows[graph.rows[row][graph.rows[row] >= 0]]
        assert found[: len(single)] == single and len(set(found)) == len(found) and row not in found
        assert np.isin(found[len(single) :], within_two).all()
