"""The kinds of junk in a random specimen. Within one specimen, a kind has a usual size and density."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.geometry import draw_uniform_frames
from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.debris import draw_aggregate, draw_collapsed_chain, draw_fragment
from mfvdm_cli.simulation.population.solids import (
    draw_frame,
    draw_log_uniform,
    draw_smooth_field,
    fill_solid,
    make_bilayer_disc,
    make_ellipsoid,
    make_tube,
)

# So many pieces are made of each compact kind. Each is seen from many sides, so that no two picks are alike.
_PIECES = 56
_LONG_PIECES = 6
# A smooth piece has at most about so many beads across its radius, which bounds the cost of large ones.
_MOST_BEADS_PER_RADIUS = 21


class JunkKind(NamedTuple):
    """One kind of junk."""

    reason: str  # The verdict that its picks should get, from `VERDICTS`.
    share: float  # How often it is drawn, relative to the other kinds.
    is_long: bool = False  # It lies along z, flat in the ice, and is picked at many places along its length.


JUNK_KINDS = {
    "frost": JunkKind("frost", 2.5),
    "speck": JunkKind("speck", 0.6),
    "unfolded": JunkKind("variable", 2),
    "fragment": JunkKind("variable", 1.8),
    "clump": JunkKind("variable", 0.7),
    "pile": JunkKind("variable", 1.3),
    "ice_block": JunkKind("featureless", 1.6),
    "smear": JunkKind("featureless", 0.8),
    "micelle": JunkKind("featureless", 1.6),
    "nanodisc": JunkKind("featureless", 0.6),
    "vesicle": JunkKind("featureless", 0.4),
    "rod": JunkKind("rod_or_edge", 0.6, is_long=True),
    "film_edge": JunkKind("rod_or_edge", 0.5, is_long=True),
    "strands": JunkKind("variable", 1.0),
    "crumbs": JunkKind("variable", 0.8),
    "fringes": JunkKind("featureless", 0.4),
}


class _Style(NamedTuple):
    """What the pieces of one kind have in common in one specimen."""

    molecule: Beads
    radius_angstrom: float  # The molecule's radius.
    spacing_angstrom: float  # The finest useful distance between beads.
    length_angstrom: float  # The length of a long piece.
    size: float  # From 0 for the smallest that the kind can be to 1 for the largest.
    spread: float  # From 0 for the most alike that the pieces can be to 1 for the least.
    texture: float  # From 0 to 1. Each kind says what it means.


def draw_junk_pieces(
    kind: str, molecule: Beads, spacing_angstrom: float, length_angstrom: float, rng: np.random.Generator
) -> list[Beads]:
    """Draw centred pieces of one of the `JUNK_KINDS`, in sizes that could pass for this molecule.

    Smooth pieces get beads that are `spacing_angstrom` apart, and long ones have this length.
    """
    style = _Style(molecule, molecule.radius, spacing_angstrom, length_angstrom, *rng.random(3))
    draw_piece = _DRAWERS[kind]
    # Ice is less dense against the solvent than protein is, but often comes in thicker pieces.
    is_protein = JUNK_KINDS[kind].reason == "variable"
    usual_density = 1.0 if is_protein else draw_log_uniform(0.22, 1.4, rng)
    density_spread = 0 if is_protein else rng.uniform(0, 0.45)
    pieces = []
    for _ in range(_LONG_PIECES if JUNK_KINDS[kind].is_long else _PIECES):
        piece = draw_piece(style, rng)
        density = usual_density * np.exp(rng.normal(0, density_spread))
        positions = piece.positions if JUNK_KINDS[kind].is_long else piece.centred
        pieces.append(Beads(positions, density * piece.masses))
    return pieces


def _draw_radius(
    style: _Style, sizes: tuple[float, float], spreads: tuple[float, float], rng: np.random.Generator
) -> float:
    """Draw a piece's radius in Å, from ranges of its usual share of the molecule's and of its log's sigma."""
    usual_share = np.exp(np.interp(style.size, [0, 1], np.log(sizes)))
    sigma = np.interp(style.spread, [0, 1], spreads)
    return float(style.radius_angstrom * usual_share * np.exp(sigma * np.clip(rng.normal(), -2, 2)))


def _choose_spacing(style: _Style, radius_angstrom: float) -> float:
    return max(style.spacing_angstrom, radius_angstrom / _MOST_BEADS_PER_RADIUS)


def _draw_frost(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a ball of ice or ethane. With much texture, it is not quite round."""
    radius_angstrom = _draw_radius(style, (0.4, 1.0), (0.12, 0.5), rng)
    stretches = np.exp(rng.normal(0, 0.3 * max(style.texture - 0.6, 0), 3))
    return make_ellipsoid(radius_angstrom * stretches, _choose_spacing(style, radius_angstrom))


def _draw_speck(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a tiny, very dense ball, such as gold."""
    radius_angstrom = _draw_radius(style, (0.08, 0.28), (0.03, 0.3), rng)
    ball = make_ellipsoid(np.full(3, radius_angstrom), radius_angstrom / 5)
    mass = style.molecule.masses.sum() * (0.08 + 0.6 * style.texture)
    return Beads(ball.positions, ball.masses * mass / ball.masses.sum())


def _draw_unfolded(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a collapsed chain. With much texture it is a thin thread, and with little a soft cloud."""
    chain = draw_collapsed_chain(style.molecule, rng).scaled(0.72 + 0.33 * style.size)
    thickness_angstrom = style.molecule.gyration_radius * (0.2 - 0.17 * style.texture)
    copies = 4
    positions = np.repeat(chain.positions, copies, axis=0)
    positions += rng.normal(0, thickness_angstrom, positions.shape)
    return Beads(positions, np.repeat(chain.masses, copies) / copies)


def _draw_pile(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw two to four whole molecules that lie over each other."""
    scatter_angstrom = style.molecule.gyration_radius * (0.3 + 0.5 * style.spread)
    frames = draw_uniform_frames(int(rng.integers(2, 4 + round(style.size))), rng)
    return Beads.joined(
        [style.molecule.placed(frame, rng.normal(0, scatter_angstrom, 3)) for frame in frames]
    )


def _draw_strands(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw one or more strands that leave a common point. With much texture, they curl up."""
    strand_count = 1 + rng.binomial(5, style.spread**2)
    steps = 40
    strands = []
    for _ in range(strand_count):
        # A strand bends steadily about one axis, and wanders a little besides.
        bend_rad = 2 * np.pi * style.texture * rng.uniform(0.5, 1.1)
        headings_rad = np.linspace(0, bend_rad, steps)
        directions = np.column_stack([np.cos(headings_rad), np.sin(headings_rad), np.zeros(steps)])
        directions += np.cumsum(rng.normal(0, 0.07, (steps, 3)), axis=0)
        strands.append(np.cumsum(directions, axis=0) @ draw_frame(rng) * rng.uniform(0.5, 1))
    positions = np.repeat(np.concatenate(strands), 3000 // (steps * strand_count), axis=0)
    return _shape_like_protein(positions, rng.uniform(0.13, 0.28), style, rng)


def _draw_crumbs(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a loose heap of small lumps, such as stray domains. With much texture, they are many and tiny."""
    lump_count = 2 + rng.poisson(1 + 9 * style.texture)
    positions = np.repeat(rng.uniform(-1, 1, (lump_count, 3)), 3000 // lump_count, axis=0)
    return _shape_like_protein(positions, 0.4 / lump_count ** (1 / 3), style, rng)


def _shape_like_protein(
    positions: np.ndarray, relative_thickness: float, style: _Style, rng: np.random.Generator
) -> Beads:
    """Give a skeleton of (k, 3) points a size and a mass that could pass for the molecule's.

    Each point is moved at random, with a sigma of `relative_thickness` times the piece's gyration radius.
    """
    skeleton = Beads(positions, np.ones(len(positions)))
    relative_size = _draw_radius(style, (0.6, 1.1), (0.08, 0.25), rng) / style.radius_angstrom
    gyration_radius_angstrom = relative_size * style.molecule.gyration_radius
    unit_positions = skeleton.centred / skeleton.gyration_radius
    unit_positions += rng.normal(0, relative_thickness, positions.shape)
    mass = style.molecule.masses.sum() * relative_size * rng.uniform(0.5, 1.3)
    return Beads(unit_positions * gyration_radius_angstrom, skeleton.masses * mass / len(positions))


def _draw_fringes(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a block of ice whose density has stripes, as a lattice's fringes have after binning."""
    block = _draw_ice_block(style._replace(texture=0), rng)
    period_angstrom = _draw_radius(style._replace(size=style.texture), (0.2, 0.5), (0.03, 0.2), rng)
    phases_rad = 2 * np.pi * (block.positions[:, 0] / period_angstrom + rng.random())
    return Beads(block.positions, block.masses * (1 + np.cos(phases_rad)))


def _draw_ice_block(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw one crystal with flat faces, or with much texture a few that have grown together."""
    radius_angstrom = _draw_radius(style, (0.5, 1.4), (0.1, 0.45), rng)
    crystal_count = 1 + rng.integers(1 + round(4 * style.texture))

    def density(points: np.ndarray) -> np.ndarray:
        is_inside = np.zeros(points.shape[:3], bool)
        for _ in range(crystal_count):
            centre = rng.uniform(-0.3, 0.3, 3) * (crystal_count > 1)
            normals = np.vstack([draw_frame(rng), draw_frame(rng)[:1]]) / rng.uniform(0.2, 0.6, (4, 1))
            is_inside |= np.abs((points - centre) @ normals.T).max(axis=-1) < 1
        return is_inside

    half_width_angstrom = 1.3 * radius_angstrom
    return fill_solid(
        np.full(3, half_width_angstrom), _choose_spacing(style, 1.2 * half_width_angstrom), density
    )


def _draw_smear(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a soft, uneven blot of contamination, which may be far larger than the molecule."""
    radius_angstrom = _draw_radius(style, (0.6, 1.7), (0.15, 0.4), rng)

    def density(points: np.ndarray) -> np.ndarray:
        field = draw_smooth_field(points.shape[:3], len(points) * (0.14 - 0.1 * style.texture), rng)
        envelope = np.maximum(1 - np.sum(points**2, axis=-1), 0)
        return np.clip(envelope * (0.8 + 0.7 * field), 0, 1)

    return fill_solid(np.full(3, radius_angstrom), _choose_spacing(style, radius_angstrom), density)


def _draw_lipid_radius(style: _Style, rng: np.random.Generator) -> float:
    """Draw the radius in Å of an empty micelle or nanodisc. Those picked are near the molecule's."""
    natural_radius_angstrom = 48
    return float(np.sqrt(natural_radius_angstrom * _draw_radius(style, (0.4, 1.4), (0.1, 0.4), rng)))


def _draw_micelle(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw an empty micelle: a flattened shell. With much texture, its wall is thin."""
    radius_angstrom = _draw_lipid_radius(style, rng)
    semi_axes_angstrom = np.array([radius_angstrom, radius_angstrom, 28]) * np.exp(rng.normal(0, 0.07, 3))
    spacing_angstrom = min(style.spacing_angstrom, 4.0)
    return make_ellipsoid(semi_axes_angstrom, spacing_angstrom, wall_share=0.5 - 0.32 * style.texture)


def _draw_nanodisc(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw an empty nanodisc. With much texture, its rim is dense."""
    radii_angstrom = _draw_lipid_radius(style, rng) * np.exp(rng.normal(0, 0.06, 2))
    return make_bilayer_disc(
        radii_angstrom, min(style.spacing_angstrom, 4.0), rim_density=0.3 + style.texture
    )


def _draw_vesicle(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a closed membrane."""
    radius_angstrom = _draw_radius(style, (0.6, 1.3), (0.1, 0.3), rng)
    semi_axes_angstrom = radius_angstrom * np.exp(rng.normal(0, 0.08, 3))
    wall_share = min((15 + 25 * style.texture) / radius_angstrom, 0.4)
    return make_ellipsoid(semi_axes_angstrom, _choose_spacing(style, radius_angstrom), wall_share)


def _draw_rod(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a long, smooth fibre. With much texture, it is hollow."""
    radius_angstrom = _draw_radius(style, (0.12, 0.7), (0.0, 0.25), rng)
    wall_share = min(1.5 - 1.2 * style.texture, 1)
    return make_tube(radius_angstrom, style.length_angstrom, style.spacing_angstrom, wall_share)


def _draw_film_edge(style: _Style, rng: np.random.Generator) -> Beads:
    """Draw a hole's rim, which is sharp on one side and thins out on the other. Texture roughens it."""
    width_angstrom = _draw_radius(style, (0.5, 2.0), (0.0, 0.3), rng)

    def density(points: np.ndarray) -> np.ndarray:
        roughness = 0.5 * style.texture * draw_smooth_field(points.shape[:3], 3, rng)
        return np.maximum((1 - points[..., 1]) * (1 + roughness), 0)

    # It is seen along x, where three beads are enough and stand for a thickness like the molecule's.
    thin_angstrom = 1.5 * style.spacing_angstrom
    half_widths_angstrom = np.array([thin_angstrom, width_angstrom, style.length_angstrom / 2])
    film = fill_solid(half_widths_angstrom, style.spacing_angstrom, density)
    thickening = 0.4 * style.radius_angstrom / thin_angstrom
    return Beads(film.positions + np.array([0, 0.8 * width_angstrom, 0]), thickening * film.masses)


_DRAWERS: dict[str, Callable[[_Style, np.random.Generator], Beads]] = {
    "frost": _draw_frost,
    "speck": _draw_speck,
    "unfolded": _draw_unfolded,
    "fragment": lambda style, rng: draw_fragment(style.molecule, rng),
    "clump": lambda style, rng: draw_aggregate(style.molecule, rng),
    "pile": _draw_pile,
    "ice_block": _draw_ice_block,
    "smear": _draw_smear,
    "micelle": _draw_micelle,
    "nanodisc": _draw_nanodisc,
    "vesicle": _draw_vesicle,
    "rod": _draw_rod,
    "film_edge": _draw_film_edge,
    "strands": _draw_strands,
    "crumbs": _draw_crumbs,
    "fringes": _draw_fringes,
}
