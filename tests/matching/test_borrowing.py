"""Templates that borrow from their like, on closed-form projections of Gaussian atoms."""

from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import BASIS, no_ctf, planted, random_mixture, turned, views

from mfvdm_cli.matching.borrowing import find_similar_templates, predict_from_neighbors
from mfvdm_cli.matching.mixture import fit_mixture
from mfvdm_cli.matching.statistics import sum_sufficient_statistics


def errors(templates, members):
    """(M,) squared errors of the plain fit and of the borrowing one, from about so many members each."""
    count = len(templates) * members
    mixture = replace(random_mixture(len(templates), 1), templates=templates)
    spectra, truth = planted(mixture, count, np.random.default_rng(0))
    truth.kinds[:] = 1, 0, 0
    sums = sum_sufficient_statistics(
        BASIS, len(templates), spectra, no_ctf(count), truth, np.zeros((count, 2))
    )
    fits = (fit_mixture(BASIS, sums, borrows).templates for borrows in (False, True))
    return [np.sum(abs(fit - templates) ** 2, axis=1) for fit in fits]


def test_the_likest_other_is_a_turned_copy_and_is_laid_on_the_template():
    first = views(0, 6)
    rng = np.random.default_rng(0)
    templates = np.vstack([first, turned(first, np.arange(6) < 3, rng.uniform(-3, 3, 6))]).astype("c8")
    others, mirrored, angles_rad = (
        part[:, 0] for part in find_similar_templates(templates, BASIS.frequencies, 3)
    )
    assert others.tolist() == [*range(6, 12), *range(6)]
    np.testing.assert_allclose(turned(templates[others], mirrored, angles_rad), templates, atol=0.02)


def test_a_prediction_holds_nothing_of_the_template_itself():
    """Or its noise would vouch for itself. Its length does not change who its like are."""
    templates = views(1, 30)
    scaled = templates * np.where(np.arange(30) == 0, 3, 1).astype(np.float32)[:, None]
    before, after = (
        predict_from_neighbors(BASIS, t, templates, np.ones(t.shape)) for t in (templates, scaled)
    )
    np.testing.assert_allclose(after[0], before[0], atol=0.01)
    assert np.abs(after[1:] - before[1:]).max() > 0.1


@pytest.mark.parametrize("seed", range(2))
def test_borrowing_is_worth_more_than_half_as_many_members_again(seed):
    templates = views(seed, 120)
    assert errors(templates, 10)[1].mean() < errors(templates, 16)[0].mean()


def test_another_molecule_is_not_drawn_towards_the_common_one():
    plain, borrowed = errors(np.vstack([views(0, 120), views(5, 3)]), 20)
    assert borrowed[-3:].mean() < 1.15 * plain[-3:].mean()


def test_unrelated_templates_lose_nothing():
    plain, borrowed = errors(random_mixture(40, 60).templates, 20)
    assert borrowed.mean() < 1.1 * plain.mean()


def test_a_lone_template_has_nothing_to_borrow():
    plain, borrowed = errors(views(0, 2)[:1], 200)
    assert borrowed == pytest.approx(plain, rel=0.1)


def test_a_few_templates_cover_groups_of_twins_and_take_their_shares():
    rng = np.random.default_rng(0)
    few = random_mixture(3, 50)
    groups = np.repeat([0, 1, 2], [12, 7, 1])
    twins = turned(few.templates[groups], rng.random(20) < 0.5, rng.uniform(-3, 3, 20)).astype(np.complex64)
    mixture = replace(few, templates=twins, template_shares=np.full(20, 0.05, np.float32))
    three, eight, everyone = (mixture.reduce_to(mixture.stand_ins(count)) for count in (3, 8, 20))
    np.testing.assert_array_equal(groups[mixture.stand_ins(3)], groups)
    np.testing.assert_allclose(three.template_shares, [0.6, 0.35, 0.05], rtol=1e-5)
    assert len(eight.templates) == 8 and eight.template_shares.min() > 0
    np.testing.assert_array_equal(everyone.templates, twins)
