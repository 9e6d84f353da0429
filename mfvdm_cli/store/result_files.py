"""Reading the STAR files of a finished result, for a selection, a map or an update that goes on from it.

A result is a 2D classification or a reconstruction, by mfvdm or by RELION. It has a model file, which lists
the K classes, a data file, which lists the n particles, and perhaps an optimiser file with its settings. The
classes of a reconstruction are its maps.
"""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.star_values import read_values
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.opening import open_regular_file
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.initial_model import SHELLS_BLOCK
from mfvdm_cli.files.relion.iterations import find_result_prefix
from mfvdm_cli.files.relion.model import RELIABLE_LABEL, RUN_ID_LABEL
from mfvdm_cli.store.staging import is_being_committed

RESOLUTION_LABEL = "rlnEstimatedResolution"
KEPT_PICKS_LABEL = "mfvdmKeptParticles"


class ResultFiles:
    """The STAR files of one result. `result` is its folder, or one of its files."""

    def __init__(self, result: Path) -> None:
        self.prefix = find_result_prefix(
            Path(result)
        )  # What the paths of the files share, such as "out/run".
        self.model_path = Path(f"{self.prefix}_model.star")
        self.data_path = Path(f"{self.prefix}_data.star")
        self.optimiser_path = Path(f"{self.prefix}_optimiser.star")

    @cached_property
    def _model_blocks(self) -> dict[str, Table]:
        """The tables of the model file, by name. They are read and checked at their first use."""
        if is_being_committed(self.model_path.parent):
            raise MfvdmError(
                f"The results in {self.model_path.parent} are being replaced. Try again or, if the "
                "command that wrote them was killed, repeat that first."
            )
        blocks = read_values(self.model_path)
        if "model_classes" in blocks:
            missing_part = _describe_missing_end(blocks, self.model_path)
            if missing_part:
                raise MfvdmError(
                    f"{self.model_path} is cut short: {missing_part}. Restore it, or copy it again."
                )
        return blocks

    @property
    def classes(self) -> Table:
        """The model file's table with a row for each class."""
        if "model_classes" not in self._model_blocks:
            raise MfvdmError(
                f"{self.model_path} has no data_model_classes table. Give a classification's folder."
            )
        return self._model_blocks["model_classes"]

    @property
    def is_3d(self) -> bool:
        """Whether the classes are maps, made by any program."""
        return _get_number(self._model_blocks.get("model_general"), "rlnReferenceDimensionality") == 3

    @property
    def has_mfvdm_maps(self) -> bool:
        """Whether mfvdm made these maps.

        Only then do the particles' scores say how well they fit a map. RELION's 3D jobs merely pass on the
        scores that were given in 2D.
        """
        return SHELLS_BLOCK in self._model_blocks

    @property
    def noun(self) -> str:
        """What messages call the classes of this result."""
        return "maps" if self.has_mfvdm_maps else "classes"

    @property
    def particle_count(self) -> int:
        """The number of particles according to the model file, or 0 if it does not say."""
        groups = self._model_blocks.get("model_groups", Table({}))
        if "rlnGroupNrParticles" not in groups:
            return 0
        return int(groups.numbers("rlnGroupNrParticles").sum())

    @property
    def resolutions_angstrom(self) -> np.ndarray:
        """The (K,) resolutions of the classes, with infinity for those that are unresolved.

        For an unresolved class, mfvdm's file states the box's width, and RELION's states 0, 999 or infinity.
        """
        stated = self.classes.numbers(RESOLUTION_LABEL, finite=False)
        general = self._model_blocks.get("model_general")
        box = _get_number(general, "rlnOriginalImageSize") or np.inf
        pixel_size_angstrom = _get_number(general, "rlnPixelSize") or np.inf
        # The file's values are rounded, so the stated width may fall a little short of their product.
        is_resolved = (stated > 0) & (stated < 0.999 * box * pixel_size_angstrom)
        return np.where(is_resolved, stated, np.inf)

    @property
    def diameter_angstrom(self) -> float | None:
        """The diameter of the particle's mask, or None if the result does not say."""
        diameter_angstrom = self.read_setting("rlnParticleDiameter")
        if diameter_angstrom is not None and diameter_angstrom > 0:
            return diameter_angstrom
        return None

    def count_picks(self, class_numbers: np.ndarray) -> np.ndarray:
        """Count the picks of each class, as (K,), from the (n,) class numbers of all rows.

        Every row is assigned to some map, even junk, so a map counts only the picks that it kept.
        """
        if self.has_mfvdm_maps and KEPT_PICKS_LABEL in self.classes:
            return self.classes.integers(KEPT_PICKS_LABEL)
        return np.bincount(class_numbers, minlength=len(self.classes) + 1)[1:]

    def require_run_id(self, expected: str) -> None:
        """Fail unless the class numbers still mean what they did in the run with the `expected` ID."""
        general = self._model_blocks.get("model_general", Table({}))
        if RUN_ID_LABEL not in general:
            raise MfvdmError(
                f"--run-id cannot be checked: {self.model_path} has no {RUN_ID_LABEL}, so an earlier release "
                "or another program wrote it. Nothing was written. Check that the numbers are those of this "
                f"folder's {self.noun}, and leave the option out."
            )
        found = general.texts(RUN_ID_LABEL)[0]
        if found != expected:
            raise MfvdmError(
                f"--run-id is {expected!r}, but {self.model_path.parent} now holds {found}, whose numbers "
                f"mean other {self.noun}. Nothing was written. Reload its report, and choose again."
            )

    def read_setting(self, label: str) -> float | None:
        """Read a number from the optimiser file. It is None if the file or the label is missing."""
        if not self.optimiser_path.is_file():
            return None
        return _get_number(read_values(self.optimiser_path).get("optimiser_general"), label)

    def list_reliable_classes(self) -> list[int]:
        """List the numbers of the classes that are marked reliable, counted from 1. There may be none."""
        if RELIABLE_LABEL not in self.classes:
            raise MfvdmError(
                f"{self.model_path} has no {RELIABLE_LABEL} column. Name the good classes with --classes."
            )
        return (np.flatnonzero(self.classes.flags(RELIABLE_LABEL)) + 1).tolist()

    def require_classes(self, numbers: Sequence[int], option: str = "--classes") -> None:
        """Fail unless the result has all these classes, which the user named with `option`."""
        unknown = [number for number in numbers if not 1 <= number <= len(self.classes)]
        if unknown:
            raise OptionError(f"{option} has {min(unknown)}, but {self._describe_class_range()}.")

    def read_class_numbers(self, rows: Table) -> np.ndarray:
        """Return the (n,) class numbers of all `rows` of the data file, counted from 1.

        This also checks that the data file is whole, and that it goes with the model file.
        """
        # A program or a line filter that removes rows leaves the closing empty line. A cut never does.
        if len(rows) < self.particle_count and not _ends_with_empty_line(self.data_path):
            raise MfvdmError(
                f"{self.data_path} is cut short: it has {len(rows):,} rows, and {self.model_path.name} "
                f"counts {self.particle_count:,}. Restore it. If you removed rows on purpose, "
                "end the file with an empty line."
            )
        numbers = rows.integers("rlnClassNumber")
        is_unknown = (numbers < 1) | (numbers > len(self.classes))
        fault = f"but {self._describe_class_range()}. Use the files of one run."
        rows.refuse(is_unknown, "rlnClassNumber", fault)
        return numbers

    def _describe_class_range(self) -> str:
        return f"{self.model_path} has {self.noun} 1 to {len(self.classes)}"


def clip_diameter_angstrom(diameter_angstrom: float, particles: Particles) -> float:
    """Clip the diameter of an earlier result to the range that `prepare` accepts for `--diameter`."""
    width_angstrom = particles.box * particles.pixel_size_angstrom
    return float(np.clip(diameter_angstrom, width_angstrom / 16, width_angstrom))


def _describe_missing_end(blocks: dict[str, Table], path: Path) -> str:
    """Say what a model file lacks if it was cut at the end of a line, or return "" if it is whole."""
    for block_name, count_label in ("model_classes", "rlnNrClasses"), ("model_groups", "rlnNrGroups"):
        stated_count = _get_number(blocks.get("model_general"), count_label) or 0
        found_count = len(blocks.get(block_name, ()))
        if found_count < stated_count:
            return f"{count_label} is {stated_count:g}, but data_{block_name} lists {found_count}"

    # Only of mfvdm's own files do we know how they end.
    is_by_mfvdm = RELIABLE_LABEL in blocks["model_classes"]
    if not is_by_mfvdm:
        return ""
    if not any(name.startswith("mfvdm_") for name in blocks):
        return "it has no table of correlations"
    if not _ends_with_empty_line(path):
        return "it lacks its closing empty line"
    return ""


def _ends_with_empty_line(path: Path) -> bool:
    with open_regular_file(path) as stream:
        stream.seek(max(path.stat().st_size - 256, 0))
        return re.search(rb"\n[ \t\r]*\n\s*\Z", stream.read()) is not None


def _get_number(table: Table | None, label: str) -> float | None:
    """Return the first number in a column, or None if the table or the column is missing."""
    if table is None or label not in table:
        return None
    return float(table.numbers(label)[0])
