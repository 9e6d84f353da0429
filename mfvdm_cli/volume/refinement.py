"""Matching particles to the projections of maps, in two halves that never see each other's detail."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.learning import sure_nats
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.statistics import Statistics, sufficient_statistics
from mfvdm_cli.parallel import Mapper, blocks, even_blocks
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.volume.backprojection import Camera, Misfit
from mfvdm_cli.volume.directions import SpacePoses, distinct_frames, likeliest_poses
from mfvdm_cli.volume.estimate import Maps, solved_maps
from mfvdm_cli.volume.shells import resolved_shells

_BATCH = 512
_USEFUL_CORRELATION = 0.3  # of the halves; shells with less hardly move a pose, and invite overfitting
_BAND_GROWTH, _BAND_MARGIN = 1.25, 3  # from the shells that are matched on to those that are summed
_VIEWS = 128, 1024  # fewest and most
_VIEWS_PER_SQUARED_PERIOD = 1.0  # a step of the lattice then moves the rim by 1.25 times the resolution
_MOST_TEMPLATES = 2048
_COARSE_VIEWS = 96, 32  # that tell where an image's centre is, without symmetry; and the fewest with any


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
class Images:
    """n images to place."""

    spectra: Spectra
    picks_px: np.ndarray  # (n, 2) on which the prior of the origins centres
    halves: np.ndarray  # (n,) 0 or 1
    teaching: np.ndarray  # (n,) bool: may add to the maps
    last: Matches  # only its origins and log ratios count

    def __len__(self) -> int:
        return len(self.halves)

    def __getitem__(self, rows: slice | np.ndarray) -> "Images":
        return Images(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True)
class _Search:
    """All that a worker needs for one half."""

    search: OriginSearch
    frames: np.ndarray  # (D, 3, 3)
    group: np.ndarray
    sure_nats: float
    summed: Basis | None  # of the statistics, if any are wanted

    def __call__(self, task: tuple[Images, int]) -> tuple[Placed, Statistics | None]:
        (images, seed), mixture = task, self.search.mixture
        values, ctf_power = images.spectra.read(len((self.summed or mixture.basis).functions))
        matches = self.search.match(
            np.ascontiguousarray(values[:, : len(mixture.basis.functions)]),
            ctf_power,
            images.picks_px,
            images.last,
            images.last.log_ratios < self.sure_nats,
            np.random.default_rng(seed),
        )
        placed, rows = Placed(matches, likeliest_poses(matches, self.frames, self.group)), images.teaching
        if self.summed is None or not rows.any():
            return placed, None
        count, picks_px = len(mixture.templates), images.picks_px[rows]
        return placed, sufficient_statistics(
            self.summed, count, values[rows], ctf_power[rows], matches[rows], picks_px
        )


def _templates(camera: Camera, task: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return camera.templates(*task)


def _misfit(camera: Camera, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Misfit:
    return camera.misfit(*task)


@dataclass(frozen=True)
class Refiner:
    camera_to: Callable[[int], Camera]  # for a last ring
    reach: Reach
    box: int
    mapper: Mapper

    def _layout(self, model: MapModel, rng: np.random.Generator) -> tuple[Camera, int, np.ndarray]:
        """The camera to sum with, the last ring to match on, and the (D, 3, 3) frames to try."""
        useful, clear = (
            resolved_shells(model.maps.correlations, least).max() for least in (_USEFUL_CORRELATION, 0.5)
        )
        band = max(int(np.ceil(useful)), self.reach.coarse_band(self.box))
        camera = self.camera_to(int(_BAND_GROWTH * band) + _BAND_MARGIN)
        count = _VIEWS_PER_SQUARED_PERIOD * (clear * 2 * self.reach.radius_px / self.box) ** 2
        count = min(np.clip(count / len(camera.group), *_VIEWS), _MOST_TEMPLATES / len(model.shares))
        return camera, band, distinct_frames(int(count), camera.group, rng)

    def _mixture(
        self, model: MapModel, camera: Camera, band: int, half: int, frames: np.ndarray
    ) -> tuple[Mixture, np.ndarray]:
        """To match with, and its (M D, C) templates in the camera's whole basis."""
        parts = blocks(len(frames), _VIEWS[1] // 4)
        tasks = [(volume, frames[part]) for volume in model.maps.references[:, half] for part in parts]
        templates = np.concatenate(list(self.mapper(partial(_templates, camera), tasks)))
        basis, kept = camera.basis.within(band)
        shares = np.repeat(model.shares / len(frames), len(frames)).astype(np.float32)
        variances = (model.residual_variances @ basis.ring_shares).astype(np.float32)
        return Mixture(
            basis, templates[:, kept], shares, model.kind_shares, variances, model.shift_sigma_px
        ), templates

    def _place(
        self,
        model: MapModel,
        images: Images,
        layout: tuple[Camera, int, np.ndarray],
        is_learning: bool,
        rng: np.random.Generator,
    ) -> tuple[Placed, list[tuple[Statistics, np.ndarray]]]:
        """Each half against its own maps; and if learning, each half's sums and templates."""
        (camera, band, frames), group = layout, layout[0].group
        coarse = distinct_frames(max(_COARSE_VIEWS[0] // len(group), _COARSE_VIEWS[1]), group, rng)
        placed = Placed(images.last[np.arange(len(images))], SpacePoses.empty(len(images)))
        border, totals = sure_nats(images.last) if is_learning else -np.inf, []
        for half in range(2):
            mixture, templates = self._mixture(model, camera, band, half, frames)
            search = OriginSearch(mixture, self.reach, self._mixture(model, camera, band, half, coarse)[0])
            work = _Search(search, frames, group, border, camera.basis if is_learning else None)
            rows, total = np.flatnonzero(images.halves == half), None
            batches = [rows[part] for part in even_blocks(len(rows), _BATCH)]
            tasks = [(images[batch], int(rng.integers(2**62))) for batch in batches]
            for batch, (part, sums) in zip(batches, self.mapper(work, tasks, "Placing"), strict=True):
                placed.matches.assign(batch, part.matches)
                placed.poses.assign(batch, part.poses)
                total = sums if total is None else total if sums is None else total + sums
            totals += [] if total is None else [(total, templates)]
        return placed, totals

    def held_out(self, model: MapModel, images: Images, rng: np.random.Generator) -> Placed:
        """Each half, at its last origins, against the other half's maps: its own hold its noise."""
        swapped = replace(images, halves=1 - images.halves)
        return self._place(model, swapped, self._layout(model, rng), False, rng)[0]

    def one_pass(self, model: MapModel, images: Images, rng: np.random.Generator) -> tuple[MapModel, Placed]:
        """Place the images, and make the maps anew from those that teach. Each half must have one."""
        camera, _, frames = layout = self._layout(model, rng)
        placed, totals = self._place(model, images, layout, True, rng)
        votes, count = placed.matches.votes * images.teaching[:, None] + 1e-12, len(model.shares)
        # Contrasts and the maps' scale can drift together; the contrasts get a mean of 1.
        scale = np.float32(max(np.average(placed.matches.contrasts, weights=votes), 1e-3))
        tasks, left_over = [], np.float32(0)
        for sums, templates in totals:
            residuals = sums.images - sums.gains * templates
            left_over += sums.particle_power * camera.basis.freedoms
            left_over -= np.sum((sums.images + residuals) * templates.conj(), axis=0).real
            parts = blocks(len(templates), len(frames))
            tasks += [(frames, residuals[part] / scale, sums.gains[part] / scale**2) for part in parts]
        misfits = list(self.mapper(partial(_misfit, camera), tasks))
        maps = solved_maps(
            camera, model.maps.references * scale, [misfits[label::count] for label in range(count)]
        )
        total, shares = totals[0][0] + totals[1][0], camera.basis.ring_shares
        members = total.members.reshape(count, -1).sum(axis=1) + 1
        variances = shares @ left_over / (shares @ camera.basis.freedoms * members.sum() + 1)
        sigma_px = float(np.sqrt(total.shifts.sum() / max(total.kinds[PARTICLE], 1e-6)))
        kind_shares = (total.kinds + 1) / np.sum(total.kinds + 1)
        return MapModel(
            maps, members / members.sum(), kind_shares, np.maximum(variances, 1), sigma_px
        ), placed
