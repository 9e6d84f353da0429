"""Noise whitening and CTF weighting, after which inner products of spectra are log likelihoods."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.background import Background, fit_background
from mfvdm_cli.imaging.ctf import Ctf, frequency_terms
from mfvdm_cli.imaging.fourier import half_disc, power
from mfvdm_cli.imaging.group_noise import RING_PICKS, GroupNoise, lattice_peaks, measure_ring_factors
from mfvdm_cli.imaging.noise import measure_particle_radius_px, noise_variances
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Mapper, blocks

_NOISE_BAND = 0.4  # of the images' band: beyond it there is little but noise
_BACKGROUND_IMAGES = 512  # give the variance of each pixel to 6%


@dataclass(frozen=True)
class Optics:
    """The CTF of each of n images, and any correction that has already been applied."""

    ctf: Ctf | None
    phase_flipped: np.ndarray  # (n,) bool
    premultiplied: np.ndarray  # (n,) bool
    corrected: np.ndarray  # (n,) bool: no CTF is left in the image

    def __getitem__(self, rows: slice | np.ndarray) -> "Optics":
        ctf = None if self.ctf is None else self.ctf[rows]
        return Optics(ctf, self.phase_flipped[rows], self.premultiplied[rows], self.corrected[rows])

    def transfer(self, box: int, width_angstrom: float) -> np.ndarray:
        """(n, P) the CTF that each image carries, once, on the half disc."""
        if self.ctf is None:
            return np.ones((len(self.corrected), len(half_disc(box).kx)), np.float32)
        values = self.ctf.at_terms(_disc_terms(box, width_angstrom))
        values[self.phase_flipped] = np.abs(values[self.phase_flipped])
        values[self.corrected] = 1
        return values


@lru_cache(maxsize=8)
def _disc_terms(box: int, width_angstrom: float) -> np.ndarray:
    return frequency_terms(half_disc(box).kx / width_angstrom, half_disc(box).ky / width_angstrom)


@dataclass(frozen=True)
class Conditioning:
    """The filters that a whole set shares at one box size."""

    box: int
    width_angstrom: float
    noise_sigmas: np.ndarray  # (rings,) of an image of typical scale
    total_powers: np.ndarray  # (rings,) of signal and noise together
    ctf_rms: np.ndarray  # (rings,)
    common_scale: float | None  # of the grey values; None scales each image by its own noise
    background: Background
    band: float  # in cycles per box, the images' band limit; at most box / 2
    noise_radius_px: float | None = None  # beyond it each group's noise is measured; None takes the set's
    unseen_shares: np.ndarray | float = 0.0  # (rings,) of the noise's variance, which lie within that radius

    @property
    def to_signal(self) -> np.ndarray:
        """(rings,) the filter that turns an average of conditioned spectra back into the projection."""
        return self.noise_sigmas / self.ctf_rms

    @cached_property
    def _filters(self) -> np.ndarray:
        """(3, P) one over the CTF's root mean square and over the noise; and weights for an image's level."""
        disc = half_disc(self.box)
        filters = 1 / np.array(
            [disc.from_rings(x) for x in (self.ctf_rms, self.noise_sigmas, self.total_powers)]
        )
        inner = disc.size_to(_NOISE_BAND * self.band)
        held = disc.size_to(self.band)
        # Whitened, an empty band would count as much as any. It keeps its CTF, which averages are divided by.
        filters[1:, held:] = 0
        # Each image's own noise level comes from the frequencies with the least signal.
        filters[2, :inner] = 0
        filters[2] /= max(held - inner, 1)
        return filters

    def apply(
        self, images: np.ndarray, optics: Optics, noise: GroupNoise | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (n, P) spectra and (n, rings) CTF power of `Spectra`, for (n, box, box) images."""
        return self.weighted(*self.whitened(images, optics), noise)

    def whitened(self, images: np.ndarray, optics: Optics) -> tuple[np.ndarray, np.ndarray]:
        """(n, P) spectra over the set's noise, and (n, P) the CTF in them."""
        spectra, transfer = _spectra(images, optics, self.width_angstrom, self.common_scale, self.background)
        _whiten(spectra.view(np.float32), self._filters, self.common_scale is None)
        return spectra, transfer

    def group_noise(
        self, whitened: np.ndarray, transfer: np.ndarray, starts: np.ndarray, lattices: bool
    ) -> GroupNoise:
        """Measured on what `whitened` gives, for the groups of rows that begin at (G,) `starts`."""
        disc = half_disc(self.box)
        sizes = np.diff(starts, append=len(whitened))
        rings, peaks = (
            np.ones((len(starts), count), np.float32) for count in (disc.ring_count, len(disc.kx))
        )
        for group, (start, size) in enumerate(zip(starts, sizes, strict=True)):
            rows = start + np.flatnonzero(whitened[start : start + size, 1])  # Unusable images are blank.
            if self.noise_radius_px is None or not len(rows):
                continue
            if lattices:
                peaks[group] = lattice_peaks(whitened[rows], self.box)
            rows = rows[spread_rows(len(rows), RING_PICKS)]
            flipped = whitened[rows] * np.copysign(peaks[group] ** -0.5, transfer[rows])
            rings[group] = measure_ring_factors(
                flipped, self.box, self.noise_radius_px, self.band, self.unseen_shares
            )
        return GroupNoise(np.repeat(np.arange(len(starts)), sizes), rings, sparse.csr_matrix(peaks - 1))

    def weighted(
        self, whitened: np.ndarray, transfer: np.ndarray, noise: GroupNoise | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `apply`, from what `whitened` gives, which is overwritten."""
        disc = half_disc(self.box)
        groups = np.zeros(len(whitened), np.intp) if noise is None else noise.groups
        variances = np.ones((1, len(disc.kx)), np.float32) if noise is None else noise.variances(self.box)
        ends = np.searchsorted(disc.rings, np.arange(disc.ring_count + 1))
        ctf_power = np.empty((len(whitened), disc.ring_count), np.float32)
        _weigh(whitened.view(np.float32), transfer, self._filters[0], 1 / variances, groups, ends, ctf_power)
        return whitened, ctf_power


@kernel
def _whiten(spectra: np.ndarray, filters: np.ndarray, normalize: bool) -> None:
    """Divide (n, 2 P) floats by the noise, and if asked by each image's own level, in place."""
    for row in range(len(spectra)):
        values = spectra[row]
        level = np.float32(0)
        for p in range(filters.shape[1]):
            level += (values[2 * p] * values[2 * p] + values[2 * p + 1] * values[2 * p + 1]) * filters[2, p]
        gain = np.float32(1 / np.sqrt(np.maximum(level, 1e-6)) if normalize else 1)
        for p in range(filters.shape[1]):
            values[2 * p] *= filters[1, p] * gain
            values[2 * p + 1] *= filters[1, p] * gain


@kernel
def _weigh(
    spectra: np.ndarray,
    transfer: np.ndarray,
    ctf_gains: np.ndarray,
    precisions: np.ndarray,
    groups: np.ndarray,
    ends: np.ndarray,
    ctf_power: np.ndarray,
) -> None:
    """Multiply (n, 2 P) floats by their CTF and their group's (G, P) precision. `ends` are the rings'."""
    for row in range(len(spectra)):
        values = spectra[row]
        ctf = transfer[row]
        precision = precisions[groups[row]]
        for p in range(len(ctf)):
            factor = ctf[p] * ctf_gains[p] * precision[p]
            values[2 * p] *= factor
            values[2 * p + 1] *= factor
            ctf[p] *= ctf_gains[p] * factor
        for ring in range(len(ends) - 1):
            part = ctf[ends[ring] : ends[ring + 1]]
            whole = np.float32(0)
            for p in range(len(part)):
                whole += part[p]
            ctf_power[row, ring] = max(whole / len(part), 1e-4)


def _spectra(
    images: np.ndarray,
    optics: Optics,
    width_angstrom: float,
    common_scale: float | None,
    background: Background,
) -> tuple[np.ndarray, np.ndarray]:
    """Spectra of images of mean 0 and variance about 1, and the CTF in them."""
    box = images.shape[-1]
    images = background.restored(images, common_scale)
    spectra = half_disc(box).transform(images)
    transfer = optics.transfer(box, width_angstrom)
    if optics.premultiplied.any():
        once = transfer[optics.premultiplied]
        spectra[optics.premultiplied] *= once / (once**2 + 1e-3)
    return spectra, transfer


def _flipped_batch(
    width_angstrom: float,
    common_scale: float | None,
    background: Background,
    batch: tuple[np.ndarray, Optics],
) -> tuple[np.ndarray, np.ndarray]:
    spectra, transfer = _spectra(*batch, width_angstrom, common_scale, background)
    # Phase flipping moves the particle's delocalised signal back out of the background.
    return spectra * np.copysign(np.float32(1), transfer), np.sum(transfer**2, axis=0)


def fit_conditioning(
    images: np.ndarray,
    optics: Optics,
    width_angstrom: float,
    radius_px: float | None,
    mapper: Mapper,
    whiten: bool = True,
    normalize: bool = True,
    low_pass_angstrom: float | None = None,
    stored_box: int | None = None,
) -> tuple[Conditioning, float]:
    """Measure the noise outside the particles of (n, box, box) images, and their radius if unknown."""
    box = images.shape[-1]
    disc = half_disc(images.shape[-1])
    scale = None if normalize else float(np.median(images.std(axis=(1, 2), dtype=np.float64)))
    batches = [(images[rows], optics[rows]) for rows in blocks(len(images), 64)]
    background = fit_background(images[:: 1 + len(images) // _BACKGROUND_IMAGES], scale, stored_box)
    work = partial(_flipped_batch, width_angstrom, scale, background)
    parts, ctf_sums = zip(*mapper(work, batches), strict=True)
    spectra = np.concatenate(parts)
    ctf_power = np.maximum(disc.ring_means(np.sum(ctf_sums, axis=0) / len(images)), 1e-12)
    # The floor matters where every image has its zero at one frequency, or has no amplitude contrast.
    ctf_rms = np.sqrt(ctf_power + 0.01 * ctf_power.max())
    if radius_px is None:
        sigmas = np.sqrt(noise_variances(spectra[:: 1 + len(spectra) // 400], box, box / 2, mapper))
        whitened = background.crop_to_mask(spectra / disc.from_rings(sigmas))
        radius_px = measure_particle_radius_px(*whitened, sigmas / ctf_rms, mapper)
    outside_px = radius_px + box / 32
    variances = noise_variances(spectra, box, outside_px, mapper)
    # What levelling gets wrong under a particle is noise too.
    unseen = background.field.error_variances(outside_px) * variances[1:4].mean() * background.has_noise
    variances = variances + unseen
    if not whiten:
        variances = np.full_like(variances, np.median(variances[disc.rings]))
    total_powers = disc.ring_means(power(spectra).mean(axis=0)) + 1e-3 * variances
    band = box / 2 if low_pass_angstrom is None else min(width_angstrom / low_pass_angstrom, box / 2)
    sigmas = np.sqrt(variances)
    by_group_px = outside_px if whiten and background.has_noise else None
    return Conditioning(
        box,
        width_angstrom,
        sigmas,
        total_powers,
        ctf_rms,
        scale,
        background,
        band,
        by_group_px,
        unseen / variances,
    ), radius_px
