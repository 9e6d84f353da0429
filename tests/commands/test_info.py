"""`mfvdm info`."""

import gzip

import mrcfile
import numpy as np
import pytest
from particle_files import cs_fields, noise, save_cs, save_project, save_stack, star_text


def facts(outcome):
    return {name: fact.strip() for name, fact in (line.split(":", 1) for line in outcome.stdout.splitlines())}


def test_particles(cli, tmp_path):
    outcome = cli("info", save_project(tmp_path), "--phase-flipped")
    expected = {
        "particles": "6",
        "box": "16 px",
        "pixel size": "2.5 Å",
        "first stack": str(tmp_path / "stack.mrcs"),
        "CTF": "per particle; images: 6 phase-flipped",
        "defocus": "0.96 to 1.01 µm",
        "voltage": "300 kV",
        "usable images": "6 of 6",
    }
    assert facts(outcome).items() >= expected.items() and not outcome.stderr
    cs = cli("info", save_cs(tmp_path / "a.cs", cs_fields()), "--phase-flipped")
    assert facts(cs) == facts(outcome) | {"format": "cryoSPARC"}


def test_every_option_reaches_the_reader(cli, tmp_path):
    save_stack(tmp_path / "project/stack.mrcs", noise())
    main = save_cs(tmp_path / "a.cs", {"uid": cs_fields()["uid"]})
    files = ["--root", tmp_path / "project", "--passthrough", save_cs(tmp_path / "b.cs", cs_fields())]
    found = facts(
        cli("info", main, *files, "--pixel-size", 2, "--voltage", 200, "--cs", 0, "--amplitude-contrast", 0.3)
    )
    names = ["pixel size", "voltage", "spherical aberration", "amplitude contrast"]
    assert [found[name] for name in names] == ["2 Å", "200 kV", "0 mm", "0.3"]
    assert facts(cli("info", main, *files, "--no-ctf"))["CTF"] == "ignored (--no-ctf)"


def test_bad_images_are_named_by_row(cli, tmp_path):
    images = noise()
    images[2] = 0
    outcome = cli("info", save_stack(tmp_path / "a.mrc", images))
    assert facts(outcome)["usable images"] == "5 of 6" and "row 3 (000003@a.mrc)" in outcome.stderr
    assert facts(outcome)["pixel size"].startswith("unknown")


def test_faults_give_one_message_and_no_result(cli, tmp_path):
    path = save_project(tmp_path, star_text({}, {"rlnVoltage": None}))
    for arguments, status in (([path], 1), ([tmp_path / "none.star"], 1), ([path, "--voltage", -1], 2)):
        outcome = cli("info", *arguments, status=status)
        assert not outcome.stdout and len(outcome.stderr.splitlines()) == 1


def test_maps(cli, tmp_path):
    mrcfile.write(tmp_path / "a.mrc", noise(16), voxel_size=3)
    (tmp_path / "a.map.gz").write_bytes(gzip.compress((tmp_path / "a.mrc").read_bytes()))
    for name in ("a.mrc", "a.map.gz"):
        assert (
            facts(cli("info", tmp_path / name)).items() >= {"format": "3D map", "voxel size": "3 Å"}.items()
        )


@pytest.mark.parametrize("piped", [False, True])
def test_graphs(cli, tmp_path, piped):
    path = tmp_path / "a.npz"
    np.savez(path, neighbors=[[1, 2], [0, -1], [0, 1]], angles=np.zeros((3, 2)))
    found = facts(cli("info", "-", stdin=path.read_bytes()) if piped else cli("info", path))
    assert (found["nodes"], found["neighbours"], found["edges"]) == (
        "3",
        "1 to 2 a node",
        "5, of which 0 mirrored",
    )
