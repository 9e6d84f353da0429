"""`mfvdm select`."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from particle_files import all_images
from planted_poses import planted, planted_images, save_planted

from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.pipeline.select import parse_class_numbers


@pytest.fixture
def result(tmp_path):
    (folder := tmp_path / "project/out").mkdir(parents=True)
    write_class2d(folder, open_particles(save_planted(tmp_path / "project", "cs")), planted())
    return folder


@pytest.mark.parametrize(
    ("choice", "labels"), [(["--auto"], [0, 1]), ([], [0, 1]), (["--classes", "1,3-4"], [0, 2])]
)
@pytest.mark.parametrize("output", ["project/good.star", "elsewhere/good.star"])
def test_the_selection_is_input_for_another_round(cli, tmp_path, result, choice, labels, output):
    outcome, kept = cli("select", result, "-o", tmp_path / output, *choice), np.isin(planted().labels, labels)
    assert outcome.stdout == f"{tmp_path / output}\n" and f"Kept {kept.sum()} of 24" in outcome.stderr
    particles = open_particles(tmp_path / output)
    np.testing.assert_array_equal(all_images(particles), planted_images()[kept])
    before = read_star(result / "run_data.star")["particles"].take(kept)
    for label in before.without("rlnImageName", "rlnOpticsGroup").columns:
        assert particles.tables.rows.texts(label) == before.texts(label)


def test_class_lists():
    assert parse_class_numbers("9, 1,4 - 6 5,") == [1, 4, 5, 6, 9]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        *((["--classes", text], 2, "as in 1,4-9") for text in ("", "0", "3-1", "1-", "a", "1-99999999999")),
        (["--classes", "2,5"], 2, "has classes 1 to 4"),
        (["--classes", "1", "--auto"], 2, "not both"),
        (["--classes", "4"], 1, "no particles"),
    ],
)
def test_wrong_choices_write_nothing(cli, tmp_path, result, arguments, status, words):
    assert words in cli("select", result, "-o", tmp_path / "new/a.star", *arguments, status=status).stderr
    assert not (tmp_path / "new").exists()


def test_no_reliable_class(cli, tmp_path, result):
    write_class2d(
        result, open_particles(result / "run_data.star"), replace(planted(), reliable=np.zeros(4, bool))
    )
    stderr = cli("select", result, "-o", tmp_path / "a.star", "--auto", status=1).stderr
    assert "No class in" in stderr and "is reliable" in stderr and not (tmp_path / "a.star").exists()


def test_nothing_is_overwritten_unasked_and_the_result_never(cli, tmp_path, result):
    (tmp_path / "a.star").write_text("mine")
    assert "--overwrite" in cli("select", result, "-o", tmp_path / "a.star", status=1).stderr
    assert (tmp_path / "a.star").read_text() == "mine"
    assert not cli("select", result, "-o", tmp_path / "a.star", "--overwrite", "--quiet").stderr
    assert (
        "is an input" in cli("select", result, "-o", result / "run_data.star", "--overwrite", status=2).stderr
    )
    assert ".star" in cli("select", result, "-o", tmp_path / "a.cs", status=2).stderr


def test_relions_own_iterations_need_class_numbers(cli, tmp_path, result):
    for name in ("model", "data"):
        text = (result / f"run_{name}.star").read_text().replace("mfvdmReliable", "other")
        (result / f"run_{name}.star").unlink()
        (result / f"run_it000_{name}.star").write_text("not this one")
        (result / f"run_it025_{name}.star").write_text(text)
    assert "--classes" in cli("select", result, "-o", tmp_path / "a.star", status=1).stderr
    for source in (result, result / "run_it025_optimiser.star"):
        assert (
            "Kept 8 of"
            in cli("select", source, "-o", tmp_path / "a.star", "--classes", 2, "--overwrite").stderr
        )
    assert "no run_model.star" in cli("select", tmp_path, "-o", tmp_path / "b.star", status=1).stderr


def test_a_stored_result_without_its_stacks(cli, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored/class2d", tmp_path / "out")
    assert "left as they are" in cli("select", tmp_path / "out", "-o", tmp_path / "a.star").stderr
    rows = read_star(tmp_path / "a.star")["particles"]
    assert len(rows) == 20 and rows.texts("rlnImageName")[3] == "000005@Extract/a.mrcs"
