"""`mfvdm refine`."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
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
@click.option(
    "-o", "--output", required=True, metavar="GRAPH", help="An .npz or .star file, or - for a pipe."
)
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
    """Improve a graph by vector diffusion maps and maximum-likelihood matching.

    With images, the graph is diffused once, and its neighbourhoods seed templates. These are fitted by
    expectation-maximisation, which centres and scores every pick and gives the new graph. A graph without
    images is only diffused, by Algorithm 1 of Fan and Zhao (2019).
    """
    from mfvdm_cli.errors import OptionError
    from mfvdm_cli.files.graphs.graph_file import graph_name, is_graph_file, read_graph, write_graph
    from mfvdm_cli.store.guard import guard_graph_output
    from mfvdm_cli.store.record import REFINED

    guard_graph_output(output, overwrite, [source], own_name=REFINED)
    initial = read_graph(source) if is_graph_file(source) else None
    if initial is not None and initial.source is None and particles_path is None:
        from mfvdm_cli.pipeline.diffuse import refine_graph

        if rounds or skip_diffusion:
            raise OptionError(
                f"--rounds and --skip-diffusion need images, and {graph_name(source)} has none."
            )
        write_graph(output, refine_graph(initial, diffusion, runtime), overwrite)
        return

    from mfvdm_cli.files.particles.source import ReadOptions, open_particles
    from mfvdm_cli.pipeline.neighbors import find_neighbors
    from mfvdm_cli.pipeline.prepare import PrepareOptions, prepare
    from mfvdm_cli.pipeline.refine import check_refine_options, refine_particles
    from mfvdm_cli.store.graphs import source_of

    check_refine_options(diffusion, rounds, skip_diffusion)
    if initial is not None:
        particles, options = source_of(initial, graph_name(source), particles_path, reading, preparing)
    elif particles_path is None:
        particles = open_particles(Path(source), ReadOptions(**reading))
        options = PrepareOptions(**preparing)
    else:
        raise OptionError(f"--particles goes with a graph, and {source} is not one. Leave it out.")
    inputs = particles.input_paths + ([] if initial is None else initial.source_files)
    guard_graph_output(output, overwrite, inputs, own_name=REFINED)
    prepared = prepare(particles, options, runtime)
    initial = initial or find_neighbors(prepared, runtime)
    refined = refine_particles(
        prepared, initial, runtime, diffusion=diffusion, rounds=rounds, skip_diffusion=skip_diffusion
    )
    write_graph(output, refined, overwrite)
