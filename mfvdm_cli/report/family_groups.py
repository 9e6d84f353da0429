"""Groups the classes by family, as the contact sheet and the report lay them out.

A family holds the views of one molecule, or of one kind of junk. See "Families" in docs/method.md.
"""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report import wording

_NO_FAMILY = 0


@dataclass(frozen=True)
class FamilyGroup:
    """The classes of one family, and what their heading says of them."""

    number: int  # The classes that belong to no family have the number 0.
    name: str  # This is empty if the classification has no families at all.
    is_molecule: bool  # A family is a molecule if it has a reliable class.
    classes: list[int]  # These are zero-based, in rising order.
    count: int  # This is the number of particles.
    share: float  # This is the family's share of all particles.
    size: str  # This words the particles' median length and width. It is empty if they were not measured.


def group_by_family(result: Classification, sizes_angstrom: np.ndarray, unit: str) -> list[FamilyGroup]:
    """Group the classes by family, in the order of the families' numbers. Classes of no family come last.

    `sizes_angstrom` holds the classes' (K, 2) lengths and widths, which are 0 where they were not measured.
    """
    counts = result.counts
    families = np.full(len(counts), _NO_FAMILY) if result.families is None else result.families
    numbers = sorted(np.unique(families).tolist(), key=lambda number: (number == _NO_FAMILY, number))
    groups = []
    for number in numbers:
        in_family = families == number
        is_molecule = bool(result.reliable[in_family].any())
        count = int(counts[in_family].sum())
        size = ""
        # The dropped classes of a molecule are not fair views of it, so they do not count towards its size.
        measured = in_family & sizes_angstrom.any(axis=1) & (result.reliable == is_molecule)
        if number != _NO_FAMILY and measured.any():
            particle_sizes_angstrom = sizes_angstrom[measured].repeat(counts[measured], axis=0)
            size = wording.format_size(np.median(particle_sizes_angstrom, axis=0), unit)
        groups.append(
            FamilyGroup(
                number=number,
                name="" if result.families is None else _name_family(number, is_molecule=is_molecule),
                is_molecule=is_molecule,
                classes=np.flatnonzero(in_family).tolist(),
                count=count,
                share=count / len(result.labels),
                size=size,
            )
        )
    return groups


def _name_family(number: int, *, is_molecule: bool) -> str:
    if number == _NO_FAMILY:
        return "No family"
    kind = "molecule" if is_molecule else "junk"
    return f"Family {number}: {kind}"
