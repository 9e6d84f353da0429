"""One pass of refinement: match particles to the projections of maps, and update the maps from them.

The likelihood is that of "The mixture" in docs/method.md, with the projections as its templates. Each half
set is matched to maps that were made from that half alone. See "Refinement" in docs/maps.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.half_sums import FRC_THRESHOLD
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.schedule import choose_recentring_limit_nats
from mfvdm_cli.matching.statistics import Statistics, sum_sufficient_statistics
from mfvdm_cli.parallel import Mapper, cut_into_blocks, cut_into_even_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.backprojection import BackProjectedResidual, ProjectionOperator
from mfvdm_cli.volume.directions import SpacePoses, draw_view_lattice, estimate_poses
from mfvdm_cli.volume.estimate import Maps, solve_maps
from mfvdm_cli.volume.shells import find_resolved_shells

_IMAGES_PER_TASK = 512
_PROJECTIONS_PER_TASK = 256

# Images are matched on the shells whose FSC reaches this. Shells with less hardly move a pose, and invite
# overfitting.
_MIN_MATCHING_FSC = 0.3
# They are matched on at most this many periods across the particle. That aligns them well enough to resolve
# half as many again.
_MAX_MATCHING_PERIODS = 22
# Images are summed beyond the shells that are resolved, by this factor and then this many shells, so that
# the resolution can grow.
_BAND_GROWTH = 1.4
_BAND_MARGIN = 3

# The lattice of views follows the resolution at which the FSC falls to this value.
_LATTICE_FSC = 0.5
# With this many views for each squared period across the particle, one step of the lattice moves the
# particle's rim by 1.25 times the resolution.
_VIEWS_PER_SQUARED_PERIOD = 1.0
# These limits count the views that symmetry does not repeat: for each map, and for all maps together.
_MIN_DISTINCT_VIEWS = 128
_MAX_DISTINCT_VIEWS = 1024
_MAX_TEMPLATES = 2048
# A symmetric map is refined on no finer a lattice than this many views on a half sphere, unless its
# resolution asks for one.
_FINE_LATTICE_VIEWS = 2048
# Each map in a comparison gets this many distinct views, whatever its group. On lattices of equal spacing, a
# subgroup would sample the molecule's distinct views more densely than the true group, and win by that alone.
_COMPARED_VIEWS = 512
# This many views on a half sphere are enough to tell where an image's centre is.
_CENTRING_VIEWS = 96


@dataclass(frozen=True)
class MapModel:
    """M maps, with the other fitted parameters of the mixture."""

    maps: Maps
    shares: np.ndarray  # (M,) each map's share of the particles
    kind_shares: np.ndarray  # (3,) the shares of particles, empty ice and clutter among the picks
    residual_variances: np.ndarray  # (rings,) of the images around their projections, in units of the noise
    shift_sigma_px: float  # The standard deviation of the origins around the picks, along each axis.

    @property
    def map_count(self) -> int:
        """The number of maps, M."""
        return len(self.shares)


class MatchedImages(NamedTuple):
    """What a pass finds out about n images."""

    matches: Matches  # Several weighted matches to the projections, for each image.
    poses: SpacePoses  # The one 3D pose that follows from them.


@dataclass
class ParticleImages:
    """The n particle images of a reconstruction. `Passes` updates `last` in place after each pass."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) the centres of the prior on the origins
    halves: np.ndarray  # (n,) each image's half set, 0 or 1
    is_training: np.ndarray  # (n,) bool, whether the image may add to the maps
    last: Matches  # The latest matches, which tell where to look for each origin, and how sure that is.

    def __len__(self) -> int:
        return len(self.halves)

    def __getitem__(self, rows: slice | np.ndarray) -> "ParticleImages":
        return ParticleImages(*(getattr(self, field.name)[rows] for field in fields(self)))

    def hold_out(self) -> "ParticleImages":
        """Return the images with their half sets swapped, so that each meets maps that were made without it.

        None of the returned images adds to the maps.
        """
        return replace(self, halves=1 - self.halves, is_training=np.zeros(len(self), bool))


class _Sampling(NamedTuple):
    """How finely a pass samples the maps, in frequency and in direction."""

    operator: ProjectionOperator  # Its band is the last ring on which images are summed.
    matching_band: int  # The last ring on which images are matched.
    frames: np.ndarray  # (D, 3, 3) the lattice of views


class _HalfSetSums(NamedTuple):
    """The sums over the training images of one half set, for each of D views of M maps."""

    statistics: Statistics
    templates: np.ndarray  # (M D, C) the projections that the images were matched to, in the sums' basis


@dataclass(frozen=True)
class _HalfSetMatcher:
    """All that a worker needs to match images of one half set."""

    search: OriginSearch
    frames: np.ndarray  # (D, 3, 3) the lattice of views
    group: np.ndarray
    search_below_nats: float  # An image whose last log ratio is below this has its origin searched for anew.
    summing_basis: Basis

    def __call__(self, task: tuple[ParticleImages, int]) -> tuple[MatchedImages, Statistics | None]:
        """Match a batch of images with a given seed, and sum those that are training images, if any."""
        images, seed = task
        mixture = self.search.mixture
        spectra, ctf_power = images.spectra.read(len(self.summing_basis.functions))
        needs_search = images.last.log_ratios < self.search_below_nats
        matches = self.search.match(
            np.ascontiguousarray(spectra[:, : len(mixture.basis.functions)]),
            ctf_power,
            images.picks_px,
            images.last,
            needs_search,
            np.random.default_rng(seed),
        )
        matched = MatchedImages(matches, estimate_poses(matches, self.frames, self.group))
        is_training = images.is_training
        if not is_training.any():
            return matched, None
        statistics = sum_sufficient_statistics(
            self.summing_basis,
            len(mixture.templates),
            spectra[is_training],
            ctf_power[is_training],
            matches[is_training],
            images.picks_px[is_training],
        )
        return matched, statistics


@dataclass(frozen=True)
class Refiner:
    """Matches images to maps and updates the maps, in one point group."""

    make_operator: Callable[[int], ProjectionOperator]  # Makes the operator for a band.
    reach: Reach
    box: int
    mapper: Mapper

    def run_pass(
        self, model: MapModel, images: ParticleImages, rng: np.random.Generator
    ) -> tuple[MapModel, MatchedImages]:
        """Match the images, and fit the model anew to those that are training images.

        Each half set must have at least one training image.
        """
        sampling = self._choose_sampling(model, rng, updates_maps=True)
        search_below_nats = choose_recentring_limit_nats(images.last.typical_log_ratio)
        matched, half_sums = self._match(model, images, sampling, search_below_nats, rng)

        # The images' contrasts and the maps' scale could drift together, so the mean contrast is moved into
        # the maps.
        votes = matched.matches.votes * images.is_training[:, None] + 1e-12
        mean_contrast = np.float32(max(np.average(matched.matches.contrasts, weights=votes), 1e-3))
        maps = self._update_maps(model, sampling, half_sums, mean_contrast)

        totals = half_sums[0].statistics + half_sums[1].statistics
        members = totals.members.reshape(model.map_count, -1).sum(axis=1) + 1
        new_model = MapModel(
            maps=maps,
            shares=members / members.sum(),
            kind_shares=(totals.kinds + 1) / np.sum(totals.kinds + 1),
            residual_variances=_estimate_residual_variances(
                sampling.operator.basis, half_sums, members.sum()
            ),
            shift_sigma_px=float(np.sqrt(totals.shifts.sum() / max(totals.kinds[PARTICLE], 1e-6))),
        )
        return new_model, matched

    def match_held_out(
        self, model: MapModel, images: ParticleImages, rng: np.random.Generator
    ) -> MatchedImages:
        """Match each half set to the other half's maps, since its own maps hold its noise.

        The images are tried only at the origins of their last matches.
        """
        sampling = self._choose_sampling(model, rng, updates_maps=False)
        matched, _ = self._match(model, images.hold_out(), sampling, search_below_nats=-np.inf, rng=rng)
        return matched

    def measure_evidence(self, model: MapModel, images: ParticleImages, band: int, seed: int) -> np.ndarray:
        """Measure the images' (n,) held-out log likelihood ratios of the model against pure noise.

        So that models can be compared, the band is given, the lattice of views is fine, and every origin is
        searched for anew.
        """
        rng = np.random.default_rng(seed)
        operator = self.make_operator(band)
        frames = draw_view_lattice(_COMPARED_VIEWS * len(operator.group), operator.group, rng)
        sampling = _Sampling(operator, band, frames)
        matched, _ = self._match(model, images.hold_out(), sampling, search_below_nats=np.inf, rng=rng)
        return matched.matches.evidence

    def choose_matching_band(self, model: MapModel) -> int:
        """Return the last Fourier ring on which images are matched to this model's maps."""
        useful_ring = find_resolved_shells(model.maps.correlations, _MIN_MATCHING_FSC).max()
        max_ring = _MAX_MATCHING_PERIODS / self._periods_per_ring
        return max(math.ceil(min(useful_ring, max_ring)), self.reach.coarse_band(self.box))

    @property
    def _periods_per_ring(self) -> float:
        """The factor that turns cycles per box into periods across the particle."""
        return 2 * self.reach.radius_px / self.box

    def _choose_sampling(self, model: MapModel, rng: np.random.Generator, *, updates_maps: bool) -> _Sampling:
        """Choose the bands and draw the lattice of views that suit the resolution of the best map."""
        matching_band = self.choose_matching_band(model)
        summing_band = matching_band
        if updates_maps:
            resolved_ring = find_resolved_shells(model.maps.correlations, FRC_THRESHOLD).max()
            summing_band = int(_BAND_GROWTH * max(resolved_ring, matching_band)) + _BAND_MARGIN
        operator = self.make_operator(min(summing_band, self.box // 2))

        clear_periods = (
            find_resolved_shells(model.maps.correlations, _LATTICE_FSC).max() * self._periods_per_ring
        )
        min_view_count = min(_MIN_DISTINCT_VIEWS * len(operator.group), _FINE_LATTICE_VIEWS)
        view_count = max(_VIEWS_PER_SQUARED_PERIOD * clear_periods**2, min_view_count)
        max_distinct = min(_MAX_DISTINCT_VIEWS, _MAX_TEMPLATES // model.map_count)
        frames = draw_view_lattice(view_count, operator.group, rng, max_distinct)
        return _Sampling(operator, matching_band, frames)

    def _make_mixture(self, model: MapModel, sampling: _Sampling, half: int) -> tuple[Mixture, np.ndarray]:
        """Project one half set's references, and return the mixture that its images are matched to.

        The mixture ends at the matching band, so the (M D, C) templates are also returned in the operator's
        whole basis.
        """
        operator, matching_band, frames = sampling
        tasks = []
        for volume in model.maps.references[:, half]:
            tasks += [
                (volume, frames[views]) for views in cut_into_blocks(len(frames), _PROJECTIONS_PER_TASK)
            ]
        templates = np.concatenate(list(self.mapper(partial(_project, operator), tasks)))
        basis, columns = operator.basis.within(matching_band)
        template_shares = np.repeat(model.shares / len(frames), len(frames)).astype(np.float32)
        variances = (model.residual_variances @ basis.ring_shares).astype(np.float32)
        mixture = Mixture(
            basis, templates[:, columns], template_shares, model.kind_shares, variances, model.shift_sigma_px
        )
        return mixture, templates

    def _match(
        self,
        model: MapModel,
        images: ParticleImages,
        sampling: _Sampling,
        search_below_nats: float,
        rng: np.random.Generator,
    ) -> tuple[MatchedImages, list[_HalfSetSums]]:
        """Match each half set to its own references, and sum each half that has training images.

        An image whose last log ratio is below `search_below_nats` has its origin searched for anew, against
        a few projections at low resolution. The others are tried only at their last origins.
        """
        operator = sampling.operator
        coarse_band = self.reach.coarse_band(self.box)
        coarse_frames = draw_view_lattice(_CENTRING_VIEWS, operator.group, rng)
        coarse_sampling = _Sampling(self.make_operator(coarse_band), coarse_band, coarse_frames)

        # The batches fill these new arrays. Indexing with an array of rows makes a copy of the last matches.
        matches = images.last[np.arange(len(images))]
        poses = SpacePoses.allocate(len(images))
        half_sums = []
        for half in range(2):
            mixture, templates = self._make_mixture(model, sampling, half)
            coarse_mixture, _ = self._make_mixture(model, coarse_sampling, half)
            search = OriginSearch(mixture, self.reach, coarse_mixture)
            work = _HalfSetMatcher(search, sampling.frames, operator.group, search_below_nats, operator.basis)
            rows = np.flatnonzero(images.halves == half)
            batches = [rows[block] for block in cut_into_even_blocks(len(rows), _IMAGES_PER_TASK)]
            tasks = [(images[batch], int(rng.integers(2**62))) for batch in batches]
            half_total = None
            for batch, (matched, statistics) in zip(
                batches, self.mapper(work, tasks, "Placing"), strict=True
            ):
                matches.assign(batch, matched.matches)
                poses.assign(batch, matched.poses)
                if statistics is not None:
                    half_total = statistics if half_total is None else half_total + statistics
            if half_total is not None:
                half_sums.append(_HalfSetSums(half_total, templates))
        return MatchedImages(matches, poses), half_sums

    def _update_maps(
        self, model: MapModel, sampling: _Sampling, half_sums: list[_HalfSetSums], mean_contrast: np.float32
    ) -> Maps:
        """Back-project each half set's residuals, and correct the maps, which take up the mean contrast."""
        operator, _, frames = sampling
        tasks = []
        for statistics, templates in half_sums:
            residuals = statistics.images - statistics.gains * templates
            for views_of_map in cut_into_blocks(len(templates), len(frames)):
                scaled_residuals = residuals[views_of_map] / mean_contrast
                scaled_gains = statistics.gains[views_of_map] / mean_contrast**2
                tasks.append((frames, scaled_residuals, scaled_gains))
        # The results list every map of the first half set, and then every map of the second.
        back_projections = list(self.mapper(partial(_back_project, operator), tasks))
        pairs = [back_projections[label :: model.map_count] for label in range(model.map_count)]
        return solve_maps(operator, model.maps.references * mean_contrast, pairs)


def _estimate_residual_variances(
    basis: Basis, half_sums: list[_HalfSetSums], member_count: float
) -> np.ndarray:
    """Estimate the (rings,) variance of the images around their projections, in units of the noise.

    It is never below 1, the variance of the noise itself.
    """
    residual_power = np.float32(0)
    for statistics, templates in half_sums:
        # This sums |x - t|² = |x|² - Re((2 x - t) conj(t)) over the images x and their templates t.
        residuals = statistics.images - statistics.gains * templates
        residual_power += statistics.particle_power * basis.freedoms
        residual_power -= np.sum((statistics.images + residuals) * templates.conj(), axis=0).real
    degrees_of_freedom = basis.ring_shares @ basis.freedoms * member_count + 1
    return np.maximum(basis.ring_shares @ residual_power / degrees_of_freedom, 1)


def _project(operator: ProjectionOperator, task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    volume, frames = task
    return operator.project(volume, frames)


def _back_project(
    operator: ProjectionOperator, task: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> BackProjectedResidual:
    frames, residuals, gains = task
    return operator.back_project(frames, residuals, gains)
