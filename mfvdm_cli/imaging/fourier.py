"""The Fourier transforms of images, in the layout that all of mfvdm uses, and a few helpers.

The transform of a real image is symmetric, so half of it is enough. Its corners, beyond the Nyquist
frequency, are dropped too. What remains is a *half disc* of P frequencies. An image's *spectrum* is the list
of its complex values at those frequencies. Ring r holds the frequencies of about r cycles per box.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.real_fft import RealTransform


@dataclass(frozen=True)
class HalfDisc:
    """The P frequencies of one box size, and the transforms between images and spectra.

    The frequencies are sorted by radius, so the first `size` values of a spectrum are a low-passed spectrum.

    A spectrum is (..., P) complex64, with its phase origin at pixel `box // 2`. It is scaled so that the
    inner product of two images is Re sum(a conj(b)). White noise of variance 1 in each pixel then has
    variance 1 in each real and each imaginary part.
    """

    box: int
    kx: np.ndarray  # (P,) int, in cycles per box. It is never negative.
    ky: np.ndarray  # (P,) int, in cycles per box.
    radii: np.ndarray  # (P,) float, in cycles per box.
    rings: np.ndarray  # (P,) int. The ring of each frequency, which is its rounded radius.
    _factors: np.ndarray  # (P,) complex64. They turn the values of a plain FFT into a spectrum.

    @property
    def ring_count(self) -> int:
        """The number of rings, including ring 0."""
        return int(self.rings[-1]) + 1

    def size_to(self, radius: float) -> int:
        """Count the frequencies of at most `radius` cycles per box."""
        return int(np.searchsorted(self.radii, radius, side="right"))

    def transform(self, images: np.ndarray) -> np.ndarray:
        """Transform (n, box, box) images into (n, P) spectra."""
        return self._transform(images)

    def images(self, spectra: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """Transform (n, size) spectra back into (n, box, box) images. Frequencies beyond `size` count as 0.

        With `oversampling`, the images have that many times as many pixels along each axis.
        """
        box = self.box * oversampling
        size = spectra.shape[1]
        kx = self.kx[:size]
        ky = self.ky[:size]
        centring_phases = np.exp(-2j * np.pi * (kx + ky) * (box // 2) / box)
        factors = centring_phases * oversampling**2 / np.abs(self._factors[:size])
        values = spectra * factors.astype(np.complex64)

        half_plane = np.zeros((len(spectra), box, int(kx.max()) + 1), np.complex64)
        half_plane[:, ky, kx] = values
        # The half disc holds only half of the line kx = 0, but the inverse FFT needs all of it.
        is_on_axis = kx == 0
        half_plane[:, -ky[is_on_axis], 0] = values[:, is_on_axis].conj()
        return fft.irfft(fft.ifft(half_plane, axis=1, overwrite_x=True), box, axis=2)

    def shift_waves(self, shifts_px: np.ndarray) -> np.ndarray:
        """Compute the phase factors of (n, 2) shifts x, y, separately for each axis.

        The result is (2, n, box): for x and for y, the factor at each frequency along that axis. Frequency 0
        has the index `box // 2`.
        """
        frequencies = np.arange(self.box, dtype=np.float32) - self.box // 2
        radians_per_px = frequencies * (-2 * np.pi / self.box)
        phases = np.ascontiguousarray(shifts_px.T, np.float32)[:, :, None] * radians_per_px
        waves = np.empty(phases.shape, np.complex64)
        waves.real = np.cos(phases)
        waves.imag = np.sin(phases)
        return waves

    def shift_phases(self, shifts_px: np.ndarray, size: int | None = None) -> np.ndarray:
        """Compute the (n, size) factors on spectra that move their images by (n, 2) shifts x, y.

        By default, `size` is that of the whole half disc.
        """
        x_waves, y_waves = self.shift_waves(shifts_px)
        x_indices = self.kx[:size] + self.box // 2
        y_indices = self.ky[:size] + self.box // 2
        return np.take(x_waves, x_indices, axis=1) * np.take(y_waves, y_indices, axis=1)

    def ring_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., size) values over each ring, into (..., ring_count). Rings beyond `size` get 0."""
        ring_starts = np.flatnonzero(np.diff(self.rings[: values.shape[-1]], prepend=-1))
        sums = np.zeros((*values.shape[:-1], self.ring_count), values.dtype)
        sums[..., : len(ring_starts)] = np.add.reduceat(values, ring_starts, axis=-1)
        return sums

    def ring_means(self, values: np.ndarray) -> np.ndarray:
        """Average (..., P) values over each ring, into (..., ring_count)."""
        return self.ring_sums(values) / np.bincount(self.rings).astype(np.float32)

    def from_rings(self, profile: np.ndarray) -> np.ndarray:
        """Interpolate a profile with one value for each ring to the (P,) frequencies, as float32."""
        return np.interp(self.radii, np.arange(len(profile)), profile).astype(np.float32)

    @cached_property
    def _transform(self) -> RealTransform:
        return RealTransform(self.box, self.kx, self.ky, self._factors)


@lru_cache(maxsize=8)
def get_half_disc(box: int) -> HalfDisc:
    """Return the half disc of a box. It holds every whole ring below the Nyquist frequency."""
    last_ring = (box - 1) // 2
    ky, kx = np.mgrid[-last_ring : last_ring + 1, : last_ring + 1].reshape(2, -1)
    radii = np.hypot(kx, ky)
    is_in_half_plane = (kx > 0) | (ky >= 0)
    kept = np.flatnonzero(is_in_half_plane & (radii < last_ring + 0.5))
    kept = kept[np.argsort(radii[kept], kind="stable")]
    kx = kx[kept]
    ky = ky[kept]
    radii = radii[kept]
    rings = np.rint(radii).astype(int)

    centring_phases = np.exp(2j * np.pi * (kx + ky) * (box // 2) / box)
    # Every frequency but 0 also stands for its opposite, and so for twice its own power.
    amplitudes = np.where(radii > 0, np.sqrt(2), 1)
    factors = centring_phases * amplitudes / box
    return HalfDisc(box, kx, ky, radii, rings, factors.astype(np.complex64))


def compute_power(values: np.ndarray) -> np.ndarray:
    """Return the squared modulus of each complex value."""
    return values.real**2 + values.imag**2


def normalise_rows(vectors: np.ndarray) -> np.ndarray:
    """Scale each row of (n, C) vectors to unit length. A row of zeros stays as it is."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)


def compute_pixel_radii(box: int) -> np.ndarray:
    """Return the (box, box) distance of each pixel from the centre, in pixels."""
    y, x = np.indices((box, box)) - box // 2
    return np.hypot(y, x).astype(np.float32)


def make_soft_disc(box: int, radius_px: float, edge_px: float) -> np.ndarray:
    """Make a (box, box) mask that is 1 out to the radius, and then falls as a cosine over `edge_px`."""
    share_of_edge = np.clip((compute_pixel_radii(box) - radius_px) / edge_px, 0, 1)
    return ((1 + np.cos(np.pi * share_of_edge)) / 2).astype(np.float32)
