"""The quick test for images with outlying pixels, against the same test written out in NumPy."""

import numpy as np
import pytest

from mfvdm_cli.files.particles.screening import _judge_ranges, screen_images


@pytest.mark.parametrize("offset", [-9, 0, 9])
def test_the_compiled_ranges_equal_the_dense_ones(offset):
    images = np.random.default_rng(0).normal(offset, size=(200, 21, 21)).astype("f4")
    images[:, 5, 5] += np.linspace(-16, 16, 200)
    usable = np.zeros(200, bool)
    suspect = np.zeros(200, bool)
    _judge_ranges(images, 2, usable, suspect)
    sample = images[:, ::2].reshape(200, -1)
    means = sample.mean(axis=1, keepdims=True)
    wanted = abs(images.reshape(200, -1) - means).max(axis=1) > 10 * abs(sample - means).mean(axis=1)
    assert usable.all()
    assert 50 < wanted.sum() < 150
    assert suspect.tolist() == wanted.tolist()
    images = images[99:102]
    images[:2, 5, 5] = np.nan, -np.nan
    assert screen_images(images)[0].tolist() == [False, False, True]
