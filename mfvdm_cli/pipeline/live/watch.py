"""Keeping a folder up with its table: once, or whenever the table has changed and is whole."""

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
    finished_rows,
    sizes_and_times,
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

_LONGEST_SECONDS = 1e7  # over a hundred days
_FEW_MISSING = 0.1  # of the rows; removing so few by mistake costs little, so a second look will do


@dataclass(frozen=True)
class Watch:
    every_seconds: float
    stop_after_seconds: float | None  # without growth; None never stops

    def __post_init__(self) -> None:
        for option, value in ("--watch", self.every_seconds), ("--stop-after", self.stop_after_seconds):
            if value is not None and not 0 < value <= _LONGEST_SECONDS:
                raise OptionError(
                    f"{option} is {value:g}; give seconds above 0, up to {_LONGEST_SECONDS:,.0f}."
                )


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
    """`announce` gets the picture's path after each update, and once if there was nothing to do."""
    with ResultFolder.held(folder, runtime) as held:
        live = LiveFolder(held, reading, options, runtime, overwrite)
        if watch is not None:
            _Watcher(table, live, watch, runtime).follow(lambda: announce(folder / PICTURE))
            return
        with runtime.timed("reading"):
            particles = open_particles(table, live.reading)
        if not live.take(particles):
            runtime.log(f"{table} has no new rows")
        announce(folder / PICTURE)


@dataclass
class _Watcher:
    table: Path
    live: LiveFolder
    watch: Watch
    runtime: Runtime
    _obstacle: str = ""  # the last that was waited for
    _missing: tuple[bytes, float] = (b"", 0.0)  # the rows that the table lacks, and since when

    @property
    def _fewest(self) -> int:
        """The rows that a start needs."""
        return max(self.live.options.classes or 0, FEWEST_IMAGES)

    def follow(self, announce: Callable[[], None]) -> None:
        taken_stamp = None
        seen_stamp = None
        most_arrived = 0
        most_bytes = 0
        grew = changed = time.monotonic()
        patience = self.watch.stop_after_seconds or math.inf
        while True:
            started = time.monotonic()
            stamp = sizes_and_times(self.table, self.live.reading)
            if stamp != seen_stamp:
                changed = started
                seen_stamp = stamp
            # By its size too, since a table that is still being written cannot be counted.
            if (size_bytes := sum(size for size, _ in stamp)) > most_bytes:
                grew = started
                most_bytes = size_bytes
            is_last = started - grew >= patience
            try:
                if stamp != taken_stamp or is_last:
                    self._require_lasting_loss(look := self._finished_rows(is_last), started, patience)
                    if self._take(look, taken_stamp is None) or taken_stamp is None:
                        announce()
                    taken_stamp = stamp
                    self._obstacle = ""
                    if self.live.arrived > most_arrived:  # A table can gain rows as it shrinks.
                        grew = changed
                        most_arrived = self.live.arrived
                        is_last = started - grew >= patience
                if is_last and sizes_and_times(self.table, self.live.reading) == stamp:
                    self.runtime.log(f"{self.table} has not grown for {patience:g} s")
                    return
            except (NotYet, IncompleteTable) as error:
                if is_last and not isinstance(error, BeingWritten):
                    raise
                self._wait_for(error.reason if isinstance(error, IncompleteTable) else str(error))
            due = min(started + self.watch.every_seconds, math.inf if is_last else grew + patience)
            time.sleep(max(due - time.monotonic(), 0))

    def _wait_for(self, obstacle: str) -> None:
        if obstacle != self._obstacle:  # even when quiet, or a misspelt name would be waited for in silence
            (self.runtime.warn if self.runtime.quiet else self.runtime.log)(f"Waiting: {obstacle}")
        self._obstacle = obstacle

    def _require_lasting_loss(self, look: Look, now: float, patience: float) -> None:
        """A table that is cut at the end of a line reads like one that has lost rows. Only time tells."""
        missing = look.missing.tobytes()
        if missing != self._missing[0]:
            self._missing = missing, now
        is_mass_loss = len(look.missing) > _FEW_MISSING * len(look.places)
        if look.may_lack_its_end and now - self._missing[1] <= is_mass_loss * min(WRITING_SECONDS, patience):
            raise BeingWritten(
                f"{self.table} lacks {len(look.missing):,} of its {len(look.places):,} rows, and may be "
                "half written."
            )

    def _take(self, look: Look, is_first: bool) -> bool:
        """Each report has the warnings and timings of its own update, and scratch space does not pile up."""
        self.runtime.warnings.clear()
        del self.runtime.measurements[:-1]
        try:
            # At the first look, a table of other rows may be the wrong file. Later, the first movie was bad.
            has_written = self.live.take(
                look.particles, not is_first and look.particles.count >= self._fewest
            )
        except CannotUpdate as error:
            if look.is_cut:  # A number that is cut short looks like a changed one.
                raise NotYet(f"the last line of {self.table} has no end, and {error.reason}.") from error
            raise
        self._missing = b"", 0.0
        return has_written

    def _finished_rows(self, is_last: bool) -> Look:
        live = self.live
        fewest = self._fewest
        with self.runtime.timed("reading"):
            return finished_rows(self.table, live.reading, live.places_in, fewest, is_last, time.time())
