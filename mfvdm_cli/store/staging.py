"""The commit: new files are written aside, and count from the moment that their record lies among them."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfvdm_cli.files.atomic import writing_to
from mfvdm_cli.files.live.state import LIVE_NAME, STAMP_NAME, STATE_NAME
from mfvdm_cli.files.ownership import STAGING_NAME
from mfvdm_cli.store.record import RECORD_NAME


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder, whose files move into `folder` if the block writes a record there."""
    with writing_to(folder):
        (folder / STAGING_NAME).mkdir()
        try:
            yield folder / STAGING_NAME
        finally:
            finish_commit(folder)


def is_being_committed(folder: Path) -> bool:
    """Whether some of the folder's files may be old and others new."""
    return (folder / STAGING_NAME / RECORD_NAME).exists()


def finish_commit(folder: Path) -> None:
    """Move committed files into place, and drop any others that are staged. Safe to repeat after a kill."""
    staging = folder / STAGING_NAME
    if is_being_committed(folder):
        _move(staging, folder, last=RECORD_NAME)
    with suppress(FileNotFoundError):
        shutil.rmtree(staging)


def finish_first_updates_commit(folder: Path) -> None:
    """The same for an update of version 0.1.0, whose state stood in for the record."""
    staging = folder / LIVE_NAME / "next"
    state = folder / STATE_NAME
    if (staging / state.name).exists():
        (folder / RECORD_NAME).unlink(missing_ok=True)
        _move(staging, folder, last=state.name, last_target=state)
    shutil.rmtree(staging, ignore_errors=True)
    for path in folder.glob(f"{STAGING_NAME}-*.npz"):
        path.unlink()


def _move(staging: Path, folder: Path, last: str, last_target: Path | None = None) -> None:
    paths = [*staging.glob("[!.]*"), *staging.glob(STATE_NAME)]
    # The stamp tells an open page to load itself again, so it follows the page.
    for path in sorted(paths, key=lambda path: (path.name == STAMP_NAME, path.name)):
        if path != staging / last:
            (target := folder / path.relative_to(staging)).parent.mkdir(exist_ok=True)
            os.replace(path, target)
    os.replace(staging / last, last_target or folder / last)
