"""Reading and writing graph files: an `.npz`, a `.star` edge table, or an `.npz` that goes through a pipe."""

import io
import json
import os
import re
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import refuse_existing, write_whole_file
from mfvdm_cli.files.graphs.arrays import (
    FORMAT_VERSION,
    GRAPH_KEYS,
    SOURCE_KEYS,
    Arrays,
    build_checked_graph,
    convert_graph_to_arrays,
    read_text_entry,
)
from mfvdm_cli.files.graphs.edge_table import read_edge_table, write_edge_table
from mfvdm_cli.files.graphs.npz import read_npz, read_piped_npz, write_npz
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.read_options import ReadOptions

# The path that stands for standard input or standard output.
PIPE = "-"
# The names that belong to the format. An array of any other name is an extra.
_RESERVED = (*GRAPH_KEYS, *SOURCE_KEYS, "format_version", "settings")
# A STAR file is a graph if its first bytes hold one of these labels.
_GRAPH_LABEL = re.compile(rb"\s_mfvdm(Neighbor|FormatVersion)[\s#]")
_SEARCHED_BYTES = 2**16


@dataclass(frozen=True)
class GraphFile:
    """A graph, with what its file says about where it came from."""

    graph: Graph
    source: Path | None = None  # The particle file, or None for a graph without images.
    settings: dict[str, Any] = field(default_factory=dict)  # Anything that JSON can hold.
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # Further arrays of numbers, flags or text.

    @property
    def source_files(self) -> list[Path]:
        """The particle file as a list, which is empty for a graph without images."""
        return [] if self.source is None else [self.source]

    @property
    def has_angles(self) -> bool:
        """Whether the graph's angles mean anything. After plain diffusion maps they are all 0, and do not."""
        return bool(np.all(self.extras.get("has_angles", True)))


def is_graph_file(path: Path | str) -> bool:
    """Tell whether `path` names a graph and not particles."""
    if str(path) == PIPE or Path(path).suffix.lower() == ".npz":
        return True
    if Path(path).suffix.lower() != ".star":
        return False
    with open_regular_file(Path(path)) as stream:
        return _GRAPH_LABEL.search(stream.read(_SEARCHED_BYTES)) is not None


def read_graph(path: Path | str) -> GraphFile:
    """Read and check a graph. Of its arrays, only `neighbors` and `angles` are required."""
    name = name_graph(path)
    if str(path) == PIPE:
        arrays = read_piped_npz(sys.stdin.buffer)
    elif not is_graph_file(path):
        # Opening the file first reports a missing one, which is the likelier fault.
        with open_regular_file(Path(path)):
            raise MfvdmError(
                f"{path} is not a graph: neither an .npz nor a .star with an mfvdmNeighbor column. "
                "Make one from particles with 'mfvdm refine'."
            )
    elif Path(path).suffix.lower() == ".star":
        arrays = read_edge_table(Path(path))
    else:
        with open_regular_file(Path(path)) as stream:
            arrays = read_npz(stream, name)
    return _build_from_arrays(arrays, path)


def read_graph_source(path: Path) -> tuple[Path | None, ReadOptions]:
    """Return the particle file that a graph was made from, and the options that lead to its other files.

    This is quick for an `.npz`, whose edges are not read.
    """
    if path.suffix.lower() == ".star":
        arrays = read_edge_table(path)
    else:
        with open_regular_file(path) as stream:
            arrays = read_npz(stream, str(path), keys=(*SOURCE_KEYS, "settings"))
    stored = _read_settings(arrays, str(path)).get("reading") or {}
    try:
        reading = ReadOptions(
            root=None if stored.get("root") is None else str(stored["root"]),
            passthrough=stored.get("passthrough", ()),
            further_inputs=stored.get("further_inputs", ()),
        )
    except (TypeError, AttributeError) as error:
        raise MfvdmError(f"{path}: its settings are damaged ({error}). Make the graph again.") from error
    return _find_source(arrays, path), reading


def convert_as_if_read(path: Path | str, graph_file: GraphFile) -> GraphFile:
    """Return what `read_graph` would give if `graph_file` were written to an `.npz` at `path`.

    Nothing is written or read, and the result shares its arrays with `graph_file`.
    """
    return _build_from_arrays(_gather_arrays(graph_file, path), path)


def _build_from_arrays(arrays: Arrays, path: Path | str) -> GraphFile:
    name = name_graph(path)
    graph = build_checked_graph(arrays, name)
    extras = {key: value for key, value in arrays.items() if key not in _RESERVED}
    return GraphFile(graph, _find_source(arrays, path), _read_settings(arrays, name), extras)


def name_graph(path: Path | str) -> str:
    """Return what messages call the graph at `path`."""
    return "standard input" if str(path) == PIPE else str(path)


def check_graph_output(path: Path | str, overwrite: bool) -> None:
    """Refuse, before any work, an output that `write_graph` would refuse."""
    if str(path) == PIPE:
        if sys.stdout.isatty():
            raise OptionError("-o - writes a binary .npz to the terminal; pipe it on, or name a file.")
    elif Path(path).suffix.lower() not in (".npz", ".star"):
        raise OptionError(f"The output {path} must end in .npz or .star, or be - for standard output.")
    else:
        refuse_existing([Path(path)], overwrite)


def _gather_arrays(graph_file: GraphFile, path: Path | str) -> Arrays:
    """Gather all arrays of the file that is to lie at `path`, in the order in which they are written."""
    clashes = set(graph_file.extras) & set(_RESERVED)
    if clashes:
        raise ValueError(f"These names of extras belong to the format: {sorted(clashes)}")
    return {
        "format_version": np.array(FORMAT_VERSION, np.int32),
        **convert_graph_to_arrays(graph_file.graph),
        **{key: np.array(value) for key, value in _spell_source_paths(graph_file.source, path).items()},
        "settings": np.array(json.dumps(graph_file.settings, sort_keys=True, default=_convert_for_json)),
        **{key: np.asarray(graph_file.extras[key]) for key in sorted(graph_file.extras)},
    }


def write_graph(
    path: Path | str, graph_file: GraphFile, overwrite: bool = False, *, destination: Path | None = None
) -> None:
    """Write a graph, whole or not at all. The same content in the same place gives the same bytes.

    The file names its particles relative to its own folder. So if `path` is only a temporary place, give the
    final one as `destination`.
    """
    check_graph_output(path, overwrite)
    arrays = _gather_arrays(graph_file, destination or path)
    if str(path) == PIPE:
        _write_to_standard_output(arrays)
        return
    with write_whole_file(Path(path)) as temporary:
        if temporary.suffix.lower() == ".star":
            write_edge_table(temporary, arrays)
        else:
            with temporary.open("wb") as stream:
                write_npz(stream, arrays)


def _write_to_standard_output(arrays: Arrays) -> None:
    # Writing a zip file needs seeks, which a pipe does not allow, so the file is made in memory.
    buffer = io.BytesIO()
    write_npz(buffer, arrays)
    unsent = buffer.getbuffer()
    while unsent:
        # An unbuffered stream may take only a part of what it is given.
        sent_bytes = sys.stdout.buffer.write(unsent)
        unsent = unsent[sent_bytes:]
    sys.stdout.buffer.flush()


def _convert_for_json(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value)


def _read_settings(arrays: Arrays, name: str) -> dict[str, Any]:
    try:
        settings = json.loads(read_text_entry(arrays, "settings", name) or "{}")
    except (ValueError, RecursionError):
        settings = None
    if not isinstance(settings, dict):
        raise MfvdmError(f"{name}: settings is not a JSON object. Remove it, or make the graph again.")
    return settings


def _spell_source_paths(source: Path | None, path: Path | str) -> dict[str, str]:
    """Spell the particle file's path in two ways, so that it can still be found if files are moved."""
    if source is None:
        return {}
    absolute = _normalise_path(Path(source))
    if str(path) == PIPE:
        # The folder in which a piped graph ends up is unknown, so no path can start from there.
        return {"source_absolute": str(absolute), "source_from_cwd": os.path.relpath(absolute)}
    relative = os.path.relpath(absolute, Path(path).absolute().parent.resolve())
    return {"source": relative, "source_absolute": str(absolute)}


def _find_source(arrays: Arrays, path: Path | str) -> Path | None:
    """Find the particle file of the graph at `path`, or return None if the graph names none.

    If none of the stored paths leads to a file, return the likeliest one, so that a message can name it.
    """
    relative, absolute, from_cwd = (read_text_entry(arrays, key, name_graph(path)) for key in SOURCE_KEYS)
    here = Path()
    if str(path) == PIPE:
        attempts = [(here, absolute), (here, from_cwd), (here, relative)]
    else:
        folder = Path(os.path.realpath(path)).parent
        attempts = [(folder, relative), (here, absolute), (folder, from_cwd), (here, from_cwd)]
    candidates = [base / name for base, name in attempts if name]
    if not candidates:
        return None
    source = next(filter(os.path.isfile, candidates), candidates[0])
    return _normalise_path(source)


def _normalise_path(path: Path) -> Path:
    """Make a path absolute and free of `..`. Links stay, since stacks are sought beside the given name."""
    lexical = Path(os.path.abspath(path))
    leads_to_same_file = os.path.realpath(lexical) == os.path.realpath(path)
    return lexical if leads_to_same_file else Path(os.path.realpath(path.parent)) / path.name
