"""The result of the preparation: the images of a particle set, ready to be compared.

The input has n rows. Some of their images may be unusable and set aside, which leaves m. The later stages
work on those m, and `Prepared` converts between the two numberings.
"""

import math
import zlib
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfvdm_cli.files.particles.positions import read_helical_psi_deg
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.conditioning import Conditioning, compute_ctf_rms
from mfvdm_cli.imaging.copies import Copies
from mfvdm_cli.imaging.group_noise import GroupNoise
from mfvdm_cli.imaging.optics import BLUR, Optics
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.parallel import build_by_rows, map_blocks
from mfvdm_cli.preparation.copy_search import WIDEST_REACH
from mfvdm_cli.preparation.options import LARGEST_BOX, PrepareOptions
from mfvdm_cli.preparation.spectra import (
    StackSpectra,
    gather_optics,
    measure_conditioning,
    prepare_again,
    prepare_spectra,
)
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis, build_fourier_bessel_basis

# Two centred picks show the same molecule if they lie within this many particle radii. That is more than the
# error of centring, and well short of a molecule that touches.
_SAME_CENTRE_RADII = 0.5
# The disc of the basis reaches this far beyond the particle.
_BASIS_MARGIN_PX = 2
# So many images give the mean power of the CTFs to about 1%.
_CTF_SAMPLE_IMAGES = 1000


@dataclass(frozen=True)
class Prepared:
    """The m usable images of a particle set, whitened and weighted by their CTF.

    The spectra lie in the runtime's temporary files, so this object can be used only until the runtime ends.
    Lengths in pixels are those of the working box.
    """

    particles: Particles
    options: PrepareOptions
    rows: np.ndarray  # (m,) The row of the input that each usable image comes from.
    spectra: ScratchSpectra
    conditioning: Conditioning
    noise: GroupNoise  # The noise of all n rows of the input.
    radius_px: float  # The radius of the particles as they were picked, before any centring.
    low_pass_angstrom: float | None  # The resolution of a filter that the images have been through, if any.
    overlaps: Copies  # Which of the m images share their noise, and where their boxes lie.
    runtime: Runtime
    uses_table_origins: bool = True  # It is false once the images have shown those origins to be wrong.
    # (m, 4) The errors of the table's CTFs that the spectra allow for, if any; see `imaging/optics.py`.
    transfer_errors: np.ndarray | None = None

    @property
    def box(self) -> int:
        """The working box: the width of the prepared images, in pixels."""
        return self.conditioning.box

    @property
    def pixel_size_angstrom(self) -> float:
        """The pixel size at the working box."""
        return self.conditioning.width_angstrom / self.box

    @property
    def largest_box(self) -> int:
        """The largest size to which the working box may grow. A box that the user gave does not grow."""
        if self.options.working_box is not None:
            return self.box
        return min(self.particles.box, LARGEST_BOX)

    @property
    def radius_is_given(self) -> bool:
        """Whether the user gave the particle's diameter."""
        return self.options.diameter_angstrom is not None

    @property
    def finest_angstrom(self) -> float:
        """The finest resolution that the input holds at any box: its filter's, or else its Nyquist limit."""
        return self.low_pass_angstrom or 2 * self.particles.pixel_size_angstrom

    @property
    def copies(self) -> np.ndarray:
        """The (m,) group of each image: the lowest index among the picks of the same molecule or filament."""
        return self.overlaps.groups

    @property
    def optics(self) -> Optics:
        """The transfer functions with which the m images were prepared."""
        listed = gather_optics(self.particles)
        return replace(listed if self._has_every_row else listed[self.rows], errors=self.transfer_errors)

    @cached_property
    def smears(self) -> np.ndarray | None:
        """The (m,) directional part of each image's blur, as `matching/smears.py` defines it, if known."""
        if self.transfer_errors is None:
            return None
        _, cosine_terms, sine_terms = self.transfer_errors[:, BLUR].T
        # The CTF's power is damped by exp(-B k² / 2), and k is in cycles per Å.
        return (cosine_terms + 1j * sine_terms) / (2 * self.conditioning.width_angstrom**2)

    @property
    def helical_psi_deg(self) -> np.ndarray | None:
        """The table's (m,) prior angles, which lay each segment along x, or None if it has none."""
        priors = read_helical_psi_deg(self.particles)
        return None if priors is None else priors[self.rows]

    @property
    def helical(self) -> bool:
        """Whether the table's priors, or the way that the boxes overlap, show the picks to be segments."""
        return self.helical_psi_deg is not None or bool(self.overlaps.is_segment.mean() > 0.5)

    @cached_property
    def picks_px(self) -> np.ndarray:
        """The input's (m, 2) origins, or zeros if those centre the images worse. It is read-only."""
        origins_angstrom = self.of_usable_rows(self.particles.origins_angstrom)
        if not self.uses_table_origins:
            origins_angstrom = np.zeros_like(origins_angstrom)
        origins_px = (origins_angstrom / self.pixel_size_angstrom).astype(np.float32)
        origins_px.flags.writeable = False
        return origins_px

    @property
    def max_shift_px(self) -> float:
        """How far from `picks_px` a molecule is searched for. The default is about a fifth of the box."""
        if self.options.max_shift_angstrom is None:
            return self.box / 5 + 1
        return self.options.max_shift_angstrom / self.pixel_size_angstrom

    @property
    def follow_px(self) -> float:
        """How far beyond `max_shift_px` a molecule may be followed. A limit that the user gave is firm."""
        return self.box / 8 if self.options.max_shift_angstrom is None else 0.0

    @property
    def settings(self) -> dict[str, Any]:
        """The options that a graph file must record, so that the same images can be prepared again."""
        return {"reading": asdict(self.particles.options), "preparing": asdict(self.options)}

    def doubles(
        self, origins_px: np.ndarray, scores: np.ndarray, radius_px: float | None = None
    ) -> np.ndarray:
        """Flag the (m,) picks to drop, so that only the one with the best score stays of each molecule.

        `origins_px` (m, 2) are the final origins. `radius_px` is the particle's radius, if that is known
        better by now. Different segments of a filament are never doubles.
        """
        radius_px = radius_px or self.radius_px
        distance = min(_SAME_CENTRE_RADII * radius_px / self.box, WIDEST_REACH)
        return self.overlaps.find_doubles(origins_px / self.box, scores, distance)

    def basis(self, radius_px: float, most_rings: float = math.inf) -> Basis:
        """Make the Fourier-Bessel basis in which particles of this radius are compared.

        It reaches up to the Nyquist frequency, unless --band-limit, the input's low-pass filter or
        `most_rings` ends it sooner. --high-pass removes its coarsest functions, but never more than half of
        them.
        """
        width_angstrom = self.conditioning.width_angstrom
        finest_angstrom = max(self.options.band_limit_angstrom or 0, self.low_pass_angstrom or 0)
        last_ring = width_angstrom / finest_angstrom if finest_angstrom else self.box / 2
        disc_radius_px = min(radius_px + _BASIS_MARGIN_PX, self.box / 2 - 1)
        basis = build_fourier_bessel_basis(self.box, disc_radius_px, min(last_ring, most_rings))
        if self.options.high_pass_angstrom is None:
            return basis

        mean_rings = np.arange(len(basis.ring_shares)) @ basis.ring_shares  # Each function has one.
        lowest_ring = min(width_angstrom / self.options.high_pass_angstrom, np.median(mean_rings))
        return basis.within(basis.band, np.flatnonzero(mean_rings >= lowest_ring))[0]

    def compared_rings(self, count: int) -> np.ndarray:
        """Flag those of the first `count` Fourier rings that lie between --high-pass and --band-limit."""
        frequencies_per_angstrom = np.arange(count) / self.conditioning.width_angstrom
        is_below_band_limit = frequencies_per_angstrom * (self.options.band_limit_angstrom or 0) <= 1
        is_above_high_pass = frequencies_per_angstrom >= 1 / (self.options.high_pass_angstrom or math.inf)
        return is_below_band_limit & is_above_high_pass

    def of(self, places: np.ndarray) -> "Prepared":
        """Select some images. `places` holds their indices among the m usable ones."""
        return replace(
            self,
            rows=self.rows[places],
            spectra=self.spectra[places],
            overlaps=self.overlaps[places],
            transfer_errors=None if self.transfer_errors is None else self.transfer_errors[places],
        )

    def with_transfer_errors(self, errors: np.ndarray) -> "Prepared":
        """Weight the images by their transfer functions with these (m, 4) errors.

        Only the images that have errors are read from their stacks again. They must have had none so far.
        """
        assert self.transfer_errors is None
        if not errors.any():
            return self
        # Each stage of a run asks for the same corrections.
        key = zlib.crc32(np.ascontiguousarray(errors).data)
        if key not in self._corrected:
            self._corrected.clear()
            with self.runtime.timed("preparation"):
                self._corrected[key] = self._prepare_with_errors(errors)
        return self._corrected[key]

    def at_box(self, box: int) -> "Prepared":
        """Prepare the same images again at another working box. This reads all the stacks again."""
        radius = self.radius_px / self.box
        with self.runtime.timed("preparation"):
            conditioning = self._measure_conditioning(box, radius)
            spectra, noise, _ = prepare_spectra(
                self.particles,
                conditioning,
                with_keys=False,
                runtime=self.runtime,
                helical=self.helical,
                errors=self._errors_of_every_row,
            )
        spectra = replace(spectra, rows=self.rows)
        return replace(self, spectra=spectra, conditioning=conditioning, noise=noise, radius_px=radius * box)

    def streamed(self, box: int, radius: float) -> tuple[StackSpectra, Conditioning]:
        """Return the same images at another box without storing them, and the conditioning at that box.

        The images are prepared from the stacks whenever they are read. `radius` is the particle's, in widths
        of the box.
        """
        conditioning = self._measure_conditioning(box, radius)
        return self._stream(conditioning), conditioning

    def of_usable_rows(self, values: np.ndarray) -> np.ndarray:
        """Take the (m, ...) values of the usable images from the (n, ...) values of all rows.

        If no image was set aside, the result is the same array, and not a copy.
        """
        if self._has_every_row:
            return values
        return build_by_rows(
            self.runtime.map, lambda block: values.take(self.rows[block], axis=0), len(self.rows)
        )

    def for_every_row(self, values: np.ndarray, filler: float = 0) -> np.ndarray:
        """Spread the (m, ...) values of the usable images over all n rows. The other rows get `filler`."""
        row_count = self.particles.count
        if len(values) == row_count:
            return values
        all_values = np.empty((row_count, *values.shape[1:]), values.dtype)
        other_rows = np.delete(np.arange(row_count), self.rows)
        all_values[other_rows] = filler

        def copy_block(block: slice) -> None:
            all_values[self.rows[block]] = values[block]

        map_blocks(self.runtime.map, copy_block, len(values))
        return all_values

    def origins_angstrom(self, origins_px: np.ndarray) -> np.ndarray:
        """Convert the (m, 2) origins of the usable images into (n, 2) origins in Å, for all rows.

        Images that were set aside keep the input's origins.
        """
        origins_angstrom = self.particles.origins_angstrom.astype(np.float32)
        usable_rows = slice(None) if self._has_every_row else self.rows
        origins_angstrom[usable_rows] = origins_px * self.pixel_size_angstrom
        return origins_angstrom

    def _prepare_with_errors(self, errors: np.ndarray) -> "Prepared":
        corrected = replace(self, transfer_errors=errors)
        places = np.flatnonzero(errors.any(axis=1))
        source = corrected._stream(self.conditioning)[places]
        spectra = prepare_again(self.spectra, places, source, self.runtime.map)
        # The CTFs are relative to the set's root mean square, which the errors have changed.
        ring_gains = self._measure_ctf_rms() / corrected._measure_ctf_rms()
        return replace(
            corrected,
            spectra=replace(spectra, ring_gains=ring_gains),
            conditioning=replace(self.conditioning, ctf_rms=self.conditioning.ctf_rms / ring_gains),
        )

    def _measure_ctf_rms(self) -> np.ndarray:
        """Measure the (rings,) root mean square of the transfer functions, on a sample of the images."""
        optics = self.optics[spread_rows(len(self.rows), _CTF_SAMPLE_IMAGES)]
        transfer = optics.compute_transfer(self.box, self.conditioning.width_angstrom)
        return compute_ctf_rms(np.mean(transfer**2, axis=0), self.box)

    @cached_property
    def _corrected(self) -> dict[int, "Prepared"]:
        """The latest result of `with_transfer_errors`, under the checksum of its errors."""
        return {}

    @property
    def _errors_of_every_row(self) -> np.ndarray | None:
        """The transfer errors of all n rows, if there are any."""
        return None if self.transfer_errors is None else self.for_every_row(self.transfer_errors)

    def _stream(self, conditioning: Conditioning) -> StackSpectra:
        """Return the m images as spectra that are prepared with this conditioning whenever they are read."""
        return StackSpectra(
            self.particles.images[self.rows], self.optics, conditioning, self.noise[self.rows]
        )

    def _measure_conditioning(self, box: int, radius: float) -> Conditioning:
        """Measure the conditioning at another box, for a particle whose `radius` is in widths of the box."""
        conditioning, _ = measure_conditioning(
            self.particles,
            self.options,
            self.low_pass_angstrom,
            box,
            self.runtime,
            radius,
            self._errors_of_every_row,
        )
        return conditioning

    @cached_property
    def _has_every_row(self) -> bool:
        """Whether the usable images are all rows of the input, in their order."""
        return np.array_equal(self.rows, np.arange(self.particles.count))
