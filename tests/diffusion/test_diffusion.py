"""Algorithm 1 against its formulas written out densely, and against a planted truth."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from graphs import (
    angle_gap_deg,
    codes_of,
    dense_affinities,
    dense_operator,
    dense_powers,
    planted_views,
    recall,
)

from mfvdm_cli.diffusion.algorithm import compute_eigensystem, diffuse, diffuse_operators
from mfvdm_cli.diffusion.edges import _sort_stably
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.simulation.accuracy import measure
from mfvdm_cli.simulation.random_graphs import make_rewired_graph
from mfvdm_cli.simulation.truth import Orientations
from mfvdm_cli.steerable.angles import find_best_angles

PRECISE = DiffusionSettings(frequencies=(1, 2, 3), eigenvectors=9, neighbors=10, tolerance=0)
both_hands = pytest.mark.parametrize("mirrors", [False, True], ids=["plain", "mirrors"])


@both_hands
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"method": "vdm", "time": 2.5},
        {"method": "dm"},
        {"frequencies": (0, 4, 1), "eigenvectors": (4, 20, 8)},
        {"affinity": "plain", "time": 3},
    ],
    ids=str,
)
def test_neighbours_and_affinities_are_those_of_the_dense_formulas(mirrors, changes):
    graph, _ = planted_views(150, mirrors=mirrors)
    settings = replace(PRECISE, **changes)
    found = diffuse(graph, settings, seed=0).graph
    table = dense_affinities(graph, settings)
    for start in range(0, table.shape[1], 150):
        np.fill_diagonal(table[:, start:], -np.inf)
    assert np.allclose(found.affinities, np.take_along_axis(table, codes_of(found), 1), atol=3e-3)
    assert np.allclose(found.affinities, -np.sort(-table, axis=1)[:, :10], atol=3e-3)


@both_hands
def test_angles_maximise_the_sum_over_frequencies(mirrors):
    graph, _ = planted_views(150, mirrors=mirrors)
    found = diffuse(graph, PRECISE, seed=0).graph
    products = dense_powers(graph, PRECISE)[:, np.arange(150)[:, None], codes_of(found)]
    grid = np.arange(-180, 180, 0.1)
    sums = np.einsum("knj,ka->nja", products, np.exp(-1j * np.outer(PRECISE.frequencies, np.radians(grid))))
    assert np.quantile(angle_gap_deg(found.angles_deg, grid[sums.real.argmax(axis=2)]), 0.995) < 0.15


@pytest.mark.parametrize("frequencies", [(1,), (1, 2, 3), (0, 2, 3), tuple(range(1, 51))])
def test_a_planted_angle_comes_back_between_grid_points(frequencies):
    planted = np.random.default_rng(0).uniform(-180, 180, 3000)
    products = np.exp(1j * np.outer(np.radians(planted), frequencies)).astype(np.complex64)
    found = np.degrees(find_best_angles(products.conj(), frequencies, exact=True)[0])
    assert angle_gap_deg(found, planted).max() < 0.01
    assert found.min() >= -180 and found.max() < 180


@both_hands
@pytest.mark.parametrize("method", ["mfvdm", "dm"])
def test_the_fast_affinity_is_the_inner_product_of_the_explicit_embedding(mirrors, method):
    graph, _ = planted_views(120, mirrors=mirrors)
    embedding = diffuse(graph, replace(PRECISE, method=method), seed=0).embedding
    nodes = np.arange(120)
    points = embedding.coordinates(nodes)
    assert points.shape == (120, 9 if method == "dm" else 3 * 9**2)
    for mirrored, others in [(False, points), (True, points.conj())][: 1 + mirrors]:
        inner = (points @ others.conj().T).real
        assert np.allclose(embedding.affinities(nodes[:, None], nodes, mirrored), inner, atol=1e-5)
        assert np.allclose(
            embedding.affinity_table(nodes[:37], nodes[:51])[:, int(mirrored)].T, inner[:37, :51], atol=1e-5
        )
        distances = np.linalg.norm(points[7] - others, axis=1)
        assert np.allclose(embedding.distances_from(7, mirrored), distances, atol=2e-3)
    assert np.allclose(np.linalg.norm(points, axis=1), 1, atol=1e-5)
    with pytest.raises(IndexError, match="0 to 119"):
        embedding.distances_from(120)


@both_hands
def test_turning_the_frames_keeps_the_neighbours_and_shifts_the_angles(mirrors):
    graph, _ = planted_views(200, mirrors=mirrors)
    turns = np.random.default_rng(1).uniform(-180, 180, 200)

    def turned_angles(of):
        return of.angles_deg + turns[:, None] - np.where(of.mirrored, -1, 1) * turns[of.neighbors]

    before = diffuse(graph, PRECISE, seed=0).graph
    after = diffuse(replace(graph, angles_deg=turned_angles(graph).astype(np.float32)), PRECISE, seed=0).graph
    assert recall(after, before) == 1
    orders = [np.argsort(codes_of(found), axis=1) for found in (before, after)]
    expected = np.take_along_axis(turned_angles(before), orders[0], 1)
    assert angle_gap_deg(np.take_along_axis(after.angles_deg, orders[1], 1), expected).max() < 0.02


@both_hands
@pytest.mark.parametrize(
    "changes",
    [{"weights": "gaussian", "sigma": 0.1}, {"epsilon": 0.5}, {"input_neighbors": 7}, {"density": 1.0}],
    ids=str,
)
def test_weights_and_edge_selection_give_the_dense_spectrum(mirrors, changes):
    graph, _ = planted_views(120, mirrors=mirrors, wrong=0)
    squared = -graph.affinities.astype(float)
    weights = np.exp(-squared / changes.get("sigma", np.inf)) * (
        squared < changes.get("epsilon", np.inf) ** 2
    )
    weights[:, changes.get("input_neighbors", 12) :] = 0
    dense = np.linalg.eigvalsh(dense_operator(graph, 2, weights, changes.get("density", 0.0)))
    found = (
        compute_eigensystem(graph, replace(PRECISE, frequencies=(2,), **changes), seed=0).pairs[2].largest()
    )
    assert np.allclose(found, dense[::-1][:9], atol=1e-5)


def test_density_normalisation_restores_the_spheres_multiplicities():
    rng = np.random.default_rng(0)
    frames = Orientations.uniform(5000, rng).frames
    uneven = Orientations(frames[rng.random(5000) < 0.2 + 0.8 * frames[:, 2, 2] ** 2])
    graph = make_rewired_graph(uneven, 0, 1.0, rng, radius_deg=16)

    def spread_of_the_triplet(density):
        settings = DiffusionSettings(method="dm", eigenvectors=4, density=density, tolerance=0.01)
        triplet = 1 - compute_eigensystem(graph, settings, seed=0).pairs[0].largest()[1:]
        return triplet.max() / triplet.min()

    assert spread_of_the_triplet(0.0) > 2
    assert spread_of_the_triplet(1.0) < 1.25


@both_hands
def test_a_kernel_that_is_one_spike_gives_the_graphs_own_result(mirrors):
    graph, _ = planted_views(150, mirrors=mirrors)
    weights = np.exp(graph.affinities / 0.2)
    values = weights[..., None] * np.exp(1j * np.radians(graph.angles_deg)[..., None] * np.arange(4))
    steerable = replace(PRECISE, method="sgl")
    found = diffuse_operators(graph.neighbors, graph.mirrored, values.astype(np.complex64), steerable, 0)
    wanted = diffuse(graph, replace(PRECISE, weights="gaussian", sigma=0.2), seed=0)
    assert recall(found.graph, wanted.graph) > 0.999
    assert np.median(angle_gap_deg(found.graph.angles_deg, wanted.graph.angles_deg)) < 0.01
    assert np.allclose(found.consistency, wanted.consistency, atol=1e-3)


def test_a_wide_kernel_damps_each_frequency_by_its_coefficient():
    graph, _ = planted_views(150)
    damping = np.array([1, 0.9, 0.6, 0.3])
    values = damping * np.exp(1j * np.radians(graph.angles_deg)[..., None] * np.arange(4))
    found = diffuse_operators(graph.neighbors, graph.mirrored, values.astype(np.complex64), PRECISE, 0)
    for frequency, sharp in diffuse(graph, PRECISE, seed=0).eigenvalues.items():
        assert np.allclose(found.eigenvalues[frequency], damping[frequency] * sharp, atol=1e-5)


def test_shortlists_find_nearly_all_that_the_exact_search_finds():
    graph, truth = planted_views(3000, 30, wrong=0.6)
    settings = DiffusionSettings(frequencies=(1, 2, 3, 4), eigenvectors=24, neighbors=30)
    exact = diffuse(graph, replace(settings, exact_up_to=3000), seed=0).graph
    short = diffuse(graph, replace(settings, exact_up_to=0), seed=0).graph
    assert recall(short, exact) > 0.98
    assert (np.diff(np.sort(codes_of(short), axis=1), axis=1) > 0).all()
    assert (short.neighbors != np.arange(3000)[:, None]).all()
    assert (np.diff(short.affinities, axis=1) <= 0).all()
    scores = measure(short, truth).scores()
    assert scores["near"] > 0.97 > 0.5 > measure(graph, truth).scores()["near"]
    assert scores["median_align_deg"] < 2


def test_consistency_singles_out_nodes_whose_edges_are_random():
    graph, _ = planted_views(600, 20, wrong=0.1)
    graph.angles_deg[:60] = np.random.default_rng(0).uniform(-180, 180, (60, 20))
    consistency = diffuse(graph, DiffusionSettings(eigenvectors=20), seed=0).consistency
    assert consistency[:60].max() < np.quantile(consistency[60:], 0.02)


def test_only_some_nodes_get_the_neighbours_that_they_would_have_got():
    graph = planted_views(400)[0]
    nodes = np.array([301, 5, 17])
    whole, some = (diffuse(graph, PRECISE, 0, only=only).graph for only in (None, nodes))
    np.testing.assert_array_equal(some.neighbors[nodes], whole.neighbors[nodes])
    np.testing.assert_allclose(some.angles_deg[nodes], whole.angles_deg[nodes], atol=1e-3)
    assert (np.delete(some.neighbors, nodes, axis=0) == -1).all()


def test_the_result_is_the_same_on_threads_and_through_pickles(runtime):
    def remote_map(function, items, label=""):
        received = pickle.loads(pickle.dumps(function))
        return (pickle.loads(pickle.dumps(received(pickle.loads(pickle.dumps(item))))) for item in items)

    graph, _ = planted_views(1700)
    settings = replace(PRECISE, exact_up_to=0, reweight_rounds=1, tolerance=0.2)
    alone = diffuse(graph, settings, seed=3)
    for mapper in (runtime.map, remote_map):
        other = diffuse(graph, settings, 3, mapper)
        for name in ("neighbors", "mirrored", "angles_deg", "affinities"):
            assert getattr(other.graph, name).tobytes() == getattr(alone.graph, name).tobytes()
        assert other.consistency.tobytes() == alone.consistency.tobytes()


@pytest.mark.parametrize("largest", [5, 2**52, 2**62])
def test_keys_sort_stably_whether_or_not_their_places_fit_beside_them(largest):
    keys = np.random.default_rng(0).choice([0, 1, largest - 1, largest], 1000)
    ordered, order = _sort_stably(keys)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    np.testing.assert_array_equal(ordered, keys[order])
