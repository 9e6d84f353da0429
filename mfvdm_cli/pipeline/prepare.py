"""The one pass over the stacks that bins, whitens and CTF-weights every image into scratch space."""

import math
import uuid
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import is_out_of_space
from mfvdm_cli.files.particles.positions import helical_psi_deg
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import CORRECTED, PHASE_FLIPPED, PREMULTIPLIED, ImageReader, Particles
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.conditioning import Conditioning, Optics, fit_conditioning
from mfvdm_cli.imaging.copies import Copies
from mfvdm_cli.imaging.overlaps import landmark_keys
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import OnDemand, blocks
from mfvdm_cli.pipeline.copy_search import (
    WIDEST_REACH,
    copies_finding,
    find_copies,
    measured_layout,
    stated_layout,
)
from mfvdm_cli.pipeline.survey import hot_pixel_finding, survey
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis, fourier_bessel

USUAL_BOX, SMALLEST_BOX, LARGEST_BOX = 64, 16, 192
FEWEST_IMAGES = 4
_LARGEST_AUTOMATIC_BOX = 128
_WANTED_RADIUS_PX = 20
_SAMPLE_PIXELS = 1000 * USUAL_BOX**2
_MOST_RINGS_CUT = 8  # by --high-pass; the search for centres needs the next few
_BATCH = 128
_USUAL_DOUBLES = 0.05  # any picker leaves a few; more deserve a warning
_SAME_CENTRE = 0.5  # in radii: beyond the error of centring, and well short of a molecule that touches


@dataclass(frozen=True)
class PrepareOptions:
    """Overrides of what is otherwise measured. Lengths are in pixels where the pixel size is unknown."""

    working_box: int | None = None
    diameter_angstrom: float | None = None
    band_limit_angstrom: float | None = None
    max_shift_angstrom: float | None = None  # 0 keeps the input's origins
    whiten: bool = True
    normalize: bool = True
    high_pass_angstrom: float | None = None  # coarser detail is left out of every comparison

    def __post_init__(self) -> None:
        if self.working_box is not None and not SMALLEST_BOX <= self.working_box <= LARGEST_BOX:
            raise OptionError(f"--working-box is {self.working_box}; give {SMALLEST_BOX} to {LARGEST_BOX}.")
        for option, value in (
            ("--diameter", self.diameter_angstrom),
            ("--band-limit", self.band_limit_angstrom),
            ("--high-pass", self.high_pass_angstrom),
        ):
            if value is not None and not 0 < value < math.inf:
                raise OptionError(f"{option} is {value}; give a length above 0.")
        if self.high_pass_angstrom is not None and self.high_pass_angstrom < 2 * (
            self.band_limit_angstrom or 0
        ):
            raise OptionError(f"--high-pass is {self.high_pass_angstrom:g}; give twice --band-limit or more.")
        if self.max_shift_angstrom is not None and not 0 <= self.max_shift_angstrom < math.inf:
            raise OptionError(f"--max-shift is {self.max_shift_angstrom}; give a length of 0 or more.")


@dataclass(frozen=True)
class Prepared:
    """The m usable images of a particle set, ready to compare. It lives as long as its runtime."""

    particles: Particles
    options: PrepareOptions
    rows: np.ndarray  # (m,) their places in the input
    spectra: ScratchSpectra
    conditioning: Conditioning
    radius_px: float  # of the particles as they were picked
    low_pass_angstrom: float | None  # of a filter that the images have been through
    overlaps: Copies

    @property
    def box(self) -> int:
        return self.conditioning.box

    @property
    def pixel_size_angstrom(self) -> float:
        return self.conditioning.width_angstrom / self.box

    @property
    def finest_angstrom(self) -> float:
        """The finest resolution that the input holds at any box: its filter's, or else its Nyquist limit."""
        return self.low_pass_angstrom or 2 * self.particles.pixel_size_angstrom

    @property
    def copies(self) -> np.ndarray:
        """(m,) the lowest index among the images that share each one's noise: of one molecule or filament."""
        return self.overlaps.groups

    @property
    def helical_psi_deg(self) -> np.ndarray | None:
        """(m,) the table's priors, which lay each segment along x; None unless it has helical ones."""
        priors = helical_psi_deg(self.particles)
        return None if priors is None else priors[self.rows]

    @property
    def helical(self) -> bool:
        """Whether the table's priors, or the way that the boxes overlap, show the picks to be segments."""
        return self.helical_psi_deg is not None or bool(self.overlaps.is_segment.mean() > 0.5)

    def doubles(
        self, origins_px: np.ndarray, scores: np.ndarray, radius_px: float | None = None
    ) -> np.ndarray:
        """(m,) bool: the picks to drop, so that the best of each molecule stays. Segments are not doubles.

        The (m, 2) final origins and the particle's radius, if known better by now, are in pixels of `box`.
        """
        distance = min(_SAME_CENTRE * (radius_px or self.radius_px) / self.box, WIDEST_REACH)
        return self.overlaps.doubles(origins_px / self.box, scores, distance)

    @property
    def picks_px(self) -> np.ndarray:
        """(m, 2) the origins that the input gives."""
        return (self.particles.origins_angstrom[self.rows] / self.pixel_size_angstrom).astype(np.float32)

    @property
    def max_shift_px(self) -> float:
        wanted = self.options.max_shift_angstrom
        return self.box / 5 + 1 if wanted is None else wanted / self.pixel_size_angstrom

    @property
    def settings(self) -> dict[str, Any]:
        """What a graph file needs to prepare the same images again."""
        return {"reading": asdict(self.particles.options), "preparing": asdict(self.options)}

    def basis(self, radius_px: float, most_rings: float = math.inf) -> Basis:
        """Every Fourier-Bessel function that a particle of this radius can excite."""
        limit = max(self.options.band_limit_angstrom or 0, self.low_pass_angstrom or 0)
        band = min(self.conditioning.width_angstrom / limit if limit else self.box / 2, most_rings)
        basis = fourier_bessel(self.box, min(radius_px + 2, self.box / 2 - 1), band)
        if self.options.high_pass_angstrom is None:
            return basis
        rings = np.arange(len(basis.ring_shares)) @ basis.ring_shares
        lowest = min(self.conditioning.width_angstrom / self.options.high_pass_angstrom, np.median(rings))
        return basis.within(basis.band, np.flatnonzero(rings >= lowest))[0]

    def compared_rings(self, count: int) -> np.ndarray:
        """(count,) bool: the rings that the options let images be compared on."""
        per_angstrom, options = np.arange(count) / self.conditioning.width_angstrom, self.options
        return (per_angstrom * (options.band_limit_angstrom or 0) <= 1) & (
            per_angstrom >= 1 / (options.high_pass_angstrom or math.inf)
        )


@dataclass(frozen=True)
class StackSpectra:
    """A `Spectra` that prepares images from the stacks at each read: for boxes too large to keep."""

    reader: ImageReader
    optics: Optics
    conditioning: Conditioning

    @property
    def box(self) -> int:
        return self.conditioning.box

    def __len__(self) -> int:
        return len(self.reader)

    def __getitem__(self, rows: slice | np.ndarray) -> "StackSpectra":
        return StackSpectra(self.reader[rows], self.optics[rows], self.conditioning)

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        images, _ = self.reader.read(np.arange(len(self)), self.box)
        spectra, ctf_power = self.conditioning.apply(images, self.optics)
        return spectra[:, :size], ctf_power


def at_box(prepared: Prepared, box: int, runtime: Runtime) -> Prepared:
    """The same images, prepared again at another box."""
    particles, radius = prepared.particles, prepared.radius_px / prepared.box
    with runtime.timed("preparation"):
        conditioning, _ = _measure(
            particles, prepared.options, prepared.low_pass_angstrom, box, runtime, radius
        )
        spectra = replace(_prepare_all(particles, conditioning, False, runtime)[0], rows=prepared.rows)
    return replace(prepared, spectra=spectra, conditioning=conditioning, radius_px=radius * box)


def finer_spectra(prepared: Prepared, box: int, radius: float, runtime: Runtime) -> StackSpectra:
    """The usable images at a larger box; the particle's `radius` is in widths of the box."""
    particles = prepared.particles
    conditioning, _ = _measure(particles, prepared.options, prepared.low_pass_angstrom, box, runtime, radius)
    return StackSpectra(particles.images, _optics_of(particles), conditioning)[prepared.rows]


def _optics_of(particles: Particles) -> Optics:
    states = (particles.ctf_state == state for state in (PHASE_FLIPPED, PREMULTIPLIED, CORRECTED))
    return Optics(particles.ctf, *states)


def _read_batch(reader: ImageReader, box: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return reader.read(rows, box)


def _read_sample(particles: Particles, box: int, runtime: Runtime) -> tuple[np.ndarray, Optics]:
    """Enough usable images, from all over the set, to measure the noise on."""
    wanted = max(_SAMPLE_PIXELS // box**2, 100)
    while True:
        rows = spread_rows(particles.count, wanted)
        batches = [rows[block] for block in blocks(len(rows), _BATCH)]
        parts = runtime.map(partial(_read_batch, particles.images, box), batches)
        images, usable = (np.concatenate(part) for part in zip(*parts, strict=True))
        if usable.sum() >= max(len(rows) / 10, FEWEST_IMAGES):
            return images[usable], _optics_of(particles)[rows[usable]]
        if wanted >= min(particles.count, 20_000):
            raise MfvdmError(
                f"{particles.path}: {usable.sum()} of the {len(rows)} images looked at are usable "
                f"(finite, not blank, no wild pixels); at least {FEWEST_IMAGES}, and a tenth, are needed. "
                "Check the stacks."
            )
        wanted *= 5


def _check_lengths(options: PrepareOptions, width_angstrom: float, unit: str) -> None:
    ranges = {
        "--diameter": (options.diameter_angstrom, width_angstrom / 16, width_angstrom),
        "--band-limit": (options.band_limit_angstrom, 0, width_angstrom / 4),
        "--high-pass": (options.high_pass_angstrom, width_angstrom / _MOST_RINGS_CUT, math.inf),
        "--max-shift": (options.max_shift_angstrom, 0, width_angstrom / 3),
    }
    for option, (value, lowest, highest) in ranges.items():
        if value is not None and not lowest <= value <= highest:
            raise OptionError(
                f"{option} is {value:g}, but the images are {width_angstrom:g} {unit} wide; "
                f"give {lowest:.4g} to {highest:.4g}."
            )


def _measure(
    particles: Particles,
    options: PrepareOptions,
    low_pass_angstrom: float | None,
    box: int,
    runtime: Runtime,
    radius: float | None = None,
) -> tuple[Conditioning, float]:
    """The conditioning at a box, and the particle's radius in its pixels. `radius` is in box widths."""
    width_angstrom = particles.box * particles.pixel_size_angstrom
    if options.diameter_angstrom is not None:
        radius = options.diameter_angstrom / 2 / width_angstrom
    sample, radius_px = _read_sample(particles, box, runtime), None if radius is None else radius * box
    return fit_conditioning(
        *sample, width_angstrom, radius_px, runtime.map, options.whiten, options.normalize, low_pass_angstrom
    )


def _prepare_batch(
    reader: ImageReader, conditioning: Conditioning, with_keys: bool, batch: tuple[ScratchSpectra, Optics]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    store, optics = batch
    images, usable, mended = reader.read_and_count(store.rows, conditioning.box)
    store.write(*conditioning.apply(images, optics))
    return usable, mended, landmark_keys(images) if with_keys else np.empty((len(images), 0), np.int64)


def _prepare_all(
    particles: Particles, conditioning: Conditioning, with_keys: bool, runtime: Runtime
) -> tuple[ScratchSpectra, np.ndarray | None]:
    """The spectra of the usable images, and if asked their `landmark_keys`."""
    runtime.log(f"Preparing {particles.count:,} images at {conditioning.box} px")
    path = runtime.scratch_folder() / f"{uuid.uuid4().hex}.spectra"
    store, optics = ScratchSpectra(path, conditioning.box, np.arange(particles.count)), _optics_of(particles)
    batches = OnDemand(lambda rows: (store[rows], optics[rows]), blocks(particles.count, _BATCH))
    work = partial(_prepare_batch, particles.images, conditioning, with_keys)
    try:
        parts = runtime.map(work, batches, "Preparing")
        usable, mended, keys = (np.concatenate(part) for part in zip(*parts, strict=True))
    except OSError as error:
        if not is_out_of_space(error):
            raise
        raise MfvdmError(
            f"No space left for {store.size_bytes / 1e6:,.0f} MB of temporary files in "
            f"{path.parent.parent}. Free some, or name another folder with --scratch."
        ) from error
    for warning in hot_pixel_finding(mended, f"{particles.count:,}").values():
        runtime.warn(warning)
    if not usable.all():
        runtime.warn(set_aside_warning(particles.tables.rows, np.flatnonzero(~usable)))
        store, keys = store[usable], keys[usable]
    return store, keys if with_keys else None


def _report_copies(copies: Copies, runtime: Runtime) -> None:
    count = len(copies.groups)
    repeated = np.mean((copies.groups != np.arange(count)) & ~copies.is_segment)
    for text in copies_finding(copies, f"{count:,}").values():
        (runtime.warn if repeated > _USUAL_DOUBLES else runtime.log)(text)


def prepare(particles: Particles, options: PrepareOptions, runtime: Runtime) -> Prepared:
    """Measure the noise and the particle's size on a sample, then prepare every image."""
    for warning in particles.warnings:
        runtime.warn(warning)
    _check_lengths(
        options, particles.box * particles.pixel_size_angstrom, "Å" if particles.pixel_size_known else "px"
    )
    with runtime.timed("preparation"):
        found = survey(particles)
        for warning in (*found.findings.values(), *found.warnings):
            runtime.warn(warning)
        box = min(options.working_box or USUAL_BOX, particles.box)
        conditioning, radius_px = _measure(particles, options, found.low_pass_angstrom, box, runtime)
        finer = min(
            16 * round(box * _WANTED_RADIUS_PX / radius_px / 16), _LARGEST_AUTOMATIC_BOX, particles.box
        )
        if options.working_box is None and finer >= 1.4 * box:  # a small particle in a wide box
            conditioning, radius_px = _measure(particles, options, found.low_pass_angstrom, finer, runtime)
        stated = stated_layout(particles, runtime.map)
        spectra, keys = _prepare_all(particles, conditioning, stated is None and found.is_noisy, runtime)
        rows = spectra.rows
        layout = measured_layout(particles, rows, keys, runtime.map) if stated is None else stated[rows]
        reach = min(radius_px / conditioning.box, WIDEST_REACH)
        copies = find_copies(particles, rows, layout, reach, runtime.map)
    _report_copies(copies, runtime)
    return Prepared(
        particles, options, rows, spectra, conditioning, radius_px, found.low_pass_angstrom, copies
    )
