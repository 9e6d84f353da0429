"""Reading the stacks: first a sample to measure the noise on, and then every image into a temporary file.

The filters themselves are in `imaging/conditioning.py`.
"""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import is_out_of_space
from mfvdm_cli.files.particles.positions import number_filaments, number_micrographs
from mfvdm_cli.files.particles.screening import set_aside_warning
from mfvdm_cli.files.particles.source import CORRECTED, PHASE_FLIPPED, PREMULTIPLIED, ImageReader, Particles
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.conditioning import Conditioning, fit_conditioning
from mfvdm_cli.imaging.group_noise import GroupNoise, form_noise_groups
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.overlaps import KEYS_PER_IMAGE, compute_landmark_keys
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import Mapper, OnDemand, cut_into_blocks, fill
from mfvdm_cli.preparation.options import FEWEST_IMAGES, USUAL_BOX, PrepareOptions
from mfvdm_cli.preparation.survey import describe_hot_pixels
from mfvdm_cli.runtime.context import Runtime

# For a small particle in a wide box, the working box grows until the particle has about this radius.
_WANTED_RADIUS_PX = 20
# The new box is a multiple of the first number, and at most the second. It is taken only if it is larger by
# the third factor, since the noise must then be measured again.
_BOX_STEP = 16
_LARGEST_AUTOMATIC_BOX = 128
_LEAST_BOX_GROWTH = 1.4
# The noise is measured on this many pixels, but on no fewer images than the second number.
_SAMPLE_PIXELS = 1000 * USUAL_BOX**2
_FEWEST_SAMPLE_IMAGES = 100
# If too few of the sample are usable, it grows by this factor, until it has at least the second number of
# images.
_SAMPLE_GROWTH = 5
_LARGE_SAMPLE_IMAGES = 20_000
_BATCH_IMAGES = 128
# A batch of the main pass holds about this many pixels. With fewer, threads would often wait for each other.
_BATCH_PIXELS = 256 * USUAL_BOX**2


@dataclass(frozen=True)
class StackSpectra:
    """A `Spectra` that prepares its images from the stacks each time that they are read.

    It serves boxes that are too large to keep in a temporary file.
    """

    reader: ImageReader
    optics: Optics
    conditioning: Conditioning
    noise: GroupNoise

    @property
    def box(self) -> int:
        """The width of the images, in pixels."""
        return self.conditioning.box

    def __len__(self) -> int:
        """Return the number of images."""
        return len(self.reader)

    def __getitem__(self, rows: slice | np.ndarray) -> "StackSpectra":
        """Select some of the images without reading them."""
        return StackSpectra(self.reader[rows], self.optics[rows], self.conditioning, self.noise[rows])

    def read(self, size: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Read and prepare the images, and return their (n, size) spectra and (n, rings) CTF power."""
        images, _ = self.reader.read(np.arange(len(self)), self.box)
        spectra, ctf_power = self.conditioning.apply(images, self.optics, self.noise)
        return spectra[:, :size], ctf_power


class _Batch(NamedTuple):
    """Some images to prepare. They are whole noise groups, so one reading also gives the groups' noise."""

    store: ScratchSpectra  # Their rows of the temporary file, which are also their rows of the input.
    optics: Optics
    group_starts: np.ndarray  # (G,) The position in the batch at which each group begins.


class _BatchResult(NamedTuple):
    """What the preparation of n images has found, besides the spectra that it wrote."""

    noise: GroupNoise
    is_usable: np.ndarray  # (n,) bool
    hot_pixel_counts: np.ndarray  # (n,)
    keys: np.ndarray  # (n, KEYS_PER_IMAGE) The landmark keys, or (n, 0) if they were not asked for.


def gather_optics(particles: Particles, errors: np.ndarray | None = None) -> Optics:
    """Gather the CTF of every row, the corrections that its image has had, and any (n, 4) transfer errors."""
    return Optics(
        particles.ctf,
        phase_flipped=particles.ctf_state == PHASE_FLIPPED,
        premultiplied=particles.ctf_state == PREMULTIPLIED,
        corrected=particles.ctf_state == CORRECTED,
        errors=errors,
    )


def fit_first_conditioning(
    particles: Particles, options: PrepareOptions, low_pass_angstrom: float | None, runtime: Runtime
) -> tuple[Conditioning, float]:
    """Choose the working box, and return the conditioning and the particle's radius in pixels at that box.

    Unless the options set it, the box is the usual one, or a larger one for a small particle in a wide box.
    """
    box = min(options.working_box or USUAL_BOX, particles.box)
    conditioning, radius_px = measure_conditioning(particles, options, low_pass_angstrom, box, runtime)
    wanted_box = _BOX_STEP * round(box * _WANTED_RADIUS_PX / radius_px / _BOX_STEP)
    larger_box = min(wanted_box, _LARGEST_AUTOMATIC_BOX, particles.box)
    if options.working_box is None and larger_box >= _LEAST_BOX_GROWTH * box:
        return measure_conditioning(particles, options, low_pass_angstrom, larger_box, runtime)
    return conditioning, radius_px


def measure_conditioning(
    particles: Particles,
    options: PrepareOptions,
    low_pass_angstrom: float | None,
    box: int,
    runtime: Runtime,
    radius: float | None = None,
    errors: np.ndarray | None = None,
) -> tuple[Conditioning, float]:
    """Measure the conditioning on a sample that is binned to `box`, and return it with the radius in pixels.

    The particle's radius comes from the options if they give a diameter. Otherwise it is `radius`, in widths
    of the box, and if that is None too, it is measured. `errors` are the (n, 4) transfer errors, if any.
    """
    width_angstrom = particles.box * particles.pixel_size_angstrom
    if options.diameter_angstrom is not None:
        radius = options.diameter_angstrom / 2 / width_angstrom
    radius_px = None if radius is None else radius * box
    images, rows = _read_sample(particles, box, runtime)
    return fit_conditioning(
        images,
        gather_optics(particles, errors)[rows],
        width_angstrom,
        radius_px,
        runtime.map,
        whiten=options.whiten,
        normalize=options.normalize,
        low_pass_angstrom=low_pass_angstrom,
        stored_box=particles.box,
    )


def prepare_spectra(
    particles: Particles,
    conditioning: Conditioning,
    with_keys: bool,
    runtime: Runtime,
    *,
    helical: bool = False,
    errors: np.ndarray | None = None,
) -> tuple[ScratchSpectra, GroupNoise, np.ndarray | None]:
    """Prepare every image, in one pass over the stacks, and write the spectra to a temporary file.

    Returns the spectra of the m usable images, the noise of all n rows, and the landmark keys of the usable
    images, which are None without `with_keys`. Set `helical` if the picks are known to be segments of
    filaments although the table does not say so. `errors` are the (n, 4) transfer errors, if any are known.
    Warns of hot pixels, and of images that are set aside.
    """
    count = particles.count
    runtime.log(f"Preparing {count:,} images at {conditioning.box} px")
    path = runtime.scratch_folder() / f"{uuid.uuid4().hex}.spectra"
    store = ScratchSpectra.temporary(path, conditioning.box, count)
    batch_rows, batches = _plan_batches(particles, gather_optics(particles, errors), store)
    # The layer lines of a filament would pass for a lattice.
    has_filaments = helical or bool((number_filaments(particles) >= 0).any())
    prepare_batch = partial(
        _prepare_batch, particles.images, conditioning, with_keys=with_keys, find_lattices=not has_filaments
    )

    is_usable = np.empty(count, bool)
    hot_pixel_counts = np.empty(count, np.uint8)
    keys = np.empty((count, KEYS_PER_IMAGE if with_keys else 0), np.int64)
    noise_by_batch: dict[int, GroupNoise] = {}

    def keep_result(index: int, result: _BatchResult) -> None:
        rows = batch_rows[index]
        noise_by_batch[index] = result.noise
        is_usable[rows] = result.is_usable
        hot_pixel_counts[rows] = result.hot_pixel_counts
        keys[rows] = result.keys

    with _explain_full_scratch(store):
        fill(runtime.map, prepare_batch, batches, keep_result, "Preparing")

    for warning in describe_hot_pixels(hot_pixel_counts, f"{count:,}").values():
        runtime.warn(warning)
    if not is_usable.all():
        runtime.warn(set_aside_warning(particles.tables.rows, np.flatnonzero(~is_usable)))
        store = store[is_usable]
        keys = keys[is_usable]
    noise = _join_noise([noise_by_batch[index] for index in range(len(batch_rows))], batch_rows)
    return store, noise, keys if with_keys else None


def prepare_again(
    stored: ScratchSpectra, places: np.ndarray, source: StackSpectra, mapper: Mapper
) -> ScratchSpectra:
    """Return the `stored` spectra, with those at some (k,) places prepared anew from the k of `source`.

    The new spectra are added to the temporary files, so `stored` itself stays as it was.
    """
    added = stored.make_room(len(places))
    batches = [(source[block], added[block]) for block in cut_into_blocks(len(places), _BATCH_IMAGES)]
    with _explain_full_scratch(added):
        list(mapper(_store_batch, batches, "Preparing"))
    records = stored.rows.copy()
    records[places] = added.rows
    return replace(stored, rows=records)


def _store_batch(batch: tuple[StackSpectra, ScratchSpectra]) -> None:
    source, store = batch
    store.write(*source.read())


@contextmanager
def _explain_full_scratch(store: ScratchSpectra) -> Iterator[None]:
    """Turn a full disk, while `store` is being written, into advice."""
    try:
        yield
    except OSError as error:
        if not is_out_of_space(error):
            raise
        raise MfvdmError(
            f"No space left for {store.size_bytes / 1e6:,.0f} MB of temporary files in "
            f"{store.path.parent.parent}. Free some, or name another folder with --scratch."
        ) from error


def _read_sample(particles: Particles, box: int, runtime: Runtime) -> tuple[np.ndarray, np.ndarray]:
    """Read enough usable images to measure the noise on, from all over the set, with their rows."""
    wanted_count = max(_SAMPLE_PIXELS // box**2, _FEWEST_SAMPLE_IMAGES)
    while True:
        rows = spread_rows(particles.count, wanted_count)
        batches = [rows[block] for block in cut_into_blocks(len(rows), _BATCH_IMAGES)]
        results = runtime.map(partial(_read_batch, particles.images, box), batches)
        batch_images, batch_flags = zip(*results, strict=True)
        is_usable = np.concatenate(batch_flags)
        if is_usable.sum() >= max(len(rows) / 10, FEWEST_IMAGES):
            return np.concatenate(batch_images)[is_usable], rows[is_usable]
        if wanted_count >= min(particles.count, _LARGE_SAMPLE_IMAGES):
            raise MfvdmError(
                f"{particles.path}: {is_usable.sum()} of the {len(rows)} images looked at are usable "
                f"(finite, not blank, no wild pixels); at least {FEWEST_IMAGES}, and a tenth, are needed. "
                "Check the stacks."
            )
        wanted_count *= _SAMPLE_GROWTH


def _read_batch(reader: ImageReader, box: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return reader.read(rows, box)


def _plan_batches(
    particles: Particles, optics: Optics, store: ScratchSpectra
) -> tuple[list[np.ndarray], OnDemand]:
    """Divide the set into batches of whole noise groups. Return the rows of each batch, and the batches."""
    order, group_starts = form_noise_groups(number_micrographs(particles))
    # A batch holds the groups that start within the same stretch of so many rows.
    stretch_rows = max(_BATCH_PIXELS // store.box**2, 1)
    _, first_groups = np.unique(group_starts // stretch_rows, return_index=True)
    batch_rows = np.split(order, group_starts[first_groups[1:]])
    group_bounds = np.append(first_groups, len(group_starts))

    def make_batch(index: int) -> _Batch:
        rows = batch_rows[index]
        starts = group_starts[group_bounds[index] : group_bounds[index + 1]]
        return _Batch(store[rows], optics[rows], starts - starts[0])

    return batch_rows, OnDemand(make_batch, range(len(batch_rows)))


def _prepare_batch(
    reader: ImageReader, conditioning: Conditioning, batch: _Batch, *, with_keys: bool, find_lattices: bool
) -> _BatchResult:
    """Read a batch, measure the noise of its groups, and write its spectra to the temporary file."""
    images, is_usable, hot_pixel_counts = reader.read_and_count(batch.store.rows, conditioning.box)
    whitened, transfer = conditioning.whiten(images, batch.optics)
    noise = conditioning.measure_group_noise(
        whitened, transfer, batch.group_starts, find_lattices=find_lattices
    )
    spectra, ctf_power = conditioning.weight_by_ctf(whitened, transfer, noise)
    batch.store.write(spectra, ctf_power)
    keys = compute_landmark_keys(images) if with_keys else np.empty((len(images), 0), np.int64)
    return _BatchResult(noise, is_usable, hot_pixel_counts, keys)


def _join_noise(batch_noises: list[GroupNoise], batch_rows: list[np.ndarray]) -> GroupNoise:
    """Join the noise of all batches, and put the images back into the order of the input."""
    joined = GroupNoise.concatenate(batch_noises)
    groups = np.empty_like(joined.groups)
    groups[np.concatenate(batch_rows)] = joined.groups
    return GroupNoise(groups, joined.rings, joined.peaks)
