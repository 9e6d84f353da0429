"""Changing the pixel size and the box of images, by Fourier interpolation.

The result is that of cropping or padding the Fourier transform, and the centre stays at pixel `box // 2`.
No FFT is used, though. The interpolation is a matrix, which is applied to the columns and then to the rows.
When images are binned, that is quicker than an FFT of which most would be thrown away.

Throughout, `zoom` is the new pixel size divided by the old one. So a zoom of 2 bins by 2, and the particle
then spans half as many pixels. This is the inverse of the `zoom` of scipy.ndimage.
"""

from functools import lru_cache

import numpy as np

from mfvdm_cli.imaging.folding import STRIP_WIDTH, fold_matrix, resample_folded


def resample(images: np.ndarray, new_box: int, zoom: float | None = None) -> np.ndarray:
    """Resample (n, box, box) images to (n, new_box, new_box) float32, keeping their centre and grey values.

    `zoom` is the new pixel size divided by the old one. By default it is `box / new_box`, so that the images
    cover the same area as before. Any other value crops them about the centre, or pads them with zeros.
    If there is nothing to change, the result may be the input itself, and not a copy.
    """
    box = images.shape[-1]
    if zoom is None:
        zoom = box / new_box
    images = np.asarray(images, np.float32)
    if new_box == box and zoom == 1:
        return images

    # Both ways give the same images, up to rounding. The folded one uses the matrix's mirror symmetry to
    # halve the work. It only shrinks square images, and works on strips of STRIP_WIDTH pixels at a time.
    is_square = images.shape[1] == box
    if is_square and STRIP_WIDTH <= new_box < box:
        return resample_folded(images, _make_folded_matrix(box, new_box, zoom), new_box)
    return apply_along_both_axes(make_interpolation_matrix(box, new_box, zoom), images)


@lru_cache(maxsize=32)
def make_interpolation_matrix(old_box: int, new_box: int, zoom: float) -> np.ndarray:
    """Make the (new_box, old_box) float32 matrix that resamples one line of pixels.

    The matrix writes the old line as a sum of waves, drops those that are too fine for the new pixels, and
    evaluates the others at the new pixels. `zoom` is the new pixel size divided by the old one. The result is
    cached, so it must not be changed.
    """
    # Positions are in old pixels from the centre, and frequencies in cycles per old box.
    old_positions = np.arange(old_box) - old_box // 2
    new_positions = (np.arange(new_box) - new_box // 2) * zoom
    frequencies = np.arange(old_box // 2 + 1)
    old_waves = np.exp(2j * np.pi * np.outer(old_positions, frequencies) / old_box)
    new_waves = np.exp(2j * np.pi * np.outer(new_positions, frequencies) / old_box)
    weights = _weigh_frequencies(frequencies, old_box, zoom)
    matrix = ((new_waves * weights) @ old_waves.conj().T).real / old_box

    # The waves are periodic, so they would repeat the image beyond its edges.
    is_outside_old_box = np.abs(new_positions) > old_box / 2 + 0.5
    matrix[is_outside_old_box] = 0
    return matrix.astype(np.float32)


def apply_along_both_axes(matrix: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Apply a (new_box, box) matrix to every row and every column of (n, box, box) images.

    This gives `matrix @ image @ matrix.T` for each image, as (n, new_box, new_box).
    """
    count = len(images)
    new_box, box = matrix.shape
    # One large product for the rows of all images is quicker than a small one for each image.
    new_rows = images.reshape(count * box, box) @ np.ascontiguousarray(matrix.T)
    return matrix @ new_rows.reshape(count, box, new_box)


def _weigh_frequencies(frequencies: np.ndarray, old_box: int, zoom: float) -> np.ndarray:
    """Return the weight with which each frequency from 0 up, in cycles per old box, enters the new line."""
    # The coarser of the two pixel sizes sets the Nyquist frequency.
    nyquist = min(old_box / 2, old_box / zoom / 2)
    # Negative frequencies are not listed, so each positive one counts twice. That is no gain in amplitude.
    weights = np.where(frequencies < nyquist, 2.0, 0.0)
    # The old line's Nyquist wave is a single term, and counts once. When binning, two old terms (+ and -)
    # fall on the new Nyquist wave. Each gets 1 / sqrt(2) of its weight, so that white noise stays white.
    is_binned = zoom > 1
    weights[np.isclose(frequencies, nyquist)] = np.sqrt(2) if is_binned else 1
    weights[0] = 1  # The mean is a single term too.
    return weights


@lru_cache(maxsize=32)
def _make_folded_matrix(old_box: int, new_box: int, zoom: float) -> np.ndarray:
    """Return the interpolation matrix in the form that `resample_folded` takes."""
    return fold_matrix(make_interpolation_matrix(old_box, new_box, zoom))
