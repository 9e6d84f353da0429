"""`mfvdm simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import overwrite_option, runtime_options
from mfvdm_cli.commands.sections import SectionedCommand

if TYPE_CHECKING:
    from mfvdm_cli.runtime.context import Runtime

_EXAMPLES = """\b
Examples:
  mfvdm simulate molecule.mrc -o sim
  mfvdm simulate molecule.mrc -o messy --ctf --shift 3 --colored-noise --junk 0.15
  mfvdm simulate open.mrc closed.mrc -o mixture --box 64 --count 100000
  mfvdm simulate molecule.mrc -o hard --ctf --shift 3 --crowding 0.6 --frost 0.1
  mfvdm simulate model.cif.gz -o from_atoms --ctf --box 128 --voxel-size 2
  mfvdm simulate subunit.mrc -o filament --ctf --helix 27.5 -166.7
"""


def _number(flag: str, name: str, default: float, metavar: str, text: str) -> Any:
    return click.option(flag, name, default=default, show_default=True, metavar=metavar, help=text)


def _shares(context: click.Context, option: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    try:
        return None if text is None else tuple(float(part) for part in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is no list of numbers; write it like 9,1.") from None


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("maps", metavar="MAP...", nargs=-1, required=True, type=click.Path(path_type=Path))
@click.option(
    "-o", "--output", required=True, type=click.Path(path_type=Path), metavar="DIR", help="Folder to write."
)
@_number("--count", "count", 10_000, "N", "Images to make.")
@_number(
    "--snr", "snr", 0.05, "X", "Signal over noise variance on the whole box: 0 for pure noise, inf for none."
)
@click.option(
    "--box",
    type=int,
    metavar="PX",
    help="Resample the map's width to this.  [default: the map's size; 128 for a model]",
)
@click.option(
    "--voxel-size",
    "voxel_size_angstrom",
    type=float,
    metavar="Å",
    help="Of the maps, in place of their headers'; or to sample atomic models at.",
)
@click.option("--ctf", is_flag=True, help="Apply an astigmatic CTF at 300 kV.")
@click.option(
    "--defocus",
    type=(float, float),
    metavar="MIN MAX",
    help="Underfocus in µm; implies --ctf.  [default: 1 3]",
)
@_number("--shift", "shift_px", 0.0, "PX", "Standard deviation of the picks' offsets along each axis.")
@click.option("--colored-noise", is_flag=True, help="Make the noise stronger at low frequency.")
@_number("--contrast-spread", "contrast_spread", 0.0, "X", "Scale each particle by 1 plus or minus up to X.")
@_number("--junk", "junk", 0.0, "SHARE", "Picks of empty ice, contamination or the film's edge.")
@_number("--preferred", "preferred", 0.0, "SHARE", "Particles seen nearly along the map's z axis.")
@click.option("--dark", is_flag=True, help="Dark particles on a light ground.")
@click.option(
    "--shares", callback=_shares, metavar="A,B,...", help="Of the maps in a mixture.  [default: equal]"
)
@_number("--crowding", "crowding", 0.0, "SHARE", "Of the six places around a pick, those with a neighbour.")
@_number("--ice", "ice", 0.0, "SHARE", "False picks of ice alone.")
@_number("--frost", "frost", 0.0, "SHARE", "False picks of a frost ball of any size.")
@_number(
    "--debris",
    "debris",
    0.0,
    "SHARE",
    "False picks of no fixed shape: chains, fragments, aggregates, shells.",
)
@_number("--doubles", "doubles", 0.0, "SHARE", "Molecules that are picked twice.")
@click.option(
    "--helix",
    type=(float, float),
    metavar="RISE TWIST",
    help="Repeat the map along its z axis, in Å and degrees, and pick overlapping segments.",
)
@click.option(
    "--helical-priors/--no-helical-priors",
    default=True,
    show_default=True,
    help="Write the tube numbers and priors of --helix.",
)
@overwrite_option
@runtime_options
def simulate(
    maps: tuple[Path, ...],
    output: Path,
    defocus: tuple[float, float] | None,
    overwrite: bool,
    runtime: Runtime,
    **settings: Any,
) -> None:
    """Project a map or an atomic model into noisy particles with known poses.

    MAP is an MRC file, or a model in PDB or mmCIF format; either may be gzipped.

    Writes DIR/particles.mrcs and two tables for it: particles.star has the true poses, and picks.star has
    only what a user would have. Classify picks.star, whose path is printed, and evaluate against
    particles.star. Several maps give a mixture in equal shares, or in those of --shares.
    """
    from mfvdm_cli.pipeline.simulate import STACK, WITH_TRUTH, WITHOUT_TRUTH, SimulationSettings
    from mfvdm_cli.pipeline.simulate import simulate as run_simulation
    from mfvdm_cli.store.guard import guard_outputs

    guard_outputs([output / name for name in (STACK, WITH_TRUTH, WITHOUT_TRUTH)], overwrite, maps)
    if defocus is not None:
        settings.update(ctf=True, defocus_um=defocus)
    click.echo(run_simulation(maps, output, SimulationSettings(**settings), runtime, overwrite))
