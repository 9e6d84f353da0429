"""`neighbors`, `refine` and `average` on images, as users call them."""

import shutil

import molecules
import mrcfile
import numpy as np
import pytest
import starfile
from specimens import correlation, make_specimen, run_stages

from mfvdm_cli.files.graphs.graph_file import read_graph
from mfvdm_cli.matching.schedule import Schedule


@pytest.fixture(scope="module")
def specimen(tmp_path_factory, cli):
    """600 centred images, with initial.npz and refined.npz beside them."""
    folder = tmp_path_factory.mktemp("specimen")
    made = make_specimen(folder, [molecules.asymmetric(32)], count=600, snr=0.3, ctf=True)
    cli("neighbors", made.picks, "-o", folder / "initial.npz", "--max-shift", 0)
    cli("refine", folder / "initial.npz", "-o", folder / "refined.npz")
    return made


@pytest.fixture
def project(specimen, tmp_path):
    return shutil.copytree(specimen.picks.parent, tmp_path / "moved")


def test_pipes_star_graphs_and_one_call_agree_at_any_thread_count(cli, specimen, project):
    piped = cli("neighbors", project / "picks.star", "-o", "-", "--threads", 1, "--max-shift", 0).stdout_bytes
    cli("refine", "-", "-o", project / "piped.star", "--threads", 1, stdin=piped)
    cli("refine", project / "picks.star", "-o", project / "direct.npz", "--threads", 3, "--max-shift", 0)
    graphs = [read_graph(project / name).graph for name in ("refined.npz", "piped.star", "direct.npz")]
    for graph in graphs[1:]:
        np.testing.assert_array_equal(graph.neighbors, graphs[0].neighbors)
        np.testing.assert_array_equal(graph.angles_deg, graphs[0].angles_deg)
    assert graphs[0].neighbors.shape == (600, 50) and specimen.near(graphs[0], 5) > 0.71


@pytest.mark.parametrize(
    "options",
    [
        ["--rounds", 0],
        ["--rounds", 0, "--method", "vdm"],
        ["--rounds", 0, "--method", "sgl"],
        ["--method", "sgl"],
        ["--rounds", 2, "--reweight", 1],
        ["--skip-diffusion"],
    ],
    ids=lambda options: " ".join(map(str, options)),
)
def test_each_way_to_refine_finds_views_and_angles(cli, specimen, project, options):
    cli("refine", project / "initial.npz", "-o", project / "out.npz", "--neighbors", 7, *options)
    graph = read_graph(project / "out.npz").graph
    assert graph.neighbors.shape == (600, 7)
    assert specimen.near(graph, 5) > 0.61 and specimen.median_angle_error_deg(graph, 5) < 4


def test_plain_diffusion_maps_cannot_be_averaged(cli, project):
    cli("refine", project / "initial.npz", "-o", project / "dm.npz", "--method", "dm")
    assert "no angles" in cli("average", project / "dm.npz", "-o", project / "out", status=1).stderr
    assert not (project / "out").exists()


@pytest.mark.parametrize(
    "options",
    [
        ["--features", "bispectrum"],
        ["--search", "exact"],
        ["--diameter", 100, "--band-limit", 14, "--working-box", 25],
        ["--no-whiten", "--no-normalize"],
    ],
    ids=lambda options: options[0],
)
def test_each_first_graph_finds_views_and_angles(cli, specimen, tmp_path, options):
    cli("neighbors", specimen.picks, "-o", tmp_path / "out.npz", "--max-shift", 0, *options)
    graph = read_graph(tmp_path / "out.npz").graph
    assert specimen.near(graph, 3) > 0.7 and specimen.median_angle_error_deg(graph, 3) < 4


def test_per_particle_averages_show_each_particle_clean(cli, project, tmp_path):
    make_specimen(tmp_path / "clean", [molecules.asymmetric(32)], count=600, snr=np.inf)
    clean = mrcfile.read(tmp_path / "clean" / "particles.mrcs")
    cli("refine", project / "initial.npz", "-o", project / "few.npz", "--neighbors", 12)
    printed = cli("average", project / "few.npz", "-o", project / "out", "--per-particle").stdout
    assert printed.strip() == str(project / "out" / "denoised.mrcs")
    assert np.mean(list(map(correlation, mrcfile.read(printed.strip()), clean))) > 0.93
    assert len(starfile.read(project / "out" / "denoised.star")["particles"]) == 600


@pytest.mark.parametrize("graph", ["initial.npz", "refined.npz"])
def test_class_files_agree_with_each_other(cli, project, graph):
    cli("average", project / graph, "-o", project / "out", "--classes", 7, "--box", 41)
    model = starfile.read(project / "out" / "run_model.star")["model_classes"]
    labels = starfile.read(project / "out" / "run_data.star")["particles"].rlnClassNumber
    np.testing.assert_allclose(
        model.rlnClassDistribution, np.bincount(labels, minlength=8)[1:] / 600, atol=1e-5
    )
    with mrcfile.open(project / "out" / "run_classes.mrcs") as stack:
        assert stack.data.shape == (7, 41, 41)
        assert stack.voxel_size.x == pytest.approx(4 * 32 / 41, rel=1e-4)
    cli("select", project / "out", "-o", project / "good.star", "--auto")
    assert len(starfile.read(project / "good.star")["particles"]) > 570
    cli("neighbors", project / "good.star", "-o", project / "again.npz")


def test_bad_images_keep_their_rows_and_touch_no_average(cli, specimen, project):
    bad = [0, 17, 599]
    with mrcfile.open(project / "particles.mrcs", "r+") as stack:
        stack.data[0, 3, 3] = np.nan
        stack.data[17] = 2
        stack.data[599, 9, 9:13] = 1e9
    assert "row 18" in cli("run", project / "picks.star", "-o", project / "out", "--classes", 6).stderr
    graph = read_graph(project / "out" / "refined.npz").graph
    assert (graph.neighbors[bad] == -1).all() and not np.isin(graph.neighbors, bad).any()
    assert (graph.scores[bad] == 0).all() and specimen.near(graph, 5) > 0.71
    assert np.isfinite(mrcfile.read(project / "out" / "run_classes.mrcs")).all()
    cli("select", project / "out", "-o", project / "good.star", "--auto")
    kept = [
        int(name.split("@")[0]) - 1 for name in starfile.read(project / "good.star")["particles"].rlnImageName
    ]
    assert len(kept) > 570 and not set(bad) & set(kept)
    cli("average", project / "out" / "refined.npz", "-o", project / "each", "--per-particle")
    spreads = mrcfile.read(project / "each" / "denoised.mrcs").std(axis=(1, 2))
    assert np.flatnonzero(spreads == 0).tolist() == bad and np.isfinite(spreads).all()


@pytest.mark.parametrize(("count", "box"), [(4, 16), (5, 33), (17, 21), (60, 80)])
def test_tiny_sets_and_odd_boxes_run_through(cli, tmp_path, count, box):
    make_specimen(tmp_path, [molecules.asymmetric(32)], count=count, box=box, snr=0.5)
    cli("run", tmp_path / "particles.mrcs", "-o", tmp_path / "out", "--classes", 4)
    assert read_graph(tmp_path / "out" / "refined.npz").graph.neighbors.shape == (count, min(count - 1, 50))
    cli("average", tmp_path / "out" / "refined.npz", "-o", tmp_path / "out", "--per-particle")
    classes = len(starfile.read(tmp_path / "out" / "run_model.star")["model_classes"])
    assert classes == 4 or (count < 48 and classes <= 2)  # A class is made for about a dozen picks.
    for name, images in ("run_classes.mrcs", classes), ("denoised.mrcs", count):
        stack = mrcfile.read(tmp_path / "out" / name)
        assert stack.size == images * box * box and stack.shape[-1] == box and np.isfinite(stack).all()


@pytest.mark.parametrize(
    "name", ["sample_particles_relion30.star", "sample_particles_relion31.star", "empiar_10076_7.cs"]
)
def test_public_files_run_through(cli, shared, tmp_path, name):
    cli("run", shared / "data" / "public" / name, "-o", tmp_path, "--classes", 2)
    assert np.isfinite(mrcfile.read(tmp_path / "run_classes.mrcs")).all()


@pytest.mark.parametrize("large_set", [100, 100_000], ids=["short lists", "long lists"])
def test_images_beyond_those_learnt_from_are_matched_as_well(large_set, tmp_path):
    schedule = Schedule(training_images=700, images_per_member=0, large_set=large_set)
    made = make_specimen(tmp_path, [molecules.asymmetric(32)], count=2100, snr=0.3, ctf=True, shift_px=1.5)
    initial, refined, _ = run_stages(made.picks, schedule=schedule)
    assert made.near(refined, rows=np.arange(2100) % 3 > 0) > 0.75
    assert made.near(initial, rows=np.arange(2100) % 3 > 0) > 0.5
    assert (initial.neighbors[::3] % 3 == 0).all()
    for graph in initial, refined:
        assert (graph.neighbors >= 0).all() and (graph.neighbors != np.arange(2100)[:, None]).all()
    assert made.median_origin_error_px(refined.origins_angstrom) < 0.5


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["neighbors", "picks.star", "--diameter", 900], "--diameter is 900"),
        (["neighbors", "picks.star", "--diameter", "nan"], "--diameter is nan"),
        (["neighbors", "picks.star", "--working-box", 4000], "--working-box is 4000"),
        (["neighbors", "picks.star", "--neighbors", 0], "--neighbors is 0"),
        (["refine", "picks.star", "--max-shift", -1], "--max-shift is -1"),
        (["refine", "picks.star", "--rounds", 99], "--rounds is 99"),
        (["refine", "picks.star", "--rounds", 0, "--skip-diffusion"], "nothing to do"),
        (["refine", "picks.star", "--rounds", 1, "--method", "dm"], "no angles"),
        (["average", "refined.npz", "--classes", 601], "--classes is 601"),
        (["average", "refined.npz", "--box", 99999], "--box is 99999"),
        (["average", "refined.npz", "--classes", 3, "--per-particle"], "not both"),
    ],
)
def test_a_wrong_option_is_named_before_any_work(cli, project, arguments, words):
    command, source, *options = arguments
    outcome = cli(command, project / source, "-o", project / "out.npz", *options, status=2)
    assert words in outcome.stderr and "Preparing" not in outcome.stderr
    assert not (project / "out.npz").exists()


def test_a_graph_is_not_laid_on_other_particles(cli, project):
    tables = starfile.read(project / "picks.star")
    for name, rows in ("short.star", tables["particles"][:-1]), ("reversed.star", tables["particles"][::-1]):
        starfile.write(tables | {"particles": rows}, project / name)
    call = ("average", project / "refined.npz", "-o", project / "out", "--particles")
    assert "599" in cli(*call, project / "short.star", status=1).stderr
    assert "order" in cli(*call, project / "reversed.star", status=1).stderr
    (project / "picks.star").rename(project / "renamed.star")
    cli(*call, project / "renamed.star")


def test_too_few_usable_images_are_refused(cli, tmp_path):
    mrcfile.write(tmp_path / "blank.mrcs", np.zeros((20, 24, 24), np.float32))
    outcome = cli("neighbors", tmp_path / "blank.mrcs", "-o", tmp_path / "out.npz", status=1)
    assert "blank.mrcs" in outcome.stderr and "usable" in outcome.stderr


def test_beta_galactosidase(shared):
    folder = shared / "data" / "betagal"
    _, refined, classes = run_stages(folder / "particles.star", classes=25)
    views = np.abs(np.load(folder / "reference_views.npz")["views"])  # folds the D2 symmetry and mirrors
    known = ~np.isnan(views[:, 0])
    cosines = np.einsum("nx,nkx->nk", views, views[refined.neighbors])[known]
    assert np.mean(cosines[~np.isnan(cosines)] > 0.95) > 0.85
    assert classes.reliable[classes.labels[known]].mean() > 0.85
