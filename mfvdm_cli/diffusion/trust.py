"""Decides how far each input edge is trusted in the next diffusion, for `--reweight`.

An edge's *agreement* runs from -1 to 1, and says how alike its two nodes are after diffusion when they are
aligned by the edge's angle. Two nodes that list each other have two edges, which make one *link*. A link's
*strength* is its normalised weight, which is the size of its entry in the matrix S_k of angular frequency k.

This goes beyond the paper. The "Reweighting" section of docs/graphs.md says when it helps.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.diffusion.agreement import measure_edge_agreement
from mfvdm_cli.diffusion.edges import NormalizedGraph
from mfvdm_cli.diffusion.eigensystem import Eigensystem
from mfvdm_cli.diffusion.embedding import embed
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper

# Every edge keeps this much of its weight, so that it can come back and the graph stays connected.
_MIN_TRUST = 0.03
# The threshold stays within these multiples of the standard deviation of a random edge's support. The upper
# limit lets a clean graph keep its weights.
_MIN_THRESHOLD_SIGMAS = 1.0
_MAX_THRESHOLD_SIGMAS = 4.0
_STEP_WIDTH_SHARE = 0.25  # The width of the soft step, as a share of the threshold.
# Edges are judged at this diffusion time at most. At longer times, too few eigenvectors remain to reveal a
# wrong edge.
_MAX_JUDGING_TIME = 1
_HISTOGRAM_BINS = 256


def estimate_edge_trust(
    graph: NormalizedGraph, eigensystem: Eigensystem, settings: DiffusionSettings, mapper: Mapper
) -> np.ndarray:
    """Return an (edges,) factor for each edge's weight: near 1 if the other edges support it, else near 0.

    An edge's *support* is its agreement with the diffused result, less what it adds to that by itself. The
    support of a random edge scatters around 0, so the negative values measure the noise. The factor is a soft
    step in the support. The step lies where the supports split best into two groups, but never so high that
    a clearly supported edge loses weight.
    """
    support = _measure_support(graph, eigensystem, settings, mapper)
    negative = support[support < 0]
    noise = float(np.sqrt(np.mean(negative**2))) if len(negative) else 0.0
    if noise == 0:
        return np.ones_like(support)
    best_split = _find_otsu_threshold(support)
    threshold = float(np.clip(best_split, _MIN_THRESHOLD_SIGMAS * noise, _MAX_THRESHOLD_SIGMAS * noise))
    width = max(_STEP_WIDTH_SHARE * threshold, noise / 2)
    step = np.tanh((support - threshold) / (2 * width))  # It rises from -1 to 1.
    return _MIN_TRUST + (1 - _MIN_TRUST) * (1 + step) / 2


def _measure_support(
    graph: NormalizedGraph, eigensystem: Eigensystem, settings: DiffusionSettings, mapper: Mapper
) -> np.ndarray:
    """Measure the (edges,) agreement that each edge gets from all other edges."""
    judging_settings = replace(settings, time=min(settings.time, _MAX_JUDGING_TIME))
    agreement = measure_edge_agreement(graph.edges, embed(eigensystem, judging_settings), mapper)
    return agreement - _estimate_self_agreement(graph, eigensystem)


def _estimate_self_agreement(graph: NormalizedGraph, eigensystem: Eigensystem) -> np.ndarray:
    """Estimate the (edges,) agreement that each edge gives itself, which would keep a wrong edge trusted.

    A link of strength s adds s g u(j) to an eigenvector's entry u(i), and likewise s g u(i) to u(j). Here g
    is the diagonal of the Green's function at the eigenvalue λ. It is taken to be that of a random matrix,
    which solves g = 1 / (λ - g v), where v is the mean sum of squares in a row of S_k. Each end of the link
    thus gains s g in agreement. The result is averaged over the eigenvalues, with the weight λ² that the
    embedding gives them.
    """
    link_strengths = graph.strengths / graph.pattern.edge_shares
    linked_node_count = np.count_nonzero(graph.degrees)
    row_variance = 2 * np.sum(graph.strengths * link_strengths, dtype=np.float64) / linked_node_count
    eigenvalues_by_frequency = [pairs.largest() for pairs in eigensystem.pairs.values()]
    eigenvalues = np.abs(np.concatenate(eigenvalues_by_frequency))
    # The equation for g has a real solution only outside the random matrix's own spectrum.
    outside = np.maximum(eigenvalues, 2 * np.sqrt(row_variance))
    responses = 2 / (outside + np.sqrt(np.maximum(outside**2 - 4 * row_variance, 0)))
    mean_response = float(np.average(responses, weights=eigenvalues**2 + 1e-30))
    return 2 * mean_response * link_strengths


def _find_otsu_threshold(values: np.ndarray) -> float:
    """Find the cut that leaves the least variance within the two groups of values (Otsu's method)."""
    value_range = (values.min() - 1e-3, values.max() + 1e-3)
    counts, bin_edges = np.histogram(values, _HISTOGRAM_BINS, value_range)
    bin_starts = bin_edges[:-1]
    deviations = bin_starts - np.average(bin_starts, weights=counts)
    shares_below = np.cumsum(counts)[:-1] / len(values)
    deviation_sums_below = np.cumsum(counts * deviations)[:-1]
    # This is proportional to the variance between the groups, which is largest where that within is least.
    separations = deviation_sums_below**2 / np.maximum(shares_below * (1 - shares_below), 1e-12)
    return float(bin_edges[1 + np.argmax(separations)])
