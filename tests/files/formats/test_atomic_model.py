"""Atomic models, as `mfvdm simulate` takes them."""

import gzip
import os
import tracemalloc

import gemmi
import mrcfile
import numpy as np
import pytest
import starfile
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.atomic_model import read_atomic_model
from mfvdm_cli.imaging.geometry import convert_euler_to_frames

PLACES = np.array(
    [[130.0, 100, 100], [100, 120, 100], [100, 100, 85], [70, 80, 115]]
)  # about (100, 100, 100)
SUBUNIT = np.indices((5, 4, 3)).reshape(3, -1).T * 3.8 + [3, 3, 0]  # Its turned copies touch it.
FOURFOLD = Rotation.create_group("C4").as_matrix()
RING = SUBUNIT @ FOURFOLD.swapaxes(1, 2)  # (4, 60, 3)


def atom_lines(places, chain="A", altloc=" "):
    """A carbon atom at each place."""
    return "".join(
        f"ATOM  {n:5d}  CA {altloc}GLY {chain}{n:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 20.00           C\n"
        for n, (x, y, z) in enumerate(places, 1)
    )


def pdb_text(places=PLACES):
    """With a water molecule far away."""
    water = "HETATM   99  O   HOH A  99     500.000 500.000 500.000  1.00 20.00           O\n"
    return atom_lines(places) + water + "END\n"


def assembly_lines(rotations=FOURFOLD, chains="A"):
    lines = ["REMARK 350 BIOMOLECULE: 1\n", f"REMARK 350 APPLY THE FOLLOWING TO CHAINS: {chains}\n"]
    for number, rotation in enumerate(rotations, 1):
        for row, (x, y, z) in enumerate(rotation, 1):
            lines.append(f"REMARK 350   BIOMT{row}{number:4d}{x:10.6f}{y:10.6f}{z:10.6f}{0:15.5f}\n")
    return "".join(lines)


def ncs_lines(rotations):
    return "".join(
        f"MTRIX{row} {number:3d}{x:10.6f}{y:10.6f}{z:10.6f}{0:15.5f}{'':25}\n"
        for number, rotation in enumerate(rotations, 1)
        for row, (x, y, z) in enumerate(rotation, 1)
    )


def as_models(copies):
    return (
        "".join(f"MODEL     {n:4d}\n{atom_lines(copy)}ENDMDL\n" for n, copy in enumerate(copies, 1)) + "END\n"
    )


def as_cif(text):
    structure = gemmi.read_pdb_string(text)
    structure.setup_entities()
    return structure.make_mmcif_document().as_string()


def read(folder, content, name="a.pdb"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_atomic_model(folder / name)


def assert_atoms_are_at(model, places):
    places = np.reshape(places, (-1, 3))
    assert len(model.atoms.positions_angstrom) == len(places)
    assert KDTree(model.atoms.positions_angstrom).query(places)[0].max() < 0.01


@pytest.mark.parametrize("name", ["a.pdb", "a.ent.gz", "a.cif", "A.CIF.gz"])
def test_each_atom_lands_where_its_pose_sends_it(cli, tmp_path, name):
    text = pdb_text()
    if "cif" in name.lower():
        text = gemmi.read_pdb_string(text).make_mmcif_document().as_string()
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith("gz") else text.encode())
    options = "--count", 3, "--snr", "inf", "--box", 48, "--voxel-size", 2.5, "--threads", 1
    cli("simulate", tmp_path / name, "-o", tmp_path / "sim", *options)
    tables = starfile.read(tmp_path / "sim/particles.star")
    images = mrcfile.read(tmp_path / "sim/particles.mrcs")
    assert tables["optics"].rlnImagePixelSize[0] == 2.5 and images.shape == (3, 48, 48)
    frames = convert_euler_to_frames(
        tables["particles"][["rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"]].to_numpy()
    )
    y, x = np.indices((48, 48)) - 24
    for image, frame in zip(images, frames, strict=True):
        spots = sum(np.exp(-((x - u) ** 2 + (y - v) ** 2) / 8) for u, v in (PLACES - 100) @ frame[:2].T / 2.5)
        assert np.corrcoef(ndimage.gaussian_filter(image, 2).ravel(), spots.ravel())[0, 1] > 0.97


WHOLE_RINGS = {
    "operators.pdb": assembly_lines() + atom_lines(SUBUNIT),
    "operators.cif": as_cif(assembly_lines() + atom_lines(SUBUNIT)),
    "a chain was deleted.pdb": assembly_lines(chains="A, B") + atom_lines(SUBUNIT),
    "ncs.pdb": ncs_lines(FOURFOLD) + atom_lines(SUBUNIT),
    "both kinds of operator.pdb": assembly_lines() + ncs_lines(FOURFOLD[:2]) + atom_lines(SUBUNIT),
    "models.pdb1": as_models(RING),
    "renamed models.pdb": as_models(RING),
    "models.cif": as_cif(as_models(RING)),
    "models that kept their operators.pdb1": assembly_lines() + as_models(RING),
    "one chain name.pdb": "".join(atom_lines(copy) for copy in RING),
    "one chain name with ends.pdb": "".join(atom_lines(copy) + "TER\n" for copy in RING),
    "joined files.pdb": "".join(atom_lines(copy) + "END\n" for copy in RING),
    "ensemble of subunits.pdb": assembly_lines() + as_models([SUBUNIT, SUBUNIT + 0.5]),
}


@pytest.mark.parametrize("name", WHOLE_RINGS)
def test_every_way_to_write_a_ring_gives_that_ring(tmp_path, name):
    model = read(tmp_path, WHOLE_RINGS[name], name)
    assert_atoms_are_at(model, RING)
    assert not model.warnings
    # 240 carbon atoms weigh 2,883 Da. The farthest is 23.5 Å from the middle, and has a blur of 3 Å.
    assert model.description.endswith("240 atoms, 2.9 kDa without hydrogen, 53 Å across")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("ensemble.pdb", as_models([SUBUNIT, SUBUNIT + 0.7, SUBUNIT - 0.7])),
        ("ensemble.pdb1", as_models([SUBUNIT, SUBUNIT + 0.7])),
        ("unrelated.pdb", as_models([SUBUNIT, SUBUNIT + 90])),
        ("conformations.pdb", atom_lines(SUBUNIT, altloc="B") + atom_lines(SUBUNIT + 1, altloc="C")),
        ("other chains.pdb", assembly_lines(chains="Z") + atom_lines(SUBUNIT)),
    ],
    ids=lambda value: value[:20],
)
def test_alternatives_are_not_taken_for_subunits(tmp_path, name, content):
    assert_atoms_are_at(read(tmp_path, content, name), SUBUNIT)


@pytest.mark.parametrize("operators", [assembly_lines(), ncs_lines(FOURFOLD)], ids=["assembly", "ncs"])
@pytest.mark.parametrize(
    ("places", "words"),
    [
        (SUBUNIT + np.array([150, 120, 130]), "do not touch"),
        (SUBUNIT - SUBUNIT.mean(axis=0), "overlap"),
        (RING.reshape(-1, 3), "overlap"),
    ],
    ids=["fitted into a map", "centred", "already whole"],
)
def test_operators_that_an_edit_outdated_are_left_out_with_a_warning(tmp_path, operators, places, words):
    model = read(tmp_path, operators + atom_lines(places))
    assert_atoms_are_at(model, places)
    assert words in model.warnings[0]


@pytest.mark.parametrize(
    "text", [WHOLE_RINGS["operators.pdb"], WHOLE_RINGS["operators.cif"]], ids=["pdb", "cif"]
)
@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data.replace(b"\n", b"\r"),
        lambda data: data.replace(b"\n", b"\r\n"),
        lambda data: b"\xef\xbb\xbf" + data,
        lambda data: data.replace(b"GLY", b"GL\xdd"),
        gzip.compress,
    ],
    ids=["CR", "CRLF", "BOM", "Latin-1", "gzip"],
)
def test_line_ends_encodings_and_compression_do_not_matter(tmp_path, text, spoil):
    assert_atoms_are_at(read(tmp_path, spoil(text.encode()), os.fsdecode(b"prot\xe9ine.pdb")), RING)


def test_simulate_says_what_it_read(cli, tmp_path):
    (tmp_path / "a.pdb").write_text(assembly_lines() + atom_lines(SUBUNIT + 100))
    stderr = cli("simulate", tmp_path / "a.pdb", "-o", tmp_path / "sim", "--count", 1, "--box", 16).stderr
    assert "60 atoms, 0.7 kDa without hydrogen, 26 Å across" in stderr and "Warning: The 4 copies" in stderr


def test_an_assembly_beyond_the_limit_is_refused_before_it_is_built(tmp_path):
    rotations = Rotation.random(4100, random_state=0).as_matrix()
    text = assembly_lines(rotations) + atom_lines(np.tile(SUBUNIT, (82, 1)))
    tracemalloc.start()
    try:
        with pytest.raises(MfvdmError, match="20,172,000 atoms; the limit is 20,000,000"):
            read(tmp_path, text)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "content", "options", "words"),
    [
        ("a.pdb", b"<html>Not found</html>\n", (), "lists no atoms"),
        ("a-sf.cif", b"data_r1abcsf\n_cell.length_a 10\n", (), "lists no atoms"),
        (
            "a.cif",
            b"data_a\nloop_\n_atom_site.id\n_atom_site.Cartn_x\n1 2 3\n",
            (),
            "cannot be read as an atomic",
        ),
        ("a.pdb.gz", gzip.compress(pdb_text().encode())[:-30], (), "a.pdb.gz"),
        ("a.pdb", pdb_text().encode(), ("--box", 16, "--voxel-size", 1), "Raise --voxel-size"),
        ("a.pdb", pdb_text().encode(), ("--voxel-size", 0.05), "the limit for an atomic model is 1024 px"),
        ("a.pdb", pdb_text([*SUBUNIT, [4000, 3, 3]]).encode(), (), "CA of GLY 61 in chain A is 3,989 Å from"),
        ("a.pdb", pdb_text([*SUBUNIT, *SUBUNIT + 4000]).encode(), (), "the limit is 3,000 Å"),
        ("a.pdb", pdb_text([*SUBUNIT, [np.nan, 3, 3]]).encode(), (), "position is no number"),
        ("a.pdb", pdb_text().replace(" 130.000", "*" * 8).encode(), (), "position is no number"),
        (
            "a.cif",
            as_cif(pdb_text()).replace(" 130 ", " ? ").encode(),
            (),
            "no position for 1 of its 4 atoms",
        ),
    ],
    ids=[
        "page",
        "reflections",
        "damaged",
        "cut",
        "small box",
        "fine grid",
        "stray",
        "wide",
        "NaN",
        "overflow",
        "unknown",
    ],
)
def test_a_bad_model_gets_one_message(cli, tmp_path, name, content, options, words):
    (tmp_path / name).write_bytes(content)
    outcome = cli("simulate", tmp_path / name, "-o", tmp_path / "sim", *options, status=None)
    assert outcome.status and words in outcome.stderr and not (tmp_path / "sim").exists()
