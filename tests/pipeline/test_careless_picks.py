"""Picks that lie far off, origins that are wrong, and a mask that junk would set."""

import molecules
import mrcfile
import numpy as np
import pytest
import starfile
from specimens import SEED_SHIFT, make_specimen, run_stages

from mfvdm_cli import api
from mfvdm_cli.matching.fit import Fit
from mfvdm_cli.matching.mask_size import suggest_radius_for_molecules_px
from mfvdm_cli.matching.train import train_coarse

ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scattered")
    return make_specimen(folder, [molecules.asymmetric()], count=900, snr=0.1, ctf=True, shift_px=2)


def prepare_with(specimen, name, origins_angstrom=0.0, options=None):
    """The picks' origins as they will be used, and the warnings."""
    tables = starfile.read(specimen.picks)
    tables["particles"][ORIGINS] = origins_angstrom
    starfile.write(tables, path := specimen.picks.with_name(f"{name}.star"))
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(api.open_particles(path), options or api.PrepareOptions(), runtime)
        return prepared.picks_px, " ".join(runtime.warnings)


def test_right_origins_are_used_in_silence(scattered):
    picks_px, warnings = prepare_with(
        scattered, "right", scattered.origins_px * scattered.pixel_size_angstrom
    )
    np.testing.assert_allclose(picks_px, scattered.origins_px, atol=1e-3)
    assert not warnings


@pytest.mark.parametrize("fault", ["of other rows", "with the wrong sign", "four times too long"])
def test_wrong_origins_are_left_unused_with_a_warning(scattered, fault):
    right = scattered.origins_px * scattered.pixel_size_angstrom
    wrong = {"of other rows": right[::-1], "with the wrong sign": -right, "four times too long": 4 * right}
    picks_px, warnings = prepare_with(scattered, "wrong", wrong[fault])
    assert not picks_px.any()
    assert "The origins in wrong.star centre the molecules worse" in warnings
    assert "centred on nothing" not in warnings


def test_origins_are_not_doubted_when_no_shift_is_allowed(scattered):
    options = api.PrepareOptions(max_shift_angstrom=0)
    picks_px, warnings = prepare_with(scattered, "firm", -scattered.origins_px * 4, options)
    assert picks_px.any() and not warnings


@pytest.mark.parametrize(("scatter_px", "warns"), [(3.2, False), (200, True)])
def test_only_picks_that_bear_no_relation_to_the_molecules_get_the_warning(tmp_path, scatter_px, warns):
    made = make_specimen(tmp_path, [molecules.asymmetric()], count=1500, snr=0.1)
    images = mrcfile.read(tmp_path / "particles.mrcs")
    shifts_px = np.random.default_rng(SEED_SHIFT).normal(0, scatter_px, (len(images), 2)).round().astype(int)
    moved = np.array([np.roll(image, shift, (0, 1)) for image, shift in zip(images, shifts_px, strict=True)])
    mrcfile.write(tmp_path / "particles.mrcs", moved, voxel_size=made.pixel_size_angstrom, overwrite=True)
    assert ("The likely cause is the coordinates" in prepare_with(made, "moved")[1]) == warns


def test_picks_on_a_molecules_end_join_the_centred_classes(tmp_path):
    """A quarter of the picks lie a fifth of the box along the long axis of a molecule with one view."""
    rng = np.random.default_rng(SEED_SHIFT)
    count = 1200
    box = 32
    beads = np.random.default_rng(0).uniform([-8, -4], [8, 4], (30, 2)) @ [1, 1j]
    is_far = rng.random(count) < 0.25
    turns = np.exp(2j * np.pi * rng.random(count))
    centres = turns * 6.4 * is_far + rng.normal(0, 1, (count, 2)) @ [1, 1j]
    y, x = np.indices((box, box)) - box // 2
    images = rng.normal(0, 2.0, (count, box, box))
    for bead in beads - beads.mean():
        images += np.exp(-(np.abs(x + 1j * y - (centres + bead * turns)[:, None, None]) ** 2) / 3)
    mrcfile.write(tmp_path / "picks.mrcs", images.astype(np.float32), voxel_size=1)
    _, refined, classes = run_stages(tmp_path / "picks.mrcs", classes=6)
    errors_px = np.abs(refined.origins_angstrom @ [1, 1j] + centres)
    assert np.mean(errors_px[is_far] < 1.5) > 0.9
    assert np.mean(classes.reliable[classes.labels][is_far]) > 0.78
    assert set(classes.families[classes.reliable]) == {1}


@pytest.mark.parametrize("first_radius_px", [7.0, 20.0])
def test_the_mask_follows_the_molecules_from_too_small_or_too_large(tmp_path, first_radius_px):
    volume = np.pad(molecules.symmetric("O"), 6)  # It reaches 10.6 px, and 2 px more with its beads' width.
    made = make_specimen(tmp_path, [volume], count=400, snr=0.5, shift_px=1)
    with api.Runtime(threads=1, quiet=True) as runtime:
        prepared = api.prepare(api.open_particles(made.picks), api.PrepareOptions(), runtime)
        coarse = train_coarse(prepared, runtime)
        parts = coarse.mixture, coarse.matches, coarse.training_rows, coarse.verdicts
        fit = Fit(*parts, first_radius_px, prepared.box)
        assert suggest_radius_for_molecules_px(prepared, fit, runtime) == pytest.approx(12.5, abs=2)
        assert suggest_radius_for_molecules_px(prepared, coarse, runtime) == coarse.radius_px
