"""Resampling against the FFT and against Gaussians, whose value is known everywhere."""

import itertools

import numpy as np
import pytest

from mfvdm_cli.imaging.resample import apply_along_both_axes, make_interpolation_matrix, resample

BOX_PAIRS = list(itertools.product([48, 49], [24, 25, 48, 49, 70, 71]))


def gaussian(box, pixel_size, x0=3.0, y0=-5.0):
    """Make one image of a Gaussian at (x0, y0), which is in the unit of `pixel_size`."""
    y, x = (np.indices((box, box)) - box // 2) * pixel_size
    return np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / (2 * 3.0**2))[None]


def spectrum(images, reach):
    """Compute the Fourier coefficients about pixel N // 2, out to `reach` cycles per box."""
    frequencies = np.arange(-reach, reach + 1)
    return np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="forward")[:, frequencies[:, None], frequencies]


@pytest.mark.parametrize(("old", "new"), BOX_PAIRS)
def test_the_centre_and_the_grey_values_stay(old, new):
    result = resample(gaussian(old, 1) + 2, new)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, gaussian(new, old / new) + 2, atol=1e-4)


@pytest.mark.parametrize(("old", "new"), BOX_PAIRS)
def test_resampling_equals_fourier_cropping_below_nyquist(old, new):
    images = np.random.default_rng(0).standard_normal((3, old, old))
    reach = (min(old, new) - 1) // 2
    np.testing.assert_allclose(spectrum(resample(images, new), reach), spectrum(images, reach), atol=1e-6)


@pytest.mark.parametrize(("old", "new"), [(16, 32), (15, 45)])
def test_enlarging_keeps_the_old_pixels(old, new):
    images = np.random.default_rng(1).standard_normal((2, old, old))
    step = new // old
    first = new // 2 - step * (old // 2)
    np.testing.assert_allclose(resample(images, new)[:, first::step, first::step], images, atol=1e-5)


@pytest.mark.parametrize("new", [8, 9])
def test_white_noise_stays_white(new):
    # The rows of the operator are orthogonal and of equal length.
    operator = resample(np.eye(24**2).reshape(-1, 24, 24), new).reshape(24**2, new**2)
    np.testing.assert_allclose(operator.T @ operator, np.eye(new**2) * (new / 24) ** 2, atol=1e-5)


@pytest.mark.parametrize(("new", "zoom"), [(32, 1.0), (48, 0.7), (21, 1.9), (40, 2.0)])
def test_any_zoom_crops_or_pads_about_the_centre(new, zoom):
    np.testing.assert_allclose(resample(gaussian(48, 1), new, zoom), gaussian(new, zoom), atol=1e-4)


def test_no_images_give_no_images():
    assert resample(np.zeros((0, 32, 32)), 16).shape == (0, 16, 16)


@pytest.mark.parametrize("zoom", [0.8, 1.3, 2.4])
@pytest.mark.parametrize(("box", "new_box"), list(itertools.product([64, 71], [32, 33, 34, 35, 63])))
def test_folded_images_give_what_the_plain_products_do(box, new_box, zoom):
    images = np.random.default_rng(0).normal(size=(3, box, box)).astype(np.float32)
    wanted = apply_along_both_axes(make_interpolation_matrix(box, new_box, zoom), images)
    np.testing.assert_allclose(resample(images, new_box, zoom), wanted, atol=1e-5)
