"""Learning from the set itself what its molecules and its junk weigh.

No mass marks a molecule in every specimen. But the templates' probabilities divide a set's picks roughly into
molecules and junk, and a Gaussian is fitted to the measures of each of these two populations. A pick can then
be compared with both.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.matching.verdict.deciding import weigh_by_trust

# The populations are fitted to at most so many picks.
_MOST_PICKS = 100_000
# A pick counts as at most so many standard deviations from the trusted ones, since dense junk has no limit.
_LARGEST_STANDARD_SCORE = 6
# A population's mean and its covariance lean towards those of the trusted picks, by so many picks.
_MEAN_PSEUDO_COUNT = 5
_COVARIANCE_PSEUDO_COUNT = 20
# This is added to every variance, because the whole mass nearly follows from the masses of the shells.
_LEAST_VARIANCE = 0.05


class Gaussian(NamedTuple):
    """A normal distribution of F standard scores."""

    mean: np.ndarray  # (F,)
    precision: np.ndarray  # (F, F) the inverse of the covariance.

    def measure_distances(self, scores: np.ndarray) -> np.ndarray:
        """Return half the squared Mahalanobis distance of each row of (n, F) scores from the mean."""
        departures = scores.clip(-_LARGEST_STANDARD_SCORE, _LARGEST_STANDARD_SCORE) - self.mean
        return np.sum(departures @ self.precision * departures, axis=1) / 2

    def compute_log_densities(self, scores: np.ndarray) -> np.ndarray:
        """Return the (n,) log densities of (n, F) scores, without the constant that all Gaussians share."""
        return np.linalg.slogdet(self.precision)[1] / 2 - self.measure_distances(scores)


class Populations(NamedTuple):
    """How F measures are distributed among the picks that are most clearly molecules, and among junk."""

    trusted_means: np.ndarray  # (F,)
    trusted_sigmas: np.ndarray  # (F,)
    molecules: Gaussian
    junk: Gaussian

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Turn (n, F) measures into standard scores among the trusted picks."""
        return (values - self.trusted_means) / self.trusted_sigmas


def fit_populations(values: np.ndarray, matches: Matches, template_log_odds: np.ndarray) -> Populations:
    """Fit both populations to the (n, F) measures of the picks, by the (M,) log odds of their templates.

    Bare ice and clutter belong to neither, since the likelihood tells those from molecules already.
    """
    rows = spread_rows(len(values), _MOST_PICKS)
    values = values[rows].astype(float)
    templates = matches.templates[rows, 0]
    memberships = matches.kinds[rows, PARTICLE].astype(float) + 1e-9
    members = np.bincount(templates, memberships, len(template_log_odds))
    trust_per_member = weigh_by_trust(members, template_log_odds) / (members + 1e-3)
    trust = memberships * trust_per_member[templates]

    means = np.average(values, axis=0, weights=trust)
    sigmas = np.sqrt(np.average((values - means) ** 2, axis=0, weights=trust)) + 0.02
    scores = ((values - means) / sigmas).clip(-_LARGEST_STANDARD_SCORE, _LARGEST_STANDARD_SCORE)
    junk_weights = memberships * special.expit(-template_log_odds)[templates]
    return Populations(
        means, sigmas, _fit_gaussian(scores, trust / trust.max()), _fit_gaussian(scores, junk_weights)
    )


def _fit_gaussian(scores: np.ndarray, weights: np.ndarray) -> Gaussian:
    """Fit a Gaussian to (n, F) standard scores, whose rows count as (n,) `weights` picks."""
    identity = np.eye(scores.shape[1])
    mean = weights @ scores / (weights.sum() + _MEAN_PSEUDO_COUNT)
    departures = scores - mean
    scatter = (departures.T * weights) @ departures + _COVARIANCE_PSEUDO_COUNT * identity
    covariance = scatter / (weights.sum() + _COVARIANCE_PSEUDO_COUNT) + _LEAST_VARIANCE * identity
    return Gaussian(mean, np.linalg.inv(covariance))
