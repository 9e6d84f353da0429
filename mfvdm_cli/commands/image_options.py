"""The options of the commands that work on particle images."""

import functools
from pathlib import Path
from typing import Any

import click

from mfvdm_cli.commands.common import Command, add_options
from mfvdm_cli.commands.sections import COMPARING, EVERYDAY, option_in

# The keys are the fields of PrepareOptions, which checks the ranges. Each has its flag and click's settings.
_PREPARE_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "diameter_angstrom": (
        "--diameter",
        {
            "type": float,
            "metavar": "ANGSTROM",
            "help": "Give the particle's diameter, which sets the mask for aligning and averaging.  "
            "[default: measured from the images]",
        },
    ),
    "band_limit_angstrom": (
        "--band-limit",
        {
            "type": float,
            "metavar": "ANGSTROM",
            "help": "Ignore detail finer than this when comparing images.  [default: where the signal ends]",
        },
    ),
    "high_pass_angstrom": (
        "--high-pass",
        {
            "type": float,
            "metavar": "ANGSTROM",
            "help": "Ignore features coarser than this when comparing images.  [default: no limit]",
        },
    ),
    "max_shift_angstrom": (
        "--max-shift",
        {
            "type": float,
            "metavar": "ANGSTROM",
            "help": "Search for each particle's centre no further than this from where the input puts it. "
            "With 0 there is no search.  [default: search up to a fifth of the box away; later passes may "
            "move the centre by another eighth of the box]",
        },
    ),
    "working_box": (
        "--working-box",
        {
            "type": int,
            "metavar": "PX",
            "help": "Bin the images to this size for comparing them.  "
            "[default: 64, or more if the particle is small in its box]",
        },
    ),
    "whiten": (
        "--no-whiten",
        {
            "flag_value": False,
            "default": True,
            "help": "Assume that the noise is white, in place of measuring its spectrum.",
        },
    ),
    "normalize": (
        "--no-normalize",
        {"flag_value": False, "default": True, "help": "Do not scale each image by its own noise level."},
    ),
}

classes_option = click.option(
    "--classes",
    type=int,
    metavar="K",
    help="Make this many classes.  [default: half the square root of the number of particles, at most 100]",
)
keep_junk_option = click.option(
    "--keep-junk",
    is_flag=True,
    help="Do not set junk apart. Every pick is aligned and may join any class, as in RELION.",
)
box_option = click.option(
    "--box",
    type=int,
    metavar="PX",
    help="Resample the averages to this box size.  [default: the input's box size]",
)
particles_option = click.option(
    "--particles",
    "particles_path",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Read the graph's particles from this file. Give it if the graph names none, or if they have moved.",
)
rounds_option = option_in(
    COMPARING,
    "--rounds",
    type=int,
    metavar="N",
    help="After the diffusion, fit the templates for this many rounds. With 0 the graph is only diffused, as "
    "in Fan and Zhao (2019).  [default: for as long as the fit to held-out images improves, at most 20]",
)
symmetry_option = click.option(
    "--symmetry",
    default="C1",
    show_default=True,
    metavar="G",
    help="Impose this point group on the 3D map: Cn, Dn, T, O or I. Its axes are found for you. With 'auto', "
    "the group is chosen too.",
)
maps_option = click.option(
    "--maps",
    type=int,
    default=1,
    show_default=True,
    metavar="M",
    help="Make this many 3D maps, to separate states or species.",
)
skip_diffusion_option = option_in(
    COMPARING,
    "--skip-diffusion",
    is_flag=True,
    help="Fit the templates without diffusing the graph first, to see what the diffusion adds.",
)


def prepare_options(command: Command) -> Command:
    """Add the options on preparing images, and pass the command their values as one dict, `preparing`."""

    @functools.wraps(command)
    def with_preparing(**values: Any) -> Any:
        preparing = {name: values.pop(name) for name in _PREPARE_OPTIONS}
        return command(preparing=preparing, **values)

    options = []
    for name, (flag, settings) in _PREPARE_OPTIONS.items():
        section = EVERYDAY if flag == "--diameter" else COMPARING
        options.append(option_in(section, flag, name, **settings))
    return add_options(with_preparing, options)
