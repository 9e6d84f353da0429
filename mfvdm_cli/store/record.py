"""The record of a result folder, which says which stages wrote which files, and from what.

The record is a JSON file with one `Entry` for each stage that was begun. An entry holds the stage's *causes*:
the options and the digests of the inputs that decide its outputs. While the causes are the same and the
outputs are unchanged, the stage need not be run again.
"""

import functools
import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import mfvdm_cli
from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.files.live.state import STAMP_NAME, STATE_NAME, record_in_state
from mfvdm_cli.files.particles.source import STACK_SUFFIXES

RECORD_NAME = ".mfvdm-run.json"
# The names of the first graph, the refined graph and the report in a result folder.
INITIAL = "initial.npz"
REFINED = "refined.npz"
REPORT = "report.html"
# The stages of a run, in order. An update records its files under the same names.
RUN_STAGES = ("neighbors", "refine", "average")
# The keys of two causes that are not options. Messages use them as they are: "... has changed since".
TABLE_CAUSE = "the particle table"
PROGRAM_CAUSE = "mfvdm itself"


@dataclass(frozen=True)
class Stage:
    """A step of a command that writes files of its own, and that a later call can keep or redo."""

    name: str
    # The files that it may write. It counts as finished with those that it did write.
    outputs: tuple[str, ...]
    # All that decides the outputs, besides earlier stages: options by their flags, and digests of inputs.
    causes: Mapping[str, Any]


@dataclass
class Entry:
    """What the record says of a stage that was begun. The names of the fields are the keys in the file."""

    causes: dict[str, Any]
    # The SHA-256 of each file that the stage wrote, by name. It is empty until the stage has finished.
    digests: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    timings: list[dict[str, Any]] = field(default_factory=list)
    # Version 0.1.0 set this while it wrote the outputs. If it was stopped then, they have no digests.
    writing: bool = False
    # The files that the stage read, as `name_inputs` gives them.
    inputs: list[str] = field(default_factory=list)

    def list_input_paths(self, folder: Path) -> list[Path]:
        """List where the stage's inputs may be now, given that the result is in `folder`."""
        return [Path(os.path.normpath(folder.resolve() / str(name))) for name in self.inputs]

    def vouches_for(self, folder: Path, name: str) -> bool:
        """Tell whether the stage wrote the file `name`, and the one in `folder` is still the same."""
        path = folder / name
        return name in self.digests and path.is_file() and digest_file(path) == self.digests[name]

    def list_edited_files(self, folder: Path) -> list[str]:
        """List the stage's files that are in `folder`, but are no longer as it wrote them."""
        present = [name for name in self.digests if os.path.lexists(folder / name)]
        return [name for name in present if not self.vouches_for(folder, name)]


def name_inputs(folder: Path, inputs: Iterable[Path]) -> list[str]:
    """Name the inputs for the record of `folder`, so that no later command replaces them.

    Each gets an absolute name, and a relative one that outlasts a move of the whole project. Stacks are left
    out: they are many, and the result's own table names them.
    """
    names = []
    for path in inputs:
        if path.suffix.lower() not in STACK_SUFFIXES and path.is_file():
            absolute = path.parent.resolve() / path.name
            names += [os.path.relpath(absolute, folder.resolve()), str(absolute)]
    return list(dict.fromkeys(names))


def read_record(folder: Path) -> dict[str, Entry]:
    """Read the entries of a folder's record, by the names of their stages.

    A missing or damaged record gives no entries. The folder's files then count as somebody else's, and are
    protected. The exception is a live folder of version 0.1.0, whose state stands in for the record.
    """
    try:
        stored = json.loads((folder / RECORD_NAME).read_bytes())
        entries = {name: Entry(**values) for name, values in stored.items()}
        if all(map(_is_well_formed, entries.values())):
            return entries
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, AttributeError):
        pass
    if (folder / STATE_NAME).is_file():
        return _read_record_from_old_state(folder)
    return {}


def write_record(folder: Path, entries: Mapping[str, Entry]) -> None:
    """Write the record into `folder`, whole or not at all."""
    stored = {name: asdict(entry) for name, entry in entries.items()}
    with write_whole_file(folder / RECORD_NAME) as temporary:
        temporary.write_text(json.dumps(stored, indent=1))


def digest_file(path: Path) -> str:
    """Compute the SHA-256 of a file, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def digest_program() -> str:
    """Compute a digest of mfvdm's version and source code.

    The version alone would not do, since an install from git can change without a new version number.
    """
    digest = hashlib.sha256(mfvdm_cli.__version__.encode())
    for path in sorted(Path(mfvdm_cli.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _is_well_formed(entry: Entry) -> bool:
    return (
        isinstance(entry.causes, dict) and isinstance(entry.digests, dict) and isinstance(entry.inputs, list)
    )


def _read_record_from_old_state(folder: Path) -> dict[str, Entry]:
    """Rebuild the record of an update by version 0.1.0, which kept its options and digests in its state."""
    flags, digests = record_in_state(folder)
    for name in STAMP_NAME, STATE_NAME:
        if (folder / name).is_file():
            digests[name] = digest_file(folder / name)

    # Each of the first two stages wrote one graph, and the last wrote all other files.
    neighbors_stage, refine_stage, average_stage = RUN_STAGES
    entries = {}
    for stage_name, graph_name in (neighbors_stage, INITIAL), (refine_stage, REFINED):
        entries[stage_name] = Entry(flags)
        if graph_name in digests:
            entries[stage_name].digests[graph_name] = digests.pop(graph_name)
    entries[average_stage] = Entry(flags, digests)
    return entries
