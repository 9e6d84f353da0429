"""Recognising, among the stacks that a table names now, those that a folder has seen in earlier updates.

A file name alone does not identify a stack, since different folders may hold stacks of one name. Nor does a
path, since projects move. So each stack also has a "probe": the checksum of one of its images.
"""

import functools
import os
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.files.formats.table import find_distinct
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.images import ImageReader, Stack

# A probe has four entries: the index of an image, the file's size in bytes, its modification time in
# microseconds, and the CRC-32 of that image.
_INDEX = 0
_CHECKSUM = 3

# A function that probes the image with an index in the stack at a path. See `KnownStacks._probe`.
_Prober = Callable[..., list[int]]


class StackMatches(NamedTuple):
    """The stacks of a table's n rows, matched to the known ones."""

    stacks: "KnownStacks"  # The known stacks, followed by the new ones.
    numbers: np.ndarray  # (n,) the number of each row's stack among those.
    rewritten: np.ndarray  # The numbers of the stacks that are in their old place, but hold other images.


@dataclass(frozen=True)
class KnownStacks:
    """The S stacks that a folder has seen. Each keeps its number, even while no row names it."""

    names: np.ndarray  # (S,) str: the file names, without folders.
    paths: np.ndarray  # (S,) str: relative to the result's folder. They are empty in a state of format 1.
    probes: np.ndarray  # (S, 4) int64

    @classmethod
    def none(cls) -> "KnownStacks":
        """Make the empty list with which a new folder starts."""
        return cls(np.zeros(0, str), np.zeros(0, str), np.zeros((0, 4), np.int64))

    def recognised(self, reader: ImageReader, folder: Path) -> StackMatches:
        """Match the reader's stacks to the known ones, and give new numbers to the rest.

        `folder` is the result's. Several spellings of one file get the same number.
        """
        real_folder = os.path.realpath(folder)
        paths = [os.path.relpath(os.path.realpath(stack.path), real_folder) for stack in reader.stacks]
        files = dict(zip(paths, reader.stacks, strict=True))

        @functools.cache
        def probe(path: str, index: int, number: int | None = None) -> list[int]:
            return self._probe(files[path], index, number)

        number_of_path = self._match_unchanged(files, probe)
        number_of_path |= self._match_moved(files, probe, number_of_path)
        number_of_path |= self._match_rewritten(files, number_of_path)

        # Bring the entries of the known stacks up to date, and add those of the new ones.
        entries = dict(enumerate(zip(self.names.tolist(), self.paths.tolist(), self.probes, strict=True)))
        first_rows, _ = find_distinct(reader.stack_numbers)
        for row in first_rows:
            path = paths[reader.stack_numbers[row]]
            number = number_of_path.setdefault(path, len(entries))
            if number < len(self.names):
                current_probe = probe(path, self.probes[number, _INDEX], number)
            else:
                current_probe = probe(path, reader.indices[row])
            entries[number] = files[path].path.name, path, current_probe
        all_names, all_paths, all_probes = zip(*entries.values(), strict=True)
        stacks = KnownStacks(np.array(all_names), np.array(all_paths), np.array(all_probes))

        rewritten = np.flatnonzero(stacks.probes[: len(self.names), _CHECKSUM] != self.probes[:, _CHECKSUM])
        stack_numbers = np.array([number_of_path[path] for path in paths], np.int32)
        return StackMatches(stacks, stack_numbers[reader.stack_numbers], rewritten)

    def _number_by_path(self) -> dict[str, int]:
        return {path: number for number, path in enumerate(self.paths.tolist())}

    def _match_unchanged(self, files: dict[str, Stack], probe: _Prober) -> dict[str, int]:
        """Return, by path, the numbers of the `files` that are in a known place with the known image."""
        known_numbers = self._number_by_path()
        matches = {}
        for path in files:
            if path not in known_numbers:
                continue
            number = known_numbers[path]
            if probe(path, self.probes[number, _INDEX], number)[_CHECKSUM] == self.probes[number, _CHECKSUM]:
                matches[path] = number
        return matches

    def _match_moved(
        self, files: dict[str, Stack], probe: _Prober, matched: dict[str, int]
    ) -> dict[str, int]:
        """Match further `files` to stacks that have moved, which have kept their name and their image."""
        # The numbers of the unmatched stacks, by file name, by the probed image's index, and by its checksum.
        unmatched: dict[str, dict[int, dict[int, list[int]]]] = defaultdict(dict)
        for number in self._list_unmatched(matched):
            index, _, _, checksum = self.probes[number].tolist()
            by_checksum = unmatched[self.names[number]].setdefault(index, {})
            by_checksum.setdefault(checksum, []).append(number)
        matches = {}
        for path, stack in files.items():
            if path in matched:
                continue
            for index, by_checksum in unmatched[stack.path.name].items():
                candidates = by_checksum.get(probe(path, index)[_CHECKSUM])
                if candidates:
                    matches[path] = candidates.pop(0)
                    break
        return matches

    def _match_rewritten(self, files: dict[str, Stack], matched: dict[str, int]) -> dict[str, int]:
        """Match further `files` to stacks that were written again, which have kept only their place."""
        known_numbers = self._number_by_path()
        unmatched = set(self._list_unmatched(matched))
        # A state of format 1 has no paths. The first unmatched stack of the same name is taken instead.
        pathless_numbers: dict[str, int] = {}
        for number in sorted(unmatched):
            if not self.paths[number]:
                pathless_numbers.setdefault(self.names[number], number)
        matches = {}
        for path, stack in files.items():
            candidate = known_numbers.get(path, pathless_numbers.get(stack.path.name))
            if path not in matched and candidate is not None and candidate in unmatched:
                matches[path] = candidate
                unmatched.remove(candidate)
        return matches

    def _list_unmatched(self, matched: dict[str, int]) -> list[int]:
        return sorted(set(range(len(self.names))) - set(matched.values()))

    def _probe(self, stack: Stack, index: int, number: int | None) -> list[int]:
        """Make the probe of one image of a stack.

        The image is not read if the file still has the size and the time of the known stack `number`.
        """
        status = stack.path.stat()
        layout = stack.layout
        index_size_time = [int(index), status.st_size, status.st_mtime_ns // 1000]
        if number is not None and self.probes[number, :_CHECKSUM].tolist() == index_size_time:
            return self.probes[number].tolist()
        with open_regular_file(stack.path) as stream:
            stream.seek(layout.offset_bytes + int(index) * layout.section_bytes)
            return [*index_size_time, zlib.crc32(stream.read(layout.section_bytes))]
