"""Finding the files that are read along with a particle table: passthrough files and the optimiser file."""

from collections.abc import Sequence
from pathlib import Path


def list_passthrough_files(table: Path, named: Sequence[str] = ()) -> list[Path]:
    """List the passthrough files of a .cs `table`: the `named` ones, or else all that lie beside it."""
    if not named:
        return [path for path in sorted(table.parent.glob("*passthrough*.cs")) if path.name != table.name]
    files = []
    for path in map(Path, named):
        # A graph records these paths, and its project may have moved since.
        moved = table.parent / path.name
        files.append(moved if moved.exists() and not path.exists() else path)
    return files


def find_optimiser_beside(table: Path) -> Path | None:
    """Find the optimiser file of the RELION run whose data file is `table`, if there is one."""
    if not table.name.endswith("_data.star"):
        return None
    optimiser = table.with_name(table.name.removesuffix("_data.star") + "_optimiser.star")
    return optimiser if optimiser.is_file() else None
