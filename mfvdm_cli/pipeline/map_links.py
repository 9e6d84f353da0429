"""Keeping the reports of classes and of maps true to each other after they have been written."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.report.links import link_to, map_links, with_map_links, with_outdated_notice
from mfvdm_cli.report.stamps import stamp_script
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.result_folder import ResultFolder


def link_reports(class_report: Path, map_report: Path, runtime: Runtime, *, is_outdated: bool) -> None:
    """Link the classes' report to the map's, and let both say whether the map is out of date.

    The results are written, and must not fail because a folder is busy or somebody else's.
    """
    link = link_to(map_report, class_report)
    try:
        links = map_links(class_report)
        if links is not None and map_report.is_file():
            _amend(class_report, partial(with_map_links, links=links | {link: is_outdated}), runtime)
            # An open page learns of the map from the stamp.
            _amend(
                class_report.with_name(STAMP_NAME), lambda _: stamp_script(class_report.read_bytes()), runtime
            )
    except (MfvdmError, OSError):
        runtime.log(f"{class_report} gets no link to the map, since its folder is busy or read-only")
    try:
        _amend(map_report, partial(with_outdated_notice, is_outdated=is_outdated), runtime)
    except (MfvdmError, OSError):
        runtime.log(f"{map_report} cannot say whether it is out of date: its folder is busy or read-only")


def _amend(file: Path, change: Callable[[bytes], bytes], runtime: Runtime) -> None:
    """Change a result's file. Its folder is locked only if there is something to change."""
    if file.is_file() and change(content := file.read_bytes()) != content:
        ResultFolder.amend(file, change, runtime)
