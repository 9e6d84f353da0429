"""Small graphs with a planted truth, and the paper's formulas written out densely to check against."""

import numpy as np
from scipy.spatial import KDTree

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.imaging.geometry import find_in_plane_angles_deg
from mfvdm_cli.simulation.truth import Orientations, wrap_deg


def graph_of(neighbors, angles_deg=0.0, mirrored=False, affinities=0.0):
    neighbors = np.asarray(neighbors, np.int32)
    return Graph(
        neighbors,
        np.full(neighbors.shape, mirrored, bool),
        np.full(neighbors.shape, angles_deg, np.float32),
        np.full(neighbors.shape, affinities, np.float32),
    )


def planted_views(count, width=12, *, mirrors=True, wrong=0.2, seed=0):
    """Each view's nearest views, with noisy angles and a share of random entries."""
    rng = np.random.default_rng(seed)
    truth = Orientations.uniform(count, rng)
    views = truth.points()
    distances, nearest = KDTree(np.r_[views, -views] if mirrors else views).query(views, width + 1)
    mirrored, neighbors = np.divmod(nearest[:, 1:], count)
    angles = find_in_plane_angles_deg(truth.frames[:, None], truth.frames[neighbors], mirrored.astype(bool))
    angles += rng.normal(0, 3, angles.shape)
    random = rng.random(angles.shape) < wrong
    neighbors[random] = rng.integers(0, count, random.sum())
    angles[random] = rng.uniform(-180, 180, random.sum())
    return graph_of(neighbors, angles, mirrored, -(distances[:, 1:] ** 2)), truth


def dense_operator(graph, frequency, weights=None, density=0.0):
    """S_k by plain loops. With mirrors, node n + i is the mirror image of node i."""
    count = len(graph.neighbors)
    size = 2 * count if graph.mirrored.any() else count
    sums = np.zeros((size, size), complex)
    totals = np.zeros((size, size))
    listings = np.zeros((size, size))
    for (node, rank), other in np.ndenumerate(graph.neighbors):
        weight = 1.0 if weights is None else weights[node, rank]
        if other < 0 or other == node or weight == 0:
            continue
        phase = np.exp(1j * frequency * np.radians(float(graph.angles_deg[node, rank])))
        other += count * graph.mirrored[node, rank]
        entries = [(node, other, phase)]
        if size > count:
            entries.append((node + count, (other + count) % size, phase.conjugate()))
        for row, column, value in entries:
            for place, entry in (((row, column), value), ((column, row), value.conjugate())):
                sums[place] += weight * entry
                totals[place] += weight
                listings[place] += 1
    matrix = sums / np.maximum(listings, 1)
    sizes = totals / np.maximum(listings, 1)
    for power in (density, 0.5):
        factors = sizes.sum(axis=1) ** -power
        matrix = matrix * np.outer(factors, factors)
        sizes = sizes * np.outer(factors, factors)
    return matrix


def dense_powers(graph, settings):
    """(frequencies, size, size): the truncated S_k^2t. Diffusion maps leave out the stationary vector."""
    powers = []
    for frequency, cutoff in zip(settings.frequencies, settings.cutoffs, strict=True):
        values, vectors = np.linalg.eigh(dense_operator(graph, frequency))
        kept = slice(-cutoff, -1 if settings.method == "dm" else None)
        powers.append(
            vectors[:, kept] * np.abs(values[kept]) ** (2 * settings.time) @ vectors[:, kept].conj().T
        )
    return np.array(powers)


def dense_affinities(graph, settings):
    """(n, size) normalised affinities, or plain ones over their mean diagonal."""
    powers = dense_powers(graph, settings)
    table = powers[0].real if settings.method == "dm" else (np.abs(powers) ** 2).sum(axis=0)
    own = (
        table.diagonal()
        if settings.affinity == "normalized"
        else np.full(len(table), table.diagonal().mean())
    )
    return (table / np.sqrt(np.outer(own, own)))[: len(graph.neighbors)]


def codes_of(graph):
    """(n, k) columns of `dense_affinities`."""
    return graph.neighbors + len(graph.neighbors) * graph.mirrored


def recall(found, wanted):
    """The share of one graph's neighbours that another has too."""
    return (codes_of(found)[:, :, None] == codes_of(wanted)[:, None]).any(axis=1).mean()


def angle_gap_deg(first, second):
    return np.abs(wrap_deg(np.asarray(first, float) - second))
