"""The passes of a reconstruction: few particles while the map is coarse, and more as it gains detail."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.volume.backprojection import ProjectionOperator
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.estimate import Maps
from mfvdm_cli.volume.inputs import Arrays, Host, ImageGeometry
from mfvdm_cli.volume.refinement import MapModel, ParticleImages, Placed, Refiner
from mfvdm_cli.volume.shells import low_passed, resolved_shells
from mfvdm_cli.volume.starts import ClassImages
from mfvdm_cli.volume.variability import asymmetric_part, split_states

_FIRST_NATS = 25_000  # that the particles of a first pass hold in all; with less it would spoil the start
_FEWEST_IN_PASS = 1000
_MOST_TRAINING = 24_000  # particles; the rest are placed once, in the maps that these have made
_CLASS_PERIODS = 10  # across the particle: as much as a class shows, whose members differ in view
_STATE_PERIODS = 8  # the same for the change from one state to another
FIRST_PASSES = 2  # on few particles: the poses of a right start all but settle in as many
# A last pass follows in any case. Each further one on the same particles fits more of their noise.
_MOST_PASSES_ON_ALL = 2
_WORTHWHILE_GAIN = 0.4  # of the information in the maps
# Maps that reach so near to the Nyquist frequency, with poses so sure, are as good as the box allows.
_AT_EDGE = 0.8
_SURE = 0.9
_BREAKING = 4  # times the particles of a first pass, in which an asymmetric part is looked for
_FIRST_KINDS = np.array([0.9, 0.05, 0.05])  # among the members of good classes


def _as_arrays(model: MapModel, placed: Placed) -> Arrays:
    values = {"maps": vars(model.maps), "matches": vars(placed.matches), "poses": placed.poses._asdict()}
    values["model"] = {name: value for name, value in vars(model).items() if name != "maps"}
    return {
        f"{owner}_{name}": np.asarray(value) for owner, part in values.items() for name, value in part.items()
    }


def _from_arrays(arrays: Arrays) -> tuple[MapModel, Placed]:
    maps = Maps(*(arrays[f"maps_{field.name}"] for field in fields(Maps)))
    shares, kinds, variances, sigma_px = (arrays[f"model_{field.name}"] for field in fields(MapModel)[1:])
    matches = Matches(*(arrays[f"matches_{field.name}"] for field in fields(Matches)))
    poses = SpacePoses(*(arrays[f"poses_{name}"] for name in SpacePoses._fields))
    return MapModel(maps, shares, kinds, variances, float(sigma_px)), Placed(matches, poses)


@dataclass(frozen=True)
class Passes:
    """Each pass leaves its matches in `images.last`, where the next looks for the centres first."""

    images: ParticleImages
    classes: ClassImages
    geometry: ImageGeometry
    host: Host
    symmetry: str
    training_rows: np.ndarray  # in random order, the halves taking turns
    fewest: int  # of them in a pass
    is_trial: bool = False  # of one start among several, and so told only on request

    @classmethod
    def over(
        cls, images: ParticleImages, classes: ClassImages, geometry: ImageGeometry, host: Host, group: str
    ) -> Self:
        rng = np.random.default_rng(host.seed)
        operator = geometry.operator(geometry.band_of(_CLASS_PERIODS), group)
        by_half = [rng.permutation(np.flatnonzero(images.is_training & (images.halves == h))) for h in (0, 1)]
        turns = np.concatenate([np.arange(len(rows)) / len(rows) for rows in by_half])
        rows = np.concatenate(by_half)[np.argsort(turns, kind="stable")][:_MOST_TRAINING]
        classes = replace(classes, spectra=classes.spectra[:, : len(operator.basis.functions)])
        own = operator.basis.expand(classes.spectra, np.zeros((len(classes.spectra), 2)))
        nats = np.median(power(own)[:, operator.basis.frequencies > 0].sum(axis=1)) / 2
        fewest = max(math.ceil(_FIRST_NATS / max(nats, 1e-3) / len(operator.group) ** 0.5), _FEWEST_IN_PASS)
        return cls(images, classes, geometry, host, group, rows, fewest)

    @cached_property
    def class_operator(self) -> ProjectionOperator:
        return self.geometry.operator(self.geometry.band_of(_CLASS_PERIODS), self.symmetry)

    @cached_property
    def refiner(self) -> Refiner:
        operator_to = lru_cache(2)(partial(self.geometry.operator, symmetry=self.symmetry))
        return Refiner(operator_to, self.geometry.reach, self.images.spectra.box, self.host.map)

    def one(self, name: str, model: MapModel, rows: np.ndarray) -> tuple[MapModel, Placed]:
        """`name` must be unique."""
        rng = np.random.default_rng([self.host.seed, *name.encode()])
        compute = partial(self.refiner.one_pass, model, self.images[rows], rng)
        model, placed = _from_arrays(self.host.checkpoint(name, lambda: _as_arrays(*compute())))
        self.images.last.assign(rows, placed.matches)
        resolutions = self.geometry.conditioning.width_angstrom / resolved_shells(model.maps.correlations)
        listed = ", ".join(f"{value:.1f} {self.geometry.unit}" for value in resolutions)
        say = self.host.detail if self.is_trial else self.host.log
        say(f"{name[0].upper() + name[1:]}: {len(rows):,} particles; FSC 0.143 at {listed}")
        return model, placed

    def under(self, symmetry: str) -> Self:
        """On the training particles alone, with matches of its own: no two maps have quite one centre."""
        rows = np.sort(self.training_rows)
        return replace(
            self,
            images=self.images[rows],
            symmetry=symmetry,
            is_trial=True,
            training_rows=np.searchsorted(rows, self.training_rows),
        )

    def following(self, other: Self) -> Self:
        """With the group and the matches of passes that came from `under`."""
        self.images.last.assign(np.sort(self.training_rows), other.images.last)
        return replace(self, symmetry=other.symmetry)

    def detail_evidence(self, model: MapModel, band: int, rows: np.ndarray) -> np.ndarray:
        """Held-out log likelihood ratios of some rows: the maps' against their outlines'."""
        images = self.images[rows]
        references = model.maps.references
        outlines = replace(model.maps, references=low_passed(references, self.class_operator.basis.band / 2))
        whole = self.refiner.evidence(model, images, band, self.host.seed)
        return whole - self.refiner.evidence(replace(model, maps=outlines), images, band, self.host.seed)

    def begun(self, title: str, volumes: np.ndarray, size: int) -> MapModel:
        """The first passes, on `size` particles each, from M maps with the detail of the classes."""
        images = self.images
        count = len(volumes)
        scatter_px = float(np.std((images.last.origins_px - images.picks_px)[self.training_rows]))
        rings = np.ones(half_disc(images.spectra.box).ring_count, np.float32)
        maps = Maps.given(volumes, self.class_operator.basis.band)
        model = MapModel(maps, np.full(count, 1 / count), _FIRST_KINDS, rings, scatter_px)
        for number in range(FIRST_PASSES):
            model = self.one(f"{title} {number + 1}", model, self.fresh(number, size))[0]
        return model

    def fresh(self, turn: int, size: int) -> np.ndarray:
        """Rows that the last turns left out, if any: in the others a map finds its own noise."""
        return np.sort(np.roll(self.training_rows, -turn * size)[:size])

    def refined(self, model: MapModel) -> MapModel:
        """A start, refined on ever more of the training particles."""
        size = self.fewest * len(model.shares)
        count = len(self.training_rows)
        number = FIRST_PASSES
        on_all = 0
        while on_all < _MOST_PASSES_ON_ALL:
            size = count if 3 * size > count else 2 * size
            before = model.maps.information
            model, placed = self.one(f"pass {(number := number + 1)}", model, self.fresh(number, size))
            is_sharp = resolved_shells(model.maps.correlations).min() > _AT_EDGE * self.refiner.box / 2
            if is_sharp and placed.poses.probabilities.mean() > _SURE:
                break
            if size == count and model.maps.information < (1 + _WORTHWHILE_GAIN) * before:
                break
            on_all += size == count
        return model

    def _for_changes(
        self, model: MapModel, rows: np.ndarray
    ) -> tuple[ProjectionOperator, np.ndarray, Spectra, SpacePoses]:
        rng = np.random.default_rng(self.host.seed)
        poses = self.refiner.held_out(model, self.images[rows], -np.inf, rng).poses
        operator = self.refiner.operator_to(self.geometry.band_of(_STATE_PERIODS))
        return operator, model.maps.wholes[0], self.images.spectra[rows], poses

    def broken(self, model: MapModel) -> MapModel:
        """A map of the group, with the part that the group cannot hold, after a pass in C1."""
        rows = self.fresh(0, _BREAKING * self.fewest)
        rng = np.random.default_rng(self.host.seed)
        change = asymmetric_part(*self._for_changes(model, rows), rng, self.host.map)
        model = replace(model, maps=model.maps.changed(change[None]))
        return replace(self, symmetry="C1").one(f"breaking {self.symmetry}", model, rows)[0]

    def split(self, model: MapModel, count: int) -> MapModel:
        """One refined map as `count` states."""
        rows = np.sort(self.training_rows)
        rng = np.random.default_rng(self.host.seed)
        changes, shares = split_states(*self._for_changes(model, rows), count, rng, self.host.map)
        return replace(model, maps=model.maps.changed(changes), shares=shares)

    def last(self, model: MapModel) -> tuple[Maps, SpacePoses, np.ndarray]:
        """The final maps, every image's pose, and its (m,) log likelihood ratio under a map that lacks it."""
        final, placed = self.one("last pass", model, np.arange(len(self.images)))
        rows = np.sort(self.training_rows)
        log_ratios = placed.matches.log_ratios.copy()
        rng = np.random.default_rng(self.host.seed)
        log_ratios[rows] = self.refiner.held_out(model, self.images[rows], -np.inf, rng).matches.log_ratios
        return final.maps, placed.poses, log_ratios
