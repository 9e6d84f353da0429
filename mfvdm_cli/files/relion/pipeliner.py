"""Telling RELION's pipeliner how an External job went. It reads marker files, not the exit status."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.ownership import FolderBusy

SUCCESS, FAILURE, ABORTED = (f"RELION_JOB_EXIT_{ending}" for ending in ("SUCCESS", "FAILURE", "ABORTED"))
ABORT_REQUEST = "RELION_JOB_ABORT_NOW"
NODES_NAME = "RELION_OUTPUT_NODES.star"

_POLL_SECONDS = 0.5
# Each file with its type as RELION 5 names it and as RELION 3.1 numbers it.
_NODES = (
    ("run_data.star", "ParticleGroupMetadata.star.relion.class2d", 3),
    ("run_optimiser.star", "OptimiserData.star.relion.class2d", 9),
    ("run_model.star", "ProcessData.star.relion.model.class2d", 8),
)


@contextmanager
def external_job(folder: Path) -> Iterator[None]:
    """Leave the marker for how the block ended. A request to abort sends SIGTERM to the main thread."""
    _mark(folder, None)
    finished = threading.Event()
    watcher = threading.Thread(target=_watch_for_abort, args=(folder, finished), daemon=True)
    try:
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
        _write_nodes(folder)
    except FolderBusy:  # the markers belong to the run that has the folder
        raise
    except BaseException:
        mark_failure(folder)
        raise
    _mark(folder, SUCCESS)


def mark_failure(folder: Path) -> None:
    """End the job as failed, or as aborted if that was asked for."""
    with suppress(OSError):  # the fault itself matters more
        _mark(folder, ABORTED if (folder / ABORT_REQUEST).exists() else FAILURE)


def _mark(folder: Path, marker: str | None) -> None:
    if not folder.is_dir():
        return
    for name in (SUCCESS, FAILURE, ABORTED):
        (folder / name).unlink(missing_ok=True)
    if marker is not None:
        (folder / ABORT_REQUEST).unlink(missing_ok=True)  # or it would stop the next run too
        (folder / marker).touch()


def _watch_for_abort(folder: Path, finished: threading.Event) -> None:
    while not (folder / ABORT_REQUEST).exists():
        if finished.wait(_POLL_SECONDS):
            return
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _write_nodes(folder: Path) -> None:
    from mfvdm_cli.files.formats.star_values import write_values

    nodes = {
        "rlnPipeLineNodeName": [str(folder / name) for name, _, _ in _NODES],
        "rlnPipeLineNodeTypeLabel": [label for _, label, _ in _NODES],
        "rlnPipeLineNodeType": [number for _, _, number in _NODES],
    }
    with whole_file(folder / NODES_NAME) as temporary:
        write_values(temporary, {"output_nodes": nodes})
