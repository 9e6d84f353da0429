"""The command `mfvdm evaluate`, which scores graphs against the true poses of their nodes."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from mfvdm_cli.commands.common import json_option, overwrite_option, runtime_options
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
    help="Take the true poses from this STAR file or synthetic graph.  "
    "[default: the true poses that GRAPH holds, if it comes from a synthetic graph]",
)
@click.option(
    "--symmetry",
    default="C1",
    show_default=True,
    metavar="GROUP",
    help="Count views as equal if this point group relates them: Cn, Dn, T, O or I.",
)
@click.option(
    "--neighbors",
    default=50,
    show_default=True,
    metavar="N",
    help="Score the first N neighbours of each node.",
)
@click.option(
    "--near",
    type=float,
    metavar="DEG",
    help="Count two views as near if they are closer than this angle.  [default: 18.2]",
)
@json_option
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also draw histograms of the errors in this .png, .svg or .pdf file.",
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

    Each pair of a node and one of its neighbours has two errors. The view error is the angle between their
    true viewing directions. The align error is the error of the in-plane angle that the graph gives for the
    pair. The column 'near' is the share of the pairs whose view error is below --near.
    """
    from mfvdm_cli.files.graphs.graph_file import name_graph, read_graph
    from mfvdm_cli.pipeline.evaluate import evaluate_graphs, format_accuracy_table, make_accuracy_record
    from mfvdm_cli.report import plots
    from mfvdm_cli.simulation.accuracy import NEAR_DEG
    from mfvdm_cli.store.guard import guard_outputs

    if plot is not None:
        inputs: list[str | Path] = list(graphs)
        if truth is not None:
            inputs.append(truth)
        # The first check protects the inputs. The second refuses any other file that exists.
        guard_outputs([plot], overwrite=True, inputs=inputs)
        plots.check_plot_output(plot, overwrite)
    near_deg = NEAR_DEG if near is None else near
    distinct_paths = dict.fromkeys(graphs)
    graphs_by_name = {name_graph(path): read_graph(path) for path in distinct_paths}
    results = evaluate_graphs(
        graphs_by_name, truth, runtime, symmetry=symmetry, neighbors=neighbors, near_deg=near_deg
    )
    if plot is not None:
        plots.write_error_histograms(plot, results)
    if as_json:
        records = [
            {"graph": name, **make_accuracy_record(result, near_deg)} for name, result in results.items()
        ]
        click.echo(json.dumps({"near_deg": near_deg, "symmetry": symmetry.upper(), "graphs": records}))
    else:
        click.echo(format_accuracy_table(results, near_deg))
