"""The files, command line and Python names of commit 4a1366f keep working."""

import json
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from interface import breaks, interface
from particle_files import all_images

from mfvdm_cli.api import open_particles, read_graph
from mfvdm_cli.files.formats.star import read_star

STORED = Path(__file__).parent / "stored/4a1366f"
GRAPHS = ["initial.npz", "initial.star", "refined.npz", "refined.star"]
COUNT = 80


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "project"))
    return Path.cwd()


def is_junk():
    return starfile.read(STORED / "particles.star")["particles"].mfvdmTrueJunk.to_numpy(bool)


def as_text(path):
    return {
        (name, label): table.texts(label)
        for name, table in read_star(path).items()
        for label in table.columns
    }


@pytest.mark.parametrize("name", GRAPHS)
def test_a_graph_opens_whole(project, name):
    found = read_graph(project / "out" / name)
    stored = dict(np.load((STORED / "out" / name).with_suffix(".npz")))
    assert found.source == project / "picks.star"
    assert json.loads(stored.pop("settings").item()).items() <= found.settings.items()
    arrays = vars(found.graph) | found.extras
    arrays |= {"angles": arrays["angles_deg"], "origins": arrays["origins_angstrom"]}
    for key in stored.keys() - {"format_version", "source", "source_absolute"}:
        np.testing.assert_array_equal(arrays[key], stored[key], strict=True, err_msg=key)


@pytest.mark.parametrize("name", ["particles.star", "picks.star", "good.star", "out/run_data.star"])
def test_a_particle_table_opens_whole(project, name):
    particles, rows = open_particles(project / name), starfile.read(name)["particles"]
    indices = [int(image.partition("@")[0]) - 1 for image in rows.rlnImageName]
    np.testing.assert_array_equal(all_images(particles), mrcfile.read("particles.mrcs")[indices])
    np.testing.assert_allclose(particles.ctf.defocus_u_angstrom, rows.rlnDefocusU)
    assert set(rows.columns) <= set(particles.tables.rows.columns) and not particles.warnings


@pytest.mark.parametrize("name", ["initial.npz", "refined.star"])
def test_a_graph_is_refined(project, cli, name):
    cli("refine", f"out/{name}", "-o", "new.npz", "--neighbors", 5, "--rounds", 1)
    graph, junk = read_graph("new.npz").graph, is_junk()
    assert graph.neighbors.shape == (COUNT, 5)
    scores = json.loads(cli("evaluate", "new.npz", "--truth", "particles.star", "--json").stdout)["graphs"][0]
    assert scores["near"] > 0.7 and scores["median_align_deg"] < 10  # chance is 90
    assert graph.scores[junk].mean() < 0.5 < graph.scores[~junk].mean()


@pytest.mark.parametrize("name", ["initial.star", "refined.npz"])
def test_a_graph_is_averaged_into_files_with_every_released_column(project, cli, name):
    cli("average", f"out/{name}", "-o", "new", "--classes", 3)
    for table in ("run_data.star", "run_model.star", "run_optimiser.star"):
        assert as_text(Path("out", table)).keys() <= as_text(Path("new", table)).keys()
    averages = mrcfile.read("new/run_classes.mrcs")
    assert averages.shape == (3, 24, 24) and averages[0].std() > 0
    cli("select", "new", "-o", "kept.star")
    kept = open_particles(Path("kept.star")).images.indices
    assert len(kept) > COUNT / 2 and is_junk()[kept].mean() < is_junk().mean() / 2


def test_a_graph_is_averaged_around_each_particle(project, cli):
    cli("average", "out/refined.star", "-o", "new", "--per-particle")
    images = all_images(open_particles(Path("new/denoised.star")))
    pairs = zip(images[~is_junk()], mrcfile.read("particles.mrcs")[~is_junk()], strict=True)
    assert np.median([np.corrcoef(average.ravel(), image.ravel())[0, 1] for average, image in pairs]) > 0.5


def test_a_selection_is_the_one_that_the_release_made(project, cli):
    cli("select", "out", "-o", "again.star")
    assert as_text(Path("again.star")) == as_text(Path("good.star"))


def test_a_result_folder_is_known_for_another_versions_and_kept(project, cli):
    call = ("run", "picks.star", "-o", "out", "--classes", 3, "--neighbors", 10)
    assert "mfvdm itself has changed" in cli(*call, status=1).stderr
    for path in (STORED / "out").iterdir():
        assert Path("out", path.name).read_bytes() == path.read_bytes()


def released():
    return json.loads((STORED / "interface.json").read_text())


def test_commands_flags_defaults_and_signatures_are_a_superset():
    assert list(breaks(released(), interface())) == []


@pytest.mark.parametrize(
    ("place", "value", "broken"),
    [
        (("commands", "select"), None, True),
        (("commands", "run", "-o"), None, True),
        (("commands", "run", "--seed", "default"), 1, True),
        (("commands", "run", "--threads", "max"), 8, True),
        (("commands", "refine", "--method", "choices"), ["mfvdm"], True),
        (("commands", "run", "--new"), {"required": True}, True),
        (("commands", "run", "--new"), {"required": False}, False),
        (("signatures", "run", "folder", "place"), 2, True),
        (("signatures", "classify", "box"), None, True),
        (("signatures", "classify", "box", "place"), 5, False),
        (("attributes", "Graph"), ["neighbors"], True),
    ],
)
def test_the_comparison_tells_breaks_from_additions(place, value, broken):
    holder = changed = released()
    for key in place[:-1]:
        holder = holder[key]
    if value is None:
        del holder[place[-1]]
    else:
        holder[place[-1]] = value
    assert bool(list(breaks(released(), changed))) == broken
