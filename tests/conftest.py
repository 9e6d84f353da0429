"""Fixtures that run the command line, the quick tier, and markers for tests that need outside programs."""

import os
import platform
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
from click.testing import CliRunner

from mfvdm_cli.commands.main import cli as command_line
from mfvdm_cli.runtime.blas import SINGLE_THREADED
from mfvdm_cli.runtime.context import Runtime

os.environ.update(SINGLE_THREADED)  # tests run side by side

REPOSITORY = Path(__file__).resolve().parent.parent
SHARED = REPOSITORY.parent / "shared"
MFVDM = (sys.executable, "-m", "mfvdm_cli")

_NEEDS: dict[str, tuple[str, Callable[[], object]]] = {
    "relion": ("RELION's programs", lambda: shutil.which("relion_project")),
    "shared": ("the reference data in ../shared", (SHARED / "data").is_dir),
    "ranker": ("relion_class_ranker, of RELION 4 or later", lambda: shutil.which("relion_class_ranker")),
    "qemu": (
        "an x86-64 machine with qemu-user",
        lambda: platform.machine() == "x86_64" and shutil.which("qemu-x86_64"),
    ),
    "chromium": ("headless Chromium", lambda: shutil.which("chromium")),
}


# `--quick` leaves these out, because they run whole stages or start browsers and other processes.
_SLOW_TESTS = (
    "classes/test_classes.py",
    "commands/*",
    "kernels/test_cache.py",
    "matching/test_discovery.py",
    "matching/test_streaming.py",
    "matching/verdict/test_training.py",
    "pipeline/*",
    "report/test_amending.py",
    "report/test_following.py",
    "report/test_in_browsers.py",
    "report/test_seeing.py",
    "runtime/test_cluster.py",
    "runtime/test_instructions.py",
    "runtime/test_processes.py",
    "selection/test_reference.py",
    "test_api.py",
    "test_benchmark.py",
    "test_guide.py",
    "test_paper_pipeline.py",
    "test_released.py",
)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out the tests that run whole stages.")


def pytest_ignore_collect(collection_path, config):
    is_slow = any(collection_path.match(f"tests/{pattern}") for pattern in _SLOW_TESTS)
    if is_slow and config.getoption("quick"):
        return True
    return None  # False would overrule pytest's own reasons to ignore a path.


def pytest_configure(config):
    for marker, (need, _) in _NEEDS.items():
        config.addinivalue_line("markers", f"{marker}: skipped without {need}")


def pytest_runtest_setup(item):
    for marker, (need, is_present) in _NEEDS.items():
        if item.get_closest_marker(marker) and not is_present():
            pytest.skip(f"needs {need}")


@dataclass(frozen=True)
class Outcome:
    """How a call of `mfvdm` ended."""

    status: int
    stdout_bytes: bytes
    stderr: str

    @property
    def stdout(self) -> str:
        return self.stdout_bytes.decode()


def _checked(outcome: Outcome, status: int | None) -> Outcome:
    assert status is None or outcome.status == status, outcome.stderr
    assert "Traceback" not in outcome.stderr and "Internal fault" not in outcome.stderr, outcome.stderr
    return outcome


@pytest.fixture(scope="session")
def cli():
    """`cli("info", path)` runs mfvdm in this process and requires `status` (0 by default; None for any)."""

    def call(*arguments, status=0, stdin=None):
        result = CliRunner().invoke(command_line, [str(argument) for argument in arguments], input=stdin)
        fault = result.exception
        while (
            fault is not None and "Internal fault" in result.stderr and (fault.__cause__ or fault.__context__)
        ):
            fault = fault.__cause__ or fault.__context__
        if fault is not None and not isinstance(fault, SystemExit):
            raise fault
        return _checked(Outcome(result.exit_code, result.stdout_bytes, result.stderr), status)

    return call


@pytest.fixture(scope="session")
def cli_process():
    """As `cli`, in a process of its own. Further keywords (cwd, env, preexec_fn) go to `subprocess.run`."""

    def call(*arguments, status=0, stdin=b"", **keywords):
        command = [*MFVDM, *map(str, arguments)]
        done = subprocess.run(command, input=stdin, capture_output=True, timeout=900, **keywords)
        return _checked(Outcome(done.returncode, done.stdout, done.stderr.decode()), status)

    return call


@pytest.fixture
def runtime() -> Iterator[Runtime]:
    """An entered, quiet runtime with two threads."""
    with Runtime(threads=2, quiet=True) as entered:
        yield entered


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder of reference material. A test that asks for it is skipped when it is absent."""
    need, is_present = _NEEDS["shared"]
    if not is_present():
        pytest.skip(f"needs {need}")
    return SHARED


@pytest.fixture(scope="session")
def repository() -> Path:
    return REPOSITORY


@pytest.fixture(scope="session")
def sample_map() -> Path:
    return REPOSITORY / "sample_data" / "molecule.mrc"
