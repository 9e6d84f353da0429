"""How far a graph's neighbours and angles are from the truth."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import blocks
from mfvdm_cli.simulation.truth import JUNK, UNKNOWN, Truth, wrapped_deg

NEAR_DEG = float(np.degrees(np.arccos(0.95)))  # 18.2
_NO_SYMMETRY = np.eye(3)[None]
_BLOCK_PAIRS = 2**15


@dataclass(frozen=True)
class Accuracy:
    """The errors of each pair whose two ends have a known truth, and whose node is not junk."""

    view_errors_deg: np.ndarray  # (pairs,) float32; 90 for a neighbour that is junk or another molecule
    align_errors_deg: np.ndarray | None  # (pairs,) float32, 0 to 180; None for a graph without angles
    nodes: int  # that were scored
    missing: float  # the share of their neighbour slots that are empty

    def scores(self, near_deg: float = NEAR_DEG) -> dict[str, float | int | None]:
        near = self.view_errors_deg < near_deg
        align = self.align_errors_deg
        return {
            "nodes": self.nodes,
            "pairs": len(near),
            "missing": self.missing,
            "near": float(near.mean()),
            "median_view_deg": float(np.median(self.view_errors_deg)),
            "mean_view_deg": float(self.view_errors_deg.mean(dtype=np.float64)),
            "median_align_deg": None if align is None else float(np.median(align)),
            "median_near_align_deg": None
            if align is None or not near.any()
            else float(np.median(align[near])),
        }


def measure(
    graph: Graph,
    truth: Truth,
    neighbors: int = 50,
    symmetry: np.ndarray = _NO_SYMMETRY,
    has_angles: bool = True,
    near_deg: float = NEAR_DEG,
) -> Accuracy:
    """Score each node's first `neighbors`. `symmetry` holds the molecule's (order, 3, 3) rotations."""
    molecules = np.ones(truth.count, int) if truth.molecules is None else truth.molecules
    scored = np.flatnonzero(molecules > JUNK)
    views = [np.zeros(0, np.float32)]
    aligns = [np.zeros(0, np.float32)]
    missing = 0
    width = min(neighbors, graph.neighbors.shape[1])
    for block in blocks(len(scored), max(1, _BLOCK_PAIRS // width)):
        nodes = scored[block]
        others = graph.neighbors[nodes, :width]
        view, align = _errors(truth, nodes, graph, width, symmetry, near_deg)
        strangers = molecules[others] != molecules[nodes, None]
        counted = (others >= 0) & (molecules[others] != UNKNOWN)
        views.append(np.where(strangers, 90, view)[counted].astype(np.float32))
        aligns.append(np.where(strangers, 90, align)[counted].astype(np.float32))
        missing += int((others < 0).sum())
    view_errors = np.concatenate(views)
    if not len(view_errors):
        raise MfvdmError("No pair of neighbours has a known truth at both ends. Give a truth for more nodes.")
    align_errors = np.concatenate(aligns) if has_angles else None
    return Accuracy(view_errors, align_errors, len(scored), missing / (len(scored) * width))


def _errors(
    truth: Truth, nodes: np.ndarray, graph: Graph, width: int, symmetry: np.ndarray, near_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """The view error under the best symmetry, and the angle error under the best of those that are near.

    Close to a symmetry axis several rotations give nearly the same view, and each of their angles is right.
    """
    others = graph.neighbors[nodes, :width]
    mirrored = graph.mirrored[nodes, :width]
    relations = [truth.relations(nodes[:, None], others, mirrored, rotation) for rotation in symmetry]
    views, angles = np.array(relations).swapaxes(0, 1)
    closest = views.min(axis=0)
    errors = np.abs(wrapped_deg(graph.angles_deg[nodes, :width] - angles))
    return closest, np.where(views <= np.maximum(closest + 1e-6, near_deg), errors, 180).min(axis=0)
