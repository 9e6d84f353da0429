"""Whole `mfvdm run` commands, one after the other, for benchmark.py."""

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

HERE = Path(__file__).absolute().parents[1]
COMMAND = "from mfvdm_cli.commands.main import main; main()"
# Notes the size of every message that Dask's client sends or gets, and prints the largest at the end.
COUNTING = """
import atexit
from distributed.comm import tcp
largest, to_frames, from_frames = [0], tcp.to_frames, tcp.from_frames
def noted(frames):
    largest[0] = max(largest[0], sum(memoryview(frame).nbytes for frame in frames))
    return frames
async def sent(*arguments, **options):
    return noted(await to_frames(*arguments, **options))
tcp.to_frames, tcp.from_frames = sent, lambda frames, **options: from_frames(noted(frames), **options)
atexit.register(lambda: print(largest[0]))
"""


class Cost(NamedTuple):
    wall_seconds: float
    cpu_seconds: float  # of the command's own process, so without Dask's workers
    peak_gb: float
    output: str


def call(checkout, *arguments, prelude=""):
    command = [sys.executable, "-P", "-c", prelude + COMMAND, *map(str, arguments), "--quiet"]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    start = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"mfvdm {arguments[0]} failed in {checkout}.")
    peak_gb = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, peak_gb, output)


@contextmanager
def local_cluster(workers):
    from distributed import LocalCluster

    options = {"threads_per_worker": 1, "memory_limit": 0, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, silence_logs=50, **options) as cluster:
        yield cluster.scheduler_address


def warm_up(checkouts, stacks, count):
    """Compile the kernels on a small set, and put as much of the stacks in the page cache as it holds."""
    with tempfile.TemporaryDirectory() as folder:
        call(HERE, "simulate", HERE / "sample_data/molecule.mrc", "-o", folder, "--count", count, "--box", 32)
        for number, checkout in enumerate({checkout.resolve() for checkout in checkouts}):
            call(checkout, "run", Path(folder, "picks.star"), "-o", Path(folder, str(number)))
    for path in stacks:
        with open(path, "rb") as file:
            while file.read(2**24):
                pass


def compare(particles, options, threads, against, scaling, dask, output, repeats):
    """Print the cost of this checkout on `threads`, and of each rival that is asked for.

    They take turns, and each one's fastest counts: other jobs on a machine can only slow a run down.
    """
    costs = defaultdict(list)

    def measure(name, checkout, *more, prelude=""):
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary if costs[name] else output or temporary, name.replace(" ", "_"))
            costs[name].append(
                call(checkout, "run", particles, "-o", folder, *options, *more, prelude=prelude)
            )

    for _ in range(repeats):
        measure("this checkout", HERE, "--threads", threads)
        if against:
            measure("other checkout", against.absolute(), "--threads", threads)
        if scaling:
            measure("one thread", HERE, "--threads", 1)
        if dask:
            measure("worker processes", HERE, "--threads", threads, "--processes", threads)
            with local_cluster(threads) as address:
                measure("Dask workers", HERE, "--scheduler", address, prelude=COUNTING)
    click.echo(
        f"{'run':24}{'wall s':>9}{'CPU s':>9}{'peak GB':>9}{'slowest s':>11}  over the first: wall, CPU"
    )
    first = min(costs["this checkout"])
    for name, runs in costs.items():
        wall_seconds, cpu_seconds, peak_gb, _ = min(runs)
        click.echo(
            f"{name:24}{wall_seconds:9.1f}{cpu_seconds:9.1f}{peak_gb:9.2f}{max(runs).wall_seconds:11.1f}  "
            f"{wall_seconds / first.wall_seconds:.2f}, {cpu_seconds / first.cpu_seconds:.2f}"
        )
    if dask:
        click.echo(f"largest message: {int(costs['Dask workers'][0].output.split()[-1]) / 1e6:.1f} MB")
