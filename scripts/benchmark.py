#!/usr/bin/env python3
"""Run all stages on PARTICLES and print wall time, CPU time, peak memory and accuracy by stage.

With --against, --scaling, --dask or --repeats, time whole commands side by side instead.
"""

import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import click
import numpy as np
import serial_share
import side_by_side

from mfvdm_cli import api
from mfvdm_cli.diffusion import embedding, operator
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.kernels.lanes import LANES
from mfvdm_cli.matching import link
from mfvdm_cli.parallel import Local, Stored
from mfvdm_cli.runtime.allocator import keep_freed_memory
from mfvdm_cli.runtime.cpus import thread_count
from mfvdm_cli.runtime.parcels import pickled_bytes
from mfvdm_cli.steerable import expansion, rotation, search

RECALL_SAMPLE = 300
WARM_UP_IMAGES = 4000  # enough to take the paths of larger sets


def search_flops(queries, columns, targets, units, spans, table, first_target, z, out):
    return len(queries) * (4 * targets.size + 2 * out[0].size * table.size) * (1 - first_target / len(units))


def expansion_flops(expander, spectra, images, origins_px):
    return 2 * len(images) * (expander._annuli.waves.size + 2 * expander._weights.size)


def sparse_flops(starts, columns, *others):
    return 8 * LANES * len(columns)


def affinity_flops(vectors, cutoffs, tiles, others, *rest):
    return 8 * int(cutoffs.sum()) * tiles.size * len(others)


KERNELS = {
    "rotational search": (rotation, "_best_products", search_flops),
    "steerable expansion": (expansion.Expander, "__call__", expansion_flops),
    "sparse product": (operator, "_step", sparse_flops),
    "diffusion affinity": (embedding, "fill_table", affinity_flops),
}


def metered(function, count_flops, calls):
    def call(*arguments):
        start = time.thread_time()
        result = function(*arguments)
        calls.append((time.thread_time() - start, count_flops(*arguments)))
        return result

    return call


def matrix_product_rate():
    """The best of a few float32 products on one thread, in operations a second."""
    matrix = np.random.default_rng(0).random((1500, 1500), np.float32)
    seconds = []
    for _ in range(5):
        start = time.thread_time()
        matrix @ matrix
        seconds.append(time.thread_time() - start)
    return 2 * len(matrix) ** 3 / min(seconds)


def print_kernels(calls):
    best = matrix_product_rate()
    click.echo(f"\n{'kernel':22}{'CPU s':>8}{'GFLOP/s':>9}  of a matrix product's {best / 1e9:.0f}")
    for name, records in calls.items():
        seconds, flops = np.sum(records[1:] or records, axis=0)  # the first call loads the machine code
        click.echo(f"{name:22}{seconds:8.1f}{flops / seconds / 1e9:9.0f}  {flops / seconds / best:.0%}")


def with_recall(recalls):
    """`nearest`, followed by the exact search for a sample of the images."""

    def nearest(score, count, mapper, shortlists=None):
        found = search.nearest(score, count, mapper, shortlists)
        everyone = np.arange(len(score.costs))
        rows = spread_rows(len(everyone), RECALL_SAMPLE)
        exact = search.nearest(score, count, mapper, [(rows, everyone)])
        wanted, got = (2 * part.rows[rows] + part.mirrored[rows] for part in (exact, found))
        name = "new graph" if sys._getframe(1).f_code.co_name == "_linked" else "first graph"
        recalls.append((name, (wanted[:, :, None] == got[:, None]).any(axis=2).mean()))
        return found

    return nearest


def with_traffic(plain_map, steps):
    """`Runtime.map`, noting for each step what a cluster would be sent: shared bytes, and each task's."""

    def counting_map(function, items, label=""):
        if isinstance(function, Local) or len(items) <= 1:  # these are done in place
            return plain_map(function, items, label)
        work = Stored.of(function, items)
        sizes = []
        steps.append((pickled_bytes(work.function), sizes))

        def counted(place):
            result = work.function(item := work.items[place])
            sizes.append(pickled_bytes(item) + pickled_bytes(result))
            return work.store(place, result)

        return plain_map(counted, range(len(items)), label)

    return counting_map


def print_traffic(steps):
    shared_bytes, task_bytes, tasks = np.sum(
        [(shared, sum(sizes), len(sizes)) for shared, sizes in steps], axis=0
    )
    click.echo(
        f"\non a cluster, by message or shared file: {shared_bytes / 1e6:,.0f} MB to each worker, "
        f"{max(step[0] for step in steps) / 1e6:,.0f} MB of it at once; "
        f"{task_bytes / 1e6:,.0f} MB in {tasks:,} tasks and their results"
    )


def print_stages(timings):
    click.echo(f"{'stage':14}{'wall s':>9}{'CPU s':>9}{'peak GB':>9}")
    rows = [(t.name, t.wall_seconds, t.cpu_seconds, t.peak_memory_bytes / 1e9) for t in timings]
    rows.append(
        ("all", sum(row[1] for row in rows), sum(row[2] for row in rows), max(row[3] for row in rows))
    )
    for name, wall_seconds, cpu_seconds, peak_gb in rows:
        click.echo(f"{name:14}{wall_seconds:9.1f}{cpu_seconds:9.1f}{peak_gb:9.2f}")


def print_accuracy(folder, truth, symmetry, runtime):
    click.echo(f"\n{'graph':14}{'near':>9}{'view °':>9}{'angle °':>9}")
    for name in "initial.npz", "refined.npz":
        graphs = {name: api.read_graph(folder / name)}
        scores = api.evaluate_graphs(graphs, truth, runtime, symmetry=symmetry)[name].scores()
        click.echo(
            f"{name:14}{scores['near']:9.3f}{scores['median_view_deg']:9.1f}{scores['median_align_deg']:9.2f}"
        )


@click.command(help=__doc__)
@click.argument("particles", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--truth", type=click.Path(exists=True, path_type=Path), help="A STAR file with the true poses."
)
@click.option("--symmetry", default="C1", show_default=True)
@click.option("--classes", type=int)
@click.option("--threads", type=int)
@click.option("-o", "--output", type=click.Path(path_type=Path), help="A new folder to keep the results in.")
@click.option("--kernels", is_flag=True, help="Also show the rate of each hot kernel.")
@click.option(
    "--recall", is_flag=True, help="Also check the shortlists against exact searches, which takes time."
)
@click.option(
    "--traffic", is_flag=True, help="Also count the bytes that would pass to and from Dask workers."
)
@click.option(
    "--serial", is_flag=True, help="Use one thread, time what runs outside the workers, and model more cores."
)
@click.option(
    "--against", type=click.Path(exists=True, path_type=Path), help="Another checkout to compare with."
)
@click.option("--scaling", is_flag=True, help="Compare with one thread.")
@click.option("--dask", is_flag=True, help="Compare with as many worker processes and local Dask workers.")
@click.option(
    "--repeats", type=click.IntRange(1), default=1, help="Time whole commands so often, and take the fastest."
)
def main(
    particles,
    truth,
    symmetry,
    classes,
    threads,
    output,
    kernels,
    recall,
    traffic,
    serial,
    against,
    scaling,
    dask,
    repeats,
):
    if output and output.exists():
        raise click.UsageError(
            f"{output} exists, and a resumed run would be timed wrongly; name a new folder."
        )
    if against and not (against / "mfvdm_cli").is_dir():
        raise click.UsageError(f"{against} holds no mfvdm_cli; name the top folder of a checkout.")
    if against or scaling or dask or repeats > 1:
        if truth or kernels or recall or traffic or serial:
            raise click.UsageError(
                "Whole commands are only timed; ask for the other figures in a call of their own."
            )
        opened = api.open_particles(particles)
        options = ["--classes", classes] if classes else []
        threads = thread_count(threads)
        stacks = [stack.path for stack in opened.images.stacks]
        click.echo(f"{opened.count:,} images of {opened.box} px, {threads} threads\n")
        side_by_side.warm_up(
            filter(None, [side_by_side.HERE, against]), stacks, min(opened.count, WARM_UP_IMAGES)
        )
        side_by_side.compare(particles, options, threads, against, scaling, dask, output, repeats)
        return
    keep_freed_memory()
    calls = defaultdict(list)
    recalls = []
    steps = []
    with ExitStack() as stack:
        runtime = stack.enter_context(api.Runtime(threads=1 if serial else threads, quiet=True))
        folder = output or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name, (owner, attribute, count_flops) in KERNELS.items() if kernels else ():
            stack.enter_context(
                mock.patch.object(
                    owner, attribute, metered(getattr(owner, attribute), count_flops, calls[name])
                )
            )
        if recall:
            stack.enter_context(mock.patch.object(link, "nearest", with_recall(recalls)))
        stopwatch = serial_share.Stopwatch(runtime, stack) if serial else None
        if traffic:
            stack.enter_context(mock.patch.object(runtime, "map", with_traffic(runtime.map, steps)))
        with runtime.timed("reading"):
            opened = api.open_particles(particles, mapper=runtime.map)
        click.echo(f"{opened.count:,} images of {opened.box} px, {runtime.threads} threads\n")
        api.run(opened, folder, api.RunOptions(classes=classes), runtime)
        print_stages(runtime.timings)
        if stopwatch:
            stopwatch.report(opened.count)
        if traffic:
            print_traffic(steps)
        if truth:
            print_accuracy(folder, truth, symmetry, runtime)
        if kernels:
            print_kernels({name: records for name, records in calls.items() if records})
        for name, share in recalls:
            click.echo(f"recall of the {name}: {share:.3f}")


if __name__ == "__main__":
    main()
