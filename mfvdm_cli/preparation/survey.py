"""A look at a few images, as they are stored, for what other programs have done to them or their table."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.files.particles.positions import micrograph_numbers
from mfvdm_cli.files.particles.source import CORRECTED, Particles
from mfvdm_cli.imaging.background import fit_background
from mfvdm_cli.imaging.band_limit import low_pass_ring
from mfvdm_cli.imaging.resample import resample
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.imaging.thon_rings import RingFit, fit_rings

_MICROGRAPHS = 8
_IMAGES_PER_MICROGRAPH = (8, 64)  # as many as _PIXELS allows
_PIXELS = 2**22
_BACKGROUND_BOX = 64
_FEWEST_IMAGES = 4  # to tell anything from
_NOISY_SHARE = 0.35  # holds up to an SNR of about 7; experimental images give over 0.6
_NOTED_SHARE = 0.02  # fewer are the odd pick at the film's edge
_MISFIT_SHARE = 1 / 3  # of the micrographs; of defoci on the wrong rows, half may fit by chance
_PIXEL_SIZE_TOLERANCE = 0.01  # headers and tables round it


@dataclass(frozen=True)
class Survey:
    """What a sample of the images shows."""

    is_noisy: bool  # enough that like views cannot pass for copies
    low_pass_angstrom: float | None
    findings: dict[str, str]  # what is made up for, and how, by topic
    warnings: tuple[str, ...]  # what only the user can settle


def survey(particles: Particles) -> Survey:
    """Takes a fraction of a second at any size. Lengths are in pixels where the pixel size is unknown."""
    width_angstrom = particles.box * particles.pixel_size_angstrom
    unit = "Å" if particles.pixel_size_known else "px"
    findings = _unsigned_stacks(particles)
    warnings = _stale_pixel_size(particles)
    samples = _read_micrographs(particles)
    if sum(len(rows) for rows, _ in samples) < _FEWEST_IMAGES:
        return Survey(True, None, findings, tuple(warnings))
    images = np.concatenate([part for _, part in samples])
    small = resample(images, min(_BACKGROUND_BOX, particles.box))
    background = fit_background(small, stored_box=particles.box)
    if not background.has_noise:
        return Survey(False, None, findings, tuple(warnings))
    uneven, lined = (len(rows) / len(small) for rows in background.levelled(small, None)[1:])
    if uneven > _NOTED_SHARE:
        findings["slopes"] = (
            f"The background slopes or curves in {uneven:.0%} of a sample of the images; it is levelled."
        )
    if lined > _NOTED_SHARE:
        findings["lines"] = (
            f"Lines of pixels stand out in {lined:.0%} of a sample of the images; they are levelled."
        )
    if (radius_px := background.mask_radius_px) is not None:
        findings["mask"] = (
            f"The images are masked to about {2 * radius_px * width_angstrom / small.shape[-1]:.0f} {unit} "
            "across; the rest is filled with noise. Unmasked images give better classes."
        )
    ring = low_pass_ring(images)
    low_pass_angstrom = None if ring is None else width_angstrom / ring
    if low_pass_angstrom is not None:
        findings["filter"] = (
            f"The images are low-pass filtered to about {low_pass_angstrom:.3g} {unit}; nothing finer is "
            "used. Unfiltered images give better classes."
        )
    warnings += _misfit_defoci(particles, samples, low_pass_angstrom or 0)
    return Survey(background.noise_share > _NOISY_SHARE, low_pass_angstrom, findings, tuple(warnings))


def describe_hot_pixels(counts: np.ndarray, scope: str) -> dict[str, str]:
    """From the (n,) numbers of hot pixels that were mended in images that `scope` names."""
    if not counts.any():
        return {}
    subject = "1 hot pixel is" if counts.sum() == 1 else f"{counts.sum():,} hot pixels are"
    return {"hot pixels": f"{subject} mended, in {np.count_nonzero(counts):,} of {scope} images."}


def _read_micrographs(particles: Particles) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and images of usable picks from each of a few micrographs, from all over the set."""
    count = int(np.clip(_PIXELS // (_MICROGRAPHS * particles.box**2), *_IMAGES_PER_MICROGRAPH))
    numbers = micrograph_numbers(particles)
    order = np.argsort(numbers, kind="stable")
    numbers = numbers[order]
    samples = []
    stop = 0
    for place in spread_rows(len(order), _MICROGRAPHS):
        first, end = np.searchsorted(numbers, [numbers[place], numbers[place] + 1])
        start = max(min(place, end - count), first, stop)
        stop = min(start + count, end)
        images, usable = particles.images.read(order[start:stop])
        if usable.any():
            samples.append((order[start:stop][usable], images[usable]))
    return samples


def _unsigned_stacks(particles: Particles) -> dict[str, str]:
    stacks = particles.images.stacks
    if not (odd := [stack for stack in stacks if stack.layout.departs_from_mode]):
        return {}
    layout = odd[0].layout
    text = (
        f"MRC mode {layout.mode} is signed, but {len(odd):,} of {len(stacks):,} stacks hold unsigned values, "
        f"such as {odd[0].path.name}; they are read from 0 to {np.iinfo(layout.dtype).max:,}."
    )
    return {"unsigned": text}


def _stale_pixel_size(particles: Particles) -> list[str]:
    if particles.options.pixel_size_angstrom is not None or not particles.pixel_size_known:
        return []
    reader = particles.images
    headers = np.array([stack.pixel_size_angstrom for stack in reader.stacks])[reader.stack_numbers]
    stated = particles.pixel_size_angstrom / reader.zooms[reader.groups]
    differs = (headers > 0) & ~np.isclose(stated, headers, rtol=_PIXEL_SIZE_TOLERANCE)
    if not differs.any():
        return []
    row = differs.argmax()
    return [
        f"{particles.path.name} gives a pixel size of {stated[row]:.5g} Å, but the header of "
        f"{reader.stacks[reader.stack_numbers[row]].path.name} says {headers[row]:.5g} Å. The table's is "
        f"used. If the images were rescaled since, give --pixel-size {headers[row]:.5g}."
    ]


def _misfit_defoci(
    particles: Particles, samples: list[tuple[np.ndarray, np.ndarray]], finest_angstrom: float
) -> list[str]:
    if particles.ctf is None:
        return []
    width_angstrom = particles.box * particles.pixel_size_angstrom
    fits: list[RingFit | None] = [
        fit_rings(images, particles.ctf[rows], width_angstrom, finest_angstrom)
        for rows, images in samples
        if not (particles.ctf_state[rows] == CORRECTED).any()
    ]
    clear = [fit for fit in fits if fit is not None and fit.is_clear]
    misfits = [fit for fit in clear if fit.is_misfit]
    # One micrograph can mislead, by a crystal of ice or a failed fit of its own.
    if len(misfits) < max(2, _MISFIT_SHARE * len(clear)):
        return []
    plainest = max(misfits, key=lambda fit: fit.best_correlation)
    return [
        f"The defoci do not fit the images' Thon rings on {len(misfits)} of the {len(clear)} sampled "
        f"micrographs that show rings: where the table has {plainest.table_defocus_angstrom / 1e4:.2f} µm, "
        f"the rings fit {plainest.best_defocus_angstrom / 1e4:.2f} µm. Check the pixel size, the voltage, "
        "and that the CTF values belong to these rows."
    ]
