"""`mfvdm select`."""

import shutil
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import all_images, save_stack
from planted_poses import BOX, COUNT, planted, planted_images, save_planted

from mfvdm_cli.files.formats.star import read_star, write_star
from mfvdm_cli.files.formats.star_values import read_values
from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.pipeline.choosing import format_as_ranges, parse_class_numbers

STORED = Path(__file__).parents[1] / "stored/019d728"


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
    outcome = cli("select", result, "-o", tmp_path / output, *choice)
    kept = np.isin(planted().labels, labels)
    assert outcome.stdout == f"{tmp_path / output}\n" and f"Kept {kept.sum()} of 24" in outcome.stderr
    particles = open_particles(tmp_path / output)
    np.testing.assert_array_equal(all_images(particles), planted_images()[kept])
    before = read_star(result / "run_data.star")["particles"].take(kept)
    for label in before.without("rlnImageName", "rlnOpticsGroup").columns:
        assert particles.tables.rows.texts(label) == before.texts(label)


def test_class_lists():
    assert parse_class_numbers("9, 1,4 - 6 5,") == [9, 1, 4, 5, 6]
    assert format_as_ranges([9, 1, 4, 5, 6, 11, 12]) == "1,4-6,9,11-12"


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        *((["--classes", text], 2, "as in 1,4-9") for text in ("", "0", "3-1", "1-", "a", "1-99999999999")),
        (["--classes", "2,5"], 2, "has classes 1 to 4"),
        (["--classes", "1", "--auto"], 2, "not both"),
        (["--classes", "4"], 1, "no particles"),
        (["--families", "1"], 1, "has no mfvdmFamily column"),
        (["--families", "1", "--classes", "1"], 2, "not both"),
        (["--exclude", "5"], 2, "--exclude has 5"),
        (["--exclude", "x"], 2, "--exclude has 'x'"),
        (["--exclude", "1-2"], 2, "leaves none"),
        (["--include", "5"], 2, "--include has 5"),
        (["--include", "3", "--exclude", "2-3"], 2, "both have 3"),
        *((["--max-resolution", text], 2, "above 0") for text in ("0", "nan", "inf")),
        (["--max-resolution", "6"], 1, "The best reaches 6.5 Å"),
        (["--classes", "4", "--max-resolution", "500"], 1, "All are unresolved"),
        (["--min-count", "-1"], 2, "0 or more"),
        (["--min-count", "13"], 1, "The largest has 12 picks"),
        (["--labels"], 2, "Add --figure"),
        (["--min-reference-score", "0.7"], 2, "needs --reference"),
        (["--figure", "a.jpg"], 2, ".pdf or .svg or .png"),
        (["--figure", "a.pdf", "--sharpen", "-50"], 2, "above 0"),
        (["--reference", "absent.mrc"], 1, "Cannot read absent.mrc"),
    ],
)
def test_wrong_choices_write_nothing(cli, tmp_path, result, arguments, status, words):
    assert words in cli("select", result, "-o", tmp_path / "new/a.star", *arguments, status=status).stderr
    assert not (tmp_path / "new").exists()


def with_families(result, families):
    blocks = read_star(result / "run_model.star")
    blocks["model_classes"] = blocks["model_classes"].updated({"mfvdmFamily": families})
    write_star(result / "run_model.star", blocks)


@pytest.mark.parametrize(
    ("choice", "numbers"),
    [
        (["--families", "2"], [1]),
        (["--families", "1"], [2]),  # Class 3 is of that family too, but is not reliable.
        (["--families", "1,2", "--exclude", "2"], [1]),
        (["--exclude", "1,4"], [2]),
        (["--classes", "1-3", "--exclude", "2"], [1, 3]),
        (["--min-class-score", "0.2", "--exclude", "1"], [2, 3]),
        (["--classes", "1", "--include", "3"], [1, 3]),
        (["--exclude", "1-2", "--include", "3"], [3]),
        (["--families", "2", "--include", "1,3"], [1, 3]),
        # The classes have 12, 8, 4 and 0 picks, and reach 6.5, 8 and 20 Å. The last is unresolved.
        (["--max-resolution", "7.9"], [1]),
        (["--max-resolution", "8"], [1, 2]),
        (["--max-resolution", "30"], [1, 2]),
        (["--classes", "2-4", "--max-resolution", "500"], [2, 3]),
        (["--min-count", "9"], [1]),
        (["--classes", "2-4", "--min-count", "4"], [2, 3]),
        (["--max-resolution", "7", "--min-count", "9", "--include", "3"], [1, 3]),
        (["--max-resolution", "3", "--include", "2"], [2]),
    ],
)
def test_the_kept_and_the_rejected_make_up_the_whole(cli, tmp_path, result, choice, numbers):
    with_families(result, [2, 1, 1, 3])
    outcome = cli(
        "select", result, "-o", tmp_path / "a.star", "--rejected", tmp_path / "b/rest.star", *choice
    )
    assert f"classes: {format_as_ranges(numbers)}\n" in outcome.stderr
    kept = np.isin(planted().labels + 1, numbers)
    for name, wanted in ("a.star", kept), ("b/rest.star", ~kept):
        np.testing.assert_array_equal(all_images(open_particles(tmp_path / name)), planted_images()[wanted])


def test_a_family_that_is_unknown_or_junk_is_refused(cli, tmp_path, result):
    with_families(result, [2, 1, 3, 3])
    call = "select", result, "-o", tmp_path / "a.star", "--families"
    assert "has families 1-3" in cli(*call, "1,4", status=2).stderr
    assert "give --classes 3-4" in cli(*call, "1,3", status=1).stderr


def test_no_output_is_written_if_another_may_not_be(cli, tmp_path, result):
    call = "select", result, "-o", tmp_path / "a.star"
    assert "would both write" in cli(*call, "--averages", tmp_path / "a.mrcs", status=2).stderr
    assert (
        "is an input" in cli(*call, "--averages", result / "run_classes.mrcs", "--overwrite", status=2).stderr
    )
    (tmp_path / "b.star").write_text("mine")
    assert "b.star exists" in cli(*call, "--averages", tmp_path / "b.mrcs", status=1).stderr
    assert "Nothing would be written" in cli("select", result, status=2).stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b.star", "project"]


def test_what_needs_averages_is_refused_for_maps(cli, tmp_path, result):
    blocks = read_star(result / "run_model.star")
    blocks["model_general"] = blocks["model_general"].updated({"rlnReferenceDimensionality": 3})
    write_star(result / "run_model.star", blocks)
    assert (
        "is for 2D classes" in cli("select", result, "-o", tmp_path / "a.star", "--balance", status=2).stderr
    )


def test_no_reliable_class(cli, tmp_path, result):
    write_class2d(
        result, open_particles(result / "run_data.star"), replace(planted(), reliable=np.zeros(4, bool))
    )
    stderr = cli("select", result, "-o", tmp_path / "a.star", "--auto", status=1).stderr
    assert "No class in" in stderr and "is reliable" in stderr and not (tmp_path / "a.star").exists()
    assert "Kept 4 of" in cli("select", result, "-o", tmp_path / "a.star", "--auto", "--include", 3).stderr


def test_an_included_class_that_adds_no_pick_is_named(cli, tmp_path, result):
    stderr = cli("select", result, "-o", tmp_path / "a.star", "--include", "3-4").stderr
    assert "--include adds no pick of classes 4:" in stderr


def test_an_included_class_overrules_the_reference(cli, tmp_path):
    call = "select", STORED / "out", "--reference", STORED / "live", "--threads", 1, "-o"
    cli(*call, tmp_path / "a.star", "--include", 8)
    before, after = (
        starfile.read(p)["particles"] for p in (STORED / "out/run_data.star", tmp_path / "a.star")
    )
    junk = after[after.rlnClassNumber == 8]
    assert len(junk) == (before.rlnClassNumber == 8).sum() and junk.mfvdmReferenceScore.min() < 0.5


def test_a_command_for_another_run_writes_nothing(cli, tmp_path, result):
    run_id = starfile.read(result / "run_model.star")["model_general"]["mfvdmRunId"]
    call = "select", result, "-o", tmp_path / "a.star", "--overwrite", "--run-id"
    assert "Kept 20 of" in cli(*call, run_id).stderr
    before = (tmp_path / "a.star").read_bytes()
    other_classes = replace(planted(), labels=np.roll(planted().labels, 1))
    write_class2d(result, open_particles(result / "run_data.star"), other_classes)
    assert "mean other classes" in cli(*call, run_id, status=1).stderr
    # The ID is checked first, since the other run may well have had more classes.
    assert "mean other classes" in cli(*call, run_id, "--classes", "3,9", status=1).stderr
    assert "mean other classes" in cli(*call, "", status=1).stderr
    assert (tmp_path / "a.star").read_bytes() == before


@pytest.mark.parametrize("folder", ["out", "map"])
def test_a_folder_without_a_run_id_cannot_be_checked(cli, tmp_path, folder):
    call = "select", STORED / folder, "-o", tmp_path / "a.star", "--classes", 1
    assert "an earlier release" in cli(*call, "--run-id", "run-0123", status=1).stderr
    assert not (tmp_path / "a.star").exists()


def test_a_map_counts_the_picks_that_it_kept(cli, tmp_path):
    kept = starfile.read(STORED / "map/run_model.star")["model_classes"].mfvdmKeptParticles[0]
    assert kept < len(starfile.read(STORED / "map/run_data.star")["particles"])
    call = "select", STORED / "map", "-o", tmp_path / "a.star", "--classes", 1, "--min-count"
    assert f"The largest has {kept:,} picks" in cli(*call, kept + 1, status=1).stderr
    assert f"Kept {kept:,} of" in cli(*call, kept).stderr


def test_nothing_is_overwritten_unasked_and_the_result_never(cli, tmp_path, result):
    (tmp_path / "a.star").write_text("mine")
    assert "--overwrite" in cli("select", result, "-o", tmp_path / "a.star", status=1).stderr
    assert (tmp_path / "a.star").read_text() == "mine"
    assert not cli("select", result, "-o", tmp_path / "a.star", "--overwrite", "--quiet").stderr
    assert (
        "is an input" in cli("select", result, "-o", result / "run_data.star", "--overwrite", status=2).stderr
    )
    assert ".star" in cli("select", result, "-o", tmp_path / "a.txt", status=2).stderr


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


def as_iterations(result, names):
    """Each iteration has particle i alone in class 4, where i is its place in `names`."""
    model = (result / "run_model.star").read_bytes()
    tables = read_star(result / "run_data.star")
    (result / "run_model.star").unlink()
    for place, name in enumerate(names):
        (result / f"run_{name}_model.star").write_bytes(model)
        rows = tables["particles"].updated({"rlnClassNumber": np.where(np.arange(COUNT) == place, 4, 1)})
        write_star(result / f"run_{name}_data.star", tables | {"particles": rows})


@pytest.mark.parametrize(
    "names",
    [
        ["it009", "it010", "ct10_it011", "ct10_it025"],
        ["it005", "ct5_it010", "ct10_it025"],
        ["it010", "it012", "ct10_it025"],
        ["it999", "it1000"],
    ],
)
def test_a_continued_job_gives_its_last_iteration(cli, tmp_path, result, names):
    as_iterations(result, names)
    (result / "run_ct25_it2000_model.star").write_text("stopped before its particles were written")
    assert f"run_{names[-1]}_data" in cli("select", result, "-o", tmp_path / "a.star", "--classes", 4).stderr
    assert open_particles(tmp_path / "a.star").images.indices.tolist() == [len(names) - 1]


@pytest.mark.parametrize("branch", ["ct10_it020", "ct10_it025"])
def test_a_job_with_two_ends_is_not_guessed_at(cli, tmp_path, result, branch):
    as_iterations(result, ["it010", "it025", branch])
    stderr = cli("select", result, "-o", tmp_path / "a.star", "--classes", 4, status=1).stderr
    assert f"both run_it025 and run_{branch}" in stderr


def test_a_selection_carries_the_repairs_and_the_optimisers_flag(cli, tmp_path, result):
    tables = read_star(result / "run_data.star")
    rows = tables["particles"].updated({"rlnCtfScalefactor": 0})
    write_star(result / "run_data.star", tables | {"particles": rows})
    (result / "run_optimiser.star").write_text("data_optimiser_general\n_rlnCtfDataArePhaseFlipped 1\n")
    cli("select", result, "-o", tmp_path / "a.star")
    written = read_star(tmp_path / "a.star")
    assert set(written["particles"].numbers("rlnCtfScalefactor")) == {1}
    assert written["optics"].flags("rlnCtfDataArePhaseFlipped").all()


def test_an_image_that_was_set_aside_is_not_passed_on(cli, tmp_path, result):
    images = planted_images()
    images[8, 3, 3] = np.nan  # rows 0, 8 and 16 score 0
    with pytest.warns(RuntimeWarning, match="NaN"):
        save_stack(result.parent / "Extract/a.mrc", images)
    assert "left out: 1." in cli("select", result, "-o", tmp_path / "a.star", "--classes", "1-4").stderr
    np.testing.assert_array_equal(all_images(open_particles(tmp_path / "a.star")), np.delete(images, 8, 0))


def test_linked_stacks_have_plain_names_and_move_with_the_project(cli, tmp_path, result):
    tables = read_star(result / "run_data.star")
    project = result.parent
    save_stack(project / "Other/a.mrc", -planted_images())  # a namesake
    save_stack(project / "lone.mrc", 2 * planted_images()[2])
    names = tables["particles"].texts("rlnImageName")
    names[1:3] = "2@Other/a.mrc:mrcs", "lone.mrc"
    rows = tables["particles"].updated({"rlnImageName": names})
    write_star(result / "run_data.star", tables | {"particles": rows})
    for name in ("first", "second"):
        cli("select", result, "-o", project / f"Select/{name}.star", "--classes", "1-4", "--link-stacks")
    moved = project.rename(tmp_path / "moved")
    assert len(list((moved / "Select/mfvdm_stacks").iterdir())) == 3
    expected = planted_images() * np.float32([1, -1, 2] + [1] * (COUNT - 3))[:, None, None]
    # As cryoDRGN reads a name: all after the @ is the file.
    for name, image in zip(
        starfile.read(moved / "Select/first.star")["particles"].rlnImageName, expected, strict=True
    ):
        number, stack = name.split("@")
        assert stack.endswith(".mrcs")
        np.testing.assert_array_equal(
            mrcfile.read(moved / stack).reshape(-1, BOX, BOX)[int(number) - 1], image
        )
    np.testing.assert_array_equal(all_images(open_particles(moved / "Select/first.star")), expected)


def test_a_link_that_leads_elsewhere_or_a_lost_stack_is_refused(cli, tmp_path, result):
    call = ("select", result, "-o", tmp_path / "a.star", "--link-stacks", "--overwrite")
    cli(*call)
    (link,) = (tmp_path / "mfvdm_stacks").iterdir()
    link.unlink()
    link.write_text("mine")
    assert "does not lead to" in cli(*call, status=1).stderr and link.read_text() == "mine"
    (result.parent / "Extract/a.mrc").unlink()
    assert "--link-stacks needs every stack" in cli(*call, status=1).stderr


@pytest.mark.parametrize(
    "name", ["run #2", "run#2", "Jo's", 'a "b', "a\\b", "Å", "caf\udce9", "a\tb", "5%20"]
)
def test_a_result_in_an_oddly_named_folder(cli, tmp_path, name):
    (folder := tmp_path / name).mkdir()
    write_class2d(folder, open_particles(save_planted(tmp_path), ReadOptions(phase_flipped=True)), planted())
    model, optimiser = (read_star(folder / f"run_{kind}.star") for kind in ("model", "optimiser"))
    assert model["model_classes"].texts("rlnReferenceImage")[0] == f"000001@{name}/run_classes.mrcs"
    assert optimiser["optimiser_general"].texts("rlnOutputRootName") == [f"{name}/run"]
    assert read_values(folder / "run_optimiser.star")["optimiser_general"].flags("rlnDoCorrectCtf").all()
    assert "Kept 20 of" in cli("select", folder, "-o", tmp_path / "a.star").stderr


def test_a_model_cut_anywhere_gives_the_right_particles_or_a_message(cli, tmp_path, result):
    text = (result / "run_model.star").read_text()
    for length in range(1, text.index("data_model_groups"), 23):
        (result / "run_model.star").write_text(text[:length])
        outcome = cli("select", result, "-o", tmp_path / "a.star", "--overwrite", status=None)
        assert ("Kept 20 of" if outcome.status == 0 else "run_model.star") in outcome.stderr


def test_a_stored_result_without_its_stacks(cli, tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored/class2d", tmp_path / "out")
    assert "left as they are" in cli("select", tmp_path / "out", "-o", tmp_path / "a.star").stderr
    rows = read_star(tmp_path / "a.star")["particles"]
    assert len(rows) == 20 and rows.texts("rlnImageName")[3] == "000005@Extract/a.mrcs"
