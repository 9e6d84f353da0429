"""The command `mfvdm synthetic`, which makes the test graphs of Fan and Zhao (2019)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import click

from mfvdm_cli.commands.common import graph_output_option, overwrite_option, runtime_options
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
@graph_output_option
@click.option("--count", default=10_000, show_default=True, metavar="N", help="Draw this many points.")
@click.option(
    "--keep",
    default=1.0,
    show_default=True,
    metavar="P",
    help="Keep each edge with this probability, and rewire it at random otherwise.",
)
@click.option(
    "--neighbors",
    type=int,
    metavar="N",
    help="Link each point to this many nearest points.  "
    "[default: 150, or a quarter of the points if that is less]",
)
@click.option(
    "--epsilon",
    type=float,
    metavar="DEG",
    help="Link all pairs of points that are closer than this, in place of --neighbors.",
)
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
    """Make a test graph on a sphere or a torus, as in Fan and Zhao (2019).

    Random points are linked to their nearest neighbours, and some edges are then rewired to act as noise. A
    rewired edge leads to a random point, at a random angle. The file holds the true positions, and so does
    every graph that is refined from it, so 'mfvdm evaluate' can score them.
    """
    from mfvdm_cli.files.graphs.graph_file import write_graph
    from mfvdm_cli.pipeline.synthetic import synthetic_graph
    from mfvdm_cli.store.guard import guard_graph_output

    guard_graph_output(output, overwrite)
    graph_file = synthetic_graph(
        manifold, count, keep, neighbors=neighbors, epsilon_deg=epsilon, seed=runtime.seed
    )
    write_graph(output, graph_file, overwrite)
