"""Writing micrographs.star, which gives each micrograph's yield, defocus error, blur and fault."""

from pathlib import Path

import numpy as np

from mfvdm_cli.calibration.faults import MicrographMeasures
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.yields import Yields
from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.formats.table import Table, convert_to_text, find_distinct
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.positions import number_micrographs
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.model import round_for_table

MICROGRAPHS_NAME = "micrographs.star"
FAULT_LABEL = "mfvdmFault"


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
    defoci_angstrom = None if ctf is None else ctf.mean_defocus_angstrom
    measures = _gather_measures(result, micrographs)
    return Table(columns), Yields(micrographs, is_kept, defoci_angstrom, measures)


def list_micrograph_names(micrographs: Table) -> list[str]:
    """Name each row of a table of micrographs for a reader, with its input if there are several."""
    names = micrographs.texts("rlnMicrographName")
    if INPUT_LABEL not in micrographs:
        return names
    inputs = micrographs.texts(INPUT_LABEL)
    return [f"{name} (input {number})" for name, number in zip(names, inputs, strict=True)]


def _gather_measures(result: Classification, micrographs: np.ndarray) -> MicrographMeasures:
    """Take each micrograph's measures from the last of its picks that has any. `micrographs` is (n,)."""
    measures = MicrographMeasures.unknown(micrographs.max() + 1)
    if result.micrograph_measures is not None:
        rows = np.flatnonzero(MicrographMeasures(result.micrograph_measures).is_measured)
        # Where an index is repeated, the last value is the one that stays.
        measures.table[micrographs[rows]] = result.micrograph_measures[rows]
    return measures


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
    columns["mfvdmBadMicrograph"] = yields.faults != "none"
    columns[FAULT_LABEL] = yields.faults

    measures = yields.measures
    assert measures is not None
    measured_columns = {}
    if yields.defoci_angstrom is not None:
        measured_columns["mfvdmDefocusError"] = measures.defocus_errors_angstrom
        measured_columns["mfvdmDefocusErrorSigma"] = measures.defocus_sigmas_angstrom
    measured_columns["mfvdmBlur"] = measures.blurs_angstrom2
    measured_columns["mfvdmBlurAcross"] = measures.cross_blurs_angstrom2
    measured_columns["mfvdmBlurAngle"] = measures.blur_angles_deg
    measured_columns["mfvdmBlurSigma"] = measures.blur_sigmas_angstrom2
    columns["mfvdmMeasured"] = measures.is_measured
    columns |= {label: values.astype(float).round(1) for label, values in measured_columns.items()}
    write_star(path, {"micrographs": table.updated(columns)})
