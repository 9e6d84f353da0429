"""Finding images that were cut from one place of a micrograph, by the noise that they share.

Offsets are x, y in widths of the box: where the second box lies, seen from the first.
"""

from functools import lru_cache

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.background import standardized
from mfvdm_cli.imaging.resample import resample

COARSE_BOX = 32  # noise at this sampling outlasts binning and filters, and tells millions of images apart
_REACH_PX = 9  # of landmarks from the centre, so that their patches stay inside the box
_LANDMARKS = 12  # of which boxes a fifth of their width apart still share one
_PATCH = 6  # samples along each side, 2 px apart: 36 nearly independent bits
_STEPS_PER_PX = 32  # of a landmark's place; a coarser one would flip bits
_LEAST_OVERLAP = 0.25  # of the box's area
_CLIP_QUANTILE = 0.6  # of the heights, so that a bright molecule counts for little more than its area
_SAME_NOISE = 0.7  # correlation: copies give 0.85 or more, and like views in different noise under 0.6


@lru_cache(maxsize=1)
def _band() -> np.ndarray:
    """A smooth band-pass on the coarse grid. It evens out coloured noise, and forgets the box's edges."""
    radii = 2 * np.hypot(fft.rfftfreq(COARSE_BOX), fft.fftfreq(COARSE_BOX)[:, None])
    return np.sin(np.pi * np.minimum(radii, 1)).astype(np.float32)


@lru_cache(maxsize=1)
def _interpolation() -> np.ndarray:
    """(COARSE_BOX * _STEPS_PER_PX, COARSE_BOX) the weights that give a line's value at each step."""
    spectra = fft.rfft(np.eye(COARSE_BOX), axis=0)[:-1]
    return (_STEPS_PER_PX * fft.irfft(spectra, COARSE_BOX * _STEPS_PER_PX, axis=0)).astype(np.float32)


def _texture(images: np.ndarray) -> np.ndarray:
    return fft.irfft2(fft.rfft2(standardized(resample(images, COARSE_BOX))) * _band())


def _vertex(before: np.ndarray, peak: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Where the parabola through three samples is highest, in samples from the middle one."""
    return np.clip((after - before) / np.maximum(2 * (2 * peak - before - after), 1e-12), -0.5, 0.5)


def _places(values: np.ndarray, images: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(2, ...) y and x of peaks of (n, h, w) values, between the samples."""
    peaks = values[images, y, x]
    return np.array(
        [
            y + _vertex(values[images, y - 1, x], peaks, values[images, y + 1, x]),
            x + _vertex(values[images, y, x - 1], peaks, values[images, y, x + 1]),
        ]
    )


def landmark_keys(images: np.ndarray) -> np.ndarray:
    """(n, keys) int64 of (n, box, box) images: the signs of the noise around its highest peaks and pits.

    A key does not depend on where the box was cut, so overlapping images share some, and others none.
    """
    count, texture, weights = len(images), _texture(images), _interpolation()
    step, first = _STEPS_PER_PX // 2, (COARSE_BOX // 2 - _REACH_PX) * _STEPS_PER_PX
    to_middle = weights[first : -first + 1 : step]
    heights = np.abs(to_middle @ texture @ to_middle.T)
    across = np.maximum(np.maximum(heights[:, :-2], heights[:, 2:]), heights[:, 1:-1])
    around = np.maximum(np.maximum(across[:, :, :-2], across[:, :, 2:]), across[:, :, 1:-1])
    inner = heights[:, 1:-1, 1:-1]
    peaks = np.where(around == inner, inner, -inner).reshape(
        count, -1
    )  # equal values would slow the selection
    y, x = np.divmod(np.argpartition(peaks, -_LANDMARKS, axis=1)[:, -_LANDMARKS:], around.shape[-1])
    places = np.rint(first + step * _places(heights, np.arange(count)[:, None], y + 1, x + 1)).astype(int)
    grid = np.arange(-_PATCH, _PATCH) * _STEPS_PER_PX + _STEPS_PER_PX // 2
    along_y, along_x = weights[places[..., None] + grid]
    lines = (along_y.reshape(count, -1, COARSE_BOX) @ texture).reshape(along_y.shape)
    signs = lines @ along_x.swapaxes(-1, -2) > 0
    # Two interleaved grids, as two chances that no bit has flipped.
    bits = np.stack([signs[..., ::2, ::2], signs[..., 1::2, 1::2]], axis=2).reshape(count, -1, _PATCH**2)
    return bits @ (1 << np.arange(_PATCH**2))


def pairs_sharing_keys(keys: np.ndarray) -> np.ndarray:
    """(p, 2) rows of (n, keys), lower first. Those that share one key form a chain, so p is linear in n."""
    order = np.argsort(keys, axis=None, kind="stable")
    same = np.flatnonzero(np.diff(keys.ravel()[order]) == 0)
    first, second = order[same] // keys.shape[1], order[same + 1] // keys.shape[1]
    return np.column_stack(np.divmod(np.unique((first * len(keys) + second)[first != second]), len(keys)))


def measure_overlaps(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of two sets of (p, box, box) images: (p,) which pairs share their noise, and their (p, 2) offsets."""
    side, halves = 2 * COARSE_BOX, _interpolation()[:: _STEPS_PER_PX // 2]
    spectra = []
    for images in first, second:
        texture = halves @ _texture(images) @ halves.T
        limits = np.quantile(np.abs(texture[:, ::2, ::2]), _CLIP_QUANTILE, axis=(1, 2), keepdims=True)
        texture = np.clip(texture, -limits, limits).astype(np.float32)
        texture /= np.maximum(np.linalg.norm(texture, axis=(1, 2), keepdims=True), 1e-30)
        spectra.append(fft.rfft2(texture, (2 * side, 2 * side)))
    products = fft.fftshift(fft.irfft2(spectra[0] * spectra[1].conj()), axes=(1, 2))
    along = 1 - np.abs(np.arange(-side, side, dtype=np.float32)) / side
    shares = np.outer(along, along)
    correlations = products / np.maximum(shares, _LEAST_OVERLAP) * (shares > _LEAST_OVERLAP / 2)
    y, x = np.divmod(correlations[:, 1:-1, 1:-1].reshape(len(first), -1).argmax(axis=1), 2 * side - 2)
    peaks = np.arange(len(first)), y + 1, x + 1
    return correlations[peaks] > _SAME_NOISE, _places(correlations, *peaks)[::-1].T / side - 1
