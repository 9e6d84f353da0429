"""Reading an atomic model, in PDB or mmCIF format, as the whole molecule that it describes."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.assemblies import build_assembly
from mfvdm_cli.files.formats.model_text import read_models
from mfvdm_cli.files.limits import MAX_MODEL_DIAMETER_ANGSTROM
from mfvdm_cli.volume.atoms import Atoms

# The extensions of atomic models. The PDB calls its files of biological assemblies .pdb1, .pdb2 and so on.
_MODEL_NAME = re.compile(r"\.(pdb\d*|ent|cif|mmcif)(\.gz|\.bz2)?$", re.IGNORECASE)
# Carbon's atomic number. It stands in for an element that is unknown or has no tabulated scattering factor.
_CARBON = 6


class AtomicModel(NamedTuple):
    """The atoms of a whole molecule, and what to tell the user about them."""

    atoms: Atoms
    description: str  # A line for the log that says what was read.
    warnings: tuple[str, ...]


def is_model_file(path: Path) -> bool:
    """Tell by its extension whether a file is an atomic model."""
    return _MODEL_NAME.search(path.name) is not None


def read_atomic_model(path: Path) -> AtomicModel:
    """Read the biological assembly, without water, hydrogen or alternative conformations."""
    models = read_models(path)
    first = next(models, None)
    if first is None:
        raise MfvdmError(f"{path} lists no atoms. Give the coordinates, as a PDB or mmCIF file.")
    assembly = build_assembly(first, models, path)
    positions_angstrom = np.concatenate([subunit.positions_angstrom for subunit in assembly.subunits])
    atomic_numbers = np.concatenate([subunit.atomic_numbers for subunit in assembly.subunits])
    scattering, masses_dalton = _tabulate_elements(int(atomic_numbers.max()))
    atoms = Atoms(positions_angstrom, scattering[atomic_numbers])
    if not atoms.diameter_angstrom <= MAX_MODEL_DIAMETER_ANGSTROM:
        raise MfvdmError(
            f"{path} is {atoms.diameter_angstrom:,.0f} Å across; the limit is "
            f"{MAX_MODEL_DIAMETER_ANGSTROM:,} Å. Check its coordinates, or give the part that was picked."
        )
    mass_kilodalton = masses_dalton[atomic_numbers].sum() / 1000
    description = (
        f"Read {path.name} ({assembly.origin}): {len(atomic_numbers):,} atoms, {mass_kilodalton:,.1f} kDa "
        f"without hydrogen, {atoms.diameter_angstrom:,.0f} Å across"
    )
    return AtomicModel(atoms, description, assembly.warnings)


def _tabulate_elements(highest_number: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the electron scattering factors at zero angle, and the masses in Da, by atomic number."""
    import gemmi

    carbon = gemmi.Element(_CARBON)
    elements = [carbon, *(gemmi.Element(number) for number in range(1, highest_number + 1))]
    scattering = [(element.c4322 or carbon.c4322).calculate_sf(0) for element in elements]
    return np.array(scattering), np.array([element.weight for element in elements])
