"""`mfvdm synthetic`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.sections import SectionedCommand

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm synthetic sphere --keep 0.1 -o noisy.npz
  mfvdm synthetic torus --keep 0.2 -o - | mfvdm refine - -o - | mfvdm evaluate -
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("manifold", type=click.Choice(["sphere", "torus"]))
@click.option("-o", "--output", required=True, metavar="GRAPH", help="A .npz, a .star, or - for a pipe.")
@click.option("--count", default=10_000, show_default=True, metavar="N", help="Points.")
@click.option(
    "--keep", default=1.0, show_default=True, metavar="P", help="Probability that an edge is not rewired."
)
@click.option(
    "--neighbors",
    type=int,
    metavar="N",
    help="Nearest neighbours of each point.  [default: 150, or a quarter of the points if that is less]",
)
@click.option("--epsilon", type=float, metavar="DEG", help="Link all points closer than this instead.")
@overwrite_option
@runtime_options
def synthetic(
    manifold: str,
    output: str,
    count: int,
    keep: float,
    neighbors: int | None,
    epsilon: float | None,
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Make a rewired sphere or torus graph, as in Fan and Zhao (2019).

    An edge that is not kept leads to a random point at a random angle. The file holds the true positions,
    and so does every graph that is refined from it.
    """
    from mfvdm_cli.files.graphs.graph_file import write_graph
    from mfvdm_cli.pipeline.synthetic import synthetic_graph
    from mfvdm_cli.store.guard import guard_graph_output

    guard_graph_output(output, overwrite)
    made = synthetic_graph(manifold, count, keep, neighbors=neighbors, epsilon_deg=epsilon, seed=runtime.seed)
    write_graph(output, made, overwrite)
