"""Whether sets of atoms lie as the parts of one molecule do: in contact, and not inside each other."""

from collections.abc import Sequence
from enum import Enum

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mfvdm_cli.imaging.spectra import spread_rows

_CLASH_ANGSTROM = 2.0  # Atoms that are not bonded stay 2.5 Å apart or more.
_CONTACT_ANGSTROM = 8.0  # This leaves room for side chains that were not modelled.
_MOST_CLASHING = 0.03  # of a subunit's atoms; a ligand on an axis or a careless fit gives fewer
_PROBES = 2000  # atoms of a subunit that are tested against each of its neighbours
_MOST_STRAYS = 0.01  # of the atoms; more are a part of the molecule
_LEAST_STRAY_GAP_ANGSTROM = 100.0


class Packing(Enum):
    WHOLE = "whole"
    APART = "apart"
    OVERLAPPING = "overlapping"


def packing_of(subunits: Sequence[np.ndarray]) -> Packing:
    """Tell how subunits lie to each other, from the (n, 3) positions of each in Å."""
    centres = np.array([subunit.mean(axis=0) for subunit in subunits])
    radii = np.array([np.linalg.norm(subunit - subunit.mean(axis=0), axis=1).max() for subunit in subunits])
    probes = [subunit[spread_rows(len(subunit), _PROBES)] for subunit in subunits]
    in_contact = np.zeros((len(subunits), len(subunits)), bool)
    for own, subunit in enumerate(subunits[:-1]):
        tree = KDTree(subunit)
        sphere_gaps = np.linalg.norm(centres - centres[own], axis=1) - radii - radii[own]
        for other in own + 1 + np.flatnonzero(sphere_gaps[own + 1 :] < _CONTACT_ANGSTROM):
            distances = tree.query(probes[other], distance_upper_bound=_CONTACT_ANGSTROM)[0]
            if np.mean(distances < _CLASH_ANGSTROM) > _MOST_CLASHING:
                return Packing.OVERLAPPING
            in_contact[own, other] = np.isfinite(distances).any()
    pieces = connected_components(in_contact, directed=False)[0]
    return Packing.WHOLE if pieces == 1 else Packing.APART


def find_strays(positions_angstrom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the few of (n, 3) atoms that lie beyond an empty shell as thick as all the others are wide.

    Returns their rows and their distances from the middle of the others, nearest first. A chain leaves
    no such shell, however far it reaches.
    """
    distances = np.linalg.norm(positions_angstrom - np.median(positions_angstrom, axis=0), axis=1)
    order = np.argsort(distances, kind="stable")
    radii = distances[order]
    is_gap = np.diff(radii) > np.maximum(2 * radii[:-1], _LEAST_STRAY_GAP_ANGSTROM)
    beyond = np.arange(len(radii) - 1, 0, -1)
    gaps = np.flatnonzero(is_gap & (beyond <= max(_MOST_STRAYS * len(radii), 1)))
    first = gaps[0] + 1 if len(gaps) else len(radii)
    return order[first:], radii[first:]
