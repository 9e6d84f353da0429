"""Keeping a folder up to date with its table: once, or whenever the table has changed and is whole.

See "Watching" in docs/live.md.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.live.growing_table import (
    WRITING_SECONDS,
    BeingWritten,
    Look,
    NotYet,
    list_sizes_and_times,
    read_finished_rows,
)
from mfvdm_cli.files.live.state import CannotUpdate
from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.pipeline.average import PICTURE
from mfvdm_cli.pipeline.live.folder import LiveFolder
from mfvdm_cli.pipeline.run import RunOptions
from mfvdm_cli.preparation.options import FEWEST_IMAGES
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.live_state import IncompleteTable
from mfvdm_cli.store.result_folder import ResultFolder

# The upper limit of `--watch` and `--stop-after`, which is over a hundred days.
_MAX_SECONDS = 1e7
# Removing up to this share of the rows by mistake costs little, so a second look is enough to confirm it.
_SMALL_LOSS_SHARE = 0.1

# The size and the time of last change of each input table. A table is read again when these change.
_FileStamps = list[tuple[int, int]]


@dataclass(frozen=True)
class Watch:
    """The options `--watch` and `--stop-after`."""

    every_seconds: float  # The time from one look at the table to the next.
    stop_after_seconds: float | None  # The watch ends after so long without growth, or never if it is None.

    def __post_init__(self) -> None:
        for option, value in ("--watch", self.every_seconds), ("--stop-after", self.stop_after_seconds):
            if value is not None and not 0 < value <= _MAX_SECONDS:
                raise OptionError(f"{option} is {value:g}; give seconds above 0, up to {_MAX_SECONDS:,.0f}.")


def keep_up(
    table: Path,
    reading: ReadOptions,
    folder: Path,
    options: RunOptions,
    runtime: Runtime,
    overwrite: bool,
    watch: Watch | None,
    announce: Callable[[Path], None],
) -> None:
    """Update the results in `folder` from the particle `table`: once, or again and again with a `watch`.

    `announce` is called with the path of the picture of the classes after each update. It is also called if
    the folder was up to date at the start.
    """
    with ResultFolder.held(folder, runtime) as held:
        live = LiveFolder(held, reading, options, runtime, overwrite=overwrite)
        if watch is not None:
            _Watcher(table, live, watch, runtime).follow(lambda: announce(folder / PICTURE))
            return
        with runtime.timed("reading"):
            particles = open_particles(table, live.reading)
        has_written = live.update(particles)
        if not has_written:
            runtime.log(f"{table} has no new rows")
        announce(folder / PICTURE)


class _Watcher:
    """Looks at a table at regular times, and updates the folder whenever the table has changed and is whole.

    All times are in seconds on the monotonic clock.
    """

    def __init__(self, table: Path, live: LiveFolder, watch: Watch, runtime: Runtime) -> None:
        self._table = table
        self._live = live
        self._runtime = runtime
        self._interval_seconds = watch.every_seconds
        self._patience_seconds = watch.stop_after_seconds or math.inf
        self._rows_needed_to_start = max(live.options.classes or 0, FEWEST_IMAGES)

        self._stamps_at_last_look: _FileStamps | None = None
        self._stamps_at_last_update: _FileStamps | None = None
        self._last_change_time = time.monotonic()
        self._last_growth_time = self._last_change_time
        self._largest_size_bytes = 0
        self._largest_arrived_count = 0

        self._last_obstacle = ""  # What the log last said that the watch is waiting for.
        self._missing_rows = b""  # The known rows that the table lacks, as bytes, to compare between looks.
        self._missing_since = 0.0

    def follow(self, announce: Callable[[], None]) -> None:
        """Update the folder until the table has stopped growing, and call `announce` after each update."""
        while True:
            now = time.monotonic()
            stamps = self._read_stamps()
            self._note_change_and_growth(stamps, now)
            try:
                if stamps != self._stamps_at_last_update or self._is_time_to_stop(now):
                    self._look_and_update(stamps, now, announce)
                # The table may have changed while the update ran, and then deserves another look.
                if self._is_time_to_stop(now) and self._read_stamps() == stamps:
                    self._runtime.log(f"{self._table} has not grown for {self._patience_seconds:g} s")
                    return
            except (NotYet, IncompleteTable) as error:
                if self._is_time_to_stop(now) and not isinstance(error, BeingWritten):
                    raise
                self._say_what_is_awaited(error.reason if isinstance(error, IncompleteTable) else str(error))
            self._sleep_until_next_look(now)

    def _read_stamps(self) -> _FileStamps:
        return list_sizes_and_times(self._table, self._live.reading)

    def _is_time_to_stop(self, now: float) -> bool:
        return now - self._last_growth_time >= self._patience_seconds

    def _note_change_and_growth(self, stamps: _FileStamps, now: float) -> None:
        if stamps != self._stamps_at_last_look:
            self._last_change_time = now
            self._stamps_at_last_look = stamps
        # More bytes count as growth too, since the rows of a table that is being written cannot be counted.
        size_bytes = sum(size for size, _ in stamps)
        if size_bytes > self._largest_size_bytes:
            self._last_growth_time = now
            self._largest_size_bytes = size_bytes

    def _look_and_update(self, stamps: _FileStamps, now: float, announce: Callable[[], None]) -> None:
        """Read the table, and update the folder from it. An error says if the table is not ready for that."""
        live = self._live
        is_last_look = self._is_time_to_stop(now)
        with self._runtime.timed("reading"):
            look = read_finished_rows(
                self._table,
                live.reading,
                live.locate_known_rows,
                self._rows_needed_to_start,
                is_last_look,
                time.time(),
            )
        self._require_lasting_loss(look, now)
        is_first_update = self._stamps_at_last_update is None
        has_written = self._update_folder(look, is_first_update=is_first_update)
        if has_written or is_first_update:
            announce()
        self._stamps_at_last_update = stamps
        self._last_obstacle = ""
        # New rows count as growth even if the table has shrunk, because it has lost others.
        if live.arrived_count > self._largest_arrived_count:
            self._last_growth_time = self._last_change_time
            self._largest_arrived_count = live.arrived_count

    def _require_lasting_loss(self, look: Look, now: float) -> None:
        """Raise `BeingWritten` if the table lacks rows that it may be about to get back.

        A half-written table that ends with a whole line reads like one that has lost rows, and only time
        tells the two apart. A small loss must be the same at the next look, and a large one must last longer.
        """
        missing_rows = look.missing.tobytes()
        if missing_rows != self._missing_rows:
            self._missing_rows = missing_rows
            self._missing_since = now
        is_large_loss = len(look.missing) > _SMALL_LOSS_SHARE * len(look.places)
        waiting_seconds = min(WRITING_SECONDS, self._patience_seconds) if is_large_loss else 0
        if look.may_lack_its_end and now - self._missing_since <= waiting_seconds:
            raise BeingWritten(
                f"{self._table} lacks {len(look.missing):,} of its {len(look.places):,} rows, and may be "
                "half written."
            )

    def _update_folder(self, look: Look, *, is_first_update: bool) -> bool:
        """Update the folder from the rows of one look, and tell whether anything was written."""
        # Each report shows the warnings and timings of its own update. The last timing is this look's.
        self._runtime.warnings.clear()
        del self._runtime.measurements[:-1]
        # At first, a table with none of the folder's rows may be the wrong file. If the rows go later on,
        # the first movies were withdrawn, and the classes may start again.
        may_restart = not is_first_update and look.particles.count >= self._rows_needed_to_start
        try:
            has_written = self._live.update(look.particles, may_restart=may_restart)
        except CannotUpdate as error:
            if look.is_cut:  # A number that is cut short looks like a changed one.
                raise NotYet(f"the last line of {self._table} has no end, and {error.reason}.") from error
            raise
        self._missing_rows = b""
        self._missing_since = 0.0
        return has_written

    def _say_what_is_awaited(self, obstacle: str) -> None:
        """Say what the watch is waiting for, unless that is the same as before."""
        if obstacle == self._last_obstacle:
            return
        self._last_obstacle = obstacle
        message = f"Waiting: {obstacle}"
        if self._runtime.quiet:
            # A warning shows even then. Otherwise a misspelt name would be waited for in silence.
            self._runtime.warn(message)
        else:
            self._runtime.log(message)

    def _sleep_until_next_look(self, last_look_time: float) -> None:
        """Sleep until the next regular look, or until the moment to stop if that comes sooner."""
        next_look_time = last_look_time + self._interval_seconds
        if not self._is_time_to_stop(last_look_time):
            next_look_time = min(next_look_time, self._last_growth_time + self._patience_seconds)
        time.sleep(max(next_look_time - time.monotonic(), 0))
