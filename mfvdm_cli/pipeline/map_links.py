"""Linking the report of the classes to the report of a map, after both have been written."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.live.state import STAMP_NAME
from mfvdm_cli.report.links import link_to, map_links, replace_map_links, set_outdated_notice
from mfvdm_cli.report.stamps import stamp_script
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.result_folder import ResultFolder


def link_reports(class_report: Path, map_report: Path, runtime: Runtime, *, is_outdated: bool) -> None:
    """Link the classes' report to the map's, and let both say whether the map is out of date.

    The results are already written. So if a folder is busy or read-only, the log says so and nothing fails.
    """
    try:
        _add_link_to_map(class_report, map_report, runtime, is_outdated=is_outdated)
    except (MfvdmError, OSError):
        runtime.log(f"{class_report} gets no link to the map, since its folder is busy or read-only")
    try:
        _amend(map_report, partial(set_outdated_notice, is_outdated=is_outdated), runtime)
    except (MfvdmError, OSError):
        runtime.log(f"{map_report} cannot say whether it is out of date: its folder is busy or read-only")


def _add_link_to_map(class_report: Path, map_report: Path, runtime: Runtime, *, is_outdated: bool) -> None:
    earlier_links = map_links(class_report)
    if earlier_links is None or not map_report.is_file():
        return
    links = earlier_links | {link_to(map_report, class_report): is_outdated}
    _amend(class_report, partial(replace_map_links, links=links), runtime)
    # A report that is open in a browser watches the stamp, and learns of the map from it.
    stamp = class_report.with_name(STAMP_NAME)
    _amend(stamp, lambda _: stamp_script(class_report.read_bytes()), runtime)


def _amend(file: Path, change: Callable[[bytes], bytes], runtime: Runtime) -> None:
    """Apply `change` to a result's file. Its folder is locked only if the content would differ."""
    if not file.is_file():
        return
    content = file.read_bytes()
    if change(content) != content:
        ResultFolder.amend(file, change, runtime)
