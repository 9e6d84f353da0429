"""The images of a particle set, ready to compare."""

import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfvdm_cli.files.particles.positions import helical_psi_deg
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.scratch import ScratchSpectra
from mfvdm_cli.imaging.conditioning import Conditioning
from mfvdm_cli.imaging.copies import Copies
from mfvdm_cli.imaging.group_noise import GroupNoise
from mfvdm_cli.parallel import by_rows, for_blocks
from mfvdm_cli.preparation.copy_search import WIDEST_REACH
from mfvdm_cli.preparation.options import LARGEST_BOX, PrepareOptions
from mfvdm_cli.preparation.spectra import StackSpectra, measured_conditioning, optics_of, prepare_spectra
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.steerable.basis import Basis, fourier_bessel

_SAME_CENTRE = 0.5  # in radii: beyond the error of centring, and well short of a molecule that touches


@dataclass(frozen=True)
class Prepared:
    """The m usable images of a particle set, ready to compare. It lives as long as its runtime."""

    particles: Particles
    options: PrepareOptions
    rows: np.ndarray  # (m,) their places in the input
    spectra: ScratchSpectra
    conditioning: Conditioning
    noise: GroupNoise  # of every row of the input
    radius_px: float  # of the particles as they were picked
    low_pass_angstrom: float | None  # of a filter that the images have been through
    overlaps: Copies
    runtime: Runtime
    uses_table_origins: bool = True  # It is false once the images have shown them to be wrong.

    @property
    def box(self) -> int:
        return self.conditioning.box

    @property
    def pixel_size_angstrom(self) -> float:
        return self.conditioning.width_angstrom / self.box

    @property
    def largest_box(self) -> int:
        """That matching may move on to."""
        return min(self.particles.box, LARGEST_BOX) if self.options.working_box is None else self.box

    @property
    def radius_is_given(self) -> bool:
        return self.options.diameter_angstrom is not None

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

    @cached_property
    def picks_px(self) -> np.ndarray:
        """(m, 2) the origins that the input gives, or zeros if those centre the images worse."""
        origins_angstrom = self.of_usable_rows(self.particles.origins_angstrom)
        if not self.uses_table_origins:
            origins_angstrom = np.zeros_like(origins_angstrom)
        (picks_px := (origins_angstrom / self.pixel_size_angstrom).astype(np.float32)).flags.writeable = False
        return picks_px

    @property
    def max_shift_px(self) -> float:
        wanted = self.options.max_shift_angstrom
        return self.box / 5 + 1 if wanted is None else wanted / self.pixel_size_angstrom

    @property
    def follow_px(self) -> float:
        """How far beyond `max_shift_px` a molecule may be followed. A limit that the user gave is firm."""
        return self.box / 8 if self.options.max_shift_angstrom is None else 0.0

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
        per_angstrom = np.arange(count) / self.conditioning.width_angstrom
        options = self.options
        return (per_angstrom * (options.band_limit_angstrom or 0) <= 1) & (
            per_angstrom >= 1 / (options.high_pass_angstrom or math.inf)
        )

    def of(self, places: np.ndarray) -> "Prepared":
        """Some of the usable images."""
        overlaps = Copies(*(part[places] for part in vars(self.overlaps).values()))
        return replace(self, rows=self.rows[places], spectra=self.spectra[places], overlaps=overlaps)

    def at_box(self, box: int) -> "Prepared":
        """The same images, prepared again at another box."""
        radius = self.radius_px / self.box
        with self.runtime.timed("preparation"):
            conditioning = self._conditioning_at(box, radius)
            spectra, noise, _ = prepare_spectra(
                self.particles, conditioning, False, self.runtime, self.helical
            )
        spectra = replace(spectra, rows=self.rows)
        return replace(self, spectra=spectra, conditioning=conditioning, noise=noise, radius_px=radius * box)

    def streamed(self, box: int, radius: float) -> tuple[StackSpectra, Conditioning]:
        """At a box too large to keep; the particle's `radius` is in widths of the box."""
        conditioning = self._conditioning_at(box, radius)
        spectra = StackSpectra(self.particles.images, optics_of(self.particles), conditioning, self.noise)
        return spectra[self.rows], conditioning

    def _conditioning_at(self, box: int, radius: float) -> Conditioning:
        return measured_conditioning(
            self.particles, self.options, self.low_pass_angstrom, box, self.runtime, radius
        )[0]

    @cached_property
    def _has_every_row(self) -> bool:
        return np.array_equal(self.rows, np.arange(self.particles.count))

    def of_usable_rows(self, values: np.ndarray) -> np.ndarray:
        """(m, ...) from (n, ...) values of every row; the same array if none was set aside."""
        if self._has_every_row:
            return values
        return by_rows(self.runtime.map, lambda some: values.take(self.rows[some], axis=0), len(self.rows))

    def for_every_row(self, values: np.ndarray, filler: float = 0) -> np.ndarray:
        """(n, ...) from (m, ...) values of the usable images."""
        if len(values) == self.particles.count:
            return values
        whole = np.empty((self.particles.count, *values.shape[1:]), values.dtype)
        whole[np.delete(np.arange(len(whole)), self.rows)] = filler
        for_blocks(
            self.runtime.map, lambda some: whole.__setitem__(self.rows[some], values[some]), len(values)
        )
        return whole

    def origins_angstrom(self, origins_px: np.ndarray) -> np.ndarray:
        """(n, 2) for every row; images that were set aside keep the input's."""
        whole = self.particles.origins_angstrom.astype(np.float32)
        whole[slice(None) if self._has_every_row else self.rows] = origins_px * self.pixel_size_angstrom
        return whole
