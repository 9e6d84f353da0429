"""The command `mfvdm refine`, the second stage of a run: from a first graph to a better one."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import graph_output_option, overwrite_option, runtime_options
from mfvdm_cli.commands.diffusion_options import diffusion_options
from mfvdm_cli.commands.image_options import (
    particles_option,
    prepare_options,
    rounds_option,
    skip_diffusion_option,
)
from mfvdm_cli.commands.input_options import input_options
from mfvdm_cli.commands.sections import SectionedCommand

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm refine particles.star -o refined.npz
  mfvdm refine initial.npz -o - | mfvdm average - -o classes
  mfvdm refine initial.npz -o paper.npz --rounds 0 --k-max 10 --eigenvectors 10 --time 10
  mfvdm synthetic sphere --keep 0.08 -o - | mfvdm refine - -o sphere.npz --reweight 8
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("source", metavar="PARTICLES|GRAPH")
@graph_output_option
@partial(diffusion_options, everyday=("method", "k_max", "eigenvectors", "time", "neighbors"))
@rounds_option
@skip_diffusion_option
@particles_option
@prepare_options
@input_options
@overwrite_option
@runtime_options
def refine(
    source: str,
    output: str,
    diffusion: dict[str, Any],
    rounds: int | None,
    skip_diffusion: bool,
    particles_path: Path | None,
    preparing: dict[str, Any],
    reading: dict[str, Any],
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Improve a graph by vector diffusion maps, and fit templates by maximum likelihood.

    This is the second stage of 'mfvdm run'. It takes the graph that 'mfvdm neighbors' wrote, or - for a graph
    in a pipe. Given particles, it runs that first stage itself.

    The graph is diffused once, which removes wrong edges. Groups of neighbours then give the first templates,
    which are 2D references. These are fitted to the images by expectation-maximisation, which also centres
    and scores every pick. The fit gives the new graph.

    A graph that has no images is only diffused, by Algorithm 1 of Fan and Zhao (2019).
    """
    from mfvdm_cli.errors import OptionError
    from mfvdm_cli.files.graphs.graph_file import is_graph_file, name_graph, read_graph, write_graph
    from mfvdm_cli.store.guard import guard_graph_output
    from mfvdm_cli.store.record import REFINED

    guard_graph_output(output, overwrite, [source], own_name=REFINED)
    initial = read_graph(source) if is_graph_file(source) else None
    if initial is not None and initial.source is None and particles_path is None:
        # This graph has no images, so the code for images is never loaded.
        from mfvdm_cli.pipeline.diffuse import refine_graph

        if rounds or skip_diffusion:
            raise OptionError(
                f"--rounds and --skip-diffusion need images, and {name_graph(source)} has none."
            )
        write_graph(output, refine_graph(initial, diffusion, runtime), overwrite)
        return

    from mfvdm_cli.files.particles.source import ReadOptions, open_particles
    from mfvdm_cli.pipeline.neighbors import find_neighbors
    from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
    from mfvdm_cli.pipeline.refine import check_refine_options, refine_particles
    from mfvdm_cli.store.graphs import open_graph_source

    check_refine_options(diffusion, rounds, skip_diffusion)
    if initial is not None:
        particles, options = open_graph_source(
            initial, name_graph(source), particles_path, reading, preparing
        )
    elif particles_path is None:
        particles = open_particles(Path(source), ReadOptions(**reading))
        options = PrepareOptions(**preparing)
    else:
        raise OptionError(f"--particles goes with a graph, and {source} is not one. Leave it out.")
    # Only now are all the inputs known, so the output is checked again.
    inputs = list(particles.input_paths)
    if initial is not None:
        inputs += initial.source_files
    guard_graph_output(output, overwrite, inputs, own_name=REFINED)
    prepared = prepare(particles, options, runtime)
    if initial is None:
        initial = find_neighbors(prepared, runtime)
    refined = refine_particles(
        prepared, initial, runtime, diffusion=diffusion, rounds=rounds, skip_diffusion=skip_diffusion
    )
    write_graph(output, refined, overwrite)
