"""Repairing faults that are common in particle tables.

The repairs go into the tables themselves, so that the program which reads mfvdm's results gets them too.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star_values import read_values
from mfvdm_cli.files.formats.table import Table, find_distinct, renumber
from mfvdm_cli.files.particles.side_files import find_optimiser_beside
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS, ParticleTables

FILAMENT_UID_LABEL = "cryosparcFilamentUid"
TUBE_LABEL = "rlnHelicalTubeID"
_SCALE_LABEL = "rlnCtfScalefactor"


def repair_tables(tables: ParticleTables, path: Path, warnings: list[str]) -> ParticleTables:
    """Repair the tables of the file at `path`, so that RELION will read them as mfvdm understands them."""
    tables = _adopt_phase_flip_flag(tables, path, warnings)
    tables = _replace_zero_scales(tables, warnings)
    rows = _renumber_large_tube_ids(tables.rows)
    return replace(tables, rows=_make_flags_numeric(rows), optics=_make_flags_numeric(tables.optics))


def _adopt_phase_flip_flag(tables: ParticleTables, path: Path, warnings: list[str]) -> ParticleTables:
    """Mark the images as phase-flipped if the optimiser file beside a RELION run's data file says so.

    RELION records that only in the optimiser file.
    """
    label = "rlnCtfDataArePhaseFlipped"
    optimiser = find_optimiser_beside(path)
    if label in tables or optimiser is None:
        return tables
    try:
        blocks = read_values(optimiser).values()
        is_flipped = any(label in block and block.flags(label).any() for block in blocks)
    except MfvdmError:
        warnings.append(f"{optimiser} cannot be read. If the images are phase-flipped, give --phase-flipped.")
        return tables
    if not is_flipped:
        return tables
    warnings.append(f"The images are taken to be phase-flipped, as {optimiser.name} says.")
    return _set_column(tables, label, 1, in_rows=not tables.optics.columns)


def _replace_zero_scales(tables: ParticleTables, warnings: list[str]) -> ParticleTables:
    """Replace a CTF scale factor of 0, which would erase an image, by 1."""
    holder = tables.holder(_SCALE_LABEL)
    try:
        is_zero = holder.numbers(_SCALE_LABEL) == 0
    except MfvdmError:
        # There is no such column, or it has a faulty value, which is refused later when the CTF is read.
        return tables
    if not is_zero.any():
        return tables
    count = np.count_nonzero(tables.numbers(_SCALE_LABEL) == 0)
    warnings.append(
        f"The CTF scale factor is 0 for {count:,} particles, which would erase their images; "
        "1 is used and written."
    )
    scales = np.where(is_zero, b"1.0", holder[_SCALE_LABEL])
    return _set_column(tables, _SCALE_LABEL, scales, in_rows=holder is tables.rows)


def _renumber_large_tube_ids(rows: Table) -> Table:
    """Replace cryoSPARC's 64-bit filament IDs, which pyem passes on and RELION would cut to 32 bits.

    Tubes are numbered from 1 on each micrograph, as in RELION, so a tube keeps its number when other
    micrographs come or go. An ID of 0 stays 0, and the old IDs are kept in cryosparcFilamentUid.
    """
    if TUBE_LABEL not in rows:
        return rows
    old_ids = rows.numbers(TUBE_LABEL)
    if np.abs(old_ids).max() < 2**31:
        return rows
    micrographs = renumber(rows.columns.get("rlnMicrographName", np.zeros(len(rows))))
    # The IDs are compared as text, because floats would round them.
    first_rows, tubes = find_distinct(micrographs * len(rows) + renumber(rows[TUBE_LABEL]))
    by_micrograph = np.argsort(micrographs[first_rows], kind="stable")
    sorted_micrographs = micrographs[first_rows[by_micrograph]]
    tubes_on_earlier_micrographs = np.searchsorted(sorted_micrographs, sorted_micrographs)
    tube_ids = np.empty_like(by_micrograph)
    tube_ids[by_micrograph] = np.arange(1, len(by_micrograph) + 1) - tubes_on_earlier_micrographs
    new_ids = np.where(old_ids != 0, tube_ids[tubes], 0)
    return rows.updated({FILAMENT_UID_LABEL: rows[TUBE_LABEL], TUBE_LABEL: new_ids})


def _make_flags_numeric(table: Table) -> Table:
    """Write the CTF flags as 0 and 1, because RELION reads the word True as 0."""
    return table.updated({label: table.flags(label) for label in CTF_STATE_LABELS if label in table})


def _set_column(tables: ParticleTables, label: str, values: Any, in_rows: bool) -> ParticleTables:
    if in_rows:
        return replace(tables, rows=tables.rows.updated({label: values}))
    return replace(tables, optics=tables.optics.updated({label: values}))
