"""The warning about template pickers, on planted picks and on likelihood ratios in closed form."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from particle_files import blob, noise, save_stack
from scipy import special

from mfvdm_cli.matching.picker_bias import check_picker_bias
from mfvdm_cli.matching.poses import Matches

TEMPLATES = 30
PICKS = 2000


def warning(products, strength):
    """For (n, TEMPLATES) products of picks with orthonormal templates, in noise of variance 1."""
    evidence = special.logsumexp(strength * products - strength**2 / 2, axis=1) - np.log(TEMPLATES)
    matches = replace(Matches.unknown(np.zeros((len(products), 2))), evidence=evidence)
    return check_picker_bias(SimpleNamespace(matches=matches))


@pytest.mark.parametrize("frost", [0, 0.05])
@pytest.mark.parametrize("places", [20, 100])
def test_the_best_matches_in_noise_are_blamed_on_the_picker(places, frost):
    products = np.random.default_rng(0).standard_normal((places * PICKS, TEMPLATES), np.float32)
    picks = products[np.argsort(products.max(axis=1))[-PICKS:]]
    strength = picks.max(axis=1).mean()
    picks[: int(frost * PICKS)] += 20
    assert "template picker" in warning(picks, strength)


@pytest.mark.parametrize("count", [50, PICKS])
@pytest.mark.parametrize("strength", [0, 2, 3, 4, 5, 10])
def test_molecules_of_any_strength_are_not(strength, count):
    products = np.random.default_rng(0).normal(size=(count, TEMPLATES))
    products[:, 0] += strength
    assert warning(products, strength) is None


def test_a_run_on_picked_noise_names_the_picker(cli, tmp_path):
    template = blob(16, 1, (2, 0), 1.5) + blob(16, 1, (-2, 1), 1.5)
    images = noise(60_000, 16)
    picks = images[np.argsort(np.tensordot(images, template - template.mean()))[-400:]]
    path = save_stack(tmp_path / "picks.mrcs", picks, 4)
    assert "template picker" in cli("run", path, "-o", tmp_path / "out", "--classes", 2).stderr
