"""Picks that share a patch of micrograph: the two picks of one molecule, or the segments of a filament."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.geometry import frames_from_euler
from mfvdm_cli.simulation.specimen import JUNK, PICKS_PER_MICROGRAPH, Picks, SimulationSettings

MOLECULE, CONTAMINATION, ICE, FROST, DEBRIS = range(5)
_SEGMENTS = 10  # of a filament, unless junk cuts it short
_SEGMENT_STEP = 0.1  # of the box, as is usual; rounded up to whole subunits
_TILT_SPREAD_DEG = 5  # of filaments out of the plane of the ice
_PSI_PRIOR_ERROR_DEG = 3
_DOUBLE_OFFSET = 0.04  # of the box: the standard deviation between two picks of a molecule, along each axis


@dataclass(frozen=True)
class Scenes:
    """n picks, of which those of one scene are consecutive. A scene is a periodic square of micrograph."""

    picks: Picks
    firsts: np.ndarray  # (n,) the first row of the pick's scene, in the whole set
    kinds: np.ndarray  # (n,) MOLECULE, CONTAMINATION, ICE, FROST or DEBRIS
    windows_px: np.ndarray  # (n, 2) int x, y of the box's centre, from that of the scene's first pick
    psi_priors_deg: np.ndarray | None  # (n,)
    side_px: int

    def __getitem__(self, rows: slice) -> "Scenes":
        priors = None if self.psi_priors_deg is None else self.psi_priors_deg[rows]
        parts = self.picks[rows], self.firsts[rows], self.kinds[rows], self.windows_px[rows]
        return Scenes(*parts, priors, self.side_px)

    def batches(self, size: int) -> list["Scenes"]:
        """Whole scenes, about `size` picks at a time; a size of 1 gives single scenes."""
        starts = np.unique(self.firsts[::size]) - self.firsts[0]
        return [self[start:stop] for start, stop in pairwise([*starts, len(self.firsts)])]

    @property
    def coordinates_px(self) -> np.ndarray:
        """(n, 2) x, y on micrographs where the scenes lie on a grid, too far apart to overlap."""
        places = np.divmod(self.firsts % PICKS_PER_MICROGRAPH, math.isqrt(PICKS_PER_MICROGRAPH))
        return (2 * np.column_stack(places) + 1) * self.side_px + self.windows_px


def draw_scenes(
    picks: Picks, settings: SimulationSettings, box: int, pixel_size_angstrom: float, rng: np.random.Generator
) -> Scenes:
    """Turn some of the independent `picks` into false picks, second picks or further segments."""
    for_kinds, for_repeats, for_places = rng.spawn(3)
    rows = np.arange(len(picks))
    kinds = _draw_kinds(picks, settings, for_kinds)
    may_follow = (kinds == MOLECULE) & (np.r_[ICE, kinds[:-1]] == MOLECULE)
    if settings.helix:
        follows = may_follow & (rows % _SEGMENTS > 0)
    else:
        # Only odd rows can be duplicates, so that no molecule is picked three times.
        may_follow &= rows % 2 == 1
        wanted = np.sum(kinds == MOLECULE) * settings.doubles / (1 + settings.doubles)
        follows = may_follow & (for_repeats.random(len(rows)) * may_follow.sum() < wanted)
    firsts = np.maximum.accumulate(np.where(follows, 0, rows))
    shared = replace(picks[firsts], maps=np.where(kinds == MOLECULE, picks.maps[firsts], JUNK))
    if settings.helix:
        rise_px = settings.helix[0] / pixel_size_angstrom
        step = math.ceil(_SEGMENT_STEP * box / rise_px)
        shared, windows_px = _segments(
            shared, picks.origins_px, (rows - firsts) * step, firsts, rise_px, settings.helix[1], for_places
        )
        errors_deg = for_places.normal(0, _PSI_PRIOR_ERROR_DEG, len(rows))
        priors = shared.euler_deg[:, 2] + (errors_deg + 180 * for_places.integers(2, size=len(rows)))[firsts]
        side_px = fft.next_fast_len(3 * box + math.ceil(_SEGMENTS * step * rise_px), real=True)
        wrapped = (priors + 180) % 360 - 180 if settings.helical_priors else None
        return Scenes(shared, firsts, kinds, windows_px, wrapped, side_px)
    windows_px = np.rint(for_places.normal(0, _DOUBLE_OFFSET * box, (len(rows), 2))).astype(int)
    windows_px[~follows] = 0
    shared = replace(shared, origins_px=shared.origins_px + windows_px)
    return Scenes(shared, firsts, kinds, windows_px, None, fft.next_fast_len(3 * box, real=True))


def _draw_kinds(picks: Picks, settings: SimulationSettings, rng: np.random.Generator) -> np.ndarray:
    draws = rng.random(len(picks)) * (1 - settings.junk)
    ends = np.cumsum([settings.frost, settings.ice, settings.debris])
    conditions = [picks.maps == JUNK, *(draws < end for end in ends)]
    return np.select(conditions, [CONTAMINATION, FROST, ICE, DEBRIS], MOLECULE)


def _segments(
    picks: Picks,
    errors_px: np.ndarray,
    subunits: np.ndarray,
    firsts: np.ndarray,
    rise_px: float,
    twist_deg: float,
    rng: np.random.Generator,
) -> tuple[Picks, np.ndarray]:
    """Picks laid flat and moved along their filament by (n,) subunits, and their (n, 2) windows."""
    euler_deg = picks.euler_deg.copy()
    euler_deg[:, 1] = rng.normal(90, _TILT_SPREAD_DEG, len(picks))[firsts]
    euler_deg, steps_px = along_helix(euler_deg, subunits, rise_px, twist_deg)
    centres_px = steps_px - picks.origins_px
    windows_px = np.rint(centres_px + errors_px).astype(int)
    return replace(picks, euler_deg=euler_deg, origins_px=windows_px - centres_px), windows_px


def along_helix(
    euler_deg: np.ndarray, subunits: np.ndarray, rise_px: float, twist_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) poses and (n, 2) image positions of the subunits at these offsets along the z axis."""
    turned = euler_deg - np.outer(subunits * twist_deg, [1, 0, 0])
    turned[:, 0] = (turned[:, 0] + 180) % 360 - 180
    return turned, frames_from_euler(turned)[:, :2, 2] * (subunits * rise_px)[:, None]
