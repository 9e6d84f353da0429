"""The `Learner`: a sample of images in folds, which it matches against templates and sums into templates.

It supplies the single steps. The loop that repeats them is in `em`, and the state between them in `model`.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.batches import (
    FEWEST_FOLD_TASKS,
    LARGE_BATCH,
    MOST_SUMMING_TASKS,
    SMALLEST_BATCH,
    USUAL_BATCH,
    Batch,
    MatchingTask,
    count_fold_tasks,
    match_and_sum_batch,
    match_batch,
    match_batch_twice,
    sum_large_batch,
)
from mfvdm_cli.matching.context import Images
from mfvdm_cli.matching.mixture import REPEATED, Mixture
from mfvdm_cli.matching.model import Model
from mfvdm_cli.matching.origin_search import THOROUGH, Effort, OriginSearch, Reach
from mfvdm_cli.matching.poses import Matches, MatchesBuilder
from mfvdm_cli.matching.schedule import (
    FEWEST_FOLDS,
    OUTER_RINGS_PER_PX,
    SIGNAL_KEPT,
    count_allowed_components,
    count_folds,
    count_remembered_folds,
    earns_finer_box,
    posterior_is_broad,
    widen_band,
)
from mfvdm_cli.matching.seeding import Seeds
from mfvdm_cli.matching.smears import select_smears
from mfvdm_cli.matching.statistics import Statistics, signal_variances
from mfvdm_cli.matching.template_count import count_independent_images
from mfvdm_cli.matching.template_masses import TemplateMasses
from mfvdm_cli.parallel import Mapper, OnDemand, cut_into_even_blocks, fill
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.summing import sum_tasks


@dataclass(frozen=True)
class Learner:
    """The n images to learn from, and how to treat them."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) the origins that came with the images.
    copies: np.ndarray  # (n,) Images with the same number share their noise, and so must share a fold.
    full_basis: Basis  # All functions from which the templates' basis may be chosen.
    count: int  # The number of templates, M.
    reach: Reach
    mapper: Mapper
    weight: float = 1  # An image's weight in the sums. It is under 1 if molecules are picked several times.
    fold_tasks: int = FEWEST_FOLD_TASKS  # The number of tasks that a fold should offer to the workers.
    fold_count: int = FEWEST_FOLDS
    noise_exponent: float = REPEATED  # It depends on how often the same images are matched again.
    search_effort: Effort = THOROUGH  # It applies during the search for views, unless the posterior is sharp.
    masses: TemplateMasses | None = None
    smears: np.ndarray | None = None  # (n,) if any image is smeared; see `smears.py`.

    @classmethod
    def for_rows(
        cls, images: Images, rows: slice | np.ndarray, count: int, radius_px: float, mapper: Mapper
    ) -> "Learner":
        """Make a learner of `count` templates from these rows, for a particle of this radius."""
        copies = images.copies[rows]
        fold_tasks = count_fold_tasks(len(images.copies))
        # A filament runs out of the mask, and has no centre of mass.
        masses = None if images.helical else TemplateMasses(images.conditioning.to_signal, radius_px)
        return cls(
            spectra=images.spectra[rows],
            picks_px=images.picks_px[rows],
            copies=copies,
            full_basis=images.basis(radius_px),
            count=count,
            reach=Reach(radius_px, images.max_shift_px, images.follow_px),
            mapper=mapper,
            weight=count_independent_images(copies, images.helical) / max(len(copies), 1),
            fold_tasks=fold_tasks,
            fold_count=count_folds(len(copies), fold_tasks * SMALLEST_BATCH),
            masses=masses,
            smears=select_smears(images.smears, rows),
        )

    def select(self, rows: np.ndarray) -> "Learner":
        """Return a learner of some of the images, which are divided into folds afresh."""
        return replace(
            self,
            spectra=self.spectra[rows],
            picks_px=self.picks_px[rows],
            copies=self.copies[rows],
            smears=select_smears(self.smears, rows),
            fold_count=count_folds(len(rows), self.fold_tasks * SMALLEST_BATCH),
        )

    @cached_property
    def folds(self) -> np.ndarray:
        """The (n,) fold of each image. Copies share a fold, unless they form too few groups."""
        groups = np.unique(self.copies, return_inverse=True)[1]
        if groups.max() < self.fold_count:
            # These are a few long filaments. They are cut into stretches, as far stretches share no noise.
            return np.arange(len(groups)) * self.fold_count // len(groups)
        return groups % self.fold_count

    def count_remembered_folds(self, share: float) -> int:
        """Return how many of the latest folds make the templates, for a memory of this share."""
        return count_remembered_folds(share, len(self.copies), self.fold_count)

    def model(
        self, matches: Matches, band: int, seeds: Seeds | None = None, memory: int | None = None
    ) -> Model:
        """Sum the images in their poses, and any seeds, into a model.

        `matches` holds the poses of the learner's images, or of the first of them. The basis consists of the
        functions that show signal within a band somewhat wider than `band` rings. Give the `memory` of the
        pass that follows to save time: the folds that it replaces before it reads them are then left out.
        """
        rows = np.arange(len(matches))
        if memory is not None:
            first_needed_fold = min(self.fold_count - memory, self.folds.max())
            rows = np.flatnonzero(self.folds[rows] >= first_needed_fold)
            matches = matches[rows]
        if seeds is not None:
            rows = np.concatenate([rows, seeds.rows])
            matches = Matches.joined([matches, seeds.matches])
        wide_basis = self.full_basis.within(widen_band(band))[0]
        model = Model(
            wide_basis,
            self.sum_folds(wide_basis, rows, matches),
            probed_band=wide_basis.band,
            noise_exponent=self.noise_exponent,
            mapper=self.mapper,
            masses=self.masses,
        )
        if wide_basis.band <= self.reach.coarse_band(wide_basis.box):
            # At low resolution the functions are few, and any of them may come to matter.
            return model

        signal = signal_variances(wide_basis, reduce(operator.add, model.folds))
        basis, kept = wide_basis.leading(signal, SIGNAL_KEPT, count_allowed_components(self.full_basis.box))
        return replace(
            model,
            basis=basis,
            folds=tuple(sums.select_components(kept) for sums in model.folds),
            posterior_is_broad=posterior_is_broad(matches.typical_log_ratio),
        )

    def can_grow_basis(self, model: Model) -> bool:
        """Tell whether the model has room for more components, or rings are left to examine."""
        most_components = min(count_allowed_components(self.full_basis.box), len(self.full_basis.frequencies))
        return len(model.basis.frequencies) < most_components or model.probed_band < self.full_basis.band

    def sum_folds(self, basis: Basis, rows: np.ndarray, matches: Matches) -> tuple[Statistics, ...]:
        """Return the statistics of each fold, from the images of these `rows` and their `matches`."""
        folds = self.folds[rows]
        parts = [np.flatnonzero(folds == fold) for fold in range(self.fold_count)]
        return tuple(sums.scale(self.weight) for sums in self._sum_parts(basis, rows, matches, parts))

    def average_members(self, matches: Matches, basis: Basis) -> np.ndarray:
        """Average each template's members in any basis, with no learnt prior. Returns (M, box, box)."""
        all_rows = np.arange(len(matches))
        (sums,) = self._sum_parts(basis, all_rows, matches, [all_rows])
        means = (sums.images / (sums.gains + 1)).astype(np.complex64)
        return basis.disc.images(basis.evaluate(means))

    def match(
        self,
        mixture: Mixture,
        last: Matches,
        search_below_nats: float,
        rng: np.random.Generator,
        rows: np.ndarray | None = None,
        retry_below_nats: float | None = None,
        effort: Effort = THOROUGH,
    ) -> Matches:
        """Match the images, or some `rows` of them, against fixed templates that should not contain them.

        Returns the matches of all n images; rows that were left out keep their `last` ones. An image's centre
        is searched for again if its last log ratio is below `search_below_nats`. With `retry_below_nats`,
        some images get a second try; see `match_batch_twice`.
        """
        builder = MatchesBuilder(last, self.mapper)
        if rows is None:
            rows = np.arange(len(last))
        search = OriginSearch(mixture, self.reach, mapper=self.mapper, effort=effort)
        work: Callable[[MatchingTask], Matches]
        if retry_below_nats is None:
            work = partial(match_batch, search, search_below_nats)
        else:
            work = partial(match_batch_twice, search, search_below_nats, retry_below_nats)
        tasks, store = self._plan_matching(rows, LARGE_BATCH, last, builder, rng)
        fill(self.mapper, work, tasks, store, "Matching")
        return builder.build()

    def match_fold(
        self,
        fold: int,
        search: OriginSearch,
        last: Matches,
        search_below_nats: float,
        builder: MatchesBuilder,
        rng: np.random.Generator,
    ) -> Statistics:
        """Match the images of one fold, put their new matches into the builder, and return their sums."""
        rows = np.flatnonzero(self.folds == fold)
        batch_size = int(np.clip(len(rows) // self.fold_tasks, SMALLEST_BATCH, USUAL_BATCH))
        work = partial(match_and_sum_batch, search, search_below_nats)
        tasks, store = self._plan_matching(rows, batch_size, last, builder, rng)
        (sums,) = sum_tasks(self.mapper, work, tasks, [len(tasks)], store, "Matching")
        assert sums is not None
        return sums.scale(self.weight)

    def needs_finer_detail(self, model: Model, matches: Matches, rng: np.random.Generator) -> bool:
        """Tell whether the posterior is broad, while the outer rings of the box still tell much about poses.

        One fold is matched with those rings and without them, and its evidence is compared.
        """
        first_outer_ring = OUTER_RINGS_PER_PX * model.basis.box
        if not posterior_is_broad(matches.typical_log_ratio) or model.basis.band < first_outer_ring:
            return False
        fold = self.folds[0]
        rows = np.flatnonzero(self.folds == fold)
        held_out = self.select(rows)
        last = matches[rows]
        whole = model.make_mixture(fold)
        inner = whole.within(round(first_outer_ring))
        whole_nats = held_out.match(whole, last, -np.inf, rng).evidence.mean()
        inner_nats = held_out.match(inner, last, -np.inf, rng).evidence.mean()
        return earns_finer_box(float(whole_nats - inner_nats), matches.typical_log_ratio)

    def make_batch(self, rows: np.ndarray, matches: Matches) -> Batch:
        """Gather what a worker needs to match the images of these rows, which have these matches so far."""
        return Batch(self.spectra[rows], self.picks_px[rows], matches, select_smears(self.smears, rows))

    def _sum_parts(
        self, basis: Basis, rows: np.ndarray, matches: Matches, parts: list[np.ndarray]
    ) -> list[Statistics]:
        """Return the statistics of each part. A part holds indices into `rows` and `matches`."""
        batch_size = max(LARGE_BATCH, len(rows) // MOST_SUMMING_TASKS)
        batches_by_part = []
        for part in parts:
            batches_by_part.append([part[block] for block in cut_into_even_blocks(len(part), batch_size)])

        def make_task(indices: np.ndarray) -> Batch:
            return self.make_batch(rows[indices], matches[indices])

        tasks = OnDemand(make_task, list(chain(*batches_by_part)))
        task_counts = [len(batches) for batches in batches_by_part]
        totals = sum_tasks(self.mapper, partial(sum_large_batch, basis, self.count), tasks, task_counts)
        zeros = next(sums for sums in totals if sums is not None).zeros_like()
        return [zeros if sums is None else sums for sums in totals]

    def _plan_matching(
        self,
        rows: np.ndarray,
        batch_size: int,
        last: Matches,
        builder: MatchesBuilder,
        rng: np.random.Generator,
    ) -> tuple[Sequence[MatchingTask], Callable[[int, Matches], None]]:
        """Cut these rows into tasks. Also returns the function that puts a task's result into the builder."""
        if self.smears is not None:
            # A batch with any smeared image is slower, so those images are kept together.
            rows = rows[np.argsort(self.smears[rows] != 0, kind="stable")]
        batches = [rows[block] for block in cut_into_even_blocks(len(rows), batch_size)]
        # The seeds are drawn here and in order, since the workers take their tasks in any order.
        seeds = [int(rng.integers(2**62)) for _ in batches]

        def make_task(number: int) -> MatchingTask:
            return self.make_batch(batches[number], last[batches[number]]), seeds[number]

        def store(number: int, matches: Matches) -> None:
            builder.put(batches[number], matches)

        return OnDemand(make_task, range(len(batches))), store
