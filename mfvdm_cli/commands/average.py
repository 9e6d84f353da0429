"""The command `mfvdm average`, the third stage of a run: from a graph to class averages."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import folder_output_option, overwrite_option, runtime_options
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
@folder_output_option("Write the averages and their STAR files into this folder.")
@classes_option
@click.option(
    "--per-particle",
    is_flag=True,
    help="Average each particle with its neighbours, in place of making classes.",
)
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
    """Make class averages from a graph, or one average for each particle.

    This is the third stage of 'mfvdm run'. GRAPH is a graph that 'mfvdm refine' or 'mfvdm neighbors' wrote,
    or - for a graph in a pipe.

    The classes are written in the files of RELION's Class2D job, with a picture of all the averages, whose
    path is printed. With --per-particle, the path of the stack of averages is printed.
    """
    from mfvdm_cli.errors import OptionError
    from mfvdm_cli.files.graphs.graph_file import name_graph, read_graph
    from mfvdm_cli.pipeline import average as stage
    from mfvdm_cli.pipeline.closing import note_binning, sum_up
    from mfvdm_cli.pipeline.denoise import DENOISED_FILES, STACK, write_per_particle
    from mfvdm_cli.pipeline.prepare import prepare
    from mfvdm_cli.store.graphs import open_graph_source
    from mfvdm_cli.store.guard import guard_outputs
    from mfvdm_cli.store.record import REPORT, Stage
    from mfvdm_cli.store.result_folder import ResultFolder

    if per_particle and classes is not None:
        raise OptionError("Give --classes or --per-particle, not both.")
    file_names = DENOISED_FILES if per_particle else stage.CLASS_FILES
    outputs = [output / name for name in file_names]
    with ResultFolder.held(output, runtime, hosts_scratch=False) as folder:
        guard_outputs(outputs, overwrite, [graph], renewing=True)
        graph_file = read_graph(graph)
        particles, options = open_graph_source(
            graph_file, name_graph(graph), particles_path, reading, preparing
        )
        # Only now are all the inputs known, so the outputs are checked again.
        inputs = [Path(graph), *particles.input_paths, *graph_file.source_files]
        guard_outputs(outputs, overwrite, inputs, renewing=True)
        stage.require_angles(graph_file)
        stage.check_average_options(particles, classes, box)
        if per_particle:
            # The stack and its table stand alone, so the folder's record need not know of them.
            prepared = prepare(particles, options, runtime)
            write_per_particle(output, prepared, graph_file, runtime, box=box)
        else:
            # The stage has a name of its own, so that `run` never takes these classes for its own result.
            recorded_stage = Stage("average alone", file_names, {})
            folder.start([recorded_stage], inputs, overwrite, akin=[REPORT])
            prepared = prepare(particles, options, runtime)
            classification = stage.classify(
                prepared, graph_file, runtime, classes=classes, box=box, keep_junk=keep_junk
            )
            with folder.writing(recorded_stage) as staging:
                stage.write_classes(staging, particles, classification, output, runtime)
            note_binning(classification, particles, runtime)
            sum_up(output, runtime)
    if not per_particle and (output / "map").is_dir():
        # The code for 3D maps is slow to load, so it is imported only if the folder holds a map.
        from mfvdm_cli.files.particles.source import ReadOptions
        from mfvdm_cli.pipeline.chained_map import warn_of_outdated_map

        warn_of_outdated_map(output, ReadOptions(root=particles.options.root), runtime)
    printed_name = STACK if per_particle else stage.PICTURE
    click.echo(output / printed_name)
