"""Several inputs as one table."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.table import Table, as_text, distinct
from mfvdm_cli.files.particles.optics_groups import NAME_LABEL, merge_equal_groups
from mfvdm_cli.files.particles.stack_search import NO_INDEX, Found, split_image_names
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS, ParticleTables

INPUT_LABEL = "mfvdmInput"
# What RELION takes a missing column to mean. Any other column is kept only if every input has it.
_ZERO_LABELS = (
    "rlnDefocusAngle rlnPhaseShift rlnCtfBfactor rlnOriginXAngst rlnOriginYAngst rlnBeamTiltX rlnBeamTiltY "
    "rlnMagMat01 rlnMagMat10 rlnAngleRot rlnAngleTilt rlnAnglePsi"
)
_DEFAULTS = dict.fromkeys([*_ZERO_LABELS.split(), *CTF_STATE_LABELS], 0) | dict.fromkeys(
    ["rlnCtfScalefactor", "rlnMagMat00", "rlnMagMat11"], 1
)
_PER_INPUT_LABELS = ("rlnGroupNumber", INPUT_LABEL)  # their numbers would clash


def joined_tables(
    parts: Sequence[ParticleTables],
    places: Sequence[Sequence[Found]],
    paths: Sequence[Path],
    warnings: list[str],
) -> tuple[ParticleTables, list[Found]]:
    """The rows of tables in RELION 3.1's form one after another, and where their stacks are.

    `places` are those of each table's stacks, and `paths` the tables' own. Optics groups that have one
    name and the same values become one, as in RELION, so that the particles can be extracted again.
    """
    parts = [replace(part, rows=part.rows.without(NAME_LABEL)) for part in parts]  # Each group has its own.
    in_rows = dict.fromkeys(label for part in parts for label in part.rows.columns)
    row_tables = [_with_columns_of_optics(part, list(in_rows)).without(*_PER_INPUT_LABELS) for part in parts]
    optics_tables = [part.optics.without(*in_rows) for part in parts]
    source = " + ".join(map(str, paths))
    rows, optics = (_stacked(tables, source) for tables in (row_tables, optics_tables))
    labels = [label for table in (*row_tables, *optics_tables) for label in table.columns]
    if lost := [label for label in dict.fromkeys(labels) if label not in rows and label not in optics]:
        warnings.append(f"Not every input has {', '.join(lost)}, so the results will lack them.")

    firsts = np.cumsum([0, *(len(part.optics) for part in parts)])
    groups = np.concatenate([part.groups + first for part, first in zip(parts, firsts, strict=False)])
    optics, merged_groups = merge_equal_groups(optics)
    groups = merged_groups[groups]
    inputs = np.repeat(np.arange(1, len(parts) + 1), [len(part.rows) for part in parts])
    names, found = _image_names(row_tables, places, paths[0].parent)
    rows = rows.updated({"rlnImageName": names, "rlnOpticsGroup": groups + 1, INPUT_LABEL: inputs})
    _warn_of_shared_micrographs(rows, inputs, warnings)
    return ParticleTables(rows, optics, groups, parts[0].general), found


def _with_columns_of_optics(tables: ParticleTables, labels: list[str]) -> Table:
    """The rows, with those of `labels` that this input states for whole groups or leaves implied."""
    moved = [label for label in labels if tables.holder(label) is tables.optics]
    rows = tables.rows.updated({label: tables.optics[label][tables.groups] for label in moved})
    if "rlnDefocusV" in labels and "rlnDefocusV" not in rows and "rlnDefocusU" in rows:
        return rows.updated({"rlnDefocusV": rows["rlnDefocusU"]})
    return rows


def _stacked(tables: list[Table], source: str) -> Table:
    columns = {}
    for label in dict.fromkeys(label for table in tables for label in table.columns):
        if label in _DEFAULTS or all(label in table for table in tables):
            filled = (t if label in t else t.updated({label: _DEFAULTS[label]}) for t in tables)
            columns[label] = np.concatenate([table[label] for table in filled])
    return Table(columns, source)


def _image_names(
    tables: list[Table], places: Sequence[Sequence[Found]], folder: Path
) -> tuple[np.ndarray, list[Found]]:
    """(n,) names in which each file has one spelling and each spelling one file; and those files in order."""
    spellings: dict[Path, str] = {}
    found: dict[str, Found] = {}
    columns = []
    for table, own_places in zip(tables, places, strict=True):
        names = split_image_names(table)
        stacks = []
        for name, place in zip(names.stacks, own_places, strict=True):
            if (file := place.path.resolve()) not in spellings:
                # Two projects both have an Extract/job007. A relative path outlasts a move of both.
                for spelling in name, os.path.relpath(file, folder.resolve()), str(file):
                    if spelling not in found:
                        break
                spellings[file] = spelling
                found[spelling] = place if spelling == name else Found(place.path, None)
            stacks.append(spellings[file])
        numbers = np.strings.zfill(as_text(names.indices), 6) + b"@"
        columns.append(
            np.where(names.indices == NO_INDEX, b"", numbers) + as_text(stacks)[names.stack_numbers]
        )
    return np.concatenate(columns), list(found.values())


def _warn_of_shared_micrographs(rows: Table, inputs: np.ndarray, warnings: list[str]) -> None:
    if "rlnMicrographName" not in rows:
        return
    firsts, numbers = distinct(rows["rlnMicrographName"])
    if len(shared := np.unique(numbers[inputs != inputs[firsts][numbers]])):
        name = rows.take(firsts[shared[:1]]).texts("rlnMicrographName")[0]
        warnings.append(
            f"Micrograph names that are in several inputs: {len(shared):,}, such as {name}. Each is taken "
            "for one micrograph, here and in RELION; if it is not, rename it in one input."
        )
