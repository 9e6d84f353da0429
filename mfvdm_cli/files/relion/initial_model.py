"""Writing a reconstruction as RELION's initial-model job writes one."""

import shutil
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.mrc import write_volume
from mfvdm_cli.files.formats.star_values import Blocks, write_values
from mfvdm_cli.files.identity import map_run_id_of
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL, pose_columns, write_data_file
from mfvdm_cli.files.relion.model import (
    RELIABLE_LABEL,
    VERDICT_LABEL,
    at_most,
    correlation_block,
    general_block,
    groups_block,
    optimiser_blocks,
    rounded,
    score_columns,
)
from mfvdm_cli.files.relion.paths import naming_for
from mfvdm_cli.volume.half_maps import half_map_slabs
from mfvdm_cli.volume.reconstruction import KEPT_SCORE, Reconstruction
from mfvdm_cli.volume.regridding import regridded_slabs

CLASS_2D_LABEL = "mfvdmClass2D"
SHELLS_BLOCK = "mfvdm_shell_correlations"
_JUST_BELOW_KEPT = KEPT_SCORE - 1e-4
_TABLE_NAMES = ("run_data.star", "run_model.star", "run_optimiser.star")
_FIRST_MAP_NAME = "initial_model.mrc"


def initial_model_names(map_count: int) -> list[str]:
    """The files that `write_initial_model` writes."""
    return [
        *(name for index in range(map_count) for name in _map_names(index)),
        _FIRST_MAP_NAME,
        *_TABLE_NAMES,
    ]


def write_initial_model(
    folder: Path, particles: Particles, reconstruction: Reconstruction, *, destination: Path | None = None
) -> None:
    """Write the files into `folder`. If that is for staging, `destination` is where they will go.

    `particles` are those of the 2D classification, with its columns.
    """
    naming = naming_for(folder if destination is None else destination, particles.places)
    root_name = naming.name(naming.folder / "run_model.star").removesuffix("_model.star")
    references = []
    for index, (whole, halves) in enumerate(zip(reconstruction.maps, reconstruction.half_maps, strict=True)):
        names = _map_names(index)
        references.append(root_name.removesuffix("run") + names[0])
        last_shell = int(np.flatnonzero(reconstruction.shell_correlations[index]).max(initial=1))
        volumes = [regridded_slabs(whole, particles.box)]
        volumes += [half_map_slabs(halves[half], half, last_shell, particles.box) for half in range(2)]
        for name, slabs in zip(names, volumes, strict=True):
            write_volume(Path(folder, name), slabs, particles.box, particles.pixel_size_angstrom)
    shutil.copyfile(Path(folder, _map_names(0)[0]), Path(folder, _FIRST_MAP_NAME))

    data_path, model_path, optimiser_path = (Path(folder, name) for name in _TABLE_NAMES)
    group_numbers = write_data_file(data_path, particles, naming, _columns(particles, reconstruction))
    write_values(model_path, _model_blocks(particles, reconstruction, references, group_numbers))
    write_values(optimiser_path, optimiser_blocks(particles, reconstruction.diameter_angstrom, root_name))


def _map_names(index: int) -> list[str]:
    """Of the whole map and its two halves."""
    name = f"class{index + 1:03d}"
    return [f"run_{name}.mrc", f"run_half1_{name}_unfil.mrc", f"run_half2_{name}_unfil.mrc"]


def _columns(particles: Particles, result: Reconstruction) -> dict[str, np.ndarray]:
    rows = particles.tables.rows
    scores = rounded(result.particle_scores)
    rot_deg, tilt_deg, psi_deg = result.euler_deg.T
    return {
        **pose_columns(rot_deg, tilt_deg, psi_deg, result.origins_angstrom),
        "rlnClassNumber": result.labels + 1,
        "rlnRandomSubset": result.halves + 1,
        "rlnMaxValueProbDistribution": rounded(result.pose_probabilities),
        # Rounding must not carry a particle across the line.
        PARTICLE_SCORE_LABEL: np.where(result.kept, scores, rounded(np.fmin(scores, _JUST_BELOW_KEPT))),
        **({CLASS_2D_LABEL: rows["rlnClassNumber"]} if "rlnClassNumber" in rows else {}),
    }


def _model_blocks(
    particles: Particles, result: Reconstruction, references: list[str], group_numbers: np.ndarray
) -> Blocks:
    count = len(result.maps)
    width_angstrom = particles.box * particles.pixel_size_angstrom
    resolutions = at_most(result.resolutions_angstrom, width_angstrom)
    x, y, z = np.tile(rounded(result.directions), (count, 1)).T
    general = general_block(
        particles,
        shape=(count, *(particles.box,) * 3),
        pixel_size_angstrom=particles.pixel_size_angstrom,
        resolution_angstrom=float(resolutions.min()),
        origins_angstrom=result.origins_angstrom,
        group_numbers=group_numbers,
        run_id=map_run_id_of(particles, result),
    )
    return {
        "model_general": general
        | {
            "rlnAveragePmax": rounded(result.pose_probabilities.mean(dtype=float)),
            "rlnSymmetryGroup": result.symmetry,
            "mfvdmStarts": result.start_count,
            "mfvdmAgreeingStarts": result.agreeing_starts,
        },
        "model_classes": {
            "rlnReferenceImage": references,
            "rlnClassDistribution": (np.bincount(result.labels, minlength=count) / particles.count).round(9),
            "rlnEstimatedResolution": resolutions,
            **score_columns(_map_scores(result)),
            RELIABLE_LABEL: result.reliable,
            VERDICT_LABEL: result.verdicts,
            "mfvdmKeptParticles": np.bincount(result.labels[result.kept], minlength=count),
            "mfvdmSuggestedSymmetry": result.suggested_symmetries,
        },
        "model_groups": groups_block(group_numbers),
        SHELLS_BLOCK: correlation_block(result.shell_correlations, width_angstrom),
        "mfvdm_directional_resolutions": {
            "rlnClassNumber": np.repeat(np.arange(1, count + 1), len(result.directions)),
            "mfvdmDirectionX": x,
            "mfvdmDirectionY": y,
            "mfvdmDirectionZ": z,
            "rlnEstimatedResolution": at_most(
                result.directional_resolutions_angstrom.ravel(), width_angstrom
            ),
        },
        **_groups_tried(result),
    }


def _groups_tried(result: Reconstruction) -> Blocks:
    if not result.group_ranking:
        return {}
    names, gains, errors, unbeaten = map(np.array, zip(*result.group_ranking, strict=True))
    columns = {"rlnSymmetryGroup": names, "mfvdmGain": rounded(gains), "mfvdmGainError": rounded(errors)}
    return {"mfvdm_symmetries": columns | {"mfvdmUnbeaten": unbeaten}}


def _map_scores(result: Reconstruction) -> np.ndarray:
    """(M,) how well each map explains its classes: from 0.5 up if it is trusted, else below, as in 2D."""
    count = len(result.maps)
    correlations = np.nan_to_num(result.class_correlations).clip(0, 1)
    sums, counts = (np.bincount(result.class_labels, weights, count) for weights in (correlations, None))
    fits = sums / np.maximum(counts, 1)
    return np.where(result.reliable, (1 + fits) / 2, _JUST_BELOW_KEPT * fits)
