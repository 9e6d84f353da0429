"""Removing hot pixels, with the ringing that Fourier binning has spread along their row and column."""

from collections.abc import Callable

import numpy as np

_HOT_DEVIATIONS = 10  # of the repaired image; Poisson noise at a low dose reaches 8
_MOST_POINTS = 8  # in one image; more is damage of another kind
_POINT_SHARE = 0.8  # of the energy around a peak that one point must explain, beyond the noise's
_AROUND_PX = 3
_ZOOMS = 6  # of the search for a point's position, each four times finer: to 1e-4 px

Kernel = Callable[[np.ndarray, int], np.ndarray]


def _binned_in_micrograph(distances_px: np.ndarray, box: int) -> np.ndarray:
    return np.sinc(distances_px)


def _binned_in_box(distances_px: np.ndarray, box: int) -> np.ndarray:
    nearest_px = (distances_px + box / 2) % box - box / 2
    periodic = np.sinc(nearest_px) / np.sinc(nearest_px / box)
    return periodic if box % 2 else periodic * np.cos(np.pi * nearest_px / box)


def mend_hot_pixels(image: np.ndarray) -> int:
    """Subtract bright or dark points from a finite (box, box) image, in place, and count them.

    A point lies anywhere between the pixels and is band-limited; on a pixel, it is that pixel alone.
    """
    level = np.median(image)
    rest = image.astype(np.float64) - level
    points: list[np.ndarray] = []
    while len(points) < _MOST_POINTS and (point := _highest_point(rest)) is not None:
        rest -= point
        points.append(point)
    hot = [point for point in points if np.linalg.norm(point) > _HOT_DEVIATIONS * rest.std()]
    if hot:
        image[:] = image - np.sum(hot, axis=0)
    return len(hot)


def _highest_point(image: np.ndarray) -> np.ndarray | None:
    """The (box, box) image of the point at the highest pixel, or None if that peak is low or no point."""
    heights = np.abs(image)
    peak = np.array(np.unravel_index(heights.argmax(), image.shape))
    if not heights.any():
        return None
    deviation = 1.4826 * np.median(heights[heights > 0])  # as for Gaussian noise, outside any mask
    # Halfway between four pixels, a point shows 0.4 of its height.
    if heights.max() <= 0.5 * _HOT_DEVIATIONS * deviation:
        return None
    fits = [_fitted_point(image, peak, kernel) for kernel in (_binned_in_box, _binned_in_micrograph)]
    point = max(fits, key=np.linalg.norm)
    around = tuple(slice(max(place - _AROUND_PX, 0), place + _AROUND_PX + 1) for place in peak)
    before, after = (np.mean(part[around] ** 2) - deviation**2 for part in (image, image - point))
    return point if after <= (1 - _POINT_SHARE) * before else None


def _fitted_point(image: np.ndarray, peak: np.ndarray, kernel: Kernel) -> np.ndarray:
    box = len(image)
    place_px = peak.astype(np.float64)
    for zoom in range(_ZOOMS):
        tried_px = place_px[:, None] + np.linspace(-0.6, 0.6, 9) / 4**zoom
        profiles = kernel(np.arange(box) - tried_px[:, :, None], box)
        along_y, along_x = profiles / np.linalg.norm(profiles, axis=2, keepdims=True)
        heights = along_y @ image @ along_x.T
        row, column = np.unravel_index(np.abs(heights).argmax(), heights.shape)
        place_px = np.array([tried_px[0, row], tried_px[1, column]])
    return heights[row, column] * np.outer(along_y[row], along_x[column])
