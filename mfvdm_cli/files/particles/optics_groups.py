"""Optics groups by name, which is how RELION tells them apart across files."""

import math

import numpy as np

from mfvdm_cli.files.formats.table import Table

NAME_LABEL = "rlnOpticsGroupName"
_MOST_NAMED = 3  # in a warning


def merge_equal_groups(optics: Table) -> tuple[Table, np.ndarray]:
    """Merge the groups that have one name and agree in every value.

    Returns the table of the remaining groups, and for each row of `optics` its row in that table.
    """
    values = optics.without(NAME_LABEL, "rlnOpticsGroup").columns.values()
    known: dict[tuple, int] = {}
    places = np.empty(len(optics), np.intp)
    for row, name in enumerate(optics.texts(NAME_LABEL)):
        description = (name, *(_comparable(column[row]) for column in values))
        places[row] = known.setdefault(description, len(known))
    return optics.take(np.unique(places, return_index=True)[1]), places


def rename_clashing_groups(optics: Table, warnings: list[str]) -> Table:
    """Rename each group that has the name of an earlier one, but other values. All other names stay."""
    unequal, places = merge_equal_groups(optics)
    names = unequal.texts(NAME_LABEL)
    taken = set(names)
    last_suffixes: dict[str, int] = {}
    changes = []
    for row, name in enumerate(unequal.texts(NAME_LABEL)):
        if name not in last_suffixes:
            last_suffixes[name] = 1
            continue
        while names[row] in taken:
            last_suffixes[name] += 1
            names[row] = f"{name}_{last_suffixes[name]}"
        taken.add(names[row])
        changes.append(f"{name} to {names[row]}")
    if not changes:
        return optics
    more = f" and {len(changes) - _MOST_NAMED:,} more" if len(changes) > _MOST_NAMED else ""
    warnings.append(
        f"Different optics groups have one name, so the later ones are renamed: "
        f"{', '.join(changes[:_MOST_NAMED])}{more}. To extract their particles again, RELION needs the "
        "same names in the micrographs' table."
    )
    return optics.updated({NAME_LABEL: np.array(names)[places]})


def _comparable(text: bytes) -> float | bytes:
    """Give a number to the six decimals that RELION writes, and any other value as it is."""
    try:
        number = float(text)
    except ValueError:
        return text
    return round(number, 6) if math.isfinite(number) else text
