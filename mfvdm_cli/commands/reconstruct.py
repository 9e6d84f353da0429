"""The command `mfvdm reconstruct`, which makes a first 3D map from a classification."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import folder_output_option, overwrite_option, runtime_options
from mfvdm_cli.commands.external_job import RelionJobCommand, is_external_job
from mfvdm_cli.commands.image_options import maps_option, prepare_options, symmetry_option
from mfvdm_cli.commands.input_options import root_option

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm reconstruct out -o map
  mfvdm reconstruct out -o map --symmetry D2
  mfvdm reconstruct out -o map --symmetry auto
  mfvdm reconstruct out -o states --maps 2
  mfvdm select map -o clean.star

As a RELION External job it takes --o OUT, --in_parts DIR/run_data.star and --j THREADS.
"""


@click.command(cls=RelionJobCommand, epilog=_EXAMPLES)
@click.argument("result", metavar="DIR", type=click.Path(path_type=Path))
@folder_output_option("Write the maps and their report into this folder.", metavar="OUT")
@symmetry_option
@maps_option
@click.option(
    "--classes",
    metavar="LIST",
    help="Make the map from these classes, such as 1,4-9.  [default: the reliable classes]",
)
@prepare_options
@root_option
@overwrite_option
@runtime_options
def reconstruct(
    result: Path,
    output: Path,
    symmetry: str,
    maps: int,
    classes: str | None,
    preparing: dict[str, Any],
    root: str | None,
    overwrite: bool,
    runtime: Runtime,
) -> None:
    """Make a first 3D map from the classes, with no reference.

    DIR is a folder that 'mfvdm run' or 'mfvdm average' wrote. OUT receives the maps, their half maps and
    every particle's pose, in the files of RELION's initial-model job. OUT/report.html says whether to trust
    the maps. The path of the first map is printed. The hand of a map is unknown.

    Two defaults differ from those listed below. The diameter is that of the classes, and the working box is
    the input's box, up to 128 px.

    If the command is stopped, repeat it to resume.
    """
    from mfvdm_cli.files.particles.source import ReadOptions
    from mfvdm_cli.pipeline import map_folder
    from mfvdm_cli.pipeline.closing import sum_up
    from mfvdm_cli.pipeline.prepare import PrepareOptions
    from mfvdm_cli.pipeline.select import parse_class_numbers

    class_numbers = None if classes is None else tuple(parse_class_numbers(classes))
    options = map_folder.MapOptions(
        symmetry=symmetry,
        maps=maps,
        classes=class_numbers,
        reading=ReadOptions(root=root),
        preparing=PrepareOptions(**preparing),
    )
    first_map = map_folder.reconstruct(
        result, output, options, runtime, overwrite, follow_changes=is_external_job()
    )
    sum_up(output, runtime)
    click.echo(first_map)
