"""Threads, CPUs, BLAS, progress and scratch space."""

import io
import os
import subprocess
import sys
import threading
import time
from functools import partial
from types import SimpleNamespace

import pytest
import workloads

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import OnDemand
from mfvdm_cli.runtime import cpus, progress
from mfvdm_cli.runtime.blas import SINGLE_THREADED
from mfvdm_cli.runtime.context import Runtime


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("count", [0, 1, 2, 40])
def test_results_come_in_the_items_order(threads, count):
    def uneven(item):
        time.sleep(0.002 * (item % 3 == 0))
        return -item

    with Runtime(threads=threads) as runtime:
        assert list(runtime.map(uneven, range(count))) == [-item for item in range(count)]


def test_tasks_run_side_by_side():
    all_three = threading.Barrier(3, timeout=60)
    with Runtime(threads=3) as runtime:
        assert sorted(runtime.map(lambda _: all_three.wait(), range(3))) == [0, 1, 2]


def test_threads_make_their_own_items():
    items = OnDemand(lambda _: threading.get_ident(), range(9))
    with Runtime(threads=2) as runtime:
        assert list(runtime.map(lambda maker: maker == threading.get_ident(), items)) == [True] * 9


def test_a_slow_consumer_holds_the_workers_back(runtime):
    started = []
    for taken, _ in enumerate(runtime.map(started.append, range(30)), start=1):
        time.sleep(0.002)
        assert len(started) <= taken + 2 * runtime.threads
    assert taken == 30


def test_one_map_may_run_while_another_is_read(runtime):
    sums = [sum(runtime.map(abs, range(top))) for top in runtime.map(abs, range(12))]
    assert sums == [top * (top - 1) // 2 for top in range(12)]


def test_after_an_error_no_task_is_still_running(runtime):
    running = set()

    def task(item):
        if item == 0:
            time.sleep(0.01)
            raise MfvdmError("bad block")
        running.add(item)
        time.sleep(0.05)
        running.remove(item)

    with pytest.raises(MfvdmError, match="bad block"):
        list(runtime.map(task, range(100)))
    assert running == set()


def test_blas_is_pinned_even_when_loaded_later_and_freed_afterwards():
    program = """
import numpy, threadpoolctl, workloads
from mfvdm_cli.runtime.context import Runtime
def counts(): return {library["num_threads"] for library in threadpoolctl.threadpool_info()}
threadpoolctl.threadpool_limits(2)
with Runtime(threads=2) as runtime:
    assert set(runtime.map(workloads.blas_threads, range(4))) == counts() == {1}
assert counts() == {2}, counts()
assert "OPENBLAS_NUM_THREADS" not in __import__("os").environ
"""
    environment = {name: value for name, value in os.environ.items() if name not in SINGLE_THREADED}
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=os.path.dirname(workloads.__file__),
        env=environment,
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    ("files", "environment", "expected"),
    [
        ({}, {}, 48),
        ({}, {"SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "24"}, 6),
        ({}, {"SLURM_CPUS_ON_NODE": "24"}, 24),
        ({}, {"SLURM_CPUS_PER_TASK": "100"}, 48),
        ({}, {"SLURM_CPUS_PER_TASK": "many"}, 48),
        ({"cgroup": "0::/a/b", "a/b/cpu.max": "max 100000"}, {}, 48),
        ({"cgroup": "0::/a/b", "a/b/cpu.max": "max 100000", "a/cpu.max": "250000 100000"}, {}, 3),
        ({"cgroup": "0::/", "cpu.max": "10000 100000"}, {"SLURM_CPUS_PER_TASK": "6"}, 1),
        ({"cgroup": "3:cpu:/a", "cpu/a/cpu.cfs_quota_us": "-1", "cpu/a/cpu.cfs_period_us": "1"}, {}, 48),
        (
            {
                "cgroup": "4:memory:/x\n3:cpu,cpuacct:/docker/x",
                "cpu,cpuacct/cpu.cfs_quota_us": "400000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            {},
            4,
        ),
        *(
            (
                {
                    "cgroup": "5:cpuset:/b\n3:cpuacct,cpu:/a",
                    f"{mount}/a/cpu.cfs_quota_us": "500",
                    f"{mount}/a/cpu.cfs_period_us": "100",
                    f"{mount}/b/cpu.cfs_quota_us": "100",
                    f"{mount}/b/cpu.cfs_period_us": "100",
                },
                {},
                5,
            )
            for mount in ("cpu,cpuacct", "cpuacct,cpu", "cpu")
        ),
        ({"cgroup": "1:memory:/\n0::/a", "unified/a/cpu.max": "700 100"}, {}, 7),
    ],
)
def test_cpus_are_the_least_of_all_grants(files, environment, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(48), raising=False)
    for name, text in files.items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert cpus.count_available_cpus(environment, tmp_path) == expected


@pytest.mark.parametrize(
    ("cap_mib", "requested", "expected"),
    [
        (100_000, None, 64),
        (4000, None, 12),
        (4000, 20, 20),
        (700, None, 1),
        (4000, 30, None),
        (300, None, None),
    ],
)
def test_threads_fit_a_cap_on_address_space(cap_mib, requested, expected, monkeypatch):
    monkeypatch.setattr(cpus, "count_available_cpus", lambda: 64)
    monkeypatch.setattr(cpus.resource, "getrlimit", lambda _: (cap_mib << 20,) * 2)
    if expected is None:
        with pytest.raises(MfvdmError, match=f"capped at {cap_mib} MiB"):
            Runtime(threads=requested)
    else:
        assert Runtime(threads=requested).threads == expected


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown_while_mapping(monkeypatch, stream, label, *, long, quiet=False):
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "BAR_DELAY_SECONDS", 0 if long else 1e9)
    monkeypatch.setattr(progress, "LINE_INTERVAL_SECONDS", 0 if long else 1e9)
    with Runtime(threads=2, quiet=quiet) as runtime:
        assert len(list(runtime.map(partial(workloads.slowly, 0.001), range(50), label))) == 50
    return stream.getvalue()


def test_long_work_draws_a_bar_on_a_terminal(monkeypatch):
    assert "\rMatching:" in shown_while_mapping(monkeypatch, Terminal(), "Matching", long=True)


def test_long_work_writes_plain_lines_to_a_log(monkeypatch):
    text = shown_while_mapping(monkeypatch, io.StringIO(), "Matching", long=True)
    assert text.startswith("Matching: 2%") and "\r" not in text and "\x1b" not in text


@pytest.mark.parametrize("stream", [Terminal, io.StringIO])
def test_short_unlabelled_and_quiet_work_shows_nothing(stream, monkeypatch):
    assert shown_while_mapping(monkeypatch, stream(), "Matching", long=False) == ""
    assert shown_while_mapping(monkeypatch, stream(), "", long=True) == ""
    assert shown_while_mapping(monkeypatch, stream(), "Matching", long=True, quiet=True) == ""


def test_many_short_pieces_of_work_break_a_long_silence_ever_more_seldom(monkeypatch, capsys):
    clock = [0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    with Runtime(threads=1) as runtime:
        for seconds in range(0, 7200, 10):
            clock[0] = seconds
            list(runtime.map(abs, [1], "Matching"))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Still at work after 30 s" and lines[3].endswith(" 2 min") and len(lines) < 20


@pytest.mark.parametrize("verbose", [False, True])
def test_steps_are_counted_and_details_are_for_those_who_ask(verbose, capsys):
    runtime = Runtime(verbose=verbose)
    runtime.steps = ("Reading", "Writing")
    runtime.step("Writing")
    runtime.detail("32 templates")
    assert capsys.readouterr().err == "Step 2 of 2: Writing\n" + "32 templates\n" * verbose


def test_quiet_hides_messages_but_not_warnings(runtime, capsys):
    runtime.log("Reading")
    runtime.warn("3 images are blank.")
    runtime.warn("3 images are blank.")
    assert capsys.readouterr() == ("", "Warning: 3 images are blank.\n")
    assert runtime.warnings == ["3 images are blank."]


def test_scratch_is_removed_after_an_error(tmp_path):
    with pytest.raises(MfvdmError), Runtime(scratch=tmp_path) as runtime:
        (runtime.scratch_folder() / "images").write_text("x")
        assert (runtime.scratch_folder() / "images").is_relative_to(tmp_path)
        raise MfvdmError("failed")
    assert list(tmp_path.iterdir()) == []


def test_unusable_scratch_names_the_option(tmp_path):
    (tmp_path / "file").touch()
    with (
        Runtime(scratch=tmp_path / "file" / "below") as runtime,
        pytest.raises(MfvdmError, match="--scratch"),
    ):
        runtime.scratch_folder()


def test_timings_of_one_name_add_up(runtime):
    for name in ("matching", "diffusion", "matching"):
        with runtime.timed(name):
            sum(range(10_000))
    first, _, last = runtime.measurements
    assert [timing.name for timing in runtime.timings] == ["matching", "diffusion"]
    assert runtime.timings[0].wall_seconds == first.wall_seconds + last.wall_seconds > 0
    assert 1e6 < runtime.timings[0].peak_memory_bytes < 1e12


@pytest.mark.parametrize("processes", [1, 2])
def test_tasks_that_map_again_do_not_wait_for_each_other(processes):
    # It runs in a process of its own, because threads that wait for ever would keep the tests from ending.
    program = f"""
from mfvdm_cli.parallel import map_blocks
from mfvdm_cli.runtime.context import Runtime

with Runtime(threads=2, processes={processes}, quiet=True) as runtime:
    def sum_starts(block):
        return block.start + sum(map_blocks(runtime.map, lambda inner: inner.start, 4, size=1))

    print(map_blocks(runtime.map, sum_starts, 4, size=1))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=60)
    assert done.stdout == "[6, 7, 8, 9]\n", done.stderr
