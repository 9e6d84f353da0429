"""The page's charts as SVG path data, in whole units of a square with y downwards."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.report.pictures import round_step

SIDE = 400
_MOST_DOTS = 6000
_JITTER = 0.008  # of the side: a crowd at one place must not look like one particle
_MOST_RINGS = 128
_MOST_FREQUENCIES = 12
_MOST_EIGENVALUES = 50


@dataclass(frozen=True)
class EigenvalueChart:
    """Bars of the smallest eigenvalues of I - S_k, all on one scale."""

    top: float
    bars: dict[int, str]  # by frequency


def view_dots(view_map: np.ndarray, labels: np.ndarray, class_count: int) -> list[str]:
    """For each class, a dot for those of its members that are in a fixed sample of (n, 2) places."""
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(len(labels), min(len(labels), _MOST_DOTS), replace=False))
    rows = rows[np.isfinite(view_map[rows]).all(axis=1)]
    if not len(rows):
        return []
    low, high = np.percentile(view_map[rows], [0.2, 99.8], axis=0)  # a stray must not shrink the rest
    places = (view_map[rows] - (low + high) / 2) / (1.1 * (high - low).max() or 1) * [1, -1] + 0.5
    places += rng.normal(0, _JITTER, places.shape)
    return [dots(places[labels[rows] == label].clip(0.01, 0.99)) for label in range(class_count)]


def dots(places: np.ndarray) -> str:
    """A dot at each of (m, 2) places, which are x, y in sides of the square."""
    return "".join(f"M{x} {y}h0" for x, y in np.rint(SIDE * places).astype(int).tolist())


def line(places: np.ndarray) -> str:
    """A line through (m, 2) places, which are x, y in sides of the square."""
    return "M" + " ".join(f"{x} {y}" for x, y in np.rint(SIDE * places).astype(int).tolist())


def ring_curve(correlations: np.ndarray) -> str:
    """A line from the first ring, at the left, to the Nyquist ring, with 0 at the bottom and 1 at the top."""
    rings = np.linspace(1, len(correlations) - 1, min(len(correlations) - 1, _MOST_RINGS))
    values = np.interp(rings, np.arange(len(correlations)), np.nan_to_num(correlations)).clip(0, 1)
    return line(np.column_stack([rings / rings[-1], 1 - values]))


def spectra(frequencies: np.ndarray, eigenvalues: np.ndarray) -> EigenvalueChart | None:
    """From (F,) frequencies and (F, m) eigenvalues of S_k, padded with NaN."""
    gaps = np.sort(1 - eigenvalues[:_MOST_FREQUENCIES], axis=1)[:, :_MOST_EIGENVALUES].clip(0, None)
    if not np.isfinite(gaps).any():
        return None
    largest = max(float(np.nanmax(gaps)), 1e-6)
    step = round_step(largest / 4)
    top = float(step * np.ceil(largest / step))
    width = SIDE // gaps.shape[1]
    bars = {}
    for frequency, row in zip(frequencies[:_MOST_FREQUENCIES].tolist(), gaps, strict=True):
        heights = np.maximum(np.rint(SIDE * row[np.isfinite(row)] / top), 3).astype(int).tolist()
        bar_width = round(0.75 * width)
        bars[frequency] = "".join(f"M{n * width} {SIDE}v-{h}h{bar_width}v{h}z" for n, h in enumerate(heights))
    return EigenvalueChart(top, bars)
