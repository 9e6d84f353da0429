"""Reading the ground truth that a graph is scored against, and matching it to the graph's nodes.

A synthetic graph carries its truth in its own file. For particles, the truth is the poses in a STAR file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.graphs.graph_file import GraphFile, is_graph_file, read_graph
from mfvdm_cli.files.particles.cryosparc import read_cs_tables
from mfvdm_cli.files.particles.source import CRYOSPARC, STAR, detect_file_kind
from mfvdm_cli.files.particles.stack_search import ImageNames, split_image_names
from mfvdm_cli.files.particles.tables import read_particle_tables
from mfvdm_cli.imaging.geometry import convert_euler_to_frames, convert_frames_to_euler
from mfvdm_cli.simulation.truth import JUNK, Orientations, Torus, Truth

# The extras under which a synthetic graph stores its nodes' (n, 3) Euler angles, or their place on a torus.
_SPHERE_KEY = "truth_euler_deg"
_TORUS_KEY = "truth_torus_deg"
_EULER_LABELS = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
_NAME_LABEL = "rlnImageName"
# An image's key holds its index in so many low bits, since `split_image_names` gives none above 2**40.
_INDEX_BITS = 41


@dataclass(frozen=True)
class TruthFile:
    """A ground truth, in the order of the file that it was read from."""

    name: str  # What messages call the file.
    truth: Truth
    images: ImageNames | None = None  # Which image each row describes, if the file says.


def encode_truth(truth: Truth) -> dict[str, np.ndarray]:
    """Return the extra arrays by which a graph file carries its truth."""
    if isinstance(truth, Torus):
        return {_TORUS_KEY: truth.coordinates_deg}
    return {_SPHERE_KEY: convert_frames_to_euler(truth.frames)}


def read_stored_truth(graph_file: GraphFile, name: str) -> TruthFile:
    """Read the truth that `encode_truth` put into a graph file, which messages call `name`."""
    key = next((key for key in (_SPHERE_KEY, _TORUS_KEY) if key in graph_file.extras), None)
    if key is None:
        raise MfvdmError(
            f"{name} holds no truth. Give --truth a STAR file with poses, or a graph from 'mfvdm synthetic'."
        )
    values = graph_file.extras[key]
    shape = (len(graph_file.graph.neighbors), 3)
    if values.shape != shape or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise MfvdmError(
            f"{name}: {key} holds {values.dtype} {values.shape}. Make it finite, of shape {shape}."
        )
    if key == _TORUS_KEY:
        return TruthFile(name, Torus(values))
    return TruthFile(name, Orientations(convert_euler_to_frames(values)))


def read_truth(path: Path | str) -> TruthFile:
    """Read the truth from a synthetic graph, or from any STAR table with Euler angles."""
    if is_graph_file(path):
        return read_stored_truth(read_graph(path), str(path))
    tables = read_star(Path(path)).values() if detect_file_kind(Path(path)) == STAR else ()
    table = next((table for table in tables if len(table) and "rlnAngleTilt" in table), None)
    if table is None:
        raise MfvdmError(
            f"{path} has no poses. Give a STAR file with {', '.join(_EULER_LABELS)}, such as the "
            "run_data.star of a 3D refinement."
        )
    euler_deg = np.stack([table.numbers(label) for label in _EULER_LABELS], axis=1)
    if not euler_deg[:, :2].any():
        raise MfvdmError(f"{path} gives every particle the same view, as a 2D job does. Give a 3D result.")
    poses = Orientations(convert_euler_to_frames(euler_deg), _read_molecules(table))
    images = split_image_names(table) if _NAME_LABEL in table else None
    return TruthFile(str(path), poses, images)


def _read_molecules(table: Table) -> np.ndarray:
    """Read which molecule each of the (n,) rows shows, or JUNK. Only simulations say; the default is 1."""
    molecules = np.ones(len(table), int)
    if "mfvdmTrueMap" in table:
        molecules = table.integers("mfvdmTrueMap")
    if "mfvdmTrueJunk" in table:
        molecules = np.where(table.flags("mfvdmTrueJunk"), JUNK, molecules)
    return molecules


def order_truth_for_graph(
    graph_file: GraphFile, name: str, known: TruthFile, warn: Callable[[str], None]
) -> Truth:
    """Return the `known` truth in the order of the nodes of a graph, which messages call `name`.

    A 3D refinement sorts its particles and drops some, so rows are matched by their images' names. Where that
    is not possible, they are paired in order.
    """
    count = len(graph_file.graph.neighbors)
    source = graph_file.source
    if source is not None and known.images is not None and isinstance(known.truth, Orientations):
        rows = _match_rows(source, count, known.images, known.name, warn) if source.is_file() else None
        if rows is not None:
            return known.truth.take(rows)
        if count == known.truth.count:
            warn(f"{known.name} and {source} cannot be matched by image name; rows are paired in order.")
    if count != known.truth.count:
        raise MfvdmError(
            f"{name} has {count:,} nodes and {known.name} has {known.truth.count:,}, with no image names to "
            "match them by. Give the truth of these particles."
        )
    return known.truth


def _match_rows(
    source: Path, count: int, truth_images: ImageNames, name: str, warn: Callable[[str], None]
) -> np.ndarray | None:
    """Find the row in the truth file `name` of each of the `count` particles in `source`.

    Return (count,) rows, with -1 for a particle that the truth lacks, or None if no names match.
    """
    graph_images = _read_image_names(source, count)
    if len(graph_images.indices) != count:
        raise MfvdmError(
            f"{source} has {len(graph_images.indices):,} particles, but its graph {count:,}. Make it again."
        )
    # A stack has other folders in front when it is named from another place. So whole paths are compared
    # first, and then ever shorter ends of them, for as long as those still tell the stacks apart.
    for depth in (None, 3, 2, 1):
        graph_stacks = _shorten_stack_names(graph_images, depth)
        truth_stacks = _shorten_stack_names(truth_images, depth)
        is_ambiguous = any(len(set(stacks)) < len(stacks) for stacks in (graph_stacks, truth_stacks))
        if depth is not None and is_ambiguous:
            break
        stack_ids = {stack: number for number, stack in enumerate(graph_stacks + truth_stacks)}
        graph_keys = _make_image_keys(graph_images, [stack_ids[stack] for stack in graph_stacks])
        truth_keys = _make_image_keys(truth_images, [stack_ids[stack] for stack in truth_stacks])
        if np.array_equal(graph_keys, truth_keys):
            return np.arange(count)
        order = np.argsort(truth_keys, kind="stable")
        rows = order[np.minimum(np.searchsorted(truth_keys[order], graph_keys), len(order) - 1)]
        is_found = truth_keys[rows] == graph_keys
        if is_found.any():
            if depth is not None and len(graph_stacks) > 1:
                warn(
                    f"{name} has its stacks in other folders; they are taken to be from the same extraction."
                )
            return np.where(is_found, rows, -1)
    return None


def _make_image_keys(names: ImageNames, stack_ids: list[int]) -> np.ndarray:
    """Combine each image's index and the ID of its stack into one of (n,) integers."""
    return (np.array(stack_ids)[names.stack_numbers] << _INDEX_BITS) + names.indices


def _read_image_names(source: Path, count: int) -> ImageNames:
    """Read the image names of a particle file. A bare stack is taken to have `count` images."""
    kind = detect_file_kind(source)
    if kind == STAR:
        return split_image_names(read_particle_tables(source).rows)
    if kind == CRYOSPARC:
        return split_image_names(read_cs_tables(source, (), needs_ctf=False, warnings=[]).rows)
    return ImageNames(np.arange(1, count + 1), np.zeros(count, int), [source.name], np.zeros(1, int))


def _shorten_stack_names(names: ImageNames, depth: int | None) -> list[tuple[str, ...]]:
    """Return the last `depth` parts of each stack's path, or all for None, without the file's extension."""
    shortened = []
    for path in map(PurePosixPath, names.stacks):
        parts = (*path.parent.parts, path.stem)
        shortened.append(parts if depth is None else parts[-depth:])
    return shortened
