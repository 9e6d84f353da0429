"""A graph as a STAR edge table, with the same content as its `.npz`. Nodes count from 0 here too."""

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
_EXTRA_TYPE = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)|text")


def write_edge_table(path: Path, arrays: Arrays) -> None:
    """Write the arrays of a graph file as STAR blocks."""
    listed = arrays["neighbors"] >= 0
    general: dict[str, Any] = {
        "mfvdmFormatVersion": arrays["format_version"],
        "mfvdmNodeCount": listed.shape[0],
        "mfvdmNeighborCount": listed.shape[1],
        **{label: arrays[key].item() for key, label in _SOURCE_LABELS.items() if key in arrays},
        "mfvdmSettings": _one_word(json.loads(arrays["settings"].item())),
    }
    edges = {
        "mfvdmNode": np.nonzero(listed)[0],
        "mfvdmNeighbor": arrays["neighbors"][listed],
        "mfvdmMirrored": arrays["mirrored"][listed],
        "mfvdmAngle": arrays["angles"][listed],
        "mfvdmAffinity": arrays["affinities"][listed],
    }
    nodes = dict(zip(_ORIGIN_LABELS, arrays["origins"].T, strict=True)) if "origins" in arrays else {}
    if "scores" in arrays:
        nodes["mfvdmScore"] = arrays["scores"]
    known = (*GRAPH_KEYS, *_SOURCE_LABELS, "format_version", "settings")
    extras = _extra_blocks({key: values for key, values in arrays.items() if key not in known})
    write_star(path, {"graph": general, "edges": edges, "nodes": nodes, **extras})


def _one_word(value: Any) -> str:
    """JSON without the characters at which STAR readers split or stop."""
    text = json.dumps(value, separators=(",", ":"))
    return re.sub(r"[ #']", lambda match: f"\\u{ord(match[0]):04x}", text)


def _extra_blocks(extras: Arrays) -> dict[str, dict[str, Any]]:
    """For each array, a block that describes it and a table of its values in C order."""
    blocks: dict[str, dict[str, Any]] = {}
    for number, (key, values) in enumerate(extras.items(), 1):
        is_text = values.dtype.kind in "US"
        flat = values.ravel()
        blocks[f"extra_{number}"] = {
            "mfvdmName": key,
            "mfvdmType": "text" if is_text else values.dtype.name,
            "mfvdmShape": _one_word(values.shape),
        }
        if is_text:
            flat = np.array([_one_word([text]) for text in flat.astype(str).tolist()], "S")
        elif values.dtype.kind == "c":
            flat = np.stack([flat.real, flat.imag], axis=1).ravel()
        blocks[f"extra_{number}_values"] = {"mfvdmValue": flat}
    return blocks


def read_edge_table(path: Path) -> Arrays:
    """The arrays of a graph file. Tables are known by their labels, whatever their blocks are called."""
    tables = read_star(path)
    general = _table_with(tables, "mfvdmFormatVersion", "mfvdmNodeCount", *_SOURCE_LABELS.values())
    if "mfvdmFormatVersion" in general:
        check_version(general.integers("mfvdmFormatVersion")[0], str(path))
    arrays = _edge_arrays(_table_with(tables, "mfvdmNeighbor"), general, str(path))
    for key, label in (_SOURCE_LABELS | {"settings": "mfvdmSettings"}).items():
        if label in general:
            arrays[key] = np.array(general.texts(label)[0])
    nodes = _table_with(tables, *_ORIGIN_LABELS, "mfvdmScore")
    if any(label in nodes for label in _ORIGIN_LABELS):
        arrays["origins"] = np.stack([nodes.numbers(label) for label in _ORIGIN_LABELS], axis=1)
    if "mfvdmScore" in nodes:
        arrays["scores"] = nodes.numbers("mfvdmScore")
    for name, table in tables.items():
        if "mfvdmName" in table and len(table):
            arrays.setdefault(table.texts("mfvdmName")[0], _extra_array(table, tables.get(f"{name}_values")))
    return arrays


def _table_with(tables: dict[str, Table], *labels: str) -> Table:
    found = [table for table in tables.values() if len(table) and any(label in table for label in labels)]
    if len(found) > 1:
        raise MfvdmError(f"{found[1].source} repeats the labels of an earlier block. Merge the two.")
    return found[0] if found else Table({})


def _edge_arrays(edges: Table, general: Table, name: str) -> Arrays:
    if not len(edges):
        raise MfvdmError(
            f"{name} lists no edge. It needs a table of mfvdmNode, mfvdmNeighbor and mfvdmAngle."
        )
    nodes = edges.integers("mfvdmNode")
    neighbors = edges.integers("mfvdmNeighbor")
    if "mfvdmNodeCount" in general:
        count = int(general.integers("mfvdmNodeCount")[0])
    elif min(nodes.min(), neighbors.min()) == 1:
        raise MfvdmError(
            f"{name} has no node 0, so it seems to count from 1. Count from 0 or, if node 0 has no edge, "
            "add a block with _mfvdmNodeCount."
        )
    else:
        count = int(max(nodes.max(), neighbors.max())) + 1
    check_size(count, 1, name)
    for label, values in (("mfvdmNode", nodes), ("mfvdmNeighbor", neighbors)):
        edges.refuse((values < 0) | (values >= count), label, f"but nodes count from 0 to {count - 1}.")
    order = np.argsort(nodes, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(nodes[order], nodes[order])
    stated_width = int(general.integers("mfvdmNeighborCount")[0]) if "mfvdmNeighborCount" in general else 0
    shape = (count, max(int(ranks.max()) + 1, stated_width))
    check_size(*shape, name)
    columns = {"neighbors": neighbors.astype(np.int32), "angles": edges.numbers("mfvdmAngle")}
    if "mfvdmMirrored" in edges:
        columns["mirrored"] = edges.flags("mfvdmMirrored")
    if "mfvdmAffinity" in edges:
        columns["affinities"] = edges.numbers("mfvdmAffinity")
    arrays = {key: np.zeros(shape, values.dtype) for key, values in columns.items()}
    arrays["neighbors"][:] = -1
    for key, values in columns.items():
        arrays[key][nodes, ranks] = values
    return arrays


def _extra_array(description: Table, values: Table | None) -> np.ndarray:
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
