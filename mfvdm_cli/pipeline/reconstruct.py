"""Computing 3D maps from a 2D classification.

This module gives the numerics in `volume/` the classes and the particles in the form that they need, and
extends their result to every row of the input. docs/maps.md describes the method.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.classes.alignment import Members, sum_first_members
from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.image_diffusion import convert_to_neighbors
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.pipeline.class_folder import ClassFolder
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.report.map_wording import NONE_TRUSTED
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.volume.ab_initio import reconstruct_ab_initio
from mfvdm_cli.volume.eigenviews import estimate_spectral_frames
from mfvdm_cli.volume.inputs import ImageGeometry
from mfvdm_cli.volume.passes import Passes
from mfvdm_cli.volume.reconstruction import Reconstruction
from mfvdm_cli.volume.refinement import ParticleImages
from mfvdm_cli.volume.starts import ClassImages
from mfvdm_cli.volume.symmetry import AUTO
from mfvdm_cli.volume.verdict import FEWEST_PARTICLES

# The edges of so many particles are enough to estimate the classes' orientations from the graph.
_MAX_GRAPH_ROWS = 50_000


def reconstruct_maps(
    prepared: Prepared, folder: ClassFolder, runtime: Runtime, *, symmetry: str = "C1", maps: int = 1
) -> Reconstruction:
    """Orient the chosen 2D classes, refine `maps` maps against the particles, and judge them.

    `prepared` holds the images of the folder's particles. `symmetry` is a point group, or `AUTO` to have one
    chosen. The result has a pose and a score for every row of the input.
    """
    chooses_group = symmetry == AUTO
    reach = Reach(prepared.radius_px, prepared.max_shift_px)
    unit = "Å" if prepared.particles.pixel_size_known else "px"
    geometry = ImageGeometry(prepared.conditioning, prepared.finest_angstrom, reach, prepared.basis, unit)
    with runtime.timed("starts"):
        sums = _sum_classes(prepared, folder, runtime)
        member_counts = np.bincount(folder.labels[folder.labels >= 0])
        averages = sums.filtered(None, prepared.conditioning.to_signal)
        classes = ClassImages.from_sums(sums, member_counts, averages, _estimate_frames_from_graph(folder))
        classes = replace(classes, families=folder.families)
        if prepared.helical or classes.shows_filament(prepared.box):
            raise MfvdmError(
                f"{NONE_TRUSTED}: the classes in {folder.model_path.parent} show a filament, which needs "
                "helical reconstruction. Select its segments, and go on with RELION's helical refinement."
            )
        runtime.log(f"Orienting {len(folder.numbers)} classes in 3D")
        images = _gather_particle_images(prepared, folder)
        first_symmetry = "C1" if chooses_group else symmetry
        passes = Passes.over(images, classes, geometry, runtime, first_symmetry)

    # Frost and aggregates fit a map better than noise does. So a pick that the 2D classification found to be
    # a contaminant can score no higher in 3D than it did there.
    highest_scores = np.where(folder.is_contaminant, folder.scores, 1)[prepared.rows].astype(np.float32)
    reconstruction = reconstruct_ab_initio(passes, maps, averages, highest_scores, chooses_group)
    return replace(_extend_to_all_rows(reconstruction, prepared), class_numbers=folder.numbers)


def _extend_to_all_rows(reconstruction: Reconstruction, prepared: Prepared) -> Reconstruction:
    """Add rows for the images that were set aside. They keep their origins, and all else is zero."""
    origins_angstrom = prepared.particles.origins_angstrom.astype(np.float32)
    origins_angstrom[prepared.rows] = reconstruction.origins_angstrom
    return replace(
        reconstruction,
        origins_angstrom=origins_angstrom,
        labels=prepared.for_every_row(reconstruction.labels),
        euler_deg=prepared.for_every_row(reconstruction.euler_deg),
        halves=prepared.for_every_row(reconstruction.halves),
        pose_probabilities=prepared.for_every_row(reconstruction.pose_probabilities),
        particle_scores=prepared.for_every_row(reconstruction.particle_scores),
    )


def _sum_classes(prepared: Prepared, folder: ClassFolder, runtime: Runtime) -> HalfSums:
    """Sum the members of the chosen classes again, since the written averages are masked and filtered."""
    labels = folder.labels[prepared.rows]
    members = np.flatnonzero(labels >= 0)
    angles_rad = folder.angles_rad[prepared.rows[members]]
    # An assignment gives its lengths in widths of the box.
    origins = prepared.picks_px[members] / prepared.box
    radius = prepared.radius_px / prepared.box
    kinds = ["particle"] * len(folder.numbers)
    assignment = Assignment.new(labels[members], angles_rad, origins, kinds, radius)
    images = Members(prepared.spectra[members], prepared.copies[members], runtime.map)
    return sum_first_members(images, assignment)


def _gather_particle_images(prepared: Prepared, folder: ClassFolder) -> ParticleImages:
    """Divide the usable images into half sets, and mark those that may add to the maps.

    Every image gets a pose, but only the members of the chosen classes add to the maps.
    """
    # Copies share their noise, so they must be in the same half set.
    _, molecule_numbers = np.unique(prepared.copies, return_inverse=True)
    halves = (molecule_numbers % 2).astype(np.int8)
    is_training = folder.labels[prepared.rows] >= 0
    half_sizes = np.bincount(halves[is_training], minlength=2)
    if half_sizes.min() < FEWEST_PARTICLES / 4 or half_sizes.sum() < FEWEST_PARTICLES:
        raise MfvdmError(
            f"{NONE_TRUSTED}: too few particles. The classes hold {half_sizes.sum()} usable ones, and a "
            f"map needs {FEWEST_PARTICLES} different molecules or more. Pick more."
        )
    search_centres_px = _choose_search_centres_px(prepared)
    unknown_poses = Matches.unknown(prepared.picks_px).copy()
    return ParticleImages(prepared.spectra, search_centres_px, halves, is_training, unknown_poses)


def _choose_search_centres_px(prepared: Prepared) -> np.ndarray:
    """Choose the (m, 2) origins around which each image's centre is searched for.

    The table's origins are estimates from the 2D classes. The picks themselves were usually the middles of
    the boxes, so the search is centred there, unless the origin is out of reach from the middle. With
    `--max-shift`, it is always centred on the table's origin.
    """
    origins_px = prepared.picks_px
    if prepared.options.max_shift_angstrom is not None:
        return origins_px
    is_out_of_reach = np.linalg.norm(origins_px, axis=1, keepdims=True) > prepared.max_shift_px
    return np.where(is_out_of_reach, origins_px, np.float32(0))


def _estimate_frames_from_graph(folder: ClassFolder) -> np.ndarray | None:
    """Estimate the (K, 3, 3) orientations of the classes from the eigenvectors of the refined graph.

    This is one of several first guesses, so it is no fault if there is no suitable graph and it gives None.
    """
    if folder.graph_path is None:
        return None
    try:
        graph_file = read_graph(folder.graph_path)
    except MfvdmError:
        return None
    if not graph_file.has_angles or len(graph_file.graph.neighbors) != len(folder.labels):
        return None
    rows = spread_rows(len(folder.labels), _MAX_GRAPH_ROWS)
    edges = convert_to_neighbors(graph_file.graph).of(rows)
    return estimate_spectral_frames(rows, edges, folder.labels, folder.angles_rad, len(folder.numbers))
