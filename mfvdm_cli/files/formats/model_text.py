"""Reading the atoms that a PDB or mmCIF file lists, model by model, with the gemmi library."""

import codecs
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.compression import decompress_if_needed
from mfvdm_cli.files.limits import MAX_MODEL_BYTES
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.volume.subunits import find_strays

_CHUNK_BYTES = 2**22
# A translation table that turns each non-ASCII byte into one x, so that a PDB file's columns stay in place.
_TO_ASCII = bytes(range(128)) + b"x" * 128
# An mmCIF file starts with data_, after any blank lines and comments.
_CIF_START = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+[ \t]*data_", re.IGNORECASE)
_END_OF_MODEL = re.compile(r"^END(?:MDL)?\b.*", re.MULTILINE)
# An atom's line whose coordinates are not numbers. Programs write asterisks for a number that overflows its
# columns, and gemmi would read those as 0.
_BAD_COORDINATES = re.compile(r"^(?:ATOM  |HETATM).{24}[-+.\deE ]{0,23}[^-+.\deE \n].*", re.MULTILINE)
# The oldest PDB entries number their lines beyond this column, where the element now stands.
_OLD_PDB_COLUMNS = 72
# The residue names that molecular dynamics programs give to water.
_SIMULATED_WATERS = ("SOL", "TIP", "TIP3")

# An atom with the residue and chain that it belongs to, as gemmi's (chain, residue, atom).
_Site = tuple[Any, Any, Any]


@dataclass(frozen=True)
class ListedAtoms:
    """The n atoms of one model, without water, hydrogen or alternative conformations."""

    structure: Any  # The gemmi.Structure, whose header has the symmetry operators.
    positions_angstrom: np.ndarray  # (n, 3)
    atomic_numbers: np.ndarray  # (n,) with 0 where the element is unknown.
    chains: np.ndarray  # (n,) the author's chain names, which the operators of a PDB file refer to.
    subchains: np.ndarray  # (n,) the chain labels that the operators of an mmCIF file refer to.

    def __len__(self) -> int:
        return len(self.positions_angstrom)


def read_models(path: Path) -> Iterator[ListedAtoms]:
    """Yield each model that has atoms. Those of a PDB file are parsed only when they are asked for."""
    for structure in _parse_structures(_read_text(path), path):
        for model in structure:
            sites = list(_select_sites(model))
            if sites:
                yield _gather_atoms(structure, sites, path)


def _read_text(path: Path) -> str:
    """Read the file as ASCII with Unix line endings. It is unpacked if need be, whatever its name says."""
    data = bytearray()
    with open_regular_file(path) as stream:
        source = decompress_if_needed(stream)
        try:
            while chunk := source.read(_CHUNK_BYTES):
                data += chunk
                if len(data) > MAX_MODEL_BYTES:
                    raise MfvdmError(
                        f"{path} holds more than {MAX_MODEL_BYTES // 2**20} MiB of text, which is the limit "
                        "for an atomic model. Give one model of it, or a map."
                    )
        except (EOFError, zlib.error) as error:
            raise MfvdmError(f"{path} cannot be unpacked ({error}). Download or copy it again.") from error
    text = data.removeprefix(codecs.BOM_UTF8).translate(_TO_ASCII).decode("ascii")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parse_structures(text: str, path: Path) -> Iterator[Any]:
    """Yield a gemmi.Structure for each block of an mmCIF text, or for each model of a PDB text.

    A PDB text is split here, because files that were concatenated have several END lines, and gemmi would
    stop at the first.
    """
    import gemmi

    try:
        if _CIF_START.match(text):
            structures = (gemmi.make_structure_from_block(block) for block in gemmi.cif.read_string(text))
        else:
            structures = (_parse_pdb(part, path) for part in _END_OF_MODEL.split(text))
        for structure in structures:
            structure.setup_entities()
            yield structure
    except (RuntimeError, ValueError, IndexError) as error:
        fault = str(error).strip().partition("\n")[0]
        raise MfvdmError(
            f"{path} cannot be read as an atomic model ({fault}). Give a PDB or mmCIF file."
        ) from error


def _parse_pdb(text: str, path: Path) -> Any:
    import gemmi

    line = _BAD_COORDINATES.search(text)
    if line:
        raise MfvdmError(
            f"{path} has an atom whose position is no number: {line[0][:54]!r}. Correct or remove that line."
        )
    try:
        return gemmi.read_pdb_string(text)
    except RuntimeError:
        return gemmi.read_pdb_string(text, max_line_length=_OLD_PDB_COLUMNS)


def _select_sites(model: Any) -> Iterator[_Site]:
    """Yield the model's atoms, except for water, hydrogen and each residue's further conformations.

    Only the altloc letter marks a conformation. Atoms that merely share their names are copies of a chain.
    """
    for chain in model:
        first_altlocs: dict[str, str] = {}
        for residue in chain:
            if residue.is_water() or residue.name in _SIMULATED_WATERS:
                continue
            for atom in residue:
                if atom.is_hydrogen():
                    continue
                if atom.has_altloc():
                    first_altloc = first_altlocs.setdefault(str(residue.seqid), atom.altloc)
                    if atom.altloc != first_altloc:
                        continue
                yield chain, residue, atom


def _gather_atoms(structure: Any, sites: list[_Site], path: Path) -> ListedAtoms:
    """Gather the sites into arrays, and refuse those that cannot belong to the molecule."""
    chains, residues, atoms = zip(*sites, strict=True)
    positions_angstrom = np.array([atom.pos.tolist() for atom in atoms])
    # NaN, which stands for a missing coordinate, fails this comparison too.
    has_position = (np.abs(positions_angstrom) < np.finfo(np.float32).max).all(axis=1)
    unplaced = np.flatnonzero(~has_position)
    if len(unplaced):
        raise MfvdmError(
            f"{path} gives no position for {len(unplaced):,} of its {len(atoms):,} atoms, such as "
            f"{_describe_site(*sites[unplaced[0]])}. Correct or remove them."
        )
    strays, distances_angstrom = find_strays(positions_angstrom)
    if len(strays):
        raise MfvdmError(
            f"{path} puts {len(strays):,} of its {len(atoms):,} atoms far from all others: "
            f"{_describe_site(*sites[strays[-1]])} is {distances_angstrom[-1]:,.0f} Å from the molecule's "
            "middle. Correct or remove them."
        )
    return ListedAtoms(
        structure,
        positions_angstrom,
        np.array([atom.element.atomic_number for atom in atoms], np.uint8),
        np.array([chain.name for chain in chains]),
        np.array([residue.subchain for residue in residues]),
    )


def _describe_site(chain: Any, residue: Any, atom: Any) -> str:
    return f"{atom.name} of {residue.name} {residue.seqid} in chain {chain.name or 'without a name'}"
