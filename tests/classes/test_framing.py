"""Like classes are turned alike. Each is a known view under a known turn, with one member."""

import numpy as np
import pytest
from specimens import correlation, laid

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.framing import frame_classes, turn_classes_back
from mfvdm_cli.classes.half_sums import HalfSums

BOX = 48
COUNT = 12
ONES = np.ones(BOX // 2)
ALL = np.ones(COUNT, bool)
# Spots at x + iy. The wheel has five-fold symmetry, and the bracket's ends are alike while its sides are not.
WHEEL = np.append(
    10 * np.exp(2j * np.pi * np.arange(5) / 5), 5 * np.exp(2j * np.pi * (np.arange(5) + 0.3) / 5)
)
BRACKET = np.append(1j * np.arange(-12, 13, 3), [5 + 7j, 5 - 7j])


def planted(views, seed=0):
    """The (K,) turns of these views, their sums and their poses. Each class has a blemish of its own."""
    rng = np.random.default_rng(seed)
    turns_rad = rng.uniform(-np.pi, np.pi, len(views))
    (y, x) = np.indices((BOX, BOX)) - BOX // 2
    images = []
    for spots, turn_rad in zip(views, turns_rad, strict=True):
        places = np.append(spots * np.exp(1j * turn_rad), 8 * np.exp(2j * np.pi * rng.random()))
        places += complex(*rng.normal(0, 1, 2))
        heights = np.append(np.ones(len(spots)), 0.35)
        images.append(np.exp(-(np.abs((x + 1j * y)[..., None] - places) ** 2) / 8) @ heights)
    halves = np.repeat(np.float32(images)[:, None], 2, axis=1)
    rows = np.arange(len(views))
    poses = Assignment.new(
        rows, np.zeros(len(rows)), np.zeros((len(rows), 2)), ["particle"] * len(rows), 0.33
    )
    return turns_rad, HalfSums(halves, np.ones((len(rows), 2, len(ONES))), 0.33), poses


def apart_deg(angles_rad, fold=1):
    """How far the angle lies from the mean that lies farthest, up to `fold` turns."""
    waves = np.exp(1j * fold * angles_rad)
    return np.degrees(np.abs(np.angle(waves / waves.sum())).max()) / fold


@pytest.mark.parametrize("sign", [1, -1], ids=["white", "dark"])
def test_round_views_agree_and_long_ones_stand_the_same_way_up(sign):
    turns_rad, sums, poses = planted([WHEEL, BRACKET] * (COUNT // 2))
    sums.images[:] *= sign
    result, poses = frame_classes(poses, sums, ONES, ALL, filament=False)
    shown_rad = turns_rad + poses.angles_rad
    assert apart_deg(shown_rad[::2], 5) < 3 and apart_deg(shown_rad[1::2]) < 4
    assert np.abs(np.sin(shown_rad[1::2])).max() < np.sin(np.radians(5))
    for label, (member, _) in enumerate(sums.images):
        member = laid(member, np.degrees(poses.angles_rad[label]), BOX * poses.origins[label])
        assert correlation(member, result.images[label, 0]) > 0.999


def test_classes_that_are_not_aligned_stay_as_they_are():
    _, sums, poses = planted([BRACKET] * COUNT)
    aligned = np.arange(COUNT) % 3 == 1
    result, poses = frame_classes(poses, sums, ONES, aligned, filament=False)
    np.testing.assert_array_equal(result.images[~aligned], sums.images[~aligned])
    np.testing.assert_array_equal(poses.angles_rad != 0, aligned)
    np.testing.assert_array_equal(poses.origins.any(axis=1), aligned)


def test_held_classes_go_back_and_new_ones_follow_them():
    turns_rad, sums, poses = planted([WHEEL] * COUNT)
    (sums, poses) = frame_classes(poses, sums, ONES, ALL, filament=False)
    held = np.arange(COUNT) < 4
    # As the user saw them: alike, but half a spoke from where framing has put them now.
    earlier_rad = np.where(held, poses.angles_rad + np.pi / 5, 0)
    poses = turn_classes_back(poses, sums, ONES, earlier_rad, ALL, held, filament=False)[1]
    assert np.abs(np.exp(1j * poses.angles_rad) - np.exp(1j * earlier_rad))[held].max() < 1e-3
    assert apart_deg(turns_rad + poses.angles_rad, 5) < 3
