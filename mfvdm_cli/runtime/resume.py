"""The folder of a run: who may write it, what in it is finished, and what a killed run left to go on from."""

import hashlib
import json
import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import refuse_existing, whole_file
from mfvdm_cli.files.ownership import remove_abandoned
from mfvdm_cli.runtime.context import Runtime, Timing

Arrays = dict[str, np.ndarray]

RECORD_NAME = ".mfvdm-run.json"
CHECKPOINTS_NAME = ".mfvdm-checkpoints"
TABLE_CAUSE = "the particle table"


@dataclass(frozen=True)
class Stage:
    name: str
    outputs: tuple[str, ...]  # file names
    causes: Mapping[str, Any]  # all that decides the outputs, besides the earlier stages


@dataclass
class _Entry:
    """What the record says of a stage that was begun."""

    causes: dict[str, Any]
    writing: bool = False  # its outputs may exist, though their digests are not known yet
    digests: dict[str, str] = field(default_factory=dict)  # of its outputs, once it is finished
    warnings: list[str] = field(default_factory=list)
    timings: list[dict[str, Any]] = field(default_factory=list)


class RunFolder:
    """Decides which of `stages` are still to do, and records their progress. Hold the folder's lock."""

    def __init__(self, folder: Path, stages: Sequence[Stage], runtime: Runtime) -> None:
        self._folder = folder
        self._stages = list(stages)
        self._runtime = runtime
        self._entries = _read_record(folder / RECORD_NAME)
        self._stale: list[Stage] = []
        self._checkpoint_names: set[Path] = set()
        self._measured = 0  # how many of the runtime's measurements belong to finished stages
        self._wait_for_writer: Callable[[], None] = lambda: None

    def start(self, overwrite: bool, inputs: Sequence[Path], follow_changes: bool = False) -> None:
        """Keep the stages that still hold; give up the rest if that loses nothing or `overwrite` is set.

        With `follow_changes`, files that an earlier run wrote and nobody has edited count as no loss.
        """
        remove_abandoned(self._folder, of_any_host=True)
        refuse_existing([path for stage in self._stages for path in self._outputs(stage)], True, inputs)
        kept, change = self._stages_that_hold()
        if overwrite and all(map(self.is_finished, self._stages)) and kept == len(self._stages):
            kept = 0  # nothing to resume, so the user asks for a fresh run
        self._stale = self._stages[kept:]
        if follow_changes and not overwrite:
            refuse_existing([path for stage in self._stale for path in self._not_ours(stage)], False)
            if change:
                self._runtime.log(f"Redoing the stages from {self._stale[0].name} on: {change}")
        elif not overwrite:
            self._refuse_to_lose(self._stale, change)
        for stage in self._stale:
            self._entries.pop(stage.name, None)
        for stage in filter(self.is_finished, self._stages):
            self._restore(stage)
        self._measured = len(self._runtime.measurements)

    def is_finished(self, stage: Stage) -> bool:
        return stage.name in self._entries and bool(self._entries[stage.name].digests)

    @contextmanager
    def computing(self, stage: Stage) -> Iterator[None]:
        """Within the block, the runtime's checkpoints are saved, or found from before."""
        self._entries.setdefault(stage.name, _Entry(as_json(stage.causes)))
        with self._runtime.checkpointing(lambda name, compute: self._checkpoint(stage, name, compute)):
            yield

    @contextmanager
    def writing(self, stage: Stage) -> Iterator[None]:
        """The block writes the stage's outputs, each whole, and so finishes it."""
        entry = self._begin_writing(stage)
        yield
        self._note_timings(entry)
        self._note_warnings(entry)
        self._finish(stage, self._entries)

    def write_beside(self, stage: Stage, write: Callable[[], None]) -> None:
        """As `writing`, while the next stage computes. Nothing later is saved before it; end with `wait`."""
        self._note_timings(self._begin_writing(stage))
        entries = dict(self._entries)  # the next stage adds its own meanwhile

        def finish() -> None:
            write()
            self._finish(stage, entries)

        self._wait_for_writer = self._runtime.beside(finish)

    def wait(self) -> None:
        """Until `write_beside` has ended. What went wrong there is raised here."""
        self._wait_for_writer()

    def _begin_writing(self, stage: Stage) -> _Entry:
        self.wait()  # or the record could call this stage's files ours before the last stage is finished
        entry = self._entries.setdefault(stage.name, _Entry(as_json(stage.causes)))
        entry.writing = True
        self._save(entry)
        return entry

    def _finish(self, stage: Stage, entries: Mapping[str, _Entry]) -> None:
        entry = entries[stage.name]
        entry.writing, entry.digests = False, {path.name: file_digest(path) for path in self._outputs(stage)}
        self._write_record(entries)
        self._remove_checkpoints(stage)

    def _stages_that_hold(self) -> tuple[int, str]:
        """How many stages from the first are good as far as they got, and what is wrong with the next."""
        for number, stage in enumerate(self._stages):
            entry = self._entries.get(stage.name)
            if entry is None:
                return number, ""
            if change := first_change(entry.causes, as_json(stage.causes)):
                return number, change
            present = [path for path in self._outputs(stage) if os.path.lexists(path)]
            if not entry.digests:
                if present and not entry.writing:
                    return number, ""
            elif altered := [path for path in present if file_digest(path) != entry.digests.get(path.name)]:
                return number, f"{altered[0].name} was changed since"
            elif len(present) < len(stage.outputs):
                # The stage will write the same files again, so the later ones still hold.
                entry.writing, entry.digests, entry.timings = bool(present), {}, []
        return len(self._stages), ""

    def _not_ours(self, stage: Stage) -> list[Path]:
        """The stage's outputs that the record does not vouch for."""
        entry = self._entries.get(stage.name, _Entry({}))
        present = [] if entry.writing else filter(os.path.lexists, self._outputs(stage))
        return [
            path
            for path in present
            if not path.is_file() or file_digest(path) != entry.digests.get(path.name)
        ]

    def _refuse_to_lose(self, stages: Sequence[Stage], change: str) -> None:
        outputs = [path for stage in stages for path in self._outputs(stage)]
        saved = [self._checkpoints(stage) for stage in stages if stage.name in self._entries]
        if change and any(map(os.path.lexists, outputs + saved)):
            grown = " If it has only gained rows, add --update." * change.startswith(TABLE_CAUSE)
            raise MfvdmError(
                f"{self._folder} holds an earlier run, but {change}. "
                f"Choose another output with -o, or add --overwrite.{grown}"
            )
        refuse_existing(outputs, overwrite=False)

    def _discard_stale(self) -> None:
        """Put off until there is something new to save, so that a run that fails early costs no result."""
        while self._stale:
            stage = self._stale.pop()
            self._remove_checkpoints(stage)
            for path in self._outputs(stage):
                path.unlink(missing_ok=True)

    def _restore(self, stage: Stage) -> None:
        """Give the report what the finished stage had to say."""
        entry = self._entries[stage.name]
        self._runtime.log(f"Keeping {', '.join(stage.outputs)} from the earlier run")
        self._remove_checkpoints(stage)
        for warning in entry.warnings:
            self._runtime.warn(warning)
        self._runtime.measurements += [Timing(**timing) for timing in entry.timings]

    def _checkpoint(self, stage: Stage, name: str, compute: Callable[[], Arrays]) -> Arrays:
        path = self._checkpoints(stage) / f"{quote(name, safe='')}.npz"
        if path in self._checkpoint_names:
            raise RuntimeError(f"Two checkpoints are called {name!r}.")
        self._checkpoint_names.add(path)
        entry = self._entries[stage.name]
        if stage not in self._stale and (arrays := _read_checkpoint(path)) is not None:
            self._runtime.log(f"Keeping {name} from the earlier run")
            for warning in entry.warnings:
                self._runtime.warn(warning)
            return arrays
        arrays = {key: np.asarray(value) for key, value in compute().items()}
        self._save(entry)
        with whole_file(path) as temporary:
            np.savez(temporary, **arrays)  # type: ignore[arg-type]
        return arrays

    def _save(self, entry: _Entry) -> None:
        self.wait()
        self._note_warnings(entry)
        self._discard_stale()  # before the record, which must never vouch for an old file
        self._write_record(self._entries)

    def _note_warnings(self, entry: _Entry) -> None:
        warned = {text for other in self._entries.values() if other is not entry for text in other.warnings}
        entry.warnings = [warning for warning in self._runtime.warnings if warning not in warned]

    def _note_timings(self, entry: _Entry) -> None:
        entry.timings = [asdict(timing) for timing in self._runtime.measurements[self._measured :]]
        self._measured = len(self._runtime.measurements)

    def _write_record(self, entries: Mapping[str, _Entry]) -> None:
        with whole_file(self._folder / RECORD_NAME) as temporary:
            temporary.write_text(json.dumps({name: asdict(e) for name, e in entries.items()}, indent=1))

    def _outputs(self, stage: Stage) -> list[Path]:
        return [self._folder / name for name in stage.outputs]

    def _checkpoints(self, stage: Stage) -> Path:
        return self._folder / CHECKPOINTS_NAME / stage.name

    def _remove_checkpoints(self, stage: Stage) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._checkpoints(stage))
        with suppress(OSError):
            (self._folder / CHECKPOINTS_NAME).rmdir()


@dataclass(frozen=True)
class RecordedRun:
    """What the record says of all stages that were begun."""

    flags: dict[str, Any]  # the causes that are options
    digests: dict[str, str]  # of the finished stages' outputs


def recorded_run(folder: Path) -> RecordedRun:
    entries = _read_record(folder / RECORD_NAME).values()
    return RecordedRun(
        {key: value for entry in entries for key, value in entry.causes.items() if key.startswith("--")},
        {name: digest for entry in entries for name, digest in entry.digests.items()},
    )


def _read_record(path: Path) -> dict[str, _Entry]:
    """Nothing for a damaged record: the folder's files then count as somebody else's, and are protected."""
    try:
        entries = {name: _Entry(**entry) for name, entry in json.loads(path.read_bytes()).items()}
    except (FileNotFoundError, ValueError, TypeError, AttributeError):
        return {}
    sound = all(isinstance(e.causes, dict) and isinstance(e.digests, dict) for e in entries.values())
    return entries if sound else {}


def _read_checkpoint(path: Path) -> Arrays | None:
    """None if it is absent, or fails the archive's checksums."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def first_change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """Options are keyed by their flags. Other keys name a thing and hold its digest."""
    for key in {**now, **before}:
        if before.get(key) != now.get(key):
            if not key.startswith("--"):
                return f"{key} has changed since"
            return f"{key} was {_shown(before.get(key))} then and is {_shown(now.get(key))} now"
    return ""


def _shown(value: Any) -> str:
    if value is None:
        return "not given"
    if isinstance(value, bool):
        return "on" if value else "off"
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def as_json(causes: Mapping[str, Any]) -> dict[str, Any]:
    """As they will come back from the record, so that the two compare equal."""
    return json.loads(json.dumps(dict(causes), default=lambda value: np.asarray(value).tolist()))


def file_digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
