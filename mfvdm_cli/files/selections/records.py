"""Finding the records that cryoSPARC has of a selection's particles."""

import hashlib
import operator
import os
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path, PurePosixPath

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table, as_text, distinct
from mfvdm_cli.files.particles.cryosparc import converted_path, mapped_records
from mfvdm_cli.files.particles.cryosparc_columns import Fields
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.side_files import passthrough_files
from mfvdm_cli.files.particles.stack_search import split_image_names

UID_LABEL = "cryosparcUid"
_EXPORT_MARK = b">"  # before a path that starts from the .cs file's folder, and not from the project's


@dataclass(frozen=True)
class RecordSource:
    """A .cs file of particles, with its passthrough files."""

    table: Path
    passthrough: tuple[str, ...] = ()  # by default, those beside it that have all its particles
    input_number: int | None = None  # the mfvdmInput of its rows, where that is known

    @property
    def files(self) -> list[Path]:
        return [self.table, *passthrough_files(self.table, self.passthrough)]


class _RecordFile:
    """The records of one .cs file, matched to the n rows of a selection by uid."""

    def __init__(self, path: Path, uids: np.ndarray) -> None:
        self.path = path
        self.records = mapped_records(path)
        self.names = self.records.dtype.names or ()
        self.uids = self.records["uid"].astype(np.uint64) if "uid" in self.names else np.zeros(0, np.uint64)
        order = np.argsort(self.uids)
        first, last = (np.searchsorted(self.uids[order], uids, side) for side in ("left", "right"))
        self.counts = last - first  # (n,) how many records have each row's uid
        self._places = np.append(order, 0)[first]

    def of(self, rows: np.ndarray) -> np.ndarray:
        """Give the records of these rows, all of which the file must have."""
        if len(repeated := rows[self.counts[rows] > 1]):
            uid = self.uids[self._places[repeated[0]]]
            raise MfvdmError(
                f"{self.path} has the uid {uid} more than once, so its records cannot be told apart. "
                "Export the particles again, or write a .star file."
            )
        return self.records[self._places[rows]]


def own_records(rows: Table, sources: Sequence[RecordSource], folder: Path, warnings: list[str]) -> Fields:
    """Gather every field that the `sources` have for all of `rows`, for a file in `folder`.

    Sources may share uids, as two extractions of the same picks do. Each row then takes the records of the
    source that it came from.
    """
    rows.refuse(~np.strings.isdigit(rows[UID_LABEL]), UID_LABEL, "so it did not come from a .cs file.")
    uids = rows[UID_LABEL].astype(np.uint64)
    opened = [_open_source(source, uids, warnings) for source in sources]
    parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}
    for files, is_own in zip(opened, _own_rows(rows, sources, opened), strict=True):
        for file in files:
            if len(held := np.flatnonzero(is_own & (file.counts > 0))):
                records = file.of(held)
                for name in file.names:
                    values = _leading_from(folder, records[name], file.path.parent)
                    parts.setdefault(name, []).append((held, values))
    fields = {name: joined for name in parts if (joined := _joined(parts[name], len(uids))) is not None}
    if "blob/path" not in fields:
        names = ", ".join(str(file.path) for files in opened for file in files)
        raise MfvdmError(
            f"Not all of the particles have a record with an image in {names}. "
            "Name each .cs file that was classified, and its passthrough file, with --records."
        )
    fields.pop("uid")
    return {"uid": _unique_uids(uids, warnings)} | fields


def _open_source(source: RecordSource, uids: np.ndarray, warnings: list[str]) -> list[_RecordFile]:
    """Open a source's files. Of those that only lie beside it, skip any that the run had to skip too."""
    if source.passthrough:
        return [_RecordFile(path, uids) for path in source.files]
    files = [_RecordFile(source.table, uids)]
    faults = []
    for path in passthrough_files(source.table):
        try:
            sibling = _RecordFile(path, uids)
        except MfvdmError as fault:
            if not converted_path(path).is_file():
                faults.append(fault)
            continue
        if np.isin(files[0].uids, sibling.uids).all():
            files.append(sibling)
    if faults and not any("blob/path" in file.names for file in files):
        raise faults[0]
    warnings.extend(f"The fields of a passthrough file are left out. {fault}" for fault in faults)
    return files


def _own_rows(rows: Table, sources: Sequence[RecordSource], opened: list[list[_RecordFile]]) -> np.ndarray:
    """Mark, as (sources, n) bool, the rows for which each source may speak."""
    if len(sources) == 1:
        return np.ones((1, len(rows)), bool)
    inputs = rows.integers(INPUT_LABEL) if INPUT_LABEL in rows else np.zeros(len(rows), int)
    if inputs.all() and all(source.input_number for source in sources):
        return np.array([inputs == source.input_number for source in sources])
    # Files that the user names come in any order, so each row goes to those that name its image best.
    likeness = np.array([_image_likeness(rows, files) for files in opened])
    is_best = (likeness == likeness.max(axis=0)) & (likeness >= 0)
    # Several may name the same image, as jobs before and after a CTF refinement do. The defocus then
    # decides, and failing that, the files are taken to be in the order of the inputs.
    has_same_defocus = np.array([_has_same_defocus(rows, files) for files in opened])
    is_in_place = inputs == np.arange(1, len(sources) + 1)[:, None]
    for is_preferred in has_same_defocus, is_in_place:
        narrowed = is_best & is_preferred
        is_best = np.where(narrowed.any(axis=0), narrowed, is_best)
    only_adds_fields = np.array([not _has_images(files) for files in opened])
    return is_best | only_adds_fields[:, None]


def _has_images(files: list[_RecordFile]) -> bool:
    return any("blob/path" in file.names and "blob/idx" in file.names for file in files)


def _image_likeness(rows: Table, files: list[_RecordFile]) -> np.ndarray:
    """Measure how well a source's records name each row's image.

    The (n,) values count the parts at the end of the two paths that are equal. They are 0 where the indices
    differ, and -1 where the source has no image for the row's uid.
    """
    likeness = np.full(len(rows), -1)
    file = next((file for file in files if _has_images([file])), None)
    if file is None or not len(held := np.flatnonzero(file.counts)):
        return likeness
    records = file.of(held)
    names = split_image_names(rows.take(held))
    paths = as_text(records["blob/path"])
    firsts, pairs = distinct(distinct(paths)[1] * len(names.stacks) + names.stack_numbers)
    shared = [_shared_parts(names.stacks[names.stack_numbers[row]], paths[row]) for row in firsts]
    is_same_index = records["blob/idx"].astype(np.int64) + 1 == names.indices
    likeness[held] = np.where(is_same_index, np.array(shared)[pairs], 0)
    return likeness


def _has_same_defocus(rows: Table, files: list[_RecordFile]) -> np.ndarray:
    """Mark the (n,) rows whose defocus is that of the source's record."""
    is_same = np.zeros(len(rows), bool)
    file = next((file for file in files if "ctf/df1_A" in file.names), None)
    if file is not None and "rlnDefocusU" in rows:
        held = np.flatnonzero(file.counts)
        is_same[held] = np.isclose(file.of(held)["ctf/df1_A"], rows.numbers("rlnDefocusU")[held], rtol=1e-6)
    return is_same


def _shared_parts(stack_name: str, blob_path: bytes) -> int:
    """Count the parts at the end of two paths that are equal, whatever the stack's extension."""
    paths = stack_name, os.fsdecode(blob_path.removeprefix(_EXPORT_MARK))
    ours, theirs = (reversed(PurePosixPath(os.path.splitext(path)[0]).parts) for path in paths)
    return len(list(takewhile(bool, map(operator.eq, ours, theirs))))


def _unique_uids(uids: np.ndarray, warnings: list[str]) -> np.ndarray:
    """Replace each uid that an earlier row has, since cryoSPARC joins its tables on the uid."""
    is_repeat = np.ones(len(uids), bool)
    is_repeat[np.unique(uids, return_index=True)[1]] = False
    if not is_repeat.any():
        return uids
    warnings.append(
        f"{is_repeat.sum():,} particles have the uid of an earlier one, and get new uids for cryoSPARC. "
        "If they are the same molecules twice, add --drop-doubles."
    )
    # Seeded by the uids, so that one selection always gives one file.
    rng = np.random.default_rng(list(hashlib.sha256(uids.tobytes()).digest()))
    unique = uids.copy()
    unique[is_repeat] = rng.integers(2**64, size=is_repeat.sum(), dtype=np.uint64)
    return unique


def _joined(parts: list[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray | None:
    """Join some rows' values from each part into (count, ...). Earlier parts win; None if a row has none."""
    shape = parts[0][1].shape[1:]
    parts = [part for part in parts if part[1].shape[1:] == shape]
    whole = np.zeros((count, *shape), np.result_type(*(values for _, values in parts)))
    filled = np.zeros(count, bool)
    for rows, values in reversed(parts):
        whole[rows] = values
        filled[rows] = True
    return whole if filled.all() else None


def _leading_from(folder: Path, values: np.ndarray, old_folder: Path) -> np.ndarray:
    """An exported file's paths, as seen from another folder. Other values stay."""
    if values.dtype.kind != "S" or values.ndim > 1 or not np.strings.startswith(values, _EXPORT_MARK).any():
        return values
    way = os.path.relpath(old_folder.resolve(), folder.resolve())
    (first, numbers) = distinct(values)
    way_bytes = b"" if way == "." else os.fsencode(way)
    paths = [
        _EXPORT_MARK + os.path.join(way_bytes, path[1:]) if path.startswith(_EXPORT_MARK) else path
        for path in values[first].tolist()
    ]
    return as_text(np.array(paths))[numbers]
