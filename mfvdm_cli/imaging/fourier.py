"""Images as the half of a Fourier disc that a real image needs, lowest frequency first."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.real_fft import RealTransform


@dataclass(frozen=True)
class HalfDisc:
    """P frequencies of a box, sorted by radius, so that a band limit is a prefix.

    A spectrum is (..., P) complex64 with its phase origin at pixel box // 2, scaled so that the inner product
    of two images is Re sum(a conj(b)): unit white noise has variance 1 in each real and imaginary part.
    """

    box: int
    kx: np.ndarray  # (P,) int, cycles per box, never negative
    ky: np.ndarray  # (P,) int
    radii: np.ndarray  # (P,) float
    rings: np.ndarray  # (P,) int, the rounded radii
    _factors: np.ndarray  # (P,) complex64, from the FFT's convention to this one

    @property
    def ring_count(self) -> int:
        return int(self.rings[-1]) + 1

    def size_to(self, radius: float) -> int:
        """How many frequencies lie within `radius` cycles per box."""
        return int(np.searchsorted(self.radii, radius, side="right"))

    def transform(self, images: np.ndarray) -> np.ndarray:
        """(n, P) spectra of (n, box, box) images."""
        return self._transform(images)

    def images(self, spectra: np.ndarray, oversampling: int = 1) -> np.ndarray:
        """(n, box, box) images of spectra, or of prefixes of them; on a finer grid if oversampled."""
        box = self.box * oversampling
        size = spectra.shape[1]
        kx = self.kx[:size]
        ky = self.ky[:size]
        to_centre = np.exp(-2j * np.pi * (kx + ky) * (box // 2) / box)
        values = spectra * (to_centre * oversampling**2 / np.abs(self._factors[:size])).astype(np.complex64)
        columns = int(kx.max()) + 1
        full = np.zeros((len(spectra), box, columns), np.complex64)
        full[:, ky, kx] = values
        full[:, -ky[kx == 0], 0] = values[:, kx == 0].conj()
        return fft.irfft(fft.ifft(full, axis=1, overwrite_x=True), box, axis=2)

    def shift_waves(self, shifts_px: np.ndarray) -> np.ndarray:
        """(2, n, box) the factors of (n, 2) shifts along x and along y; frequency 0 is at box // 2."""
        steps = (np.arange(self.box, dtype=np.float32) - self.box // 2) * (-2 * np.pi / self.box)
        phases = np.ascontiguousarray(shifts_px.T, np.float32)[:, :, None] * steps
        waves = np.empty(phases.shape, np.complex64)
        waves.real = np.cos(phases)
        waves.imag = np.sin(phases)
        return waves

    def shift_phases(self, shifts_px: np.ndarray, size: int | None = None) -> np.ndarray:
        """(n, size) factors that move images by (n, 2) x, y pixels."""
        x, y = self.shift_waves(shifts_px)
        centre = self.box // 2
        return np.take(x, self.kx[:size] + centre, axis=1) * np.take(y, self.ky[:size] + centre, axis=1)

    def ring_sums(self, values: np.ndarray) -> np.ndarray:
        """(..., ring_count) sums of (..., P) values, or of prefixes, over each ring."""
        starts = np.flatnonzero(np.diff(self.rings[: values.shape[-1]], prepend=-1))
        sums = np.zeros((*values.shape[:-1], self.ring_count), values.dtype)
        sums[..., : len(starts)] = np.add.reduceat(values, starts, axis=-1)
        return sums

    def ring_means(self, values: np.ndarray) -> np.ndarray:
        return self.ring_sums(values) / np.bincount(self.rings).astype(np.float32)

    def from_rings(self, profile: np.ndarray) -> np.ndarray:
        """(P,) float32 interpolation of a (ring_count,) profile."""
        return np.interp(self.radii, np.arange(len(profile)), profile).astype(np.float32)

    @cached_property
    def _transform(self) -> RealTransform:
        return RealTransform(self.box, self.kx, self.ky, self._factors)


@lru_cache(maxsize=8)
def half_disc(box: int) -> HalfDisc:
    """Every whole ring below the Nyquist frequency."""
    reach = (box - 1) // 2
    ky, kx = (k.ravel() for k in np.mgrid[-reach : reach + 1, : reach + 1])
    radii = np.hypot(kx, ky)
    kept = np.flatnonzero(((kx > 0) | (ky >= 0)) & (radii < reach + 0.5))
    kept = kept[np.argsort(radii[kept], kind="stable")]
    kx = kx[kept]
    ky = ky[kept]
    radii = radii[kept]
    factors = np.exp(2j * np.pi * (kx + ky) * (box // 2) / box) * np.where(radii > 0, np.sqrt(2), 1) / box
    return HalfDisc(box, kx, ky, radii, np.rint(radii).astype(int), factors.astype(np.complex64))


def power(values: np.ndarray) -> np.ndarray:
    """The squared modulus."""
    return values.real**2 + values.imag**2


def unit_rows(vectors: np.ndarray) -> np.ndarray:
    """(n, C) vectors at unit length; a zero vector stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)


def pixel_radii(box: int) -> np.ndarray:
    """(box, box) distance of each pixel from the centre."""
    return np.hypot(*(np.indices((box, box)) - box // 2)).astype(np.float32)


def soft_disc(box: int, radius_px: float, edge_px: float) -> np.ndarray:
    """(box, box) 1 out to the radius, then a cosine down to 0 across the edge."""
    outside = np.clip((pixel_radii(box) - radius_px) / edge_px, 0, 1)
    return ((1 + np.cos(np.pi * outside)) / 2).astype(np.float32)
