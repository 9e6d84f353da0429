"""Repairs to a particle table. They go into the table itself, so that the next program gets them too."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star_values import read_values
from mfvdm_cli.files.formats.table import Table, distinct
from mfvdm_cli.files.particles.side_files import optimiser_beside
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS, ParticleTables

FILAMENT_UID_LABEL = "cryosparcFilamentUid"
TUBE_LABEL = "rlnHelicalTubeID"
_SCALE = "rlnCtfScalefactor"


def repaired(tables: ParticleTables, path: Path, warnings: list[str]) -> ParticleTables:
    """The tables of the file at `path`, saying what mfvdm takes them to mean in a way that RELION reads."""
    tables = _with_usable_scales(_with_optimiser_flag(tables, path, warnings), warnings)
    rows = _with_numeric_flags(_with_small_tube_ids(tables.rows))
    return replace(tables, rows=rows, optics=_with_numeric_flags(tables.optics))


def _with_optimiser_flag(tables: ParticleTables, path: Path, warnings: list[str]) -> ParticleTables:
    """RELION notes phase flipping only in the optimiser file beside a run's data file."""
    label = "rlnCtfDataArePhaseFlipped"
    optimiser = optimiser_beside(path)
    if label in tables or optimiser is None:
        return tables
    try:
        if not any(label in block and block.flags(label).any() for block in read_values(optimiser).values()):
            return tables
    except MfvdmError:
        warnings.append(f"{optimiser} cannot be read. If the images are phase-flipped, give --phase-flipped.")
        return tables
    warnings.append(f"The images are taken to be phase-flipped, as {optimiser.name} says.")
    return _updated(tables, label, 1, in_rows=not tables.optics.columns)


def _with_usable_scales(tables: ParticleTables, warnings: list[str]) -> ParticleTables:
    with suppress(MfvdmError):  # no such column, or a value that is refused when the CTF is read
        holder = tables.holder(_SCALE)
        if (zero := holder.numbers(_SCALE) == 0).any():
            count = np.count_nonzero(tables.numbers(_SCALE) == 0)
            warnings.append(
                f"The CTF scale factor is 0 for {count:,} particles, which would erase their images; "
                "1 is used and written."
            )
            return _updated(tables, _SCALE, np.where(zero, b"1.0", holder[_SCALE]), holder is tables.rows)
    return tables


def _with_small_tube_ids(rows: Table) -> Table:
    """cryoSPARC's filaments have ids of 64 bits, which pyem passes on and RELION cuts to 32."""
    if TUBE_LABEL not in rows or np.abs(ids := rows.numbers(TUBE_LABEL)).max() < 2**31:
        return rows
    micrographs = distinct(rows.columns.get("rlnMicrographName", np.zeros(len(rows))))[1]
    firsts, tubes = distinct(micrographs * len(rows) + distinct(rows[TUBE_LABEL])[1])
    # From 1 on each micrograph, as in RELION. So a tube keeps its number when micrographs come or go.
    order = np.argsort(micrographs[firsts], kind="stable")
    ordered = micrographs[firsts[order]]
    numbers = np.empty_like(order)
    numbers[order] = np.arange(1, len(order) + 1) - np.searchsorted(ordered, ordered)
    return rows.updated({FILAMENT_UID_LABEL: rows[TUBE_LABEL], TUBE_LABEL: numbers[tubes] * (ids != 0)})


def _with_numeric_flags(table: Table) -> Table:
    """RELION reads True as 0."""
    return table.updated({label: table.flags(label) for label in CTF_STATE_LABELS if label in table})


def _updated(tables: ParticleTables, label: str, values: Any, in_rows: bool) -> ParticleTables:
    if in_rows:
        return replace(tables, rows=tables.rows.updated({label: values}))
    return replace(tables, optics=tables.optics.updated({label: values}))
