"""The last lines of the log, for planted results."""

import re
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import starfile
from planted_poses import BOX, COUNT, PIXEL_SIZE, planted, save_planted

from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.files.relion.class2d import write_class2d
from mfvdm_cli.pipeline.closing import note_binning, sum_up
from mfvdm_cli.runtime.context import Runtime


def summary(capsys, folder, particles, result):
    folder.mkdir(exist_ok=True)
    write_class2d(folder, particles, result)
    sum_up(folder, Runtime())
    return capsys.readouterr().err.splitlines()


@pytest.mark.parametrize("name", ["my grid", "-out"])
def test_the_next_command_keeps_what_is_said_and_works_each_time(cli, capsys, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    result = replace(planted(), verdicts=np.array(["particle", "particle", "off_centre", "empty"]))
    particles = open_particles(save_planted(tmp_path))
    count = result.counts[:2].sum()
    for _ in range(2):
        kept, dropped, advice = summary(capsys, Path(name), particles, result)
        assert kept == f"Kept {count} of {COUNT} picks ({count / COUNT:.0%}), in 2 of 4 classes."
        assert dropped == f"Dropped {COUNT - count}: {COUNT - count} in classes that are off centre."
        cli(*(arguments := shlex.split(advice.removeprefix("Next: mfvdm"))))
        assert len(starfile.read(arguments[-1])["particles"]) == count


def test_no_command_is_offered_when_nothing_is_kept(capsys, tmp_path):
    (tmp_path / "report.html").touch()
    nothing = replace(planted(), reliable=np.zeros(4, bool))
    lines = summary(capsys, tmp_path, open_particles(save_planted(tmp_path)), nothing)
    assert lines[0].startswith("Kept 0 of") and lines[-1] == f"Report: {tmp_path}/report.html"


@pytest.mark.parametrize(
    ("binning", "resolutions_px", "words"),
    [
        (1, [2.1, 3, 9, 9], "1 class reaches .* 5 Å.* extract"),
        (2, [2.1, 2.1, 9, 9], f"2 classes reach .* 10 Å.* --box, up to {BOX}"),
        (1, [3, 3, 2, 2], r"\A\Z"),  # junk does not count
    ],
)
def test_classes_at_the_nyquist_limit_are_pointed_out(capsys, tmp_path, binning, resolutions_px, words):
    result = replace(
        planted(),
        averages=planted().averages[:, ::binning, ::binning],
        pixel_size_angstrom=binning * PIXEL_SIZE,
        resolutions_angstrom=np.array(resolutions_px) * binning * PIXEL_SIZE,
    )
    note_binning(result, open_particles(save_planted(tmp_path)), Runtime())
    assert re.search(words, capsys.readouterr().err)
