"""Refining a graph that has no images."""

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

# Without images the diffusion is all the work, so it can afford to follow the paper closely.
EXACT_SEARCH_NODES = 20_000
GRAPH_TOLERANCE = 0.03


def diffusion_settings(options: Mapping[str, Any] | None, **defaults: Any) -> DiffusionSettings:
    """Settings from `options`, where None stands for the caller's default or else the class's.

    Both take the fields of DiffusionSettings, and also `k_max` and `search` ("exact" or "shortlist").
    """
    chosen = {name: value for name, value in (options or {}).items() if value is not None}
    if "k_max" in chosen and "frequencies" in chosen:
        raise OptionError("Give --k-max or --frequencies, not both.")
    chosen = _as_fields(chosen)
    defaults = _as_fields(defaults)
    if "sigma" in chosen and chosen.get("method") != "sgl":
        defaults["weights"] = "gaussian"
    if chosen.get("method") == "dm" or chosen.get("frequencies") == (0,):
        defaults.pop("reweight_rounds", None)
    if isinstance(defaults.get("eigenvectors"), tuple) and chosen.keys() & {"method", "frequencies"}:
        defaults["eigenvectors"] = max(defaults["eigenvectors"])  # they were meant for other frequencies
    settings = DiffusionSettings(**(defaults | chosen))
    if chosen.get("frequencies", settings.frequencies) != settings.frequencies:
        raise OptionError(
            f"--method {settings.method} uses frequency {settings.frequencies[0]} alone; "
            "leave out --k-max and --frequencies, or use --method mfvdm."
        )
    return settings


def _as_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    fields = dict(options)
    if (k_max := fields.pop("k_max", None)) is not None:
        if not 1 <= k_max <= MAX_FREQUENCY:
            raise OptionError(f"--k-max is {k_max}; give a value from 1 to {MAX_FREQUENCY}.")
        fields["frequencies"] = range(1, k_max + 1)
    if "frequencies" in fields:
        fields["frequencies"] = tuple(fields["frequencies"])
    if (search := fields.pop("search", None)) is not None:
        if search not in ("exact", "shortlist"):
            raise OptionError(f"--search is {search!r}; choose from exact, shortlist.")
        fields["exact_up_to"] = MAX_PARTICLES if search == "exact" else 0
    return fields


def refine_graph(graph_file: GraphFile, options: Mapping[str, Any] | None, runtime: Runtime) -> GraphFile:
    """Algorithm 1 of the paper on the graph alone. `options` are as for `diffusion_settings`."""
    settings = diffusion_settings(options, exact_up_to=EXACT_SEARCH_NODES, tolerance=GRAPH_TOLERANCE)
    check_usable(graph_file, settings, runtime)
    runtime.log(f"Diffusing {len(graph_file.graph.neighbors):,} nodes by {settings.method}")
    with runtime.timed("diffusion"):
        diffused = diffuse(graph_file.graph, settings, runtime.seed, runtime.map)
    warn_of_components(diffused.embedding.components, runtime)
    if (step := math.gcd(*settings.frequencies)) > 1:
        runtime.warn(f"These frequencies fix an angle only up to a multiple of {360 / step:g} degrees.")
    return GraphFile(
        diffused.graph,
        graph_file.source,
        graph_file.settings | {"diffusion": asdict(settings) | {"seed": runtime.seed}},
        graph_file.extras | diffused.summary,
    )


def check_usable(graph_file: GraphFile, settings: DiffusionSettings, runtime: Runtime) -> None:
    """Refuse a graph that lacks what the settings need, and warn of one that looks misread."""
    graph = graph_file.graph
    listed = graph.neighbors >= 0
    if settings.gives_angles and not graph_file.has_angles:
        raise MfvdmError(
            "This graph came from --method dm and has no angles. Use the graph it was made from."
        )
    if not listed.any():
        return
    if (settings.weights == "gaussian" or settings.epsilon) and np.ptp(graph.affinities[listed]) == 0:
        raise MfvdmError(
            "--weights gaussian and --epsilon need the edges' lengths, but this graph's affinities are "
            "missing or all equal. Store minus the squared distances as 'affinities'."
        )
    largest_deg = max(graph.angles_deg.max(), -graph.angles_deg.min())  # those of no edge are 0
    if settings.gives_angles and np.count_nonzero(listed) >= 100 and 3 < largest_deg < 6.2832:
        runtime.warn(f"No angle is above {largest_deg:.2f}. Angles are read as degrees; are these radians?")


def warn_of_components(components: np.ndarray, runtime: Runtime) -> None:
    """Say so if the graph is not in one piece. `components` is each node's, (n,)."""
    sizes = np.bincount(components)
    if (sizes > 1).sum() > 1:
        runtime.warn(
            f"The graph is disconnected: it has {(sizes > 1).sum():,} components, the largest of "
            f"{sizes.max():,} nodes. Each was diffused alone, and no neighbour comes from another."
        )
    if (sizes == 1).any():
        isolated = np.flatnonzero(sizes[components] == 1)
        runtime.warn(
            f"Isolated nodes have no edge and get no neighbours: {len(isolated):,}, "
            f"the first being node {isolated[0]}."
        )
