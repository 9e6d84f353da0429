"""A score for each pick, from 0 for junk to 1 for a particle."""

import numpy as np
from scipy.special import expit

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.spectra import Spectra, spread_rows
from mfvdm_cli.matching.mixture import NOISE_FIT, PARTICLE, Matches

_HIGHEST_CUT = 0.35  # of the typical particle's fit
_POOR_TEMPLATE = 0.15  # of the same
_SPARED_SIGMAS = 1.4  # of the particles' own fits, below the typical one
_MOST_OUTSIDE = 0.05  # of the signal inside the particle
_PLAIN_OUTSIDE = 0.35  # of the noise there, which varies by about half of this between images
_SAMPLE = 6000
_PLAIN_JUNK = 0.05  # share of the picks from which some junk must be expected to pass for particles


def _thinnest_fit(fits: np.ndarray, typical: float) -> float:
    """The fit at which there are fewest picks: the border between junk that fits by chance and particles."""
    cuts = np.linspace(0, _HIGHEST_CUT * typical, 30)
    counts, edges = np.histogram(fits, 200, (-typical, typical))
    density = np.exp(-(((cuts[:, None] - edges[:-1]) / (0.1 * typical)) ** 2) / 2) @ counts
    return float(cuts[density <= 1.1 * density.min()][-1])


def _unbounded(spectra: Spectra, matches: Matches, radius_px: float, count: int) -> np.ndarray:
    """(count,) which templates' members go on far past the particle's edge, as a film's edge does."""
    disc, rows = half_disc(spectra.box), spread_rows(len(spectra), _SAMPLE)
    size, labels = disc.size_to(3 * disc.box / radius_px), matches.templates[rows, 0]
    centred = spectra[rows].read(size)[0] * disc.shift_phases(matches.origins_px[rows], size)
    y, x = (np.indices((16, 16)).reshape(2, -1) - 8) / 16
    waves = np.exp(2j * np.pi * (np.outer(disc.kx[:size], x) + np.outer(disc.ky[:size], y))).astype(
        np.complex64
    )
    values, outside = (centred @ waves).real, np.hypot(x, y) > min(1.25 * radius_px / disc.box, 0.5)
    values -= values[:, outside].mean(axis=1, keepdims=True)
    noise = np.median(np.mean(values[:, outside] ** 2, axis=1))
    outer, inner = (np.sum(values[:, part] ** 2 - noise, axis=1) for part in (outside, ~outside))
    # By majority, since any particle may have a neighbour in its box.
    votes = (outer > _MOST_OUTSIDE * inner) & (outer > _PLAIN_OUTSIDE * noise * outside.sum())
    return np.bincount(labels, votes, count) > 0.6 * (np.bincount(labels, minlength=count) + 2)


def particle_scores(
    spectra: Spectra, matches: Matches, radius_px: float, consistency: np.ndarray
) -> np.ndarray:
    """(n,) scores; below a half is junk.

    `consistency` is how well each node's edges agree across frequencies, or NaN. It also rises with the
    number of like views, so it settles only the close cases: else rare views would count as junk.
    """
    fits, particle, best = matches.fits, matches.kinds[:, PARTICLE].astype(float), matches.templates[:, 0]
    template_fits = np.bincount(best, particle * fits) / (np.bincount(best, particle) + 1)
    # In a faint set every template fits poorly, and only those far below the rest stand out as junk.
    fitting = template_fits > min(NOISE_FIT, _POOR_TEMPLATE * matches.typical_fit)
    supported = (fitting & ~_unbounded(spectra, matches, radius_px, len(template_fits)))[best]
    likely = supported & (particle > 0.5)
    if not likely.any() or matches.typical_fit <= NOISE_FIT:
        return np.zeros(len(fits), np.float32)
    typical, junk_share = max(float(np.median(fits[likely])), 1.0), 1 - np.mean(particle * supported)
    cut = np.log((junk_share + 1e-4) / (1 - junk_share))
    if junk_share > _PLAIN_JUNK:
        # Faint particles reach down to the junk. Their spread is taken above the median, where junk is rare.
        sigma = float(np.quantile(fits[likely], 0.84)) - typical
        cut = max(cut, min(_thinnest_fit(fits, typical), typical - _SPARED_SIGMAS * sigma))
    odds = np.where(supported, fits - cut, np.minimum(fits - cut, -NOISE_FIT))
    if len(measured := consistency[likely & np.isfinite(consistency)]):
        odds += np.clip(np.nan_to_num(consistency - np.median(measured)) / (measured.std() + 1e-6), -1, 1)
    # Softened, so that the score still ranks the particles that are beyond doubt.
    return expit(odds / max(typical / 5, 1)).astype(np.float32)
