"""Finding the particle and optics tables in a STAR file, and bringing them to the form of RELION 3.1."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.formats.table import Table, find_distinct
from mfvdm_cli.files.limits import MAX_PARTICLES
from mfvdm_cli.files.particles.optics_groups import NAME_LABEL, rename_clashing_groups
from mfvdm_cli.parallel import Mapper, serial_map

# This optics column lists the values that mfvdm made up because RELION needs them, as
# label=value,label=value.
STAND_INS_LABEL = "mfvdmStandIns"
# The flags that say what has already been done to the images about their CTF.
CTF_STATE_LABELS = ("rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied", "rlnCtfDataAreCtfCorrected")
# The columns that belong in the optics table. Files from before RELION 3.1 have them on every row.
_OPTICS_LABELS = (
    "rlnOpticsGroupName",
    "rlnVoltage",
    "rlnSphericalAberration",
    "rlnAmplitudeContrast",
    "rlnImagePixelSize",
    "rlnImageSize",
    "rlnImageDimensionality",
    "rlnBeamTiltX",
    "rlnBeamTiltY",
    "rlnMagMat00",
    "rlnMagMat01",
    "rlnMagMat10",
    "rlnMagMat11",
    *CTF_STATE_LABELS,
)
# The further columns that are recognised in any mixture of upper and lower case.
_OTHER_LABELS_READ = (
    "rlnImageName rlnOpticsGroup rlnDefocusU rlnDefocusV rlnDefocusAngle rlnPhaseShift rlnCtfBfactor "
    "rlnCtfScalefactor rlnOriginX rlnOriginY rlnOriginXAngst rlnOriginYAngst rlnMagnification "
    "rlnDetectorPixelSize rlnPixelSize rlnMicrographPixelSize rlnMicrographOriginalPixelSize rlnClassNumber "
    "rlnAngleRot rlnAngleTilt rlnAnglePsi"
)
_STANDARD_SPELLINGS = {label.lower(): label for label in (*_OPTICS_LABELS, *_OTHER_LABELS_READ.split())}
# The no-break and zero-width spaces that come with text that was pasted from a web page.
_INVISIBLE_SPACES = "\xa0\udca0\u200b"
_TOMOGRAPHY_LABELS = ("rlnTomoName", "rlnTomoParticleName", "rlnTomoVisibleFrames")
_NO_TOMOGRAPHY = "This is tomography input; give 2D images, such as RELION's particles_for_class2d.star."


@dataclass(frozen=True)
class ParticleTables:
    """A table with one row for each of n particles, and a table with one row for each optics group in use."""

    rows: Table
    optics: Table  # This has no columns if the file has no optics table.
    groups: np.ndarray  # (n,) each particle's row in `optics`.
    general: Table | None = None  # The file's data_general block, which is passed on unchanged.

    def __contains__(self, label: str) -> bool:
        return label in self.rows or label in self.optics

    def holder(self, label: str) -> Table:
        """Return the table that a column is read from. The particles' rows win over the optics table."""
        return self.optics if label in self.optics and label not in self.rows else self.rows

    def numbers(self, label: str, default: float | None = None) -> np.ndarray:
        """Return each particle's value as (n,) float64, or `default` for all if there is no such column."""
        if default is not None and label not in self:
            return np.full(len(self.rows), default, np.float64)
        values = self.holder(label).numbers(label)
        return values if label in self.rows else values[self.groups]

    def flags(self, label: str) -> np.ndarray:
        """Return each particle's flag as (n,) bool, or False for all if there is no such column."""
        if label not in self:
            return np.zeros(len(self.rows), bool)
        values = self.holder(label).flags(label)
        return values if label in self.rows else values[self.groups]

    def refuse(self, bad: np.ndarray, label: str, fault_and_fix: str) -> None:
        """Raise as `Table.refuse` does for the first particle that the (n,) mask `bad` marks.

        The message names the row that holds the value, which may be that of the particle's optics group.
        """
        if bad.any() and label not in self.rows:
            bad = np.arange(len(self.optics)) == self.groups[bad.argmax()]
        self.holder(label).refuse(bad, label, fault_and_fix)

    def blocks(self) -> dict[str, Table]:
        """Return the blocks of a STAR file that holds these tables, by name."""
        general = {} if self.general is None else {"general": self.general}
        return general | {"optics": self.optics, "particles": self.rows}


def make_tables_without_optics(rows: Table) -> ParticleTables:
    """Make the tables of a file that has no optics table, and so states everything on the particles' rows."""
    return ParticleTables(rows, Table({}), np.zeros(len(rows), np.intp))


def remove_stand_ins(tables: ParticleTables) -> ParticleTables:
    """Remove the optics values that mfvdm made up for an earlier result, unless they were corrected since."""
    rows = tables.rows
    optics = tables.optics
    if STAND_INS_LABEL not in optics:
        return tables
    for entry in sorted(set(",".join(optics.texts(STAND_INS_LABEL)).split(","))):
        label, _, value = entry.partition("=")
        if label not in optics:
            continue
        is_still_made_up = value in (f"{number:g}" for number in optics.numbers(label))
        if is_still_made_up:
            if label == "rlnImagePixelSize":
                rows = convert_origins_to_pixels(rows, optics.numbers(label)[tables.groups])
            optics = optics.without(label)
    return replace(tables, rows=rows, optics=optics.without(STAND_INS_LABEL))


def convert_origins_to_pixels(rows: Table, pixel_sizes_angstrom: np.ndarray) -> Table:
    """Replace origins in Å by RELION 3.0's origins in pixels, which stay right if the pixel size changes."""
    for pixel_label in ("rlnOriginX", "rlnOriginY"):
        angstrom_label = f"{pixel_label}Angst"
        if angstrom_label in rows:
            origins_px = rows.numbers(angstrom_label) / pixel_sizes_angstrom
            rows = rows.updated({pixel_label: origins_px}).without(angstrom_label)
    return rows


def check_count(count: int, path: Path) -> None:
    """Refuse a file that has no particles, or more than the limit."""
    if count == 0:
        raise MfvdmError(f"{path} lists no particles. Give a file that does.")
    if count > MAX_PARTICLES:
        raise MfvdmError(f"{path} has {count:,} particles; the limit is {MAX_PARTICLES:,}. Split it.")


def read_particle_tables(path: Path, mapper: Mapper = serial_map) -> ParticleTables:
    """Read the particle and optics tables of a STAR file.

    They are recognised by their columns, whatever their blocks are called and in whatever order they come.
    """
    blocks = {name: _standardise_labels(table) for name, table in read_star(path, mapper).items()}
    for table in blocks.values():
        _refuse_tomography(table)
    with_images = [table for table in blocks.values() if "rlnImageName" in table]
    if not with_images:
        raise MfvdmError(
            f"{path} has no rlnImageName column in its blocks ({', '.join(list(blocks)[:5])}). "
            "Give the particles.star of an extraction, or a run_data.star."
        )
    rows = _take_only_table(with_images, "particles")
    check_count(len(rows), path)
    _refuse_tilt_images(rows)
    general = blocks.get("general")
    if general is not None and (general.looped or general is rows):
        general = None
    with_groups = [table for table in blocks.values() if _is_optics(table)]
    if not with_groups:
        return replace(make_tables_without_optics(rows), general=general)
    optics = replace(_take_only_table(with_groups, "optics"), looped=True)
    used, groups = np.unique(_find_optics_rows(rows, optics), return_inverse=True)
    return ParticleTables(rows, optics.take(used), groups, general)


def _standardise_labels(table: Table) -> Table:
    """Give the labels that mfvdm reads their usual spelling.

    STAR labels ignore case. A defocus that was passed over because of its spelling would be a silent error.
    """
    labels = [
        _STANDARD_SPELLINGS.get(label.strip(_INVISIBLE_SPACES).lower(), label) for label in table.columns
    ]
    if len(set(labels)) < len(labels):
        raise MfvdmError(f"{table.source} has the label {max(labels, key=labels.count)} twice. Remove one.")
    return replace(table, columns=dict(zip(labels, table.columns.values(), strict=True)))


def _is_optics(table: Table) -> bool:
    """Tell whether a table has rows that describe optics groups, and not particles or micrographs."""
    if not len(table) or "rlnImageName" in table or "rlnMicrographName" in table:
        return False
    return any(label in table for label in ("rlnOpticsGroup", *_OPTICS_LABELS))


def _take_only_table(tables: list[Table], kind: str) -> Table:
    """Return the one table that has rows, or the first if none has. Refuse two with rows."""
    filled = [table for table in tables if len(table)] or tables[:1]
    if len(filled) > 1:
        raise MfvdmError(
            f"There are two {kind} tables: {filled[0].place(0)} and {filled[1].place(0)}. Remove one, or "
            "join the files they came from with relion_star_handler --combine."
        )
    return filled[0]


def _refuse_tomography(table: Table) -> None:
    """Refuse a table of subtomograms or of tilt stacks.

    RELION 5's particles_for_class2d.star passes. It keeps the tomography columns, but each of its rows names
    one 2D image.
    """
    tomography_labels = [label for label in _TOMOGRAPHY_LABELS if label in table]
    if tomography_labels:
        names = table.columns.get("rlnImageName", np.zeros(len(table), "S1"))
        lacks_index = np.strings.find(names, b"@") < 1
        fault = f"and the row names no single image of a stack. {_NO_TOMOGRAPHY}"
        table.refuse(lacks_index, tomography_labels[0], fault)
    label = "rlnTomoSubTomosAre2DStacks"
    if label in table:
        table.refuse(table.flags(label), label, f"so particles are tilt stacks. {_NO_TOMOGRAPHY}")
    label = "rlnImageDimensionality"
    if label in table:
        table.refuse(table.integers(label) == 3, label, f"so particles are volumes. {_NO_TOMOGRAPHY}")


def _refuse_tilt_images(rows: Table) -> None:
    """Refuse Warp's particle series, which have no tomography label.

    In such a table a group is one molecule, with a row for each tilt, and each tilt is a micrograph. RELION's
    groups hold whole micrographs instead, so its tables never share a micrograph between groups.
    """
    if not all(label in rows for label in ("rlnGroupName", "rlnMicrographName", "rlnCtfScalefactor")):
        return
    groups, group_numbers = find_distinct(rows["rlnGroupName"])
    tilts, tilt_numbers = find_distinct(rows["rlnMicrographName"])
    has_several_rows_per_group = 3 * len(groups) <= len(rows)
    has_shared_micrographs = len(tilts) < len(rows)
    if not (has_several_rows_per_group and has_shared_micrographs):
        return
    pairs = np.sort(group_numbers * len(tilts) + tilt_numbers)
    is_each_pair_unique = np.diff(pairs).all()
    if is_each_pair_unique:
        raise MfvdmError(
            f"{rows.source} lists the tilt images of {len(groups):,} particles, as Warp exports a particle "
            f"series: each rlnGroupName comes once on each of several micrographs. {_NO_TOMOGRAPHY} "
            "To classify the tilts as separate particles anyway, remove the rlnGroupName column."
        )


def _find_optics_rows(rows: Table, optics: Table) -> np.ndarray:
    """Find each particle's (n,) row in the optics table, whose groups may be numbered in any way."""
    label = "rlnOpticsGroup"
    if len(optics) == 1 and not (label in rows and label in optics):
        return np.zeros(len(rows), np.intp)
    defined = optics.integers(label)
    wanted = rows.integers(label)
    first_rows, numbers = find_distinct(defined)
    is_repeated = first_rows[numbers] != np.arange(len(optics))
    optics.refuse(is_repeated, label, "as on an earlier row. Renumber it.")
    order = np.argsort(defined)
    optics_rows = order[np.searchsorted(defined[order], wanted).clip(max=len(order) - 1)]
    rows.refuse(defined[optics_rows] != wanted, label, "which the optics table lacks. Add that group to it.")
    return optics_rows


def regroup_optics(
    tables: ParticleTables, pixel_sizes_angstrom: np.ndarray, boxes: np.ndarray, warnings: list[str]
) -> ParticleTables:
    """Move the microscope's values into optics groups that are numbered from 1, as RELION 3.1 has them.

    A group is split where its particles differ in such a value, or in their (n,) pixel sizes or boxes. Its
    first part keeps its name. All other columns keep their text.
    """
    rows = tables.rows
    # A CTF flag on the rows wins over the group's. It must replace that, since RELION reads only the group's.
    optics = tables.optics.without(*(label for label in CTF_STATE_LABELS if label in rows))
    moved_labels = [label for label in _OPTICS_LABELS if label in rows and label not in optics]
    keys = [pixel_sizes_angstrom, boxes, *(rows[label] for label in moved_labels)]
    if "rlnOpticsGroup" in rows and not optics.columns:
        keys.append(rows["rlnOpticsGroup"])
    groups = _split_groups(tables.groups, keys)

    # Each new group takes its values from its first particle.
    _, first_rows = np.unique(groups, return_index=True)
    numbers = np.arange(1, len(first_rows) + 1)
    optics = optics.take(tables.groups[first_rows]).updated({"rlnOpticsGroup": numbers})
    optics = optics.updated({label: rows[label][first_rows] for label in moved_labels})
    if NAME_LABEL not in optics:
        optics = optics.updated({NAME_LABEL: [f"opticsGroup{number}" for number in numbers]})
    if "rlnImagePixelSize" not in optics:
        optics = optics.updated({"rlnImagePixelSize": pixel_sizes_angstrom[first_rows]})
    optics = optics.updated({"rlnImageSize": boxes[first_rows], "rlnImageDimensionality": 2})
    optics = rename_clashing_groups(optics, warnings)

    rows = rows.without(*moved_labels, "rlnMagnification", "rlnDetectorPixelSize")
    rows = rows.updated({"rlnOpticsGroup": optics["rlnOpticsGroup"][groups]})
    return ParticleTables(replace(rows, looped=True), optics, groups, tables.general)


def _split_groups(groups: np.ndarray, keys: list[np.ndarray]) -> np.ndarray:
    """Split the (n,) groups until each of the (n,) `keys` has one value in each. They count from 0."""
    for key in keys:
        first_rows, value_numbers = find_distinct(key)
        value_count = len(first_rows)
        if value_count > 1:
            _, groups = np.unique(groups * value_count + value_numbers, return_inverse=True)
    return groups
