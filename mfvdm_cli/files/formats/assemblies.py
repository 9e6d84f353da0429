"""Building the whole molecule from what a model file lists: its further models, or its operators.

Headers outlive the edits of a file, and a further model may be a subunit or another conformation. So the
copies are believed only if they lie as the parts of one molecule do.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.model_text import ListedAtoms
from mfvdm_cli.files.limits import MAX_MODEL_ATOMS, MAX_MODEL_COPIES
from mfvdm_cli.volume.subunits import Packing, packing_of

_ASSEMBLY_NAME = re.compile(r"\.pdb\d+(\.gz|\.bz2)?$", re.IGNORECASE)
_FAULTS = {Packing.APART: "do not touch", Packing.OVERLAPPING: "overlap"}


class Subunit(NamedTuple):
    positions_angstrom: np.ndarray  # (n, 3)
    atomic_numbers: np.ndarray  # (n,)


class Assembly(NamedTuple):
    subunits: list[Subunit]
    origin: str  # how it came from the file, in words
    warnings: tuple[str, ...] = ()


class _Copy(NamedTuple):
    """Some of n listed atoms, under an operator."""

    operator: np.ndarray  # (3, 4) a rotation, and a translation in Å
    chosen: np.ndarray  # (n,) bool


def assemble(first: ListedAtoms, further: Iterator[ListedAtoms], path: Path) -> Assembly:
    """Build the molecule from a file's first model and those after it."""
    is_named_assembly = _ASSEMBLY_NAME.search(path.name) is not None
    second = next(further, None)
    if second is None:
        return Assembly([_as_listed(first)], "as listed") if is_named_assembly else _by_operators(first, path)
    subunits = [_as_listed(first), _as_listed(second)]
    packing = _packing(subunits)
    if packing is not Packing.OVERLAPPING:  # Otherwise the rest of a long trajectory need not be parsed.
        subunits.extend(map(_as_listed, further))
        _check_size(len(subunits), sum(len(subunit.atomic_numbers) for subunit in subunits), path)
        packing = _packing(subunits)
    if packing is Packing.WHOLE or (packing is Packing.APART and is_named_assembly):
        return Assembly(subunits, f"its {len(subunits):,} models together")
    assembly = _by_operators(first, path)
    return assembly._replace(origin=f"its first model {assembly.origin}, since its models {_FAULTS[packing]}")


def _by_operators(listed: ListedAtoms, path: Path) -> Assembly:
    """Apply the operators of the biological assembly, or else those of the non-crystallographic symmetry.

    An assembly's operators start from the listed atoms, and so include the other kind.
    """
    structure = listed.structure
    unchanged = Assembly([_as_listed(listed)], "as listed")
    found = next((each for each in structure.assemblies if _has_every_kind(each, listed)), None)
    if found is not None:
        name = f"assembly {found.name}"
        copies = _assembly_copies(found, listed, path)
    else:
        name = "its non-crystallographic symmetry"
        copies = _ncs_copies(listed)
    if len(copies) == 1:
        if found is None and structure.assemblies:
            return unchanged._replace(origin="as listed, since none of its assemblies fits its chains")
        if copies[0].chosen.all():
            return unchanged
    _check_size(len(copies), sum(int(copy.chosen.sum()) for copy in copies), path)
    subunits = [_placed(listed, copy) for copy in copies]
    is_placed = all(np.isfinite(subunit.positions_angstrom).all() for subunit in subunits)
    packing = _packing(subunits) if is_placed else Packing.APART
    if packing is Packing.WHOLE:
        return Assembly(
            subunits, f"as {name}" if len(copies) == 1 else f"in {len(copies):,} copies by {name}"
        )
    warning = (
        f"The {len(copies):,} copies that {path} describes by {name} {_FAULTS[packing]}, as happens when a "
        "model was moved or is already whole. Only its listed atoms are used. If they are not the whole "
        "molecule, give a file that lists all of it."
    )
    return unchanged._replace(warnings=(warning,))


def _has_every_kind(assembly: Any, listed: ListedAtoms) -> bool:
    """Tell whether an assembly has each kind of polymer. One that has not is a part, or predates an edit."""
    import gemmi

    chosen = np.zeros(len(listed), bool)
    for generator in assembly.generators:
        if len(generator.operators):
            chosen |= _chosen_by(generator, listed)
    present = set(np.unique(listed.subchains))
    used = set(np.unique(listed.subchains[chosen]))
    glycans = gemmi.PolymerType.SaccharideD, gemmi.PolymerType.SaccharideL  # These differ between copies.
    kinds = [
        set(entity.subchains)
        for entity in listed.structure.entities
        if entity.entity_type == gemmi.EntityType.Polymer and entity.polymer_type not in glycans
    ]
    return bool(used) and all(kind & used for kind in kinds if kind & present)


def _chosen_by(generator: Any, listed: ListedAtoms) -> np.ndarray:
    return np.isin(listed.chains, generator.chains) | np.isin(listed.subchains, generator.subchains)


def _assembly_copies(assembly: Any, listed: ListedAtoms, path: Path) -> list[_Copy]:
    """List one copy for each operator, with all the chains that it applies to."""
    copies: dict[bytes, _Copy] = {}
    for generator in assembly.generators:
        chosen = _chosen_by(generator, listed)
        if not chosen.any():
            continue
        for operator in generator.operators:
            matrix = _matrix(operator.transform)
            earlier = copies.get(matrix.tobytes())
            copies[matrix.tobytes()] = _Copy(matrix, chosen if earlier is None else chosen | earlier.chosen)
            _check_size(len(copies), 0, path)
    return list(copies.values())


def _ncs_copies(listed: ListedAtoms) -> list[_Copy]:
    """List the atoms themselves, and each copy that the file describes without giving it."""
    everything = np.ones(len(listed), bool)
    operators = [_matrix(operator.tr) for operator in listed.structure.ncs if not operator.given]
    return [_Copy(operator, everything) for operator in (np.eye(3, 4), *operators)]


def _matrix(transform: Any) -> np.ndarray:
    return np.column_stack([transform.mat.tolist(), transform.vec.tolist()])


def _placed(listed: ListedAtoms, copy: _Copy) -> Subunit:
    rotation = copy.operator[:, :3]
    translation = copy.operator[:, 3]
    positions_angstrom = listed.positions_angstrom[copy.chosen] @ rotation.T + translation
    return Subunit(positions_angstrom, listed.atomic_numbers[copy.chosen])


def _as_listed(listed: ListedAtoms) -> Subunit:
    return Subunit(listed.positions_angstrom, listed.atomic_numbers)


def _packing(subunits: list[Subunit]) -> Packing:
    return packing_of([subunit.positions_angstrom for subunit in subunits])


def _check_size(copies: int, atoms: int, path: Path) -> None:
    advice = "Give the part that was picked, or a map."
    if copies > MAX_MODEL_COPIES:
        raise MfvdmError(f"{path} describes more than {MAX_MODEL_COPIES:,} copies, the limit. {advice}")
    if atoms > MAX_MODEL_ATOMS:
        raise MfvdmError(f"{path} describes {atoms:,} atoms; the limit is {MAX_MODEL_ATOMS:,}. {advice}")
