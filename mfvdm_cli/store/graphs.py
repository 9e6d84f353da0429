"""Converting between a graph file and the graph that the numerics work on.

A graph file has a row for each of the n particles of the input, with angles in degrees and origins in Å.
The numerics see only the m usable images, in radians and working pixels. The other images were set aside,
for instance because they hold NaN. In both forms, the neighbour -1 means that there is none.
"""

import zlib
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.identity import digest_image_order
from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
from mfvdm_cli.parallel import build_by_rows, map_blocks
from mfvdm_cli.preparation.options import FEWEST_IMAGES, PrepareOptions
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.steerable.subgraph import restrict_graph

_DEGREES_PER_RADIAN = np.degrees(np.float32(1))
# Arrays whose keys begin so do not have a row for each particle, even if their length happens to be n.
_NOT_PER_PARTICLE = ("template", "spectrum")


def build_graph_file(
    prepared: Prepared,
    neighbors: Neighbors,
    origins_px: np.ndarray,
    settings: dict[str, Any],
    scores: np.ndarray | None = None,
    extras: dict[str, np.ndarray] | None = None,
) -> GraphFile:
    """Build the graph file of all n particles from the (m, k) `neighbors` of the usable images.

    `origins_px` is (m, 2) and `scores` is (m,). `extras` are stored as they are. The caller must not use
    `neighbors` again: its angles are converted to degrees in place, because a second array of them would set
    a large set's peak of memory.
    """
    mapper = prepared.runtime.map
    neighbor_rows, mirrored, angles, affinities = neighbors
    image_count = len(neighbor_rows)

    def convert_to_degrees(block: slice) -> None:
        angles[block] *= _DEGREES_PER_RADIAN

    map_blocks(mapper, convert_to_degrees, image_count)
    if len(prepared.rows) < prepared.particles.count:
        # The last entry lets the neighbour -1 stay -1.
        input_rows = np.append(prepared.rows, -1).astype(np.int32)
        neighbor_rows = build_by_rows(mapper, lambda block: input_rows[neighbors.rows[block]], image_count)
    graph = Graph(
        neighbors=prepared.for_every_row(neighbor_rows, -1),
        mirrored=prepared.for_every_row(mirrored),
        angles_deg=prepared.for_every_row(angles),
        affinities=prepared.for_every_row(affinities),
        origins_angstrom=prepared.origins_angstrom(origins_px),
        scores=None if scores is None else prepared.for_every_row(scores),
    )
    digests = {"image_order": digest_image_order(prepared.particles), "edges": digest_edges(graph)}
    return GraphFile(graph, prepared.particles.path, settings | prepared.settings | digests, extras or {})


def append_new_rows(old: GraphFile, new: GraphFile) -> GraphFile:
    """Extend the graph `old` by the rows that `new` has beyond it.

    The earlier rows keep their neighbours, origins and scores. Where both files have a setting or a further
    array, that of `new` is taken whole.
    """
    old_count = len(old.graph.neighbors)
    added_count = len(new.graph.neighbors) - old_count
    arrays = {}
    for name, old_values in vars(old.graph).items():
        if old_values is not None:
            new_values = getattr(new.graph, name)
            arrays[name] = np.concatenate([old_values, new_values[old_count:]])
    graph = Graph(**arrays)

    extras = old.extras | new.extras
    if "consistency" in extras:
        # The consistency comes from a diffusion in which the new rows had no part.
        extras["consistency"] = np.pad(extras["consistency"], (0, added_count), constant_values=np.nan)
    settings = forget_search_sample(old.settings) | new.settings | {"edges": digest_edges(graph)}
    return GraphFile(graph, new.source, settings, extras)


def restrict_to_rows(graph_file: GraphFile, rows: np.ndarray) -> GraphFile:
    """Return the graph file of these rows alone, in this order.

    An edge to any other row is dropped, and the later neighbours in its list move up.
    """
    count = len(graph_file.graph.neighbors)
    if np.array_equal(rows, np.arange(count)):
        return graph_file
    graph = _restrict_graph(graph_file.graph, rows)
    extras = {}
    for key, values in graph_file.extras.items():
        is_per_particle = values.shape[:1] == (count,) and not key.startswith(_NOT_PER_PARTICLE)
        extras[key] = values[rows] if is_per_particle else values
    settings = forget_search_sample(graph_file.settings) | {"edges": digest_edges(graph)}
    return GraphFile(graph, graph_file.source, settings, extras)


def find_usable_rows(refined: GraphFile) -> np.ndarray:
    """Find the rows of a refined graph whose images were not set aside.

    The poses tell this if the graph has any. They are a surer sign than the edges, since an update may have
    removed all the neighbours of a usable image.
    """
    pose_weights = refined.extras.get("pose_weights")
    if pose_weights is None:
        return np.flatnonzero(refined.graph.neighbors[:, 0] >= 0)
    return np.flatnonzero(pose_weights[:, 0])


def forget_search_sample(settings: dict[str, Any]) -> dict[str, Any]:
    """Copy a graph's settings without the size of the sample in which the first graph was searched.

    The sample is drawn again from its size alone, which gives other images once the rows have changed.
    """
    search = {key: value for key, value in settings["neighbors"].items() if key != "linked_sample"}
    return settings | {"neighbors": search}


def get_search_sample_size(initial: GraphFile, image_count: int) -> int | None:
    """Return the size of the sample within which `find_neighbors` searched, or None if it took none."""
    search = initial.settings.get("neighbors")
    if not isinstance(search, dict):
        return None
    size = search.get("linked_sample")
    if isinstance(size, int) and FEWEST_IMAGES <= size < image_count:
        return size
    return None


def load_neighbors(prepared: Prepared, graph_file: GraphFile, among: np.ndarray | None = None) -> Neighbors:
    """Load the graph among the usable images, or among a sample of them.

    `among` holds the sorted indices of the sample among the usable images. If some of the sample's edges lead
    out of it, `restrict_graph` carries the whole graph over to the sample.
    """
    graph = graph_file.graph
    count = prepared.particles.count
    require_same_row_count(graph, prepared.particles)
    rows = prepared.rows if among is None else prepared.rows[among]
    chosen = slice(None) if len(rows) == count else rows  # A slice copies nothing.
    neighbors = _renumber(graph.neighbors[chosen], rows, count)
    if among is not None and len(rows) < len(prepared.rows) and (neighbors < 0).any():
        return restrict_graph(load_neighbors(prepared, graph_file), among)
    angles_rad = np.radians(graph.angles_deg[chosen])
    return Neighbors(neighbors, graph.mirrored[chosen], angles_rad, graph.affinities[chosen])


def load_origins_and_radius(prepared: Prepared, graph_file: GraphFile) -> tuple[np.ndarray, float]:
    """Load the (m, 2) origins of the usable images and the particle's radius, both in working pixels.

    If the graph has no origins, those of the particle table stand in.
    """
    graph = graph_file.graph
    require_same_row_count(graph, prepared.particles)
    if graph.origins_angstrom is None:
        origins_px = prepared.picks_px.copy()
    else:
        origins_angstrom = prepared.of_usable_rows(graph.origins_angstrom)
        origins_px = (origins_angstrom / prepared.pixel_size_angstrom).astype(np.float32)
    return origins_px, load_radius_px(prepared, graph_file)


def load_radius_px(prepared: Prepared, graph_file: GraphFile) -> float:
    """Return the particle's radius in working pixels, between 2 px and half the box.

    It comes from `--diameter`, or else from the graph, or else from the measurement during preparation.
    """
    diameter_angstrom = prepared.options.diameter_angstrom or graph_file.settings.get("diameter_angstrom")
    if isinstance(diameter_angstrom, int | float):
        radius_px = diameter_angstrom / 2 / prepared.pixel_size_angstrom
    else:
        radius_px = prepared.radius_px
    return float(np.clip(np.nan_to_num(radius_px), 2, prepared.box / 2))


def digest_edges(graph: Graph) -> int:
    """Compute a checksum of the lists of neighbours, which shows whether another program has changed them."""
    return zlib.crc32(np.ascontiguousarray(graph.neighbors, "<i4").data)


def open_graph_source(
    graph_file: GraphFile,
    name: str,
    moved_to: Path | None,
    reading: dict[str, Any],
    preparing: dict[str, Any],
) -> tuple[Particles, PrepareOptions]:
    """Open the particles that a graph was made from, and return them with the options that prepared them.

    `name` is what messages call the graph, and `moved_to` is the value of `--particles`. `reading` and
    `preparing` hold the command's options. Any that is not at its default overrides the graph's record.
    """
    source = moved_to or graph_file.source
    if source is None:
        raise MfvdmError(f"{name} has no images to average. Name them with --particles.")
    if moved_to is None and not source.is_file():
        raise MfvdmError(
            f"{name} was made from {source}, which is not there. Put it back, or name its new "
            "place with --particles."
        )
    options = _restore_options(ReadOptions, graph_file.settings.get("reading"), reading, name)
    if moved_to is not None and options.further_inputs:
        # The graph was made from several inputs, but --particles may name one table of the whole set.
        single_input = replace(options, further_inputs=())
        if open_particles(source, single_input).count == len(graph_file.graph.neighbors):
            options = single_input
    particles = open_particles(source, options)
    require_same_row_count(graph_file.graph, particles)

    order = digest_image_order(particles)
    recorded_order = graph_file.settings.get("image_order", order)
    if recorded_order != order:
        raise MfvdmError(
            f"{particles.path} no longer lists the images that {name} was made from, or not in that order. "
            "Make the graph again."
        )
    return particles, _restore_options(PrepareOptions, graph_file.settings.get("preparing"), preparing, name)


def _renumber(neighbors: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Replace each neighbour, which is one of `count` rows, by its index in `rows`, or else by -1."""
    new_indices = np.full(count + 1, -1, np.int32)  # The last entry lets the neighbour -1 stay -1.
    new_indices[rows] = np.arange(len(rows))
    return new_indices[neighbors]


def _restrict_graph(graph: Graph, rows: np.ndarray) -> Graph:
    """Copy these rows of a graph, and close the gaps that edges to other rows leave in their lists."""
    arrays = {name: values[rows] for name, values in vars(graph).items() if values is not None}
    arrays["neighbors"] = _renumber(arrays["neighbors"], rows, len(graph.neighbors))
    is_gap = arrays["neighbors"] < 0
    for name in "mirrored", "angles_deg", "affinities":
        arrays[name][is_gap] = 0

    with_gaps = np.flatnonzero(is_gap.any(axis=1))
    gaps_last = np.argsort(is_gap[with_gaps], axis=1, kind="stable")
    for name in "neighbors", "mirrored", "angles_deg", "affinities":
        arrays[name][with_gaps] = np.take_along_axis(arrays[name][with_gaps], gaps_last, axis=1)
    return Graph(**arrays)


def require_same_row_count(graph: Graph, particles: Particles) -> None:
    """Refuse a graph that does not have one row for each particle."""
    if len(graph.neighbors) != particles.count:
        raise MfvdmError(
            f"The graph has {len(graph.neighbors):,} rows, but {particles.path} has {particles.count:,} "
            "particles. Make the graph again from this file."
        )


def _restore_options(options_class: Any, stored: Any, given: dict[str, Any], graph_name: str) -> Any:
    """Rebuild the options that a graph recorded, overridden by any `given` ones that are not the defaults."""
    defaults = {field.name: field.default for field in fields(options_class)}
    overrides = {key: value for key, value in given.items() if value != defaults[key]}
    try:
        recorded = {}
        for key, value in (stored or {}).items():
            if key in defaults:
                recorded[key] = tuple(value) if isinstance(value, list) else value  # JSON has no tuples.
        return options_class(**(recorded | overrides))
    except (TypeError, AttributeError) as error:
        raise MfvdmError(
            f"{graph_name}: its settings are damaged ({error}). Make the graph again."
        ) from error
