"""What a pick may hold instead of the known molecule, and how common each of those things is in each class.

Every (n, kinds) array here has these columns:

0. the molecule;
1. the molecule under further matter, as in an aggregate;
2. a view of one of the classes that do not match the molecule;
3. empty ice;
4. clutter;
5. and onwards, if there are any, the *blobs*.

A blob is a Gaussian distribution of images, with a round mean of any size and a power spectrum of its own.
The blobs are fitted to the members of the classes that do not match. So the molecule earns nothing for an
outline or a power that the sample's junk has too. See "How picks are judged" in docs/select.md.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from mfvdm_cli.imaging.fourier import compute_power
from mfvdm_cli.matching.likelihood import render_best_poses
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import CLUTTER, Matches
from mfvdm_cli.steerable.basis import Basis

_MOLECULE_COLUMN = 0
_FIRST_BLOB_COLUMN = 5
_BLOB_COUNT = 12
# The blobs, and the make-up of the classes, are fitted in this many steps of expectation-maximisation.
_EM_STEPS = 30
# The matcher draws only a few poses. This weight stands for all the poses of a kind of which none was drawn.
_UNDRAWN_WEIGHT = 1e-6
# Each blob gets this many pseudo-picks of pure noise, and each class as many with the whole set's make-up.
_PSEUDO_PICKS = 5


@dataclass(frozen=True)
class PickTerms:
    """What the likelihoods need to know of n picks, each centred as in its best pose.

    The noise has variance 1. Of the C coefficients of a pick, C0 are round: no rotation changes them.
    """

    log_ratios: np.ndarray  # (n, 5) log likelihood ratios against empty ice, of all kinds but the blobs
    powers: np.ndarray  # (n, C) the power of each coefficient
    residual_powers: np.ndarray  # (n, C) the same after the template of the best pose is subtracted
    round_coefficients: np.ndarray  # (n, C0) the radial profile, weighted by the CTF
    round_gains: np.ndarray  # (n, C0) the CTF's power in those coefficients
    squared_shifts_px2: np.ndarray  # (n,) the squared distance of the origin from the middle of the search

    @classmethod
    def concatenate(cls, batches: list["PickTerms"]) -> "PickTerms":
        """Join the terms of several batches of picks."""
        arrays = []
        for field in fields(cls):
            arrays.append(np.concatenate([getattr(batch, field.name) for batch in batches]))
        return cls(*arrays)


class Blobs(NamedTuple):
    """J Gaussian distributions of images, none of which changes under a rotation."""

    basis: Basis
    means: np.ndarray  # (J, C0) the round coefficients of each mean. Its other coefficients are zero.
    variances: np.ndarray  # (J, C)
    shift_sigma_px: float  # The standard deviation of the prior on the origins.

    def compute_log_ratios(self, terms: PickTerms) -> np.ndarray:
        """Return the picks' (n, kinds) log likelihood ratios, with the blobs' columns after the others."""
        basis = self.basis
        is_round = basis.frequencies == 0
        weighted_means = self.means / self.variances[:, is_round]
        mean_energies = weighted_means * self.means
        log_ratios = _compute_variance_log_ratios(basis, terms.powers, self.variances)
        log_ratios += terms.round_coefficients @ weighted_means.T - terms.round_gains @ mean_energies.T / 2

        # A blob must pay for its unknown origin as the molecule does. Laplace's approximation gives that cost
        # from the curvature of the log likelihood with respect to a shift.
        radians_per_px = 2 * np.pi / basis.box * np.arange(len(basis.ring_shares))
        squared_wavenumbers = radians_per_px**2 @ basis.ring_shares
        curvatures = mean_energies @ squared_wavenumbers[is_round] / 2
        prior_over_posterior_variance = 1 + self.shift_sigma_px**2 * curvatures
        shift_costs = terms.squared_shifts_px2[:, None] * curvatures / prior_over_posterior_variance / 2
        log_ratios -= np.log(prior_over_posterior_variance) + shift_costs
        return np.column_stack([terms.log_ratios, log_ratios]).astype(np.float32)


def measure_picks(
    mixture: Mixture,
    view_count: int,
    spectra: np.ndarray,
    ctf_power: np.ndarray,
    matches: Matches,
    centres_px: np.ndarray,
) -> PickTerms:
    """Measure (n, P) spectra that have been matched, with origins searched around the (n, 2) `centres_px`.

    The mixture's first `view_count` templates are the molecule's, and any others are rival classes. It must
    give no share to junk.
    """
    basis = mixture.basis
    count = len(matches)
    origins_px = matches.pose_origins_px[:, 0]
    coefficients = basis.expand(spectra, origins_px)
    gains = ctf_power @ basis.ring_shares
    best_templates = render_best_poses(
        basis, mixture.templates, matches.templates, matches.mirrored, matches.angles_rad, matches.contrasts
    )
    residual_powers = compute_power(coefficients - gains * best_templates) / gains

    is_molecule_pose = matches.templates < view_count
    molecule = _sum_evidence_over_poses(matches, is_molecule_pose)
    rival_classes = _sum_evidence_over_poses(matches, ~is_molecule_pose)
    empty_ice = np.zeros(count)
    clutter = mixture.kind_log_ratios(coefficients, np.zeros_like(coefficients), ctf_power)[:, CLUTTER]

    # An aggregate holds the molecule, and further matter of about the same power, which adds to the residual.
    molecule_powers = compute_power(mixture.templates[:view_count]).mean(axis=0) / basis.freedoms
    variances = mixture.residual_variances + np.outer([0, 1], basis.smoother @ molecule_powers)
    residual_alone, residual_covered = _compute_variance_log_ratios(basis, residual_powers, variances).T
    aggregate = molecule + residual_covered - residual_alone

    is_round = basis.frequencies == 0
    return PickTerms(
        log_ratios=np.column_stack([molecule, aggregate, rival_classes, empty_ice, clutter]),
        powers=compute_power(coefficients) / gains,
        residual_powers=residual_powers,
        round_coefficients=coefficients.real[:, is_round],
        round_gains=gains[:, is_round],
        squared_shifts_px2=np.sum((origins_px - centres_px) ** 2, axis=1),
    )


def fit_blobs(basis: Basis, terms: PickTerms, labels: np.ndarray, shift_sigma_px: float) -> Blobs:
    """Fit blobs to picks of the (n,) classes `labels`, by expectation-maximisation beside the other kinds.

    At first the picks are sorted by their density, and shared equally among the blobs in that order.
    """
    densities = terms.round_coefficients[:, :3].sum(axis=1)
    density_ranks = np.argsort(np.argsort(densities))
    first_blobs = density_ranks * _BLOB_COUNT // len(density_ranks)
    memberships = np.eye(_BLOB_COUNT, dtype=np.float32)[first_blobs]
    log_priors = np.zeros(1)
    for _ in range(_EM_STEPS):
        blobs = _estimate_blobs(basis, terms, memberships, shift_sigma_px)
        probabilities = special.softmax(blobs.compute_log_ratios(terms) + log_priors, axis=1)
        memberships = probabilities[:, _FIRST_BLOB_COLUMN:]
        log_priors = _estimate_log_priors(probabilities, labels)
    return blobs


def estimate_molecule_log_odds(log_ratios: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Estimate the (n,) log odds that each pick shows the molecule, from its (n, kinds) log ratios.

    A pick's prior is the make-up of its class in the (n,) `labels`, which is fitted here.
    """
    log_posteriors = log_ratios
    for _ in range(_EM_STEPS):
        probabilities = special.softmax(log_posteriors, axis=1)
        log_posteriors = log_ratios + _estimate_log_priors(probabilities, labels)
    rivals = special.logsumexp(log_posteriors[:, _MOLECULE_COLUMN + 1 :], axis=1)
    return log_posteriors[:, _MOLECULE_COLUMN] - rivals


def _sum_evidence_over_poses(matches: Matches, is_counted: np.ndarray) -> np.ndarray:
    """Return the (n,) log likelihood ratio against noise that is due to the (n, T) marked poses."""
    return matches.evidence + np.log(np.sum(matches.weights, axis=1, where=is_counted) + _UNDRAWN_WEIGHT)


def _compute_variance_log_ratios(basis: Basis, powers: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return (n, J) log likelihood ratios of (n, C) powers under (J, C) variances, against noise alone.

    This is the function G of "The mixture" in docs/method.md.
    """
    explained = powers @ (1 - 1 / variances).T.astype(np.float32)
    log_determinants = np.log(variances) @ basis.freedoms
    return (explained - log_determinants) / 2


def _estimate_blobs(basis: Basis, terms: PickTerms, memberships: np.ndarray, shift_sigma_px: float) -> Blobs:
    """Estimate the blobs' means and variances from the (n, J) probability of each pick in each blob."""
    sums = memberships.T @ terms.round_coefficients
    gains = memberships.T @ terms.round_gains
    means = sums / (gains + 1)
    powers_around_mean = memberships.T @ terms.powers
    powers_around_mean[:, basis.frequencies == 0] -= means * (2 * sums - means * gains)
    member_counts = memberships.sum(axis=0)[:, None]
    variances = (powers_around_mean / basis.freedoms + _PSEUDO_PICKS) / (member_counts + _PSEUDO_PICKS)
    return Blobs(basis, means, np.maximum(variances @ basis.smoother.T, 1), shift_sigma_px)


def _estimate_log_priors(probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the (n, kinds) log share of each kind in each pick's class, from all picks' probabilities."""
    kind_count = probabilities.shape[1]
    counts_by_class = np.column_stack([np.bincount(labels, weights=column) for column in probabilities.T])
    counts_in_set = counts_by_class.sum(axis=0) + 1
    counts_by_class += _PSEUDO_PICKS * counts_in_set / (len(labels) + kind_count)
    shares = counts_by_class / counts_by_class.sum(axis=1, keepdims=True)
    return np.log(shares).astype(np.float32)[labels]
