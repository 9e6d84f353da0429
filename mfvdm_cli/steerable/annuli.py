"""A steerable basis in two small factors.

A function's spectrum is a radial profile times a wave around the origin. The particle's size limits how fast
a profile can vary, so within a narrow annulus it is a cubic. An image's four moments against each wave there
give all of the wave's functions, of which there are a dozen on average.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.kernels.lanes import TILE
from mfvdm_cli.kernels.pairs import FULL_LENGTH

MOMENTS = 4
_PERIODS = 0.7  # of the fastest profile in an annulus; a cubic then misses 0.02% of the energy


class Annuli(NamedTuple):
    """A annuli, and S steps through their points of the first octant, two points at a time."""

    windows: (
        np.ndarray
    )  # (A, 3) the first float of a spectrum that is read, how many, and the first of `waves`
    steps: np.ndarray  # (A + 1,) where each starts
    # (S, 2, 6) kx and ky of a point; then its place in the window, and those of its reflections across the
    # x axis, across the diagonal, and across both. A reflection that is no further point has the place -2.
    points: np.ndarray
    waves: np.ndarray  # flat int16: by annulus and k, the cosine's and then the sine's (pairs, MOMENTS, 2)
    frequencies: np.ndarray  # (2 S,) each point's place in a spectrum
    to_moments: np.ndarray  # (A * MOMENTS, 2 S) takes a profile at those points to its weights


def _polynomials(radii: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """(m, MOMENTS) orthonormal on points that each stand for (m,) `repeats`."""
    powers = (radii - radii.mean())[:, None] ** np.arange(MOMENTS)
    powers[radii == 0] /= np.sqrt(2)  # The origin has no opposite, and so half the weight in a spectrum.
    columns = np.linalg.qr(powers * np.sqrt(repeats)[:, None])[0] / np.sqrt(repeats)[:, None]
    return np.pad(columns, ((0, 0), (0, MOMENTS - columns.shape[1])))


def _paired_waves(polynomials: np.ndarray, angles_rad: np.ndarray, count: int) -> np.ndarray:
    """Of an annulus, for `count` k. An even k repeats across the diagonal but for its sign."""
    both_rad = np.column_stack([angles_rad, np.pi / 2 - angles_rad])
    phases = np.arange(count)[:, None, None] * both_rad
    values = np.stack([np.cos(phases), -np.sin(phases)], axis=1)[..., None, :] * polynomials[:, :, None]
    values = np.rint(FULL_LENGTH * values).astype(np.int16)  # (count, 2, m, MOMENTS, 2)
    evens = values[..., 0].reshape(count, 2, -1, 2, MOMENTS).swapaxes(3, 4)
    return np.concatenate([(values if k % 2 else evens)[k].ravel() for k in range(count)])


@lru_cache(maxsize=16)
def annuli(box: int, size: int, radius_px: float, count: int) -> Annuli:
    """For the first `size` frequencies of a box, functions within a radius, and k below `count`."""
    disc = half_disc(box)
    floats = max(2 * size, TILE)
    kx = disc.kx[:size]
    ky = disc.ky[:size]
    radii = disc.radii[:size]
    table = np.full((box, box), -1)
    table[ky, kx] = np.arange(size)
    borders = np.linspace(0, radii[-1], int(radii[-1] * radius_px / box / _PERIODS) + 2)[:-1]
    bounds = np.unique(np.append(np.searchsorted(radii, borders), size))
    windows = []
    points = []
    frequencies = []
    weights = []
    waves = list[np.ndarray]()
    for start, stop in pairwise(bounds.tolist()):
        own = start + np.flatnonzero((ky[start:stop] >= 0) & (ky[start:stop] <= kx[start:stop]))
        x = kx[own]
        y = ky[own]
        filler = ((0, len(own) % 2), (0, 0))
        length = min(-(-2 * (stop - start) // TILE) * TILE, floats)
        first = min(2 * start, floats - length)
        places = np.column_stack([own, table[-y, x], table[x, y], table[-x, y]])
        is_further = np.column_stack([x >= 0, y > 0, x > y, (x > y) & (y > 0)])
        places = np.pad(np.where(is_further, 2 * places - first, -2), filler, constant_values=-2)
        polynomials = _polynomials(radii[own], repeats := 1.0 + (x > y))
        angles_rad = np.pad(np.arctan2(y, x), filler[0])
        windows.append((first, length, sum(map(len, waves))))
        points.append(np.hstack([np.pad(np.column_stack([x, y]), filler), places]))
        waves.append(_paired_waves(np.pad(polynomials, filler), angles_rad, count))
        frequencies.append(np.pad(own, filler[0]))
        weights.append(np.pad(polynomials * repeats[:, None], filler).T)
    steps = np.cumsum([0, *(len(part) // 2 for part in points)])
    to_moments = np.zeros((len(weights), MOMENTS, 2 * steps[-1]), np.float32)
    for annulus, part in enumerate(weights):
        to_moments[annulus, :, 2 * steps[annulus] : 2 * steps[annulus + 1]] = part
    return Annuli(
        np.array(windows),
        steps,
        np.concatenate(points).reshape(-1, 2, 6),
        np.concatenate(waves),
        np.concatenate(frequencies),
        to_moments.reshape(-1, 2 * steps[-1]),
    )
