"""Reading a file that may be compressed, whatever its name says."""

import bz2
import gzip
from io import BufferedIOBase, BufferedReader


def unpacked(stream: BufferedReader) -> BufferedIOBase:
    """Unpack the stream on the fly if it starts as gzip or bzip2 does."""
    start = stream.peek(3)[:3]
    if start == b"\x1f\x8b\x08":
        return gzip.GzipFile(fileobj=stream)
    return bz2.BZ2File(stream) if start == b"BZh" else stream
