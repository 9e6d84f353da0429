"""Which groups of picks differ and which micrographs are bad, on drawn picks whose truth is known."""

import numpy as np
import pytest
from scipy import stats

from mfvdm_cli.classes.shares import compare_group_shares, find_significant
from mfvdm_cli.classes.yields import Yields, sort_into_even_bins

EVEN = np.full(20, 0.05)


def differences(shares_by_group, micrographs, picks, rng, likeness=1e6):
    """Each micrograph draws its own shares around its group's, the further off the less the `likeness`."""
    categories = [
        rng.choice(len(shares), picks, p=rng.dirichlet(likeness * shares + 1e-9))
        for shares in shares_by_group
        for _ in range(micrographs)
    ]
    numbers = np.arange(len(categories)).repeat(picks)
    return compare_group_shares(np.concatenate(categories), 20, numbers // micrographs, numbers).differences


@pytest.mark.parametrize("micrographs", [1, 2, 30])
def test_views_that_one_grid_lacks_are_found(micrographs):
    lacking = np.where(np.arange(20) < 2, 0, 1 / 18)
    found = differences([EVEN, lacking], micrographs, 1500 // micrographs, np.random.default_rng(0))
    np.testing.assert_array_equal(found, np.outer([1, -1], np.arange(20) < 2))


@pytest.mark.parametrize(("micrographs", "picks", "likeness"), [(4, 300, 30), (20, 100, 10), (10, 5, 1e6)])
def test_like_grids_do_not_differ_however_much_their_micrographs_do(micrographs, picks, likeness):
    rng = np.random.default_rng(0)
    assert sum(differences([EVEN] * 3, micrographs, picks, rng, likeness).any() for _ in range(50)) <= 3


def test_a_certain_difference_that_is_small_is_not_pointed_out():
    tilted = EVEN * np.tile([1.2, 0.8], 10)
    assert not differences([EVEN, tilted], 20, 5000, np.random.default_rng(0)).any()


def test_discoveries_are_those_of_scipy():
    p_values = np.random.default_rng(0).uniform(size=(10, 30)) ** 4
    expected = stats.false_discovery_control(p_values.ravel()) <= 0.01
    assert 0 < expected.sum() < 300 and (find_significant(p_values).ravel() == expected).all()


def test_a_bad_micrograph_yields_far_less_and_has_picks_enough_to_tell():
    kept, picks = np.array([(80, 100)] * 50 + [(30, 100), (0, 1), (3, 6), (7000, 10_000), (0, 12)]).T
    is_kept = np.concatenate([np.arange(total) < good for good, total in zip(kept, picks, strict=True)])
    yields = Yields(np.arange(55).repeat(picks), is_kept, None)
    assert list(np.flatnonzero(yields.bad)) == [50, 54]


@pytest.mark.parametrize("is_kept", [True, False])
@pytest.mark.parametrize("micrographs", [1, 5])
def test_no_micrograph_is_bad_where_all_are_alike(is_kept, micrographs):
    assert not Yields(np.arange(100) % micrographs, np.full(100, is_kept), None).bad.any()


def test_bins_are_equally_full_and_keep_equal_values_together():
    np.testing.assert_array_equal(sort_into_even_bins(-np.arange(300.0), 3), np.repeat([2, 1, 0], 100))
    np.testing.assert_array_equal(
        sort_into_even_bins(np.repeat([5.0, 9.0], [290, 10]), 8), np.repeat([0, 1], [290, 10])
    )
