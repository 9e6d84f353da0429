"""Reading a file that may be compressed, whatever its name says."""

import bz2
import gzip
from io import BufferedIOBase, BufferedReader


def decompress_if_needed(stream: BufferedReader) -> BufferedIOBase:
    """Return a stream of the unpacked bytes if the file starts as gzip or bzip2 does, and else `stream`."""
    start = stream.peek(3)[:3]
    if start == b"\x1f\x8b\x08":
        return gzip.GzipFile(fileobj=stream)
    if start == b"BZh":
        return bz2.BZ2File(stream)
    return stream
