"""Random specimens, against closed forms and their own truth."""

import numpy as np
import pytest

from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.conditions import draw_conditions
from mfvdm_cli.simulation.population.junk import JUNK_KINDS, draw_junk_pieces
from mfvdm_cli.simulation.population.layout import add_projection, scatter_places
from mfvdm_cli.simulation.population.molecules import SHARES_BY_SHAPE, draw_molecule
from mfvdm_cli.simulation.population.motions import SHARES_BY_MOTION, draw_conformations
from mfvdm_cli.simulation.population.pickers import make_blob_template, pick_by_templates
from mfvdm_cli.simulation.population.solids import PROTEIN_DENSITY, draw_frame, make_ellipsoid


def small_molecule():
    return draw_molecule("complex", [], np.random.default_rng(1)).coarsened(8)


@pytest.mark.parametrize("seed", range(3))
def test_beads_are_shared_among_pixels_as_by_dense_triangles(seed):
    rng = np.random.default_rng(seed)
    body = Beads(rng.normal(0, 9, (50, 3)), rng.random(50))
    frame = draw_frame(rng)
    place_px = rng.uniform(0, 16, 2)
    projection = np.zeros((16, 16), np.float32)
    add_projection(body, frame, place_px, 2.0, projection)
    distances_px = ((body.positions @ frame[:2].T + place_px)[:, :, None] - np.arange(16) + 8) % 16 - 8
    x_shares, y_shares = np.maximum(1 - np.abs(distances_px), 0).transpose(1, 0, 2)
    np.testing.assert_allclose(projection, 2 * (y_shares.T * body.masses) @ x_shares, atol=1e-4)


def test_a_ball_has_the_mass_and_the_size_of_its_formula_even_when_coarsened():
    ball = make_ellipsoid(np.full(3, 40.0), 2.0)
    for body in ball, ball.coarsened(5):
        assert body.masses.sum() == pytest.approx(PROTEIN_DENSITY * 4 / 3 * np.pi * 40**3, rel=0.01)
        assert body.gyration_radius == pytest.approx(40 * np.sqrt(3 / 5), rel=0.01)


def test_places_keep_their_spacing_across_the_edge_too():
    places_px = scatter_places(200, 20, 3, np.random.default_rng(0))
    gaps_px = np.linalg.norm((places_px[:, None] - places_px + 100) % 200 - 100, axis=2)
    assert len(places_px) > 40 and gaps_px[~np.eye(len(places_px), dtype=bool)].min() > 20


@pytest.mark.parametrize("shape", sorted(set(SHARES_BY_SHAPE) - {"filament"}))
def test_every_shape_gives_unlike_centred_molecules_of_a_possible_size(shape):
    molecules = [draw_molecule(shape, [], np.random.default_rng(seed)) for seed in range(3)]
    assert len({round(molecule.masses.sum()) for molecule in molecules}) == 3
    for molecule in molecules:
        assert 15 < molecule.radius < 500
        np.testing.assert_allclose(molecule.positions, molecule.centred, atol=0.01)


@pytest.mark.parametrize("motion", SHARES_BY_MOTION)
def test_only_a_rigid_molecule_has_one_conformation_and_none_is_a_mere_fragment(motion):
    molecule = small_molecule()
    conformations = draw_conformations(molecule, motion, 8, np.random.default_rng(0))
    assert (len({body.gyration_radius for body in conformations}) == 1) == (motion == "rigid")
    assert min(body.masses.sum() for body in conformations) > 0.7 * molecule.masses.sum()


@pytest.mark.parametrize("kind", JUNK_KINDS)
def test_the_pieces_of_every_kind_of_junk_differ(kind):
    pieces = draw_junk_pieces(kind, small_molecule(), 12, 600, np.random.default_rng(0))
    moments = {piece.gyration_radius * piece.masses.sum() for piece in pieces}
    assert len(moments) > 0.9 * len(pieces) and min(moments) > 0


def test_the_blob_picker_finds_planted_blobs_in_noise():
    rng = np.random.default_rng(0)
    places_px = scatter_places(240, 50, 1, rng)
    micrograph = rng.normal(0, 15, (240, 240)).astype(np.float32)
    for place_px in places_px:
        add_projection(make_ellipsoid(np.full(3, 10.0), 1), np.eye(3), place_px, 30, micrograph)
    picks_px = pick_by_templates(micrograph, make_blob_template(20, 41), len(places_px), 20)
    gaps_px = np.linalg.norm((picks_px[:, None] - places_px + 120) % 240 - 120, axis=2)
    assert gaps_px.min(axis=0).max() < 3.5


def test_the_population_has_any_share_of_junk_and_sets_small_and_large():
    drawn = [draw_conditions(np.random.default_rng(seed)) for seed in range(300)]
    assert {0, 1} < {conditions.junk_share for conditions in drawn}
    counts = [conditions.count for conditions in drawn]
    assert min(counts) < 150 and max(counts) > 8000
    assert {conditions.picker for conditions in drawn} == {"careless", "blob", "template"}
