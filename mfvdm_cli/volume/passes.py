"""The schedule of a reconstruction: few particles while the map is coarse, and more as it gains detail.

A *pass* matches some particles to the maps, and then remakes the maps from them. See "Refinement" in
docs/maps.md.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache, partial
from typing import Self

import numpy as np

from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.volume.backprojection import ProjectionOperator
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.estimate import Maps
from mfvdm_cli.volume.inputs import Arrays, Host, ImageGeometry
from mfvdm_cli.volume.refinement import MapModel, MatchedImages, ParticleImages, Refiner
from mfvdm_cli.volume.shells import find_resolved_shells, low_pass_maps
from mfvdm_cli.volume.starts import ClassImages
from mfvdm_cli.volume.variability import find_asymmetric_part, split_states

# A start first gets this many passes on few particles. The poses of a correct start all but settle in them.
FIRST_PASS_COUNT = 2
# The particles of a first pass must hold this much log likelihood in all. With less, the pass would spoil the
# start.
_FIRST_PASS_NATS = 25_000
_MIN_PARTICLES_PER_PASS = 1000
# The maps are refined on at most this many particles. The others are matched once, in the last pass.
_MAX_TRAINING_PARTICLES = 24_000
# A class average shows about this many periods across the particle, because its members differ in view.
_CLASS_PERIODS = 10
# The difference between two states is sought up to this many periods across the particle.
_STATE_PERIODS = 8
# Each pass on the same particles fits more of their noise, and the last pass follows these in any case.
_MAX_PASSES_ON_ALL = 2
# A pass on all training particles is repeated only if it raised the maps' information by this share.
_WORTHWHILE_INFORMATION_GAIN = 0.4
# Maps that are resolved to this share of the Nyquist frequency, from poses of this mean probability, are as
# good as the box allows.
_NEAR_NYQUIST_SHARE = 0.8
_SURE_POSE_PROBABILITY = 0.9
# An asymmetric part is looked for in this many times the particles of a first pass.
_SYMMETRY_BREAKING_FACTOR = 4
# These are the first shares of particles, empty ice and clutter among the members of good classes.
_FIRST_KIND_SHARES = np.array([0.9, 0.05, 0.05])


@dataclass
class Passes:
    """The particles and classes of a reconstruction, and the passes that refine maps on them.

    This object has state. It owns the arrays of `images.last`, and each pass writes its matches there, so
    that the next pass looks first at the origins that were found. A copy that `dataclasses.replace` makes
    shares those arrays, whereas `make_trial` gives a trial its own.
    """

    images: ParticleImages
    classes: ClassImages
    geometry: ImageGeometry
    host: Host
    symmetry: str
    training_rows: np.ndarray  # The images that refine the maps, shuffled, with the half sets taking turns.
    first_pass_size: int  # The number of particles for each map in a first pass.
    is_trial: bool = False  # A trial is one of several competing starts. Its passes are logged on request.

    @classmethod
    def over(
        cls, images: ParticleImages, classes: ClassImages, geometry: ImageGeometry, host: Host, group: str
    ) -> Self:
        """Set up the passes over these images, in the point group that has the name `group`."""
        operator = geometry.operator(geometry.band_of(_CLASS_PERIODS), group)
        training_rows = _shuffle_training_rows(images, np.random.default_rng(host.seed))
        classes = replace(classes, spectra=classes.spectra[:, : len(operator.basis.functions)])
        first_pass_size = _choose_first_pass_size(operator, classes)
        return cls(images, classes, geometry, host, group, training_rows, first_pass_size)

    @cached_property
    def class_operator(self) -> ProjectionOperator:
        """The operator that projects maps as far as the class averages are resolved."""
        return self.geometry.operator(self.geometry.band_of(_CLASS_PERIODS), self.symmetry)

    @cached_property
    def refiner(self) -> Refiner:
        """The object that does the numerical work of each pass."""
        make_operator = lru_cache(maxsize=2)(partial(self.geometry.operator, symmetry=self.symmetry))
        return Refiner(make_operator, self.geometry.reach, self.images.spectra.box, self.host.map)

    def make_trial(self, symmetry: str) -> Self:
        """Return passes over the training particles alone, in which a start can be tried in a point group.

        The trial keeps its own matches, because no two maps have quite the same centre.
        """
        rows = np.sort(self.training_rows)
        return replace(
            self,
            images=self.images[rows],
            symmetry=symmetry,
            is_trial=True,
            training_rows=np.searchsorted(rows, self.training_rows),
        )

    def continue_from(self, trial: Self) -> Self:
        """Take over a trial's matches, and return passes over all images in the trial's point group."""
        self.images.last.assign(np.sort(self.training_rows), trial.images.last)
        return replace(self, symmetry=trial.symmetry)

    def choose_fresh_rows(self, turn: int, size: int) -> np.ndarray:
        """Return the sorted rows of the `turn`-th block of `size` training particles, wrapping round.

        Successive turns take different particles as long as there are any, because a map finds its own noise
        again in the particles that it was made from.
        """
        return np.sort(np.roll(self.training_rows, -turn * size)[:size])

    def run_pass(self, name: str, model: MapModel, rows: np.ndarray) -> tuple[MapModel, MatchedImages]:
        """Match some rows to the model's maps, and return the updated model and the rows' matches.

        `name` must be unique in the run. It names the pass's checkpoint and seeds its random numbers, so
        another name gives another result.
        """
        rng = np.random.default_rng([self.host.seed, *name.encode()])
        images = self.images[rows]

        def compute_pass() -> Arrays:
            return _pack_checkpoint(*self.refiner.run_pass(model, images, rng))

        new_model, matched = _unpack_checkpoint(self.host.checkpoint(name, compute_pass))
        self.images.last.assign(rows, matched.matches)
        self._log_pass(name, new_model, len(rows))
        return new_model, matched

    def run_first_passes(self, title: str, volumes: np.ndarray, size: int) -> MapModel:
        """Refine M maps that were made from the classes, in the first passes of `size` particles each.

        Each pass is named by `title` and its number.
        """
        images = self.images
        map_count = len(volumes)
        training_shifts_px = (images.last.origins_px - images.picks_px)[self.training_rows]
        model = MapModel(
            maps=Maps.from_volumes(volumes, self.class_operator.basis.band),
            shares=np.full(map_count, 1 / map_count),
            kind_shares=_FIRST_KIND_SHARES,
            residual_variances=np.ones(get_half_disc(images.spectra.box).ring_count, np.float32),
            shift_sigma_px=float(np.std(training_shifts_px)),
        )
        for turn in range(FIRST_PASS_COUNT):
            model, _ = self.run_pass(f"{title} {turn + 1}", model, self.choose_fresh_rows(turn, size))
        return model

    def refine(self, model: MapModel) -> MapModel:
        """Refine a model after its first passes, doubling the particles until all training ones take part."""
        size = self.first_pass_size * model.map_count
        training_count = len(self.training_rows)
        pass_number = FIRST_PASS_COUNT
        passes_on_all = 0
        while passes_on_all < _MAX_PASSES_ON_ALL:
            pass_number += 1
            # A doubling that would leave out less than a third of the particles takes them all.
            size = training_count if 3 * size > training_count else 2 * size
            information_before = model.maps.information
            rows = self.choose_fresh_rows(pass_number, size)
            model, matched = self.run_pass(f"pass {pass_number}", model, rows)
            if self._is_limited_by_box(model, matched.poses):
                break
            if size == training_count:
                passes_on_all += 1
                if model.maps.information < (1 + _WORTHWHILE_INFORMATION_GAIN) * information_before:
                    break
        return model

    def run_last_pass(self, model: MapModel) -> tuple[Maps, SpacePoses, np.ndarray]:
        """Match all m images, and return the final maps, the images' poses and their (m,) log ratios.

        A log ratio compares the likelihood of a view of the maps with that of junk. It is always measured
        against maps that were made without the image.
        """
        final_model, matched = self.run_pass("last pass", model, np.arange(len(self.images)))
        rows = np.sort(self.training_rows)
        log_ratios = matched.matches.log_ratios.copy()
        log_ratios[rows] = self._match_held_out(model, rows).matches.log_ratios
        return final_model.maps, matched.poses, log_ratios

    def measure_detail_evidence(self, model: MapModel, band: int, rows: np.ndarray) -> np.ndarray:
        """Measure, for each row, the held-out log likelihood that the maps gain over their own outlines.

        An outline is a map that is filtered to half of the classes' band. The images are compared up to the
        ring `band`. See "Point groups" in docs/maps.md.
        """
        images = self.images[rows]
        outlines = low_pass_maps(model.maps.references, self.class_operator.basis.band / 2)
        outline_model = replace(model, maps=replace(model.maps, references=outlines))
        map_evidence = self.refiner.measure_evidence(model, images, band, self.host.seed)
        outline_evidence = self.refiner.measure_evidence(outline_model, images, band, self.host.seed)
        return map_evidence - outline_evidence

    def break_symmetry(self, model: MapModel) -> MapModel:
        """Add to a single symmetric map the part that its group cannot hold, and refine it once in C1.

        See "Symmetry" in docs/maps.md.
        """
        rows = self.choose_fresh_rows(0, _SYMMETRY_BREAKING_FACTOR * self.first_pass_size)
        poses = self._match_held_out(model, rows).poses
        asymmetric_part = find_asymmetric_part(
            self._make_state_operator(),
            model.maps.wholes[0],
            self.images.spectra[rows],
            poses,
            np.random.default_rng(self.host.seed),
            self.host.map,
        )
        model = replace(model, maps=model.maps.add_differences(asymmetric_part[None]))
        passes_in_c1 = replace(self, symmetry="C1")
        model, _ = passes_in_c1.run_pass(f"breaking {self.symmetry}", model, rows)
        return model

    def split_into_states(self, model: MapModel, count: int) -> MapModel:
        """Split a single refined map into `count` states; see "Several maps" in docs/maps.md."""
        rows = np.sort(self.training_rows)
        poses = self._match_held_out(model, rows).poses
        differences, shares = split_states(
            self._make_state_operator(),
            model.maps.wholes[0],
            self.images.spectra[rows],
            poses,
            count,
            np.random.default_rng(self.host.seed),
            self.host.map,
        )
        return replace(model, maps=model.maps.add_differences(differences), shares=shares)

    def _match_held_out(self, model: MapModel, rows: np.ndarray) -> MatchedImages:
        return self.refiner.match_held_out(model, self.images[rows], np.random.default_rng(self.host.seed))

    def _make_state_operator(self) -> ProjectionOperator:
        return self.refiner.make_operator(self.geometry.band_of(_STATE_PERIODS))

    def _is_limited_by_box(self, model: MapModel, poses: SpacePoses) -> bool:
        """Tell whether the maps are as good as the box allows, so that further passes cannot help."""
        worst_shell = find_resolved_shells(model.maps.correlations).min()
        is_near_nyquist = worst_shell > _NEAR_NYQUIST_SHARE * self.refiner.box / 2
        return is_near_nyquist and poses.probabilities.mean() > _SURE_POSE_PROBABILITY

    def _log_pass(self, name: str, model: MapModel, particle_count: int) -> None:
        resolutions = self.geometry.conditioning.width_angstrom / find_resolved_shells(
            model.maps.correlations
        )
        listed = ", ".join(f"{resolution:.1f} {self.geometry.unit}" for resolution in resolutions)
        log = self.host.detail if self.is_trial else self.host.log
        log(f"{name[0].upper() + name[1:]}: {particle_count:,} particles; FSC 0.143 at {listed}")


def _shuffle_training_rows(images: ParticleImages, rng: np.random.Generator) -> np.ndarray:
    """Choose the training rows in random order, interleaved so that every stretch holds both half sets."""
    shuffled_halves = []
    for half in range(2):
        rows = np.flatnonzero(images.is_training & (images.halves == half))
        shuffled_halves.append(rng.permutation(rows))
    progress_in_half = np.concatenate([np.arange(len(rows)) / len(rows) for rows in shuffled_halves])
    interleaved = np.concatenate(shuffled_halves)[np.argsort(progress_in_half, kind="stable")]
    return interleaved[:_MAX_TRAINING_PARTICLES]


def _choose_first_pass_size(operator: ProjectionOperator, classes: ClassImages) -> int:
    """Return how many particles a first pass needs: more if they are faint, and fewer if they are symmetric.

    The log likelihood that a particle holds about its pose is half the whitened power of its class average,
    without the part that no rotation changes.
    """
    coefficients = operator.basis.expand(classes.spectra, np.zeros((len(classes.spectra), 2)))
    angular_powers = compute_power(coefficients)[:, operator.basis.frequencies > 0].sum(axis=1)
    nats_per_particle = max(np.median(angular_powers) / 2, 1e-3)
    needed = math.ceil(_FIRST_PASS_NATS / nats_per_particle / len(operator.group) ** 0.5)
    return max(needed, _MIN_PARTICLES_PER_PASS)


def _pack_checkpoint(model: MapModel, matched: MatchedImages) -> Arrays:
    """Flatten the result of a pass into named arrays."""
    parts = {
        "maps": vars(model.maps),
        "matches": vars(matched.matches),
        "poses": matched.poses._asdict(),
        "model": {name: value for name, value in vars(model).items() if name != "maps"},
    }
    arrays = {}
    for prefix, values in parts.items():
        for name, value in values.items():
            arrays[f"{prefix}_{name}"] = np.asarray(value)
    return arrays


def _unpack_checkpoint(arrays: Arrays) -> tuple[MapModel, MatchedImages]:
    """Rebuild the result of a pass from the arrays of `_pack_checkpoint`."""
    model = MapModel(
        maps=Maps(*(arrays[f"maps_{field.name}"] for field in fields(Maps))),
        shares=arrays["model_shares"],
        kind_shares=arrays["model_kind_shares"],
        residual_variances=arrays["model_residual_variances"],
        shift_sigma_px=float(arrays["model_shift_sigma_px"]),
    )
    matches = Matches(*(arrays[f"matches_{field.name}"] for field in fields(Matches)))
    poses = SpacePoses(*(arrays[f"poses_{name}"] for name in SpacePoses._fields))
    return model, MatchedImages(matches, poses)
