"""Reading an atomic model, in PDB or mmCIF format, as the whole molecule that it describes."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.assemblies import assemble
from mfvdm_cli.files.formats.model_text import read_models
from mfvdm_cli.files.limits import MAX_MODEL_DIAMETER_ANGSTROM
from mfvdm_cli.volume.atoms import Atoms

_MODEL_NAME = re.compile(r"\.(pdb\d*|ent|cif|mmcif)(\.gz|\.bz2)?$", re.IGNORECASE)
_CARBON = 6  # stands in for an element that is unknown, or has no tabulated scattering factor


class AtomicModel(NamedTuple):
    atoms: Atoms
    description: str  # of what was read, for the log
    warnings: tuple[str, ...]


def is_model_file(path: Path) -> bool:
    return _MODEL_NAME.search(path.name) is not None


def read_atomic_model(path: Path) -> AtomicModel:
    """Read the biological assembly, without water, hydrogen or second conformations."""
    models = read_models(path)
    first = next(models, None)
    if first is None:
        raise MfvdmError(f"{path} lists no atoms. Give the coordinates, as a PDB or mmCIF file.")
    assembly = assemble(first, models, path)
    positions_angstrom, atomic_numbers = map(np.concatenate, zip(*assembly.subunits, strict=True))
    scattering, masses_dalton = _element_tables(int(atomic_numbers.max()))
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


def _element_tables(highest_number: int) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the electron scattering factors at zero angle, and the masses in Da, by atomic number."""
    import gemmi

    carbon = gemmi.Element(_CARBON)
    elements = [carbon, *(gemmi.Element(number) for number in range(1, highest_number + 1))]
    scattering = [(element.c4322 or carbon.c4322).calculate_sf(0) for element in elements]
    return np.array(scattering), np.array([element.weight for element in elements])
