"""Comparing templates with solid balls, which is what frost and drops of ethane are."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from mfvdm_cli.imaging.fourier import compute_power, normalise_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import PARTICLE, Matches

# So many radii of a ball are tried, from a fifth of the particle's radius to half the width of the box.
_RADII = 40
# At most so many images are matched against at most so many balls.
_MOST_IMAGES = 2000
_MOST_BALLS = 32
# Only the members of a template are matched against balls if a ball holds this share of the energy of its
# rotational average. A shell or a lumpy molecule gives less, and needs no such test.
_BALL_SHARE = 0.75


def compare_with_balls(
    learner: Learner, mixture: Mixture, matches: Matches, to_signal: np.ndarray
) -> dict[str, np.ndarray]:
    """Measure how like a solid ball each template is, and what its members lose if they are taken for balls.

    `matches` holds the poses of the learner's images. The (rings,) filter `to_signal` undoes the whitening.
    """
    balls, centred_ball_energies = _fit_balls(mixture, to_signal, learner.reach.radius_px)
    profiles = mixture.templates[:, mixture.basis.frequencies == 0].real
    shares_of_profile = centred_ball_energies / (np.sum(profiles**2, axis=1) + 1e-6)
    ball_energies = compute_power(balls).sum(axis=1)
    energies = compute_power(mixture.templates).sum(axis=1) + 1e-6
    losses_nats = _measure_losses(
        learner, replace(mixture, templates=balls), matches, shares_of_profile > _BALL_SHARE
    )
    # Where the loss was not measured, it is what the members would lose if they were just like the template.
    losses_nats = np.where(np.isfinite(losses_nats), losses_nats, (energies - ball_energies) / 2)
    return {
        "profile_unlike_ball": np.log(np.maximum(1 - shares_of_profile, 0.003)),
        "unlike_ball": np.log(np.maximum(1 - ball_energies / energies, 0.003)),
        "loss_as_ball": np.arcsinh(losses_nats / 2),
    }


def _fit_balls(mixture: Mixture, to_signal: np.ndarray, radius_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Find the solid ball that is most similar to each template.

    Returns the (M, C) centred balls, each as dense as it would be if it were shifted slightly to fit its
    template. Also returns the (M,) energy of each template that its ball explains without that shift.
    """
    basis = mixture.basis
    size = len(basis.functions)
    wavenumber_per_ring = 2 * np.pi / basis.box
    radii_px = np.geomspace(radius_px / 5, basis.box / 2, _RADII)
    # The Fourier transform of a ball of radius r is proportional to j1(k r) / (k r). Its mean is left at 0.
    phases = np.outer(radii_px, wavenumber_per_ring * basis.disc.radii[1:size])
    spectra = np.pad(special.spherical_jn(1, phases) / phases, ((0, 0), (1, 0)))
    spectra = (spectra / basis.disc.from_rings(to_signal)[:size]).astype(np.complex64)
    no_shifts = np.zeros((_RADII, 2))
    balls = normalise_rows(basis.expand(spectra, no_shifts))
    derivatives = normalise_rows(
        basis.expand(spectra * 1j * wavenumber_per_ring * basis.disc.kx[:size], no_shifts)
    )

    overlaps = (mixture.templates @ balls.T).real
    best = np.abs(overlaps).argmax(axis=1)
    centred_overlaps = overlaps[np.arange(len(best)), best]
    # The real and the imaginary part of this sum are the overlaps with the derivatives along x and y.
    shifted_overlaps = np.abs(np.sum(mixture.templates * derivatives[best].conj(), axis=1))
    amplitudes = np.copysign(np.hypot(centred_overlaps, shifted_overlaps), centred_overlaps)
    return balls[best] * amplitudes[:, None], centred_overlaps**2


def _measure_losses(learner: Learner, balls: Mixture, matches: Matches, is_tested: np.ndarray) -> np.ndarray:
    """Return the (M,) evidence that each template's median member loses when it is matched against balls.

    It is infinite for templates that are not tested or have no members. A mean would follow the few balls
    that are larger than the mask, of which a template learns one edge.
    """
    labels = matches.templates[:, 0]
    losses_nats = np.full(len(is_tested), np.inf)
    rows = np.flatnonzero(is_tested[labels] & (matches.kinds[:, PARTICLE] > 0.5))
    if not len(rows):
        return losses_nats
    rows = rows[spread_rows(len(rows), _MOST_IMAGES)]
    few_balls = balls.reduce_to(balls.stand_ins(_MOST_BALLS))
    as_balls = learner.select(rows).match(few_balls, matches[rows], np.inf, np.random.default_rng(0))
    present = np.unique(labels[rows])
    losses_nats[present] = ndimage.median(matches.evidence[rows] - as_balls.evidence, labels[rows], present)
    return losses_nats
