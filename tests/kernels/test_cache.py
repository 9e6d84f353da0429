"""A cache of machine code never changes or stops a result."""

import os
import pickle
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import mfvdm_cli
from mfvdm_cli.diffusion.products import fill_pair_products
from mfvdm_cli.kernels import cache
from mfvdm_cli.runtime.context import Runtime

HEAD = "from mfvdm_cli.kernels.compiled import kernel\n"
SCALED = HEAD + "@kernel\ndef scaled(value, plus=0):\n    return {} * value + plus\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """`load(text)` gives the kernel `scaled` as a new process would have it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(tmp_path)

    def loaded(text):
        path = tmp_path / "toy_kernels.py"
        if not path.exists() or path.read_text() != text:
            path.write_text(text)
        cache._read_module.cache_clear()
        sys.modules.pop("toy_kernels", None)
        return __import__("toy_kernels").scaled

    yield loaded
    sys.modules.pop("toy_kernels", None)


def compiles(function, *arguments):
    """The result, and whether it took a compilation."""
    with numba.core.event.install_recorder("numba:run_pass") as recorder:
        return function(*arguments), bool(recorder.buffer)


def test_code_is_kept_for_each_type_and_old_versions_go(load, tmp_path):
    for cold in (True, False):
        scaled = load(SCALED.format(2))
        assert [compiles(scaled, value) for value in (3, 0.25)] == [(6, cold), (0.5, cold)]
        assert scaled(3, plus=1) == scaled(3, 1) == 7
    assert [len(list(index.parent.glob("*.nbc"))) for index in tmp_path.rglob("*.nbi")] == [1, 1]
    assert load(SCALED.format(5))(3) == 15 and len(list(tmp_path.rglob("*.nbc"))) == 1


def test_a_disk_that_takes_the_index_but_not_the_code(load):
    assert load(SCALED.format(2))(3) == 6
    scaled = load(SCALED.format(5))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        result = scaled(3)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == 15 and compiles(load(SCALED.format(5)), 3) == (15, True)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc", "checksum"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda data: data[:-9] + bytes(4) + data[-5:]])
def test_damage_costs_one_compilation(load, tmp_path, pattern, damage):
    load(SCALED.format(2))(3)
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert [compiles(load(SCALED.format(2)), 3) for _ in range(2)] == [(6, True), (6, False)]


def test_another_kernels_code_in_the_right_place_is_not_run(load, tmp_path):
    load(SCALED.format(2))(3)
    other = next(tmp_path.rglob("*.nbc")).read_bytes()
    load(SCALED.format(5))(3)
    next(tmp_path.rglob("*.nbc")).write_bytes(other)
    assert load(SCALED.format(5))(3) == 15


def test_each_kind_of_cpu_has_its_own_files(load, tmp_path, monkeypatch):
    load(SCALED.format(2))(3)
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(cache.binding, "get_host_cpu_name", lambda: "nehalem")
        assert compiles(load(SCALED.format(2)), 3) == (6, True)
    assert compiles(load(SCALED.format(2)), 3) == (6, False) and len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.parametrize("has_own", [True, False])
def test_an_administrators_cache_serves_from_a_read_only_install(load, tmp_path, monkeypatch, has_own):
    (install := tmp_path / "install").mkdir()
    monkeypatch.setattr(cache, "_list_roots", lambda: [install])
    load(SCALED.format(2))(3)
    built = {path: path.stat().st_mtime_ns for path in install.rglob("*")}
    monkeypatch.setattr(cache, "_list_roots", lambda: [install, *[tmp_path / "home"] * has_own])
    monkeypatch.setattr(os, "access", lambda path, _: path != install)  # root ignores permissions
    scaled = load(SCALED.format(2))
    assert [compiles(scaled, value) for value in (3, 0.25)] == [(6, False), (0.5, True)]
    assert {path: path.stat().st_mtime_ns for path in install.rglob("*")} == built


def test_only_settings_that_change_the_code_have_files_of_their_own(monkeypatch):
    usual = cache._describe_toolchain()
    monkeypatch.setenv("NUMBA_CACHE_DIR", "elsewhere")
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    assert cache._describe_toolchain() == usual
    monkeypatch.setenv("NUMBA_OPT", "1")
    assert cache._describe_toolchain() != usual


def test_only_a_run_that_compiles_says_so_and_once(load, capsys):
    for is_quiet, values, count in (False, (3, 0.25), 1), (False, (3, 0.25), 0), (True, (1j,), 0):
        with Runtime(threads=1, quiet=is_quiet):
            list(map(load(SCALED.format(2)), values))
        assert capsys.readouterr().err.count("Compiling") == count


def test_no_folder_takes_a_cache(load, tmp_path, monkeypatch, capsys):
    (tmp_path / "cache").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    scaled = load(SCALED.format(2))
    monkeypatch.setattr(cache, "_KERNELS_FOLDER", tmp_path / "cache")
    with Runtime(threads=1):
        assert scaled(3) == 6 and not list(tmp_path.rglob("*.nbi"))
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_kernel_calls_a_kernel_and_its_faults_show(load):
    text = (
        HEAD + "@kernel\ndef twice(x):\n    return 2 * x\n@kernel\ndef scaled(x):\n    return twice(x[0])\n"
    )
    assert [compiles(load(text), np.ones(1)) for _ in range(2)] == [(2, True), (2, False)]
    with pytest.raises(numba.TypingError):
        load(text)(1.0)


def test_a_kernel_travels_to_a_worker_by_name():
    assert pickle.loads(pickle.dumps(fill_pair_products)) is fill_pair_products


def test_a_change_in_the_vector_type_is_noticed(tmp_path):
    package = Path(mfvdm_cli.__file__).parent
    shutil.copytree(
        package / "kernels", tmp_path / "mfvdm_cli/kernels", ignore=shutil.ignore_patterns("__py*")
    )
    (tmp_path / "mfvdm_cli/__init__.py").touch()
    (tmp_path / "toy.py").write_text(
        f"{HEAD}from mfvdm_cli.kernels.lanes import constant, total\n"
        "@kernel\ndef width():\n    return total(constant(1))\nprint(width())\n"
    )

    def width():
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return float(subprocess.check_output([sys.executable, "-B", tmp_path / "toy.py"], env=environment))

    assert width() == 16 and list(tmp_path.rglob("*.nbc"))
    lanes = tmp_path / "mfvdm_cli/kernels/lanes.py"
    lanes.write_text(lanes.read_text().replace("LANES = 16", "LANES = 8"))
    assert width() == 8
