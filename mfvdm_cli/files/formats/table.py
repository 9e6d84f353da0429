"""A table whose values stay the text that the file had, until they are asked for as numbers."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.decimals import format_decimals, parse_decimals

# A message shows only so many characters of a value.
_MAX_SHOWN_CHARACTERS = 120
# Whole numbers are parsed as float64, which holds them exactly up to here.
_LARGEST_EXACT_INTEGER = 2**53


def convert_to_text(values: Any) -> np.ndarray:
    """Convert numbers, flags or strings to an (n,) bytes array. A single value gives n = 1.

    Floats keep every digit of their own precision, and flags become 0 and 1.
    """
    array = np.atleast_1d(np.asarray(values))
    if array.dtype.kind == "S":
        return array
    if array.dtype.kind in "UOT":
        return np.array([os.fsencode(str(value)) for value in array.tolist()], "S")
    if _repeats_one_number(array):
        return np.repeat(convert_to_text(array[:1]), len(array))
    if array.dtype.kind == "b":
        array = array.astype(np.uint8)
    text = format_decimals(array)
    if text is None:
        text = array.astype("S")
    longest = np.strings.str_len(text).max(initial=1)
    return text.astype(f"S{longest}")


def _repeats_one_number(array: np.ndarray) -> bool:
    """Tell whether there are several numbers that all have one text. 0.0 and -0.0 are equal, but do not."""
    if len(array) < 2 or not (array == array[0]).all():
        return False
    return bool((np.signbit(array) == np.signbit(array[0])).all())


def format_for_message(value: bytes) -> str:
    """Return a value from a file in quotes, shortened if it is too long for a message."""
    text = value.decode(errors="replace")
    if len(text) > _MAX_SHOWN_CHARACTERS:
        text = text[:_MAX_SHOWN_CHARACTERS] + "..."
    return repr(text)


@dataclass(frozen=True)
class Table:
    """Columns of equal length, as (n,) bytes arrays, under their labels without the leading underscore."""

    columns: dict[str, np.ndarray]
    source: str = ""  # The file and the block, as messages name them.
    looped: bool = True  # False for a block of label-value pairs, which is one row.
    lines: np.ndarray | None = field(default=None, repr=False)  # (n,) each row's line in its file, from 1.
    # (n,) the rows' numbers in the table that they were taken from, counted from 1. See `numbered`.
    row_numbers: np.ndarray | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __contains__(self, label: str) -> bool:
        return label in self.columns

    def __getitem__(self, label: str) -> np.ndarray:
        if label not in self.columns:
            raise MfvdmError(f"{self.source} has no column {label}. Use a file that has it.")
        return self.columns[label]

    def place(self, row: int) -> str:
        """Describe for a message where a zero-based row is: its file, block, row number and line."""
        line = "" if self.lines is None else f" (line {self.lines[row]})"
        return f"{self.source}, row {self.row_number(row)}{line}"

    def numbered(self) -> "Table":
        """Return the table with fixed row numbers, which messages keep using after rows have been taken."""
        if self.row_numbers is not None:
            return self
        return replace(self, row_numbers=np.arange(len(self)) + 1)

    def row_number(self, row: int) -> int:
        """Return the number, counted from 1, by which messages name a zero-based row."""
        return row + 1 if self.row_numbers is None else int(self.row_numbers[row])

    def texts(self, label: str) -> list[str]:
        """Return a column as strings."""
        return [os.fsdecode(value) for value in self[label].tolist()]

    def numbers(self, label: str, finite: bool = True) -> np.ndarray:
        """Parse a column as (n,) float64, or raise for its first value that is not a number.

        NaN and infinity are accepted only if `finite` is False.
        """
        text = self[label]
        is_constant = len(text) > 1 and (text == text[0]).all()
        if is_constant:
            first_value = self.take(slice(1)).numbers(label, finite=finite)
            return np.repeat(first_value, len(text))
        values = parse_decimals(text)
        if values is not None:
            return values
        try:
            values = text.astype(np.float64)
            # Python would read 1_0 as ten.
            is_bad = np.strings.find(text, b"_") >= 0
        except ValueError:
            values = np.zeros(len(text))
            is_bad = np.array([not _is_number(value) for value in text.tolist()])
        if finite:
            is_bad |= ~np.isfinite(values)
        self.refuse(is_bad, label, "which is not a number. Write it like 1234.5, or remove the row.")
        return values

    def integers(self, label: str) -> np.ndarray:
        """Parse a column as (n,) int64. A value such as `3.000000` counts as a whole number."""
        values = self.numbers(label)
        has_fraction = values != np.round(values)
        self.refuse(has_fraction, label, "but must be a whole number. Correct it, or remove the row.")
        is_too_large = np.abs(values) > _LARGEST_EXACT_INTEGER
        self.refuse(is_too_large, label, "which is too large. Number them from 1.")
        return values.astype(np.int64)

    def flags(self, label: str) -> np.ndarray:
        """Parse a column as (n,) bool, from 0 and 1 or from the words that other programs write for them."""
        text = np.strings.lower(self[label])
        is_true = np.isin(text, [b"1", b"1.0", b"1.000000", b"true", b"yes"])
        is_false = np.isin(text, [b"0", b"0.0", b"0.000000", b"false", b"no"])
        self.refuse(~(is_true | is_false), label, "but must be 0 or 1.")
        return is_true

    def refuse(self, bad: np.ndarray, label: str, fault_and_fix: str) -> None:
        """Raise an `MfvdmError` for the first row that the (n,) mask `bad` marks, if it marks any.

        The message names the row and its value in the column `label`, and goes on with `fault_and_fix`.
        """
        if bad.any():
            row = int(bad.argmax())
            value = format_for_message(self[label][row])
            raise MfvdmError(f"{self.place(row)}: {label} is {value}, {fault_and_fix}")

    def take(self, rows: np.ndarray | slice) -> "Table":
        """Return the table of some rows, which are given as indices, a mask or a slice."""
        columns = {label: values[rows] for label, values in self.columns.items()}
        lines = None if self.lines is None else self.lines[rows]
        row_numbers = None if self.row_numbers is None else self.row_numbers[rows]
        return replace(self, columns=columns, lines=lines, row_numbers=row_numbers)

    def updated(self, columns: Mapping[str, Any]) -> "Table":
        """Return a copy with these columns. Those that exist keep their position, and new ones come last.

        A single value fills its whole column.
        """
        new_columns = {label: convert_to_text(values) for label, values in columns.items()}
        if self.columns:
            new_columns = {label: np.broadcast_to(values, len(self)) for label, values in new_columns.items()}
        return replace(self, columns=self.columns | new_columns)

    def without(self, *labels: str) -> "Table":
        """Return a copy without these columns. Labels that the table lacks are ignored."""
        remaining = {label: values for label, values in self.columns.items() if label not in labels}
        return replace(self, columns=remaining)


def _is_number(value: bytes) -> bool:
    try:
        float(value)
    except ValueError:
        return False
    return True


def find_distinct(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the D distinct values of an (n,) array, and number them from 0 in their order of appearance.

    Return the (D,) first row of each value, and the (n,) number of each row's value.
    """
    # Tables come in long runs of one value, and sorting only the first row of each run is far quicker.
    starts_run = np.r_[True, values[1:] != values[:-1]]
    run_starts = np.flatnonzero(starts_run)
    _, first_runs, sorted_numbers = np.unique(values[run_starts], return_index=True, return_inverse=True)
    by_appearance = np.argsort(first_runs)
    first_rows = run_starts[first_runs[by_appearance]]
    run_numbers = np.argsort(by_appearance)[sorted_numbers]
    run_of_row = np.cumsum(starts_run) - 1
    return first_rows, run_numbers[run_of_row]


def renumber(values: np.ndarray) -> np.ndarray:
    """Replace (n,) values by numbers from 0, in the order in which the distinct values first appear."""
    _, numbers = find_distinct(values)
    return numbers
