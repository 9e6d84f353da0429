"""A first guess at the classes' orientations, from the eigenvectors of the graph of neighbours.

An edge of the graph carries the x and y axes of one image over to those of a nearby view. The three fields
of in-plane vectors that change least along the edges are the molecule's own x, y and z axes, as each image
sees them. The guess seeds one of the starts; see "Starts" in docs/maps.md.
"""

import numpy as np

from mfvdm_cli.steerable.search import Neighbors


def estimate_spectral_frames(
    rows: np.ndarray, graph: Neighbors, labels: np.ndarray, angles_rad: np.ndarray, count: int
) -> np.ndarray:
    """Estimate the (count, 3, 3) frames of the classes from the edges that join members of different classes.

    `graph` holds the edges of the images `rows`. Each of all n images has a class in the (n,) `labels`, or
    -1 for none, and is aligned with its class by a rotation in the (n,) `angles_rad`. The frames share one
    unknown rotation and hand.
    """
    neighbor_labels = np.where(graph.rows >= 0, labels[graph.rows], -1)
    own_labels, neighbor_labels = np.broadcast_arrays(labels[rows, None], neighbor_labels)
    joins_classes = (own_labels >= 0) & (neighbor_labels >= 0) & (own_labels != neighbor_labels)
    class_pairs = own_labels[joins_classes] * count + neighbor_labels[joins_classes]

    # Each edge gives the mirror and rotation that align the neighbour's class with the image's class.
    mirror_signs = np.where(graph.mirrored, -1, 1)
    class_angles_rad = angles_rad[rows, None] + graph.angles_rad - mirror_signs * angles_rad[graph.rows]
    transports = _sum_transports(
        class_pairs, class_angles_rad[joins_classes], mirror_signs[joins_classes], count
    )

    edge_counts = np.bincount(class_pairs, minlength=count**2).reshape(count, count)
    degrees = (edge_counts + edge_counts.T).sum(axis=1) + 1.0
    scales = np.repeat(degrees, 2) ** -0.5
    _, eigenvectors = np.linalg.eigh(scales[:, None] * (transports + transports.T) * scales)

    # The three leading eigenvectors give each class a rough x and y axis, which are then made orthonormal.
    rough_axes = eigenvectors[:, -3:].reshape(count, 2, 3)
    left, _, right = np.linalg.svd(rough_axes, full_matrices=False)
    x_axes, y_axes = np.moveaxis(left @ right, 1, 0)
    return np.stack([x_axes, y_axes, np.cross(x_axes, y_axes)], axis=1)


def _sum_transports(
    class_pairs: np.ndarray, angles_rad: np.ndarray, mirror_signs: np.ndarray, count: int
) -> np.ndarray:
    """Sum each edge's 2 x 2 mirror and rotation into the block of its pair, in a (2 count, 2 count) matrix.

    An edge from class i to class j has the pair number i * count + j.
    """
    cos = np.cos(angles_rad)
    sin = np.sin(angles_rad)
    entries = (cos, -mirror_signs * sin, sin, mirror_signs * cos)
    sums = [np.bincount(class_pairs, weights=entry, minlength=count**2) for entry in entries]
    return np.reshape(sums, (2, 2, count, count)).transpose(2, 0, 3, 1).reshape(2 * count, -1)
