"""Frames from the graph's spectrum.

An edge carries the x and y axes of one image to those of a near view. The three fields of axes that change
least along the edges are the molecule's own x, y and z, as each image sees them.
"""

import numpy as np

from mfvdm_cli.steerable.search import Neighbors


def spectral_frames(
    rows: np.ndarray, graph: Neighbors, labels: np.ndarray, angles_rad: np.ndarray, count: int
) -> np.ndarray:
    """(count, 3, 3) of classes, from the edges of some `rows` among their members.

    Each image has one of (n,) `labels`, or -1, and is laid on its class by one of (n,) `angles_rad`.
    """
    own, other = np.broadcast_arrays(labels[rows, None], np.where(graph.rows >= 0, labels[graph.rows], -1))
    between = (own >= 0) & (other >= 0) & (own != other)
    signs = np.where(graph.mirrored, -1, 1)
    turns_rad = (angles_rad[rows, None] + graph.angles_rad - signs * angles_rad[graph.rows])[between]
    cos = np.cos(turns_rad)
    sin = np.sin(turns_rad)
    signs = signs[between]
    cells = own[between] * count + other[between]
    parts = [np.bincount(cells, part, count**2) for part in (cos, -signs * sin, sin, signs * cos)]
    matrix = np.reshape(parts, (2, 2, count, count)).transpose(2, 0, 3, 1).reshape(2 * count, -1)
    edges = np.bincount(cells, minlength=count**2).reshape(count, count)
    scales = np.repeat((edges + edges.T).sum(axis=1) + 1.0, 2) ** -0.5
    fields = np.linalg.eigh(scales[:, None] * (matrix + matrix.T) * scales)[1][:, -3:]
    left, _, right = np.linalg.svd(fields.reshape(count, 2, 3), full_matrices=False)
    x, y = np.moveaxis(left @ right, 1, 0)
    return np.stack([x, y, np.cross(x, y)], axis=1)
