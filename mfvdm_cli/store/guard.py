"""The guard against lost data, which every command asks before it starts its work.

No output may be a file that the command reads, that an earlier run behind its inputs has read, or that
belongs to a result. Files are compared by device and inode, so neither a link nor another spelling of a path
gets past.
"""

import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import COMMAND_INPUT, refuse_existing, refuse_protected
from mfvdm_cli.files.graphs.graph_file import PIPE, check_graph_output, is_graph_file, read_graph_source
from mfvdm_cli.files.live.state import LIVE_NAME
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.read_options import ReadOptions
from mfvdm_cli.files.particles.source import STACK_SUFFIXES, list_named_stacks
from mfvdm_cli.files.particles.stack_search import search_folders
from mfvdm_cli.store.record import INITIAL, RECORD_NAME, REFINED, read_record

# Folders of RELION and of early releases have no record, so a result's files are also known by their names.
_RESULT_NAME = re.compile(
    r"run(_ct\d+)?(_it\d+)?_((data|model|optimiser|sampling)\.star|classes\.mrcs)"
    r"|run(_ct\d+)?(_it\d+)?(_half[12])?_class\d+(_unfil)?\.mrc|initial_model\.mrc"
    r"|(initial|refined)\.npz|micrographs\.star|(classes|maps)\.png|report\.(html|stamp\.js)"
)
# RELION repeats its command line in a comment at the top of each optimiser file. `--i` names its input.
_RELION_INPUT = re.compile(rb"^#.*\s--i\s+(\S+)", re.MULTILINE)
_RELION_COMMENT_BYTES = 2**12
_STANDARD_INPUT = Path("/dev/stdin")  # The shell may have opened it on a file.


def guard_outputs(
    outputs: Iterable[Path],
    overwrite: bool,
    inputs: Iterable[Path | str] = (),
    *,
    renewing: bool = False,
    root: str | None = None,
) -> None:
    """Refuse `outputs` that would destroy data, and then those that exist unless `overwrite` is set.

    `inputs` are the files that the command reads; `-` is standard input. `root` is where stacks may have
    moved to. A command that is `renewing` runs a stage again, so it may replace the files that a result
    keeps under these very names, though still none that is read. Its `inputs` must include its stacks.
    """
    outputs = list(outputs)
    files_read = [_STANDARD_INPUT if str(name) == PIPE else Path(name) for name in inputs]
    # Only a file that is there can be lost, and following the runs behind the inputs takes time.
    existing = [path for path in outputs if path.is_file()]
    if existing:
        refuse_protected(existing, ((path, COMMAND_INPUT) for path in files_read))
        needs_stacks = not renewing and any(map(_may_be_stack, existing))
        ancestry = _Ancestry(root, with_stacks=needs_stacks)
        refuse_protected(existing, ancestry.find_files_read_behind(files_read))
        _refuse_parts_of_results(existing, ancestry.folders, renewing=renewing)
    refuse_existing(outputs, overwrite, files_read)


def guard_graph_output(
    output: str, overwrite: bool, inputs: Iterable[Path | str] = (), own_name: str | None = None
) -> None:
    """Guard the graph that a command writes. In a run's folder, it may renew the one called `own_name`."""
    check_graph_output(output, overwrite=True)
    if output != PIPE:
        guard_outputs([Path(output)], overwrite, inputs, renewing=Path(output).name == own_name)


def _refuse_parts_of_results(existing: list[Path], earlier_folders: list[Path], *, renewing: bool) -> None:
    """Refuse an existing output that belongs to the result in its own folder, or to an earlier result."""
    folders = []
    for path in existing:
        folders += [path.parent, path.resolve().parent]
    renewed = {_resolve_folder_of(path) for path in existing} if renewing else set()
    protected = []
    for folder in dict.fromkeys(folders + earlier_folders):
        for path in _list_result_files(folder):
            if _resolve_folder_of(path) not in renewed:
                protected.append((path, f"a part of the result in {folder}"))
    refuse_protected(existing, protected)


class _Ancestry:
    """Follows files back to the graphs and results that they came from, and to what those were made of.

    Stacks are listed only `with_stacks`, because that means reading every particle table on the way.
    """

    def __init__(self, root: str | None, *, with_stacks: bool) -> None:
        self.folders: list[Path] = []  # The folders of the results that were met so far.
        self._root = root
        self._with_stacks = with_stacks

    def find_files_read_behind(self, inputs: list[Path]) -> Iterator[tuple[Path, str]]:
        """Yield each file that a run behind the `inputs` has read, with the words that say so."""
        waiting = deque(inputs)
        seen: set[Path] = set()
        while waiting:
            path = _resolve_folder_of(waiting.popleft())
            if path in seen or not path.is_file():
                continue
            seen.add(path)
            if path.is_symlink():
                waiting.append(path.resolve())
            for source, role in self._find_sources(path):
                waiting.append(source)
                yield source, role

    def _find_sources(self, path: Path) -> Iterator[tuple[Path, str]]:
        """Yield the files from which `path` was made, if it is a graph or a file of a result."""
        for file in self._find_inputs_of_graph(path):
            yield file, f"an input of the graph {path}"
        folder = path.parent
        if _RESULT_NAME.fullmatch(path.name) and folder not in self.folders and _holds_result(folder):
            self.folders.append(folder)
            own_files = {_resolve_folder_of(file) for file in _list_result_files(folder)}
            for file in self._find_inputs_of_result(folder):
                if _resolve_folder_of(file) not in own_files:
                    yield file, f"an input of the run in {folder}"

    def _find_inputs_of_result(self, folder: Path) -> Iterator[Path]:
        for name in INITIAL, REFINED:
            yield from self._find_inputs_of_graph(folder / name)
        for entry in read_record(folder).values():
            yield from entry.list_input_paths(folder)
        if folder.name == "map" and (folder / "initial_model.mrc").is_file():
            yield folder.parent / "run_data.star"  # Earlier releases did not record a map's inputs.
        for optimiser in folder.glob("run*_it*_optimiser.star"):
            yield from _find_input_of_relion_job(optimiser)
        data_paths = sorted(folder.glob("run*_data.star"))
        if data_paths:
            # RELION writes a table at each iteration, and they all name the same stacks.
            yield from self._find_stacks(data_paths[-1], ReadOptions())

    def _find_inputs_of_graph(self, path: Path) -> Iterator[Path]:
        # A file that is no graph, or a damaged one, leads nowhere. Whoever reads it says what is wrong.
        with suppress(MfvdmError):
            if not is_graph_file(path):
                return
            source, reading = read_graph_source(path)
            if source is None:
                return
            yield from reading.table_files(source)
            for table in reading.input_tables(source):
                yield from self._find_stacks(table, reading)

    def _find_stacks(self, table: Path, reading: ReadOptions) -> Iterator[Path]:
        if self._with_stacks:
            roots = dict.fromkeys([self._root, reading.root])
            with suppress(MfvdmError):
                yield from list_named_stacks(table, reading.passthrough, roots)


def _find_input_of_relion_job(optimiser: Path) -> Iterator[Path]:
    """Yield the table that RELION was given, if the optimiser file names it and it is still there."""
    with suppress(MfvdmError):
        with open_regular_file(optimiser) as stream:
            match = _RELION_INPUT.search(stream.read(_RELION_COMMENT_BYTES))
        if match is None:
            return
        for folder in search_folders(optimiser, root=None):
            table = folder / os.fsdecode(match[1])
            if os.path.isfile(table):
                yield table
                return


def _holds_result(folder: Path) -> bool:
    return (folder / RECORD_NAME).is_file() or any(folder.glob("run*_model.star"))


def _list_result_files(folder: Path) -> list[Path]:
    """List the files of the result in `folder`, if it holds one. The user's own files there are left out."""
    if not _holds_result(folder):
        return []
    recorded = []
    for entry in read_record(folder).values():
        recorded += [folder / name for name in entry.digests]
    known_by_name = [path for path in folder.glob("*") if _RESULT_NAME.fullmatch(path.name)]
    return [*recorded, *known_by_name, folder / RECORD_NAME, *folder.glob(f"{LIVE_NAME}/*")]


def _may_be_stack(path: Path) -> bool:
    """Tell whether a table could name this file as a stack: under its own name, or through a link."""
    return path.suffix.lower() in STACK_SUFFIXES or path.is_symlink() or path.stat().st_nlink > 1


def _resolve_folder_of(path: Path) -> Path:
    """Return `path` with its folder resolved. If the file itself is a link, that link is not followed."""
    return Path(os.path.realpath(path.parent)) / path.name
