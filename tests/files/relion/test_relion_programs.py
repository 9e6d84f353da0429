"""RELION's own programs, of whichever version is on the path, read what is written."""

import subprocess
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import PIXEL_SIZE, all_images, filament_fields, save_cs, save_stack, star_text
from planted_poses import BOX, COUNT, planted, planted_images, save_planted

from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import write_class2d, write_denoised_star

pytestmark = pytest.mark.relion
KINDS = ["star", "3.0", "mrc", "cs", "bare", "tomo"]


def relion(root, command):
    done = subprocess.run(f"relion_{command}".split(), cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and "ERROR" not in done.stderr, done.stdout + done.stderr
    return done.stdout


def class2d(root, table, more=""):
    """The particle table after one iteration of RELION's Class2D."""
    (root / "Class2D").mkdir()
    options = (
        "--iter 1 --particle_diameter 70 --psi_step 30 --offset_range 2 --offset_step 2 --oversampling 0"
    )
    relion(
        root,
        f"refine --i {table} --o Class2D/run {options} --random_seed 1 --dont_check_norm {more or '--K 2'}",
    )
    return starfile.read(root / "Class2D/run_it001_data.star")["particles"]


def classify(source, folder, **options):
    folder.mkdir(parents=True)
    write_class2d(folder, open_particles(source, ReadOptions(**options)), planted())


@pytest.mark.parametrize("kind", KINDS)
def test_a_class_is_rebuilt_from_its_members(tmp_path, kind):
    classify(save_planted(tmp_path, kind), tmp_path / "out")
    relion(
        tmp_path,
        "star_handler --i out/run_data.star --o two.star --select rlnClassNumber --minval 2 --maxval 2",
    )
    relion(tmp_path, "stack_create --i two.star --o aligned --apply_transformation")
    members = mrcfile.read(tmp_path / "aligned.mrcs")
    average = mrcfile.read(tmp_path / "out/run_classes.mrcs")[1]
    assert len(members) == planted().counts[1]
    assert min(np.corrcoef(member.ravel(), average.ravel())[0, 1] for member in members) > 0.995


@pytest.mark.parametrize("kind", KINDS)
def test_relion_refine_takes_the_particles_and_mfvdm_takes_them_back(tmp_path, kind):
    classify(save_planted(tmp_path, kind, noise_sigma=1), tmp_path / "out")
    rows = class2d(tmp_path, "out/run_data.star", "--K 2" + " --ctf" * (kind not in ("bare", "tomo")))
    assert len(rows) == COUNT and not rows.rlnAngleRot.any() and not rows.rlnAngleTilt.any()
    back = open_particles(tmp_path / "Class2D/run_it001_data.star")
    np.testing.assert_array_equal(all_images(back), planted_images(COUNT, 1)[back.images.indices])
    if kind == "cs":
        assert back.tables.rows.texts("cryosparcUid") == [
            str(2**64 - 1 - int(i)) for i in back.images.indices
        ]


def test_relion_selects_on_the_particle_scores(tmp_path):
    classify(save_planted(tmp_path), tmp_path / "out")
    relion(
        tmp_path,
        "star_handler --i out/run_data.star --o good.star --select rlnParticleFigureOfMerit --minval 0.5",
    )
    scores = planted().particle_scores
    kept = starfile.read(tmp_path / "good.star")["particles"]
    assert 0 < len(kept) < COUNT and list(kept.mfvdmParticleScore) == list(scores[scores >= 0.5])


def test_the_model_file_serves_as_references(tmp_path):
    classify(save_planted(tmp_path, noise_sigma=0.5), tmp_path / "out")
    listing = relion(tmp_path, "star_printtable out/run_model.star data_model_classes _rlnReferenceImage")
    (tmp_path / "refs.star").write_text(
        "data_\nloop_\n_rlnReferenceImage\n" + "\n".join(listing.split()[:3]) + "\n"
    )
    rows = class2d(tmp_path, "out/run_data.star", "--ref refs.star --K 3")
    indices = rows.rlnImageName.str.split("@").str[0].astype(int) - 1
    assert np.mean(rows.rlnClassNumber == planted().labels[indices] + 1) > 0.8


@pytest.mark.parametrize(
    "stack",
    [
        "my data/a b.mrcs",
        "10:30/a.mrcs",
        "data_1/é.mrcs",
        "a@b.mrcs",
        "Jo's/a.mrcs",
    ],
)
def test_odd_paths_outside_the_project(tmp_path, stack):
    classify(save_planted(tmp_path / "project", "bare", stack=stack), tmp_path / "elsewhere/out")
    relion(tmp_path, "stack_create --i elsewhere/out/run_data.star --o copy")
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "copy.mrcs"), planted_images())


@pytest.mark.parametrize("more", [(), ("--link-stacks",)])
def test_a_selection(tmp_path, cli, more):
    classify(save_planted(tmp_path, "cs", noise_sigma=1), tmp_path / "out")
    # Class 3 is of one optics group.
    cli("select", tmp_path / "out", "-o", tmp_path / "Select/good.star", "--classes", "3", *more)
    assert len(class2d(tmp_path, "Select/good.star", "--K 1 --ctf")) == planted().counts[2]


def test_a_selection_from_a_continued_job(tmp_path, cli):
    classify(save_planted(tmp_path, noise_sigma=1), tmp_path / "out")
    class2d(tmp_path, "out/run_data.star")
    # From version 4 on, the GUI keeps the name run.
    relion(tmp_path, "refine --continue Class2D/run_it001_optimiser.star --o Class2D/run_ct1 --iter 3")
    cli("select", tmp_path / "Class2D", "-o", tmp_path / "good.star", "--classes", "1,2")
    last, kept = (starfile.read(tmp_path / name) for name in ("Class2D/run_ct1_it003_data.star", "good.star"))
    assert list(kept["particles"].rlnLogLikeliContribution) == list(
        last["particles"].rlnLogLikeliContribution
    )


def test_averages_stay_sound_after_a_ctf_scale_of_0(tmp_path):
    classify(save_planted(tmp_path, noise_sigma=1, rows={"rlnCtfScalefactor": [0] * COUNT}), tmp_path / "out")
    class2d(tmp_path, "out/run_data.star", "--K 1 --ctf")
    assert 0.1 < np.abs(mrcfile.read(tmp_path / "Class2D/run_it001_classes.mrcs")).max() < 100


def test_cryosparcs_refined_optics_and_half_sets_pass_through(tmp_path):
    source = save_planted(tmp_path, "cs", noise_sigma=1)
    halves = np.arange(COUNT, dtype=np.uint32) // 12
    records = np.load(source)
    refined = {"ctf/tilt_A": [2700, 0], "ctf/anisomag": [0.01, 0, 0, 0]}
    fields = {name: records[name] for name in records.dtype.names} | {"alignments3D/split": halves}
    save_cs(source, fields | {name: np.float32([values] * COUNT) for name, values in refined.items()})
    classify(source, tmp_path / "out")
    rows = class2d(tmp_path, "out/run_data.star", "--K 1 --ctf")
    optics = starfile.read(tmp_path / "Class2D/run_it001_data.star")["optics"]
    np.testing.assert_allclose(optics[["rlnBeamTiltX", "rlnMagMat00", "rlnMagMat11"]], [[0.1, 1.01, 1]] * 2)
    assert list(rows.rlnRandomSubset) == list(halves[rows.rlnImageName.str[:6].astype(int) - 1] + 1)


def test_cryosparcs_segments_go_through_helical_refinement_and_the_removal_of_duplicates(tmp_path):
    records = np.load(source := save_planted(tmp_path, "cs", noise_sigma=1))
    save_cs(source, {name: records[name] for name in records.dtype.names} | filament_fields(COUNT))
    classify(source, tmp_path / "out")
    helix = "--helix --helical_outer_diameter 50 --bimodal_psi --sigma_psi 2 --helical_rise_initial 5"
    rows = class2d(tmp_path, "out/run_data.star", f"--K 1 --ctf {helix}")
    assert sorted(rows.rlnHelicalTubeID) == [1] * (COUNT // 2) + [2] * (COUNT // 2)
    for distance_angstrom, count in (50, COUNT), (100, 2):
        options = f"--remove_duplicates {distance_angstrom} --image_angpix 0.8"
        relion(tmp_path, f"star_handler --i out/run_data.star --o single.star {options}")
        assert len(starfile.read(tmp_path / "single.star")["particles"]) == count


@pytest.mark.ranker
def test_the_class_ranker_measures_a_class_without_signal(tmp_path):
    """Its scores need a network's weights; --train stops after the features."""
    count = 480  # it passes over small classes
    save_stack(tmp_path / "a.mrcs", planted_images(count))
    optics = {"rlnImageSize": [BOX], "rlnImagePixelSize": [4]}
    (tmp_path / "a.star").write_text(star_text({}, optics, "a.mrcs", count))
    unknown = np.full(4, np.inf, np.float32)
    result = replace(planted(count), pixel_size_angstrom=4.0, shift_accuracies_angstrom=unknown)
    write_class2d(tmp_path, open_particles(tmp_path / "a.star"), result)
    (tmp_path / "backup_selection.star").write_text("data_\nloop_\n_rlnSelected\n1\n1\n0\n0\n")
    (tmp_path / "job_score.txt").write_text("1\n")
    relion(tmp_path, "class_ranker --opt run_optimiser.star --o ranked/ --train --do_granularity_features")
    features = starfile.read(tmp_path / "ranked/features.star", always_dict=True)
    assert list(next(iter(features.values())).rlnAccuracyTranslations) == [90] * 3


def test_a_selection_from_a_relion_3_0_run(tmp_path, cli):
    classify(
        source := save_planted(tmp_path, "3.0", rows={"rlnClassNumber": [1, 2] * (COUNT // 2)}),
        tmp_path / "out",
    )
    source.replace(tmp_path / "out/run_data.star")
    cli("select", tmp_path / "out", "-o", tmp_path / "good.star", "--classes", "2")
    relion(tmp_path, "stack_create --i good.star --o copy")
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "copy.mrcs"), planted_images()[1::2])


def test_denoised_images(tmp_path):
    particles = open_particles(save_planted(tmp_path))
    images = planted_images()[:, ::2, ::2]
    (out := tmp_path / "out").mkdir()
    write_stack(out / "denoised.mrcs", [images], COUNT, BOX // 2, 2 * PIXEL_SIZE)
    write_denoised_star(
        out / "denoised.star",
        particles,
        out / "denoised.mrcs",
        BOX // 2,
        2 * PIXEL_SIZE,
        np.zeros((COUNT, 2)),
    )
    relion(tmp_path, "stack_create --i out/denoised.star --o copy")
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "copy.mrcs"), images)
