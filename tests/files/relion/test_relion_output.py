"""What the Class2D files hold, as starfile and mfvdm read them."""

import io
from dataclasses import astuple, replace
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from particle_files import PIXEL_SIZE, all_images, refusal, save_project, save_stack, star_text
from planted_poses import BOX, COUNT, planted, planted_images, save_planted

from mfvdm_cli.classes.sizes import measure_class_sizes_angstrom
from mfvdm_cli.files.atomic import write_whole_files
from mfvdm_cli.files.formats.mrc import write_stack
from mfvdm_cli.files.formats.star import read_star
from mfvdm_cli.files.particles.source import CORRECTED, PHASE_FLIPPED, ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import write_class2d, write_denoised_star

STORED = Path(__file__).parents[2] / "stored/class2d"


def classify(source, folder, **options):
    particles = open_particles(source, ReadOptions(**options))
    with write_whole_files(folder) as staging:
        write_class2d(staging, particles, planted(), destination=folder)
    return particles


def denoise(source, folder, **options):
    particles = open_particles(source, ReadOptions(**options))
    box = BOX // 2
    pixel_size = 2 * PIXEL_SIZE
    with write_whole_files(folder) as staging:
        write_stack(staging / "denoised.mrcs", [planted_images()[:, ::2, ::2]], COUNT, box, pixel_size)
        origins = planted().origins_angstrom
        write_denoised_star(
            staging / "denoised.star", particles, folder / "denoised.mrcs", box, pixel_size, origins
        )


def first_names(folder):
    data, model = (starfile.read(folder / f"run_{name}.star") for name in ("data", "model"))
    return data["particles"].rlnImageName[0], model["model_classes"].rlnReferenceImage[0]


def test_the_particle_table_holds_the_classification(tmp_path):
    classify(
        save_planted(tmp_path, rows={"rlnAngleRot": [33] * COUNT, "rlnClassNumber": [9] * COUNT}), tmp_path
    )
    rows = starfile.read(tmp_path / "run_data.star")["particles"]
    result = planted()
    np.testing.assert_array_equal(rows.rlnClassNumber, result.labels + 1)
    np.testing.assert_array_equal(rows.rlnAnglePsi % 360, result.psi_deg)
    np.testing.assert_array_equal(rows[["rlnOriginXAngst", "rlnOriginYAngst"]], result.origins_angstrom)
    np.testing.assert_array_equal(rows.mfvdmParticleScore, result.particle_scores)
    assert rows.rlnAnglePsi.abs().max() <= 180 and not rows.rlnAngleRot.any() and not rows.rlnAngleTilt.any()
    assert mrcfile.validate(tmp_path / "run_classes.mrcs", io.StringIO())
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "run_classes.mrcs"), result.averages)


def test_each_class_and_each_particle_has_its_family(tmp_path):
    result = replace(planted(), families=np.array([2, 1, 3, 0]), doubtful=np.arange(4) == 1)
    write_class2d(tmp_path, open_particles(save_planted(tmp_path)), result)
    classes = starfile.read(tmp_path / "run_model.star")["model_classes"]
    assert list(classes.mfvdmFamily) == [2, 1, 3, 0] and list(classes.mfvdmDoubtful) == [0, 1, 0, 0]
    assert list(starfile.read(tmp_path / "run_data.star")["particles"].mfvdmFamily) == [2, 1, 2, 3, 1, 2] * 4


def test_model_and_optimiser_hold_what_select_and_the_class_ranker_read(tmp_path):
    classify(save_planted(tmp_path), tmp_path / "out", phase_flipped=True)
    optimiser = starfile.read(tmp_path / "out/run_optimiser.star", always_dict=True)["optimiser_general"]
    model = starfile.read(tmp_path / optimiser["rlnModelStarFile"])
    data = starfile.read(tmp_path / optimiser["rlnExperimentalDataStarFile"])
    flags = "rlnDoCorrectCtf rlnCtfDataArePhaseFlipped rlnDoIgnoreCtfUntilFirstPeak rlnDoOnlyFlipCtfPhases"
    assert [optimiser[label] for label in flags.split()] == [1, 1, 0, 0]
    assert optimiser["rlnParticleDiameter"] == 60
    general, classes, groups = (model[f"model_{name}"] for name in ("general", "classes", "groups"))
    needed = """ReferenceDimensionality OriginalImageSize CurrentResolution CurrentImageSize PaddingFactor
        FourierSpaceInterpolator MinRadiusNnInterpolation PixelSize NrClasses NrGroups Tau2FudgeFactor
        NormCorrectionAverage SigmaOffsetsAngst OrientationalPriorMode SigmaPriorRotAngle SigmaPriorTiltAngle
        SigmaPriorPsiAngle LogLikelihood AveragePmax"""
    assert np.isfinite([general[f"rln{name}"] for name in needed.split()]).all()
    counted = general["rlnNrClasses"], general["rlnNrGroups"], general["rlnNrOpticsGroups"]
    assert counted == (len(classes), len(groups), len(data["optics"])) == (4, 2, 1)
    assert list(classes.rlnReferenceImage) == [f"00000{n}@out/run_classes.mrcs" for n in (1, 2, 3, 4)]
    np.testing.assert_allclose(classes.rlnClassDistribution * COUNT, planted().counts)
    assert list(classes.rlnAccuracyRotations) == [1.5, 2, 90, 90]
    assert list(classes.rlnAccuracyTranslationsAngst) == [0.5, 1, 5, 80]
    assert list(classes.rlnEstimatedResolution) == [6.5, 8, 20, 80]
    assert list(classes.mfvdmReliable) == [1, 1, 0, 0] and list(classes.mfvdmClassScore) == [1, 0.75, 0.25, 0]
    assert list(classes.rlnClassScore) == list(classes.mfvdmClassScore)
    sizes = classes[["mfvdmLengthAngst", "mfvdmWidthAngst"]]
    np.testing.assert_allclose(sizes, measure_class_sizes_angstrom(planted()), atol=0.05)
    assert not classes.rlnClassPriorOffsetX.any() and not classes.rlnClassPriorOffsetY.any()
    assert list(groups.rlnGroupNrParticles) == list(np.bincount(data["particles"].rlnGroupNumber)[1:])


@pytest.mark.parametrize("kind", ["star", "3.0"])
def test_other_columns_come_out_as_the_same_text(tmp_path, kind):
    odd = ["01", "1e-7", "1.500", "18446744073709551615", "<NA>", "True", "Jo's", "a#b"] * 3
    kept = {"labNote": odd, "rlnGroupNumber": ["03"] * COUNT, "rlnDefocusU": ["1.20E4"] * COUNT}
    source = save_planted(tmp_path, kind, rows=kept | {"labSample": ['"grid 2"'] * COUNT})
    source.write_bytes(source.read_bytes().replace(b"grid", b"gr\xefd"))  # a code page is not ours to guess
    classify(source, tmp_path / "out")
    rows = read_star(tmp_path / "out/run_data.star")["particles"]
    assert {label: rows.texts(label) for label in kept} == kept
    assert (tmp_path / "out/run_data.star").read_bytes().count(b' "gr\xefd 2" ') == COUNT


@pytest.mark.parametrize("kind", ["star", "3.0", "mrc", "cs", "bare"])
@pytest.mark.parametrize("output", ["project/jobs/out", "elsewhere"])
def test_the_result_is_input_for_another_round_from_any_folder(tmp_path, monkeypatch, kind, output):
    monkeypatch.chdir(tmp_path)
    first = classify(save_planted(Path("project"), kind), Path(output), phase_flipped=True)
    monkeypatch.chdir("/")
    again = open_particles(tmp_path / output / "run_data.star")
    np.testing.assert_array_equal(all_images(again), planted_images())
    np.testing.assert_array_equal(again.origins_angstrom, planted().origins_angstrom)
    assert again.pixel_size_angstrom == PIXEL_SIZE and set(again.ctf_state) == {PHASE_FLIPPED}
    assert not again.warnings and (again.ctf is None) == (kind == "bare")
    if again.ctf is not None:
        np.testing.assert_array_equal(astuple(again.ctf), astuple(first.ctf))


def test_names_are_relative_within_the_project_and_absolute_outside(tmp_path):
    source = save_planted(tmp_path / "project")
    classify(source, inside := tmp_path / "project/out")
    assert first_names(inside) == ("000001@Extract/a.mrcs", "000001@out/run_classes.mrcs")
    classify(source, outside := tmp_path / "out")
    assert first_names(outside) == (
        f"000001@{tmp_path}/project/Extract/a.mrcs",
        f"000001@{outside}/run_classes.mrcs",
    )
    (tmp_path / "default_pipeline.star").touch()
    classify(source, outside)
    assert first_names(outside) == ("000001@project/Extract/a.mrcs", "000001@out/run_classes.mrcs")


def test_a_namesake_nearer_the_output_is_not_mistaken_for_the_stack(tmp_path):
    source = save_planted(tmp_path)
    save_stack(tmp_path / "out/Extract/a.mrcs", -planted_images())
    classify(source, tmp_path / "out")
    np.testing.assert_array_equal(
        all_images(open_particles(tmp_path / "out/run_data.star")), planted_images()
    )


def test_a_voltage_made_up_for_relion_is_not_believed_later(tmp_path):
    classify(save_planted(tmp_path, "3.0", rows={"rlnVoltage": None}), tmp_path / "out", no_ctf=True)
    assert starfile.read(tmp_path / "out/run_data.star")["optics"].rlnVoltage[0] == 300
    path = tmp_path / "out/run_data.star"
    assert "no voltage" in refusal(path)
    path.write_text(path.read_text().replace(" 300.0 ", " 200.0 "))
    assert set(open_particles(path).ctf.voltage_kv) == {200}


def test_no_accuracy_is_one_that_the_class_ranker_would_recompute(tmp_path):
    wide = replace(planted(), pixel_size_angstrom=10.0)
    write_class2d(tmp_path, open_particles(save_planted(tmp_path)), wide)
    classes = starfile.read(tmp_path / "run_model.star")["model_classes"]
    assert list(classes.rlnAccuracyTranslationsAngst) == [0.5, 1, 5, 90]


@pytest.mark.parametrize("no_ctf", [False, True])
@pytest.mark.parametrize("scales", [["0", "0.0"], ["0", "0.50"]])
def test_a_repaired_ctf_scale_is_written_repaired(tmp_path, scales, no_ctf):
    source = save_planted(tmp_path, rows={"rlnCtfScalefactor": scales * (COUNT // 2)})
    particles = classify(source, tmp_path / "out", no_ctf=no_ctf)
    denoise(source, tmp_path / "out")
    expected = [float(scale) or 1 for scale in scales] * (COUNT // 2)
    assert "scale factor" in particles.warnings[0] and (no_ctf or list(particles.ctf.scale) == expected)
    for name in ("run_data.star", "denoised.star"):
        assert list(starfile.read(tmp_path / "out" / name)["particles"].rlnCtfScalefactor) == expected


def test_the_state_of_the_images_is_written_where_and_as_relion_reads_it(tmp_path):
    label = "rlnCtfDataAreCtfPremultiplied"
    source = save_project(tmp_path, star_text({label: ["True", "no"] * 3}, {label: [0]}))
    write_class2d(tmp_path, open_particles(source), planted(6))
    tables = read_star(tmp_path / "run_data.star")
    groups = tables["particles"].integers("rlnOpticsGroup") - 1
    assert list(tables["optics"][label][groups]) == [b"1", b"0"] * 3 and label not in tables["particles"]


def test_an_unknown_pixel_size_stays_unknown(tmp_path):
    classify(save_stack(tmp_path / "a.mrcs", planted_images()), tmp_path / "out")
    path = tmp_path / "out/run_data.star"
    assert not open_particles(path).pixel_size_known
    origins = open_particles(path, ReadOptions(pixel_size_angstrom=2)).origins_angstrom
    np.testing.assert_array_equal(origins, 2 * planted().origins_angstrom)


def test_denoised_images_are_marked_as_corrected_and_keep_their_sources(tmp_path):
    denoise(save_planted(tmp_path), tmp_path / "out", phase_flipped=True)
    denoised = open_particles(tmp_path / "out/denoised.star")
    assert (denoised.box, denoised.pixel_size_angstrom) == (BOX // 2, 2 * PIXEL_SIZE)
    assert set(denoised.ctf_state) == {CORRECTED} and "rlnCtfDataArePhaseFlipped" not in denoised.tables
    np.testing.assert_array_equal(all_images(denoised), planted_images()[:, ::2, ::2])
    np.testing.assert_array_equal(denoised.origins_angstrom, planted().origins_angstrom)
    assert denoised.tables.rows.texts("rlnImageOriginalName")[2] == "000003@Extract/a.mrcs"


def test_the_format_is_the_stored_one(tmp_path):
    """Columns may be added; none that a user's script could rely on may change."""
    source = save_planted(tmp_path)
    classify(source, tmp_path / "class2d")
    denoise(source, tmp_path / "class2d")
    paths = list(STORED.glob("*.star"))
    assert len(paths) == 4
    for path in paths:
        written = read_star(tmp_path / "class2d" / path.name)
        for name, table in read_star(path).items():
            assert len(table), (path.name, name)
            for label in table.columns:
                assert written[name].texts(label) == table.texts(label), (path.name, name, label)
    with (
        mrcfile.open(STORED / "run_classes.mrcs") as old,
        mrcfile.open(tmp_path / "class2d/run_classes.mrcs") as new,
    ):
        assert old.header.tobytes()[:76] == new.header.tobytes()[:76]
        np.testing.assert_allclose(new.data, old.data, atol=1e-5)
