"""What `mfvdm select` writes for other programs and for papers: templates, figures and cryoSPARC's files."""

import re
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pytest
import starfile
import yaml
from cryosparc.dataset import Dataset
from particle_files import PIXEL_SIZE, all_images, save_cs
from PIL import Image
from planted_poses import BOX, COUNT, planted, planted_images, save_planted
from scipy import ndimage

from mfvdm_cli import api
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.files.relion.paths import choose_naming
from mfvdm_cli.files.selections.class_averages import read_averages, write_averages
from mfvdm_cli.imaging.fourier import compute_pixel_radii
from mfvdm_cli.report.figure import sharpen_averages
from mfvdm_cli.store.result_files import ResultFiles

SVG = "{http://www.w3.org/2000/svg}"


def classified(project, kind="cs"):
    (folder := project / "out").mkdir(parents=True)
    write_class2d(folder, api.open_particles(save_planted(project, kind)), planted())
    return folder


def relion(root, command):
    done = subprocess.run(f"relion_{command}".split(), cwd=root, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, (
        done.stdout + done.stderr
    )  # Without Ghostscript, the picker's log has errors.
    return done.stdout


def test_averages_come_in_the_order_given_without_the_empty(cli, tmp_path):
    outcome = cli("select", classified(tmp_path), "--classes", "3,4,1", "--averages", tmp_path / "t.mrcs")
    assert "left out: 4" in outcome.stderr and outcome.stdout == f"{tmp_path / 't.mrcs'}\n"
    with mrcfile.open(tmp_path / "t.mrcs") as stack:
        inside = compute_pixel_radii(BOX) < planted().diameter_angstrom / 2 / PIXEL_SIZE - 1
        np.testing.assert_array_equal(stack.data[:, inside], planted().averages[[2, 0]][:, inside])
        assert stack.voxel_size.x == PIXEL_SIZE
    table = starfile.read(tmp_path / "t.star")
    assert list(table.rlnClassNumber) == [3, 1] and list(table.rlnEstimatedResolution) == [20, 6.5]
    assert table.rlnReferenceImage[1] == f"000002@{tmp_path / 't.mrcs'}"


@pytest.mark.relion
def test_relion_picks_with_the_templates_and_extracts_again_on_the_centres(cli, tmp_path):
    """The planted images lie on a grid in a micrograph, each off its box's middle by its origin."""
    result = planted()
    step = 2 * BOX
    picks = step * (np.column_stack(np.divmod(np.arange(COUNT), 5)) + 1)
    centres = picks - result.origins_angstrom / PIXEL_SIZE
    micrograph = np.random.default_rng(0).normal(0, 1, (6 * step, 6 * step)).astype(np.float32)
    for (x, y), image in zip(picks - BOX // 2, planted_images(), strict=True):
        micrograph[y : y + BOX, x : x + BOX] += image
    (tmp_path / "Movies").mkdir()
    mrcfile.write(tmp_path / "Movies/a.mrc", micrograph, voxel_size=PIXEL_SIZE)
    (tmp_path / "default_pipeline.star").touch()
    (tmp_path / "micrographs.star").write_text(
        "data_optics\nloop_\n_rlnOpticsGroup\n_rlnOpticsGroupName\n_rlnMicrographPixelSize\n_rlnVoltage\n"
        f"_rlnSphericalAberration\n_rlnAmplitudeContrast\n1 opticsGroup1 {PIXEL_SIZE} 300 2.7 0.1\n\n"
        "data_micrographs\nloop_\n_rlnMicrographName\n_rlnOpticsGroup\nMovies/a.mrc 1\n\n"
    )
    places = {"rlnCoordinateX": picks[:, 0], "rlnCoordinateY": picks[:, 1]}
    source = save_planted(tmp_path, rows=places | {"rlnMicrographName": ["Movies/a.mrc"] * COUNT})
    (tmp_path / "out").mkdir()
    write_class2d(tmp_path / "out", api.open_particles(source), result)
    cli("select", tmp_path / "out", "--classes", "1-3", "-o", tmp_path / "Select/good.star")
    cli("select", tmp_path / "out", "--classes", "1", "--averages", tmp_path / "Select/class_averages.mrcs")

    options = "--particle_diameter 60 --threshold 0.4 --min_distance 60 --ang 15"
    options += " --max_stddev_noise -1 --skip_optimise_scale"
    relion(tmp_path, f"autopick --i micrographs.star --ref Select/class_averages.star --odir Pick/ {options}")
    found = starfile.read(tmp_path / "Pick/Movies/a_autopick.star")
    gaps = np.linalg.norm(found[["rlnCoordinateX", "rlnCoordinateY"]].to_numpy()[:, None] - centres, axis=2)
    own = result.labels == 0
    assert len(found) <= COUNT and gaps.min(axis=0)[own].max() < 1.5
    # A figure of merit of 1 says that the template has the particles' grey values.
    assert np.median(found.rlnAutopickFigureOfMerit.to_numpy()[gaps.argmin(axis=0)[own]]) == pytest.approx(
        1, abs=0.2
    )

    options = f"--part_star Again/particles.star --part_dir Again/ --extract --extract_size {BOX} --recenter"
    relion(tmp_path, f"preprocess --i micrographs.star --reextract_data_star Select/good.star {options}")
    again = api.open_particles(tmp_path / "Again/particles.star")
    rows = starfile.read(tmp_path / "Again/particles.star")["particles"]
    assert np.abs(rows[["rlnCoordinateX", "rlnCoordinateY"]].to_numpy() - centres).max() <= 0.51
    # The first class has its highest spot at its centre.
    mean = all_images(again)[result.labels == 0].mean(axis=0)
    assert np.unravel_index(ndimage.gaussian_filter(mean, 1).argmax(), mean.shape) == (BOX // 2, BOX // 2)


@pytest.mark.relion
@pytest.mark.parametrize("diameter_px", [12.6, 20])
def test_relions_picker_measures_the_particles_diameter_on_the_templates(tmp_path, diameter_px):
    folder = classified(tmp_path)
    rng = np.random.default_rng(0)
    averages = read_averages(folder / "run_classes.mrcs", ResultFiles(folder).classes).of([1, 2])
    noisy = replace(averages, images=averages.images + rng.normal(0, 0.1, averages.images.shape))
    write_averages(tmp_path / "t.mrcs", noisy, choose_naming(tmp_path, []), diameter_px * PIXEL_SIZE)
    # The picker crashes if it finds nothing.
    micrograph = np.pad(averages.images[0], 2 * BOX) + rng.normal(size=(5 * BOX, 5 * BOX))
    mrcfile.write(tmp_path / "a.mrc", micrograph.astype(np.float32))
    options = f"--angpix {PIXEL_SIZE} --ang 180 --threshold 0 --max_stddev_noise -1 --skip_optimise_scale"
    said = relion(tmp_path, f"autopick --i a.mrc --ref t.star --odir Pick/ {options}")
    measured_angstrom = float(re.search(r"diameter to ([\d.]+) Angstrom", said)[1])
    assert measured_angstrom / PIXEL_SIZE == pytest.approx(diameter_px, abs=2)


def test_a_figure_shows_the_classes_in_order_on_white_over_a_true_scale_bar(cli, tmp_path):
    cli("select", classified(tmp_path), "--classes", "3,1,2", "--figure", tmp_path / "a.png", "--columns", 3)
    page = np.asarray(Image.open(tmp_path / "a.png").convert("L"))
    assert page[0].min() == page[-1].min() == 255
    shapes = ndimage.find_objects(ndimage.label(page < 240)[0])
    tiles = [shape for shape in shapes if page[shape].size > 100**2]
    for shape, index in zip(tiles, [2, 0, 1], strict=True):
        small = np.asarray(Image.fromarray(page[shape]).resize((BOX, BOX)))
        assert np.corrcoef(small.ravel(), planted().averages[index].ravel())[0, 1] > 0.9
    bar = max(page[shape].shape[1] for shape in shapes if shape not in tiles)
    assert bar / page[tiles[0]].shape[1] * BOX * PIXEL_SIZE == pytest.approx(20, rel=0.03)


def test_a_figures_labels_stay_text(cli, tmp_path):
    folder = classified(tmp_path)
    for name in "a.svg", "a.pdf":
        cli("select", folder, "--classes", "2,1", "--figure", tmp_path / name, "--labels", "--sharpen", 100)
    texts = [text.text for text in ElementTree.parse(tmp_path / "a.svg").iter(f"{SVG}text")]
    assert texts == ["Class 2", "n = 8, 8.0 Å", "Class 1", "n = 12, 6.5 Å", "20 Å"]
    assert b"/FontFile2" in (tmp_path / "a.pdf").read_bytes()  # TrueType, which journals ask for


def test_sharpening_undoes_a_b_factor_up_to_the_resolution(tmp_path):
    folder = classified(tmp_path)
    averages = read_averages(folder / "run_classes.mrcs", ResultFiles(folder).classes).of([3])
    gains = np.abs(np.fft.rfft2(sharpen_averages(averages, 800)) / np.fft.rfft2(averages.images))[0, 0, :8]
    per_angstrom = np.minimum(np.arange(8) / (BOX * PIXEL_SIZE), 1 / 20)
    np.testing.assert_allclose(gains, np.exp(800 * per_angstrom**2 / 4), rtol=1e-3)


def test_cryosparcs_reader_finds_its_records_with_the_new_alignments(cli, tmp_path):
    folder = classified(tmp_path)
    result = planted()
    before = Dataset.load(tmp_path / "particles.cs")
    passed = {"uid": before["uid"][::-1], "pick_stats/ncc_score": np.arange(COUNT, dtype=np.float32)[::-1]}
    save_cs(tmp_path / "J1_passthrough_particles.cs", passed)
    save_cs(tmp_path / "J1_passthrough_particles_excluded.cs", passed, slice(0))
    outputs = "-o", tmp_path / "back/it's.cs", "--rejected", tmp_path / "rest.cs"
    cli("select", folder, *outputs, "--records", tmp_path / "particles.cs")

    after = Dataset.load(tmp_path / "back/it's.cs")
    kept = result.labels < 2
    for name in before.fields():
        if not name.startswith(("alignments2D", "blob/path")):
            np.testing.assert_array_equal(after[name], before[name][kept], strict=True)
    np.testing.assert_array_equal(after["pick_stats/ncc_score"], np.flatnonzero(kept))
    np.testing.assert_array_equal(after["alignments2D/class"], result.labels[kept])
    np.testing.assert_allclose(np.degrees(after["alignments2D/pose"]), result.psi_deg[kept], atol=1e-3)
    shifts_angstrom = after["alignments2D/shift"] * after["alignments2D/psize_A"][:, None]
    np.testing.assert_allclose(shifts_angstrom, result.origins_angstrom[kept], atol=1e-4)
    assert set(after["blob/path"]) == {">../Extract/a.mrc"}
    np.testing.assert_array_equal(Dataset.load(tmp_path / "rest.cs")["uid"], before["uid"][~kept])

    group = yaml.safe_load((tmp_path / "back/it's.csg").read_text())
    assert group["group"]["type"] == "particle" and set(group["results"]) == set(after.prefixes())
    for name, entry in group["results"].items():
        assert entry == {"metafile": ">it's.cs", "num_items": kept.sum(), "type": f"particle.{name}"}
    again = api.open_particles(tmp_path / "back/it's.cs")
    np.testing.assert_array_equal(all_images(again), planted_images()[kept])


def test_the_alignments_have_the_fields_and_types_of_a_real_export(cli, tmp_path, shared):
    cli("select", classified(tmp_path), "-o", tmp_path / "a.cs", "--records", tmp_path / "particles.cs")
    ours, theirs = (
        set(Dataset.load(path).filter_prefixes(["alignments2D"]).descr())
        for path in (tmp_path / "a.cs", shared / "data/public/cryosparc_J2_particles_exported.cs")
    )
    assert ours == theirs


def test_the_records_are_found_through_the_graph(tmp_path):
    folder = classified(tmp_path)
    neighbors = np.roll(np.arange(COUNT), 1)[:, None]
    graph = api.Graph(neighbors, neighbors < 0, np.zeros((COUNT, 1), "f4"), np.ones((COUNT, 1), "f4"))
    api.write_graph(folder / "refined.npz", api.GraphFile(graph, tmp_path / "particles.cs"))
    assert (
        api.select_particles(folder, tmp_path / "a.cs", [3]).kept == len(Dataset.load(tmp_path / "a.cs")) == 4
    )
    with pytest.raises(api.OptionError, match="is an input"):
        api.select_particles(folder, tmp_path / "particles.cs", overwrite=True)


def test_particles_without_records_are_refused(cli, tmp_path):
    call = "select", classified(tmp_path / "a"), "-o", tmp_path / "new.cs"
    assert "Name that with --records" in cli(*call, status=1).stderr
    records = np.load(tmp_path / "a/particles.cs")
    half = save_cs(tmp_path / "half.cs", {name: records[name] for name in records.dtype.names}, slice(12))
    assert "Not all of the particles" in cli(*call, "--records", half, status=1).stderr
    stderr = cli("select", classified(tmp_path / "b", "star"), "-o", tmp_path / "new.cs", status=1).stderr
    assert "Import Particle Stack" in stderr and not list(tmp_path.glob("new.*"))
