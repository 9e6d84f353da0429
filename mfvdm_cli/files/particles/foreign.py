"""Recognising the particle files of other programs, in order to tell the user how to convert them."""

import os
import re
import shlex
import struct
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.opening import open_regular_file

# A format is recognised by so many bytes at the start of the file.
_START_BYTES = 1024
# So much of a cryoSPARC result group (.csg) is searched for the files that it lists.
_MAX_GROUP_BYTES = 2**20
# An IMAGIC header names the type of its pixels by one of these words, at this position.
_IMAGIC_TYPES = (b"REAL", b"INTG", b"PACK")
_IMAGIC_TYPE_BYTES = slice(56, 60)
# The number of floats in a SPIDER header, up to and including the length of a record.
_SPIDER_WORDS = 23
# The line above the columns of a cisTEM or Frealign .par file.
_PAR_HEADING = re.compile(rb"^C\s+PSI\s+THETA\s+PHI\s", re.MULTILINE)
_STAR_BLOCK = re.compile(rb"^\s*data_", re.MULTILINE | re.IGNORECASE)
# The line by which a .csg names one of its .cs files.
_METAFILE = re.compile(rb"\smetafile:[ \t]*([^\r\n]*\S)")


def refuse_foreign_format(path: Path) -> None:
    """Raise an error that says how to convert the file, if it is in another program's format.

    The content decides wherever the format has a recognisable mark, and otherwise the extension does.
    """
    with open_regular_file(path) as stream:
        start = stream.read(_START_BYTES)
    suffix = path.suffix.lower()
    image_format = _name_image_format(path, start)
    if image_format:
        command = shlex.join(["e2proc2d.py", str(path), str(path.with_name(f"{path.stem}_stack.mrcs"))])
        raise MfvdmError(
            f"{path} is {image_format}, and mfvdm reads images from MRC files only. EMAN2 converts it: "
            f"{command}"
        )
    if start.startswith(b"SQLite format 3\0"):
        raise MfvdmError(
            f"{path} is an SQLite database, such as Scipion's sets of particles. In Scipion, write a STAR "
            "file with the protocol 'relion - export particles'."
        )
    if _STAR_BLOCK.search(start):
        return
    if _PAR_HEADING.search(start) or (suffix == ".par" and b"\0" not in start):
        command = shlex.join(["par2star.py", str(path), str(path.with_name(f"{path.stem}_relion.star"))])
        raise MfvdmError(
            f"{path} is a parameter file of cisTEM or Frealign, which names no images. pyem converts it: "
            f"{command} --stack STACK.mrcs --apix ANGSTROM --voltage KV --cs MM --ac FRACTION"
        )
    if suffix == ".csg":
        advice = _advise_on_result_group(path)
        raise MfvdmError(f"{path} is a result group of cryoSPARC, which only lists other files. {advice}")


def _name_image_format(path: Path, start: bytes) -> str | None:
    """Name the file's format for a message, if it holds or lists images in a known one. Else return None."""
    if start.startswith(b"\x89HDF\r\n\x1a\n"):
        return "an HDF5 file, as EMAN2 writes them"
    if start.startswith((b"#LSX", b"#LST")):
        return "a list of images in EMAN2's LST format"
    if _is_imagic_header(start):
        return "the header of an IMAGIC stack"
    if _is_spider_header(start):
        return "in SPIDER's format"
    if path.suffix.lower() == ".img":
        # These are bare pixels. Only the header beside them tells what they are.
        header = path.with_suffix(".HED" if path.suffix.isupper() else ".hed")
        if header.is_file():
            with open_regular_file(header) as stream:
                if _is_imagic_header(stream.read(_START_BYTES)):
                    return "an IMAGIC stack"
    return None


def _is_imagic_header(start: bytes) -> bool:
    return start[_IMAGIC_TYPE_BYTES] in _IMAGIC_TYPES and b"\0" in start


def _is_spider_header(start: bytes) -> bool:
    """Tell whether these bytes are a SPIDER header.

    SPIDER's files have no mark and no fixed extension. But the header is made of floats, and the sizes that
    it states must fit each other.
    """
    if len(start) < 4 * _SPIDER_WORDS:
        return False
    for byte_order in "<>":
        words = struct.unpack_from(f"{byte_order}{_SPIDER_WORDS}f", start)
        columns, header_records = words[11:13]
        header_bytes, record_bytes = words[21:23]
        are_counts = min(columns, header_records) >= 1 and columns.is_integer()
        if are_counts and record_bytes == 4 * columns and header_bytes == header_records * record_bytes:
            return True
    return False


def _advise_on_result_group(path: Path) -> str:
    """Say which of a .csg's files to give: the job's own, and the others as its passthrough files."""
    with open_regular_file(path) as stream:
        names = _METAFILE.findall(stream.read(_MAX_GROUP_BYTES))
    files = list(dict.fromkeys(_find_listed_file(path, os.fsdecode(name)) for name in names))
    if not files:
        return "Give the job's .cs file of particles."
    own_file, *passthrough_files = sorted(files, key=lambda file: "passthrough" in file.name)
    arguments = [str(own_file)]
    for passthrough_file in passthrough_files:
        arguments += ["--passthrough", str(passthrough_file)]
    return f"Give its .cs file instead: {shlex.join(arguments)}"


def _find_listed_file(group: Path, name: str) -> Path:
    """Find a file that a .csg lists.

    A path with a > in front starts from the .csg's folder. Any other starts from the project's folder, which
    is one of the .csg's parents.
    """
    # A .csg is YAML, so the name may be in either kind of quotes.
    if name.startswith("'"):
        name = name[1:-1].replace("''", "'")
    name = name.strip('"')
    if name.startswith(">"):
        return group.parent / name[1:]
    candidates = (folder / name for folder in group.absolute().parents)
    return next(filter(os.path.isfile, candidates), Path(name))
