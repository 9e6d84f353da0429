"""Graph files: `.npz`, a `.star` edge table, or `-` for an `.npz` on standard input or output."""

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
from mfvdm_cli.files.atomic import refuse_existing, whole_file
from mfvdm_cli.files.graphs.arrays import (
    FORMAT_VERSION,
    GRAPH_KEYS,
    SOURCE_KEYS,
    Arrays,
    arrays_of,
    checked_graph,
    text_of,
)
from mfvdm_cli.files.graphs.edge_table import read_edge_table, write_edge_table
from mfvdm_cli.files.graphs.npz import read_npz, read_piped_npz, write_npz
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.read_options import ReadOptions

PIPE = "-"
_RESERVED = (*GRAPH_KEYS, *SOURCE_KEYS, "format_version", "settings")
_GRAPH_LABEL = re.compile(rb"\s_mfvdm(Neighbor|FormatVersion)[\s#]")


@dataclass(frozen=True)
class GraphFile:
    graph: Graph
    source: Path | None = None  # the particle file; None for a graph without images
    settings: dict[str, Any] = field(default_factory=dict)  # anything that JSON holds
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # further arrays of numbers, flags or text

    @property
    def source_files(self) -> list[Path]:
        """The particle file as a list, which is empty for a graph without images."""
        return [] if self.source is None else [self.source]

    @property
    def has_angles(self) -> bool:
        """False after plain diffusion maps, whose angles are all 0 and mean nothing."""
        return bool(np.all(self.extras.get("has_angles", True)))


def is_graph_file(path: Path | str) -> bool:
    """Whether `path` names a graph rather than particles."""
    if str(path) == PIPE or Path(path).suffix.lower() == ".npz":
        return True
    if Path(path).suffix.lower() != ".star":
        return False
    with opened(Path(path)) as stream:
        return _GRAPH_LABEL.search(stream.read(2**16)) is not None


def read_graph(path: Path | str) -> GraphFile:
    """Read and check a graph. Only `neighbors` and `angles` must be there."""
    name = graph_name(path)
    if str(path) == PIPE:
        arrays = read_piped_npz(sys.stdin.buffer)
    elif not is_graph_file(path):
        with opened(Path(path)):  # a missing file is the likelier fault
            raise MfvdmError(
                f"{path} is not a graph: neither an .npz nor a .star with an mfvdmNeighbor column. "
                "Make one from particles with 'mfvdm refine'."
            )
    elif Path(path).suffix.lower() == ".star":
        arrays = read_edge_table(Path(path))
    else:
        with opened(Path(path)) as stream:
            arrays = read_npz(stream, name)
    return _from_arrays(arrays, path)


def read_graph_source(path: Path) -> tuple[Path | None, ReadOptions]:
    """Give the particle file that a graph was made from, and the options that lead to its other files.

    Of an `.npz`, the edges are not read.
    """
    if path.suffix.lower() == ".star":
        arrays = read_edge_table(path)
    else:
        with opened(path) as stream:
            arrays = read_npz(stream, str(path), keys=(*SOURCE_KEYS, "settings"))
    stored = _settings(arrays, str(path)).get("reading") or {}
    try:
        reading = ReadOptions(
            root=None if stored.get("root") is None else str(stored["root"]),
            passthrough=stored.get("passthrough", ()),
            further_inputs=stored.get("further_inputs", ()),
        )
    except (TypeError, AttributeError) as error:
        raise MfvdmError(f"{path}: its settings are damaged ({error}). Make the graph again.") from error
    return _find_source(arrays, path), reading


def as_read(path: Path | str, graph_file: GraphFile) -> GraphFile:
    """What `read_graph` will give once this is written to an `.npz` at `path`. The two share their arrays."""
    return _from_arrays(_to_arrays(graph_file, path), path)


def _from_arrays(arrays: Arrays, path: Path | str) -> GraphFile:
    graph = checked_graph(arrays, name := graph_name(path))
    extras = {key: value for key, value in arrays.items() if key not in _RESERVED}
    return GraphFile(graph, _find_source(arrays, path), _settings(arrays, name), extras)


def graph_name(path: Path | str) -> str:
    """What messages call the graph at `path`."""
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


def _to_arrays(graph_file: GraphFile, path: Path | str) -> Arrays:
    if clashes := set(graph_file.extras) & set(_RESERVED):
        raise ValueError(f"These names of extras belong to the format: {sorted(clashes)}")
    return {
        "format_version": np.array(FORMAT_VERSION, np.int32),
        **arrays_of(graph_file.graph),
        **{key: np.array(value) for key, value in _source_paths(graph_file.source, path).items()},
        "settings": np.array(json.dumps(graph_file.settings, sort_keys=True, default=_plain)),
        **{key: np.asarray(graph_file.extras[key]) for key in sorted(graph_file.extras)},
    }


def write_graph(
    path: Path | str, graph_file: GraphFile, overwrite: bool = False, *, destination: Path | None = None
) -> None:
    """Write a graph whole or not at all. The same content in the same place gives the same bytes.

    If `path` is for staging, `destination` is where the file will go.
    """
    check_graph_output(path, overwrite)
    arrays = _to_arrays(graph_file, destination or path)
    if str(path) == PIPE:
        buffer = io.BytesIO()  # a zip file is written with seeks
        write_npz(buffer, arrays)
        unsent = buffer.getbuffer()
        while unsent:  # an unbuffered stream may take only a part
            unsent = unsent[sys.stdout.buffer.write(unsent) :]
        sys.stdout.buffer.flush()
        return
    with whole_file(Path(path)) as temporary:
        if temporary.suffix.lower() == ".star":
            write_edge_table(temporary, arrays)
        else:
            with temporary.open("wb") as stream:
                write_npz(stream, arrays)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return os.fspath(value)


def _settings(arrays: Arrays, name: str) -> dict[str, Any]:
    try:
        settings = json.loads(text_of(arrays, "settings", name) or "{}")
    except (ValueError, RecursionError):
        settings = None
    if not isinstance(settings, dict):
        raise MfvdmError(f"{name}: settings is not a JSON object. Remove it, or make the graph again.")
    return settings


def _source_paths(source: Path | None, path: Path | str) -> dict[str, str]:
    if source is None:
        return {}
    absolute = _tidy(Path(source))
    if str(path) == PIPE:  # a piped graph's final folder is unknown
        return {"source_absolute": str(absolute), "source_from_cwd": os.path.relpath(absolute)}
    relative = os.path.relpath(absolute, Path(path).absolute().parent.resolve())
    return {"source": relative, "source_absolute": str(absolute)}


def _find_source(arrays: Arrays, path: Path | str) -> Path | None:
    """The first place that holds the particle file; if none does, the likeliest, for the message."""
    relative, absolute, from_cwd = (text_of(arrays, key, graph_name(path)) for key in SOURCE_KEYS)
    here = Path()
    if str(path) == PIPE:
        places = [(here, absolute), (here, from_cwd), (here, relative)]
    else:
        folder = Path(os.path.realpath(path)).parent
        places = [(folder, relative), (here, absolute), (folder, from_cwd), (here, from_cwd)]
    candidates = [base / name for base, name in places if name]
    if not candidates:
        return None
    return _tidy(next((candidate for candidate in candidates if os.path.isfile(candidate)), candidates[0]))


def _tidy(path: Path) -> Path:
    """Absolute and without `..`. Links stay, since stacks are looked for beside the name that was given."""
    lexical = Path(os.path.abspath(path))
    same = os.path.realpath(lexical) == os.path.realpath(path)
    return lexical if same else Path(os.path.realpath(path.parent)) / path.name
