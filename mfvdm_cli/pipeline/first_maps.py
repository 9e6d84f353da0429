"""From the classes to first maps: independent starts, until a second one confirms the best."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.alignment import Poses, first_sums
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.junk import OUTLINE_RINGS, far_ends, shows_filament
from mfvdm_cli.pipeline.class_folder import ClassFolder
from mfvdm_cli.pipeline.image_graph import as_neighbors
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.report.map_wording import NONE_TRUSTED
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.volume.axes import nearest_symmetry
from mfvdm_cli.volume.backprojection import Camera
from mfvdm_cli.volume.eigenviews import spectral_frames
from mfvdm_cli.volume.starts import ClassImages, Plan, one_start, symmetrised
from mfvdm_cli.volume.superposition import superpose, upright

_STARTS_AT_ONCE, _MOST_STARTS = 4, 16
_SAME_MAP = 0.75  # correlation; starts in one optimum give about 0.9, and maps of like outline up to 0.7
_NEARLY_AS_WELL = 0.05  # in correlation with the classes; a map with no group fits their noise too
_GRAPH_ROWS = 50_000  # whose edges are enough for the spectrum


class FirstMaps(NamedTuple):
    rivals: dict[str, np.ndarray]  # (M, size, size, size) by their group; the one that was asked for is first
    starts: int
    agreeing: int
    has_symmetry: bool = True  # until the particles say otherwise


def class_sums(prepared: Prepared, folder: ClassFolder, runtime: Runtime) -> HalfSums:
    """The classes summed again: the written averages are masked and filtered."""
    labels = folder.labels[prepared.rows]
    rows = np.flatnonzero(labels >= 0)
    origins = prepared.picks_px[rows] / prepared.box
    poses = Poses(labels[rows], folder.angles_rad[prepared.rows[rows]], origins, prepared.copies[rows])
    return first_sums(
        prepared.spectra[rows], poses, len(folder.numbers), prepared.radius_px / prepared.box, runtime.map
    )


def class_images(prepared: Prepared, folder: ClassFolder, sums: HalfSums) -> ClassImages:
    """Ready to be oriented. A filament is refused: a sphere cut from it would pass for a molecule."""
    disc, counts = half_disc(sums.box), np.bincount(folder.labels + 1, minlength=len(folder.numbers) + 1)[1:]
    spectra = disc.transform(sums.images.sum(axis=1))
    spectra /= np.array([disc.from_rings(gains + 1) for gains in sums.ctf_power.sum(axis=1)])
    if prepared.helical or shows_filament(
        far_ends(disc.images(spectra[:, : disc.size_to(OUTLINE_RINGS)])), counts
    ):
        raise MfvdmError(
            f"{NONE_TRUSTED}: the classes in {folder.paths[0].parent} show a filament, which needs helical "
            "reconstruction. Select its segments, and go on with RELION's helical refinement."
        )
    sign = 1 if np.sum(sums.filtered(None, prepared.conditioning.to_signal) ** 3) >= 0 else -1
    return ClassImages(spectra, np.sqrt(counts / counts.mean()).astype(np.float32), sign)


def graph_frames(folder: ClassFolder) -> np.ndarray | None:
    """(K, 3, 3) from the spectrum of the folder's graph. It is one guess of several, so none is no fault."""
    try:
        graph_file = None if folder.graph_path is None else read_graph(folder.graph_path)
    except MfvdmError:
        return None
    if (
        graph_file is None
        or not graph_file.has_angles
        or len(graph_file.graph.neighbors) != len(folder.labels)
    ):
        return None
    rows = spread_rows(len(folder.labels), _GRAPH_ROWS)
    edges = as_neighbors(graph_file.graph).of(rows)
    return spectral_frames(rows, edges, folder.labels, folder.angles_rad, len(folder.numbers))


def _likeness(reference: np.ndarray, radius_px: float, volumes: np.ndarray) -> float:
    """How well each of the reference's maps is found among the others, at the worst."""
    return min(max(superpose(volume, wanted, radius_px)[1] for volume in volumes) for wanted in reference)


@dataclass(frozen=True)
class Starts:
    camera: Camera
    classes: ClassImages
    symmetry: str
    runtime: Runtime

    def _batch(self, maps: int, first: int, guess: np.ndarray | None) -> dict[str, np.ndarray]:
        seeds = np.random.default_rng([self.runtime.seed, maps, first]).integers(2**62, size=_STARTS_AT_ONCE)
        # A long molecule forms more surely without its group; a round one needs it from the first step.
        plans = [
            Plan(int(seed), index % 2 == 0, None if first + index else guess)
            for index, seed in enumerate(seeds)
        ]
        work = partial(one_start, self.camera, self.classes, maps, self.symmetry)
        starts, unbound = zip(*self.runtime.map(work, plans, "Starting"), strict=True)
        arrays = {
            "volumes": np.array([start.volumes for start in starts]),
            "fits": np.array([start.fit(self.classes) for start in starts]),
        }
        free = max(filter(None, unbound), key=lambda start: start.fit(self.classes), default=None)
        return arrays if free is None else arrays | {"free": free.volumes}

    def _rivals(self, volumes: np.ndarray, fit: float, free: np.ndarray | None) -> dict[str, np.ndarray]:
        """The best start, and one in another group: in none if one was given, else in the nearest that fits.

        The side views of a barrel are so alike that classes alone cannot spread them around its axis.
        """
        camera, sign, rng = self.camera, self.classes.sign, np.random.default_rng(self.runtime.seed)
        if free is not None:
            return {self.symmetry: volumes, "C1": free}
        rivals = {self.symmetry: np.array([sign * upright(sign * volume) for volume in volumes])}
        if len(volumes) == 1:
            symmetry = nearest_symmetry(volumes[0], camera.radius * camera.size)
            kin = symmetrised(camera, self.classes, volumes, symmetry, rng)
            if kin.fit(self.classes) > fit - _NEARLY_AS_WELL:
                rivals[symmetry] = kin.volumes
        return rivals

    def best(self, maps: int, guess: np.ndarray | None = None) -> FirstMaps:
        """The start that explains the classes best. The first begins from (K, 3, 3) `guess`, if given."""
        volumes: list[np.ndarray] = []
        fits: list[float] = []
        while True:
            batch = self.runtime.checkpoint(
                f"starts {len(fits) + 1} to {len(fits) + _STARTS_AT_ONCE} of {maps} maps",
                partial(self._batch, maps, len(fits), guess),
            )
            volumes, fits = [*volumes, *batch["volumes"]], [*fits, *batch["fits"]]
            best = int(np.argmax(fits))
            compare = partial(_likeness, volumes[best], self.camera.radius * self.camera.size)
            likeness = list(self.runtime.map(compare, volumes[:best] + volumes[best + 1 :]))
            agreeing = 1 + int(np.sum(np.array(likeness) > _SAME_MAP))
            if agreeing > 1 or len(fits) >= _MOST_STARTS:
                self.runtime.log(
                    f"Starts: {agreeing} of {len(fits)} agree with the best; they correlate with the classes "
                    f"by {min(fits):.2f} to {max(fits):.2f}"
                )
                return FirstMaps(
                    self._rivals(volumes[best], fits[best], batch.get("free")), len(fits), agreeing
                )
