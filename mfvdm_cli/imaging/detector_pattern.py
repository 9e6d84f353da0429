"""Measuring and subtracting a pattern that all micrographs share, as a wrong gain reference leaves one.

Picks from the same place on the detector then share some noise, which would found classes. The pattern is the
mean of many micrographs, as far as their picks cover them. It is held on a *canvas* of the whole detector, at
the pixel size of a small box. See "Noise and background" in docs/inputs.md.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.resample import resample

Window = tuple[slice, slice]


@dataclass(frozen=True)
class DetectorPattern:
    """The canvas, and where n picks lie on it."""

    sums: np.ndarray  # (height, width) The sum of the micrographs, each with a variance of about 1.
    counts: np.ndarray  # (height, width) How many micrographs cover each pixel.
    noise_ratio: float  # The variance of all else in a micrograph, over that of the pattern.
    box: int  # The width of a pick on the canvas.
    corners_px: np.ndarray  # (n, 2) The x and y of each pick's first pixel.
    is_summed: np.ndarray  # (n,) bool: the pick's own micrograph is in the sums.

    def __getitem__(self, rows: slice | np.ndarray) -> "DetectorPattern":
        """Return the pattern for some of the picks."""
        return replace(self, corners_px=self.corners_px[rows], is_summed=self.is_summed[rows])

    def subtract_from(self, images: np.ndarray) -> np.ndarray:
        """Subtract the pattern from the picks' (n, box, box) images, whose box is `self.box` or larger."""
        windows, remainders_px = _locate(self.corners_px, self.box)
        sums = _shift(np.array([self.sums[window] for window in windows]), -remainders_px)
        counts = np.array([self.counts[window] for window in windows])
        # A pick's own micrograph is left out, or a part of its particle would be subtracted too.
        is_summed = self.is_summed[:, None, None]
        other_sums = sums - is_summed * standardize(resample(images, self.box))
        # The plain mean is taken, except where it holds more noise than pattern.
        estimates = other_sums / np.maximum(counts - is_summed, np.float32(max(self.noise_ratio, 1)))
        estimates = resample(standardize(estimates, 1.0), images.shape[-1])
        # Images differ in their grey scale, and some may come from another camera.
        strengths = _multiply(standardize(images, 1.0), estimates) / (_multiply(estimates, estimates) + 1e-20)
        return images - strengths.astype(np.float32)[:, None, None] * estimates


def add_micrograph(sums: np.ndarray, counts: np.ndarray, images: np.ndarray, corners_px: np.ndarray) -> None:
    """Add one micrograph's (m, box, box) picks to a canvas. Where they overlap, their mean counts once."""
    windows, remainders_px = _locate(corners_px, images.shape[-1])
    own_sums = np.zeros(sums.shape, np.float32)
    own_counts = np.zeros(sums.shape, np.float32)
    for window, image in zip(windows, _shift(standardize(images), remainders_px), strict=True):
        own_sums[window] += image
        own_counts[window] += 1
    sums += own_sums / np.maximum(own_counts, 1)
    counts += own_counts > 0


def correlate_micrographs(
    images: np.ndarray, corners_px: np.ndarray, micrographs: np.ndarray
) -> tuple[float, float]:
    """Correlate (n, box, box) picks with those of other micrographs that cover the same part of the detector.

    `micrographs` is (n,). Returns the correlation, which is the pattern's share of the variance, and its
    standard error.
    """
    # Picks also resemble each other by the particle in their middle.
    images = standardize(images)
    images -= images.mean(axis=0)
    images /= images.std() + 1e-20
    windows, remainders_px = _locate(corners_px, images.shape[-1])
    images = _shift(images, remainders_px)

    # Each pick meets those of the micrographs before its own, so every pair is met once.
    shape = get_canvas_shape(corners_px, images.shape[-1])
    sums = np.zeros(shape, np.float32)
    counts = np.zeros(shape, np.float32)
    products = np.zeros(len(images))
    pair_pixels = 0.0
    for micrograph in np.unique(micrographs):
        rows = np.flatnonzero(micrographs == micrograph)
        for row in rows:
            products[row] = np.vdot(images[row], sums[windows[row]])
            pair_pixels += counts[windows[row]].sum()
        for row in rows:
            sums[windows[row]] += images[row]
            counts[windows[row]] += 1
    if pair_pixels == 0:
        return 0.0, np.inf
    return float(products.sum() / pair_pixels), float(np.linalg.norm(products) / pair_pixels)


def get_canvas_shape(corners_px: np.ndarray, box: int) -> tuple[int, int]:
    """Return the height and width of a canvas that holds picks with these (n, 2) corners, none negative."""
    width, height = np.ceil(corners_px.max(axis=0)).astype(int) + box
    return int(height), int(width)


def _locate(corners_px: np.ndarray, box: int) -> tuple[list[Window], np.ndarray]:
    """Return each pick's nearest window of whole pixels, and the (n, 2) distance from there to the pick."""
    whole_px = np.rint(corners_px).astype(int)
    windows = [(slice(y, y + box), slice(x, x + box)) for x, y in whole_px.tolist()]
    return windows, corners_px - whole_px


def _shift(images: np.ndarray, shifts_px: np.ndarray) -> np.ndarray:
    """Move (n, box, box) images by (n, 2) fractions of a pixel. This keeps all frequencies."""
    box = images.shape[-1]
    x_waves = np.exp(-2j * np.pi * np.outer(shifts_px[:, 0], fft.rfftfreq(box))).astype(np.complex64)
    y_waves = np.exp(-2j * np.pi * np.outer(shifts_px[:, 1], fft.fftfreq(box))).astype(np.complex64)
    return fft.irfft2(fft.rfft2(images) * y_waves[:, :, None] * x_waves[:, None], (box, box))


def _multiply(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the (n,) inner products of two sets of (n, box, box) images."""
    return np.einsum("nyx,nyx->n", first, second, dtype=np.float64)
