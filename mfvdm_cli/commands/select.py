"""`mfvdm select`."""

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
_FURTHER = "Further files"


def _file(*names: str, metavar: str, text: str, section: str = _FURTHER, multiple: bool = False) -> Any:
    return option_in(
        section, *names, type=click.Path(path_type=Path), metavar=metavar, help=text, multiple=multiple
    )


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("result", metavar="DIR", type=click.Path(path_type=Path))
@_file(
    "-o",
    "--output",
    metavar="FILE",
    text="Particles to write: .star, or .cs with a .csg for cryoSPARC.",
    section=EVERYDAY,
)
@click.option("--auto", is_flag=True, help="Keep the classes marked reliable. This is the default.")
@click.option("--classes", metavar="LIST", help="Keep these classes, counted from 1, such as 1,4-9.")
@click.option("--families", metavar="LIST", help="Keep the reliable classes of these families.")
@click.option("--exclude", metavar="LIST", help="Leave these classes out of any choice.")
@click.option("--include", metavar="LIST", help="Add these classes to any choice.")
@click.option(
    "--run-id",
    metavar="ID",
    help="Fail unless DIR still holds the run with this mfvdmRunId.",
)
@_file(
    "--reference",
    metavar="FILE",
    text="Keep the picks that show a known molecule: a map, an atomic model, a run's DIR or its averages.",
    section=EVERYDAY,
)
@click.option("--balance", is_flag=True, help="Thin the over-represented views, worst picks first.")
@option_in(
    _BY_SCORE,
    "--min-class-score",
    type=float,
    metavar="X",
    help="Keep the classes that score this or more; reliable ones pass 0.5.",
)
@option_in(
    _BY_SCORE,
    "--max-resolution",
    "max_resolution_angstrom",
    type=float,
    metavar="ANGSTROM",
    help="Of the chosen classes, keep those resolved this well or better.",
)
@option_in(
    _BY_SCORE,
    "--min-count",
    type=int,
    metavar="N",
    help="Of the chosen classes, keep those with this many picks or more.",
)
@option_in(
    _BY_SCORE,
    "--min-particle-score",
    type=float,
    metavar="X",
    help="Of the kept classes, keep only picks that score this or more.",
)
@option_in(
    _BY_SCORE,
    "--min-reference-score",
    type=float,
    metavar="X",
    help="The least score against --reference.  [default: 0.5]",
)
@option_in(
    _BY_SCORE,
    "--drop-doubles",
    is_flag=True,
    help="Keep only the best pick of a molecule that was picked twice.",
)
@_file("--rejected", metavar="FILE", text="Also write the particles that were not kept.")
@_file(
    "--averages",
    metavar="FILE.mrcs",
    text="Also write the chosen averages, and FILE.star, as templates for picking.",
)
@_file(
    "--figure", metavar="FILE", text="Also draw the chosen averages, in the order given: .pdf, .svg or .png."
)
@option_in(
    _FURTHER,
    "--labels",
    is_flag=True,
    help="In the figure, give each class's number, particles and resolution.",
)
@option_in(
    _FURTHER,
    "--sharpen",
    "sharpen_angstrom2",
    type=float,
    metavar="B",
    help="In the figure, undo this B factor, in Å².",
)
@option_in(_FURTHER, "--columns", type=int, metavar="N", help="Of the figure.")
@_file(
    "--records",
    metavar="FILE.cs",
    multiple=True,
    text="cryoSPARC's records, for a .cs output; may be repeated.  [default: the run's input]",
)
@_file(
    "--root",
    metavar="DIR",
    text="Folder that the stacks' names start from, if they have moved.",
    section=EVERYDAY,
)
@option_in(
    _FURTHER,
    "--link-stacks",
    is_flag=True,
    help="Name .mrc stacks through links called .mrcs, which cryoDRGN reads as well as RELION.",
)
@overwrite_option
@runtime_options
def select(result: Path, output: Path | None, runtime: Runtime, **choices: Any) -> None:
    """Keep the particles of the good classes.

    DIR is the folder that `run` or `average` wrote. The particles keep their order and all their columns, and
    are input for RELION or for another round. The new file's path is printed.

    With --reference, every pick is judged, whatever its class, unless classes are chosen too. A picture
    beside the output shows each class with its best match. The reference changes no pose and no average.

    DIR may also be the folder of `reconstruct`. Its maps are then the classes, and --min-particle-score
    is 0.5 by default.
    """
    from mfvdm_cli.pipeline.select import parse_class_numbers, select_particles

    for name in "classes", "families", "exclude", "include":
        if (text := choices.pop(name)) is not None:
            choices[name] = parse_class_numbers(text, f"--{name}")
    selection = select_particles(result, output, runtime=runtime, **choices)
    for warning in selection.warnings:
        runtime.warn(warning)
    for line in _summary(selection, choices["balance"]):
        runtime.log(line)
    click.echo(click.format_filename(selection.paths[0]))


def _summary(selection: Selection, balance: bool) -> list[str]:
    from mfvdm_cli.pipeline.choosing import as_ranges

    lines = [f"Read {selection.source}"]
    kinds = "maps" if selection.of_maps else "classes"
    if balance:
        thinned = f"Balancing left out {selection.thinned:,} picks of the commonest views"
        lines.append(thinned if selection.thinned else "No view is over-represented, so none was thinned")
    where = ", in" if selection.reference_sheet is None else ". Most picks show the reference in"
    classes = f"{len(selection.classes)} of {selection.class_count} {kinds}"
    listing = as_ranges(selection.classes) or "none"
    lines.append(
        f"Kept {selection.kept:,} of {selection.particle_count:,} particles{where} {classes}: {listing}"
    )
    if others := [path for path in (*selection.paths[1:], selection.reference_sheet) if path is not None]:
        lines.append(f"Also wrote {', '.join(map(str, others))}")
    return lines
