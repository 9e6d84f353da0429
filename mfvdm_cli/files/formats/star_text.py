"""Decoding the bytes of a STAR file, and splitting its lines into values."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.limits import MAX_LINE_BYTES

# A file is read in chunks of about this size, each of which is extended to the end of its last line.
CHUNK_BYTES = 2**19
# A chunk that has a longer value than this, in bytes, is read line by line and not in bulk.
_WIDEST_PLAIN_VALUE = 1024
# The four groups match a value in double quotes, one in single quotes, a comment, and a bare value. A quote
# closes a value only before a space, and # starts a comment only where a value could start.
_VALUE = re.compile(rb"""\s*(?:"(.*?)"(?=\s|$)|'(.*?)'(?=\s|$)|(#.*)|(\S+))""")
_COMMENT_GROUP = 3
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The first bytes of gzip, bzip2 and zip files.
_COMPRESSED_STARTS = (b"\x1f\x8b", b"BZh", b"PK\x03\x04")
# Old Windows programs end a text file with this character.
_DOS_END_OF_FILE = b"\x1a"


def _detect_wide_encoding(start: bytes) -> str | None:
    """Name the UTF-16 or UTF-32 encoding that a file's first bytes show, or return None for 8-bit text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, ASCII text in UTF-16 shows itself by a zero in every second byte.
    even_bytes = start[0:8:2]
    odd_bytes = start[1:8:2]
    if odd_bytes and all(even_bytes) and not any(odd_bytes):
        return "utf-16-le"
    if all(odd_bytes) and not any(even_bytes):
        return "utf-16-be"
    return None


def read_line_chunks(stream: io.BufferedReader, path: Path) -> Iterator[bytes]:
    """Yield the file in chunks of whole lines, each of which ends in a line feed.

    UTF-16 and UTF-32 become UTF-8. Other text keeps its bytes, apart from line endings and byte order marks.
    """
    start = stream.peek(8)[:8]
    if start.startswith(_COMPRESSED_STARTS):
        raise MfvdmError(f"{path} is compressed. Unpack it first.")
    wide_encoding = _detect_wide_encoding(start)
    # Latin-1 maps each byte to itself, so no code page is guessed.
    with io.TextIOWrapper(stream, wide_encoding or "latin-1", newline=None) as text:
        try:
            while chunk := text.read(CHUNK_BYTES):
                rest_of_line = text.readline(MAX_LINE_BYTES)
                data = (chunk + rest_of_line).encode("utf-8" if wide_encoding else "latin-1")
                if b"\0" in data:
                    raise MfvdmError(f"{path} holds binary data: it is damaged, or is not a STAR file.")
                if len(rest_of_line) == MAX_LINE_BYTES:
                    raise MfvdmError(
                        f"{path} has a line of over {MAX_LINE_BYTES:,} bytes: it is not a STAR file."
                    )
                if not data.isascii():
                    data = data.replace(codecs.BOM_UTF8, b"")
                yield data.rstrip(_DOS_END_OF_FILE).removesuffix(b"\n") + b"\n"
        except UnicodeError:
            raise MfvdmError(
                f"{path} starts as {wide_encoding} text but is damaged. Save it as UTF-8."
            ) from None


def split_values(line: bytes) -> list[bytes]:
    """Split one line into its values, without their quotes and without any comment."""
    if b"#" not in line and b'"' not in line and b"'" not in line:
        return line.split()
    matches = _VALUE.finditer(line.rstrip())
    return [match[match.lastindex or 0] for match in matches if match[_COMMENT_GROUP] is None]


class PlainRows(NamedTuple):
    """The values of a chunk that holds m rows and nothing else."""

    columns: list[np.ndarray]  # An (m,) bytes array for each column.
    lines: np.ndarray  # (m,) each row's line within the chunk, counted from 0.
    line_count: int  # The number of lines in the chunk, including blank ones.


def split_plain_rows(chunk: bytes, width: int) -> PlainRows | None:
    """Split a chunk into columns if it holds only rows of `width` unquoted values, and else return None.

    This does the work of `split_values` for the bulk of a large table, without a Python object for each
    value.
    """
    # A line with a label, data_ or loop_ has one or two words, so it could pass for a narrow row.
    may_hold_labels = width < 3 and b"_" in chunk
    if not width or may_hold_labels or b"#" in chunk or b'"' in chunk or b"'" in chunk:
        return None
    # The spaces at the end let `_gather_column` read a whole width from the start of any value.
    characters = np.frombuffer(b" " + chunk + b" " * _WIDEST_PLAIN_VALUE, np.uint8)
    # Codes 9 to 13 are the tab, the line feed and the other white space of ASCII.
    is_space = (characters == ord(" ")) | (characters - np.uint8(9) < 5)
    boundaries = np.flatnonzero(is_space[1:] != is_space[:-1]) + 1
    starts = boundaries[::2]
    lengths = boundaries[1::2] - starts
    line_ends = np.flatnonzero(characters == ord("\n"))
    values_per_line = np.diff(np.searchsorted(starts, line_ends), prepend=0)
    lines = np.flatnonzero(values_per_line)
    if not len(lines) or (values_per_line[lines] != width).any() or lengths.max() > _WIDEST_PLAIN_VALUE:
        return None
    columns = [
        _gather_column(characters, starts[column::width], lengths[column::width]) for column in range(width)
    ]
    return PlainRows(columns, lines, len(values_per_line))


def _gather_column(characters: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Copy the values at the (m,) `starts` of the uint8 `characters` into an (m,) bytes array."""
    widest = int(lengths.max())
    # This view has one overlapping string of the widest length for every position in the text.
    windows = np.ndarray(len(characters) - widest, f"S{widest}", characters, strides=(1,))
    values = windows[starts]
    if lengths.min() < widest:
        # Shorter values have brought along what follows them, which is set to zero.
        copied = values.view(np.uint8).reshape(-1, widest)
        copied *= np.arange(widest, dtype=np.int16) < lengths.astype(np.int16)[:, None]
    return values
