"""`mfvdm run --update` with a cryoSPARC table, and with a filament."""

from pathlib import Path

import molecules
import numpy as np
import starfile
from growing import watched
from particle_files import save_cs
from specimens import make_specimen

from mfvdm_cli.api import read_graph

SMALL = ("--classes", 3, "--neighbors", 5, "--rounds", 1)


def update(table, *more):
    return ("run", table, "-o", "out", "--update", "--verbose", "--threads", 1, *more)


def rows_of(path="out/run_data.star"):
    return starfile.read(path)["particles"]


def test_a_cryosparc_table_grows_with_its_passthrough_file(cli, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    made = make_specimen(tmp_path, [molecules.asymmetric(16)], count=80, snr=2, ctf=True)
    picks = rows_of(made.picks)
    numbers = np.arange(80)
    own = {
        "uid": numbers.astype(np.uint64) + 2**63,
        "blob/path": np.full(80, b"particles.mrcs"),
        "blob/idx": numbers,
        "blob/psize_A": np.full(80, made.pixel_size_angstrom),
    }
    passed = {
        "uid": own["uid"],
        "ctf/df1_A": picks.rlnDefocusU.to_numpy(),
        "ctf/df2_A": picks.rlnDefocusV.to_numpy(),
        "ctf/df_angle_rad": np.radians(picks.rlnDefocusAngle.to_numpy()),
        "ctf/accel_kv": np.full(80, 300),
        "ctf/cs_mm": np.full(80, 2.7),
        "ctf/amp_contrast": np.full(80, 0.1),
        "ctf/exp_group_id": numbers // 75,  # the second begins among the new rows
    }
    table = save_cs(Path("J1.cs"), own, slice(70))
    ctfs = save_cs(Path("ctf.cs"), passed, slice(70))
    cli(*update(table, "--passthrough", ctfs, *SMALL))
    before = rows_of().rlnClassNumber
    stderr = cli(*update(table), status=1).stderr
    assert "has none now. Name the file that has them with --passthrough" in stderr

    sibling = Path("J1_passthrough.cs")
    steps = [
        lambda: ctfs.rename(sibling),
        lambda: table.write_bytes(save_cs(table, own).read_bytes()[:-9]),
        lambda: save_cs(table, own),
        lambda: save_cs(sibling, passed, numbers[::-1]),
    ]
    watched(monkeypatch, steps)
    stderr = cli(*update(table, "--watch", 10, "--stop-after", 35)).stderr
    for words in "has none now", "cut short", "lacks 10 of the particles":
        assert any(line.startswith("Waiting") and words in line for line in stderr.splitlines())
    after = rows_of()
    np.testing.assert_array_equal(after.rlnClassNumber[:70], before)
    np.testing.assert_array_equal(after.cryosparcUid, own["uid"])
    np.testing.assert_array_equal(after.rlnOpticsGroup, 1 + passed["ctf/exp_group_id"])
    np.testing.assert_allclose(after.rlnDefocusU, picks.rlnDefocusU)


def test_added_and_relearnt_segments_lie_along_x_and_never_vouch_for_their_filament(
    cli, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    made = make_specimen(tmp_path, [np.pad(molecules.asymmetric(16), 4)], count=100, snr=2, helix=(18, 100))
    lines = made.picks.read_text().splitlines(keepends=True)
    filaments = rows_of("particles.star").mfvdmTrueMolecule
    first = next(number for number, line in enumerate(lines) if "@" in line)
    for count, is_learnt in (65, True), (78, False), (100, True):  # in the middle of a filament of ten
        Path("grown.star").write_text("".join(lines[: first + count]))
        assert ("Round 1" in cli(*update("grown.star", *SMALL)).stderr) == is_learnt
        rows = rows_of()
        neighbors = read_graph("out/refined.npz").graph.neighbors
        axes = made.frames[:count, :2, 2] @ [1, 1j] * np.exp(1j * np.radians(rows.rlnAnglePsi.to_numpy()))
        assert np.quantile(np.abs(axes.imag[-13:]), 0.9) < np.sin(np.radians(10))
        own = filaments.to_numpy()[:count]
        assert neighbors.min() >= 0 and (own[neighbors] != own[:, None]).all()
        assert not rows.mfvdmDouble.any()
