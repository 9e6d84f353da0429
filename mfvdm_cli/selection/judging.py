"""How likely each pick is to show a known molecule.

The classes that share its detail give the reference its scale, and their members add what a map lacks,
such as a detergent belt. Then every pick is matched to it and to its rivals. No pose found here is kept.
"""

from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.mixture import Mixture, fit_mixture, mixture_of_images
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, sufficient_statistics
from mfvdm_cli.parallel import Mapper, OnDemand, blocks
from mfvdm_cli.selection.class_likeness import ClassMeans, Likeness, fitted_gains
from mfvdm_cli.selection.known_views import KnownViews, density_sign
from mfvdm_cli.selection.rivals import Blobs, PickTerms, fit_blobs, molecule_log_odds, pick_terms
from mfvdm_cli.volume.backprojection import ProjectionOperator
from mfvdm_cli.volume.estimate import solved_maps

# Of the correlation that chance gives, in Fisher's z. That lies some 4 standard deviations out, so a class
# must reach 6. One of many classes of other matter gets so far, and the best must reach 8.
_MATCHING = 1.5
_RECOGNISED = 2.0
_HIGHEST_CHANCE = 0.55  # more means that the classes hold so few terms that a decoy still resembles them
_BATCH = 512
_CLASS_PICKS = 1000  # more would hardly change a class within the band
_FITTED_PICKS = 4000  # that complete the reference, and as many that the blobs are fitted to
_PASSES = 3
_LATTICE_VIEWS = 128
_NO_JUNK = np.array([1, 1e-300, 1e-300])  # the matcher's own kinds of junk give way to the rivals
_PRIOR_PICKS = 5  # of noise alone, in the variance of the residual


@dataclass(frozen=True)
class ClassifiedPicks:
    """n prepared images, as a classification has laid them."""

    spectra: Spectra
    labels: np.ndarray  # (n,) from 0
    psi_rad: np.ndarray  # (n,) lay the centred images on their classes
    origins_px: np.ndarray  # (n, 2)
    halves: np.ndarray  # (n,) 0 or 1; copies share theirs

    def __getitem__(self, rows: slice | np.ndarray) -> "ClassifiedPicks":
        return ClassifiedPicks(*(getattr(self, field.name)[rows] for field in fields(self)))


class Comparison(NamedTuple):
    """K classes against the reference."""

    classes: ClassMeans
    likeness: Likeness
    chance: float  # the correlation that any class reaches with something or other
    templates: np.ndarray  # (M, C) the reference's views, at the scale of the classes that match it
    sign: int  # of the molecules against the solvent
    attainable: np.ndarray  # (K,) the correlation of each class with its own molecule, whatever that is

    def beyond_chance(self, factor: float) -> float:
        return float(np.tanh(factor * np.arctanh(min(self.chance, _HIGHEST_CHANCE))))

    @property
    def needed_correlation(self) -> float:
        """By the best class, for the sample to hold the molecule."""
        return self.beyond_chance(_RECOGNISED)

    @property
    def is_recognised(self) -> bool:
        return bool((self.likeness.correlations[self.matching] > self.needed_correlation).any())

    @property
    def matching(self) -> np.ndarray:
        """(K,) marks the classes that resemble the reference well beyond chance."""
        return (self.likeness.correlations > self.beyond_chance(_MATCHING)) & self.classes.has_signal

    def rules_out(self, is_judged: np.ndarray | None = None) -> bool:
        """Tell whether no class matches, though the classes would have shown their own molecule.

        The best would have recognised it, and those that hold most picks would have matched it. Only the
        classes that (K,) `is_judged` marks count for that; by default all do.
        """
        members = self.classes.sums.members
        if is_judged is not None:
            members = np.where(is_judged, members, 0)
        would_recognise = (self.attainable[members > 0] > self.needed_correlation).any()
        would_match = self.attainable > self.beyond_chance(_MATCHING)
        is_telling = would_recognise and members[would_match].sum() > members.sum() / 2
        return bool(is_telling and not self.matching.any())


def _sums(operator: ProjectionOperator, count: int, task: tuple[Spectra, Matches]) -> Statistics:
    spectra, matches = task
    values, ctf_power = spectra.read(len(operator.basis.functions))
    return sufficient_statistics(operator.basis, count, values, ctf_power, matches, matches.origins_px)


def _matched(
    search: OriginSearch, views: int, task: tuple[ClassifiedPicks, int]
) -> tuple[Matches, PickTerms]:
    (picks, seed) = task
    mixture = search.mixture
    values, ctf_power = picks.spectra.read(len(mixture.basis.functions))
    last = Matches.unknown(picks.origins_px)
    everywhere = np.ones(len(last), bool)
    rng = np.random.default_rng(seed)
    matches = search.match(np.ascontiguousarray(values), ctf_power, picks.origins_px, last, everywhere, rng)
    return matches, pick_terms(mixture, views, values, ctf_power, matches, picks.origins_px)


def _weighed(
    search: OriginSearch, views: int, blobs: Blobs | None, task: tuple[ClassifiedPicks, int]
) -> tuple[np.ndarray, np.ndarray]:
    matches, terms = _matched(search, views, task)
    first = (matches.templates < views).argmax(axis=1)
    log_ratios = terms.log_ratios if blobs is None else blobs.log_ratios(terms)
    return log_ratios, matches.templates[np.arange(len(first)), first].clip(max=views - 1)


def _with_templates(mixture: Mixture, others: np.ndarray) -> Mixture:
    """The shares of each side add up to 1, since `molecule_log_odds` weighs the two against each other."""
    shares = np.append(mixture.template_shares, np.full(len(others), 1 / max(len(others), 1), np.float32))
    return replace(mixture, templates=np.concatenate([mixture.templates, others]), template_shares=shares)


@dataclass(frozen=True)
class ReferenceJudge:
    picks: ClassifiedPicks
    views: KnownViews
    operator: ProjectionOperator
    reach: Reach
    mapper: Mapper
    rng: np.random.Generator

    def compare(self, class_count: int) -> Comparison:
        """The classes are summed again, since the written averages are masked and filtered."""
        basis = self.operator.basis
        to_signal = self.operator.to_signal
        members = (np.flatnonzero(self.picks.labels == label) for label in np.unique(self.picks.labels))
        own = self.picks[np.sort(np.concatenate([r[spread_rows(len(r), _CLASS_PICKS)] for r in members]))]
        poses = Matches.certain(own.labels, np.zeros(len(own.labels), bool), -own.psi_rad, own.origins_px)
        classes = ClassMeans(basis, self._summed(own.spectra, poses, class_count))
        spectra = basis.evaluate(classes.coefficients)
        sign = density_sign(basis.disc.images(spectra * basis.disc.from_rings(to_signal)[: spectra.shape[1]]))
        templates = sign * mixture_of_images(self.views.images, basis, to_signal).templates
        likeness = classes.best_likeness(templates)
        chance = classes.chance_correlation(templates, self.rng)
        found = Comparison(classes, likeness, chance, templates, sign, classes.attainable_correlations())
        if not found.is_recognised:
            return found
        weights = classes.sums.members * np.maximum(likeness.correlations - found.beyond_chance(_MATCHING), 0)
        centred = basis.expand(spectra, likeness.origins_px)
        gains = fitted_gains(basis, centred, likeness.laid(templates, basis.frequencies), weights)
        return found._replace(templates=templates * gains)

    def log_odds(self, comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
        """(n,) that each pick shows the recognised molecule, and (n,) its likeliest view of it."""
        least = comparison.beyond_chance(_MATCHING)
        matching = comparison.matching
        mixture = self._completed(comparison, matching, self._sample(matching))
        is_other = comparison.classes.best_likeness(mixture.templates).correlations <= least
        mixture = _with_templates(
            mixture, fit_mixture(mixture.basis, comparison.classes.sums).templates[is_other]
        )
        blobs = None
        if is_other[self.picks.labels].any():  # Fitted to a round molecule itself, a blob would replace it.
            sample = self._sample(is_other)
            blobs = fit_blobs(
                mixture.basis, self._match(mixture, sample)[1], sample.labels, mixture.shift_sigma_px
            )
        work = partial(_weighed, self._search(mixture), len(self.views.images), blobs)
        parts = self.mapper(work, self._batches(self.picks), "Matching the reference")
        log_ratios, views = map(np.concatenate, zip(*parts, strict=True))
        return molecule_log_odds(log_ratios, self.picks.labels), views

    def _sample(self, classes: np.ndarray) -> ClassifiedPicks:
        """Some members of the (K,) marked classes."""
        rows = np.flatnonzero(classes[self.picks.labels])
        return self.picks[rows[spread_rows(len(rows), _FITTED_PICKS)]]

    def _completed(self, comparison: Comparison, matching: np.ndarray, members: ClassifiedPicks) -> Mixture:
        """The reference as some members of the (K,) matching classes show it. At first all of them count."""
        basis = self.operator.basis
        templates = comparison.templates
        squares_px2 = np.mean(members.origins_px**2) + np.mean(comparison.likeness.origins_px[matching] ** 2)
        shares = np.full(len(templates), 1 / len(templates), np.float32)
        mixture = Mixture(
            basis, templates, shares, _NO_JUNK, np.ones_like(basis.freedoms), float(squares_px2**0.5)
        )
        weights = np.ones(len(members.labels), np.float32)
        for number in range(_PASSES):
            matches, terms = self._match(mixture, members)
            if number:
                weights = special.expit(molecule_log_odds(terms.log_ratios, members.labels))
            powers = weights @ terms.residual_powers / basis.freedoms
            residuals = (powers + _PRIOR_PICKS) / (weights.sum() + _PRIOR_PICKS)
            mixture = replace(
                mixture,
                templates=templates + self._missing(templates, members, matches, weights),
                residual_variances=np.maximum(basis.smoother @ residuals, 1),
            )
        return mixture

    def _match(self, mixture: Mixture, picks: ClassifiedPicks) -> tuple[Matches, PickTerms]:
        work = partial(_matched, self._search(mixture), len(self.views.images))
        matches, terms = zip(*self.mapper(work, self._batches(picks)), strict=True)
        return Matches.joined(list(matches)), PickTerms.joined(list(terms))

    def _missing(
        self, templates: np.ndarray, sample: ClassifiedPicks, matches: Matches, weights: np.ndarray
    ) -> np.ndarray:
        """(M, C) views of the difference map from the reference to the picks, as far as two halves agree."""
        operator = self.operator
        frames = self.views.frames
        halves = [np.flatnonzero((weights > 0.01) & (sample.halves == half)) for half in range(2)]
        if frames is None or not all(map(len, halves)):
            return np.zeros_like(templates)
        matches = replace(matches, kinds=weights[:, None] * np.eye(3, dtype=np.float32)[PARTICLE])
        # Contrasts and the map's scale could drift together; the contrasts get a mean of 1.
        scale = np.float32(np.average(matches.contrasts, weights=matches.votes))
        residuals = []
        for rows in halves:
            sums = self._summed(sample.spectra[rows], matches[rows], len(templates))
            gains = sums.gains / scale**2
            residuals.append(operator.back_project(frames, sums.images / scale - gains * templates, gains))
        nothing = np.zeros((1, 2, *(operator.size,) * 3), np.float32)
        return operator.templates(solved_maps(operator, nothing, [residuals]).wholes[0], frames)

    def _search(self, mixture: Mixture) -> OriginSearch:
        coarse = mixture.within(self.reach.coarse_band(mixture.basis.box))
        return OriginSearch(mixture, self.reach, stand_ins=coarse.stand_ins(_LATTICE_VIEWS))

    def _batches(self, picks: ClassifiedPicks) -> OnDemand:
        seed = int(self.rng.integers(2**62))
        return OnDemand(lambda rows: (picks[rows], seed + rows.start), blocks(len(picks.labels), _BATCH))

    def _summed(self, spectra: Spectra, matches: Matches, count: int) -> Statistics:
        tasks = OnDemand(lambda rows: (spectra[rows], matches[rows]), blocks(len(matches), _BATCH))
        return reduce(add, self.mapper(partial(_sums, self.operator, count), tasks))
