"""The ground truth of a graph's nodes: kept in a synthetic graph's file, or the poses in a STAR file."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.graphs.graph_file import GraphFile, is_graph_file, read_graph
from mfvdm_cli.files.particles.cryosparc import read_cs_tables
from mfvdm_cli.files.particles.source import CRYOSPARC, STAR, file_kind
from mfvdm_cli.files.particles.stack_search import ImageNames, split_image_names
from mfvdm_cli.files.particles.tables import read_particle_tables
from mfvdm_cli.imaging.geometry import euler_from_frames, frames_from_euler
from mfvdm_cli.simulation.truth import JUNK, Orientations, Torus, Truth

_SPHERE_KEY = "truth_euler_deg"
_TORUS_KEY = "truth_torus_deg"
_EULER_LABELS = ("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi")
_NAME_LABEL = "rlnImageName"


@dataclass(frozen=True)
class TruthFile:
    name: str  # for messages
    truth: Truth
    images: ImageNames | None = None  # what each row shows, if the file says


def truth_extras(truth: Truth) -> dict[str, np.ndarray]:
    """The arrays by which a graph file carries its truth."""
    if isinstance(truth, Torus):
        return {_TORUS_KEY: truth.coordinates_deg}
    return {_SPHERE_KEY: euler_from_frames(truth.frames)}


def stored_truth(graph_file: GraphFile, name: str) -> TruthFile:
    """The reverse of `truth_extras`."""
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
    return TruthFile(name, Torus(values) if key == _TORUS_KEY else Orientations(frames_from_euler(values)))


def read_truth(path: Path | str) -> TruthFile:
    """The truth in a synthetic graph, or in any STAR table with Euler angles."""
    if is_graph_file(path):
        return stored_truth(read_graph(path), str(path))
    tables = read_star(Path(path)).values() if file_kind(Path(path)) == STAR else ()
    table = next((table for table in tables if len(table) and "rlnAngleTilt" in table), None)
    if table is None:
        raise MfvdmError(
            f"{path} has no poses. Give a STAR file with {', '.join(_EULER_LABELS)}, such as the "
            "run_data.star of a 3D refinement."
        )
    euler_deg = np.stack([table.numbers(label) for label in _EULER_LABELS], axis=1)
    if not euler_deg[:, :2].any():
        raise MfvdmError(f"{path} gives every particle the same view, as a 2D job does. Give a 3D result.")
    poses = Orientations(frames_from_euler(euler_deg), _molecules(table))
    return TruthFile(str(path), poses, split_image_names(table) if _NAME_LABEL in table else None)


def _molecules(table: Table) -> np.ndarray:
    """Simulations mark their junk, and the molecule that each image of a mixture shows."""
    molecules = table.integers("mfvdmTrueMap") if "mfvdmTrueMap" in table else np.ones(len(table), int)
    return np.where(table.flags("mfvdmTrueJunk"), JUNK, molecules) if "mfvdmTrueJunk" in table else molecules


def truth_for(graph_file: GraphFile, name: str, known: TruthFile, warn: Callable[[str], None]) -> Truth:
    """The truth in the order of a graph's nodes. A refinement sorts its particles and drops some."""
    count = len(graph_file.graph.neighbors)
    source = graph_file.source
    if source is not None and known.images is not None and isinstance(known.truth, Orientations):
        rows = _matching_rows(source, count, known.images, known.name, warn) if source.is_file() else None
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


def _matching_rows(
    source: Path, count: int, theirs: ImageNames, name: str, warn: Callable[[str], None]
) -> np.ndarray | None:
    """(count,) each particle's row among `theirs`, or -1; None if names do not settle it."""
    ours = _source_images(source, count)
    if len(ours.indices) != count:
        raise MfvdmError(
            f"{source} has {len(ours.indices):,} particles, but its graph {count:,}. Make it again."
        )
    # The same stack has other folders in front when it is named from another place.
    for depth in (None, 3, 2, 1):
        our_stacks, their_stacks = (_stack_names(names, depth) for names in (ours, theirs))
        numbers = {stack: number for number, stack in enumerate(our_stacks + their_stacks)}
        our_keys, their_keys = (
            (np.array([numbers[stack] for stack in stacks])[names.stack_numbers] << 41) + names.indices
            for names, stacks in ((ours, our_stacks), (theirs, their_stacks))
        )
        if depth is not None and any(len(set(stacks)) < len(stacks) for stacks in (our_stacks, their_stacks)):
            break
        if np.array_equal(our_keys, their_keys):
            return np.arange(count)
        order = np.argsort(their_keys, kind="stable")
        rows = order[np.minimum(np.searchsorted(their_keys[order], our_keys), len(order) - 1)]
        if (found := their_keys[rows] == our_keys).any():
            if depth is not None and len(our_stacks) > 1:
                warn(
                    f"{name} has its stacks in other folders; they are taken to be from the same extraction."
                )
            return np.where(found, rows, -1)
    return None


def _source_images(source: Path, count: int) -> ImageNames:
    kind = file_kind(source)
    if kind == STAR:
        return split_image_names(read_particle_tables(source).rows)
    if kind == CRYOSPARC:
        return split_image_names(read_cs_tables(source, (), False, []).rows)
    return ImageNames(np.arange(1, count + 1), np.zeros(count, int), [source.name], np.zeros(1, int))


def _stack_names(names: ImageNames, depth: int | None) -> list[tuple[str, ...]]:
    """The last `depth` parts of each stack's path, or all of them, without .mrc, .mrcs or :mrcs."""
    paths = [PurePosixPath(stack) for stack in names.stacks]
    return [(*path.parent.parts, path.stem)[-depth if depth else 0 :] for path in paths]
