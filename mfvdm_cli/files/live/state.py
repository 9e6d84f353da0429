"""What a folder that is being updated knows of its rows and classes."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.classes.running_sums import RunningSums
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.atomic import whole_file
from mfvdm_cli.files.graphs.npz import read_npz, write_npz
from mfvdm_cli.files.identity import RUN_ID_PREFIX
from mfvdm_cli.files.live.kept_images import UNCHECKED, KeptImages
from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.live.removed_rows import RemovedRows
from mfvdm_cli.files.live.taken_rows import TakenRows
from mfvdm_cli.files.opening import opened

FORMAT_VERSION = 2
LIVE_NAME = ".mfvdm-live"
STAMP_NAME = "report.stamp.js"
STATE_NAME = f"{LIVE_NAME}/state.npz"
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
    """The folder's results cannot be carried on. Starting again would mend it."""

    def __init__(self, folder: Path, reason: str, remedy: str = "") -> None:
        super().__init__(
            f"{folder} cannot be updated: {reason}. {f'{remedy}, choose' if remedy else 'Choose'} another "
            "output with -o, or add --overwrite to classify all rows afresh, with new class numbers."
        )
        self.reason = reason


@dataclass(frozen=True)
class History:
    series: str  # under which a browser keeps the ticks
    run_id: str  # names this numbering of the classes
    row_counts: list[int]  # that had arrived by the first run and each update, removed ones too
    learnt_rows: int  # when the templates were last learnt from all rows
    started_rows: int  # when they were last learnt from scratch
    notes: list[str]  # warnings that hold from then on
    updates: int = 0
    table_digest: str = ""  # of the table that the outputs are of


@dataclass(frozen=True)
class LiveState:
    """Its n rows are those of the table at the last update, in the order of their arrival."""

    history: History
    taken: TakenRows
    arrivals: np.ndarray  # (n,) rising: how many rows had arrived before each
    places: np.ndarray  # (n,) each one's row in the outputs
    kept: KeptImages
    book: Assignment
    sums: RunningSums | None  # None if the next update is to make them from all images
    lingering: np.ndarray  # (K,) how many removed rows each class's sums still hold
    removed: RemovedRows  # since the templates were last learnt


def images_path(folder: Path) -> Path:
    return folder / LIVE_NAME / "images.raw"


def remove_state(folder: Path) -> None:
    (folder / STATE_NAME).unlink(missing_ok=True)  # before the images, since it vouches for them
    shutil.rmtree(folder / LIVE_NAME, ignore_errors=True)


def write_state(folder: Path, state: LiveState) -> None:
    with whole_file(folder / STATE_NAME) as temporary, temporary.open("wb") as stream:
        write_npz(stream, {key: np.asarray(value) for key, value in _values_of(state).items()})


def record_in_state(folder: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The options and the outputs' digests, which only a sound state of format 1 holds."""
    try:
        told = json.loads(_read_values(folder / STATE_NAME)["history"])
        return dict(told["flags"]), dict(told["digests"])
    except (MfvdmError, KeyError, TypeError, ValueError):
        return {}, {}


def read_state(folder: Path) -> LiveState:
    path = folder / STATE_NAME
    try:
        values = _read_values(path)
        if (version := values["format_version"]) not in range(1, FORMAT_VERSION + 1):
            reason = f"{path} has format_version {version}, and this mfvdm reads up to {FORMAT_VERSION}"
            raise CannotUpdate(folder, reason, "Upgrade mfvdm")
        if version == 1:
            values |= _additions_to_format_1(values)
        state = _state_of(values)
    except CannotUpdate:
        raise
    except (MfvdmError, LookupError, TypeError, ValueError) as error:
        raise CannotUpdate(folder, f"{path} is damaged", "Restore it") from error
    images = images_path(folder)
    layout = state.kept.layout
    if not images.is_file() or images.stat().st_size < layout.sections * layout.section_bytes:
        raise CannotUpdate(folder, f"{images} is missing or cut short", "Restore it")
    return state


def _read_values(path: Path) -> dict[str, Any]:
    with opened(path) as stream:
        return {
            key: value if value.ndim else value.item() for key, value in read_npz(stream, str(path)).items()
        }


def _additions_to_format_1(values: dict[str, Any]) -> dict[str, Any]:
    """Its rows are in the table's order, and its probes begin with a row where they now have an index."""
    count = len(values["kept_slots"])
    names = values["taken_stack_names"]
    rows = values["probes"][:, 0]
    probes = np.zeros((len(names), 4), np.int64)
    probes[values["taken_stack_numbers"][rows]] = np.c_[
        values["taken_indices"][rows], values["probes"][:, 1:]
    ]
    return {
        "history": json.dumps(json.loads(values["history"]) | {"updates": 0, "table_digest": ""}),
        "probes": probes,
        "taken_stack_paths": np.full(len(names), ""),
        "arrivals": np.arange(count),
        "places": np.arange(count),
        "kept_checksums": np.full(count, UNCHECKED, np.int64),
        "lingering": np.zeros(len(values["book_kinds"]), np.int64),
        **_removed_values(RemovedRows.none()),
    }


def _removed_values(removed: RemovedRows) -> dict[str, np.ndarray]:
    return {
        "removed_images": removed.images,
        "removed_labels": removed.labels,
        "removed_angles_rad": removed.angles_rad,
        "removed_origins": removed.origins,
    }


def _values_of(state: LiveState) -> dict[str, Any]:
    """The keys are the file's format. They are spelt out, here and below, so that fields can be renamed."""
    history = state.history
    taken = state.taken
    kept = state.kept
    book = state.book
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
        "book_labels": book.labels,
        "book_angles_rad": book.angles_rad,
        "book_origins": book.origins,
        "book_doubles": book.doubles,
        "book_kinds": book.kinds,
        "book_since": book.since,
        "book_radius": book.radius,
        "sums_images": sums.images,
        "sums_ctf_power": sums.ctf_power,
        "sums_noise_sigmas": sums.noise_sigmas,
        "sums_ctf_rms": sums.ctf_rms,
        "lingering": state.lingering,
        **_removed_values(state.removed),
    }


def _state_of(values: dict[str, Any]) -> LiveState:
    def part(prefix: str, keys: str) -> list[Any]:
        return [values[f"{prefix}_{key}"] for key in keys.split()]

    told = json.loads(values["history"])
    told.setdefault("run_id", RUN_ID_PREFIX + told["series"])  # Earlier releases stored none.
    stacks = KnownStacks(values["taken_stack_names"], values["taken_stack_paths"], values["probes"])
    return LiveState(
        History(**{key: told[key] for key in _HISTORY_KEYS}),
        TakenRows(stacks, *part("taken", "stack_numbers indices quantities values box pixel_size_angstrom")),
        values["arrivals"],
        values["places"],
        KeptImages(*part("kept", "box mode slots checksums")),
        Assignment(*part("book", "labels angles_rad origins doubles kinds since radius")),
        RunningSums(*part("sums", "images ctf_power noise_sigmas ctf_rms")),
        values["lingering"],
        RemovedRows(*part("removed", "images labels angles_rad origins")),
    )
