"""Whole files, refusals to overwrite, locks, and cleaning up after the dead."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files import ownership
from mfvdm_cli.files.atomic import refuse_existing, write_whole_file, write_whole_files
from mfvdm_cli.files.ownership import FolderBusy, lock_folder, make_temporary_folder, remove_abandoned


def test_a_file_appears_only_at_the_end_and_with_ordinary_permissions(tmp_path):
    path = tmp_path / "new" / "graph.npz"
    with write_whole_file(path) as temporary:
        temporary.write_text("whole")
        assert not path.exists()
    (tmp_path / "plain").touch()
    assert list(path.parent.iterdir()) == [path] and path.read_text() == "whole"
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode


@pytest.mark.parametrize("fault", [ValueError(), KeyboardInterrupt()])
def test_a_failure_keeps_the_old_files_and_leaves_nothing_new(fault, tmp_path):
    (tmp_path / "a").write_text("old")
    for folder in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(type(fault)), write_whole_files(folder) as staging:
            (staging / "a").write_text("new")
            (staging / "b").write_text("new")
            raise fault
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_a_signal_between_two_moves_does_not_split_the_set(tmp_path, monkeypatch):
    def move_then_interrupt(source, target):
        monkeypatch.undo()
        os.replace(source, target)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), write_whole_files(tmp_path) as staging:
        for name in "abc":
            (staging / name).write_text(name)
        monkeypatch.setattr(os, "replace", move_then_interrupt)
    assert sorted(os.listdir(tmp_path)) == ["a", "b", "c"]


def test_a_folder_in_the_way_stops_the_whole_set(tmp_path):
    (tmp_path / "b").mkdir()
    with pytest.raises(MfvdmError, match="is a folder"), write_whole_files(tmp_path) as staging:
        (staging / "a").touch()
        (staging / "b").touch()
    assert os.listdir(tmp_path) == ["b"]


def test_a_full_disk_names_the_final_file(tmp_path):
    with (
        pytest.raises(MfvdmError, match=r"out\.star: No space.*Free"),
        write_whole_file(tmp_path / "out.star"),
    ):
        raise OSError(errno.ENOSPC, "No space left on device")


def test_refusals(tmp_path):
    (tmp_path / "input").touch()
    (tmp_path / "alias").symlink_to("input")
    (tmp_path / "dangling").symlink_to("nowhere")
    os.mkfifo(tmp_path / "pipe")
    refuse_existing([tmp_path / "new" / "file"], overwrite=False)
    refuse_existing([tmp_path / "input"], overwrite=True)
    for name in ("input", "dangling"):
        with pytest.raises(MfvdmError, match=r"exists.*--overwrite"):
            refuse_existing([tmp_path / name], overwrite=False)
    with pytest.raises(OptionError, match="is an input"):
        refuse_existing([tmp_path / "input"], overwrite=True, inputs=[tmp_path / "alias"])
    with pytest.raises(MfvdmError, match="pipe"):
        refuse_existing([tmp_path / "pipe"], overwrite=True)
    with pytest.raises(MfvdmError, match="is not a folder"):
        refuse_existing([tmp_path / "input" / "below"], overwrite=True)


def abandon_a_folder(parent):
    program = """
import os, sys, pathlib
from mfvdm_cli.files.ownership import make_temporary_folder
with make_temporary_folder(pathlib.Path(sys.argv[1])) as folder:
    (folder / "half").touch()
    os.kill(os.getpid(), 9)
"""
    assert subprocess.run([sys.executable, "-c", program, parent]).returncode == -signal.SIGKILL
    (half,) = parent.glob("*/*/half")
    return half


def test_a_killed_process_is_cleaned_up_after_but_a_living_one_is_not(tmp_path):
    with make_temporary_folder(tmp_path) as living:
        half = abandon_a_folder(tmp_path)
        with make_temporary_folder(tmp_path):
            assert living.exists() and not half.exists()
    assert os.listdir(tmp_path) == []


def test_a_folder_whose_maker_died_before_locking_it_is_cleaned_up(tmp_path):
    with make_temporary_folder(tmp_path) as folder:
        holder = folder.parent
    holder.mkdir()
    remove_abandoned(tmp_path)
    assert os.listdir(tmp_path) == []


def test_another_hosts_folder_is_spared_unless_asked(tmp_path, monkeypatch):
    half = abandon_a_folder(tmp_path)
    monkeypatch.setattr(ownership, "_get_host_name", lambda: "another-node")
    remove_abandoned(tmp_path)
    assert half.exists()
    remove_abandoned(tmp_path, of_any_host=True)
    assert os.listdir(tmp_path) == []


def test_a_folder_has_one_holder_at_a_time(tmp_path):
    with lock_folder(tmp_path, pytest.fail):
        for _ in range(2):  # a refusal must not free the lock
            with pytest.raises(FolderBusy), lock_folder(tmp_path, pytest.fail):
                pass
    with lock_folder(tmp_path, pytest.fail):
        pass
    assert os.listdir(tmp_path) == []


def test_without_locks_it_warns_works_and_sweeps_nothing(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    warnings = []
    with lock_folder(tmp_path, warnings.append), make_temporary_folder(tmp_path) as living:
        remove_abandoned(tmp_path, of_any_host=True)
        assert living.exists()
    assert "has no locks" in warnings[0]


def test_writers_that_sweep_one_folder_at_once_do_not_disturb_each_other(tmp_path):
    def write(number):
        with make_temporary_folder(tmp_path) as folder:
            (folder / "file").write_text(str(number))
            remove_abandoned(tmp_path)
            return int((folder / "file").read_text())

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(write, range(300))) == list(range(300))
    assert os.listdir(tmp_path) == []
