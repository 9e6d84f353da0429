"""The command `mfvdm spectrum`, which shows the eigenvalues of a graph's diffusion operators."""

from __future__ import annotations

import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import json_option, overwrite_option, runtime_options
from mfvdm_cli.commands.diffusion_options import OPERATOR_OPTIONS, NumberList, diffusion_options
from mfvdm_cli.commands.sections import SectionedCommand
from mfvdm_cli.diffusion.settings import MAX_EIGENVECTORS

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm spectrum out/initial.npz --plot spectrum.png
  mfvdm synthetic sphere -o - | mfvdm spectrum - --frequencies 1,2,5 --json
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("graph")
@click.option(
    "--frequencies",
    type=NumberList(),
    default="1-5",
    show_default=True,
    help="Show these angular frequencies, such as 1,2,5.",
)
@click.option(
    "--count",
    type=click.IntRange(1, MAX_EIGENVECTORS),
    default=30,
    show_default=True,
    metavar="N",
    help="Show this many eigenvalues at each frequency.",
)
@partial(diffusion_options, names=OPERATOR_OPTIONS)
@json_option
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Also draw bar plots in this .png, .svg or .pdf file.",
)
@overwrite_option
@runtime_options
def spectrum(
    graph: str,
    frequencies: tuple[int, ...],
    count: int,
    diffusion: dict[str, Any],
    as_json: bool,
    plot: Path | None,
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Show a graph's eigenvalues at each angular frequency.

    These are the smallest eigenvalues of I - S_k, where S_k is the graph's normalised matrix of edges at the
    angular frequency k. If the views cover the sphere, they come in groups of 2k + 1, 2k + 3, ... nearly
    equal values. A graph of noise shows no groups and no gaps.
    """
    from mfvdm_cli.files.graphs.graph_file import read_graph
    from mfvdm_cli.pipeline.spectrum import format_spectrum_table, laplacian_spectra
    from mfvdm_cli.report import plots
    from mfvdm_cli.store.guard import guard_outputs

    if plot is not None:
        # The first check protects the inputs. The second refuses any other file that exists.
        guard_outputs([plot], overwrite=True, inputs=[graph])
        plots.check_plot_output(plot, overwrite)
    spectra = laplacian_spectra(read_graph(graph), frequencies, count, runtime, diffusion)
    if plot is not None:
        plots.write_spectra(plot, {"": spectra})
    if as_json:
        eigenvalues = [values.round(7).tolist() for values in spectra.values()]
        click.echo(json.dumps({"frequencies": list(spectra), "eigenvalues": eigenvalues}))
    else:
        click.echo(format_spectrum_table(spectra))
