"""Moving a map, laying it on another, and finding its symmetry, against lumps whose places are known."""

import numpy as np
import pytest
from planted_maps import drawn, lumps, noisy

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.volume.axes import find_axes, suggest_symmetry
from mfvdm_cli.volume.superposition import MapPlacement, move_map, superpose
from mfvdm_cli.volume.symmetry import point_group

SIZE = 40
RADIUS = 15
TURN = draw_uniform_frames(1, np.random.default_rng(0))[0]
CENTRE = np.array([1.5, -2.0, 1.2])


def placed(points, placement):
    return (points - placement.centre_px) @ placement.rotation.T


def askew(points):
    return points @ TURN + CENTRE


@pytest.mark.parametrize(("size", "hand"), [(40, 1), (41, -1)])
def test_a_moved_map_has_its_lumps_where_the_placement_sends_them(size, hand):
    points = lumps(0, RADIUS)
    placement = MapPlacement(hand * TURN, CENTRE)
    result = move_map(drawn(points, size), placement)
    assert result.dtype == np.float32
    np.testing.assert_allclose(result, drawn(placed(points, placement), size), atol=0.01)


@pytest.mark.parametrize(("size", "radius", "hand"), [(24, 8, 1), (40, 15, -1), (97, 36, 1)])
def test_a_noisy_copy_of_either_hand_is_laid_on_its_original(size, radius, hand):
    points = lumps(1, radius)
    width = max(radius / 12, 1)
    copy = askew(hand * points)
    original = points + np.array([0, 1, -1])
    maps = (noisy(drawn(p, size, width), seed, 0.15) for seed, p in enumerate([copy, original]))
    placement, correlation = superpose(*maps, radius)
    assert np.abs(placed(copy, placement) - original).max() < 0.3 and correlation > 0.8


def test_different_maps_disagree_though_they_share_a_heavy_shell():
    radii = np.linalg.norm(np.indices((SIZE,) * 3) - SIZE // 2, axis=0)
    first, second = (drawn(lumps(s, RADIUS), SIZE) + 2 * np.exp(-((radii - 11) ** 2) / 8) for s in (2, 3))
    assert np.corrcoef(first.ravel(), second.ravel())[0, 1] > 0.9
    assert superpose(first, second, RADIUS)[1] < 0.4


def test_an_empty_map_is_like_nothing():
    empty = np.zeros((SIZE,) * 3, np.float32)
    assert superpose(empty, empty, RADIUS)[1] == find_axes(empty, RADIUS, "D2")[1] == 0
    assert suggest_symmetry(empty, RADIUS) == "C1"


@pytest.mark.parametrize("symmetry", ["C2", "c4", "D2", "D7", "T", "O", "I", "I3"])
def test_the_axes_are_put_where_the_group_has_them(symmetry):
    points = askew(lumps(4, RADIUS, symmetry))
    placement, correlation = find_axes(noisy(drawn(points, SIZE), 0, 0.15), RADIUS, symmetry)
    upright = placed(points, placement)
    misses = np.linalg.norm((upright @ point_group(symmetry))[:, :, None] - upright, axis=-1).min(axis=-1)
    assert misses.max() < 0.4 and correlation > 0.8 and np.linalg.det(placement.rotation) > 0


def test_a_group_that_the_map_lacks_correlates_poorly():
    assert find_axes(drawn(lumps(4, RADIUS, "C3"), SIZE), RADIUS, "C4")[1] < 0.4


@pytest.mark.parametrize("symmetry", ["C1", "C4", "C12", "D2", "D6", "D7", "T", "O", "I"])
def test_the_planted_group_is_suggested(symmetry):
    assert suggest_symmetry(noisy(drawn(askew(lumps(5, RADIUS, symmetry)), SIZE), 0, 0.2), RADIUS) == symmetry


def test_a_pseudo_symmetry_is_not_suggested():
    points = np.concatenate([lumps(6, RADIUS, "C6"), lumps(7, RADIUS, "C2", 20)])
    volume = noisy(drawn(askew(points), SIZE), 0, 0.1)
    assert find_axes(volume, RADIUS, "C6")[1] > 0.6 and suggest_symmetry(volume, RADIUS) == "C2"


@pytest.mark.parametrize("shape", ["cylinder", "ellipsoid", "shell"])
def test_smoothness_is_no_symmetry(shape):
    x, y, z = np.tensordot(TURN, np.indices((SIZE,) * 3) - SIZE // 2, 1)
    depth = {
        "cylinder": np.minimum(8 - np.hypot(x, y), 12 - np.abs(z)),
        "ellipsoid": 10 * (1 - np.sqrt((x / 14) ** 2 + (y / 10) ** 2 + (z / 7) ** 2)),
        "shell": 2.5 - np.abs(np.sqrt(x**2 + y**2 + z**2) - 11),
    }[shape]
    volume = 1 + np.tanh(depth)
    assert {suggest_symmetry(noisy(volume, 0, level), RADIUS) for level in (0, 0.1)} == {"C1"}
