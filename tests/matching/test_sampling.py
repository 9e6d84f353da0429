"""The training sample."""

import numpy as np
import pytest

from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.sampling import find_misfits, sample_rows


@pytest.mark.parametrize("seed", range(5))
def test_a_sample_takes_all_of_a_group_of_copies_or_none(seed):
    rng = np.random.default_rng(seed)
    copies = rng.permutation(np.repeat(np.arange(2000), rng.geometric(0.4, 2000)))
    rows = sample_rows(copies, 1000)
    assert not np.isin(np.delete(copies, rows), copies[rows]).any()
    assert len(rows) == pytest.approx(1000, rel=0.15) and (np.diff(rows) > 0).all()


@pytest.mark.parametrize(
    "copies", [np.zeros(900, int), np.r_[np.arange(100), np.full(800, 55)], np.arange(40)]
)
def test_a_sample_is_never_far_too_small(copies):
    assert len(sample_rows(copies, 300)) >= min(150, len(copies))


def test_a_weak_pick_that_fits_is_no_misfit_and_a_strong_one_that_does_not_is():
    matches = Matches.certain(*np.zeros((3, 102)), np.zeros((102, 2)))
    matches.evidence[:] = 100
    matches.log_ratios[:] = 40
    matches.evidence[0] = 25
    matches.log_ratios[:2] = 10
    assert np.flatnonzero(find_misfits(matches, 40)).tolist() == [1]
