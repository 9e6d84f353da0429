"""Shared noise, and the groups and doubles that follow from where picks lie."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from particle_files import noise
from scipy import fft, ndimage

from mfvdm_cli.imaging import copies as copies_module
from mfvdm_cli.imaging import overlaps
from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.copies import (
    Placement,
    choose_near_pairs,
    fit_coordinate_unit,
    fit_layout_to_offsets,
    group_copies,
)
from mfvdm_cli.imaging.fourier import compute_pixel_radii
from mfvdm_cli.imaging.overlaps import compute_landmark_keys, find_pairs_sharing_keys, measure_overlaps
from mfvdm_cli.imaging.resample import resample


def grouped(places, fields=None, images=None, tubes=None, origins=0):
    """Group picks at these places. By default they are distinct images of one field, without tubes."""
    count = len(places)
    layout = Placement(np.zeros(count, int) if fields is None else np.array(fields), np.array(places, float))
    images = np.arange(count) if images is None else np.array(images)
    tubes = np.full(count, -1) if tubes is None else np.array(tubes)
    return group_copies(layout, origins + np.zeros((count, 2)), images, tubes, reach=0.2)


@pytest.mark.parametrize("box", [32, 45, 80])
def test_boxes_cut_between_the_pixels_find_each_other(box):
    offsets = np.random.default_rng(0).uniform(-0.15, 0.15, (60, 2))
    fields = noise(60, 2 * box)
    moved = [ndimage.fourier_shift(fft.fft2(a), -box * d[::-1]) for a, d in zip(fields, offsets, strict=True)]
    copies = 7 * fft.ifft2(moved).real + 100  # Their grey values differ too.
    unrelated = noise(200, 2 * box, seed=1)
    images = np.concatenate([fields, copies, unrelated])[:, :box, :box].astype("f4")
    pairs = find_pairs_sharing_keys(compute_landmark_keys(images))
    assert len(pairs) >= 59 and (pairs[:, 1] - pairs[:, 0] == 60).all()
    overlap, found = measure_overlaps(images[:120], images[60:180])
    assert list(np.flatnonzero(overlap)) == list(range(60))
    np.testing.assert_allclose(found[:60], offsets, atol=0.004)


def test_one_bright_view_in_different_noise_is_no_overlap():
    view = 5 * noise(1, 32, 2) * (compute_pixel_radii(32) < 10)
    assert not measure_overlaps(view + noise(20, 32), view + noise(20, 32, 1))[0].any()


def test_offsets_add_up_to_places():
    pairs = np.array([[1, 3], [3, 4], [1, 4], [0, 5]])
    offsets = np.array([[1, 0], [0, 2], [1, 2], [3, 3]])
    layout = fit_layout_to_offsets(6, pairs, offsets)
    assert list(layout.fields) == [0, 1, 2, 1, 1, 0]
    np.testing.assert_allclose(layout.places, [[0, 0], [0, 0], [0, 0], [1, 0], [1, 2], [3, 3]], atol=1e-12)


def test_coordinates_count_only_if_the_pixels_bear_them_out():
    steps = np.random.default_rng(0).normal(0, 50, (20, 2))
    everywhere = np.ones(20, bool)
    unit = np.array([1, -1]) / 300
    np.testing.assert_allclose(fit_coordinate_unit(steps, everywhere, steps * unit), unit)
    assert fit_coordinate_unit(steps, everywhere, steps[::-1] * unit) is None
    assert fit_coordinate_unit(steps, np.arange(20) < 5, steps * unit) is None


def test_groups_follow_centres_names_and_tubes():
    places = [(0, 0), (0, 0), (0.5, 0), (0.1, 0.1), (0.8, 0), (5, 5), (9, 9), (0, 0)]
    origins = np.zeros((8, 2))
    origins[4] = 0.3, 0  # Its molecule lies at (0.5, 0).
    copies = grouped(
        places,
        fields=[0, 1, 0, 0, 0, 0, 0, 1],
        images=[0, 1, 2, 3, 4, 5, 6, 1],
        tubes=[-1] * 5 + [7, 7, -1],
        origins=origins,
    )
    assert list(copies.groups) == [0, 1, 2, 0, 2, 5, 5, 1]


def test_a_jammed_field_is_neither_copies_nor_filaments():
    places = []
    for place in np.random.default_rng(0).uniform(0, 6, (1500, 2)):
        if all(np.hypot(*(place - other)) > 0.42 for other in places):
            places.append(place)
    copies = grouped(places)
    assert list(copies.groups) == list(range(len(places))) and not copies.is_segment.any()


def test_the_best_of_each_molecule_stays():
    places = [(0, 0), (0.08, 0), (0.16, 0), (3, 0), (3.3, 0), (6, 0), (6.05, 0), (6, 0)]
    copies = grouped(places, images=[0, 1, 2, 3, 4, 5, 6, 5], tubes=[-1] * 5 + [0] * 3)
    origins = np.zeros((8, 2))
    origins[3:5] = (-0.15, 0), (0.15, 0)  # These two distant picks were centred on one molecule.
    dropped = copies.find_doubles(origins, np.array([3, 2, 1, 1, 2, 1, 2, 1]), 0.1)
    assert list(np.flatnonzero(dropped)) == [1, 3, 7]


@pytest.mark.parametrize("one_name", [True, False])
def test_a_pile_on_one_spot_takes_little_memory(one_name):
    count = 4000
    rng = np.random.default_rng(0)
    places = np.r_[np.zeros((count, 2)), [(3, 0)]]
    scores = rng.random(count + 1)
    tracemalloc.start()
    copies = grouped(places, images=[0] * count + [1] if one_name else None)
    dropped = copies.find_doubles(rng.uniform(-0.03, 0.03, places.shape), scores, 0.1)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(copies.groups) == [0] * count + [count] and peak_bytes < 2000 * count
    assert list(np.flatnonzero(~dropped)) == [scores[:count].argmax(), count]


def dense_landmark_keys(image):
    """Yield the keys of one image, computed with plain NumPy. Positions are in steps of 1/32 px."""
    texture = overlaps._extract_textures(image[None])[0]
    weights = overlaps._tabulate_interpolation()
    search_weights = weights[224:801:16]  # These are the half pixels within 9 px of the centre.
    heights = np.abs(search_weights @ texture @ search_weights.T)
    peaks = (heights * (ndimage.maximum_filter(heights, 3) == heights))[1:-1, 1:-1]
    y, x = np.divmod(np.argsort(-peaks, axis=None)[:12], len(peaks))
    for place in np.rint(224 + 16 * overlaps._refine_peaks(heights[None], 0, y + 1, x + 1)).astype(int).T:
        along_y, along_x = weights[place[:, None] + np.arange(-6, 6) * 32 + 16]
        signs = along_y @ texture @ along_x.T > 0
        yield from (signs[grid::2, grid::2].ravel() @ (1 << np.arange(36)) for grid in range(2))


def test_the_compiled_keys_equal_the_dense_ones():
    images = np.random.default_rng(0).normal(size=(20, 48, 48)).astype(np.float32)
    wanted = [list(dense_landmark_keys(image)) for image in images]
    assert np.mean(overlaps.compute_landmark_keys(images) == wanted) > 0.99  # Rounding may flip a sign.
    assert not overlaps.compute_landmark_keys(0 * images).any()


@pytest.mark.parametrize("box", [20, 32, 45])
def test_the_texture_equals_that_by_fourier_transforms(box):
    images = noise(3, box) + 50
    wanted = standardize(fft.ifft2(fft.fft2(resample(images, 32)) * overlaps._make_band_pass()).real)
    np.testing.assert_allclose(overlaps._extract_textures(images), wanted, atol=1e-3)


def test_fields_searched_in_parts_give_the_pairs_of_a_dense_search(monkeypatch):
    monkeypatch.setattr(copies_module, "_PART_ROWS", 16)
    rng = np.random.default_rng(0)
    layout = Placement(np.append(rng.integers(-9, 9, 300), np.arange(10, 30)), rng.random((320, 2)))
    distances = np.linalg.norm(layout.places[:, None] - layout.places, axis=2)
    distances[(layout.fields[:, None] != layout.fields) | np.eye(320, dtype=bool)] = np.inf
    assert sorted(layout.find_pairs_within(0.2).tolist()) == np.argwhere(np.triu(distances < 0.2)).tolist()
    nearest = {frozenset([row, other]) for row, other in enumerate(distances[:300].argmin(axis=1))}
    assert set(map(frozenset, choose_near_pairs(layout, 10**4))) == nearest


@pytest.mark.parametrize("at_a_time", [7, 100, 10_000])
def test_shared_keys_are_found_however_the_sorting_is_cut(monkeypatch, at_a_time):
    monkeypatch.setattr(overlaps, "_SORT_BLOCK_KEYS", at_a_time)
    keys = np.random.default_rng(0).integers(3000, size=(200, 4))
    owners = [np.nonzero(keys == key)[0] for key in np.unique(keys)]
    chains = {(a, b) for rows in owners for a, b in pairwise(rows) if a != b}
    assert len(chains) > 50 and set(map(tuple, find_pairs_sharing_keys(keys))) == chains
