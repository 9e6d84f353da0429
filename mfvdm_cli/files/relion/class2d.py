"""Writing results as RELION's Class2D writes them."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.star_values import write_values
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.particles.tables import CTF_STATE_LABELS
from mfvdm_cli.files.relion.data_file import (
    DOUBLE_LABEL,
    PARTICLE_SCORE_LABEL,
    completed_optics,
    pose_columns,
    with_names,
    write_data_file,
)
from mfvdm_cli.files.relion.model import FAMILY_LABEL, model_blocks, optimiser_blocks, rounded
from mfvdm_cli.files.relion.paths import image_names, naming_for
from mfvdm_cli.parallel import Mapper, serial_map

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
    """Write the four files into `folder`. If that is for staging, `destination` is where they will go."""
    naming = naming_for(folder if destination is None else destination, particles.places)
    root_name = naming.name(naming.folder / f"{prefix}_classes.mrcs").removesuffix("_classes.mrcs")
    stack_path, data_path, model_path, optimiser_path = (Path(folder, prefix + e) for e in CLASS2D_ENDINGS)
    classes, box = classification.averages.shape[:2]
    write_stack(stack_path, [classification.averages], classes, box, classification.pixel_size_angstrom)

    group_numbers = write_data_file(data_path, particles, naming, _poses(classification), mapper)
    references = image_names(np.arange(1, classes + 1), f"{root_name}_classes.mrcs")
    write_values(model_path, model_blocks(particles, classification, references, group_numbers))
    write_values(optimiser_path, optimiser_blocks(particles, classification.diameter_angstrom, root_name))


def _poses(classification: Classification) -> dict[str, np.ndarray]:
    families = classification.families
    return {
        # A direction from an earlier 3D job does not go with the new psi, so Class2D clears it.
        **pose_columns(np.zeros(1), np.zeros(1), classification.psi_deg, classification.origins_angstrom),
        "rlnClassNumber": classification.labels + 1,
        PARTICLE_SCORE_LABEL: rounded(classification.particle_scores),
        **({} if classification.doubles is None else {DOUBLE_LABEL: classification.doubles}),
        **({} if families is None else {FAMILY_LABEL: families[classification.labels]}),
    }


def write_denoised_star(
    path: Path,
    particles: Particles,
    stack_path: Path,
    box: int,
    pixel_size_angstrom: float,
    origins_angstrom: np.ndarray,
) -> None:
    """Write the table of a stack that has one CTF-corrected image for each particle, in input order.

    `stack_path` is where the stack will be in the end, with the table beside it. `origins_angstrom` (n, 2)
    would centre the new images.
    """
    naming = naming_for(Path(stack_path).parent, particles.places)
    tables = with_names(particles, naming)
    stack_name = naming.name(naming.folder / Path(stack_path).name)
    optics = tables.optics.updated({"rlnImagePixelSize": round(pixel_size_angstrom, 6), "rlnImageSize": box})
    rows = tables.rows.without("rlnImagePixelSize", "rlnImageSize")
    if particles.ctf is not None:
        optics = optics.without(*CTF_STATE_LABELS).updated({"rlnCtfDataAreCtfCorrected": True})
        rows = rows.without(*CTF_STATE_LABELS)
    rows = rows.updated(
        {
            "rlnImageName": image_names(np.arange(1, particles.count + 1), stack_name),
            "rlnImageOriginalName": tables.rows["rlnImageName"],
            "rlnOriginXAngst": rounded(origins_angstrom[:, 0]),
            "rlnOriginYAngst": rounded(origins_angstrom[:, 1]),
        }
    )
    optics = completed_optics(optics, particles.pixel_size_known)
    write_star(path, replace(tables, optics=optics, rows=rows).blocks())
