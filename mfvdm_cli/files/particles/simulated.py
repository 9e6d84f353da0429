"""Writing the two STAR files of a simulation: one with the truth, and one with only what a user has."""

from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.simulation import specimen
from mfvdm_cli.simulation.scenes import FROST, Scenes

# The names of a simulation's stack and of its two tables.
STACK = "particles.mrcs"
WITH_TRUTH = "particles.star"
WITHOUT_TRUTH = "picks.star"


def write_simulated_tables(
    folder: Path, picks: specimen.Picks, box: int, pixel_size_angstrom: float, scenes: Scenes | None = None
) -> None:
    """Write both tables of the simulated `picks` into `folder`.

    `scenes` is given if the picks were cut from scenes that several of them may share. It adds their
    coordinates, any helical priors, and the truth about which picks show one molecule.
    """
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
    known = _make_known_columns(picks)
    truth = _make_truth_columns(picks, pixel_size_angstrom)
    if scenes is not None:
        known |= _make_scene_columns(scenes, pixel_size_angstrom)
        truth["mfvdmTrueMolecule"] = np.where(picks.maps == specimen.JUNK, 0, scenes.firsts + 1)
        truth["mfvdmTrueFrost"] = scenes.kinds == FROST
    write_star(folder / WITHOUT_TRUTH, {"optics": optics, "particles": known})
    write_star(folder / WITH_TRUTH, {"optics": optics, "particles": known | truth})


def _make_known_columns(picks: specimen.Picks) -> dict[str, np.ndarray]:
    """Make the columns that a user has after extraction: the images' names, and any CTF values."""
    rows = np.arange(len(picks))
    columns = {
        "rlnImageName": np.char.add(_pad_with_zeros(rows + 1), f"@{STACK}".encode()),
        "rlnOpticsGroup": np.ones_like(rows),
    }
    if picks.ctf is not None:
        columns["rlnMicrographName"] = _name_micrographs(rows)
        columns["rlnDefocusU"] = picks.ctf.defocus_u_angstrom.astype(np.float32)
        columns["rlnDefocusV"] = picks.ctf.defocus_v_angstrom.astype(np.float32)
        columns["rlnDefocusAngle"] = picks.ctf.defocus_angle_deg.astype(np.float32)
    return columns


def _name_micrographs(rows: np.ndarray) -> np.ndarray:
    numbers = _pad_with_zeros(rows // specimen.PICKS_PER_MICROGRAPH + 1)
    return np.char.add(np.char.add(b"Micrographs/", numbers), b".mrc")


def _make_scene_columns(scenes: Scenes, pixel_size_angstrom: float) -> dict[str, np.ndarray]:
    """Make the columns that say where each pick lies on its micrograph, and on its filament."""
    x, y = scenes.coordinates_px.T
    columns = {
        "rlnMicrographName": _name_micrographs(scenes.firsts),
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


def _make_truth_columns(picks: specimen.Picks, pixel_size_angstrom: float) -> dict[str, np.ndarray]:
    """Make the columns with each pick's true pose and the map that it shows."""
    rot, tilt, psi = picks.euler_deg.astype(np.float32).T
    x, y = (picks.origins_px * pixel_size_angstrom).astype(np.float32).T
    return {
        "rlnAngleRot": rot,
        "rlnAngleTilt": tilt,
        "rlnAnglePsi": psi,
        "rlnOriginXAngst": x,
        "rlnOriginYAngst": y,
        "mfvdmTrueJunk": picks.maps == specimen.JUNK,
        "mfvdmTrueMap": picks.maps + 1,  # Maps count from 1, and junk gets 0.
    }


def _pad_with_zeros(numbers: np.ndarray) -> np.ndarray:
    return np.char.zfill(numbers.astype("S8"), 6)
