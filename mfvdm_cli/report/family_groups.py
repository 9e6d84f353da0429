"""The classes by family, as the contact sheet and the page lay them out."""

from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.report import wording


@dataclass(frozen=True)
class FamilyGroup:
    number: int  # 0 for the classes of no family
    name: str  # empty if the classification has no families
    is_molecule: bool
    classes: list[int]  # zero-based, rising
    count: int  # of particles
    share: float  # of all particles
    size: str  # the median length and width over the particles, if they were measured


def family_groups(result: Classification, sizes: np.ndarray, unit: str) -> list[FamilyGroup]:
    """By number, with the classes of no family last. `sizes` (K, 2) are the classes' lengths and widths."""
    counts = result.counts
    groups = []
    families = np.zeros(len(counts), int) if result.families is None else result.families
    for number in sorted(np.unique(families).tolist(), key=lambda number: number or np.inf):
        own = families == number
        is_molecule = bool(result.reliable[own].any())
        count = int(counts[own].sum())
        name = f"Family {number}: {'molecule' if is_molecule else 'junk'}" if number else "No family"
        # A molecule's dropped classes are no fair views of it.
        measured = own & sizes.any(axis=1) & (result.reliable == is_molecule) & (number > 0)
        typical = np.median(sizes[measured].repeat(counts[measured], 0), 0) if measured.any() else np.zeros(2)
        groups.append(
            FamilyGroup(
                number=number,
                name="" if result.families is None else name,
                is_molecule=is_molecule,
                classes=np.flatnonzero(own).tolist(),
                count=count,
                share=count / len(result.labels),
                size=wording.size(typical, unit),
            )
        )
    return groups
