"""From rlnImageName to the files on disk."""

import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table, distinct

NO_INDEX = -1
_FORMAT_SUFFIX = re.compile(r":mrcs?$")


@dataclass(frozen=True)
class ImageNames:
    """The two halves of n names of the form `index@stack`."""

    indices: np.ndarray  # (n,) int64, from 1; NO_INDEX where the name is only a path
    stack_numbers: np.ndarray  # (n,) into `stacks`
    stacks: list[str]  # as written
    first_rows: np.ndarray  # (stacks,) where each is first named


@dataclass(frozen=True)
class Found:
    """Where a stack is."""

    path: Path
    base: Path | None  # the folder from which its name, exactly as written, leads to it


def split_image_names(table: Table, label: str = "rlnImageName") -> ImageNames:
    """Split at the first @, if only digits come before it."""
    names = table[label]
    head = names.astype("S24")
    at = np.strings.find(head, b"@")
    letters = head.view(np.uint8).reshape(len(head), -1)
    letters *= np.arange(letters.shape[1], dtype=np.int8) < at.astype(np.int8)[:, None]
    head = head.astype(f"S{at.max(initial=2).clip(2)}")
    numbered = np.strings.isdigit(head)
    signed = np.zeros(len(head), bool)
    signed[~numbered] = np.strings.isdigit(np.strings.lstrip(head[~numbered], b"-"))
    head[~numbered] = b"%d" % NO_INDEX
    indices = Table({label: head}).numbers(label).clip(max=2**40).astype(np.int64)
    table.refuse(signed | (indices == 0), label, "but images are counted from 1. Renumber them.")
    paths = names.copy()
    letters = np.ascontiguousarray(names).view(np.uint8).reshape(len(names), -1)
    for skip in np.flatnonzero(np.bincount(at[numbered] + 1)):
        rest = letters[:, skip:].view(f"S{names.itemsize - skip}")[:, 0] if skip < names.itemsize else b""
        np.copyto(paths, rest, where=numbered & (at == skip - 1))
    table.refuse(paths == b"", label, "which names no file. Write it like 1@stack.mrcs.")
    first_rows, stack_numbers = distinct(paths)
    return ImageNames(
        indices, stack_numbers, [os.fsdecode(p) for p in paths[first_rows].tolist()], first_rows
    )


def absolute(path: Path | str) -> Path:
    """Links are kept, as users see them, unless a .. makes them matter."""
    path = Path(path).absolute()
    return path.parent.resolve() / path.name if ".." in path.parts and path.name != ".." else path


def search_folders(table_path: Path, root: str | None) -> list[Path]:
    """The root, the table's folder and its parents, and last the working directory."""
    table_path = absolute(table_path)
    given = [] if root is None else [absolute(root)]
    return list(dict.fromkeys([*given, *table_path.parents, *table_path.resolve().parents, Path.cwd()]))


def find_stacks(
    names: ImageNames, table: Table, table_path: Path, root: str | None, warnings: list[str]
) -> list[Found]:
    """Find each stack, or say where it was looked for."""
    folders = search_folders(table_path, root)
    near = _near_folders(table_path, folders)
    found: list[Found] = []
    guesses: dict[Path, str] = {}
    for name, row in zip(names.stacks, names.first_rows, strict=True):
        place = next((place for place in _places(name, folders) if os.path.isfile(place.path)), None)
        if place is None:
            # One file must not stand in for two: J1/stack.mrc and J2/stack.mrc are different stacks.
            free = (path for path in _moved_places(name, folders, near) if path not in guesses)
            if (path := next(filter(os.path.isfile, free), None)) is None:
                raise MfvdmError(f"{table.place(row)}: {_not_found(name, folders, near)}")
            place = Found(path, None)
            guesses[path] = name
        found.append(place)
    for place, name, row in zip(found, names.stacks, names.first_rows, strict=True):
        if guesses.get(place.path, name) != name:
            raise MfvdmError(f"{table.place(row)}: {_not_found(guesses[place.path], folders, [])}")
    for path, name in list(guesses.items())[:1]:
        others = f", and likewise for {len(guesses) - 1:,} more stacks" if len(guesses) > 1 else ""
        warnings.append(f"There is no {name}, so {path} is read in its place{others}.")
    if root is None and not guesses:
        _warn_of_namesakes(names.stacks[0], found[0].path, folders, warnings)
    return found


def existing_stacks(names: ImageNames, table_path: Path, root: str | None) -> Iterator[Path]:
    """Yield the files that `find_stacks` could take for these stacks, even if others are missing."""
    folders = search_folders(table_path, root)
    near = _near_folders(table_path, folders)
    for name in names.stacks:
        if place := next((place for place in _places(name, folders) if os.path.isfile(place.path)), None):
            yield place.path
        else:
            yield from filter(os.path.isfile, _moved_places(name, folders, near))


def _near_folders(table_path: Path, folders: list[Path]) -> list[Path]:
    """The root and the table's own folder, where stacks may have been gathered."""
    return list(dict.fromkeys([folders[0], absolute(table_path).parent]))


def _spellings(name: str) -> list[str]:
    """The name as written, then as it may have been before Windows, macOS or a code page had it."""
    plain = _FORMAT_SUFFIX.sub("", name)
    spellings = [plain, name, plain.replace("\\", "/")]
    if not plain.isascii():
        try:
            text = os.fsencode(plain).decode()
        except UnicodeError:
            text = os.fsencode(plain).decode("cp1252", "replace")
        spellings += [unicodedata.normalize(form, text) for form in ("NFC", "NFD")]
    return list(dict.fromkeys(spellings))


def _places(name: str, folders: list[Path]) -> Iterator[Found]:
    for number, spelling in enumerate(_spellings(name)):
        if os.path.isabs(spelling):
            yield Found(Path(spelling), None)
        else:
            yield from (Found(folder / spelling, None if number else folder) for folder in folders)


def _moved_places(name: str, folders: list[Path], near: list[Path]) -> Iterator[Path]:
    """Ever shorter ends of the name, for a project that has moved or stacks gathered in one place."""
    for spelling in _spellings(name):
        path = PurePosixPath(spelling.replace("\\", "/"))
        for start in range(1, len(path.parts)):
            end = path.parts[start:]
            for folder in folders if path.is_absolute() and len(end) > 1 else near:
                yield folder.joinpath(*end)


def _not_found(name: str, folders: list[Path], near: list[Path]) -> str:
    plain = _FORMAT_SUFFIX.sub("", name)
    tried = dict.fromkeys([*(folder / plain for folder in folders), *(f / Path(plain).name for f in near)])
    lines = [f"  {path}{' (a broken link)' * os.path.islink(path)}" for path in tried]
    return "\n".join(
        [f"the stack {plain} was not found. Tried:", *lines, "Give the project's folder with --root."]
    )


def _warn_of_namesakes(name: str, used: Path, folders: list[Path], warnings: list[str]) -> None:
    for place in _places(name, folders):
        if os.path.isfile(place.path) and not place.path.samefile(used):
            warnings.append(f"{name} is read from {used}, but {place.path} exists too. Choose with --root.")
            return
