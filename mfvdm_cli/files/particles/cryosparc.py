"""Reading cryoSPARC's .cs tables, and joining them with their passthrough files."""

import shlex
import warnings as python_warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import as_text
from mfvdm_cli.files.limits import MAX_CS_HEADER_BYTES, MAX_TABLE_BYTES
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.cryosparc_columns import FORMS, Fields, has_form, relion_rows
from mfvdm_cli.files.particles.foreign import refuse_foreign_format
from mfvdm_cli.files.particles.side_files import passthrough_files
from mfvdm_cli.files.particles.tables import ParticleTables, check_count, without_optics
from mfvdm_cli.parallel import blocks

NUMPY_MAGIC = b"\x93NUMPY"
COMPRESSED_MAGICS = (b"\x94CSDAT", b"\x95CSDAT")


def read_cs_tables(
    path: Path, passthrough: tuple[str, ...], needs_ctf: bool, warnings: list[str]
) -> ParticleTables:
    """The particles of a .cs file, completed from the given passthrough files or from those beside it."""
    fields = own_fields = _read_fields(path)
    if passthrough:
        for other in passthrough_files(path, passthrough):
            fields = _joined(fields, path, _read_fields(other), other)
    else:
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
    return without_optics(relion_rows(fields, own_fields.keys(), str(path), warnings))


def mapped_records(path: Path) -> np.ndarray:
    """The file's records with all their fields, read only as they are used."""
    with opened(path, MAX_TABLE_BYTES) as stream:
        dtype, count, offset_bytes = _record_layout(path, stream.read(12))
        return np.memmap(path, dtype, "r", offset_bytes, count) if count else np.empty(0, dtype)


def converted_path(compressed: Path) -> Path:
    """Give the name under which users are advised to save a compressed .cs file in NumPy's format."""
    return compressed.with_name(f"{compressed.stem}_plain.cs")


def _read_fields(path: Path) -> Fields:
    with opened(path, MAX_TABLE_BYTES) as stream:
        dtype, count, offset_bytes = _record_layout(path, stream.read(12))
        check_count(count, path)
        names = [name for name in dtype.names or () if name in FORMS]
        for name in names:
            if not has_form(name, dtype[name]):
                raise MfvdmError(f"{path}: {name} has the type {dtype[name]}. Export the particles again.")
        fields = {name: np.empty(count, dtype[name]) for name in names}
        stream.seek(offset_bytes)
        for rows in blocks(count, max(2**24 // dtype.itemsize, 1)):  # records can be kilobytes wide
            records = np.frombuffer(stream.read((rows.stop - rows.start) * dtype.itemsize), dtype)
            for name in names:
                fields[name][rows] = records[name]
    return fields


def _record_layout(path: Path, start: bytes) -> tuple[np.dtype, int, int]:
    if start.startswith(COMPRESSED_MAGICS):
        names = str(path), str(converted_path(path))
        program = "import sys, cryosparc.dataset as d; d.Dataset.load(sys.argv[1]).save(sys.argv[2])"
        raise MfvdmError(
            f"{path} is in cryoSPARC's compressed format. With cryosparc-tools installed, this converts it: "
            + shlex.join(["python", "-c", program, *names])
        )
    if not start.startswith(NUMPY_MAGIC):
        refuse_foreign_format(path)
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
    wanted = fields["uid"].astype(np.uint64)
    offered = other["uid"].astype(np.uint64)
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
    needed = {"blob/path", "ctf/df1_A"} if needs_ctf else {"blob/path"}
    joined = dict(fields)
    sources = dict[str, Path]()
    faults = []
    for sibling in passthrough_files(path):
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
