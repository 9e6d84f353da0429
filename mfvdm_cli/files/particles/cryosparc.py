"""Reading cryoSPARC's .cs tables, and joining them with their passthrough files.

A .cs file is a NumPy array of records, one for each particle, with fields such as `blob/path`. A job writes
the fields that it computed into its own file, and those that it only handed on into a passthrough file. The
field `uid` identifies a particle in both.
"""

import shlex
import warnings as python_warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import convert_to_text
from mfvdm_cli.files.limits import MAX_CS_HEADER_BYTES, MAX_TABLE_BYTES
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.cryosparc_columns import (
    FIELD_TYPES,
    Fields,
    convert_to_relion_rows,
    has_expected_type,
)
from mfvdm_cli.files.particles.foreign import refuse_foreign_format
from mfvdm_cli.files.particles.side_files import list_passthrough_files
from mfvdm_cli.files.particles.tables import ParticleTables, check_count, make_tables_without_optics
from mfvdm_cli.parallel import cut_into_blocks

# The first bytes of a .cs file in NumPy's format, which is read, and in cryoSPARC's compressed formats.
NUMPY_MAGIC = b"\x93NUMPY"
COMPRESSED_MAGICS = (b"\x94CSDAT", b"\x95CSDAT")
# A NumPy file starts with its mark, its version and the length of its header, which take up to so many bytes.
_PREAMBLE_BYTES = 12
# Records can be kilobytes wide and only a few fields are needed, so they are read in pieces of this size.
_BYTES_AT_ONCE = 2**24


def read_cs_tables(
    path: Path, passthrough: tuple[str, ...], needs_ctf: bool, warnings: list[str]
) -> ParticleTables:
    """Read the particles of a .cs file as tables with RELION's columns.

    Missing fields come from the files named in `passthrough`, or else from the passthrough files beside
    `path`. With `needs_ctf`, a lack of CTF fields is reported.
    """
    own_fields = _read_fields(path)
    fields = own_fields
    if passthrough:
        for other in list_passthrough_files(path, passthrough):
            fields = _join_on_uid(fields, path, _read_fields(other), other)
    else:
        fields = _join_files_beside(fields, path, needs_ctf, warnings)
    for name in ("blob/path", "blob/idx"):
        if name not in fields:
            raise MfvdmError(
                f"{path} has no {name} field, so it names no images. Give the job's particles file, and "
                "with --passthrough the file that has the rest."
            )
    if needs_ctf and "ctf/df1_A" not in fields:
        warnings.append(f"{path.name} has no CTF fields. If a file has them, give it with --passthrough.")
    has_both_signs = "blob/sign" in fields and np.ptp(np.sign(fields["blob/sign"])) == 2
    if has_both_signs:
        warnings.append("blob/sign differs between particles: some may have the opposite contrast.")
    rows = convert_to_relion_rows(fields, own_fields.keys(), str(path), warnings)
    return make_tables_without_optics(rows)


def map_records(path: Path) -> np.ndarray:
    """Map a .cs file's records, with all their fields, into memory. They are read only as they are used."""
    with open_regular_file(path, MAX_TABLE_BYTES) as stream:
        dtype, count, offset_bytes = _read_record_layout(path, stream.read(_PREAMBLE_BYTES))
        if count == 0:
            return np.empty(0, dtype)
        return np.memmap(path, dtype, "r", offset_bytes, count)


def name_converted_file(compressed: Path) -> Path:
    """Give the name under which users are advised to save a compressed .cs file in NumPy's format."""
    return compressed.with_name(f"{compressed.stem}_plain.cs")


def _read_fields(path: Path) -> Fields:
    """Read those fields of a .cs file that mfvdm uses, and check their types."""
    with open_regular_file(path, MAX_TABLE_BYTES) as stream:
        dtype, count, offset_bytes = _read_record_layout(path, stream.read(_PREAMBLE_BYTES))
        check_count(count, path)
        names = [name for name in dtype.names or () if name in FIELD_TYPES]
        for name in names:
            if not has_expected_type(name, dtype[name]):
                raise MfvdmError(f"{path}: {name} has the type {dtype[name]}. Export the particles again.")
        fields = {name: np.empty(count, dtype[name]) for name in names}
        stream.seek(offset_bytes)
        records_at_once = max(_BYTES_AT_ONCE // dtype.itemsize, 1)
        for rows in cut_into_blocks(count, records_at_once):
            records = np.frombuffer(stream.read((rows.stop - rows.start) * dtype.itemsize), dtype)
            for name in names:
                fields[name][rows] = records[name]
    return fields


def _read_record_layout(path: Path, start: bytes) -> tuple[np.dtype, int, int]:
    """Return the type of the file's records, their number, and the offset of the first in bytes.

    `start` holds the file's first bytes. Anything but a table in NumPy's format is refused.
    """
    if start.startswith(COMPRESSED_MAGICS):
        names = str(path), str(name_converted_file(path))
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
    # Version 1 of the format gives the header's length in two bytes, and later versions in four.
    is_version_1 = start[6:7] == b"\1"
    header_bytes = int.from_bytes(start[8:10] if is_version_1 else start[8:12], "little")
    if header_bytes > MAX_CS_HEADER_BYTES:
        raise MfvdmError(f"{path} claims a header of {header_bytes:,} bytes: it is damaged. Export it again.")
    try:
        with python_warnings.catch_warnings(action="ignore"):
            records = np.load(path, "r", allow_pickle=False, max_header_size=MAX_CS_HEADER_BYTES)
    except (ValueError, TypeError, OverflowError, SyntaxError, TokenError, RecursionError) as error:
        if "objects" in str(error):
            fault = "holds Python objects, which are never loaded"
        else:
            fault = "is damaged or cut short"
        raise MfvdmError(f"{path} {fault}. Export it again.") from error
    if not records.dtype.names or records.ndim != 1 or not records.dtype.itemsize:
        raise MfvdmError(f"{path} holds a plain array, not a table of particles. Give a .cs file.")
    return records.dtype, len(records), records.offset


def _join_on_uid(fields: Fields, path: Path, other: Fields, other_path: Path) -> Fields:
    """Add to `fields` those that only `other` has. Every particle must be in `other` exactly once."""
    for table, table_path in ((fields, path), (other, other_path)):
        if "uid" not in table:
            raise MfvdmError(f"{table_path} has no uid field, on which files are joined. Export it again.")
    uids = fields["uid"].astype(np.uint64)
    other_uids = other["uid"].astype(np.uint64)
    order = np.argsort(other_uids, kind="stable")
    repeated_rows = order[1:][np.diff(other_uids[order]) == 0]
    if len(repeated_rows):
        row = repeated_rows[0]
        raise MfvdmError(f"{other_path}, row {row + 1}: uid {other_uids[row]} comes twice. Export it again.")
    other_rows = order[np.searchsorted(other_uids[order], uids).clip(max=len(order) - 1)]
    is_absent = other_uids[other_rows] != uids
    if is_absent.any():
        row = is_absent.argmax()
        raise MfvdmError(
            f"{path}, row {row + 1}: uid {uids[row]} is not in {other_path}, which "
            f"lacks {is_absent.sum():,} of the particles. Give the same job's file with --passthrough."
        )
    added = {name: values[other_rows] for name, values in other.items() if name not in fields}
    return added | fields


def _join_files_beside(fields: Fields, path: Path, needs_ctf: bool, warnings: list[str]) -> Fields:
    """Join those passthrough files beside `path` that cover all its particles. They must agree.

    A file that cannot be joined may belong to another output of the job. It is an error only if it might have
    supplied a needed field that no other file has.
    """
    needed = {"blob/path", "ctf/df1_A"} if needs_ctf else {"blob/path"}
    joined = dict(fields)
    file_of_field: dict[str, Path] = {}
    failures = []
    for sibling in list_passthrough_files(path):
        sibling_fields: Fields = {}
        try:
            sibling_fields = _read_fields(sibling)
            extended = _join_on_uid(fields, path, sibling_fields, sibling)
        except MfvdmError as error:
            # A file that could not even be read might hold any of the needed fields.
            might_supply = needed & set(sibling_fields) if sibling_fields else needed
            failures.append((error, might_supply))
            continue
        for name, values in extended.items():
            if name in fields:
                continue
            if name in file_of_field and not np.array_equal(
                convert_to_text(values), convert_to_text(joined[name])
            ):
                raise MfvdmError(
                    f"{file_of_field[name]} and {sibling} differ in {name}. Choose with --passthrough."
                )
            joined[name] = values
            file_of_field.setdefault(name, sibling)
    for failure, might_supply in failures:
        if might_supply - set(joined):
            raise failure
    for used_file in dict.fromkeys(file_of_field.values()):
        warnings.append(f"Joined {used_file.name} on uid.")
    return joined
