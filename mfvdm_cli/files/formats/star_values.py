"""Reading the small STAR files of a job (model, optimiser and nodes) with the `starfile` package.

That package is imported only when it is needed, because it loads pandas. It does not keep values as they were
written, so particle tables go through `formats.star` instead.
"""

import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star_text import read_line_chunks
from mfvdm_cli.files.formats.table import Table, convert_to_text
from mfvdm_cli.files.limits import MAX_TABLE_BYTES
from mfvdm_cli.files.opening import open_regular_file

# The blocks of a file by name, each of which maps labels to (n,) arrays or to single values.
Blocks = Mapping[str, Mapping[str, Any]]

# Quoted text, a # within a word, backslashes, stray quotes and non-ASCII bytes. Where a path holds these,
# starfile cuts a row short, fails, or finds nothing at all.
_MISREAD_BY_STARFILE = re.compile(rb"""(?<!\S)(["']).*?\1(?=\s)|(?<=\S)#|[\\"'\x80-\xff]""")


def read_values(path: Path) -> dict[str, Table]:
    """Read every block of a small STAR file for its numbers, flags and plain words.

    Quoted text and unusual characters become `?`, so do not take paths from the result.
    """
    import starfile

    with (
        open_regular_file(path, MAX_TABLE_BYTES) as stream,
        tempfile.NamedTemporaryFile(suffix=".star") as safe_copy,
    ):
        safe_copy.writelines(
            _MISREAD_BY_STARFILE.sub(b"?", chunk) for chunk in read_line_chunks(stream, path)
        )
        safe_copy.flush()
        try:
            with warnings.catch_warnings(action="ignore"):
                blocks = starfile.read(safe_copy.name, always_dict=True)
        except (ValueError, TypeError) as error:
            raise MfvdmError(f"{path} is damaged or cut short ({str(error).strip()}). Restore it.") from error
    if not blocks:
        raise MfvdmError(f"{path} has no STAR table. Check the file.")
    tables = {}
    for name, block in blocks.items():
        columns = {label: convert_to_text(values) for label, values in block.items()}
        tables[name] = Table(columns, f"{path}, data_{name}")
    return tables
