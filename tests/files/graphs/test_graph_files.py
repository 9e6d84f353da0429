"""Graph files: round trips, stored files of version 1, users' own graphs, and damaged ones."""

import io
import os
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import starfile
from graphs import graph_of
from hypothesis import given, settings
from hypothesis import strategies as st

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.graphs.graph_file import (
    GraphFile,
    convert_as_if_read,
    is_graph_file,
    read_graph,
    write_graph,
)

STORED = Path(__file__).parents[2] / "stored" / "graph"
both_forms = pytest.mark.parametrize("name", ["graph.npz", "graph.star"])
quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
PAIR = {"neighbors": [[1], [0]], "angles": [[10.0], [-10.0]]}


def example(source=None):
    """The content of the stored files."""
    graph = graph_of(
        [[1, 2], [0, 0], [1, -1]],
        [[10.5, -170.25], [-10.5, 33], [0.1, 0]],
        [[False, True], [False, True], [True, False]],
        [[0.9, 0.5], [0.9, 1e-7], [0.25, 0]],
    )
    origins = np.float32([[1.5, -2], [0, 0.3], [-7, 4]])
    scores = np.float32([1, 0.5, 0])
    extras = {
        "has_angles": np.ones((), bool),
        "spectrum_eigenvalues": np.float32([[0.9, np.nan], [0.8, 0.7]]),
    }
    graph = replace(graph, origins_angstrom=origins, scores=scores)
    return GraphFile(graph, source, {"diffusion": {"time": 2.0}, "note": 'it\'s # a "test"'}, extras)


def assert_same(found, wanted):
    assert found.settings == wanted.settings and found.extras.keys() == wanted.extras.keys()
    for key, value in (vars(wanted.graph) | wanted.extras).items():
        actual = (vars(found.graph) | found.extras)[key]
        if value is None:
            assert actual is None
        else:
            np.testing.assert_array_equal(actual, value, strict=value.dtype.kind != "U", err_msg=key)


@both_forms
def test_stored_files_of_version_1_still_read(name):
    found = read_graph(STORED / name)
    assert_same(found, example())
    assert found.source == STORED.absolute() / "particles.star"


def test_other_programs_find_the_promised_content(tmp_path):
    for name in ("graph.npz", "graph.star"):
        write_graph(tmp_path / name, example())
    with np.load(tmp_path / "graph.npz", allow_pickle=False) as arrays:
        assert arrays["format_version"].shape == () and arrays["format_version"] == 1
        kinds = [
            arrays[key].dtype.name for key in ("neighbors", "mirrored", "angles", "affinities", "origins")
        ]
    assert kinds == ["int32", "bool", "float32", "float32", "float32"]
    edges = starfile.read(tmp_path / "graph.star")["edges"]
    assert edges.to_numpy()[1].tolist() == [0, 2, 1, -170.25, 0.5] and len(edges) == 5


@both_forms
@quick
@given(
    count=st.integers(2, 6),
    width=st.integers(1, 4),
    seed=st.integers(0, 99),
    text=st.text(st.characters(exclude_characters="\0", exclude_categories=["Cs"]), max_size=8),
    kind=st.sampled_from(["bool", "int8", "uint64", "float16", "float64", "complex64"]),
    shape=st.lists(st.integers(0, 3), max_size=3),
)
def test_round_trips_keep_everything(tmp_path_factory, name, count, width, seed, text, kind, shape):
    rng = np.random.default_rng(seed)
    listed = np.arange(width) < np.r_[1, rng.integers(0, width + 1, count - 1)][:, None]
    others = (np.arange(count)[:, None] + rng.integers(1, count, listed.shape)) % count
    angles, flags, affinities = np.where(listed, rng.uniform(-180, 180, (3, *listed.shape)), 0)
    graph = graph_of(np.where(listed, others, -1), angles, flags > 0, affinities**5)
    extras = {"numbers": np.array(rng.uniform(0, 99, shape)).astype(kind), "words": np.array([text, "a b"])}
    wanted = GraphFile(graph, None, {text: [text, None, 1e-9]}, extras)
    path = tmp_path_factory.mktemp("g") / name
    write_graph(path, wanted)
    first = path.read_bytes()
    assert_same(read_graph(path), wanted)
    write_graph(path, read_graph(path), overwrite=True)
    assert path.read_bytes() == first


def test_large_extras_keep_every_bit_in_an_edge_table(tmp_path):
    """They span many chunks of the file, which are read in bulk."""
    rng = np.random.default_rng(0)
    floats = rng.integers(0, 2**32, 200_000, np.uint32).view(np.float32)
    floats = np.where(np.isnan(floats), np.float32(np.inf), floats)
    extras = {
        "poses": floats.reshape(-1, 8),
        "templates": floats[::-1].copy().view(np.complex64).reshape(100, -1),
        "doubles": rng.standard_normal(50_000) + 1j * rng.standard_normal(50_000),
        "choices": rng.integers(-(2**63), 2**63, (9000, 8)),
        "zeros": np.float32([0.0, -0.0]),
    }
    write_graph(tmp_path / "graph.star", replace(example(), extras=extras))
    found = read_graph(tmp_path / "graph.star").extras
    for key, values in extras.items():
        assert (found[key].dtype, found[key].shape) == (values.dtype, values.shape)
        assert found[key].tobytes() == values.tobytes(), key


@both_forms
def test_the_source_is_found_after_the_project_or_the_graph_alone_has_moved(tmp_path, name):
    source = tmp_path / "old" / "my data" / "particles.star"
    source.parent.mkdir(parents=True)
    source.touch()
    write_graph(tmp_path / "old" / "out" / name, example(source))
    os.link(tmp_path / "old" / "out" / name, tmp_path / name)
    assert read_graph(tmp_path / name).source == source
    (tmp_path / "old").rename(tmp_path / "new")
    assert (
        read_graph(tmp_path / "new" / "out" / name).source == tmp_path / "new" / "my data" / "particles.star"
    )


def test_a_graph_that_went_through_pipes_finds_its_source(tmp_path, monkeypatch, capsysbinary):
    project = tmp_path / "old"
    (project / "out").mkdir(parents=True)
    (project / "particles.star").touch()
    (project / "out" / "particles.star").touch()  # a namesake that must not be taken
    monkeypatch.chdir(project)
    write_graph("-", example(Path("particles.star")))
    piped = capsysbinary.readouterr().out
    (project / "out" / "graph.npz").write_bytes(piped)
    assert read_graph("out/graph.npz").source == project / "particles.star"
    project.rename(tmp_path / "new")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped)))
    found = read_graph("-")
    assert found.source == tmp_path / "new" / "particles.star"
    assert_same(found, example())


def test_outputs_are_protected(tmp_path):
    write_graph(tmp_path / "graph.npz", example())
    with pytest.raises(MfvdmError, match="--overwrite"):
        write_graph(tmp_path / "graph.npz", example())
    with pytest.raises(OptionError, match=r"\.npz or \.star"):
        write_graph(tmp_path / "graph.txt", example())
    assert os.listdir(tmp_path) == ["graph.npz"]


def test_a_users_npz_needs_only_neighbours_and_angles(tmp_path):
    neighbors = np.asfortranarray([[0, 1, 2], [1, 0, -1], [2, 0, 1]], ">f8")
    angles = [[0, 5, 725], [0, -5, np.nan], [0, 1, 2]]
    np.savez_compressed(tmp_path / "own.npz", neighbors=neighbors, angles=angles, labels=[7, 8, 9])
    found = read_graph(tmp_path / "own.npz")
    assert found.graph.neighbors.tolist() == [[-1, 1, 2], [-1, 0, -1], [-1, 0, 1]]
    assert found.graph.angles_deg.tolist() == [[0, 5, 5], [0, 355, 0], [0, 1, 2]]
    assert not found.graph.mirrored.any() and found.source is None and list(found.extras) == ["labels"]


def edge_table(path, rows, before=""):
    path.write_text(f"{before}\ndata_\nloop_\n_mfvdmNode\n_mfvdmNeighbor\n_mfvdmAngle\n{rows}\n")
    return path


def test_a_users_edge_table_may_come_in_any_order(tmp_path):
    path = edge_table(tmp_path / "own.star", "2 0 30\n0 3 10\n2 1 -5")
    assert read_graph(path).graph.neighbors.tolist() == [[3, -1], [-1, -1], [0, 1], [-1, -1]]
    (tmp_path / "particles.star").write_text("data_\nloop_\n_rlnImageName\n_mfvdmScore\n1@a.mrcs 1\n")
    assert is_graph_file(path) and not is_graph_file(tmp_path / "particles.star")
    with pytest.raises(MfvdmError, match="is not a graph"):
        read_graph(tmp_path / "particles.star")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"angles": None}, "no array 'angles'"),
        ({"neighbors": [[2], [1]]}, r"neighbors\[0, 0\] is 2. Number the 2 nodes from 0 to 1"),
        ({"neighbors": [[2**32 + 1], [0]]}, "is 4294967297"),
        ({"neighbors": [[0.5], [0]]}, "whole numbers"),
        ({"neighbors": [1, 0]}, "a row for each node"),
        ({"neighbors": np.zeros((0, 5), int)}, "at least 2"),
        ({"angles": [[1.0, 2.0]]}, r"shape \(2, 1\)"),
        ({"angles": [[1.0], [np.inf]]}, r"angles\[1, 0\] is inf"),
        ({"angles": [[1j], [1j]]}, "real numbers"),
        ({"mirrored": [[2], [0]]}, "0 or 1"),
        ({"origins": np.zeros((3, 2))}, r"origins .* \(2, 2\)"),
        ({"format_version": 2}, "format_version 2.*Upgrade"),
        ({"settings": "[1"}, "not a JSON object"),
        ({"source": [1, 2]}, "one string"),
        ({"notes": np.array([{}], object)}, "pickled objects, which are never loaded"),
    ],
)
def test_faults_in_an_npz_are_named(tmp_path, changes, message):
    np.savez(
        tmp_path / "own.npz", **{key: value for key, value in (PAIR | changes).items() if value is not None}
    )
    with pytest.raises(MfvdmError, match=f"own.npz.*{message}"):
        read_graph(tmp_path / "own.npz")


@pytest.mark.parametrize(
    ("rows", "before", "message"),
    [
        ("1 2 0\n2 1 0", "", "seems to count from 1"),
        ("0 1 0\n1 5 0", "data_g\n_mfvdmNodeCount 3", r"row 2.*mfvdmNeighbor is '5'.*0 to 2"),
        ("0 1 nan", "", "mfvdmAngle is 'nan'"),
        ("0 99999999999 1", "", "the limits are"),
        ("0 1 0", "data_g\n_mfvdmNodeCount 9\n_mfvdmNeighborCount 9999999999", "the limits are"),
        ("0 1 0", "data_g\n_mfvdmFormatVersion 3", "format_version 3"),
        ("0 1 0", "data_e\n_mfvdmName x\n_mfvdmType object\n_mfvdmShape []", "damaged"),
        ("", "", "lists no edge"),
    ],
)
def test_faults_in_an_edge_table_are_named(tmp_path, rows, before, message):
    with pytest.raises(MfvdmError, match=f"own.star.*{message}"):
        read_graph(edge_table(tmp_path / "own.star", rows, before))


@pytest.mark.parametrize(
    ("shape", "message"), [((10**7, 10**5), "the limits are"), ((10**7, 50), "not a whole")]
)
def test_a_header_that_claims_too_much_is_refused_before_memory_is_taken(tmp_path, shape, message):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("neighbors.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(entry, {"descr": "<i4", "fortran_order": False, "shape": shape})
    with pytest.raises(MfvdmError, match=message):
        read_graph(tmp_path / "big.npz")


@both_forms
@settings(quick, max_examples=150)
@given(place=st.integers(0, 9999), byte=st.none() | st.integers(0, 255))
def test_damage_gives_a_message_or_a_valid_graph(tmp_path_factory, name, place, byte):
    content = bytearray((STORED / name).read_bytes())
    place %= len(content)
    content[place : None if byte is None else place + 1] = b"" if byte is None else bytes([byte])
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(content)
    try:
        graph = read_graph(path).graph
    except MfvdmError as error:
        assert name in str(error)
    else:
        assert graph.neighbors.max() < len(graph.neighbors) and np.isfinite(graph.angles_deg).all()


def test_a_graph_that_is_handed_on_in_memory_is_the_one_in_its_file(tmp_path):
    given = replace(example(tmp_path / "particles.star"), settings={"z": (1, 2), "a": np.float32(0.1)})
    # itself, and the angle of no edge
    given.graph.neighbors[0, 0] = 0
    given.graph.angles_deg[2, 1] = 7
    write_graph(path := tmp_path / "graph.npz", given)
    found = convert_as_if_read(path, given)
    wanted = read_graph(path)
    assert_same(found, wanted)
    assert list(found.settings) == list(wanted.settings) and found.source == wanted.source
    assert given.graph.neighbors[0, 0] == 0 and given.graph.angles_deg[2, 1] == 7
    assert np.shares_memory(convert_as_if_read(path, wanted).graph.angles_deg, wanted.graph.angles_deg)
