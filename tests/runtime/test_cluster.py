"""The Dask mapper, against a real scheduler and worker processes on loopback."""

import importlib
import os
import socket
from functools import partial

import numpy as np
import pytest
import workloads
from loopback import LoopbackCluster

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.runtime import cluster as cluster_module
from mfvdm_cli.runtime import context
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.runtime.tasks import bundle_items

pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LoopbackCluster(tmp_path_factory.mktemp("cluster"), workers=2) as running:
        yield running


@pytest.fixture
def impatient(monkeypatch):
    for name in ("FIRST_WORKER_SECONDS", "LAST_WORKER_SECONDS"):
        monkeypatch.setattr(cluster_module, name, 0.3)


def test_results_match_local_threads_and_keep_their_order(cluster):
    matrix = np.random.default_rng(0).standard_normal((600, 200)).astype(np.float32)
    function = partial(workloads.products, matrix)
    rows = cut_into_blocks(600, 32)
    with Runtime(threads=2) as local:
        expected = np.concatenate(list(local.map(function, rows)))
    for scheduler in (cluster.address, cluster.scheduler_file):
        with Runtime(scheduler=scheduler, quiet=True) as runtime:
            np.testing.assert_array_equal(np.concatenate(list(runtime.map(function, rows))), expected)


def test_items_that_look_like_dask_tasks_stay_items(cluster):
    items = [(abs, -1), ["x", (len, "abc")], "x"]
    with Runtime(scheduler=cluster.address, quiet=True) as runtime:
        assert list(runtime.map(repr, items)) == [repr(item) for item in items]


def test_even_a_short_map_is_spread_and_runs_on_one_blas_thread(cluster):
    with Runtime(scheduler=cluster.address, quiet=True) as runtime:
        assert set(runtime.map(workloads.process_id, range(4))) == {w.pid for w in cluster.workers}
        assert set(runtime.map(workloads.blas_threads, range(4))) == {1}


def test_the_function_is_sent_once_a_map(cluster, tmp_path):
    with Runtime(scheduler=cluster.address, quiet=True) as runtime:
        assert list(runtime.map(workloads.CountsItsTrips(tmp_path / "trips"), range(40))) == list(range(40))
    senders = (tmp_path / "trips").read_text().split()
    assert senders.count(str(os.getpid())) == 1
    assert len(senders) < 10  # from worker to worker


def test_large_values_go_through_the_scratch_folder_and_leave_nothing(cluster, tmp_path, monkeypatch):
    from distributed.comm import tcp

    sizes = []
    to_frames = tcp.to_frames
    from_frames = tcp.from_frames

    async def sent(*arguments, **options):
        frames = await to_frames(*arguments, **options)
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return frames

    def received(frames, **options):
        sizes.append(sum(memoryview(frame).nbytes for frame in frames))
        return from_frames(frames, **options)

    monkeypatch.setattr(tcp, "to_frames", sent)
    monkeypatch.setattr(tcp, "from_frames", received)
    values = np.random.default_rng(0).random((5, 2**18))
    with Runtime(scheduler=cluster.address, scratch=tmp_path, quiet=True) as runtime:
        np.testing.assert_array_equal(
            list(runtime.map(partial(np.add, values[0]), values)), values + values[0]
        )
        assert 0 < max(sizes) < 2**17 and not list(runtime.scratch_folder().glob("*.parcel"))


def test_large_values_travel_themselves_where_no_folder_is_shared(cluster, tmp_path):
    (tmp_path / "file").touch()
    values = np.random.default_rng(0).random((5, 2**18))
    with Runtime(scheduler=cluster.address, scratch=tmp_path / "file", quiet=True) as runtime:
        np.testing.assert_array_equal(
            list(runtime.map(partial(np.add, values[0]), values)), values + values[0]
        )


@pytest.mark.parametrize("fault", [MfvdmError("row 7 is damaged"), OSError(28, "Full"), TimeoutError("slow")])
def test_a_tasks_error_arrives_as_itself(cluster, fault):
    with Runtime(scheduler=cluster.address, quiet=True) as runtime, pytest.raises(type(fault)) as raised:
        list(runtime.map(partial(workloads.fail, fault), range(3)))
    assert str(raised.value) == str(fault)


def test_scratch_is_in_the_working_folder_and_seen_by_workers(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Runtime(scheduler=cluster.address, quiet=True) as runtime:
        folder = runtime.scratch_folder()
        assert folder.is_relative_to(tmp_path)
        assert list(runtime.map(os.path.isdir, [folder] * 4)) == [True] * 4
    assert list(tmp_path.iterdir()) == []


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs /proc")
def test_scratch_that_workers_cannot_see_is_refused(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    private = "/proc/self/cwd/scratch"  # another folder for each process, as /tmp is for each node
    with Runtime(scheduler=cluster.address, scratch=private, quiet=True) as runtime:
        with pytest.raises(MfvdmError, match=r"cannot see .*--scratch"):
            runtime.scratch_folder()
        assert runtime.warnings == []


def test_workers_of_another_version_are_refused(cluster, monkeypatch):
    monkeypatch.setattr(cluster_module, "__version__", "0.0.0")
    with pytest.raises(MfvdmError, match=r"this is mfvdm 0\.0\.0"), Runtime(scheduler=cluster.address):
        pass


def test_a_worker_whose_cpu_cannot_run_finufft_is_named(cluster, monkeypatch):
    here = os.getpid()
    monkeypatch.setattr(
        context, "find_finufft_fault", lambda: None if os.getpid() == here else "It lacks AVX2."
    )
    importlib.import_module("finufft")
    with (
        Runtime(scheduler=cluster.address, quiet=True) as runtime,
        pytest.raises(MfvdmError, match=r"worker at tcp://127.0.0.1.* lacks AVX2"),
    ):
        list(runtime.map(abs, range(4)))


def test_losing_a_worker_then_all_workers_then_the_scheduler(tmp_path, impatient):
    slow = partial(workloads.slowly, 0.02)
    with LoopbackCluster(tmp_path, workers=2) as own, Runtime(scheduler=own.address, quiet=True) as runtime:
        results = []
        for result in runtime.map(slow, range(60)):
            results.append(result)
            if result == 10:
                own.workers[0].kill()
        assert results == list(range(60))

        with pytest.raises(MfvdmError, match="no workers"):
            for _ in runtime.map(slow, range(60)):
                own.workers[1].kill()
        with pytest.raises(MfvdmError, match="no workers"), Runtime(scheduler=own.address):
            pass

        own.add_workers(1)
        with pytest.raises(MfvdmError, match="Lost the Dask scheduler"):
            for _ in runtime.map(slow, range(60)):
                own.scheduler.kill()


@pytest.mark.parametrize("listening", [False, True], ids=["refusing", "silent"])
def test_an_unreachable_scheduler_is_named(listening, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0.5)
    with socket.socket() as not_a_scheduler:
        not_a_scheduler.bind(("127.0.0.1", 0))
        if listening:
            not_a_scheduler.listen()
        address = f"tcp://127.0.0.1:{not_a_scheduler.getsockname()[1]}"
        with pytest.raises(MfvdmError, match=f"No Dask scheduler answers at {address}"):
            Runtime(scheduler=address).__enter__()


@pytest.mark.parametrize("content", [None, "", "[]", "{}"])
def test_a_useless_scheduler_file_is_named(content, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_SECONDS", 0)
    path = tmp_path / "scheduler.json"
    if content is not None:
        path.write_text(content)
    with pytest.raises(MfvdmError, match=r"scheduler file .*scheduler\.json"):
        Runtime(scheduler=path).__enter__()


@pytest.mark.parametrize("slots", [1, 2, 7, 128])
def test_bundles_hold_each_item_once_and_leave_no_worker_idle(slots):
    for count in [*range(2, 300), 10_000]:
        bundles = [range(count)[rows] for rows in bundle_items(count, slots, 32)]
        assert [item for bundle in bundles for item in bundle] == list(range(count))
        assert len(bundles) >= min(count, slots)
        assert max(sum(map(len, bundles[slot::slots])) for slot in range(slots)) <= count / slots + 2
