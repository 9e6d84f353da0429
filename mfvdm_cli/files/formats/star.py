"""Reading and writing STAR files that may be large, such as particle tables and the edges of a graph.

The reader is strict, and keeps every value as the text that the file had. Columns that mfvdm does not change
therefore reach its outputs digit for digit.
"""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star_quoting import RESERVED_LINE_STARTS, RESERVED_STARTS, quote_value
from mfvdm_cli.files.formats.star_text import PlainRows, read_line_chunks, split_plain_rows, split_values
from mfvdm_cli.files.formats.table import Table, convert_to_text, format_for_message
from mfvdm_cli.files.limits import MAX_COLUMNS, MAX_TABLE_BYTES
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.parallel import Local, Mapper, serial_map
from mfvdm_cli.parallel import cut_into_blocks as row_blocks

# The comment that RELION 3.1 writes above each block.
VERSION_LINE = b"\n# version 30001\n"
# How many chunks of a table's rows are read before they are split into values on several threads.
_CHUNKS_AT_ONCE = 64
# How many rows one task turns into text.
_ROWS_WRITTEN_AT_ONCE = 8192
# A label such as _rlnDefocusU. Some programs write its column number, such as #3, without a space before it.
_LABEL = re.compile(rb"_([^\s#]+)(#\d*)?")


def read_star(path: Path, mapper: Mapper = serial_map) -> dict[str, Table]:
    """Read every table of a STAR file, and return each under its block's name without `data_`.

    A block of label-value pairs becomes a table of one row. A repeated name becomes `name (2)`.
    """
    path = Path(path)
    with open_regular_file(path, MAX_TABLE_BYTES) as stream:
        parser = _Parser(path, max_column_bytes=2**28 + 8 * path.stat().st_size)
        _parse_chunks(parser, read_line_chunks(stream, path), mapper)
        parser.close_table()
    if not parser.tables:
        raise MfvdmError(f"{path} has no STAR table: no data_ line is followed by labels. Check the file.")
    return parser.tables


def _parse_chunks(parser: "_Parser", chunks: Iterator[bytes], mapper: Mapper) -> None:
    """Feed all chunks of the file to the parser, in order.

    Once a table's rows have begun, the next chunks most likely hold more of them. Many chunks are then split
    into values in parallel, on the guess that their rows have the same number of values.
    """
    while True:
        guessed_width = parser.row_width
        batch_size = _CHUNKS_AT_ONCE if guessed_width else 1
        batch = list(islice(chunks, batch_size))
        if not batch:
            return
        split_chunks = mapper(Local(partial(split_plain_rows, width=guessed_width)), batch)
        for chunk, plain_rows in zip(batch, split_chunks, strict=True):
            if parser.row_width != guessed_width:
                # The table ended within this batch, so the guess was wrong.
                plain_rows = split_plain_rows(chunk, parser.row_width)
            parser.feed(chunk, plain_rows)


@dataclass
class _Parser:
    """The state of reading one STAR file: the finished tables, and the parts of the current one."""

    path: Path
    max_column_bytes: int  # The memory that all columns of one table may take.
    tables: dict[str, Table] = field(default_factory=dict)
    line_number: int = 0  # Of the last line that was read, counted from 1.
    block_name: str | None = None  # None above the first block.
    in_loop: bool = False
    labels: list[str] = field(default_factory=list)
    # Rows that were read line by line and are not yet in `pieces`, and their line numbers.
    rows: list[list[bytes]] = field(default_factory=list)
    row_lines: list[int] = field(default_factory=list)
    # One entry for each chunk of rows: an array for each column, and last the rows' line numbers.
    pieces: list[list[np.ndarray]] = field(default_factory=list)

    @property
    def row_width(self) -> int:
        """The number of values in a row once a loop's rows have begun, and otherwise 0."""
        return len(self.labels) if self.in_loop and self.pieces else 0

    def feed(self, chunk: bytes, plain_rows: PlainRows | None) -> None:
        """Take in a chunk of whole lines. `plain_rows` are its values, if it could be split in bulk."""
        if plain_rows is not None:
            self.pieces.append([*plain_rows.columns, plain_rows.lines + self.line_number + 1])
            self.line_number += plain_rows.line_count
            return
        for line in chunk.split(b"\n")[:-1]:
            self.line_number += 1
            values = split_values(line)
            if values:
                self._parse_line(values, starts_with_quote=line.lstrip()[:1] in b"\"'")
        if self.in_loop:
            self._store_rows()

    def _parse_line(self, values: list[bytes], starts_with_quote: bool) -> None:
        # A quoted word is always a value, and never a label, data_ or loop_.
        keyword = b"" if starts_with_quote else values[0]
        if keyword[:5].lower() == b"data_" and self._starts_block(values):
            self.close_table()
            self.block_name = os.fsdecode(keyword[5:])
        elif keyword.lower() == b"loop_" and len(values) == 1:
            self.close_table()
            self.block_name = self.block_name or ""
            self.in_loop = True
        elif self.in_loop:
            self._parse_loop_line(values, keyword)
        elif self.block_name is not None:  # Text above the first block is a title, and is ignored.
            self._parse_pair(values, keyword)

    def _starts_block(self, values: list[bytes]) -> bool:
        """Tell whether a line that starts with data_ opens a block, and is no path like data_2024/a.mrcs."""
        if len(values) > 1:
            return False
        is_in_table_of_one_column = self.in_loop and len(self.labels) == 1
        looks_like_path = re.search(rb"[/.]", values[0]) is not None
        return not (is_in_table_of_one_column and looks_like_path)

    def _parse_loop_line(self, values: list[bytes], keyword: bytes) -> None:
        """Take a line within a loop for a label or for a row."""
        is_before_rows = not self.rows and not self.pieces
        # Some programs write a label's column number without the # in front.
        has_bare_number = len(values) == 2 and keyword.startswith(b"_rln") and values[1].isdigit()
        may_be_label = is_before_rows and (len(values) == 1 or has_bare_number)
        label = _LABEL.fullmatch(keyword) if may_be_label else None
        if label:
            self._add_label(label[1])
        elif len(values) == len(self.labels):
            self.rows.append(values)
            self.row_lines.append(self.line_number)
        else:
            raise self._make_error(
                f"{len(values)} values, from {format_for_message(values[0])} on, under {len(self.labels)} "
                "labels. Complete or remove the row, separate values by spaces, and quote those that hold "
                "one."
            )

    def _parse_pair(self, values: list[bytes], keyword: bytes) -> None:
        """Add a label and its value to the single row of a block that has no loop."""
        if not keyword.startswith(b"_") or len(values) != 2:
            raise self._make_error(
                f"{format_for_message(b' '.join(values))} is not a label with one value. A table needs a "
                "loop_ line above its labels, and a comment needs a # in front."
            )
        self._add_label(keyword[1:])
        if not self.rows:
            self.rows = [[]]
            self.row_lines = [self.line_number]
        self.rows[0].append(values[1])

    def _add_label(self, name: bytes) -> None:
        label = os.fsdecode(name)
        if label.lower() in map(str.lower, self.labels):
            raise self._make_error(f"the label {format_for_message(name)} comes twice. Remove or rename one.")
        if len(self.labels) == MAX_COLUMNS:
            raise self._make_error(f"more than {MAX_COLUMNS} labels, which is the limit. Remove some.")
        self.labels.append(label)

    def _store_rows(self) -> None:
        """Turn the rows that were read line by line into one piece of arrays."""
        if not self.rows:
            return
        columns = list(zip(*self.rows, strict=True))
        row_bytes = sum(max(map(len, column)) for column in columns)
        self._check_size(len(self.rows) * row_bytes)
        arrays = [np.array(column, "S") for column in columns]
        self.pieces.append([*arrays, np.array(self.row_lines)])
        self.rows = []
        self.row_lines = []

    def close_table(self) -> None:
        """Finish the current table, if it has any labels, and get ready for the next."""
        self._store_rows()
        if self.labels:
            *columns, lines = self._join_pieces()
            source = f"{self.path}, data_{self.block_name}"
            table = Table(dict(zip(self.labels, columns, strict=True)), source, self.in_loop, lines)
            self.tables[self._choose_unused_name()] = table
        self.labels = []
        self.pieces = []
        self.in_loop = False

    def _join_pieces(self) -> list[np.ndarray]:
        """Return the current table's whole columns, followed by its rows' line numbers."""
        if not self.pieces:
            empty_columns = [np.array([], "S1") for _ in self.labels]
            return [*empty_columns, np.array([], int)]
        row_count = sum(len(piece[0]) for piece in self.pieces)
        row_bytes = 0
        for column in range(len(self.labels)):
            row_bytes += max(piece[column].itemsize for piece in self.pieces)
        self._check_size(row_count * row_bytes)
        joined = []
        for _ in range(len(self.labels) + 1):
            # Popping frees each column's parts as soon as they are joined.
            joined.append(np.concatenate([piece.pop(0) for piece in self.pieces]))
        return joined

    def _choose_unused_name(self) -> str:
        name = self.block_name or ""
        repeat = 1
        while name in self.tables:
            repeat += 1
            name = f"{self.block_name} ({repeat})"
        return name

    def _check_size(self, size_bytes: int) -> None:
        """Refuse a table that would take too much memory, because a column is as wide as its widest value."""
        if size_bytes > self.max_column_bytes:
            raise self._make_error(
                "a value above this line is vastly longer than the others. Remove its row."
            )

    def _make_error(self, message: str) -> MfvdmError:
        return MfvdmError(f"{self.path}, line {self.line_number}: {message}")


def write_star(
    path: Path, blocks: Mapping[str, Table | Mapping[str, Any]], mapper: Mapper = serial_map
) -> None:
    """Write the blocks of a STAR file, in their order.

    A block is a `Table`, or a mapping from labels to values. A mapping that holds any (n,) array becomes a
    loop, and one of single values becomes label-value pairs. Floats keep every digit of their type, flags
    become 0 and 1, and empty tables are left out. The file is written in place: stage it with `files.atomic`.
    """
    tables = {}
    for name, block in blocks.items():
        table = block if isinstance(block, Table) else _make_table(block)
        if len(table):
            tables[name] = table
    # RELION refuses particles without an optics table if their file claims to be of version 3.1.
    has_only_particles = len(tables) == 1 and any("rlnImageName" in table for table in tables.values())
    version_line = b"" if has_only_particles else VERSION_LINE
    with Path(path).open("wb") as stream:
        for name, table in tables.items():
            stream.write(b"%s\ndata_%s\n\n" % (version_line, os.fsencode(name)))
            stream.writelines(_format_loop(table, mapper) if table.looped else _format_pairs(table))
            stream.write(b"\n")


def _make_table(block: Mapping[str, Any]) -> Table:
    """Make a table of a mapping, in which a single value fills its whole column."""
    lengths = [len(values) for values in block.values() if np.ndim(values)]
    count = lengths[0] if lengths else 1
    columns = {label: np.broadcast_to(convert_to_text(values), count) for label, values in block.items()}
    return Table(columns, looped=bool(lengths))


def _format_pairs(table: Table) -> Iterator[bytes]:
    for label, values in table.columns.items():
        yield b"_%-40s %s\n" % (os.fsencode(label), quote_value(values[0], RESERVED_STARTS))


def _format_loop(table: Table, mapper: Mapper) -> Iterator[bytes]:
    yield b"loop_\n"
    for number, label in enumerate(table.columns, 1):
        yield b"_%s #%d\n" % (os.fsencode(label), number)
    yield from mapper(Local(partial(_format_rows, table)), row_blocks(len(table), _ROWS_WRITTEN_AT_ONCE))


def _format_rows(table: Table, rows: slice) -> bytes:
    """Return the lines of some rows, which are put together as one array of characters for speed."""
    columns = []
    for number, values in enumerate(table.columns.values()):
        reserved = RESERVED_LINE_STARTS if number == 0 else RESERVED_STARTS
        columns.append(_spell_column(values[rows], reserved))
    space = np.full((len(columns[0]), 1), ord(" "), np.uint8)
    parts = []
    for column in columns:
        parts += [column, space]
    characters = np.hstack(parts)
    characters[:, -1] = ord("\n")
    # Values that are shorter than their column's longest are padded with zero bytes, which are dropped here.
    return characters[characters != 0].tobytes()


def _spell_column(values: np.ndarray, reserved: tuple[bytes, ...]) -> np.ndarray:
    """Return the (n, width) uint8 characters of n values, quoted where needed and padded with zeros."""
    characters = np.ascontiguousarray(values).view(np.uint8).reshape(len(values), -1)
    # Codes 1 to 32 are spaces and control characters. The subtraction wraps the padding around to 255.
    has_space = (characters - np.uint8(1) < 32).any()
    reserved_initials = b"".join(start[:1] + start[:1].upper() for start in reserved)
    may_be_empty_or_reserved = np.isin(characters[:, 0], [0, *reserved_initials]).any()
    if has_space or may_be_empty_or_reserved:
        values = np.array([quote_value(value, reserved) for value in values.tolist()], "S")
        characters = values.view(np.uint8).reshape(len(values), -1)
    return characters
