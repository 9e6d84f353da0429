"""The folder of a result: who may write it, which of its stages are finished, and how a call resumes.

A command divides its work into stages. The folder's record (`store.record`) tells which of them an earlier
call has finished with the same options and inputs. A stage that is under way saves checkpoints, and a stage
that ends replaces its files all at once (`store.staging`). docs/cluster.md describes what the user sees,
under "Stopping and resuming".
"""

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
    explain_write_errors,
    flush_to_disk,
    make_folder_or_undo,
    refuse_existing,
    require_writable,
    write_whole_file,
)
from mfvdm_cli.files.graphs.arrays import Arrays
from mfvdm_cli.files.live.state import STATE_NAME, remove_state
from mfvdm_cli.files.ownership import lock_folder, remove_abandoned
from mfvdm_cli.runtime.context import Runtime, Timing
from mfvdm_cli.store.flags import describe_first_change, round_trip_json
from mfvdm_cli.store.guard import guard_outputs
from mfvdm_cli.store.record import (
    TABLE_CAUSE,
    Entry,
    Stage,
    digest_file,
    name_inputs,
    read_record,
    write_record,
)
from mfvdm_cli.store.staging import finish_commit, finish_commit_of_old_update, open_staging

CHECKPOINTS_NAME = ".mfvdm-checkpoints"


class ResultFolder:
    """A folder of results that this process may write.

    Every command that writes such a folder does so in this way:

        with ResultFolder.held(path, runtime) as folder:
            for stage in folder.start(stages, inputs, overwrite):
                with folder.computing(stage): ...
                with folder.writing(stage) as staging: ...
    """

    # The folders that this process has locked, by their resolved paths.
    _held_by_this_process: ClassVar[dict[Path, "ResultFolder"]] = {}

    def __init__(self, path: Path, runtime: Runtime) -> None:
        self.path = path
        self.entries = read_record(path)
        self._runtime = runtime
        # Earlier results that this call will replace. They are deleted only when it first saves something.
        self._stale_stages: list[str] = []
        self._stale_files: list[str] = []
        self._input_names: list[str] = []  # The inputs of this call, as the record names them.
        self._used_checkpoints: set[Path] = set()
        self._recorded_timing_count = 0  # So many of the runtime's measurements belong to finished stages.
        self._last_background_write: Future[None] | None = None

    @classmethod
    @contextmanager
    def held(cls, path: Path, runtime: Runtime, hosts_scratch: bool = True) -> Iterator["ResultFolder"]:
        """Make and lock the folder for the block, and put in place what a killed call had committed.

        With `hosts_scratch`, the temporary files of a cluster go into this folder by default.
        """
        require_writable(path)
        if hosts_scratch:
            runtime.shared_folder = path
        with ExitStack() as holding:
            with explain_write_errors(path):
                holding.enter_context(make_folder_or_undo(path))
                holding.enter_context(lock_folder(path, runtime.warn))
                remove_abandoned(path, of_any_host=True)
                finish_commit_of_old_update(path)
                finish_commit(path)
            folder = cls(path, runtime)
            cls._held_by_this_process[path.resolve()] = folder
            holding.callback(cls._held_by_this_process.pop, path.resolve())
            try:
                yield folder
            finally:
                # Even a call that is being stopped must end its writing before it lets go of the lock.
                folder.wait()
                # A signal may have broken off a commit.
                finish_commit(path)

    @classmethod
    def amend(cls, file: Path, change: Callable[[bytes], bytes], runtime: Runtime) -> None:
        """Apply `change` to a file of a finished stage, and update its digest in the record.

        A file that the user has edited is left alone.
        """
        with ExitStack() as holding:
            # This process may hold the folder already, as an update does while it goes on to a map.
            folder = cls._held_by_this_process.get(file.parent.resolve())
            if folder is None:
                folder = holding.enter_context(cls.held(file.parent, runtime, hosts_scratch=False))
            folder.wait()
            for entry in folder.entries.values():
                if entry.vouches_for(folder.path, file.name):
                    with open_staging(folder.path) as staging:
                        amended = staging / file.name
                        amended.write_bytes(change(file.read_bytes()))
                        flush_to_disk(amended)
                        entry.digests[file.name] = digest_file(amended)
                        write_record(staging, folder.entries)

    @property
    def is_live(self) -> bool:
        """Whether the results were written by `run --update`."""
        return any(STATE_NAME in entry.digests for entry in self.entries.values())

    def get_flags(self, stage_names: Sequence[str]) -> dict[str, Any]:
        """Return the options with which these stages were begun, by their flags."""
        causes: dict[str, Any] = {}
        for name in stage_names:
            causes |= self._get_entry(name).causes
        return {key: value for key, value in causes.items() if key.startswith("--")}

    def is_finished(self, stage_name: str) -> bool:
        """Tell whether the stage has written its files, and all of them are still there."""
        names = self._get_entry(stage_name).digests
        return bool(names) and all(self._exists(name) for name in names)

    def list_unrecorded_files(self, names: Sequence[str]) -> list[Path]:
        """List the files of these names that are in the folder, although no stage wrote them."""
        recorded: set[str] = set()
        for entry in self.entries.values():
            recorded.update(entry.digests)
        return [self.path / name for name in names if name not in recorded and self._exists(name)]

    def start(
        self,
        stages: Sequence[Stage],
        inputs: Sequence[Path],
        overwrite: bool,
        *,
        follow_changes: bool = False,
        akin: Collection[str] = (),
    ) -> list[Stage]:
        """Compare the `stages` with the record, and return those that are still to do.

        `inputs` are the files that the stages read. Earlier results are replaced only if `overwrite` is set,
        and otherwise raise an error. With `follow_changes`, files that these stages wrote and that nobody has
        edited may be replaced too. `akin` names other files that would pass for a part of this result; a
        warning lists any of them that stay in the folder.
        """
        self._used_checkpoints.clear()  # A watch may start several runs while it holds the folder.
        outputs = _list_outputs(stages)
        self._guard_files(outputs, inputs)
        self._input_names = name_inputs(self.path, inputs)

        valid_count, change = self._count_valid_stages(stages)
        if overwrite and valid_count == len(stages) and all(self.is_finished(stage.name) for stage in stages):
            # There is nothing to resume, so the user must be asking for a fresh run.
            valid_count = 0
        stale = stages[valid_count:]
        self._mark_as_stale(stale, inputs)
        if not overwrite:
            if follow_changes:
                self._refuse_to_lose_foreign_files(stale, change)
            else:
                self._refuse_to_lose_anything(stale, change)

        staying = [name for name in akin if name not in outputs + self._stale_files and self._exists(name)]
        if staying:
            self._runtime.warn(f"Left in {self.path}, but no part of this result: {', '.join(staying)}.")
        finished = [stage for stage in stages[:valid_count] if self.is_finished(stage.name)]
        for stage in finished:
            self._replay_finished_stage(stage.name)
        self._recorded_timing_count = len(self._runtime.measurements)
        return [stage for stage in stages if stage not in finished]

    @contextmanager
    def computing(self, stage: Stage) -> Iterator[None]:
        """Save the runtime's checkpoints within the block, or load those that an earlier call saved."""
        with self._runtime.checkpointing(partial(self._load_or_compute_checkpoint, stage)):
            yield

    @contextmanager
    def writing(self, *stages: Stage) -> Iterator[Path]:
        """Yield a folder for the stages' outputs. If the block ends well, they replace the earlier ones."""
        self.wait()
        with open_staging(self.path) as staging:
            yield staging
            self._commit(staging, [(stage, self._make_entry(stage)) for stage in stages])

    def write_beside(self, stage: Stage, write: Callable[[Path], None]) -> None:
        """Write a stage's outputs in the background, so that the next stage can compute meanwhile.

        `write` gets the same folder that `writing` would yield. Nothing later is saved before it has ended.
        """
        self.wait()
        entry = self._make_entry(stage)

        def write_and_commit() -> None:
            with open_staging(self.path) as staging:
                write(staging)
                self._commit(staging, [(stage, entry)])

        self._last_background_write = self._runtime.beside(write_and_commit)

    def wait(self) -> None:
        """Wait until all writing in the background has ended, and raise any error that it met."""
        if self._last_background_write is not None:
            self._last_background_write.result()

    def _get_entry(self, stage_name: str) -> Entry:
        """Return the stage's entry in the record, or an empty one if the stage was never begun."""
        return self.entries.get(stage_name, Entry({}))

    def _exists(self, name: str) -> bool:
        """Tell whether the folder has anything of this name, if only a broken link."""
        return os.path.lexists(self.path / name)

    def _guard_files(self, names: Sequence[str], inputs: Sequence[Path]) -> None:
        """Refuse to replace or delete any of these files that this call, or a run behind it, reads."""
        guard_outputs([self.path / name for name in names], overwrite=True, inputs=inputs, renewing=True)

    def _count_valid_stages(self, stages: Sequence[Stage]) -> tuple[int, str]:
        """Count the stages, from the first on, whose saved work can still be used.

        Also returns what has changed for the next stage, in words, or "" if nothing has. A stage that lacks
        a file will write the same file again, so it and the later stages stay valid.
        """
        for count, stage in enumerate(stages):
            entry = self.entries.get(stage.name)
            if entry is None:
                return count, ""
            change = describe_first_change(entry.causes, round_trip_json(stage.causes))
            if change:
                return count, change
            edited = entry.list_edited_files(self.path)
            if edited:
                return count, f"{edited[0]} was changed since"
            if not self.is_finished(stage.name) and self._list_foreign_outputs([stage]):
                return count, ""
        return len(stages), ""

    def _list_foreign_outputs(self, stages: Sequence[Stage]) -> list[Path]:
        """List the files that these stages would replace, but that somebody else has written or edited."""
        foreign = []
        for stage in stages:
            entry = self._get_entry(stage.name)
            for name in stage.outputs:
                if self._exists(name) and not (entry.writing or entry.vouches_for(self.path, name)):
                    foreign.append(self.path / name)
        return foreign

    def _mark_as_stale(self, stages: Sequence[Stage], inputs: Sequence[Path]) -> None:
        """Note which stages and files must go when these stages are done again. Nothing is deleted yet.

        A stage of another command may have written one of the same files. Its other files then go too,
        because they would mislead.
        """
        outputs = _list_outputs(stages)
        own_names = [stage.name for stage in stages]
        overlapping_names = [name for name, entry in self.entries.items() if entry.digests.keys() & outputs]
        self._stale_stages = list(dict.fromkeys(own_names + overlapping_names))

        other_files = []
        for stage_name in self._stale_stages:
            entry = self._get_entry(stage_name)
            for name in entry.digests:
                if name not in outputs and entry.vouches_for(self.path, name):
                    other_files.append(name)
        self._stale_files = outputs + other_files
        self._guard_files(self._stale_files, inputs)

    def _refuse_to_lose_foreign_files(self, stale: Sequence[Stage], change: str) -> None:
        """Fail if redoing these stages would cost any file but their own unedited outputs."""
        own_files = set(_list_outputs(stale))
        for stage in stale:
            own_files.update(self._get_entry(stage.name).digests)
        files_of_other_stages = [self.path / name for name in self._stale_files if name not in own_files]
        refuse_existing(self._list_foreign_outputs(stale) + files_of_other_stages, overwrite=False)
        if change:
            self._runtime.log(f"Redoing the stages from {stale[0].name} on: {change}")

    def _refuse_to_lose_anything(self, stale: Sequence[Stage], change: str) -> None:
        """Fail if redoing these stages would cost a file, or checkpoints from before the `change`."""
        files = [self.path / name for name in self._stale_files]
        begun = [stage.name for stage in stale if stage.name in self.entries]
        checkpoint_folders = [self._get_checkpoint_folder(name) for name in begun]
        if change and any(map(os.path.lexists, files + checkpoint_folders)):
            advice = "Choose another output with -o, or add --overwrite."
            if change.startswith(TABLE_CAUSE):
                advice += " If it has only gained or lost rows, add --update."
            raise MfvdmError(f"{self.path} holds an earlier run, but {change}. {advice}")
        refuse_existing(files, overwrite=False)

    def _delete_stale_results(self, spared: Collection[str] = ()) -> None:
        """Delete the stale stages and files, except the `spared` files, which a commit is about to replace.

        This is put off until there is something new to save, so that a call that fails early costs no result.
        """
        for stage_name in self._stale_stages:
            self._remove_checkpoints(stage_name)
            self.entries.pop(stage_name, None)
        if self._stale_stages and not self.is_live:
            remove_state(self.path)
        for name in reversed(self._stale_files):
            if name not in spared:
                (self.path / name).unlink(missing_ok=True)
        self._stale_stages = []
        self._stale_files = []

    def _commit(self, staging: Path, finished: Sequence[tuple[Stage, Entry]]) -> None:
        """Enter the staged files of these stages into a new record, and write that record among them."""
        written: list[str] = []
        for stage, entry in finished:
            for name in stage.outputs:
                if (staging / name).exists():
                    flush_to_disk(staging / name)
                    entry.digests[name] = digest_file(staging / name)
                    written.append(name)
            # A file that the stage wrote last time, but not this time, describes the old result.
            earlier = self._get_entry(stage.name)
            for name in earlier.digests:
                if name not in entry.digests and earlier.vouches_for(self.path, name):
                    self._stale_files.append(name)
        self._delete_stale_results(spared=written)
        self.entries |= {stage.name: entry for stage, entry in finished}
        write_record(staging, self.entries)
        for stage, _ in finished:
            self._remove_checkpoints(stage.name)

    def _make_entry(self, stage: Stage) -> Entry:
        """Make the entry of a stage that has ended, with the warnings and timings that no other stage has."""
        measurements = self._runtime.measurements
        timings = [asdict(timing) for timing in measurements[self._recorded_timing_count :]]
        self._recorded_timing_count = len(measurements)
        return Entry(
            round_trip_json(stage.causes),
            warnings=self._list_own_warnings(stage),
            timings=timings,
            inputs=self._input_names,
        )

    def _list_own_warnings(self, stage: Stage) -> list[str]:
        """List the warnings so far that are not in the entry of another stage that stays."""
        warnings_of_others = []
        for name, entry in self.entries.items():
            if name != stage.name and name not in self._stale_stages:
                warnings_of_others += entry.warnings
        return [text for text in self._runtime.warnings if text not in warnings_of_others]

    def _replay_finished_stage(self, stage_name: str) -> None:
        """Repeat the warnings and timings of a stage that is kept, so that the report has them."""
        entry = self.entries[stage_name]
        self._runtime.log(f"Keeping {', '.join(entry.digests)} from the earlier run")
        self._remove_checkpoints(stage_name)
        for warning in entry.warnings:
            self._runtime.warn(warning)
        self._runtime.measurements += [Timing(**timing) for timing in entry.timings]

    def _load_or_compute_checkpoint(self, stage: Stage, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """Return the arrays that an earlier call saved under `name`, or else compute and save them."""
        path = self._get_checkpoint_folder(stage.name) / f"{quote(name, safe='')}.npz"
        if path in self._used_checkpoints:
            raise RuntimeError(f"Two checkpoints are called {name!r}.")
        self._used_checkpoints.add(path)

        saved = None if stage.name in self._stale_stages else _read_checkpoint(path)
        if saved is not None:
            self._runtime.log(f"Keeping {name} from the earlier run")
            for warning in self.entries[stage.name].warnings:
                self._runtime.warn(warning)
            return saved
        arrays = {key: np.asarray(value) for key, value in compute().items()}
        self._save_in_turn(partial(self._save_checkpoint, stage, path, arrays))
        return arrays

    def _save_checkpoint(self, stage: Stage, path: Path, arrays: Arrays) -> None:
        # The old files go before the new record is written, which must never vouch for one of them.
        self._delete_stale_results()
        entry = self.entries.setdefault(stage.name, Entry(round_trip_json(stage.causes)))
        entry.warnings = self._list_own_warnings(stage)
        write_record(self.path, self.entries)
        with write_whole_file(path) as temporary:
            np.savez(temporary, **arrays)  # type: ignore[arg-type]

    def _save_in_turn(self, save: Callable[[], None]) -> None:
        """Call `save` now or, if a large graph is still being written, in the background after that."""
        earlier = self._last_background_write
        if earlier is None or earlier.done():
            self.wait()
            save()
            return

        def wait_and_save() -> None:
            earlier.result()
            save()

        self._last_background_write = self._runtime.beside(wait_and_save)

    def _get_checkpoint_folder(self, stage_name: str) -> Path:
        return self.path / CHECKPOINTS_NAME / stage_name

    def _remove_checkpoints(self, stage_name: str) -> None:
        with suppress(FileNotFoundError):
            shutil.rmtree(self._get_checkpoint_folder(stage_name))
        with suppress(OSError):  # Another stage may still have checkpoints.
            (self.path / CHECKPOINTS_NAME).rmdir()


def _list_outputs(stages: Sequence[Stage]) -> list[str]:
    names: list[str] = []
    for stage in stages:
        names += stage.outputs
    return names


def _read_checkpoint(path: Path) -> Arrays | None:
    """Read a checkpoint's arrays, or return None if the file is missing or fails its checksums."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
