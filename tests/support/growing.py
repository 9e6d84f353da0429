"""A session at the microscope: a table that grows over two stacks, with a second molecule in the second."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import molecules
import mrcfile
import numpy as np
import starfile
from specimens import Specimen, make_specimen

from mfvdm_cli.pipeline.live import watch

# rows of the first molecule, and of the second after them
BOX = 24
EARLY = 330
LATE = 50
# and the rows of the first run
CLASSES = 8
FIRST = 240
FEW_KEPT = "--schedule", "kept_images=200"


@dataclass(frozen=True)
class Session:
    folder: Path
    early: Specimen
    head: str
    lines: list[str]

    @classmethod
    def simulated(cls, folder):
        settings = {"snr": 2.0, "ctf": True, "shift_px": 0.5}
        first = molecules.write_map(folder / "a.mrc", molecules.asymmetric(BOX, 0))
        second = molecules.write_map(folder / "b.mrc", molecules.symmetric("C4", BOX, 1))
        early = make_specimen(folder / "a", [first], count=EARLY, **settings)
        make_specimen(folder / "b", [second], seed=1, count=LATE, preferred=1, **settings)
        lines = []
        for name in "ab":
            (folder / name / "particles.mrcs").rename(folder / f"{name}.mrcs")
            text = (
                (folder / name / "picks.star")
                .read_text()
                .replace("@particles", f"@{name}")
                .splitlines(keepends=True)
            )
            lines += [line for line in text if "@" in line]
        head = "".join(text[: next(number for number, line in enumerate(text) if "@" in line)])
        return cls(folder, early, head, lines)

    def copy(self, folder):
        return Session(Path(shutil.copytree(self.folder, folder)), self.early, self.head, self.lines)

    @property
    def table(self):
        return self.folder / "picks.star"

    @property
    def out(self):
        return self.folder / "out"

    def text(self, count):
        return self.head + "".join(self.lines[:count])

    def write(self, lines):
        self.table.write_text(self.head + "".join(lines))

    def update(self, count=None, *more):
        """The call, with the table grown to `count` rows."""
        if count is not None:
            self.table.write_text(self.text(count))
        return ("run", self.table, "-o", self.out, "--update", "--verbose", "--threads", 1, *more)

    def rows(self):
        return starfile.read(self.out / "run_data.star")["particles"]

    def labels(self):
        return self.rows().rlnClassNumber.to_numpy()

    def run_id(self):
        return starfile.read(self.out / "run_model.star")["model_general"]["mfvdmRunId"]

    def files(self):
        return {path.name: path.read_bytes() for path in self.out.iterdir() if path.is_file()}

    def spoil_images(self, rows):
        with mrcfile.mmap(self.folder / "a.mrcs", "r+") as stack:
            stack.data[rows] = np.nan


def watched(monkeypatch, steps):
    """A clock that only sleeping moves. The microscope takes one of its steps during each sleep."""
    clock = SimpleNamespace(now=0.0, time=lambda: 1e12)
    clock.monotonic = lambda: clock.now

    def sleep(seconds):
        clock.now += seconds
        if steps:
            steps.pop(0)()

    clock.sleep = sleep
    monkeypatch.setattr(watch, "time", clock)
    return clock
