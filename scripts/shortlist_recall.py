#!/usr/bin/env python3
"""Diffuse graphs as large sets of images are diffused, and say how much of the exact answer is found."""

import click
import numpy as np

from mfvdm_cli.diffusion.algorithm import diffuse
from mfvdm_cli.diffusion.neighbor_lists import NeighborLists
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.runtime.context import Runtime

SAMPLE = 1000


@click.command(help=__doc__)
@click.argument("paths", metavar="GRAPH...", nargs=-1, required=True)
@click.option("--time", default=1.0, show_default=True)
def main(paths, time):
    settings = DiffusionSettings(time=time, exact_up_to=0)
    for path in paths:
        graph = read_graph(path).graph
        with Runtime(threads=1, quiet=True) as runtime, runtime.timed(path):
            diffused = diffuse(graph, settings, runtime.seed, runtime.map)
        everyone = np.arange(len(graph.neighbors))
        nodes = np.random.default_rng(0).permutation(everyone)[:SAMPLE]
        exact = (
            NeighborLists.empty(nodes, settings.neighbors).compared_with(everyone, diffused.embedding).codes
        )
        found = (2 * diffused.graph.neighbors + diffused.graph.mirrored)[nodes]
        recall = (exact[:, :, None] == found[:, None]).any(axis=2).mean()
        cost = runtime.timings[0]
        click.echo(
            f"{path}: {len(everyone):,} nodes, recall {recall:.3f}, {cost.cpu_seconds:.1f} CPU seconds, "
            f"peak {cost.peak_memory_bytes / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    main()
