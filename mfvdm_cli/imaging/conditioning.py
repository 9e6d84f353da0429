"""Whitening the noise of images and weighting them by their CTF, which together we call *conditioning*.

Afterwards, the inner product of an image with a template is all that the likelihood needs from the image. See
"The images" in docs/method.md. `fit_conditioning` measures the filters on a sample, and `Conditioning`
applies them to any images of the set.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mfvdm_cli.imaging.background import Background, fit_background
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc
from mfvdm_cli.imaging.group_noise import SAMPLE_PICKS, GroupNoise, find_lattice_peaks, measure_ring_factors
from mfvdm_cli.imaging.noise import measure_noise_variances
from mfvdm_cli.imaging.optics import Optics
from mfvdm_cli.imaging.particle_size import measure_particle_radius_px
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Mapper, cut_into_blocks

# Beyond this share of the images' band limit, there is little but noise.
_NOISE_BAND_SHARE = 0.4
# The background is learnt from at most this many images. They give the variance of each pixel to 6%.
_BACKGROUND_IMAGES = 512
# The rough noise spectrum, with which the particle's radius is measured, comes from at most this many.
_ROUGH_NOISE_IMAGES = 400
# The noise is measured from this far outside the particle, in widths of the box.
_NOISE_MARGIN = 1 / 32
# This share of its maximum is added to the set's CTF power. It matters where every image has a zero at the
# same frequency, or has no amplitude contrast.
_CTF_POWER_FLOOR_SHARE = 0.01
_BATCH_IMAGES = 64


@dataclass(frozen=True)
class Conditioning:
    """The filters that a whole set of images shares at one box size."""

    box: int
    width_angstrom: float  # The width of the box.
    noise_sigmas: np.ndarray  # (rings,) The standard deviation of the noise in a typical standardised image.
    total_powers: np.ndarray  # (rings,) The mean power of its signal and noise together.
    ctf_rms: np.ndarray  # (rings,) The root mean square of the set's CTFs.
    common_scale: (
        float | None
    )  # All grey values are divided by this. None scales each image by its own noise.
    background: Background
    band: float  # The images' band limit, in cycles per box. It is at most box / 2.
    # Each group's own noise is measured outside this radius. With None, all groups take the set's noise.
    noise_radius_px: float | None = None
    # (rings,) The share of the noise's variance that lies only within that radius: the errors of levelling.
    unseen_shares: np.ndarray | float = 0.0

    @property
    def to_signal(self) -> np.ndarray:
        """The (rings,) filter that turns an average of conditioned spectra back into the projection."""
        return self.noise_sigmas / self.ctf_rms

    def apply(
        self, images: np.ndarray, optics: Optics, noise: GroupNoise | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Condition (n, box, box) images, with the noise of their groups if that is given.

        Returns the (n, P) spectra and the (n, rings) CTF power, as `Spectra.read` does.
        """
        whitened, transfer = self.whiten(images, optics)
        return self.weight_by_ctf(whitened, transfer, noise)

    def whiten(self, images: np.ndarray, optics: Optics) -> tuple[np.ndarray, np.ndarray]:
        """Level and transform (n, box, box) images, and divide them by the set's noise spectrum.

        This is the first half of `apply`. Returns the (n, P) spectra, and the (n, P) CTF that they carry.
        """
        spectra, transfer = _transform(
            images, optics, self.width_angstrom, self.common_scale, self.background
        )
        _whiten_rows(spectra.view(np.float32), self._filters, normalize=self.common_scale is None)
        return spectra, transfer

    def measure_group_noise(
        self, whitened: np.ndarray, transfer: np.ndarray, starts: np.ndarray, *, find_lattices: bool
    ) -> GroupNoise:
        """Measure the noise of each group of images, on the two (n, P) arrays that `whiten` returns.

        The groups are consecutive, and begin at the (G,) rows `starts`.
        """
        disc = get_half_disc(self.box)
        group_count = len(starts)
        group_sizes = np.diff(starts, append=len(whitened))
        ring_factors = np.ones((group_count, disc.ring_count), np.float32)
        peak_factors = np.ones((group_count, len(disc.kx)), np.float32)
        for group, (start, size) in enumerate(zip(starts, group_sizes, strict=True)):
            # Unusable images are blank, which any one frequency shows.
            usable_rows = start + np.flatnonzero(whitened[start : start + size, 1])
            if self.noise_radius_px is None or len(usable_rows) == 0:
                continue
            if find_lattices:
                peak_factors[group] = find_lattice_peaks(whitened[usable_rows], self.box)
            # The rings are measured on a phase-flipped sample, in which any lattice has been damped.
            sample = usable_rows[spread_rows(len(usable_rows), SAMPLE_PICKS)]
            flipped = whitened[sample] * np.copysign(peak_factors[group] ** -0.5, transfer[sample])
            ring_factors[group] = measure_ring_factors(
                flipped, self.box, self.noise_radius_px, self.band, self.unseen_shares
            )
        groups = np.repeat(np.arange(group_count), group_sizes)
        return GroupNoise(groups, ring_factors, sparse.csr_matrix(peak_factors - 1))

    def weight_by_ctf(
        self, whitened: np.ndarray, transfer: np.ndarray, noise: GroupNoise | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Multiply whitened spectra by their CTF, and divide them by the relative variance of their group.

        This is the second half of `apply`, and has the same result. It takes the two (n, P) arrays that
        `whiten` returns, and overwrites both.
        """
        disc = get_half_disc(self.box)
        if noise is None:
            groups = np.zeros(len(whitened), np.intp)
            variances = np.ones((1, len(disc.kx)), np.float32)
        else:
            groups = noise.groups
            variances = noise.compute_variances(self.box)
        ctf_gains = self._filters[0]
        ctf_power = np.empty((len(whitened), disc.ring_count), np.float32)
        _weigh_rows(
            whitened.view(np.float32), transfer, ctf_gains, 1 / variances, groups, disc.ring_bounds, ctf_power
        )
        return whitened, ctf_power

    @cached_property
    def _filters(self) -> np.ndarray:
        """Three factors for each frequency, as (3, P).

        Row 0 makes a CTF relative to the set's. Row 1 whitens the noise. Row 2 weights an image's power, so
        that the sum is the image's noise level relative to a typical image's.
        """
        disc = get_half_disc(self.box)
        profiles = self.ctf_rms, self.noise_sigmas, self.total_powers
        filters = 1 / np.array([disc.from_rings(profile) for profile in profiles])
        _, whitening_gains, level_weights = filters  # These are views of the rows.
        noise_start = disc.size_to(_NOISE_BAND_SHARE * self.band)
        band_end = disc.size_to(self.band)
        # If it were whitened, an empty band would count as much as any other. Its CTF is kept, though,
        # because averages are divided by that.
        whitening_gains[band_end:] = 0
        # Each image's own noise level comes from the frequencies with the least signal.
        level_weights[:noise_start] = 0
        level_weights[band_end:] = 0
        level_weights /= max(band_end - noise_start, 1)
        return filters


@kernel
def _whiten_rows(spectra: np.ndarray, filters: np.ndarray, normalize: bool) -> None:
    """Whiten spectra in place, and with `normalize` also divide each by its own noise level.

    The spectra are (n, 2 P) floats, with real and imaginary parts in turn. See `Conditioning._filters`.
    """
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
def _weigh_rows(
    spectra: np.ndarray,
    transfer: np.ndarray,
    ctf_gains: np.ndarray,
    precisions: np.ndarray,
    groups: np.ndarray,
    ring_bounds: np.ndarray,
    ctf_power: np.ndarray,
) -> None:
    """Multiply spectra, in place, by their relative CTF and by the precision (1 / variance) of their group.

    The spectra are (n, 2 P) floats, and the precisions are (G, P). The (n, P) `transfer` is overwritten with
    the squared relative CTF times the precision, and (n, rings) `ctf_power` is filled with the ring means of
    that. Ring r spans the frequencies from `ring_bounds[r]` up to `ring_bounds[r + 1]`.
    """
    for row in range(len(spectra)):
        values = spectra[row]
        ctf = transfer[row]
        precision = precisions[groups[row]]
        for p in range(len(ctf)):
            factor = ctf[p] * ctf_gains[p] * precision[p]
            values[2 * p] *= factor
            values[2 * p + 1] *= factor
            ctf[p] *= ctf_gains[p] * factor
        for ring in range(len(ring_bounds) - 1):
            ring_powers = ctf[ring_bounds[ring] : ring_bounds[ring + 1]]
            total = np.float32(0)
            for p in range(len(ring_powers)):
                total += ring_powers[p]
            ctf_power[row, ring] = max(total / len(ring_powers), 1e-4)


def fit_conditioning(
    images: np.ndarray,
    optics: Optics,
    width_angstrom: float,
    radius_px: float | None,
    mapper: Mapper,
    *,
    whiten: bool = True,
    normalize: bool = True,
    low_pass_angstrom: float | None = None,
    stored_box: int | None = None,
) -> tuple[Conditioning, float]:
    """Measure a set's background, noise spectrum and CTF power on a sample of (n, box, box) images.

    Returns the conditioning and the particles' radius in pixels, which is measured too if `radius_px` is
    None. Without `whiten`, the noise is taken to be white already. Without `normalize`, all images share one
    scale. `low_pass_angstrom` is the resolution of any filter that the images have been through, and
    `stored_box` is the size from which they were binned.
    """
    box = images.shape[-1]
    disc = get_half_disc(box)
    common_scale = None if normalize else float(np.median(images.std(axis=(1, 2), dtype=np.float64)))
    background = fit_background(_thin_out(images, _BACKGROUND_IMAGES), common_scale, stored_box)

    batches = [(images[rows], optics[rows]) for rows in cut_into_blocks(len(images), _BATCH_IMAGES)]
    flip_batch = partial(_transform_and_flip, width_angstrom, common_scale, background)
    batch_spectra, batch_ctf_powers = zip(*mapper(flip_batch, batches), strict=True)
    spectra = np.concatenate(batch_spectra)
    ctf_rms = compute_ctf_rms(np.sum(batch_ctf_powers, axis=0) / len(images), box)
    if radius_px is None:
        radius_px = _measure_radius_px(spectra, box, background, ctf_rms, mapper)

    noise_radius_px = radius_px + _NOISE_MARGIN * box
    variances = measure_noise_variances(spectra, box, noise_radius_px, mapper)
    # What levelling gets wrong under a particle is noise too, although the background does not show it.
    unseen_variances = np.zeros_like(variances)
    if background.has_noise:
        low_frequency_variance = variances[1:4].mean()
        unseen_variances = background.field.estimate_error_variances(noise_radius_px) * low_frequency_variance
    variances = variances + unseen_variances
    if not whiten:
        variances = np.full_like(variances, np.median(variances[disc.rings]))

    band = box / 2
    if low_pass_angstrom is not None:
        band = min(width_angstrom / low_pass_angstrom, band)
    measures_groups = whiten and background.has_noise
    conditioning = Conditioning(
        box=box,
        width_angstrom=width_angstrom,
        noise_sigmas=np.sqrt(variances),
        total_powers=disc.ring_means(compute_power(spectra).mean(axis=0)) + 1e-3 * variances,
        ctf_rms=ctf_rms,
        common_scale=common_scale,
        background=background,
        band=band,
        noise_radius_px=noise_radius_px if measures_groups else None,
        unseen_shares=unseen_variances / variances,
    )
    return conditioning, radius_px


def compute_ctf_rms(mean_powers: np.ndarray, box: int) -> np.ndarray:
    """Turn the (P,) mean square of a set's transfer functions into the (rings,) `Conditioning.ctf_rms`."""
    ring_powers = np.maximum(get_half_disc(box).ring_means(mean_powers), 1e-12)
    return np.sqrt(ring_powers + _CTF_POWER_FLOOR_SHARE * ring_powers.max())


def _measure_radius_px(
    spectra: np.ndarray, box: int, background: Background, ctf_rms: np.ndarray, mapper: Mapper
) -> float:
    """Whiten (n, P) phase-flipped spectra by the noise in their corners, and measure the radius."""
    sample = _thin_out(spectra, _ROUGH_NOISE_IMAGES)
    noise_sigmas = np.sqrt(measure_noise_variances(sample, box, box / 2, mapper))
    whitened, cropped_box = background.crop_to_mask(spectra / get_half_disc(box).from_rings(noise_sigmas))
    return measure_particle_radius_px(whitened, cropped_box, noise_sigmas / ctf_rms, mapper)


def _thin_out(values: np.ndarray, most: int) -> np.ndarray:
    """Take rows at a regular step, so that at most `most` remain."""
    return values[:: 1 + len(values) // most]


def _transform(
    images: np.ndarray,
    optics: Optics,
    width_angstrom: float,
    common_scale: float | None,
    background: Background,
) -> tuple[np.ndarray, np.ndarray]:
    """Level and transform images, and return the (n, P) spectra and the (n, P) CTF that they carry."""
    box = images.shape[-1]
    spectra = get_half_disc(box).transform(background.restore(images, common_scale))
    transfer = optics.compute_transfer(box, width_angstrom)
    if optics.premultiplied.any():
        # These images were multiplied by the table's CTF. It is divided out, in a way that stays finite at
        # its zeros.
        ctf = optics.as_listed[optics.premultiplied].compute_transfer(box, width_angstrom)
        spectra[optics.premultiplied] *= ctf / (ctf**2 + 1e-3)
    return spectra, transfer


def _transform_and_flip(
    width_angstrom: float,
    common_scale: float | None,
    background: Background,
    batch: tuple[np.ndarray, Optics],
) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch's (n, P) phase-flipped spectra, and the (P,) sum of its squared CTFs."""
    images, optics = batch
    spectra, transfer = _transform(images, optics, width_angstrom, common_scale, background)
    # Phase flipping moves the particle's delocalised signal back out of the background.
    return spectra * np.copysign(np.float32(1), transfer), np.sum(transfer**2, axis=0)
