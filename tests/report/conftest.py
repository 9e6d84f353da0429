"""A planted classification, a writer of its report, and the browsers that all tests here share."""

from dataclasses import replace
from pathlib import Path

import molecules
import numpy as np
import pytest
from browser import DESKTOP, LANDSCAPE, PHONE, chromium, firefox
from planted_classes import planted_classification

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.particles.source import open_particles
from mfvdm_cli.report.page import write_report
from mfvdm_cli.runtime.context import Timing

CLASSES = 12  # ten of the molecule, one of junk, one empty


@pytest.fixture(scope="session")
def simulated(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    molecule = molecules.write_map(folder / "map.mrc", molecules.asymmetric(64))
    cli("simulate", molecule, "-o", folder, "--count", 600, "--snr", 3, "--shift", 5, "--junk", 0.1)
    return open_particles(folder / "picks.star"), *planted_classification(molecule, folder, CLASSES)


@pytest.fixture
def classification(simulated):
    return simulated[1]


@pytest.fixture
def report(simulated, tmp_path):
    particles, classification, views = simulated
    eigenvalues = np.array([[1, 0.9, 0.8], [0.95, 0.7, np.nan]])
    extras = {
        "view_map": views[:, :2],
        "spectrum_frequencies": np.arange(2),
        "spectrum_eigenvalues": eigenvalues,
    }
    edges = np.zeros((particles.count, 1), np.int32)
    graph = Graph(edges - 1, edges.astype(bool), edges.astype(np.float32), edges.astype(np.float32))

    def write(extras=extras, **changes):
        arguments = {
            "folder": Path("out"),
            "particles": particles,
            "classification": classification,
            "refined": GraphFile(graph, None, {}, extras),
            "warnings": [],
            "settings": {"classes": CLASSES, "diameter_angstrom": 123.4, "reading": {"no_ctf": False}},
            "timings": [Timing("refine", 1.25, 2.5, 300_000_000)],
        }
        write_report(tmp_path / "report.html", **arguments | changes)
        return tmp_path / "report.html"

    return write


@pytest.fixture
def with_families(classification):
    """Two molecules whose classes alternate, a family of junk, and an empty class of none."""
    return replace(
        classification,
        families=np.array([1, 2, 1, 1, 2, 1, 1, 1, 1, 1, 3, 0]),
        doubtful=np.arange(CLASSES) == 8,
        verdicts=np.array(["particle"] * 10 + ["variable", "too_few"]),
    )


@pytest.fixture(scope="session")
def running_chromium():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="session")
def running_firefox():
    with firefox() as browser:
        yield browser


@pytest.fixture
def browser(request):
    """Chromium on a desktop, unless the test is marked with other screens."""
    name, screen = getattr(request, "param", "chromium-desktop").split("-")
    running = request.getfixturevalue(f"running_{name}")
    running.resize({"desktop": DESKTOP, "phone": PHONE, "landscape": LANDSCAPE}[screen])
    yield running
    running.leave()
    assert running.errors() == []
