"""`mfvdm run` end to end: its files, and what signals, full disks, rivals and clusters do to them."""

import os
import re
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import mishap
import molecules
import mrcfile
import numpy as np
import pytest
import starfile
from loopback import LoopbackCluster

RESULTS = {"initial.npz", "refined.npz", "classes.png", "run_classes.mrcs", "micrographs.star"} | {
    f"run_{name}.star" for name in ("data", "model", "optimiser")
}
EVERYTHING = RESULTS | {"report.html", "report.stamp.js", ".mfvdm-run.json"}
OPTIONS = ("--classes", 4, "--rounds", 2)


@dataclass(frozen=True)
class Project:
    folder: Path
    picks: Path

    def run(self, name, *more):
        return ("run", self.picks, "-o", self.folder / name, *OPTIONS, *more)

    def results(self, name):
        """The files that are there, with the folder's own name taken out."""
        paths = [path for path in (self.folder / name).iterdir() if path.name in RESULTS]
        return {path.name: path.read_bytes().replace(f"{name}/".encode(), b"OUT/") for path in paths}

    def assert_as_undisturbed(self, name):
        assert set(os.listdir(self.folder / name)) == EVERYTHING
        expected = self.results("undisturbed")
        found = self.results(name)
        assert [file for file in RESULTS if found[file] != expected[file]] == []

    def copy_of_undisturbed(self, name):
        return Path(shutil.copytree(self.folder / "undisturbed", self.folder / name))


@pytest.fixture(scope="module")
def project(tmp_path_factory, cli):
    folder = tmp_path_factory.mktemp("project")
    molecules.write_map(folder / "map.mrc", molecules.asymmetric(box=32, seed=0))
    cli("simulate", folder / "map.mrc", "-o", folder, "--count", 300, "--snr", 0.5, "--ctf", "--shift", 1)
    with mrcfile.open(folder / "particles.mrcs", "r+") as stack:
        stack.data[6] = 0  # for a warning
    project = Project(folder, folder / "picks.star")
    outcome = cli(*project.run("undisturbed", "--threads", 2))
    assert outcome.stdout == f"{folder}/undisturbed/classes.png\n"
    assert re.findall("Step (.) of 3", outcome.stderr) == list("123") and "likelihood" not in outcome.stderr
    assert outcome.stderr.splitlines()[-2] == f"Report: {folder}/undisturbed/report.html"
    return project


def test_it_writes_what_the_stages_write_one_by_one_on_one_thread(project, cli):
    staged = project.folder / "staged"
    cli("neighbors", project.picks, "-o", staged / "initial.npz", "--threads", 1)
    cli("refine", staged / "initial.npz", "-o", staged / "refined.npz", "--rounds", 2, "--threads", 1)
    cli("average", staged / "refined.npz", "-o", staged, "--classes", 4, "--threads", 1)
    assert set(os.listdir(project.folder / "undisturbed")) == EVERYTHING
    expected = project.results("undisturbed")
    found = project.results("staged")
    assert [file for file in RESULTS if found[file] != expected[file]] == []
    classes = starfile.read(staged / "run_data.star")["particles"]["rlnClassNumber"]
    assert len(classes) == 300 and set(classes) == {1, 2, 3, 4}


def test_one_run_survives_a_mishap_at_every_stage(project, cli, tmp_path):
    command = project.run("battered", "--scratch", tmp_path)
    mishaps = [
        ("full", ".spectra", None),
        ("SIGKILL", "initial.npz", None),
        ("SIGINT", "round%201.npz", None),
        ("SIGKILL", "round%202.npz", "Keeping initial.npz"),
        ("full", "refined.npz", "Keeping round 1"),
        ("SIGTERM", "classes.npz", "Keeping round 2"),
        ("SIGKILL", "run_model.star", "Keeping refined.npz"),
        ("full", "report.html", "Keeping the classes"),
    ]
    expected = project.results("undisturbed")
    scratch_left = []
    for what, moment, resumed in mishaps:
        process = mishap.start(what, moment, *command)
        out, err = process.communicate()
        assert process.returncode == (1 if what == "full" else -signal.Signals[what]), err
        assert out == "" and (resumed or "") in err and "Traceback" not in err and "Abort" not in err
        assert (
            err.count("Error: ") == err.count("Free some") == (what == "full") and "temporary-" not in err
        ), err
        scratch_left.append(bool(os.listdir(tmp_path)))
        if (project.folder / "battered").exists():
            assert project.results("battered").items() <= expected.items()
    # Only SIGKILL leaves any, and the next run removes it. The last two runs need none.
    assert scratch_left == [False, True, False, True, False, False, False, False]
    cli(*command)
    project.assert_as_undisturbed("battered")
    assert "set aside" in (project.folder / "battered" / "report.html").read_text(encoding="utf-8")


def test_a_second_run_is_kept_out_and_does_the_first_no_harm(project, cli):
    first = mishap.start("SIGSTOP", "round%201.npz", *project.run("contested"))
    try:
        assert os.WIFSTOPPED(os.waitpid(first.pid, os.WUNTRACED)[1])
        for more in ((), ("--seed", 5, "--overwrite")):
            assert "Another run is writing" in cli(*project.run("contested", *more), status=1).stderr
    finally:
        first.send_signal(signal.SIGCONT)
        err = first.communicate()[1]
    assert first.returncode == 0, err
    project.assert_as_undisturbed("contested")


def test_a_finished_run_is_not_done_again(project, cli):
    folder = project.copy_of_undisturbed("finished")
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    assert cli(*project.run("finished")).stdout == f"{folder}/classes.png\n"
    assert {path: path.stat().st_mtime_ns for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    "change",
    [
        ("--classes", 5),
        ("--box", 24),
        ("--seed", 1),
        ("--rounds", 1),
        ("--k-max", 3),
        ("--reweight", 1),
        ("--diameter", 100),
        ("--pixel-size", 3),
        ("--cs", 2),
        ("--no-ctf",),
    ],
)
def test_a_changed_option_is_named(change, project, cli):
    before = project.results("undisturbed")
    assert f"{change[0]} was " in cli(*project.run("undisturbed", *change), status=1).stderr
    assert project.results("undisturbed") == before


def test_changed_input_is_noticed_but_a_moved_project_is_not(project, cli, tmp_path):
    moved = Project(tmp_path, tmp_path / "picks.star")
    for name in ("picks.star", "particles.mrcs"):
        shutil.copy(project.folder / name, tmp_path)
    shutil.copytree(project.folder / "undisturbed", tmp_path / "out")
    assert "Keeping refined.npz" in cli(*moved.run("out")).stderr
    with mrcfile.open(tmp_path / "particles.mrcs", "r+") as stack:
        stack.data[200, 5, 5] += 1
    assert "a stack has changed" in cli(*moved.run("out"), status=1).stderr
    moved.picks.write_text(moved.picks.read_text().replace("000002@", "000001@"))
    assert "the particle table has changed" in cli(*moved.run("out"), status=1).stderr


def test_new_classes_reuse_the_graphs(project, cli):
    folder = project.copy_of_undisturbed("reclassed")
    outcome = cli(*project.run("reclassed", "--classes", 3, "--overwrite", "--verbose"))
    assert "Keeping refined.npz" in outcome.stderr and "Round" not in outcome.stderr
    assert len(mrcfile.read(folder / "run_classes.mrcs")) == 3


def test_its_own_output_as_input_is_never_replaced(project, cli):
    folder = project.copy_of_undisturbed("circular")
    before = project.results("circular")
    assert "is an input" in cli("run", folder / "run_data.star", "-o", folder, "--overwrite", status=2).stderr
    assert project.results("circular") == before


@pytest.mark.parametrize(
    "wrong",
    [
        ("--classes", 0),
        ("--classes", 301),
        ("--box", 1),
        ("--rounds", 99),
        ("--k-max", 0),
        ("--diameter", 1e6),
    ],
)
def test_a_wrong_option_costs_neither_work_nor_an_earlier_result(wrong, project, cli):
    outcome = cli(*project.run("never", *wrong), status=2)
    assert outcome.stderr.startswith(f"Error: {wrong[0]} ") and not (project.folder / "never").exists()
    folder = project.copy_of_undisturbed(f"earlier{wrong[0]}{wrong[1]}")
    cli(*project.run(folder.name, *wrong, "--overwrite"), status=2)
    assert set(os.listdir(folder)) == EVERYTHING


def test_dask_gives_the_same_files_though_a_worker_is_killed(project, tmp_path):
    pytest.importorskip("distributed")
    with LoopbackCluster(tmp_path, workers=2) as cluster:
        command = project.run("dask", "--verbose", "--scheduler-file", cluster.scheduler_file)
        with subprocess.Popen(
            [sys.executable, "-m", "mfvdm_cli", *map(str, command)], stderr=subprocess.PIPE, text=True
        ) as process:
            log = ""
            for line in process.stderr:
                log += line
                if line.startswith("Round 1"):
                    cluster.workers[0].kill()
        assert process.returncode == 0 and "2 workers" in log, log
        assert cluster.workers[0].wait(timeout=60) == -signal.SIGKILL
    project.assert_as_undisturbed("dask")


def markers(folder):
    return {path.name for path in folder.glob("RELION_JOB_*")}


def test_an_external_job_fails_aborts_and_continues(project, cli, monkeypatch):
    monkeypatch.chdir(project.folder)
    job = Path("External/job002")
    job.mkdir(parents=True)
    call = ("--o", f"{job}/", "--in_parts", "picks.star", *OPTIONS, "--j", 2, "--pipeline_control", f"{job}/")
    for wrong, status in (("--clases", 4), 2), (("--in_mask", "m.mrc"), 2), (("--in_parts", "lost.star"), 1):
        cli(*call, *wrong, status=status)
        assert markers(job) == {"RELION_JOB_EXIT_FAILURE"}
        (job / "RELION_JOB_EXIT_FAILURE").rename(job / "RELION_JOB_EXIT_SUCCESS")  # stale; it would win

    aborted = mishap.start("abort", "round%202.npz", *call)
    err = aborted.communicate()[1]
    assert aborted.returncode == -signal.SIGTERM, err
    assert markers(job) == {"RELION_JOB_EXIT_ABORTED"}
    assert len(starfile.read(job / "RELION_OUTPUT_NODES.star")) == 3  # as for a watch, which has no end

    assert "Keeping round 1" in cli("run", *call).stderr
    assert markers(job) == {"RELION_JOB_EXIT_SUCCESS"}
    nodes = starfile.read(job / "RELION_OUTPUT_NODES.star")
    assert len(nodes) == 3 and all(map(os.path.isfile, nodes["rlnPipeLineNodeName"]))
    expected = mrcfile.read("undisturbed/run_classes.mrcs")
    np.testing.assert_array_equal(mrcfile.read(job / "run_classes.mrcs"), expected)


def test_an_external_job_with_a_map_offers_it_to_refine3d(project, cli, monkeypatch):
    def reconstruct(classes, folder, *_, **__):
        folder.mkdir()
        (folder / "initial_model.mrc").touch()
        return folder / "initial_model.mrc"

    monkeypatch.setattr("mfvdm_cli.pipeline.chained_map.reconstruct", reconstruct)
    cli(
        "--o",
        job := project.copy_of_undisturbed("mapped"),
        "--in_parts",
        project.picks,
        *OPTIONS,
        "--map",
        "-q",
    )
    nodes = starfile.read(job / "RELION_OUTPUT_NODES.star")
    assert len(nodes) == 4
    assert list(nodes.iloc[-1]) == [f"{job}/map/initial_model.mrc", "DensityMap.mrc.relion.initialmodel", 6]


def test_an_external_job_continues_with_changed_parameters(project, cli):
    job = project.copy_of_undisturbed("continued")
    call = ("--o", job, "--in_parts", project.picks, "--rounds", 2, "--classes")
    assert "Keeping run_classes.mrcs" in cli(*call, 4).stderr
    stderr = cli(*call, 3).stderr
    assert "--classes was 4 then and is 3 now" in stderr and "Keeping refined.npz" in stderr
    assert markers(job) == {"RELION_JOB_EXIT_SUCCESS"} and len(mrcfile.read(job / "run_classes.mrcs")) == 3
    (job / "run_data.star").write_text("edited by hand")
    assert "run_data.star exists" in cli(*call, 3, "--seed", 1, status=1).stderr
    assert (job / "run_data.star").read_text() == "edited by hand" and (job / "initial.npz").exists()


@pytest.mark.parametrize("odd", ["a\nb", "a' b\" c"])
def test_a_path_that_no_star_file_holds_is_refused_before_the_work(odd, project, cli, tmp_path):
    (stack := tmp_path / f"{odd}.mrcs").symlink_to(project.folder / "particles.mrcs")
    graph = project.folder / "undisturbed/refined.npz"
    for call in (
        ("run", project.picks, "-o", tmp_path / odd),
        ("run", stack, "-o", tmp_path / "out"),
        ("neighbors", stack, "-o", tmp_path / "graph.star"),
        ("refine", stack, "-o", tmp_path / "graph.star"),
        ("average", graph, "-o", tmp_path / odd),
        ("average", graph, "-o", tmp_path / odd, "--per-particle"),
    ):
        assert cli(*call, status=1).stderr.startswith("Error: A STAR file cannot hold")
    assert list(tmp_path.iterdir()) == [stack]


@pytest.mark.relion
def test_relions_pipeliner_runs_the_job_and_takes_up_its_outputs(project, tmp_path):
    for name in ("picks.star", "particles.mrcs"):
        shutil.copy(project.folder / name, tmp_path)
    (tmp_path / "default_pipeline.star").write_text("data_pipeline_general\n_rlnPipeLineJobCounter 1\n")
    (tmp_path / "job.star").write_text(
        "data_job\n_rlnJobType 99\n_rlnJobIsContinue 0\n\n"
        "data_joboptions_values\nloop_\n_rlnJobOptionVariable\n_rlnJobOptionValue\n"
        f'fn_exe "{sys.executable} -m mfvdm_cli"\nin_part picks.star\n'
        "param1_label classes\nparam1_value 3\nnr_threads 1\ndo_queue No\n"
    )
    for action in (["--addJobFromStar", "job.star"], ["--RunJobs", "External/job001/", "--schedule", "once"]):
        command = ["relion_pipeliner", *action, "--sec_wait_after", "0"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=600)
    pipeline = starfile.read(tmp_path / "default_pipeline.star")
    assert list(pipeline["pipeline_processes"].iloc[0])[-1] in (2, "Succeeded")
    assert "External/job001/run_data.star" in set(pipeline["pipeline_output_edges"]["rlnPipeLineEdgeToNode"])
    classes = starfile.read(tmp_path / "External/job001/run_model.star")["model_classes"]
    assert list(classes["rlnReferenceImage"].str.lstrip("0")) == [
        f"{number}@External/job001/run_classes.mrcs" for number in (1, 2, 3)
    ]


@pytest.mark.parametrize("script", ["one_node", "many_nodes"])
def test_the_slurm_examples_finish_a_run(script, project, repository, tmp_path):
    pytest.importorskip("distributed")
    srun = tmp_path / "srun"  # one task, here, without Slurm's own options
    srun.write_text('#!/bin/sh\nwhile [ "$1" != dask ]; do shift; done\nexec "$@" --host 127.0.0.1\n')
    srun.chmod(0o755)
    slurm = {
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "1",
        "SLURM_CPUS_PER_TASK": "2",
        "SLURM_JOB_NUM_NODES": "1",
    }
    path = os.pathsep.join([str(tmp_path), os.path.dirname(sys.executable), os.environ["PATH"]])
    folder = project.copy_of_undisturbed(script)
    (folder / "run_classes.mrcs").unlink()
    done = subprocess.run(
        ["bash", repository / "scripts" / "slurm" / f"{script}.sbatch", *map(str, project.run(script)[1:])],
        cwd=tmp_path,
        env=os.environ | slurm | {"PATH": path},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0 and ("Dask at" in done.stderr) == (script == "many_nodes"), done.stderr
    assert not (tmp_path / "dask-7.json").exists()
    project.assert_as_undisturbed(script)
