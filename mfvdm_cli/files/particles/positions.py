"""What a table says about where its picks lie: on which micrograph, where, and on which filament."""

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import renumber
from mfvdm_cli.files.particles.source import Particles


def number_micrographs(particles: Particles) -> np.ndarray:
    """Return each pick's (n,) micrograph, numbered from 0. Without their names, each stack counts as one."""
    rows = particles.tables.rows
    if "rlnMicrographName" in rows:
        return renumber(rows["rlnMicrographName"])
    return renumber(particles.images.stack_numbers)


def read_coordinates(particles: Particles) -> np.ndarray | None:
    """Read the picks' (n, 2) x and y, in the micrographs' pixels. Return None unless every row has them."""
    rows = particles.tables.rows
    try:
        positions = np.column_stack([rows.numbers("rlnCoordinateX"), rows.numbers("rlnCoordinateY")])
    except MfvdmError:
        # Missing or faulty coordinates are no error, since overlapping picks can be found from the images.
        return None
    # Converters write (0, 0) for a position that they do not know.
    has_position = positions.any(axis=1)
    return positions if has_position.all() else None


def number_filaments(particles: Particles) -> np.ndarray:
    """Return each pick's (n,) filament, numbered from 0 over the whole set, or -1 if it is on none."""
    rows = particles.tables.rows
    if "rlnHelicalTubeID" in rows:
        # The IDs start from 1 again on each micrograph, so a filament is a pair of micrograph and ID.
        tube_ids = rows.integers("rlnHelicalTubeID")
        filaments = renumber(number_micrographs(particles) * len(rows) + renumber(tube_ids))
        return np.where(tube_ids > 0, filaments, -1)
    if "cryosparcFilamentUid" in rows:
        return renumber(rows["cryosparcFilamentUid"])
    return np.full(len(rows), -1)


def read_helical_psi_deg(particles: Particles) -> np.ndarray | None:
    """Read the (n,) psi priors that lay helical segments along x, or return None if there are none.

    Single particles can have a psi prior too, so it counts only beside a column that marks helical segments.
    """
    rows = particles.tables.rows
    helical_labels = (
        "rlnHelicalTubeID",
        "rlnHelicalTrackLengthAngst",
        "rlnHelicalTrackLength",
        "rlnAnglePsiFlipRatio",
    )
    if "rlnAnglePsiPrior" in rows and any(label in rows for label in helical_labels):
        return rows.numbers("rlnAnglePsiPrior")
    return None
