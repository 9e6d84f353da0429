"""Times whole `mfvdm run` commands against each other, for benchmark.py. Each is a process of its own."""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import click

THIS_CHECKOUT = Path(__file__).absolute().parents[1]
MFVDM_PROGRAM = "from mfvdm_cli.commands.main import main; main()"
# Run before mfvdm, this code notes the size of every message that Dask's client sends or receives. It prints
# the largest at exit.
MEASURE_MESSAGES = """
import atexit
from distributed.comm import tcp

largest_bytes = 0
to_frames = tcp.to_frames
from_frames = tcp.from_frames

def note_size(frames):
    global largest_bytes
    largest_bytes = max(largest_bytes, sum(memoryview(frame).nbytes for frame in frames))

async def send(*arguments, **options):
    frames = await to_frames(*arguments, **options)
    note_size(frames)
    return frames

def receive(frames, **options):
    note_size(frames)
    return from_frames(frames, **options)

tcp.to_frames = send
tcp.from_frames = receive
atexit.register(lambda: print(largest_bytes))
"""


class Cost(NamedTuple):
    """What one command took, and what it printed. Costs sort by their wall time."""

    wall_seconds: float
    cpu_seconds: float  # Dask's workers are not counted.
    peak_gb: float
    output: str


def call(checkout, *arguments, prelude=""):
    """Run the mfvdm of a checkout with these arguments, after the code `prelude`, and return its cost."""
    command = [sys.executable, "-P", "-c", prelude + MFVDM_PROGRAM, *map(str, arguments), "--quiet"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    start = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"mfvdm {arguments[0]} failed in {checkout}.")
    # macOS counts bytes, and Linux kibibytes.
    peak_bytes = usage.ru_maxrss if sys.platform == "darwin" else usage.ru_maxrss * 1024
    return Cost(
        wall_seconds=time.perf_counter() - start,
        cpu_seconds=usage.ru_utime + usage.ru_stime,
        peak_gb=peak_bytes / 1e9,
        output=output,
    )


@contextmanager
def start_local_cluster(workers):
    """Run a Dask cluster of single-threaded workers on this machine, and yield its scheduler's address."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=0,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster.scheduler_address


def warm_up(checkouts, stacks, image_count):
    """Compile each checkout's kernels on a small simulated set, and read the stacks into the page cache."""
    sample_map = THIS_CHECKOUT / "sample_data/molecule.mrc"
    distinct_checkouts = {checkout.resolve() for checkout in checkouts}
    with tempfile.TemporaryDirectory() as folder:
        call(THIS_CHECKOUT, "simulate", sample_map, "-o", folder, "--count", image_count, "--box", 32)
        for number, checkout in enumerate(distinct_checkouts):
            call(checkout, "run", Path(folder, "picks.star"), "-o", Path(folder, str(number)))
    for path in stacks:
        with open(path, "rb") as file:
            while file.read(2**24):
                pass


def compare(particles, options, threads, against, scaling, dask, output, repeats):
    """Time this checkout on `threads` threads, and each alternative that is asked for, and print a table.

    The alternatives are the checkout `against`, one thread (`scaling`), and both worker processes and Dask
    workers (`dask`). They take turns, `repeats` times. The fastest run of each counts, because other jobs on
    the machine can only slow a run down. The results of each one's first run are kept in `output`, if given.
    """
    costs_by_name = defaultdict(list)

    def measure(name, checkout, *further_options, prelude=""):
        with tempfile.TemporaryDirectory() as temporary:
            is_kept = output is not None and not costs_by_name[name]
            folder = Path(output if is_kept else temporary, name.replace(" ", "_"))
            cost = call(checkout, "run", particles, "-o", folder, *options, *further_options, prelude=prelude)
            costs_by_name[name].append(cost)

    for _ in range(repeats):
        measure("this checkout", THIS_CHECKOUT, "--threads", threads)
        if against:
            measure("other checkout", against.absolute(), "--threads", threads)
        if scaling:
            measure("one thread", THIS_CHECKOUT, "--threads", 1)
        if dask:
            measure("worker processes", THIS_CHECKOUT, "--threads", threads, "--processes", threads)
            with start_local_cluster(threads) as address:
                measure("Dask workers", THIS_CHECKOUT, "--scheduler", address, prelude=MEASURE_MESSAGES)
    _print_costs(costs_by_name)
    if dask:
        largest_bytes = int(costs_by_name["Dask workers"][0].output.split()[-1])
        click.echo(f"largest message: {largest_bytes / 1e6:.1f} MB")


def time_pools(particles, options, cores, repeats):
    """Time runs on one thread, on `cores` threads, and on as many worker processes.

    They take turns, `repeats` times. Returns the seconds of each one's fastest run, by name.
    """
    counts_by_name = {"one thread": (1, 1), "threads": (cores, 1), "processes": (cores, cores)}
    seconds_by_name = defaultdict(list)
    for _ in range(repeats):
        for name, (threads, processes) in counts_by_name.items():
            pool_options = "--threads", threads, "--processes", processes
            with tempfile.TemporaryDirectory() as folder:
                cost = call(THIS_CHECKOUT, "run", particles, "-o", folder, *options, *pool_options)
            seconds_by_name[name].append(cost.wall_seconds)
    return {name: min(seconds) for name, seconds in seconds_by_name.items()}


def _print_costs(costs_by_name):
    click.echo(
        f"{'run':24}{'wall s':>9}{'CPU s':>9}{'peak GB':>9}{'slowest s':>11}  ratio to the first: wall, CPU"
    )
    baseline = min(costs_by_name["this checkout"])
    for name, costs in costs_by_name.items():
        fastest = min(costs)
        slowest = max(costs)
        wall_ratio = fastest.wall_seconds / baseline.wall_seconds
        cpu_ratio = fastest.cpu_seconds / baseline.cpu_seconds
        click.echo(
            f"{name:24}{fastest.wall_seconds:9.1f}{fastest.cpu_seconds:9.1f}{fastest.peak_gb:9.2f}"
            f"{slowest.wall_seconds:11.1f}  {wall_ratio:.2f}, {cpu_ratio:.2f}"
        )
