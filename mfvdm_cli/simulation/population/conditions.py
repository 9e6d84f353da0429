"""The conditions of a random experiment: the grid, the microscope and the picker."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mfvdm_cli.simulation.population.junk import JUNK_KINDS
from mfvdm_cli.simulation.population.solids import draw_log_uniform

# The pickers, with how often each is drawn. A careless picker knows where everything lies, misses each
# centre a little, and adds picks of bare ice. The other two search the noisy micrograph.
_SHARES_BY_PICKER = {"careless": 0.58, "blob": 0.3, "template": 0.12}


@dataclass(frozen=True)
class Conditions:
    """All that one seed decides about an experiment, apart from the shapes of the molecules and the junk."""

    count: int  # The number of picks.
    box: int
    box_in_diameters: float

    junk_share: float  # The share of the objects on the grid that are junk.
    junk_shares: dict[str, float]  # How that is divided among the kinds in `JUNK_KINDS`.
    spacing_in_diameters: float  # The least distance between two objects. Below 1, they may overlap.
    coverage: float  # The number of places that are tried for objects, for each square of that spacing.

    # The log likelihood ratio against pure noise that a typical molecule would have in its true pose. It
    # stands for the dose, the thickness of the ice and the molecule's mass together.
    signal_nats: float
    defocus_angstrom: tuple[float, float] | None  # The range over the micrographs, or None for no CTF.
    ctf_is_listed: bool  # Whether the table gives the CTF.
    defocus_error_angstrom: float  # The standard deviation of the error in the listed defocus.
    blur_in_diameters: float  # The largest sigma of a micrograph's blur.
    contrast_spread: float  # The standard deviation of the logarithm of an object's contrast.
    ice_spread: float  # Likewise for a whole micrograph.
    ice_noise: float  # The strength of the noise that passes through the CTF, against the shot noise.
    coarse_noise: float  # The strength of the noise at the lowest frequencies, likewise.
    mottle: float  # The strength of blotches in the ice, against the molecule's signal.
    low_pass_in_nyquists: float | None  # Where a denoiser has cut off the images, if one has.

    picker: str
    empty_share: float  # The share of the picks that the picker makes beyond the number of objects.
    scatter_in_boxes: float  # The standard deviation of a pick's error along each axis.


def draw_name(shares: Mapping[str, float], rng: np.random.Generator) -> str:
    """Draw one of the names, each as often as its share says."""
    weights = np.array(list(shares.values()))
    return str(rng.choice(list(shares), p=weights / weights.sum()))


def draw_conditions(rng: np.random.Generator) -> Conditions:
    """Draw the conditions of one experiment."""
    count_range = _draw_range({(80, 700): 0.17, (700, 6000): 0.8, (6000, 20_000): 0.03}, rng)
    signal_range = _draw_range({(5, 15): 0.04, (15, 400): 0.83, (400, 6000): 0.13}, rng)
    junk_range = _draw_range({(0, 0): 0.12, (0.03, 0.8): 0.66, (0.8, 0.98): 0.11, (1, 1): 0.11}, rng)
    empty_range = _draw_range({(0, 0): 0.2, (0, 0.45): 0.74, (0.45, 0.9): 0.06}, rng)
    kind_weights = np.array([kind.share for kind in JUNK_KINDS.values()])
    kinds = rng.choice(
        list(JUNK_KINDS), rng.integers(1, 6), replace=False, p=kind_weights / kind_weights.sum()
    )
    least_defocus_angstrom = draw_log_uniform(4000, 25_000, rng)
    defocus_angstrom = least_defocus_angstrom, least_defocus_angstrom * rng.uniform(1.1, 2.6)
    has_ctf = rng.random() < 0.9
    return Conditions(
        count=round(draw_log_uniform(*count_range, rng)),
        box=int(rng.choice([32, 40, 48, 64, 64, 64, 64, 80])),
        box_in_diameters=draw_log_uniform(1.25, 2.4, rng),
        junk_share=rng.uniform(*junk_range),
        junk_shares=dict(zip(map(str, kinds), rng.dirichlet(np.ones(len(kinds))), strict=True)),
        spacing_in_diameters=rng.uniform(0.75, 1.4) if rng.random() < 0.85 else 2.2,
        coverage=draw_log_uniform(0.5, 4, rng),
        signal_nats=draw_log_uniform(*signal_range, rng),
        defocus_angstrom=defocus_angstrom if has_ctf else None,
        ctf_is_listed=has_ctf and rng.random() < 0.88,
        defocus_error_angstrom=draw_log_uniform(50, 2000, rng),
        blur_in_diameters=rng.choice([0, 0.02]) * rng.random(),
        contrast_spread=rng.uniform(0, 0.22),
        ice_spread=rng.uniform(0, 0.2),
        ice_noise=rng.uniform(0, 1.5),
        coarse_noise=rng.choice([0, 1, 1]) * draw_log_uniform(0.5, 8, rng),
        mottle=rng.choice([0, 0, 1]) * draw_log_uniform(0.05, 0.6, rng),
        low_pass_in_nyquists=rng.uniform(0.45, 0.9) if rng.random() < 0.05 else None,
        picker=draw_name(_SHARES_BY_PICKER, rng),
        empty_share=rng.uniform(*empty_range),
        scatter_in_boxes=draw_log_uniform(0.015, 0.085, rng) if rng.random() < 0.93 else 0.0,
    )


def _draw_range(shares: Mapping[tuple[float, float], float], rng: np.random.Generator) -> tuple[float, float]:
    """Draw one of several ranges, whose shares add up to 1."""
    return list(shares)[rng.choice(len(shares), p=list(shares.values()))]
