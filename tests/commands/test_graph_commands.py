"""The commands synthetic, evaluate and spectrum, and refine on a graph without images."""

import json
import re
import subprocess

import numpy as np
import pytest
from graphs import dense_operator, graph_of, planted_views
from PIL import Image
from scipy.spatial.transform import Rotation

from mfvdm_cli.files.formats.star import write_star
from mfvdm_cli.files.graphs.graph_file import GraphFile, read_graph, write_graph
from mfvdm_cli.imaging.geometry import convert_euler_to_frames, convert_frames_to_euler
from mfvdm_cli.volume.symmetry import point_group

SMALL = ("--k-max", 4, "--eigenvectors", 12, "--neighbors", 10)


def scores(cli, *arguments, **keywords):
    return json.loads(cli("evaluate", *arguments, "--json", **keywords).stdout)["graphs"][0]


def write_poses(path, euler_deg, **columns):
    rot, tilt, psi = np.transpose(euler_deg).astype(float)
    write_star(path, {"particles": {"rlnAngleRot": rot, "rlnAngleTilt": tilt, "rlnAnglePsi": psi, **columns}})
    return path


@pytest.fixture(scope="module")
def sphere(cli, tmp_path_factory):
    path = tmp_path_factory.mktemp("sphere") / "noisy.npz"
    cli("synthetic", "sphere", "--count", 800, "--neighbors", 30, "--keep", 0.6, "-o", path)
    return path


def test_the_stages_chain_through_files_of_both_forms_and_through_pipes(cli, cli_process, sphere, tmp_path):
    piped = cli_process("refine", "-", "-o", "-", *SMALL, stdin=sphere.read_bytes()).stdout_bytes
    cli(
        "synthetic", "sphere", "--count", 800, "--neighbors", 30, "--keep", 0.6, "-o", tmp_path / "noisy.star"
    )
    cli("refine", tmp_path / "noisy.star", "-o", tmp_path / "refined.npz", *SMALL)
    assert (tmp_path / "refined.npz").read_bytes() == piped
    after = scores(cli, "-", "--truth", sphere, "--near", 25, stdin=piped)
    assert after["near"] > 0.97 > 0.65 > scores(cli, sphere, "--near", 25)["near"]
    assert sum(after["view_histogram"]) == sum(after["align_histogram"]) == after["pairs"] == 8000


def test_several_graphs_share_a_table_and_a_plot(cli, sphere, tmp_path):
    cli("refine", sphere, "-o", tmp_path / "dm.star", "--method", "dm")
    assert "has_angles" in (tmp_path / "dm.star").read_text()
    table = cli("evaluate", sphere, tmp_path / "dm.star", "--plot", tmp_path / "errors.png").stdout
    assert re.search(r"^median_align_deg +0\.00 +-$", table, re.MULTILINE)
    colours = {colour for _, colour in Image.open(tmp_path / "errors.png").convert("RGB").getcolors(10**6)}
    assert {(31, 119, 180), (255, 127, 14)} <= colours
    assert "--overwrite" in cli("evaluate", sphere, "--plot", tmp_path / "errors.png", status=1).stderr


def test_planted_errors_are_reported(cli, tmp_path):
    # Node 1 is tilted by 10 degrees, node 2 shows the opposite view, and node 3 is junk.
    euler = [[0, 30, 0], [0, 40, 25], [180, 150, 0], [0, 30, 0]]
    truth = write_poses(tmp_path / "truth.star", euler, mfvdmTrueJunk=[0, 0, 0, 1])
    graph = graph_of([[1, 2], [0, 3], [0, -1], [0, 1]], [[28, 0], [-25, 0], [7, 0], [0, 0]])
    graph.mirrored[0, 1] = graph.mirrored[2, 0] = True
    write_graph(tmp_path / "graph.npz", GraphFile(graph))
    found = scores(cli, tmp_path / "graph.npz", "--truth", truth)
    wanted = {
        "nodes": 3,
        "pairs": 5,
        "missing": 1 / 6,
        "near": 0.8,
        "mean_view_deg": 22,
        "median_align_deg": 3,
    }
    assert {key: found[key] for key in wanted} == pytest.approx(wanted, abs=1e-3)


def test_symmetry_forgives_equivalent_poses(cli, tmp_path):
    graph, poses = planted_views(400, 5, wrong=0)
    write_graph(tmp_path / "graph.npz", GraphFile(graph))
    scrambled = poses.frames @ point_group("D3")[np.random.default_rng(0).integers(0, 6, 400)]
    call = (
        tmp_path / "graph.npz",
        "--truth",
        write_poses(tmp_path / "t.star", convert_frames_to_euler(scrambled)),
    )
    assert scores(cli, *call)["near"] < 0.3
    forgiven = scores(cli, *call, "--symmetry", "d3")
    assert forgiven["near"] > 0.99 and forgiven["median_align_deg"] < 2.5


def test_a_refinements_sorted_subset_is_matched_by_image_name(cli, tmp_path):
    graph, poses = planted_views(300, 5, wrong=0)
    names = [(row % 100 + 1, f"stack{row // 100}") for row in range(300)]
    source = tmp_path / "particles.star"
    write_star(
        source, {"particles": {"rlnImageName": [f"{index}@Extract/{stack}.mrcs" for index, stack in names]}}
    )
    write_graph(tmp_path / "graph.npz", GraphFile(graph, source))
    rows = np.random.default_rng(0).permutation(300)[:200]
    renamed = [f"{names[row][0]:06d}@../Extract/{names[row][1]}.mrcs" for row in rows]
    truth = write_poses(
        tmp_path / "run_data.star", convert_frames_to_euler(poses.frames[rows]), rlnImageName=renamed
    )
    found = scores(cli, tmp_path / "graph.npz", "--truth", truth)
    assert found["nodes"] == 200 and found["near"] > 0.98 and found["median_align_deg"] < 2.5
    source.unlink()
    assert "300 nodes" in cli("evaluate", tmp_path / "graph.npz", "--truth", truth, status=1).stderr


@pytest.mark.parametrize(
    ("name", "order"), [("C1", 1), ("C7", 7), ("D2", 4), ("T", 12), ("O", 24), ("I", 60), ("I3", 60)]
)
def test_point_groups_are_rotations_of_the_right_number(name, order):
    group = point_group(name)
    assert len(group) == order
    assert np.allclose(Rotation.from_matrix(group).as_matrix(), group)


@pytest.mark.relion
@pytest.mark.parametrize("name", ["C5", "D3", "D4", "T", "O", "I", "I1", "I2", "I3", "I4"])
def test_point_groups_are_relions(name, tmp_path):
    call = ["relion_refine", "--sym", name, "--print_symmetry_ops"]
    text = subprocess.run(call, capture_output=True, text=True, cwd=tmp_path).stdout
    theirs = np.array([block.split()[:9] for block in re.split(r"R\(\d+\)=", text)[1:]], float).reshape(
        -1, 3, 3
    )
    ours = point_group(name)
    assert len(theirs) == len(ours)
    assert np.abs(theirs[:, None] - ours).max(axis=(2, 3)).min(axis=1).max() < 1e-3


def test_evaluate_agrees_with_scipys_rotations(cli, tmp_path):
    euler = np.random.default_rng(0).uniform(0, 180, (50, 3))
    views = Rotation.from_euler("ZYZ", euler, degrees=True).apply([0, 0, 1])
    assert np.allclose(views, convert_euler_to_frames(euler)[:, 2])
    write_graph(tmp_path / "ring.npz", GraphFile(graph_of((np.arange(50)[:, None] + 1) % 50)))
    found = scores(cli, tmp_path / "ring.npz", "--truth", write_poses(tmp_path / "truth.star", euler))
    wanted = np.degrees(np.arccos((views * np.roll(views, -1, 0)).sum(axis=1)))
    assert found["mean_view_deg"] == pytest.approx(wanted.mean(), abs=1e-3)


def test_spectrum_prints_the_laplacians_smallest_eigenvalues(cli, tmp_path):
    write_graph(tmp_path / "graph.npz", GraphFile(planted_views(150)[0]))
    call = ("spectrum", tmp_path / "graph.npz", "--frequencies", "0,3", "--count", 8)
    printed = json.loads(cli(*call, "--json", "--plot", tmp_path / "bars.svg").stdout)
    graph = read_graph(tmp_path / "graph.npz").graph
    wanted = [1 - np.linalg.eigvalsh(dense_operator(graph, k))[::-1][:8] for k in printed["frequencies"]]
    assert np.allclose(printed["eigenvalues"], wanted, atol=1e-5)
    assert np.allclose(np.loadtxt(cli(*call).stdout.splitlines()[1:])[:, 1:].T, wanted, atol=1e-5)
    assert "k = 3" in (tmp_path / "bars.svg").read_text()


@pytest.mark.parametrize(
    ("call", "status", "message"),
    [
        ("synthetic sphere -o OUT --keep 1.5", 2, "--keep is 1.5"),
        ("synthetic sphere -o OUT --count 10000000000", 2, "over the limit"),
        ("synthetic torus -o OUT --count 50 --epsilon 0.0001", 2, "links no two nodes"),
        ("synthetic torus -o OUT --count 50 --neighbors 50", 2, "1 to 49"),
        ("refine GRAPH -o OUT --frequencies 3-1", 2, "3-1"),
        ("refine GRAPH -o OUT --method sgl", 2, "needs images"),
        ("refine GRAPH -o GRAPH --overwrite", 2, "is an input"),
        ("refine - -o OUT", 1, "Standard input is empty"),
        ("evaluate GRAPH --symmetry C0", 2, "--symmetry is 'C0'"),
        ("evaluate GRAPH --plot errors.doc", 2, ".png, .svg or .pdf"),
        ("evaluate OUT", 1, "Cannot read"),
        ("spectrum GRAPH --frequencies 999", 2, "0 to 200"),
    ],
)
def test_wrong_calls_get_one_line_and_leave_nothing(cli, sphere, tmp_path, call, status, message):
    places = {"GRAPH": sphere, "OUT": tmp_path / "out.npz"}
    outcome = cli(*(places.get(word, word) for word in call.split()), "--quiet", status=status, stdin=b"")
    assert message in outcome.stderr and outcome.stderr.count("\n") == 1
    assert not outcome.stdout and not list(tmp_path.iterdir())


def test_a_truth_without_views_is_refused(cli, sphere, tmp_path):
    flat = write_poses(tmp_path / "run_data.star", [[0, 0, 10], [0, 0, 20]])
    assert "2D job" in cli("evaluate", sphere, "--truth", flat, status=1).stderr
    write_graph(tmp_path / "own.npz", GraphFile(graph_of([[1], [0]])))
    assert "holds no truth" in cli("evaluate", tmp_path / "own.npz", status=1).stderr
