"""Graphs that break the paper's assumptions get a right answer or a clear message."""

from dataclasses import replace

import numpy as np
import pytest
from graphs import angle_gap_deg, codes_of, dense_affinities, graph_of, planted_views, recall
from hypothesis import given, settings
from hypothesis import strategies as st

from mfvdm_cli.diffusion.algorithm import diffuse
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.pipeline.diffuse import make_diffusion_settings, refine_graph

SMALL = DiffusionSettings(frequencies=(1, 2), eigenvectors=8, neighbors=10, tolerance=0)


def test_each_component_gets_the_result_that_it_would_get_alone(runtime):
    parts = [planted_views(count, 8, seed=count)[0] for count in (400, 70, 9)]
    places = np.split(np.random.default_rng(0).permutation(481), [400, 470, 479])
    whole = graph_of(np.full((481, 8), -1))
    for part, nodes in zip(parts, places, strict=False):
        whole.neighbors[nodes] = nodes[part.neighbors]
        whole.mirrored[nodes] = part.mirrored
        whole.angles_deg[nodes] = part.angles_deg
    options = {"k_max": 2, "eigenvectors": 8, "neighbors": 10, "tolerance": 0, "search": "shortlist"}
    found = refine_graph(GraphFile(whole), options, runtime).graph
    for part, nodes in zip(parts, places, strict=False):
        alone = diffuse(part, SMALL, seed=0).graph
        width = alone.neighbors.shape[1]
        assert np.isin(found.neighbors[nodes], nodes).all()
        assert (found.neighbors[nodes, :width] == nodes[alone.neighbors]).mean() > 0.98
    assert (found.neighbors[places[3]] == -1).all()
    assert "3 components, the largest of 400" in runtime.warnings[0]
    assert f"2, the first being node {places[3].min()}" in runtime.warnings[1]


def test_a_small_component_leaves_its_spare_places_empty():
    graph = graph_of([[1], [2], [0], [4], [3]], [[10], [20], [-30], [5], [-5]])
    found = diffuse(graph, DiffusionSettings(), seed=0).graph
    assert np.sort(found.neighbors[0]).tolist() == [-1, -1, 1, 2]
    assert found.neighbors[3].tolist() == [4, -1, -1, -1]
    assert found.angles_deg[0][found.neighbors[0] == 1] == pytest.approx(10, abs=0.01)


def test_repeated_edges_change_nothing():
    graph, _ = planted_views(100)
    twice = graph_of(*(np.tile(part, 2) for part in (graph.neighbors, graph.angles_deg, graph.mirrored)))
    assert recall(diffuse(twice, SMALL, seed=0).graph, diffuse(graph, SMALL, seed=0).graph) == 1


def test_contradictory_angles_are_averaged_as_phases():
    found = diffuse(graph_of([[1], [0]], [[10], [-70]]), replace(SMALL, eigenvectors=1), seed=0)
    assert found.graph.angles_deg[:, 0] == pytest.approx([40, -40], abs=0.01)
    assert found.eigenvalues[1] == pytest.approx([np.cos(np.radians(30))])
    assert found.eigenvalues[2] == pytest.approx([np.cos(np.radians(60))])


def test_a_pair_may_be_linked_both_plain_and_mirrored():
    # Every image is the same and has a mirror line, at an angle of its own.
    lines = np.random.default_rng(0).uniform(-180, 180, 6)
    neighbors = np.tile(np.arange(6), (6, 2))
    mirrored = np.arange(12) >= 6

    def true_angles(others, flags):
        return lines[:, None] + np.where(flags, 1, -1) * lines[others]

    graph = graph_of(neighbors, true_angles(neighbors, mirrored), mirrored)
    found = diffuse(graph, replace(SMALL, eigenvectors=1), seed=0).graph
    assert found.affinities == pytest.approx(1, abs=1e-5)
    assert angle_gap_deg(found.angles_deg, true_angles(found.neighbors, found.mirrored)).max() < 0.01


@pytest.mark.parametrize("mirrors", [False, True])
def test_fewer_nodes_than_eigenvectors_use_all_that_there_are(mirrors):
    graph, _ = planted_views(14, 4, mirrors=mirrors)
    chosen = DiffusionSettings()
    found = diffuse(graph, chosen, seed=0)
    assert found.graph.neighbors.shape == (14, 13)
    assert len(found.eigenvalues[1]) == 14 * (1 + mirrors)
    wanted = np.take_along_axis(dense_affinities(graph, chosen), codes_of(found.graph), 1)
    assert np.allclose(found.graph.affinities, wanted, atol=1e-5)


def test_a_very_long_time_does_not_underflow():
    graph, _ = planted_views(200, 40, wrong=0.8)
    chosen = replace(SMALL, time=30)
    found = diffuse(graph, chosen, seed=0).graph
    wanted = np.take_along_axis(dense_affinities(graph, chosen), codes_of(found), 1)
    assert np.allclose(found.affinities, wanted, atol=5e-3)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    count=st.sampled_from([2, 3, 7, 60, 330]),
    width=st.integers(1, 4),
    seed=st.integers(0, 1000),
    method=st.sampled_from(["mfvdm", "dm"]),
    mirrored_share=st.sampled_from([0, 0.5, 1]),
)
def test_any_graph_gives_a_well_formed_result(count, width, seed, method, mirrored_share):
    rng = np.random.default_rng(seed)
    neighbors = rng.integers(-1, count, (count, width))
    neighbors[0, 0] = 1
    angles = rng.choice([0, 180, 33], neighbors.shape)
    graph = graph_of(neighbors, angles, rng.random(neighbors.shape) < mirrored_share)
    rounds = seed % 2 if method == "mfvdm" else 0
    chosen = replace(SMALL, method=method, exact_up_to=0, tolerance=0.2, reweight_rounds=rounds)
    diffused = diffuse(graph, chosen, seed)
    found = diffused.graph
    components = diffused.embedding.components
    listed = found.neighbors >= 0
    assert (found.neighbors != np.arange(count)[:, None]).all()
    assert (components[found.neighbors] == components[:, None])[listed].all()
    assert (listed.sum(axis=1) >= np.minimum(np.bincount(components)[components] - 1, 10)).all()
    assert np.isfinite(found.angles_deg).all() and (np.abs(found.affinities) <= 1.001).all()
    assert (np.abs(diffused.consistency) <= 1.001).all()


@pytest.mark.parametrize(
    ("graph", "options", "message"),
    [
        (graph_of([[-1], [1]]), {}, "no edge"),
        (graph_of([[1], [2]]), {}, "from 0 to 1"),
        (graph_of([[1], [0]], np.nan), {}, "not finite"),
        (graph_of([[1], [0]]), {"method": "sgl"}, "needs images"),
        (graph_of([[1], [0]]), {"weights": "gaussian"}, "missing or all equal"),
        (graph_of([[1], [0]], affinities=[[-4], [-9]]), {"epsilon": 1}, "shortest edge is 2"),
    ],
)
def test_what_cannot_be_diffused_is_refused(graph, options, message, runtime):
    with pytest.raises(MfvdmError, match=message):
        refine_graph(GraphFile(graph), options, runtime)


def test_diffusion_maps_mark_their_file_as_without_angles(runtime):
    scalar = refine_graph(GraphFile(planted_views(60)[0]), {"method": "dm"}, runtime)
    assert not scalar.has_angles and not scalar.graph.angles_deg.any()
    with pytest.raises(MfvdmError, match="has no angles"):
        refine_graph(scalar, {}, runtime)


def test_radians_and_ambiguous_frequencies_are_warned_of(runtime):
    graph, _ = planted_views(60)
    in_radians = replace(graph, angles_deg=np.radians(graph.angles_deg))
    refine_graph(GraphFile(in_radians), {"frequencies": (3, 6)}, runtime)
    assert "radians" in runtime.warnings[0] and "multiple of 120 degrees" in runtime.warnings[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k_max": 0}, "--k-max is 0"),
        ({"k_max": 3, "frequencies": (1,)}, "not both"),
        ({"method": "vdm", "k_max": 5}, "frequency 1 alone"),
        ({"k_max": 3, "eigenvectors": (5, 5)}, "2 values for 3 frequencies"),
        ({"frequencies": (1, 1)}, "each once"),
        ({"time": float("nan")}, "--time is nan"),
        ({"neighbors": 10**9}, "--neighbors"),
        ({"method": "dm", "reweight_rounds": 2}, "--reweight"),
        ({"sigma": 2, "weights": "unit"}, "--weights gaussian"),
    ],
)
def test_wrong_options_name_their_flag(options, message):
    with pytest.raises(OptionError, match=message):
        make_diffusion_settings(options)


def test_a_callers_defaults_yield_to_the_user():
    defaults = {"k_max": 2, "eigenvectors": (9, 7), "reweight_rounds": 1, "time": 2}
    chosen = make_diffusion_settings({"method": "dm", "time": None}, **defaults)
    assert (chosen.frequencies, chosen.cutoffs, chosen.reweight_rounds, chosen.time) == ((0,), (9,), 0, 2)
