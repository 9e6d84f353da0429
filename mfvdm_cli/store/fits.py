"""Storing a `Fit` in a graph file, and loading it again.

The templates and the poses travel from one stage to the next as further arrays of the graph. The file has a
row for every particle, and gives angles in degrees and origins in Å. A `Fit` has rows only for the usable
images, and works in radians and in pixels of the working box. docs/graphs.md lists the arrays.
"""

from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.junk import KEPT_LOG_ODDS, VERDICTS
from mfvdm_cli.matching.mixture import (
    REPEATED,
    SELDOM_REPEATED,
    STREAMED,
    make_mixture_from_images,
    render_templates,
)
from mfvdm_cli.matching.poses import POSES, Matches
from mfvdm_cli.matching.posterior import view_map
from mfvdm_cli.matching.verdict.picks import can_assess_picks
from mfvdm_cli.matching.verdict.table import Assessment, decode_measures, encode_measures
from mfvdm_cli.parallel import CACHED_ROWS, Mapper, build_by_rows, map_blocks, serial_map
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.store.graphs import digest_edges, load_radius_px


class _StoredArray(NamedTuple):
    """How the graph file holds one field of `Matches`."""

    key: str
    row_shape: tuple[int, ...]  # The shape of one particle's entry.
    dtype: type


# The fields of `Matches`, by name. `origins_px` is missing because the graph has origins of its own.
_POSE_ARRAYS = {
    "templates": _StoredArray("pose_templates", (POSES,), np.int16),
    "mirrored": _StoredArray("pose_mirrored", (POSES,), np.bool_),
    "angles_rad": _StoredArray("pose_angles", (POSES,), np.float32),
    "pose_origins_px": _StoredArray("pose_origins", (POSES, 2), np.float32),
    "contrasts": _StoredArray("pose_contrasts", (POSES,), np.float32),
    "weights": _StoredArray("pose_weights", (POSES,), np.float32),
    "kinds": _StoredArray("pick_kinds", (3,), np.float32),
    "evidence": _StoredArray("evidence", (), np.float32),
    "log_ratios": _StoredArray("fits", (), np.float32),
}
# The arrays that hold the templates' measures, by the arrays that hold their names.
_NAME_KEYS = {
    "template_measure_names": "template_measures",
    "template_pair_names": "template_pairs",
    "template_set_names": "template_set_measures",
}
_BORDER_KEY = "template_border_log_odds"
_PICK_MEASURES_KEY = "pick_measures"
# No fit comes near this many templates, so a graph that claims more is treated as having no poses.
_MAX_TEMPLATES = 2**12
# Stored probabilities must be below this. Rounding can take one a little above 1.
_PROBABILITY_LIMIT = 1.001


def encode_poses(prepared: Prepared, matches: Matches) -> dict[str, np.ndarray]:
    """Turn the poses of the usable images into the arrays of a graph file, by their keys.

    Each array has a row for every particle, with zeros for the images that were set aside.
    """
    factors = _get_factors_to_file_units(prepared)
    arrays = {}
    for name, stored in _POSE_ARRAYS.items():
        values = getattr(matches, name)
        if name in factors:
            values = _convert_units(values, np.multiply, factors[name], prepared.runtime.map)
        arrays[stored.key] = prepared.for_every_row(np.asarray(values, stored.dtype))
    return arrays


def encode_fit(prepared: Prepared, fit: Fit, mapper: Mapper) -> dict[str, np.ndarray]:
    """Turn a fit into the arrays of a graph file: poses, templates, verdicts and the map of the views."""
    arrays = encode_poses(prepared, fit.matches)
    arrays["templates"] = render_templates(fit.mixture, prepared.conditioning.to_signal)
    arrays["template_verdicts"] = fit.verdicts.astype(np.int8)
    if fit.assessment is not None:
        arrays |= encode_measures(fit.assessment.measures)
        arrays["template_log_odds"] = fit.assessment.log_odds
        arrays["template_presence_log_odds"] = np.array([fit.assessment.presence_log_odds], np.float32)
        arrays[_BORDER_KEY] = np.array([fit.assessment.border_log_odds], np.float32)
    arrays["view_map"] = prepared.for_every_row(view_map(fit.mixture, fit.matches, mapper))
    return arrays


def encode_pick_measures(
    prepared: Prepared, measures: np.ndarray, earlier: GraphFile | None = None
) -> dict[str, np.ndarray]:
    """Turn the measures of the prepared picks into an array of a graph file, which is NaN in other rows.

    In an update, the rows of the `earlier` graph keep their scores, and so they keep their measures too.
    """
    table = prepared.for_every_row(measures, np.nan)
    if earlier is not None:
        earlier_shape = len(earlier.graph.neighbors), table.shape[1]
        earlier_table = earlier.extras.get(_PICK_MEASURES_KEY)
        # An earlier release wrote no such array, or did not extend it when it added rows.
        if (
            earlier_table is None
            or earlier_table.shape != earlier_shape
            or earlier_table.dtype != table.dtype
        ):
            earlier_table = np.full(earlier_shape, np.nan, table.dtype)
        table = np.concatenate([earlier_table, table[len(earlier_table) :]])
    return {_PICK_MEASURES_KEY: table}


def load_matches(prepared: Prepared, graph_file: GraphFile) -> tuple[Matches, int] | None:
    """Load the poses of the usable images, and the number of templates that they refer to.

    Returns None if the graph has no poses, or if they no longer apply. They do not once another program has
    changed the neighbours, because the user then wants those neighbours to be used.
    """
    graph = graph_file.graph
    has_poses = all(stored.key in graph_file.extras for stored in _POSE_ARRAYS.values())
    if not has_poses or graph.origins_angstrom is None:
        return None
    template_count = graph_file.settings.get("templates")
    if not isinstance(template_count, int) or not 0 < template_count <= _MAX_TEMPLATES:
        return None
    if graph_file.settings.get("edges") != digest_edges(graph):
        return None

    limits = {"templates": template_count, "weights": _PROBABILITY_LIMIT, "kinds": _PROBABILITY_LIMIT}
    mapper = prepared.runtime.map
    values: dict[str, np.ndarray] = {}
    for name, stored in _POSE_ARRAYS.items():
        shape = (len(graph.neighbors), *stored.row_shape)
        array = load_checked_array(graph_file, stored.key, shape, mapper, below=limits.get(name, np.inf))
        values[name] = np.ascontiguousarray(prepared.of_usable_rows(array), stored.dtype)

    # An image has no pose if it was set aside when the graph was made, though it is usable now.
    every_image_has_pose = values["weights"][:, 0].all()
    if not every_image_has_pose:
        return None
    for name, factor in _get_factors_to_file_units(prepared).items():
        values[name] = _convert_units(values[name], np.divide, factor, mapper)
    origins_px = prepared.of_usable_rows(graph.origins_angstrom) / np.float32(prepared.pixel_size_angstrom)
    return Matches(origins_px=origins_px, **values), template_count


def load_saved_fit(prepared: Prepared, graph_file: GraphFile) -> Fit | None:
    """Load the fit that `refine` left in a graph, for the usable images and in their working pixels.

    Returns None if the graph has no templates, or if `load_matches` finds no poses that apply.
    """
    extras = graph_file.extras
    if "templates" not in extras or "template_verdicts" not in extras:
        return None
    poses = load_matches(prepared, graph_file)
    if poses is None:
        return None
    matches, template_count = poses

    # A damaged array may have no axis, or an empty one. The check of its shape then says so.
    stored_shape = extras["templates"].shape
    box = max(stored_shape[-1], 1) if stored_shape else 1
    images = load_checked_array(graph_file, "templates", (template_count, box, box), serial_map)
    verdicts = load_checked_array(
        graph_file, "template_verdicts", (template_count,), serial_map, below=len(VERDICTS)
    )
    radius_px = load_radius_px(prepared, graph_file)
    basis = prepared.basis(radius_px)
    mixture = make_mixture_from_images(images.astype(np.float32), basis, prepared.conditioning.to_signal)

    # Graphs of earlier releases do not say how strong the prior on their templates was.
    noise_exponent = graph_file.settings.get("noise_exponent")
    if noise_exponent not in (SELDOM_REPEATED, STREAMED):
        noise_exponent = REPEATED
    return Fit(
        mixture=mixture,
        matches=matches,
        training_rows=np.zeros(0, int),
        verdicts=verdicts.astype(np.int8),
        radius_px=radius_px,
        matching_box=box,
        filament=graph_file.settings.get("filament") is True,
        noise_exponent=noise_exponent,
        assessment=load_assessment(graph_file, template_count),
    )


def load_assessment(graph_file: GraphFile, template_count: int) -> Assessment | None:
    """Load the measures and the probabilities of a graph's templates.

    Returns None if any of their arrays is missing, as in the graphs of earlier releases. It also does if such
    a release has added templates since, which it cannot have measured.
    """
    extras = graph_file.extras
    keys = [
        *_NAME_KEYS,
        *_NAME_KEYS.values(),
        "template_members",
        "template_log_odds",
        "template_presence_log_odds",
    ]
    if not all(key in extras for key in keys) or extras["template_log_odds"].shape != (template_count,):
        return None
    for names_key in _NAME_KEYS:
        if extras[names_key].dtype.kind != "U" or extras[names_key].ndim != 1:
            raise MfvdmError(
                f"The graph's array '{names_key}' is no list of names. Remove it, or make the graph again."
            )
    shapes = {
        "template_members": (template_count,),
        "template_log_odds": (template_count,),
        "template_presence_log_odds": (1,),
        "template_measures": (template_count, len(extras["template_measure_names"])),
        "template_pairs": (template_count, template_count, len(extras["template_pair_names"])),
        "template_set_measures": (len(extras["template_set_names"]),),
    }
    for key, shape in shapes.items():
        load_checked_array(graph_file, key, shape, serial_map)
    measures = decode_measures(extras)
    if not can_assess_picks(measures):
        return None
    log_odds = extras["template_log_odds"].astype(np.float32)
    presence_log_odds = float(extras["template_presence_log_odds"][0])
    return Assessment(measures, log_odds, presence_log_odds, load_border_log_odds(graph_file))


def load_border_log_odds(graph_file: GraphFile) -> float:
    """Load the log odds of being a molecule at which a graph's picks score 0.5."""
    if _BORDER_KEY not in graph_file.extras:
        return KEPT_LOG_ODDS
    return float(load_checked_array(graph_file, _BORDER_KEY, (1,), serial_map)[0])


def _get_factors_to_file_units(prepared: Prepared) -> dict[str, np.float32]:
    """Return the factors from radians to degrees and from working pixels to Å, by the field of `Matches`."""
    return {
        "angles_rad": np.float32(180 / np.pi),
        "pose_origins_px": np.float32(prepared.pixel_size_angstrom),
    }


def _convert_units(values: np.ndarray, operation: np.ufunc, factor: np.float32, mapper: Mapper) -> np.ndarray:
    """Multiply or divide a large array by `factor`, on all threads."""
    return build_by_rows(mapper, lambda rows: operation(values[rows], factor), len(values))


def load_checked_array(
    graph_file: GraphFile, key: str, shape: tuple[int, ...], mapper: Mapper, below: float = np.inf
) -> np.ndarray:
    """Return one of the graph's further arrays, after checking its shape and that it is finite.

    If `below` is given, the values must also be at least 0 and less than `below`. The compiled kernels check
    no bounds, so a damaged file has to be caught here.
    """
    values = graph_file.extras[key]
    lowest = 0 if below < np.inf else -np.finfo(np.float64).max

    def is_in_range(rows: slice) -> bool:
        return bool(lowest <= float(values[rows].min()) <= float(values[rows].max()) < below)

    holds_numbers = values.dtype.kind in "biuf"
    if values.shape != shape or not holds_numbers:
        fault = f"holds {values.dtype} {values.shape}, not numbers of shape {shape}"
    elif values.size and not all(map_blocks(mapper, is_in_range, len(values), 4 * CACHED_ROWS)):
        is_allowed = (values >= lowest) & (values < below)
        fault = f"holds the value {values[~is_allowed][0]}"
    else:
        return values
    raise MfvdmError(f"The graph's array '{key}' {fault}. Remove it, or make the graph again.")
