"""Comparing the defoci that a table gives with the Thon rings in the images' own power."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import half_disc, power, unit_rows

_BAND_ANGSTROM = (30, 4)  # below it the molecule's own shape makes rings, and beyond it they fade
_FEWEST_RINGS = 14  # with fewer, some defocus fits anything
_TRIED_DEFOCI_ANGSTROM = np.geomspace(1e3, 1e5, 600)  # wide enough for a pixel size that is off twofold
_FEWEST_ZEROS = 3  # of a CTF in the band; fewer oscillations would fit the bumps of any molecule's spectrum
_RING_BLUR = 0.5  # in rings: their own width, and the box's window
_TREND_DEGREE = 3
_CLEAR_CORRELATION = 0.75  # more than the best of all defoci reaches on a spectrum without rings
_MISFIT_SHARE = 0.5  # of the best correlation; a defocus that is off by a few per cent keeps more


@dataclass(frozen=True)
class RingFit:
    """How well one micrograph's rings correlate with the table's CTFs, and with the best of all defoci."""

    table_defocus_angstrom: float
    table_correlation: float
    best_defocus_angstrom: float
    best_correlation: float

    @property
    def is_clear(self) -> bool:
        return max(self.best_correlation, self.table_correlation) > _CLEAR_CORRELATION

    @property
    def is_misfit(self) -> bool:
        return self.is_clear and self.table_correlation < _MISFIT_SHARE * self.best_correlation


def fit_rings(images: np.ndarray, ctf: Ctf, width_angstrom: float, finest_angstrom: float) -> RingFit | None:
    """For (n, box, box) images of one micrograph; None if their band is too narrow to tell."""
    disc = half_disc(images.shape[-1])
    last = min(width_angstrom / max(_BAND_ANGSTROM[1], finest_angstrom), disc.ring_count - 1)
    rings = np.arange(max(round(width_angstrom / _BAND_ANGSTROM[0]), 3), int(last) + 1)
    if len(rings) < _FEWEST_RINGS:
        return None
    found = np.log(disc.ring_means(power(disc.transform(standardize(images))).mean(axis=0))[rings] + 1e-12)
    radii = np.arange(rings[0] - 2, rings[-1] + 2, 1 / 16)
    blur = np.exp(-((radii[:, None] - rings) ** 2) / (2 * _RING_BLUR**2))
    frequencies = radii / width_angstrom
    directions = np.arange(6)[:, None] * np.pi / 6
    stated = ctf.evaluate(frequencies * np.cos(directions), frequencies * np.sin(directions)) ** 2
    tried = _TRIED_DEFOCI_ANGSTROM
    others = replace(ctf[np.zeros(len(tried), int)], defocus_u_angstrom=tried, defocus_v_angstrom=tried)
    values = others.evaluate(frequencies, np.zeros(1))
    zeros = np.count_nonzero(np.diff(values[:, (radii >= rings[0]) & (radii <= rings[-1])] > 0), axis=1)
    if not (visible := (zeros >= _FEWEST_ZEROS) & (zeros <= len(rings) / 2)).any():
        return None
    tried = tried[visible]
    models = np.vstack([stated.mean(axis=(0, 1)), values[visible] ** 2]) @ blur
    trends = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, len(rings)), _TREND_DEGREE))[0]
    curves = np.vstack([found, models])
    curves = unit_rows(curves - curves @ trends @ trends.T)
    correlations = curves[1:] @ curves[0]
    best = int(correlations[1:].argmax())
    stated_defocus = float(np.mean(ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2)
    return RingFit(stated_defocus, float(correlations[0]), float(tried[best]), float(correlations[1 + best]))
