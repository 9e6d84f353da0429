"""A CPU without AVX2."""

import importlib
import os
import subprocess
import sys

import pytest
from particle_files import save_project

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.runtime import instructions
from mfvdm_cli.runtime.context import Runtime


@pytest.fixture
def old_cpu(monkeypatch):
    importlib.import_module("finufft")
    monkeypatch.setattr(instructions, "_find_missing_instructions", lambda: ["AVX2"])
    instructions.find_finufft_fault.cache_clear()
    yield
    instructions.find_finufft_fault.cache_clear()


@pytest.fixture
def new_wheel(old_cpu, monkeypatch):
    trial = instructions._TRIAL + "import signal; signal.raise_signal(signal.SIGILL)"
    monkeypatch.setattr(instructions, "_TRIAL", trial)


def test_a_job_is_refused_at_its_start_and_leaves_the_marker(new_wheel, cli, tmp_path, sample_map):
    (job := tmp_path / "job").mkdir()
    stderr = cli("--o", job, "--in_parts", save_project(tmp_path), status=1).stderr
    assert "lacks AVX2" in stderr and "pip install finufft==" in stderr and stderr.count("\n") == 1
    assert sorted(os.listdir(job)) == ["RELION_JOB_EXIT_FAILURE", "RELION_OUTPUT_NODES.star"]
    assert "lacks AVX2" in cli("simulate", sample_map, "-o", tmp_path / "new", status=1).stderr


def test_work_without_finufft_goes_on(new_wheel, monkeypatch):
    with Runtime() as runtime:
        with monkeypatch.context() as unloaded:
            unloaded.delitem(sys.modules, "finufft")
            assert list(runtime.map(abs, [-1])) == [1]
        with pytest.raises(MfvdmError, match="lacks AVX2"):
            list(runtime.map(abs, [-1]))


def test_a_finufft_that_does_without_is_accepted(old_cpu):
    assert instructions.find_finufft_fault() is None


@pytest.mark.qemu
def test_an_emulated_cpu_either_works_or_is_refused(tmp_path, sample_map):
    python = tmp_path / "python"  # the trial must be emulated too
    python.write_text(f'#!/bin/sh\nexec qemu-x86_64 -cpu Nehalem "{sys.executable}" "$@"\n')
    python.chmod(0o755)
    program = (
        f"import sys; sys.executable = {str(python)!r}; from mfvdm_cli.commands.main import main; main()"
    )
    call = ("simulate", sample_map, "-o", tmp_path, "--count", "2", "--box", "16", "--threads", "1")
    environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS")}
    done = subprocess.run([python, "-c", program, *call], capture_output=True, text=True, env=environment)
    assert done.returncode == ("lacks AVX2" in done.stderr), done.stderr
    assert (tmp_path / "picks.star").exists() == (done.returncode == 0)
