"""The one pass over the stacks that bins, whitens and CTF-weights every image into scratch space."""

import numpy as np

from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.preparation.copy_search import (
    WIDEST_REACH,
    copies_finding,
    find_copies,
    measured_layout,
    stated_layout,
)
from mfvdm_cli.preparation.options import PrepareOptions
from mfvdm_cli.preparation.pick_checks import check_picks
from mfvdm_cli.preparation.prepared import Prepared
from mfvdm_cli.preparation.spectra import first_conditioning, prepared_spectra
from mfvdm_cli.preparation.survey import survey
from mfvdm_cli.runtime.context import Runtime

_USUAL_DOUBLES = 0.05  # Any picker leaves a few; more deserve a warning.


def prepare(
    particles: Particles, options: PrepareOptions, runtime: Runtime, *, trust_origins: bool = False
) -> Prepared:
    """Measure the noise and the particle's size on a sample, then prepare every image.

    Origins that centre the images worse than none are left unused, unless `trust_origins` is set or the
    options allow no shift.
    """
    for warning in particles.warnings:
        runtime.warn(warning)
    options.check_lengths(
        particles.box * particles.pixel_size_angstrom, "Å" if particles.pixel_size_known else "px"
    )
    with runtime.timed("preparation"):
        found = survey(particles)
        for warning in (*found.findings.values(), *found.warnings):
            runtime.warn(warning)
        conditioning, radius_px = first_conditioning(particles, options, found.low_pass_angstrom, runtime)
        stated = stated_layout(particles, runtime.map)
        spectra, noise, keys = prepared_spectra(
            particles, conditioning, stated is None and found.is_noisy, runtime
        )
        rows = spectra.rows
        layout = measured_layout(particles, rows, keys, runtime.map) if stated is None else stated[rows]
        origins = particles.origins_angstrom[rows] / conditioning.width_angstrom
        uses_origins = True
        if not trust_origins and options.max_shift_angstrom != 0:
            uses_origins = check_picks(spectra, origins * conditioning.box, particles.path.name, runtime)
        if not uses_origins:
            origins = np.zeros_like(origins)
        reach = min(radius_px / conditioning.box, WIDEST_REACH)
        copies = find_copies(particles, rows, layout, origins, reach, runtime.map)
    repeated = np.mean((copies.groups != np.arange(len(rows))) & ~copies.is_segment)
    for text in copies_finding(copies, f"{len(rows):,}").values():
        (runtime.warn if repeated > _USUAL_DOUBLES else runtime.log)(text)
    prepared = Prepared(
        particles,
        options,
        rows,
        spectra,
        conditioning,
        noise,
        radius_px,
        found.low_pass_angstrom,
        copies,
        runtime,
        uses_table_origins=uses_origins,
    )
    # Only now are filaments known that the table does not declare.
    return prepared.at_box(prepared.box) if noise.peaks.nnz and prepared.helical else prepared
