"""The folder of a result: who may write it, what in it is finished, and what a killed call has left."""

import os
import shutil
import zipfile
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, ClassVar
from urllib.parse import quote

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import (
    flush_to_disk,
    made_folder,
    refuse_existing,
    require_writable,
    whole_file,
    writing_to,
)
from mfvdm_cli.files.graphs.arrays import Arrays
from mfvdm_cli.files.live.state import STATE_NAME, remove_state
from mfvdm_cli.files.ownership import locked_folder, remove_abandoned
from mfvdm_cli.runtime.context import Runtime, Timing
from mfvdm_cli.store.flags import as_json, first_change
from mfvdm_cli.store.guard import guard_outputs
from mfvdm_cli.store.record import (
    TABLE_CAUSE,
    Entry,
    Stage,
    file_digest,
    input_names,
    read_record,
    write_record,
)
from mfvdm_cli.store.staging import finish_commit, finish_first_updates_commit, staged

CHECKPOINTS_NAME = ".mfvdm-checkpoints"


class ResultFolder:
    """Every command that writes a folder of results does so through this:

    with ResultFolder.held(path, runtime) as folder:
        for stage in folder.start(stages, inputs, overwrite):
            with folder.computing(stage): ...
            with folder.writing(stage) as staging: ...
    """

    _held_here: ClassVar[dict[Path, "ResultFolder"]] = {}  # by this process

    def __init__(self, path: Path, runtime: Runtime) -> None:
        self.path = path
        self._runtime = runtime
        self.entries = read_record(path)
        self._given_up: list[str] = []  # stages, whose checkpoints and files go at the first save
        self._doomed: list[str] = []  # those files
        self._inputs: list[str] = []  # for the record
        self._checkpoint_paths: set[Path] = set()
        self._measured = 0  # how many of the runtime's measurements belong to finished stages
        self._writer: Future[None] | None = None  # the last in line

    @classmethod
    @contextmanager
    def held(cls, path: Path, runtime: Runtime, hosts_scratch: bool = True) -> Iterator["ResultFolder"]:
        """Make and lock the folder, and put in place what a killed call had committed.

        With `hosts_scratch`, a cluster's temporary files go there by default.
        """
        require_writable(path)
        if hosts_scratch:
            runtime.shared_folder = path
        with ExitStack() as holding:
            with writing_to(path):
                holding.enter_context(made_folder(path))
                holding.enter_context(locked_folder(path, runtime.warn))
                remove_abandoned(path, of_any_host=True)
                finish_first_updates_commit(path)
                finish_commit(path)
            folder = cls._held_here[path.resolve()] = cls(path, runtime)
            holding.callback(cls._held_here.pop, path.resolve())
            try:
                yield folder
            finally:
                folder.wait()  # even when stopped: the folder is ours only until then
                finish_commit(path)  # if a signal broke it off

    @classmethod
    def amend(cls, file: Path, change: Callable[[bytes], bytes], runtime: Runtime) -> None:
        """Change a finished stage's file, and its digest with it. One edited by hand is left alone."""
        with ExitStack() as holding:
            folder = cls._held_here.get(file.parent.resolve())  # as by an update that goes on to a map
            folder = folder or holding.enter_context(cls.held(file.parent, runtime, hosts_scratch=False))
            folder.wait()
            for entry in folder.entries.values():
                if entry.vouches_for(folder.path, file.name):
                    with staged(folder.path) as staging:
                        (new := staging / file.name).write_bytes(change(file.read_bytes()))
                        flush_to_disk(new)
                        entry.digests[file.name] = file_digest(new)
                        write_record(staging, folder.entries)

    @property
    def is_live(self) -> bool:
        """Whether the results are an update's."""
        return any(STATE_NAME in entry.digests for entry in self.entries.values())

    def flags(self, stage_names: Sequence[str]) -> dict[str, Any]:
        """The options with which these stages were begun."""
        causes = [self.entries[name].causes for name in stage_names if name in self.entries]
        return {key: value for some in causes for key, value in some.items() if key.startswith("--")}

    def is_finished(self, stage_name: str) -> bool:
        """Whether the stage has written its files, and all are still there."""
        names = self.entries.get(stage_name, Entry({})).digests
        return bool(names) and all(os.path.lexists(self.path / name) for name in names)

    def unrecorded(self, names: Sequence[str]) -> list[Path]:
        """The files of these names that are there, though no stage wrote them."""
        known = {name for entry in self.entries.values() for name in entry.digests}
        return [self.path / name for name in names if name not in known and os.path.lexists(self.path / name)]

    def start(
        self,
        stages: Sequence[Stage],
        inputs: Sequence[Path],
        overwrite: bool,
        *,
        follow_changes: bool = False,
        akin: Collection[str] = (),
    ) -> list[Stage]:
        """Return the stages that are still to do. Earlier results are given up only if `overwrite` is set.

        With `follow_changes`, files that these stages wrote and nobody has edited count as no loss. Files
        with the names in `akin` would pass for a part of this result, so a warning names those that stay.
        """
        self._checkpoint_paths.clear()  # A watch may start several runs while it holds the folder.
        outputs = [name for stage in stages for name in stage.outputs]
        guard_outputs([self.path / name for name in outputs], overwrite=True, inputs=inputs, renewing=True)
        self._inputs = input_names(self.path, inputs)
        kept, change = self._stages_that_hold(stages)
        if overwrite and kept == len(stages) and all(self.is_finished(stage.name) for stage in stages):
            kept = 0  # nothing to resume, so the user asks for a fresh run
        self._plan_to_give_up(stages[kept:], inputs)
        if not overwrite:
            self._refuse_to_lose(stages[kept:], change, follow_changes)
        if left := [n for n in akin if n not in outputs + self._doomed and os.path.lexists(self.path / n)]:
            self._runtime.warn(f"Left in {self.path}, but no part of this result: {', '.join(left)}.")
        finished = [stage for stage in stages[:kept] if self.is_finished(stage.name)]
        for stage in finished:
            self._restore(stage.name)
        self._measured = len(self._runtime.measurements)
        return [stage for stage in stages if stage not in finished]

    @contextmanager
    def computing(self, stage: Stage) -> Iterator[None]:
        """Within the block, the runtime's checkpoints are saved, or found from before."""
        with self._runtime.checkpointing(partial(self._checkpoint, stage)):
            yield

    @contextmanager
    def writing(self, *stages: Stage) -> Iterator[Path]:
        """Yield a folder for the stages' outputs. If the block ends well, they replace the earlier ones."""
        self.wait()
        with staged(self.path) as staging:
            yield staging
            self._commit(staging, [(stage, self._entry_of(stage)) for stage in stages])

    def write_beside(self, stage: Stage, write: Callable[[Path], None]) -> None:
        """As `writing`, while the next stage computes. Nothing later is saved before it."""
        self.wait()
        entry = self._entry_of(stage)

        def work() -> None:
            with staged(self.path) as staging:
                write(staging)
                self._commit(staging, [(stage, entry)])

        self._writer = self._runtime.beside(work)

    def wait(self) -> None:
        """Until `write_beside` has ended. What went wrong there is raised here."""
        if self._writer is not None:
            self._writer.result()

    def _in_turn(self, save: Callable[[], None]) -> None:
        """Now; or, while a large graph is still being written, after it and without holding up the stage."""
        if (earlier := self._writer) is None or earlier.done():
            self.wait()
            save()
            return

        def work() -> None:
            earlier.result()
            save()

        self._writer = self._runtime.beside(work)

    def _stages_that_hold(self, stages: Sequence[Stage]) -> tuple[int, str]:
        """How many stages from the first are good as far as they got, and what is wrong with the next.

        A stage that lacks a file will write the same one again, so the later stages still hold.
        """
        for number, stage in enumerate(stages):
            if (entry := self.entries.get(stage.name)) is None:
                return number, ""
            if change := first_change(entry.causes, as_json(stage.causes)):
                return number, change
            if edited := entry.edited(self.path):
                return number, f"{edited[0]} was changed since"
            if not self.is_finished(stage.name) and self._strangers([stage]):
                return number, ""
        return len(stages), ""

    def _strangers(self, stages: Sequence[Stage]) -> list[Path]:
        """The files that these stages would replace, and that no earlier call of theirs left as they are."""
        return [
            self.path / name
            for stage in stages
            for entry in [self.entries.get(stage.name, Entry({}))]
            for name in stage.outputs
            if os.path.lexists(self.path / name) and not (entry.writing or entry.vouches_for(self.path, name))
        ]

    def _plan_to_give_up(self, stale: Sequence[Stage], inputs: Sequence[Path]) -> None:
        """A result that loses a file goes whole, whichever command wrote it, or the rest would mislead."""
        outputs = [name for stage in stale for name in stage.outputs]
        names = [stage.name for stage in stale]
        rivals = [name for name, entry in self.entries.items() if entry.digests.keys() & outputs]
        self._given_up = list(dict.fromkeys(names + rivals))
        self._doomed = outputs + [
            name
            for entry in filter(None, map(self.entries.get, self._given_up))
            for name in entry.digests
            if name not in outputs and entry.vouches_for(self.path, name)
        ]
        doomed = [self.path / name for name in self._doomed]
        guard_outputs(doomed, overwrite=True, inputs=inputs, renewing=True)

    def _refuse_to_lose(self, stale: Sequence[Stage], change: str, follow_changes: bool) -> None:
        files = [self.path / name for name in self._doomed]
        if follow_changes:
            ours = {name for stage in stale for name in self.entries.get(stage.name, Entry({})).digests}
            ours |= {name for stage in stale for name in stage.outputs}
            refuse_existing(
                self._strangers(stale) + [self.path / n for n in self._doomed if n not in ours], False
            )
            if change:
                self._runtime.log(f"Redoing the stages from {stale[0].name} on: {change}")
            return
        saved = [self._checkpoints(stage.name) for stage in stale if stage.name in self.entries]
        if change and any(map(os.path.lexists, files + saved)):
            grown = " If it has only gained or lost rows, add --update." * change.startswith(TABLE_CAUSE)
            raise MfvdmError(
                f"{self.path} holds an earlier run, but {change}. "
                f"Choose another output with -o, or add --overwrite.{grown}"
            )
        refuse_existing(files, overwrite=False)

    def _give_up(self, spared: Collection[str] = ()) -> None:
        """Put off until there is something new to save, so that a call that fails early costs no result."""
        for stage_name in self._given_up:
            self._remove_checkpoints(stage_name)
            self.entries.pop(stage_name, None)
        if self._given_up and not self.is_live:
            remove_state(self.path)
        for name in reversed(self._doomed):
            if name not in spared:
                (self.path / name).unlink(missing_ok=True)
        self._given_up = []
        self._doomed = []

    def _commit(self, staging: Path, finished: Sequence[tuple[Stage, Entry]]) -> None:
        for stage, entry in finished:
            for name in stage.outputs:
                if (staging / name).exists():
                    flush_to_disk(staging / name)
                    entry.digests[name] = file_digest(staging / name)
            earlier = self.entries.get(stage.name, Entry({}))
            self._doomed += [
                n for n in earlier.digests.keys() - entry.digests if earlier.vouches_for(self.path, n)
            ]
        self._give_up(spared=[name for _, entry in finished for name in entry.digests])
        self.entries |= {stage.name: entry for stage, entry in finished}
        write_record(staging, self.entries)
        for stage, _ in finished:
            self._remove_checkpoints(stage.name)

    def _entry_of(self, stage: Stage) -> Entry:
        """With the warnings and timings that no earlier stage has."""
        timings = [asdict(timing) for timing in self._runtime.measurements[self._measured :]]
        self._measured = len(self._runtime.measurements)
        return Entry(
            as_json(stage.causes), warnings=self._own_warnings(stage), timings=timings, inputs=self._inputs
        )

    def _own_warnings(self, stage: Stage) -> list[str]:
        others = [entry for name, entry in self.entries.items() if name not in (stage.name, *self._given_up)]
        return [
            text for text in self._runtime.warnings if not any(text in entry.warnings for entry in others)
        ]

    def _restore(self, stage_name: str) -> None:
        """Give the report what the finished stage had to say."""
        entry = self.entries[stage_name]
        self._runtime.log(f"Keeping {', '.join(entry.digests)} from the earlier run")
        self._remove_checkpoints(stage_name)
        for warning in entry.warnings:
            self._runtime.warn(warning)
        self._runtime.measurements += [Timing(**timing) for timing in entry.timings]

    def _checkpoint(self, stage: Stage, name: str, compute: Callable[[], Arrays]) -> Arrays:
        path = self._checkpoints(stage.name) / f"{quote(name, safe='')}.npz"
        if path in self._checkpoint_paths:
            raise RuntimeError(f"Two checkpoints are called {name!r}.")
        self._checkpoint_paths.add(path)
        if stage.name not in self._given_up and (arrays := _read_checkpoint(path)) is not None:
            self._runtime.log(f"Keeping {name} from the earlier run")
            for warning in self.entries[stage.name].warnings:
                self._runtime.warn(warning)
            return arrays
        arrays = {key: np.asarray(value) for key, value in compute().items()}

        def save() -> None:
            self._give_up()  # before the record, which must never vouch for an old file
            entry = self.entries.setdefault(stage.name, Entry(as_json(stage.causes)))
            entry.warnings = self._own_warnings(stage)
            write_record(self.path, self.entries)
            with whole_file(path) as temporary:
                np.savez(temporary, **arrays)  # type: ignore[arg-type]

        self._in_turn(save)
        return arrays

    def _checkpoints(self, stage_name: str) -> Path:
        return self.path / CHECKPOINTS_NAME / stage_name

    def _remove_checkpoints(self, stage_name: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._checkpoints(stage_name))
        with suppress(OSError):
            (self.path / CHECKPOINTS_NAME).rmdir()


def _read_checkpoint(path: Path) -> Arrays | None:
    """None if it is absent, or fails the archive's checksums."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
