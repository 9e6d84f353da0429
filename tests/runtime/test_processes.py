"""Worker processes on one machine, against its threads."""

import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import workloads
from specimens import make_specimen

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.parallel import OnDemand, build_by_rows, cut_into_blocks, fill, map_blocks
from mfvdm_cli.runtime import processes
from mfvdm_cli.runtime.context import Runtime


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.fixture(scope="module")
def spread():
    with Runtime(threads=5, processes=2) as runtime:
        yield runtime


def test_a_node_gets_a_process_for_every_four_threads():
    counts = [processes.choose_process_count(threads) for threads in (1, 8, 9, 16, 64)]
    assert counts == [1, 1, 3, 4, 16]
    with pytest.raises(OptionError, match="--processes is 0"):
        Runtime(processes=0)


@pytest.mark.parametrize("rows", [5, 700])
def test_results_keep_their_order_and_leave_no_file(spread, rows):
    matrix = np.random.default_rng(0).integers(9, size=(rows, 60))
    results = spread.map(
        partial(workloads.products, matrix), OnDemand(lambda part: part, cut_into_blocks(rows, 1))
    )
    np.testing.assert_array_equal(np.vstack(list(results)), matrix @ matrix.T)
    assert not list(spread.scratch_folder().glob("*.parcel"))


@pytest.mark.parametrize("rows", [3, 700])
def test_other_processes_compute_the_rows_that_this_one_stores(spread, rows):
    found = np.zeros(rows, int)
    fill(spread.map, workloads.process_id, range(rows), found.__setitem__)
    assert found.all() and (os.getpid() in found) == (rows < spread.threads)
    fill(spread.map, abs, range(0, -rows, -1), found.__setitem__)
    assert found.tolist() == list(range(rows))


def test_local_work_stays_in_the_process(spread):
    values = np.arange(2000).reshape(-1, 2)
    np.testing.assert_array_equal(
        build_by_rows(spread.map, lambda rows: 2 * values[rows], 1000, 7), 2 * values
    )
    assert set(map_blocks(spread.map, workloads.process_id, 100, 1)) == {os.getpid()}


def test_only_wide_maps_with_little_to_copy_leave_the_process(spread):
    wide = set(spread.map(workloads.process_id, range(60)))
    assert len(wide) == 2 and os.getpid() not in wide
    assert set(spread.map(workloads.blas_threads, range(10))) == {1}
    assert set(spread.map(workloads.process_id, range(4))) == {os.getpid()}
    heavy = partial(workloads.process_id_beside, np.zeros(2**27, np.uint8))
    assert set(spread.map(heavy, range(60))) == {os.getpid()}


def test_one_map_may_run_while_another_is_read(spread):
    sums = [sum(spread.map(abs, range(top))) for top in spread.map(abs, range(30))]
    assert sums == [top * (top - 1) // 2 for top in range(30)]


@pytest.mark.parametrize("fault", [MfvdmError("A stack is cut short."), OSError(28, "No space"), EOFError()])
def test_a_tasks_fault_comes_back_as_it_is_and_the_workers_go_on(spread, fault):
    with pytest.raises(type(fault)) as caught:
        list(spread.map(partial(workloads.fail, fault), range(9)))
    assert str(caught.value) == str(fault)
    assert list(spread.map(abs, range(-9, 0))) == list(range(9, 0, -1))


def test_a_killed_worker_gives_one_message_and_no_other_outlives_the_run():
    with Runtime(threads=2, processes=2) as runtime:
        first, second = set(runtime.map(workloads.process_id, range(20)))
        os.kill(first, signal.SIGKILL)
        with pytest.raises(MfvdmError, match="--processes 1"):
            list(runtime.map(partial(workloads.slowly, 0.01), range(20)))
    assert not is_running(second)


def test_workers_end_when_the_main_process_is_killed():
    script = (
        "import os, workloads; from mfvdm_cli.runtime.context import Runtime\n"
        "with Runtime(threads=2, processes=2, scratch='.') as runtime:\n"
        "    print(*set(runtime.map(workloads.process_id, range(20))), flush=True); os._exit(9)"
    )
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    with Runtime() as runtime:
        options = {"cwd": runtime.scratch_folder(), "env": os.environ | {"PYTHONPATH": paths}, "timeout": 120}
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, **options)
    workers = done.stdout.split()
    deadline = time.monotonic() + 60
    while any(map(is_running, workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(workers) == 2 and not any(map(is_running, workers)) and not done.stderr


def test_a_run_is_the_same_as_on_threads(cli, sample_map, tmp_path):
    made = make_specimen(tmp_path, [sample_map], count=700, box=32, snr=0.5, ctf=True, shift_px=1)
    for count in 1, 2:
        options = "--classes", 8, "--threads", 2, "--processes", count
        cli("run", made.picks, "-o", tmp_path / str(count), *options)
    for name in "run_data.star", "run_classes.mrcs":
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()
