"""Scattering molecules and junk over a square, periodic micrograph, and projecting them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mfvdm_cli.imaging.geometry import convert_euler_to_frames, draw_uniform_frames
from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.solids import draw_frame, draw_log_uniform

# Given a count and a generator, this draws (count, 3, 3) frames.
Views = Callable[[int, np.random.Generator], np.ndarray]


class Species(NamedTuple):
    """One kind of object on the grid: a molecule or a kind of junk."""

    name: str
    share: float  # Its share of all sites.
    bodies: list[Beads]  # Its conformations or pieces, with lengths in pixels.
    views: Views
    sites_px: np.ndarray  # The positions along a body's z axis at which it is picked. Most have just 0.


class Sites(NamedTuple):
    """The m places on a micrograph where something lies that could be picked."""

    species: np.ndarray  # (m,) numbers in the list of species.
    positions_px: np.ndarray  # (m, 2) x, y
    frames: np.ndarray  # (m, 3, 3)


def draw_view_distribution(rng: np.random.Generator) -> tuple[str, Views]:
    """Draw how a molecule tends to lie in the ice. Returns a name for that, and a drawer of views."""
    name = str(rng.choice(["even", "preferred", "side", "top_and_side"], p=[0.35, 0.4, 0.12, 0.13]))
    sigma_rad = np.radians(draw_log_uniform(4, 22, rng))
    favoured_share = 0.0 if name == "even" else min(rng.uniform(0.3, 1.15), 1)
    favoured_directions = np.array([draw_frame(rng)[0] for _ in range(rng.choice([1, 1, 1, 2, 3]))])
    top_share = rng.uniform(0.05, 0.9) if name == "top_and_side" else 0

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        if name == "preferred":
            directions = rng.choice(favoured_directions, count)
        else:
            azimuths_rad = rng.uniform(0, 2 * np.pi, count)
            directions = np.column_stack([np.cos(azimuths_rad), np.sin(azimuths_rad), np.zeros(count)])
            directions[rng.random(count) < top_share] = [0, 0, 1]
        x, y, z = (directions + rng.normal(0, sigma_rad, (count, 3))).T
        euler_rad = [np.arctan2(y, x), np.arctan2(np.hypot(x, y), z), rng.uniform(-np.pi, np.pi, count)]
        favoured = convert_euler_to_frames(np.degrees(euler_rad).T)
        is_favoured = rng.random(count) < favoured_share
        return np.where(is_favoured[:, None, None], favoured, draw_uniform_frames(count, rng))

    return name, draw


def draw_flat_views(count: int, rng: np.random.Generator, *, rolls: bool = True) -> np.ndarray:
    """Draw frames for bodies whose z axis lies nearly flat in the ice. Unless they roll, x faces the beam."""
    rot_deg = rng.uniform(-180, 180, count) if rolls else np.zeros(count)
    euler_deg = np.column_stack([rot_deg, rng.normal(90, 4, count), rng.uniform(-180, 180, count)])
    return convert_euler_to_frames(euler_deg)


def scatter_places(side_px: int, spacing_px: float, coverage: float, rng: np.random.Generator) -> np.ndarray:
    """Try `coverage` random places for each square of the spacing, and return the (m, 2) that find room."""
    tries_px = rng.uniform(0, side_px, (round(coverage * (side_px / spacing_px) ** 2) + 1, 2))
    too_close = KDTree(tries_px, boxsize=side_px).query_ball_point(tries_px, spacing_px)
    is_taken = np.zeros(len(tries_px), bool)
    for place, others in enumerate(too_close):
        is_taken[place] = not is_taken[others].any()
    return tries_px[is_taken]


def fill_micrograph(
    all_species: Sequence[Species],
    places_px: np.ndarray,
    side_px: int,
    contrast_spread: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Sites]:
    """Put objects on (m, 2) places. Returns the (side, side) projected mass, and the sites.

    A long body takes one place and has many sites. So few of them are laid, and they may cross anything.
    """
    shares = np.array([species.share for species in all_species])
    species_of_place = rng.choice(len(shares), len(places_px), p=shares / shares.sum())
    projection = np.zeros((side_px, side_px), np.float32)
    sites = [Sites(np.zeros(0, int), np.zeros((0, 2)), np.zeros((0, 3, 3)))]
    for number, species in enumerate(all_species):
        site_count = len(species.sites_px)
        own_places_px = places_px[species_of_place == number]
        own_places_px = own_places_px[rng.random(len(own_places_px)) * site_count < 1]
        frames = species.views(len(own_places_px), rng)
        for place_px, frame in zip(own_places_px, frames, strict=True):
            body = species.bodies[rng.integers(len(species.bodies))]
            add_projection(body, frame, place_px, np.exp(rng.normal(0, contrast_spread)), projection)
        along_axes_px = frames[:, None, :2, 2] * species.sites_px[:, None]
        positions_px = (own_places_px[:, None] + along_axes_px).reshape(-1, 2) % side_px
        sites.append(
            Sites(np.full(len(positions_px), number), positions_px, frames.repeat(site_count, axis=0))
        )
    return projection, Sites(*(np.concatenate(arrays) for arrays in zip(*sites, strict=True)))


def add_projection(
    body: Beads, frame: np.ndarray, place_px: np.ndarray, contrast: float, projection: np.ndarray
) -> None:
    """Add a body's mass, seen in a (3, 3) frame at a (2,) x, y, to a periodic (side, side) projection."""
    points_px = body.positions @ frame[:2].T.astype(np.float32) + place_px.astype(np.float32)
    _spread_masses(points_px.astype(np.float32), (contrast * body.masses).astype(np.float32), projection)


@kernel
def _spread_masses(points_px: np.ndarray, masses: np.ndarray, out: np.ndarray) -> None:
    """Share each of (k,) masses among the four pixels around its (k, 2) x, y, in a periodic square image."""
    side = len(out)
    for bead in range(len(masses)):
        left = np.floor(points_px[bead, 0])
        top = np.floor(points_px[bead, 1])
        x_fraction = points_px[bead, 0] - left
        y_fraction = points_px[bead, 1] - top
        column = int(left)
        row = int(top)
        if not (0 <= column < side and 0 <= row < side):
            column %= side
            row %= side
        next_column = column + 1 if column + 1 < side else 0
        next_row = row + 1 if row + 1 < side else 0
        lower = masses[bead] * y_fraction
        upper = masses[bead] - lower
        out[row, column] += upper * (1 - x_fraction)
        out[row, next_column] += upper * x_fraction
        out[next_row, column] += lower * (1 - x_fraction)
        out[next_row, next_column] += lower * x_fraction
