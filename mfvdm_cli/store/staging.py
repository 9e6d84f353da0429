"""Replacing the files of a result folder all at once, even if the program is killed meanwhile.

New files are first written into a staging folder inside the result folder. They are *committed* at the moment
that a new record is written among them. Committed files are then moved into place, by this call or, after a
kill, by the next. Staged files without a record are thrown away.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfvdm_cli.files.atomic import explain_write_errors
from mfvdm_cli.files.live.state import LIVE_NAME, STAMP_NAME, STATE_NAME
from mfvdm_cli.files.ownership import STAGING_NAME
from mfvdm_cli.store.record import RECORD_NAME


@contextmanager
def open_staging(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files move into `folder` if the block writes a record there."""
    staging = folder / STAGING_NAME
    with explain_write_errors(folder):
        staging.mkdir()
        try:
            yield staging
        finally:
            finish_commit(folder)


def is_being_committed(folder: Path) -> bool:
    """Tell whether a commit is under way, so that some of the folder's files may be old and others new."""
    return (folder / STAGING_NAME / RECORD_NAME).exists()


def finish_commit(folder: Path) -> None:
    """Move committed files into place, and drop any others that are staged. It is safe to repeat."""
    staging = folder / STAGING_NAME
    if is_being_committed(folder):
        _move_into_place(staging, folder, marker_name=RECORD_NAME, marker_target=folder / RECORD_NAME)
    with suppress(FileNotFoundError):
        shutil.rmtree(staging)


def finish_commit_of_old_update(folder: Path) -> None:
    """Do as `finish_commit` does for an update by version 0.1.0, whose state stood in for the record."""
    staging = folder / LIVE_NAME / "next"
    state_path = folder / STATE_NAME
    if (staging / state_path.name).exists():
        (folder / RECORD_NAME).unlink(missing_ok=True)
        _move_into_place(staging, folder, marker_name=state_path.name, marker_target=state_path)
    shutil.rmtree(staging, ignore_errors=True)
    for path in folder.glob(f"{STAGING_NAME}-*.npz"):
        path.unlink()


def _move_into_place(staging: Path, folder: Path, marker_name: str, marker_target: Path) -> None:
    """Move the staged files into `folder`.

    The file that marks them as committed goes last, so that the next call can tell if this one was killed.
    """
    marker = staging / marker_name
    paths = [*staging.glob("[!.]*"), *staging.glob(STATE_NAME)]
    # The stamp tells an open report to load itself again, so it must be moved after the report.
    paths.sort(key=lambda path: (path.name == STAMP_NAME, path.name))
    for path in paths:
        if path != marker:
            target = folder / path.relative_to(staging)
            target.parent.mkdir(exist_ok=True)
            os.replace(path, target)
    os.replace(marker, marker_target)
