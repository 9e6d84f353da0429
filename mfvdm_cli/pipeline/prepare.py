"""The one pass over the stacks that bins, whitens and CTF-weights every image into scratch space."""

import math
import uuid
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.atomic import is_out_of_space
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import CORRECTED, PHASE_FLIPPED, PREMULTIPLIED, ImageReader, Particles
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.conditioning import Conditioning, Optics, fit_conditioning
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import blocks
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis, fourier_bessel

USUAL_BOX, SMALLEST_BOX, LARGEST_BOX = 64, 16, 192
FEWEST_IMAGES = 4
_LARGEST_AUTOMATIC_BOX = 128
_WANTED_RADIUS_PX = 20
_SAMPLE_PIXELS = 1000 * USUAL_BOX**2
_BATCH = 128


@dataclass(frozen=True)
class PrepareOptions:
    """Overrides of what is otherwise measured. Lengths are in pixels where the pixel size is unknown."""

    working_box: int | None = None
    diameter_angstrom: float | None = None
    band_limit_angstrom: float | None = None
    max_shift_angstrom: float | None = None  # 0 keeps the input's origins
    whiten: bool = True
    normalize: bool = True

    def __post_init__(self) -> None:
        if self.working_box is not None and not SMALLEST_BOX <= self.working_box <= LARGEST_BOX:
            raise OptionError(f"--working-box is {self.working_box}; give {SMALLEST_BOX} to {LARGEST_BOX}.")
        for option, value in (
            ("--diameter", self.diameter_angstrom),
            ("--band-limit", self.band_limit_angstrom),
        ):
            if value is not None and not 0 < value < math.inf:
                raise OptionError(f"{option} is {value}; give a length above 0.")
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

    @property
    def box(self) -> int:
        return self.conditioning.box

    @property
    def pixel_size_angstrom(self) -> float:
        return self.conditioning.width_angstrom / self.box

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

    def basis(self, radius_px: float) -> Basis:
        """Every Fourier-Bessel function that a particle of this radius can excite."""
        limit = self.options.band_limit_angstrom
        band = self.box / 2 if limit is None else self.conditioning.width_angstrom / limit
        return fourier_bessel(self.box, min(radius_px + 2, self.box / 2 - 1), band)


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


def finer_spectra(prepared: Prepared, box: int, radius: float, runtime: Runtime) -> StackSpectra:
    """The usable images at a larger box; the particle's `radius` is in widths of the box."""
    particles = prepared.particles
    conditioning, _ = _measure(particles, prepared.options, box, runtime, radius)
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
        "--max-shift": (options.max_shift_angstrom, 0, width_angstrom / 3),
    }
    for option, (value, lowest, highest) in ranges.items():
        if value is not None and not lowest <= value <= highest:
            raise OptionError(
                f"{option} is {value:g}, but the images are {width_angstrom:g} {unit} wide; "
                f"give {lowest:.4g} to {highest:.4g}."
            )


def _measure(
    particles: Particles, options: PrepareOptions, box: int, runtime: Runtime, radius: float | None = None
) -> tuple[Conditioning, float]:
    """The conditioning at a box, and the particle's radius in its pixels. `radius` is in box widths."""
    width_angstrom = particles.box * particles.pixel_size_angstrom
    if options.diameter_angstrom is not None:
        radius = options.diameter_angstrom / 2 / width_angstrom
    sample, radius_px = _read_sample(particles, box, runtime), None if radius is None else radius * box
    return fit_conditioning(
        *sample, width_angstrom, radius_px, runtime.map, options.whiten, options.normalize
    )


def _prepare_batch(
    reader: ImageReader, conditioning: Conditioning, batch: tuple[ScratchSpectra, Optics]
) -> np.ndarray:
    store, optics = batch
    images, usable = reader.read(store.rows, conditioning.box)
    store.write(*conditioning.apply(images, optics))
    return usable


def prepare(particles: Particles, options: PrepareOptions, runtime: Runtime) -> Prepared:
    """Measure the noise and the particle's size on a sample, then prepare every image."""
    for warning in particles.warnings:
        runtime.warn(warning)
    _check_lengths(
        options, particles.box * particles.pixel_size_angstrom, "Å" if particles.pixel_size_known else "px"
    )
    with runtime.timed("preparation"):
        box = min(options.working_box or USUAL_BOX, particles.box)
        conditioning, radius_px = _measure(particles, options, box, runtime)
        finer = min(
            16 * round(box * _WANTED_RADIUS_PX / radius_px / 16), _LARGEST_AUTOMATIC_BOX, particles.box
        )
        if options.working_box is None and finer >= 1.4 * box:  # a small particle in a wide box
            conditioning, radius_px = _measure(particles, options, finer, runtime)
        runtime.log(f"Preparing {particles.count:,} images at {conditioning.box} px")
        path = runtime.scratch_folder() / f"{uuid.uuid4().hex}.spectra"
        store, optics = (
            ScratchSpectra(path, conditioning.box, np.arange(particles.count)),
            _optics_of(particles),
        )
        batches = [(store[rows], optics[rows]) for rows in blocks(particles.count, _BATCH)]
        work = partial(_prepare_batch, particles.images, conditioning)
        try:
            usable = np.concatenate(list(runtime.map(work, batches, "Preparing")))
        except OSError as error:
            if not is_out_of_space(error):
                raise
            raise MfvdmError(
                f"No space left for {store.size_bytes / 1e6:,.0f} MB of temporary files in "
                f"{path.parent.parent}. Free some, or name another folder with --scratch."
            ) from error
    if not usable.all():
        runtime.warn(set_aside_warning(particles.tables.rows, np.flatnonzero(~usable)))
    rows = np.flatnonzero(usable)
    return Prepared(particles, options, rows, store[rows], conditioning, radius_px)
