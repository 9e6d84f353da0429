"""`mfvdm run` on several tables, and all that goes on from it."""

import os
from pathlib import Path

import molecules
import numpy as np
import pytest
import starfile
from growing import watched
from specimens import make_specimen

SMALL = ("-o", "out", "--classes", 3, "--neighbors", 5, "--rounds", 1, "--threads", 1)
A, B, C = (f"{grid}/picks.star" for grid in "abc")
COUNTS = (40, 30, 10)


@pytest.fixture(autouse=True)
def grids(tmp_path, monkeypatch):
    """Their stacks and micrographs have the same names."""
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    volume = molecules.write_map(tmp_path / "map.mrc", molecules.asymmetric(16))
    for seed, (grid, count) in enumerate(zip("abc", COUNTS, strict=True)):
        make_specimen(Path(grid).absolute(), [volume], seed=seed, count=count, snr=2, ctf=True)


def rows_of(path="out/run_data.star"):
    return starfile.read(path)["particles"]


def test_later_stages_and_calls_find_the_same_set(cli, tmp_path, monkeypatch):
    cli("run", A, B, *SMALL)
    rows = rows_of()
    assert list(rows.mfvdmInput) == [1] * 40 + [2] * 30 and set(rows.rlnOpticsGroup) == {1}
    np.testing.assert_array_equal(rows.rlnDefocusU, np.r_[rows_of(A).rlnDefocusU, rows_of(B).rlnDefocusU])
    assert [Path(name.partition("@")[2]).parent.name for name in rows.rlnImageName[39:41]] == ["a", "b"]
    assert "Keeping run_classes.mrcs" in cli("run", A, B, *SMALL).stderr
    for others in [A], [B, A], [A, B, C]:
        assert "--overwrite" in cli("run", *others, *SMALL, status=1).stderr
    average = ("average", "out/refined.npz", "--classes", 3, "--threads", 1, "-o")
    cli(*average, "from_result", "--particles", "out/run_data.star")
    os.rename(tmp_path / "project", tmp_path / "moved")
    monkeypatch.chdir(tmp_path / "moved")
    cli(*average, "again")
    assert list(rows_of("again/run_data.star").rlnClassNumber) == list(rows.rlnClassNumber)


def test_an_update_takes_in_another_grid_once_its_table_is_whole(cli, monkeypatch):
    cli("run", A, *SMALL)
    before = rows_of().rlnClassNumber
    text = Path(B).read_text()
    Path(B).write_text(text.rstrip()[:-1])
    watched(monkeypatch, [lambda: Path(B).write_text(text)])
    stderr = cli("run", A, B, C, *SMALL, "--update", "--watch", 10, "--stop-after", 15).stderr
    assert "b/picks.star has no end" in stderr
    rows = rows_of()
    assert list(rows.mfvdmInput) == list(np.repeat([1, 2, 3], COUNTS))
    assert np.mean(rows.rlnClassNumber[:40] == before) > 0.5


def test_a_watch_takes_rows_from_any_input_and_waits_for_one_that_is_half_written(cli, monkeypatch):
    lines = Path(A).read_text().rstrip().splitlines(keepends=True)

    def first_rows(count):
        return lambda: Path(A).write_text("".join(lines[: count - COUNTS[0]]))

    first_rows(35)()
    watched(monkeypatch, [first_rows(10), first_rows(39)])
    stderr = cli("run", A, B, *SMALL, "--update", "--watch", 10, "--stop-after", 25).stderr
    assert "lacks 25 of its 65 rows" in stderr and "Adding 4 rows to 65" in stderr
    assert list(rows_of().mfvdmInput) == [1] * 39 + [2] * 30
