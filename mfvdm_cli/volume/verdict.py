"""How far to trust a map, and each particle in it.

See "The verdict" and "Particle scores" in docs/maps.md.
"""

import numpy as np
from scipy.special import expit, logit

# A trusted map needs this many particles that fit it.
FEWEST_PARTICLES = 100
# Its classes must correlate this well with their projections. Correct maps of clean classes give 0.8 to 0.9.
_MIN_CLASS_FIT = 0.7
# Its views must cover this share of Fourier space. Views within 40 degrees of one direction give about that,
# and fewer give a smear.
_MIN_COVERAGE = 0.7
# It must resolve this many periods across the particle's diameter. Fewer give only an outline.
_MIN_RESOLVED_PERIODS = 5
# The share of the picks that are particles is fitted in this many steps of expectation-maximisation.
_PRIOR_STEPS = 30


def map_verdict(
    particles: int, coverage: float, periods: float, fit: float, agreeing_starts: int, standing: str = "open"
) -> str:
    """Return the first fault that a map has, as one of `MAP_VERDICTS`, or "trusted" if it has none.

    The map keeps so many `particles`, whose views cover the share `coverage` of Fourier space. It resolves
    so many `periods` across the particle, and `fit` is its mean correlation with its classes. `standing` is
    that of its point group; see `GroupContest.judge_group`.
    """
    if particles < FEWEST_PARTICLES:
        return "few_particles"
    if standing == "beaten":
        return "wrong_symmetry"
    if coverage < _MIN_COVERAGE:
        return "one_view"
    if periods < _MIN_RESOLVED_PERIODS:
        return "no_detail"
    if standing == "tied":
        return "unproven_symmetry"
    # The classes of a round or crowded molecule are often aligned on its neighbours, and then fit any map
    # poorly. A point group that the particles prove makes up for that.
    if fit < _MIN_CLASS_FIT and standing != "proven":
        return "poor_fit"
    if agreeing_starts < 2:
        return "starts_differ"
    return "trusted"


def estimate_particle_log_odds(log_ratios: np.ndarray) -> np.ndarray:
    """Estimate the (n,) log odds that each pick is a view of a map, from its log likelihood ratio.

    The prior is the share of such picks in the whole set, which is fitted here.
    """
    prior_log_odds = 0.0
    for _ in range(_PRIOR_STEPS):
        expected_count = expit(log_ratios + prior_log_odds).sum()
        # One pseudo-count on each side keeps the share away from 0 and 1.
        share = (expected_count + 1) / (len(log_ratios) + 2)
        prior_log_odds = float(logit(share))
    return log_ratios + prior_log_odds
