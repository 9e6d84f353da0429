"""The two STAR files of a simulation: one with the truth, and one with only what a user would have."""

from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.simulation import specimen
from mfvdm_cli.simulation.scenes import FROST, Scenes

STACK = "particles.mrcs"
WITH_TRUTH = "particles.star"
WITHOUT_TRUTH = "picks.star"


def write_simulated_tables(
    folder: Path, picks: specimen.Picks, box: int, pixel_size_angstrom: float, scenes: Scenes | None = None
) -> None:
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
    truth = _truth_columns(picks, pixel_size_angstrom)
    if scenes is not None:
        known |= _scene_columns(scenes, pixel_size_angstrom)
        truth["mfvdmTrueMolecule"] = np.where(picks.maps == specimen.JUNK, 0, scenes.firsts + 1)
        truth["mfvdmTrueFrost"] = scenes.kinds == FROST
    write_star(folder / WITHOUT_TRUTH, {"optics": optics, "particles": known})
    write_star(folder / WITH_TRUTH, {"optics": optics, "particles": known | truth})


def _known_columns(picks: specimen.Picks) -> dict[str, np.ndarray]:
    rows = np.arange(len(picks))
    columns = {
        "rlnImageName": np.char.add(_padded(rows + 1), f"@{STACK}".encode()),
        "rlnOpticsGroup": np.ones_like(rows),
    }
    if picks.ctf is not None:
        columns["rlnMicrographName"] = _micrograph_names(rows)
        columns["rlnDefocusU"] = picks.ctf.defocus_u_angstrom.astype(np.float32)
        columns["rlnDefocusV"] = picks.ctf.defocus_v_angstrom.astype(np.float32)
        columns["rlnDefocusAngle"] = picks.ctf.defocus_angle_deg.astype(np.float32)
    return columns


def _micrograph_names(rows: np.ndarray) -> np.ndarray:
    numbers = _padded(rows // specimen.PICKS_PER_MICROGRAPH + 1)
    return np.char.add(np.char.add(b"Micrographs/", numbers), b".mrc")


def _scene_columns(scenes: Scenes, pixel_size_angstrom: float) -> dict[str, np.ndarray]:
    x, y = scenes.coordinates_px.T
    columns = {
        "rlnMicrographName": _micrograph_names(scenes.firsts),
        "rlnCoordinateX": x,
        "rlnCoordinateY": y,
    }
    if scenes.psi_priors_deg is not None:
        columns |= {
            "rlnHelicalTubeID": scenes.firsts % specimen.PICKS_PER_MICROGRAPH + 1,
            "rlnHelicalTrackLengthAngst": (np.hypot(*scenes.windows_px.T) * pixel_size_angstrom).astype("f4"),
            "rlnAngleTiltPrior": np.full(len(x), 90.0),
            "rlnAnglePsiPrior": scenes.psi_priors_deg.astype(np.float32),
            "rlnAnglePsiFlipRatio": np.full(len(x), 0.5),
        }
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
