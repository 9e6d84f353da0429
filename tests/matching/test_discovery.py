"""The search for new templates, on simulated picks of two molecules."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest
from molecules import asymmetric, symmetric
from planted_mixtures import BASIS, HeldSpectra, planted, random_mixture, views
from specimens import make_specimen

from mfvdm_cli import api
from mfvdm_cli.matching import discovery
from mfvdm_cli.matching.discovery import add_new_templates
from mfvdm_cli.matching.extend import extend, find_lost_centres
from mfvdm_cli.matching.junk import FEATURELESS, VARIABLE
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import SELDOM_REPEATED
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.schedule import Schedule
from mfvdm_cli.matching.train import train_coarse
from mfvdm_cli.matching.verdict.judging import judge_picks
from mfvdm_cli.parallel import serial_map
from mfvdm_cli.store.fits import load_saved_fit


@pytest.fixture(scope="module")
def condemned(tmp_path_factory):
    """A fit from a fifth of the picks, in which those of the second molecule share a template of junk."""
    volumes = [asymmetric(), symmetric("O", seed=2)]
    settings = {"snr": 0.5, "ctf": True, "shares": (0.75, 0.25)}
    specimen = make_specimen(tmp_path_factory.mktemp("rare"), volumes, count=1000, **settings)
    is_rare = specimen.maps == specimen.maps.max()
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(api.open_particles(specimen.picks), api.PrepareOptions(), runtime)
        fit = train_coarse(prepared, runtime)
        templates = np.where(is_rare[:, None], fit.count, fit.matches.templates).astype(np.int16)
        verdicts = np.append(fit.verdicts, VARIABLE).astype(np.int8)
        fit = replace(fit, matches=replace(fit.matches, templates=templates), verdicts=verdicts)
        yield prepared, fit.refitted(prepared, np.arange(0, 1000, 5), runtime), is_rare, runtime


@pytest.mark.parametrize("reason", [VARIABLE, FEATURELESS])
def test_a_molecule_that_was_taken_for_junk_gets_its_picks_back(condemned, reason):
    prepared, fit, is_rare, runtime = condemned
    fit = replace(fit, verdicts=np.append(fit.verdicts[:-1], reason).astype(np.int8))
    found = add_new_templates(prepared, fit, np.arange(1000), 200, runtime)
    assert np.mean(judge_picks(prepared, fit, runtime).scores[is_rare] > 0.5) == 0
    assert np.mean(judge_picks(prepared, found, runtime).scores[is_rare] > 0.5) > 0.71
    assert (found.verdicts[: fit.count - 1] == PARTICLE).all()


def test_a_verdict_that_saw_most_of_the_picks_stands(condemned):
    prepared, fit, is_rare, runtime = condemned
    found = add_new_templates(prepared, fit, np.arange(1000), 500, runtime)
    assert np.mean(found.matches.templates[is_rare, 0] == fit.count - 1) > 0.95


def test_the_search_runs_after_a_stream_has_trained_on_every_pick(condemned):
    prepared, fit, is_rare, runtime = condemned
    streamed = replace(fit, noise_exponent=SELDOM_REPEATED).refitted(prepared, np.arange(1000), runtime)
    found = add_new_templates(prepared, streamed, np.arange(1000), 200, runtime)
    assert np.mean(judge_picks(prepared, found, runtime).scores[is_rare] > 0.5) > 0.71
    assert found.make_learner(prepared, runtime).noise_exponent == SELDOM_REPEATED


def test_only_the_given_rows_change_their_template(condemned):
    prepared, fit, is_rare, runtime = condemned
    found = add_new_templates(prepared, fit, np.arange(60, 1000), 200, runtime)
    assert np.mean(judge_picks(prepared, found, runtime).scores[60:][is_rare[60:]] > 0.5) > 0.53
    np.testing.assert_array_equal(found.matches.templates[:60], fit.matches.templates[:60])


@pytest.mark.parametrize("seed", range(3))
def test_a_view_between_the_known_ones_is_told_from_another_molecule(seed):
    rng = np.random.default_rng(seed)
    own_views = views(seed, 76, energy=200)
    known = replace(random_mixture(60, 1), templates=own_views[:60])
    found = replace(
        random_mixture(20, 1), templates=np.vstack([own_views[60:], views(seed + 9, 4, energy=200)])
    )
    spectra, matches = planted(replace(found, shift_sigma_px=0), 1000, rng)
    picks_px = np.zeros((1000, 2), np.float32)
    learner = Learner(HeldSpectra(spectra), picks_px, np.arange(1000), BASIS, 20, Reach(9, 0), serial_map)
    is_known = discovery._find_known_views(known, learner, matches)
    # The known views are random, so they leave a few wide gaps.
    assert is_known[:16].mean() > 0.6
    assert not is_known[16:].any()


def test_picks_far_beyond_the_usual_scatter_are_centred_by_a_second_search(tmp_path, monkeypatch):
    # So few images make too few templates for a sharp posterior, however clear they are.
    monkeypatch.setattr("mfvdm_cli.matching.extend.posterior_is_broad", lambda _: False)
    specimen = make_specimen(tmp_path, [asymmetric()], count=700, snr=1, ctf=True, shift_px=1.5)
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(api.open_particles(specimen.picks), api.PrepareOptions(), runtime)
        graph = api.refine_particles(prepared, api.find_neighbors(prepared, runtime), runtime)
        fit = load_saved_fit(prepared, graph).refitted(prepared, np.arange(685), runtime)
        fresh = np.arange(685, 700)
        centres_px = fit.matches.origins_px[fresh]
        # The picks are moved to where the molecule lies 4.3 standard deviations from them.
        picks_px = prepared.picks_px.copy()
        picks_px[fresh] = centres_px + np.float32([4.3 * fit.mixture.shift_sigma_px, 0])
        moved = copy(prepared)
        vars(moved)["picks_px"] = picks_px
        unmatched = replace(fit, matches=fit.matches.with_rows(fresh, Matches.unknown(picks_px[fresh])))
        extended = extend(moved, unmatched, fresh, runtime)
        searched = find_lost_centres(moved, extended, np.arange(700), runtime)

    def share_centred(result):
        return np.mean(np.linalg.norm(result.matches.origins_px[fresh] - centres_px, axis=1) < 1)

    assert share_centred(extended) < 0.3
    assert share_centred(searched) > 0.85


def test_junk_that_varies_stays_junk_on_a_second_look(tmp_path, monkeypatch):
    specimen = make_specimen(tmp_path, [asymmetric()], count=1500, snr=0.5, ctf=True, debris=0.4)
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(api.open_particles(specimen.picks), api.PrepareOptions(), runtime)
        graph = api.refine_particles(prepared, api.find_neighbors(prepared, runtime), runtime)
        fit = load_saved_fit(prepared, graph).refitted(prepared, np.arange(1500), runtime)
        runtime.schedule = Schedule(rare_growth=1, rare_members=50)
        trials = []
        learn_afresh = discovery.learn_afresh
        monkeypatch.setattr(
            discovery, "learn_afresh", lambda *given: trials.append(1) or learn_afresh(*given)
        )
        again = add_new_templates(prepared, fit, np.arange(1500), 1500, runtime)
        is_dropped = judge_picks(prepared, fit, runtime).scores < 0.5
        stays_dropped = judge_picks(prepared, again, runtime).scores < 0.5
        assert trials
        assert np.mean(stays_dropped[is_dropped & specimen.junk]) > 0.8


def test_molecules_that_starved_templates_left_to_clutter_get_templates_again(condemned):
    prepared, fit, _, runtime = condemned
    kinds = np.where(np.arange(1000)[:, None] < 30, np.float32([1, 0, 0]), np.float32([0, 0, 1]))
    matches = replace(fit.matches, kinds=kinds, evidence=np.zeros(1000, np.float32))
    starved = replace(fit, matches=matches).refitted(prepared, np.arange(1000), runtime)
    found = add_new_templates(prepared, starved, np.arange(1000), 1000, runtime)
    assert np.mean(judge_picks(prepared, starved, runtime).scores > 0.5) < 0.05
    assert np.mean(judge_picks(prepared, found, runtime).scores > 0.5) > 0.6
