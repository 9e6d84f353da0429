"""What else a pick may hold than the known molecule, and how common each thing is in each class.

The rivals are the molecule under further matter, the classes that do not match it, empty ice, clutter, and
blobs: Gaussians of any size and spectrum, fitted to those classes' members. So the molecule earns nothing
for an outline or a power that the sample's junk has too.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import special

from mfvdm_cli.imaging.fourier import power
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import CLUTTER, Matches
from mfvdm_cli.steerable.basis import Basis
from mfvdm_cli.steerable.rotation import rotated_sums

MOLECULE = 0  # the column of every (n, kinds) array; the rivals follow, in the order above
_FIXED_KINDS = 5
_BLOBS = 12
_STEPS = 30
_UNDRAWN_WEIGHT = 1e-6  # stands for all the poses of a kind when none of them was drawn
_PRIOR_PICKS = 5  # of noise in each blob, and of the whole set's make-up in each class


@dataclass(frozen=True)
class PickTerms:
    """What the likelihoods need of n picks, each at the origin of its best pose. Noise has variance 1."""

    log_ratios: np.ndarray  # (n, 5) against empty ice, of the fixed kinds
    powers: np.ndarray  # (n, C)
    residual_powers: np.ndarray  # (n, C) around the best pose
    profiles: np.ndarray  # (n, C0) the coefficients that no rotation changes, times the CTF
    gains: np.ndarray  # (n, C0) the CTF's power in those
    shifts_px2: np.ndarray  # (n,) from the middle of the search

    @classmethod
    def joined(cls, parts: list["PickTerms"]) -> "PickTerms":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


def pick_terms(
    mixture: Mixture,
    views: int,
    spectra: np.ndarray,
    ctf_power: np.ndarray,
    matches: Matches,
    centres_px: np.ndarray,
) -> PickTerms:
    """Measure (n, P) spectra, whose origins were searched around the (n, 2) `centres_px`.

    The mixture's first `views` templates are the molecule's, and it has no junk.
    """
    basis = mixture.basis
    rows = np.arange(len(matches))
    origins_px = matches.pose_origins_px[:, 0]
    own = basis.expand(spectra, origins_px)
    gains = ctf_power @ basis.ring_shares
    best = (
        part[:, 0] for part in (matches.templates, matches.mirrored, matches.angles_rad, matches.contrasts)
    )
    seen = rotated_sums(mixture.templates, basis.frequencies, len(rows), rows, *best)
    residual_powers = power(own - gains * seen) / gains
    molecule, others = (
        matches.evidence + np.log(np.sum(matches.weights, axis=1, where=side) + _UNDRAWN_WEIGHT)
        for side in (matches.templates < views, matches.templates >= views)
    )
    # An aggregate holds the molecule and about as much again.
    further = basis.smoother @ (power(mixture.templates[:views]).mean(axis=0) / basis.freedoms)
    variances = mixture.residual_variances + np.outer([0, 1], further)
    alone, overlaid = _gaussian(basis, residual_powers, variances).T
    clutter = mixture.kind_log_ratios(own, np.zeros_like(own), ctf_power)[:, CLUTTER]
    log_ratios = np.column_stack(
        [molecule, molecule + overlaid - alone, others, np.zeros(len(rows)), clutter]
    )
    is_round = basis.frequencies == 0
    shifts_px2 = np.sum((origins_px - centres_px) ** 2, axis=1)
    return PickTerms(
        log_ratios, power(own) / gains, residual_powers, own.real[:, is_round], gains[:, is_round], shifts_px2
    )


def _gaussian(basis: Basis, powers: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """(n, J) log likelihood ratios of (J, C) variances against noise alone."""
    return (powers @ (1 - 1 / variances).T.astype(np.float32) - np.log(variances) @ basis.freedoms) / 2


class Blobs(NamedTuple):
    """J Gaussians that no rotation changes."""

    basis: Basis
    means: np.ndarray  # (J, C0)
    variances: np.ndarray  # (J, C)
    shift_sigma_px: float

    def log_ratios(self, terms: PickTerms) -> np.ndarray:
        """(n, kinds) of the fixed kinds and the blobs."""
        basis = self.basis
        is_round = self.basis.frequencies == 0
        weighted = self.means / self.variances[:, is_round]
        blobs = _gaussian(basis, terms.powers, self.variances)
        blobs += terms.profiles @ weighted.T - terms.gains @ (weighted * self.means).T / 2
        # A blob pays for its origin as the molecule does, here by Laplace's approximation.
        squared_per_px = (2 * np.pi / basis.box * np.arange(len(basis.ring_shares))) ** 2 @ basis.ring_shares
        curvatures = (weighted * self.means) @ squared_per_px[is_round] / 2
        narrowing = 1 + self.shift_sigma_px**2 * curvatures
        blobs -= np.log(narrowing) + terms.shifts_px2[:, None] * curvatures / narrowing / 2
        return np.column_stack([terms.log_ratios, blobs]).astype(np.float32)


def _blobs_of(basis: Basis, terms: PickTerms, members: np.ndarray, shift_sigma_px: float) -> Blobs:
    """From the (n, J) probability of each pick in each blob."""
    sums = members.T @ terms.profiles
    gains = members.T @ terms.gains
    means = sums / (gains + 1)
    powers = members.T @ terms.powers
    powers[:, basis.frequencies == 0] -= means * (2 * sums - means * gains)
    variances = (powers / basis.freedoms + _PRIOR_PICKS) / (members.sum(axis=0)[:, None] + _PRIOR_PICKS)
    return Blobs(basis, means, np.maximum(variances @ basis.smoother.T, 1), shift_sigma_px)


def fit_blobs(basis: Basis, terms: PickTerms, labels: np.ndarray, shift_sigma_px: float) -> Blobs:
    """By expectation-maximisation beside the fixed kinds, from the picks sorted by their density."""
    ranks = np.argsort(np.argsort(terms.profiles[:, :3].sum(axis=1)))
    members = np.eye(_BLOBS, dtype=np.float32)[ranks * _BLOBS // len(ranks)]
    log_shares = np.zeros(1)
    for _ in range(_STEPS):
        blobs = _blobs_of(basis, terms, members, shift_sigma_px)
        chances = special.softmax(blobs.log_ratios(terms) + log_shares, axis=1)
        members = chances[:, _FIXED_KINDS:]
        log_shares = _log_shares(chances, labels)
    return blobs


def _log_shares(chances: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n, kinds) the make-up of each pick's class, from the (n, kinds) probabilities of all."""
    sums = np.column_stack([np.bincount(labels, column) for column in chances.T])
    sums += _PRIOR_PICKS * (sums.sum(axis=0) + 1) / (len(labels) + chances.shape[1])
    return np.log(sums / sums.sum(axis=1, keepdims=True)).astype(np.float32)[labels]


def molecule_log_odds(log_ratios: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n,) from (n, kinds) log ratios. The make-up of a pick's class is its prior."""
    logs = log_ratios
    for _ in range(_STEPS):
        logs = log_ratios + _log_shares(special.softmax(logs, axis=1), labels)
    return logs[:, MOLECULE] - special.logsumexp(logs[:, MOLECULE + 1 :], axis=1)
