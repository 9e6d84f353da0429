"""Matching particles to the projections of maps, in two halves that never see each other's detail."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.half_sums import FRC_THRESHOLD
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.learning import sure_nats
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, sufficient_statistics
from mfvdm_cli.parallel import Mapper, blocks, even_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.backprojection import BackProjectedResidual, ProjectionOperator
from mfvdm_cli.volume.directions import SpacePoses, distinct_frames, likeliest_poses
from mfvdm_cli.volume.estimate import Maps, solved_maps
from mfvdm_cli.volume.shells import resolved_shells

_BATCH = 512
_USEFUL_CORRELATION = 0.3  # of the halves; shells with less hardly move a pose, and invite overfitting
# from the shells that are resolved to those that are summed
_BAND_GROWTH = 1.4
_BAND_MARGIN = 3
_MOST_PERIODS = (
    22  # across the particle, that are matched on; they place it well enough for half as many again
)
_FEWEST_VIEWS = 128
_MOST_VIEWS = 1024
_VIEWS_PER_SQUARED_PERIOD = 1.0  # a step of the lattice then moves the rim by 1.25 times the resolution
_MOST_TEMPLATES = 2048
# On a half sphere. On a coarser lattice a preferred view gains or loses by where the nearest point falls.
_FINE_VIEWS = 2048
_COMPARED_VIEWS = 512  # distinct ones at most, for each map in a comparison
_COARSE_VIEWS = 96  # enough to tell where an image's centre is


@dataclass(frozen=True)
class MapModel:
    """The maps, and what else the mixture needs to know."""

    maps: Maps
    shares: np.ndarray  # (M,) of the particles
    kind_shares: np.ndarray  # (3,)
    residual_variances: np.ndarray  # (rings,) around a projection, in units of the noise
    shift_sigma_px: float


class Placed(NamedTuple):
    """What a pass finds of n images."""

    matches: Matches
    poses: SpacePoses


@dataclass(frozen=True)
class ParticleImages:
    """n images to place."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) on which the prior of the origins centres
    halves: np.ndarray  # (n,) 0 or 1
    is_training: np.ndarray  # (n,) bool: the training particles, which may add to the maps
    last: Matches  # only its origins and log ratios count

    def __len__(self) -> int:
        return len(self.halves)

    def __getitem__(self, rows: slice | np.ndarray) -> "ParticleImages":
        return ParticleImages(*(getattr(self, field.name)[rows] for field in fields(self)))

    def swapped(self) -> "ParticleImages":
        """For testing each half on the other half's maps."""
        return replace(self, halves=1 - self.halves, is_training=np.zeros(len(self), bool))


@dataclass(frozen=True)
class _HalfSearch:
    """All that a worker needs for one half."""

    search: OriginSearch
    frames: np.ndarray  # (D, 3, 3)
    group: np.ndarray
    sure_nats: float
    summed: Basis  # of the statistics

    def __call__(self, task: tuple[ParticleImages, int]) -> tuple[Placed, Statistics | None]:
        (images, seed) = task
        mixture = self.search.mixture
        values, ctf_power = images.spectra.read(len(self.summed.functions))
        matches = self.search.match(
            np.ascontiguousarray(values[:, : len(mixture.basis.functions)]),
            ctf_power,
            images.picks_px,
            images.last,
            images.last.log_ratios < self.sure_nats,
            np.random.default_rng(seed),
        )
        placed = Placed(matches, likeliest_poses(matches, self.frames, self.group))
        rows = images.is_training
        if not rows.any():
            return placed, None
        count = len(mixture.templates)
        picks_px = images.picks_px[rows]
        return placed, sufficient_statistics(
            self.summed, count, values[rows], ctf_power[rows], matches[rows], picks_px
        )


def _templates(operator: ProjectionOperator, task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return operator.templates(*task)


def _back_projected(
    operator: ProjectionOperator, task: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> BackProjectedResidual:
    return operator.back_project(*task)


class _Layout(NamedTuple):
    operator: ProjectionOperator  # reaches as far as the images are summed
    band: int  # the last ring that they are matched on
    frames: np.ndarray  # (D, 3, 3)


@dataclass(frozen=True)
class Refiner:
    operator_to: Callable[[int], ProjectionOperator]  # for a last ring
    reach: Reach
    box: int
    mapper: Mapper

    def matched_band(self, model: MapModel) -> int:
        """The last ring that images are matched on."""
        useful = resolved_shells(model.maps.correlations, _USEFUL_CORRELATION).max()
        most = _MOST_PERIODS / (2 * self.reach.radius_px / self.box)
        return max(math.ceil(min(useful, most)), self.reach.coarse_band(self.box))

    def _layout(self, model: MapModel, is_learning: bool, rng: np.random.Generator) -> _Layout:
        resolved, clear = (
            resolved_shells(model.maps.correlations, least).max() for least in (FRC_THRESHOLD, 0.5)
        )
        periods_per_ring = 2 * self.reach.radius_px / self.box
        band = self.matched_band(model)
        summed = int(_BAND_GROWTH * max(resolved, band)) + _BAND_MARGIN
        operator = self.operator_to(min(summed if is_learning else band, self.box // 2))
        fewest = min(_FEWEST_VIEWS * len(operator.group), _FINE_VIEWS)
        wanted = max(_VIEWS_PER_SQUARED_PERIOD * (clear * periods_per_ring) ** 2, fewest)
        most = min(_MOST_VIEWS, _MOST_TEMPLATES // len(model.shares))
        return _Layout(operator, band, distinct_frames(wanted, operator.group, rng, most))

    def _mixture(self, model: MapModel, layout: _Layout, half: int) -> tuple[Mixture, np.ndarray]:
        """To match with, and its (M D, C) templates in the operator's whole basis."""
        operator, band, frames = layout
        parts = blocks(len(frames), _MOST_VIEWS // 4)
        tasks = [(volume, frames[part]) for volume in model.maps.references[:, half] for part in parts]
        templates = np.concatenate(list(self.mapper(partial(_templates, operator), tasks)))
        basis, kept = operator.basis.within(band)
        shares = np.repeat(model.shares / len(frames), len(frames)).astype(np.float32)
        variances = (model.residual_variances @ basis.ring_shares).astype(np.float32)
        mixture = Mixture(
            basis, templates[:, kept], shares, model.kind_shares, variances, model.shift_sigma_px
        )
        return mixture, templates

    def _place(
        self,
        model: MapModel,
        images: ParticleImages,
        layout: _Layout,
        border_nats: float,
        rng: np.random.Generator,
    ) -> tuple[Placed, list[tuple[Statistics, np.ndarray]]]:
        """Each half against its own maps; and, of any training particles, each half's sums and templates."""
        (operator, _, frames) = layout
        band = self.reach.coarse_band(self.box)
        coarse = _Layout(self.operator_to(band), band, distinct_frames(_COARSE_VIEWS, operator.group, rng))
        placed = Placed(images.last[np.arange(len(images))], SpacePoses.empty(len(images)))
        totals = []
        for half in range(2):
            mixture, templates = self._mixture(model, layout, half)
            search = OriginSearch(mixture, self.reach, self._mixture(model, coarse, half)[0])
            work = _HalfSearch(search, frames, operator.group, border_nats, operator.basis)
            rows = np.flatnonzero(images.halves == half)
            total = None
            batches = [rows[part] for part in even_blocks(len(rows), _BATCH)]
            tasks = [(images[batch], int(rng.integers(2**62))) for batch in batches]
            for batch, (part, sums) in zip(batches, self.mapper(work, tasks, "Placing"), strict=True):
                placed.matches.assign(batch, part.matches)
                placed.poses.assign(batch, part.poses)
                if sums is not None:
                    total = sums if total is None else total + sums
            if total is not None:
                totals.append((total, templates))
        return placed, totals

    def held_out(
        self, model: MapModel, images: ParticleImages, border_nats: float, rng: np.random.Generator
    ) -> Placed:
        """Each half against the other half's maps, since its own hold its noise.

        Images whose last log ratio reached the border are tried only at their last origins.
        """
        return self._place(model, images.swapped(), self._layout(model, False, rng), border_nats, rng)[0]

    def evidence(self, model: MapModel, images: ParticleImages, band: int, seed: int) -> np.ndarray:
        """(n,) held-out log likelihood ratios against noise, on a given band and a fine lattice."""
        rng = np.random.default_rng(seed)
        operator = self.operator_to(band)
        layout = _Layout(operator, band, distinct_frames(_FINE_VIEWS, operator.group, rng, _COMPARED_VIEWS))
        return self._place(model, images.swapped(), layout, np.inf, rng)[0].matches.evidence

    def one_pass(
        self, model: MapModel, images: ParticleImages, rng: np.random.Generator
    ) -> tuple[MapModel, Placed]:
        """Place the images, and make the maps anew from the training particles. Each half must have one."""
        operator, _, frames = layout = self._layout(model, True, rng)
        placed, totals = self._place(model, images, layout, sure_nats(images.last.typical_log_ratio), rng)
        votes = placed.matches.votes * images.is_training[:, None] + 1e-12
        count = len(model.shares)
        # Contrasts and the maps' scale can drift together; the contrasts get a mean of 1.
        scale = np.float32(max(np.average(placed.matches.contrasts, weights=votes), 1e-3))
        tasks = []
        left_over = np.float32(0)
        for sums, templates in totals:
            residuals = sums.images - sums.gains * templates
            left_over += sums.particle_power * operator.basis.freedoms
            left_over -= np.sum((sums.images + residuals) * templates.conj(), axis=0).real
            parts = blocks(len(templates), len(frames))
            tasks += [(frames, residuals[part] / scale, sums.gains[part] / scale**2) for part in parts]
        projected = list(self.mapper(partial(_back_projected, operator), tasks))
        maps = solved_maps(
            operator, model.maps.references * scale, [projected[label::count] for label in range(count)]
        )
        total = totals[0][0] + totals[1][0]
        shares = operator.basis.ring_shares
        members = total.members.reshape(count, -1).sum(axis=1) + 1
        variances = shares @ left_over / (shares @ operator.basis.freedoms * members.sum() + 1)
        sigma_px = float(np.sqrt(total.shifts.sum() / max(total.kinds[PARTICLE], 1e-6)))
        kind_shares = (total.kinds + 1) / np.sum(total.kinds + 1)
        return MapModel(
            maps, members / members.sum(), kind_shares, np.maximum(variances, 1), sigma_px
        ), placed
