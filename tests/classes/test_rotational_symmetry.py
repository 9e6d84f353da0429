"""The folds of views whose symmetry is planted."""

import numpy as np
from planted_maps import lumps, projected

from mfvdm_cli.classes.rotational_symmetry import find_symmetry_folds
from mfvdm_cli.imaging.geometry import draw_uniform_frames


def test_a_view_along_an_axis_has_its_fold_though_noisy_and_off_centre():
    folds = [2, 3, 4, 5, 6, 7]
    rng = np.random.default_rng(0)
    views = np.concatenate(
        [projected(lumps(n, 16, f"C{n}", 40), np.eye(3)[None], np.full((1, 2), 0.5), 48) for n in folds]
    )
    assert find_symmetry_folds(views + rng.normal(0, 0.1 * views.std(), views.shape), 16).tolist() == folds


def test_asymmetric_views_and_an_empty_class_have_none():
    views = projected(lumps(0, 16), draw_uniform_frames(30, np.random.default_rng(0)), np.zeros((30, 2)), 48)
    assert (find_symmetry_folds(np.concatenate([views, 0 * views[:1]]), 16) == 1).all()
