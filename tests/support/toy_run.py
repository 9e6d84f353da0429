"""A run of two cheap stages, so that resuming can be tried at every step of the real bookkeeping."""

import os
import signal
import sys
from functools import partial
from pathlib import Path

import numpy as np

from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.record import Stage
from mfvdm_cli.store.result_folder import ResultFolder


def run(folder: Path, first=1, second=1, overwrite=False, stop_at=None) -> list[str]:
    """Returns the names of the rounds that had to be computed."""
    stages = [Stage("a", ("a",), {"--first": first}), Stage("b", ("b1", "b2"), {"--second": second})]
    computed = []

    def advance(name, value):
        if name == stop_at:
            raise KeyboardInterrupt
        computed.append(name)
        return {"value": np.array(value * 10 + (first if name < "b" else second))}

    def write(stage, value, staging):
        for name in stage.outputs:
            (staging / name).write_text(str(value))

    with Runtime(threads=2, quiet=True) as runtime, ResultFolder.held(folder, runtime) as held:
        to_do = held.start(stages, [], overwrite)
        value = 0 if stages[0] in to_do else int((folder / "a").read_text())
        for stage in to_do:
            with held.computing(stage):
                for name in (f"{stage.name}/1", f"{stage.name}/2"):
                    value = runtime.checkpoint(name, partial(advance, name, value))["value"]
            if stage is stages[0]:
                held.write_beside(stage, partial(write, stage, value))
            else:
                with held.writing(stage) as staging:
                    write(stage, value, staging)
    return computed


def killed_at_step(step: int, folder: Path, **options) -> bool:
    """Run in a child that gets SIGKILL before its `step`th rename or removal. False if it had fewer."""
    child = os.fork()
    if child == 0:
        steps = iter(range(sys.maxsize))

        def kill_on_time(event, arguments):
            counts = event == "os.rename" or (event == "os.remove" and "lock" not in str(arguments[0]))
            if counts and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        os.fsync = lambda _: None  # a kill, unlike a power cut, loses nothing that was written
        sys.addaudithook(kill_on_time)
        run(folder, **options)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL)
    return status != 0


def try_every_kill(parent: Path) -> None:
    """Kill a run that replaces an older one at each step in turn; the same call must then finish it."""
    os.fsync = lambda _: None
    for step in range(sys.maxsize):
        for overwrite in (False, True):
            folder = parent / f"{step}-{overwrite}"
            if overwrite:
                run(folder, first=7, second=7)
            was_killed = killed_at_step(step, folder, first=2, second=3, overwrite=overwrite)
            shown = {path.name: path.read_text() for path in folder.glob("[ab]*")}
            old = {"a": "77", "b1": "7777", "b2": "7777"}
            new = {"a": "22", "b1": "2233", "b2": "2233"}
            assert shown.items() <= old.items() or shown.items() <= new.items(), (folder, shown)
            run(folder, first=2, second=3, overwrite=overwrite)
            assert sorted(os.listdir(folder)) == [".mfvdm-run.json", *new], (folder, os.listdir(folder))
            assert {name: (folder / name).read_text() for name in new} == new, folder
        if not was_killed:
            print(step)
            return


if __name__ == "__main__":
    try_every_kill(Path(sys.argv[1]))
