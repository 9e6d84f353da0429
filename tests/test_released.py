"""The files, command line and Python names of every stored release keep working."""

import json
import re
import shutil
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import starfile
from interface import breaks, interface
from particle_files import all_images
from specimens import correlation, laid

from mfvdm_cli import __version__
from mfvdm_cli.api import open_particles, read_graph
from mfvdm_cli.files.formats.star import read_star

STORED = Path(__file__).parent / "stored/4a1366f"
SECOND = STORED.with_name("6638716")
THIRD = STORED.with_name("019d728")
RELEASES = [pytest.param(folder, id=folder.name) for folder in (STORED, SECOND, THIRD)]
GRAPHS = ["initial.npz", "initial.star", "refined.npz", "refined.star"]
COUNT = 80


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "project"))
    return Path.cwd()


@pytest.fixture
def second(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SECOND, tmp_path / "project"))


@pytest.fixture(params=[SECOND, THIRD], ids=lambda folder: folder.name)
def with_templates(request, tmp_path, monkeypatch):
    """Work in a copy of each release that stored templates, a map and a live folder, and return it."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "project"))
    return request.param


def is_junk(release=STORED):
    return starfile.read(release / "particles.star")["particles"].mfvdmTrueJunk.to_numpy(bool)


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
    particles = open_particles(project / name)
    rows = starfile.read(name)["particles"]
    indices = [int(image.partition("@")[0]) - 1 for image in rows.rlnImageName]
    np.testing.assert_array_equal(all_images(particles), mrcfile.read("particles.mrcs")[indices])
    np.testing.assert_allclose(particles.ctf.defocus_u_angstrom, rows.rlnDefocusU)
    assert set(rows.columns) <= set(particles.tables.rows.columns) and not particles.warnings


@pytest.mark.parametrize("name", ["initial.npz", "refined.star"])
def test_a_graph_is_refined(project, cli, name):
    cli("refine", f"out/{name}", "-o", "new.npz", "--neighbors", 5, "--rounds", 1)
    graph = read_graph("new.npz").graph
    junk = is_junk()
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


@pytest.mark.parametrize(
    "name", ["out/initial.npz", "out/refined.npz", "live/initial.npz", "live/refined.npz"]
)
def test_a_graph_with_templates_opens_whole(with_templates, name):
    found = read_graph(name)
    stored = dict(np.load(name))
    assert found.source == Path("picks.star" if name.startswith("out") else "early.star").absolute()
    arrays = vars(found.graph) | found.extras
    arrays |= {"angles": arrays["angles_deg"], "origins": arrays["origins_angstrom"]}
    for key in stored.keys() - {"format_version", "source", "source_absolute", "settings"}:
        np.testing.assert_array_equal(arrays[key], stored[key], strict=True, err_msg=key)


def test_a_graph_with_templates_is_averaged_into_files_with_every_released_column(with_templates, cli):
    cli("average", "out/refined.npz", "-o", "new", "--classes", 8, "--threads", 1)
    for table in ("run_data.star", "run_model.star", "run_optimiser.star"):
        assert as_text(Path("out", table)).keys() <= as_text(Path("new", table)).keys()
    cli("select", "new", "-o", "kept.star")
    kept = open_particles(Path("kept.star")).images.indices
    junk = is_junk(with_templates)
    assert len(kept) > len(junk) / 2 and junk[kept].mean() < junk.mean() / 2


def test_classes_with_templates_are_selected_from_as_the_release_did(with_templates, cli):
    cli("select", "out", "-o", "again.star")
    assert as_text(Path("again.star")) == as_text(Path("good.star"))


def test_a_map_is_selected_from(second, cli):
    cli("select", "map", "-o", "fitting.star", "--classes", 1)
    scores = starfile.read("map/run_data.star")["particles"].mfvdmParticleScore
    kept = open_particles(Path("fitting.star")).images.indices
    np.testing.assert_array_equal(kept, np.flatnonzero(scores >= 0.5))


def test_a_run_that_was_stopped_while_it_wrote_is_finished_by_an_update(second, cli):
    record = json.loads((path := Path("out/.mfvdm-run.json")).read_text())
    path.write_text(json.dumps(record | {"average": record["average"] | {"writing": True, "digests": {}}}))
    Path("out/report.html").unlink()
    Path("few.star").write_text("".join(Path("picks.star").read_text().splitlines(keepends=True)[:-121]))
    cli("run", "few.star", "-o", "out", "--update", "--threads", 1)
    assert len(mrcfile.read("out/run_classes.mrcs")) in (2, 3, 4)  # So few picks cannot fill all eight.
    assert open_particles(Path("out/run_data.star")).count == 40 and Path("out/report.html").exists()


def test_a_map_folder_is_known_for_another_versions_and_kept(with_templates, cli):
    assert "holds an earlier run" in cli("reconstruct", "out", "-o", "map", status=1).stderr
    for path in (with_templates / "map").iterdir():
        assert Path("map", path.name).read_bytes() == path.read_bytes()


def fits_to_averages(folder):
    rows = starfile.read(folder / "run_data.star")["particles"]
    averages = mrcfile.read(folder / "run_classes.mrcs")
    poses = zip(mrcfile.read("particles.mrcs"), rows.rlnAnglePsi, rows.rlnClassNumber, strict=False)
    return np.array([correlation(laid(image, psi), averages[number - 1]) for image, psi, number in poses])


def stopped_while_moving_its_results(folder):
    """As a kill leaves an update of 6638716 that had put only its first two files in place."""
    (staging := folder / ".mfvdm-live/next").mkdir()
    (folder / ".mfvdm-live/state.npz").rename(staging / "state.npz")
    for path in sorted(folder.glob("[!.]*"))[2:]:
        path.rename(staging / path.name)
        path.write_text("of the run before")
    shutil.copy("out/.mfvdm-run.json", folder)


@pytest.mark.parametrize(
    ("with_templates", "count", "was_killed"),
    [
        (SECOND, 130, False),
        (SECOND, 130, True),
        (SECOND, 160, False),
        (THIRD, 130, False),
        (THIRD, 160, False),
    ],
    indirect=["with_templates"],
)
def test_a_live_folder_is_updated_with_its_options_and_class_numbers(with_templates, cli, count, was_killed):
    before = starfile.read("live/run_data.star")["particles"].rlnClassNumber
    good = ~is_junk(with_templates)[:count]
    if was_killed:
        stopped_while_moving_its_results(Path("live"))
    lines = Path("picks.star").read_text().splitlines(keepends=True)
    Path("early.star").write_text("".join(lines[: count - 161]))
    stderr = cli("run", "early.star", "-o", "live", "--update", "--threads", 1).stderr
    assert f"Adding {count - 121} rows to 121" in stderr and "Warning" not in stderr
    rows = starfile.read("live/run_data.star")["particles"]
    # With a quarter more rows the templates are learnt again, and rows near a border may change class.
    assert np.mean((rows.rlnClassNumber[:121] == before)[good[:121]]) >= (1 if count == 130 else 0.7)
    assert read_graph("live/refined.npz").graph.neighbors.shape == (count, 10)
    assert starfile.read("live/micrographs.star").mfvdmPicks.sum() == count  # The second release wrote none.
    fits = fits_to_averages(Path("live"))[good]
    usual = np.median(fits_to_averages(with_templates / "live"))
    assert min(np.median(fits[:100]), np.median(fits[-8:])) > 0.8 * usual > 0.3
    state = "live/.mfvdm-live/state.npz"
    assert set(np.load(with_templates / state)) <= set(np.load(state))


@pytest.mark.parametrize("release", RELEASES)
def test_the_version_is_not_that_of_a_stored_release(release):
    """Or the check of Dask workers could not tell the two apart."""
    page = (release / "out/report.html").read_text(encoding="utf-8")
    assert re.search(r"<th>mfvdm</th><td>(.+?)</td>", page)[1] != __version__


def released(release=STORED):
    return json.loads((release / "interface.json").read_text())


@pytest.mark.parametrize("release", RELEASES)
def test_commands_flags_defaults_and_signatures_are_a_superset(release):
    assert list(breaks(released(release), interface())) == []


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
