"""The verdicts that a template or a pick can get, and the scores that go with a pick's probability.

It also holds the test for rods and filaments, which serves both templates and classes. The verdicts are given
in `verdict/`. See docs/verdict.md.
"""

from functools import partial

import numpy as np
from scipy import ndimage, special

from mfvdm_cli.matching.poses import EMPTY, PARTICLE, Matches
from mfvdm_cli.parallel import Mapper, serial_map

# Graph files store indices into this list, so its order must stay. The first three are the kinds of `poses`.
# An "off_centre" template is a shifted copy of another, and its picks have left it.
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
FROST = VERDICTS.index("frost")
SPECK = VERDICTS.index("speck")
OFF_CENTRE = VERDICTS.index("off_centre")
ROD_OR_EDGE = VERDICTS.index("rod_or_edge")
VARIABLE = VERDICTS.index("variable")
FEATURELESS = VERDICTS.index("featureless")

# The *border* is the probability from which a pick is kept. This is the usual one. It is under a half because
# junk can be removed in 3D later, while a molecule that is lost, above all in a rare view, stays lost.
KEPT_PROBABILITY = 0.3
KEPT_LOG_ODDS = float(special.logit(KEPT_PROBABILITY))

# Picks of these kinds have nothing in common by which they could be aligned.
SHAPELESS = "empty", "clutter"

# The Fourier rings of the unmasked averages that show what lies around a template or a class.
OUTLINE_RINGS = 10
# The far ends lie this many box widths from the centre, which is past the tips of any particle that fits.
_FAR_END = 0.38
# The median template of a filament keeps more than this share of its cross-section at the far ends.
_FILAMENT_ENDS = 0.25
# Cross-sections are taken across so many axes. Each has so many samples, out to so many box widths each way.
_AXES = 24
_SECTION_SAMPLES = 21
_SECTION_HALF_WIDTH = 0.22
# The weight of empty ice in a pick's odds. A faint particle's likelihood is summed over too few origins, so
# most picks that have even odds with ice are particles.
_ICE_WEIGHT = 1 / 3
# The log odds from a likelihood are divided by this before they become a score.
_NATS_PER_SCORE_UNIT = 4


def measure_far_ends(surroundings: np.ndarray) -> np.ndarray:
    """Measure how much of its central cross-section each of (M, box, box) averages keeps at both far ends.

    The (M,) results are near 1 for a rod or an edge that crosses the box, and near 0 for a bounded particle.
    Each average is measured along the axis across which it has the strongest cross-section.
    """
    box = surroundings.shape[-1]
    # Along the axis, the first two sections lie at the far ends, and five more lie between them.
    along = np.append([-_FAR_END, _FAR_END], np.linspace(-_FAR_END, _FAR_END, 7)[1:-1])
    across = np.linspace(-_SECTION_HALF_WIDTH, _SECTION_HALF_WIDTH, _SECTION_SAMPLES)
    axes = np.exp(1j * np.pi * np.arange(_AXES) / _AXES)
    points_px = box * axes[:, None, None] * (along[:, None] + 1j * across)
    coordinates = np.array([points_px.imag, points_px.real]) + box // 2
    # The shape of the sections is (M, axes, 7, samples).
    sections = np.array([ndimage.map_coordinates(image, coordinates, order=1) for image in surroundings])
    sections -= sections.mean(axis=3, keepdims=True)

    middles = sections[:, :, 2:].mean(axis=2)
    strongest_axis = np.arange(len(sections)), np.sum(middles**2, axis=2).argmax(axis=1)
    middle = middles[strongest_axis]
    ends = sections[strongest_axis][:, :2]
    overlaps = np.einsum("mes,ms->me", ends, middle)
    return overlaps.min(axis=1) / (np.sum(middle**2, axis=1) + 1e-30)


def shows_filament(ends: np.ndarray, members: np.ndarray) -> bool:
    """Tell whether most picks belong to averages that cross the box, from their (M,) `ends` and sizes."""
    crossing_members = members @ (ends > _FILAMENT_ENDS)
    return bool(crossing_members > members.sum() / 2)


def convert_log_odds_to_scores(log_odds: np.ndarray, border_log_odds: float = KEPT_LOG_ODDS) -> np.ndarray:
    """Turn the log odds that picks hold a molecule into particle scores, which are 0.5 at the border."""
    return special.expit(log_odds - border_log_odds).astype(np.float32)


def convert_scores_to_probabilities(scores: np.ndarray, border_log_odds: float = KEPT_LOG_ODDS) -> np.ndarray:
    """Return the probabilities that picks with these particle scores hold a molecule."""
    return special.expit(special.logit(scores.clip(0, 1)) + border_log_odds).astype(np.float32)


def convert_to_particle_scores(log_odds: np.ndarray) -> np.ndarray:
    """Turn log odds from a likelihood alone into scores from 0 to 1. Even odds give 0.5.

    Such odds are far too sure, since no model of the images is exact. So they are tempered.
    """
    return special.expit(log_odds / _NATS_PER_SCORE_UNIT).astype(np.float32)


def score_by_verdicts(matches: Matches, verdicts: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """Return the (n,) particle scores for templates that have (M,) verdicts but no probabilities.

    Those are the templates in the files of earlier releases.
    """
    return convert_to_particle_scores(matches.map_rows(partial(_compute_log_odds, verdicts), mapper))


def pick_verdicts(matches: Matches, verdicts: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """Return the (n,) likeliest kind of junk for each pick, if it were junk, as an index into `VERDICTS`."""
    return matches.map_rows(partial(_find_likeliest_junk, verdicts), mapper)


def _compute_verdict_probabilities(matches: Matches, verdicts: np.ndarray) -> np.ndarray:
    """Return the probability of each verdict for each pick, as (n, len(VERDICTS))."""
    n = len(matches)
    width = len(VERDICTS)
    cells = np.arange(n)[:, None] * width + verdicts[matches.templates]
    probabilities = np.bincount(cells.ravel(), matches.votes.ravel(), n * width).reshape(n, width)
    # A pick can also be empty or clutter without belonging to any template.
    probabilities[:, EMPTY : matches.kinds.shape[1]] += matches.kinds[:, EMPTY:]
    return probabilities


def _compute_log_odds(verdicts: np.ndarray, matches: Matches) -> np.ndarray:
    probabilities = _compute_verdict_probabilities(matches, verdicts) + 1e-30
    probabilities[:, EMPTY] *= _ICE_WEIGHT
    junk_probabilities = probabilities[:, 1:].sum(axis=1)
    return np.log(probabilities[:, PARTICLE] / junk_probabilities)


def _find_likeliest_junk(verdicts: np.ndarray, matches: Matches) -> np.ndarray:
    # Every verdict but the first is a kind of junk.
    return 1 + _compute_verdict_probabilities(matches, verdicts)[:, 1:].argmax(axis=1)
