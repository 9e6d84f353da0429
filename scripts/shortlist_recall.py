#!/usr/bin/env python3
"""Measure how many of the exact neighbours the search through shortlists finds.

Each GRAPH is diffused and then searched through shortlists, as a large graph would be. A random sample of its
nodes is then compared with all nodes. The recall is the share of those exact neighbours that the shortlists
found too. The section "Search and cost" of docs/graphs.md lists results.
"""

import click
import numpy as np

from mfvdm_cli.diffusion.algorithm import Diffused, diffuse
from mfvdm_cli.diffusion.neighbor_lists import NeighborLists
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.runtime.context import Runtime

# The exact search is slow, so it is made for only this many nodes.
SAMPLED_NODES = 1000


def measure_recall(diffused: Diffused, neighbor_count: int) -> float:
    """Return the share of the exact `neighbor_count` neighbours of some nodes that the diffused graph lists.

    A neighbour counts as found only if it is also mirrored in the same way.
    """
    graph = diffused.graph
    all_nodes = np.arange(len(graph.neighbors))
    sample = np.random.default_rng(0).permutation(all_nodes)[:SAMPLED_NODES]
    exact = NeighborLists.empty(sample, neighbor_count).compare_with(all_nodes, diffused.embedding)
    # A code holds a neighbour and its mirror flag in one number, as in `NeighborLists`.
    found_codes = 2 * graph.neighbors[sample] + graph.mirrored[sample]
    is_same_match = exact.codes[:, :, None] == found_codes[:, None, :]
    is_found = is_same_match.any(axis=2)
    return float(is_found.mean())


@click.command(help=__doc__)
@click.argument("paths", metavar="GRAPH...", nargs=-1, required=True)
@click.option("--time", default=1.0, show_default=True, help="Diffuse for this time.")
def main(paths: tuple[str, ...], time: float) -> None:
    """Diffuse each graph on one thread, and print the recall and the cost."""
    settings = DiffusionSettings(time=time, exact_up_to=0)
    for path in paths:
        graph = read_graph(path).graph
        with Runtime(threads=1, quiet=True) as runtime, runtime.timed(path):
            diffused = diffuse(graph, settings, runtime.seed, runtime.map)
        recall = measure_recall(diffused, settings.neighbors)
        cost = runtime.timings[0]
        click.echo(
            f"{path}: {len(graph.neighbors):,} nodes, recall {recall:.3f}, "
            f"{cost.cpu_seconds:.1f} CPU seconds, peak {cost.peak_memory_bytes / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    main()
