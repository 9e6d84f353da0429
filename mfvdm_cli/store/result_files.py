"""A finished result's STAR files, as read by what goes on from it: a selection, a map or an update."""

import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.star_values import read_values
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.opening import opened
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.files.relion.initial_model import SHELLS_BLOCK
from mfvdm_cli.files.relion.iterations import common_start
from mfvdm_cli.files.relion.model import RELIABLE_LABEL, RUN_ID_LABEL
from mfvdm_cli.store.staging import is_being_committed

RESOLUTION_LABEL = "rlnEstimatedResolution"
_KEPT_PICKS_LABEL = "mfvdmKeptParticles"


class ResultFiles:
    """`result` is the folder of a classification or a reconstruction, or one of its files."""

    def __init__(self, result: Path) -> None:
        self.start = common_start(Path(result))
        self.model_path, self.data_path, self.optimiser_path = (
            Path(f"{self.start}_{name}.star") for name in ("model", "data", "optimiser")
        )

    @cached_property
    def _model_blocks(self) -> dict[str, Table]:
        if is_being_committed(self.model_path.parent):
            raise MfvdmError(
                f"The results in {self.model_path.parent} are being replaced. Try again or, if the "
                "command that wrote them was killed, repeat that first."
            )
        blocks = read_values(self.model_path)
        if "model_classes" in blocks and (lack := _lack_in_model(blocks, self.model_path)):
            raise MfvdmError(f"{self.model_path} is cut short: {lack}. Restore it, or copy it again.")
        return blocks

    @property
    def classes(self) -> Table:
        if "model_classes" not in self._model_blocks:
            raise MfvdmError(
                f"{self.model_path} has no data_model_classes table. Give a classification's folder."
            )
        return self._model_blocks["model_classes"]

    @property
    def is_3d(self) -> bool:
        return _value(self._model_blocks.get("model_general"), "rlnReferenceDimensionality") == 3

    @property
    def of_maps(self) -> bool:
        """Of mfvdm's own. RELION's 3D jobs pass on scores that were given in 2D."""
        return SHELLS_BLOCK in self._model_blocks

    @property
    def noun(self) -> str:
        return "maps" if self.of_maps else "classes"

    @property
    def particle_count(self) -> int:
        """As the model counts them; 0 if it does not."""
        groups = self._model_blocks.get("model_groups", Table({}))
        return int(groups.numbers("rlnGroupNrParticles").sum()) if "rlnGroupNrParticles" in groups else 0

    @property
    def resolutions_angstrom(self) -> np.ndarray:
        """Give the (K,) resolutions of the classes, with infinity for those that are unresolved.

        For these mfvdm states the box's width, and RELION states 0, 999 or infinity.
        """
        stated = self.classes.numbers(RESOLUTION_LABEL, finite=False)
        general = self._model_blocks.get("model_general")
        box = _value(general, "rlnOriginalImageSize") or np.inf
        pixel_size_angstrom = _value(general, "rlnPixelSize") or np.inf
        # The file's values are rounded, so the stated width may fall a little short of their product.
        is_resolved = (stated > 0) & (stated < 0.999 * box * pixel_size_angstrom)
        return np.where(is_resolved, stated, np.inf)

    def pick_counts(self, labels: np.ndarray) -> np.ndarray:
        """Count the picks of each class, as (K,), from the (n,) class numbers of all rows.

        Every row is assigned to some map, even junk, so a map counts only the picks that it kept.
        """
        if self.of_maps and _KEPT_PICKS_LABEL in self.classes:
            return self.classes.integers(_KEPT_PICKS_LABEL)
        return np.bincount(labels, minlength=len(self.classes) + 1)[1:]

    def require_run_id(self, expected: str) -> None:
        """Fail unless the class numbers still mean what they did in the run with the `expected` ID."""
        general = self._model_blocks.get("model_general", Table({}))
        if RUN_ID_LABEL not in general:
            raise MfvdmError(
                f"--run-id cannot be checked: {self.model_path} has no {RUN_ID_LABEL}, so an earlier release "
                "or another program wrote it. Nothing was written. Check that the numbers are those of this "
                f"folder's {self.noun}, and leave the option out."
            )
        if (found := general.texts(RUN_ID_LABEL)[0]) != expected:
            raise MfvdmError(
                f"--run-id is {expected!r}, but {self.model_path.parent} now holds {found}, whose numbers "
                f"mean other {self.noun}. Nothing was written. Reload its report, and choose again."
            )

    def setting(self, label: str) -> float | None:
        """From the optimiser file, which may be missing."""
        blocks = read_values(self.optimiser_path) if self.optimiser_path.is_file() else {}
        return _value(blocks.get("optimiser_general"), label)

    @property
    def diameter_angstrom(self) -> float | None:
        diameter = self.setting("rlnParticleDiameter")
        return diameter if diameter is not None and diameter > 0 else None

    def chosen(self, numbers: Sequence[int] | None) -> list[int]:
        """These class numbers, checked and in order; by default the reliable ones, which may be none."""
        if numbers is None:
            if RELIABLE_LABEL not in self.classes:
                raise MfvdmError(
                    f"{self.model_path} has no {RELIABLE_LABEL} column. Name the good classes with --classes."
                )
            return (np.flatnonzero(self.classes.flags(RELIABLE_LABEL)) + 1).tolist()
        if unknown := [number for number in numbers if not 1 <= number <= len(self.classes)]:
            raise OptionError(f"--classes has {min(unknown)}, but {self._range}.")
        return sorted(set(numbers))

    def class_numbers(self, rows: Table) -> np.ndarray:
        """(n,) of all rows of the data file, counted from 1. They must go with the model."""
        # Programs and line filters leave a table's closing empty line, and a cut never does.
        if len(rows) < self.particle_count and not _ends_with_empty_line(self.data_path):
            raise MfvdmError(
                f"{self.data_path} is cut short: it has {len(rows):,} rows, and {self.model_path.name} "
                f"counts {self.particle_count:,}. Restore it. If you removed rows on purpose, "
                "end the file with an empty line."
            )
        numbers = rows.integers("rlnClassNumber")
        fault = f"but {self._range}. Use the files of one run."
        rows.refuse((numbers < 1) | (numbers > len(self.classes)), "rlnClassNumber", fault)
        return numbers

    @property
    def _range(self) -> str:
        return f"{self.model_path} has {self.noun} 1 to {len(self.classes)}"


def allowed_diameter_angstrom(found_angstrom: float, particles: Particles) -> float:
    """The nearest to an earlier result's diameter that `prepare` takes as an option."""
    width_angstrom = particles.box * particles.pixel_size_angstrom
    return float(np.clip(found_angstrom, width_angstrom / 16, width_angstrom))


def _lack_in_model(blocks: dict[str, Table], path: Path) -> str:
    """What a cut at a line's end has taken, in words; empty if nothing."""
    is_ours = RELIABLE_LABEL in blocks["model_classes"]
    for name, label in ("model_classes", "rlnNrClasses"), ("model_groups", "rlnNrGroups"):
        stated = _value(blocks.get("model_general"), label) or 0
        found = len(blocks.get(name, ()))
        if found < stated:
            return f"{label} is {stated:g}, but data_{name} lists {found}"
    if is_ours and not any(name.startswith("mfvdm_") for name in blocks):
        return "it has no table of correlations"
    return "it lacks its closing empty line" if is_ours and not _ends_with_empty_line(path) else ""


def _ends_with_empty_line(path: Path) -> bool:
    with opened(path) as stream:
        stream.seek(max(path.stat().st_size - 256, 0))
        return re.search(rb"\n[ \t\r]*\n\s*\Z", stream.read()) is not None


def _value(table: Table | None, label: str) -> float | None:
    return float(table.numbers(label)[0]) if table is not None and label in table else None
