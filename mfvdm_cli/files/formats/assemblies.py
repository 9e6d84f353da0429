"""Building the whole molecule from a model file, out of its further models or by its symmetry operators.

Neither can be trusted blindly. A header's operators stay when the atoms are moved or completed, and a further
model may be another subunit or another conformation. So the copies are accepted only if they touch without
overlapping, as the parts of one molecule do.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.model_text import ListedAtoms
from mfvdm_cli.files.limits import MAX_MODEL_ATOMS, MAX_MODEL_COPIES
from mfvdm_cli.volume.subunits import Packing, describe_packing

# The PDB's files of biological assemblies are called .pdb1, .pdb2 and so on. Their models are subunits.
_ASSEMBLY_NAME = re.compile(r"\.pdb\d+(\.gz|\.bz2)?$", re.IGNORECASE)
# What messages say of copies that do not form one molecule.
_FAULTS = {Packing.APART: "do not touch", Packing.OVERLAPPING: "overlap"}


class Subunit(NamedTuple):
    """The n atoms of one part of the molecule, in their final positions."""

    positions_angstrom: np.ndarray  # (n, 3)
    atomic_numbers: np.ndarray  # (n,)


class Assembly(NamedTuple):
    """The parts of the whole molecule."""

    subunits: list[Subunit]
    origin: str  # Words for the log that say how the molecule was built from the file.
    warnings: tuple[str, ...] = ()


class _Copy(NamedTuple):
    """A symmetry operator, and which of the n listed atoms it applies to."""

    operator: np.ndarray  # (3, 4): a rotation matrix, and a last column with the translation in Å.
    chosen: np.ndarray  # (n,) bool


def build_assembly(first: ListedAtoms, further: Iterator[ListedAtoms], path: Path) -> Assembly:
    """Build the molecule from a file's first model and those after it."""
    is_named_assembly = _ASSEMBLY_NAME.search(path.name) is not None
    second = next(further, None)
    if second is None:
        if is_named_assembly:
            return Assembly([_convert_to_subunit(first)], "as listed")
        return _build_by_operators(first, path)
    subunits = [_convert_to_subunit(first), _convert_to_subunit(second)]
    packing = _judge_packing(subunits)
    # Two models that overlap are conformations. The rest of what may be a long trajectory is then not parsed.
    if packing is not Packing.OVERLAPPING:
        subunits.extend(map(_convert_to_subunit, further))
        _check_size(len(subunits), sum(len(subunit.atomic_numbers) for subunit in subunits), path)
        packing = _judge_packing(subunits)
    if packing is Packing.WHOLE or (packing is Packing.APART and is_named_assembly):
        return Assembly(subunits, f"its {len(subunits):,} models together")
    assembly = _build_by_operators(first, path)
    return assembly._replace(origin=f"its first model {assembly.origin}, since its models {_FAULTS[packing]}")


def _build_by_operators(listed: ListedAtoms, path: Path) -> Assembly:
    """Apply the operators of the biological assembly, or else those of the non-crystallographic symmetry.

    An assembly's operators start from the listed atoms, so they already include the non-crystallographic
    ones. If the copies do not form one molecule, return the listed atoms with a warning.
    """
    structure = listed.structure
    unchanged = Assembly([_convert_to_subunit(listed)], "as listed")
    assembly = next((each for each in structure.assemblies if _has_every_polymer(each, listed)), None)
    if assembly is not None:
        name = f"assembly {assembly.name}"
        copies = _list_assembly_copies(assembly, listed, path)
    else:
        name = "its non-crystallographic symmetry"
        copies = _list_ncs_copies(listed)
    if len(copies) == 1:
        if assembly is None and structure.assemblies:
            return unchanged._replace(origin="as listed, since none of its assemblies fits its chains")
        if copies[0].chosen.all():
            return unchanged
    _check_size(len(copies), sum(int(copy.chosen.sum()) for copy in copies), path)
    subunits = [_place_copy(listed, copy) for copy in copies]
    is_placed = all(np.isfinite(subunit.positions_angstrom).all() for subunit in subunits)
    packing = _judge_packing(subunits) if is_placed else Packing.APART
    if packing is Packing.WHOLE:
        origin = f"as {name}" if len(copies) == 1 else f"in {len(copies):,} copies by {name}"
        return Assembly(subunits, origin)
    warning = (
        f"The {len(copies):,} copies that {path} describes by {name} {_FAULTS[packing]}, as happens when a "
        "model was moved or is already whole. Only its listed atoms are used. If they are not the whole "
        "molecule, give a file that lists all of it."
    )
    return unchanged._replace(warnings=(warning,))


def _has_every_polymer(assembly: Any, listed: ListedAtoms) -> bool:
    """Tell whether a gemmi assembly includes a chain of each kind of polymer that the file lists.

    One that does not is only a part of the molecule, or was defined before the file was edited.
    """
    import gemmi

    chosen = np.zeros(len(listed), bool)
    for generator in assembly.generators:
        if len(generator.operators):
            chosen |= _select_atoms(generator, listed)
    listed_chains = set(np.unique(listed.subchains))
    assembly_chains = set(np.unique(listed.subchains[chosen]))
    if not assembly_chains:
        return False
    # Glycans differ between the copies of a protein, so an assembly need not have every kind of them.
    glycans = gemmi.PolymerType.SaccharideD, gemmi.PolymerType.SaccharideL
    for entity in listed.structure.entities:
        if entity.entity_type != gemmi.EntityType.Polymer or entity.polymer_type in glycans:
            continue
        chains = set(entity.subchains)
        if chains & listed_chains and not chains & assembly_chains:
            return False
    return True


def _select_atoms(generator: Any, listed: ListedAtoms) -> np.ndarray:
    """Mark, as (n,) bool, the atoms of the chains that one of an assembly's generators applies to."""
    return np.isin(listed.chains, generator.chains) | np.isin(listed.subchains, generator.subchains)


def _list_assembly_copies(assembly: Any, listed: ListedAtoms, path: Path) -> list[_Copy]:
    """List one copy for each operator, with all the chains that it applies to."""
    copies: dict[bytes, _Copy] = {}
    for generator in assembly.generators:
        chosen = _select_atoms(generator, listed)
        if not chosen.any():
            continue
        for operator in generator.operators:
            matrix = _convert_to_matrix(operator.transform)
            key = matrix.tobytes()
            if key in copies:
                copies[key] = _Copy(matrix, chosen | copies[key].chosen)
            else:
                copies[key] = _Copy(matrix, chosen)
            _check_size(len(copies), atoms=0, path=path)
    return list(copies.values())


def _list_ncs_copies(listed: ListedAtoms) -> list[_Copy]:
    """List the identity, and each non-crystallographic operator whose copy the file does not list itself."""
    everything = np.ones(len(listed), bool)
    operators = [_convert_to_matrix(operator.tr) for operator in listed.structure.ncs if not operator.given]
    return [_Copy(operator, everything) for operator in (np.eye(3, 4), *operators)]


def _convert_to_matrix(transform: Any) -> np.ndarray:
    """Convert a gemmi transform to a (3, 4) rotation and translation."""
    return np.column_stack([transform.mat.tolist(), transform.vec.tolist()])


def _place_copy(listed: ListedAtoms, copy: _Copy) -> Subunit:
    rotation = copy.operator[:, :3]
    translation = copy.operator[:, 3]
    positions_angstrom = listed.positions_angstrom[copy.chosen] @ rotation.T + translation
    return Subunit(positions_angstrom, listed.atomic_numbers[copy.chosen])


def _convert_to_subunit(listed: ListedAtoms) -> Subunit:
    return Subunit(listed.positions_angstrom, listed.atomic_numbers)


def _judge_packing(subunits: list[Subunit]) -> Packing:
    return describe_packing([subunit.positions_angstrom for subunit in subunits])


def _check_size(copies: int, atoms: int, path: Path) -> None:
    advice = "Give the part that was picked, or a map."
    if copies > MAX_MODEL_COPIES:
        raise MfvdmError(f"{path} describes more than {MAX_MODEL_COPIES:,} copies, the limit. {advice}")
    if atoms > MAX_MODEL_ATOMS:
        raise MfvdmError(f"{path} describes {atoms:,} atoms; the limit is {MAX_MODEL_ATOMS:,}. {advice}")
