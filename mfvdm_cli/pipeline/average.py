"""From a graph and its images to class averages."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.averaging import HalfSums, Poses, accuracies, align_and_sum, centred, first_sums
from mfvdm_cli.classes.denoising import fit_denoiser
from mfvdm_cli.classes.partition import junk_class_count, junk_classes, view_classes
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import whole_files
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS, write_class2d
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.pipeline.image_graph import for_every_particle, origins_angstrom, usable_part
from mfvdm_cli.pipeline.prepare import Prepared, finer_spectra
from mfvdm_cli.pipeline.refine import refine_particles
from mfvdm_cli.report.sheet import write_contact_sheet
from mfvdm_cli.runtime.context import Runtime

PICTURE = "classes.png"
CLASS_FILES = (*(f"run{ending}" for ending in CLASS2D_ENDINGS), PICTURE)
MAX_CLASSES, MIN_BOX, MAX_BOX = 1000, 8, 2048
_PARTITION_COMPONENTS = 160
_FEWEST_RELIABLE = 6  # members
_RELIABLE_PERIODS = 2.5  # resolved across the particle's diameter: an outline alone is no view
_AMPLE_PERIODS = 6  # enough for a view, however sharp the other classes are


def check_average_options(particles: Particles, classes: int | None, box: int | None) -> None:
    if classes is not None and not 1 <= classes <= min(MAX_CLASSES, particles.count):
        most = min(MAX_CLASSES, particles.count)
        raise OptionError(f"--classes is {classes}; with {particles.count:,} particles, give 1 to {most}.")
    if box is not None and not MIN_BOX <= box <= MAX_BOX:
        raise OptionError(f"--box is {box}; give {MIN_BOX} to {MAX_BOX}.")


def require_angles(graph_file: GraphFile) -> None:
    if not graph_file.has_angles:
        raise MfvdmError(
            "This graph came from --method dm and has no angles to average with. Use another method."
        )


def default_class_count(images: int) -> int:
    return int(np.clip(np.sqrt(images) / 2, 1, 100)) if images >= 100 else max(images // 20, 1)


def _partition(
    prepared: Prepared, graph_file: GraphFile, scores: np.ndarray, classes: int, runtime: Runtime
) -> tuple[Poses, np.ndarray, float]:
    """Poses, (K,) which classes hold particles rather than junk, and the particle's radius in box widths."""
    graph, origins_px, radius_px = usable_part(prepared, graph_file)
    basis, n = prepared.basis(radius_px), len(scores)
    denoiser = fit_denoiser(basis, prepared.spectra, graph, origins_px, _PARTITION_COMPONENTS, runtime.map)
    junk = scores < 0.5
    for_junk = junk_class_count(classes, int(junk.sum()), n, forced=n < prepared.particles.count)
    junk &= for_junk > 0
    labels, angles_rad = np.zeros(n, np.int32), np.zeros(n)
    if len(good := np.flatnonzero(~junk)):
        labels[good], angles_rad[good] = view_classes(
            denoiser, graph, good, classes - for_junk, runtime.seed, runtime.map
        )
    # Junk stays as it was picked: aligned, its noise would add up to a phantom of the molecule.
    labels[junk] = classes - for_junk + junk_classes(denoiser, np.flatnonzero(junk), for_junk)
    origins = np.where(junk[:, None], prepared.picks_px, origins_px) / prepared.box
    aligned = (np.arange(classes) < classes - for_junk) & (np.bincount(labels, minlength=classes) > 0)
    return Poses(labels, angles_rad, origins), aligned, radius_px / prepared.box


def _aligned_sums(
    prepared: Prepared, poses: Poses, aligned: np.ndarray, radius: float, largest_box: int, runtime: Runtime
) -> tuple[HalfSums, Conditioning]:
    """Align and sum, on ever larger boxes for as long as some class is resolved to the edge of the last."""
    spectra: Spectra = prepared.spectra
    conditioning = prepared.conditioning
    while True:
        sums = first_sums(spectra, poses, len(aligned), radius, runtime.map)
        if spectra.box == prepared.box:
            sums = centred(poses, sums, conditioning.to_signal, aligned)
            radius = sums.radius if prepared.options.diameter_angstrom is None else radius
            sums = replace(sums, radius=radius)
            sums = align_and_sum(spectra, poses, sums, aligned, runtime.map)
        sums = align_and_sum(spectra, poses, sums, aligned, runtime.map)
        at_edge = aligned & (sums.resolved_rings > 0.9 * (spectra.box / 2 - 1))
        if spectra.box >= largest_box or not at_edge.any():
            return sums, conditioning
        box = largest_box if 2.5 * spectra.box > largest_box else 2 * spectra.box
        runtime.log(f"Aligning at {box} px")
        spectra = finer_spectra(prepared, box, radius, runtime)
        conditioning = spectra.conditioning


def classify(
    prepared: Prepared,
    refined: GraphFile,
    runtime: Runtime,
    *,
    classes: int | None = None,
    box: int | None = None,
) -> Classification:
    """Class averages of `box` pixels (the input's by default), and a class and pose for every particle."""
    particles = prepared.particles
    check_average_options(particles, classes, box)
    require_angles(refined)
    classes, box = classes or default_class_count(len(prepared.rows)), box or particles.box
    scores = refined.graph.scores
    if scores is None:  # no image has yet been tested against held-out averages, and noise alone aligns well
        scores = refine_particles(prepared, refined, runtime, rounds=1, skip_diffusion=True).graph.scores
    assert scores is not None
    scores = scores[prepared.rows]
    runtime.log(f"Averaging {classes} classes")
    with runtime.timed("partition"):
        poses, aligned, radius = _partition(prepared, refined, scores, classes, runtime)
    with runtime.timed("averages"):
        sums, conditioning = _aligned_sums(prepared, poses, aligned, radius, min(box, particles.box), runtime)
        result = _ranked(prepared, poses, sums, conditioning, scores, aligned, box)
    if not result.reliable.any():
        runtime.warn(
            "No class is reliable: the images share no signal that can be told from noise. "
            "Check the picks, the box size and the CTF values, or ask for fewer classes."
        )
    return result


def showing_a_view(periods: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Those of the (K,) candidates that resolve enough periods. A blob among sharp classes holds misfits."""
    typical = np.median(periods[candidates]) if candidates.any() else 0
    return candidates & (periods >= np.clip(typical / 3, _RELIABLE_PERIODS, _AMPLE_PERIODS))


def _ranked(
    prepared: Prepared,
    poses: Poses,
    sums: HalfSums,
    conditioning: Conditioning,
    scores: np.ndarray,
    aligned: np.ndarray,
    box: int,
) -> Classification:
    width_angstrom, classes = conditioning.width_angstrom, len(aligned)
    counts = np.bincount(poses.labels, minlength=classes)
    rings = np.minimum(sums.resolved_rings, box / 2)
    purity = np.bincount(poses.labels, scores, classes) / np.maximum(counts, 1)
    reliable = aligned & (purity > 0.5) & (counts >= _FEWEST_RELIABLE)
    reliable = showing_a_view(2 * sums.radius * rings, reliable)
    # Reliable classes score above a half and the rest below; finer and purer ones score higher.
    class_scores = (reliable + purity * rings / rings.max()) / 2
    order = np.lexsort((-counts, -class_scores))
    labels = np.argsort(order).astype(np.int32)[poses.labels]
    correlations = np.zeros((classes, box // 2 + 1), np.float32)
    shared = min(box // 2 + 1, sums.ring_correlations.shape[1])
    correlations[:, :shared] = sums.ring_correlations[:, :shared]
    angle_errors_rad, shift_errors = accuracies(sums, counts)
    return Classification(
        averages=resample(sums.filtered(None, conditioning.to_signal)[order], box),
        pixel_size_angstrom=width_angstrom / box,
        diameter_angstrom=2 * sums.radius * width_angstrom,
        labels=for_every_particle(prepared, labels, classes - 1),
        psi_deg=for_every_particle(prepared, np.degrees(poses.angles_rad).astype(np.float32)),
        origins_angstrom=origins_angstrom(prepared, poses.origins * prepared.box),
        particle_scores=for_every_particle(prepared, scores),
        class_scores=class_scores[order].astype(np.float32),
        reliable=reliable[order],
        resolutions_angstrom=(width_angstrom / rings[order]).astype(np.float32),
        ring_correlations=correlations[order],
        angle_accuracies_deg=np.degrees(angle_errors_rad[order]).astype(np.float32),
        shift_accuracies_angstrom=(shift_errors[order] * width_angstrom).astype(np.float32),
    )


def write_classes(folder: Path, particles: Particles, classification: Classification) -> None:
    """Write RELION's four Class2D files and the contact sheet, all or none."""
    with whole_files(folder) as staging:
        write_class2d(staging, particles, classification, destination=folder)
        write_contact_sheet(staging / PICTURE, classification, "Å" if particles.pixel_size_known else "px")
