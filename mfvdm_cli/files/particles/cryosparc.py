"""cryoSPARC's .cs tables, turned into RELION's columns."""

import warnings as python_warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table, as_text, distinct
from mfvdm_cli.files.limits import MAX_CS_HEADER_BYTES, MAX_TABLE_BYTES
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.tables import ParticleTables, check_count, without_optics
from mfvdm_cli.parallel import blocks

Fields = dict[str, np.ndarray]

NUMPY_MAGIC = b"\x93NUMPY"
UID_LABEL = "cryosparcUid"
_LABELS = {
    "uid": UID_LABEL,
    "location/micrograph_path": "rlnMicrographName",
    "blob/psize_A": "rlnImagePixelSize",
    "ctf/accel_kv": "rlnVoltage",
    "ctf/cs_mm": "rlnSphericalAberration",
    "ctf/amp_contrast": "rlnAmplitudeContrast",
    "ctf/df1_A": "rlnDefocusU",
    "ctf/df2_A": "rlnDefocusV",
    "ctf/df_angle_rad": "rlnDefocusAngle",
    "ctf/phase_shift_rad": "rlnPhaseShift",
    "ctf/bfactor": "rlnCtfBfactor",
    "ctf/scale": "rlnCtfScalefactor",
    "filament/filament_uid": "cryosparcFilamentUid",
}
_ALIGNMENTS = ("alignments2D", "alignments3D")
# Each field that is read: its NumPy kinds and its shape.
_FORMS: dict[str, tuple[str, tuple[int, ...]]] = {
    **dict.fromkeys(_LABELS, ("fiu", ())),
    **dict.fromkeys(["uid", "blob/idx", "ctf/exp_group_id"], ("iu", ())),
    **dict.fromkeys(["blob/path", "location/micrograph_path"], ("SU", ())),
    **{f"{alignment}/shift": ("fiu", (2,)) for alignment in _ALIGNMENTS},
    **{f"{alignment}/psize_A": ("fiu", ()) for alignment in _ALIGNMENTS},
    "blob/shape": ("iu", (2,)),
    "blob/sign": ("fiu", ()),
}


def read_cs_tables(
    path: Path, passthrough: tuple[str, ...], needs_ctf: bool, warnings: list[str]
) -> ParticleTables:
    """The particles of a .cs file, completed from the given passthrough files or from those beside it."""
    fields = _read_fields(path)
    for name in passthrough:
        # A graph records these paths, and its project may have moved since.
        other = Path(name) if Path(name).exists() else path.parent / Path(name).name
        other = other if other.exists() else Path(name)
        fields = _joined(fields, path, _read_fields(other), other)
    if not passthrough:
        fields = _with_siblings(fields, path, needs_ctf, warnings)
    for name in ("blob/path", "blob/idx"):
        if name not in fields:
            raise MfvdmError(
                f"{path} has no {name} field, so it names no images. Give the job's particles file, and "
                "with --passthrough the file that has the rest."
            )
    if needs_ctf and "ctf/df1_A" not in fields:
        warnings.append(f"{path.name} has no CTF fields. If a file has them, give it with --passthrough.")
    if "blob/sign" in fields and np.ptp(np.sign(fields["blob/sign"])) == 2:
        warnings.append("blob/sign differs between particles: some may have the opposite contrast.")
    return without_optics(Table({k: as_text(v) for k, v in _relion_columns(fields).items()}, str(path)))


def _read_fields(path: Path) -> Fields:
    with opened(path, MAX_TABLE_BYTES) as stream:
        dtype, count, offset_bytes = _record_layout(path, stream.read(12))
        check_count(count, path)
        names = [name for name in dtype.names or () if name in _FORMS]
        for name in names:
            if dtype[name].base.kind not in _FORMS[name][0] or dtype[name].shape != _FORMS[name][1]:
                raise MfvdmError(f"{path}: {name} has the type {dtype[name]}. Export the particles again.")
        fields = {name: np.empty(count, dtype[name]) for name in names}
        stream.seek(offset_bytes)
        for rows in blocks(count, max(2**24 // dtype.itemsize, 1)):  # records can be kilobytes wide
            records = np.frombuffer(stream.read((rows.stop - rows.start) * dtype.itemsize), dtype)
            for name in names:
                fields[name][rows] = records[name]
    return fields


def _record_layout(path: Path, start: bytes) -> tuple[np.dtype, int, int]:
    if not start.startswith(NUMPY_MAGIC):
        raise MfvdmError(
            f"{path} does not start like a .cs file in NumPy's format. Export the particles from cryoSPARC."
        )
    header_bytes = int.from_bytes(start[8:10] if start[6:7] == b"\1" else start[8:12], "little")
    if header_bytes > MAX_CS_HEADER_BYTES:
        raise MfvdmError(f"{path} claims a header of {header_bytes:,} bytes: it is damaged. Export it again.")
    try:
        with python_warnings.catch_warnings(action="ignore"):
            records = np.load(path, "r", allow_pickle=False, max_header_size=MAX_CS_HEADER_BYTES)
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError, RecursionError) as error:
        fault = "holds Python objects, which are never loaded" if "objects" in str(error) else None
        raise MfvdmError(f"{path} {fault or 'is damaged or cut short'}. Export it again.") from error
    if not records.dtype.names or records.ndim != 1 or not records.dtype.itemsize:
        raise MfvdmError(f"{path} holds a plain array, not a table of particles. Give a .cs file.")
    return records.dtype, len(records), records.offset


def _joined(fields: Fields, path: Path, other: Fields, other_path: Path) -> Fields:
    """`fields`, with those that only `other` has, matched on uid."""
    for table, where in ((fields, path), (other, other_path)):
        if "uid" not in table:
            raise MfvdmError(f"{where} has no uid field, on which files are joined. Export it again.")
    wanted, offered = fields["uid"].astype(np.uint64), other["uid"].astype(np.uint64)
    order = np.argsort(offered, kind="stable")
    if len(repeats := order[1:][np.diff(offered[order]) == 0]):
        row = repeats[0]
        raise MfvdmError(f"{other_path}, row {row + 1}: uid {offered[row]} comes twice. Export it again.")
    rows = order[np.searchsorted(offered[order], wanted).clip(max=len(order) - 1)]
    if (absent := offered[rows] != wanted).any():
        raise MfvdmError(
            f"{path}, row {absent.argmax() + 1}: uid {wanted[absent.argmax()]} is not in {other_path}, which "
            f"lacks {absent.sum():,} of the particles. Give the same job's file with --passthrough."
        )
    return {name: values[rows] for name, values in other.items() if name not in fields} | fields


def _with_siblings(fields: Fields, path: Path, needs_ctf: bool, warnings: list[str]) -> Fields:
    """Join the passthrough files beside `path` that cover all its particles. They must agree."""
    siblings = [other for other in sorted(path.parent.glob("*passthrough*.cs")) if other.name != path.name]
    needed = {"blob/path", "ctf/df1_A"} if needs_ctf else {"blob/path"}
    joined, sources, faults = dict(fields), dict[str, Path](), []
    for sibling in siblings:
        other: Fields = {}
        try:
            other = _read_fields(sibling)
            extended = _joined(fields, path, other, sibling)
        except MfvdmError as fault:
            faults.append((fault, needed & set(other) if other else needed))
            continue
        for name in [name for name in extended if name not in fields]:
            if name in sources and not np.array_equal(as_text(extended[name]), as_text(joined[name])):
                raise MfvdmError(
                    f"{sources[name]} and {sibling} differ in {name}. Choose with --passthrough."
                )
            joined[name] = extended[name]
            sources.setdefault(name, sibling)
    for refusal, offered in faults:
        if offered - set(joined):
            raise refusal
    warnings.extend(f"Joined {source.name} on uid." for source in dict.fromkeys(sources.values()))
    return joined


def _relion_columns(fields: Fields) -> Fields:
    numbers = np.strings.zfill(as_text(fields["blob/idx"].astype(np.int64) + 1), 6)
    columns = {"rlnImageName": numbers + b"@" + _paths(fields["blob/path"])}
    for name, label in _LABELS.items():
        if name in fields:
            convert = _paths if name.endswith("path") else np.degrees if name.endswith("_rad") else np.asarray
            columns[label] = convert(fields[name])
    if "blob/shape" in fields:
        columns["rlnImageSize"] = fields["blob/shape"][:, 0]
    if "ctf/exp_group_id" in fields:
        columns["rlnOpticsGroupName"] = b"opticsGroup" + as_text(fields["ctf/exp_group_id"].astype(int) + 1)
    for alignment in _ALIGNMENTS:
        own_size = fields.get("blob/psize_A", np.ones(len(numbers)))
        if (shifts := fields.get(f"{alignment}/shift")) is not None:
            sizes = fields.get(f"{alignment}/psize_A", own_size)
            origins = (shifts * np.where(sizes > 0, sizes, own_size)[:, None]).astype(np.float32)
            columns["rlnOriginXAngst"], columns["rlnOriginYAngst"] = origins.T
            break
    return columns


def _paths(values: np.ndarray) -> np.ndarray:
    """Without the > that an export puts in front."""
    first, numbers = distinct(values)
    return np.array([path.removeprefix(b">") for path in as_text(values[first]).tolist()], "S")[numbers]
