"""Point groups, set in the molecule's coordinates as RELION sets them."""

import re
from functools import cache

import numpy as np

from mfvdm_cli.errors import OptionError

AUTO = "AUTO"  # in place of a group: choose one
_MAX_FOLD = 100
_GOLDEN = (1 + 5**0.5) / 2
_X = (1, 0, 0)
_Z = (0, 0, 1)
_Generators = list[tuple[int, tuple[float, float, float]]]  # (fold, axis) each
_POLYHEDRAL: dict[str, _Generators] = {
    "T": [(3, _Z), (2, (0, 2**0.5, 1))],
    "O": [(4, _Z), (3, (1, 1, 1))],
    "I1": [(5, (_GOLDEN, 0, 1)), (3, (1, 1, 1))],
    "I2": [(5, (1, 0, _GOLDEN)), (3, (1, 1, 1))],
    "I3": [(5, _Z), (2, (-1, 0, _GOLDEN))],
    "I4": [(5, _Z), (2, (1, 0, _GOLDEN))],
}
_FOLDS = range(2, 9)  # that are tried unasked; any cylinder fits the higher ones
USUAL_GROUPS = (*(f"{family}{fold}" for family in "CD" for fold in _FOLDS), "T", "O", "I")
_POLYHEDRAL_SUBGROUPS = {
    "T": "C2 C3 D2",
    "O": "C2 C3 C4 D2 D3 T D4",
    "I": "C2 C3 C5 D2 D3 T D5",
}  # axial last


def point_group(name: str) -> np.ndarray:
    """(order, 3, 3) rotations of a group such as C4, D2, T, O or I; the identity comes first."""
    generators = [_rotation(fold, axis) for fold, axis in _generators(name)]
    members = [np.eye(3)]
    for member in members:  # grows until it is closed
        for generator in generators:
            product = generator @ member
            if np.abs(np.array(members) - product).max(axis=(1, 2)).min() > 1e-6:
                members.append(product)
    return np.array(members)


@cache
def group_order(name: str) -> int:
    return len(point_group(name))


def _abstract(name: str) -> str:
    """One name for the groups that differ only in how they lie."""
    return {"D1": "C2"}.get(name, "I" if name[0] == "I" else name)


def is_subgroup(name: str, other: str) -> bool:
    """Whether a molecule with the `other` group has this one too, on some axes."""
    name = _abstract(name)
    other = _abstract(other)
    if name in ("C1", other) or other in _POLYHEDRAL_SUBGROUPS:
        return name in ("C1", other) or name in _POLYHEDRAL_SUBGROUPS[other].split()
    if name[0] not in ("C", other[0]):
        return False
    return int(other[1:]) % int(name[1:]) == 0 or (name == "C2" and other[0] == "D")


def rival_groups(name: str) -> list[str]:
    """The others of a group's family, and its largest subgroup of the family below."""
    name = _abstract(name)
    if name in _POLYHEDRAL_SUBGROUPS:
        return [*(other for other in "TOI" if other != name), _POLYHEDRAL_SUBGROUPS[name].split()[-1]]
    fold = int(name[1:])
    folds = sorted({*_FOLDS, fold - 1, min(fold + 1, _MAX_FOLD)} - {1, fold})
    return [f"{name[0]}{other}" for other in folds] + [f"C{fold}"] * (name[0] == "D")


def _generators(name: str) -> _Generators:
    key = "I2" if name.upper() == "I" else name.upper()
    if key in _POLYHEDRAL:
        return _POLYHEDRAL[key]
    match = re.fullmatch(r"([CD])([1-9]\d{0,2})", key)
    if not match or int(match[2]) > _MAX_FOLD:
        raise OptionError(
            f"--symmetry is {name!r}; give Cn or Dn (n up to {_MAX_FOLD}), T, O, I or I1 to I4."
        )
    return [(int(match[2]), _Z), (2 if match[1] == "D" else 1, _X)]


def _rotation(fold: int, axis: tuple[float, float, float]) -> np.ndarray:
    cross = np.cross(np.eye(3), np.divide(axis, np.linalg.norm(axis)))
    angle = 2 * np.pi / fold
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross
