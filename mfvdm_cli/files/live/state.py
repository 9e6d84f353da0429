"""Reading and writing the state of a folder that is being updated: what it knows of its rows and classes."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.running_sums import RunningSums
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import write_whole_file
from mfvdm_cli.files.graphs.npz import read_npz, write_npz
from mfvdm_cli.files.identity import RUN_ID_PREFIX
from mfvdm_cli.files.live.kept_images import UNCHECKED, KeptImages
from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.live.removed_rows import RemovedRows
from mfvdm_cli.files.live.taken_rows import TakenRows
from mfvdm_cli.files.opening import open_regular_file

FORMAT_VERSION = 2
# The hidden folder, within a result's, that holds the state and the cache of images.
LIVE_NAME = ".mfvdm-live"
# An open report watches this file, to see that its folder has changed.
STAMP_NAME = "report.stamp.js"
STATE_NAME = f"{LIVE_NAME}/state.npz"
# The fields of `History` that are stored, as JSON.
_HISTORY_KEYS = (
    "series",
    "run_id",
    "row_counts",
    "learnt_rows",
    "started_rows",
    "notes",
    "updates",
    "table_digest",
)


class CannotUpdate(MfvdmError):
    """The folder's results cannot be updated, although a new run would succeed."""

    def __init__(self, folder: Path, reason: str, remedy: str = "") -> None:
        advice = f"{remedy}, choose" if remedy else "Choose"
        super().__init__(
            f"{folder} cannot be updated: {reason}. {advice} another "
            "output with -o, or add --overwrite to classify all rows afresh, with new class numbers."
        )
        self.reason = reason


@dataclass(frozen=True)
class History:
    """What has happened to a folder since its first run."""

    series: str  # The key under which a browser stores the user's ticks in the report.
    run_id: str  # The mfvdmRunId, which names this numbering of the classes.
    row_counts: list[int]  # How many rows, removed ones too, had arrived by the first run and by each update.
    learnt_rows: int  # The number of rows when the templates were last learnt from all of them.
    started_rows: int  # The number of rows when the templates were last learnt from scratch.
    notes: list[str]  # Warnings that are repeated at every later update.
    updates: int = 0  # The number of updates so far.
    table_digest: str = ""  # The fingerprint of the table that the outputs describe.


@dataclass(frozen=True)
class LiveState:
    """The state after an update, with K classes and the n rows that the table had then.

    The rows are in the order of their arrival, which need not be the table's.
    """

    history: History
    taken: TakenRows  # What the table said of each row.
    arrivals: np.ndarray  # (n,) how many rows had arrived before each one. These numbers rise.
    places: np.ndarray  # (n,) each row's position in the output files.
    kept: KeptImages  # The index of the cache of images.
    book: Assignment  # Each row's class and pose.
    sums: RunningSums | None  # The classes' sums, or None if the next update must make them from all images.
    lingering: np.ndarray  # (K,) how many removed rows each class's sums still include.
    removed: RemovedRows  # The rows that were removed since the templates were last learnt.


def locate_image_cache(folder: Path) -> Path:
    """Return the path of a result folder's cache of images."""
    return folder / LIVE_NAME / "images.raw"


def remove_state(folder: Path) -> None:
    """Delete a result folder's state and its cache of images."""
    # The state goes first, so that a kill cannot leave one that refers to images which are gone.
    (folder / STATE_NAME).unlink(missing_ok=True)
    shutil.rmtree(folder / LIVE_NAME, ignore_errors=True)


def write_state(folder: Path, state: LiveState) -> None:
    """Write a result folder's state, whole or not at all."""
    with write_whole_file(folder / STATE_NAME) as temporary, temporary.open("wb") as stream:
        write_npz(stream, {key: np.asarray(value) for key, value in _state_to_values(state).items()})


def record_in_state(folder: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """Read the run's options and its outputs' digests from a state of format 1.

    Later formats keep these in the folder's record instead. For them, and for a damaged or missing state,
    both mappings are empty.
    """
    try:
        history = json.loads(_read_values(folder / STATE_NAME)["history"])
        return dict(history["flags"]), dict(history["digests"])
    except (MfvdmError, KeyError, TypeError, ValueError):
        return {}, {}


def read_state(folder: Path) -> LiveState:
    """Read a result folder's state, of any format so far. Raise `CannotUpdate` if it cannot be used."""
    path = folder / STATE_NAME
    try:
        values = _read_values(path)
        version = values["format_version"]
        if version not in range(1, FORMAT_VERSION + 1):
            reason = f"{path} has format_version {version}, and this mfvdm reads up to {FORMAT_VERSION}"
            raise CannotUpdate(folder, reason, "Upgrade mfvdm")
        if version == 1:
            values |= _upgrade_format_1(values)
        state = _state_from_values(values)
    except CannotUpdate:
        raise
    except (MfvdmError, LookupError, TypeError, ValueError) as error:
        raise CannotUpdate(folder, f"{path} is damaged", "Restore it") from error
    images = locate_image_cache(folder)
    layout = state.kept.layout
    if not images.is_file() or images.stat().st_size < layout.sections * layout.section_bytes:
        raise CannotUpdate(folder, f"{images} is missing or cut short", "Restore it")
    return state


def _read_values(path: Path) -> dict[str, Any]:
    """Read the state's file, with single values as Python's numbers and strings."""
    with open_regular_file(path) as stream:
        arrays = read_npz(stream, str(path))
        return {key: array if array.ndim else array.item() for key, array in arrays.items()}


def _upgrade_format_1(values: dict[str, Any]) -> dict[str, Any]:
    """Return the values that a state of format 1 lacks or holds in another form.

    Its rows are in the table's order. Its probes start with a row of the table, where they now start with the
    index of that row's image.
    """
    count = len(values["kept_slots"])
    names = values["taken_stack_names"]
    probed_rows = values["probes"][:, 0]
    probed_stacks = values["taken_stack_numbers"][probed_rows]
    probed_indices = values["taken_indices"][probed_rows]
    probes = np.zeros((len(names), 4), np.int64)
    probes[probed_stacks] = np.c_[probed_indices, values["probes"][:, 1:]]
    return {
        "history": json.dumps(json.loads(values["history"]) | {"updates": 0, "table_digest": ""}),
        "probes": probes,
        "taken_stack_paths": np.full(len(names), ""),
        "arrivals": np.arange(count),
        "places": np.arange(count),
        "kept_checksums": np.full(count, UNCHECKED, np.int64),
        "lingering": np.zeros(len(values["book_kinds"]), np.int64),
        **_encode_removed_rows(RemovedRows.none()),
    }


def _encode_removed_rows(removed: RemovedRows) -> dict[str, np.ndarray]:
    return {
        "removed_images": removed.images,
        "removed_labels": removed.labels,
        "removed_angles_rad": removed.angles_rad,
        "removed_origins": removed.origins,
    }


def _state_to_values(state: LiveState) -> dict[str, Any]:
    """Return the values to store.

    The keys are the file's format. They are spelt out, here and in `_state_from_values`, so that the classes'
    fields can be renamed without changing it.
    """
    history = state.history
    taken = state.taken
    kept = state.kept
    assignment = state.book
    sums = state.sums
    assert sums is not None
    return {
        "format_version": FORMAT_VERSION,
        "history": json.dumps({key: getattr(history, key) for key in _HISTORY_KEYS}),
        "arrivals": state.arrivals,
        "places": state.places,
        "probes": taken.stacks.probes,
        "taken_stack_names": taken.stacks.names,
        "taken_stack_paths": taken.stacks.paths,
        "taken_stack_numbers": taken.stack_numbers,
        "taken_indices": taken.indices,
        "taken_quantities": taken.quantities,
        "taken_values": taken.values,
        "taken_box": taken.box,
        "taken_pixel_size_angstrom": taken.pixel_size_angstrom,
        "kept_box": kept.box,
        "kept_mode": kept.mode,
        "kept_slots": kept.slots,
        "kept_checksums": kept.checksums,
        "book_labels": assignment.labels,
        "book_angles_rad": assignment.angles_rad,
        "book_origins": assignment.origins,
        "book_doubles": assignment.doubles,
        "book_kinds": assignment.kinds,
        "book_since": assignment.since,
        "book_radius": assignment.radius,
        "sums_images": sums.images,
        "sums_ctf_power": sums.ctf_power,
        "sums_noise_sigmas": sums.noise_sigmas,
        "sums_ctf_rms": sums.ctf_rms,
        "lingering": state.lingering,
        **_encode_removed_rows(state.removed),
    }


def _state_from_values(values: dict[str, Any]) -> LiveState:
    """Build the state from the values that `_state_to_values` stored."""
    history = json.loads(values["history"])
    # Earlier releases stored no run ID.
    history.setdefault("run_id", RUN_ID_PREFIX + history["series"])
    taken = TakenRows(
        KnownStacks(values["taken_stack_names"], values["taken_stack_paths"], values["probes"]),
        values["taken_stack_numbers"],
        values["taken_indices"],
        values["taken_quantities"],
        values["taken_values"],
        values["taken_box"],
        values["taken_pixel_size_angstrom"],
    )
    kept = KeptImages(values["kept_box"], values["kept_mode"], values["kept_slots"], values["kept_checksums"])
    assignment = Assignment(
        values["book_labels"],
        values["book_angles_rad"],
        values["book_origins"],
        values["book_doubles"],
        values["book_kinds"],
        values["book_since"],
        values["book_radius"],
    )
    sums = RunningSums(
        values["sums_images"], values["sums_ctf_power"], values["sums_noise_sigmas"], values["sums_ctf_rms"]
    )
    removed = RemovedRows(
        values["removed_images"],
        values["removed_labels"],
        values["removed_angles_rad"],
        values["removed_origins"],
    )
    return LiveState(
        history=History(**{key: history[key] for key in _HISTORY_KEYS}),
        taken=taken,
        arrivals=values["arrivals"],
        places=values["places"],
        kept=kept,
        book=assignment,
        sums=sums,
        lingering=values["lingering"],
        removed=removed,
    )
