"""Preparing the images for all later stages, in one pass over the stacks.

Each image is binned, whitened and weighted by its CTF, and its Fourier transform is kept in a temporary file.
See "The images" in docs/method.md.
"""

from dataclasses import replace

import numpy as np

from mfvdm_cli.files.particles.local_copies import LocalCopies, is_worth_copying
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.imaging.copies import Copies
from mfvdm_cli.preparation.copy_search import (
    WIDEST_REACH,
    describe_copies,
    find_copies,
    measure_layout,
    read_table_layout,
)
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.preparation.pattern_search import remove_detector_pattern
from mfvdm_cli.preparation.pick_checks import check_picks
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.preparation.spectra import fit_first_conditioning, prepare_spectra
from mfvdm_cli.preparation.survey import survey
from mfvdm_cli.runtime.context import Runtime

# Any picker leaves a few duplicates. A larger share of the picks than this deserves a warning.
_USUAL_DUPLICATE_SHARE = 0.05


def prepare(
    particles: Particles, options: PrepareOptions, runtime: Runtime, *, trust_origins: bool = False
) -> Prepared:
    """Measure the noise and the particle's size on a sample, and then prepare every image.

    Unusable images are set aside, and images that share their noise are grouped. If the table's origins
    centre the images worse than no origins do, they are left unused, unless `trust_origins` is set or the
    options allow no shift. The result is valid until the `runtime` ends.
    """
    for warning in particles.warnings:
        runtime.warn(warning)
    unit = "Å" if particles.pixel_size_known else "px"
    options.check_lengths(particles.box * particles.pixel_size_angstrom, unit)

    with runtime.timed("preparation"):
        # The layout says how the boxes overlap on the micrographs. If the table's coordinates do not give it,
        # it is measured from landmarks in the images' noise, which are collected as the images are prepared.
        table_layout = read_table_layout(particles, runtime.map)
        if table_layout is not None:
            particles = remove_detector_pattern(particles, table_layout, runtime)
        surveyed = survey(particles)
        for warning in (*surveyed.findings.values(), *surveyed.warnings):
            runtime.warn(warning)
        conditioning, radius_px = fit_first_conditioning(
            particles, options, surveyed.low_pass_angstrom, runtime
        )

        needs_landmarks = table_layout is None and surveyed.is_noisy
        local_copies = _start_local_copies(particles, conditioning.box, runtime)
        spectra, noise, landmarks = prepare_spectra(
            _with_local_copies(particles, local_copies), conditioning, needs_landmarks, runtime
        )
        if local_copies is not None:
            particles = _with_local_copies(particles, local_copies.completed())
        rows = spectra.rows
        if table_layout is None:
            layout = measure_layout(particles, rows, landmarks, runtime.map)
        else:
            layout = table_layout[rows]

        # These origins and the distance below are in widths of the box.
        origins = particles.origins_angstrom[rows] / conditioning.width_angstrom
        uses_origins = True
        if not trust_origins and options.max_shift_angstrom != 0:
            uses_origins = check_picks(spectra, origins * conditioning.box, particles.path.name, runtime)
        if not uses_origins:
            origins = np.zeros_like(origins)
        same_molecule_distance = min(radius_px / conditioning.box, WIDEST_REACH)
        copies = find_copies(particles, rows, layout, origins, same_molecule_distance, runtime.map)
    _report_copies(copies, runtime)

    prepared = Prepared(
        particles,
        options,
        rows,
        spectra,
        conditioning,
        noise,
        radius_px,
        surveyed.low_pass_angstrom,
        copies,
        runtime,
        uses_table_origins=uses_origins,
    )
    # A filament's layer lines can pass for the peaks of a lattice in the noise, which whitening suppresses.
    # If the table does not declare the filament, only the overlaps reveal it, and the pass must be repeated.
    has_lattice_peaks = noise.peaks.nnz > 0
    if has_lattice_peaks and prepared.helical:
        return prepared.at_box(prepared.box)
    return prepared


def _start_local_copies(particles: Particles, working_box: int, runtime: Runtime) -> LocalCopies | None:
    """Make a folder for local copies of the stacks, if they are remote and may have to be read again."""
    reader = particles.images
    has_finer_detail = particles.box > working_box
    stack_paths = [stack.path for stack in reader.stacks]
    if not has_finer_detail or not is_worth_copying(stack_paths, reader.size_bytes, runtime.scratch_folder()):
        return None
    runtime.log(f"Keeping a temporary copy of the images, which takes {reader.size_bytes / 1e9:,.1f} GB")
    return LocalCopies.start_in(runtime.scratch_folder())


def _with_local_copies(particles: Particles, copies: LocalCopies | None) -> Particles:
    if copies is None:
        return particles
    return replace(particles, images=replace(particles.images, copies=copies))


def _report_copies(copies: Copies, runtime: Runtime) -> None:
    """Say how many images share their noise with another, as a warning if duplicates are unusually many."""
    image_count = len(copies.groups)
    follows_another = copies.groups != np.arange(image_count)  # A group is named by its first image.
    duplicate_share = np.mean(follows_another & ~copies.is_segment)
    for text in describe_copies(copies, f"{image_count:,}").values():
        if duplicate_share > _USUAL_DUPLICATE_SHARE:
            runtime.warn(text)
        else:
            runtime.log(text)
