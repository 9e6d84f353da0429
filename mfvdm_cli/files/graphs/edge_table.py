"""Reading and writing a graph as a STAR file with one row for each edge.

The file has the same content as the graph's `.npz`, and counts nodes from 0 as that does.
"""

import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star import read_star, write_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.graphs.arrays import GRAPH_KEYS, Arrays, check_size, check_version

_SOURCE_LABELS = {
    "source": "mfvdmSource",
    "source_absolute": "mfvdmSourceAbsolute",
    "source_from_cwd": "mfvdmSourceFromCwd",
}
_ORIGIN_LABELS = ("rlnOriginXAngst", "rlnOriginYAngst")
# The types that a graph's further arrays, its "extras", may have.
_EXTRA_TYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)|text")


def write_edge_table(path: Path, arrays: Arrays) -> None:
    """Write the arrays of a graph file as STAR blocks."""
    is_edge = arrays["neighbors"] >= 0
    general: dict[str, Any] = {
        "mfvdmFormatVersion": arrays["format_version"],
        "mfvdmNodeCount": is_edge.shape[0],
        "mfvdmNeighborCount": is_edge.shape[1],
        **{label: arrays[key].item() for key, label in _SOURCE_LABELS.items() if key in arrays},
        "mfvdmSettings": _encode_as_one_word(json.loads(arrays["settings"].item())),
    }
    edges = {
        "mfvdmNode": np.nonzero(is_edge)[0],
        "mfvdmNeighbor": arrays["neighbors"][is_edge],
        "mfvdmMirrored": arrays["mirrored"][is_edge],
        "mfvdmAngle": arrays["angles"][is_edge],
        "mfvdmAffinity": arrays["affinities"][is_edge],
    }
    nodes: dict[str, np.ndarray] = {}
    if "origins" in arrays:
        nodes.update(zip(_ORIGIN_LABELS, arrays["origins"].T, strict=True))
    if "scores" in arrays:
        nodes["mfvdmScore"] = arrays["scores"]
    known = (*GRAPH_KEYS, *_SOURCE_LABELS, "format_version", "settings")
    extras = _make_extra_blocks({key: values for key, values in arrays.items() if key not in known})
    write_star(path, {"graph": general, "edges": edges, "nodes": nodes, **extras})


def _encode_as_one_word(value: Any) -> str:
    """Encode a value as JSON, and escape the characters at which STAR readers would split it or stop."""
    text = json.dumps(value, separators=(",", ":"))
    return re.sub(r"[ #']", lambda match: f"\\u{ord(match[0]):04x}", text)


def _make_extra_blocks(extras: Arrays) -> dict[str, dict[str, Any]]:
    """Make two blocks for each array: one with its name, type and shape, and one with its flat values."""
    blocks: dict[str, dict[str, Any]] = {}
    for number, (key, values) in enumerate(extras.items(), 1):
        is_text = values.dtype.kind in "US"
        flat = values.ravel()
        blocks[f"extra_{number}"] = {
            "mfvdmName": key,
            "mfvdmType": "text" if is_text else values.dtype.name,
            "mfvdmShape": _encode_as_one_word(values.shape),
        }
        if is_text:
            flat = np.array([_encode_as_one_word([text]) for text in flat.astype(str).tolist()], "S")
        elif values.dtype.kind == "c":
            flat = np.stack([flat.real, flat.imag], axis=1).ravel()
        blocks[f"extra_{number}_values"] = {"mfvdmValue": flat}
    return blocks


def read_edge_table(path: Path) -> Arrays:
    """Read the arrays of a graph file. Its tables are recognised by their labels, and not by their names."""
    tables = read_star(path)
    general = _find_table_with(tables, "mfvdmFormatVersion", "mfvdmNodeCount", *_SOURCE_LABELS.values())
    if "mfvdmFormatVersion" in general:
        check_version(general.integers("mfvdmFormatVersion")[0], str(path))
    arrays = _read_edges(_find_table_with(tables, "mfvdmNeighbor"), general, str(path))
    for key, label in (_SOURCE_LABELS | {"settings": "mfvdmSettings"}).items():
        if label in general:
            arrays[key] = np.array(general.texts(label)[0])
    nodes = _find_table_with(tables, *_ORIGIN_LABELS, "mfvdmScore")
    if any(label in nodes for label in _ORIGIN_LABELS):
        arrays["origins"] = np.stack([nodes.numbers(label) for label in _ORIGIN_LABELS], axis=1)
    if "mfvdmScore" in nodes:
        arrays["scores"] = nodes.numbers("mfvdmScore")
    for name, table in tables.items():
        if "mfvdmName" in table and len(table):
            key = table.texts("mfvdmName")[0]
            arrays.setdefault(key, _read_extra_array(table, tables.get(f"{name}_values")))
    return arrays


def _find_table_with(tables: dict[str, Table], *labels: str) -> Table:
    """Find the one table that has rows and any of these labels. Return an empty table if there is none."""
    found = [table for table in tables.values() if len(table) and any(label in table for label in labels)]
    if len(found) > 1:
        raise MfvdmError(f"{found[1].source} repeats the labels of an earlier block. Merge the two.")
    return found[0] if found else Table({})


def _read_edges(edges: Table, general: Table, name: str) -> Arrays:
    """Arrange the table of edges as (n, k) arrays, with each node's neighbours in the table's order."""
    if not len(edges):
        raise MfvdmError(
            f"{name} lists no edge. It needs a table of mfvdmNode, mfvdmNeighbor and mfvdmAngle."
        )
    nodes = edges.integers("mfvdmNode")
    neighbors = edges.integers("mfvdmNeighbor")
    count = _count_nodes(nodes, neighbors, general, name)
    check_size(count, 1, name)
    for label, values in (("mfvdmNode", nodes), ("mfvdmNeighbor", neighbors)):
        edges.refuse((values < 0) | (values >= count), label, f"but nodes count from 0 to {count - 1}.")

    # An edge's rank is the number of its node's edges that come before it. That is its column in the arrays.
    order = np.argsort(nodes, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(nodes[order], nodes[order])
    width = int(ranks.max()) + 1
    if "mfvdmNeighborCount" in general:
        width = max(width, int(general.integers("mfvdmNeighborCount")[0]))
    check_size(count, width, name)

    columns = {"neighbors": neighbors.astype(np.int32), "angles": edges.numbers("mfvdmAngle")}
    if "mfvdmMirrored" in edges:
        columns["mirrored"] = edges.flags("mfvdmMirrored")
    if "mfvdmAffinity" in edges:
        columns["affinities"] = edges.numbers("mfvdmAffinity")
    arrays = {key: np.zeros((count, width), values.dtype) for key, values in columns.items()}
    arrays["neighbors"][:] = -1
    for key, values in columns.items():
        arrays[key][nodes, ranks] = values
    return arrays


def _count_nodes(nodes: np.ndarray, neighbors: np.ndarray, general: Table, name: str) -> int:
    """Return the number of nodes that the file states, or else the number that its edges imply."""
    if "mfvdmNodeCount" in general:
        return int(general.integers("mfvdmNodeCount")[0])
    if min(nodes.min(), neighbors.min()) == 1:
        raise MfvdmError(
            f"{name} has no node 0, so it seems to count from 1. Count from 0 or, if node 0 has no edge, "
            "add a block with _mfvdmNodeCount."
        )
    return int(max(nodes.max(), neighbors.max())) + 1


def _read_extra_array(description: Table, values: Table | None) -> np.ndarray:
    """Rebuild an array from the two blocks that `_make_extra_blocks` made of it."""
    kind = description.texts("mfvdmType")[0]
    words = np.array([], "S1") if values is None else values["mfvdmValue"]
    try:
        shape = [int(side) for side in json.loads(description.texts("mfvdmShape")[0])]
        if not _EXTRA_TYPE.fullmatch(kind):
            raise ValueError(f"unknown type {kind}")
        if kind == "text":
            flat = np.array([json.loads(word)[0] for word in words.tolist()], str)
        elif kind.startswith("complex"):
            flat = words.astype(np.float64).view(np.complex128).astype(kind)
        else:
            flat = words.astype(np.uint8 if kind == "bool" else kind).astype(kind)
        if len(flat) != math.prod(shape):
            raise ValueError(f"{len(flat)} values for shape {shape}")
        return flat.reshape(shape)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError) as error:
        raise MfvdmError(f"{description.source} is damaged ({error}). Remove it and its values.") from error
