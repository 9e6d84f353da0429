"""Cuts Fourier space into narrow annuli, so that `expansion.py` can expand an image in two cheap steps.

The spectrum of a steerable function is a radial profile times a *wave*, cos(k theta) or sin(k theta), around
the origin. The particle's size limits how fast a profile can vary, so within a narrow annulus it is close to
a cubic. An image's *moments* there are its inner products with the wave times each of four polynomials of the
radius. They give the coefficients of all functions with that wave, of which there are a dozen on average.

The tables list only the *first octant*, where 0 <= ky <= kx. A wave has the same values, but for sign and
order, at a point's reflections across the x axis and across the diagonal.
"""

import math
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import HalfDisc, get_half_disc
from mfvdm_cli.kernels.lanes import TILE
from mfvdm_cli.kernels.pairs import FULL_LENGTH

MOMENTS = 4  # A cubic has four coefficients.
# An annulus is at most so many periods of the fastest radial profile wide. A cubic then misses 0.02% of the
# profile's energy.
_PERIODS_PER_ANNULUS = 0.7
# This is the place of a point that does not exist. The expansion keeps a complex zero just before each
# window.
_NO_POINT = -2


class Annuli(NamedTuple):
    """The tables for A annuli, whose points of the first octant are taken two at a time, in S steps.

    A spectrum is sorted by radius, so an annulus lies within one *window* of consecutive floats.
    """

    # (A, 3) for each annulus: the first float of its window, the window's length, and the start of its
    # `waves`.
    windows: np.ndarray
    steps: np.ndarray  # (A + 1,) the first step of each annulus, and then S.
    # (S, 2, 6) for each point: its kx and ky, and four places in the window. These are of the point itself,
    # and of its reflections across the x axis, across the diagonal, and across both. A reflection that is not
    # a further point of the half disc has the place _NO_POINT.
    points: np.ndarray
    # Flat int16, by annulus and then by k: the cosine's and then the sine's (pairs, MOMENTS, 2) values.
    waves: np.ndarray
    spectrum_places: np.ndarray  # (2 S,) each point's place in a spectrum.
    # (A * MOMENTS, 2 S) takes a radial profile at those points to its weights on the polynomials.
    to_moments: np.ndarray


class _Annulus(NamedTuple):
    """One annulus's part of the tables in `Annuli`. Its m points are filled up to an even number."""

    window_start: int
    window_length: int
    points: np.ndarray  # (m, 6)
    waves: np.ndarray  # Flat int16.
    spectrum_places: np.ndarray  # (m,)
    to_moments: np.ndarray  # (MOMENTS, m)


@lru_cache(maxsize=16)
def lay_out_annuli(box: int, size: int, radius_px: float, wave_count: int) -> Annuli:
    """Build the tables for the first `size` points of the half disc of a box.

    They serve functions that vanish beyond `radius_px`, and whose angular frequencies are below `wave_count`.
    """
    disc = get_half_disc(box)
    place_at = np.full((box, box), -1)  # Indexed by ky and kx. A negative ky wraps around.
    place_at[disc.ky[:size], disc.kx[:size]] = np.arange(size)
    annuli = [
        _lay_out_annulus(disc, size, place_at, start, stop, wave_count)
        for start, stop in pairwise(_find_annulus_bounds(disc.radii[:size], box, radius_px))
    ]

    windows = []
    wave_start = 0
    for annulus in annuli:
        windows.append((annulus.window_start, annulus.window_length, wave_start))
        wave_start += len(annulus.waves)

    step_counts = [len(annulus.points) // 2 for annulus in annuli]
    steps = np.cumsum([0, *step_counts])
    point_count = 2 * steps[-1]
    to_moments = np.zeros((len(annuli), MOMENTS, point_count), np.float32)
    for index, annulus in enumerate(annuli):
        to_moments[index, :, 2 * steps[index] : 2 * steps[index + 1]] = annulus.to_moments

    return Annuli(
        windows=np.array(windows),
        steps=steps,
        points=np.concatenate([annulus.points for annulus in annuli]).reshape(-1, 2, 6),
        waves=np.concatenate([annulus.waves for annulus in annuli]),
        spectrum_places=np.concatenate([annulus.spectrum_places for annulus in annuli]),
        to_moments=to_moments.reshape(-1, point_count),
    )


def _find_annulus_bounds(radii: np.ndarray, box: int, radius_px: float) -> list[int]:
    """Return the place where each annulus begins in a spectrum with these sorted radii, and then its end."""
    # Density at the particle's edge gives the fastest profile, which has a period of box / radius_px.
    annulus_count = int(radii[-1] * radius_px / box / _PERIODS_PER_ANNULUS) + 1
    inner_radii = np.linspace(0, radii[-1], annulus_count + 1)[:-1]
    starts = np.searchsorted(radii, inner_radii)
    return np.unique(np.append(starts, len(radii))).tolist()


def _lay_out_annulus(
    disc: HalfDisc, size: int, place_at: np.ndarray, start: int, stop: int, wave_count: int
) -> _Annulus:
    """Build the tables for the annulus from place `start` to `stop`, in a spectrum of `size` points."""
    in_first_octant = (disc.ky[start:stop] >= 0) & (disc.ky[start:stop] <= disc.kx[start:stop])
    octant_places = start + np.flatnonzero(in_first_octant)
    x = disc.kx[octant_places]
    y = disc.ky[octant_places]

    # The window is a whole number of tiles where the spectrum is long enough, and never passes its end.
    spectrum_floats = max(2 * size, TILE)
    window_length = min(math.ceil(2 * (stop - start) / TILE) * TILE, spectrum_floats)
    window_start = min(2 * start, spectrum_floats - window_length)

    places = np.column_stack([octant_places, place_at[-y, x], place_at[x, y], place_at[-x, y]])
    is_off_axis = y > 0
    is_off_diagonal = x > y
    is_distinct = np.column_stack(
        [np.ones(len(x), bool), is_off_axis, is_off_diagonal, is_off_axis & is_off_diagonal]
    )
    window_places = np.where(is_distinct, 2 * places - window_start, _NO_POINT)

    multiplicities = np.where(is_off_diagonal, 2.0, 1.0)  # A point also stands for its diagonal reflection.
    polynomials = _orthonormalize_powers(disc.radii[octant_places], multiplicities)
    coordinates = np.column_stack([x, y])
    return _Annulus(
        window_start,
        window_length,
        points=np.hstack([_pad_to_even(coordinates), _pad_to_even(window_places, _NO_POINT)]),
        waves=_tabulate_paired_waves(_pad_to_even(polynomials), _pad_to_even(np.arctan2(y, x)), wave_count),
        spectrum_places=_pad_to_even(octant_places),
        to_moments=_pad_to_even(polynomials * multiplicities[:, None]).T,
    )


def _pad_to_even(rows: np.ndarray, filler: int = 0) -> np.ndarray:
    """Append a row of `filler` if the number of rows is odd."""
    extra_rows = np.full((len(rows) % 2, *rows.shape[1:]), filler, rows.dtype)
    return np.concatenate([rows, extra_rows])


def _orthonormalize_powers(radii: np.ndarray, multiplicities: np.ndarray) -> np.ndarray:
    """Return (m, MOMENTS) polynomials of the radius that are orthonormal on m points.

    Each point counts as often as its multiplicity says. With fewer points than moments, the last are zero.
    """
    powers = (radii - radii.mean())[:, None] ** np.arange(MOMENTS)
    # The origin has no opposite point in Fourier space, so it has half the weight of the others in a
    # spectrum.
    powers[radii == 0] /= np.sqrt(2)
    root_multiplicities = np.sqrt(multiplicities)[:, None]
    orthonormal, _ = np.linalg.qr(powers * root_multiplicities)
    polynomials = orthonormal / root_multiplicities
    missing_count = MOMENTS - polynomials.shape[1]
    return np.pad(polynomials, ((0, 0), (0, missing_count)))


def _tabulate_paired_waves(polynomials: np.ndarray, angles_rad: np.ndarray, wave_count: int) -> np.ndarray:
    """Tabulate each wave times each of the (m, MOMENTS) polynomials, as flat int16 pairs.

    For an odd k, a pair is a point and its reflection across the diagonal. An even k has the same value at
    both but for the sign, so the expansion combines the two beforehand, and a pair is two successive points.
    """
    both_angles_rad = np.column_stack([angles_rad, np.pi / 2 - angles_rad])
    phases = np.arange(wave_count)[:, None, None] * both_angles_rad
    waves = np.stack([np.cos(phases), -np.sin(phases)], axis=1)
    # The axes are k, cosine or sine, point, moment, and the point or its reflection.
    products = waves[..., None, :] * polynomials[:, :, None]
    paired_with_reflection = np.rint(FULL_LENGTH * products).astype(np.int16)
    paired_with_next = paired_with_reflection[..., 0].reshape(wave_count, 2, -1, 2, MOMENTS).swapaxes(3, 4)
    tables = []
    for k in range(wave_count):
        pairs = paired_with_reflection[k] if k % 2 else paired_with_next[k]
        tables.append(pairs.ravel())
    return np.concatenate(tables)
