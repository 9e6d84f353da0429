"""The graph of neighbours that the stages hand to each other."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Graph:
    """The k neighbours of each of n nodes, best first, and how to align each neighbour with its node.

    For images, a node is a particle. To align a neighbour with its node, first centre both by their origins.
    If the neighbour is mirrored, send its y to -y. Then rotate it by the angle, from +x towards +y.
    """

    neighbors: np.ndarray  # (n, k) int32, counted from 0. An empty place holds -1.
    mirrored: np.ndarray  # (n, k) bool: whether the neighbour shows the view from the opposite side.
    angles_deg: np.ndarray  # (n, k) float32
    affinities: np.ndarray  # (n, k) float32. A closer neighbour has a larger affinity.
    origins_angstrom: np.ndarray | None = None  # (n, 2) float32: x and y, with the sign of rlnOriginXAngst.
    scores: np.ndarray | None = None  # (n,) float32, from 0 for junk to 1 for a particle.
