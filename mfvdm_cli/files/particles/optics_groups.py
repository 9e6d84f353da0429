"""Merging and renaming optics groups. Across files, RELION tells them apart by their names alone."""

import math

import numpy as np

from mfvdm_cli.files.formats.table import Table

NAME_LABEL = "rlnOpticsGroupName"
# A warning lists at most so many of the renamed groups.
_MAX_LISTED = 3


def merge_equal_groups(optics: Table) -> tuple[Table, np.ndarray]:
    """Merge the groups that have the same name and agree in every value.

    Return the table of the remaining groups and, for each row of `optics`, its row in that table.
    """
    values = optics.without(NAME_LABEL, "rlnOpticsGroup").columns.values()
    row_of_description: dict[tuple, int] = {}
    merged_rows = np.empty(len(optics), np.intp)
    for row, name in enumerate(optics.texts(NAME_LABEL)):
        description = (name, *(_make_comparable(column[row]) for column in values))
        merged_rows[row] = row_of_description.setdefault(description, len(row_of_description))
    _, first_rows = np.unique(merged_rows, return_index=True)
    return optics.take(first_rows), merged_rows


def rename_clashing_groups(optics: Table, warnings: list[str]) -> Table:
    """Rename each group that has an earlier one's name but other values to NAME_2, NAME_3 and so on."""
    different_groups, merged_rows = merge_equal_groups(optics)
    names = different_groups.texts(NAME_LABEL)
    taken = set(names)
    last_suffixes: dict[str, int] = {}
    changes = []
    for row, name in enumerate(different_groups.texts(NAME_LABEL)):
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
    more = f" and {len(changes) - _MAX_LISTED:,} more" if len(changes) > _MAX_LISTED else ""
    warnings.append(
        f"Different optics groups have one name, so the later ones are renamed: "
        f"{', '.join(changes[:_MAX_LISTED])}{more}. To extract their particles again, RELION needs the "
        "same names in the micrographs' table."
    )
    return optics.updated({NAME_LABEL: np.array(names)[merged_rows]})


def _make_comparable(text: bytes) -> float | bytes:
    """Round a number to the six decimals that RELION writes, and return any other value as it is."""
    try:
        number = float(text)
    except ValueError:
        return text
    return round(number, 6) if math.isfinite(number) else text
