"""Reducing a template to its outline, which is what is left of it without inner detail.

Ice, detergent and lipid show edges and smooth blobs, of any shape. Only a molecule also varies along its
edges. So each template is averaged along its own contours (line integral convolution), which keeps edges and
removes detail.
"""

import numpy as np
from scipy import ndimage

from mfvdm_cli.imaging.fourier import compute_pixel_radii, compute_power
from mfvdm_cli.imaging.resample import apply_along_both_axes
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.matching.verdict.shapes import count_periods
from mfvdm_cli.steerable.basis import Basis

# The average follows a contour this far to either side, in radii of the particle.
_PATH_LENGTH = 1 / 2
# A contour's direction is taken from the gradients within a Gaussian of this sigma, likewise in radii.
_DIRECTION_SIGMA = 1 / 8
# Features with fewer periods than this across the particle are its overall shape, and stay as they are.
_SHAPE_PERIODS = 4.5
# The basis ends within this distance outside the particle.
_MARGIN_PX = 3
# Interpolation damps the edges too, so each Fourier ring is amplified again, by this factor at the most.
_MOST_GAIN = 1.3


def reduce_to_outlines(basis: Basis, templates: np.ndarray, radius_px: float) -> np.ndarray:
    """Remove the inner detail of (M, C) templates, and return the (M, C) coefficients of what is left."""
    fields = _make_contour_fields(basis, templates, radius_px)
    y, x = np.nonzero(compute_pixel_radii(basis.box) < radius_px + _MARGIN_PX)
    averages = np.empty((len(fields), len(x)), np.float32)
    _average_along_contours(fields, np.array([x, y], np.float32), int(_PATH_LENGTH * radius_px), averages)
    smoothed = np.zeros(fields.shape[:3], np.float32)
    smoothed[:, y, x] = averages
    outlines = basis.expand(basis.disc.transform(smoothed), np.zeros((len(smoothed), 2)))

    # Scale each ring of the outline so that it fits the template best.
    ring_shares = basis.ring_shares
    ring_overlaps = (templates * outlines.conj()).real @ ring_shares.T
    ring_powers = compute_power(outlines) @ ring_shares.T
    ring_gains = (ring_overlaps + 1e-3) / (ring_powers + 1e-3)
    outlines *= np.clip(ring_gains @ ring_shares, 0, _MOST_GAIN)

    # Take the coarsest features from the template itself.
    low_pass = np.exp(-((count_periods(basis, radius_px) / _SHAPE_PERIODS) ** 4))
    return (outlines + (templates - outlines) * low_pass).astype(np.complex64)


def _make_contour_fields(basis: Basis, templates: np.ndarray, radius_px: float) -> np.ndarray:
    """Return (M, box, box, 3): each pixel's value, and the x and y of a unit vector along its contour."""
    disc = basis.disc
    spectra = basis.evaluate(templates)
    frequencies = np.array([disc.kx, disc.ky])[:, : spectra.shape[1]]
    x_derivative, y_derivative = (2j * np.pi / basis.box * frequencies).astype(np.complex64)
    x_slopes = disc.images(spectra * x_derivative)
    y_slopes = disc.images(spectra * y_derivative)
    # Squaring the complex gradient x + iy doubles its angle, so opposite gradients add up and do not cancel.
    sigma_px = _DIRECTION_SIGMA * radius_px
    blur = ndimage.gaussian_filter1d(np.eye(basis.box, dtype=np.float32), sigma_px, axis=0, truncate=2.5)
    real_parts = apply_along_both_axes(blur, x_slopes**2 - y_slopes**2)
    imaginary_parts = apply_along_both_axes(blur, 2 * x_slopes * y_slopes)
    across_rad = np.arctan2(imaginary_parts, real_parts) / 2
    return np.stack(
        [disc.images(spectra), -np.sin(across_rad), np.cos(across_rad)], axis=-1, dtype=np.float32
    )


@kernel
def _average_along_contours(fields: np.ndarray, starts_px: np.ndarray, steps: int, out: np.ndarray) -> None:
    """Average M images along their contours, from each of (2, P) starting pixels, into the (M, P) `out`.

    `fields` is as from `_make_contour_fields`; the sign of a direction means nothing. A path takes `steps`
    steps of one pixel to either side, with weights that fall linearly. It stops at the edge of the box.
    """
    one = np.float32(1)
    half = np.float32(0.5)
    last_px = np.float32(fields.shape[1] - 1.001)
    count = out.shape[1]
    # For each path, x and y of its position, of its direction, and of its direction one step earlier.
    paths = np.empty((count, 6), np.float32)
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
            # A path's step must wait for its last one. So all paths step together, which keeps the CPU busy.
            for step in range(1, steps + 1):
                weight = np.float32(1 - step / (steps + 1))
                for p in range(count):
                    heading_x = paths[p, 2]
                    heading_y = paths[p, 3]
                    # A step of second order (Adams-Bashforth) does not spiral out of a ring.
                    x = paths[p, 0] + heading_x + (heading_x - paths[p, 4]) * half
                    y = paths[p, 1] + heading_y + (heading_y - paths[p, 5]) * half
                    x = min(max(x, np.float32(0)), last_px)
                    y = min(max(y, np.float32(0)), last_px)

                    # Interpolate the value and the direction between the four nearest pixels.
                    column = np.uint32(x)
                    row = np.uint32(y)
                    x_fraction = x - np.float32(column)
                    y_fraction = y - np.float32(row)
                    value = dx = dy = np.float32(0)
                    for i in range(2):
                        for j in range(2):
                            share = (y_fraction if i else one - y_fraction) * (
                                x_fraction if j else one - x_fraction
                            )
                            at_y = np.uint32(row + i)
                            at_x = np.uint32(column + j)
                            along_x = field[at_y, at_x, 1]
                            along_y = field[at_y, at_x, 2]
                            value += share * field[at_y, at_x, 0]
                            # Each direction is flipped, if need be, to continue the way that the path goes.
                            share = np.copysign(share, along_x * heading_x + along_y * heading_y)
                            dx = dx + share * along_x
                            dy = dy + share * along_y
                    totals[p] += weight * value
                    paths[p, 0] = x
                    paths[p, 1] = y
                    paths[p, 2] = dx
                    paths[p, 3] = dy
                    paths[p, 4] = heading_x
                    paths[p, 5] = heading_y
        for p in range(count):
            totals[p] /= np.float32(steps + 1)
