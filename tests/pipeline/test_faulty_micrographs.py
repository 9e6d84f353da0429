"""Whole runs on micrographs with planted faults."""

import re
from dataclasses import replace

import molecules
import numpy as np
import pytest
import starfile
from exposures import expose, project, smear, textbook_ctf, write_picks
from scipy import ndimage

from mfvdm_cli.files.graphs.graph_file import read_graph, write_graph

BOX = 40
MICROGRAPHS = np.arange(1200) // 100
DEFOCI_ANGSTROM = np.linspace(9000, 18_000, 12)[MICROGRAPHS]
# The last two faults come late enough to arrive in an update.
DEFOCUS_ERRORS_ANGSTROM = {1: -30_000, 10: -15_000}
DRIFT_ANGLES_DEG = {4: 30, 11: 120}
FAULTS = ["none", "defocus", "none", "none", "blur", *["none"] * 5, "defocus", "blur"]


@pytest.fixture(scope="module")
def clean(tmp_path_factory, sample_map):
    return project(tmp_path_factory.mktemp("clean"), sample_map, len(MICROGRAPHS), BOX)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory, clean, cli):
    made, images = clean
    folder = tmp_path_factory.mktemp("faulty")
    filters = textbook_ctf(BOX, made.pixel_size_angstrom, DEFOCI_ANGSTROM)
    listed_angstrom = DEFOCI_ANGSTROM.copy()
    for number, angle_deg in DRIFT_ANGLES_DEG.items():
        filters[number == MICROGRAPHS] *= smear(BOX, made.pixel_size_angstrom, 35, angle_deg)
    for number, error_angstrom in DEFOCUS_ERRORS_ANGSTROM.items():
        listed_angstrom[number == MICROGRAPHS] -= error_angstrom
    exposed = expose(images, filters, snr=0.3)
    picks = write_picks(folder / "m.star", exposed, made.pixel_size_angstrom, MICROGRAPHS, listed_angstrom)
    return (
        picks,
        folder / "out",
        cli("run", picks, "-o", folder / "out", "--classes", 8, "--threads", 1).stderr,
    )


def test_each_fault_is_measured_and_named_and_the_tables_defoci_stay(faulty):
    picks, out, stderr = faulty
    table = starfile.read(out / "micrographs.star")
    assert table.mfvdmFault.tolist() == FAULTS
    np.testing.assert_array_equal(table.mfvdmBadMicrograph, table.mfvdmFault != "none")
    planted = [DEFOCUS_ERRORS_ANGSTROM.get(number, 0) for number in range(12)]
    is_sharp = table.mfvdmFault != "blur"
    np.testing.assert_allclose(table.mfvdmDefocusError[is_sharp], np.array(planted)[is_sharp], atol=3000)
    np.testing.assert_allclose(table.mfvdmBlurAngle[~is_sharp], list(DRIFT_ANGLES_DEG.values()), atol=10)
    assert (table.mfvdmBlur[~is_sharp] > 4000).all() and (table.mfvdmBlurAcross[~is_sharp] < 1000).all()

    for text in stderr, (out / "report.html").read_text():
        assert re.search(r"2 micrographs have a wrong defocus.*: m01.mrc and m10.mrc\.", text)
        assert re.search(r"2 micrographs have a blur.*: m04.mrc and m11.mrc\.", text)
    written = starfile.read(out / "run_data.star")["particles"]
    np.testing.assert_array_equal(written.rlnDefocusU, starfile.read(picks)["particles"].rlnDefocusU)


def test_the_faulty_images_join_the_others_and_find_their_views(faulty, clean):
    _, out, _ = faulty
    rows = starfile.read(out / "run_data.star")["particles"]
    assert np.mean(rows.mfvdmFamily == 1) > 0.95
    faults = np.take(FAULTS, MICROGRAPHS)
    graph = read_graph(out / "refined.npz").graph
    near = {fault: clean[0].near(graph, rows=faults == fault) for fault in set(FAULTS)}
    assert near["defocus"] > 0.75 * near["none"] and near["blur"] > 0.3 * near["none"]
    assert rows.assign(is_blurred=faults == "blur").groupby("rlnClassNumber").is_blurred.mean().max() < 0.7


def test_a_later_command_corrects_the_same_images(faulty, cli, tmp_path):
    _, out, _ = faulty
    cli("average", out / "refined.npz", "-o", tmp_path, "--classes", 8, "--threads", 1)
    for name in "run_classes.mrcs", "micrographs.star":
        assert (tmp_path / name).read_bytes()[1024:] == (out / name).read_bytes()[1024:]


@pytest.mark.parametrize("value", [np.nan, 7])
def test_damaged_measures_are_named(faulty, cli, tmp_path, value):
    graph = read_graph(faulty[1] / "refined.npz")
    damaged = {"micrograph_measures": np.full((len(MICROGRAPHS), 7), value, np.float32)}
    write_graph(tmp_path / "a.npz", replace(graph, extras=graph.extras | damaged))
    assert (
        "'micrograph_measures'" in cli("average", tmp_path / "a.npz", "-o", tmp_path / "out", status=1).stderr
    )


def test_an_update_measures_its_new_micrographs_and_keeps_the_earlier_measures(faulty, cli, tmp_path):
    picks = faulty[0]
    tables = starfile.read(picks)
    growing = picks.with_name("growing.star")
    results = []
    for count in 1000, 1200:
        starfile.write(tables | {"particles": tables["particles"][:count]}, growing)
        stderr = cli("run", growing, "-o", tmp_path, "--update", "--classes", 8, "--threads", 1).stderr
        results.append(starfile.read(tmp_path / "micrographs.star"))
    assert "Adding" in stderr and results[1].mfvdmFault.tolist() == FAULTS
    np.testing.assert_array_equal(results[1].mfvdmBlur[:10], results[0].mfvdmBlur)


@pytest.mark.parametrize("factor", [1, 1.04])
def test_a_wrong_magnification_is_measured(cli, clean, tmp_path, factor):
    made, images = clean
    pixel_angstrom = made.pixel_size_angstrom
    zoom = np.diag([1, 1 / factor, 1 / factor])
    zoomed = ndimage.affine_transform(
        images[700:], zoom, (np.eye(3) - zoom) @ [0, BOX // 2, BOX // 2], order=5
    )
    exposed = expose(
        np.concatenate([images[:700], zoomed]), textbook_ctf(BOX, pixel_angstrom, DEFOCI_ANGSTROM), 0.5
    )
    tables = [
        write_picks(
            tmp_path / f"{name}.star", exposed[rows], pixel_angstrom, MICROGRAPHS[rows], DEFOCI_ANGSTROM[rows]
        )
        for name, rows in {"a": slice(700), "b": slice(700, None)}.items()
    ]
    stderr = cli("run", *tables, "-o", tmp_path / "out", "--rounds", 1, "--threads", 1).stderr
    advised = re.findall(
        r"In input 2, the molecule is .* larger than in input 1. A pixel size of (\S+) Å", stderr
    )
    expected = [] if factor == 1 else [pytest.approx(pixel_angstrom / factor, rel=0.012)]
    assert list(map(float, advised)) == expected and "micrographs have" not in stderr


@pytest.mark.parametrize(("listed", "is_doubted"), [(80, False), (np.radians(80), True), (0.05, False)])
def test_phase_shifts_in_radians_are_doubted_and_a_phase_plate_shows_no_lines(
    cli, tmp_path, listed, is_doubted
):
    rng = np.random.default_rng(0)
    # Neighbours cross the edges of the boxes, and a phase plate gives them strong contrast.
    field = ndimage.gaussian_filter(rng.normal(size=(200, 3 * BOX, 3 * BOX)), (0, 6, 6))[:, :BOX, :BOX]
    images = 20 * field + rng.normal(size=field.shape)
    picks = write_picks(tmp_path / "a.star", images, 4.0, MICROGRAPHS[:200], 6000.0, rlnPhaseShift=listed)
    outcome = cli("info", picks)
    assert ("about 80 degrees" in outcome.stderr) == is_doubted
    assert "Lines of pixels" not in outcome.stdout + outcome.stderr


def test_a_molecule_that_only_two_micrographs_hold_is_pointed_out(cli, clean, tmp_path):
    made, images = clean
    other = molecules.write_map(
        tmp_path / "other.mrc", molecules.symmetric("D3", BOX), made.pixel_size_angstrom
    )
    others = project(tmp_path, other, 200, BOX)[1]
    exposed = expose(np.concatenate([images[:1000], others * images.std() / others.std()]), 1, snr=0.5)
    picks = write_picks(tmp_path / "m.star", exposed, made.pixel_size_angstrom, MICROGRAPHS)
    stderr = cli("run", picks, "-o", tmp_path / "out", "--classes", 10, "--threads", 1).stderr
    assert re.search(r" comes mostly from 2 of the 12 micrographs: m1[01].mrc and m1[01].mrc", stderr)
