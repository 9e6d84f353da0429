"""`mfvdm evaluate`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.sections import SectionedCommand

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm evaluate out/refined.npz --truth Refine3D/job029/run_data.star --symmetry D2
  mfvdm evaluate vdm.npz mfvdm.npz --truth noisy.npz --plot errors.png
  mfvdm evaluate mfvdm.npz --json
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("graphs", metavar="GRAPH...", nargs=-1, required=True)
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A STAR file with poses, or a synthetic graph.  [default: the truth that GRAPH holds]",
)
@click.option("--symmetry", default="C1", show_default=True, metavar="GROUP", help="Cn, Dn, T, O or I.")
@click.option("--neighbors", default=50, show_default=True, metavar="N", help="Score each node's first N.")
@click.option("--near", type=float, metavar="DEG", help="Views closer than this are near.  [default: 18.2]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the table.")
@click.option(
    "--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw histograms (.png, .svg or .pdf)."
)
@overwrite_option
@runtime_options
def evaluate(
    graphs: tuple[str, ...],
    truth: Path | None,
    symmetry: str,
    neighbors: int,
    near: float | None,
    as_json: bool,
    plot: Path | None,
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Score graphs against known poses.

    The view error is the angle between the true viewing directions of a node and its neighbour, and `near`
    is the share of pairs for which it is small. The align error is that of their in-plane angle.
    """
    from mfvdm_cli.files.graphs.graph_file import graph_name, read_graph
    from mfvdm_cli.pipeline.evaluate import accuracy_record, accuracy_table, evaluate_graphs
    from mfvdm_cli.report import plots
    from mfvdm_cli.simulation.accuracy import NEAR_DEG
    from mfvdm_cli.store.guard import guard_outputs

    if plot is not None:
        guard_outputs([plot], overwrite=True, inputs=graphs if truth is None else [*graphs, truth])
        plots.check_plot_output(plot, overwrite)
    near_deg = NEAR_DEG if near is None else near
    named = {graph_name(path): read_graph(path) for path in dict.fromkeys(graphs)}
    results = evaluate_graphs(
        named, truth, runtime, symmetry=symmetry, neighbors=neighbors, near_deg=near_deg
    )
    if plot is not None:
        plots.write_error_histograms(plot, results)
    if as_json:
        records = [{"graph": name, **accuracy_record(result, near_deg)} for name, result in results.items()]
        click.echo(json.dumps({"near_deg": near_deg, "symmetry": symmetry.upper(), "graphs": records}))
    else:
        click.echo(accuracy_table(results, near_deg))
