"""`mfvdm simulate` with neighbours, false picks, doubles, unequal shares and filaments."""

import itertools

import molecules
import mrcfile
import numpy as np
import pytest
import starfile
from specimens import correlation, laid

from mfvdm_cli.imaging.fourier import compute_pixel_radii
from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.volume.projection import make_projector

BOX = 32
PIXEL_ANGSTROM = molecules.WIDTH_ANGSTROM / BOX
COORDINATES = ["rlnCoordinateX", "rlnCoordinateY"]
ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]
ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]


@pytest.fixture
def molecule(tmp_path):
    return molecules.write_map(tmp_path / "molecule.mrc", molecules.asymmetric())


@pytest.fixture
def simulate(cli, molecule, tmp_path):
    folders = (tmp_path / f"out{number}" for number in itertools.count())

    def call(*options, maps=(molecule,), count=200):
        folder = next(folders)
        cli("simulate", *maps, "-o", folder, "--count", count, *options)
        return mrcfile.read(folder / "particles.mrcs"), starfile.read(folder / "particles.star")["particles"]

    return call


def assert_overlaps_agree(images, rows):
    """Consecutive picks of one molecule hold the same pixels where their coordinates overlap."""
    seconds = np.flatnonzero((rows.mfvdmTrueMolecule.diff() == 0) & (rows.mfvdmTrueMolecule > 0))
    assert len(seconds) > 10
    for row in seconds:
        x, y = rows[COORDINATES].diff().to_numpy()[row].astype(int)
        inner = np.s_[abs(y) : BOX - abs(y), abs(x) : BOX - abs(x)]
        np.testing.assert_array_equal(np.roll(images[row], (y, x), (0, 1))[inner], images[row - 1][inner])
    return seconds


@pytest.mark.parametrize("options", [(), ("--ctf",)])
def test_a_scene_shows_the_molecule_that_a_lone_image_does(simulate, options):
    common = "--snr", "inf", "--shift", 1, "--contrast-spread", 0.3, "--dark", *options
    lone = simulate(*common)[0]
    (images, rows) = simulate(*common, "--ice", 0.3)
    ice = rows.mfvdmTrueJunk.to_numpy(bool)
    assert ice.mean() == pytest.approx(0.3, abs=0.08) and not images[ice].any()
    assert np.linalg.norm(images[~ice] - lone[~ice]) < 0.05 * np.linalg.norm(lone[~ice])


def test_neighbours_fill_the_rim_and_leave_the_molecule_alone(simulate):
    lone = simulate("--snr", "inf")[0]
    sparse, dense = (simulate("--snr", "inf", "--crowding", share)[0] - lone for share in (0.3, 0.9))
    energy = np.mean(dense**2, axis=0)
    radii = compute_pixel_radii(BOX)
    assert energy[radii < 6].mean() < 0.01 < 1 < energy[radii > 14].mean()
    assert np.sum(dense**2) / np.sum(sparse**2) == pytest.approx(3, rel=0.2)


def test_frost_is_round_and_of_any_size(simulate):
    images, rows = simulate("--snr", "inf", "--frost", 0.3, "--ice", 0.2, "--junk", 0.2, count=400)
    balls = images[rows.mfvdmTrueFrost == 1]
    assert len(balls) == pytest.approx(120, abs=25) and rows.mfvdmTrueJunk.mean() == pytest.approx(
        0.7, abs=0.07
    )
    np.testing.assert_allclose(balls, balls.swapaxes(1, 2), atol=1e-4)
    radii_px = np.sqrt((balls > 0).sum(axis=(1, 2)) / np.pi)
    assert radii_px.max() > 3 * radii_px.min()


def test_debris_is_marked_and_matches_neither_the_molecule_nor_other_debris(simulate):
    lone = simulate("--snr", "inf")[0]
    (images, rows) = simulate("--snr", "inf", "--debris", 0.4)
    junk = rows.mfvdmTrueJunk.to_numpy(bool)
    assert junk.mean() == pytest.approx(0.4, abs=0.08) and not rows.mfvdmTrueMap[junk].any()
    assert np.linalg.norm(images[~junk] - lone[~junk]) < 0.05 * np.linalg.norm(lone[~junk])
    # Every view of one object has the same mass.
    masses = images[junk].sum(axis=(1, 2)) / lone.sum(axis=(1, 2)).mean()
    assert 0.15 < masses.min() < 0.4 and 1.8 < masses.max() < 4
    assert np.mean(np.abs(masses - 1) < 0.05) < 0.2


def test_two_picks_of_a_molecule_share_its_noise_and_its_centre(simulate):
    images, rows = simulate(
        "--doubles", 0.25, "--ctf", "--shift", 1, "--crowding", 0.5, "--ice", 0.2, count=500
    )
    seconds = assert_overlaps_agree(images, rows)
    assert len(seconds) / (rows.mfvdmTrueMolecule.nunique() - 1) == pytest.approx(0.25, abs=0.06)
    centres_px = rows[COORDINATES].to_numpy() - rows[ORIGINS].to_numpy() / PIXEL_ANGSTROM
    np.testing.assert_allclose(centres_px[seconds], centres_px[seconds - 1], atol=1e-3)


def test_a_minor_species_has_its_share(simulate, molecule):
    _, rows = simulate("--shares", "9,1", maps=[molecule, molecule], count=1500)
    assert (rows.mfvdmTrueMap == 2).mean() == pytest.approx(0.1, abs=0.025)


def test_segments_are_projections_of_a_helix_built_in_three_dimensions(simulate, tmp_path):
    def beads(places_px, box):
        grid = np.indices((box,) * 3)[::-1].T - box // 2
        return sum(np.exp(-np.sum((grid - place) ** 2, axis=-1) / 3).T for place in places_px).astype("f4")

    subunit = molecules.write_map(tmp_path / "bead.mrc", beads([(5, 0, 0)], BOX))
    images, rows = simulate("--helix", 2 * PIXEL_ANGSTROM, 50, "--snr", "inf", "--shift", 1, maps=[subunit])
    steps = np.arange(-14, 15)
    turns = np.radians(50 * steps)
    helix = make_projector(beads(np.c_[5 * np.cos(turns), 5 * np.sin(turns), 2 * steps], 2 * BOX))
    for row in 0, 7, 13, 199:
        view = helix.images(convert_euler_to_frames(rows[ANGLES].to_numpy()[[row]]))[0]
        moved = laid(view, 0, -rows[ORIGINS].to_numpy()[row] / PIXEL_ANGSTROM)
        assert correlation(moved[BOX // 2 : -BOX // 2, BOX // 2 : -BOX // 2], images[row]) > 0.99
    assert images.var(axis=(1, 2)).mean() == pytest.approx(1, rel=0.1)


def test_filaments_have_tubes_and_priors_unless_they_are_withheld(simulate):
    images, rows = simulate("--helix", 30, -166.7, "--ctf")
    assert_overlaps_agree(images, rows)
    tubes = rows.groupby(["rlnMicrographName", "rlnHelicalTubeID"]).mfvdmTrueMolecule
    assert len(tubes) == 20 and (tubes.nunique() == 1).all()
    cosines = np.cos(np.radians(rows.rlnAnglePsiPrior - rows.rlnAnglePsi))
    assert np.abs(cosines).min() > 0.98 and cosines.min() < 0 < cosines.max()
    same, bare = simulate("--helix", 30, -166.7, "--ctf", "--no-helical-priors")
    np.testing.assert_array_equal(same, images)
    assert not [label for label in bare if "Helical" in label or "Prior" in label]


@pytest.mark.parametrize(
    "options",
    [
        ("--shares", "1,2"),
        ("--shares", "a"),
        ("--shares", "0"),
        ("--crowding", 2),
        ("--frost", 0.6, "--ice", 0.6),
        ("--debris", 0.6, "--ice", 0.6),
        ("--doubles", -1),
        ("--helix", 0, 30),
        ("--helix", 500, 30),
        ("--crowding", 0.5, "--helix", 30, 30),
        ("--no-helical-priors",),
    ],
)
def test_a_wrong_scene_is_refused_by_name(cli, molecule, tmp_path, options):
    assert options[0] in cli("simulate", molecule, "-o", tmp_path / "out", *options, status=2).stderr
    assert not (tmp_path / "out").exists()
