"""The options that say how a particle file is to be read."""

import functools
from typing import Any

import click

from mfvdm_cli.commands.common import Command, add_options
from mfvdm_cli.commands.sections import READING, option_in

# The keys are the fields of ReadOptions, which checks the ranges. Each has its flag and click's settings.
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "root": (
        "--root",
        {
            "type": click.Path(exists=True, file_okay=False, resolve_path=True),
            "help": "Try this folder first as the one that the paths of the image stacks start from.  "
            "[default: the particle file's folder, or a folder above it]",
        },
    ),
    "pixel_size_angstrom": (
        "--pixel-size",
        {"type": float, "metavar": "ANGSTROM", "help": "Use this pixel size in place of the file's."},
    ),
    "voltage_kv": (
        "--voltage",
        {"type": float, "metavar": "KV", "help": "Use this accelerating voltage in place of the file's."},
    ),
    "spherical_aberration_mm": (
        "--cs",
        {"type": float, "metavar": "MM", "help": "Use this spherical aberration in place of the file's."},
    ),
    "amplitude_contrast": (
        "--amplitude-contrast",
        {"type": float, "metavar": "FRACTION", "help": "Use this amplitude contrast in place of the file's."},
    ),
    "phase_flipped": (
        "--phase-flipped",
        {"is_flag": True, "help": "Give this if the images have already been phase-flipped."},
    ),
    "no_ctf": ("--no-ctf", {"is_flag": True, "help": "Ignore the file's CTF values."}),
    "passthrough": (
        "--passthrough",
        {
            "type": click.Path(exists=True, dir_okay=False, resolve_path=True),
            "multiple": True,
            "help": "Take further fields from this cryoSPARC .cs file, matching particles by uid. The option "
            "may be repeated.  [default: the passthrough files in the input's folder]",
        },
    ),
}


def _declare_option(name: str) -> Any:
    flag, settings = _OPTIONS[name]
    return option_in(READING, flag, name, **settings)


root_option = _declare_option("root")


def input_options(command: Command) -> Command:
    """Add the options on reading particles, and pass the command their values as one dict, `reading`."""

    @functools.wraps(command)
    def with_reading(**values: Any) -> Any:
        reading = {name: values.pop(name) for name in _OPTIONS}
        return command(reading=reading, **values)

    return add_options(with_reading, [_declare_option(name) for name in _OPTIONS])
