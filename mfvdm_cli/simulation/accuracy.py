"""Measuring how far a graph's neighbours and alignment angles are from the truth."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.diffusion.graph import Graph
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.simulation.truth import JUNK, UNKNOWN, Truth, wrap_deg

# Two views are near if the cosine between them is above 0.95, which is within 18.2 degrees.
NEAR_DEG = float(np.degrees(np.arccos(0.95)))
# A neighbour that is junk or another molecule is given both errors of a random guess.
_WRONG_MOLECULE_ERROR_DEG = 90
_NO_SYMMETRY = np.eye(3)[None]
# This many pairs are scored at a time, which bounds the memory that their symmetry copies take.
_PAIRS_PER_BLOCK = 2**15


@dataclass(frozen=True)
class Accuracy:
    """The errors of a graph's pairs, each of which is a node and one of its neighbours.

    A pair is scored if the truth of both ends is known, and the node is not junk. Both errors are 90 degrees
    if the neighbour is junk or another molecule.
    """

    view_errors_deg: np.ndarray  # (pairs,) float32, the angle between the two true viewing directions
    align_errors_deg: np.ndarray | None  # (pairs,) float32, from 0 to 180; None for a graph without angles
    nodes: int  # The number of nodes that were scored.
    missing: float  # The share of those nodes' places for neighbours that are empty.

    def scores(self, near_deg: float = NEAR_DEG) -> dict[str, float | int | None]:
        """Summarise the errors. "near" is the share of the pairs whose views lie within `near_deg`."""
        is_near = self.view_errors_deg < near_deg
        median_align_deg = None
        median_near_align_deg = None
        if self.align_errors_deg is not None:
            median_align_deg = float(np.median(self.align_errors_deg))
            if is_near.any():
                median_near_align_deg = float(np.median(self.align_errors_deg[is_near]))
        return {
            "nodes": self.nodes,
            "pairs": len(is_near),
            "missing": self.missing,
            "near": float(is_near.mean()),
            "median_view_deg": float(np.median(self.view_errors_deg)),
            "mean_view_deg": float(self.view_errors_deg.mean(dtype=np.float64)),
            "median_align_deg": median_align_deg,
            "median_near_align_deg": median_near_align_deg,
        }


def measure(
    graph: Graph,
    truth: Truth,
    neighbors: int = 50,
    symmetry: np.ndarray = _NO_SYMMETRY,
    has_angles: bool = True,
    near_deg: float = NEAR_DEG,
) -> Accuracy:
    """Measure the errors of each node's first `neighbors` neighbours.

    `symmetry` holds the (order, 3, 3) rotations of the molecule's point group. A pair's angle is compared
    with that of every symmetry copy whose view lies within `near_deg`.
    """
    molecules = np.ones(truth.count, int) if truth.molecules is None else truth.molecules
    scored_nodes = np.flatnonzero(molecules > JUNK)
    width = min(neighbors, graph.neighbors.shape[1])
    view_errors = [np.zeros(0, np.float32)]
    align_errors = [np.zeros(0, np.float32)]
    empty_places = 0
    for block in cut_into_blocks(len(scored_nodes), max(1, _PAIRS_PER_BLOCK // width)):
        nodes = scored_nodes[block]
        others = graph.neighbors[nodes, :width]
        view_deg, align_deg = _measure_pairs(truth, nodes, graph, width, symmetry, near_deg)
        is_wrong_molecule = molecules[others] != molecules[nodes, None]
        view_deg = np.where(is_wrong_molecule, _WRONG_MOLECULE_ERROR_DEG, view_deg)
        align_deg = np.where(is_wrong_molecule, _WRONG_MOLECULE_ERROR_DEG, align_deg)
        is_scored = (others >= 0) & (molecules[others] != UNKNOWN)
        view_errors.append(view_deg[is_scored].astype(np.float32))
        align_errors.append(align_deg[is_scored].astype(np.float32))
        empty_places += int((others < 0).sum())

    view_errors_deg = np.concatenate(view_errors)
    if len(view_errors_deg) == 0:
        raise MfvdmError("No pair of neighbours has a known truth at both ends. Give a truth for more nodes.")
    return Accuracy(
        view_errors_deg=view_errors_deg,
        align_errors_deg=np.concatenate(align_errors) if has_angles else None,
        nodes=len(scored_nodes),
        missing=empty_places / (len(scored_nodes) * width),
    )


def _measure_pairs(
    truth: Truth, nodes: np.ndarray, graph: Graph, width: int, symmetry: np.ndarray, near_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (nodes, width) errors of view and of alignment, in degrees.

    The view error is that of the closest symmetry copy. The alignment error is the smallest among that copy
    and all others that are near. Close to a symmetry axis, several copies have nearly the same view, and
    each of their angles is right.
    """
    others = graph.neighbors[nodes, :width]
    mirrored = graph.mirrored[nodes, :width]
    relations = [truth.relations(nodes[:, None], others, mirrored, rotation) for rotation in symmetry]
    view_errors_deg, true_angles_deg = np.array(relations).swapaxes(0, 1)  # each (order, nodes, width)
    align_errors_deg = np.abs(wrap_deg(graph.angles_deg[nodes, :width] - true_angles_deg))
    closest_deg = view_errors_deg.min(axis=0)
    is_eligible = view_errors_deg <= np.maximum(closest_deg + 1e-6, near_deg)
    return closest_deg, np.where(is_eligible, align_errors_deg, 180).min(axis=0)
