"""Putting options into a folder's record, taking them out again, and saying how they have changed.

The record keys each option by its flag on the command line, such as `--diameter`, so that a message can
name the option as the user knows it.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, fields, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mfvdm_cli.diffusion.settings import DiffusionSettings

Options = TypeVar("Options", bound=Any)

# These flags cannot be derived from the names of their fields.
_IRREGULAR_FLAGS = {"spherical_aberration_mm": "--cs", "reweight_rounds": "--reweight"}
# Paths are not recorded, because files may move. The fingerprint of the particles covers what they hold.
_PATH_OPTIONS = ("root", "passthrough", "further_inputs")
_DIFFUSION_OPTIONS = [*(field.name for field in fields(DiffusionSettings)), "k_max", "search"]


def collect_flags(*groups: Any) -> dict[str, Any]:
    """Collect the options that have a value, by their flags and in the form that the record keeps.

    Each group is a dataclass or a mapping of options, and may have further groups inside it.
    """
    flags: dict[str, Any] = {}
    for group in groups:
        options = group if isinstance(group, Mapping) else asdict(group)
        for name, value in options.items():
            if isinstance(value, Mapping):
                flags |= collect_flags(value)
            elif value is not None and name not in _PATH_OPTIONS:
                flags[_spell_flag(name)] = value
    return round_trip_json(flags)


def inherit_options(options: Options, flags: Mapping[str, Any]) -> Options:
    """Copy a dataclass of options, and give each option that is at its default the value in `flags`."""
    values: dict[str, Any] = {}
    for field in fields(options):
        value = getattr(options, field.name)
        if is_dataclass(value):
            values[field.name] = inherit_options(value, flags)
        elif field.name == "diffusion":
            values[field.name] = _inherit_diffusion_options(value, flags)
        elif value == field.default:
            values[field.name] = flags.get(_spell_flag(field.name), value)
    return replace(options, **values)


def describe_first_change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Put the first difference between two sets of causes into words, or return "" if there is none.

    A key is either a flag, or the name of a thing such as "the particle table". The value of a thing is a
    digest, which would tell the user nothing and is not shown.
    """
    for key in {**now, **before}:
        old = before.get(key)
        new = now.get(key)
        if old == new:
            continue
        if not key.startswith("--"):
            return f"{key} has changed since"
        return f"{key} was {_format_value(old)} then and is {_format_value(new)} now"
    return ""


def round_trip_json(causes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values as they will come back from the record, so that the two compare equal.

    Tuples and arrays become lists, and NumPy's numbers become Python's.
    """
    text = json.dumps(dict(causes), default=lambda value: np.asarray(value).tolist())
    return json.loads(text)


def _inherit_diffusion_options(options: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the options of the diffusion. They are a mapping, in which None means "not given"."""
    earlier = {name: flags[_spell_flag(name)] for name in _DIFFUSION_OPTIONS if _spell_flag(name) in flags}
    given = {name: value for name, value in options.items() if value is not None}
    return earlier | given


def _spell_flag(name: str) -> str:
    """Return the flag of a field, such as `--max-shift` for `max_shift_angstrom`."""
    if name in _IRREGULAR_FLAGS:
        return _IRREGULAR_FLAGS[name]
    name_without_unit = re.sub("_(angstrom|kv)$", "", name)
    return "--" + name_without_unit.replace("_", "-")


def _format_value(value: Any) -> str:
    if value is None:
        return "not given"
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, list):
        return ",".join(map(str, value))
    return str(value)
