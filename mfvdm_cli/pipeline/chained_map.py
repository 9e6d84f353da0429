"""DIR/map: the reconstruction that `run --map` keeps up with the classes in DIR."""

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
from mfvdm_cli.store.flags import first_change, flags_of, inherited
from mfvdm_cli.store.record import REPORT, RUN_STAGES, read_record

MAP_FOLDER = "map"


@dataclass(frozen=True)
class ChainedMap:
    """New classes replace the map. Other options do so only with `overwrite` or `follow_options`."""

    result: Path
    given: MapOptions
    runtime: Runtime
    overwrite: bool
    follow_options: bool
    is_update: bool  # options that are not given are then the earlier map's, or else the run's
    named_flags: Collection[str]  # given, though perhaps with their default values

    def checked_options(self) -> MapOptions:
        """Refuses to replace a reconstruction that these options would not have made."""
        options = self.given
        earlier = _causes(self.result / MAP_FOLDER, MAP_STAGE)
        if self.is_update:
            known = earlier or _causes(self.result, RUN_STAGES[0])
            flags = {flag: value for flag, value in known.items() if flag not in self.named_flags}
            options = replace(inherited(options, flags), classes=None, reading=options.reading)
        if not earlier or self.overwrite or self.follow_options:
            return options
        before = _own_flags(inherited(MapOptions(), earlier))
        seed = self.runtime.seed if self.is_update else earlier.get("--seed")  # an update may change it
        change = first_change(before | {"--seed": seed}, _own_flags(options) | {"--seed": self.runtime.seed})
        if earlier.get(SOURCE_CAUSE) or change:
            reason = "it was made from other classes" if earlier.get(SOURCE_CAUSE) else change
            raise MfvdmError(
                f"{self.result / MAP_FOLDER} holds another reconstruction: {reason}. Move it away, leave out "
                "--map, or add --overwrite."
            )
        return options

    def renew(self) -> Path:
        folder = self.result / MAP_FOLDER
        options = self.checked_options()
        return reconstruct(self.result, folder, options, self.runtime, self.overwrite, follow_changes=True)


def warn_of_outdated_map(result: Path, reading: ReadOptions, runtime: Runtime) -> None:
    """Say in the log and in both reports if DIR/map was made from other classes than those in DIR now."""
    folder = result / MAP_FOLDER
    causes = _causes(folder, MAP_STAGE)
    if not causes or causes.get(SOURCE_CAUSE) == ELSEWHERE:
        return
    try:
        is_outdated = open_class_folder(result, None, 0, reading).fingerprint() != causes.get(CLASSES_CAUSE)
    except MfvdmError:  # The classes are written, and must not fail for the sake of a remark.
        return
    if is_outdated:
        runtime.warn(
            f"{folder} is out of date: it was made from earlier classes. Renew it with run --map, or "
            "with mfvdm reconstruct."
        )
    link_reports(result / REPORT, folder / REPORT, runtime, is_outdated=is_outdated)


def _causes(folder: Path, stage_name: str) -> dict[str, Any]:
    entry = read_record(folder).get(stage_name)
    return {} if entry is None else entry.causes


def _own_flags(options: MapOptions) -> dict[str, Any]:
    """The others follow from the classes."""
    return flags_of({"symmetry": options.symmetry, "maps": options.maps}, options.preparing)
