"""The benchmark reaches into private functions, so a renamed one must fail here."""

import importlib
import re
import subprocess
import sys
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import pytest
from specimens import make_specimen

from mfvdm_cli.parallel import Local


def test_the_benchmark_reports_every_part(tmp_path, repository, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=400, box=32, snr=1)
    command = [sys.executable, repository / "scripts/benchmark.py", specimen.picks, "-o", tmp_path / "out"]
    command += ["--truth", tmp_path / "particles.star", "--kernels", "--recall", "--traffic", "--serial"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for row in "matching", "all", "refined.npz", "rotational search", "sparse product", "diffusion affinity":
        assert re.search(rf"^{row} +\d", text, re.MULTILINE), row
    assert "recall of the first graph: 1.000" in text  # so small a set is searched exactly
    assert re.search(r"[1-9]\d* MB in \d+ tasks", text)
    assert re.search(r"serial share: \d+\.\d%", text)
    # The survey and the noise's sample each read all of so small a set, before the main pass does.
    assert 3 <= float(re.search(r"GB, (\d+\.\d+) passes", text)[1]) < 4

    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2 and "name a new folder" in again.stderr


def test_commands_side_by_side_give_the_same_classes(tmp_path, repository, sample_map):
    pytest.importorskip("distributed")
    specimen = make_specimen(tmp_path, [sample_map], count=200, box=32, snr=1)
    command = [sys.executable, repository / "scripts/benchmark.py", specimen.picks, "-o", tmp_path / "out"]
    command += ["--threads", "2", "--against", repository, "--dask"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    others = "other checkout", "worker processes", "Dask workers"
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


@pytest.fixture
def node_model(repository, monkeypatch):
    monkeypatch.syspath_prepend(repository / "scripts")
    return importlib.import_module("node_model")


def test_the_model_charges_tasks_with_their_slowdown_and_grows_only_what_sees_every_image(node_model):
    kind = "work", 0
    spans = [
        node_model.Span("serial", is_on_sample=True, seconds=[1.0]),
        node_model.Span("tasks", is_on_sample=True, seconds=[3.0, 1.0], task_kind=kind),
        node_model.Span("tasks", is_on_sample=False, seconds=[1.0] * 8, task_kind=kind),
    ]
    slowdowns = {kind: {"threads": 1.5, "processes": 1.0}}
    assert node_model.predict_seconds(spans, slowdowns, "threads", cores=1) == 13
    assert node_model.predict_seconds(spans, slowdowns, "threads", cores=2) == 1 + 1.5 * (3 + 4)
    assert node_model.predict_seconds(spans, slowdowns, "processes", cores=4, growth=10) == 1 + 3 + 20


@pytest.mark.parametrize(("measured_seconds", "speaks"), [(2.1, True), (2.5, False)])
def test_a_node_is_modelled_only_if_this_machine_is_predicted(node_model, capsys, measured_seconds, speaks):
    kind = "work", 0
    prober = SimpleNamespace(cores=2, start_seconds=0, slowdowns={kind: {"threads": 1, "processes": 1}})
    spans = [node_model.Span("tasks", is_on_sample=False, seconds=[1.5] * 4, task_kind=kind)]
    node_model.report(spans, prober, {"one thread": 4.0, "threads": 2.0, "processes": measured_seconds}, 1000)
    assert ("on 64 cores" in capsys.readouterr().out) == speaks


def test_tasks_that_must_take_turns_are_found_to_slow_each_other(node_model, monkeypatch):
    monkeypatch.setattr(node_model, "PROBE_SECONDS", 0)
    seconds_by_pool = {"map": 8.0, "Threads.map": 8.0, "Processes.map": 4.0}
    monkeypatch.setattr(node_model, "_time_map", lambda pool_map, *_: seconds_by_pool[pool_map.__qualname__])
    with ExitStack() as resources:
        prober = node_model.Prober(2, lambda create: None, resources)
        kind = prober.probe(partial(Local(abs)), range(100), [1.0] * 100)
    assert kind[0] == "abs" and prober.slowdowns[kind] == {"threads": 2, "processes": 1}
