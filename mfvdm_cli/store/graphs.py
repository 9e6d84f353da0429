"""Between a graph file, which has a row for every particle, and the prepared images that are usable."""

import zlib
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.identity import image_order
from mfvdm_cli.files.particles.source import Particles, ReadOptions, open_particles
from mfvdm_cli.parallel import by_rows, for_blocks
from mfvdm_cli.preparation.options import FEWEST_IMAGES, PrepareOptions
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.steerable.search import Neighbors
from mfvdm_cli.steerable.subgraph import graph_among

_DEGREES = np.degrees(np.float32(1))  # in a radian
_NOT_BY_ROW = "template", "spectrum"  # how the keys of the other extras begin


def graph_file_of(
    prepared: Prepared,
    neighbors: Neighbors,
    origins_px: np.ndarray,
    settings: dict[str, Any],
    scores: np.ndarray | None = None,
    extras: dict[str, np.ndarray] | None = None,
) -> GraphFile:
    """`neighbors` are used up: a second array of their angles would be a large set's peak of memory."""
    rows, mirrored, angles_deg, affinities = neighbors
    for_blocks(prepared.runtime.map, lambda some: angles_deg[some].__imul__(_DEGREES), len(rows))
    if len(prepared.rows) < prepared.particles.count:
        names = np.append(prepared.rows, -1).astype(np.int32)
        rows = by_rows(prepared.runtime.map, lambda some: names[neighbors.rows[some]], len(rows))
    whole = Graph(
        prepared.for_every_row(rows, -1),
        prepared.for_every_row(mirrored),
        prepared.for_every_row(angles_deg),
        prepared.for_every_row(affinities),
        prepared.origins_angstrom(origins_px),
        None if scores is None else prepared.for_every_row(scores),
    )
    settings = (
        settings
        | prepared.settings
        | {"image_order": image_order(prepared.particles), "edges": edge_digest(whole)}
    )
    return GraphFile(whole, prepared.particles.path, settings, extras or {})


def appended(old: GraphFile, new: GraphFile) -> GraphFile:
    """The rows of `old` and then the further ones of `new`, whose other arrays and settings count."""
    count = len(old.graph.neighbors)
    total = len(new.graph.neighbors)
    pairs = zip(vars(old.graph).values(), vars(new.graph).values(), strict=True)
    graph = Graph(*(None if a is None else np.concatenate([a, b[count:]]) for a, b in pairs))  # type: ignore[arg-type]
    extras = old.extras | new.extras
    if "consistency" in extras:  # It is of a diffusion that the new rows had no part in.
        extras["consistency"] = np.pad(extras["consistency"], (0, total - count), constant_values=np.nan)
    return GraphFile(
        graph, new.source, without_sample(old.settings) | new.settings | {"edges": edge_digest(graph)}, extras
    )


def among_rows(graph_file: GraphFile, rows: np.ndarray) -> GraphFile:
    """The graph of these rows, in this order. The lists close up where an edge led to another row."""
    count = len(graph_file.graph.neighbors)
    if np.array_equal(rows, np.arange(count)):
        return graph_file
    places = np.full(count + 1, -1, np.int32)
    places[rows] = np.arange(len(rows))
    graph = Graph(*(None if a is None else a[rows] for a in vars(graph_file.graph).values()))  # type: ignore[arg-type]
    graph = replace(graph, neighbors=places[graph.neighbors])
    is_lost = graph.neighbors < 0
    short = np.flatnonzero(is_lost.any(axis=1))
    order = np.argsort(is_lost[short], axis=1, kind="stable")
    for edges in graph.mirrored, graph.angles_deg, graph.affinities:
        edges[is_lost] = 0
    for edges in graph.neighbors, graph.mirrored, graph.angles_deg, graph.affinities:
        edges[short] = np.take_along_axis(edges[short], order, axis=1)
    extras = {
        key: values[rows] if values.shape[:1] == (count,) and not key.startswith(_NOT_BY_ROW) else values
        for key, values in graph_file.extras.items()
    }
    settings = without_sample(graph_file.settings) | {"edges": edge_digest(graph)}
    return GraphFile(graph, graph_file.source, settings, extras)


def usable_rows(refined: GraphFile) -> np.ndarray:
    """Those that were not set aside. Their poses tell, if the graph has any: all neighbours may have gone."""
    weights = refined.extras.get("pose_weights")
    return np.flatnonzero(refined.graph.neighbors[:, 0] >= 0 if weights is None else weights[:, 0])


def without_sample(settings: dict[str, Any]) -> dict[str, Any]:
    """A first graph's settings, less the sample that it was searched in: that was one of fewer rows."""
    return settings | {"neighbors": {k: v for k, v in settings["neighbors"].items() if k != "linked_sample"}}


def linked_sample(initial: GraphFile, images: int) -> int | None:
    """The size of the sample within which `find_neighbors` has searched, if it took one."""
    search = initial.settings.get("neighbors")
    size = search.get("linked_sample") if isinstance(search, dict) else None
    return size if isinstance(size, int) and FEWEST_IMAGES <= size < images else None


def usable_graph(prepared: Prepared, graph_file: GraphFile, among: np.ndarray | None = None) -> Neighbors:
    """The graph among the usable images, or carried over to those at the sorted places `among` them."""
    graph = graph_file.graph
    count = prepared.particles.count
    _check_rows(graph, prepared.particles)
    rows = prepared.rows if among is None else prepared.rows[among]
    places = np.full(count + 1, -1, np.int32)
    places[rows] = np.arange(len(rows))
    chosen = slice(None) if len(rows) == count else rows
    found = places[graph.neighbors[chosen]]
    if among is not None and len(rows) < len(prepared.rows) and (found < 0).any():
        return graph_among(usable_graph(prepared, graph_file), among)
    return Neighbors(
        found, graph.mirrored[chosen], np.radians(graph.angles_deg[chosen]), graph.affinities[chosen]
    )


def usable_origins(prepared: Prepared, graph_file: GraphFile) -> tuple[np.ndarray, float]:
    """The (m, 2) origins of the usable images and the particle's radius, in working pixels."""
    graph = graph_file.graph
    particles = prepared.particles
    _check_rows(graph, particles)
    if graph.origins_angstrom is None:
        origins_px = prepared.picks_px.copy()
    else:
        origins_angstrom = prepared.of_usable_rows(graph.origins_angstrom)
        origins_px = (origins_angstrom / prepared.pixel_size_angstrom).astype(np.float32)
    return origins_px, saved_radius_px(prepared, graph_file)


def saved_radius_px(prepared: Prepared, graph_file: GraphFile) -> float:
    diameter = prepared.options.diameter_angstrom or graph_file.settings.get("diameter_angstrom")
    pixel = prepared.pixel_size_angstrom
    radius_px = diameter / 2 / pixel if isinstance(diameter, int | float) else prepared.radius_px
    return float(np.clip(np.nan_to_num(radius_px), 2, prepared.box / 2))


def edge_digest(graph: Graph) -> int:
    """Of who is whose neighbour."""
    return zlib.crc32(np.ascontiguousarray(graph.neighbors, "<i4").data)


def _check_rows(graph: Graph, particles: Particles) -> None:
    if len(graph.neighbors) != particles.count:
        raise MfvdmError(
            f"The graph has {len(graph.neighbors):,} rows, but {particles.path} has {particles.count:,} "
            "particles. Make the graph again from this file."
        )


def _options(kind: Any, stored: Any, given: dict[str, Any], name: str) -> Any:
    """What the graph recorded, with whatever the caller changed from the default on top."""
    defaults = {field.name: field.default for field in fields(kind)}
    changed = {key: value for key, value in given.items() if value != defaults[key]}
    try:
        known = {
            key: tuple(v) if isinstance(v, list) else v
            for key, v in (stored or {}).items()
            if key in defaults
        }
        return kind(**(known | changed))
    except (TypeError, AttributeError) as error:
        raise MfvdmError(f"{name}: its settings are damaged ({error}). Make the graph again.") from error


def source_of(
    graph_file: GraphFile,
    name: str,
    moved_to: Path | None,
    reading: dict[str, Any],
    preparing: dict[str, Any],
) -> tuple[Particles, PrepareOptions]:
    """The particles that a graph was made from, and how they were prepared. `name` is the graph's."""
    source = moved_to or graph_file.source
    if source is None:
        raise MfvdmError(f"{name} has no images to average. Name them with --particles.")
    if moved_to is None and not source.is_file():
        raise MfvdmError(
            f"{name} was made from {source}, which is not there. Put it back, or name its new "
            "place with --particles."
        )
    options = _options(ReadOptions, graph_file.settings.get("reading"), reading, name)
    if moved_to is not None and options.further_inputs:  # It may be one table of the whole set.
        alone = replace(options, further_inputs=())
        options = alone if open_particles(source, alone).count == len(graph_file.graph.neighbors) else options
    particles = open_particles(source, options)
    _check_rows(graph_file.graph, particles)
    if graph_file.settings.get("image_order", (order := image_order(particles))) != order:
        raise MfvdmError(
            f"{particles.path} no longer lists the images that {name} was made from, or not in that order. "
            "Make the graph again."
        )
    return particles, _options(PrepareOptions, graph_file.settings.get("preparing"), preparing, name)
