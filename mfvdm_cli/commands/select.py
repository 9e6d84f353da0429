"""`mfvdm select`."""

from pathlib import Path
from typing import Any

import click

from mfvdm_cli.commands.common import overwrite_option

_EXAMPLES = """\b
Examples:
  mfvdm select out -o good.star --auto
  mfvdm select out -o chosen.star --classes 1,4-9
  mfvdm select out -o best.star --min-class-score 0.7 --min-particle-score 0.6 --drop-doubles
  mfvdm run good.star -o round2
"""


@click.command(epilog=_EXAMPLES)
@click.argument("result", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    metavar="FILE.star",
    help="File to write.",
)
@click.option("--auto", is_flag=True, help="Keep the classes marked reliable. This is the default.")
@click.option("--classes", metavar="LIST", help="Keep these classes, counted from 1, such as 1,4-9.")
@click.option(
    "--min-class-score",
    type=float,
    metavar="X",
    help="Keep the classes that score this or more; reliable ones pass 0.5.",
)
@click.option(
    "--min-particle-score",
    type=float,
    metavar="X",
    help="Of the kept classes, keep only picks that score this or more.",
)
@click.option(
    "--drop-doubles", is_flag=True, help="Keep only the best pick of a molecule that was picked twice."
)
@click.option(
    "--link-stacks",
    is_flag=True,
    help="Name .mrc stacks through links called .mrcs, which cryoDRGN reads as well as RELION.",
)
@overwrite_option
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
def select(
    result: Path,
    output: Path,
    auto: bool,
    classes: str | None,
    overwrite: bool,
    quiet: bool,
    **choices: Any,
) -> None:
    """Keep the particles of the good classes.

    DIR is the folder that `run` or `average` wrote. The particles keep their order and all their columns, and
    are input for RELION or for another round. The new file's path is printed.

    DIR may also be the folder of `reconstruct`. Its maps are then the classes, and --min-particle-score
    is 0.5 by default.
    """
    from mfvdm_cli.pipeline.select import parse_class_numbers, select_particles

    if auto and classes is not None:
        raise click.UsageError("Give --auto or --classes, not both.")
    if auto and choices["min_class_score"] is not None:
        raise click.UsageError("Give --auto or --min-class-score, not both.")
    numbers = None if classes is None else parse_class_numbers(classes)
    selection = select_particles(result, output, numbers, overwrite, **choices)
    for warning in selection.warnings:
        click.echo(click.format_filename(f"Warning: {warning}"), err=True)
    if not quiet:
        kinds = "maps" if selection.of_maps else "classes"
        click.echo(f"Read {click.format_filename(selection.source)}", err=True)
        click.echo(
            f"Kept {selection.kept:,} of {selection.particle_count:,} particles, in "
            f"{len(selection.classes)} of {selection.class_count} {kinds}: "
            + ",".join(map(str, selection.classes)),
            err=True,
        )
    click.echo(click.format_filename(output))
