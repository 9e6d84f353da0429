"""micrographs.star: how many of each micrograph's picks a classification keeps."""

from pathlib import Path

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.yields import Yields
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table, as_text, distinct
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.positions import micrograph_numbers
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.model import rounded

MICROGRAPHS_NAME = "micrographs.star"


def micrograph_yields(particles: Particles, result: Classification) -> tuple[Table, Yields]:
    """The micrographs' names, optics groups and inputs, in order of appearance, and their yields.

    Where the table names no micrographs, each stack stands for one.
    """
    table = particles.tables.rows
    ctf = particles.ctf
    firsts, numbers = distinct(micrograph_numbers(particles))
    labels = "rlnMicrographName", "rlnOpticsGroup", INPUT_LABEL
    columns = {label: table[label][firsts] for label in labels if label in table}
    if "rlnMicrographName" not in columns:
        stacks = [particles.images.stacks[number].path for number in particles.images.stack_numbers[firsts]]
        columns = {"rlnMicrographName": as_text(list(map(str, stacks))), **columns}
    # Images that were set aside score 0, and sit in the worst class even if that is reliable.
    is_kept = result.reliable[result.labels] & (result.particle_scores > 0)
    defoci_angstrom = None if ctf is None else (ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2
    return Table(columns), Yields(numbers, is_kept, defoci_angstrom)


def write_micrographs(path: Path, particles: Particles, result: Classification) -> None:
    """The file is written in place: stage it with `files.atomic`."""
    table, yields = micrograph_yields(particles, result)
    defoci_angstrom = yields.defoci_angstrom
    columns = {
        "mfvdmPicks": yields.picks,
        "mfvdmKeptPicks": yields.kept,
        "mfvdmKeptShare": rounded(yields.shares),
        "mfvdmMeanScore": rounded(yields.means(result.particle_scores)),
        **({} if defoci_angstrom is None else {"mfvdmMeanDefocus": yields.means(defoci_angstrom).round(1)}),
        "mfvdmBadMicrograph": yields.bad,
    }
    write_star(path, {"micrographs": table.updated(columns)})
