"""Writing 3D maps as RELION's initial-model job writes them. `docs/map_files.md` describes the files."""

import shutil
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.mrc import write_volume
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.star_values import Blocks
from mfvdm_cli.files.identity import map_run_id_of
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL, make_pose_columns, write_data_file
from mfvdm_cli.files.relion.model import (
    RELIABLE_LABEL,
    VERDICT_LABEL,
    cap_and_round,
    make_correlation_block,
    make_general_block,
    make_groups_block,
    make_optimiser_blocks,
    make_score_columns,
    round_for_table,
)
from mfvdm_cli.files.relion.paths import choose_naming
from mfvdm_cli.volume.half_maps import generate_half_map_slabs
from mfvdm_cli.volume.reconstruction import KEPT_SCORE, Reconstruction
from mfvdm_cli.volume.regridding import regrid_in_slabs

# This column keeps each particle's 2D class, since rlnClassNumber now gives its map.
CLASS_2D_LABEL = "mfvdmClass2D"
# The block of the model file that holds the Fourier shell correlations.
SHELLS_BLOCK = "mfvdm_shell_correlations"
# The highest score that is still below the threshold for keeping, once it is rounded to four decimals.
_JUST_BELOW_KEPT = KEPT_SCORE - 1e-4
_TABLE_NAMES = ("run_data.star", "run_model.star", "run_optimiser.star")
# A copy of the first map, under the name that RELION's own job gives its result.
_FIRST_MAP_NAME = "initial_model.mrc"


def list_initial_model_names(map_count: int) -> list[str]:
    """List the names of the files that `write_initial_model` writes for so many maps."""
    names = []
    for index in range(map_count):
        names += _name_map_files(index)
    return [*names, _FIRST_MAP_NAME, *_TABLE_NAMES]


def write_initial_model(
    folder: Path, particles: Particles, reconstruction: Reconstruction, *, destination: Path | None = None
) -> None:
    """Write the maps, their half maps, and the data, model and optimiser files into `folder`.

    `particles` are those of the 2D classification, with its columns. If `folder` is only a temporary place,
    give the final one as `destination`.
    """
    naming = choose_naming(folder if destination is None else destination, particles.places)
    root_name = naming.name(naming.folder / "run_model.star").removesuffix("_model.star")
    references = []
    for index, (whole, halves) in enumerate(zip(reconstruction.maps, reconstruction.half_maps, strict=True)):
        names = _name_map_files(index)
        references.append(root_name.removesuffix("run") + names[0])
        last_shell = int(np.flatnonzero(reconstruction.shell_correlations[index]).max(initial=1))
        volumes = [regrid_in_slabs(whole, particles.box)]
        volumes += [
            generate_half_map_slabs(halves[half], half, last_shell, particles.box) for half in range(2)
        ]
        for name, slabs in zip(names, volumes, strict=True):
            write_volume(Path(folder, name), slabs, particles.box, particles.pixel_size_angstrom)
    shutil.copyfile(Path(folder, _name_map_files(0)[0]), Path(folder, _FIRST_MAP_NAME))

    data_path, model_path, optimiser_path = (Path(folder, name) for name in _TABLE_NAMES)
    group_numbers = write_data_file(
        data_path, particles, naming, _make_particle_columns(particles, reconstruction)
    )
    write_star(model_path, _make_model_blocks(particles, reconstruction, references, group_numbers))
    write_star(optimiser_path, make_optimiser_blocks(particles, reconstruction.diameter_angstrom, root_name))


def _name_map_files(index: int) -> list[str]:
    """Name the files of a map, which is counted from 0, and of its two half maps."""
    name = f"class{index + 1:03d}"
    return [f"run_{name}.mrc", f"run_half1_{name}_unfil.mrc", f"run_half2_{name}_unfil.mrc"]


def _make_particle_columns(particles: Particles, result: Reconstruction) -> dict[str, np.ndarray]:
    """Make the columns with each particle's pose, map, half set and score."""
    rot_deg, tilt_deg, psi_deg = result.euler_deg.T
    columns = make_pose_columns(rot_deg, tilt_deg, psi_deg, result.origins_angstrom)
    columns["rlnClassNumber"] = result.labels + 1
    columns["rlnRandomSubset"] = result.halves + 1
    columns["rlnMaxValueProbDistribution"] = round_for_table(result.pose_probabilities)
    # Rounding must not lift the score of a dropped particle up to the threshold for keeping.
    scores = round_for_table(result.particle_scores)
    columns[PARTICLE_SCORE_LABEL] = np.where(
        result.kept, scores, round_for_table(np.fmin(scores, _JUST_BELOW_KEPT))
    )
    rows = particles.tables.rows
    if "rlnClassNumber" in rows:
        columns[CLASS_2D_LABEL] = rows["rlnClassNumber"]
    return columns


def _make_model_blocks(
    particles: Particles, result: Reconstruction, references: list[str], group_numbers: np.ndarray
) -> Blocks:
    """Make the blocks of the model file. `references` name the maps' files."""
    map_count = len(result.maps)
    box = particles.box
    width_angstrom = box * particles.pixel_size_angstrom
    resolutions_angstrom = cap_and_round(result.resolutions_angstrom, width_angstrom)
    general = make_general_block(
        particles,
        shape=(map_count, box, box, box),
        pixel_size_angstrom=particles.pixel_size_angstrom,
        resolution_angstrom=float(resolutions_angstrom.min()),
        origins_angstrom=result.origins_angstrom,
        group_numbers=group_numbers,
        run_id=map_run_id_of(particles, result),
    )
    general["rlnAveragePmax"] = round_for_table(result.pose_probabilities.mean(dtype=float))
    general["rlnSymmetryGroup"] = result.symmetry
    general["mfvdmStarts"] = result.start_count
    general["mfvdmAgreeingStarts"] = result.agreeing_starts
    shares = np.bincount(result.labels, minlength=map_count) / particles.count
    maps = {
        "rlnReferenceImage": references,
        "rlnClassDistribution": shares.round(9),
        "rlnEstimatedResolution": resolutions_angstrom,
        **make_score_columns(_score_maps(result)),
        RELIABLE_LABEL: result.reliable,
        VERDICT_LABEL: result.verdicts,
        "mfvdmKeptParticles": np.bincount(result.labels[result.kept], minlength=map_count),
        "mfvdmSuggestedSymmetry": result.suggested_symmetries,
    }
    blocks = {
        "model_general": general,
        "model_classes": maps,
        "model_groups": make_groups_block(group_numbers),
        SHELLS_BLOCK: make_correlation_block(result.shell_correlations, width_angstrom),
        "mfvdm_directional_resolutions": _make_directional_block(result, width_angstrom),
    }
    if result.group_ranking:
        blocks["mfvdm_symmetries"] = _make_symmetry_block(result)
    return blocks


def _make_directional_block(result: Reconstruction, width_angstrom: float) -> dict[str, np.ndarray]:
    """Make the table of resolutions, with one row for each map and direction."""
    map_count = len(result.maps)
    x, y, z = np.tile(round_for_table(result.directions), (map_count, 1)).T
    resolutions_angstrom = result.directional_resolutions_angstrom.ravel()
    return {
        "rlnClassNumber": np.repeat(np.arange(1, map_count + 1), len(result.directions)),
        "mfvdmDirectionX": x,
        "mfvdmDirectionY": y,
        "mfvdmDirectionZ": z,
        "rlnEstimatedResolution": cap_and_round(resolutions_angstrom, width_angstrom),
    }


def _make_symmetry_block(result: Reconstruction) -> dict[str, np.ndarray]:
    """Make the table of the point groups that were compared, the best first."""
    names, gains, errors, unbeaten = map(np.array, zip(*result.group_ranking, strict=True))
    return {
        "rlnSymmetryGroup": names,
        "mfvdmGain": round_for_table(gains),
        "mfvdmGainError": round_for_table(errors),
        "mfvdmUnbeaten": unbeaten,
    }


def _score_maps(result: Reconstruction) -> np.ndarray:
    """Score the (M,) maps by the mean correlation of their classes with their projections.

    As with 2D classes, a trusted map scores 0.5 or more, and any other less.
    """
    map_count = len(result.maps)
    correlations = np.nan_to_num(result.class_correlations).clip(0, 1)
    sums = np.bincount(result.class_labels, weights=correlations, minlength=map_count)
    class_counts = np.bincount(result.class_labels, minlength=map_count)
    mean_correlations = sums / np.maximum(class_counts, 1)
    return np.where(result.reliable, (1 + mean_correlations) / 2, _JUST_BELOW_KEPT * mean_correlations)
