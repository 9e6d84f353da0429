"""How far to trust each input edge in the next diffusion. This goes beyond the paper."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.diffusion.agreement import edge_agreement
from mfvdm_cli.diffusion.edges import Operators
from mfvdm_cli.diffusion.eigensystem import Eigensystem
from mfvdm_cli.diffusion.embedding import embed
from mfvdm_cli.diffusion.settings import DiffusionSettings
from mfvdm_cli.parallel import Mapper

_LEAST_TRUST = 0.03  # lets an edge come back, and keeps the graph connected
# in standard deviations of a random edge's support
_LOWEST_STEP = 1.0
_HIGHEST_STEP = 4.0
_STEP_WIDTH = 0.25  # as a share of the threshold
_BINS = 256


def edge_trust(
    operators: Operators, eigensystem: Eigensystem, settings: DiffusionSettings, mapper: Mapper
) -> np.ndarray:
    """(listings,) weights up to 1: a soft step in the support that an edge gets from all other edges.

    Support is the edge's agreement with the diffused result, less what it adds to that by itself. For a
    random edge it scatters about 0, so the negative values measure the noise. The step lies where the
    supports split best into two groups, but never so high that a clearly supported edge loses weight.
    """
    # At long diffusion times, too few eigenvectors remain to reveal a wrong edge.
    settings = replace(settings, time=min(settings.time, 1))
    support = edge_agreement(operators.edges, embed(eigensystem, settings), mapper) - _self_agreement(
        operators, eigensystem
    )
    negative = support[support < 0]
    noise = float(np.sqrt(np.mean(negative**2))) if len(negative) else 0.0
    if noise == 0:
        return np.ones_like(support)
    step = float(np.clip(_best_split(support), _LOWEST_STEP * noise, _HIGHEST_STEP * noise))
    width = max(_STEP_WIDTH * step, noise / 2)
    return _LEAST_TRUST + (1 - _LEAST_TRUST) * (1 + np.tanh((support - step) / (2 * width))) / 2


def _self_agreement(operators: Operators, eigensystem: Eigensystem) -> np.ndarray:
    """(listings,) the agreement that an edge gives itself. Left in, it would keep a wrong edge trusted.

    An edge of strength s adds s g u(j) to u(i), and likewise to u(j). The response g(λ) of a node is taken
    as in a random matrix, where g = 1 / (λ - g v), v being the mean sum of squares of a row.
    """
    strengths = operators.strengths / operators.pattern.shares
    variance = (
        2 * np.sum(operators.strengths * strengths, dtype=np.float64) / np.count_nonzero(operators.degrees)
    )
    values = np.abs(np.concatenate([pairs.largest() for pairs in eigensystem.pairs.values()]))
    outside = np.maximum(values, 2 * np.sqrt(variance))  # of the random matrix's own spectrum
    responses = 2 / (outside + np.sqrt(np.maximum(outside**2 - 4 * variance, 0)))
    return 2 * float(np.average(responses, weights=values**2 + 1e-30)) * strengths


def _best_split(values: np.ndarray) -> float:
    """Otsu's threshold: the cut that leaves the least variance within the two groups."""
    counts, edges = np.histogram(values, _BINS, (values.min() - 1e-3, values.max() + 1e-3))
    below = np.cumsum(counts)[:-1] / len(values)
    moments = np.cumsum(counts * (edges[:-1] - np.average(edges[:-1], weights=counts)))[:-1]
    return float(edges[1 + np.argmax(moments**2 / np.maximum(below * (1 - below), 1e-12))])
