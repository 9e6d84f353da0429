"""The greys of a tile show the particle's detail, in ice and in stain."""

import numpy as np
import pytest

from mfvdm_cli.report.pictures import draw_stretched

BOX = 48
Y, X = np.indices((BOX, BOX)) - BOX // 2
RADII_PX = np.hypot(X, Y)
INSIDE = RADII_PX < 8
PARTICLE = INSIDE * (0.75 + 0.25 * np.cos(X))  # with stripes for detail
POOL = ~INSIDE * np.exp(-((RADII_PX / 12) ** 4))


def greys(averages):
    """With noise in the averages, and a last class of noise alone, which is not returned."""
    noise = 0.005 * np.random.default_rng(0).standard_normal((len(averages) + 1, BOX, BOX))
    return np.array(draw_stretched(np.array([*averages, 0 * X]) + noise, BOX), int)[:-1]


@pytest.mark.parametrize("sign", [1, -1], ids=["white", "dark"])
def test_a_particle_in_ice_fills_the_greys_without_running_out_of_them(sign):
    for tile in greys([sign * PARTICLE] * 3):
        assert np.ptp(tile) > 225
        assert np.corrcoef(tile[INSIDE], sign * PARTICLE[INSIDE])[0, 1] > 0.99


@pytest.mark.parametrize("depths", [(3, 3, 4), (0.5, 1, 4)], ids=["deep", "uneven"])
def test_a_pool_of_stain_neither_dims_its_particle_nor_runs_into_black(depths):
    tiles = greys([PARTICLE - depth * POOL for depth in depths])
    assert np.ptp(tiles[:, 0, 0]) < 6
    for tile in tiles:
        assert np.ptp(tile[INSIDE]) > 60 and tile.max() == 255
        assert np.corrcoef(tile[~INSIDE], -POOL[~INSIDE])[0, 1] > 0.995


def test_a_white_shell_with_a_dark_middle_keeps_its_dark_background():
    shell = np.exp(-(((RADII_PX - 12) / 2) ** 2)) - 0.3 * INSIDE
    assert (greys([shell] * 3)[:, 0, 0] < 70).all()
