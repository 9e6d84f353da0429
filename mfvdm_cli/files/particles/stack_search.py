"""Finding on disk the stacks that the column rlnImageName names. `docs/inputs.md` describes the search."""

import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table, find_distinct

# The index of an image whose name is only a path, with no `index@` in front.
NO_INDEX = -1
# RELION's way to state a file's format whatever its extension is, as in stack.mrc:mrcs.
_FORMAT_SUFFIX = re.compile(r":mrcs?$")


@dataclass(frozen=True)
class ImageNames:
    """The two halves of n names of the form `index@stack`, which name S different stacks."""

    indices: np.ndarray  # (n,) int64, counted from 1, or NO_INDEX where the name is only a path.
    stack_numbers: np.ndarray  # (n,) each name's position in `stacks`.
    stacks: list[str]  # The S paths as they are written, in order of appearance.
    first_rows: np.ndarray  # (S,) the row in which each stack is first named.


@dataclass(frozen=True)
class StackLocation:
    """Where a stack was found."""

    path: Path
    # The folder from which the stack's name, as it is written, leads to it. This is None if the name is
    # absolute, or had to be changed to find the stack.
    base: Path | None


def split_image_names(table: Table, label: str = "rlnImageName") -> ImageNames:
    """Split each image name at its first @, if only digits come before it. Any other name is just a path."""
    names = table[label]
    prefixes, at_positions = _cut_before_at_sign(names)
    has_index = np.strings.isdigit(prefixes)
    is_negative = np.zeros(len(names), bool)
    is_negative[~has_index] = np.strings.isdigit(np.strings.lstrip(prefixes[~has_index], b"-"))
    prefixes[~has_index] = b"%d" % NO_INDEX
    # An absurdly large index is clipped to fit an integer. It is refused later, as beyond its stack's end.
    indices = Table({label: prefixes}).numbers(label).clip(max=2**40).astype(np.int64)
    table.refuse(is_negative | (indices == 0), label, "but images are counted from 1. Renumber them.")

    paths = _cut_after_at_sign(names, at_positions, has_index)
    table.refuse(paths == b"", label, "which names no file. Write it like 1@stack.mrcs.")
    first_rows, stack_numbers = find_distinct(paths)
    stacks = [os.fsdecode(path) for path in paths[first_rows].tolist()]
    return ImageNames(indices, stack_numbers, stacks, first_rows)


def _cut_before_at_sign(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what stands before the first @ of (n,) names, and the (n,) position of that @.

    A name without an @ near its start gives an empty prefix and -1. For speed, this works on all names at
    once, as an array of characters.
    """
    # No index is longer than this.
    prefixes = names.astype("S24")
    at_positions = np.strings.find(prefixes, b"@")
    characters = prefixes.view(np.uint8).reshape(len(prefixes), -1)
    # A NumPy string ends where only zero bytes follow, so this cuts each one off at its @.
    characters *= np.arange(characters.shape[1], dtype=np.int8) < at_positions.astype(np.int8)[:, None]
    # The text of NO_INDEX needs two characters.
    width = at_positions.max(initial=2)
    return prefixes.astype(f"S{width}"), at_positions


def _cut_after_at_sign(names: np.ndarray, at_positions: np.ndarray, has_index: np.ndarray) -> np.ndarray:
    """Return (n,) names without `index@`, where they have it."""
    paths = names.copy()
    characters = np.ascontiguousarray(names).view(np.uint8).reshape(len(names), -1)
    # All names whose paths start at the same position are cut at once. Usually that is all of them.
    for start in np.flatnonzero(np.bincount(at_positions[has_index] + 1)):
        length = names.itemsize - start
        ends = characters[:, start:].view(f"S{length}")[:, 0] if length > 0 else b""
        np.copyto(paths, ends, where=has_index & (at_positions == start - 1))
    return paths


def make_absolute(path: Path | str) -> Path:
    """Make a path absolute. Links stay as the user sees them, unless a `..` makes their targets matter."""
    path = Path(path).absolute()
    if ".." in path.parts and path.name != "..":
        return path.parent.resolve() / path.name
    return path


def search_folders(table_path: Path, root: str | None) -> list[Path]:
    """List the folders from which a stack's relative path is tried, in order.

    They are the root, the table's folder and its parents, the same for the table's target if it is a link,
    and last the working directory.
    """
    table_path = make_absolute(table_path)
    given = [] if root is None else [make_absolute(root)]
    return list(dict.fromkeys([*given, *table_path.parents, *table_path.resolve().parents, Path.cwd()]))


def find_stacks(
    names: ImageNames, table: Table, table_path: Path, root: str | None, warnings: list[str]
) -> list[StackLocation]:
    """Find each stack in `names`, or raise an error that says where it was looked for.

    A stack that is not where its name says is guessed from the end of its name, with a warning.
    """
    folders = search_folders(table_path, root)
    near_folders = _list_near_folders(table_path, folders)
    locations: list[StackLocation] = []
    guesses: dict[Path, str] = {}  # Each guessed file, with the name that it stands in for.
    for name, row in zip(names.stacks, names.first_rows, strict=True):
        location = _find_as_named(name, folders)
        if location is None:
            # One file must not stand in for two: J1/stack.mrc and J2/stack.mrc are different stacks.
            unused = (
                path for path in _list_moved_candidates(name, folders, near_folders) if path not in guesses
            )
            path = next(filter(os.path.isfile, unused), None)
            if path is None:
                raise MfvdmError(
                    f"{table.place(row)}: {_describe_failed_search(name, folders, near_folders)}"
                )
            location = StackLocation(path, None)
            guesses[path] = name
        locations.append(location)
    # Nor may a guess be a file that another name leads to directly.
    for location, name, row in zip(locations, names.stacks, names.first_rows, strict=True):
        guessed_name = guesses.get(location.path, name)
        if guessed_name != name:
            raise MfvdmError(f"{table.place(row)}: {_describe_failed_search(guessed_name, folders, [])}")
    if guesses:
        path, name = next(iter(guesses.items()))
        others = f", and likewise for {len(guesses) - 1:,} more stacks" if len(guesses) > 1 else ""
        warnings.append(f"There is no {name}, so {path} is read in its place{others}.")
    elif root is None:
        _warn_of_namesakes(names.stacks[0], locations[0].path, folders, warnings)
    return locations


def list_existing_stacks(names: ImageNames, table_path: Path, root: str | None) -> Iterator[Path]:
    """Yield the files that `find_stacks` could take for these stacks, even if others are missing."""
    folders = search_folders(table_path, root)
    near_folders = _list_near_folders(table_path, folders)
    for name in names.stacks:
        location = _find_as_named(name, folders)
        if location is not None:
            yield location.path
        else:
            yield from filter(os.path.isfile, _list_moved_candidates(name, folders, near_folders))


def _list_near_folders(table_path: Path, folders: list[Path]) -> list[Path]:
    """List the root and the table's own folder, which are where a user may have gathered the stacks."""
    return list(dict.fromkeys([folders[0], make_absolute(table_path).parent]))


def _list_spellings(name: str) -> list[str]:
    """List a name as it is written, and then as it may have been before Windows or macOS changed it.

    That covers backslashes, the Windows-1252 code page, and composed or decomposed accents.
    """
    plain = _FORMAT_SUFFIX.sub("", name)
    spellings = [plain, name, plain.replace("\\", "/")]
    if not plain.isascii():
        try:
            text = os.fsencode(plain).decode()
        except UnicodeError:
            text = os.fsencode(plain).decode("cp1252", "replace")
        spellings += [unicodedata.normalize(form, text) for form in ("NFC", "NFD")]
    return list(dict.fromkeys(spellings))


def _find_as_named(name: str, folders: list[Path]) -> StackLocation | None:
    """Find the first file that the whole of a stack's name leads to, if there is one."""
    for candidate in _list_candidates(name, folders):
        if os.path.isfile(candidate.path):
            return candidate
    return None


def _list_candidates(name: str, folders: list[Path]) -> Iterator[StackLocation]:
    """Yield the paths that each spelling of a stack's whole name gives from each of the folders."""
    for number, spelling in enumerate(_list_spellings(name)):
        if os.path.isabs(spelling):
            yield StackLocation(Path(spelling), None)
            continue
        is_as_written = number == 0
        for folder in folders:
            yield StackLocation(folder / spelling, folder if is_as_written else None)


def _list_moved_candidates(name: str, folders: list[Path], near_folders: list[Path]) -> Iterator[Path]:
    """Yield paths made of ever shorter ends of a name, for a project that has moved or was gathered up."""
    for spelling in _list_spellings(name):
        path = PurePosixPath(spelling.replace("\\", "/"))
        for start in range(1, len(path.parts)):
            end = path.parts[start:]
            # The end of an absolute path may start from any parent of the table. A bare file name, or the end
            # of a relative path, is tried only nearby.
            bases = folders if path.is_absolute() and len(end) > 1 else near_folders
            for folder in bases:
                yield folder.joinpath(*end)


def _describe_failed_search(name: str, folders: list[Path], near_folders: list[Path]) -> str:
    plain = _FORMAT_SUFFIX.sub("", name)
    tried = [folder / plain for folder in folders]
    tried += [folder / Path(plain).name for folder in near_folders]
    lines = [f"the stack {plain} was not found. Tried:"]
    for path in dict.fromkeys(tried):
        note = " (a broken link)" if os.path.islink(path) else ""
        lines.append(f"  {path}{note}")
    lines.append("Give the project's folder with --root.")
    return "\n".join(lines)


def _warn_of_namesakes(name: str, used: Path, folders: list[Path], warnings: list[str]) -> None:
    """Warn if the name also leads to another file than the one that is `used`."""
    for place in _list_candidates(name, folders):
        if os.path.isfile(place.path) and not place.path.samefile(used):
            warnings.append(f"{name} is read from {used}, but {place.path} exists too. Choose with --root.")
            return
