"""Fourier shells of maps: correlation between halves, in all and by direction, and the resolution."""

import numpy as np
from scipy import fft

from mfvdm_cli.classes.half_sums import FRC_THRESHOLD
from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.volume.backprojection import frequency_radii

_CONE_DEG = 20.0  # narrower cones hold too few terms in the shells of a first map
_CONE_SHELLS = 3  # averaged within a cone


def _terms(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shell of each term of two maps' FFTs, and (3, terms) their product and both powers."""
    a = fft.rfftn(first).ravel()
    b = fft.rfftn(second).ravel()
    shells = np.rint(frequency_radii(len(first)) * len(first)).astype(np.intp).ravel()
    return shells, np.array([(a * b.conj()).real, power(a), power(b)])


def _normalised(sums: np.ndarray) -> np.ndarray:
    correlations = sums[0] / np.maximum(np.sqrt(sums[1] * sums[2]), 1e-30)
    correlations[..., 0] = correlations[..., 1]
    return correlations


def low_passed(volumes: np.ndarray, shell: float) -> np.ndarray:
    """(..., size, size, size) maps with nothing beyond a shell."""
    size = volumes.shape[-1]
    axes = (-3, -2, -1)
    gains = np.clip(shell + 0.5 - frequency_radii(size) * size, 0, 1).astype(np.float32)
    return fft.irfftn(fft.rfftn(volumes, axes=axes) * gains, (size,) * 3, axes=axes)


def shell_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(size // 2 + 1,) of two maps."""
    shells, terms = _terms(first, second)
    return _normalised(np.array([np.bincount(shells, part)[: len(first) // 2 + 1] for part in terms]))


def shell_powers(volume: np.ndarray) -> np.ndarray:
    """(size // 2 + 1,) the mean power of the terms of a map's FFT."""
    shells, terms = _terms(volume, volume)
    return (np.bincount(shells, terms[1]) / np.maximum(np.bincount(shells), 1))[: len(volume) // 2 + 1]


def cone_correlations(first: np.ndarray, second: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(D, size // 2 + 1) the same within a cone around each of (D, 3) unit vectors and its opposite."""
    size = len(first)
    (shells, terms) = _terms(first, second)
    z, y, x = np.meshgrid(fft.fftfreq(size), fft.fftfreq(size), fft.rfftfreq(size), indexing="ij")
    units = (np.array([x, y, z]) / np.maximum(frequency_radii(size), 1e-9)).reshape(3, -1).astype(np.float32)
    sums = np.zeros((3, len(directions), size // 2 + 1))
    for shell in range(1, size // 2 + 1):
        within = np.flatnonzero(shells == shell)
        near = np.abs(directions.astype(np.float32) @ units[:, within]) > np.cos(np.radians(_CONE_DEG))
        sums[:, :, shell] = terms[:, within] @ near.T.astype(np.float32)
        sums[:, :, shell] *= shell**2 / max(terms[1:, within].sum(), 1e-30)  # so that no shell rules the next
    gaps = np.abs(np.arange(size // 2 + 1)[:, None] - np.arange(size // 2 + 1))
    return _normalised(sums @ (gaps <= _CONE_SHELLS // 2))


def resolved_shells(correlations: np.ndarray, threshold: float = FRC_THRESHOLD) -> np.ndarray:
    """(...) where (..., shells) correlations first stay below the threshold for two shells; at least 1."""
    margins = correlations - threshold
    margins[..., :2] = np.maximum(margins[..., :2], 1e-6)
    below = margins < 0
    below[..., :-1] &= below[..., 1:]  # one shell alone may lie on a zero of the CTF
    fallen = below.argmax(axis=-1)[..., None]
    before, after = (np.take_along_axis(margins, fallen - side, axis=-1)[..., 0] for side in (1, 0))
    crossing = fallen[..., 0] - 1 + before / np.maximum(before - after, 1e-12)
    return np.where(below.any(axis=-1), crossing, correlations.shape[-1] - 1)
