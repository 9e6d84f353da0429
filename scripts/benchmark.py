#!/usr/bin/env python3
"""Run all stages on PARTICLES, and print the wall time, CPU time and peak memory of each.

With --against, --scaling, --dask or --repeats, time whole commands side by side instead.
"""

import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import click
import node_model
import numpy as np
import serial_share
import side_by_side

from mfvdm_cli import api
from mfvdm_cli.diffusion import embedding, operator
from mfvdm_cli.files.particles import images
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.kernels.lanes import LANES
from mfvdm_cli.matching import link
from mfvdm_cli.parallel import Local, Stored
from mfvdm_cli.runtime.allocator import keep_freed_memory
from mfvdm_cli.runtime.context import Timing
from mfvdm_cli.runtime.cpus import choose_thread_count
from mfvdm_cli.runtime.parcels import count_pickled_bytes
from mfvdm_cli.steerable import expansion, rotation, search

# The exact search is repeated for this many images, to check the shortlists.
RECALL_SAMPLE = 300
# A set of this size takes the same paths through the code as larger ones, and so compiles their kernels.
WARM_UP_IMAGES = 4000


# Each of the next four functions takes the arguments of one kernel.
def count_search_operations(queries, columns, targets, units, spans, table, first_target, out):
    """Count the arithmetic operations in one call of the rotational search."""
    searched_share = 1 - first_target / len(units)
    return len(queries) * (4 * targets.size + 2 * out[0].size * table.size) * searched_share


def count_expansion_operations(expander, spectra, images, origins_px):
    """Count the arithmetic operations in one expansion of images in the steerable basis."""
    return 2 * len(images) * (expander._annuli.waves.size + 2 * expander._weights.size)


def count_sparse_operations(starts, columns, *others):
    """Count the arithmetic operations in one product of the graph's sparse matrix with some vectors."""
    return 8 * LANES * len(columns)


def count_affinity_operations(vectors, cutoffs, tiles, others, *rest):
    """Count the arithmetic operations in one table of diffusion affinities."""
    return 8 * int(cutoffs.sum()) * tiles.size * len(others)


# Each kernel is listed with the module or class in which its callers look it up, and with its counter.
KERNELS = {
    "rotational search": (rotation, rotation._fill_best_products, count_search_operations),
    "steerable expansion": (expansion.Expander, expansion.Expander.__call__, count_expansion_operations),
    "sparse product": (operator, operator._step, count_sparse_operations),
    "diffusion affinity": (embedding, embedding.fill_table, count_affinity_operations),
}


def meter_kernel(kernel, count_operations, calls):
    """Wrap a kernel, so that each call appends its CPU seconds and its number of operations to `calls`."""

    def call(*arguments):
        start = time.thread_time()
        result = kernel(*arguments)
        calls.append((time.thread_time() - start, count_operations(*arguments)))
        return result

    return call


def meter_kernels(patches):
    """Meter all of `KERNELS` until the ExitStack `patches` ends. Return the lists of their calls, by name."""
    calls_by_kernel = {}
    for name, (owner, kernel, count_operations) in KERNELS.items():
        calls_by_kernel[name] = []
        metered = meter_kernel(kernel, count_operations, calls_by_kernel[name])
        patches.enter_context(mock.patch.object(owner, kernel.__name__, metered))
    return calls_by_kernel


def measure_matrix_product_rate():
    """Measure the operations per second of a float32 matrix product on one thread, at its best."""
    matrix = np.random.default_rng(0).random((1500, 1500), np.float32)
    seconds = []
    for _ in range(5):
        start = time.thread_time()
        matrix @ matrix
        seconds.append(time.thread_time() - start)
    return 2 * len(matrix) ** 3 / min(seconds)


def print_kernels(calls_by_kernel):
    """Print the rate of each kernel that was called, and its share of the rate of a matrix product."""
    best_rate = measure_matrix_product_rate()
    click.echo(f"\n{'kernel':22}{'CPU s':>8}{'GFLOP/s':>9}  of a matrix product's {best_rate / 1e9:.0f}")
    for name, calls in calls_by_kernel.items():
        if not calls:
            continue
        # The first call loads the machine code, so it counts only if there is no other.
        seconds, operations = np.sum(calls[1:] or calls, axis=0)
        rate = operations / seconds
        click.echo(f"{name:22}{seconds:8.1f}{rate / 1e9:9.0f}  {rate / best_rate:.0%}")


def make_search_with_recall(recalls):
    """Return a search for neighbours that also checks itself against the exact search, on a sample.

    Each call appends to `recalls` the graph's name, and the share of the exact neighbours that were found.
    """

    def find_and_check(score, count, mapper, shortlists=None):
        found = search.find_best_partners(score, count, mapper, shortlists)
        all_rows = np.arange(len(score.costs))
        sample = spread_rows(len(all_rows), RECALL_SAMPLE)
        exact = search.find_best_partners(score, count, mapper, [(sample, all_rows)])
        # An image and its mirror count as different neighbours.
        exact_keys = 2 * exact.rows[sample] + exact.mirrored[sample]
        found_keys = 2 * found.rows[sample] + found.mirrored[sample]
        was_found = (exact_keys[:, :, None] == found_keys[:, None]).any(axis=2)
        caller = sys._getframe(1).f_code.co_name
        graph_name = "new graph" if caller == link._link_within_templates.__name__ else "first graph"
        recalls.append((graph_name, was_found.mean()))
        return found

    return find_and_check


def make_map_with_traffic(plain_map, steps):
    """Return a `Runtime.map` that also counts the bytes which a cluster would be sent.

    Each map appends to `steps` the bytes that all its tasks share, and a list of each task's own bytes.
    """

    def counting_map(function, items, label=""):
        if isinstance(function, Local) or len(items) <= 1:
            # Such work is never sent to a cluster.
            return plain_map(function, items, label)
        work = Stored.of(function, items)
        bytes_by_task = []
        steps.append((count_pickled_bytes(work.function), bytes_by_task))

        def run_task(index):
            item = work.items[index]
            result = work.function(item)
            bytes_by_task.append(count_pickled_bytes(item) + count_pickled_bytes(result))
            return work.store(index, result)

        return plain_map(run_task, range(len(items)), label)

    return counting_map


def print_traffic(steps):
    """Print the totals of what `make_map_with_traffic` has counted."""
    shared_mb_by_step = [shared_bytes / 1e6 for shared_bytes, _ in steps]
    task_mb = sum(sum(bytes_by_task) for _, bytes_by_task in steps) / 1e6
    task_count = sum(len(bytes_by_task) for _, bytes_by_task in steps)
    click.echo(
        f"\non a cluster, by message or shared file: {sum(shared_mb_by_step):,.0f} MB to each worker, "
        f"{max(shared_mb_by_step):,.0f} MB of it at once; "
        f"{task_mb:,.0f} MB in {task_count:,} tasks and their results"
    )


def meter_reading(patches):
    """Count the bytes that are read from the stacks, until the ExitStack `patches` ends. Returns a list."""
    sizes_bytes = []
    read_pieces = images.read_pieces

    def read_and_count(descriptor, offsets, buffer):
        sizes_bytes.append(buffer.nbytes)
        return read_pieces(descriptor, offsets, buffer)

    patches.enter_context(mock.patch.object(images, read_pieces.__name__, read_and_count))
    return sizes_bytes


def print_reading(particles, stack_bytes):
    """Print how often the images were read, and all that this process read and wrote if Linux tells that."""
    passes = stack_bytes / particles.images.size_bytes
    click.echo(f"\nread from the stacks or their copies: {stack_bytes / 1e9:.2f} GB, {passes:.2f} passes")
    path = Path("/proc/self/io")
    if path.exists():
        counters = dict(line.split(": ") for line in path.read_text().splitlines())
        read_kb = int(counters["rchar"]) / particles.count / 1e3
        written_kb = int(counters["wchar"]) / particles.count / 1e3
        click.echo(f"for each image, from all files: {read_kb:.0f} kB read and {written_kb:.0f} kB written")


def print_stages(timings):
    """Print the cost of each stage, and of all together."""
    total = Timing(
        name="all",
        wall_seconds=sum(timing.wall_seconds for timing in timings),
        cpu_seconds=sum(timing.cpu_seconds for timing in timings),
        peak_memory_bytes=max(timing.peak_memory_bytes for timing in timings),
    )
    click.echo(f"{'stage':14}{'wall s':>9}{'CPU s':>9}{'peak GB':>9}")
    for timing in [*timings, total]:
        peak_gb = timing.peak_memory_bytes / 1e9
        click.echo(f"{timing.name:14}{timing.wall_seconds:9.1f}{timing.cpu_seconds:9.1f}{peak_gb:9.2f}")


def print_accuracy(folder, truth, symmetry, runtime):
    """Print the scores of a run's two graphs against the true poses, as `mfvdm evaluate` defines them."""
    click.echo(f"\n{'graph':14}{'near':>9}{'view °':>9}{'angle °':>9}")
    for name in "initial.npz", "refined.npz":
        graphs = {name: api.read_graph(folder / name)}
        scores = api.evaluate_graphs(graphs, truth, runtime, symmetry=symmetry)[name].scores()
        click.echo(
            f"{name:14}{scores['near']:9.3f}{scores['median_view_deg']:9.1f}{scores['median_align_deg']:9.2f}"
        )


def time_commands(particles, classes, threads, output, *, against, scaling, dask, repeats):
    """Warm the caches up, and then time whole commands side by side."""
    opened = api.open_particles(particles)
    threads = choose_thread_count(threads)
    click.echo(f"{opened.count:,} images of {opened.box} px, {threads} threads\n")
    checkouts = [side_by_side.THIS_CHECKOUT]
    if against:
        checkouts.append(against)
    stacks = [stack.path for stack in opened.images.stacks]
    side_by_side.warm_up(checkouts, stacks, min(opened.count, WARM_UP_IMAGES))
    options = ["--classes", classes] if classes else []
    side_by_side.compare(particles, options, threads, against, scaling, dask, output, repeats)


def time_stages(
    particles, classes, threads, output, *, truth, symmetry, kernels, recall, traffic, serial, model, repeats
):
    """Make one run in this process, and print its cost by stage and the further figures that are wanted."""
    keep_freed_memory()
    recalls = []
    traffic_steps = []
    is_serial = serial or model
    with ExitStack() as stack:
        runtime = stack.enter_context(api.Runtime(threads=1 if is_serial else threads, quiet=True))
        read_sizes_bytes = meter_reading(stack)
        folder = output or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        calls_by_kernel = meter_kernels(stack) if kernels else {}
        if recall:
            checked_search = make_search_with_recall(recalls)
            stack.enter_context(mock.patch.object(link, search.find_best_partners.__name__, checked_search))
        prober = None
        if model:
            cores = max(choose_thread_count(threads), 2)
            prober = node_model.Prober(cores, lambda create: runtime.scratch_folder(), stack)
        stopwatch = serial_share.Stopwatch(runtime, stack, prober) if is_serial else None
        if traffic:
            counting_map = make_map_with_traffic(runtime.map, traffic_steps)
            stack.enter_context(mock.patch.object(runtime, "map", counting_map))

        with runtime.timed("reading"):
            opened = api.open_particles(particles, mapper=runtime.map)
        click.echo(f"{opened.count:,} images of {opened.box} px, {runtime.threads} threads\n")
        api.run(opened, folder, api.RunOptions(classes=classes), runtime)

        if stopwatch:
            stopwatch.report()
        if prober:
            # The repeated tasks would distort all other figures, so only the model is shown.
            options = ["--classes", classes] if classes else []
            measured_seconds = side_by_side.time_pools(particles, options, prober.cores, repeats)
            node_model.report(stopwatch.spans, prober, measured_seconds, opened.count)
            return
        print_stages(runtime.timings)
        print_reading(opened, sum(read_sizes_bytes))
        if traffic:
            print_traffic(traffic_steps)
        if truth:
            print_accuracy(folder, truth, symmetry, runtime)
        if kernels:
            print_kernels(calls_by_kernel)
        for graph_name, share in recalls:
            click.echo(f"recall of the {graph_name}: {share:.3f}")


@click.command(help=__doc__)
@click.argument("particles", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--truth",
    type=click.Path(exists=True, path_type=Path),
    help="Also score the graphs against the true poses in this STAR file.",
)
@click.option("--symmetry", default="C1", show_default=True, help="Score the graphs under this point group.")
@click.option("--classes", type=int, help="Make this many classes.")
@click.option("--threads", type=int, help="Compute on this many threads.")
@click.option("-o", "--output", type=click.Path(path_type=Path), help="Keep the results in this new folder.")
@click.option("--kernels", is_flag=True, help="Also show the rate of each of the busiest kernels.")
@click.option(
    "--recall", is_flag=True, help="Also check the shortlists against exact searches, which takes time."
)
@click.option(
    "--traffic", is_flag=True, help="Also count the bytes that would pass to and from Dask workers."
)
@click.option("--serial", is_flag=True, help="Use one thread, and time what runs outside the workers.")
@click.option(
    "--model",
    is_flag=True,
    help="Predict the time on --threads cores from one, check that, and model a node.",
)
@click.option(
    "--against", type=click.Path(exists=True, path_type=Path), help="Compare with this other checkout."
)
@click.option("--scaling", is_flag=True, help="Compare with a run on one thread.")
@click.option(
    "--dask",
    is_flag=True,
    help="Compare with runs that have a worker process, or a local Dask worker, for each thread.",
)
@click.option(
    "--repeats",
    type=click.IntRange(1),
    default=1,
    help="Time each whole command this many times, and take the fastest.",
)
def main(particles, classes, threads, output, against, scaling, dask, repeats, **figures):
    """Check the options, and time either whole commands or the stages of one run."""
    if output and output.exists():
        raise click.UsageError(
            f"{output} exists, and a resumed run would be timed wrongly; name a new folder."
        )
    if against and not (against / "mfvdm_cli").is_dir():
        raise click.UsageError(f"{against} holds no mfvdm_cli; name the top folder of a checkout.")
    compares_commands = against or scaling or dask or (repeats > 1 and not figures["model"])
    if figures["model"] and any(figures[name] for name in ("truth", "kernels", "recall", "traffic")):
        raise click.UsageError("--model repeats tasks, which would distort other figures; give it alone.")
    if not compares_commands:
        time_stages(particles, classes, threads, output, repeats=repeats, **figures)
        return
    if any(figures[name] for name in ("truth", "kernels", "recall", "traffic", "serial", "model")):
        raise click.UsageError(
            "Whole commands are only timed; ask for the other figures in a call of their own."
        )
    time_commands(
        particles, classes, threads, output, against=against, scaling=scaling, dask=dask, repeats=repeats
    )


if __name__ == "__main__":
    main()
