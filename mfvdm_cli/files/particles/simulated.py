"""The two STAR files of a simulation: one with the truth, and one with only what a user would have."""

from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.simulation import specimen

STACK, WITH_TRUTH, WITHOUT_TRUTH = "particles.mrcs", "particles.star", "picks.star"


def write_simulated_tables(folder: Path, picks: specimen.Picks, box: int, pixel_size_angstrom: float) -> None:
    optics = {
        "rlnOpticsGroup": [1],
        "rlnOpticsGroupName": "opticsGroup1",
        "rlnImagePixelSize": pixel_size_angstrom,
        "rlnImageSize": box,
        "rlnImageDimensionality": 2,
        "rlnVoltage": specimen.VOLTAGE_KV,
        "rlnSphericalAberration": specimen.SPHERICAL_ABERRATION_MM,
        "rlnAmplitudeContrast": specimen.AMPLITUDE_CONTRAST,
    }
    known = _known_columns(picks)
    write_star(folder / WITHOUT_TRUTH, {"optics": optics, "particles": known})
    truth = _truth_columns(picks, pixel_size_angstrom)
    write_star(folder / WITH_TRUTH, {"optics": optics, "particles": known | truth})


def _known_columns(picks: specimen.Picks) -> dict[str, np.ndarray]:
    rows = np.arange(len(picks))
    columns = {
        "rlnImageName": np.char.add(_padded(rows + 1), f"@{STACK}".encode()),
        "rlnOpticsGroup": np.ones_like(rows),
    }
    if picks.ctf is not None:
        micrographs = _padded(rows // specimen.PICKS_PER_MICROGRAPH + 1)
        columns["rlnMicrographName"] = np.char.add(np.char.add(b"Micrographs/", micrographs), b".mrc")
        columns["rlnDefocusU"] = picks.ctf.defocus_u_angstrom.astype(np.float32)
        columns["rlnDefocusV"] = picks.ctf.defocus_v_angstrom.astype(np.float32)
        columns["rlnDefocusAngle"] = picks.ctf.defocus_angle_deg.astype(np.float32)
    return columns


def _truth_columns(picks: specimen.Picks, pixel_size_angstrom: float) -> dict[str, np.ndarray]:
    rot, tilt, psi = picks.euler_deg.astype(np.float32).T
    x, y = (picks.origins_px * pixel_size_angstrom).astype(np.float32).T
    return {
        "rlnAngleRot": rot,
        "rlnAngleTilt": tilt,
        "rlnAnglePsi": psi,
        "rlnOriginXAngst": x,
        "rlnOriginYAngst": y,
        "mfvdmTrueJunk": picks.maps == specimen.JUNK,
        "mfvdmTrueMap": picks.maps + 1,  # 0 for junk
    }


def _padded(numbers: np.ndarray) -> np.ndarray:
    return np.char.zfill(numbers.astype("S8"), 6)
