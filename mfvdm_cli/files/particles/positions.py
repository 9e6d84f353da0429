"""What a table says about where its picks lie: on which micrograph, where, and on which filament."""

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import distinct
from mfvdm_cli.files.particles.source import Particles


def micrograph_numbers(particles: Particles) -> np.ndarray:
    """(n,) from 0, by name; without names, by stack."""
    return distinct(particles.tables.rows.columns.get("rlnMicrographName", particles.images.stack_numbers))[1]


def coordinates(particles: Particles) -> np.ndarray | None:
    """(n, 2) x, y in whatever pixels the micrographs had, or None unless every row has them."""
    rows = particles.tables.rows
    try:
        places = np.column_stack([rows.numbers(f"rlnCoordinate{axis}") for axis in "XY"])
    except MfvdmError:
        return None  # nothing needs them: the pixels tell the same
    return places if places.any(axis=1).all() else None  # converters write zeros for none


def tube_numbers(particles: Particles) -> np.ndarray:
    """(n,) a number from 0 for each filament, and -1 for picks that the table puts on none."""
    rows = particles.tables.rows
    if "rlnHelicalTubeID" in rows:
        ids = rows.integers("rlnHelicalTubeID")  # from 1 on each micrograph
        return np.where(
            ids > 0, distinct(micrograph_numbers(particles) * len(rows) + distinct(ids)[1])[1], -1
        )
    if "cryosparcFilamentUid" in rows:
        return distinct(rows["cryosparcFilamentUid"])[1]
    return np.full(len(rows), -1)


def helical_psi_deg(particles: Particles) -> np.ndarray | None:
    """(n,) the priors that lay segments along x, or None. Single particles can have a psi prior too."""
    rows = particles.tables.rows
    signs = "rlnHelicalTubeID", "rlnHelicalTrackLengthAngst", "rlnHelicalTrackLength", "rlnAnglePsiFlipRatio"
    if "rlnAnglePsiPrior" in rows and any(label in rows for label in signs):
        return rows.numbers("rlnAnglePsiPrior")
    return None
