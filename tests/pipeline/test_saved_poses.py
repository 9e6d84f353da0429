"""What one stage hands to the next in a graph file."""

import copy
from dataclasses import replace

import molecules
import numpy as np
import pytest
from specimens import make_specimen

from mfvdm_cli import api
from mfvdm_cli.matching import image_diffusion
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.schedule import Schedule


@pytest.fixture(scope="module")
def stages(tmp_path_factory):
    made = make_specimen(
        tmp_path_factory.mktemp("made"), [molecules.asymmetric(32)], count=600, snr=0.3, shift_px=1
    )
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(api.open_particles(made.picks), api.PrepareOptions(), runtime)
        initial = api.find_neighbors(prepared, runtime)
        yield prepared, initial, api.refine_particles(prepared, initial, runtime), runtime


def classes_of(stages, graph_file):
    return api.classify(stages[0], graph_file, stages[3], classes=6)


def test_averaging_starts_from_the_saved_poses_and_matches_nothing(stages, monkeypatch, tmp_path):
    monkeypatch.delattr(Learner, "model")
    api.write_graph(tmp_path / "graph.star", stages[2])
    plain = classes_of(stages, stages[2])
    read = classes_of(stages, api.read_graph(tmp_path / "graph.star"))
    np.testing.assert_array_equal(plain.averages, read.averages)
    assert plain.reliable.all()


def test_a_graph_without_scores_is_scored_by_a_brief_training(stages):
    classes = classes_of(stages, stages[1])
    assert stages[1].graph.scores is None and np.mean(classes.particle_scores > 0.5) > 0.95


def test_no_stage_changes_its_arguments(stages):
    prepared, initial, refined, runtime = stages
    before = copy.deepcopy([initial, refined])
    api.refine_particles(prepared, initial, runtime, rounds=1), classes_of(stages, refined)
    for old, new in zip(before, (initial, refined), strict=True):
        np.testing.assert_equal(
            [vars(old.graph), old.extras, old.settings], [vars(new.graph), new.extras, new.settings]
        )


def test_a_graph_without_poses_or_with_edges_changed_by_hand_is_averaged_by_its_edges(stages):
    graph = stages[2].graph
    edited = replace(
        stages[2], graph=replace(graph, neighbors=np.where(np.arange(50) < 8, graph.neighbors, -1))
    )
    by_edges = classes_of(stages, replace(edited, extras={}))
    np.testing.assert_array_equal(classes_of(stages, edited).labels, by_edges.labels)
    assert by_edges.reliable.all() and (classes_of(stages, stages[2]).labels != by_edges.labels).any()


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("pose_templates", lambda values: values + 500),
        ("pose_templates", lambda values: values - 1),
        ("pose_angles", lambda values: values * np.nan),
        ("pose_origins", lambda values: values[:-1]),
        ("pose_weights", lambda values: values.astype(str)),
        ("templates", lambda values: values[:, 1:]),
        ("template_verdicts", lambda values: values + 50),
    ],
)
def test_damaged_arrays_are_named(stages, key, damage):
    damaged = replace(stages[2], extras=stages[2].extras | {key: damage(stages[2].extras[key])})
    with pytest.raises(api.MfvdmError, match=f"'{key}' holds"):
        classes_of(stages, damaged)


def test_a_large_set_is_refined_from_the_edges_that_it_was_given(stages, monkeypatch):
    prepared, initial = stages[:2]
    ring = (np.arange(600)[:, None] + np.arange(1, 51)).astype(np.int32) % 600
    seen = []
    diffuse = image_diffusion.diffuse
    monkeypatch.setattr(
        image_diffusion, "diffuse", lambda graph, *rest: seen.append(graph) or diffuse(graph, *rest)
    )
    with api.Runtime(1, quiet=True, schedule=Schedule(training_images=200, images_per_member=0)) as runtime:
        edited = replace(initial, graph=replace(initial.graph, neighbors=ring))
        api.refine_particles(prepared, edited, runtime, rounds=1)
    np.testing.assert_array_equal(seen[0].neighbors[:, :30], ring[:200, :30] % 200)
