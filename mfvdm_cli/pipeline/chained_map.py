"""The reconstruction in DIR/map, which `run --map` keeps up to date with the classes in DIR."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.source import ReadOptions
from mfvdm_cli.pipeline.class_folder import open_class_folder
from mfvdm_cli.pipeline.map_folder import (
    CLASSES_CAUSE,
    ELSEWHERE,
    MAP_STAGE,
    SOURCE_CAUSE,
    MapOptions,
    reconstruct,
)
from mfvdm_cli.pipeline.map_links import link_reports
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.flags import collect_flags, describe_first_change, inherit_options
from mfvdm_cli.store.record import REPORT, RUN_STAGES, read_record

MAP_FOLDER = "map"


@dataclass(frozen=True)
class ChainedMap:
    """The map that follows the classes of a run.

    When the classes change, the map is replaced without asking. A map that was made with other options is
    replaced only with `overwrite` or `follow_options`.
    """

    result: Path  # The folder of the classes.
    given: MapOptions
    runtime: Runtime
    overwrite: bool
    follow_options: bool  # In a RELION job, changing the parameters is how a user asks for a new result.
    is_update: bool  # An update takes the options that are not given from the earlier map, or from the run.
    named_flags: Collection[str]  # The flags that the user typed, though perhaps with their default values.

    def checked_options(self) -> MapOptions:
        """Return the options for the map, or fail if they would replace a map that was made otherwise."""
        earlier_causes = _read_causes(self.result / MAP_FOLDER, MAP_STAGE)
        options = self._inherit_options(earlier_causes) if self.is_update else self.given
        if not earlier_causes or self.overwrite or self.follow_options:
            return options
        difference = self._describe_difference(earlier_causes, options)
        if difference:
            raise MfvdmError(
                f"{self.result / MAP_FOLDER} holds another reconstruction: {difference}. Move it away, leave "
                "out --map, or add --overwrite."
            )
        return options

    def renew(self) -> Path:
        """Bring the reconstruction up to date with the classes, and return the path of its first map."""
        folder = self.result / MAP_FOLDER
        options = self.checked_options()
        return reconstruct(self.result, folder, options, self.runtime, self.overwrite, follow_changes=True)

    def _inherit_options(self, earlier_causes: dict[str, Any]) -> MapOptions:
        """Fill in the options that were not given, from the earlier map or else from the run."""
        causes = earlier_causes or _read_causes(self.result, RUN_STAGES[0])
        flags = {flag: value for flag, value in causes.items() if flag not in self.named_flags}
        # Which classes are used, and how their particles are read, follow from the classes as they are now.
        return replace(inherit_options(self.given, flags), classes=None, reading=self.given.reading)

    def _describe_difference(self, earlier_causes: dict[str, Any], options: MapOptions) -> str:
        """Say how the earlier map was made differently, or return "" if it was made in the same way."""
        if earlier_causes.get(SOURCE_CAUSE):
            return "it was made from other classes"
        before = _collect_map_flags(inherit_options(MapOptions(), earlier_causes))
        now = _collect_map_flags(options)
        if not self.is_update:  # An update may change the seed.
            before["--seed"] = earlier_causes.get("--seed")
            now["--seed"] = self.runtime.seed
        return describe_first_change(before, now)


def warn_of_outdated_map(result: Path, reading: ReadOptions, runtime: Runtime) -> None:
    """Say in the log and in both reports if DIR/map was made from other classes than those in DIR now."""
    folder = result / MAP_FOLDER
    causes = _read_causes(folder, MAP_STAGE)
    if not causes or causes.get(SOURCE_CAUSE) == ELSEWHERE:
        return
    try:
        fingerprint = open_class_folder(result, classes=None, map_count=0, reading=reading).fingerprint()
    except MfvdmError:
        # The classes are already written, and the command must not fail for the sake of a remark.
        return
    is_outdated = fingerprint != causes.get(CLASSES_CAUSE)
    if is_outdated:
        runtime.warn(
            f"{folder} is out of date: it was made from earlier classes. Renew it with run --map, or "
            "with mfvdm reconstruct."
        )
    link_reports(result / REPORT, folder / REPORT, runtime, is_outdated=is_outdated)


def _read_causes(folder: Path, stage_name: str) -> dict[str, Any]:
    """Read the options and digests that the folder's record has for a stage. There may be none."""
    entry = read_record(folder).get(stage_name)
    return {} if entry is None else entry.causes


def _collect_map_flags(options: MapOptions) -> dict[str, Any]:
    """Collect the options that belong to the map itself. The others follow from the classes."""
    return collect_flags({"symmetry": options.symmetry, "maps": options.maps}, options.preparing)
