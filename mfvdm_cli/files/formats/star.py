"""Particle and edge tables: a strict STAR reader that keeps every value as text, and a writer to match."""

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
from mfvdm_cli.files.formats.star_quoting import RESERVED_LINE_STARTS, RESERVED_STARTS, quoted
from mfvdm_cli.files.formats.star_text import PlainRows, chunks_of_lines, plain_rows, split_values
from mfvdm_cli.files.formats.table import Table, as_text, shown
from mfvdm_cli.files.limits import MAX_COLUMNS, MAX_TABLE_BYTES
from mfvdm_cli.files.opening import opened
from mfvdm_cli.parallel import Local, Mapper, serial_map
from mfvdm_cli.parallel import blocks as row_blocks

VERSION_LINE = b"\n# version 30001\n"
_CHUNKS_AT_ONCE = 64
_LABEL = re.compile(rb"_([^\s#]+)(#\d*)?")


def read_star(path: Path, mapper: Mapper = serial_map) -> dict[str, Table]:
    """Every table of a STAR file, under its block's name without `data_`.

    A block of label-value pairs is a table of one row. A repeated name becomes `name (2)`.
    """
    path = Path(path)
    with opened(path, MAX_TABLE_BYTES) as stream:
        parser = _Parser(path, max_column_bytes=2**28 + 8 * path.stat().st_size)
        chunks = chunks_of_lines(stream, path)
        # Once in a table's rows, the next chunks most likely hold more of them, and are split side by side.
        while some := list(islice(chunks, _CHUNKS_AT_ONCE if parser.plain_width else 1)):
            width = parser.plain_width
            for chunk, plain in zip(some, mapper(Local(partial(plain_rows, width=width)), some), strict=True):
                parser.feed(
                    chunk, plain if parser.plain_width == width else plain_rows(chunk, parser.plain_width)
                )
        parser.close_table()
    if not parser.tables:
        raise MfvdmError(f"{path} has no STAR table: no data_ line is followed by labels. Check the file.")
    return parser.tables


@dataclass
class _Parser:
    path: Path
    max_column_bytes: int
    tables: dict[str, Table] = field(default_factory=dict)
    line: int = 0
    block: str | None = None
    looped: bool = False
    labels: list[str] = field(default_factory=list)
    rows: list[list[bytes]] = field(default_factory=list)  # not yet in `pieces`
    row_lines: list[int] = field(default_factory=list)
    pieces: list[list[np.ndarray]] = field(default_factory=list)  # the columns of each chunk, then its lines

    @property
    def plain_width(self) -> int:
        """The number of values in a row, once a loop's rows have begun; else 0."""
        return len(self.labels) if self.looped and self.pieces else 0

    def feed(self, chunk: bytes, plain: PlainRows | None) -> None:
        if plain is not None:
            self.pieces.append([*plain.columns, plain.lines + self.line + 1])
            self.line += plain.line_count
            return
        for line in chunk.split(b"\n")[:-1]:
            self.line += 1
            if values := split_values(line):
                self._take(values, is_quoted=line.lstrip()[:1] in b"\"'")
        if self.looped:
            self._store_rows()

    def _take(self, values: list[bytes], is_quoted: bool) -> None:
        first = b"" if is_quoted else values[0]
        if first[:5].lower() == b"data_" and self._starts_block(values):
            self.close_table()
            self.block = os.fsdecode(first[5:])
        elif first.lower() == b"loop_" and len(values) == 1:
            self.close_table()
            self.block = self.block or ""
            self.looped = True
        elif self.looped:
            self._take_in_loop(values, first)
        elif self.block is not None:  # text above the first block is a title
            self._take_pair(values, first)

    def _starts_block(self, values: list[bytes]) -> bool:
        """A row may start with a folder called data_2024."""
        if len(values) > 1:
            return False
        return not (self.looped and len(self.labels) == 1 and re.search(rb"[/.]", values[0]))

    def _take_in_loop(self, values: list[bytes], first: bytes) -> None:
        in_header = not self.rows and not self.pieces
        numbered = len(values) == 2 and first.startswith(b"_rln") and values[1].isdigit()
        if in_header and (len(values) == 1 or numbered) and (label := _LABEL.fullmatch(first)):
            self._add_label(label[1])
        elif len(values) == len(self.labels):
            self.rows.append(values)
            self.row_lines.append(self.line)
        else:
            raise self._fault(
                f"{len(values)} values, from {shown(values[0])} on, under {len(self.labels)} labels. "
                "Complete or remove the row, separate values by spaces, and quote those that hold one."
            )

    def _take_pair(self, values: list[bytes], first: bytes) -> None:
        if not first.startswith(b"_") or len(values) != 2:
            raise self._fault(
                f"{shown(b' '.join(values))} is not a label with one value. A table needs a loop_ line "
                "above its labels, and a comment needs a # in front."
            )
        self._add_label(first[1:])
        if not self.rows:
            self.rows = [[]]
            self.row_lines = [self.line]
        self.rows[0].append(values[1])

    def _add_label(self, name: bytes) -> None:
        label = os.fsdecode(name)
        if label.lower() in map(str.lower, self.labels):
            raise self._fault(f"the label {shown(name)} comes twice. Remove or rename one.")
        if len(self.labels) == MAX_COLUMNS:
            raise self._fault(f"more than {MAX_COLUMNS} labels, which is the limit. Remove some.")
        self.labels.append(label)

    def _store_rows(self) -> None:
        if self.rows:
            columns = list(zip(*self.rows, strict=True))
            self._check_size(len(self.rows) * sum(max(map(len, column)) for column in columns))
            self.pieces.append([*(np.array(column, "S") for column in columns), np.array(self.row_lines)])
            self.rows = []
            self.row_lines = []

    def close_table(self) -> None:
        self._store_rows()
        if self.labels:
            pieces = self.pieces or [[*(np.array([], "S1") for _ in self.labels), np.array([], int)]]
            widths = np.max([[part.itemsize for part in piece] for piece in pieces], axis=0)
            self._check_size(sum(len(piece[0]) for piece in pieces) * int(widths[:-1].sum()))
            # Popping frees each column's parts as soon as they are joined.
            *columns, lines = (np.concatenate([piece.pop(0) for piece in pieces]) for _ in widths)
            name = self.block or ""
            repeat = 1
            while name in self.tables:
                repeat += 1
                name = f"{self.block} ({repeat})"
            source = f"{self.path}, data_{self.block}"
            self.tables[name] = Table(
                dict(zip(self.labels, columns, strict=True)), source, self.looped, lines
            )
        self.labels = []
        self.pieces = []
        self.looped = False

    def _check_size(self, size_bytes: int) -> None:
        """Columns are as wide as their longest value, so one runaway value could take all memory."""
        if size_bytes > self.max_column_bytes:
            raise self._fault("a value above this line is vastly longer than the others. Remove its row.")

    def _fault(self, message: str) -> MfvdmError:
        return MfvdmError(f"{self.path}, line {self.line}: {message}")


def write_star(
    path: Path, blocks: Mapping[str, Table | Mapping[str, Any]], mapper: Mapper = serial_map
) -> None:
    """Write blocks in order: a mapping of (n,) arrays as a table, one of single values as label-value pairs.

    Floats keep every digit of their type, flags become 0 and 1, and empty tables are left out. The file is
    written in place: stage it with `files.atomic`.
    """
    tables = {name: block if isinstance(block, Table) else _as_table(block) for name, block in blocks.items()}
    tables = {name: table for name, table in tables.items() if len(table)}
    # RELION refuses particles without an optics table if they claim its own version.
    is_old = len(tables) == 1 and any("rlnImageName" in table for table in tables.values())
    version = b"" if is_old else VERSION_LINE
    with Path(path).open("wb") as stream:
        for name, table in tables.items():
            stream.write(b"%s\ndata_%s\n\n" % (version, os.fsencode(name)))
            stream.writelines(_loop_text(table, mapper) if table.looped else _pair_text(table))
            stream.write(b"\n")


def _as_table(block: Mapping[str, Any]) -> Table:
    lengths = [len(values) for values in block.values() if np.ndim(values)]
    count = lengths[0] if lengths else 1
    columns = {label: np.broadcast_to(as_text(values), count) for label, values in block.items()}
    return Table(columns, looped=bool(lengths))


def _pair_text(table: Table) -> Iterator[bytes]:
    for label, values in table.columns.items():
        yield b"_%-40s %s\n" % (os.fsencode(label), quoted(values[0], RESERVED_STARTS))


def _loop_text(table: Table, mapper: Mapper) -> Iterator[bytes]:
    yield b"loop_\n"
    for number, label in enumerate(table.columns, 1):
        yield b"_%s #%d\n" % (os.fsencode(label), number)
    yield from mapper(Local(partial(_rows_text, table)), row_blocks(len(table), 8192))


def _rows_text(table: Table, rows: slice) -> bytes:
    columns = [
        _letters(values[rows], RESERVED_STARTS if number else RESERVED_LINE_STARTS)
        for number, values in enumerate(table.columns.values())
    ]
    gap = np.full((len(columns[0]), 1), ord(" "), np.uint8)
    letters = np.hstack([part for column in columns for part in (column, gap)])
    letters[:, -1] = ord("\n")
    return letters[letters != 0].tobytes()


def _letters(values: np.ndarray, reserved: tuple[bytes, ...]) -> np.ndarray:
    """(n, width) uint8 of the values as they are written, padded with zeros."""
    letters = np.ascontiguousarray(values).view(np.uint8).reshape(len(values), -1)
    has_space = (letters - np.uint8(1) < 32).any()
    initials = b"".join(start[:1] + start[:1].upper() for start in reserved)
    if has_space or np.isin(letters[:, 0], [0, *initials]).any():
        values = np.array([quoted(value, reserved) for value in values.tolist()], "S")
        letters = values.view(np.uint8).reshape(len(values), -1)
    return letters
