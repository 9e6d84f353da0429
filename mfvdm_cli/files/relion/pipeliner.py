"""Telling RELION's pipeliner how an External job ended, and which files it made.

The pipeliner ignores the exit status. It looks for empty marker files in the job's folder, and for a list of
the job's outputs, which it calls nodes.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.files.ownership import FolderBusy

# The markers for the three ways in which a job can end.
SUCCESS = "RELION_JOB_EXIT_SUCCESS"
FAILURE = "RELION_JOB_EXIT_FAILURE"
ABORTED = "RELION_JOB_EXIT_ABORTED"
# RELION makes this file when the user aborts the job.
ABORT_REQUEST = "RELION_JOB_ABORT_NOW"
NODES_NAME = "RELION_OUTPUT_NODES.star"

# How often a running job looks for a request to abort.
_POLL_SECONDS = 0.5

# Output files, each with its type as RELION 5 names it and as RELION 3.1 numbers it.
Nodes = dict[Path, tuple[str, int]]


def list_class_nodes(folder: Path, job: str = "class2d") -> Nodes:
    """List the three STAR files of a classification in `folder` as the nodes of this type of `job`."""
    return {
        folder / "run_data.star": (f"ParticleGroupMetadata.star.relion.{job}", 3),
        folder / "run_optimiser.star": (f"OptimiserData.star.relion.{job}", 9),
        folder / "run_model.star": (f"ProcessData.star.relion.model.{job}", 8),
    }


def map_nodes(folder: Path, map_count: int) -> Nodes:
    """List the maps and the three STAR files of a reconstruction in `folder` as nodes."""
    names = ["initial_model.mrc", *(f"run_class{number:03d}.mrc" for number in range(2, map_count + 1))]
    maps = {folder / name: ("DensityMap.mrc.relion.initialmodel", 6) for name in names}
    return maps | list_class_nodes(folder, "class3d")


@contextmanager
def run_as_external_job(folder: Path, nodes: Nodes) -> Iterator[None]:
    """Run the block as a RELION job in `folder`, and leave the marker for how it ended.

    A request to abort sends SIGTERM to the main thread. The nodes are listed from the start, so that RELION's
    "Mark as finished" finds those of a `--watch` that never ends.
    """
    _set_marker(folder, None)
    finished = threading.Event()
    watcher = threading.Thread(target=_watch_for_abort, args=(folder, finished), daemon=True)
    try:
        if folder.is_dir():
            _write_nodes(folder, nodes)
        watcher.start()
        try:
            yield
        finally:
            finished.set()
            watcher.join()
        _write_nodes(folder, {path: types for path, types in nodes.items() if path.exists()})
    except FolderBusy:
        # The markers belong to the other run, which holds the folder.
        raise
    except BaseException:
        mark_failure(folder)
        raise
    _set_marker(folder, SUCCESS)


def mark_failure(folder: Path) -> None:
    """End the job as failed, or as aborted if that was asked for."""
    # An error in writing the marker must not hide the error that ended the job.
    with suppress(OSError):
        _set_marker(folder, ABORTED if (folder / ABORT_REQUEST).exists() else FAILURE)


def _set_marker(folder: Path, marker: str | None) -> None:
    """Remove any earlier marker from the folder, and leave this one unless it is None."""
    if not folder.is_dir():
        return
    for name in (SUCCESS, FAILURE, ABORTED):
        (folder / name).unlink(missing_ok=True)
    if marker is not None:
        # A request that stayed would abort the next run too.
        (folder / ABORT_REQUEST).unlink(missing_ok=True)
        (folder / marker).touch()


def _watch_for_abort(folder: Path, finished: threading.Event) -> None:
    while not (folder / ABORT_REQUEST).exists():
        if finished.wait(_POLL_SECONDS):
            return
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def _write_nodes(folder: Path, nodes: Nodes) -> None:
    from mfvdm_cli.files.formats.star import write_star

    columns = {
        "rlnPipeLineNodeName": list(map(str, nodes)),
        "rlnPipeLineNodeTypeLabel": [label for label, _ in nodes.values()],
        "rlnPipeLineNodeType": [number for _, number in nodes.values()],
    }
    with write_whole_file(folder / NODES_NAME) as temporary:
        write_star(temporary, {"output_nodes": columns})
