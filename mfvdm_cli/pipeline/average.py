"""From a graph and its images to class averages."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.alignment import accuracies, align_and_sum, finer_sums, first_sums, sharpened
from mfvdm_cli.classes.framing import framed, within_tube
from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.ranking import class_scores, class_verdicts, information, likely_cause
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import whole_files
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.class2d import CLASS2D_ENDINGS, write_class2d
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import Spectra
from mfvdm_cli.pipeline.grouped_poses import Partition, partition
from mfvdm_cli.pipeline.image_graph import for_every_particle, origins_angstrom
from mfvdm_cli.pipeline.prepare import Prepared, finer_spectra
from mfvdm_cli.report.sheet import write_contact_sheet
from mfvdm_cli.runtime.context import Runtime

PICTURE = "classes.png"
CLASS_FILES = (*(f"run{ending}" for ending in CLASS2D_ENDINGS), PICTURE)
MAX_CLASSES, MIN_BOX, MAX_BOX = 1000, 8, 2048
_DOUBTFUL_SHOWN = 0.3  # of detail that only doubtful poses support; some of it is real
_CAUTION = 1.5  # a power of the poses' certainty, for claims: small classes are surer than they should be
_AT_EDGE = 0.9  # of the last ring: a class resolved so far may hold more at a larger box
_LARGEST_STEP = 2.5  # between boxes; a last step that is a little over double saves one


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


def next_box(sums: HalfSums, aligned: np.ndarray, largest_box: int) -> int:
    """A larger box if one of the (K,) `aligned` classes is resolved to the edge of this one."""
    at_edge = aligned & (sums.resolved_rings > _AT_EDGE * (sums.box / 2 - 1))
    if sums.box >= largest_box or not at_edge.any():
        return sums.box
    return largest_box if _LARGEST_STEP * sums.box > largest_box else 2 * sums.box


def aligned_sums(
    prepared: Prepared, parts: Partition, filament: bool, largest_box: int, runtime: Runtime
) -> tuple[HalfSums, Conditioning]:
    """Align and sum, on ever larger boxes for as long as some class is resolved to the edge of the last."""
    spectra: Spectra = prepared.spectra
    conditioning, poses = prepared.conditioning, parts.poses
    aligned = (parts.kinds == "particle") & (np.bincount(poses.labels, minlength=len(parts.kinds)) > 0)
    ring_gains = prepared.compared_rings(half_disc(spectra.box).ring_count)
    sums = first_sums(spectra, poses, len(aligned), parts.radius, runtime.map)
    sums = framed(poses, sums, conditioning.to_signal, aligned, filament)
    if prepared.options.diameter_angstrom is not None:
        sums = replace(sums, radius=parts.radius)
    sums = sharpened(spectra, poses, sums, aligned, ring_gains, runtime.map)
    sums = align_and_sum(spectra, poses, sums, aligned, ring_gains, runtime.map)
    while True:
        box = next_box(sums.discounted(parts.certainties), aligned, largest_box)
        if box == spectra.box:
            return sums, conditioning
        runtime.log(f"Aligning at {box} px")
        spectra = finer_spectra(prepared, box, sums.radius, runtime)
        conditioning, ring_gains = spectra.conditioning, prepared.compared_rings(half_disc(box).ring_count)
        sums = finer_sums(spectra, poses, sums, aligned, ring_gains, runtime.map)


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
    filament = refined.settings.get("filament") is True or prepared.helical
    runtime.log(f"Averaging {classes} classes")
    with runtime.timed("partition"):
        parts = partition(prepared, refined, classes, runtime)
    with runtime.timed("averages"):
        sums, conditioning = aligned_sums(prepared, parts, filament, min(box, particles.box), runtime)
        return finished(
            judged_classes(prepared, parts, sums, conditioning, box), particles, filament, runtime
        )


def finished(
    result: Classification, particles: Particles, filament: bool, runtime: Runtime
) -> Classification:
    """With a filament's mask, and a warning if nothing was found."""
    if filament and result.reliable.any():
        result = replace(result, averages=within_tube(result.averages, result.counts * result.reliable))
    if not result.reliable.any():
        runtime.warn(f"No class is reliable: {likely_cause(result, particles.ctf is not None)}")
    return result


def judged_classes(
    prepared: Prepared,
    parts: Partition,
    sums: HalfSums,
    conditioning: Conditioning,
    box: int,
    doubles: np.ndarray | None = None,
    best_first: bool = True,
) -> Classification:
    poses, scores, measured, sums = parts.poses, parts.scores, sums, sums.discounted(parts.certainties)
    width_angstrom, classes = conditioning.width_angstrom, len(parts.kinds)
    counts = np.bincount(poses.labels, minlength=classes)
    last_ring = min(box / 2, width_angstrom / prepared.finest_angstrom)
    rings, claimed = np.minimum(sums.resolved_rings, last_ring), sums.discounted(parts.certainties**_CAUTION)
    claimed_rings = np.clip(claimed.resolved_rings, rings / 2, rings)  # an outline needs no sure poses
    purities = np.bincount(poses.labels, scores, classes) / np.maximum(counts, 1)
    if doubles is None:
        doubles = prepared.doubles(poses.origins * prepared.box, scores, sums.radius * prepared.box)
    molecules = np.bincount(poses.labels[~doubles], minlength=classes)
    verdicts = class_verdicts(parts.kinds, molecules, purities, 2 * sums.radius * rings)
    reliable = verdicts == "particle"
    ranks = class_scores(reliable, purities, information(sums, rings))
    order = np.lexsort((-counts, -ranks)) if best_first else np.arange(classes)
    labels = np.argsort(order).astype(np.int32)[poses.labels]
    correlations = np.zeros((classes, box // 2 + 1), np.float32)
    shared = min(box // 2 + 1, sums.ring_correlations.shape[1])
    correlations[:, :shared] = claimed.ring_correlations[:, :shared]
    angle_errors_rad, shift_errors = accuracies(sums, counts)
    averages = (1 - _DOUBTFUL_SHOWN) * sums.filtered(None, conditioning.to_signal)
    averages += _DOUBTFUL_SHOWN * measured.filtered(None, conditioning.to_signal)
    return Classification(
        averages=resample(averages[order], box),
        pixel_size_angstrom=width_angstrom / box,
        diameter_angstrom=2 * sums.radius * width_angstrom,
        labels=for_every_particle(prepared, labels, classes - 1),
        psi_deg=for_every_particle(prepared, np.degrees(poses.angles_rad).astype(np.float32)),
        origins_angstrom=origins_angstrom(prepared, poses.origins * prepared.box),
        particle_scores=for_every_particle(prepared, scores),
        class_scores=ranks[order].astype(np.float32),
        reliable=reliable[order],
        resolutions_angstrom=(width_angstrom / claimed_rings[order]).astype(np.float32),
        ring_correlations=correlations[order],
        angle_accuracies_deg=np.degrees(angle_errors_rad[order]).astype(np.float32),
        shift_accuracies_angstrom=(shift_errors[order] * width_angstrom).astype(np.float32),
        verdicts=verdicts[order],
        doubles=for_every_particle(prepared, doubles),
    )


def write_classes(
    folder: Path, particles: Particles, classification: Classification, destination: Path | None = None
) -> None:
    """Write RELION's four Class2D files and the contact sheet, all or none, to be moved to `destination`."""
    with whole_files(folder) as staging:
        write_class2d(staging, particles, classification, destination=destination or folder)
        write_contact_sheet(staging / PICTURE, classification, "Å" if particles.pixel_size_known else "px")
