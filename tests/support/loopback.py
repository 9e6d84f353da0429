"""A Dask scheduler and workers as processes of their own, bound to 127.0.0.1 only."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from mfvdm_cli.runtime.blas import SINGLE_THREADED

_LOOPBACK_ONLY = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class LoopbackCluster:
    def __init__(self, folder: Path, workers: int):
        self.folder = folder
        self.scheduler_file = folder / "scheduler.json"
        self.workers: list[subprocess.Popen] = []
        self._processes: list[subprocess.Popen] = []
        self._first_workers = workers

    def __enter__(self):
        try:
            self.scheduler = self._start("scheduler", "--port", "0")
            self.add_workers(self._first_workers)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        for process in self._processes:
            process.kill()
            process.wait()

    @property
    def address(self) -> str:
        return json.loads(self.scheduler_file.read_text())["address"]

    def add_workers(self, count: int):
        options = ("--no-nanny", "--nthreads", "1", "--local-directory", str(self.folder))
        self.workers += [self._start("worker", *options) for _ in range(count)]
        deadline = time.monotonic() + 300
        while (self.folder / "dask.log").read_text().count("Registered to:") < len(self.workers):
            assert time.monotonic() < deadline, (self.folder / "dask.log").read_text()
            time.sleep(0.05)

    def _start(self, role: str, *options: str) -> subprocess.Popen:
        # Unpinned, so that the tests see whether mfvdm pins the workers' BLAS.
        environment = {name: value for name, value in os.environ.items() if name not in SINGLE_THREADED}
        environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parent), *filter(None, sys.path)])
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *_LOOPBACK_ONLY, *options]
        with open(self.folder / "dask.log", "ab") as log:
            process = subprocess.Popen(
                [*command, "--scheduler-file", self.scheduler_file],
                cwd=self.folder,
                env=environment,
                stdout=log,
                stderr=log,
            )
        self._processes.append(process)
        return process
