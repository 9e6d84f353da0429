"""Converting a graph to and from the named arrays that both forms of graph file hold, and checking them.

In a graph of n nodes with up to k neighbours each, `neighbors`, `mirrored`, `angles` and `affinities` are
(n, k), `origins` is (n, 2) and `scores` is (n,). An argument `name` is what messages call the file.
"""

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.limits import MAX_PARTICLES

Arrays = dict[str, np.ndarray]

FORMAT_VERSION = 1
GRAPH_KEYS = ("neighbors", "mirrored", "angles", "affinities", "origins", "scores")
# The path of the graph's particle file: from the graph's folder, absolute, and from the working directory.
SOURCE_KEYS = ("source", "source_absolute", "source_from_cwd")
# The limit on the number of nodes times the length of the longest list of neighbours.
MAX_EDGES = 2**31
MAX_GRAPH_BYTES = 64 * 2**30


def convert_graph_to_arrays(graph: Graph) -> Arrays:
    """Return the arrays to write, in the types that the format promises."""
    arrays = {
        "neighbors": np.asarray(graph.neighbors, np.int32),
        "mirrored": np.asarray(graph.mirrored, bool),
        "angles": np.asarray(graph.angles_deg, np.float32),
        "affinities": np.asarray(graph.affinities, np.float32),
    }
    if graph.origins_angstrom is not None:
        arrays["origins"] = np.asarray(graph.origins_angstrom, np.float32)
    if graph.scores is not None:
        arrays["scores"] = np.asarray(graph.scores, np.float32)
    return arrays


def check_version(version: np.ndarray, name: str) -> None:
    """Refuse a file whose format_version is not the one that this release reads."""
    if version.size != 1 or version.dtype.kind not in "iuf" or version.item() != FORMAT_VERSION:
        raise MfvdmError(
            f"{name} has format_version {np.array2string(version, threshold=3)}, and this mfvdm reads "
            f"{FORMAT_VERSION}. Upgrade mfvdm, or make the graph again."
        )


def check_size(count: int, width: int, name: str) -> None:
    """Refuse a graph of `count` nodes with up to `width` neighbours each, if it is too small or too large."""
    if count < 2 or width < 1:
        raise MfvdmError(
            f"{name} has {count} nodes of {width} neighbours; it needs at least 2 nodes and 1 neighbour."
        )
    if count > MAX_PARTICLES or count * width > MAX_EDGES:
        raise MfvdmError(
            f"{name} has {count:,} nodes of up to {width:,} neighbours; the limits are {MAX_PARTICLES:,} "
            f"nodes and {MAX_EDGES:,} for the product. Split the graph, or keep fewer neighbours."
        )


def read_text_entry(arrays: Arrays, key: str, name: str) -> str:
    """Return the single string that is stored under `key`, or "" if there is no such entry."""
    value = arrays.get(key, np.array(""))
    if value.dtype.kind != "U" or value.size != 1 or "\0" in value.item():
        raise MfvdmError(
            f"{name}: {key} must be one string, but holds {value.dtype} {value.shape}. Rename it."
        )
    return value.item()


def build_checked_graph(arrays: Arrays, name: str) -> Graph:
    """Check the arrays of a graph file, and build the graph. They are copied only if they need correcting.

    Many search libraries list a node as its own neighbour. Such an entry is removed.
    """
    check_version(arrays.get("format_version", np.array(FORMAT_VERSION)), name)
    for key in ("neighbors", "angles"):
        if key not in arrays:
            raise MfvdmError(
                f"{name} has no array '{key}' (it has: {', '.join(list(arrays)[:12]) or 'none'}). A graph "
                "needs 'neighbors' and 'angles', each with one row a node."
            )
    neighbors = _check_neighbors(arrays["neighbors"], name)
    is_edge = neighbors >= 0
    count = len(neighbors)
    defaults = {"mirrored": np.zeros(is_edge.shape, bool), "affinities": np.zeros(is_edge.shape, np.float32)}
    arrays = defaults | arrays
    mirrored = _check_numbers(arrays["mirrored"], is_edge, "mirrored", name)
    angles = _check_numbers(arrays["angles"], is_edge, "angles", name)
    affinities = _check_numbers(arrays["affinities"], is_edge, "affinities", name)
    if mirrored.dtype != bool:
        _refuse_first((mirrored != 0) & (mirrored != 1), mirrored, "mirrored", name, "Use 0 or 1.")
    origins = _check_node_values(arrays, "origins", (count, 2), name)
    scores = _check_node_values(arrays, "scores", (count,), name)
    if angles.min() < -360 or angles.max() > 360:
        # The whole turns are removed first, or float32 would round away the part that matters.
        angles = angles.astype(np.float64) % 360
    angles = angles.astype(np.float32, copy=False)
    affinities = affinities.astype(np.float32, copy=False)
    return Graph(neighbors, mirrored.astype(bool, copy=False), angles, affinities, origins, scores)


def _check_node_values(arrays: Arrays, key: str, shape: tuple[int, ...], name: str) -> np.ndarray | None:
    """Check an optional array that has a row for each node. Return it as float32, or None if it is absent."""
    if key not in arrays:
        return None
    return _check_numbers(arrays[key], np.ones(shape, bool), key, name).astype(np.float32)


def _check_neighbors(neighbors: np.ndarray, name: str) -> np.ndarray:
    """Check the (n, k) neighbours, and return them as int32, with -1 wherever a node lists itself."""
    if neighbors.ndim != 2 or neighbors.dtype.kind not in "iuf":
        raise MfvdmError(
            f"{name}: neighbors holds {neighbors.dtype} {neighbors.shape}. "
            "Make it whole numbers, with a row for each node and a column for each neighbour."
        )
    count, width = neighbors.shape
    check_size(count, width, name)
    if neighbors.dtype.kind == "f":
        _refuse_first(neighbors != np.round(neighbors), neighbors, "neighbors", name, "Use whole numbers.")
    fix = f"Number the {count} nodes from 0 to {count - 1}, and write -1 where there is no neighbour."
    if neighbors.min() < -1 or neighbors.max() >= count:
        _refuse_first((neighbors < -1) | (neighbors >= count), neighbors, "neighbors", name, fix)
    neighbors = np.ascontiguousarray(neighbors, np.int32)
    is_itself = neighbors == np.arange(count, dtype=np.int32)[:, None]
    return np.where(is_itself, np.int32(-1), neighbors) if is_itself.any() else neighbors


def _check_numbers(values: np.ndarray, used: np.ndarray, key: str, name: str) -> np.ndarray:
    """Check that `values` are finite wherever the mask `used` is set, and return them with 0 elsewhere."""
    if values.shape != used.shape or values.dtype.kind not in "biuf":
        raise MfvdmError(
            f"{name}: {key} holds {values.dtype} {values.shape}. Make it real numbers of shape {used.shape}."
        )
    if not used.all() and values[~used].any():
        values = np.where(used, values, np.zeros((), values.dtype))
    values = np.ascontiguousarray(values)
    largest = np.finfo(np.float32).max
    if values.dtype.kind == "f" and not -largest <= values.min() <= values.max() <= largest:
        _refuse_first(~(np.abs(values) <= largest), values, key, name, "Use finite numbers.")
    return values


def _refuse_first(bad: np.ndarray, values: np.ndarray, key: str, name: str, fix: str) -> None:
    """Raise an error that names the first of the `values` that the mask `bad` marks, if it marks any."""
    if bad.any():
        place = np.unravel_index(bad.argmax(), bad.shape)
        raise MfvdmError(f"{name}: {key}[{', '.join(map(str, place))}] is {values[place]}. {fix}")
