"""The command `mfvdm neighbors`, the first stage of a run: from particles to a first graph."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import graph_output_option, overwrite_option, runtime_options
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
@graph_output_option
@click.option(
    "--neighbors",
    "count",
    type=int,
    default=50,
    show_default=True,
    metavar="N",
    help="List this many neighbours for each particle.",
)
@click.option(
    "--features",
    type=click.Choice(["likelihood", "bispectrum"]),
    default="likelihood",
    show_default=True,
    help="With likelihood, images are compared at every rotation. With bispectrum, features that do not "
    "change under rotation narrow down the candidates first.",
)
@click.option(
    "--search",
    type=click.Choice(["exact", "shortlist"]),
    default="shortlist",
    show_default=True,
    help="With exact, all pairs of images are compared. With shortlist, only likely pairs are compared in "
    "a large set.",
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
    """Link each particle to the particles that show the most similar views.

    This is the first stage of 'mfvdm run'. The images are centred, and compared by their steerable principal
    components over all in-plane rotations and mirrors. The result is a graph that lists each particle's
    neighbours, with the angle that aligns each neighbour to it.

    PARTICLES is a RELION .star file, a cryoSPARC .cs file or a stack of images.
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
    is_exact = search == "exact"
    graph_file = find_neighbors(prepared, runtime, neighbors=count, features=features, exact=is_exact)
    write_graph(output, graph_file, overwrite)
