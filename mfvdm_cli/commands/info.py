"""The command `mfvdm info`, which checks an input before any long work."""

from pathlib import Path
from typing import Any

import click

from mfvdm_cli.commands.input_options import input_options

_EXAMPLES = """\b
Examples:
  mfvdm info Extract/job012/particles.star
  mfvdm info J34/extracted_particles.cs
  mfvdm info particles.star --root /data/project --phase-flipped
  mfvdm info out/refined.npz
"""


@click.command(epilog=_EXAMPLES)
@click.argument("file", type=click.Path(path_type=Path, allow_dash=True))
@input_options
def info(file: Path, reading: dict[str, Any]) -> None:
    """Check an input and say how it will be read.

    FILE is a particle file (.star, .cs, .mrcs or .mrc), a graph or a 3D map.

    For particles, every row is checked against the header of its stack. A sample of the images is also
    searched for sloping backgrounds, masks, low-pass filters, hot pixels, duplicate or overlapping picks, and
    defocus values that do not fit the Thon rings.
    """
    from mfvdm_cli.files.particles.source import ReadOptions
    from mfvdm_cli.pipeline.info import describe

    description = describe(file, ReadOptions(**reading))
    name_column_width = max(map(len, description.facts)) + len(": ")
    for name, fact in description.facts.items():
        line = f"{name}:".ljust(name_column_width) + str(fact)
        # The line may hold a path that is not valid text.
        click.echo(click.format_filename(line))
    for warning in description.warnings:
        click.echo(click.format_filename(f"Warning: {warning}"), err=True)
