"""The particle table of a result."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table, as_text
from mfvdm_cli.files.particles.read_options import ABERRATION, CONTRAST, PIXEL_SIZE, VOLTAGE
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.particles.tables import STAND_INS_LABEL, ParticleTables
from mfvdm_cli.files.relion.model import rounded, with_scale_groups
from mfvdm_cli.files.relion.paths import Naming, renamed_images
from mfvdm_cli.parallel import Local, Mapper, serial_map

PARTICLE_SCORE_LABEL = "mfvdmParticleScore"
DOUBLE_LABEL = "mfvdmDouble"
_RELION_SCORE_LABEL = "rlnParticleFigureOfMerit"  # RELION selects and sorts only on labels that it knows
# RELION refuses an optics table without these, even where it applies no CTF.
_STAND_INS = {VOLTAGE.label: 300.0, ABERRATION.label: 2.7, CONTRAST.label: 0.1}


def write_data_file(
    path: Path,
    particles: Particles,
    naming: Naming,
    columns: Mapping[str, np.ndarray],
    mapper: Mapper = serial_map,
) -> np.ndarray:
    """Write the input's tables with (n,) `columns` added or replaced. Return the (n,) rlnGroupNumber."""
    tables = with_names(particles, naming)
    texts = mapper(Local(as_text), list(columns.values()))
    rows = with_scale_groups(tables.rows).updated(dict(zip(columns, texts, strict=True)))
    rows = rows.updated({_RELION_SCORE_LABEL: rows[PARTICLE_SCORE_LABEL]})
    optics = completed_optics(tables.optics, particles.pixel_size_known)
    write_star(path, replace(tables, optics=optics, rows=rows).blocks(), mapper)
    return rows.integers("rlnGroupNumber")


def pose_columns(
    rot_deg: np.ndarray, tilt_deg: np.ndarray, psi_deg: np.ndarray, origins_angstrom: np.ndarray
) -> dict[str, np.ndarray]:
    """From (n,) angles, or (1,) for all rows, and (n, 2) origins."""
    return {
        "rlnAngleRot": _within_half_turn(rot_deg),
        "rlnAngleTilt": rounded(tilt_deg),
        "rlnAnglePsi": _within_half_turn(psi_deg),
        "rlnOriginXAngst": rounded(origins_angstrom[:, 0]),
        "rlnOriginYAngst": rounded(origins_angstrom[:, 1]),
    }


def _within_half_turn(angles_deg: np.ndarray) -> np.ndarray:
    return rounded(180 - (180 - angles_deg.astype(np.float64)) % 360)


def with_names(particles: Particles, naming: Naming) -> ParticleTables:
    names = renamed_images(particles.tables.rows, particles.places, naming)
    return replace(particles.tables, rows=particles.tables.rows.updated({"rlnImageName": names}))


def completed_optics(optics: Table, pixel_size_known: bool) -> Table:
    """Fill what RELION insists on, and list it, so that a later round does not take it for the truth."""
    made_up = {label: value for label, value in _STAND_INS.items() if label not in optics}
    if not pixel_size_known:
        made_up[PIXEL_SIZE.label] = optics.numbers(PIXEL_SIZE.label)[0]
    listing = ",".join(f"{label}={value:g}" for label, value in made_up.items())
    return optics.updated({**made_up, STAND_INS_LABEL: listing}) if made_up else optics
