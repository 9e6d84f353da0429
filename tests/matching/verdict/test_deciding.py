"""The border for keeping, on tables that are made by hand."""

import numpy as np
import pytest
from scipy import special

from mfvdm_cli.matching.verdict.deciding import make_assessment
from mfvdm_cli.matching.verdict.table import Measures


def assess(members, log_odds, presence_log_odds=30.0):
    measures = Measures(np.array(members, float), {}, {}, {"picks": np.log(sum(members))})
    return make_assessment(measures, np.array(log_odds, float), presence_log_odds)


@pytest.mark.parametrize(("molecules", "border"), [(1000, 0.3), (500, 0.3), (250, 0.23), (50, 0.14)])
def test_the_border_falls_where_molecules_are_scarce_as_the_docs_say(molecules, border):
    assessment = assess([molecules, 1000 - molecules], [20, -20])
    assert special.expit(assessment.border_log_odds) == pytest.approx(border, abs=0.005)


def test_a_set_that_is_unlikely_to_hold_a_molecule_keeps_nothing():
    assessment = assess([50, 950], [3, -5], presence_log_odds=-1.0)
    assert assessment.log_odds.tolist() == [-1, -5] and assessment.border_log_odds > -1
