"""How a value is written in a STAR file, and which values cannot be."""

import os
import re

from mfvdm_cli.errors import MfvdmError

RESERVED_STARTS = (b"#", b"'", b'"')
RESERVED_LINE_STARTS = (*RESERVED_STARTS, b"_", b";", b"data_", b"loop_")


def quoted(value: bytes, reserved: tuple[bytes, ...] = RESERVED_LINE_STARTS) -> bytes:
    """`value` so that it reads back as one value. Raises if there is no such form."""
    if value.split() == [value] and not value.lower().startswith(reserved):
        return value
    if b"\n" not in value and b"\r" not in value:
        for quote in sorted((b'"', b"'"), key=value.__contains__):
            if not re.search(quote + rb"\s", value):
                return quote + value + quote
    text = value.decode(errors="replace")
    raise MfvdmError(f"A STAR file cannot hold {text!r}. Rename it without line breaks or quotes.")


def require_nameable(path: os.PathLike[str]) -> None:
    """Check that a STAR file could name `path`, with its links followed or not."""
    for spelling in (os.path.abspath(path), os.path.realpath(path)):
        quoted(os.fsencode(spelling))
