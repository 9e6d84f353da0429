"""Random molecules, which are assembled from atomic models and from made-up domains.

Each molecule is centred, and has its axis of symmetry or its long axis along z.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.solids import (
    PROTEIN_DENSITY,
    draw_frame,
    draw_log_uniform,
    draw_smooth_field,
    fill_solid,
    make_ellipsoid,
    make_tube,
)

# Beads are this far apart while a molecule is built.
SPACING_ANGSTROM = 3.0
# Models with a radius up to this serve as subunits. Larger ones are only used whole.
_LARGEST_SUBUNIT_ANGSTROM = 55

# The kinds of molecule, with how often each is drawn.
SHARES_BY_SHAPE = {
    "model": 0.10,
    "complex": 0.36,
    "ring": 0.27,
    "cage": 0.10,
    "bundle": 0.04,
    "smooth": 0.07,
    "filament": 0.06,
}


def draw_molecule(shape: str, models: Sequence[Beads], rng: np.random.Generator) -> Beads:
    """Draw a molecule of one of the shapes in `SHARES_BY_SHAPE`, other than a filament.

    `models` holds any atomic models to build from. Without them, all domains are made up.
    """
    if shape == "model" and models:
        return _align_long_axis(models[int(rng.integers(len(models)))])
    if shape == "ring":
        return _draw_ring(models, rng)
    if shape == "cage":
        return _draw_cage(models, rng)
    if shape == "bundle":
        return _draw_bundle(rng)
    if shape == "smooth":
        return _draw_smooth_molecule(rng)
    domain_count = round(draw_log_uniform(1.5, 11, rng))
    return _align_long_axis(_draw_complex(domain_count, models, rng))


def draw_filament(models: Sequence[Beads], rng: np.random.Generator) -> tuple[Beads, float, float]:
    """Draw a helix. Returns one subunit beside the z axis, the rise in Å and the twist in degrees."""
    subunit = _draw_domain(models, rng)
    subunit_radius_angstrom = subunit.gyration_radius
    subunits_per_turn = draw_log_uniform(1.9, 14, rng)
    helix_radius_angstrom = subunits_per_turn * subunit_radius_angstrom / np.pi
    pitch_angstrom = subunit_radius_angstrom * rng.uniform(1.6, 3)
    placed = subunit.placed(centre=np.array([helix_radius_angstrom, 0, 0]))
    return placed, pitch_angstrom / subunits_per_turn, 360 / subunits_per_turn


def repeat_along_helix(
    subunit: Beads, rise_angstrom: float, twist_deg: float, length_angstrom: float
) -> Beads:
    """Repeat a subunit along z, into a filament of this length whose middle is at the origin."""
    half_count = round(length_angstrom / rise_angstrom / 2)
    copies = []
    for step in range(-half_count, half_count + 1):
        turn = Rotation.from_euler("z", step * twist_deg, degrees=True)
        copies.append(
            Beads(turn.apply(subunit.positions) + np.array([0, 0, step * rise_angstrom]), subunit.masses)
        )
    return Beads.joined(copies)


def _draw_domain(models: Sequence[Beads], rng: np.random.Generator) -> Beads:
    """Draw a centred domain in any orientation: one of the smaller models, or else a made-up one."""
    subunits = [model for model in models if model.radius < _LARGEST_SUBUNIT_ANGSTROM]
    if subunits and rng.random() < 0.6:
        return subunits[rng.integers(len(subunits))].placed(draw_frame(rng))

    # A made-up domain is an ellipsoid that a random field has eaten into, from slightly lumpy to spongy.
    semi_axes_angstrom = draw_log_uniform(13, 32, rng) * np.exp(rng.normal(0, 0.25, 3))
    roughness = rng.uniform(0.15, 0.6)
    grain_angstrom = rng.uniform(2.5, 6)
    margin = 1.4  # The lumps reach this far beyond the ellipsoid.

    def density(points: np.ndarray) -> np.ndarray:
        field = draw_smooth_field(points.shape[:3], grain_angstrom / SPACING_ANGSTROM, rng)
        radii = margin * np.linalg.norm(points, axis=-1)
        return (radii < margin) & (radii**2 + 1.5 * roughness * field < 1)

    return fill_solid(margin * semi_axes_angstrom, SPACING_ANGSTROM, density).placed(draw_frame(rng))


def _draw_complex(domain_count: int, models: Sequence[Beads], rng: np.random.Generator) -> Beads:
    """Stick domains together, each to an earlier one. The result lies between a ball and a chain."""
    chance_to_extend = rng.random() ** 2
    domains = [_draw_domain(models, rng)]
    centres_angstrom = [np.zeros(3)]
    for _ in range(domain_count - 1):
        domain = _draw_domain(models, rng)
        host = -1 if rng.random() < chance_to_extend else rng.integers(len(domains))
        distance_angstrom = rng.uniform(0.85, 1.2) * (domain.gyration_radius + domains[host].gyration_radius)
        # Of a few places on the host, the one that is furthest from all other domains is taken.
        places = centres_angstrom[host] + distance_angstrom * np.vstack([draw_frame(rng), -draw_frame(rng)])
        clearances = np.linalg.norm(places[:, None] - np.array(centres_angstrom), axis=2).min(axis=1)
        centres_angstrom.append(places[clearances.argmax()])
        domains.append(domain.placed(centre=centres_angstrom[-1]))
    return Beads.joined(domains).placed()


def _draw_ring(models: Sequence[Beads], rng: np.random.Generator) -> Beads:
    """Draw a ring with cyclic symmetry, two rings back to back, or a barrel of four."""
    fold = int(rng.choice([2, 2, 3, 3, 4, 4, 5, 6, 7, 8, 11]))
    tiers = int(rng.choice([1, 1, 1, 2, 2, 4]))
    subunit = _align_long_axis(_draw_complex(int(rng.integers(1, 5 if tiers * fold < 9 else 2)), models, rng))
    if rng.random() < 0.5:
        subunit = subunit.placed(draw_frame(rng))
    # A uniform ball reaches 2.2 standard deviations from its centre, and subunits interlock somewhat.
    half_widths_angstrom = 1.7 * subunit.positions.std(axis=0)
    ring_radius_angstrom = half_widths_angstrom[:2].mean() / np.sin(np.pi / fold) * rng.uniform(0.8, 1.2)
    height_angstrom = half_widths_angstrom[2] * rng.uniform(0.8, 1.2)
    parts = [subunit.placed(centre=np.array([ring_radius_angstrom, 0, height_angstrom]))]
    if tiers == 4:
        turn = Rotation.from_euler("z", rng.uniform(0, 2 * np.pi)).as_matrix()
        parts.append(Beads(parts[0].positions @ turn + [0, 0, 2 * height_angstrom], subunit.masses))
    return _apply_symmetry(Beads.joined(parts), f"C{fold}" if tiers == 1 else f"D{fold}")


def _draw_cage(models: Sequence[Beads], rng: np.random.Generator) -> Beads:
    """Draw a hollow shell with cubic or icosahedral symmetry, which may hold a smooth cargo."""
    group = str(rng.choice(["T", "O", "O", "I"]))
    turns = Rotation.create_group(group).as_matrix()
    subunit = _draw_domain(models, rng)
    # Of a few directions, the one whose copies lie furthest apart gives the most closed shell.
    directions = np.vstack([draw_frame(rng) for _ in range(3)])
    cosines = np.sort(np.einsum("di,gij,dj->dg", directions, turns, directions), axis=1)
    direction = directions[cosines[:, -2].argmin()]
    radius_angstrom = subunit.gyration_radius * np.sqrt(len(turns)) * rng.uniform(0.45, 0.7)
    shell = _apply_symmetry(subunit.placed(centre=radius_angstrom * direction), group)
    if rng.random() < 0.7:
        return shell
    cargo = make_ellipsoid(np.full(3, radius_angstrom * rng.uniform(0.4, 0.8)), 2 * SPACING_ANGSTROM)
    return Beads.joined([shell, Beads(cargo.positions, cargo.masses * rng.uniform(0.3, 1.2))])


def _draw_bundle(rng: np.random.Generator) -> Beads:
    """Draw parallel rods on a lattice, which look striped from the side, as coiled coils or DNA do."""
    pitch_angstrom = rng.uniform(14, 32)
    columns = rng.integers(2, 8)
    rows = rng.integers(1, 5)
    length_angstrom = pitch_angstrom * columns * rng.uniform(1, 3)
    stagger = rng.choice([0, 0.5])
    raggedness = rng.choice([0, 0.3])
    rods = []
    for row in range(rows):
        for column in range(columns):
            own_length_angstrom = length_angstrom * (1 - raggedness * rng.random())
            rod = make_tube(0.36 * pitch_angstrom, own_length_angstrom, SPACING_ANGSTROM)
            rods.append(rod.placed(centre=pitch_angstrom * np.array([column + stagger * (row % 2), row, 0])))
    return Beads.joined(rods).placed()


def _draw_smooth_molecule(rng: np.random.Generator) -> Beads:
    """Draw soft lumps with no fine detail, as a molecule looks in a map of low resolution."""
    radius_angstrom = draw_log_uniform(50, 130, rng)
    lump_count = rng.integers(4, 30)
    stretch = np.exp(rng.normal(0, 0.3, 3))
    centres = rng.uniform(-0.55, 0.55, (lump_count, 3)) * stretch / stretch.max()
    sigmas = rng.uniform(0.08, 0.2, lump_count) * (8 / lump_count) ** 0.25

    def density(points: np.ndarray) -> np.ndarray:
        total = np.zeros(points.shape[:3], np.float32)
        for centre, sigma in zip(centres, sigmas, strict=True):
            total += np.exp(-np.sum((points - centre) ** 2, axis=-1) / (2 * sigma**2))
        return np.minimum(total, 1.5) * (total > 0.03)

    return _align_long_axis(fill_solid(np.full(3, radius_angstrom), radius_angstrom / 22, density))


def _apply_symmetry(subunit: Beads, group: str) -> Beads:
    """Copy a subunit by a point group. Where copies overlap, the density is cut to what protein can have."""
    turns = Rotation.create_group(group).as_matrix()
    whole = Beads.joined([Beads(subunit.positions @ turn.T, subunit.masses) for turn in turns])
    cell_angstrom = 2 * SPACING_ANGSTROM
    cells = np.rint(whole.positions / cell_angstrom).astype(np.int64)
    cells -= cells.min(axis=0)
    cell_numbers = np.ravel_multi_index(tuple(cells.T), tuple(cells.max(axis=0) + 1))
    densities = np.bincount(cell_numbers, whole.masses)[cell_numbers] / cell_angstrom**3
    return Beads(whole.positions, whole.masses * np.minimum(1.5 * PROTEIN_DENSITY / densities, 1)).placed()


def _align_long_axis(body: Beads) -> Beads:
    """Centre a body, and turn its longest axis onto z."""
    shortest_first = np.linalg.eigh(np.cov(body.positions.T, aweights=body.masses))[1].T
    return body.placed(shortest_first * np.linalg.det(shortest_first))
