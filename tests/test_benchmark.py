"""The benchmark reaches into private functions, so a renamed one must fail here."""

import re
import subprocess
import sys

from specimens import make_specimen


def test_the_benchmark_reports_every_part(tmp_path, repository, sample_map):
    specimen = make_specimen(tmp_path, [sample_map], count=400, box=32, snr=1)
    command = [sys.executable, repository / "scripts/benchmark.py", specimen.picks, "-o", tmp_path / "out"]
    command += ["--truth", tmp_path / "particles.star", "--kernels", "--recall", "--traffic"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for row in "matching", "all", "refined.npz", "rotational search", "sparse product", "diffusion affinity":
        assert re.search(rf"^{row} +\d", text, re.MULTILINE), row
    assert "recall of the first graph: 1.000" in text  # so small a set is searched exactly
    assert re.search(r"[1-9]\d* MB in \d+ tasks", text)

    again = subprocess.run(command, capture_output=True, text=True)
    assert again.returncode == 2 and "name a new folder" in again.stderr
