"""The files of a reconstruction, as mfvdm and RELION read them."""

import io
import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import all_images, save_stack
from planted_maps import BOX, PIXEL_SIZE, SIZE, SPECIES, drawn, noisy, planted_reconstruction, save_classified
from planted_poses import COUNT, planted, planted_images

from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.files.relion.initial_model import list_initial_model_names, write_initial_model
from mfvdm_cli.imaging.geometry import convert_euler_to_frames, view_angles_deg
from mfvdm_cli.volume.regridding import regrid_map
from mfvdm_cli.volume.shells import low_pass_maps

RESULT = planted_reconstruction()
ANGLES = ["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]


def written(root, result=RESULT):
    (root / "staging").mkdir()
    write_initial_model(root / "staging", save_classified(root, result), result, destination=root / "out")
    return (root / "staging").rename(root / "out")


def relion(root, command):
    subprocess.run(f"relion_{command}".split(), cwd=root, check=True, timeout=300)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return written(tmp_path_factory.mktemp("maps"))


def test_the_maps_are_on_the_grid_of_the_particles(out):
    assert sorted(path.name for path in out.iterdir()) == sorted(list_initial_model_names(2))
    for name, species in ("initial_model", 0), ("run_class001", 0), ("run_class002", 1):
        assert mrcfile.validate(out / f"{name}.mrc", io.StringIO())
        with mrcfile.open(out / f"{name}.mrc") as file:
            assert file.is_volume() and file.voxel_size.tolist() == (PIXEL_SIZE,) * 3
            np.testing.assert_allclose(file.data, drawn(SPECIES[species], BOX, 1.8), atol=0.01)
    half = regrid_map(mrcfile.read(out / "run_half2_class001_unfil.mrc"), SIZE)
    np.testing.assert_allclose(low_pass_maps(half, 11), low_pass_maps(RESULT.half_maps[0, 1], 11), atol=1e-4)


@pytest.mark.relion
def test_relion_postprocess_finds_the_edge_of_half_maps_from_a_coarser_box(tmp_path):
    coarse = np.array([[noisy(drawn(SPECIES[0] / 2, 16, 0.7), half, 0.1) for half in range(2)]] * 2)
    result = replace(RESULT, maps=coarse[:, 0], half_maps=coarse, shell_correlations=np.ones((2, 9)))
    out = written(tmp_path, result)
    radii = np.linalg.norm(np.indices((BOX,) * 3) - BOX // 2, axis=0)
    mrcfile.write(tmp_path / "mask.mrc", np.clip((13 - radii) / 4, 0, 1).astype("f4"), voxel_size=PIXEL_SIZE)
    relion(tmp_path, f"postprocess --i {out}/run_half1_class001_unfil.mrc --mask mask.mrc --o ./post")
    found = starfile.read(tmp_path / "post.star")["general"]["rlnFinalResolution"]
    assert found == pytest.approx(BOX * PIXEL_SIZE / 8, rel=0.15)


def test_the_particle_table(out):
    rows = starfile.read(out / "run_data.star")["particles"]
    numbers = np.arange(len(RESULT.labels))
    np.testing.assert_allclose(rows[ANGLES], RESULT.euler_deg, atol=1e-4)
    np.testing.assert_allclose(
        rows[["rlnOriginXAngst", "rlnOriginYAngst"]], RESULT.origins_angstrom, atol=1e-4
    )
    expected = {
        "rlnClassNumber": RESULT.labels + 1,
        "rlnRandomSubset": numbers % 2 + 1,
        "rlnMaxValueProbDistribution": 0.75,
        "mfvdmClass2D": numbers % 7 + 1,
        "mfvdmDouble": numbers % 11 == 0,
    }
    for label, values in expected.items():
        np.testing.assert_array_equal(rows[label], values)


def test_the_model_file(out):
    model = starfile.read(out / "run_model.star")
    general, maps, shells = (
        model[name] for name in ("model_general", "model_classes", "mfvdm_shell_correlations")
    )
    assert general["rlnReferenceDimensionality"] == 3 and general["rlnSymmetryGroup"] == "C1"
    assert maps.to_dict("list") == {
        "rlnReferenceImage": ["out/run_class001.mrc", "out/run_class002.mrc"],
        "rlnClassDistribution": pytest.approx([2 / 3, 1 / 3]),
        "rlnEstimatedResolution": [12.8, 32],
        "mfvdmClassScore": pytest.approx([0.9, 0.25], abs=1e-3),
        "rlnClassScore": pytest.approx([0.9, 0.25], abs=1e-3),
        "mfvdmReliable": [1, 0],
        "mfvdmVerdict": ["trusted", "poor_fit"],
        "mfvdmKeptParticles": [96, 48],
        "mfvdmSuggestedSymmetry": ["C1", "C2"],
    }
    crossings = shells[(shells.rlnFourierShellCorrelation - 0.143).abs() < 1e-3]
    np.testing.assert_allclose(1 / crossings.rlnResolution, [12.8, 32])
    assert starfile.read(out / "run_optimiser.star")["rlnModelStarFile"] == "out/run_model.star"


def test_an_unknown_pixel_size_stays_unknown(tmp_path):
    save_stack(tmp_path / "a.mrcs", planted_images())
    write_class2d(tmp_path, open_particles(tmp_path / "a.mrcs"), planted())
    (out := tmp_path / "out").mkdir()
    result = planted_reconstruction(COUNT)
    write_initial_model(out, open_particles(tmp_path / "run_data.star"), result)
    back = open_particles(out / "run_data.star")
    assert not back.pixel_size_known
    np.testing.assert_allclose(back.origins_angstrom, result.origins_angstrom, atol=1e-4)


@pytest.mark.parametrize(
    ("choice", "wanted"),
    [
        ([], RESULT.kept & (RESULT.labels == 0)),
        (["--classes", "1,2"], RESULT.kept),
        (["--min-class-score", "0.5", "--min-particle-score", "0"], RESULT.labels == 0),
        (["--classes", "1,2", "--drop-doubles"], RESULT.kept & (np.arange(len(RESULT.kept)) % 11 > 0)),
    ],
)
def test_select_keeps_the_particles_that_fit(cli, out, tmp_path, choice, wanted):
    outcome = cli("select", out, "-o", tmp_path / "good.star", *choice)
    assert f"Kept {wanted.sum()} of 240" in outcome.stderr and "of 2 maps" in outcome.stderr
    images = all_images(open_particles(tmp_path / "good.star", ReadOptions(no_ctf=True)))
    np.testing.assert_array_equal(images, mrcfile.read(out.parent / "stack.mrcs")[wanted])


def test_select_speaks_of_maps_when_it_refuses(cli, tmp_path):
    out = written(tmp_path, planted_reconstruction(12, verdicts=np.array(["one_view", "no_detail"])))
    call = ("select", out, "-o", tmp_path / "good.star")
    assert "No map in" in cli(*call, status=1).stderr
    assert "has maps 1 to 2" in cli(*call, "--classes", "3", status=2).stderr


@pytest.mark.relion
def test_relion_reconstruct_gives_the_written_map(out):
    relion(out.parent, "reconstruct --i out/run_data.star --o again.mrc --class 1")
    ours = mrcfile.read(out / "run_class001.mrc")
    theirs = mrcfile.read(out.parent / "again.mrc")
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.97


@pytest.mark.relion
def test_relion_refine_starts_from_the_outputs_and_keeps_the_poses(cli, out):
    cli("select", out, "-o", out.parent / "good.star")
    relion(
        out.parent,
        "refine --i good.star --ref out/initial_model.mrc --o ./next --iter 1 --firstiter_cc --ini_high 16 "
        "--particle_diameter 110 --healpix_order 2 --sigma_ang 10 --offset_range 1 --offset_step 1 "
        "--oversampling 0 --random_seed 1 --dont_check_norm",
    )
    rows = starfile.read(out.parent / "next_it001_data.star")["particles"]
    truth = RESULT.euler_deg[rows.rlnImageName.str.split("@").str[0].astype(int) - 1]
    assert np.median(view_angles_deg(*map(convert_euler_to_frames, (rows[ANGLES].to_numpy(), truth)))) < 10
