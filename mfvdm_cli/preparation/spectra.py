"""Reading the stacks: a sample to measure the noise on, and then every image into scratch space."""

import uuid
from dataclasses import dataclass
from functools import partial

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import is_out_of_space
from mfvdm_cli.files.particles.positions import micrograph_numbers, tube_numbers
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import CORRECTED, PHASE_FLIPPED, PREMULTIPLIED, ImageReader, Particles
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.conditioning import Conditioning, Optics, fit_conditioning
from mfvdm_cli.imaging.group_noise import GroupNoise, noise_groups
from mfvdm_cli.imaging.overlaps import KEYS, compute_landmark_keys
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import OnDemand, blocks, fill
from mfvdm_cli.preparation.options import FEWEST_IMAGES, USUAL_BOX, PrepareOptions
from mfvdm_cli.preparation.survey import describe_hot_pixels
from mfvdm_cli.runtime.context import Runtime

_LARGEST_AUTOMATIC_BOX = 128
_WANTED_RADIUS_PX = 20
_SAMPLE_PIXELS = 1000 * USUAL_BOX**2
_BATCH = 128


@dataclass(frozen=True)
class StackSpectra:
    """A `Spectra` that prepares images from the stacks at each read: for boxes too large to keep."""

    reader: ImageReader
    optics: Optics
    conditioning: Conditioning
    noise: GroupNoise

    @property
    def box(self) -> int:
        return self.conditioning.box

    def __len__(self) -> int:
        return len(self.reader)

    def __getitem__(self, rows: slice | np.ndarray) -> "StackSpectra":
        return StackSpectra(self.reader[rows], self.optics[rows], self.conditioning, self.noise[rows])

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        images, _ = self.reader.read(np.arange(len(self)), self.box)
        spectra, ctf_power = self.conditioning.apply(images, self.optics, self.noise)
        return spectra[:, :size], ctf_power


def optics_of(particles: Particles) -> Optics:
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
            return images[usable], optics_of(particles)[rows[usable]]
        if wanted >= min(particles.count, 20_000):
            raise MfvdmError(
                f"{particles.path}: {usable.sum()} of the {len(rows)} images looked at are usable "
                f"(finite, not blank, no wild pixels); at least {FEWEST_IMAGES}, and a tenth, are needed. "
                "Check the stacks."
            )
        wanted *= 5


def measured_conditioning(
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
    images, optics = _read_sample(particles, box, runtime)
    radius_px = None if radius is None else radius * box
    treatment = options.whiten, options.normalize, low_pass_angstrom, particles.box
    return fit_conditioning(images, optics, width_angstrom, radius_px, runtime.map, *treatment)


def fit_first_conditioning(
    particles: Particles, options: PrepareOptions, low_pass_angstrom: float | None, runtime: Runtime
) -> tuple[Conditioning, float]:
    """At the usual box, or at a finer one for a small particle in a wide box."""
    box = min(options.working_box or USUAL_BOX, particles.box)
    conditioning, radius_px = measured_conditioning(particles, options, low_pass_angstrom, box, runtime)
    finer = min(16 * round(box * _WANTED_RADIUS_PX / radius_px / 16), _LARGEST_AUTOMATIC_BOX, particles.box)
    if options.working_box is None and finer >= 1.4 * box:
        return measured_conditioning(particles, options, low_pass_angstrom, finer, runtime)
    return conditioning, radius_px


def _prepare_batch(
    reader: ImageReader,
    conditioning: Conditioning,
    with_keys: bool,
    lattices: bool,
    batch: tuple[ScratchSpectra, Optics, np.ndarray],
) -> tuple[GroupNoise, np.ndarray, np.ndarray, np.ndarray]:
    """A batch holds whole groups, so their noise is measured in the same reading."""
    store, optics, starts = batch
    images, usable, mended = reader.read_and_count(store.rows, conditioning.box)
    whitened = conditioning.whitened(images, optics)
    noise = conditioning.group_noise(*whitened, starts, lattices)
    store.write(*conditioning.weighted(*whitened, noise))
    return (
        noise,
        usable,
        mended,
        compute_landmark_keys(images) if with_keys else np.empty((len(images), 0), np.int64),
    )


def _group_batches(particles: Particles, store: ScratchSpectra) -> tuple[list[np.ndarray], OnDemand]:
    """The rows of each batch for `_prepare_batch`, and the batches."""
    (order, starts) = noise_groups(micrograph_numbers(particles))
    optics = optics_of(particles)
    bounds = np.append(starts, len(order))
    firsts = np.append(np.unique(starts // _BATCH, return_index=True)[1], len(starts))
    members = np.split(order, bounds[firsts[1:-1]])

    def batch(place: int) -> tuple[ScratchSpectra, Optics, np.ndarray]:
        rows = members[place]
        own = starts[firsts[place] : firsts[place + 1]]
        return store[rows], optics[rows], own - own[0]

    return members, OnDemand(batch, range(len(members)))


def prepare_spectra(
    particles: Particles, conditioning: Conditioning, with_keys: bool, runtime: Runtime, helical: bool = False
) -> tuple[ScratchSpectra, GroupNoise, np.ndarray | None]:
    """The spectra of the usable images, the noise of every row, and if asked the former's `compute_landmark_keys`."""
    runtime.log(f"Preparing {particles.count:,} images at {conditioning.box} px")
    path = runtime.scratch_folder() / f"{uuid.uuid4().hex}.spectra"
    store = ScratchSpectra.temporary(path, conditioning.box, particles.count)
    members, batches = _group_batches(particles, store)
    lattices = not helical and bool((tube_numbers(particles) < 0).all())  # Layer lines would pass for one.
    work = partial(_prepare_batch, particles.images, conditioning, with_keys, lattices)
    usable = np.empty(len(store), bool)
    mended = np.empty(len(store), np.uint8)
    keys = np.empty((len(store), KEYS * with_keys), np.int64)
    noises = dict[int, GroupNoise]()

    def keep(place: int, result: tuple[GroupNoise, np.ndarray, np.ndarray, np.ndarray]) -> None:
        rows = members[place]
        noises[place], usable[rows], mended[rows], keys[rows] = result

    try:
        fill(runtime.map, work, batches, keep, "Preparing")
    except OSError as error:
        if not is_out_of_space(error):
            raise
        raise MfvdmError(
            f"No space left for {store.size_bytes / 1e6:,.0f} MB of temporary files in "
            f"{path.parent.parent}. Free some, or name another folder with --scratch."
        ) from error
    for warning in describe_hot_pixels(mended, f"{particles.count:,}").values():
        runtime.warn(warning)
    if not usable.all():
        runtime.warn(set_aside_warning(particles.tables.rows, np.flatnonzero(~usable)))
        store = store[usable]
        keys = keys[usable]
    noise = GroupNoise.joined([noises[place] for place in range(len(members))])
    noise.groups[np.concatenate(members)] = noise.groups.copy()
    return store, noise, keys if with_keys else None
