"""Families, common lines and outlines, on projections whose objects are known."""

from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import BASIS, random_mixture, turned, views

from mfvdm_cli.imaging.fourier import compute_power, normalise_rows
from mfvdm_cli.matching.families import find_families, group_by_diffusion, measure_line_mismatches
from mfvdm_cli.matching.verdict.outlines import _average_along_contours, reduce_to_outlines
from mfvdm_cli.matching.verdict.pairs import compare_templates

Y, X = np.indices((BASIS.box, BASIS.box)) - BASIS.box // 2


def expanded(images):
    return BASIS.expand(BASIS.disc.transform(np.asarray(images)), np.zeros((len(images), 2)))


def mixture_of(templates):
    return replace(random_mixture(len(templates), 1), templates=templates.astype(np.complex64))


def projections(atoms, count, seed):
    frames = np.linalg.qr(np.random.default_rng(seed).normal(size=(count, 3, 3)))[0]
    x, y = (frames[:, :2] @ atoms.T).transpose(1, 0, 2)[:, :, None, None]
    return expanded(np.exp(-((X[..., None] - x) ** 2 + (Y[..., None] - y) ** 2) / 3).sum(axis=3))


@pytest.mark.parametrize("seed", range(3))
def test_diffusion_parts_two_rings_whose_far_sides_are_less_alike_than_the_rings(seed):
    rng = np.random.default_rng(seed)
    turns = np.exp(2j * np.pi * np.arange(80) / 40)
    points = np.column_stack([turns.real, turns.imag, np.repeat([0, 0.8], 40)]) + rng.normal(0, 0.02, (80, 3))
    distances = np.sum((points[:, None] - points) ** 2, axis=2) + np.diag(np.full(80, np.inf))
    labels = group_by_diffusion(distances)
    assert not set(labels[:40]) & set(labels[40:])


@pytest.mark.parametrize("seed", range(3))
def test_views_of_one_object_share_a_line_and_form_one_family(seed):
    rng = np.random.default_rng(seed)
    small = rng.normal(0, 2.2, (30, 3))
    ring = rng.normal(size=(30, 3))
    ring *= 7 / np.linalg.norm(ring, axis=1, keepdims=True)
    mixture = mixture_of(
        np.vstack([projections(atoms - atoms.mean(axis=0), 24, seed) for atoms in (small, ring)])
    )
    lines = measure_line_mismatches(mixture, 9, np.arange(48))
    assert max(np.median(lines[:24, :24]), np.median(lines[24:, 24:])) < 0.05 < np.median(lines[:24, 24:]) / 3
    labels = find_families(mixture, np.full(48, 50), 9).molecules
    assert len(set(labels[:24])) == len(set(labels[24:])) == 1 and labels[0] != labels[-1]
    for probabilities, molecule_count in ([0.9, 0.55], 2), ([0.9, 0.4], 1), ([0.3, 0.4], 1):
        families = find_families(mixture, np.full(48, 50), 9, np.repeat(probabilities, 24))
        assert set(families.molecules) == set(range(molecule_count))
        assert families.compositions[0] != families.compositions[-1]


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_object_with_one_view_is_a_family_unless_it_may_be_noise(seed):
    rng = np.random.default_rng(seed)
    common = rng.normal(0, 2.2, (30, 3))
    shell = rng.normal(size=(200, 3))
    shell *= 7 / np.linalg.norm(shell, axis=1, keepdims=True)
    templates = np.vstack([projections(common - common.mean(axis=0), 40, seed), projections(shell, 1, 0)])
    # Whitened and noisy, near views are as far apart as those of a real set.
    templates = normalise_rows(templates * (np.arange(len(BASIS.ring_shares)) @ BASIS.ring_shares))
    mixture = mixture_of(
        templates + 0.6 * normalise_rows(expanded(rng.normal(size=(41, BASIS.box, BASIS.box))))
    )
    for members, is_apart in (200, True), (5, False):
        labels = find_families(mixture, np.repeat([4000, members], [40, 1]), 9).molecules
        assert len(set(labels[:40])) == 1 and (labels[0] != labels[-1]) == is_apart


def test_along_straight_contours_the_kernel_is_a_triangular_filter():
    images = np.random.default_rng(0).normal(size=(1, 20, 20)).astype(np.float32)
    steps = 3
    out = np.empty_like(images)
    fields = np.stack([images, np.ones_like(images), 0 * images], axis=-1)
    _average_along_contours(
        fields, np.indices((20, 20), np.float32)[::-1].reshape(2, -1), steps, out.reshape(1, -1)
    )
    weights = 1 - np.abs(np.arange(-steps, steps + 1)) / (steps + 1)
    dense = np.array([np.convolve(row, weights / weights.sum(), "same") for row in images[0]])
    np.testing.assert_allclose(out[0, :-1, steps : -steps - 1], dense[:-1, steps : -steps - 1], atol=1e-5)


def test_an_outline_keeps_a_shell_of_any_shape_and_loses_a_molecules_detail():
    shells = expanded([np.exp(-((np.hypot(X / wide, Y * wide) - 6) ** 2) / 2) for wide in (1, 1.15, 1.3)])
    lost = [
        compute_power(templates - reduce_to_outlines(BASIS, templates, 9)).sum()
        / compute_power(templates).sum()
        for templates in (shells, views(0, 6))
    ]
    assert lost[0] < 0.03 and lost[1] > 3 * lost[0]


def test_shells_of_growing_size_match_when_resized_and_views_do_not():
    shells = expanded([np.exp(-((np.hypot(X / 1.2, Y) / size - 5) ** 2) / 2) for size in (0.85, 1.2)])
    templates = np.vstack([turned(shells, np.zeros(2, bool), np.array([0, 1])), views(1, 8)])
    pairs, mirror_correlations = compare_templates(mixture_of(templates), np.ones(BASIS.disc.ring_count), 9)
    assert pairs["resized_correlation"][0, 1] > 0.9 and pairs["detail_correlation"][0, 1] < 0.6
    gains = pairs["resized_correlation"] - pairs["detail_correlation"]
    assert gains[2:, 2:].max() < 0.25
    assert mirror_correlations[:2].min() > 0.97 and mirror_correlations[2:].max() < 0.9
