"""The reader of results tells a table that was cut short from one that was edited."""

import shutil
import subprocess
from pathlib import Path

import pytest
import starfile

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.store.result_files import ResultFiles


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch, repository):
    monkeypatch.chdir(shutil.copytree(repository / "tests/stored/6638716", tmp_path / "project"))
    shutil.copytree(repository / "tests/stored/4a1366f/out", "first")


def cut(path, lines):
    Path(path).write_text("".join(Path(path).read_text().splitlines(keepends=True)[:lines]))


@pytest.mark.parametrize("folder", ["first", "map"])
def test_a_model_that_is_cut_at_the_end_of_a_line_is_refused(folder):
    path = Path(folder, "run_model.star")
    lines = path.read_text().splitlines(keepends=True)
    rows = [number for number, line in enumerate(lines) if line.strip()]
    read = next(number for number, line in enumerate(lines) if line.startswith("data_mfvdm_"))
    for count in [*range(20, read + 9), rows[-1] - 5, rows[-1]]:
        path.write_text("".join(lines[:count]))
        with pytest.raises(MfvdmError, match=r"run_model\.star"):
            ResultFiles(Path(folder)).require_classes([1])


@pytest.mark.parametrize("name", ["run_data.star", "run_model.star"])
@pytest.mark.parametrize(
    "call",
    [
        ("select", "out", "-o", "new.star"),
        ("select", "map", "-o", "new.star", "--classes", 1),
        ("reconstruct", "out", "-o", "new"),
        ("run", "picks.star", "-o", "out", "--update"),
    ],
)
def test_every_command_refuses_a_table_that_lacks_its_last_row(cli, call, name):
    for folder in "out", "map":
        cut(f"{folder}/{name}", -2 if "data" in name else -3)
    words = "was changed since" if call[0] == "run" else "is cut short"
    assert f"{name} {words}" in cli(*call, status=1).stderr and not list(Path().glob("new*"))


def test_rows_may_be_removed_on_purpose(cli):
    call = ("select", "out", "-o", "new.star", "--overwrite")
    tables = starfile.read("out/run_data.star")
    starfile.write(tables | {"particles": tables["particles"][:100]}, "out/run_data.star")
    starfile.write(starfile.read("out/run_model.star"), "out/run_model.star")
    assert "of 100 particles" in cli(*call).stderr
    cut("out/run_data.star", -20)
    assert "end the file with an empty line" in cli(*call, status=1).stderr
    with open("out/run_data.star", "a") as file:
        file.write("\n")
    cli(*call)


def test_results_that_are_half_replaced_are_not_read(cli):
    Path("out/.mfvdm-next").mkdir()
    shutil.copy("out/.mfvdm-run.json", "out/.mfvdm-next")
    assert "are being replaced" in cli("select", "out", "-o", "new.star", status=1).stderr


@pytest.mark.relion
def test_relions_own_tables_are_taken_whole_and_refused_cut(cli):
    command = "relion_refine --i early.star --o first/run --K 3 --iter 1 --psi_step 90"
    command += " --offset_range 0 --oversampling 0 --particle_diameter 150"
    subprocess.run(command.split(), check=True, capture_output=True)
    call = ("select", "first/run_it001_model.star", "-o", "new.star", "--classes", "1-3", "--overwrite")
    assert "Kept 121 of 121" in cli(*call).stderr
    cut("first/run_it001_data.star", -2)
    assert "it has 120 rows, and run_it001_model.star counts 121" in cli(*call, status=1).stderr
    lines = Path("first/run_it001_model.star").read_text().splitlines()
    cut("first/run_it001_model.star", next(n for n, line in enumerate(lines) if "000003@" in line))
    assert "rlnNrClasses is 3, but data_model_classes lists 2" in cli(*call, status=1).stderr
