"""Judging how likely each pick is to show a known molecule, the *reference*.

The classes that share the reference's detail give it its scale. Their members then add what a map or model
lacks, such as a belt of detergent. Finally every pick is matched to the reference and to its rivals. The
poses that are found here are not kept. See "How picks are judged" in docs/select.md.
"""

from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy import special

from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.mixture import Mixture, fit_mixture, make_mixture_from_images
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, sum_sufficient_statistics
from mfvdm_cli.parallel import Mapper, OnDemand, cut_into_blocks
from mfvdm_cli.selection.class_likeness import ClassMeans, Likeness, fit_envelope
from mfvdm_cli.selection.known_views import KnownViews, find_density_sign
from mfvdm_cli.selection.rivals import Blobs, PickTerms, estimate_molecule_log_odds, fit_blobs, measure_picks
from mfvdm_cli.volume.backprojection import ProjectionOperator
from mfvdm_cli.volume.estimate import solve_maps

# The two thresholds are multiples of the correlation that chance gives, in Fisher's z. Chance, being the best
# of many trials, lies about 4 standard deviations out, so a class must reach 6 to match. One of many classes
# of other matter gets that far, so the best class must reach 8 for the molecule to be recognised.
_MATCH_FACTOR = 1.5
_RECOGNITION_FACTOR = 2.0
# Chance is capped here. A higher value means that the classes hold so few terms that a decoy resembles them.
_MAX_CHANCE_CORRELATION = 0.55
_PICKS_PER_TASK = 512
# Each class is summed from at most this many picks. More would hardly change it within the band.
_MAX_PICKS_PER_CLASS = 1000
# At most this many picks complete the reference, and the blobs are fitted to as many.
_MAX_FITTED_PICKS = 4000
_COMPLETION_PASSES = 3
# A pick that is less likely than this to show the molecule is left out of the difference map.
_MIN_MOLECULE_PROBABILITY = 0.01
# This many templates stand in for all of them in the coarse search for the origins.
_STAND_IN_COUNT = 128
# These shares of particles, empty ice and clutter switch off the matcher's own junk. The rivals replace it.
_NO_JUNK_SHARES = np.array([1, 1e-300, 1e-300])
# The variance of the residual is estimated as if this many further picks held noise alone.
_NOISE_PSEUDO_PICKS = 5


@dataclass(frozen=True)
class ClassifiedPicks:
    """The n prepared images of a classification, with the classes and poses that it gave them."""

    spectra: Spectra
    labels: np.ndarray  # (n,) each pick's class, from 0
    psi_rad: np.ndarray  # (n,) the rotation that aligns the centred image with its class
    origins_px: np.ndarray  # (n, 2)
    halves: np.ndarray  # (n,) each pick's half set, 0 or 1. Copies of one pick are in the same half.

    def __getitem__(self, rows: slice | np.ndarray) -> "ClassifiedPicks":
        return ClassifiedPicks(*(getattr(self, field.name)[rows] for field in fields(self)))


class Comparison(NamedTuple):
    """How K classes compare with the M views of the reference."""

    classes: ClassMeans
    likeness: Likeness
    chance: float  # The correlation that a class typically reaches with the best view of a decoy.
    templates: np.ndarray  # (M, C) the views. If the molecule is recognised, they have the classes' scale.
    sign: int  # 1 if the sample's molecules are brighter than the solvent, and -1 if they are darker.
    attainable: np.ndarray  # (K,) the correlation that each class would reach with its own molecule

    @property
    def match_threshold(self) -> float:
        """The correlation above which a class matches the reference."""
        return self._multiply_chance(_MATCH_FACTOR)

    @property
    def needed_correlation(self) -> float:
        """The correlation that the best class must exceed for the molecule to be recognised."""
        return self._multiply_chance(_RECOGNITION_FACTOR)

    @property
    def matching(self) -> np.ndarray:
        """The (K,) flags of the classes that have signal, and resemble the reference well beyond chance."""
        return (self.likeness.correlations > self.match_threshold) & self.classes.has_signal

    @property
    def is_recognised(self) -> bool:
        """Whether some class matches so well that the sample must hold the molecule."""
        return bool((self.likeness.correlations[self.matching] > self.needed_correlation).any())

    def rules_out(self, is_judged: np.ndarray | None = None) -> bool:
        """Tell whether no class matches, although the classes are clear enough to show their own molecule.

        They are clear enough if the best would have recognised its own molecule, and those that hold most
        of the picks would have matched theirs. Only the classes that the (K,) `is_judged` marks count for
        that. By default all do.
        """
        members = self.classes.sums.members
        if is_judged is not None:
            members = np.where(is_judged, members, 0)
        best_would_recognise = (self.attainable[members > 0] > self.needed_correlation).any()
        would_match = self.attainable > self.match_threshold
        most_would_match = members[would_match].sum() > members.sum() / 2
        return bool(best_would_recognise and most_would_match and not self.matching.any())

    def _multiply_chance(self, factor: float) -> float:
        """Return the correlation whose Fisher z is `factor` times that of chance."""
        chance_z = np.arctanh(min(self.chance, _MAX_CHANCE_CORRELATION))
        return float(np.tanh(factor * chance_z))


@dataclass(frozen=True)
class ReferenceJudge:
    """Compares a classification with a known molecule: first its classes, and then each of its picks."""

    picks: ClassifiedPicks
    views: KnownViews
    operator: ProjectionOperator
    reach: Reach
    mapper: Mapper
    rng: np.random.Generator

    def compare(self, class_count: int) -> Comparison:
        """Match each class to the reference's views, and scale the views if the molecule is recognised."""
        basis = self.operator.basis
        to_signal = self.operator.to_signal
        classes = self._average_classes(class_count)
        class_spectra = basis.evaluate(classes.coefficients)
        unwhitening = basis.disc.from_rings(to_signal)[: class_spectra.shape[1]]
        sign = find_density_sign(basis.disc.images(class_spectra * unwhitening))
        templates = sign * make_mixture_from_images(self.views.images, basis, to_signal).templates

        likeness = classes.match_templates(templates)
        chance = classes.measure_chance_correlation(templates, self.rng)
        attainable = classes.estimate_attainable_correlations()
        comparison = Comparison(classes, likeness, chance, templates, sign, attainable)
        if not comparison.is_recognised:
            return comparison

        # A class counts by its size, and by how far it lies above the threshold for a match.
        weights = classes.sums.members * np.maximum(likeness.correlations - comparison.match_threshold, 0)
        centred_classes = basis.expand(class_spectra, likeness.origins_px)
        aligned_templates = likeness.align_templates(templates, basis.frequencies)
        envelope = fit_envelope(basis, centred_classes, aligned_templates, weights)
        return comparison._replace(templates=templates * envelope)

    def log_odds(self, comparison: Comparison) -> tuple[np.ndarray, np.ndarray]:
        """Return the (n,) log odds that each pick shows the molecule, and the (n,) row of its likeliest view.

        The molecule must have been recognised in `comparison`.
        """
        mixture = self.complete_reference(comparison)
        # The classes that do not match even the completed reference are its rivals.
        is_rival = (
            comparison.classes.match_templates(mixture.templates).correlations <= comparison.match_threshold
        )
        class_templates = fit_mixture(mixture.basis, comparison.classes.sums).templates
        mixture = _add_rival_templates(mixture, class_templates[is_rival])

        # Blobs are fitted only to the rivals' members. One that was fitted to a round molecule itself would
        # take its place.
        blobs = None
        if is_rival[self.picks.labels].any():
            rival_members = self._sample_members(is_rival)
            _, terms = self._match(mixture, rival_members)
            blobs = fit_blobs(mixture.basis, terms, rival_members.labels, mixture.shift_sigma_px)

        work = partial(_weigh_batch, self._make_search(mixture), len(self.views.images), blobs)
        batches = self.mapper(work, self._make_tasks(self.picks), "Matching the reference")
        log_ratios, views = map(np.concatenate, zip(*batches, strict=True))
        return estimate_molecule_log_odds(log_ratios, self.picks.labels), views

    def complete_reference(self, comparison: Comparison) -> Mixture:
        """Return a mixture of the reference's views, with what members of the matching classes add to them.

        In the first pass all sampled members count fully. After that, each counts by the probability that it
        shows the molecule.
        """
        basis = self.operator.basis
        templates = comparison.templates
        members = self._sample_members(comparison.matching)
        # The shifts scatter as the picks do around their classes, and as the classes do around the reference.
        class_origins_px = comparison.likeness.origins_px[comparison.matching]
        shift_variance_px2 = np.mean(members.origins_px**2) + np.mean(class_origins_px**2)
        template_shares = np.full(len(templates), 1 / len(templates), np.float32)
        variances = np.ones_like(basis.freedoms)
        shift_sigma_px = float(shift_variance_px2**0.5)
        mixture = Mixture(basis, templates, template_shares, _NO_JUNK_SHARES, variances, shift_sigma_px)

        weights = np.ones(len(members.labels), np.float32)
        for pass_number in range(_COMPLETION_PASSES):
            matches, terms = self._match(mixture, members)
            if pass_number > 0:
                weights = special.expit(estimate_molecule_log_odds(terms.log_ratios, members.labels))
            residual_powers = weights @ terms.residual_powers / basis.freedoms
            variances = (residual_powers + _NOISE_PSEUDO_PICKS) / (weights.sum() + _NOISE_PSEUDO_PICKS)
            mixture = replace(
                mixture,
                templates=templates + self._project_missing_density(templates, members, matches, weights),
                residual_variances=np.maximum(basis.smoother @ variances, 1),
            )
        return mixture

    def _average_classes(self, class_count: int) -> ClassMeans:
        """Average the classes' members again, since the written averages are masked and filtered."""
        sampled_rows = []
        for label in np.unique(self.picks.labels):
            rows = np.flatnonzero(self.picks.labels == label)
            sampled_rows.append(rows[spread_rows(len(rows), _MAX_PICKS_PER_CLASS)])
        members = self.picks[np.sort(np.concatenate(sampled_rows))]
        mirrored = np.zeros(len(members.labels), bool)
        # A match rotates the class onto the image, which is the opposite of what psi does.
        poses = Matches.certain(members.labels, mirrored, -members.psi_rad, members.origins_px)
        return ClassMeans(self.operator.basis, self._sum_images(members.spectra, poses, class_count))

    def _sample_members(self, is_chosen: np.ndarray) -> ClassifiedPicks:
        """Return an evenly spread sample of the members of the classes that the (K,) `is_chosen` marks."""
        rows = np.flatnonzero(is_chosen[self.picks.labels])
        return self.picks[rows[spread_rows(len(rows), _MAX_FITTED_PICKS)]]

    def _project_missing_density(
        self, templates: np.ndarray, members: ClassifiedPicks, matches: Matches, weights: np.ndarray
    ) -> np.ndarray:
        """Return the (M, C) views of what the members show beyond the reference's (M, C) `templates`.

        That is a difference map, filtered by the FSC of two half sets. It is zero for a reference that
        consists of class averages, since their orientations are unknown.
        """
        operator = self.operator
        frames = self.views.frames
        is_used = weights > _MIN_MOLECULE_PROBABILITY
        rows_by_half = [np.flatnonzero(is_used & (members.halves == half)) for half in range(2)]
        if frames is None or any(len(rows) == 0 for rows in rows_by_half):
            return np.zeros_like(templates)

        # A pick's probability of being a particle is its weight in the sums.
        matches = replace(matches, kinds=weights[:, None] * np.eye(3, dtype=np.float32)[PARTICLE])
        # The contrasts and the map's scale could drift together, so the contrasts are scaled to a mean of 1.
        mean_contrast = np.float32(np.average(matches.contrasts, weights=matches.votes))
        back_projections = []
        for rows in rows_by_half:
            sums = self._sum_images(members.spectra[rows], matches[rows], len(templates))
            gains = sums.gains / mean_contrast**2
            residuals = sums.images / mean_contrast - gains * templates
            back_projections.append(operator.back_project(frames, residuals, gains))
        empty_references = np.zeros((1, 2, operator.size, operator.size, operator.size), np.float32)
        difference_map = solve_maps(operator, empty_references, [back_projections]).wholes[0]
        return operator.project(difference_map, frames)

    def _match(self, mixture: Mixture, picks: ClassifiedPicks) -> tuple[Matches, PickTerms]:
        work = partial(_match_batch, self._make_search(mixture), len(self.views.images))
        matches, terms = zip(*self.mapper(work, self._make_tasks(picks)), strict=True)
        return Matches.joined(list(matches)), PickTerms.concatenate(list(terms))

    def _make_search(self, mixture: Mixture) -> OriginSearch:
        coarse_mixture = mixture.within(self.reach.coarse_band(mixture.basis.box))
        return OriginSearch(mixture, self.reach, stand_ins=coarse_mixture.stand_ins(_STAND_IN_COUNT))

    def _make_tasks(self, picks: ClassifiedPicks) -> OnDemand:
        """Divide picks into batches, each with a seed of its own."""
        seed = int(self.rng.integers(2**62))
        batches = cut_into_blocks(len(picks.labels), _PICKS_PER_TASK)
        return OnDemand(lambda rows: (picks[rows], seed + rows.start), batches)

    def _sum_images(self, spectra: Spectra, matches: Matches, template_count: int) -> Statistics:
        """Sum images into the templates that they were matched to."""
        tasks = OnDemand(
            lambda rows: (spectra[rows], matches[rows]), cut_into_blocks(len(matches), _PICKS_PER_TASK)
        )
        return reduce(add, self.mapper(partial(_sum_batch, self.operator, template_count), tasks))


def _add_rival_templates(mixture: Mixture, rivals: np.ndarray) -> Mixture:
    """Append (R, C) rival templates to the reference's.

    The rivals' shares add up to 1, as the reference's do, because `estimate_molecule_log_odds` weighs the
    two sides against each other later.
    """
    rival_shares = np.full(len(rivals), 1 / max(len(rivals), 1), np.float32)
    return replace(
        mixture,
        templates=np.concatenate([mixture.templates, rivals]),
        template_shares=np.append(mixture.template_shares, rival_shares),
    )


def _sum_batch(
    operator: ProjectionOperator, template_count: int, task: tuple[Spectra, Matches]
) -> Statistics:
    spectra, matches = task
    values, ctf_power = spectra.read(len(operator.basis.functions))
    return sum_sufficient_statistics(
        operator.basis, template_count, values, ctf_power, matches, matches.origins_px
    )


def _match_batch(
    search: OriginSearch, view_count: int, task: tuple[ClassifiedPicks, int]
) -> tuple[Matches, PickTerms]:
    """Match a batch of picks with a given seed, searching for each origin around the classification's."""
    picks, seed = task
    mixture = search.mixture
    spectra, ctf_power = picks.spectra.read(len(mixture.basis.functions))
    no_matches = Matches.unknown(picks.origins_px)
    needs_search = np.ones(len(no_matches), bool)
    rng = np.random.default_rng(seed)
    matches = search.match(
        np.ascontiguousarray(spectra), ctf_power, picks.origins_px, no_matches, needs_search, rng
    )
    return matches, measure_picks(mixture, view_count, spectra, ctf_power, matches, picks.origins_px)


def _weigh_batch(
    search: OriginSearch, view_count: int, blobs: Blobs | None, task: tuple[ClassifiedPicks, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch's (n, kinds) log ratios, and each pick's (n,) likeliest view of the molecule."""
    matches, terms = _match_batch(search, view_count, task)
    log_ratios = terms.log_ratios if blobs is None else blobs.compute_log_ratios(terms)
    # Poses come heaviest first. A pick whose poses all belong to rivals gets the last view.
    first_molecule_poses = (matches.templates < view_count).argmax(axis=1)
    views = matches.templates[np.arange(len(matches)), first_molecule_poses]
    return log_ratios, views.clip(max=view_count - 1)
