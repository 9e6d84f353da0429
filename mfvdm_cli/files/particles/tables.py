"""The tables that describe particles: finding them in a STAR file, and bringing them to RELION 3.1's form."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.formats.table import Table, distinct
from mfvdm_cli.files.limits import MAX_PARTICLES
from mfvdm_cli.files.particles.optics_groups import NAME_LABEL, rename_clashing_groups
from mfvdm_cli.parallel import Mapper, serial_map

STAND_INS_LABEL = "mfvdmStandIns"  # label=value,... for optics columns filled only because RELION needs them
CTF_STATE_LABELS = ("rlnCtfDataArePhaseFlipped", "rlnCtfDataAreCtfPremultiplied", "rlnCtfDataAreCtfCorrected")
# Older files carry these on every row.
_OPTICS_LABELS = (
    "rlnOpticsGroupName rlnVoltage rlnSphericalAberration rlnAmplitudeContrast rlnImagePixelSize "
    "rlnImageSize rlnImageDimensionality rlnBeamTiltX rlnBeamTiltY rlnMagMat00 rlnMagMat01 rlnMagMat10 "
    f"rlnMagMat11 {' '.join(CTF_STATE_LABELS)}"
)
_OTHER_LABELS_READ = (
    "rlnImageName rlnOpticsGroup rlnDefocusU rlnDefocusV rlnDefocusAngle rlnPhaseShift rlnCtfBfactor "
    "rlnCtfScalefactor rlnOriginX rlnOriginY rlnOriginXAngst rlnOriginYAngst rlnMagnification "
    "rlnDetectorPixelSize rlnPixelSize rlnMicrographPixelSize rlnMicrographOriginalPixelSize rlnClassNumber "
    "rlnAngleRot rlnAngleTilt rlnAnglePsi"
)
_SPELLINGS = {label.lower(): label for label in f"{_OPTICS_LABELS} {_OTHER_LABELS_READ}".split()}
_INVISIBLE = "\xa0\udca0\u200b"  # spaces that come with text pasted from a web page
_TOMOGRAPHY_LABELS = ("rlnTomoName", "rlnTomoParticleName", "rlnTomoVisibleFrames")
_NO_TOMOGRAPHY = "This is tomography input; give 2D images, such as RELION's particles_for_class2d.star."


@dataclass(frozen=True)
class ParticleTables:
    """One row for each of n particles, and one for each optics group in use."""

    rows: Table
    optics: Table  # without columns where the file has no optics table
    groups: np.ndarray  # (n,) each particle's row in `optics`
    general: Table | None = None

    def __contains__(self, label: str) -> bool:
        return label in self.rows or label in self.optics

    def holder(self, label: str) -> Table:
        """The table that a value comes from: the particle's row wins over its optics group."""
        return self.optics if label in self.optics and label not in self.rows else self.rows

    def numbers(self, label: str, default: float | None = None) -> np.ndarray:
        """(n,) float64, one value a particle."""
        if default is not None and label not in self:
            return np.full(len(self.rows), default, np.float64)
        values = self.holder(label).numbers(label)
        return values if label in self.rows else values[self.groups]

    def flags(self, label: str) -> np.ndarray:
        """(n,) bool, False where there is no such column."""
        if label not in self:
            return np.zeros(len(self.rows), bool)
        values = self.holder(label).flags(label)
        return values if label in self.rows else values[self.groups]

    def refuse(self, bad: np.ndarray, label: str, fault_and_fix: str) -> None:
        """Raise for the first particle marked in (n,) `bad`, naming the row that holds its value."""
        if bad.any() and label not in self.rows:
            bad = np.arange(len(self.optics)) == self.groups[bad.argmax()]
        self.holder(label).refuse(bad, label, fault_and_fix)

    def blocks(self) -> dict[str, Table]:
        """The blocks of a STAR file that holds these tables."""
        general = {} if self.general is None else {"general": self.general}
        return general | {"optics": self.optics, "particles": self.rows}


def without_optics(rows: Table) -> ParticleTables:
    """The tables of a file that has everything on the particles' rows."""
    return ParticleTables(rows, Table({}), np.zeros(len(rows), np.intp))


def without_stand_ins(tables: ParticleTables) -> ParticleTables:
    """Forget the values that an earlier result of ours had to make up, unless they were corrected since."""
    rows = tables.rows
    optics = tables.optics
    if STAND_INS_LABEL not in optics:
        return tables
    for entry in sorted(set(",".join(optics.texts(STAND_INS_LABEL)).split(","))):
        label, _, value = entry.partition("=")
        if label in optics and value in (f"{number:g}" for number in optics.numbers(label)):
            if label == "rlnImagePixelSize":
                rows = with_origins_in_pixels(rows, optics.numbers(label)[tables.groups])
            optics = optics.without(label)
    return replace(tables, rows=rows, optics=optics.without(STAND_INS_LABEL))


def with_origins_in_pixels(rows: Table, pixel_sizes_angstrom: np.ndarray) -> Table:
    """Origins as RELION 3.0 has them, which stay right when the pixel size is replaced."""
    for label in ("rlnOriginX", "rlnOriginY"):
        if (old := f"{label}Angst") in rows:
            rows = rows.updated({label: rows.numbers(old) / pixel_sizes_angstrom}).without(old)
    return rows


def check_count(count: int, path: Path) -> None:
    if count == 0:
        raise MfvdmError(f"{path} lists no particles. Give a file that does.")
    if count > MAX_PARTICLES:
        raise MfvdmError(f"{path} has {count:,} particles; the limit is {MAX_PARTICLES:,}. Split it.")


def read_particle_tables(path: Path, mapper: Mapper = serial_map) -> ParticleTables:
    """Find the tables by their columns, whatever their blocks are called and in whatever order."""
    blocks = {name: _respelled(table) for name, table in read_star(path, mapper).items()}
    for table in blocks.values():
        _refuse_tomography(table)
    with_images = [table for table in blocks.values() if "rlnImageName" in table]
    if not with_images:
        raise MfvdmError(
            f"{path} has no rlnImageName column in its blocks ({', '.join(list(blocks)[:5])}). "
            "Give the particles.star of an extraction, or a run_data.star."
        )
    rows = _only(with_images, "particles")
    check_count(len(rows), path)
    _refuse_tilt_images(rows)
    general = blocks.get("general")
    general = None if general is None or general.looped or general is rows else general
    with_groups = [t for t in blocks.values() if "rlnImageName" not in t and len(t) and _is_optics(t)]
    if not with_groups:
        return replace(without_optics(rows), general=general)
    optics = replace(_only(with_groups, "optics"), looped=True)
    used, groups = np.unique(_optics_rows(rows, optics), return_inverse=True)
    return ParticleTables(rows, optics.take(used), groups, general)


def _respelled(table: Table) -> Table:
    """STAR labels ignore case, and a defocus passed over for its spelling would be a silent misread."""
    labels = [_SPELLINGS.get(label.strip(_INVISIBLE).lower(), label) for label in table.columns]
    if len(set(labels)) < len(labels):
        raise MfvdmError(f"{table.source} has the label {max(labels, key=labels.count)} twice. Remove one.")
    return replace(table, columns=dict(zip(labels, table.columns.values(), strict=True)))


def _is_optics(table: Table) -> bool:
    describes_images = any(label in table for label in ["rlnOpticsGroup", *_OPTICS_LABELS.split()])
    return describes_images and "rlnMicrographName" not in table


def _only(tables: list[Table], kind: str) -> Table:
    filled = [table for table in tables if len(table)] or tables[:1]
    if len(filled) > 1:
        raise MfvdmError(
            f"There are two {kind} tables: {filled[0].place(0)} and {filled[1].place(0)}. Remove one, or "
            "join the files they came from with relion_star_handler --combine."
        )
    return filled[0]


def _refuse_tomography(table: Table) -> None:
    """RELION 5's particles_for_class2d.star keeps a tomogram's columns, but names one 2D image a row."""
    if label := next((label for label in _TOMOGRAPHY_LABELS if label in table), None):
        names = table.columns.get("rlnImageName", np.zeros(len(table), "S1"))
        fault = f"and the row names no single image of a stack. {_NO_TOMOGRAPHY}"
        table.refuse(np.strings.find(names, b"@") < 1, label, fault)
    if (label := "rlnTomoSubTomosAre2DStacks") in table:
        table.refuse(table.flags(label), label, f"so particles are tilt stacks. {_NO_TOMOGRAPHY}")
    if (label := "rlnImageDimensionality") in table:
        table.refuse(table.integers(label) == 3, label, f"so particles are volumes. {_NO_TOMOGRAPHY}")


def _refuse_tilt_images(rows: Table) -> None:
    """Warp's particle series have no tomography label: a group is a molecule, with a row for each tilt.

    RELION's groups hold whole micrographs, so there no micrograph is shared between groups.
    """
    if not all(label in rows for label in ("rlnGroupName", "rlnMicrographName", "rlnCtfScalefactor")):
        return
    (groups, group_numbers), (tilts, tilt_numbers) = (
        distinct(rows[label]) for label in ("rlnGroupName", "rlnMicrographName")
    )
    is_series = 3 * len(groups) <= len(rows) and len(tilts) < len(rows)
    if is_series and np.diff(np.sort(group_numbers * len(tilts) + tilt_numbers)).all():
        raise MfvdmError(
            f"{rows.source} lists the tilt images of {len(groups):,} particles, as Warp exports a particle "
            f"series: each rlnGroupName comes once on each of several micrographs. {_NO_TOMOGRAPHY} "
            "To classify the tilts as separate particles anyway, remove the rlnGroupName column."
        )


def _optics_rows(rows: Table, optics: Table) -> np.ndarray:
    label = "rlnOpticsGroup"
    if len(optics) == 1 and not (label in rows and label in optics):
        return np.zeros(len(rows), np.intp)
    defined = optics.integers(label)
    wanted = rows.integers(label)
    first, number = distinct(defined)
    optics.refuse(first[number] != np.arange(len(optics)), label, "as on an earlier row. Renumber it.")
    order = np.argsort(defined)
    found = order[np.searchsorted(defined[order], wanted).clip(max=len(order) - 1)]
    rows.refuse(defined[found] != wanted, label, "which the optics table lacks. Add that group to it.")
    return found


def regrouped(
    tables: ParticleTables, pixel_sizes_angstrom: np.ndarray, boxes: np.ndarray, warnings: list[str]
) -> ParticleTables:
    """Tables with the microscope's values in optics groups numbered from 1, each of one box and pixel size.

    A group is split where its particles differ, and its first part keeps the name. Every other column
    keeps its text.
    """
    rows = tables.rows
    # A row's state wins here, and RELION reads it only from the optics table.
    optics = tables.optics.without(*(label for label in CTF_STATE_LABELS if label in rows))
    moved = [label for label in _OPTICS_LABELS.split() if label in rows and label not in optics]
    keys = [pixel_sizes_angstrom, boxes, *(rows[label] for label in moved)]
    if "rlnOpticsGroup" in rows and not optics.columns:
        keys.append(rows["rlnOpticsGroup"])
    groups = tables.groups
    for key in keys:
        first, numbers = distinct(key)
        if len(first) > 1:
            groups = np.unique(groups * len(first) + numbers, return_inverse=True)[1]
    first = np.unique(groups, return_index=True)[1]
    numbers = np.arange(1, len(first) + 1)
    optics = optics.take(tables.groups[first]).updated({"rlnOpticsGroup": numbers})
    optics = optics.updated({label: rows[label][first] for label in moved})
    if NAME_LABEL not in optics:
        optics = optics.updated({NAME_LABEL: [f"opticsGroup{number}" for number in numbers]})
    if "rlnImagePixelSize" not in optics:
        optics = optics.updated({"rlnImagePixelSize": pixel_sizes_angstrom[first]})
    optics = optics.updated({"rlnImageSize": boxes[first], "rlnImageDimensionality": 2})
    optics = rename_clashing_groups(optics, warnings)
    rows = rows.without(*moved, "rlnMagnification", "rlnDetectorPixelSize")
    rows = replace(rows.updated({"rlnOpticsGroup": optics["rlnOpticsGroup"][groups]}), looped=True)
    return ParticleTables(rows, optics, groups, tables.general)
