"""Where templates come from: random groups of images, neighbourhoods of a graph, and splits of templates.

See step 2 of "Refinement", and "Cross-validation", in docs/method.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.parallel import Mapper, map_blocks, serial_map
from mfvdm_cli.steerable.clustering import choose_medoids, compute_squared_distances
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.rotation import invert_angles
from mfvdm_cli.steerable.search import Neighbors, average_with_neighbors

# A seed is an image together with at least and at most so many of its neighbours.
_FEWEST_SEED_NEIGHBORS = 3
MOST_SEED_NEIGHBORS = 50
_CANDIDATES_PER_SEED = 6
# The noise variance that is left in a neighbourhood's mean. It is high, as the neighbours align their noise.
_NEIGHBORHOOD_NOISE = 0.2
# A template is redundant if its worth is under this share of the mean number of members. Members that are
# sure of their template count several times in its worth, so rare views stay.
_REDUNDANT_SHARE = 0.6
# No image is taken to need its template with more than this probability.
_HIGHEST_PROBABILITY = 0.99
# After a split, each half keeps this share of the other's folds, so that a template that is split often
# still has some members.
_LEFTOVER_SHARE = 0.05
_IMAGES_PER_TASK = 4096


class Split(NamedTuple):
    """The numbers of two templates. The child loses its members, and restarts with half of the parent's."""

    parent: int
    child: int


class Seeds(NamedTuple):
    """The images that start some templates, and their poses on them. An image may appear more than once."""

    rows: np.ndarray
    matches: Matches


def seed_from_neighborhoods(graph: Neighbors, centres: np.ndarray, origins_px: np.ndarray) -> Seeds:
    """Seed template m with the image `centres[m]` and its neighbours, aligned as the graph says.

    `origins_px` holds the (n, 2) origins of all images of the graph.
    """
    # The centre itself goes in the first column, with no mirror and no rotation.
    rows = np.column_stack([centres, graph.rows[centres]])
    mirrored = np.pad(graph.mirrored[centres], ((0, 0), (1, 0)))
    angles_rad = np.pad(graph.angles_rad[centres], ((0, 0), (1, 0)))
    # The graph lays a neighbour on the centre, whereas a pose lays the template on the image.
    angles_rad = invert_angles(mirrored, angles_rad)
    is_listed = rows >= 0
    templates = np.nonzero(is_listed)[0]
    rows = rows[is_listed]
    return Seeds(
        rows, Matches.certain(templates, mirrored[is_listed], angles_rad[is_listed], origins_px[rows])
    )


def draw_seed_candidates(images: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the rows, out of so many images, among whose neighbourhoods `count` seeds will be chosen."""
    return rng.choice(images, min(images, _CANDIDATES_PER_SEED * count), replace=False)


def choose_covering_seeds(
    graph: Neighbors,
    spectra: Spectra,
    origins_px: np.ndarray,
    pca: Pca,
    numbers: np.ndarray,
    rng: np.random.Generator,
    mapper: Mapper,
    candidates: np.ndarray | None = None,
) -> Seeds:
    """Seed the templates with these `numbers` from neighbourhoods that together cover all views.

    The neighbourhood of each candidate image is averaged, and the medoids of those averages are chosen. The
    `candidates` are drawn at random unless they are given.
    """
    n = len(spectra)
    count = len(numbers)
    frequencies = pca.basis.frequencies
    graph = graph.first(int(np.clip(n / count, _FEWEST_SEED_NEIGHBORS, MOST_SEED_NEIGHBORS)))
    if candidates is None:
        candidates = draw_seed_candidates(n, count, rng)
    coefficients = expand_all(pca.basis, spectra, origins_px, mapper)
    means = average_with_neighbors(coefficients, frequencies, candidates, graph.of(candidates))
    # Components with less signal than the remaining noise count for less.
    means *= np.minimum(pca.variances / _NEIGHBORHOOD_NOISE, 1)
    distances = compute_squared_distances(means, frequencies, mirrors=True, mapper=mapper)
    rows, matches = seed_from_neighborhoods(graph, candidates[choose_medoids(distances, count)], origins_px)
    return Seeds(rows, replace(matches, templates=numbers[matches.templates].astype(np.int16)))


def deal_at_random(
    count: int, picks_px: np.ndarray, psi_deg: np.ndarray | None, rng: np.random.Generator
) -> Matches:
    """Deal the images evenly to `count` templates, as they were picked. This assumes nothing of the molecule.

    If helical segments come with (n,) prior angles `psi_deg`, these lay them all along x.
    """
    n = len(picks_px)
    angles_rad = np.zeros(n) if psi_deg is None else -np.radians(psi_deg)
    return Matches.certain(rng.permutation(n) % count, np.zeros(n, bool), angles_rad, picks_px)


def measure_worths(matches: Matches, count: int) -> np.ndarray:
    """Estimate the evidence, in nats, that would be lost without each of `count` templates.

    It is about the number of members where they have other choices, and several times that for a rare view.
    """
    same_template = matches.templates[:, :, None] == matches.templates[:, None]
    template_probabilities = np.einsum("nst,nt->ns", same_template, matches.votes)
    image_losses = -np.log1p(-np.minimum(template_probabilities, _HIGHEST_PROBABILITY))
    # An image's loss is shared among its poses on that template, so that it counts only once.
    pose_losses = image_losses * matches.votes / np.maximum(template_probabilities, 1e-30)
    return np.bincount(matches.templates.ravel(), pose_losses.ravel(), count)


def drop_votes(matches: Matches, dropped: np.ndarray) -> Matches:
    """Return the matches with no votes for the templates that have the (M,) flag `dropped`.

    The other votes stay as they are, so an image's probability of being a particle falls by what it loses.
    """
    kept_weights = matches.weights * ~dropped[matches.templates]
    kinds = matches.kinds.copy()
    kinds[:, PARTICLE] *= np.sum(kept_weights, axis=1)
    # An image that loses all its poses keeps their weights, which then count for nothing.
    kept_weights += 1e-25 * matches.weights + 1e-36
    return replace(matches, weights=kept_weights / kept_weights.sum(axis=1, keepdims=True), kinds=kinds)


def plan_rebalancing(matches: Matches, energies: np.ndarray, mapper: Mapper = serial_map) -> list[Split]:
    """Plan for each redundant template to start again, as half of one that probably mixes several views.

    Such a template has many members, or members that fit it poorly, as rare views do that must share one. A
    template with less than the median of the (M,) `energies` counts for less, since empty ice has no views.
    """
    count = len(energies)

    def sum_block(rows: slice) -> list[np.ndarray]:
        block = matches[rows]
        return [block.members(count), block.sum_log_ratios(count), measure_worths(block, count)]

    members, summed_log_ratios, worths = np.sum(
        map_blocks(mapper, sum_block, len(matches), _IMAGES_PER_TASK), axis=0
    )
    mean_log_ratios = np.maximum(summed_log_ratios / (members + 1), 1)
    poorness_of_fit = np.maximum(matches.typical_log_ratio / mean_log_ratios, 1)
    relative_energies = np.minimum(energies / max(np.median(energies), 1e-30), 1)
    needs = members * poorness_of_fit * np.sqrt(relative_energies)
    is_redundant = (worths < _REDUNDANT_SHARE * members.mean()) & (needs <= np.median(needs))
    return plan_splits(is_redundant, needs)


def plan_splits(is_freed: np.ndarray, sizes: np.ndarray) -> list[Split]:
    """Plan for each freed template in turn to take half of whichever is then largest. Arrays are (M,)."""
    sizes = sizes * ~is_freed
    splits = []
    for child in np.flatnonzero(is_freed).tolist():
        parent = int(sizes.argmax())
        splits.append(Split(parent, child))
        sizes[[parent, child]] = sizes[parent] / 2
    return splits


def split_matches(matches: Matches, splits: list[Split], rng: np.random.Generator) -> Matches:
    """Carry out the splits on the matches: each child loses its members, and takes half of its parent's."""
    if not splits:
        return matches
    templates = matches.templates.copy()
    for parent, child in splits:
        is_moved = rng.random((len(templates), 1)) < 0.5
        templates[(templates == parent) & is_moved] = child
    children = [split.child for split in splits]
    is_child = np.isin(np.arange(int(matches.templates.max()) + 1), children)
    return replace(drop_votes(matches, is_child), templates=templates)


def split_sums(
    folds: tuple[Statistics, ...], splits: list[Split], rng: np.random.Generator
) -> tuple[Statistics, ...]:
    """Carry out the splits on the sums of the folds, without reading any image.

    The folds are random parts of a template's members, so parent and child each take every other fold.
    """
    count = len(folds[0].members)
    members = np.array([fold.members for fold in folds])
    # In each fold, template m gets the share `shares[fold, m, j]` of what template j has now.
    shares = np.tile(np.eye(count, dtype=np.float32), (len(folds), 1, 1))
    for parent, child in splits:
        # The folds are dealt in the rough order of their size, so that the two halves come out about equal.
        parent_members = np.sum(shares[:, parent] * members, axis=1)
        largest_first = np.argsort(-parent_members * rng.uniform(0.8, 1.2, len(folds)))
        goes_to_child = np.argsort(largest_first) % 2 == 1
        child_shares = np.where(goes_to_child, 1 - _LEFTOVER_SHARE, _LEFTOVER_SHARE)[:, None]
        to_child = child_shares * shares[:, parent]
        to_parent = (1 - child_shares) * shares[:, parent]
        shares[:, child] = to_child
        shares[:, parent] = to_parent
    return tuple(fold.share_out(fold_shares) for fold, fold_shares in zip(folds, shares, strict=True))
