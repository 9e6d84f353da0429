"""The benchmark reaches into private functions, so a renamed one must fail here."""

import re
import subprocess
import sys

import pytest
from specimens import make_specimen


def test_the_benchmark_reports_every_part(tmp_path, repository, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=400, box=32, snr=1)
    command = [sys.executable, repository / "scripts/benchmark.py", specimen.picks, "-o", tmp_path / "out"]
    command += ["--truth", tmp_path / "particles.star", "--kernels", "--recall", "--traffic", "--serial"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for row in "matching", "all", "refined.npz", "rotational search", "sparse product", "diffusion affinity":
        assert re.search(rf"^{row} +\d", text, re.MULTILINE), row
    assert "recall of the first graph: 1.000" in text  # so small a set is searched exactly
    assert re.search(r"[1-9]\d* MB in \d+ tasks", text)
    assert re.search(r"serial share: \d+\.\d%", text) and re.search(r"^400 images +\d", text, re.MULTILINE)

    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2 and "name a new folder" in again.stderr


def test_commands_side_by_side_give_the_same_classes(tmp_path, repository, sample_map):
    pytest.importorskip("distributed")
    specimen = make_specimen(tmp_path, [sample_map], count=200, box=32, snr=1)
    command = [sys.executable, repository / "scripts/benchmark.py", specimen.picks, "-o", tmp_path / "out"]
    command += ["--threads", "2", "--against", repository, "--scaling", "--dask"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    others = "other checkout", "one thread", "worker processes", "Dask workers"
    for row in "this checkout", *others, "largest message:":
        assert re.search(rf"^{row} +\d", text, re.MULTILINE), row
    assert len({path.read_bytes() for path in tmp_path.glob("out/*/run_classes.mrcs")}) == 1


def test_repeats_start_afresh_and_show_the_fastest(tmp_path, repository, monkeypatch, capsys):
    monkeypatch.syspath_prepend(repository / "scripts")
    import side_by_side

    seconds = iter([3.0, 9.0, 2.0, 5.0, 4.0, 6.0])
    folders = []

    def call(checkout, *arguments, prelude):
        folders.append(arguments[arguments.index("-o") + 1])
        return side_by_side.Cost(wall_seconds := next(seconds), 2 * wall_seconds, 1.0, "")

    monkeypatch.setattr(side_by_side, "call", call)
    side_by_side.compare("picks.star", [], 2, None, scaling=True, dask=False, output=tmp_path, repeats=3)
    assert " ".join(capsys.readouterr().out.split()).endswith("one thread 5.0 10.0 1.00 9.0 2.50, 2.50")
    assert len(set(folders)) == 6 and [folder.parent for folder in folders[:2]] == [tmp_path] * 2
