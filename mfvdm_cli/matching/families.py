"""Sorting the templates into families, each of which holds the views of one object.

Diffusion on the graph of similar templates finds the *groups* that chains of nearby views connect. Groups
that no chain joins, as is common for top and side views, form one family if their projections share common
lines. Filaments are compared by sliding them along each other. See "Families" in docs/method.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.sparse.csgraph import connected_components

from mfvdm_cli.imaging.fourier import compute_pixel_radii, normalise_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.sliding import measure_sliding_mismatches
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.clustering import compute_squared_distances

# A template with fewer members than this is mostly its prior.
FEWEST_MEMBERS = 3
# A template with fewer members than this, and fewer than usual, may be far from others by its noise alone.
CLEAN_MEMBERS = 50
# About the number of views that border on one.
NEIGHBORS = 6

_DIFFUSION_STEPS = 16
# The weight of a template's edge to itself. With it, a template that resembles no other stays where it is.
_SELF_WEIGHT = 0.05
# The graph is cut where under this share of a side's edges cross. Halving one object's views cuts over 0.1.
_LOOSE_CUT = 0.04
# Templates are far apart beyond this squared distance, which leaves a correlation of a half, or beyond this
# multiple of the usual distance between neighbours.
UNRELATED_DISTANCE = 1.0
_WIDE_GAP = 3

# Common lines are searched among so many lines over half a turn.
_LINES = 48
# A line has this many samples for each period of a feature that is as wide as the particle.
_SAMPLES_PER_PERIOD = 2
# The lines take in what lies up to this far outside the particle.
_MARGIN_PX = 4
# The lines of so many templates stand for those of their group.
_REPRESENTATIVES = 6
# The common lines of two views of one object mismatch by less than this, or else by less than twice as much
# as within a group.
_SAME_OBJECT_MISMATCH = 0.15

# So many templates of filaments are slid along each other, and each is joined to the second number of them.
# The views of a form make a loop, which is thinner than the sphere of a particle's views, and needs more
# edges to hold together.
_COMPARED_SEGMENTS = 100
_SLIDING_NEIGHBORS = 12
# Segments that mismatch by less than this differ too little to be called two forms.
_SAME_FORM_MISMATCH = 0.1

# A family needs so many templates to be tested for two compositions.
_FEWEST_FOR_COMPOSITIONS = 12
# Two compositions lie this many standard deviations apart. A continuum that is cut in two gives up to 3.5.
COMPOSITION_GAP = 6
_TWO_MEANS_STEPS = 5


class Families(NamedTuple):
    """Two (M,) labels of the templates, from 0. Junk has the labels of the most similar accepted template."""

    molecules: np.ndarray
    compositions: np.ndarray  # These divide the molecules further, as into full and empty capsids.


def find_families(
    mixture: Mixture,
    members: np.ndarray,
    radius_px: float,
    probabilities: np.ndarray | None = None,
    *,
    filament: bool = False,
) -> Families:
    """Label each template with its molecule and its composition.

    `members` counts the (M,) picks of each template, and must be 0 for junk. If the templates' (M,)
    `probabilities` of showing a molecule are given, a group that is probably junk founds no family.
    """
    is_view = members >= FEWEST_MEMBERS
    if np.count_nonzero(is_view) < 2:
        return Families(np.zeros(len(members), int), np.zeros(len(members), int))
    views = np.flatnonzero(is_view)
    views_only = replace(mixture, templates=mixture.templates[views])
    distances = measure_shape_distances(mixture)
    view_distances = distances[np.ix_(views, views)]

    if filament:
        molecules = _find_filament_forms(views_only, view_distances, radius_px)
    else:
        # Two templates share a group only if both ways of dividing them keep them together.
        label_pairs = np.column_stack(
            [group_by_diffusion(view_distances), _label_islands(view_distances, members[views])]
        )
        groups = np.unique(label_pairs, axis=0, return_inverse=True)[1].ravel()
        molecules = _merge_by_common_lines(views_only, groups, radius_px)
    compositions = molecules.copy()
    for molecule in range(molecules.max() + 1):
        rows = np.flatnonzero(molecules == molecule)
        profiles = views_only.templates[rows][:, mixture.basis.frequencies == 0].real
        compositions[rows[_find_second_composition(profiles)]] = compositions.max() + 1

    if probabilities is not None:
        # Such a group stays a composition of its own, so that it does not blur its family's classes.
        molecules = _absorb_doubtful_families(molecules, members[views], probabilities[views], view_distances)

    indices_among_views = np.cumsum(is_view) - 1
    nearest_views = np.where(is_view, indices_among_views, distances[:, views].argmin(axis=1))
    return Families(molecules[nearest_views], compositions[nearest_views])


def measure_shape_distances(mixture: Mixture) -> np.ndarray:
    """Return the (M, M) squared distances between templates of unit length, at the best rotation and mirror.

    The distance from a template to itself is infinite, so that it is never its own neighbour.
    """
    distances = compute_squared_distances(
        normalise_rows(mixture.templates), mixture.basis.frequencies, mirrors=True
    )
    return (distances + distances.T) / 2 + np.diag(np.full(len(distances), np.inf))


def group_by_diffusion(distances: np.ndarray, neighbors: int = NEIGHBORS) -> np.ndarray:
    """Label the groups of templates that chains of neighbours connect, from their (M, M) shape distances.

    The templates are clustered into a tree by their diffusion distances. That tree is cut, from its root
    down, for as long as few of the graph's edges cross between two branches.
    """
    labels = np.zeros(len(distances), int)
    if len(distances) <= 2:
        return labels
    edges = _weigh_edges(distances, neighbors)
    degrees = edges.sum(axis=1)
    eigenvalues, eigenvectors = np.linalg.eigh(edges / np.sqrt(np.outer(degrees, degrees)))
    lazy_eigenvalues = (1 + eigenvalues) / 2  # Those of a walk that stays in place half of the time.
    embedding = normalise_rows(eigenvectors * lazy_eigenvalues**_DIFFUSION_STEPS)

    pending = [hierarchy.to_tree(hierarchy.linkage(embedding, "average"))]
    while pending:
        node = pending.pop()
        if node.is_leaf():
            continue
        left = node.left.pre_order()
        right = node.right.pre_order()
        crossing_weight = edges[np.ix_(left, right)].sum()
        if crossing_weight < _LOOSE_CUT * min(degrees[left].sum(), degrees[right].sum()):
            labels[right] = labels.max() + 1
            pending += [node.left, node.right]
    return labels


def _weigh_edges(distances: np.ndarray, neighbors: int) -> np.ndarray:
    """Return the symmetric (M, M) weights of the graph that joins each template to its nearest others."""
    nearest = np.sort(distances, axis=1)[:, : min(neighbors, len(distances) - 1)]
    scales = nearest.mean(axis=1) + 1e-6
    is_listed = distances <= nearest[:, -1:]
    # An edge that only one of its ends lists counts half.
    listings = is_listed.astype(float) + is_listed.T
    edges = np.exp(-distances / np.minimum.outer(scales, scales)) * listings / 2
    return edges + _SELF_WEIGHT * np.eye(len(edges))


def _find_filament_forms(mixture: Mixture, distances: np.ndarray, radius_px: float) -> np.ndarray:
    """Label each of a filament's M templates with its form, given their (M, M) shape distances.

    Common lines tell nothing here, since all side views of all filaments share the line along the axis.
    """
    compared = spread_rows(len(distances), _COMPARED_SEGMENTS)
    mismatches = measure_sliding_mismatches(
        replace(mixture, templates=mixture.templates[compared]), radius_px
    )
    groups = group_by_diffusion(mismatches, _SLIDING_NEIGHBORS)

    # A group joins another in which most of its templates find a close match.
    rows_by_group = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    nearest_in_groups = np.column_stack([mismatches[:, rows].min(axis=1) for rows in rows_by_group])
    typical_mismatches = np.array([np.median(nearest_in_groups[rows], axis=0) for rows in rows_by_group])
    forms = connected_components(typical_mismatches < _SAME_FORM_MISMATCH, directed=False)[1][groups]

    labels = forms[distances[:, compared].argmin(axis=1)]
    labels[compared] = forms
    return labels


def _label_islands(distances: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Label the clusters of templates that lie far from the bulk, and not just because they are noisy.

    All other templates get the label 0. This finds a rare molecule, which has too few templates to hold a
    diffusion among themselves.
    """
    nearest = np.sort(distances, axis=1)[:, : min(NEIGHBORS // 2, len(distances) - 1)]
    is_linked = distances <= min(UNRELATED_DISTANCE, _WIDE_GAP * np.median(nearest))
    clusters = connected_components(is_linked)[1]
    is_clean = members >= min(CLEAN_MEMBERS, np.median(members))
    has_clean_template = np.bincount(clusters, is_clean) > 0
    bulk = np.bincount(clusters).argmax()
    is_island = has_clean_template[clusters] & (clusters != bulk)
    return np.where(is_island, clusters + 1, 0)


def _merge_by_common_lines(mixture: Mixture, groups: np.ndarray, radius_px: float) -> np.ndarray:
    """Merge the (M,) groups whose projections share common lines, and return each template's family.

    They merge one pair at a time, by mean mismatch, so that a small group cannot chain two molecules.
    """
    if not groups.any():
        return groups
    group_mismatches = _measure_group_mismatches(mixture, groups, radius_px)
    in_group = np.eye(len(group_mismatches))[groups]  # (M, groups), 1 where a template belongs.
    in_family = in_group.copy()  # (M, families), likewise.
    while in_family.shape[1] > 1:
        group_shares = in_group.T @ in_family / in_family.sum(axis=0)  # (groups, families)
        mismatches = group_shares.T @ (group_mismatches + group_mismatches.T) / 2 @ group_shares
        within = np.diag(mismatches)
        allowed = np.maximum(_SAME_OBJECT_MISMATCH, 2 * np.maximum.outer(within, within))
        relative_mismatches = mismatches / allowed + np.diag(np.full(len(mismatches), np.inf))
        if relative_mismatches.min() >= 1:
            break
        kept, merged = np.unravel_index(relative_mismatches.argmin(), relative_mismatches.shape)
        in_family[:, kept] += in_family[:, merged]
        in_family = np.delete(in_family, merged, axis=1)
    return in_family.argmax(axis=1)


def _absorb_doubtful_families(
    families: np.ndarray, members: np.ndarray, probabilities: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """Let each family whose picks are more likely junk than molecules join the most similar of the others.

    Such picks are kept for doubt, which is no reason to announce a further molecule. All arrays have a row
    for each of M templates, and the result holds their new families.
    """
    family_probabilities = np.bincount(families, members * probabilities) / np.bincount(families, members)
    is_molecule = family_probabilities >= 0.5
    is_molecule[family_probabilities.argmax()] = True
    hosts = np.flatnonzero(is_molecule[families])
    joined = families.copy()
    for family in np.flatnonzero(~is_molecule):
        is_member = families == family
        nearest_host = hosts[distances[np.ix_(is_member, hosts)].min(axis=0).argmin()]
        joined[is_member] = families[nearest_host]
    return np.unique(joined, return_inverse=True)[1]


def _measure_group_mismatches(mixture: Mixture, groups: np.ndarray, radius_px: float) -> np.ndarray:
    """Return the median mismatch of common lines between each group's templates and each group's few."""
    rows_by_group = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    representatives = np.concatenate(
        [rows[spread_rows(len(rows), _REPRESENTATIVES)] for rows in rows_by_group]
    )
    mismatches = measure_line_mismatches(mixture, radius_px, representatives)
    medians = np.empty((len(rows_by_group), len(rows_by_group)))
    for group, rows in enumerate(rows_by_group):
        for other in range(len(rows_by_group)):
            medians[group, other] = np.median(mismatches[np.ix_(rows, groups[representatives] == other)])
    return medians


def _find_second_composition(profiles: np.ndarray) -> np.ndarray:
    """Flag one of two distinct clusters among a family's (m, C) rotational averages, if there are two."""
    none = np.zeros(len(profiles), bool)
    if len(profiles) < _FEWEST_FOR_COMPOSITIONS:
        return none
    centred = profiles - profiles.mean(axis=0)
    principal_axis = np.linalg.svd(centred, full_matrices=False)[2][0]
    positions = centred @ principal_axis
    is_upper = positions > 0
    if not is_upper.any():
        return none
    for _ in range(_TWO_MEANS_STEPS):
        is_upper = positions > (positions[is_upper].mean() + positions[~is_upper].mean()) / 2

    upper = positions[is_upper]
    lower = positions[~is_upper]
    if min(len(upper), len(lower)) < 2:
        return none
    scatter = np.sqrt((upper.var() + lower.var()) / 2)
    is_distinct = upper.mean() - lower.mean() > COMPOSITION_GAP * scatter
    return is_upper if is_distinct else none


def measure_line_mismatches(mixture: Mixture, radius_px: float, partners: np.ndarray) -> np.ndarray:
    """Compare every template with each of the templates `partners`, along their best common line.

    Any two projections of one rigid object agree on one central line of their Fourier transforms. Returns one
    minus that correlation, as (M, partners).
    """
    lines = _sample_central_lines(mixture, radius_px)
    all_lines = lines.reshape(-1, lines.shape[2]).view(np.float32)
    correlations = np.empty((len(lines), len(partners)))
    for column, partner_lines in enumerate(lines[partners]):
        # Conjugating a line reverses its direction, which supplies the other half of the turn.
        both_ways = np.vstack([partner_lines, partner_lines.conj()]).view(np.float32)
        correlations[:, column] = (all_lines @ both_ways.T).reshape(len(lines), -1).max(axis=1)
    return 1 - correlations


def _sample_central_lines(mixture: Mixture, radius_px: float) -> np.ndarray:
    """Return each template's Fourier transform along central lines of unit length: (M, lines, samples).

    Each line is brought onto the x axis by rotating the template. Only the real parts of its coefficients
    show on that axis, since the imaginary parts change sign under a mirror.
    """
    basis = mixture.basis
    angles_rad = np.pi * np.arange(_LINES) / _LINES
    phases_rad = np.outer(angles_rad, basis.frequencies).astype(np.float32)
    templates = mixture.templates[:, None]
    real_parts = templates.real * np.cos(phases_rad) - templates.imag * np.sin(phases_rad)
    responses = _transform_functions_along_x(basis, radius_px)
    lines = real_parts.reshape(-1, len(responses)).astype(np.float32, copy=False) @ responses.view(np.float32)
    return normalise_rows(lines.view(np.complex64)).reshape(len(templates), _LINES, -1)


def _transform_functions_along_x(basis: Basis, radius_px: float) -> np.ndarray:
    """Return the (C, samples) Fourier transform of each basis function along the x axis."""
    box = basis.box
    functions = basis.disc.images(basis.evaluate(np.eye(len(basis.frequencies), dtype=np.complex64)))
    is_inside = compute_pixel_radii(box) < radius_px + _MARGIN_PX
    # A central line of the Fourier transform is the transform of the projection onto that line.
    projections = (functions * is_inside).sum(axis=1)
    rings = np.arange(1, basis.band + 1, box / (2 * radius_px * _SAMPLES_PER_PERIOD))
    waves = np.exp(2j * np.pi / box * np.outer(np.arange(box) - box // 2, rings))
    # Each sample's power counts in proportion to the circumference of its ring.
    return (projections @ waves * np.sqrt(rings)).astype(np.complex64)
