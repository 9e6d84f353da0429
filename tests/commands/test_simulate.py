"""`mfvdm simulate`, read back with starfile and mrcfile, and against RELION's projector."""

import itertools
import subprocess
from dataclasses import dataclass
from pathlib import Path

import molecules
import mrcfile
import numpy as np
import pytest
import starfile

from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.volume.projection import make_projector

ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]
ORIGINS = ["rlnOriginXAngst", "rlnOriginYAngst"]
MESSY = (
    "--ctf",
    "--shift",
    2,
    "--colored-noise",
    "--contrast-spread",
    0.2,
    "--junk",
    0.2,
    "--preferred",
    0.3,
)


@dataclass
class Simulated:
    folder: Path

    def __post_init__(self):
        self.images = mrcfile.read(self.folder / "particles.mrcs")
        tables = starfile.read(self.folder / "particles.star")
        self.optics = tables["optics"].iloc[0]
        self.rows = tables["particles"]
        self.frames = convert_euler_to_frames(self.rows[ANGLES].to_numpy())


@pytest.fixture
def molecule(tmp_path):
    return molecules.write_map(tmp_path / "molecule.mrc", molecules.asymmetric())


@pytest.fixture
def simulate(cli, molecule, tmp_path):
    numbers = itertools.count()

    def call(*options, maps=(molecule,), count=300):
        folder = tmp_path / f"out{next(numbers)}"
        cli("simulate", *maps, "-o", folder, "--count", count, *options)
        return Simulated(folder)

    return call


def correlations(a, b):
    return np.array([np.corrcoef(one.ravel(), other.ravel())[0, 1] for one, other in zip(a, b, strict=True)])


@pytest.mark.relion
@pytest.mark.parametrize("options", [(), ("--shift", 4), ("--ctf",), ("--ctf", "--shift", 4)])
def test_noise_free_images_are_relions(simulate, repository, options):
    sample = repository / "sample_data/molecule.mrc"
    made = simulate("--snr", "inf", *options, maps=[sample], count=12)
    command = ["relion_project", "--i", sample, "--ang", "particles.star", "--o", "relion"]
    command += ["--angpix", str(made.optics.rlnImagePixelSize), *(["--ctf"] if "--ctf" in options else [])]
    subprocess.run(command, cwd=made.folder, check=True, capture_output=True)
    assert correlations(made.images, mrcfile.read(made.folder / "relion.mrcs")).min() > 0.99


def test_the_molecule_sits_at_minus_its_origin(simulate):
    made = simulate("--snr", "inf", "--shift", 1.5, "--box", 49)
    places = np.indices((49, 49))[::-1] - 24
    centres_px = np.einsum("nyx,ayx->na", made.images, places) / made.images.sum(axis=(1, 2))[:, None]
    assert made.optics.rlnImagePixelSize == pytest.approx(molecules.WIDTH_ANGSTROM / 49)
    np.testing.assert_allclose(centres_px, -made.rows[ORIGINS] / made.optics.rlnImagePixelSize, atol=0.1)
    assert centres_px.std() == pytest.approx(1.5, rel=0.1)


def test_picks_count_from_one_and_hold_no_truth(simulate):
    made = simulate(*MESSY)
    picks = starfile.read(made.folder / "picks.star")["particles"]
    assert set(made.rows) - set(picks) == {*ANGLES, *ORIGINS, "mfvdmTrueJunk", "mfvdmTrueMap"}
    assert picks.equals(made.rows[list(picks)])
    assert list(picks.rlnImageName[[0, 299]]) == ["000001@particles.mrcs", "000300@particles.mrcs"]
    assert mrcfile.validate(made.folder / "particles.mrcs")


@pytest.mark.parametrize(
    "options", [(), ("--ctf", "--shift", 2, "--colored-noise", "--contrast-spread", 0.5)]
)
def test_the_snr_is_the_one_asked_for(simulate, options):
    noisy, clean, noise = (simulate("--snr", snr, *options, count=1000).images for snr in (0.1, "inf", 0))
    np.testing.assert_allclose(noisy, np.sqrt(0.1) * clean + noise, atol=1e-5)
    assert clean.var(axis=(1, 2)).mean() == pytest.approx(1, rel=0.05)
    assert noise.var() == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(("options", "low", "high"), [((), 0.95, 1.05), (("--colored-noise",), 2.5, 4)])
def test_only_coloured_noise_is_stronger_at_low_frequency(simulate, options, low, high):
    powers = (np.abs(np.fft.rfft2(simulate("--snr", 0, *options, count=1000).images)) ** 2).mean(axis=0)
    assert low < powers[1:3, 1:3].mean() / powers[10:16, 10:16].mean() < high


def test_dark_and_uneven_contrast_only_scale_the_particles(simulate):
    plain = simulate("--snr", "inf")
    changed = simulate("--snr", "inf", "--dark", "--contrast-spread", 0.3)
    assert plain.images.max() > -10 * plain.images.min()
    assert correlations(plain.images, changed.images).max() < -0.9999
    ratios = changed.images.std(axis=(1, 2)) / plain.images.std(axis=(1, 2))
    assert ratios.max() / ratios.min() == pytest.approx(1.3 / 0.7, rel=0.03)


def test_junk_is_marked_and_shows_no_molecule(simulate):
    plain = simulate("--snr", "inf")
    made = simulate("--snr", "inf", "--junk", 0.3)
    junk = made.rows.mfvdmTrueJunk.to_numpy(bool)
    assert junk.mean() == pytest.approx(0.3, abs=0.08)
    assert (made.rows.mfvdmTrueMap == ~junk).all()
    np.testing.assert_allclose(made.images[~junk], plain.images[~junk], atol=1e-3)
    dense = junk & made.images.any(axis=(1, 2))
    assert 0.4 < dense.sum() / junk.sum() < 0.8
    assert correlations(made.images[dense], plain.images[dense]).mean() < 0.5


def test_preferred_views_crowd_about_z(simulate):
    tilts = simulate("--preferred", 0.5, count=2000).rows.rlnAngleTilt
    uniform_share = (1 - np.cos(np.radians(35))) / 2
    assert (tilts < 35).mean() == pytest.approx(0.5 + 0.5 * uniform_share, abs=0.03)


def test_the_defocus_range_is_kept(simulate):
    rows = simulate("--defocus", 0.5, 0.8, count=2000).rows
    assert rows.rlnMicrographName.nunique() == 20
    assert rows.rlnDefocusV.min() > 4400 and rows.rlnDefocusU.max() < 8600
    assert (rows.rlnDefocusU > rows.rlnDefocusV).all()


def test_a_mixture_shows_each_map_at_its_own_scale(simulate, molecule, tmp_path):
    small = molecules.symmetric("C4", 24)
    made = simulate(
        "--snr", "inf", maps=[molecules.write_map(tmp_path / "c4.mrc", 1e-20 * small, 7.5), molecule]
    )
    for number, volume in enumerate([np.pad(small, 4), molecules.asymmetric()], 1):
        rows = made.rows.mfvdmTrueMap.to_numpy() == number
        assert rows.mean() == pytest.approx(0.5, abs=0.1)
        assert correlations(made.images[rows], make_projector(volume).images(made.frames[rows])).min() > 0.999
        assert made.images[rows].var(axis=(1, 2)).mean() == pytest.approx(1, rel=0.1)


def test_the_files_depend_on_the_seed_and_not_on_the_threads(simulate):
    calls = ("--threads", 1), ("--threads", 3), ("--seed", 1)
    one, three, other = (simulate(*MESSY, *options, count=4200) for options in calls)
    for name in ("particles.mrcs", "particles.star", "picks.star"):
        assert (one.folder / name).read_bytes() == (three.folder / name).read_bytes()
        assert (one.folder / name).read_bytes() != (other.folder / name).read_bytes()
    corners = one.images[:, 0, :].round(1)
    assert len(np.unique(corners, axis=0)) == 4200  # no batch repeats another's noise


def test_a_map_without_a_voxel_size_needs_one_only_for_a_ctf(cli, simulate, tmp_path):
    bare = molecules.write_map(tmp_path / "bare.mrc", molecules.asymmetric(), 0)
    assert "--voxel-size" in cli("simulate", bare, "-o", tmp_path / "a", "--count", 1).stderr
    assert "--voxel-size" in cli("simulate", bare, "-o", tmp_path / "b", "--ctf", status=1).stderr
    assert simulate("--ctf", "--voxel-size", 4, "--box", 16, maps=[bare]).optics.rlnImagePixelSize == 8


@pytest.mark.parametrize(
    "options",
    [
        ("--count", 0),
        ("--count", 10**12),
        ("--snr", -1),
        ("--snr", "nan"),
        ("--box", 100_000),
        ("--voxel-size", 0),
        ("--defocus", 3, 1),
        ("--defocus", 10_000, 30_000),
        ("--shift", 20),
        ("--junk", 15),
    ],
)
def test_a_wrong_option_is_named_and_leaves_nothing(cli, molecule, tmp_path, options):
    assert options[0] in cli("simulate", molecule, "-o", tmp_path / "out", *options, status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["flat.mrc", "stack.mrcs", "missing.mrc"])
def test_what_is_no_molecule_is_refused(cli, tmp_path, name):
    molecules.write_map(tmp_path / "flat.mrc", np.ones((16, 16, 16), np.float32))
    molecules.write_map(tmp_path / "stack.mrcs", molecules.asymmetric())
    assert name in cli("simulate", tmp_path / name, "-o", tmp_path / "out", status=1).stderr
    assert not (tmp_path / "out").exists()


def test_a_stack_too_large_for_the_disk_is_refused_at_once(cli, molecule, tmp_path):
    outcome = cli("simulate", molecule, "-o", tmp_path / "out", "--count", 10**7, "--box", 1024, status=1)
    assert "41,943.0 GB" in outcome.stderr and not (tmp_path / "out").exists()


def test_an_earlier_result_is_replaced_only_when_asked(cli, molecule, tmp_path):
    call = "simulate", molecule, "-o", tmp_path / "out", "--count"
    assert cli(*call, 2).stdout == f"{tmp_path / 'out/picks.star'}\n"
    assert "--overwrite" in cli(*call, 3, status=1).stderr
    assert len(Simulated(tmp_path / "out").images) == 2
    cli(*call, 3, "--overwrite")
    assert len(Simulated(tmp_path / "out").images) == 3


@pytest.mark.parametrize("name", ["clean70SRibosome_vol_65p.mrc", "EMD-3001.map", "emd_3197.map.gz"])
def test_public_maps_need_no_options(simulate, shared, name):
    images = simulate(maps=[shared / "data/public" / name], count=50).images
    assert images.var(axis=(1, 2)).mean() == pytest.approx(1.05, rel=0.03)
