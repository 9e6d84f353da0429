"""Which stages of a run are kept, redone or protected."""

import subprocess
import sys
import threading

import pytest
import toy_run
from toy_run import run

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.record import RECORD_NAME, Stage
from mfvdm_cli.store.result_folder import CHECKPOINTS_NAME, ResultFolder

ALL_ROUNDS = ["a/1", "a/2", "b/1", "b/2"]


def contents(folder):
    return {str(path): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def stopped(folder, at, **options):
    with pytest.raises(KeyboardInterrupt):
        run(folder, stop_at=at, **options)


def assert_refused(folder, message, **options):
    before = contents(folder)
    with pytest.raises(MfvdmError, match=message):
        run(folder, **options)
    assert contents(folder) == before


def test_sigkill_at_any_step_loses_nothing_and_mixes_nothing(tmp_path):
    done = subprocess.run([sys.executable, toy_run.__file__, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) > 15  # steps tried


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("at", range(4))
def test_only_the_unfinished_rounds_are_computed(at, overwrite, tmp_path):
    stopped(tmp_path, ALL_ROUNDS[at])
    assert run(tmp_path, overwrite=overwrite) == ALL_ROUNDS[at:]
    assert (tmp_path / "b2").read_text() == "1111"


def test_a_finished_run_is_left_alone_unless_overwritten(tmp_path):
    run(tmp_path)
    assert run(tmp_path) == []
    assert run(tmp_path, overwrite=True) == ALL_ROUNDS


def test_a_changed_option_is_named_and_redoes_only_the_stages_it_touches(tmp_path):
    run(tmp_path)
    assert_refused(tmp_path, "--second was 1 then and is 2 now", second=2)
    assert run(tmp_path, second=2, overwrite=True) == ALL_ROUNDS[2:]
    assert run(tmp_path, first=3, second=2, overwrite=True) == ALL_ROUNDS
    assert (tmp_path / "b1").read_text() == "3322"


def test_saved_rounds_are_never_used_with_other_options(tmp_path):
    stopped(tmp_path, "a/2")
    assert_refused(tmp_path, "--first was 1", first=2)
    assert run(tmp_path, first=2, overwrite=True) == ALL_ROUNDS


def test_an_option_that_nothing_saved_depends_on_may_change(tmp_path):
    stopped(tmp_path, "b/1")
    assert run(tmp_path, second=2) == ALL_ROUNDS[2:]


def test_a_run_that_saved_nothing_leaves_nothing(tmp_path):
    stopped(tmp_path / "out", "a/1")
    assert list(tmp_path.iterdir()) == []


def test_an_overwriting_run_that_fails_early_leaves_the_old_result(tmp_path):
    run(tmp_path)
    before = contents(tmp_path)
    stopped(tmp_path, "a/1", first=2, overwrite=True)
    assert contents(tmp_path) == before


def test_files_from_elsewhere_are_protected(tmp_path):
    (tmp_path / "b2").write_text("mine")
    assert_refused(tmp_path, "b2 exists")
    (tmp_path / "b2").unlink()
    stopped(tmp_path, "b/2")
    (tmp_path / "b2").write_text("mine")
    assert_refused(tmp_path, "b2 exists")


def test_an_edited_output_is_neither_trusted_nor_replaced(tmp_path):
    stopped(tmp_path, "b/2")
    (tmp_path / "a").write_text("99")
    assert_refused(tmp_path, "a was changed")
    assert run(tmp_path, overwrite=True) == ALL_ROUNDS


def test_a_deleted_output_is_made_again_even_if_that_is_interrupted(tmp_path):
    run(tmp_path)
    (tmp_path / "a").unlink()
    stopped(tmp_path, "a/2")
    assert run(tmp_path) == ["a/2"]
    (tmp_path / "b1").unlink()
    assert run(tmp_path) == ALL_ROUNDS[2:]


@pytest.mark.parametrize("damage", [lambda b: b[:-30], lambda b: b"", lambda b: b[:186] + b"\xff" + b[187:]])
def test_a_damaged_checkpoint_is_computed_again(damage, tmp_path):
    stopped(tmp_path, "a/2")
    (path,) = (tmp_path / CHECKPOINTS_NAME).rglob("*.npz")
    path.write_bytes(damage(path.read_bytes()))
    assert run(tmp_path) == ALL_ROUNDS


@pytest.mark.parametrize("text", ["", "[]", '{"a": 3}', '{"a": {"causes": 3}}'])
def test_a_damaged_record_protects_the_results(text, tmp_path):
    run(tmp_path)
    (tmp_path / RECORD_NAME).write_text(text)
    assert_refused(tmp_path, "a exists")
    assert run(tmp_path, overwrite=True) == ALL_ROUNDS


def test_a_checkpoints_name_cannot_be_used_twice(tmp_path, runtime):
    stage = Stage("a", (), {})
    with ResultFolder(tmp_path, runtime).computing(stage), pytest.raises(RuntimeError, match="Two"):
        for _ in range(2):
            runtime.checkpoint("round", dict)


def test_a_stage_computes_while_the_last_is_written_but_saves_nothing_if_that_fails(tmp_path):
    stages = [Stage("a", ("a",), {}), Stage("b", ("b",), {})]
    computing = threading.Event()

    def write(staging):
        assert computing.wait(60)
        raise MfvdmError("disk full")

    with Runtime(threads=2) as runtime:
        folder = ResultFolder(tmp_path, runtime)
        folder.write_beside(stages[0], write)
        with folder.computing(stages[1]):
            runtime.checkpoint("round", dict)
            computing.set()
            with pytest.raises(MfvdmError, match="disk full"):
                folder.wait()
            with pytest.raises(MfvdmError, match="disk full"):
                runtime.checkpoint("next round", dict)
    assert not folder.is_finished("a") and not (tmp_path / CHECKPOINTS_NAME).exists()


def test_a_checkpoint_that_waited_for_the_writer_is_found_again(tmp_path):
    stages = [Stage("a", ("a",), {}), Stage("b", ("b",), {})]
    computing = threading.Event()
    with Runtime(threads=2) as runtime:
        with ResultFolder.held(tmp_path, runtime) as folder:
            folder.start(stages, [], overwrite=False)
            folder.write_beside(stages[0], lambda staging: computing.wait(60) and (staging / "a").touch())
            with folder.computing(stages[1]):
                runtime.checkpoint("round", lambda: {"value": 7})
            assert not (tmp_path / CHECKPOINTS_NAME).exists()
            computing.set()
        with ResultFolder.held(tmp_path, runtime) as folder, folder.computing(stages[1]):
            assert folder.start(stages, [], overwrite=False) == stages[1:]
            assert runtime.checkpoint("round", lambda: {"value": 0}) == {"value": 7}


def write_once(path, runtime, outputs, written, overwrite=False):
    """Whether the stage had to be done."""
    with ResultFolder.held(path, runtime) as folder:
        for stage in folder.start([Stage("a", outputs, {})], [], overwrite):
            with folder.writing(stage) as staging:
                for name in written:
                    (staging / name).write_text("ours")
            return True
    return False


def test_a_further_output_is_optional_and_goes_with_the_result_that_it_describes(tmp_path, runtime):
    assert write_once(tmp_path, runtime, ("a",), ["a"])
    assert not write_once(tmp_path, runtime, ("a", "b"), ["a", "b"])
    assert write_once(tmp_path, runtime, ("a", "b"), ["a", "b"], overwrite=True)
    (tmp_path / "b").unlink()
    assert write_once(tmp_path, runtime, ("a", "b"), ["a", "b"])
    assert write_once(tmp_path, runtime, ("a", "b"), ["a"], overwrite=True)
    assert not (tmp_path / "b").exists() and not write_once(tmp_path, runtime, ("a", "b"), ["a"])
