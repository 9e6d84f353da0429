"""`select -o FILE.cs` gives each pick the record of its own input."""

import shlex
import subprocess
import sys

import numpy as np
import pytest
from cryosparc.dataset import CSDAT_FORMAT, Dataset
from particle_files import cs_fields, noise, save_cs, save_stack
from planted_poses import COUNT, planted

from mfvdm_cli import api
from mfvdm_cli.files.relion.class2d import write_class2d

HALF = COUNT // 2
ALL_CLASSES = "--classes", "1-3"


def classified(folder, first, *further):
    """Plant classes on these inputs, with a graph that names them as a run's would."""
    particles = api.open_particles(first, api.ReadOptions(further_inputs=further))
    folder.mkdir()
    write_class2d(folder, particles, planted())
    neighbors = np.roll(np.arange(COUNT), 1)[:, None]
    graph = api.Graph(neighbors, neighbors < 0, np.zeros((COUNT, 1), "f4"), np.ones((COUNT, 1), "f4"))
    api.write_graph(folder / "refined.npz", api.GraphFile(graph, first, {"reading": vars(particles.options)}))
    return folder


def save_job(project, job, mark, count=HALF):
    """Save an extraction. All have the same uids and stack names; `mark` shows in their other values."""
    fields = cs_fields(f"{job}/extract/a.mrc", count)
    fields["ctf/df1_A"] = fields["ctf/df1_A"] + np.float32(1000 * mark)
    save_stack(project / job / "extract/a.mrc", noise(count, seed=mark))
    passed = {"uid": fields["uid"], "pick_stats/power": np.full(count, mark, np.float32)}
    save_cs(project / job / "passthrough_particles.cs", passed)
    return save_cs(project / job / "particles.cs", fields)


@pytest.mark.parametrize(
    ("second_project", "second_job", "records"),
    [("P1", "J7", []), ("P1", "J7", [0, 1]), ("P1", "J7", [1, 0]), ("P2", "J2", []), ("P2", "J2", [1, 0])],
)
def test_inputs_that_share_uids_keep_their_own_records(cli, tmp_path, second_project, second_job, records):
    tables = [save_job(tmp_path / "P1", "J2", 1), save_job(tmp_path / second_project, second_job, 2)]
    named = [word for place in records for word in ("--records", tables[place])]
    folder = classified(tmp_path / "out", *tables)
    stderr = cli("select", folder, "-o", tmp_path / "a.cs", *ALL_CLASSES, *named).stderr
    written = Dataset.load(tmp_path / "a.cs")
    inputs = list(map(Dataset.load, tables))
    for name in "blob/path", "blob/idx", "ctf/df1_A":
        np.testing.assert_array_equal(written[name], np.concatenate([each[name] for each in inputs]))
    np.testing.assert_array_equal(written["pick_stats/power"], np.repeat([1, 2], HALF))
    np.testing.assert_array_equal(written["uid"][:HALF], inputs[0]["uid"])
    assert len(set(written["uid"])) == COUNT and f"{HALF} particles have the uid of an earlier" in stderr


def test_a_uid_that_one_file_has_twice_is_refused(cli, tmp_path):
    table = save_job(tmp_path, "J2", 1, COUNT)
    records = np.load(table)
    records["uid"][1] = records["uid"][0]
    save_cs(table, {name: records[name] for name in records.dtype.names})
    call = "select", classified(tmp_path / "out", table), "-o", tmp_path / "a.cs"
    assert "more than once" in cli(*call, status=1).stderr and not (tmp_path / "a.cs").exists()


def test_a_further_file_adds_its_fields(cli, tmp_path):
    table = save_job(tmp_path, "J2", 1, COUNT)
    more = save_cs(tmp_path / "more.cs", {"uid": np.load(table)["uid"], "pick_stats/ncc": np.arange(COUNT)})
    folder = classified(tmp_path / "out", table)
    cli("select", folder, "-o", tmp_path / "a.cs", *ALL_CLASSES, "--records", table, "--records", more)
    np.testing.assert_array_equal(np.load(tmp_path / "a.cs")["pick_stats/ncc"], np.arange(COUNT))


def test_a_compressed_passthrough_file_is_missed_only_until_it_is_converted(cli, tmp_path):
    table = save_job(tmp_path, "J2", 1, COUNT)
    passthrough = table.with_name("passthrough_particles.cs")
    Dataset.load(passthrough).save(passthrough, format=CSDAT_FORMAT)
    call = "select", classified(tmp_path / "out", table), "-o", tmp_path / "a.cs", "--overwrite"
    (advice,) = [line for line in cli(*call).stderr.splitlines() if "compressed format" in line]
    assert "pick_stats/power" not in Dataset.load(tmp_path / "a.cs")
    subprocess.run([sys.executable, *shlex.split(advice.partition("converts it: python")[2])], check=True)
    assert "compressed format" not in cli(*call).stderr
    assert set(Dataset.load(tmp_path / "a.cs")["pick_stats/power"]) == {1}
