"""What all commands share: help, exit statuses, one-line errors and quiet endings."""

import errno
import os
import re
import resource
import runpy
import shlex
import signal
import subprocess
import sys

import click
import pytest

from mfvdm_cli import __version__
from mfvdm_cli.commands import main
from mfvdm_cli.errors import MfvdmError, OptionError

MFVDM = [sys.executable, "-m", "mfvdm_cli"]


def test_version(cli_process):
    assert cli_process("--version").stdout == f"mfvdm {__version__}\n"


def loaded_by(statement):
    program = f"import sys\ntry:\n {statement}\nfinally:\n print(*sys.modules, file=sys.stderr)"
    return set(
        subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stderr.split()
    )


def test_help_imports_only_the_frame():
    loaded = loaded_by("from mfvdm_cli.commands.main import main; sys.argv[1:] = ['--help']; main()")
    assert {name for name in loaded if name.startswith(b"mfvdm_cli.")} == {
        b"mfvdm_cli.commands",
        b"mfvdm_cli.commands.main",
    }


def test_no_commands_help_and_no_import_of_the_api_loads_numerics():
    modules = ", ".join(f"mfvdm_cli.commands.{name}" for name in main.SUMMARIES)
    loaded = loaded_by(f"import mfvdm_cli.api, {modules}")
    assert b"mfvdm_cli.commands.run" in loaded
    assert not loaded & {b"numpy", b"scipy", b"numba", b"matplotlib", b"tqdm", b"dask"}


@pytest.mark.parametrize("name", main.SUMMARIES)
def test_every_help_has_examples_whose_options_exist(name, cli):
    examples = cli(name, "--help").stdout.partition("Examples:")[2]
    calls = [
        shlex.split(call, comments=True)
        for line in examples.splitlines()
        for call in line.split("|")
        if call.strip().startswith("mfvdm ")
    ]
    assert any(call[1] == name for call in calls)
    for call in calls:
        command = main.cli.get_command(click.Context(main.cli), call[1])
        flags = {flag for parameter in command.params for flag in parameter.opts + parameter.secondary_opts}
        assert {word for word in call if word.startswith("--")} <= flags


def test_the_command_reference_is_current(repository):
    script = runpy.run_path(str(repository / "scripts" / "make_command_reference.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["render_reference"](), (
        "run: python scripts/make_command_reference.py"
    )


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["classify"], "classify"),
        (["--verbose"], "--verbose"),
        (["synthetic"], "sphere"),
        (["synthetic", "sphere"], "--output"),
        (["run", "in.star", "-o", "out", "--threads", "0"], "--threads"),
        (["run", "in.star", "-o", "out", "--seed", "-1"], "--seed"),
        (["run", "in.star", "-o", "out", "--scheduler", "a", "--scheduler-file", "b"], "not both"),
    ],
)
def test_a_wrong_call_gets_one_line_and_status_2(arguments, named, cli):
    outcome = cli(*arguments, status=2)
    assert outcome.stdout == "" and outcome.stderr.count("\n") == 1 and named in outcome.stderr


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        (MfvdmError("Row 3 is cut short."), 1, "Error: Row 3 is cut short.\n"),
        (OptionError("--box is 1."), 2, "Error: --box is 1.\n"),
        (MemoryError(), 1, "Out of memory. Give"),
        (RuntimeError("can't start new thread"), 1, "Out of memory"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "Free some space"),
        (OSError(errno.EIO, "Input/output error", "a.mrcs"), 1, "a.mrcs: Input/output error."),
        (IndexError("two\nlines"), 1, "Internal fault (IndexError"),
    ],
)
def test_a_failure_gets_one_line(fault, status, words, monkeypatch, capsys):
    def fail(**_):
        raise fault

    monkeypatch.delenv("MFVDM_TRACEBACK", raising=False)
    monkeypatch.setattr(main.cli.get_command(click.Context(main.cli), "info"), "callback", fail)
    with pytest.raises(SystemExit) as ended:
        main.cli(["info", __file__])
    out, err = capsys.readouterr()
    assert (ended.value.code, out, err.count("\n")) == (status, "", 1) and words in err


@pytest.mark.parametrize(
    "arguments", [["synthetic", "sphere", "--count", "500", "-o", "-"], ["run", "--help"]]
)
def test_a_closed_pipe_ends_quietly(arguments):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*MFVDM, *arguments], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (-signal.SIGPIPE, b"")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_standard_output_on_a_full_disk_is_an_error():
    with open("/dev/full", "wb") as full:
        command = [*MFVDM, "synthetic", "sphere", "--count", "500", "-o", "-"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "No space left" in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced cap on address space")
def test_a_cap_too_low_for_the_libraries_is_refused_before_they_load(cli_process, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (150 << 20,) * 2)

    assert "ulimit -v" in cli_process("run", "in.star", "-o", tmp_path, status=1, preexec_fn=cap).stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs file names that are not UTF-8")
def test_a_printed_path_keeps_its_bytes(cli_process, repository, tmp_path):
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    arguments = (repository / "sample_data" / "molecule.mrc", "-o", folder, "--count", 2, "--box", 16)
    outcome = cli_process("simulate", *arguments, env=os.environ | {"PYTHONIOENCODING": "utf-8:strict"})
    assert outcome.stdout_bytes == os.fsencode(folder / "picks.star") + b"\n"


def test_a_signal_that_lands_in_a_finaliser_is_not_lost():
    program = """
import signal, time
from mfvdm_cli.commands.signals import end_quietly_on_signals
class Unlucky:
    def __del__(self): signal.raise_signal(signal.SIGTERM)
with end_quietly_on_signals():
    try:
        Unlucky()
        time.sleep(60)
    finally:
        print("cleaned up")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (-signal.SIGTERM, b"cleaned up\n", b"")


@pytest.mark.parametrize("name", main.SUMMARIES)
def test_help_lists_each_option_once_and_the_everyday_ones_first(name, cli):
    text = cli(name, "--help").stdout.partition("\nOptions:\n")[2].partition("Examples:")[0]
    command = main.cli.get_command(click.Context(main.cli), name)
    options = [option for option in command.params if isinstance(option, click.Option) and not option.hidden]
    listed = re.findall(r"^  (?:-\w, )?(--[\w-]+)", text, re.MULTILINE)
    assert sorted(listed) == sorted(["--help", *(option.opts[-1] for option in options)])
    everyday = text.partition("\n\n")[0]
    assert "--scheduler " not in everyday and "--working-box " not in everyday
    assert name != "run" or all(f"{flag} " in everyday for flag in ("--output", "--classes", "--map"))
