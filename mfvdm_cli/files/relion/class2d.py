"""Writing 2D classes as RELION's Class2D job writes them. `docs/outputs.md` describes the files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS
from mfvdm_cli.files.relion.data_file import (
    DOUBLE_LABEL,
    PARTICLE_SCORE_LABEL,
    complete_optics,
    make_pose_columns,
    rename_images_for_output,
    write_data_file,
)
from mfvdm_cli.files.relion.model import (
    FAMILY_LABEL,
    PROBABILITY_LABEL,
    make_model_blocks,
    make_optimiser_blocks,
    round_for_table,
)
from mfvdm_cli.files.relion.paths import choose_naming, make_image_names
from mfvdm_cli.parallel import Mapper, serial_map

# The four files of a classification have one prefix, such as "run", followed by these endings.
CLASS2D_ENDINGS = ("_classes.mrcs", "_data.star", "_model.star", "_optimiser.star")


def write_class2d(
    folder: Path,
    particles: Particles,
    classification: Classification,
    prefix: str = "run",
    *,
    destination: Path | None = None,
    mapper: Mapper = serial_map,
) -> None:
    """Write the class averages and the data, model and optimiser files into `folder`.

    The files name each other and the stacks. So if `folder` is only a temporary place, give the final one as
    `destination`.
    """
    naming = choose_naming(folder if destination is None else destination, particles.places)
    root_name = naming.name(naming.folder / f"{prefix}_classes.mrcs").removesuffix("_classes.mrcs")
    stack_path, data_path, model_path, optimiser_path = (
        Path(folder, prefix + ending) for ending in CLASS2D_ENDINGS
    )
    class_count, box = classification.averages.shape[:2]
    write_stack(stack_path, [classification.averages], class_count, box, classification.pixel_size_angstrom)

    columns = _make_particle_columns(classification)
    group_numbers = write_data_file(data_path, particles, naming, columns, mapper)
    references = make_image_names(np.arange(1, class_count + 1), f"{root_name}_classes.mrcs")
    write_star(model_path, make_model_blocks(particles, classification, references, group_numbers))
    write_star(optimiser_path, make_optimiser_blocks(particles, classification.diameter_angstrom, root_name))


def _make_particle_columns(classification: Classification) -> dict[str, np.ndarray]:
    """Make the columns with each particle's pose, class and score."""
    # A viewing direction from an earlier 3D job does not go with the new psi, so rot and tilt are set to 0.
    zero_deg = np.zeros(1)
    columns = make_pose_columns(zero_deg, zero_deg, classification.psi_deg, classification.origins_angstrom)
    columns["rlnClassNumber"] = classification.labels + 1
    columns[PARTICLE_SCORE_LABEL] = round_for_table(classification.particle_scores)
    if classification.doubles is not None:
        columns[DOUBLE_LABEL] = classification.doubles
    if classification.families is not None:
        columns[FAMILY_LABEL] = classification.families[classification.labels]
    columns[PROBABILITY_LABEL] = round_for_table(classification.probabilities)
    return columns


def write_denoised_star(
    path: Path,
    particles: Particles,
    stack_path: Path,
    box: int,
    pixel_size_angstrom: float,
    origins_angstrom: np.ndarray,
) -> None:
    """Write the table of a stack that has one CTF-corrected image for each particle, in the input's order.

    `stack_path` is where the stack will be in the end, with the table beside it. `box` and
    `pixel_size_angstrom` describe the new images, and the (n, 2) `origins_angstrom` are the shifts that would
    centre them.
    """
    naming = choose_naming(Path(stack_path).parent, particles.places)
    tables = rename_images_for_output(particles, naming)
    stack_name = naming.name(naming.folder / Path(stack_path).name)
    optics = tables.optics.updated({"rlnImagePixelSize": round(pixel_size_angstrom, 6), "rlnImageSize": box})
    rows = tables.rows.without("rlnImagePixelSize", "rlnImageSize")
    if particles.ctf is not None:
        optics = optics.without(*CTF_STATE_LABELS).updated({"rlnCtfDataAreCtfCorrected": True})
        rows = rows.without(*CTF_STATE_LABELS)
    rows = rows.updated(
        {
            "rlnImageName": make_image_names(np.arange(1, particles.count + 1), stack_name),
            "rlnImageOriginalName": tables.rows["rlnImageName"],
            "rlnOriginXAngst": round_for_table(origins_angstrom[:, 0]),
            "rlnOriginYAngst": round_for_table(origins_angstrom[:, 1]),
        }
    )
    optics = complete_optics(optics, particles.pixel_size_known)
    write_star(path, replace(tables, optics=optics, rows=rows).blocks())
