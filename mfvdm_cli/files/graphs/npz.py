"""Reading and writing NumPy's `.npz` files.

Every size is checked before memory is taken, and nothing is ever unpickled.
"""

import io
import lzma
import math
import tokenize
import zipfile
import zlib
from collections.abc import Collection
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.graphs.arrays import MAX_GRAPH_BYTES, Arrays, check_size

# An .npz is a zip file, which starts with these bytes.
_ZIP_MAGIC = b"PK"
# A graph has a few dozen arrays at the most, so a file with more than this is something else.
_MAX_ARRAYS = 1000
# What zipfile and NumPy raise for an entry that is damaged, encrypted or of an unknown kind.
_DAMAGE_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    tokenize.TokenError,
    EOFError,
    ValueError,
    TypeError,
    SyntaxError,
    OverflowError,
    RuntimeError,
)


def read_npz(stream: IO[bytes], name: str, keys: Collection[str] | None = None) -> Arrays:
    """Read all arrays of a seekable stream, or only those with these `keys`. Messages call it `name`."""
    try:
        with zipfile.ZipFile(stream) as archive:
            entries = [entry for entry in archive.infolist() if entry.filename.endswith(".npy")]
            if keys is not None:
                entries = [entry for entry in entries if entry.filename.removesuffix(".npy") in keys]
            size_bytes = sum(entry.file_size for entry in entries)
            if size_bytes > MAX_GRAPH_BYTES or len(entries) > _MAX_ARRAYS:
                raise MfvdmError(
                    f"{name} holds {size_bytes:,} bytes in {len(entries)} arrays; the limits are "
                    f"{MAX_GRAPH_BYTES:,} and {_MAX_ARRAYS}. Save only the graph's own arrays."
                )
            for entry in entries:
                _check_header(archive, entry, name)
            return {entry.filename.removesuffix(".npy"): _read_entry(archive, entry) for entry in entries}
    except _DAMAGE_ERRORS as error:
        raise MfvdmError(
            f"{name} is not a whole .npz file ({error}). Copy it again, or save it with numpy.savez."
        ) from error


def _check_header(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> None:
    """Refuse an array that does not hold plain numbers or text, or whose size does not match its shape."""
    key = entry.filename.removesuffix(".npy")
    with archive.open(entry) as stream:
        if npy.read_magic(stream) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy.read_array_header_2_0(stream)
        stored_bytes = entry.file_size - stream.tell()
    if dtype.kind not in "biufcUS":
        kind = "pickled objects, which are never loaded" if dtype.hasobject else f"values of type {dtype}"
        raise MfvdmError(
            f"{name}: {key} holds {kind}. Save it as plain numbers or text (fill short rows of neighbors "
            "with -1), or leave it out."
        )
    if key == "neighbors" and len(shape) == 2:
        check_size(shape[0], shape[1], name)
    if math.prod(shape) * dtype.itemsize != stored_bytes:
        raise ValueError(f"{key} has {stored_bytes:,} bytes for {dtype} {shape}")


def _read_entry(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(entry) as stream:
        return npy.read_array(stream, allow_pickle=False)


def read_piped_npz(stream: IO[bytes]) -> Arrays:
    """Read all arrays of an `.npz` on standard input. A pipe cannot seek, so it is copied to memory first."""
    if stream.isatty():
        raise OptionError(
            "- reads a graph from standard input, which is a terminal; pipe one in, or name a file."
        )
    start = stream.read(len(_ZIP_MAGIC))
    if not start:
        raise MfvdmError(
            "Standard input is empty, where a graph was expected. Check the command before the pipe."
        )
    if start != _ZIP_MAGIC:
        raise MfvdmError("Standard input is not an .npz graph. Give a .star graph or particles by file name.")
    buffer = io.BytesIO()
    buffer.write(start)
    while chunk := stream.read(2**20):
        buffer.write(chunk)
        if buffer.tell() > MAX_GRAPH_BYTES:
            raise MfvdmError(
                f"Standard input is over the limit of {MAX_GRAPH_BYTES:,} bytes. Split the graph."
            )
    return read_npz(buffer, "standard input")


def write_npz(stream: IO[bytes], arrays: Arrays) -> None:
    """Write arrays in order, uncompressed and with no time stamp, so that equal arrays give equal bytes."""
    with zipfile.ZipFile(stream, "w") as archive:
        for key, values in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{key}.npy"), "w", force_zip64=True) as entry:
                array = np.asarray(values, order="C")
                if array.dtype.kind in "biuf" and array.size:
                    # Numbers are written directly, because NumPy would copy them piece by piece.
                    npy.write_array_header_1_0(entry, npy.header_data_from_array_1_0(array))
                    entry.write(array.reshape(-1).view(np.uint8).data)
                else:
                    npy.write_array(entry, array, allow_pickle=False)
