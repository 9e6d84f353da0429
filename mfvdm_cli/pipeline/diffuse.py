"""Refining a graph that has no images, and turning the user's options into the settings of a diffusion."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from mfvdm_cli.diffusion.algorithm import diffuse
from mfvdm_cli.diffusion.settings import MAX_FREQUENCY, DiffusionSettings
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.limits import MAX_PARTICLES
from mfvdm_cli.runtime.context import Runtime

# Without images the diffusion is all the work, so it can afford to follow the paper closely. All pairs of
# nodes are compared in graphs of up to this size, and the eigenvectors are found to this tolerance.
_EXACT_SEARCH_NODES = 20_000
_EIGENVECTOR_TOLERANCE = 0.03
# Among so many edges, angles in radians nearly always have their largest in this range, which ends at 2 pi.
_MIN_EDGES_TO_JUDGE_UNIT = 100
_LARGEST_ANGLE_IF_RADIANS = (3, 6.2832)


def refine_graph(graph_file: GraphFile, options: Mapping[str, Any] | None, runtime: Runtime) -> GraphFile:
    """Find better neighbours and angles from the graph alone, by Algorithm 1 of Fan and Zhao (2019).

    `options` may hold any field of `DiffusionSettings`, and also `k_max` for the frequencies 1 to k_max, and
    `search`, which is "exact" or "shortlist".
    """
    settings = make_diffusion_settings(
        options, exact_up_to=_EXACT_SEARCH_NODES, tolerance=_EIGENVECTOR_TOLERANCE
    )
    check_graph_suits_settings(graph_file, settings, runtime)
    runtime.log(f"Diffusing {len(graph_file.graph.neighbors):,} nodes by {settings.method}")
    with runtime.timed("diffusion"):
        diffused = diffuse(graph_file.graph, settings, runtime.seed, runtime.map)
    warn_of_components(diffused.embedding.components, runtime)
    common_divisor = math.gcd(*settings.frequencies)
    if common_divisor > 1:
        period_deg = 360 / common_divisor
        runtime.warn(f"These frequencies fix an angle only up to a multiple of {period_deg:g} degrees.")

    used_settings = asdict(settings) | {"seed": runtime.seed}
    return GraphFile(
        diffused.graph,
        graph_file.source,
        graph_file.settings | {"diffusion": used_settings},
        graph_file.extras | diffused.summary,
    )


def make_diffusion_settings(options: Mapping[str, Any] | None, **defaults: Any) -> DiffusionSettings:
    """Make the settings of a diffusion from the user's `options` and the caller's `defaults`.

    Both take the fields of `DiffusionSettings`, and also `k_max` and `search` ("exact" or "shortlist"). An
    option that is missing or None gets the caller's default, or else that of `DiffusionSettings`.
    """
    chosen = {name: value for name, value in (options or {}).items() if value is not None}
    if "k_max" in chosen and "frequencies" in chosen:
        raise OptionError("Give --k-max or --frequencies, not both.")
    chosen = _expand_shorthands(chosen)
    defaults = _expand_shorthands(defaults)

    # Sigma is the width of Gaussian weights, except that the method "sgl" has a kernel of its own.
    if "sigma" in chosen and chosen.get("method") != "sgl":
        defaults["weights"] = "gaussian"
    # Edges are reweighted by how well their angles agree, and plain diffusion maps have no angles.
    if chosen.get("method") == "dm" or chosen.get("frequencies") == (0,):
        defaults.pop("reweight_rounds", None)
    # A default cutoff for each frequency does not carry over to other frequencies.
    may_have_other_frequencies = "method" in chosen or "frequencies" in chosen
    if isinstance(defaults.get("eigenvectors"), tuple) and may_have_other_frequencies:
        defaults["eigenvectors"] = max(defaults["eigenvectors"])

    settings = DiffusionSettings(**(defaults | chosen))
    if "frequencies" in chosen and chosen["frequencies"] != settings.frequencies:
        raise OptionError(
            f"--method {settings.method} uses frequency {settings.frequencies[0]} alone; "
            "leave out --k-max and --frequencies, or use --method mfvdm."
        )
    return settings


def check_graph_suits_settings(graph_file: GraphFile, settings: DiffusionSettings, runtime: Runtime) -> None:
    """Refuse a graph that lacks what the settings need, and warn if its angles look like radians."""
    graph = graph_file.graph
    is_edge = graph.neighbors >= 0
    if settings.gives_angles and not graph_file.has_angles:
        raise MfvdmError(
            "This graph came from --method dm and has no angles. Use the graph it was made from."
        )
    if not is_edge.any():
        return
    needs_edge_lengths = settings.weights == "gaussian" or settings.epsilon
    if needs_edge_lengths and np.ptp(graph.affinities[is_edge]) == 0:
        raise MfvdmError(
            "--weights gaussian and --epsilon need the edges' lengths, but this graph's affinities are "
            "missing or all equal. Store minus the squared distances as 'affinities'."
        )
    # Where there is no edge the angle is 0, so those entries need not be masked.
    largest_deg = max(graph.angles_deg.max(), -graph.angles_deg.min())
    low, high = _LARGEST_ANGLE_IF_RADIANS
    has_enough_edges = np.count_nonzero(is_edge) >= _MIN_EDGES_TO_JUDGE_UNIT
    if settings.gives_angles and has_enough_edges and low < largest_deg < high:
        runtime.warn(f"No angle is above {largest_deg:.2f}. Angles are read as degrees; are these radians?")


def warn_of_components(components: np.ndarray, runtime: Runtime) -> None:
    """Warn if the graph is not in one piece. `components` is (n,), and gives each node's component."""
    sizes = np.bincount(components)
    count_with_edges = np.count_nonzero(sizes > 1)
    if count_with_edges > 1:
        runtime.warn(
            f"The graph is disconnected: it has {count_with_edges:,} components, the largest of "
            f"{sizes.max():,} nodes. Each was diffused alone, and no neighbour comes from another."
        )
    if (sizes == 1).any():
        isolated = np.flatnonzero(sizes[components] == 1)
        runtime.warn(
            f"Isolated nodes have no edge and get no neighbours: {len(isolated):,}, "
            f"the first being node {isolated[0]}."
        )


def _expand_shorthands(options: Mapping[str, Any]) -> dict[str, Any]:
    """Replace `k_max` and `search` by the fields of `DiffusionSettings` that they stand for."""
    fields = dict(options)
    k_max = fields.pop("k_max", None)
    if k_max is not None:
        if not 1 <= k_max <= MAX_FREQUENCY:
            raise OptionError(f"--k-max is {k_max}; give a value from 1 to {MAX_FREQUENCY}.")
        fields["frequencies"] = range(1, k_max + 1)
    if "frequencies" in fields:
        fields["frequencies"] = tuple(fields["frequencies"])
    search = fields.pop("search", None)
    if search is not None:
        if search not in ("exact", "shortlist"):
            raise OptionError(f"--search is {search!r}; choose from exact, shortlist.")
        fields["exact_up_to"] = MAX_PARTICLES if search == "exact" else 0
    return fields
