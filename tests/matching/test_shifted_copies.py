"""Shifted copies and neighbours, on templates that are drawn from beads."""

from dataclasses import replace

import numpy as np
import pytest
from planted_mixtures import planted, random_mixture

from mfvdm_cli.imaging.mass import compute_pixel_positions
from mfvdm_cli.matching.origin_search import Reach
from mfvdm_cli.matching.poses import Matches
from mfvdm_cli.matching.recentring import measure_drift
from mfvdm_cli.matching.shifted_copies import find_shifted_copies
from mfvdm_cli.matching.template_masses import TemplateMasses
from mfvdm_cli.steerable.basis import build_fourier_bessel_basis

RADIUS_PX = 12.0
BASIS = build_fourier_bessel_basis(40, RADIUS_PX + 2, 14)
MASSES = TemplateMasses(np.ones(BASIS.disc.ring_count), RADIUS_PX)


def beads(seed, length_px=9, width_px=5):
    """A lumpy oblong, as complex places around its centre of mass."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-length_px, length_px, 40) + 1j * rng.uniform(-width_px, width_px, 40)
    return places - places.mean()


def mixture_of(*molecules):
    distances = [np.abs(compute_pixel_positions(BASIS.box)[..., None] - places) for places in molecules]
    images = np.array([np.exp(-(one**2) / 3).sum(axis=2) for one in distances])
    templates = BASIS.expand(BASIS.disc.transform(images), np.zeros((len(images), 2)))
    ones = np.ones(templates.shape[1], np.float32)
    return replace(random_mixture(len(images), 1), basis=BASIS, templates=templates, residual_variances=ones)


@pytest.mark.parametrize("seed", range(4))
def test_a_copy_is_found_with_its_shift_at_any_turn_and_mirror(seed):
    rng = np.random.default_rng(seed)
    original = beads(seed)
    offset_px = 5.5 * np.exp(2j * np.pi * rng.random())
    turned = (original.conj() if seed % 2 else original) * np.exp(2j * np.pi * rng.random())
    mixture = mixture_of(original, 0.9 * beads(seed + 10), turned + offset_px)
    copies = find_shifted_copies(mixture, np.array([300.0, 100, 50]), RADIUS_PX)
    assert copies.templates.tolist() == [2]
    assert abs(copies.offsets_px[0] - offset_px) < 0.7


def test_a_molecule_is_no_copy_of_a_commoner_part_of_it():
    disc = beads(0, width_px=2)
    channel = np.concatenate([disc, 0.4 * beads(1)[:14] + 5j]) - 4j
    assert not len(find_shifted_copies(mixture_of(disc, channel), np.array([300.0, 50]), RADIUS_PX).templates)
    moved_disc = find_shifted_copies(mixture_of(disc, disc - 4j), np.array([300.0, 50]), RADIUS_PX)
    assert moved_disc.templates.tolist() == [1]


@pytest.mark.parametrize("seed", [1, 2])
def test_a_copy_that_is_known_to_be_cut_is_found_although_it_resembles_its_original_less(seed):
    original = beads(seed, length_px=10, width_px=2)
    near_end = original[original.real < -3.5] + 3.5 + 9j
    mixture = mixture_of(original, near_end)
    members = np.array([300.0, 50])
    assert not len(find_shifted_copies(mixture, members, RADIUS_PX).templates)
    cut_shares = np.array([0, 9 / (2 * RADIUS_PX)])
    assert find_shifted_copies(mixture, members, RADIUS_PX, cut_shares=cut_shares).templates.tolist() == [1]


def test_only_an_allowed_template_is_an_original():
    mixture = mixture_of(beads(0), beads(0) + 6)
    members = np.array([300.0, 50])
    assert len(find_shifted_copies(mixture, members, RADIUS_PX, np.array([True, True])).templates) == 1
    assert len(find_shifted_copies(mixture, members, RADIUS_PX, np.array([False, True])).templates) == 0


def test_the_centre_of_mass_is_that_of_the_beads():
    offsets_px = np.array([0, 2 - 1j, -1.5j])
    centres_px, _ = MASSES.find_centres_px(mixture_of(*(beads(0, 7) + offset for offset in offsets_px)))
    np.testing.assert_allclose(centres_px, offsets_px, atol=0.5)


@pytest.mark.parametrize(("scatter_px", "low_px", "high_px"), [(0.8, 0, 0.6), (4.0, 2.5, 3.5)])
def test_a_stray_centre_of_mass_moves_a_template_only_if_the_picks_scatter_widely(
    scatter_px, low_px, high_px
):
    mixture = replace(mixture_of(beads(0, 6, 3) + 3), shift_sigma_px=scatter_px)
    # The origins are spread evenly around the picks, so these say that the template is centred.
    origins_px = scatter_px * np.tile([[1.0, 1], [1, -1], [-1, 1], [-1, -1]], (10, 1))
    matches = Matches.certain(np.zeros(40, int), np.zeros(40, bool), np.zeros(40), origins_px)
    drift = measure_drift(matches, mixture, np.zeros((40, 2)), Reach(RADIUS_PX, 8), masses=MASSES)
    assert low_px <= abs(drift.offsets[0]) < high_px


def test_a_neighbour_that_the_mask_cuts_is_erased():
    molecule = beads(0, width_px=3)
    alone = mixture_of(molecule)
    crowded = mixture_of(np.concatenate([molecule, molecule + 13j]))
    before = np.linalg.norm(crowded.templates - alone.templates)
    assert before > 0.3 * np.linalg.norm(alone.templates)
    assert (
        np.linalg.norm(MASSES.find_neighbours(crowded).erase_from(crowded).templates - alone.templates)
        < 0.25 * before
    )


@pytest.mark.parametrize(
    "molecule",
    [
        np.concatenate([beads(0, 6, 1.5) + 6j, beads(0, 6, 1.5)[:30] - 6j]),
        np.concatenate([beads(0, 2, 2), 12 * np.exp(2j * np.pi * np.arange(60) / 60), beads(1, 2, 2)]),
    ],
    ids=["a dimer with a gap", "a shell around a heavier core"],
)
def test_the_separate_parts_of_one_molecule_stay(molecule):
    mixture = mixture_of(molecule)
    np.testing.assert_array_equal(
        MASSES.find_neighbours(mixture).erase_from(mixture).templates, mixture.templates
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_slightly_shifted_template_is_a_copy_only_if_little_room_is_given(seed):
    mixture = mixture_of(beads(seed), beads(seed) + 1.7j)
    mixture.templates[1] *= 0.9
    assert find_shifted_copies(mixture, np.array([300.0, 50]), RADIUS_PX).templates.tolist() == []
    found = find_shifted_copies(mixture, np.array([300.0, 50]), RADIUS_PX, no_shift_radii=0.05)
    assert found.templates.tolist() == [1]


@pytest.mark.parametrize("seed", range(3))
def test_templates_of_a_filament_that_lie_on_each_other_stay_so_wherever_they_were_picked(seed):
    rng = np.random.default_rng(seed)
    filament = np.concatenate([beads(seed) + 18 * turn for turn in (-1, 0, 1)])
    mixture = replace(mixture_of(*[filament] * 8), shift_sigma_px=5.0)
    matches = planted(random_mixture(8, 1), 64, rng)[1]
    # Each template's members were picked around another place on the axis.
    slides = rng.normal(0, 2, 8)[matches.templates] * np.exp(1j * matches.angles_rad)
    origins_px = np.stack([slides.real, slides.imag], axis=-1)
    matches = replace(matches, pose_origins_px=origins_px, origins_px=origins_px[:, 0])
    offsets_px = measure_drift(matches, mixture, np.zeros((64, 2)), Reach(RADIUS_PX, 8)).offsets
    assert np.std(offsets_px) < 0.05
