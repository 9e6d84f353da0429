"""Learning templates and poses in turn, with no image ever matched against an average that holds it.

The images are dealt into folds. Each fold is matched against templates made from the other folds and then
renews its share of them, so the evidence is that of held-out data and cannot rise by fitting noise.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.likelihood import Search
from mfvdm_cli.matching.mixture import (
    Matches,
    Mixture,
    Statistics,
    fit_mixture,
    signal_variances,
    sufficient_statistics,
)
from mfvdm_cli.matching.recentring import recentred
from mfvdm_cli.parallel import Mapper, even_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.clustering import medoids, squared_distances
from mfvdm_cli.steerable.pca import Pca, expand_all
from mfvdm_cli.steerable.rotation import inverse_angles
from mfvdm_cli.steerable.search import Neighbors, neighbor_means

_FOLDS = 4
_BATCH = 320
_MOST_COMPONENTS = 256
_FAINTEST_SIGNAL = 0.005  # variance against the noise's; weaker components cost time and tell nothing
_BAND_GROWTH = 6  # rings by which the basis may widen from one pass to the next
_MOST_TEMPLATES = 160
_MEMBERS_TIMES_STRENGTH = 1500
_MOST_PASSES = 4
_SETTLED_GAIN = 0.03  # of evidence in one pass, over a particle's typical fit
_SETTLED_JUMPS = 0.02  # share of particles that the wide search moved


@dataclass(frozen=True)
class Model:
    """A basis, and the sufficient statistics of each fold in it."""

    basis: Basis
    statistics: list[Statistics]

    def mixture(self, without_fold: int | None = None) -> Mixture:
        others = (part for fold, part in enumerate(self.statistics) if fold != without_fold)
        return fit_mixture(self.basis, reduce(operator.add, others))


@dataclass(frozen=True)
class Round:
    matches: Matches
    band: int  # the last ring that the templates reached
    evidence: np.ndarray  # (passes,) mean log odds of an image against pure noise


def template_count(images: int, pca: Pca) -> int:
    """As many templates as leave each enough members to be clean: fewer members the stronger the signal."""
    strength = float(pca.basis.freedoms @ np.minimum(pca.variances, 3))
    count = images / np.clip(_MEMBERS_TIMES_STRENGTH / max(strength, 1e-6), 8, 75)
    if count < 12:  # a small set must still keep its views apart
        return int(np.clip(images // 8, 1, 16))
    return int(np.clip(round(count / 16) * 16, 16, _MOST_TEMPLATES))  # whole vectors of the search


def statistics_of_batch(basis: Basis, count: int, batch: tuple[Spectra, Matches, np.ndarray]) -> Statistics:
    spectra, matches, picks_px = batch
    values, ctf_power = spectra.read(len(basis.functions))
    return sufficient_statistics(
        basis, count, basis.expand(values, matches.origins_px), ctf_power, matches, picks_px
    )


def _match_batch(
    search: Search, batch: tuple[Spectra, np.ndarray, np.ndarray]
) -> tuple[Matches, Statistics, int]:
    spectra, origins_px, picks_px = batch
    basis, count = search.mixture.basis, len(search.mixture.templates)
    values, ctf_power = spectra.read(len(basis.functions))
    matches, jumps = search.match(values, ctf_power, origins_px, picks_px)
    coefficients = basis.expand(values, matches.origins_px)
    return matches, sufficient_statistics(basis, count, coefficients, ctf_power, matches, picks_px), jumps


@dataclass(frozen=True)
class Learner:
    """The images to learn from, and how to treat them."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) the origins that came with the images
    full_basis: Basis
    count: int  # of templates
    max_shift_px: float
    mapper: Mapper

    def model(self, matches: Matches, band: int, rows: np.ndarray | None = None) -> Model:
        """The templates that these matches (of `rows`, or all images) imply, in a basis that suits them."""
        rows = np.arange(len(self.spectra)) if rows is None else rows
        wide = self.full_basis.within(band + _BAND_GROWTH)[0]
        folds = [np.flatnonzero(rows % _FOLDS == fold) for fold in range(_FOLDS)]
        parts = [[fold[block] for block in even_blocks(len(fold), 2 * _BATCH)] for fold in folds if len(fold)]
        batches = [
            (self.spectra[rows[p]], matches[p], self.picks_px[rows[p]]) for fold in parts for p in fold
        ]
        results = iter(list(self.mapper(partial(statistics_of_batch, wide, self.count), batches)))
        statistics = [reduce(operator.add, (next(results) for _ in fold)) for fold in parts]
        empty = reduce(operator.add, statistics).emptied()
        statistics = [statistics.pop(0) if len(fold) else empty for fold in folds]
        strengths = signal_variances(wide, reduce(operator.add, statistics)) - _FAINTEST_SIGNAL
        basis, kept = wide.leading(strengths, 0.98, _MOST_COMPONENTS)
        return Model(basis, [part.columns(kept) for part in statistics])

    def seeded(self, graph: Neighbors, origins_px: np.ndarray, pca: Pca, rng: np.random.Generator) -> Model:
        """Templates from the neighbourhoods of nodes that cover the graph."""
        n, frequencies = len(self.spectra), pca.basis.frequencies
        coefficients = expand_all(pca.basis, self.spectra, origins_px, self.mapper)
        graph = graph.first(int(np.clip(n / self.count, 3, 50)))
        candidates = rng.choice(n, min(n, 6 * self.count), replace=False)
        means = neighbor_means(coefficients, frequencies, candidates, graph.of(candidates)) * np.minimum(
            5 * pca.variances, 1
        )
        seeds = candidates[medoids(squared_distances(means, frequencies, True, self.mapper), self.count)]
        matches, rows = neighborhoods(graph, seeds, origins_px)
        return self.model(matches, pca.basis.band, rows)

    def learn(self, model: Model, origins_px: np.ndarray) -> Round:
        """Match and average until the evidence settles."""
        sigma_px: float | None = max(float(np.std(origins_px - self.picks_px)), 0.3)
        evidence: list[float] = []
        wide_below_fit = np.inf
        while True:
            matches, jumps = self._pass(model, origins_px, sigma_px, wide_below_fit)
            matches = recentred(matches, model.mixture(), self.picks_px)
            evidence.append(float(np.mean(matches.evidence)))
            gain = evidence[-1] - evidence[-2] if len(evidence) > 1 else np.inf
            if gain < _SETTLED_GAIN * matches.typical_fit or len(evidence) == _MOST_PASSES:
                return Round(matches, model.basis.band, np.array(evidence))
            unsettled = jumps > _SETTLED_JUMPS * len(origins_px)
            wide_below_fit = float(np.quantile(matches.fits, 0.4 if unsettled else 0.05))
            model, origins_px, sigma_px = self.model(matches, model.basis.band), matches.origins_px, None

    def _pass(
        self, model: Model, origins_px: np.ndarray, sigma_px: float | None, wide_below_fit: float
    ) -> tuple[Matches, int]:
        parts, jumps = [], 0
        folds = [np.arange(fold, len(origins_px), _FOLDS) for fold in range(_FOLDS)]
        for fold, rows in enumerate(folds):
            mixture = model.mixture(without_fold=fold)
            if sigma_px is not None:
                mixture = replace(mixture, shift_sigma_px=sigma_px)
            matches, model.statistics[fold], moved = _match_all(
                Search(mixture, self.max_shift_px, wide_below_fit),
                self.spectra[rows],
                origins_px[rows],
                self.picks_px[rows],
                self.mapper,
            )
            parts.append(matches)
            jumps += moved
        return Matches.joined(parts)[np.argsort(np.concatenate(folds))], jumps


def neighborhoods(graph: Neighbors, seeds: np.ndarray, origins_px: np.ndarray) -> tuple[Matches, np.ndarray]:
    """Matches that make a template of each seed with its neighbours, and the images that they are of."""
    rows = np.column_stack([seeds, graph.rows[seeds]])
    mirrored, angles_rad = (np.pad(part[seeds], ((0, 0), (1, 0))) for part in graph[1:3])
    listed = rows >= 0
    angles_rad = inverse_angles(mirrored, angles_rad)
    matches = Matches.certain(
        np.nonzero(listed)[0], mirrored[listed], angles_rad[listed], origins_px[rows[listed]]
    )
    return matches, rows[listed]


def match_new(
    mixture: Mixture,
    spectra: Spectra,
    origins_px: np.ndarray,
    picks_px: np.ndarray,
    max_shift_px: float,
    mapper: Mapper,
) -> Matches:
    """Match images to finished templates: one pass to find their centres, and one to settle them."""
    matches = _match_all(Search(mixture, max_shift_px, np.inf), spectra, origins_px, picks_px, mapper)[0]
    search = Search(mixture, max_shift_px, float(np.quantile(matches.fits, 0.15)))
    return _match_all(search, spectra, matches.origins_px, picks_px, mapper)[0]


def _match_all(
    search: Search, spectra: Spectra, origins_px: np.ndarray, picks_px: np.ndarray, mapper: Mapper
) -> tuple[Matches, Statistics, int]:
    """Every image's matches, their sufficient statistics, and how many particles the wide search moved."""
    batches = [
        (spectra[rows], origins_px[rows], picks_px[rows]) for rows in even_blocks(len(spectra), _BATCH)
    ]
    parts, total, jumps = [], None, 0
    for matches, sums, moved in mapper(partial(_match_batch, search), batches, "Matching"):
        parts.append(matches)
        total, jumps = sums if total is None else total + sums, jumps + moved
    assert total is not None
    return Matches.joined(parts), total, jumps
