"""Grouping simulated picks into *scenes*, which are square, periodic patches of micrograph.

Most scenes have one pick. The two picks of one molecule share a scene, and so do the segments of a filament.
See "Hard data" in docs/simulate.md.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft

from mfvdm_cli.imaging.geometry import convert_euler_to_frames
from mfvdm_cli.simulation.specimen import JUNK, PICKS_PER_MICROGRAPH, Picks, SimulationSettings
from mfvdm_cli.simulation.truth import wrap_deg

# These are the kinds of thing that a pick can hold. CONTAMINATION is the junk of the option --junk, and ICE
# is a pick with nothing at its centre.
MOLECULE, CONTAMINATION, ICE, FROST, DEBRIS = range(5)
# A scene is at least this many boxes wide, so that nothing wraps round into a pick's box.
_SCENE_BOXES = 3
# A filament has this many segments, unless junk cuts it short.
_SEGMENTS_PER_FILAMENT = 10
# Segments lie this share of the box apart, as is usual. The distance is rounded up to whole subunits.
_SEGMENT_STEP_IN_WIDTHS = 0.1
# These are the standard deviations of a filament's tilt out of the plane of the ice, and of the error of its
# prior on psi.
_TILT_SIGMA_DEG = 5
_PSI_PRIOR_SIGMA_DEG = 3
# This is the standard deviation, along each axis, of the offset between two picks of one molecule.
_DOUBLE_SIGMA_IN_WIDTHS = 0.04


@dataclass(frozen=True)
class Scenes:
    """The n picks of some scenes. The picks of one scene are on consecutive rows."""

    picks: Picks
    firsts: np.ndarray  # (n,) the row, in the whole set, of the first pick of each pick's scene
    kinds: np.ndarray  # (n,) MOLECULE, CONTAMINATION, ICE, FROST or DEBRIS
    windows_px: np.ndarray  # (n, 2) int, the x, y of each box's centre, from that of its scene's first box
    psi_priors_deg: np.ndarray | None  # (n,) for helical segments whose tables give priors
    side_px: int  # The side of every scene.

    def __getitem__(self, rows: slice) -> "Scenes":
        return Scenes(
            picks=self.picks[rows],
            firsts=self.firsts[rows],
            kinds=self.kinds[rows],
            windows_px=self.windows_px[rows],
            psi_priors_deg=None if self.psi_priors_deg is None else self.psi_priors_deg[rows],
            side_px=self.side_px,
        )

    def batches(self, size: int) -> list["Scenes"]:
        """Split into batches of whole scenes, of about `size` picks. A size of 1 gives single scenes."""
        starts = np.unique(self.firsts[::size]) - self.firsts[0]
        return [self[start:stop] for start, stop in pairwise([*starts, len(self.firsts)])]

    @property
    def coordinates_px(self) -> np.ndarray:
        """The picks' (n, 2) x, y on their micrographs, where the scenes lie well apart on a grid."""
        grid_side = math.isqrt(PICKS_PER_MICROGRAPH)
        grid_cells = np.column_stack(np.divmod(self.firsts % PICKS_PER_MICROGRAPH, grid_side))
        scene_centres_px = (2 * grid_cells + 1) * self.side_px
        return scene_centres_px + self.windows_px


def draw_scenes(
    picks: Picks, settings: SimulationSettings, box: int, pixel_size_angstrom: float, rng: np.random.Generator
) -> Scenes:
    """Turn some of the independent `picks` into false picks, second picks or segments of a filament."""
    kind_rng, double_rng, position_rng = rng.spawn(3)
    kinds = _draw_kinds(picks, settings, kind_rng)
    rows = np.arange(len(picks))
    is_molecule = kinds == MOLECULE
    # A pick can join the scene of the row before it only if both are molecules.
    may_join = is_molecule & np.r_[False, is_molecule[:-1]]
    if settings.helix:
        joins_previous = may_join & (rows % _SEGMENTS_PER_FILAMENT > 0)
    else:
        # Only odd rows can be second picks, so that no molecule is picked three times.
        may_join &= rows % 2 == 1
        wanted_count = is_molecule.sum() * settings.doubles / (1 + settings.doubles)
        joins_previous = may_join & (double_rng.random(len(rows)) * may_join.sum() < wanted_count)

    # Every pick takes the map, pose, contrast and CTF of its scene's first pick.
    firsts = np.maximum.accumulate(np.where(joins_previous, 0, rows))
    scene_picks = replace(picks[firsts], maps=np.where(is_molecule, picks.maps[firsts], JUNK))
    if not settings.helix:
        return _offset_second_picks(scene_picks, firsts, kinds, box, position_rng)
    rise_angstrom, twist_deg = settings.helix
    rise_px = rise_angstrom / pixel_size_angstrom
    scenes = _lay_out_filaments(
        scene_picks, firsts, kinds, picks.origins_px, box, rise_px, twist_deg, position_rng
    )
    return scenes if settings.helical_priors else replace(scenes, psi_priors_deg=None)


def step_along_helix(
    euler_deg: np.ndarray, subunits: np.ndarray, rise_px: float, twist_deg: float
) -> tuple[np.ndarray, np.ndarray]:
    """Step by (n,) numbers of `subunits` along a helix, from subunits that have the poses `euler_deg`.

    The helix runs along the map's z axis. Return the (n, 3) Euler angles of the subunits that are reached,
    and their (n, 2) offsets x, y in the image.
    """
    stepped_euler_deg = euler_deg - np.outer(subunits * twist_deg, [1, 0, 0])
    stepped_euler_deg[:, 0] = wrap_deg(stepped_euler_deg[:, 0])
    axis_in_image = convert_euler_to_frames(stepped_euler_deg)[:, :2, 2]
    return stepped_euler_deg, axis_in_image * (subunits * rise_px)[:, None]


def _draw_kinds(picks: Picks, settings: SimulationSettings, rng: np.random.Generator) -> np.ndarray:
    """Draw the (n,) kind of each pick. Those that are junk already become CONTAMINATION."""
    # The shares are of all picks, but are drawn only among those that are not junk yet.
    draws = rng.random(len(picks)) * (1 - settings.junk)
    frost_end, ice_end, debris_end = np.cumsum([settings.frost, settings.ice, settings.debris])
    conditions = [picks.maps == JUNK, draws < frost_end, draws < ice_end, draws < debris_end]
    return np.select(conditions, [CONTAMINATION, FROST, ICE, DEBRIS], default=MOLECULE)


def _offset_second_picks(
    picks: Picks, firsts: np.ndarray, kinds: np.ndarray, box: int, rng: np.random.Generator
) -> Scenes:
    """Make scenes of single particles, in which each second pick's box lies a little off the first."""
    windows_px = np.rint(rng.normal(0, _DOUBLE_SIGMA_IN_WIDTHS * box, (len(picks), 2))).astype(int)
    is_first = firsts == np.arange(len(picks))
    windows_px[is_first] = 0
    picks = replace(picks, origins_px=picks.origins_px + windows_px)
    side_px = fft.next_fast_len(_SCENE_BOXES * box, real=True)
    return Scenes(picks, firsts, kinds, windows_px, psi_priors_deg=None, side_px=side_px)


def _lay_out_filaments(
    picks: Picks,
    firsts: np.ndarray,
    kinds: np.ndarray,
    picking_errors_px: np.ndarray,
    box: int,
    rise_px: float,
    twist_deg: float,
    rng: np.random.Generator,
) -> Scenes:
    """Make scenes of filaments that lie nearly flat in the ice, with their picks at even steps along them.

    Each box misses its segment's centre by one of the (n, 2) `picking_errors_px`.
    """
    count = len(picks)
    subunits_per_step = math.ceil(_SEGMENT_STEP_IN_WIDTHS * box / rise_px)
    subunits = (np.arange(count) - firsts) * subunits_per_step
    euler_deg = picks.euler_deg.copy()
    euler_deg[:, 1] = rng.normal(90, _TILT_SIGMA_DEG, count)[firsts]
    euler_deg, offsets_px = step_along_helix(euler_deg, subunits, rise_px, twist_deg)
    segment_centres_px = offsets_px - picks.origins_px
    windows_px = np.rint(segment_centres_px + picking_errors_px).astype(int)
    segments = replace(picks, euler_deg=euler_deg, origins_px=windows_px - segment_centres_px)

    # A picker knows a filament's direction to a few degrees, but not its polarity.
    direction_errors_deg = rng.normal(0, _PSI_PRIOR_SIGMA_DEG, count)
    polarity_errors_deg = 180 * rng.integers(2, size=count)
    psi_priors_deg = wrap_deg(euler_deg[:, 2] + (direction_errors_deg + polarity_errors_deg)[firsts])

    filament_length_px = math.ceil(_SEGMENTS_PER_FILAMENT * subunits_per_step * rise_px)
    side_px = fft.next_fast_len(_SCENE_BOXES * box + filament_length_px, real=True)
    return Scenes(segments, firsts, kinds, windows_px, psi_priors_deg, side_px)
