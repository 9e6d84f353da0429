"""Between one image and the spectra of many rotated copies of it, by a non-uniform FFT."""

from typing import Any

import finufft
import numpy as np

from mfvdm_cli.imaging.fourier import HalfDisc

_OPTIONS: dict[str, Any] = {
    "eps": 3e-3,
    "dtype": "complex64",
    "nthreads": 1,
    "upsampfac": 2.0,
    "spread_sort": 0,
}


def _plan(kind: int, disc: HalfDisc, size: int, angles_rad: np.ndarray) -> finufft.Plan:
    points = np.outer(
        np.exp(1j * angles_rad).astype(np.complex64), (disc.kx + 1j * disc.ky)[:size].astype(np.complex64)
    )
    scale = np.float32(2 * np.pi / disc.box)
    plan = finufft.Plan(kind, (disc.box, disc.box), isign=1 if kind == 1 else -1, **_OPTIONS)
    plan.setpts((points.imag * scale).ravel(), (points.real * scale).ravel())
    return plan


def _scales(disc: HalfDisc, size: int) -> np.ndarray:
    return (np.where(disc.radii[:size] > 0, np.sqrt(2), 1) / disc.box).astype(np.float32)


def rotated_sum(disc: HalfDisc, spectra: np.ndarray, angles_rad: np.ndarray) -> np.ndarray:
    """(box, box) the sum of the images of (n, size) spectra, each turned by its angle from +x towards +y."""
    size = spectra.shape[1]
    return _plan(1, disc, size, angles_rad).execute((spectra * _scales(disc, size)).ravel()).real.copy()


def rotated_spectra(
    disc: HalfDisc, images: np.ndarray, size: int, angles_rad: np.ndarray
) -> list[np.ndarray]:
    """For each of a few images, (n, size) spectra of it turned back by each angle: the adjoint of the sum."""
    plan, scales = _plan(2, disc, size, angles_rad), _scales(disc, size)
    return [plan.execute(image.astype(np.complex64)).reshape(-1, size) * scales for image in images]
