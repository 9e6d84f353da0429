"""What a command does to the results that are already in its folder. They are a stored release's."""

import errno
import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

import mrcfile
import pytest
from planted_maps import plant_maps

from mfvdm_cli.api import read_graph
from mfvdm_cli.files.ownership import lock_folder
from mfvdm_cli.pipeline import map_folder
from mfvdm_cli.report.map_page import write_map_report

CLASS_FILES = {"classes.png", "run_classes.mrcs", "run_data.star", "run_model.star", "run_optimiser.star"}
CLASS_FILES.add("micrographs.star")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, repository):
    monkeypatch.chdir(shutil.copytree(repository / "tests/stored/6638716", tmp_path / "project"))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def update(count, *more, folder="live"):
    """The call, with the table grown to `count` rows. The live folder has taken in 121."""
    Path("early.star").write_text(
        "".join(Path("picks.star").read_text().splitlines(keepends=True)[: count - 161])
    )
    return ("run", "early.star", "-o", folder, "--update", "--threads", 1, *more)


def average(folder, *more):
    return ("average", f"{folder}/refined.npz", "-o", folder, "--classes", 3, "--threads", 1, *more)


@pytest.mark.parametrize("more", [("--classes", 3), ("--per-particle",)])
def test_average_keeps_out_of_a_folder_that_is_being_written(cli, more):
    with lock_folder(Path("live"), print):
        stderr = cli("average", "out/refined.npz", "-o", "live", "--overwrite", *more, status=1).stderr
    assert "Another run is writing live" in stderr


@pytest.mark.parametrize("folder", ["out", "live"])
def test_new_classes_take_away_what_described_the_old_ones(cli, folder):
    cli(*average(folder, "--overwrite"))
    assert set(os.listdir(folder)) == CLASS_FILES | {"initial.npz", "refined.npz", ".mfvdm-run.json"}
    before = contents(folder)
    assert "run_classes.mrcs exists" in cli(*average(folder), status=1).stderr
    assert "exists" in cli(*update(130, folder=folder), status=1).stderr
    assert contents(folder) == before


def test_an_edited_report_is_named_and_kept(cli):
    Path("out/report.html").write_text("with my notes")
    assert "no part of this result: report.html" in cli(*average("out", "--overwrite")).stderr
    assert Path("out/report.html").read_text() == "with my notes"


def test_classes_in_place_of_a_map_leave_none_of_its_files(cli):
    cli("average", "out/refined.npz", "-o", "map", "--classes", 3, "--overwrite", "--threads", 1)
    assert set(os.listdir("map")) == CLASS_FILES | {".mfvdm-run.json"}


def test_a_live_folder_whose_state_was_deleted_goes_on_from_its_files(cli):
    cli(*update(123))
    shutil.rmtree("live/.mfvdm-live")
    assert "Adding 2 rows to 123" in cli(*update(125)).stderr
    Path("live/.mfvdm-run.json").unlink()
    assert ".mfvdm-run.json is missing or damaged" in cli(*update(127), status=1).stderr


@pytest.mark.parametrize("more", [(), ("--map",), ("--watch", 1)])
def test_an_update_into_a_maps_folder_is_refused(cli, more):
    before = contents("map")
    assert "Error: map/run_data.star exists" in cli(*update(130, *more, folder="map"), status=1).stderr
    assert contents("map") == before


def test_the_highest_frequency_may_be_given_again_and_lasts_if_it_is_not(cli):
    cli(*update(40, "--k-max", 3, "--classes", 2, "--rounds", 1, folder="new"))
    assert "no new rows" in cli(*update(40, "--k-max", 3, folder="new")).stderr
    assert "--k-max was 3 then and is 4" in cli(*update(40, "--k-max", 4, folder="new"), status=1).stderr
    assert "Round 1" in cli(*update(55, "--verbose", folder="new")).stderr
    assert read_graph("new/refined.npz").settings["diffusion"]["frequencies"] == [1, 2, 3]


@pytest.mark.parametrize(
    ("made", "words"),
    [
        (("out", "--maps", 2, "--symmetry", "D2"), "--symmetry was D2 then and is C1 now"),
        (("out", "--maps", 2), "--maps was 2 then"),
        (("out", "--working-box", 16), "--working-box was 16 then"),
        (("out", "--seed", 3), "--seed was 3 then"),
        (("out", "--classes", "1-4"), "made from other classes"),
        (("live",), "made from other classes"),
    ],
)
def test_run_keeps_another_reconstruction_in_its_map_folder(cli, monkeypatch, made, words):
    plant_maps(monkeypatch)
    cli("reconstruct", *made, "-o", "out/map")
    before = contents("out")
    stderr = cli("run", "picks.star", "-o", "out", "--map", status=1).stderr
    assert "out/map holds another reconstruction" in stderr and words in stderr and contents("out") == before


def test_an_update_renews_the_map_with_its_options(cli, monkeypatch):
    calls = plant_maps(monkeypatch)
    cli("reconstruct", "live", "-o", "live/map", "--symmetry", "D2", "--working-box", 16)
    cli(*update(123, "--map"))
    cli(*update(123, "--map", "--symmetry", "D2"))
    assert "--symmetry was D2 then" in cli(*update(125, "--map", "--symmetry", "C1"), status=1).stderr
    cli(*update(123, "--map", "--symmetry", "C1", "--overwrite"))
    assert calls == [("D2", 1, 16), ("D2", 1, 16), ("C1", 1, 16)]


def test_an_update_renews_the_map_of_a_release(cli, monkeypatch):
    calls = plant_maps(monkeypatch)
    shutil.copytree("map", "live/map")
    cli(*update(121, "--map"))
    assert calls == [("C1", 1, 128)]


def test_an_updates_first_map_is_prepared_as_its_run_was(cli, monkeypatch):
    calls = plant_maps(monkeypatch)
    record = Path("out/.mfvdm-run.json")
    record.write_text(record.read_text().replace('"--seed"', '"--working-box": 24, "--seed"'))
    cli("run", "picks.star", "-o", "out", "--update", "--map", "--threads", 1)
    assert calls == [("C1", 1, 24)]


def test_a_map_is_called_out_of_date_once_its_classes_have_changed(cli, monkeypatch):
    plant_maps(monkeypatch)
    cli(*update(121))  # The release's tables gain columns.
    cli("reconstruct", "live", "-o", "live/map")
    assert "Warning" not in cli(*update(121)).stderr
    assert "Warning: live/map is out of date" in cli(*update(123, "--quiet")).stderr
    assert "out of date" not in cli(*update(123, "--map")).stderr + cli(*update(123)).stderr
    assert "live/map is out of date" in cli(*average("live", "--overwrite")).stderr


def links_in(page):
    """Where a browser would go, from the working directory."""
    found = re.findall(r'<a [^>]*href="([^"#]+)"', Path(page).read_text(encoding="utf-8"))
    targets = [urlsplit(urljoin(Path(page).absolute().as_uri(), link)).path for link in found]
    return [os.path.relpath(unquote(target)) for target in targets]


def test_the_reports_link_to_each_other_and_updates_go_on(cli, monkeypatch):
    plant_maps(monkeypatch)
    monkeypatch.setattr(map_folder, "write_map_report", write_map_report)
    cli(*update(123, "--map"))  # which holds the classes' folder while it makes the map
    cli("reconstruct", "live", "-o", odd := 'Ann\'s <b>#2 50% "Å"')
    both = ["live/map/report.html", f"{odd}/report.html"]
    assert links_in("live/report.html") == both and "<b>#2" not in Path("live/report.html").read_text()
    assert links_in(both[0]) == links_in(both[1]) == ["live/report.html"]
    shutil.rmtree("live/map")
    cli(*update(125))
    assert links_in("live/report.html") == both[1:]


def test_a_busy_folder_or_an_edited_report_gets_no_link(cli, monkeypatch):
    plant_maps(monkeypatch)
    cli(*update(123))
    with lock_folder(Path("live"), print):
        assert "gets no link to the map" in cli("reconstruct", "live", "-o", "new").stderr
    with open("live/report.html", "a") as page:
        page.write("A note.")
    before = contents("live")
    cli("reconstruct", "live", "-o", "new")
    assert contents("live") == before


def damage(start, data):
    with open("live/.mfvdm-live/images.raw", "r+b") as file:
        file.seek(start)
        file.write(data)


@pytest.mark.parametrize(
    ("has_checksums", "data", "count"),
    [(False, bytes(20_000), 19), (True, bytes(20_000), 19), (True, b"ab", 1)],
)
def test_damage_to_the_kept_images_is_named_and_changes_no_result(cli, has_checksums, data, count):
    if has_checksums:  # the stored state has none
        cli(*update(123))
    shutil.copytree("live", "sound")
    damage(5700, data)
    stderr = cli(*update(125)).stderr
    assert f"images.raw was damaged. Images that were copied from their stacks again: {count}." in stderr
    assert "Warning" not in cli(*update(125, folder="sound")).stderr
    for name in "run_classes.mrcs", "refined.npz", ".mfvdm-live/images.raw":
        assert Path("live", name).read_bytes() == Path("sound", name).read_bytes()


def test_a_damaged_image_whose_stack_has_changed_stops_the_update(cli):
    cli(*update(123))
    damage(5700, b"ab")
    with mrcfile.mmap("particles.mrcs", "r+") as stack:
        stack.data[4] = stack.data[5]
    for _ in range(2):
        assert "images.raw is damaged, and the stack of row 5" in cli(*update(125), status=1).stderr


@pytest.mark.parametrize(
    ("function", "name", "folder", "shown"),
    [
        ("open", "images.raw", "live", "live/.mfvdm-live/images.raw"),
        ("mkdir", ".mfvdm-next", "live", "live"),
        ("replace", "state.npz", "live", "live/.mfvdm-live/state.npz"),
        ("mkdir", "new", "new", "new"),
    ],
)
def test_a_full_output_disk_is_named_and_costs_no_result(cli, monkeypatch, function, name, folder, shown):
    def failing(path, *others, **keywords):
        is_reading = function == "open" and not others[0] & os.O_WRONLY
        if Path(path).name == name and not is_reading:
            raise OSError(errno.ENOSPC, "No space left on device")
        return working(path, *others, **keywords)

    working = getattr(os, function)
    before = Path("live/run_data.star").read_bytes()
    monkeypatch.setattr(os, function, failing)
    stderr = cli(*update(123, folder=folder), status=1).stderr
    assert f"Error: Cannot write {shown}: No space left" in stderr and "--scratch" not in stderr
    assert Path("live/run_data.star").read_bytes() == before


def test_a_file_of_the_stamps_name_is_replaced_only_when_asked(cli):
    Path("new").mkdir()
    (stamp := Path("new/report.stamp.js")).write_text("mine")
    assert f"{stamp} exists" in cli("run", "early.star", "-o", "new", status=1).stderr
    assert stamp.read_text() == "mine"
