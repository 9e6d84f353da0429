"""Every stack that a folder has met, and which of them a table names now.

A file name alone does not tell, since folders may hold namesakes. Nor does a path, since projects move.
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

from mfvdm_cli.files.formats.table import distinct
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.images import ImageReader, Stack


class Recognised(NamedTuple):
    stacks: "KnownStacks"  # with the new ones after the others
    numbers: np.ndarray  # (n,) each row's stack among those
    rewritten: np.ndarray  # the numbers of the stacks that are in their old place, but hold other images


@dataclass(frozen=True)
class KnownStacks:
    """S stacks. Each keeps its number, even while no row names it."""

    names: np.ndarray  # (S,) str, without folders
    paths: np.ndarray  # (S,) str, from the result's folder; empty in a state of format 1
    probes: np.ndarray  # (S, 4) int64: an image's index, the file's size and time, and that image's CRC-32

    @classmethod
    def none(cls) -> "KnownStacks":
        return cls(np.zeros(0, str), np.zeros(0, str), np.zeros((0, 4), np.int64))

    def recognised(self, reader: ImageReader, folder: Path) -> Recognised:
        """Find the reader's stacks among these. Several spellings of one file get one number."""
        base = os.path.realpath(folder)
        spelt = [os.path.relpath(os.path.realpath(stack.path), base) for stack in reader.stacks]
        files = dict(zip(spelt, reader.stacks, strict=True))
        probe = functools.cache(lambda path, index, number=None: self._probe(files[path], index, number))
        numbers = self._numbers(files, probe)
        first_rows = distinct(reader.stack_numbers)[0]
        entries = dict(enumerate(zip(self.names.tolist(), self.paths.tolist(), self.probes, strict=True)))
        for place, index in zip(reader.stack_numbers[first_rows], reader.indices[first_rows], strict=True):
            number = numbers.setdefault(path := spelt[place], len(entries))
            known = (self.probes[number, 0], number) if number < len(self.names) else (index,)
            entries[number] = files[path].path.name, path, probe(path, *known)
        stacks = KnownStacks(*map(np.array, zip(*entries.values(), strict=True)))
        rewritten = np.flatnonzero(stacks.probes[: len(self.names), 3] != self.probes[:, 3])
        row_numbers = np.array([numbers[path] for path in spelt], np.int32)[reader.stack_numbers]
        return Recognised(stacks, row_numbers, rewritten)

    def _numbers(self, files: dict[str, Stack], probe: Callable[..., list[int]]) -> dict[str, int]:
        """By path, the numbers of the `files` that are known. The surest signs count first."""
        by_path = {path: number for number, path in enumerate(self.paths.tolist())}
        in_place = {path: by_path[path] for path in files if path in by_path}
        numbers = {
            path: number
            for path, number in in_place.items()
            if probe(path, self.probes[number, 0], number)[3] == self.probes[number, 3]
        }
        # A stack that has moved has kept its name and its images.
        missing: dict[str, dict[int, dict[int, list[int]]]] = defaultdict(dict)
        for number in np.setdiff1d(np.arange(len(self.names)), list(numbers.values())).tolist():
            index, *_, checksum = self.probes[number].tolist()
            missing[self.names[number]].setdefault(index, {}).setdefault(checksum, []).append(number)
        for path, stack in files.items():
            for index, by_checksum in missing[stack.path.name].items():
                if path not in numbers and (alike := by_checksum.get(probe(path, index)[3])):
                    numbers[path] = alike.pop(0)
        # One that was written again has kept its place, of which format 1 knows only the name.
        free = set(range(len(self.names))) - set(numbers.values())
        by_name = {self.names[number]: number for number in sorted(free)[::-1] if not self.paths[number]}
        for path, stack in files.items():
            if path not in numbers and (number := in_place.get(path, by_name.get(stack.path.name))) in free:
                numbers[path] = number
                free.remove(number)
        return numbers

    def _probe(self, stack: Stack, index: int, number: int | None) -> list[int]:
        """The image is not read if the file has the size and time of the known stack `number`."""
        status = stack.path.stat()
        layout = stack.layout
        head = [int(index), status.st_size, status.st_mtime_ns // 1000]
        if number is not None and self.probes[number, :3].tolist() == head:
            return self.probes[number].tolist()
        with opened(stack.path) as stream:
            stream.seek(layout.offset_bytes + int(index) * layout.section_bytes)
            return [*head, zlib.crc32(stream.read(layout.section_bytes))]
