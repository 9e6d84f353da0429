"""The small STAR files of a job (model, optimiser, nodes), through `starfile`.

It is imported only when called, because it loads pandas. Tables whose text must survive are `star`'s job.
"""

import os
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote_from_bytes, unquote_to_bytes

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star import VERSION_LINE
from mfvdm_cli.files.formats.star_quoting import quoted
from mfvdm_cli.files.formats.star_text import chunks_of_lines
from mfvdm_cli.files.formats.table import Table, as_text
from mfvdm_cli.files.limits import MAX_TABLE_BYTES
from mfvdm_cli.files.opening import opened

Blocks = Mapping[str, Mapping[str, Any]]

# In a path, these make starfile cut a row short, fail, or find nothing at all.
_MISREAD = re.compile(rb"""(?<!\S)(["']).*?\1(?=\s)|(?<=\S)#|[\\"'\x80-\xff]""")


def read_values(path: Path) -> dict[str, Table]:
    """Every block, for its numbers and flags. Quoted text and unusual characters become `?`."""
    import starfile

    with opened(path, MAX_TABLE_BYTES) as stream, tempfile.NamedTemporaryFile(suffix=".star") as copy:
        copy.writelines(_MISREAD.sub(b"?", chunk) for chunk in chunks_of_lines(stream, path))
        copy.flush()
        try:
            with warnings.catch_warnings(action="ignore"):
                blocks = starfile.read(copy.name, always_dict=True)
        except (ValueError, TypeError) as error:
            raise MfvdmError(f"{path} is damaged or cut short ({str(error).strip()}). Restore it.") from error
    if not blocks:
        raise MfvdmError(f"{path} has no STAR table. Check the file.")
    return {
        name: Table({label: as_text(values) for label, values in block.items()}, f"{path}, data_{name}")
        for name, block in blocks.items()
    }


def write_values(path: Path, blocks: Blocks) -> None:
    """Write blocks in order: one with any (n,) array as a table, the others as label-value pairs.

    The file is written in place: stage it with `files.atomic`.
    """
    import pandas
    import starfile

    with Path(path).open("wb") as stream:
        for name, block in blocks.items():
            values = {label: _plain(value) for label, value in block.items()}
            is_table = any(isinstance(value, list) for value in values.values())
            text = starfile.to_string(
                {name: pandas.DataFrame(values) if is_table else values}, float_format="%s"
            )
            # The first line is a time stamp, and the same run must give the same bytes.
            stream.write(VERSION_LINE + unquote_to_bytes(text.partition("\n")[2][1:]))


def _plain(values: Any) -> Any:
    """Python's numbers, or a list of them. Text is escaped, since starfile quotes too little."""
    array = np.asarray(values)
    if array.dtype.kind in "SU":
        words = [quote_from_bytes(quoted(os.fsencode(text))) for text in array.ravel().tolist()]
        return words if array.ndim else words[0]
    return (array.astype(int) if array.dtype.kind == "b" else array).tolist()  # RELION reads True as 0
