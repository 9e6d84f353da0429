"""`mfvdm average`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.image_options import (
    box_option,
    classes_option,
    keep_junk_option,
    particles_option,
    prepare_options,
)
from mfvdm_cli.commands.input_options import input_options
from mfvdm_cli.commands.sections import SectionedCommand

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm average refined.npz -o classes --classes 50
  mfvdm average refined.npz -o denoised --per-particle --box 64
"""


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("graph")
@click.option(
    "-o", "--output", required=True, type=click.Path(path_type=Path), metavar="DIR", help="For the results."
)
@classes_option
@click.option("--per-particle", is_flag=True, help="Write the average around each particle, not classes.")
@box_option
@keep_junk_option
@particles_option
@prepare_options
@input_options
@overwrite_option
@runtime_options
def average(
    graph: str,
    output: Path,
    classes: int | None,
    per_particle: bool,
    box: int | None,
    keep_junk: bool,
    particles_path: Path | None,
    preparing: dict[str, Any],
    reading: dict[str, Any],
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Average aligned neighbours into classes, or around each particle.

    Classes are written as RELION's Class2D writes them, with a contact sheet. The path of the sheet, or
    of the stack, is printed.
    """
    from mfvdm_cli.errors import OptionError
    from mfvdm_cli.files.graphs.graph_file import graph_name, read_graph
    from mfvdm_cli.pipeline import average as stage
    from mfvdm_cli.pipeline.closing import note_binning, sum_up
    from mfvdm_cli.pipeline.denoise import DENOISED_FILES, STACK, write_per_particle
    from mfvdm_cli.pipeline.prepare import prepare
    from mfvdm_cli.store.graphs import source_of
    from mfvdm_cli.store.guard import guard_outputs
    from mfvdm_cli.store.record import REPORT, Stage
    from mfvdm_cli.store.result_folder import ResultFolder

    if per_particle and classes is not None:
        raise OptionError("Give --classes or --per-particle, not both.")
    names = DENOISED_FILES if per_particle else stage.CLASS_FILES
    outputs = [output / name for name in names]
    with ResultFolder.held(output, runtime, hosts_scratch=False) as folder:
        guard_outputs(outputs, overwrite, [graph], renewing=True)
        graph_file = read_graph(graph)
        particles, options = source_of(graph_file, graph_name(graph), particles_path, reading, preparing)
        inputs = [Path(graph), *particles.input_paths, *graph_file.source_files]
        guard_outputs(outputs, overwrite, inputs, renewing=True)
        stage.require_angles(graph_file)
        stage.check_average_options(particles, classes, box)
        if per_particle:  # these two files stand alone, so the record need not know of them
            write_per_particle(output, prepare(particles, options, runtime), graph_file, runtime, box=box)
        else:
            alone = Stage("average alone", names, {})  # so that `run` never takes these classes for its own
            folder.start([alone], inputs, overwrite, akin=[REPORT])
            prepared = prepare(particles, options, runtime)
            classification = stage.classify(
                prepared, graph_file, runtime, classes=classes, box=box, keep_junk=keep_junk
            )
            with folder.writing(alone) as staging:
                stage.write_classes(staging, particles, classification, output, runtime)
            note_binning(classification, particles, runtime)
            sum_up(output, runtime)
    if not per_particle and (output / "map").is_dir():  # only then are the maps' numerics worth loading
        from mfvdm_cli.files.particles.source import ReadOptions
        from mfvdm_cli.pipeline.chained_map import warn_of_outdated_map

        warn_of_outdated_map(output, ReadOptions(root=particles.options.root), runtime)
    click.echo(output / (STACK if per_particle else stage.PICTURE))
