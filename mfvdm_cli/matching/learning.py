"""Learning templates and poses in turn, with no image ever matched against an average that holds it.

The images are dealt into folds. Each fold is matched against templates made from other folds and then renews
its share of them, so the evidence is that of held-out data and cannot rise by fitting noise.
"""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.context import Images
from mfvdm_cli.matching.mixture import REPEATED, Mixture, fit_mixture
from mfvdm_cli.matching.origin_search import THOROUGH, Effort, OriginSearch, Reach
from mfvdm_cli.matching.poses import Matches, MatchesBuilder
from mfvdm_cli.matching.recentring import measured_drift
from mfvdm_cli.matching.schedule import Policy, earns_finer_box
from mfvdm_cli.matching.seeding import Seeds, plan_rebalancing, split_matches, split_sums
from mfvdm_cli.matching.statistics import (
    Statistics,
    add_up,
    measure_excess_nats,
    signal_variances,
    sufficient_statistics,
)
from mfvdm_cli.matching.template_count import count_independent_images
from mfvdm_cli.matching.template_masses import TemplateMasses
from mfvdm_cli.parallel import Local, Mapper, OnDemand, blocks, even_blocks, fill, serial_map
from mfvdm_cli.steerable.basis import Basis

# a smaller one would mostly be overhead
_BATCH = 256
_LEAST_BATCH = 60
# of a fold, fewest and most; and the images of a set that earn one
_TASKS = (4, 64)
_IMAGES_PER_TASK = 1500
_MOST_SUMS = 128  # tasks of one summation, whose results a single thread must add
_FOLDS = 4, 8  # fewest and most
_FOLD_IMAGES = 1000  # fewer would spend the time on laying out templates
_LEAST_MEMORY = 3000  # images that templates are made of, if there are so many
_COMPONENTS_PER_PX = 5.0  # of the box; about half of the functions that a particle can excite
_SMALLEST_BUDGET_BOX = 64  # smaller boxes get as many, which is about all that they have
_SIGNAL_KEPT = 0.995  # nearly all, since detail looks weak until the poses have settled on it
_BAND_GROWTH = 1.3  # from one pass to the next; detail that comes before the poses is only noise
_AMPLE_NATS = 45.0  # a typical log ratio that leaves no view in doubt
_OUTER_RINGS = 0.41  # cycles per pixel, from which on a third of the frequencies lie
_SETTLED_PX = 0.25  # between the origin at which a pose was weighed and its peak; less costs 3% of a template
_SURE_NATS = 15.0  # a log ratio that no wrong centre reaches by chance


@dataclass(frozen=True)
class Model:
    """A basis, and the statistics of each fold in it."""

    basis: Basis
    folds: tuple[Statistics, ...]
    probed_band: int  # the last ring that was examined for signal; it grows past gaps in it
    posterior_is_broad: bool = False  # whether the poses are `in_doubt`
    junk: np.ndarray | None = None  # (M,) bool, once the templates have been judged
    noise_exponent: float = REPEATED
    mapper: Mapper = serial_map
    masses: TemplateMasses | None = None  # With them, neighbours are erased from the templates.

    def make_mixture(self, held_out: int | None = None, memory: int | None = None) -> Mixture:
        """From all folds; or from the `memory` folds before the held-out one, by default all others."""
        parts = self.folds
        if held_out is not None:
            parts = (parts[held_out + 1 :] + parts[:held_out])[-(memory or len(parts)) :]
        mixture = fit_mixture(
            self.basis,
            reduce(operator.add, parts),
            self.posterior_is_broad,
            self.junk,
            self.noise_exponent,
            self.mapper,
        )
        if self.masses is not None:
            mixture = self.masses.without_neighbours(mixture)
        # Not during the search, where too much edge helps detail to grow and twins to part.
        return mixture.undo_sharpening() if self.posterior_is_broad and memory is None else mixture

    def with_fold(self, fold: int, sums: Statistics) -> "Model":
        """Return the model with new sums for one fold. The other folds' arrays are shared, not copied."""
        return replace(self, folds=(*self.folds[:fold], sums, *self.folds[fold + 1 :]))

    def measure_unexplained_nats(self) -> np.ndarray:
        """(M,) the most nats that each template may leave in its members, beyond the typical one."""
        sums = reduce(operator.add, self.folds)
        powers, freedoms = sums.residuals(self.basis)
        levels = (powers + 1) / (np.maximum(freedoms, 0) + 1)
        signal = np.maximum(signal_variances(self.basis, sums), 0)
        excess, error = measure_excess_nats(
            levels / np.average(levels, 0, sums.members + 1e-6), signal, self.basis.freedoms
        )
        typical = np.quantile(excess, 0.5, weights=sums.members + 1e-6, method="inverted_cdf")
        return np.maximum(sums.members * (excess - typical) + np.sqrt(sums.members) * error, 1e-3)

    def make_plain_mixture(self) -> Mixture:
        """From all folds, each template from its own members alone."""
        return replace(self, posterior_is_broad=False).make_mixture()


class EmResult(NamedTuple):
    matches: Matches
    band: int  # the last ring that was examined for signal
    evidence: np.ndarray  # (passes,) mean log likelihood ratio of a held-out image against pure noise
    settled: bool

    def described(self, title: str, count: int) -> str:
        passes = ", ".join(f"{value:.2f}" for value in self.evidence)
        return (
            f"{title}: {count} templates from {len(self.matches):,} images; "
            f"held-out log likelihood ratio by pass {passes} nats"
        )


class _Images(NamedTuple):
    spectra: Spectra
    picks_px: np.ndarray
    matches: Matches


_Work = Callable[[tuple[_Images, int]], tuple[Matches, Statistics | None]]


def statistics_of_batch(basis: Basis, count: int, batch: tuple[Spectra, np.ndarray, Matches]) -> Statistics:
    spectra, picks_px, matches = batch
    return sufficient_statistics(basis, count, *spectra.read(len(basis.functions)), matches, picks_px)


def _statistics_of_many(basis: Basis, count: int, images: _Images) -> Statistics:
    spectra, picks_px, matches = images
    batches = ((spectra[some], picks_px[some], matches[some]) for some in blocks(len(matches), 2 * _BATCH))
    return reduce(operator.add, (statistics_of_batch(basis, count, batch) for batch in batches))


def _match_batch(
    search: OriginSearch, sure_nats: float, learning: bool, task: tuple[_Images, int]
) -> tuple[Matches, Statistics | None]:
    (spectra, picks_px, last), seed = task
    basis = search.mixture.basis
    count = len(search.mixture.templates)
    values, ctf_power = spectra.read(len(basis.functions))
    rng = np.random.default_rng(seed)
    matches, expanded = search.match_and_expand(
        values, ctf_power, picks_px, last, last.log_ratios < sure_nats, rng
    )
    if not learning:
        return matches, None
    return matches, sufficient_statistics(basis, count, values, ctf_power, matches, picks_px, expanded)


def _settle_batch(
    search: OriginSearch, sure_before: float, sure_nats: float, task: tuple[_Images, int]
) -> tuple[Matches, None]:
    """Match, and try once more the images whose centre has moved or has only now come into doubt."""
    (spectra, picks_px, last), seed = task
    (values, ctf_power) = spectra.read(len(search.mixture.basis.functions))
    rng = np.random.default_rng(seed)
    searched = (last.log_ratios < sure_before) | (last.evidence == 0)  # The latter were never matched.
    matches = search.match(values, ctf_power, picks_px, last, searched, rng)
    unsure = (matches.log_ratios < sure_nats) & ~searched
    moved = np.linalg.norm(matches.origins_px - matches.pose_origins_px[:, 0], axis=1) > _SETTLED_PX
    if len(rows := np.flatnonzero(unsure | moved)):
        matches = matches.with_rows(
            rows,
            search.match(values[rows], ctf_power[rows], picks_px[rows], matches[rows], unsure[rows], rng),
        )
    return matches, None


def _fold_count(images: int, tasks: int) -> int:
    return int(np.clip(images // max(_FOLD_IMAGES, tasks * _LEAST_BATCH), *_FOLDS))


def in_doubt(matches: Matches) -> bool:
    """Whether better templates could still change the poses."""
    return matches.typical_log_ratio < _AMPLE_NATS


def sure_nats(typical_log_ratio: float) -> float:
    """The log ratio below which an image's centre is searched for again."""
    return max(_SURE_NATS, typical_log_ratio / 2)


@dataclass(frozen=True)
class Learner:
    """The images to learn from, and how to treat them."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) the origins that came with the images
    copies: np.ndarray  # (n,) images of one number share their noise, and so their fold
    full_basis: Basis
    count: int  # of templates
    reach: Reach
    mapper: Mapper
    weight: float = 1  # of an image in the statistics: under 1 if molecules are picked several times
    tasks: int = _TASKS[0]  # that a fold offers at once: the larger the whole set, the larger its user's node
    fold_count: int = _FOLDS[0]
    noise_exponent: float = REPEATED  # by how often the images come again
    search_effort: Effort = THOROUGH  # in the passes of `learn`, while poses are in doubt
    masses: TemplateMasses | None = None

    @classmethod
    def for_rows(
        cls, images: Images, rows: slice | np.ndarray, count: int, radius_px: float, mapper: Mapper
    ) -> "Learner":
        own = images.spectra[rows], images.picks_px[rows], images.copies[rows]
        weight = count_independent_images(own[2], images.helical) / max(len(own[2]), 1)
        tasks = int(np.clip(len(images.copies) // _IMAGES_PER_TASK, *_TASKS))
        reach = Reach(radius_px, images.max_shift_px, images.follow_px)
        folds = _fold_count(len(own[2]), tasks)
        # A filament runs out of the mask, and has no centre of mass.
        masses = None if images.helical else TemplateMasses(images.conditioning.to_signal, radius_px)
        return cls(*own, images.basis(radius_px), count, reach, mapper, weight, tasks, folds, masses=masses)

    @cached_property
    def folds(self) -> np.ndarray:
        """(n,) each image's fold."""
        groups = np.unique(self.copies, return_inverse=True)[1]
        if groups.max() < self.fold_count:  # a few long filaments, whose far stretches share nothing
            return np.arange(len(groups)) * self.fold_count // len(groups)
        return groups % self.fold_count

    @property
    def _budget(self) -> int:
        """The most components."""
        return round(_COMPONENTS_PER_PX * max(self.full_basis.box, _SMALLEST_BUDGET_BOX))

    def _images(self, rows: np.ndarray, matches: Matches) -> _Images:
        return _Images(self.spectra[rows], self.picks_px[rows], matches)

    def _sums(
        self, basis: Basis, rows: np.ndarray, matches: Matches, parts: list[np.ndarray]
    ) -> list[Statistics]:
        """Of each of the `parts`, which are places among the `rows` and their matches."""
        size = max(2 * _BATCH, len(rows) // _MOST_SUMS)
        batches = [[part[some] for some in even_blocks(len(part), size)] for part in parts]
        tasks = OnDemand(lambda some: self._images(rows[some], matches[some]), list(chain(*batches)))
        results = self.mapper(partial(_statistics_of_many, basis, self.count), tasks)
        sums = [reduce(operator.add, islice(results, len(own))) if own else None for own in batches]
        nothing = next(filter(None, sums)).zeros_like()
        return [part or nothing for part in sums]

    def sum_folds(self, basis: Basis, rows: np.ndarray, matches: Matches) -> tuple[Statistics, ...]:
        """Of each fold, from the matches of these `rows`."""
        folds = self.folds[rows]
        parts = [np.flatnonzero(folds == fold) for fold in range(self.fold_count)]
        return tuple(sums.scale(self.weight) for sums in self._sums(basis, rows, matches, parts))

    def memory(self, share: float) -> int:
        """How many of the latest folds the templates are made of."""
        share = max(share, _LEAST_MEMORY / max(len(self.copies), 1))
        return int(np.clip(round(share * self.fold_count), 1, self.fold_count - 1))

    def model(
        self, matches: Matches, band: int, seeds: Seeds | None = None, memory: int | None = None
    ) -> Model:
        """The templates that these matches and seeds imply, in a basis a little wider than `band` rings.

        For a pass with that `memory`, the folds stay empty that it replaces before it needs them.
        """
        rows = np.arange(len(matches))
        if memory is not None:
            rows = np.flatnonzero(self.folds[rows] >= min(self.fold_count - memory, self.folds.max()))
            matches = matches[rows]
        if seeds is not None:
            rows = np.concatenate([rows, seeds.rows])
            matches = Matches.joined([matches, seeds.matches])
        wide = self.full_basis.within(math.ceil(band * _BAND_GROWTH))[0]
        folds = self.sum_folds(wide, rows, matches)
        if wide.band <= self.reach.coarse_band(wide.box):  # these are few, and any may come to matter
            return Model(wide, folds, wide.band, False, None, self.noise_exponent, self.mapper, self.masses)
        strengths = signal_variances(wide, reduce(operator.add, folds))
        basis, kept = wide.leading(strengths, _SIGNAL_KEPT, self._budget)
        folds = tuple(part.select_components(kept) for part in folds)
        return Model(
            basis, folds, wide.band, in_doubt(matches), None, self.noise_exponent, self.mapper, self.masses
        )

    def one_pass(
        self,
        model: Model,
        last: Matches,
        rng: np.random.Generator,
        sure_nats: float,
        memory: int | None = None,
        least_sigma_px: float = 0,
    ) -> tuple[Model, Matches]:
        """Match each fold in turn, and renew its statistics. All views end on one centre."""
        builder = MatchesBuilder(last, self.mapper)
        stand_ins = None
        effort = self.search_effort if model.posterior_is_broad and memory is not None else THOROUGH
        for fold in np.unique(self.folds):
            rows = np.flatnonzero(self.folds == fold)
            mixture = model.make_mixture(fold, memory)
            mixture = replace(
                mixture,
                shift_sigma_px=max(
                    mixture.shift_sigma_px, least_sigma_px * (fold < (memory or self.fold_count))
                ),
            )
            search = OriginSearch(mixture, self.reach, stand_ins=stand_ins, mapper=self.mapper, effort=effort)
            work = partial(_match_batch, search, sure_nats, True)
            stand_ins = search.stand_ins
            size = int(np.clip(len(rows) // self.tasks, _LEAST_BATCH, _BATCH))
            sums = self._match_rows(work, rows, size, last, builder, rng)
            model = model.with_fold(fold, add_up(sums, self.mapper).scale(self.weight))
        matches = builder.build()
        drift = measured_drift(
            matches, model.make_plain_mixture(), self.picks_px, self.reach, self.mapper, self.masses
        )
        folds = tuple(self.mapper(Local(partial(drift.undone_in, model.basis)), model.folds))
        return replace(model, folds=folds), drift.undone(matches, self.mapper)

    def _match_rows(
        self,
        work: _Work,
        rows: np.ndarray,
        size: int,
        last: Matches,
        out: MatchesBuilder,
        rng: np.random.Generator,
    ) -> list[Statistics]:
        """Put the new matches into `out`, in batches of that size. Returns their statistics, if any."""
        parts = [(rows[block], int(rng.integers(2**62))) for block in even_blocks(len(rows), size)]
        tasks = OnDemand(lambda part: (self._images(part[0], last[part[0]]), part[1]), parts)
        sums: list[Statistics | None] = [None] * len(parts)

        def store(place: int, result: tuple[Matches, Statistics | None]) -> None:
            found, sums[place] = result
            out.put(parts[place][0], found)

        fill(self.mapper, work, tasks, store, "Matching")
        return list(filter(None, sums))

    def needs_finer_detail(self, model: Model, matches: Matches, rng: np.random.Generator) -> bool:
        """Whether poses are in doubt while the last rings of the box still tell much about them."""
        box = model.basis.box
        if not in_doubt(matches) or model.basis.band < _OUTER_RINGS * box:
            return False
        rows = np.flatnonzero(self.folds == self.folds[0])
        mixture = model.make_mixture(self.folds[0])
        held_out = self.select(rows)
        last = matches[rows]
        whole, inner = (
            held_out.match(part, last, -np.inf, rng).evidence.mean()
            for part in (mixture, mixture.within(round(_OUTER_RINGS * box)))
        )
        return earns_finer_box(float(whole - inner), matches.typical_log_ratio)

    def select(self, rows: np.ndarray) -> "Learner":
        own = {name: getattr(self, name)[rows] for name in ("spectra", "picks_px", "copies")}
        return replace(self, **own, fold_count=_fold_count(len(rows), self.tasks))

    def average_members(self, matches: Matches, basis: Basis) -> np.ndarray:
        """(M, box, box) the members of each template averaged in another basis, with no prior."""
        everyone = np.arange(len(matches))
        (sums,) = self._sums(basis, everyone, matches, [everyone])
        return basis.disc.images(basis.evaluate((sums.images / (sums.gains + 1)).astype(np.complex64)))

    def next_model(self, model: Model, matches: Matches, policy: Policy, rng: np.random.Generator) -> Model:
        """Return the model for the next pass. The images are summed again only while the basis can grow."""
        splits = []
        if policy.restarts_templates:
            energies = power(model.make_plain_mixture().templates).sum(axis=1)
            splits = plan_rebalancing(matches, energies, self.mapper)
        memory = policy.memory or self.fold_count - 1
        has_room = len(model.basis.frequencies) < min(self._budget, len(self.full_basis.frequencies))
        if has_room or model.probed_band < self.full_basis.band:
            grown = self.model(split_matches(matches, splits, rng), model.probed_band, memory=memory)
            return replace(grown, junk=model.junk)
        latest = split_sums(model.folds[-memory:], splits, rng) if splits else model.folds[-memory:]
        return replace(model, folds=(*model.folds[:-memory], *latest))

    def match(
        self,
        mixture: Mixture,
        last: Matches,
        sure_nats: float,
        rng: np.random.Generator,
        rows: np.ndarray | None = None,
        sure_after: float | None = None,
    ) -> Matches:
        """The images, or some `rows` of them, against finished templates that were not learnt from them.

        Centres are searched for again where the last log ratio is below `sure_nats`. With `sure_after`, the
        same border for the new log ratios, the images that need it get a second pass.
        """
        builder = MatchesBuilder(last, self.mapper)
        rows = np.arange(len(last)) if rows is None else rows
        search = OriginSearch(mixture, self.reach, mapper=self.mapper)
        work: _Work = partial(_match_batch, search, sure_nats, False)
        if sure_after is not None:
            work = partial(_settle_batch, search, sure_nats, sure_after)
        self._match_rows(work, rows, 2 * _BATCH, last, builder, rng)
        return builder.build()
