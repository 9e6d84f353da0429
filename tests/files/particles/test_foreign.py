"""The files of other programs are named, with a way to convert them."""

import shlex
import sqlite3
import subprocess
from contextlib import closing

import mrcfile
import numpy as np
import pytest
from particle_files import (
    BOX,
    COUNT,
    assert_clean,
    cs_fields,
    noise,
    refusal,
    save_cs,
    save_project,
    save_stack,
    star_text,
)
from PIL import Image

from mfvdm_cli.files.particles.source import ReadOptions, open_particles

PAR_ROW = b"1 0.0 0.0 0.0 0.0 0.0 10000 1 9800.0 9700.0 30.0\n"


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.hdf", b"\x89HDF\r\n\x1a\n" + bytes(2048), ["HDF5", "e2proc2d.py"]),
        ("renamed.mrcs", b"\x89HDF\r\n\x1a\n" + bytes(2048), ["HDF5", "renamed_stack.mrcs"]),
        ("a.lst", b"#LSX\n# fast\n# 20\n0\tparticles.hdf\n", ["EMAN2's LST", "e2proc2d.py"]),
        ("a.lst", b"#LST\r\n0\tparticles.hdf\r\n", ["EMAN2's LST", "e2proc2d.py"]),
        ("a.txt", b"C     PSI   THETA     PHI     SHX\n" + PAR_ROW, ["cisTEM", "par2star.py"]),
        ("a.PAR", PAR_ROW, ["Frealign", "par2star.py"]),
        ("a.csg", b"group:\n  name: particles\n", ["result group", ".cs file"]),
    ],
)
def test_formats_are_named(cli, tmp_path, name, content, words):
    (tmp_path / name).write_bytes(content)
    stderr = cli("info", tmp_path / name, status=1).stderr
    assert all(word in stderr for word in words), stderr


def test_a_database_is_named(tmp_path):
    with closing(sqlite3.connect(tmp_path / "particles.sqlite")) as database:
        database.execute("create table Objects (id, c01)")
    assert "relion - export particles" in refusal(tmp_path / "particles.sqlite")


@pytest.mark.parametrize("byte_order", "<>")
def test_a_spider_image_is_known_under_any_name_and_within_a_table(tmp_path, byte_order):
    Image.fromarray(noise()[0]).save(tmp_path / "win001.dat", format="SPIDER")
    np.fromfile(tmp_path / "win001.dat", "f4").astype(f"{byte_order}f4").tofile(tmp_path / "win001.dat")
    (tmp_path / "a.star").write_text(star_text(stack="win001.dat"))
    for name in "win001.dat", "a.star":
        assert "SPIDER" in refusal(tmp_path / name)


@pytest.mark.relion
@pytest.mark.filterwarnings("ignore:MRC file is")  # RELION writes a header for one image only.
def test_both_files_of_an_imagic_stack_that_relion_can_read_are_named(tmp_path):
    headers = np.zeros((COUNT, 256), "<i4")
    headers[:, 0] = np.arange(1, COUNT + 1)
    headers[0, 1] = COUNT - 1
    headers[:, [3, 12, 13, 14]] = 1, BOX, BOX, int.from_bytes(b"REAL", "little")
    headers.tofile(tmp_path / "a.hed")
    noise().tofile(tmp_path / "a.img")
    command = ["relion_image_handler", "--i", "a.img", "--o", "first.mrc"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "first.mrc").reshape(BOX, BOX), noise()[0])
    for name in "a.hed", "a.img":
        assert "IMAGIC" in refusal(tmp_path / name)


@pytest.mark.parametrize(("table", "stack"), [("a.par", "a.img"), ("a.lst", "a.spi"), ("a.csg", "a.hdf")])
def test_our_formats_are_read_under_the_names_of_others(tmp_path, table, stack):
    assert_clean(open_particles(save_project(tmp_path, stack=stack, name=table)))


@pytest.mark.parametrize(
    ("own", "passed"), [("'>it''s.cs'", '">P1_passthrough.cs"'), ("J3/it's.cs", "J3/P1_passthrough.cs")]
)
def test_the_files_named_for_a_result_group_can_be_read(tmp_path, own, passed):
    fields = cs_fields()
    blob = {name: values for name, values in fields.items() if name.startswith("blob/")}
    save_stack(tmp_path / "stack.mrcs", noise())
    save_cs(tmp_path / "J3/it's.cs", {name: fields[name] for name in fields.keys() - blob})
    save_cs(tmp_path / "J3/P1_passthrough.cs", blob | {"uid": fields["uid"]})
    text = f"results:\r\n  blob:\r\n    metafile: {passed}\r\n  ctf:\r\n    metafile: {own}\r\n"
    (tmp_path / "J3/a.csg").write_text(text)
    table, option, passthrough = shlex.split(refusal(tmp_path / "J3/a.csg").partition("instead: ")[2])
    assert option == "--passthrough"
    assert_clean(open_particles(table, ReadOptions(passthrough=[passthrough])))
