"""Scoring graphs against a known truth."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.graphs.truth_file import read_truth, stored_truth, truth_for
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.accuracy import NEAR_DEG, Accuracy, measure
from mfvdm_cli.simulation.truth import Torus
from mfvdm_cli.volume.symmetry import point_group

_TABLE_EDGES_DEG = (0, 1, 2, 5, 10, 20, 45, 90, 180)
_FORMATS = {"nodes": "d", "pairs": "d", "missing": ".4f", "near": ".4f"}


def evaluate_graphs(
    graphs: Mapping[str, GraphFile],
    truth: Path | str | None,
    runtime: Runtime,
    *,
    symmetry: str = "C1",
    neighbors: int = 50,
    near_deg: float = NEAR_DEG,
) -> dict[str, Accuracy]:
    """The errors of named graphs against the file `truth`, or against the truth that each one holds."""
    rotations = point_group(symmetry)
    if neighbors < 1:
        raise OptionError(f"--neighbors is {neighbors}; give 1 or more.")
    if not 0 < near_deg <= 90:
        raise OptionError(f"--near is {near_deg}; give degrees above 0 and up to 90.")
    given = None if truth is None else read_truth(truth)
    accuracies = {}
    for name, graph_file in graphs.items():
        known = truth_for(graph_file, name, given or stored_truth(graph_file, name), runtime.warn)
        if isinstance(known, Torus) and len(rotations) > 1:
            raise OptionError(
                f"--symmetry {symmetry} applies to poses, and this truth is a torus; leave it out."
            )
        accuracies[name] = measure(
            graph_file.graph, known, neighbors, rotations, graph_file.has_angles, near_deg
        )
    return accuracies


def accuracy_record(accuracy: Accuracy, near_deg: float = NEAR_DEG) -> dict[str, Any]:
    """The scores, with the counts of both errors in bins of one degree from 0 to 180, ready for JSON."""
    histograms = {
        f"{kind}_histogram": None if errors is None else np.histogram(errors, 180, (0, 180))[0].tolist()
        for kind, errors in _errors(accuracy).items()
    }
    return accuracy.scores(near_deg) | histograms


def accuracy_table(accuracies: Mapping[str, Accuracy], near_deg: float = NEAR_DEG) -> str:
    """The scores and coarse histograms as text, with a column for each graph."""
    columns = [_cells(accuracy, near_deg) for accuracy in accuracies.values()]
    rows = [["", *accuracies], *([label, *(column[label] for column in columns)] for label in columns[0])]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    )


def _errors(accuracy: Accuracy) -> dict[str, np.ndarray | None]:
    return {"view": accuracy.view_errors_deg, "align": accuracy.align_errors_deg}


def _cells(accuracy: Accuracy, near_deg: float) -> dict[str, str]:
    cells = {
        name: "-" if value is None else format(value, _FORMATS.get(name, ".2f"))
        for name, value in accuracy.scores(near_deg).items()
    }
    for kind, errors in _errors(accuracy).items():
        shares = None if errors is None else np.histogram(errors, _TABLE_EDGES_DEG)[0] / len(errors)
        for index, low in enumerate(_TABLE_EDGES_DEG[:-1]):
            label = f"{kind} error {low}-{_TABLE_EDGES_DEG[index + 1]} deg"
            cells[label] = "-" if shares is None else f"{shares[index]:.1%}"
    return cells
