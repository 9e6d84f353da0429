"""The command `mfvdm simulate`, which makes noisy particles whose true poses are known."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mfvdm_cli.commands.common import folder_output_option, overwrite_option, runtime_options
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
  mfvdm simulate --random --seed 7 -o anything
"""


def _number_option(*names: str, default: float, metavar: str, help: str) -> Any:
    """Declare an option that takes one number, of the same type as its default."""
    return click.option(*names, default=default, show_default=True, metavar=metavar, help=help)


def _parse_shares(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[float, ...] | None:
    if text is None:
        return None
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers; write it like 9,1.") from None


@click.command(cls=SectionedCommand, epilog=_EXAMPLES)
@click.argument("maps", metavar="MAP...", nargs=-1, type=click.Path(path_type=Path))
@folder_output_option("Write the stack and its STAR files into this folder.")
@_number_option("--count", default=10_000, metavar="N", help="Make this many images.")
@_number_option(
    "--snr",
    default=0.05,
    metavar="X",
    help="Set the signal's variance over the whole box to X times the noise's. 0 gives pure noise, and inf "
    "gives no noise.",
)
@click.option(
    "--box",
    type=int,
    metavar="PX",
    help="Resample the map to this box size.  [default: the map's own; 128 for an atomic model]",
)
@click.option(
    "--voxel-size",
    "voxel_size_angstrom",
    type=float,
    metavar="ANGSTROM",
    help="Use this voxel size in place of the one in a map's header. An atomic model is sampled at it.",
)
@click.option("--ctf", is_flag=True, help="Apply an astigmatic CTF at 300 kV.")
@click.option(
    "--defocus",
    type=(float, float),
    metavar="MIN MAX",
    help="Draw the underfocus from this range, in µm. This implies --ctf.  [default: 1 3]",
)
@_number_option(
    "--shift",
    "shift_px",
    default=0.0,
    metavar="PX",
    help="Move the particles off centre, with this standard deviation along each axis.",
)
@click.option("--colored-noise", is_flag=True, help="Make the noise stronger at low frequency.")
@_number_option(
    "--contrast-spread",
    default=0.0,
    metavar="X",
    help="Scale each particle's contrast by a random factor between 1 - X and 1 + X.",
)
@_number_option(
    "--junk",
    default=0.0,
    metavar="SHARE",
    help="Make this share of the picks a fixed mix of junk: 40% empty, 40% balls of ice and 20% edges of "
    "the support film. --ice, --frost and --debris each add a further share of one kind.",
)
@_number_option(
    "--preferred",
    default=0.0,
    metavar="SHARE",
    help="Give this share of the particles a preferred orientation, nearly along the map's z axis.",
)
@click.option("--dark", is_flag=True, help="Make the particles dark on a light background.")
@click.option(
    "--shares",
    callback=_parse_shares,
    metavar="A,B,...",
    help="Mix the maps in these proportions.  [default: equal]",
)
@_number_option(
    "--crowding",
    default=0.0,
    metavar="SHARE",
    help="Put a neighbouring molecule in this share of the six places around each pick.",
)
@_number_option(
    "--ice",
    default=0.0,
    metavar="SHARE",
    help="Make this share of the picks empty, with no object at their centre.",
)
@_number_option(
    "--frost",
    default=0.0,
    metavar="SHARE",
    help="Make this share of the picks show balls of frost, which vary in size.",
)
@_number_option(
    "--debris",
    default=0.0,
    metavar="SHARE",
    help="Make this share of the picks show junk of no fixed shape: chains, fragments, aggregates and "
    "shells.",
)
@_number_option("--doubles", default=0.0, metavar="SHARE", help="Pick this share of the molecules twice.")
@click.option(
    "--helix",
    type=(float, float),
    metavar="RISE TWIST",
    help="Make filaments by repeating the map along its z axis with this rise in Å and this twist in "
    "degrees. The picks are overlapping segments.",
)
@click.option(
    "--helical-priors/--no-helical-priors",
    default=True,
    show_default=True,
    help="With --helix, write each segment's tube number and angular priors into the tables.",
)
@click.option(
    "--random",
    "is_random",
    is_flag=True,
    help="Let --seed draw a whole specimen: its molecules, junk, microscope and picker. Any MAPs must be "
    "atomic models, from which the molecules may be built. Of the settings above, only --count and --box "
    "apply.",
)
@overwrite_option
@runtime_options
def simulate(
    maps: tuple[Path, ...],
    output: Path,
    defocus: tuple[float, float] | None,
    is_random: bool,
    overwrite: bool,
    runtime: Runtime,
    **settings: Any,
) -> None:
    """Project a map or an atomic model into noisy particles with known poses.

    MAP is an MRC file, or an atomic model in PDB or mmCIF format. Either may be gzipped. Several maps give a
    mixture, in equal shares or in those of --shares.

    DIR receives the stack particles.mrcs and two tables for it. picks.star holds only what an extraction
    would give, and its path is printed. particles.star also holds the true poses. Classify picks.star, and
    evaluate the result against particles.star.
    """
    from mfvdm_cli.pipeline.simulate import STACK, WITH_TRUTH, WITHOUT_TRUTH, SimulationSettings
    from mfvdm_cli.pipeline.simulate import simulate as run_simulation
    from mfvdm_cli.store.guard import guard_outputs

    outputs = [output / name for name in (STACK, WITH_TRUTH, WITHOUT_TRUTH)]
    guard_outputs(outputs, overwrite, maps)
    if is_random:
        click.echo(_simulate_random(maps, output, settings, runtime, overwrite=overwrite))
        return
    if not maps:
        raise click.UsageError("Missing argument 'MAP...'. Name a map or an atomic model, or give --random.")
    if defocus is not None:
        settings.update(ctf=True, defocus_um=defocus)
    picks_table = run_simulation(maps, output, SimulationSettings(**settings), runtime, overwrite)
    click.echo(picks_table)


def _simulate_random(
    models: tuple[Path, ...], output: Path, settings: dict[str, Any], runtime: Runtime, *, overwrite: bool
) -> Path:
    """Run `simulate --random`, after refusing the settings that it would ignore."""
    from mfvdm_cli.pipeline.simulate_random import read_building_blocks, simulate_random_specimen

    context = click.get_current_context()
    given = {}
    for option in context.command.params:
        name = str(option.name)
        is_setting = name in settings or name == "defocus"
        if not is_setting or context.get_parameter_source(name) is click.core.ParameterSource.DEFAULT:
            continue
        if name not in ("count", "box"):
            raise click.UsageError(f"--random draws the value of {option.opts[0]}; leave one of them out.")
        given[name] = settings[name]
    blocks = read_building_blocks(models, runtime)
    return simulate_random_specimen(blocks, output, runtime, overwrite=overwrite, **given)
