"""Which templates are taken for frost."""

from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import BASIS, HeldSpectra, planted, random_mixture, views

from mfvdm_cli.matching.frost import find_frost
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.parallel import serial_map


def ball(radius_px, energy, x_px=0):
    y, x = np.indices((BASIS.box, BASIS.box)) - BASIS.box // 2
    image = np.sqrt(np.maximum(radius_px**2 - (x - x_px) ** 2 - y**2, 0))
    values = BASIS.expand(BASIS.disc.transform(image[None]), np.zeros((1, 2)))
    return values * np.float32(np.sqrt(energy) / np.linalg.norm(values))


def frost_among(templates, last_contrast=1.0):
    rng = np.random.default_rng(0)
    picks_px = np.zeros((600, 2), np.float32)
    mixture = replace(random_mixture(len(templates), 1), templates=templates)
    contrasts = np.append(np.ones(len(templates) - 1), last_contrast).astype(np.float32)
    spectra, _ = planted(replace(mixture, templates=templates * contrasts[:, None]), 600, rng)
    learner = Learner(HeldSpectra(spectra), picks_px, np.arange(600), BASIS, 7, Reach(11, 4), serial_map)
    matches = learner.match(mixture, Matches.unknown(picks_px), np.inf, rng)
    return np.flatnonzero(find_frost(learner, mixture, matches, np.ones(BASIS.disc.ring_count))).tolist()


@pytest.mark.parametrize(("x_px", "contrast"), [(0, 1), (1.5, 1), (0, 1.4)])
def test_a_ball_is_frost_though_it_lies_off_centre_or_its_members_are_denser(x_px, contrast):
    assert frost_among(np.vstack([views(0, 6) + ball(7, 30), ball(5, 120, x_px)]), contrast) == [6]


@pytest.mark.parametrize("view_energy", [60, 6])
def test_a_ball_of_the_particles_size_may_hold_unknown_views(view_energy):
    assert frost_among(np.vstack([views(0, 6, view_energy) + ball(7, 30), ball(7, 30)])) == []


def test_a_dense_round_view_with_a_little_detail_is_no_frost():
    assert frost_among(views(0, 7, 40) + ball(6, 400)) == []
