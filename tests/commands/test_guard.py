"""No output of any command replaces a file that the command, or a run behind it, reads or keeps."""

import os
import shutil
import subprocess
from itertools import cycle
from pathlib import Path

import click
import numpy as np
import pytest
from particle_files import cs_fields, save_cs
from planted_poses import COUNT, planted, save_planted

from mfvdm_cli.commands.main import cli as command_line
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.class2d import write_class2d

STORED = Path(__file__).parents[1] / "stored/019d728"
DATA = ["picks.star", "particles.mrcs"]


def files_of(folder):
    """List the files of a stored result, without the hidden ones."""
    return [f"{folder}/{path.name}" for path in sorted((STORED / folder).glob("[!.]*"))]


def names_in(folder, without=()):
    return [f"new/{Path(name).name}" for name in files_of(folder) if Path(name).name not in without]


OUT = [*DATA, *files_of("out"), "out/.mfvdm-run.json"]
LIVE = ["early.star", "particles.mrcs", *files_of("live"), "live/.mfvdm-live/images.raw"]
CRYOSPARC = ["J3/particles.cs", "J3/J3_passthrough.cs", "J3/Extract/a.mrc"]
CLASS_FILES = names_in("out", without=["initial.npz", "refined.npz", "report.html"])

# Each call ends with an output option. Then come the files that it would write, and those that it must spare.
CALLS = [
    ("select out -o new/a.star", ["new/a.star"], OUT),
    ("select live -o new/a.star", ["new/a.star"], LIVE),
    ("select map --classes 1 -o new/a.star", ["new/a.star"], ["particles.mrcs", *files_of("map")]),
    ("select out/map --classes 1 -o new/a.star", ["new/a.star"], OUT),
    ("select out -o b.star --rejected new/a.star", ["new/a.star"], OUT),
    ("select out --averages new/a.mrcs", ["new/a.mrcs", "new/a.star"], OUT),
    ("select out --figure new/a.png", ["new/a.png"], OUT),
    ("select out --reference live -o new/a.star", ["new/a.star", "new/a_reference.png"], LIVE),
    ("select out --reference t.star -o new/a.star", ["new/a.star"], ["t.star", "t.mrcs"]),
    ("select J3/out --records J3/particles.cs -o new/a.cs", ["new/a.cs", "new/a.csg"], CRYOSPARC),
    ("run picks.star -o new", names_in("out"), DATA),
    ("run picks.star --update -o new", names_in("out"), DATA),
    ("run picks.star early.star -o new", names_in("out"), ["early.star"]),
    ("run J3/particles.cs -o new", names_in("out"), CRYOSPARC),
    (
        "reconstruct out -o new",
        names_in("map"),
        ["particles.mrcs", "out/run_data.star", "out/run_model.star"],
    ),
    ("average out/refined.npz -o new", CLASS_FILES, OUT),
    ("average out/refined.npz --per-particle -o new", ["new/denoised.mrcs", "new/denoised.star"], OUT),
    ("neighbors picks.star -o new/initial.npz", ["new/initial.npz"], DATA),
    ("neighbors J3/particles.cs -o new/a.star", ["new/a.star"], CRYOSPARC),
    ("neighbors out/run_data.star -o new/a.npz", ["new/a.npz"], OUT),
    ("refine out/initial.npz -o new/refined.npz", ["new/refined.npz"], OUT),
    (
        "refine out/initial.npz --particles particles.star -o new/a.star",
        ["new/a.star"],
        ["particles.star", *DATA],
    ),
    ("simulate out/map/initial_model.mrc -o new", [f"new/{name}" for name in [*DATA, "particles.star"]], OUT),
    ("evaluate out/refined.npz --truth good.star --plot new/a.png", ["new/a.png"], ["good.star", *OUT]),
    ("spectrum out/refined.npz --plot new/a.png", ["new/a.png"], OUT),
    ("synthetic sphere -o new/a.npz", ["new/a.npz"], []),
]
# The options and arguments that take a path or free text, but name nothing that is written.
# In --scratch, a command makes a new folder of its own.
NO_OUTPUTS = """
    particles result source graph graphs maps file --particles --passthrough --records --reference --truth
    --root --scheduler-file --scheduler --schedule --classes --families --exclude --include --run-id
    --symmetry --shares --scratch
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    """A stored project, with a map inside its run's folder, templates, and a run on cryoSPARC's files."""
    folder = shutil.copytree(STORED, tmp_path / "project")
    monkeypatch.chdir(folder)
    shutil.copytree("map", "out/map")
    shutil.copy("live/run_classes.mrcs", "t.mrcs")
    Path("t.star").write_text("data_\nloop_\n_rlnReferenceImage\n1@t.mrcs\n")
    table = save_planted(folder / "J3", "cs")
    save_cs(
        Path("J3/J3_passthrough.cs"),
        {"uid": cs_fields(count=COUNT)["uid"], "pick_stats/power": np.ones(COUNT)},
    )
    Path("J3/out").mkdir()
    write_class2d(Path("J3/out"), open_particles(table), planted())
    return folder


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_every_option_that_could_name_an_output_is_tried():
    context = click.Context(command_line)
    tried = {(words[0], words[-2]) for words in (call.split() for call, _, _ in CALLS)}
    untried = [
        f"{name} {parameter.opts[-1]}"
        for name in command_line.list_commands(context)
        for parameter in command_line.get_command(context, name).params
        if isinstance(parameter.type, click.Path | click.File | click.types.StringParamType)
        and not any(option in NO_OUTPUTS.split() or (name, option) in tried for option in parameter.opts)
    ]
    assert untried == []


@pytest.mark.parametrize(("call", "outputs", "spared"), CALLS, ids=[call for call, _, _ in CALLS])
def test_no_output_replaces_a_file_through_a_link(cli, project, call, outputs, spared):
    """A link gives any file the name of any output. Each output and each spared file gets a turn."""
    before = contents(project)
    Path("new").mkdir()
    turns = range(max(len(outputs), len(spared)))
    pairs = [(output, victim) for _, output, victim in zip(turns, cycle(outputs), cycle(spared))]
    trials = [(*pair, link) for pair, link in zip(pairs, cycle([os.symlink, os.link]))]
    if not Path(call.split()[-1]).is_dir():  # Whatever the command reads, it has no business in a result.
        trials.append((outputs[0], "live/run_data.star", os.symlink))
    for output, victim, link in trials:
        link(project / victim, output)
        stderr = cli(*call.split(), "--overwrite", status=2).stderr
        assert "is never replaced" in stderr and Path(victim).name in stderr, (output, victim)
        os.unlink(output)
    assert contents(project) == before


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("select out --averages particles.mrcs", "an input of the run in"),
        ("select out --averages picks.mrcs", "picks.star is an input of the run in"),
        ("select out -o live/../picks.star", "an input of the run in"),
        ("select out -o out/micrographs.star", "a part of the result in out"),
        ("select out --figure alias/classes.png", "a part of the result"),
        ("select out -o out/map/run_data.star", "a part of the result in out/map"),
        ("select out --reference live --averages live/run_classes.mrcs", "an input of this command"),
        ("select map --classes 1 -o out/run_data.star", "a part of the result"),
        ("refine out/initial.npz -o out/run_data.star", "a part of the result"),
        ("refine out/refined.npz -o out/initial.npz", "a part of the result"),
        ("spectrum out/initial.npz --plot out/classes.png", "a part of the result"),
        ("simulate out/map/initial_model.mrc -o .", "an input of the run in"),
    ],
)
def test_the_refusal_never_advises_overwrite(cli, project, call, words):
    Path("alias").symlink_to("out")
    before = contents(project)
    for flags in [], ["--overwrite"]:
        stderr = cli(*call.split(), *flags, status=2).stderr
        assert words in stderr and "--overwrite" not in stderr
    assert contents(project) == before


def test_a_stack_is_spared_though_it_has_moved_and_another_is_missing(cli, project):
    text = Path("out/run_data.star").read_text()
    Path("out/run_data.star").write_text(text.replace("000001@particles.mrcs", "000001@lost.mrcs"))
    os.renames("particles.mrcs", "../archive/particles.mrcs")
    call = "select", "out", "--root", "../archive", "--averages", "../archive/particles.mrcs", "--overwrite"
    assert "is never replaced" in cli(*call, status=2).stderr


def test_a_graph_that_the_shell_opened_is_an_input(cli_process, project):
    shutil.copy("out/initial.npz", "a.npz")
    opened = os.open("a.npz", os.O_RDONLY)
    call = "refine", "-", "-o", "a.npz", "--overwrite"
    outcome = cli_process(*call, status=2, preexec_fn=lambda: os.dup2(opened, 0))
    os.close(opened)
    assert "is never replaced" in outcome.stderr


@pytest.mark.relion
def test_a_job_of_relion_is_a_run_like_ours(cli, project):
    Path("Class2D/job005").mkdir(parents=True)
    command = "relion_refine --i picks.star --o Class2D/job005/run --K 2 --iter 1 --particle_diameter 150"
    subprocess.run([*command.split(), "--psi_step", "90"], check=True, capture_output=True)
    for name in "picks.star", "Class2D/job005/run_it000_data.star":
        call = "select", "Class2D/job005", "--classes", "1-2", "-o", name, "--overwrite"
        assert "is never replaced" in cli(*call, status=2).stderr


def test_a_users_own_files_and_a_stages_own_results_are_replaced(cli, project):
    for _ in range(2):
        cli("select", "out", "-o", "out/good.star", "--averages", "out/run_good.mrcs", "--overwrite")
    cli("select", "out", "-o", "good.star", "--overwrite")
    cli("refine", "out/initial.npz", "-o", "out/refined.npz", "--rounds", 0, "--neighbors", 10, "--overwrite")
    assert Path("out/refined.npz").read_bytes() != (STORED / "out/refined.npz").read_bytes()
