"""A graph as named arrays, which both file forms hold, and the checks on them."""

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.limits import MAX_PARTICLES

Arrays = dict[str, np.ndarray]

FORMAT_VERSION = 1
GRAPH_KEYS = ("neighbors", "mirrored", "angles", "affinities", "origins", "scores")
SOURCE_KEYS = ("source", "source_absolute", "source_from_cwd")
MAX_EDGES = 2**31  # nodes times the longest list of neighbours
MAX_GRAPH_BYTES = 64 * 2**30


def arrays_of(graph: Graph) -> Arrays:
    """The arrays to write, in the types that the format promises."""
    arrays = {
        "neighbors": np.asarray(graph.neighbors, np.int32),
        "mirrored": np.asarray(graph.mirrored, bool),
        "angles": np.asarray(graph.angles_deg, np.float32),
        "affinities": np.asarray(graph.affinities, np.float32),
    }
    optional = {"origins": graph.origins_angstrom, "scores": graph.scores}
    return arrays | {
        key: np.asarray(value, np.float32) for key, value in optional.items() if value is not None
    }


def check_version(version: np.ndarray, name: str) -> None:
    if version.size != 1 or version.dtype.kind not in "iuf" or version.item() != FORMAT_VERSION:
        raise MfvdmError(
            f"{name} has format_version {np.array2string(version, threshold=3)}, and this mfvdm reads "
            f"{FORMAT_VERSION}. Upgrade mfvdm, or make the graph again."
        )


def check_size(count: int, width: int, name: str) -> None:
    if count < 2 or width < 1:
        raise MfvdmError(
            f"{name} has {count} nodes of {width} neighbours; it needs at least 2 nodes and 1 neighbour."
        )
    if count > MAX_PARTICLES or count * width > MAX_EDGES:
        raise MfvdmError(
            f"{name} has {count:,} nodes of up to {width:,} neighbours; the limits are {MAX_PARTICLES:,} "
            f"nodes and {MAX_EDGES:,} for the product. Split the graph, or keep fewer neighbours."
        )


def text_of(arrays: Arrays, key: str, name: str) -> str:
    """A string entry, or "" if it is absent."""
    value = arrays.get(key, np.array(""))
    if value.dtype.kind != "U" or value.size != 1 or "\0" in value.item():
        raise MfvdmError(
            f"{name}: {key} must be one string, but holds {value.dtype} {value.shape}. Rename it."
        )
    return value.item()


def checked_graph(arrays: Arrays, name: str) -> Graph:
    """The graph in `arrays`, which are copied only where they need correcting.

    A node that lists itself, as happens in many search libraries, loses that entry.
    """
    check_version(arrays.get("format_version", np.array(FORMAT_VERSION)), name)
    for key in ("neighbors", "angles"):
        if key not in arrays:
            raise MfvdmError(
                f"{name} has no array '{key}' (it has: {', '.join(list(arrays)[:12]) or 'none'}). A graph "
                "needs 'neighbors' and 'angles', each with one row a node."
            )
    neighbors = _checked_neighbors(arrays["neighbors"], name)
    listed = neighbors >= 0
    count = len(neighbors)
    defaults = {"mirrored": np.zeros(listed.shape, bool), "affinities": np.zeros(listed.shape, np.float32)}
    mirrored, angles, affinities = (
        _numbers((defaults | arrays)[key], listed, key, name) for key in ("mirrored", "angles", "affinities")
    )
    if mirrored.dtype != bool:
        _refuse((mirrored != 0) & (mirrored != 1), mirrored, "mirrored", name, "Use 0 or 1.")
    origins, scores = (
        _numbers(arrays[key], np.ones(shape, bool), key, name).astype(np.float32) if key in arrays else None
        for key, shape in (("origins", (count, 2)), ("scores", (count,)))
    )
    if angles.min() < -360 or angles.max() > 360:  # float32 would lose the part that matters
        angles = angles.astype(np.float64) % 360
    angles = angles.astype(np.float32, copy=False)
    affinities = affinities.astype(np.float32, copy=False)
    return Graph(neighbors, mirrored.astype(bool, copy=False), angles, affinities, origins, scores)


def _checked_neighbors(neighbors: np.ndarray, name: str) -> np.ndarray:
    if neighbors.ndim != 2 or neighbors.dtype.kind not in "iuf":
        raise MfvdmError(
            f"{name}: neighbors holds {neighbors.dtype} {neighbors.shape}. "
            "Make it whole numbers, with a row for each node and a column for each neighbour."
        )
    count, width = neighbors.shape
    check_size(count, width, name)
    if neighbors.dtype.kind == "f":
        _refuse(neighbors != np.round(neighbors), neighbors, "neighbors", name, "Use whole numbers.")
    fix = f"Number the {count} nodes from 0 to {count - 1}, and write -1 where there is no neighbour."
    if neighbors.min() < -1 or neighbors.max() >= count:
        _refuse((neighbors < -1) | (neighbors >= count), neighbors, "neighbors", name, fix)
    neighbors = np.ascontiguousarray(neighbors, np.int32)
    is_itself = neighbors == np.arange(count, dtype=np.int32)[:, None]
    return np.where(is_itself, np.int32(-1), neighbors) if is_itself.any() else neighbors


def _numbers(values: np.ndarray, used: np.ndarray, key: str, name: str) -> np.ndarray:
    """`values` with 0 wherever they are not `used`."""
    if values.shape != used.shape or values.dtype.kind not in "biuf":
        raise MfvdmError(
            f"{name}: {key} holds {values.dtype} {values.shape}. Make it real numbers of shape {used.shape}."
        )
    if not used.all() and values[~used].any():
        values = np.where(used, values, np.zeros((), values.dtype))
    values = np.ascontiguousarray(values)
    largest = np.finfo(np.float32).max
    if values.dtype.kind == "f" and not -largest <= values.min() <= values.max() <= largest:
        _refuse(~(np.abs(values) <= largest), values, key, name, "Use finite numbers.")
    return values


def _refuse(bad: np.ndarray, values: np.ndarray, key: str, name: str, fix: str) -> None:
    if bad.any():
        place = np.unravel_index(bad.argmax(), bad.shape)
        raise MfvdmError(f"{name}: {key}[{', '.join(map(str, place))}] is {values[place]}. {fix}")
