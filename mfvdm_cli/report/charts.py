"""The charts of the reports, as the data of SVG paths.

A chart is drawn in a square of `SIDE` units, with y pointing down. Coordinates are rounded to whole units,
which keeps the pages small. A *position* is an x, y pair from 0 to 1 within that square.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.report.pictures import round_down_to_step

SIDE = 400
# These limits keep a page small, whatever the size of the data.
_MAX_DOTS = 6000
_MAX_CURVE_POINTS = 128
_MAX_FREQUENCIES = 12
_MAX_EIGENVALUES = 50
# Dots are scattered by this share of the side, so that a crowd at one place does not look like one particle.
_JITTER = 0.008
# A bar is at least this many units high, so that an eigenvalue of 0 still shows.
_LOWEST_BAR = 3


@dataclass(frozen=True)
class EigenvalueChart:
    """Bar plots of the smallest eigenvalues of I - S_k, all on one scale."""

    top: float  # This is the eigenvalue at the top of the scale.
    bars: dict[int, str]  # There is one path for each angular frequency k.


def draw_view_dots(view_map: np.ndarray, labels: np.ndarray, class_count: int) -> list[str]:
    """Draw a fixed sample of the particles as dots, with one path for each class.

    `view_map` holds each particle's (n, 2) place in the map of the views, or NaN. `labels` holds the (n,)
    zero-based classes. If no sampled particle has a place, the list is empty.
    """
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(len(labels), min(len(labels), _MAX_DOTS), replace=False))
    rows = rows[np.isfinite(view_map[rows]).all(axis=1)]
    if not len(rows):
        return []
    # The range leaves out the extremes, so that a stray particle does not shrink the rest.
    low, high = np.percentile(view_map[rows], [0.2, 99.8], axis=0)
    middle = (low + high) / 2
    span = 1.1 * (high - low).max() or 1
    flip_y = [1, -1]
    positions = (view_map[rows] - middle) / span * flip_y + 0.5
    positions += rng.normal(0, _JITTER, positions.shape)
    positions = positions.clip(0.01, 0.99)
    return [_draw_dots(positions[labels[rows] == label]) for label in range(class_count)]


def draw_correlation_curve(correlations: np.ndarray) -> str:
    """Draw a Fourier ring or shell correlation, which is given for the rings from 0 to Nyquist.

    The curve runs from ring 1 to Nyquist, which is at the right edge. The bottom is 0 and the top is 1.
    """
    nyquist_ring = len(correlations) - 1
    rings = np.linspace(1, nyquist_ring, min(nyquist_ring, _MAX_CURVE_POINTS))
    values = np.interp(rings, np.arange(len(correlations)), np.nan_to_num(correlations)).clip(0, 1)
    return _draw_line(np.column_stack([rings / rings[-1], 1 - values]))


def draw_eigenvalue_bars(frequencies: np.ndarray, eigenvalues: np.ndarray) -> EigenvalueChart | None:
    """Draw the smallest eigenvalues of I - S_k, or return None if there are none.

    `eigenvalues` holds the (F, m) eigenvalues of S_k itself, padded with NaN, at the (F,) `frequencies`.
    """
    ascending = np.sort(1 - eigenvalues[:_MAX_FREQUENCIES], axis=1)
    smallest = ascending[:, :_MAX_EIGENVALUES].clip(0, None)
    if not np.isfinite(smallest).any():
        return None
    highest = max(float(np.nanmax(smallest)), 1e-6)
    step = round_down_to_step(highest / 4)
    top = float(step * np.ceil(highest / step))
    spacing = SIDE // smallest.shape[1]
    bars = {}
    for frequency, values in zip(frequencies[:_MAX_FREQUENCIES].tolist(), smallest, strict=True):
        heights = np.rint(SIDE * values[np.isfinite(values)] / top)
        bars[frequency] = _draw_bars(np.maximum(heights, _LOWEST_BAR).astype(int).tolist(), spacing)
    return EigenvalueChart(top, bars)


def _draw_bars(heights: list[int], spacing: int) -> str:
    """Draw bars that stand on the bottom edge, `spacing` units apart."""
    width = round(0.75 * spacing)
    return "".join(
        f"M{index * spacing} {SIDE}v-{height}h{width}v{height}z" for index, height in enumerate(heights)
    )


def _draw_dots(positions: np.ndarray) -> str:
    """Draw a dot at each of (m, 2) positions. A dot is a line of no length, whose round cap shows."""
    return "".join(f"M{x} {y}h0" for x, y in _round_to_units(positions))


def _draw_line(positions: np.ndarray) -> str:
    return "M" + " ".join(f"{x} {y}" for x, y in _round_to_units(positions))


def _round_to_units(positions: np.ndarray) -> list[list[int]]:
    return np.rint(SIDE * positions).astype(int).tolist()
