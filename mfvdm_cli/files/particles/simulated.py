"""Writing the two STAR files of a simulation: one with the truth, and one with only what a user has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.geometry import convert_frames_to_euler
from mfvdm_cli.simulation import specimen
from mfvdm_cli.simulation.population.specimens import BARE_ICE, PickedMicrograph, RandomSpecimen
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
    known = _make_known_columns(picks)
    truth = _make_truth_columns(picks, pixel_size_angstrom)
    if scenes is not None:
        known |= _make_scene_columns(scenes, pixel_size_angstrom)
        truth["mfvdmTrueMolecule"] = np.where(picks.maps == specimen.JUNK, 0, scenes.firsts + 1)
        truth["mfvdmTrueFrost"] = scenes.kinds == FROST
    _write_both_tables(folder, known, truth, box, pixel_size_angstrom)


def write_random_specimen_tables(
    folder: Path, drawn: RandomSpecimen, micrographs: Sequence[PickedMicrograph]
) -> None:
    """Write both tables of a random specimen into `folder`, from the truth of each of its micrographs."""
    camera = drawn.camera
    pick_counts = [len(micrograph.species) for micrograph in micrographs]
    micrograph_of_pick = np.repeat(np.arange(len(micrographs)), pick_counts)
    species = np.concatenate([micrograph.species for micrograph in micrographs])
    ctf = None
    if camera.conditions.ctf_is_listed:
        ctf = Ctf.joined([micrograph.ctf for micrograph in micrographs if micrograph.ctf])[micrograph_of_pick]
    picks = specimen.Picks(
        maps=np.where((species >= 0) & (species < drawn.molecule_count), species, specimen.JUNK),
        euler_deg=convert_frames_to_euler(np.concatenate([micrograph.frames for micrograph in micrographs])),
        origins_px=np.concatenate([micrograph.origins_px for micrograph in micrographs]),
        contrasts=np.ones(len(species)),
        ctf=ctf,
    )
    x, y = np.concatenate([micrograph.coordinates_px for micrograph in micrographs]).T
    known = _make_known_columns(picks) | {
        "rlnMicrographName": _name_micrographs(micrograph_of_pick),
        "rlnCoordinateX": x,
        "rlnCoordinateY": y,
    }
    junk_names = [junk.name for junk in drawn.species[drawn.molecule_count :]]
    # Bare ice has the species -1, and so takes the last name.
    kind_names = np.array(["molecule"] * drawn.molecule_count + junk_names + [BARE_ICE], "S")
    truth = _make_truth_columns(picks, camera.pixel_size_angstrom) | {"mfvdmTrueKind": kind_names[species]}
    _write_both_tables(folder, known, truth, camera.conditions.box, camera.pixel_size_angstrom)


def _write_both_tables(
    folder: Path,
    known: dict[str, np.ndarray],
    truth: dict[str, np.ndarray],
    box: int,
    pixel_size_angstrom: float,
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
        columns["rlnMicrographName"] = _name_micrographs(rows // specimen.PICKS_PER_MICROGRAPH)
        columns["rlnDefocusU"] = picks.ctf.defocus_u_angstrom.astype(np.float32)
        columns["rlnDefocusV"] = picks.ctf.defocus_v_angstrom.astype(np.float32)
        columns["rlnDefocusAngle"] = picks.ctf.defocus_angle_deg.astype(np.float32)
    return columns


def _name_micrographs(indices: np.ndarray) -> np.ndarray:
    numbers = _pad_with_zeros(indices + 1)
    return np.char.add(np.char.add(b"Micrographs/", numbers), b".mrc")


def _make_scene_columns(scenes: Scenes, pixel_size_angstrom: float) -> dict[str, np.ndarray]:
    """Make the columns that say where each pick lies on its micrograph, and on its filament."""
    x, y = scenes.coordinates_px.T
    columns = {
        "rlnMicrographName": _name_micrographs(scenes.firsts // specimen.PICKS_PER_MICROGRAPH),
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
