"""Writing run_data.star, the table that gives each of the input's particles its class, pose and score."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table, convert_to_text
from mfvdm_cli.files.particles.read_options import (
    AMPLITUDE_CONTRAST,
    PIXEL_SIZE,
    SPHERICAL_ABERRATION,
    VOLTAGE,
)
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.particles.tables import STAND_INS_LABEL, ParticleTables
from mfvdm_cli.files.relion.model import add_scale_groups, round_for_table
from mfvdm_cli.files.relion.paths import Naming, rename_images
from mfvdm_cli.parallel import Local, Mapper, serial_map

PARTICLE_SCORE_LABEL = "mfvdmParticleScore"
# This column marks a pick that duplicates a better pick of the same molecule.
DOUBLE_LABEL = "mfvdmDouble"
# The score is repeated under this label, because RELION selects and sorts only on labels that it knows.
_RELION_SCORE_LABEL = "rlnParticleFigureOfMerit"
# RELION refuses an optics table without these columns, even if it applies no CTF. These usual values stand in
# for unknown ones.
_STAND_INS = {VOLTAGE.label: 300.0, SPHERICAL_ABERRATION.label: 2.7, AMPLITUDE_CONTRAST.label: 0.1}


def write_data_file(
    path: Path,
    particles: Particles,
    naming: Naming,
    columns: Mapping[str, np.ndarray],
    mapper: Mapper = serial_map,
) -> np.ndarray:
    """Write the input's tables with (n,) `columns` added or replaced. Return the (n,) rlnGroupNumber."""
    tables = rename_images_for_output(particles, naming)
    texts = mapper(Local(convert_to_text), list(columns.values()))
    rows = add_scale_groups(tables.rows).updated(dict(zip(columns, texts, strict=True)))
    rows = rows.updated({_RELION_SCORE_LABEL: rows[PARTICLE_SCORE_LABEL]})
    optics = complete_optics(tables.optics, particles.pixel_size_known)
    write_star(path, replace(tables, optics=optics, rows=rows).blocks(), mapper)
    return rows.integers("rlnGroupNumber")


def make_pose_columns(
    rot_deg: np.ndarray, tilt_deg: np.ndarray, psi_deg: np.ndarray, origins_angstrom: np.ndarray
) -> dict[str, np.ndarray]:
    """Make RELION's columns from (n,) Euler angles and (n, 2) origins. A (1,) angle holds for all rows."""
    return {
        "rlnAngleRot": _wrap_angles(rot_deg),
        "rlnAngleTilt": round_for_table(tilt_deg),
        "rlnAnglePsi": _wrap_angles(psi_deg),
        "rlnOriginXAngst": round_for_table(origins_angstrom[:, 0]),
        "rlnOriginYAngst": round_for_table(origins_angstrom[:, 1]),
    }


def _wrap_angles(angles_deg: np.ndarray) -> np.ndarray:
    """Bring angles into the range from -180° to 180°, and round them."""
    return round_for_table(180 - (180 - angles_deg.astype(np.float64)) % 360)


def rename_images_for_output(particles: Particles, naming: Naming) -> ParticleTables:
    """Return the particles' tables, with image names that lead to the stacks from the output's folder."""
    names = rename_images(particles.tables.rows, particles.places, naming)
    return replace(particles.tables, rows=particles.tables.rows.updated({"rlnImageName": names}))


def complete_optics(optics: Table, pixel_size_known: bool) -> Table:
    """Fill in the optics values that RELION insists on, if they are unknown.

    They are listed in mfvdmStandIns, so that a later run on this table does not take them for measured ones.
    """
    made_up = {label: value for label, value in _STAND_INS.items() if label not in optics}
    if not pixel_size_known:
        made_up[PIXEL_SIZE.label] = optics.numbers(PIXEL_SIZE.label)[0]
    if not made_up:
        return optics
    listing = ",".join(f"{label}={value:g}" for label, value in made_up.items())
    return optics.updated({**made_up, STAND_INS_LABEL: listing})
