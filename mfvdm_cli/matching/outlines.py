"""What is left of a template without its inner detail.

Ice, detergent and lipid show edges and smooth blobs, of any shape. Only a molecule also varies along its
edges. So each template is averaged along its own contours (line integral convolution).
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import pixel_radii, power
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.steerable.basis import Basis

# in radii: of the averaging to either side, and of what sets its direction
_REACH = 1 / 2
_WINDOW = 1 / 8
_COARSE_PERIODS = 4.5  # Across the particle; coarser features are its shape, and stay.
_BEYOND_PX = 3  # The basis ends so far outside the particle.
_MOST_GAIN = 1.3  # by which a ring is raised again, since interpolation damps the edges too


@kernel
def _average_along_contours(fields: np.ndarray, starts_px: np.ndarray, steps: int, out: np.ndarray) -> None:
    """Average images along unit directions whose signs mean nothing, from (2, P) places into (M, P).

    `fields` is (M, box, box, 3): the value, and the direction's x and y. Paths stop at the edge of the box.
    """
    one = np.float32(1)
    half = np.float32(0.5)
    last = np.float32(fields.shape[1] - 1.001)
    count = out.shape[1]
    paths = np.empty((count, 6), np.float32)  # The place, the direction, and the one before.
    for m in range(len(fields)):
        field = fields[m]
        totals = out[m]
        totals[:] = 0
        for sign in (-one, one):
            for p in range(count):
                value, dx, dy = field[int(starts_px[1, p]), int(starts_px[0, p])]
                paths[p, 0] = starts_px[0, p]
                paths[p, 1] = starts_px[1, p]
                totals[p] = totals[p] + value * half
                paths[p, 2] = paths[p, 4] = sign * dx
                paths[p, 3] = paths[p, 5] = sign * dy
            # Each step waits for the last, so all paths take theirs together.
            for step in range(1, steps + 1):
                weight = np.float32(1 - step / (steps + 1))
                for p in range(count):
                    u = paths[p, 2]
                    v = paths[p, 3]
                    # A step of second order (Adams-Bashforth) does not spiral out of a ring.
                    x = min(max(paths[p, 0] + u + (u - paths[p, 4]) * half, np.float32(0)), last)
                    y = min(max(paths[p, 1] + v + (v - paths[p, 5]) * half, np.float32(0)), last)
                    column = np.uint32(x)
                    row = np.uint32(y)
                    right = x - np.float32(column)
                    low = y - np.float32(row)
                    value = dx = dy = np.float32(0)
                    for i in range(2):
                        for j in range(2):
                            share = (low if i else one - low) * (right if j else one - right)
                            at_y = np.uint32(row + i)
                            at_x = np.uint32(column + j)
                            along_x = field[at_y, at_x, 1]
                            along_y = field[at_y, at_x, 2]
                            value += share * field[at_y, at_x, 0]
                            share = np.copysign(share, along_x * u + along_y * v)
                            dx = dx + share * along_x
                            dy = dy + share * along_y
                    totals[p] += weight * value
                    paths[p, 0] = x
                    paths[p, 1] = y
                    paths[p, 2] = dx
                    paths[p, 3] = dy
                    paths[p, 4] = u
                    paths[p, 5] = v
        for p in range(count):
            totals[p] /= np.float32(steps + 1)


def reduce_to_outlines(basis: Basis, templates: np.ndarray, radius_px: float) -> np.ndarray:
    """(M, C) from (M, C) templates."""
    disc = basis.disc
    spectra = basis.evaluate(templates)
    rings = basis.ring_shares
    slopes = (2j * np.pi / basis.box * np.array([disc.kx, disc.ky])[:, : spectra.shape[1]]).astype(
        np.complex64
    )
    gradients = disc.images(spectra * slopes[0]) + 1j * disc.images(spectra * slopes[1])
    window_px = _WINDOW * radius_px
    across_rad = np.angle(ndimage.gaussian_filter(gradients**2, (0, window_px, window_px), truncate=2.5)) / 2
    fields = np.stack(
        [disc.images(spectra), -np.sin(across_rad), np.cos(across_rad)], axis=-1, dtype=np.float32
    )
    y, x = np.nonzero(pixel_radii(basis.box) < radius_px + _BEYOND_PX)
    smooth = np.zeros(gradients.shape, np.float32)
    averages = np.empty((len(fields), len(x)), np.float32)
    _average_along_contours(fields, np.array([x, y], np.float32), int(_REACH * radius_px), averages)
    smooth[:, y, x] = averages
    edges = basis.expand(disc.transform(smooth), np.zeros((len(smooth), 2)))
    gains = ((templates * edges.conj()).real @ rings.T + 1e-3) / (power(edges) @ rings.T + 1e-3)
    edges *= np.clip(gains @ rings, 0, _MOST_GAIN)
    periods = np.arange(len(rings)) @ rings * 2 * radius_px / basis.box
    return (edges + (templates - edges) * np.exp(-((periods / _COARSE_PERIODS) ** 4))).astype(np.complex64)
