"""The passes of a reconstruction: few particles while the map is coarse, and more as it asks for them."""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.runtime.resume import Arrays
from mfvdm_cli.volume.backprojection import Camera
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.estimate import Maps
from mfvdm_cli.volume.refinement import Images, MapModel, Placed, Refiner
from mfvdm_cli.volume.regridding import regridded
from mfvdm_cli.volume.shells import resolved_shells
from mfvdm_cli.volume.symmetry import point_group
from mfvdm_cli.volume.variability import split_states

LEARNING_PARTICLES = 24_000  # the rest are placed once, in the maps that these have made
_FIRST_PASSES = 2  # on few particles: the poses of a right start all but settle in as many
# A last pass follows in any case. Each further one on the same particles fits more of their noise.
_MOST_PASSES_ON_ALL = 2
_WORTHWHILE_GAIN = 0.4  # of the information in the maps
# Maps that reach so near to the Nyquist frequency, with poses so sure, are as good as the box allows.
_AT_EDGE, _SURE = 0.8, 0.9
# Of the evidence. A true group mostly gains, but a map with none can also follow the molecules next door.
_SYMMETRY_MAY_LOSE = 0.08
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

    refiner: Refiner
    images: Images
    pupils: np.ndarray  # rows that are learnt from, in random order, the halves taking turns
    fewest: int  # of them in a pass
    width_angstrom: float
    runtime: Runtime

    def one(self, name: str, model: MapModel, rows: np.ndarray) -> tuple[MapModel, Placed]:
        """`name` must be unique."""
        rng = np.random.default_rng([self.runtime.seed, *name.encode()])
        compute = partial(self.refiner.one_pass, model, self.images[rows], rng)
        model, placed = _from_arrays(self.runtime.checkpoint(name, lambda: _as_arrays(*compute())))
        self.images.last.assign(rows, placed.matches)
        reached = ", ".join(
            f"{self.width_angstrom / shell:.1f}" for shell in resolved_shells(model.maps.correlations)
        )
        self.runtime.log(
            f"{name[0].upper() + name[1:]}: {len(rows):,} particles; the halves agree to {reached}"
        )
        return model, placed

    def evidence(self, model: MapModel) -> float:
        """The mean log likelihood ratio of some pupils, each under the maps of the other half."""
        rows, rng = np.sort(self.pupils[-self.fewest :]), np.random.default_rng(self.runtime.seed)
        return float(self.refiner.held_out(model, self.images[rows], np.inf, rng).matches.evidence.mean())

    def _begun(self, title: str, volumes: np.ndarray, band: int) -> MapModel:
        """The first passes from (M, size, size, size) maps that hold `band` shells."""
        images, count = self.images, len(volumes)
        scatter_px = float(np.std((images.last.origins_px - images.picks_px)[self.pupils]))
        rings = np.ones(half_disc(images.spectra.box).ring_count, np.float32)
        model = MapModel(
            Maps.given(volumes, band), np.full(count, 1 / count), _FIRST_KINDS, rings, scatter_px
        )
        for number in range(_FIRST_PASSES):
            model = self.one(f"{title} {number + 1}", model, self._fresh(number, self.fewest * count))[0]
        return model

    def _fresh(self, turn: int, size: int) -> np.ndarray:
        """Rows that the last turns left out, if any: in the others a map finds its own noise."""
        return np.sort(np.roll(self.pupils, -turn * size)[:size])

    def best_start(self, title: str, rivals: dict[str, np.ndarray], band: int) -> tuple[MapModel, bool]:
        """The best of `FirstMaps.rivals` after first passes, each under its own group.

        A group that was asked for stays, and the flag says whether the particles bear it out. One that was
        only tried counts no more.
        """
        if len(rivals) == 1:
            return self._begun(title, next(iter(rivals.values())), band), True
        models, evidence = [], []
        for symmetry, volumes in rivals.items():
            own = replace(self, refiner=self.refiner.under(point_group(symmetry)))
            models.append(own._begun(f"start in {symmetry}, {title}", volumes, band))
            evidence.append(own.evidence(models[-1]))
        listed = ", ".join(f"{value:.2f} in {name}" for name, value in zip(rivals, evidence, strict=True))
        self.runtime.log(f"Held-out log likelihood ratio of the starts: {listed}")
        free = list(rivals).index("C1")
        holds = evidence[1 - free] > evidence[free] - _SYMMETRY_MAY_LOSE * abs(evidence[free])
        return (models[int(holds)], True) if free == 0 else (models[0], holds)

    def refined(self, model: MapModel) -> MapModel:
        """A start, refined on ever more of the pupils."""
        size, pupils, number = self.fewest * len(model.shares), len(self.pupils), _FIRST_PASSES
        on_all = 0
        while on_all < _MOST_PASSES_ON_ALL:
            size, before = pupils if 3 * size > pupils else 2 * size, model.maps.information
            model, placed = self.one(f"pass {(number := number + 1)}", model, self._fresh(number, size))
            is_sharp = resolved_shells(model.maps.correlations).min() > _AT_EDGE * self.refiner.box / 2
            if is_sharp and placed.poses.probabilities.mean() > _SURE:
                break
            if size == pupils and model.maps.information < (1 + _WORTHWHILE_GAIN) * before:
                break
            on_all += size == pupils
        return model

    def split(self, model: MapModel, camera: Camera, count: int) -> MapModel:
        """One refined map as `count` states. `camera` reaches as far as they are to differ."""
        rows, rng = np.sort(self.pupils), np.random.default_rng(self.runtime.seed)
        poses, maps = self.refiner.held_out(model, self.images[rows], -np.inf, rng).poses, model.maps
        changes, shares = split_states(
            camera, maps.wholes[0], self.images.spectra[rows], poses, count, rng, self.runtime.map
        )
        changes = np.array([regridded(change, maps.wholes.shape[-1]) for change in changes])
        states = Maps(
            maps.references + changes[:, None],
            maps.halves + changes[:, None],
            maps.wholes + changes,
            np.repeat(maps.correlations, count, axis=0),
        )
        return replace(model, maps=states, shares=shares)
