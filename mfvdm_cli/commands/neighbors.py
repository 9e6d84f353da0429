"""`mfvdm neighbors`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.image_options import prepare_options
from mfvdm_cli.commands.input_options import input_options
from mfvdm_cli.commands.sections import SectionedCommand

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm neighbors particles.star -o initial.npz
  mfvdm neighbors particles.star -o - | mfvdm refine - -o refined.npz
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("particles", type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", required=True, metavar="GRAPH", help="An .npz or .star file, or - for a pipe."
)
@click.option(
    "--neighbors", "count", type=int, default=50, show_default=True, metavar="N", help="For each image."
)
@click.option(
    "--features",
    type=click.Choice(["likelihood", "bispectrum"]),
    default="likelihood",
    show_default=True,
    help="Compare at every rotation, or first by rotation-invariant features.",
)
@click.option(
    "--search",
    type=click.Choice(["exact", "shortlist"]),
    default="shortlist",
    show_default=True,
    help="Compare all pairs, or in large sets only likely ones.",
)
@prepare_options
@input_options
@overwrite_option
@runtime_options
def neighbors(
    particles: Path,
    output: str,
    count: int,
    features: str,
    search: str,
    preparing: dict[str, Any],
    reading: dict[str, Any],
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Find a first graph of similar views by steerable PCA.

    PARTICLES is a RELION .star file, a cryoSPARC .cs file or a bare stack.
    """
    from mfvdm_cli.files.graphs.graph_file import write_graph
    from mfvdm_cli.files.particles.source import ReadOptions, open_particles
    from mfvdm_cli.pipeline.neighbors import check_neighbor_options, find_neighbors
    from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
    from mfvdm_cli.store.guard import guard_graph_output
    from mfvdm_cli.store.record import INITIAL

    check_neighbor_options(count, features)
    options = PrepareOptions(**preparing)
    source = open_particles(particles, ReadOptions(**reading), runtime.map)
    guard_graph_output(output, overwrite, source.input_paths, own_name=INITIAL)
    prepared = prepare(source, options, runtime)
    graph_file = find_neighbors(
        prepared, runtime, neighbors=count, features=features, exact=search == "exact"
    )
    write_graph(output, graph_file, overwrite)
