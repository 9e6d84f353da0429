"""The record of a result folder: which stages wrote which files, and from what."""

import functools
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import mfvdm_cli
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.live.state import STAMP_NAME, STATE_NAME, record_in_state
from mfvdm_cli.files.particles.source import STACK_SUFFIXES

RECORD_NAME = ".mfvdm-run.json"
INITIAL = "initial.npz"
REFINED = "refined.npz"
REPORT = "report.html"
RUN_STAGES = ("neighbors", "refine", "average")  # an update records these too
TABLE_CAUSE = "the particle table"
PROGRAM_CAUSE = "mfvdm itself"


@dataclass(frozen=True)
class Stage:
    name: str
    outputs: tuple[str, ...]  # the files that it may write; it is finished with those that it did write
    causes: Mapping[str, Any]  # all that decides them besides earlier stages: options by flag, and digests


@dataclass
class Entry:
    """What the record says of a stage that was begun. The fields' names are the keys of the file."""

    causes: dict[str, Any]
    digests: dict[str, str] = field(default_factory=dict)  # of the files that it wrote
    warnings: list[str] = field(default_factory=list)
    timings: list[dict[str, Any]] = field(default_factory=list)
    writing: bool = False  # version 0.1.0 was stopped while it wrote the outputs, so they have no digests
    inputs: list[str] = field(default_factory=list)  # that it read, as `input_names` gives them

    def input_paths(self, path: Path) -> list[Path]:
        """List where the stage's inputs may be now, for the folder at `path`."""
        return [Path(os.path.normpath(path.resolve() / str(name))) for name in self.inputs]

    def vouches_for(self, path: Path, name: str) -> bool:
        return (
            name in self.digests
            and (path / name).is_file()
            and file_digest(path / name) == self.digests[name]
        )

    def edited(self, path: Path) -> list[str]:
        """Those of its files that are in the folder at `path`, but not as it wrote them."""
        return [
            name for name in self.digests if os.path.lexists(path / name) and not self.vouches_for(path, name)
        ]


def input_names(folder: Path, inputs: Iterable[Path]) -> list[str]:
    """Name the inputs for the record of `folder`, so that no later command replaces them.

    Each has an absolute name and one from the folder, which outlasts a move of the whole project. Stacks
    are left out: they are many, and the result's own table names them.
    """
    tables = [path for path in inputs if path.suffix.lower() not in STACK_SUFFIXES and path.is_file()]
    places = [path.parent.resolve() / path.name for path in tables]
    names = [name for place in places for name in (os.path.relpath(place, folder.resolve()), str(place))]
    return list(dict.fromkeys(names))


def read_record(folder: Path) -> dict[str, Entry]:
    """Nothing for a damaged record: the folder's files then count as somebody else's, and are protected."""
    try:
        entries = {
            name: Entry(**entry) for name, entry in json.loads((folder / RECORD_NAME).read_bytes()).items()
        }
        if all(
            isinstance(entry.causes, dict)
            and isinstance(entry.digests, dict)
            and isinstance(entry.inputs, list)
            for entry in entries.values()
        ):
            return entries
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, AttributeError):
        pass
    return _record_of_first_updates(folder) if (folder / STATE_NAME).is_file() else {}


def _record_of_first_updates(folder: Path) -> dict[str, Entry]:
    """An update of version 0.1.0 left no record, and kept its options and digests in its state."""
    flags, digests = record_in_state(folder)
    digests |= {
        name: file_digest(folder / name) for name in (STAMP_NAME, STATE_NAME) if (folder / name).is_file()
    }
    graphs = [{name: digests.pop(name)} if name in digests else {} for name in (INITIAL, REFINED)]
    return {name: Entry(flags, files) for name, files in zip(RUN_STAGES, [*graphs, digests], strict=True)}


def write_record(folder: Path, entries: Mapping[str, Entry]) -> None:
    with whole_file(folder / RECORD_NAME) as temporary:
        temporary.write_text(json.dumps({name: asdict(entry) for name, entry in entries.items()}, indent=1))


def file_digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def program_digest() -> str:
    """Of the source, since an install from git can change without a new version number."""
    digest = hashlib.sha256(mfvdm_cli.__version__.encode())
    for path in sorted(Path(mfvdm_cli.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]
