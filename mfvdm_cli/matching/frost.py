"""Which templates are frost: their held-out members are explained as well by solid balls."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, special

from mfvdm_cli.imaging.fourier import power, unit_rows
from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.matching.learning import Learner
from mfvdm_cli.matching.mixture import Mixture
from mfvdm_cli.matching.poses import PARTICLE, Matches

_RADII = 40  # that are tried, from a fifth of the particle's to the box's
# that are matched with each other, at the most
_BALLS = 32
_IMAGES = 4000
_BALL_SHARE = 0.75  # of the energy of a template's radial part; a shell or a lumpy molecule gives less
# Of one image's noise; a ball that is nearer to the usual particle may be one of unknown view.
_OTHER_SIZE_SIGMAS = 3
_OTHER_SIZE_SHARE = 0.3  # of its energy; the round views of one molecule differ by less from its mean


def _likest_balls(mixture: Mixture, to_signal: np.ndarray, radius_px: float) -> tuple[np.ndarray, np.ndarray]:
    """(M, C) the ball that is likest to each template, and (M,) its energy were it not moved to fit."""
    basis = mixture.basis
    at_rest = np.zeros((_RADII, 2))
    size = len(basis.functions)
    per_ring = 2 * np.pi / basis.box
    phases = np.outer(np.geomspace(radius_px / 5, basis.box / 2, _RADII), per_ring * basis.disc.radii[1:size])
    spectra = np.pad(special.spherical_jn(1, phases) / phases, ((0, 0), (1, 0)))
    spectra = (spectra / basis.disc.from_rings(to_signal)[:size]).astype(np.complex64)
    balls, slopes = (
        unit_rows(basis.expand(x, at_rest)) for x in (spectra, spectra * 1j * per_ring * basis.disc.kx[:size])
    )
    overlaps = (mixture.templates @ balls.T).real
    best = np.abs(overlaps).argmax(axis=1)
    centred = overlaps[np.arange(len(best)), best]
    # The real and the imaginary part are the slopes along x and y.
    shifted = np.abs(np.sum(mixture.templates * slopes[best].conj(), axis=1))
    return balls[best] * np.copysign(np.hypot(centred, shifted), centred)[:, None], centred**2


def _gains(learner: Learner, balls: Mixture, matches: Matches, wanted: np.ndarray) -> np.ndarray:
    """(M,) the evidence that each `wanted` template's median member loses among `balls`; else infinity.

    A mean would follow the few balls that are larger than the mask, of which a template learns one edge.
    """
    labels = matches.templates[:, 0]
    count = len(wanted)
    rows = np.flatnonzero(wanted[labels] & (matches.kinds[:, PARTICLE] > 0.5))
    if not len(rows):
        return np.full(count, np.inf)
    rows = rows[spread_rows(len(rows), _IMAGES)]
    rng = np.random.default_rng(0)
    few = balls.reduce_to(balls.stand_ins(_BALLS))
    as_balls = learner.select(rows).match(few, matches[rows], np.inf, rng)
    gains = np.full(count, np.inf)
    held = np.unique(labels[rows])
    gains[held] = ndimage.median(matches.evidence[rows] - as_balls.evidence, labels[rows], held)
    return gains


def find_frost(learner: Learner, mixture: Mixture, matches: Matches, to_signal: np.ndarray) -> np.ndarray:
    """(M,) which templates are solid balls with no further detail, and no particle of unknown view."""
    balls, centred = _likest_balls(mixture, to_signal, learner.reach.radius_px)
    radial = mixture.templates[:, mixture.basis.frequencies == 0].real
    energies = np.sum(radial**2, axis=1)
    gains = _gains(learner, replace(mixture, templates=balls), matches, centred > _BALL_SHARE * energies)
    # A few nats, and more for a dense ball, where a slight misfit of radius or place counts.
    balls_alone = gains < np.cbrt(power(balls).sum(axis=1))
    usual = np.average(radial, 0, matches.members(len(radial)) * ~balls_alone + 1e-9)
    least = np.maximum(_OTHER_SIZE_SIGMAS**2, _OTHER_SIZE_SHARE * energies)
    return balls_alone & (np.sum((radial - usual) ** 2, axis=1) > least)
