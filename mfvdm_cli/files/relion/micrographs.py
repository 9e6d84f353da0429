"""Writing micrographs.star, which says how many of each micrograph's picks a classification keeps."""

from pathlib import Path

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.yields import Yields
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table, convert_to_text, find_distinct
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.positions import number_micrographs
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.model import round_for_table

MICROGRAPHS_NAME = "micrographs.star"


def count_micrograph_yields(particles: Particles, result: Classification) -> tuple[Table, Yields]:
    """Count how many of each micrograph's picks are in reliable classes.

    Return a table of the micrographs' names, optics groups and inputs, in order of appearance, and their
    yields. If the particle table names no micrographs, each stack counts as one.
    """
    table = particles.tables.rows
    ctf = particles.ctf
    first_rows, micrographs = find_distinct(number_micrographs(particles))
    labels = "rlnMicrographName", "rlnOpticsGroup", INPUT_LABEL
    columns = {label: table[label][first_rows] for label in labels if label in table}
    if "rlnMicrographName" not in columns:
        stacks = [
            particles.images.stacks[number].path for number in particles.images.stack_numbers[first_rows]
        ]
        columns = {"rlnMicrographName": convert_to_text(list(map(str, stacks))), **columns}
    # Images that were set aside score 0, and sit in the worst class even if that is reliable.
    is_kept = result.reliable[result.labels] & (result.particle_scores > 0)
    defoci_angstrom = None if ctf is None else (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2
    return Table(columns), Yields(micrographs, is_kept, defoci_angstrom)


def write_micrographs(path: Path, particles: Particles, result: Classification) -> None:
    """Write one row for each micrograph. The file is written in place: stage it with `files.atomic`."""
    table, yields = count_micrograph_yields(particles, result)
    columns = {
        "mfvdmPicks": yields.picks,
        "mfvdmKeptPicks": yields.kept,
        "mfvdmKeptShare": round_for_table(yields.shares),
        "mfvdmMeanScore": round_for_table(yields.means(result.particle_scores)),
    }
    if yields.defoci_angstrom is not None:
        columns["mfvdmMeanDefocus"] = yields.means(yields.defoci_angstrom).round(1)
    columns["mfvdmBadMicrograph"] = yields.bad
    write_star(path, {"micrographs": table.updated(columns)})
