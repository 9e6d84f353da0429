"""Where templates come from: chance, the neighbourhoods of a graph, and the halves of large templates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics
from mfvdm_cli.parallel import Mapper, for_blocks, serial_map
from mfvdm_cli.steerable.clustering import medoids, squared_distances
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.rotation import inverse_angles
from mfvdm_cli.steerable.search import Neighbors, neighbor_means

_ROWS = 4096  # for one thread at a time
_CANDIDATES_PER_SEED = 6
MOST_SEED_NEIGHBORS = 50
_SEED_MEMBERS = 3, MOST_SEED_NEIGHBORS  # fewest and most
_MEAN_NOISE = 0.2  # variance left in a neighbourhood's mean, which has partly aligned its own noise
_STARVED = 0.6  # of an even share of the particles; sure members count several times, so rare views stay
_SUREST = 0.99  # no image is taken to need its template by more than these odds
_TWIN_SHARE = 0.05  # of the other twin's folds, so that a template that is split often keeps some members


class Split(NamedTuple):
    """Two templates: the child starts again with half of the parent's members."""

    parent: int
    child: int


class Seeds(NamedTuple):
    """Images that start templates. One image can be among them more than once."""

    rows: np.ndarray
    matches: Matches


def neighborhoods(graph: Neighbors, centres: np.ndarray, origins_px: np.ndarray) -> Seeds:
    """Template m is made of node `centres[m]` and its neighbours."""
    rows = np.column_stack([centres, graph.rows[centres]])
    mirrored, angles_rad = (np.pad(part[centres], ((0, 0), (1, 0))) for part in graph[1:3])
    listed = rows >= 0
    angles_rad = inverse_angles(mirrored, angles_rad)
    poses = np.nonzero(listed)[0], mirrored[listed], angles_rad[listed], origins_px[rows[listed]]
    return Seeds(rows[listed], Matches.certain(*poses))


def draw_seed_candidates(images: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """The nodes among whose neighbourhoods `count` seeds are chosen."""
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
    """Neighbourhoods for the templates with these `numbers`, whose averages lie near to all the others'."""
    n = len(spectra)
    count = len(numbers)
    frequencies = pca.basis.frequencies
    graph = graph.first(int(np.clip(n / count, *_SEED_MEMBERS)))
    candidates = draw_seed_candidates(n, count, rng) if candidates is None else candidates
    coefficients = expand_all(pca.basis, spectra, origins_px, mapper)
    means = neighbor_means(coefficients, frequencies, candidates, graph.of(candidates))
    means *= np.minimum(pca.variances / _MEAN_NOISE, 1)
    centres = candidates[medoids(squared_distances(means, frequencies, True, mapper), count)]
    rows, matches = neighborhoods(graph, centres, origins_px)
    return Seeds(rows, replace(matches, templates=numbers[matches.templates].astype(np.int16)))


def deal_at_random(
    count: int, picks_px: np.ndarray, psi_deg: np.ndarray | None, rng: np.random.Generator
) -> Matches:
    """Images dealt to templates as they were picked: a start that assumes nothing of the molecule.

    The (n,) `psi_deg` of helical segments lay them all along x.
    """
    n = len(picks_px)
    angles_rad = np.zeros(n) if psi_deg is None else -np.radians(psi_deg)
    return Matches.certain(rng.permutation(n) % count, np.zeros(n, bool), angles_rad, picks_px)


def measure_worths(matches: Matches, count: int) -> np.ndarray:
    """(count,) the evidence that would be lost without each template.

    It is about the number of members where they have other choices, and several times that for a rare view.
    """
    same = matches.templates[:, :, None] == matches.templates[:, None]
    shares = np.einsum("nst,nt->ns", same, matches.votes)
    losses = -np.log1p(-np.minimum(shares, _SUREST)) * matches.votes / np.maximum(shares, 1e-30)
    return np.bincount(matches.templates.ravel(), losses.ravel(), count)


def without(matches: Matches, dropped: np.ndarray) -> Matches:
    """The matches with no votes for the (M,) `dropped` templates."""
    kept = ~dropped[matches.templates]
    kinds = matches.kinds.copy()
    kinds[:, PARTICLE] *= np.sum(matches.weights * kept, axis=1)
    weights = matches.weights * kept + 1e-30
    return replace(matches, weights=weights / weights.sum(axis=1, keepdims=True), kinds=kinds)


def plan_rebalancing(matches: Matches, energies: np.ndarray, mapper: Mapper = serial_map) -> list[Split]:
    """Templates that nothing needs start again, each with half of the members of one that has views to part.

    That one has many members, or members that fit it poorly, as rare views do that must share a template.
    Templates with less than the usual of the (M,) `energies` count for less: empty ice has no views.
    """
    count = len(energies)

    def sums(rows: slice) -> list[np.ndarray]:
        some = matches[rows]
        log_ratios = np.bincount(
            some.templates.ravel(), (some.votes * some.log_ratios[:, None]).ravel(), count
        )
        return [some.members(count), log_ratios, measure_worths(some, count)]

    members, log_ratios, worth = np.sum(for_blocks(mapper, sums, len(matches), _ROWS), axis=0)
    misfits = np.maximum(matches.typical_log_ratio / np.maximum(log_ratios / (members + 1), 1), 1)
    needs = members * misfits * np.sqrt(np.minimum(energies / max(np.median(energies), 1e-30), 1))
    starved = (worth < _STARVED * members.mean()) & (needs <= np.median(needs))
    return plan_splits(starved, needs)


def plan_splits(freed: np.ndarray, sizes: np.ndarray) -> list[Split]:
    """Each of the (M,) `freed` templates takes half of the largest other, by (M,) `sizes`."""
    sizes = sizes * ~freed
    splits = []
    for child in np.flatnonzero(freed).tolist():
        splits.append(Split(parent := int(sizes.argmax()), child))
        sizes[[parent, child]] = sizes[parent] / 2
    return splits


def split_matches(matches: Matches, splits: list[Split], rng: np.random.Generator) -> Matches:
    """Each child loses its members, and takes a random half of its parent's."""
    if not splits:
        return matches
    templates = matches.templates.copy()
    freed = np.zeros(matches.templates.max() + 1, bool)
    for parent, child in splits:
        templates[(templates == parent) & (rng.random((len(templates), 1)) < 0.5)] = child
        freed[child : child + 1] = True
    return replace(without(matches, freed), templates=templates)


def split_sums(
    folds: tuple[Statistics, ...], splits: list[Split], rng: np.random.Generator
) -> tuple[Statistics, ...]:
    """As `restarted`, with no image read: folds are random parts of the members, so each twin gets half."""
    shares = np.tile(np.eye(len(folds[0].members), dtype=np.float32), (len(folds), 1, 1))
    members = np.array([fold.members for fold in folds])
    for parent, child in splits:
        order = np.argsort(-np.sum(shares[:, parent] * members, axis=1) * rng.uniform(0.8, 1.2, len(folds)))
        given = np.where(np.argsort(order) % 2, 1 - _TWIN_SHARE, _TWIN_SHARE)[:, None]
        shares[:, child], shares[:, parent] = given * shares[:, parent], (1 - given) * shares[:, parent]
    return tuple(fold.share_out(own) for fold, own in zip(folds, shares, strict=True))
