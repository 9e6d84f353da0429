"""A score for each pick, from 0 for junk to 1 for a particle."""

import numpy as np
from scipy.special import expit

from mfvdm_cli.classes.mixture import PARTICLE, Matches

_LEAST_TEMPLATE_FIT = 2.0  # held-out log odds; members of a template that noise built stay below this
_HIGHEST_CUT = 0.35  # of the typical particle's fit
_PLAIN_JUNK = 0.05  # share of the picks from which some junk must be expected to pass for particles


def _thinnest_fit(fits: np.ndarray, typical: float) -> float:
    """The fit at which there are fewest picks: the border between junk that fits by chance and particles."""
    cuts = np.linspace(0, _HIGHEST_CUT * typical, 30)
    counts, edges = np.histogram(fits, 200, (-typical, typical))
    density = np.exp(-(((cuts[:, None] - edges[:-1]) / (0.1 * typical)) ** 2) / 2) @ counts
    return float(cuts[density <= 1.1 * density.min()][-1])


def particle_scores(matches: Matches, consistency: np.ndarray) -> np.ndarray:
    """(n,) scores; below a half is junk.

    `consistency` is how well each node's edges agree across frequencies, or NaN. It also rises with the number
    of like views, so it settles only the close cases: else rare views would count as junk.
    """
    fits, particle, best = matches.fits, matches.kinds[:, PARTICLE].astype(float), matches.templates[:, 0]
    template_fits = np.bincount(best, particle * fits) / (np.bincount(best, particle) + 1)
    supported = template_fits[best] > _LEAST_TEMPLATE_FIT
    likely = supported & (particle > 0.5)
    if not likely.any() or np.average(fits, weights=particle) < _LEAST_TEMPLATE_FIT:
        return np.zeros(len(fits), np.float32)
    typical, junk_share = max(float(np.median(fits[likely])), 1.0), 1 - np.mean(particle * supported)
    cut = np.log((junk_share + 1e-4) / (1 - junk_share))
    if junk_share > _PLAIN_JUNK:
        cut = max(cut, _thinnest_fit(fits, typical))
    odds = np.where(supported, fits - cut, np.minimum(fits - cut, -_LEAST_TEMPLATE_FIT))
    if len(measured := consistency[likely & np.isfinite(consistency)]):
        odds += np.clip(np.nan_to_num(consistency - np.median(measured)) / (measured.std() + 1e-6), -1, 1)
    # Softened, so that the score still ranks the particles that are beyond doubt.
    return expit(odds / max(typical / 5, 1)).astype(np.float32)
