"""From a classification to maps: orient the classes, refine against the particles, and judge the result."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.geometry import euler_from_frames
from mfvdm_cli.matching.junk import particle_scores
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.pipeline.class_folder import ClassFolder
from mfvdm_cli.pipeline.first_maps import FirstMaps, Starts, class_images, class_sums, graph_frames
from mfvdm_cli.pipeline.image_graph import for_every_particle, origins_angstrom
from mfvdm_cli.pipeline.map_passes import LEARNING_PARTICLES, Passes
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.report.map_wording import NONE_TRUSTED
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.volume.axes import suggest_symmetry
from mfvdm_cli.volume.backprojection import Camera, in_sphere
from mfvdm_cli.volume.coverage import fourier_coverage, half_sphere
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.estimate import Maps
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.reconstruction import KEPT_SCORE, Reconstruction
from mfvdm_cli.volume.refinement import Images, MapModel, Refiner
from mfvdm_cli.volume.shells import cone_correlations, resolved_shells
from mfvdm_cli.volume.starts import ClassImages, Start, oriented
from mfvdm_cli.volume.superposition import superpose
from mfvdm_cli.volume.symmetry import point_group
from mfvdm_cli.volume.verdict import FEWEST_PARTICLES, log_odds_in_maps, map_verdict

_SUPPORT = 1.2  # of the radius that the classes gave, where a map has faded to nothing
_CLASS_PERIODS = 10  # across the particle: as much as a class shows, whose members differ in view
_STATE_PERIODS = 8  # the same for the change from one state to another
# Correlation. Maps of one molecule that were started apart share out its views, and not its states.
_SAME_MOLECULE = 0.5
_FIRST_NATS = 25_000  # that the particles of a first pass hold in all; with less it would spoil the start
_FEWEST_IN_PASS = 1000
_CONE_DIRECTIONS = 100


@dataclass(frozen=True)
class _Work:
    prepared: Prepared
    folder: ClassFolder
    symmetry: str
    runtime: Runtime

    def camera_to(self, band: int) -> Camera:
        prepared, radius_px = self.prepared, min(_SUPPORT * self.prepared.radius_px, self.prepared.box / 2)
        basis = prepared.basis(radius_px - 2, band).within(band)[0]  # a basis adds 2 px of its own
        return Camera(
            basis, prepared.conditioning.to_signal, radius_px / prepared.box, point_group(self.symmetry)
        )

    def camera_across(self, periods: float) -> Camera:
        return self.camera_to(round(periods * self.prepared.box / 2 / self.prepared.radius_px))

    @cached_property
    def class_camera(self) -> Camera:
        return self.camera_across(_CLASS_PERIODS)

    @cached_property
    def sums(self) -> HalfSums:
        return class_sums(self.prepared, self.folder, self.runtime)

    @cached_property
    def classes(self) -> ClassImages:
        classes = class_images(self.prepared, self.folder, self.sums)
        return replace(classes, spectra=classes.spectra[:, : len(self.class_camera.basis.functions)])

    @cached_property
    def halves(self) -> np.ndarray:
        """(m,) copies share their noise, and so their half."""
        return (np.unique(self.prepared.copies, return_inverse=True)[1] % 2).astype(np.int8)

    def passes(self) -> Passes:
        prepared, runtime, box = self.prepared, self.runtime, self.prepared.box
        teaching, rng = self.folder.labels[prepared.rows] >= 0, np.random.default_rng(runtime.seed)
        by_half = [rng.permutation(np.flatnonzero(teaching & (self.halves == half))) for half in range(2)]
        if min(map(len, by_half)) < FEWEST_PARTICLES / 4 or teaching.sum() < FEWEST_PARTICLES:
            raise MfvdmError(
                f"{NONE_TRUSTED}: too few particles. The classes hold {teaching.sum()} usable ones, and a "
                f"map needs {FEWEST_PARTICLES} different molecules or more. Pick more."
            )
        turns = np.concatenate([np.arange(len(rows)) / len(rows) for rows in by_half])
        pupils = np.concatenate(by_half)[np.argsort(turns, kind="stable")][:LEARNING_PARTICLES]
        # The table's origins are the classes' estimates; the picks were the middles of the boxes.
        picks_px = prepared.picks_px * (prepared.options.max_shift_angstrom is not None)
        images = Images(prepared.spectra, picks_px, self.halves, teaching, Matches.unknown(prepared.picks_px))
        own = self.class_camera.basis.expand(self.classes.spectra, np.zeros((len(self.folder.numbers), 2)))
        nats = np.median(power(own)[:, self.class_camera.basis.frequencies > 0].sum(axis=1)) / 2
        fewest = max(
            math.ceil(_FIRST_NATS / max(nats, 1e-3) / len(self.class_camera.group) ** 0.5), _FEWEST_IN_PASS
        )
        refiner = Refiner(
            lru_cache(2)(self.camera_to), Reach(prepared.radius_px, prepared.max_shift_px), box, runtime.map
        )
        return Passes(refiner, images, pupils, fewest, prepared.conditioning.width_angstrom, runtime)

    def begun(self, passes: Passes, maps: int) -> tuple[FirstMaps, MapModel]:
        """The best start for so many maps, after its first passes."""
        with self.runtime.timed("starts"):
            starts = Starts(self.class_camera, self.classes, self.symmetry, self.runtime)
            first = starts.best(maps, graph_frames(self.folder) if maps == 1 else None)
        with self.runtime.timed("refinement"):
            title = "pass" if maps == 1 else "species, pass"
            model, has_symmetry = passes.best_start(title, first.rivals, self.class_camera.basis.band)
        return first._replace(has_symmetry=has_symmetry), model

    def refined(self, passes: Passes, maps: int) -> tuple[FirstMaps, MapModel]:
        """Several maps are species if they gain by being started apart and end unlike; else states of one."""
        starts = [self.begun(passes, count) for count in sorted({1, maps})]
        with self.runtime.timed("refinement"):
            if maps > 1:
                one, several = (passes.evidence(model) for _, model in starts)
                largest, *others = starts[1][1].maps.wholes[np.argsort(-starts[1][1].shares)]
                radius_px = self.class_camera.radius * len(largest)
                likeness = min(superpose(other, largest, radius_px)[1] for other in others)
                self.runtime.log(
                    f"Held-out log likelihood ratio: {one:.2f} as one molecule, {several:.2f} as {maps}, "
                    f"which correlate by {likeness:.2f}"
                )
                starts = starts[int(several > one and likeness < _SAME_MOLECULE) :]
            first, model = starts[0][0], passes.refined(starts[0][1])
            if len(model.shares) < maps:
                model = passes.split(model, self.camera_across(_STATE_PERIODS), maps)
            return first, model


def reconstruct_maps(
    prepared: Prepared, folder: ClassFolder, runtime: Runtime, *, symmetry: str = "C1", maps: int = 1
) -> Reconstruction:
    """`prepared` holds the folder's particles."""
    work = _Work(prepared, folder, symmetry, runtime)
    with runtime.timed("starts"):
        runtime.log(f"Orienting {len(work.classes.spectra)} classes")
        passes = work.passes()
    first, model = work.refined(passes, maps)
    with runtime.timed("refinement"):
        last, placed = passes.one("last pass", model, np.arange(len(prepared.rows)))
        rows, log_ratios = np.sort(passes.pupils), placed.matches.log_ratios.copy()
        held_out = passes.refiner.held_out(
            model, passes.images[rows], -np.inf, np.random.default_rng(runtime.seed)
        )
        log_ratios[rows] = held_out.matches.log_ratios
    with runtime.timed("judging"):
        scores = particle_scores(log_odds_in_maps(log_ratios))
        other = folder.is_other_matter[prepared.rows]  # frost fits a map better than it fits noise
        scores[other] = np.minimum(scores, folder.scores[prepared.rows])[other]
        return _judged(work, first, last.maps, placed.poses, scores)


def _judged(
    work: _Work, first: FirstMaps, maps: Maps, poses: SpacePoses, scores: np.ndarray
) -> Reconstruction:
    prepared, camera, rng = work.prepared, work.class_camera, np.random.default_rng(work.runtime.seed)
    width_angstrom, size = prepared.conditioning.width_angstrom, maps.wholes.shape[-1]
    kept = scores >= KEPT_SCORE
    order = np.argsort(-np.bincount(poses.labels[kept], minlength=len(maps.wholes)), kind="stable")
    maps = Maps(*(part[order] for part in vars(maps).values()))
    labels = np.argsort(order).astype(np.int32)[poses.labels]
    seen, directions = oriented(camera, work.classes, maps.wholes, rng), half_sphere(_CONE_DIRECTIONS)
    finest = width_angstrom / prepared.finest_angstrom
    shells = np.minimum(resolved_shells(maps.correlations), finest)
    masked = [[in_sphere(half, camera.radius) for half in pair] for pair in maps.halves]
    cones = np.array([cone_correlations(one, other, directions) for one, other in masked])
    verdicts = []
    for label, shell in enumerate(shells):
        views = poses.frames[kept & (labels == label), 2]
        weights = work.classes.weights * (seen.poses.labels == label)
        fit = float(weights @ seen.correlations / max(weights.sum(), 1e-9))
        periods, coverage = (
            shell * 2 * prepared.radius_px / prepared.box,
            fourier_coverage(views, camera.group),
        )
        work.runtime.log(
            f"Map {label + 1} correlates with its classes by {fit:.2f}; its views cover {coverage:.0%} of "
            "Fourier space"
        )
        verdicts.append(map_verdict(len(views), coverage, periods, fit, first.agreeing, first.has_symmetry))
    radius_px = prepared.radius_px * size / prepared.box
    return Reconstruction(
        maps=maps.wholes,
        half_maps=maps.halves,
        voxel_size_angstrom=width_angstrom / size,
        diameter_angstrom=2 * prepared.radius_px * prepared.pixel_size_angstrom,
        symmetry=work.symmetry,
        verdicts=np.array(verdicts),
        shell_correlations=maps.correlations,
        resolutions_angstrom=width_angstrom / shells,
        directions=directions,
        directional_resolutions_angstrom=width_angstrom / np.minimum(resolved_shells(cones), finest),
        suggested_symmetries=np.array([suggest_symmetry(volume, radius_px) for volume in maps.wholes]),
        start_count=first.starts,
        agreeing_starts=first.agreeing,
        labels=for_every_particle(prepared, labels),
        euler_deg=for_every_particle(prepared, euler_from_frames(poses.frames).astype(np.float32)),
        origins_angstrom=origins_angstrom(prepared, poses.origins_px),
        halves=for_every_particle(prepared, work.halves),
        pose_probabilities=for_every_particle(prepared, poses.probabilities),
        particle_scores=for_every_particle(prepared, scores),
        class_numbers=work.folder.numbers,
        class_images=work.sums.filtered(None, prepared.conditioning.to_signal),
        reprojections=_reprojections(seen, prepared.box),
        class_labels=seen.poses.labels,
        class_correlations=seen.correlations,
    )


def _reprojections(seen: Start, box: int) -> np.ndarray:
    """(K, box, box) each laid on its class."""
    disc, poses = half_disc(box), seen.poses
    spectra = np.array([make_projector(volume, box).spectra(poses.frames) for volume in seen.volumes])
    return disc.images(
        spectra[poses.labels, np.arange(len(poses.labels))] * disc.shift_phases(-poses.origins_px)
    )
