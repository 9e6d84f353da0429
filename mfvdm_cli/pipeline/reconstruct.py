"""From a classification to maps: what `volume/` needs of the classes and particles, and its result."""

from dataclasses import replace

import numpy as np

from mfvdm_cli.classes.alignment import Members, first_sums
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.image_diffusion import as_neighbors
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.pipeline.class_folder import ClassFolder
from mfvdm_cli.pipeline.prepare import Prepared
from mfvdm_cli.report.map_wording import NONE_TRUSTED
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.volume.ab_initio import ab_initio
from mfvdm_cli.volume.eigenviews import spectral_frames
from mfvdm_cli.volume.inputs import ImageGeometry
from mfvdm_cli.volume.passes import Passes
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.refinement import ParticleImages
from mfvdm_cli.volume.starts import ClassImages
from mfvdm_cli.volume.symmetry import AUTO
from mfvdm_cli.volume.verdict import FEWEST_PARTICLES

_GRAPH_ROWS = 50_000  # whose edges are enough for the spectrum
_BY_PARTICLE = ("labels", "euler_deg", "halves", "pose_probabilities", "particle_scores")


def reconstruct_maps(
    prepared: Prepared, folder: ClassFolder, runtime: Runtime, *, symmetry: str = "C1", maps: int = 1
) -> Reconstruction:
    """`prepared` holds the folder's particles."""
    reach = Reach(prepared.radius_px, prepared.max_shift_px)
    unit = "Å" if prepared.particles.pixel_size_known else "px"
    geometry = ImageGeometry(prepared.conditioning, prepared.finest_angstrom, reach, prepared.basis, unit)
    with runtime.timed("starts"):
        sums = _class_sums(prepared, folder, runtime)
        counts = np.bincount(folder.labels + 1)[1:]
        averages = sums.filtered(None, prepared.conditioning.to_signal)
        classes = ClassImages.from_sums(sums, counts, averages, _graph_frames(folder))
        classes = replace(classes, families=folder.families)
        if prepared.helical or classes.shows_filament(prepared.box):
            raise MfvdmError(
                f"{NONE_TRUSTED}: the classes in {folder.paths[0].parent} show a filament, which needs "
                "helical reconstruction. Select its segments, and go on with RELION's helical refinement."
            )
        runtime.log(f"Orienting {len(folder.numbers)} classes")
        passes = Passes.over(
            _images(prepared, folder), classes, geometry, runtime, "C1" if symmetry == AUTO else symmetry
        )
    # Frost and aggregates fit a map better than noise, so what 2D found to be other matter stays so.
    highest_scores = np.where(folder.is_other_matter, folder.scores, 1)[prepared.rows].astype(np.float32)
    found = ab_initio(passes, maps, averages, highest_scores, symmetry == AUTO)
    origins_angstrom = prepared.particles.origins_angstrom.astype(np.float32)
    origins_angstrom[prepared.rows] = found.origins_angstrom
    filled: dict = {name: prepared.for_every_row(getattr(found, name)) for name in _BY_PARTICLE}
    return replace(found, class_numbers=folder.numbers, origins_angstrom=origins_angstrom, **filled)


def _class_sums(prepared: Prepared, folder: ClassFolder, runtime: Runtime) -> HalfSums:
    """The classes summed again: the written averages are masked and filtered."""
    labels = folder.labels[prepared.rows]
    rows = np.flatnonzero(labels >= 0)
    poses = labels[rows], folder.angles_rad[prepared.rows[rows]], prepared.picks_px[rows] / prepared.box
    assignment = Assignment.new(*poses, ["particle"] * len(folder.numbers), prepared.radius_px / prepared.box)
    return first_sums(Members(prepared.spectra[rows], prepared.copies[rows], runtime.map), assignment)


def _images(prepared: Prepared, folder: ClassFolder) -> ParticleImages:
    """The members of the chosen classes train the maps. Copies share their noise, and so their half."""
    halves = (np.unique(prepared.copies, return_inverse=True)[1] % 2).astype(np.int8)
    is_training = folder.labels[prepared.rows] >= 0
    counts = np.bincount(halves[is_training], minlength=2)
    if counts.min() < FEWEST_PARTICLES / 4 or counts.sum() < FEWEST_PARTICLES:
        raise MfvdmError(
            f"{NONE_TRUSTED}: too few particles. The classes hold {counts.sum()} usable ones, and a "
            f"map needs {FEWEST_PARTICLES} different molecules or more. Pick more."
        )
    return ParticleImages(
        prepared.spectra,
        _search_centres_px(prepared),
        halves,
        is_training,
        Matches.unknown(prepared.picks_px).copy(),
    )


def _search_centres_px(prepared: Prepared) -> np.ndarray:
    """Choose the (m, 2) origins that each image is searched around.

    The table's origins are the classes' estimates, and the picks were usually the middles of the boxes.
    An origin that is out of reach from the middle shows that its pick was not.
    """
    origins_px = prepared.picks_px
    if prepared.options.max_shift_angstrom is not None:
        return origins_px
    is_out_of_reach = np.linalg.norm(origins_px, axis=1, keepdims=True) > prepared.max_shift_px
    return np.where(is_out_of_reach, origins_px, np.float32(0))


def _graph_frames(folder: ClassFolder) -> np.ndarray | None:
    """(K, 3, 3) from the spectrum of the folder's graph. It is one guess of several, so none is no fault."""
    try:
        file = None if folder.graph_path is None else read_graph(folder.graph_path)
    except MfvdmError:
        return None
    if file is None or not file.has_angles or len(file.graph.neighbors) != len(folder.labels):
        return None
    rows = spread_rows(len(folder.labels), _GRAPH_ROWS)
    edges = as_neighbors(file.graph).of(rows)
    return spectral_frames(rows, edges, folder.labels, folder.angles_rad, len(folder.numbers))
