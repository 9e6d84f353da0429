"""The ways in which the copies of a simulated molecule differ from each other. All of them are molecules."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial.transform import Rotation

from mfvdm_cli.simulation.beads import Beads
from mfvdm_cli.simulation.population.solids import draw_frame, make_bilayer_disc, make_ellipsoid

# With so many conformations, each in many views, no template can gather the picks of just one.
_CONFORMATIONS = 48

# The kinds of motion, with how often each is drawn.
SHARES_BY_MOTION = {
    "rigid": 0.36,
    "bending": 0.13,
    "breathing": 0.12,
    "loose": 0.12,
    "partial": 0.1,
    "belt": 0.17,
}


def draw_conformations(
    molecule: Beads, motion: str, spacing_angstrom: float, rng: np.random.Generator
) -> list[Beads]:
    """Draw the conformations of a centred molecule that moves in one of the ways in `SHARES_BY_MOTION`.

    Any lipid or detergent gets beads that are `spacing_angstrom` apart.
    """
    if motion == "rigid":
        return [molecule]
    if motion == "partial":
        is_subunit = _measure_depths_in_end(molecule, rng.uniform(0.05, 0.28), rng) > 0
        return [molecule] * rng.integers(1, 4) + [molecule[~is_subunit]]
    if motion == "belt":
        draw_one = _plan_belt(molecule, spacing_angstrom, rng)
    else:
        plan = {"bending": _plan_bending, "breathing": _plan_breathing, "loose": _plan_loose_domain}[motion]
        draw_one = plan(molecule, rng)
    return [draw_one() for _ in range(_CONFORMATIONS)]


def _measure_depths_in_end(molecule: Beads, mass_share: float, rng: np.random.Generator) -> np.ndarray:
    """Cut an end with this share of the mass off by a plane, and return each bead's (k,) depth in it, in Å.

    The plane lies roughly across the z axis. The beads on its other side have negative depths.
    """
    direction = np.array([0, 0, rng.choice([-1, 1])]) + rng.normal(0, 0.4, 3)
    heights_angstrom = molecule.positions @ direction / np.linalg.norm(direction)
    cut = np.quantile(heights_angstrom, 1 - mass_share, weights=molecule.masses, method="inverted_cdf")
    return heights_angstrom - cut


def _plan_bending(molecule: Beads, rng: np.random.Generator) -> Callable[[], Beads]:
    """Return a function that draws the molecule with one end bent about a joint."""
    depths_angstrom = _measure_depths_in_end(molecule, rng.uniform(0.2, 0.5), rng)
    joint_width_angstrom = molecule.gyration_radius * rng.uniform(0.03, 0.25)
    mobilities = special.expit(depths_angstrom / joint_width_angstrom)
    joint = np.average(molecule.positions, axis=0, weights=mobilities * (1 - mobilities) + 1e-12)
    sigmas_rad = np.radians(rng.uniform(4, 28)) * rng.uniform(0.5, 1.2, 3)

    def draw() -> Beads:
        bent = Rotation.from_rotvec(rng.normal(0, sigmas_rad)).apply(molecule.positions - joint) + joint
        return Beads(molecule.positions + mobilities[:, None] * (bent - molecule.positions), molecule.masses)

    return draw


def _plan_breathing(molecule: Beads, rng: np.random.Generator) -> Callable[[], Beads]:
    """Return a function that draws the molecule stretched and twisted by a few quadratic warps."""
    unit_positions = molecule.positions / molecule.gyration_radius
    terms = np.hstack(
        [unit_positions, unit_positions**2, unit_positions * np.roll(unit_positions, 1, axis=1)]
    )
    terms -= terms.mean(axis=0)
    warps = terms @ rng.normal(size=(rng.integers(1, 6), terms.shape[1], 3))  # (modes, k, 3)
    moves_angstrom = molecule.gyration_radius * rng.uniform(0.03, 0.16)
    warps *= moves_angstrom / np.sqrt(np.sum(warps**2) / len(terms))

    def draw() -> Beads:
        return Beads(
            molecule.positions + np.tensordot(rng.normal(size=len(warps)), warps, 1), molecule.masses
        )

    return draw


def _plan_loose_domain(molecule: Beads, rng: np.random.Generator) -> Callable[[], Beads]:
    """Return a function that draws the molecule with one end tumbling freely near its place."""
    is_loose = _measure_depths_in_end(molecule, rng.uniform(0.08, 0.35), rng) > 0
    domain = molecule[is_loose]
    place_angstrom = np.average(domain.positions, axis=0, weights=domain.masses)
    wander_angstrom = molecule.gyration_radius * rng.uniform(0.05, 0.35)

    def draw() -> Beads:
        moved = domain.placed(draw_frame(rng), place_angstrom + rng.normal(0, wander_angstrom, 3))
        return Beads.joined([molecule[~is_loose], moved])

    return draw


def _plan_belt(molecule: Beads, spacing_angstrom: float, rng: np.random.Generator) -> Callable[[], Beads]:
    """Return a function that draws the molecule in a nanodisc or a belt of detergent, which varies."""
    height_angstrom = float(np.quantile(molecule.positions[:, 2], rng.uniform(0.1, 0.5)))
    in_membrane = molecule[
        np.argsort(np.abs(molecule.positions[:, 2] - height_angstrom))[: len(molecule.masses) // 3]
    ]
    centre_angstrom = np.append(in_membrane.positions[:, :2].mean(axis=0), height_angstrom)
    core_angstrom = np.quantile(np.hypot(*(in_membrane.positions - centre_angstrom)[:, :2].T), 0.75)
    radius_angstrom = core_angstrom + rng.uniform(14, 36)
    is_nanodisc = rng.random() < 0.55
    size_spread = rng.uniform(0, 0.14)
    wander_angstrom = rng.uniform(0, 7)
    density = rng.uniform(0.4, 1.2)

    def draw() -> Beads:
        radii_angstrom = radius_angstrom * np.exp(size_spread * (rng.normal() + rng.normal(0, 0.4, 2)))
        if is_nanodisc:
            belt = make_bilayer_disc(radii_angstrom, spacing_angstrom, rim_density=0.7)
        else:
            belt = make_ellipsoid(np.append(radii_angstrom, 27), spacing_angstrom, 0.3, core_density=0.05)
        positions = belt.positions + np.append(rng.normal(0, wander_angstrom, 2), 0)
        is_outside_protein = np.hypot(*positions[:, :2].T) > core_angstrom
        return Beads.joined(
            [molecule, Beads(positions + centre_angstrom, density * belt.masses)[is_outside_protein]]
        )

    return draw
