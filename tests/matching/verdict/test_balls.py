"""How like a solid ball templates are measured to be."""

from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import BASIS, HeldSpectra, planted, random_mixture, views

from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.verdict.balls import compare_with_balls
from mfvdm_cli.parallel import serial_map


def ball(radius_px, energy, x_px=0):
    y, x = np.indices((BASIS.box, BASIS.box)) - BASIS.box // 2
    image = np.sqrt(np.maximum(radius_px**2 - (x - x_px) ** 2 - y**2, 0))
    values = BASIS.expand(BASIS.disc.transform(image[None]), np.zeros((1, 2)))
    return values * np.float32(np.sqrt(energy) / np.linalg.norm(values))


def measure_losses_nats(templates, last_contrast=1.0):
    rng = np.random.default_rng(0)
    picks_px = np.zeros((600, 2), np.float32)
    mixture = replace(random_mixture(len(templates), 1), templates=templates)
    contrasts = np.append(np.ones(len(templates) - 1), last_contrast).astype(np.float32)
    spectra, _ = planted(replace(mixture, templates=templates * contrasts[:, None]), 600, rng)
    learner = Learner(HeldSpectra(spectra), picks_px, np.arange(600), BASIS, 7, Reach(11, 4), serial_map)
    matches = learner.match(mixture, Matches.unknown(picks_px), np.inf, rng)
    columns = compare_with_balls(learner, mixture, matches, np.ones(BASIS.disc.ring_count))
    return 2 * np.sinh(columns["loss_as_ball"])


@pytest.mark.parametrize(("x_px", "contrast"), [(0, 1), (1.5, 1), (0, 1.4)])
def test_a_ball_loses_little_though_it_lies_off_centre_or_its_members_are_denser(x_px, contrast):
    losses_nats = measure_losses_nats(np.vstack([views(0, 6) + ball(7, 30), ball(5, 120, x_px)]), contrast)
    assert losses_nats[6] < 5 and losses_nats[:6].min() > 10


def test_a_dense_round_view_loses_about_the_energy_of_its_detail():
    # A pattern of energy E is worth E / 2 nats, less about 5 for finding its template, mirror and angle.
    assert 10 < np.median(measure_losses_nats(views(0, 7, 40) + ball(6, 400))) < 22
