"""The command `evaluate`, which scores graphs against a known truth and formats the scores.

Each edge has two errors. Its view error is the angle between the true viewing directions of its two nodes.
Its alignment error is how far its in-plane angle is from the true one. See "Evaluating" in docs/graphs.md.
"""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import OptionError
from mfvdm_cli.files.graphs.graph_file import GraphFile
from mfvdm_cli.files.graphs.truth_file import order_truth_for_graph, read_stored_truth, read_truth
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.simulation.accuracy import NEAR_DEG, Accuracy, measure
from mfvdm_cli.simulation.truth import Torus
from mfvdm_cli.volume.symmetry import point_group

# The borders of the bins in the printed histograms.
_TABLE_BIN_EDGES_DEG = (0, 1, 2, 5, 10, 20, 45, 90, 180)
# How counts and shares are printed. The other scores are angles, and get two decimals.
_SCORE_FORMATS = {"nodes": "d", "pairs": "d", "missing": ".4f", "near": ".4f"}


def evaluate_graphs(
    graphs: Mapping[str, GraphFile],
    truth: Path | str | None,
    runtime: Runtime,
    *,
    symmetry: str = "C1",
    neighbors: int = 50,
    near_deg: float = NEAR_DEG,
) -> dict[str, Accuracy]:
    """Measure the errors of each graph's edges, and return them under the same names as in `graphs`.

    `truth` is a file with the true poses. If it is None, each graph must hold its own truth, as a synthetic
    one does. Poses that the point group `symmetry` relates count as the same. Only the first `neighbors` of
    each node are scored, and a neighbour is near if its view is within `near_deg` of the node's.
    """
    rotations = point_group(symmetry)
    if neighbors < 1:
        raise OptionError(f"--neighbors is {neighbors}; give 1 or more.")
    if not 0 < near_deg <= 90:
        raise OptionError(f"--near is {near_deg}; give degrees above 0 and up to 90.")
    given_truth = None if truth is None else read_truth(truth)
    accuracies = {}
    for name, graph_file in graphs.items():
        available_truth = given_truth or read_stored_truth(graph_file, name)
        node_truth = order_truth_for_graph(graph_file, name, available_truth, runtime.warn)
        if isinstance(node_truth, Torus) and len(rotations) > 1:
            raise OptionError(
                f"--symmetry {symmetry} applies to poses, and this truth is a torus; leave it out."
            )
        accuracies[name] = measure(
            graph_file.graph, node_truth, neighbors, rotations, graph_file.has_angles, near_deg
        )
    return accuracies


def make_accuracy_record(accuracy: Accuracy, near_deg: float = NEAR_DEG) -> dict[str, Any]:
    """Return one graph's scores for JSON, with histograms of both errors in 180 bins of one degree."""
    record: dict[str, Any] = dict(accuracy.scores(near_deg))
    for kind, errors_deg in _get_errors_by_kind(accuracy).items():
        if errors_deg is None:
            record[f"{kind}_histogram"] = None
        else:
            counts, _ = np.histogram(errors_deg, bins=180, range=(0, 180))
            record[f"{kind}_histogram"] = counts.tolist()
    return record


def format_accuracy_table(accuracies: Mapping[str, Accuracy], near_deg: float = NEAR_DEG) -> str:
    """Format the scores and coarse histograms as a table of text, with a column for each graph."""
    columns = [_format_column(accuracy, near_deg) for accuracy in accuracies.values()]
    rows = [["", *accuracies]]
    for label in columns[0]:
        cells = [column[label] for column in columns]
        rows.append([label, *cells])

    label_width, *cell_widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, cell_widths, strict=True)]
        lines.append("  ".join([label.ljust(label_width), *padded]))
    return "\n".join(lines)


def _get_errors_by_kind(accuracy: Accuracy) -> dict[str, np.ndarray | None]:
    return {"view": accuracy.view_errors_deg, "align": accuracy.align_errors_deg}


def _format_column(accuracy: Accuracy, near_deg: float) -> dict[str, str]:
    """Format one graph's cells of the table, by the labels of their rows. What it lacks is shown as "-"."""
    cells = {}
    for name, value in accuracy.scores(near_deg).items():
        cells[name] = "-" if value is None else format(value, _SCORE_FORMATS.get(name, ".2f"))
    for kind, errors_deg in _get_errors_by_kind(accuracy).items():
        labels = [f"{kind} error {low}-{high} deg" for low, high in pairwise(_TABLE_BIN_EDGES_DEG)]
        if errors_deg is None:
            cells |= dict.fromkeys(labels, "-")
            continue
        counts, _ = np.histogram(errors_deg, _TABLE_BIN_EDGES_DEG)
        for label, share in zip(labels, counts / len(errors_deg), strict=True):
            cells[label] = f"{share:.1%}"
    return cells
