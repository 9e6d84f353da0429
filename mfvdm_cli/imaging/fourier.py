"""The Fourier transforms of images, in the layout that all of mfvdm uses, and a few helpers.

The transform of a real image is symmetric, so half of it is enough. Its corners, beyond the Nyquist
frequency, are dropped too. What remains is a *half disc* of P frequencies. An image's *spectrum* is the list
of its complex values at those frequencies. Ring r holds the frequencies of about r cycles per box.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from mfvdm_cli.imaging.real_fft import RealTransform
from mfvdm_cli.kernels.compiled import kernel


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

    @cached_property
    def ring_bounds(self) -> np.ndarray:
        """The (rings + 1,) place in a spectrum at which each ring begins, and then the length P."""
        return np.searchsorted(self.rings, np.arange(self.ring_count + 1))

    def size_to(self, radius: float) -> int:
        """Count the frequencies of at most `radius` cycles per box."""
        return int(np.searchsorted(self.radii, radius, side="right"))

    def transform(self, images: np.ndarray) -> np.ndarray:
        """Transform (n, box, box) images into (n, P) spectra."""
        return self._transform(images)

    def images(self, spectra: np.ndarray) -> np.ndarray:
        """Transform (n, size) spectra back into (n, box, box) images. Further frequencies count as 0."""
        return self._transform.adjoint(spectra)

    @cached_property
    def turns_per_px(self) -> np.ndarray:
        """The (2, P) float32 frequencies along x and along y, in cycles per pixel."""
        return np.array([self.kx, self.ky], np.float32) / np.float32(self.box)

    def shift_phases(self, shifts_px: np.ndarray, size: int | None = None) -> np.ndarray:
        """Compute the (n, size) factors on spectra that move their images by (n, 2) shifts x, y.

        By default, `size` is that of the whole half disc.
        """
        phases_rad = shifts_px.astype(np.float32) @ (np.float32(-2 * np.pi) * self.turns_per_px[:, :size])
        return compute_phase_factors(phases_rad)

    def ring_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum (..., size) values over each ring, into (..., ring_count). Rings beyond `size` get 0."""
        ring_starts = self.ring_bounds[: self.rings[values.shape[-1] - 1] + 1]
        sums = np.zeros((*values.shape[:-1], self.ring_count), values.dtype)
        sums[..., : len(ring_starts)] = np.add.reduceat(values, ring_starts, axis=-1)
        return sums

    def ring_means(self, values: np.ndarray) -> np.ndarray:
        """Average (..., P) values over each ring, into (..., ring_count)."""
        return self.ring_sums(values) / np.diff(self.ring_bounds).astype(np.float32)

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
    if values.dtype != np.complex64 or not values.flags.c_contiguous or not values.flags.writeable:
        return values.real**2 + values.imag**2
    powers = np.empty(values.shape, np.float32)
    _add_squared_parts(values.reshape(-1).view(np.float32), powers.reshape(-1))
    return powers


@kernel
def _add_squared_parts(parts: np.ndarray, powers: np.ndarray) -> None:
    """Do the work of `compute_power` in one pass, which is several times as fast as NumPy's three."""
    for index in range(len(powers)):
        powers[index] = parts[2 * index] * parts[2 * index] + parts[2 * index + 1] * parts[2 * index + 1]


def compute_phase_factors(angles_rad: np.ndarray) -> np.ndarray:
    """Return exp(i angle) as complex64. NumPy's real cosine and sine are much faster than its complex exp."""
    turns = np.empty(angles_rad.shape, np.complex64)
    turns.real = np.cos(angles_rad)
    turns.imag = np.sin(angles_rad)
    return turns


def normalise_rows(vectors: np.ndarray) -> np.ndarray:
    """Scale each row of (n, C) vectors to unit length. A row of zeros stays as it is."""
    lengths = np.sqrt(compute_power(vectors).sum(axis=1, keepdims=True))
    return vectors * (1 / np.maximum(lengths, 1e-12))


def compute_pixel_radii(box: int) -> np.ndarray:
    """Return the (box, box) distance of each pixel from the centre, in pixels."""
    y, x = np.indices((box, box)) - box // 2
    return np.hypot(y, x).astype(np.float32)


def make_soft_disc(box: int, radius_px: float, edge_px: float) -> np.ndarray:
    """Make a (box, box) mask that is 1 out to the radius, and then falls as a cosine over `edge_px`."""
    share_of_edge = np.clip((compute_pixel_radii(box) - radius_px) / edge_px, 0, 1)
    return ((1 + np.cos(np.pi * share_of_edge)) / 2).astype(np.float32)
