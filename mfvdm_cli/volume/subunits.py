"""Checks that sets of atoms lie as the parts of one molecule do: in contact, and not inside each other.

They decide which models and symmetry copies of a file are read; see "Atomic models" in docs/simulate.md.
"""

from collections.abc import Sequence
from enum import Enum

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mfvdm_cli.imaging.spectra import spread_rows

# Atoms that are closer than this clash. Atoms that are not bonded stay 2.5 Å apart or more.
_CLASH_ANGSTROM = 2.0
# Subunits touch if any of their atoms are this close, which leaves room for unmodelled side chains.
_CONTACT_ANGSTROM = 8.0
# Subunits overlap if more than this share of one's atoms clash. A ligand on an axis, or a careless fit, gives
# fewer clashes.
_MAX_CLASHING_SHARE = 0.03
# At most this many atoms of a subunit are tested against each of its neighbours.
_MAX_PROBE_ATOMS = 2000
# At most this share of the atoms can be strays. More than that are a part of the molecule.
_MAX_STRAY_SHARE = 0.01
# A stray lies beyond an empty shell that is at least this thick.
_MIN_STRAY_GAP_ANGSTROM = 100.0


class Packing(Enum):
    """How a set of subunits lie to each other."""

    WHOLE = "whole"  # They touch, and form one body.
    APART = "apart"  # They form several bodies that do not touch.
    OVERLAPPING = "overlapping"  # Two of them lie inside each other.


def describe_packing(subunits: Sequence[np.ndarray]) -> Packing:
    """Tell how subunits lie to each other, from the (n, 3) positions of each one's atoms in Å."""
    centres = np.array([subunit.mean(axis=0) for subunit in subunits])
    radii = np.array([np.linalg.norm(subunit - subunit.mean(axis=0), axis=1).max() for subunit in subunits])
    probes = [subunit[spread_rows(len(subunit), _MAX_PROBE_ATOMS)] for subunit in subunits]
    in_contact = np.zeros((len(subunits), len(subunits)), bool)
    for index, subunit in enumerate(subunits[:-1]):
        tree = KDTree(subunit)
        # Each pair is tested once, and only if the spheres that enclose the two come close enough to touch.
        sphere_gaps = np.linalg.norm(centres - centres[index], axis=1) - radii - radii[index]
        later_neighbors = index + 1 + np.flatnonzero(sphere_gaps[index + 1 :] < _CONTACT_ANGSTROM)
        for other in later_neighbors:
            # The distance is infinite for a probe that has no atom in contact.
            distances, _ = tree.query(probes[other], distance_upper_bound=_CONTACT_ANGSTROM)
            if np.mean(distances < _CLASH_ANGSTROM) > _MAX_CLASHING_SHARE:
                return Packing.OVERLAPPING
            in_contact[index, other] = np.isfinite(distances).any()
    body_count, _ = connected_components(in_contact, directed=False)
    return Packing.WHOLE if body_count == 1 else Packing.APART


def find_strays(positions_angstrom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the few of (n, 3) atoms that lie beyond an empty shell as thick as all the others are wide.

    Return their rows, and their distances in Å from the middle of the model, nearest first. A chain leaves
    no such shell, however far it reaches.
    """
    distances = np.linalg.norm(positions_angstrom - np.median(positions_angstrom, axis=0), axis=1)
    order = np.argsort(distances, kind="stable")
    radii = distances[order]
    # Entry i of the next arrays describes the shell between the atoms i and i + 1 of that order.
    is_wide_gap = np.diff(radii) > np.maximum(2 * radii[:-1], _MIN_STRAY_GAP_ANGSTROM)
    atoms_beyond = np.arange(len(radii) - 1, 0, -1)
    has_few_beyond = atoms_beyond <= max(_MAX_STRAY_SHARE * len(radii), 1)
    gaps = np.flatnonzero(is_wide_gap & has_few_beyond)
    first_stray = gaps[0] + 1 if len(gaps) else len(radii)
    return order[first_stray:], radii[first_stray:]
