"""Checking the defoci that a table gives against the Thon rings in the images' own power spectrum.

The result only serves a warning, and never changes a defocus. See "Preprocessed images" in docs/inputs.md.
In the code, `rings` are Fourier rings, as everywhere. One Thon ring spans several of them.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from mfvdm_cli.imaging.background import standardize
from mfvdm_cli.imaging.ctf import Ctf
from mfvdm_cli.imaging.fourier import compute_power, get_half_disc, normalise_rows

# The spectra are compared between these resolutions. At coarser ones, the molecule's own shape makes rings.
# At finer ones, the Thon rings fade.
_COARSEST_ANGSTROM = 30
_FINEST_ANGSTROM = 4
_LOWEST_RING = 3
# In a band of fewer Fourier rings than this, some defocus fits anything.
_FEWEST_RINGS = 14
# This range is wide enough for a pixel size that is off by a factor of two.
_TRIED_DEFOCI_ANGSTROM = np.geomspace(1e3, 1e5, 600)
# A CTF with fewer zeros than this in the band would fit the bumps of any molecule's spectrum.
_FEWEST_ZEROS = 3
# A CTF is computed at this many radii per Fourier ring, and then blurred with a Gaussian of the second width,
# in rings. That accounts for the width of a ring and for the box's window.
_SAMPLES_PER_RING = 16
_BLUR_RINGS = 0.5
# The table's CTFs are averaged over this many directions, because of their astigmatism.
_DIRECTIONS = 6
# A polynomial of this degree is removed from each curve, which leaves its oscillations.
_TREND_DEGREE = 3
# On a spectrum without Thon rings, even the best of all defoci correlates less than this.
_CLEAR_CORRELATION = 0.75
# The table is wrong if it reaches less than this share of the best correlation. A defocus that is off by a
# few per cent keeps more.
_MISFIT_SHARE = 0.5


@dataclass(frozen=True)
class RingFit:
    """How well one micrograph's Thon rings correlate with the table's CTFs, and with the best defocus."""

    table_defocus_angstrom: float
    table_correlation: float
    best_defocus_angstrom: float
    best_correlation: float

    @property
    def is_clear(self) -> bool:
        """Whether the micrograph shows Thon rings at all."""
        return max(self.best_correlation, self.table_correlation) > _CLEAR_CORRELATION

    @property
    def is_misfit(self) -> bool:
        """Whether it shows Thon rings, and they contradict the table."""
        return self.is_clear and self.table_correlation < _MISFIT_SHARE * self.best_correlation


def fit_rings(images: np.ndarray, ctf: Ctf, width_angstrom: float, finest_angstrom: float) -> RingFit | None:
    """Correlate the power spectrum of one micrograph's (n, box, box) images with their CTFs, and with others.

    `width_angstrom` is the width of the box. `finest_angstrom` is the resolution of any low-pass filter, or
    0. Returns None if the images hold too narrow a band to tell.
    """
    disc = get_half_disc(images.shape[-1])
    first_ring = max(round(width_angstrom / _COARSEST_ANGSTROM), _LOWEST_RING)
    last_ring = int(min(width_angstrom / max(_FINEST_ANGSTROM, finest_angstrom), disc.ring_count - 1))
    rings = np.arange(first_ring, last_ring + 1)
    if len(rings) < _FEWEST_RINGS:
        return None
    mean_powers = compute_power(disc.transform(standardize(images))).mean(axis=0)
    measured_curve = np.log(disc.ring_means(mean_powers)[rings] + 1e-12)

    # The radii reach two rings beyond the band, for the blur.
    radii = np.arange(first_ring - 2, last_ring + 2, 1 / _SAMPLES_PER_RING)
    frequencies = radii / width_angstrom
    tried_values = _evaluate_tried_defoci(ctf, frequencies)
    is_in_band = (radii >= first_ring) & (radii <= last_ring)
    zero_counts = np.count_nonzero(np.diff(tried_values[:, is_in_band] > 0), axis=1)
    # Zeros that are less than two Fourier rings apart cannot be seen.
    is_visible = (zero_counts >= _FEWEST_ZEROS) & (zero_counts <= len(rings) / 2)
    if not is_visible.any():
        return None

    blur = np.exp(-((radii[:, None] - rings) ** 2) / (2 * _BLUR_RINGS**2))
    model_curves = np.vstack([_average_ctf_power(ctf, frequencies), tried_values[is_visible] ** 2]) @ blur
    correlations = _correlate_oscillations(measured_curve, model_curves)
    tried_correlations = correlations[1:]
    best = int(tried_correlations.argmax())
    return RingFit(
        table_defocus_angstrom=float(np.mean(ctf.defocus_u_angstrom + ctf.defocus_v_angstrom) / 2),
        table_correlation=float(correlations[0]),
        best_defocus_angstrom=float(_TRIED_DEFOCI_ANGSTROM[is_visible][best]),
        best_correlation=float(tried_correlations[best]),
    )


def _evaluate_tried_defoci(ctf: Ctf, frequencies: np.ndarray) -> np.ndarray:
    """Compute the (defoci, F) CTF of the first image with each tried defocus, at (F,) frequencies per Å."""
    defoci = _TRIED_DEFOCI_ANGSTROM
    first_repeated = ctf[np.zeros(len(defoci), int)]
    tried = replace(first_repeated, defocus_u_angstrom=defoci, defocus_v_angstrom=defoci)
    return tried.evaluate(frequencies, np.zeros(1))


def _average_ctf_power(ctf: Ctf, frequencies: np.ndarray) -> np.ndarray:
    """Average the squared CTF over the images and over all directions, at (F,) frequencies per Å."""
    directions = np.arange(_DIRECTIONS)[:, None] * np.pi / _DIRECTIONS
    values = ctf.evaluate(frequencies * np.cos(directions), frequencies * np.sin(directions))
    return (values**2).mean(axis=(0, 1))


def _correlate_oscillations(measured_curve: np.ndarray, model_curves: np.ndarray) -> np.ndarray:
    """Correlate a (rings,) curve with each of (M, rings) curves, once all have lost their smooth trends."""
    positions = np.linspace(-1, 1, len(measured_curve))
    trends, _ = np.linalg.qr(legendre.legvander(positions, _TREND_DEGREE))
    curves = np.vstack([measured_curve, model_curves])
    oscillations = normalise_rows(curves - curves @ trends @ trends.T)
    return oscillations[1:] @ oscillations[0]
