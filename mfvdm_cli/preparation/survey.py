"""Looking at a few images, as they are stored, for what other programs have done to them or to their table.

`mfvdm info` prints the result, and every run warns of it. See "Preprocessed images" in docs/inputs.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfvdm_cli.files.particles.positions import number_micrographs
from mfvdm_cli.files.particles.source import CORRECTED, Particles
from mfvdm_cli.imaging.background import Background, fit_background
from mfvdm_cli.imaging.band_limit import find_low_pass_ring
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.imaging.thon_rings import fit_rings

# The sample comes from this many micrographs. From each, it takes as many images as the total of pixels
# allows, within the two limits.
_SAMPLE_MICROGRAPHS = 8
_SAMPLE_PIXELS = 2**22
_FEWEST_PER_MICROGRAPH = 8
_MOST_PER_MICROGRAPH = 64
# Nothing can be told from fewer images than this.
_FEWEST_IMAGES = 4
# The background is examined at this box.
_BACKGROUND_BOX = 64
# Images are noisy if their `Background.noise_share` exceeds this. That holds up to a signal-to-noise ratio of
# about 7, and experimental images give over 0.6.
_LEAST_NOISE_SHARE = 0.35
# Slopes and lines are reported if more than this share of the images have them. Fewer are just the odd pick
# at the edge of the film.
_REPORTED_SHARE = 0.02
# The defoci are doubted if they misfit on this share of the micrographs that show Thon rings. If defoci are
# on the wrong rows, half may still fit by chance.
_LEAST_MISFIT_SHARE = 1 / 3
# One micrograph alone can mislead, by a crystal of ice or by a failed CTF fit of its own.
_FEWEST_MISFITS = 2
# Headers and tables round the pixel size, so they may differ by this share.
_PIXEL_SIZE_TOLERANCE = 0.01
# A phase plate shifts by at least this much. A smaller number is no sign of radians.
_LEAST_PLATE_SHIFT_RAD = 0.25


@dataclass(frozen=True)
class Survey:
    """What a sample of the images shows."""

    is_noisy: bool  # Whether there is enough noise that similar views cannot pass for copies.
    low_pass_angstrom: float | None  # The resolution of a filter that the images have been through, if any.
    findings: dict[str, str]  # For each topic, a sentence on a fault that mfvdm corrects.
    warnings: tuple[str, ...]  # Sentences on doubts that only the user can settle.


class _MicrographSample(NamedTuple):
    """Some usable picks of one micrograph."""

    rows: np.ndarray  # (m,) Their rows of the input.
    images: np.ndarray  # (m, box, box) They are not binned.


def survey(particles: Particles) -> Survey:
    """Examine a sample of the images for masks, filters and uneven backgrounds, and check the table.

    This takes a fraction of a second, however large the set is. If the pixel size is unknown, lengths are in
    pixels instead of Å.
    """
    width_angstrom = particles.box * particles.pixel_size_angstrom
    unit = "Å" if particles.pixel_size_known else "px"
    findings = _describe_unsigned_stacks(particles)
    warnings = _check_pixel_size(particles) + _check_phase_shifts(particles)
    samples = _sample_micrographs(particles)
    if sum(len(sample.rows) for sample in samples) < _FEWEST_IMAGES:
        return Survey(is_noisy=True, low_pass_angstrom=None, findings=findings, warnings=tuple(warnings))

    images = np.concatenate([sample.images for sample in samples])
    binned_images = resample(images, min(_BACKGROUND_BOX, particles.box))
    background = fit_background(binned_images, stored_box=particles.box)
    if not background.has_noise:
        return Survey(is_noisy=False, low_pass_angstrom=None, findings=findings, warnings=tuple(warnings))
    findings |= _describe_background(background, binned_images, width_angstrom, unit)

    low_pass_angstrom = None
    low_pass_ring = find_low_pass_ring(images)
    if low_pass_ring is not None:
        low_pass_angstrom = width_angstrom / low_pass_ring
        findings["filter"] = (
            f"The images are low-pass filtered to about {low_pass_angstrom:.3g} {unit}; nothing finer is "
            "used. Unfiltered images give better classes."
        )
    warnings += _check_defoci(particles, samples, low_pass_angstrom or 0)
    is_noisy = background.noise_share > _LEAST_NOISE_SHARE
    return Survey(is_noisy, low_pass_angstrom, findings, tuple(warnings))


def describe_hot_pixels(counts: np.ndarray, scope: str) -> dict[str, str]:
    """Describe the mended hot pixels as {"hot pixels": sentence}, or return an empty dict if there are none.

    `counts` (n,) holds their number in each image. `scope` says which images those are, in words that fit
    "of ... images", such as "2,500".
    """
    if not counts.any():
        return {}
    subject = "1 hot pixel is" if counts.sum() == 1 else f"{counts.sum():,} hot pixels are"
    return {"hot pixels": f"{subject} mended, in {np.count_nonzero(counts):,} of {scope} images."}


def _sample_micrographs(particles: Particles) -> list[_MicrographSample]:
    """Read some usable picks from each of a few micrographs, which are spread over the whole set."""
    affordable_count = _SAMPLE_PIXELS // (_SAMPLE_MICROGRAPHS * particles.box**2)
    count = int(np.clip(affordable_count, _FEWEST_PER_MICROGRAPH, _MOST_PER_MICROGRAPH))
    micrographs = number_micrographs(particles)
    order = np.argsort(micrographs, kind="stable")
    sorted_micrographs = micrographs[order]

    samples = []
    stop = 0
    for position in spread_rows(len(order), _SAMPLE_MICROGRAPHS):
        micrograph = sorted_micrographs[position]
        micrograph_start, micrograph_stop = np.searchsorted(sorted_micrographs, [micrograph, micrograph + 1])
        # A sample begins at its position, or earlier if the micrograph would end too soon. It never leaves
        # the micrograph, and never repeats picks of the sample before.
        start = max(min(position, micrograph_stop - count), micrograph_start, stop)
        stop = min(start + count, micrograph_stop)
        rows = order[start:stop]
        images, is_usable = particles.images.read(rows)
        if is_usable.any():
            samples.append(_MicrographSample(rows[is_usable], images[is_usable]))
    return samples


def _describe_background(
    background: Background, images: np.ndarray, width_angstrom: float, unit: str
) -> dict[str, str]:
    """Describe any slopes, lines and mask in the (n, box, box) images to which the background was fitted."""
    findings = {}
    _, rows_with_field, rows_with_lines = background.level(images, scale=None)
    share_with_field = len(rows_with_field) / len(images)
    if share_with_field > _REPORTED_SHARE:
        findings["slopes"] = (
            f"The background slopes or curves in {share_with_field:.0%} of a sample of the images; "
            "it is levelled."
        )
    share_with_lines = len(rows_with_lines) / len(images)
    if share_with_lines > _REPORTED_SHARE:
        findings["lines"] = (
            f"Lines of pixels stand out in {share_with_lines:.0%} of a sample of the images; "
            "they are levelled."
        )
    if background.mask_radius_px is not None:
        diameter_angstrom = 2 * background.mask_radius_px * width_angstrom / images.shape[-1]
        findings["mask"] = (
            f"The images are masked to about {diameter_angstrom:.0f} {unit} across; the rest is filled with "
            "noise. Unmasked images give better classes."
        )
    return findings


def _describe_unsigned_stacks(particles: Particles) -> dict[str, str]:
    """Describe any stacks that hold unsigned values in a signed MRC mode."""
    stacks = particles.images.stacks
    unsigned_stacks = [stack for stack in stacks if stack.layout.departs_from_mode]
    if not unsigned_stacks:
        return {}
    example = unsigned_stacks[0]
    sentence = (
        f"MRC mode {example.layout.mode} is signed, but {len(unsigned_stacks):,} of {len(stacks):,} stacks "
        f"hold unsigned values, such as {example.path.name}; they are read from 0 to "
        f"{np.iinfo(example.layout.dtype).max:,}."
    )
    return {"unsigned": sentence}


def _check_pixel_size(particles: Particles) -> list[str]:
    """Return a warning, in a list, if the table's pixel size differs from that in a stack's header."""
    is_given_by_user = particles.options.pixel_size_angstrom is not None
    if is_given_by_user or not particles.pixel_size_known:
        return []
    reader = particles.images
    header_sizes = np.array([stack.pixel_size_angstrom for stack in reader.stacks])[reader.stack_numbers]
    # Optics groups are resampled to one pixel size, so the table's own value is that size without the zoom.
    table_sizes = particles.pixel_size_angstrom / reader.zooms[reader.groups]
    differs = (header_sizes > 0) & ~np.isclose(table_sizes, header_sizes, rtol=_PIXEL_SIZE_TOLERANCE)
    if not differs.any():
        return []
    row = differs.argmax()
    stack = reader.stacks[reader.stack_numbers[row]]
    return [
        f"{particles.path.name} gives a pixel size of {table_sizes[row]:.5g} Å, but the header of "
        f"{stack.path.name} says {header_sizes[row]:.5g} Å. The table's is used. If the images were rescaled "
        f"since, give --pixel-size {header_sizes[row]:.5g}."
    ]


def _check_phase_shifts(particles: Particles) -> list[str]:
    """Return a warning, in a list, if the table's phase shifts seem to be in radians and not in degrees."""
    if particles.ctf is None:
        return []
    shifts_deg = np.abs(particles.ctf.phase_shift_deg)
    # Some inputs of a set may have had no phase plate, and others may give their shifts rightly.
    groups = particles.tables.groups
    largest_by_group = np.zeros(groups.max() + 1)
    np.maximum.at(largest_by_group, groups, shifts_deg)
    suspects = shifts_deg[(shifts_deg > 0) & (largest_by_group[groups] <= 2 * np.pi)]
    if not len(suspects) or np.median(suspects) < _LEAST_PLATE_SHIFT_RAD:
        return []
    typical = np.median(suspects)
    return [
        f"{particles.path.name} gives phase shifts of about {typical:.2f} degrees, which is far too little "
        "for a phase plate. They are used as given. If they are in radians, multiply them by 57.3, which "
        f"makes about {np.degrees(typical):.0f} degrees."
    ]


def _check_defoci(
    particles: Particles, samples: list[_MicrographSample], finest_angstrom: float
) -> list[str]:
    """Return a warning, in a list, if the table's defoci do not fit the Thon rings of the samples.

    `finest_angstrom` is the resolution of any low-pass filter, or 0.
    """
    if particles.ctf is None:
        return []
    width_angstrom = particles.box * particles.pixel_size_angstrom
    clear_fits = []
    for rows, images in samples:
        if (particles.ctf_state[rows] == CORRECTED).any():
            continue
        fit = fit_rings(images, particles.ctf[rows], width_angstrom, finest_angstrom)
        if fit is not None and fit.is_clear:
            clear_fits.append(fit)

    misfits = [fit for fit in clear_fits if fit.is_misfit]
    if len(misfits) < max(_FEWEST_MISFITS, _LEAST_MISFIT_SHARE * len(clear_fits)):
        return []
    clearest = max(misfits, key=lambda misfit: misfit.best_correlation)
    return [
        f"The defoci do not fit the images' Thon rings on {len(misfits)} of the {len(clear_fits)} sampled "
        f"micrographs that show rings: where the table has {clearest.table_defocus_angstrom / 1e4:.2f} µm, "
        f"the rings fit {clearest.best_defocus_angstrom / 1e4:.2f} µm. Check the pixel size, the voltage, "
        "and that the CTF values belong to these rows."
    ]
