"""Calls the compiled rotation of a pair of images for many angles."""

import numpy as np

from mfvdm_cli.imaging.rotated_sums import prepare_pair, rotate_pair
from mfvdm_cli.kernels.lanes import LANES


def rotate_pair_by_all(disc, images, size, angles_rad):
    """Return the (n, size, 2) spectra of two images, rotated by minus each of the angles."""
    pair = prepare_pair(disc, images, size)
    out = np.empty((len(angles_rad), 4 * size + LANES), np.float32)
    for angle_rad, row in zip(angles_rad, out, strict=True):
        rotate_pair(pair, float(angle_rad), row)
    return out[:, :-LANES].copy().view(np.complex64).reshape(-1, size, 2)
