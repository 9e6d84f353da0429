"""Changing the size of images without moving their centre, pixel N // 2."""

from functools import lru_cache

import numpy as np

from mfvdm_cli.imaging.folding import STRIP, folded_weights, resample_folded


@lru_cache(maxsize=32)
def interpolation_matrix(old_box: int, new_box: int, zoom: float) -> np.ndarray:
    """(new_box, old_box) band-limited interpolation; `zoom` is the new pixel size over the old."""
    old = np.arange(old_box) - old_box // 2
    new = (np.arange(new_box) - new_box // 2) * zoom
    rings = np.arange(old_box // 2 + 1)
    nyquist_ring = min(old_box / 2, old_box / zoom / 2)
    # A ring counts for both signs of its frequency; the Nyquist ring is its own opposite.
    gain = np.where(np.isclose(rings, nyquist_ring), 1.0, 2.0 * (rings < nyquist_ring))
    if zoom > 1:
        gain[np.isclose(rings, nyquist_ring)] = np.sqrt(2)  # keeps white noise white
    gain[0] = 1
    waves_new, waves_old = (np.exp(2j * np.pi * np.outer(x, rings) / old_box) for x in (new, old))
    matrix = ((waves_new * gain) @ waves_old.conj().T).real / old_box
    matrix[np.abs(new) > old_box / 2 + 0.5] = 0
    return matrix.astype(np.float32)


@lru_cache(maxsize=32)
def _folded_interpolation(old_box: int, new_box: int, zoom: float) -> np.ndarray:
    return folded_weights(interpolation_matrix(old_box, new_box, zoom))


def resample(images: np.ndarray, new_box: int, zoom: float | None = None) -> np.ndarray:
    """(n, new_box, new_box) float32 Fourier interpolation of (n, box, box) images that keeps grey values.

    `zoom` is the new pixel size over the old; by default the field of view stays. Pixels outside the old
    field are zero. Two thin matrix products beat an FFT of the whole image when most of it is thrown away.
    """
    box = images.shape[-1]
    zoom = box / new_box if zoom is None else zoom
    images = np.asarray(images, np.float32)
    if new_box == box and zoom == 1:
        return images
    if STRIP <= new_box < box == images.shape[1]:
        return resample_folded(images, _folded_interpolation(box, new_box, zoom), new_box)
    return along_both_axes(interpolation_matrix(box, new_box, zoom), images)


def along_both_axes(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """(n, new_box, new_box): a (new_box, box) matrix applied to the rows and columns of (n, box, box)."""
    count = len(images)
    (new_box, box) = matrix.shape
    return matrix @ (images.reshape(count * box, box) @ matrix.T).reshape(count, box, new_box)
