"""Which templates show a molecule, and so how likely each pick is to hold one.

Junk of a constant shape earns templates as any molecule does. So a template is judged by what it shows, and
never by how sure its members are of it.
"""

from functools import partial

import numpy as np
from scipy import ndimage, special

from mfvdm_cli.imaging.fourier import pixel_radii
from mfvdm_cli.matching.poses import PARTICLE, Matches
from mfvdm_cli.parallel import Mapper, serial_map

VERDICTS = ("particle", "empty", "clutter", "frost", "speck", "off_centre", "rod_or_edge")
_, NOISE, _, FROST, SPECK, OFF_CENTRE, UNBOUNDED = range(len(VERDICTS))

_NOISE_LOG_RATIO = 0.4  # mean over a template's held-out members; templates that noise built stay below it
_SPECK_DENSITY = 2  # times the usual peak density, which no lobe of a lumpy molecule reaches
_SPECK_PLACE = 0.65  # radii from the centre; a spot further in is a long particle seen end on
# Radii between a template's centre and that of the energy around it; a lopsided view has 0.3.
_OFF_CENTRE = 0.35
OUTLINE_RINGS = 10  # of the averages that show what lies around a template or a class
_FAR_END = 0.38  # of the box, from its centre: past the tips of any particle that fits
_ROD_ENDS = 0.55  # of its cross-section in the middle, which one template needs to count as a rod
# The same for the median template: less, since neighbours cannot fake it in most of them.
_FILAMENT_ENDS = 0.25
_DIRECTIONS, _SAMPLES, _HALF_WIDTH = 24, 21, 0.22  # of the cross-sections; the last in widths of the box
# A faint particle is summed over too few origins: at even odds with ice, most picks are particles.
_ICE_WEIGHT = 1 / 3
_SCORE_NATS = 4  # of log odds, for each step of the logistic score


def _means(matches: Matches, values: np.ndarray, count: int) -> np.ndarray:
    """(count,) the mean of (n,) values over each template's members."""
    sums = np.bincount(matches.templates.ravel(), (matches.votes * values[:, None]).ravel(), count)
    return sums / (matches.members(count) + 1e-6)


def specked(images: np.ndarray, radius_px: float) -> np.ndarray:
    """(M,) which of (M, box, box) templates are ruled by a dense spot near the rim."""
    densities, radii = (
        np.abs(images).reshape(len(images), -1),
        pixel_radii(images.shape[-1]).ravel() / radius_px,
    )
    peaks = densities.max(axis=1)
    return (peaks > _SPECK_DENSITY * np.median(peaks)) & (radii[densities.argmax(axis=1)] > _SPECK_PLACE)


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


def template_verdicts(
    images: np.ndarray,
    surroundings: np.ndarray,
    matches: Matches,
    frost: np.ndarray,
    radius_px: float,
    helical: bool,
) -> tuple[np.ndarray, bool]:
    """(M,) places in VERDICTS, and whether the specimen is a filament.

    `images` are the templates as projections; `surroundings` are their members' whitened averages on the
    whole box. Both are (M, box, box). `frost` is from `frosty`; `helical` says that the input is a filament.
    """
    count, box = images.shape[:2]
    members, ends = matches.members(count), far_ends(surroundings)
    filament = helical or shows_filament(ends, members)
    y, x = np.indices((box, box)) - box // 2
    energies = surroundings**2 + 1e-30
    off_centre_px = np.abs(np.sum(energies * (x + 1j * y), axis=(1, 2))) / energies.sum(axis=(1, 2))
    tests = {
        NOISE: _means(matches, matches.log_ratios, count) < _NOISE_LOG_RATIO,
        UNBOUNDED: (ends > _ROD_ENDS) & (not filament),
        FROST: frost,
        SPECK: specked(images, radius_px) & (not filament),
        OFF_CENTRE: (off_centre_px > _OFF_CENTRE * radius_px) & (not filament),
    }
    verdicts = np.select(list(tests.values()), list(tests), PARTICLE).astype(np.int8)
    return verdicts, filament


def _chances(matches: Matches, verdicts: np.ndarray) -> np.ndarray:
    """(n, len(VERDICTS)) the probability of each verdict on each pick."""
    n, kinds = len(matches), len(VERDICTS)
    cells = np.arange(n)[:, None] * kinds + verdicts[matches.templates]
    chances = np.bincount(cells.ravel(), matches.votes.ravel(), n * kinds).reshape(n, kinds)
    chances[:, 1 : matches.kinds.shape[1]] += matches.kinds[:, 1:]
    return chances


def _log_odds(verdicts: np.ndarray, matches: Matches) -> np.ndarray:
    chances = _chances(matches, verdicts) + 1e-30
    chances[:, NOISE] *= _ICE_WEIGHT
    return np.log(chances[:, PARTICLE] / chances[:, 1:].sum(axis=1))


def particle_log_odds(matches: Matches, verdicts: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """(n,) that each pick holds a molecule, in whatever view."""
    return np.concatenate(list(mapper(partial(_log_odds, verdicts), matches.in_blocks())))


def particle_scores(log_odds: np.ndarray) -> np.ndarray:
    """(n,) from 0 for junk to 1, with the border at a half. Softened, so that it ranks sure picks too."""
    return special.expit(log_odds / _SCORE_NATS).astype(np.float32)


def _likeliest_junk(verdicts: np.ndarray, matches: Matches) -> np.ndarray:
    return 1 + _chances(matches, verdicts)[:, 1:].argmax(axis=1)


def pick_verdicts(matches: Matches, verdicts: np.ndarray, mapper: Mapper = serial_map) -> np.ndarray:
    """(n,) the likeliest kind of junk for each pick, were it junk."""
    return np.concatenate(list(mapper(partial(_likeliest_junk, verdicts), matches.in_blocks())))
