"""Joining the tables of several input files into those of one set of particles."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.table import Table, convert_to_text, find_distinct
from mfvdm_cli.files.particles.optics_groups import NAME_LABEL, merge_equal_groups
from mfvdm_cli.files.particles.stack_search import NO_INDEX, StackLocation, split_image_names
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS, ParticleTables

# The column that says which input a row came from, counted from 1.
INPUT_LABEL = "mfvdmInput"
# What RELION takes a missing column to mean. Any other column is kept only if every input has it.
_DEFAULTS = {
    "rlnDefocusAngle": 0,
    "rlnPhaseShift": 0,
    "rlnCtfBfactor": 0,
    "rlnCtfScalefactor": 1,
    "rlnOriginXAngst": 0,
    "rlnOriginYAngst": 0,
    "rlnBeamTiltX": 0,
    "rlnBeamTiltY": 0,
    "rlnMagMat00": 1,
    "rlnMagMat01": 0,
    "rlnMagMat10": 0,
    "rlnMagMat11": 1,
    "rlnAngleRot": 0,
    "rlnAngleTilt": 0,
    "rlnAnglePsi": 0,
    **dict.fromkeys(CTF_STATE_LABELS, 0),
}
# These columns are dropped from the inputs, because the same number means something else in each.
_PER_INPUT_LABELS = ("rlnGroupNumber", INPUT_LABEL)


def join_tables(
    parts: Sequence[ParticleTables],
    locations: Sequence[Sequence[StackLocation]],
    paths: Sequence[Path],
    warnings: list[str],
) -> tuple[ParticleTables, list[StackLocation]]:
    """Put the rows of several inputs one after another. Return the joined tables and their stacks' locations.

    For each input, `parts` has its tables in RELION 3.1's form, `locations` has its stacks, and `paths` has
    its own file. Optics groups with the same name and the same values become one, as in RELION, so that the
    particles can be extracted again.
    """
    # The optics table names each group, so a copy of that name on the rows is dropped.
    parts = [replace(part, rows=part.rows.without(NAME_LABEL)) for part in parts]
    # A column that any input has on its rows goes on the rows for all inputs.
    row_labels = _list_labels([part.rows for part in parts])
    row_tables = [_complete_rows(part, row_labels).without(*_PER_INPUT_LABELS) for part in parts]
    optics_tables = [part.optics.without(*row_labels) for part in parts]
    source = " + ".join(map(str, paths))
    rows = _concatenate(row_tables, source)
    optics = _concatenate(optics_tables, source)
    all_labels = _list_labels([*row_tables, *optics_tables])
    lost = [label for label in all_labels if label not in rows and label not in optics]
    if lost:
        warnings.append(f"Not every input has {', '.join(lost)}, so the results will lack them.")

    optics, merged_groups = merge_equal_groups(optics)
    groups = merged_groups[_concatenate_groups(parts)]
    input_numbers = np.repeat(np.arange(1, len(parts) + 1), [len(part.rows) for part in parts])
    names, joined_locations = _join_image_names(row_tables, locations, paths[0].parent)
    rows = rows.updated({"rlnImageName": names, "rlnOpticsGroup": groups + 1, INPUT_LABEL: input_numbers})
    _warn_of_shared_micrographs(rows, input_numbers, warnings)
    return ParticleTables(rows, optics, groups, parts[0].general), joined_locations


def _list_labels(tables: list[Table]) -> list[str]:
    """List the labels that any of the tables has, in order of appearance."""
    labels: list[str] = []
    for table in tables:
        labels.extend(table.columns)
    return list(dict.fromkeys(labels))


def _concatenate_groups(parts: Sequence[ParticleTables]) -> np.ndarray:
    """Return each particle's (n,) row in the concatenation of all inputs' optics tables."""
    groups = []
    earlier_groups = 0
    for part in parts:
        groups.append(part.groups + earlier_groups)
        earlier_groups += len(part.optics)
    return np.concatenate(groups)


def _complete_rows(tables: ParticleTables, labels: list[str]) -> Table:
    """Return an input's rows, adding those of `labels` that it states for whole groups or only implies."""
    moved = [label for label in labels if tables.holder(label) is tables.optics]
    rows = tables.rows.updated({label: tables.optics[label][tables.groups] for label in moved})
    if "rlnDefocusV" in labels and "rlnDefocusV" not in rows and "rlnDefocusU" in rows:
        return rows.updated({"rlnDefocusV": rows["rlnDefocusU"]})
    return rows


def _concatenate(tables: list[Table], source: str) -> Table:
    """Put tables one after another, with the columns that all of them have or that have a default."""
    columns = {}
    for label in _list_labels(tables):
        if label not in _DEFAULTS and not all(label in table for table in tables):
            continue
        pieces = []
        for table in tables:
            filled = table if label in table else table.updated({label: _DEFAULTS[label]})
            pieces.append(filled[label])
        columns[label] = np.concatenate(pieces)
    return Table(columns, source)


def _join_image_names(
    tables: list[Table], locations: Sequence[Sequence[StackLocation]], folder: Path
) -> tuple[np.ndarray, list[StackLocation]]:
    """Name all n images so that each stack has one name, and each name means one stack.

    Return the (n,) names, and the stacks' locations in order of appearance. `folder` is the first input's.
    """
    name_of_file: dict[Path, str] = {}
    location_of_name: dict[str, StackLocation] = {}
    columns = []
    for table, table_locations in zip(tables, locations, strict=True):
        names = split_image_names(table)
        stack_names = []
        for written, location in zip(names.stacks, table_locations, strict=True):
            file = location.path.resolve()
            if file not in name_of_file:
                # Two projects may both have an Extract/job007, so the written name may be taken. A relative
                # path is the next choice, because it stays right if both projects are moved together.
                choices = (written, os.path.relpath(file, folder.resolve()))
                name = next((choice for choice in choices if choice not in location_of_name), str(file))
                name_of_file[file] = name
                location_of_name[name] = location if name == written else StackLocation(location.path, None)
            stack_names.append(name_of_file[file])
        prefixes = np.strings.zfill(convert_to_text(names.indices), 6) + b"@"
        prefixes = np.where(names.indices == NO_INDEX, b"", prefixes)
        columns.append(prefixes + convert_to_text(stack_names)[names.stack_numbers])
    return np.concatenate(columns), list(location_of_name.values())


def _warn_of_shared_micrographs(rows: Table, input_numbers: np.ndarray, warnings: list[str]) -> None:
    if "rlnMicrographName" not in rows:
        return
    first_rows, micrographs = find_distinct(rows["rlnMicrographName"])
    first_inputs = input_numbers[first_rows]
    shared = np.unique(micrographs[input_numbers != first_inputs[micrographs]])
    if len(shared):
        name = rows.take(first_rows[shared[:1]]).texts("rlnMicrographName")[0]
        warnings.append(
            f"Micrograph names that are in several inputs: {len(shared):,}, such as {name}. Each is taken "
            "for one micrograph, here and in RELION; if it is not, rename it in one input."
        )
