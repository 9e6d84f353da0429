"""A table whose values stay the text that the file had, until numbers are asked for."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.decimals import plain_numbers, plain_text


def as_text(values: Any) -> np.ndarray:
    """(n,) bytes from numbers, flags or strings. Floats keep every digit of their own precision."""
    array = np.atleast_1d(np.asarray(values))
    if array.dtype.kind == "S":
        return array
    if array.dtype.kind in "UOT":
        return np.array([os.fsencode(str(value)) for value in array.tolist()], "S")
    if len(array) > 1 and (array == array[0]).all() and (np.signbit(array) == np.signbit(array[0])).all():
        return np.repeat(as_text(array[:1]), len(array))
    array = array.astype(np.uint8) if array.dtype.kind == "b" else array
    if (text := plain_text(array)) is None:
        text = array.astype("S")
    return text.astype(f"S{np.strings.str_len(text).max(initial=1)}")


def shown(value: bytes) -> str:
    """A value from a file, fit for a message."""
    text = value.decode(errors="replace")
    return repr(text if len(text) <= 120 else text[:120] + "...")


@dataclass(frozen=True)
class Table:
    """Columns of equal length, as (n,) bytes arrays, under their labels without the leading underscore."""

    columns: dict[str, np.ndarray]
    source: str = ""  # the file and block, for messages
    looped: bool = True  # False for a block of label-value pairs, which is one row
    lines: np.ndarray | None = field(default=None, repr=False)  # (n,) where each row stood in its file
    row_numbers: np.ndarray | None = field(default=None, repr=False)  # (n,) from 1; see `numbered`

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __contains__(self, label: str) -> bool:
        return label in self.columns

    def __getitem__(self, label: str) -> np.ndarray:
        if label not in self.columns:
            raise MfvdmError(f"{self.source} has no column {label}. Use a file that has it.")
        return self.columns[label]

    def place(self, row: int) -> str:
        """Where a zero-based row is, as a user would look for it."""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"{self.source}, row {self.row_number(row)}{line}"

    def numbered(self) -> "Table":
        """A copy whose rows keep their numbers in messages when some are taken, in whatever order."""
        return self if self.row_numbers is not None else replace(self, row_numbers=np.arange(len(self)) + 1)

    def row_number(self, row: int) -> int:
        """What messages call a zero-based row."""
        return row + 1 if self.row_numbers is None else int(self.row_numbers[row])

    def texts(self, label: str) -> list[str]:
        """A column as strings."""
        return [os.fsdecode(value) for value in self[label].tolist()]

    def numbers(self, label: str, finite: bool = True) -> np.ndarray:
        """A column as (n,) float64. NaN and infinity pass only if `finite` is off."""
        text = self[label]
        if len(text) > 1 and (text == text[0]).all():
            return np.repeat(self.take(slice(1)).numbers(label, finite), len(text))
        if (values := plain_numbers(text)) is not None:
            return values
        try:
            values = text.astype(np.float64)
            bad = np.strings.find(text, b"_") >= 0  # Python reads 1_0 as ten
        except ValueError:
            values = np.zeros(len(text))
            bad = np.array([not _is_number(value) for value in text.tolist()])
        if finite:
            bad |= ~np.isfinite(values)
        self.refuse(bad, label, "which is not a number. Write it like 1234.5, or remove the row.")
        return values

    def integers(self, label: str) -> np.ndarray:
        """A column as (n,) int64; `3.000000` counts as whole."""
        values = self.numbers(label)
        bad = values != np.round(values)
        self.refuse(bad, label, "but must be a whole number. Correct it, or remove the row.")
        self.refuse(np.abs(values) > 2**53, label, "which is too large. Number them from 1.")
        return values.astype(np.int64)

    def flags(self, label: str) -> np.ndarray:
        """A column as (n,) bool, from 0 and 1 or the words that other programs write."""
        text = np.strings.lower(self[label])
        yes = np.isin(text, [b"1", b"1.0", b"1.000000", b"true", b"yes"])
        no = np.isin(text, [b"0", b"0.0", b"0.000000", b"false", b"no"])
        self.refuse(~(yes | no), label, "but must be 0 or 1.")
        return yes

    def refuse(self, bad: np.ndarray, label: str, fault_and_fix: str) -> None:
        """Raise for the first row that is marked in (n,) `bad`, if any is."""
        if bad.any():
            row = int(bad.argmax())
            raise MfvdmError(f"{self.place(row)}: {label} is {shown(self[label][row])}, {fault_and_fix}")

    def take(self, rows: np.ndarray | slice) -> "Table":
        """The table of some rows."""
        columns = {label: values[rows] for label, values in self.columns.items()}
        lines, numbers = (None if each is None else each[rows] for each in (self.lines, self.row_numbers))
        return replace(self, columns=columns, lines=lines, row_numbers=numbers)

    def updated(self, columns: Mapping[str, Any]) -> "Table":
        """A copy with columns replaced in place or added at the end. A single value fills its column."""
        count = len(self) if self.columns else None
        new = {label: as_text(values) for label, values in columns.items()}
        if count is not None:
            new = {label: np.broadcast_to(values, count) for label, values in new.items()}
        return replace(self, columns=self.columns | new)

    def without(self, *labels: str) -> "Table":
        """A copy that lacks these columns, whether or not it had them."""
        return replace(self, columns={k: v for k, v in self.columns.items() if k not in labels})


def _is_number(value: bytes) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True


def distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each distinct value, in order of appearance, and every row's number in that list."""
    # Tables come in long runs of one value, and sorting only the heads of runs is far quicker.
    is_head = np.r_[True, values[1:] != values[:-1]]
    heads = np.flatnonzero(is_head)
    _, first, inverse = np.unique(values[heads], return_index=True, return_inverse=True)
    order = np.argsort(first)
    return heads[first[order]], np.argsort(order)[inverse][np.cumsum(is_head) - 1]
