"""A `Fit` as further arrays of a graph file, which is how one stage hands it to the next."""

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import VERDICTS
from mfvdm_cli.matching.mixture import REPEATED, SELDOM_REPEATED, STREAMED, mixture_of_images, template_images
from mfvdm_cli.matching.poses import POSES, Matches
from mfvdm_cli.matching.posterior import view_map
from mfvdm_cli.parallel import CACHED_ROWS, Mapper, by_rows, for_blocks, serial_map
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.store.graphs import edge_digest, saved_radius_px

# The key, the shape after the rows, and the type of each field of Matches but the graph's own origins.
_FIELDS = {
    "templates": ("pose_templates", (POSES,), np.int16),
    "mirrored": ("pose_mirrored", (POSES,), np.bool_),
    "angles_rad": ("pose_angles", (POSES,), np.float32),
    "pose_origins_px": ("pose_origins", (POSES, 2), np.float32),
    "contrasts": ("pose_contrasts", (POSES,), np.float32),
    "weights": ("pose_weights", (POSES,), np.float32),
    "kinds": ("pick_kinds", (3,), np.float32),
    "evidence": ("evidence", (), np.float32),
    "log_ratios": ("fits", (), np.float32),
}


def _file_units(prepared: Prepared) -> dict[str, np.float32]:
    return {
        "angles_rad": np.float32(180 / np.pi),
        "pose_origins_px": np.float32(prepared.pixel_size_angstrom),
    }


def _converted(values: np.ndarray, operation: np.ufunc, unit: np.float32, mapper: Mapper) -> np.ndarray:
    return by_rows(mapper, lambda rows: operation(values[rows], unit), len(values))


def pose_arrays(prepared: Prepared, matches: Matches) -> dict[str, np.ndarray]:
    """With a row for every particle, in degrees and Å."""
    values = vars(matches) | {
        name: _converted(getattr(matches, name), np.multiply, unit, prepared.runtime.map)
        for name, unit in _file_units(prepared).items()
    }
    return {
        key: prepared.for_every_row(np.asarray(values[name], dtype))
        for name, (key, _, dtype) in _FIELDS.items()
    }


def fit_arrays(prepared: Prepared, fit: Fit, mapper: Mapper) -> dict[str, np.ndarray]:
    return pose_arrays(prepared, fit.matches) | {
        "templates": template_images(fit.mixture, prepared.conditioning.to_signal),
        "template_verdicts": fit.verdicts.astype(np.int8),
        "view_map": prepared.for_every_row(view_map(fit.mixture, fit.matches, mapper)),
    }


def _checked(
    graph_file: GraphFile, key: str, shape: tuple[int, ...], mapper: Mapper, below: float = np.inf
) -> np.ndarray:
    """An array of that shape, all finite; with a bound, from 0 up to it. The kernels check nothing."""
    values = graph_file.extras[key]
    lowest = 0 if below < np.inf else -np.finfo(np.float64).max

    def is_in_range(rows: slice) -> bool:
        return bool(lowest <= float(values[rows].min()) <= float(values[rows].max()) < below)

    if values.shape != shape or values.dtype.kind not in "biuf":
        fault = f"holds {values.dtype} {values.shape}, not numbers of shape {shape}"
    elif values.size and not all(for_blocks(mapper, is_in_range, len(values), 4 * CACHED_ROWS)):
        fault = f"holds the value {values[~((values >= lowest) & (values < below))][0]}"
    else:
        return values
    raise MfvdmError(f"The graph's array '{key}' {fault}. Remove it, or make the graph again.")


def saved_matches(prepared: Prepared, graph_file: GraphFile) -> tuple[Matches, int] | None:
    """The poses of the usable images and the number of templates, if the graph has them.

    Edges that another program has changed count for more than the poses that the old edges came from.
    """
    graph = graph_file.graph
    settings = graph_file.settings
    count = graph_file.settings.get("templates")
    if any(key not in graph_file.extras for key, _, _ in _FIELDS.values()) or graph.origins_angstrom is None:
        return None
    if not isinstance(count, int) or not 0 < count <= 2**12 or settings.get("edges") != edge_digest(graph):
        return None
    bounds = {"templates": count, "weights": 1.001, "kinds": 1.001}
    mapper = prepared.runtime.map
    values: dict[str, np.ndarray] = {}
    for name, (key, shape, dtype) in _FIELDS.items():
        whole = _checked(graph_file, key, (len(graph.neighbors), *shape), mapper, bounds.get(name, np.inf))
        values[name] = np.ascontiguousarray(prepared.of_usable_rows(whole), dtype)
    if not values["weights"][:, 0].all():  # an image that was set aside then is usable now
        return None
    for name, unit in _file_units(prepared).items():
        values[name] = _converted(values[name], np.divide, unit, mapper)
    origins_px = prepared.of_usable_rows(graph.origins_angstrom) / np.float32(prepared.pixel_size_angstrom)
    return Matches(origins_px=origins_px, **values), count


def saved_fit(prepared: Prepared, graph_file: GraphFile) -> Fit | None:
    """What `refine` left for `average`, if the graph has it."""
    if not {"templates", "template_verdicts"} <= graph_file.extras.keys():
        return None
    if (saved := saved_matches(prepared, graph_file)) is None:
        return None
    matches, count = saved
    box = max((*graph_file.extras["templates"].shape[-1:], 1))
    images = _checked(graph_file, "templates", (count, box, box), serial_map).astype(np.float32)
    verdicts = _checked(graph_file, "template_verdicts", (count,), serial_map, len(VERDICTS)).astype(np.int8)
    radius_px = saved_radius_px(prepared, graph_file)
    filament = graph_file.settings.get("filament") is True
    mixture = mixture_of_images(images, prepared.basis(radius_px), prepared.conditioning.to_signal)
    # Graphs of earlier releases do not say how strong their templates' prior was.
    noise_exponent = graph_file.settings.get("noise_exponent")
    if noise_exponent not in (SELDOM_REPEATED, STREAMED):
        noise_exponent = REPEATED
    return Fit(mixture, matches, np.zeros(0, int), verdicts, radius_px, box, filament, noise_exponent)
