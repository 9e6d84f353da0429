"""The kinds of junk, and how likely each pick is to hold a molecule, given the verdicts on the templates."""

from functools import partial

import numpy as np
from scipy import ndimage, special

from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.parallel import Mapper, serial_map

# Graph files hold places in this list. An "off_centre" template is a shifted copy, whose picks have left it.
VERDICTS = (
    "particle",
    "empty",
    "clutter",
    "frost",
    "speck",
    "off_centre",
    "rod_or_edge",
    "variable",
    "featureless",
)
_, NOISE, _, FROST, SPECK, OFF_CENTRE, ROD_OR_EDGE, VARIABLE, FEATURELESS = range(len(VERDICTS))

SHAPELESS = "empty", "clutter"  # Such picks have nothing in common to be aligned by.

OUTLINE_RINGS = 10  # of the averages that show what lies around a template or a class
_FAR_END = 0.38  # of the box, from its centre: past the tips of any particle that fits
# The median template of a filament keeps so much of its cross-section at the far ends.
_FILAMENT_ENDS = 0.25
# of the cross-sections; the last in widths of the box
_DIRECTIONS = 24
_SAMPLES = 21
_HALF_WIDTH = 0.22
# A faint particle is summed over too few origins: at even odds with ice, most picks are particles.
_ICE_WEIGHT = 1 / 3
_SCORE_NATS = 4  # of log odds, for each step of the logistic score


def far_ends(surroundings: np.ndarray) -> np.ndarray:
    """(M,) how much of its cross-section each of (M, box, box) averages keeps at both far ends."""
    box = surroundings.shape[-1]
    along = np.append([-_FAR_END, _FAR_END], np.linspace(-_FAR_END, _FAR_END, 7)[1:-1])
    turns = np.exp(1j * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS)
    points = (
        box * turns[:, None, None] * (along[:, None] + 1j * np.linspace(-_HALF_WIDTH, _HALF_WIDTH, _SAMPLES))
    )
    places = np.array([points.imag, points.real]) + box // 2
    lines = np.array([ndimage.map_coordinates(image, places, order=1) for image in surroundings])
    lines -= lines.mean(axis=3, keepdims=True)
    middles = lines[:, :, 2:].mean(axis=2)  # (M, directions, samples)
    best = np.arange(len(lines)), np.sum(middles**2, axis=2).argmax(axis=1)
    overlaps = np.einsum("mes,ms->me", lines[best][:, :2], middles[best])
    return overlaps.min(axis=1) / (np.sum(middles[best] ** 2, axis=1) + 1e-30)


def shows_filament(ends: np.ndarray, members: np.ndarray) -> bool:
    """From the (M,) `far_ends` of averages with so many members."""
    return bool(members @ (ends > _FILAMENT_ENDS) > members.sum() / 2)


def _chances(matches: Matches, verdicts: np.ndarray) -> np.ndarray:
    """(n, len(VERDICTS)) the probability of each verdict on each pick."""
    n = len(matches)
    kinds = len(VERDICTS)
    cells = np.arange(n)[:, None] * kinds + verdicts[matches.templates]
    chances = np.bincount(cells.ravel(), matches.votes.ravel(), n * kinds).reshape(n, kinds)
    chances[:, 1 : matches.kinds.shape[1]] += matches.kinds[:, 1:]
    return chances


def _log_odds(verdicts: np.ndarray, matches: Matches) -> np.ndarray:
    chances = _chances(matches, verdicts) + 1e-30
    chances[:, NOISE] *= _ICE_WEIGHT
    return np.log(chances[:, PARTICLE] / chances[:, 1:].sum(axis=1))


def compute_particle_log_odds(
    matches: Matches, verdicts: np.ndarray, mapper: Mapper = serial_map
) -> np.ndarray:
    """(n,) that each pick holds a molecule, in whatever view."""
    return matches.map_rows(partial(_log_odds, verdicts), mapper)


def particle_scores(log_odds: np.ndarray) -> np.ndarray:
    """(n,) from 0 for junk to 1, with the border at a half. Softened, so that it ranks sure picks too."""
    return special.expit(log_odds / _SCORE_NATS).astype(np.float32)


def _likeliest_junk(verdicts: np.ndarray, matches: Matches) -> np.ndarray:
    return 1 + _chances(matches, verdicts)[:, 1:].argmax(axis=1)


def pick_verdicts(matches: Matches, verdicts: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """(n,) the likeliest kind of junk for each pick, were it junk."""
    return matches.map_rows(partial(_likeliest_junk, verdicts), mapper)
