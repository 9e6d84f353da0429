"""Reading a particle table that another program is still writing, and telling which rows are finished."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.table import find_distinct
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.live.taken_rows import take_particle_rows
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.source import STAR, Particles, ReadOptions, detect_file_kind, open_particles

# A file that has not changed for this long is taken to be finished, whatever it lacks.
WRITING_SECONDS = 60.0


class NotYet(MfvdmError):
    """The input is incomplete or has too few rows, so a watch should look again later."""


class BeingWritten(NotYet):
    """Another program is writing the input at this moment, so a watch must not end yet."""


def list_sizes_and_times(table: Path, reading: ReadOptions) -> list[tuple[int, int]]:
    """List the size in bytes and the modification time of each table and named passthrough file that exists.

    A watch compares these lists to see whether its input has changed.
    """
    stamp = []
    for path in [*reading.input_tables(table), *map(Path, reading.passthrough)]:
        with suppress(OSError):
            status = path.stat()
            stamp.append((status.st_size, status.st_mtime_ns))
    return stamp


class Look(NamedTuple):
    """A table as one look found it, compared with the n rows that it had at the last update."""

    particles: Particles
    places: np.ndarray  # (n,) each earlier row's position in the table now, or -1 if it is missing.
    is_cut: bool  # Whether the last line is one of the earlier rows and has no line ending.

    @property
    def missing(self) -> np.ndarray:
        """The indices of the earlier rows that the table now lacks."""
        return np.flatnonzero(self.places < 0)

    @property
    def may_lack_its_end(self) -> bool:
        """Whether the missing rows could be at an end of the table that has not been written yet."""
        if not len(self.missing):
            return False
        lacks_last_row = self.places[-1] < 0
        is_in_order = (np.diff(self.places[self.places >= 0]) > 0).all()
        has_several_ends = bool(self.particles.options.further_inputs)
        return bool(lacks_last_row or not is_in_order or has_several_ends)


def read_finished_rows(
    table: Path,
    reading: ReadOptions,
    places_in: Callable[[Particles], np.ndarray],
    fewest: int,
    is_last: bool,
    now: float,
) -> Look:
    """Read those rows of a growing table that are surely finished, or raise `NotYet` if it is too early.

    `places_in` finds the rows of the last update in a table, as `Look.places` holds them. If there are none,
    the table needs `fewest` rows for a first run. At a watch's last look (`is_last`), all rows that can be
    read are taken. `now` is the current `time.time()`.
    """
    stamp = list_sizes_and_times(table, reading)
    try:
        particles = open_particles(table, reading)
        # A line that is cut within its last number reads like a whole one. Only its missing end shows that.
        tables = [] if is_last else reading.input_tables(table)
        cut_tables = [
            path for path in tables if detect_file_kind(path) == STAR and not _ends_with_line_break(path)
        ]
        places = places_in(particles)
        new_rows = np.delete(np.arange(particles.count), places[places >= 0])
        _require_filled_stacks(particles, new_rows, now)
    except (OptionError, NotYet):
        raise
    except (MfvdmError, FileNotFoundError) as error:
        raise NotYet(str(error)) from error
    if list_sizes_and_times(table, reading) != stamp:
        raise BeingWritten(f"{table} is being written.")

    is_first_run = not len(places)
    if cut_tables:
        # The cut row can be left out only if it is the last of the whole set, and enough rows remain.
        is_only_last_table_cut = cut_tables == tables[-1:]
        needed_rows = fewest if is_first_run else 1
        if not is_only_last_table_cut or particles.count <= needed_rows:
            raise NotYet(f"the last line of {cut_tables[0]} has no end.")
    if not is_last and is_first_run and particles.count < fewest:
        raise NotYet(f"{table} has {particles.count} rows, and a start needs {fewest}.")
    last_row = particles.count - 1
    if cut_tables and last_row in new_rows:
        return Look(take_particle_rows(particles, np.arange(last_row)), places, is_cut=False)
    return Look(particles, places, is_cut=bool(cut_tables))


def _ends_with_line_break(path: Path) -> bool:
    with open_regular_file(path) as stream:
        stream.seek(max(os.fstat(stream.fileno()).st_size - 256, 0))
        return stream.read().rstrip(b" \t\0\x1a")[-1:] in b"\r\n"


def _require_filled_stacks(particles: Particles, new_rows: np.ndarray, now: float) -> None:
    """Raise `BeingWritten` if the last new image of a recently changed stack is blank.

    Some programs give a stack its whole size first, and fill in the images afterwards.
    """
    reader = particles.images
    if not len(new_rows):
        return
    # The rows are sorted by stack, and within a stack with the last image first.
    sorted_rows = new_rows[np.lexsort((-reader.indices[new_rows], reader.stack_numbers[new_rows]))]
    stack_starts, _ = find_distinct(reader.stack_numbers[sorted_rows])
    for row in sorted_rows[stack_starts]:
        path = reader.stacks[reader.stack_numbers[row]].path
        if now - path.stat().st_mtime < WRITING_SECONDS:
            _, usable = reader.read(np.array([row]), MIN_BOX)
            if not usable[0]:
                raise BeingWritten(f"image {reader.indices[row] + 1} of {path} is still blank.")
