"""The atoms that a PDB or mmCIF file lists, model by model, as gemmi parses them."""

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.compression import unpacked
from mfvdm_cli.files.limits import MAX_MODEL_BYTES
from mfvdm_cli.files.opening import opened
from mfvdm_cli.volume.subunits import find_strays

_CHUNK_BYTES = 2**22
_TO_ASCII = bytes(range(128)) + b"x" * 128  # One letter for each byte keeps a PDB file's columns.
_CIF_START = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+[ \t]*data_", re.IGNORECASE)
_END_OF_MODEL = re.compile(r"^END(?:MDL)?\b.*", re.MULTILINE)
# gemmi would read the asterisks of a number that overflowed its columns as 0.
_NO_NUMBER = re.compile(r"^(?:ATOM  |HETATM).{24}[-+.\deE ]{0,23}[^-+.\deE \n].*", re.MULTILINE)
_OLD_PDB_COLUMNS = 72  # The oldest entries number their lines where the element now stands.
_SIMULATED_WATERS = ("SOL", "TIP", "TIP3")


@dataclass(frozen=True)
class ListedAtoms:
    """The n atoms of one model, without water, hydrogen or second conformations."""

    structure: Any  # gemmi's, for the operators in its header
    positions_angstrom: np.ndarray  # (n, 3)
    atomic_numbers: np.ndarray  # (n,) 0 where the element is unknown
    chains: np.ndarray  # (n,) the author's names, which the operators of a PDB file refer to
    subchains: np.ndarray  # (n,) those that the operators of an mmCIF file refer to

    def __len__(self) -> int:
        return len(self.positions_angstrom)


def read_models(path: Path) -> Iterator[ListedAtoms]:
    """Yield each model that has atoms. Those of a PDB file are parsed only when they are asked for."""
    for structure in _structures(_read_text(path), path):
        for model in structure:
            if sites := list(_wanted_sites(model)):
                yield _listed(structure, sites, path)


def _read_text(path: Path) -> str:
    """Read the file as ASCII with plain line ends, whatever its name says of its compression."""
    data = bytearray()
    with opened(path) as stream:
        source = unpacked(stream)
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
    text = data.removeprefix(b"\xef\xbb\xbf").translate(_TO_ASCII).decode("ascii")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _structures(text: str, path: Path) -> Iterator[Any]:
    """Parse the text. PDB files that were joined have several ends, and gemmi would stop at the first."""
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

    if line := _NO_NUMBER.search(text):
        raise MfvdmError(
            f"{path} has an atom whose position is no number: {line[0][:54]!r}. Correct or remove that line."
        )
    try:
        return gemmi.read_pdb_string(text)
    except RuntimeError:
        return gemmi.read_pdb_string(text, max_line_length=_OLD_PDB_COLUMNS)


def _wanted_sites(model: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the chain, residue and atom of all that is neither water, hydrogen nor a second conformation.

    Only its letter marks a conformation. Atoms that merely share their names are copies of a chain.
    """
    for chain in model:
        first_letters: dict[str, str] = {}
        for residue in chain:
            if residue.is_water() or residue.name in _SIMULATED_WATERS:
                continue
            for atom in residue:
                if atom.is_hydrogen():
                    continue
                if atom.has_altloc() and atom.altloc != first_letters.setdefault(
                    str(residue.seqid), atom.altloc
                ):
                    continue
                yield chain, residue, atom


def _listed(structure: Any, sites: list[tuple[Any, Any, Any]], path: Path) -> ListedAtoms:
    """Gather the sites into arrays, and refuse those that cannot belong to the molecule."""
    chains, residues, atoms = zip(*sites, strict=True)
    positions_angstrom = np.array([atom.pos.tolist() for atom in atoms])
    unplaced = np.flatnonzero(~(np.abs(positions_angstrom) < np.finfo(np.float32).max).all(axis=1))
    if len(unplaced):
        raise MfvdmError(
            f"{path} gives no position for {len(unplaced):,} of its {len(atoms):,} atoms, such as "
            f"{_site_name(*sites[unplaced[0]])}. Correct or remove them."
        )
    strays, distances_angstrom = find_strays(positions_angstrom)
    if len(strays):
        raise MfvdmError(
            f"{path} puts {len(strays):,} of its {len(atoms):,} atoms far from all others: "
            f"{_site_name(*sites[strays[-1]])} is {distances_angstrom[-1]:,.0f} Å from the molecule's "
            "middle. Correct or remove them."
        )
    return ListedAtoms(
        structure,
        positions_angstrom,
        np.array([atom.element.atomic_number for atom in atoms], np.uint8),
        np.array([chain.name for chain in chains]),
        np.array([residue.subchain for residue in residues]),
    )


def _site_name(chain: Any, residue: Any, atom: Any) -> str:
    return f"{atom.name} of {residue.name} {residue.seqid} in chain {chain.name or 'without a name'}"
