"""Families of templates: the views of one object.

Diffusion on the graph of like templates finds the *groups* that chains of near views connect. Groups that no
chain joins, as top and side views often are, form one family if their projections share common lines.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import connected_components

from mfvdm_cli.imaging.fourier import unit_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.steerable.clustering import squared_distances

FEWEST_MEMBERS = 3  # A template with fewer is mostly its prior.
NEIGHBORS = 6  # about the views that border on one
_DIFFUSION_STEPS = 16
_LOOSE_CUT = 0.04  # share of a side's edges that cross; halving the views of one object cuts over a tenth
# A squared distance that leaves a correlation of a half; times the usual one.
_UNRELATED = 1.0
_WIDE_GAP = 3
CLEAN_MEMBERS = 50  # With fewer, and fewer than usual, a template may be far off by its noise alone.
# over half a turn; along a line, for a feature as wide as the particle
_LINES = 48
_SAMPLES_PER_PERIOD = 2
_PARTNERS = 6  # templates whose lines stand for a group's
_LIKE_LINES = 0.15  # Views of one object mismatch by less, or by under twice as much as within a group.
_COMPOSITION_GAP = 6  # standard deviations; a continuum that is cut in two gives 3.5 at the most


class Families(NamedTuple):
    """Labels from 0 for M templates. A template that is not a molecule's has those of its likest."""

    molecules: np.ndarray
    compositions: np.ndarray  # They part the molecules further, as into full and empty capsids.


def find_families(mixture: Mixture, members: np.ndarray, radius_px: float) -> Families:
    """`members` (M,) counts the picks of each template, and is 0 for junk."""
    is_view = members >= FEWEST_MEMBERS
    if np.count_nonzero(is_view) < 2:
        return Families(*np.zeros((2, len(is_view)), int))
    distances = measure_shape_distances(mixture)
    views = np.flatnonzero(is_view)
    own = replace(mixture, templates=mixture.templates[views])
    among = distances[np.ix_(views, views)]
    pairs = np.column_stack([group_by_diffusion(among), _islands(among, members[views])])
    molecules = _joined_by_lines(own, np.unique(pairs, axis=0, return_inverse=True)[1].ravel(), radius_px)
    compositions = molecules.copy()
    for molecule in range(molecules.max() + 1):
        rows = np.flatnonzero(molecules == molecule)
        compositions[rows[_other_composition(own.templates[rows][:, own.basis.frequencies == 0].real)]] = (
            compositions.max() + 1
        )
    nearest = np.where(is_view, np.cumsum(is_view) - 1, distances[:, views].argmin(axis=1))
    return Families(molecules[nearest], compositions[nearest])


def measure_shape_distances(mixture: Mixture) -> np.ndarray:
    """(M, M) squared, between unit templates at their best rotation and mirror; infinite to itself."""
    distances = squared_distances(unit_rows(mixture.templates), mixture.basis.frequencies, mirrors=True)
    return (distances + distances.T) / 2 + np.diag(np.full(len(distances), np.inf))


def group_by_diffusion(distances: np.ndarray) -> np.ndarray:
    """(M,) labels. The tree of diffusion distances is cut wherever few of the graph's edges cross."""
    if len(distances) <= 2:
        return np.zeros(len(distances), int)
    nearest = np.sort(distances, axis=1)[:, : min(NEIGHBORS, len(distances) - 1)]
    scales = nearest.mean(axis=1) + 1e-6
    listed = distances <= nearest[:, -1:]
    edges = np.exp(-distances / np.minimum.outer(scales, scales)) * (1.0 * listed + listed.T) / 2
    edges += 0.05 * np.eye(len(edges))  # A template with no like then stays where it is.
    degrees = edges.sum(axis=1)
    values, vectors = np.linalg.eigh(edges / np.sqrt(np.outer(degrees, degrees)))
    places = unit_rows(vectors * ((1 + values) / 2) ** _DIFFUSION_STEPS)
    labels = np.zeros(len(edges), int)
    pending = [hierarchy.to_tree(hierarchy.linkage(places, "average"))]
    while pending:
        node = pending.pop()
        sides = [] if node.is_leaf() else [child.pre_order() for child in (node.left, node.right)]
        if sides and edges[np.ix_(*sides)].sum() < _LOOSE_CUT * min(degrees[side].sum() for side in sides):
            labels[sides[1]] = labels.max() + 1
            pending += [node.left, node.right]
    return labels


def _islands(distances: np.ndarray, members: np.ndarray) -> np.ndarray:
    """(M,) labels, above 0 for the templates that lie far from the bulk, and not because they are noisy.

    A rare molecule has too few templates to hold a diffusion among themselves.
    """
    usual = np.median(np.sort(distances, axis=1)[:, : min(NEIGHBORS // 2, len(distances) - 1)])
    parts = connected_components(distances <= min(_UNRELATED, _WIDE_GAP * usual))[1]
    is_clean = np.bincount(parts, members >= min(CLEAN_MEMBERS, np.median(members))) > 0
    return (parts + 1) * (is_clean[parts] & (parts != np.bincount(parts).argmax()))


def _joined_by_lines(mixture: Mixture, groups: np.ndarray, radius_px: float) -> np.ndarray:
    """(M,) labels. Groups merge a pair at a time, so that a small one cannot chain two molecules."""
    if not groups.any():
        return groups
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    partners = np.concatenate([rows[spread_rows(len(rows), _PARTNERS)] for rows in members])
    lines = measure_line_mismatches(mixture, radius_px, partners)
    shares = np.eye(len(members))[groups]
    medians = np.array(
        [
            [np.median(lines[np.ix_(rows, groups[partners] == g)]) for g in range(len(members))]
            for rows in members
        ]
    )
    while shares.shape[1] > 1:
        weights = np.eye(len(members))[groups].T @ shares / shares.sum(axis=0)  # (groups, families)
        between = weights.T @ (medians + medians.T) / 2 @ weights
        allowed = np.maximum(_LIKE_LINES, 2 * np.maximum.outer(np.diag(between), np.diag(between)))
        misfits = between / allowed + np.diag(np.full(len(between), np.inf))
        if misfits.min() >= 1:
            break
        kept, merged = np.unravel_index(misfits.argmin(), misfits.shape)
        shares[:, kept] += shares[:, merged]
        shares = np.delete(shares, merged, axis=1)
    return shares.argmax(axis=1)


def _other_composition(profiles: np.ndarray) -> np.ndarray:
    """(m,) bool: one of two distinct clusters among the (m, C) rotational averages of a family, if any."""
    if len(profiles) < 2 * _PARTNERS:
        return np.zeros(len(profiles), bool)
    centred = profiles - profiles.mean(axis=0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    side = along > 0
    for _ in range(5 * side.any()):
        side = along > (along[side].mean() + along[~side].mean()) / 2
    if min(side.sum(), (~side).sum()) < 2:
        return side & False
    gap = along[side].mean() - along[~side].mean()
    scatter = np.sqrt((along[side].var() + along[~side].var()) / 2)
    return side & (gap > _COMPOSITION_GAP * scatter)


def measure_line_mismatches(mixture: Mixture, radius_px: float, partners: np.ndarray) -> np.ndarray:
    """(M, P) one minus the correlation of each template with each partner along their best common line.

    Any two projections of one rigid object agree on one central line of their Fourier transforms.
    """
    basis = mixture.basis
    rings = np.arange(1, basis.band + 1, basis.box / (2 * radius_px * _SAMPLES_PER_PERIOD))
    y, x = np.indices((basis.box,) * 2) - basis.box // 2
    inside = np.hypot(x, y) < radius_px + 4
    turns = np.exp(1j * np.pi * np.arange(_LINES) / _LINES)
    along_px = (turns[:, None].conj() * (x + 1j * y)[inside]).real.astype(np.float32)
    pixels = basis.disc.images(basis.evaluate(mixture.templates))[:, inside]
    phases = [np.outer(np.float32(2 * np.pi / basis.box * rings), line) for line in along_px]
    lines = np.stack([pixels @ np.cos(p).T + 1j * (pixels @ np.sin(p).T) for p in phases], axis=1) * np.sqrt(
        rings
    )
    lines = unit_rows(lines.reshape(-1, len(rings))).astype(np.complex64).reshape(lines.shape)
    own = lines.reshape(-1, len(rings)).view(np.float32)
    best = np.empty((len(lines), len(partners)))
    for column, partner in enumerate(lines[partners]):
        both_ways = np.vstack([partner, partner.conj()]).view(np.float32)
        best[:, column] = (own @ both_ways.T).reshape(len(lines), -1).max(axis=1)
    return 1 - best
