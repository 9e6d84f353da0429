"""How a value is written in a STAR file, and which values cannot be."""

import os
import re

from mfvdm_cli.errors import MfvdmError

# A value that starts like this needs quotes, or it would be read as a comment or as an opening quote.
RESERVED_STARTS = (b"#", b"'", b'"')
# The first value of a line could also be mistaken for a label, a text field or a keyword.
RESERVED_LINE_STARTS = (*RESERVED_STARTS, b"_", b";", b"data_", b"loop_")


def quote_value(value: bytes, reserved: tuple[bytes, ...] = RESERVED_LINE_STARTS) -> bytes:
    """Return `value`, in quotes if it needs them to be read back as one value.

    Raise an `MfvdmError` if neither kind of quote can hold it.
    """
    is_one_word = value.split() == [value]
    if is_one_word and not value.lower().startswith(reserved):
        return value
    if b"\n" not in value and b"\r" not in value:
        # Prefer a kind of quote that the value lacks. One inside the value ends it only before a space.
        for quote in sorted((b'"', b"'"), key=lambda quote: quote in value):
            if not re.search(quote + rb"\s", value):
                return quote + value + quote
    text = value.decode(errors="replace")
    raise MfvdmError(f"A STAR file cannot hold {text!r}. Rename it without line breaks or quotes.")


def require_nameable(path: os.PathLike[str]) -> None:
    """Check that a STAR file could hold `path`, both as it is spelt and with its links followed."""
    for spelling in (os.path.abspath(path), os.path.realpath(path)):
        quote_value(os.fsencode(spelling))
