"""Learning templates: the statistics, the folds and the search."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import BASIS, HeldSpectra, no_ctf, planted, random_mixture, turned

from mfvdm_cli.matching import em
from mfvdm_cli.matching.em import run_em, run_pass
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.origin_search import OriginSearch, Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.recentring import Drift, measure_drift
from mfvdm_cli.matching.schedule import SearchPolicy
from mfvdm_cli.matching.seeding import Split, deal_at_random, plan_rebalancing, split_matches, split_sums
from mfvdm_cli.matching.statistics import sum_sufficient_statistics
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.steerable.clustering import compute_squared_distances

REACH = Reach(10, 5)


def learner_of(spectra, count, copies=None):
    copies = np.arange(len(spectra)) if copies is None else copies
    return Learner(
        HeldSpectra(spectra), np.zeros((len(spectra), 2), np.float32), copies, BASIS, count, REACH, serial_map
    )


def test_the_statistics_are_the_plain_weighted_sums():
    rng = np.random.default_rng(0)
    spectra, matches = planted(random_mixture(3, 50), 15, rng)
    shape = matches.weights.shape
    matches = replace(
        matches,
        templates=rng.integers(3, size=shape),
        mirrored=rng.random(shape) < 0.5,
        angles_rad=rng.uniform(-3, 3, shape),
        pose_origins_px=rng.integers(-2, 3, (*shape, 2)).astype(np.float32),
        contrasts=rng.uniform(0.5, 1.5, shape),
        weights=rng.dirichlet(np.full(shape[1], 30), 15),
    )
    sums = sum_sufficient_statistics(BASIS, 3, spectra, no_ctf(15), matches, np.zeros((15, 2)))
    images = np.zeros_like(sums.images)
    gains = np.zeros(3)
    for place in np.ndindex(shape):
        centred = BASIS.expand(spectra[place[0], None], matches.pose_origins_px[place][None])[0]
        back = turned(
            turned(centred, mirrored=False, angles_rad=-matches.angles_rad[place]), matches.mirrored[place], 0
        )
        images[matches.templates[place]] += matches.votes[place] * matches.contrasts[place] * back
        gains[matches.templates[place]] += matches.votes[place] * matches.contrasts[place] ** 2
    np.testing.assert_allclose(sums.images, images, atol=1e-3)
    np.testing.assert_allclose(sums.gains[:, 0], gains, rtol=1e-4)


@pytest.mark.parametrize("changed", [0, 1, 2])
def test_no_image_and_no_copy_of_it_is_in_the_templates_that_it_is_matched_to(monkeypatch, changed):
    """Rows 0 to 2 are copies. Changing any of them must leave their templates as they are, to the bit."""
    spectra, truth = planted(random_mixture(2, 50), 120, np.random.default_rng(0))

    def templates_by_row(values):
        seen = {}

        class Watched(OriginSearch):
            def match_and_expand(self, batch, *rest):
                seen.update(
                    dict.fromkeys(np.flatnonzero(np.isin(values[:, 1], batch[:, 1])), self.mixture.templates)
                )
                return super().match_and_expand(batch, *rest)

        monkeypatch.setattr(em, "OriginSearch", Watched)
        learner = learner_of(values, 2, copies=np.arange(120) // 3)
        run_pass(learner, learner.model(truth, BASIS.band), truth, np.random.default_rng(0), np.inf)
        return seen

    before = templates_by_row(spectra)
    after = templates_by_row(
        spectra * np.where(np.arange(120) == changed, 1.5, 1).astype(np.float32)[:, None]
    )
    assert [np.array_equal(before[row], after[row]) for row in range(5)] == [True, True, True, False, False]


def test_each_fold_is_held_out_of_its_own_mixture():
    spectra, truth = planted(random_mixture(2, 50), 120, np.random.default_rng(0))
    model = learner_of(spectra, 2).model(truth, BASIS.band)
    for fold in range(4):
        for memory in None, 2, 3:
            spoilt = replace(
                model,
                folds=[part + part if place == fold else part for place, part in enumerate(model.folds)],
            )
            np.testing.assert_array_equal(
                spoilt.make_mixture(fold, memory).templates, model.make_mixture(fold, memory).templates
            )
        assert not np.array_equal(spoilt.make_mixture().templates, model.make_mixture().templates)


def test_a_pass_changes_neither_the_model_nor_the_matches_that_it_is_given():
    spectra, truth = planted(random_mixture(2, 50), 120, np.random.default_rng(0))
    learner = learner_of(spectra, 2)
    model = learner.model(truth, BASIS.band)
    before = copy.deepcopy([vars(part) for part in (truth, *model.folds)])
    renewed, _ = run_pass(learner, model, truth, np.random.default_rng(0), np.inf)
    np.testing.assert_equal([vars(part) for part in (truth, *model.folds)], before)
    assert not np.array_equal(renewed.folds[0].images, model.folds[0].images)


def test_faint_templates_are_found_from_a_random_start():
    rng = np.random.default_rng(0)
    mixture = random_mixture(4, 40)
    learner = learner_of(planted(mixture, 1600, rng)[0], 8)
    start = deal_at_random(8, learner.picks_px, None, rng)
    learnt = run_em(learner, learner.model(start, BASIS.band), start, SearchPolicy(15, 3, 1.5), rng)
    found = learner.model(learnt.matches, learnt.band).make_mixture()
    distances = compute_squared_distances(
        np.vstack([mixture.templates, found.templates]), BASIS.frequencies, mirrors=True
    )
    assert distances[:4, 4:].min(axis=1).max() < 0.15 * 40
    assert found.shift_sigma_px == pytest.approx(1, abs=0.15) and learnt.evidence[-1] > learnt.evidence[0] + 2


def test_pure_noise_gives_no_evidence_however_often_it_is_repeated():
    rng = np.random.default_rng(0)
    learner = learner_of(
        np.repeat(planted(random_mixture(1, 0), 150, rng)[0], 4, axis=0), 16, np.arange(600) // 4
    )
    start = deal_at_random(16, learner.picks_px, None, rng)
    learnt = run_em(learner, learner.model(start, BASIS.band), start, SearchPolicy(8, 3, 1.5), rng)
    assert learnt.evidence.max() < 0.1


def test_templates_that_slid_with_their_members_are_put_back():
    rng = np.random.default_rng(0)
    mixture = random_mixture(3, 100)
    truth = planted(mixture, 3000, rng)[1]
    slides = np.array([2 + 1j, -1j, 0.5])[truth.templates]
    slides = np.where(truth.mirrored, slides.conj(), slides) * np.exp(1j * truth.angles_rad)
    moved_px = truth.pose_origins_px + np.stack([slides.real, slides.imag], axis=-1)
    slid = replace(truth, pose_origins_px=moved_px, origins_px=moved_px[:, 0])
    undone = measure_drift(slid, mixture, np.zeros((3000, 2)), REACH).undone(slid)
    assert np.abs(undone.origins_px - truth.origins_px).max() < 0.15


def test_moving_the_sums_equals_summing_the_moved_images():
    spectra, truth = planted(random_mixture(3, 100), 300, np.random.default_rng(0))
    drift = Drift(np.array([0.4 + 0.2j, -0.3j, 0]), 1.1)
    before, after = (
        sum_sufficient_statistics(BASIS, 3, spectra, no_ctf(300), matches, np.zeros((300, 2)))
        for matches in (truth, drift.undone(truth))
    )
    moved = drift.undone_in(BASIS, before)
    assert np.linalg.norm(moved.images - after.images) < 0.2 * np.linalg.norm(
        before.images / 1.1 - after.images
    )
    np.testing.assert_allclose(moved.gains, after.gains, rtol=1e-4)


def test_twins_share_their_parents_sums_and_differ_in_their_folds():
    spectra, truth = planted(random_mixture(3, 100), 600, np.random.default_rng(0))
    folds = learner_of(spectra, 3).model(truth, BASIS.band).folds
    split = split_sums(folds, [Split(0, 2)], np.random.default_rng(0))
    for before, after in zip(folds, split, strict=True):
        np.testing.assert_allclose(after.images[0] + after.images[2], before.images[0], atol=1e-3)
        np.testing.assert_array_equal(after.images[1], before.images[1])
    shares = [after.members[2] / before.members[0] for before, after in zip(folds, split, strict=True)]
    np.testing.assert_allclose(sorted(shares), [0, 0, 1, 1], atol=0.06)


def test_an_unused_template_takes_half_of_the_largest_and_a_rare_view_keeps_its_own():
    labels = np.repeat([0, 1, 2], [600, 200, 45])
    matches = Matches.certain(labels, labels < 0, 0 * labels, np.zeros((len(labels), 2)))
    matches.kinds[:] = 1, 0, 0
    members = split_matches(matches, plan_rebalancing(matches, np.ones(4)), np.random.default_rng(0)).members(
        4
    )
    np.testing.assert_allclose(members, [300, 200, 45, 300], rtol=0.12)


def test_faint_templates_fit_fresh_images_better_for_being_unsharpened(monkeypatch):
    def evidence():
        rng = np.random.default_rng(0)
        spectra, truth = planted(random_mixture(4, 22), 2400, rng)
        learner = replace(learner_of(spectra, 4), reach=Reach(24, 4))
        taught = learner.select(np.arange(400))
        fresh = learner.select(np.arange(400, 2400))
        matches = truth[:400]
        for _ in range(6):
            matches = run_pass(taught, taught.model(matches, BASIS.band), matches, rng, np.inf)[1]
        mixture = taught.model(matches, BASIS.band).make_mixture()
        return fresh.match(mixture, Matches.unknown(fresh.picks_px), np.inf, rng).evidence.mean()

    blurred = evidence()
    monkeypatch.setattr("mfvdm_cli.matching.mixture._BLUR_IN_ORIGIN_VARIANCES", 0)
    assert blurred > evidence() + 0.3
