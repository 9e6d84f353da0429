"""The command `mfvdm select`, which writes the particles, or the averages, of chosen classes."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.sections import EVERYDAY, SectionedCommand, option_in

if TYPE_CHECKING:
    from mfvdm_cli.pipeline.select import Selection
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm select out -o good.star --auto
  mfvdm select out -o chosen.star --classes 1,4-9
  mfvdm select out -o sharp.star --max-resolution 12 --min-count 100 --include 44,47
  mfvdm select out -o best.star --min-class-score 0.7 --min-particle-score 0.6 --drop-doubles
  mfvdm select out -o known.star --reference model.cif --balance --rejected rest.star
  mfvdm select out --classes 7,2,11 --averages templates.mrcs --figure classes.pdf --labels
  mfvdm run good.star -o round2
"""

_BY_SCORE = "Choosing by score"
_FURTHER_FILES = "Further files"


def _path_option(section: str, *names: str, **settings: Any) -> Any:
    """Declare an option that takes the path of a file or folder."""
    return option_in(section, *names, type=click.Path(path_type=Path), **settings)


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("result", metavar="DIR", type=click.Path(path_type=Path))
@_path_option(
    EVERYDAY,
    "-o",
    "--output",
    metavar="FILE",
    help="Write the kept particles to this .star file. For cryoSPARC, name a .cs file, which gets a .csg "
    "file beside it.",
)
@click.option("--auto", is_flag=True, help="Keep the classes that are marked reliable. This is the default.")
@click.option("--classes", metavar="LIST", help="Keep these classes, counted from 1, such as 1,4-9.")
@click.option(
    "--families",
    metavar="LIST",
    help="Keep the reliable classes of these families. A family holds the views of one molecule.",
)
@click.option("--exclude", metavar="LIST", help="Leave these classes out, however the others are chosen.")
@click.option("--include", metavar="LIST", help="Keep these classes too, however the others are chosen.")
@click.option(
    "--run-id",
    metavar="ID",
    help="Fail unless DIR still holds the run with this ID, which is mfvdmRunId in run_model.star. This "
    "guards against class numbers that have changed their meaning.",
)
@_path_option(
    EVERYDAY,
    "--reference",
    metavar="FILE",
    help="Keep the picks that show a known molecule. Give its map, its atomic model, the folder of an "
    "earlier run, or a stack of its class averages.",
)
@click.option(
    "--balance",
    is_flag=True,
    help="Even out the views, by dropping the lowest-scoring picks of those that are over-represented.",
)
@option_in(
    _BY_SCORE,
    "--min-class-score",
    type=float,
    metavar="X",
    help="Keep the classes that score X or more. Reliable classes score above 0.5.",
)
@option_in(
    _BY_SCORE,
    "--max-resolution",
    "max_resolution_angstrom",
    type=float,
    metavar="ANGSTROM",
    help="Of the chosen classes, keep only those that reach this resolution or a better one.",
)
@option_in(
    _BY_SCORE,
    "--min-count",
    type=int,
    metavar="N",
    help="Of the chosen classes, keep only those with N picks or more.",
)
@option_in(
    _BY_SCORE,
    "--min-particle-score",
    type=float,
    metavar="X",
    help="In the kept classes, keep only the picks that score X or more. Scores run from 0 (junk) to 1.",
)
@option_in(
    _BY_SCORE,
    "--min-reference-score",
    type=float,
    metavar="X",
    help="With --reference, keep only the picks that score X or more against it.  [default: 0.5]",
)
@option_in(
    _BY_SCORE,
    "--drop-doubles",
    is_flag=True,
    help="Keep only the best pick of a molecule that was picked more than once.",
)
@_path_option(
    _FURTHER_FILES, "--rejected", metavar="FILE", help="Write the particles that were not kept to this file."
)
@_path_option(
    _FURTHER_FILES,
    "--averages",
    metavar="FILE.mrcs",
    help="Write the chosen averages to this stack, with FILE.star beside it, as templates for picking.",
)
@_path_option(
    _FURTHER_FILES,
    "--figure",
    metavar="FILE",
    help="Draw the chosen averages, in the order given, in this .pdf, .svg or .png file.",
)
@option_in(
    _FURTHER_FILES,
    "--labels",
    is_flag=True,
    help="In the figure, label each class with its number, its number of particles and its resolution.",
)
@option_in(
    _FURTHER_FILES,
    "--sharpen",
    "sharpen_angstrom2",
    type=float,
    metavar="B",
    help="In the figure, sharpen the averages by undoing this B factor. Give a positive number, in Å².",
)
@option_in(
    _FURTHER_FILES, "--columns", type=int, metavar="N", help="In the figure, put N averages in each row."
)
@_path_option(
    _FURTHER_FILES,
    "--records",
    metavar="FILE.cs",
    multiple=True,
    help="For a .cs output, copy each particle's cryoSPARC fields from this original .cs file. The option "
    "may be repeated.  [default: the run's input]",
)
@_path_option(
    EVERYDAY,
    "--root",
    metavar="DIR",
    help="If the image stacks have moved, try this folder first as the one that their paths start from.",
)
@option_in(
    _FURTHER_FILES,
    "--link-stacks",
    is_flag=True,
    help="Refer to stacks that end in .mrc through links that end in .mrcs, so that both cryoDRGN and "
    "RELION can read them.",
)
@overwrite_option
@runtime_options
def select(result: Path, output: Path | None, runtime: Runtime, **choices: Any) -> None:
    """Keep the particles of the good classes.

    DIR is a folder that 'mfvdm run' or 'mfvdm average' wrote. The particles keep their order and all their
    columns, so the new file can go into RELION or into another run. Its path is printed.

    With --reference, every pick is compared with the known molecule, whatever its class, unless you also
    choose classes. A picture is written beside the output, which shows each class average next to the view
    of the reference that resembles it most. The reference changes no pose and no average.

    DIR may also be a folder that 'mfvdm reconstruct' wrote. Each of its maps then counts as a class, and
    --min-particle-score is 0.5 by default.
    """
    from mfvdm_cli.pipeline.select import parse_class_numbers, select_particles

    for name in "classes", "families", "exclude", "include":
        text = choices.pop(name)
        if text is not None:
            choices[name] = parse_class_numbers(text, f"--{name}")
    selection = select_particles(result, output, runtime=runtime, **choices)
    for warning in selection.warnings:
        runtime.warn(warning)
    for line in _summarise(selection, was_balanced=choices["balance"]):
        runtime.log(line)
    click.echo(click.format_filename(selection.paths[0]))


def _summarise(selection: Selection, *, was_balanced: bool) -> list[str]:
    """Word what was read, kept and written, as lines for the log."""
    from mfvdm_cli.pipeline.choosing import format_as_ranges

    lines = [f"Read {selection.source}"]
    if was_balanced and selection.thinned:
        lines.append(f"Balancing left out {selection.thinned:,} picks of the commonest views")
    elif was_balanced:
        lines.append("No view is over-represented, so none was thinned")

    kept = f"Kept {selection.kept:,} of {selection.particle_count:,} particles"
    noun = "maps" if selection.of_maps else "classes"
    numbers = format_as_ranges(selection.classes) or "none"
    classes = f"{len(selection.classes)} of {selection.class_count} {noun}: {numbers}"
    further_paths = list(selection.paths[1:])
    if selection.reference_sheet is None:
        lines.append(f"{kept}, in {classes}")
    else:
        lines.append(f"{kept}. Most picks show the reference in {classes}")
        further_paths.append(selection.reference_sheet)
    if further_paths:
        lines.append(f"Also wrote {', '.join(map(str, further_paths))}")
    return lines
