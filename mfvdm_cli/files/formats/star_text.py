"""From the bytes of a STAR file to lines and values."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.limits import MAX_LINE_BYTES

CHUNK_BYTES = 2**19
_WIDEST_PLAIN_VALUE = 1024
# A quote closes a value only before a space, and # starts a comment only where a value could start.
_VALUE = re.compile(rb"""\s*(?:"(.*?)"(?=\s|$)|'(.*?)'(?=\s|$)|(#.*)|(\S+))""")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even = start[0:8:2]
    odd = start[1:8:2]
    if all(even) and not any(odd) and odd:
        return "utf-16-le"
    return "utf-16-be" if all(odd) and not any(even) else None


def chunks_of_lines(stream: io.BufferedReader, path: Path) -> Iterator[bytes]:
    """Whole lines that end in LF. UTF-16 and UTF-32 become UTF-8; all other bytes stay as they are."""
    start = stream.peek(8)[:8]
    if start.startswith((b"\x1f\x8b", b"BZh", b"PK\x03\x04")):
        raise MfvdmError(f"{path} is compressed. Unpack it first.")
    wide = _wide_encoding(start)
    # Latin-1 maps each byte to itself, so no code page is guessed.
    with io.TextIOWrapper(stream, wide or "latin-1", newline=None) as text:
        try:
            while chunk := text.read(CHUNK_BYTES):
                rest = text.readline(MAX_LINE_BYTES)
                data = (chunk + rest).encode("utf-8" if wide else "latin-1")
                if b"\0" in data:
                    raise MfvdmError(f"{path} holds binary data: it is damaged, or is not a STAR file.")
                if len(rest) == MAX_LINE_BYTES:
                    raise MfvdmError(
                        f"{path} has a line of over {MAX_LINE_BYTES:,} bytes: it is no STAR file."
                    )
                if not data.isascii():
                    data = data.replace(codecs.BOM_UTF8, b"")
                yield data.rstrip(b"\x1a").removesuffix(b"\n") + b"\n"
        except UnicodeError:
            raise MfvdmError(f"{path} starts as {wide} text but is damaged. Save it as UTF-8.") from None


def split_values(line: bytes) -> list[bytes]:
    """The values on one line, without their quotes and without a comment."""
    if b"#" not in line and b'"' not in line and b"'" not in line:
        return line.split()
    matches = _VALUE.finditer(line.rstrip())
    return [match[match.lastindex or 0] for match in matches if match[3] is None]


class PlainRows(NamedTuple):
    columns: list[np.ndarray]
    lines: np.ndarray  # of the rows, from 0
    line_count: int  # with the blank ones


def plain_rows(chunk: bytes, width: int) -> PlainRows | None:
    """None unless the chunk is only rows of `width` unquoted values.

    This is `split_values` for the bulk of a large table, without a Python object for each value.
    """
    may_hold_labels = width < 3 and b"_" in chunk  # a narrow row looks like a label, data_ or loop_
    if not width or may_hold_labels or b"#" in chunk or b'"' in chunk or b"'" in chunk:
        return None
    data = np.frombuffer(b" " + chunk + b" " * _WIDEST_PLAIN_VALUE, np.uint8)
    is_space = (data == 32) | (data - np.uint8(9) < 5)
    edges = np.flatnonzero(is_space[1:] != is_space[:-1]) + 1
    starts = edges[::2]
    lengths = edges[1::2] - edges[::2]
    counts = np.diff(np.searchsorted(starts, np.flatnonzero(data == 10)), prepend=0)
    lines = np.flatnonzero(counts)
    if not len(lines) or (counts[lines] != width).any() or lengths.max() > _WIDEST_PLAIN_VALUE:
        return None
    columns = []
    for begin, length in zip(starts.reshape(-1, width).T, lengths.reshape(-1, width).T, strict=True):
        widest = int(length.max())
        values = np.ndarray(len(data) - widest, f"S{widest}", data, strides=(1,))[begin]
        if length.min() < widest:
            letters = values.view(np.uint8).reshape(-1, widest)
            letters *= np.arange(widest, dtype=np.int16) < length.astype(np.int16)[:, None]
        columns.append(values)
    return PlainRows(columns, lines, len(counts))
