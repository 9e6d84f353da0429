"""Finding cryoSPARC's own records of the selected particles, so that a selection can go back with all fields.

A record is one particle's entry in a .cs file. The selection's rows lead to their records by cryosparcUid.
"""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path, PurePosixPath

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table, convert_to_text, find_distinct, renumber
from mfvdm_cli.files.particles.cryosparc import map_records, name_converted_file
from mfvdm_cli.files.particles.cryosparc_columns import Fields
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.side_files import list_passthrough_files
from mfvdm_cli.files.particles.stack_search import split_image_names

UID_LABEL = "cryosparcUid"
# cryoSPARC puts this before a path that starts from the .cs file's folder, and not from the project's.
_EXPORT_MARK = b">"


@dataclass(frozen=True)
class RecordSource:
    """A .cs file of particles, with its passthrough files."""

    table: Path
    passthrough: tuple[str, ...] = ()  # If empty, those files beside it are used that have all its particles.
    input_number: int | None = None  # The mfvdmInput of the rows that came from it, if that is known.

    @property
    def files(self) -> list[Path]:
        """The table, and the passthrough files that are named or else lie beside it."""
        return [self.table, *list_passthrough_files(self.table, self.passthrough)]


class _RecordFile:
    """The records of one .cs file, matched by uid to the n rows of a selection."""

    def __init__(self, path: Path, row_uids: np.ndarray) -> None:
        self.path = path
        self.records = map_records(path)
        self.names = self.records.dtype.names or ()
        self.uids = self.records["uid"].astype(np.uint64) if "uid" in self.names else np.zeros(0, np.uint64)
        order = np.argsort(self.uids)
        first = np.searchsorted(self.uids[order], row_uids, "left")
        last = np.searchsorted(self.uids[order], row_uids, "right")
        # (n,) how many records have each row's uid.
        self.counts = last - first
        # (n,) each row's record, if it has one. The appended entry serves a uid beyond all of the file's.
        self._record_numbers = np.append(order, 0)[first]

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Return the records of these rows of the selection, all of which the file must have."""
        ambiguous_rows = rows[self.counts[rows] > 1]
        if len(ambiguous_rows):
            uid = self.uids[self._record_numbers[ambiguous_rows[0]]]
            raise MfvdmError(
                f"{self.path} has the uid {uid} more than once, so its records cannot be told apart. "
                "Export the particles again, or write a .star file."
            )
        return self.records[self._record_numbers[rows]]


def gather_own_records(
    rows: Table, sources: Sequence[RecordSource], folder: Path, warnings: list[str]
) -> Fields:
    """Gather every field that the `sources` have for all of `rows`, for a .cs file that will lie in `folder`.

    Sources may share uids, as two extractions of the same picks do. Each row then takes the records of the
    source that it came from.
    """
    rows.refuse(~np.strings.isdigit(rows[UID_LABEL]), UID_LABEL, "so it did not come from a .cs file.")
    uids = rows[UID_LABEL].astype(np.uint64)
    source_files = [_open_source(source, uids, warnings) for source in sources]
    # For each field, every file that has it adds a part: the rows that it covers, and their values.
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for files, is_own in zip(source_files, _assign_rows_to_sources(rows, sources, source_files), strict=True):
        for file in files:
            rows_in_file = np.flatnonzero(is_own & (file.counts > 0))
            if not len(rows_in_file):
                continue
            records = file.take(rows_in_file)
            for name in file.names:
                values = _rebase_paths(folder, records[name], file.path.parent)
                parts.setdefault(name, []).append((rows_in_file, values))
    fields = {}
    for name, field_parts in parts.items():
        joined = _join_parts(field_parts, len(uids))
        if joined is not None:
            fields[name] = joined
    if "blob/path" not in fields:
        paths = ", ".join(str(file.path) for file in chain.from_iterable(source_files))
        raise MfvdmError(
            f"Not all of the particles have a record with an image in {paths}. "
            "Name each .cs file that was classified, and its passthrough file, with --records."
        )
    fields.pop("uid")
    return {"uid": _make_uids_unique(uids, warnings)} | fields


def _open_source(source: RecordSource, uids: np.ndarray, warnings: list[str]) -> list[_RecordFile]:
    """Open a source's files. A passthrough file that the user did not name is skipped if it does not fit."""
    if source.passthrough:
        return [_RecordFile(path, uids) for path in source.files]
    files = [_RecordFile(source.table, uids)]
    faults = []
    for path in list_passthrough_files(source.table):
        try:
            sibling = _RecordFile(path, uids)
        except MfvdmError as fault:
            # A compressed file is no loss if its converted copy lies beside it.
            if not name_converted_file(path).is_file():
                faults.append(fault)
            continue
        if np.isin(files[0].uids, sibling.uids).all():
            files.append(sibling)
    if faults and not any("blob/path" in file.names for file in files):
        raise faults[0]
    warnings.extend(f"The fields of a passthrough file are left out. {fault}" for fault in faults)
    return files


def _assign_rows_to_sources(
    rows: Table, sources: Sequence[RecordSource], source_files: list[list[_RecordFile]]
) -> np.ndarray:
    """Mark, as (sources, n) bool, the rows that may take their records from each source."""
    if len(sources) == 1:
        return np.ones((1, len(rows)), bool)
    inputs = rows.integers(INPUT_LABEL) if INPUT_LABEL in rows else np.zeros(len(rows), int)
    if inputs.all() and all(source.input_number for source in sources):
        return np.array([inputs == source.input_number for source in sources])
    # Files that the user names come in any order, so each row goes to those that name its image best.
    agreement = np.array([_measure_name_agreement(rows, files) for files in source_files])
    is_best = (agreement == agreement.max(axis=0)) & (agreement >= 0)
    # Several may name the same image, as jobs before and after a CTF refinement do. The defocus then
    # decides, and failing that, the files are taken to be in the order of the inputs.
    has_same_defocus = np.array([_has_same_defocus(rows, files) for files in source_files])
    is_at_input_position = inputs == np.arange(1, len(sources) + 1)[:, None]
    for is_preferred in has_same_defocus, is_at_input_position:
        narrowed = is_best & is_preferred
        is_best = np.where(narrowed.any(axis=0), narrowed, is_best)
    # A source without images cannot be told from the others, so it may add its fields to any row.
    only_adds_fields = np.array([not _has_images(files) for files in source_files])
    return is_best | only_adds_fields[:, None]


def _has_images(files: list[_RecordFile]) -> bool:
    return any("blob/path" in file.names and "blob/idx" in file.names for file in files)


def _measure_name_agreement(rows: Table, files: list[_RecordFile]) -> np.ndarray:
    """Measure how well a source's records name each row's image.

    The (n,) values count the parts at the end of the two paths that are equal. They are 0 where the indices
    differ, and -1 where the source has no image for the row's uid.
    """
    agreement = np.full(len(rows), -1)
    file = next((file for file in files if _has_images([file])), None)
    if file is None or not file.counts.any():
        return agreement
    rows_in_file = np.flatnonzero(file.counts)
    records = file.take(rows_in_file)
    names = split_image_names(rows.take(rows_in_file))
    paths = convert_to_text(records["blob/path"])
    # Each pair of a record's path and a row's stack is compared only once.
    first_rows, pair_numbers = find_distinct(renumber(paths) * len(names.stacks) + names.stack_numbers)
    shared = [_count_shared_parts(names.stacks[names.stack_numbers[row]], paths[row]) for row in first_rows]
    is_same_index = records["blob/idx"].astype(np.int64) + 1 == names.indices
    agreement[rows_in_file] = np.where(is_same_index, np.array(shared)[pair_numbers], 0)
    return agreement


def _has_same_defocus(rows: Table, files: list[_RecordFile]) -> np.ndarray:
    """Mark the (n,) rows whose defocus is that of the source's record."""
    is_same = np.zeros(len(rows), bool)
    file = next((file for file in files if "ctf/df1_A" in file.names), None)
    if file is not None and "rlnDefocusU" in rows:
        rows_in_file = np.flatnonzero(file.counts)
        recorded = file.take(rows_in_file)["ctf/df1_A"]
        is_same[rows_in_file] = np.isclose(recorded, rows.numbers("rlnDefocusU")[rows_in_file], rtol=1e-6)
    return is_same


def _count_shared_parts(stack_name: str, blob_path: bytes) -> int:
    """Count the parts at the end of two paths that are equal, whatever the stack's extension is."""
    record_name = os.fsdecode(blob_path.removeprefix(_EXPORT_MARK))
    row_parts = PurePosixPath(os.path.splitext(stack_name)[0]).parts
    record_parts = PurePosixPath(os.path.splitext(record_name)[0]).parts
    count = 0
    for row_part, record_part in zip(reversed(row_parts), reversed(record_parts), strict=False):
        if row_part != record_part:
            break
        count += 1
    return count


def _make_uids_unique(uids: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Replace each uid that an earlier row has, since cryoSPARC joins its tables on the uid."""
    is_repeat = np.ones(len(uids), bool)
    _, first_rows = np.unique(uids, return_index=True)
    is_repeat[first_rows] = False
    if not is_repeat.any():
        return uids
    warnings.append(
        f"{is_repeat.sum():,} particles have the uid of an earlier one, and get new uids for cryoSPARC. "
        "If they are the same molecules twice, add --drop-doubles."
    )
    # The uids seed the generator, so that the same selection always gives the same file.
    rng = np.random.default_rng(list(hashlib.sha256(uids.tobytes()).digest()))
    unique = uids.copy()
    unique[is_repeat] = rng.integers(2**64, size=is_repeat.sum(), dtype=np.uint64)
    return unique


def _join_parts(parts: list[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray | None:
    """Join the parts of one field, each a pair of rows and their values, into one (count, ...) array.

    Earlier parts win, and those of another shape than the first are ignored. Return None if a row has no
    value.
    """
    shape = parts[0][1].shape[1:]
    parts = [part for part in parts if part[1].shape[1:] == shape]
    whole = np.zeros((count, *shape), np.result_type(*(values for _, values in parts)))
    filled = np.zeros(count, bool)
    for rows, values in reversed(parts):
        whole[rows] = values
        filled[rows] = True
    return whole if filled.all() else None


def _rebase_paths(folder: Path, values: np.ndarray, old_folder: Path) -> np.ndarray:
    """Rewrite the paths that start from `old_folder` so that they start from `folder`.

    Only paths with the export mark do so. All other values, of any field, stay as they are.
    """
    if values.dtype.kind != "S" or values.ndim > 1 or not np.strings.startswith(values, _EXPORT_MARK).any():
        return values
    to_old_folder = os.path.relpath(old_folder.resolve(), folder.resolve())
    prefix = b"" if to_old_folder == "." else os.fsencode(to_old_folder)
    first_rows, path_numbers = find_distinct(values)
    paths = []
    for path in values[first_rows].tolist():
        if path.startswith(_EXPORT_MARK):
            path = _EXPORT_MARK + os.path.join(prefix, path.removeprefix(_EXPORT_MARK))
        paths.append(path)
    return convert_to_text(np.array(paths))[path_numbers]
