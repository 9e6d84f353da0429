"""The state from which an update goes on: the last update's, or one made from a plain run's files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.identity import new_run_id
from mfvdm_cli.files.live.kept_images import HALVES, SINGLES, UNCHECKED, KeptImages
from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.live.removed_rows import RemovedRows
from mfvdm_cli.files.live.state import STATE_NAME, CannotUpdate, History, LiveState, images_path
from mfvdm_cli.files.live.taken_rows import ORIGINS, Comparison, TakenRows
from mfvdm_cli.files.particles.images import common_grid
from mfvdm_cli.files.particles.source import CRYOSPARC, Particles, ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import DOUBLE_LABEL, PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import VERDICT_LABEL, read_run_id
from mfvdm_cli.matching.junk import VERDICTS
from mfvdm_cli.preparation.options import FEWEST_IMAGES, LARGEST_BOX
from mfvdm_cli.report.page import series_of
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.record import INITIAL, RECORD_NAME, REFINED, RUN_STAGES
from mfvdm_cli.store.result_files import ResultFiles
from mfvdm_cli.store.result_folder import ResultFolder


class IncompleteTable(CannotUpdate):
    """The table lacks its rows or its CTFs, as it may while it or a passthrough is written again."""


class OtherRows(IncompleteTable):
    """Too few of the folder's rows are left to show where its classes lie."""


def has_classes(folder: ResultFolder) -> bool:
    """Whether a run or an update has got as far as to write some."""
    return all(name in folder.entries for name in RUN_STAGES) and bool(folder.entries[RUN_STAGES[-1]].digests)


def require_unedited(folder: ResultFolder) -> None:
    """An update needs both graphs, and replaces no file that the user has changed."""
    for entry in (folder.entries[name] for name in RUN_STAGES):
        if not entry.digests:
            raise CannotUpdate(folder.path, f"{RECORD_NAME} is missing or damaged", "Restore it")
        for name in entry.edited(folder.path):
            is_needed = name in (INITIAL, REFINED, STATE_NAME) or not folder.is_live
            raise CannotUpdate(
                folder.path, f"{name} was changed since", "Restore it" if is_needed else "Move it away"
            )
    for name in INITIAL, REFINED:
        if not (folder.path / name).exists():
            raise CannotUpdate(folder.path, f"{name} is missing", "Restore it")


def require_consistent(folder: Path, found: Comparison, particles: Particles) -> None:
    """The table must have some of the folder's rows, say the same of them, and keep their grid."""
    table = particles.path
    count = len(found.staying)
    if found.earlier.has_ctf and not found.now.has_ctf:
        passthrough = "Name the file that has them with --passthrough, at every update"
        remedy = passthrough if particles.kind == CRYOSPARC else "Put them back"
        raise IncompleteTable(folder, f"{table} had CTF values, and has none now", remedy)
    if count < FEWEST_IMAGES:
        reason = (
            f"{table} lists {count or 'none'} of the {len(found.earlier):,} images that it has classified"
        )
        raise OtherRows(folder, reason, "Give the table that it was made from")
    if change := found.changed_value():
        raise CannotUpdate(
            folder, f"in {table}, {change}", "Restore the earlier values, or remove those rows"
        )
    if not _has_grid(found.earlier, particles.box, particles.pixel_size_angstrom):
        raise CannotUpdate(folder, *_change_of_grid(found, particles))


def _has_grid(rows: TakenRows, box: int, pixel_size_angstrom: float) -> bool:
    """Calibrations of one camera differ by less than the tolerance."""
    return np.allclose((rows.box, rows.pixel_size_angstrom), (box, pixel_size_angstrom), rtol=5e-3)


def _change_of_grid(found: Comparison, particles: Particles) -> tuple[str, str]:
    """The reason and the remedy, which depend on whether new, removed or earlier rows have changed it."""
    earlier = found.earlier
    reader = particles.images
    unit = " Å" * particles.pixel_size_known
    boxes = np.array([stack.layout.rows for stack in reader.stacks])[reader.stack_numbers]
    sizes = found.now.values_of("pixel size").astype(float)
    old = found.places[found.staying]
    grid = f"{earlier.box} px of {earlier.pixel_size_angstrom:g}{unit}"
    new = found.new
    for row in new[np.sort(np.unique(np.c_[boxes, sizes][new], axis=0, return_index=True)[1])]:
        with_row = np.array([earlier.box, boxes[row]]), np.array([earlier.pixel_size_angstrom, sizes[row]])
        if not _has_grid(earlier, *common_grid(*with_row)):
            return (
                f"its classes have {grid}, but the new row {row + 1} ({found.now.image_name(row)}) of "
                f"{particles.path} has {boxes[row]} px of {sizes[row]:g}{unit}",
                f"Extract the new rows again with {grid}, or leave them out",
            )
    box, pixel_size = common_grid(boxes[old], sizes[old])
    reason = (
        f"its classes have {grid}, but its rows in {particles.path} have {box} px of {pixel_size:g}{unit}"
    )
    if len(old) < len(earlier):
        return f"{reason} now", f"Put back some of the removed rows that had {grid}"
    return f"{reason} now", "Restore their stacks"


def sound_images(folder: Path, stored: KeptImages, particles: Particles, runtime: Runtime) -> KeptImages:
    """Check the kept images, and copy the damaged ones from their stacks again."""
    if not len(stored.rows):
        return stored
    found, suspects = stored.inspected(path := images_path(folder))
    kept = found.copied(particles, suspects, path, runtime.map)
    known = stored.checksums[suspects]
    if len(lost := suspects[(known != UNCHECKED) & (known != kept.checksums[suspects])]):
        row = particles.tables.rows.row_number(lost[0])
        reason = f"{path} is damaged, and the stack of row {row} no longer has the image that was kept"
        raise CannotUpdate(folder, reason, "Restore either")
    if count := np.count_nonzero(kept.checksums != found.checksums):
        runtime.warn(f"{path} was damaged. Images that were copied from their stacks again: {count:,}.")
    return kept


def adopted(folder: Path, reading: ReadOptions, box: int | None, normalize: bool) -> LiveState:
    """From the class files alone. It has no images and no sums yet; the first update makes them."""
    try:
        files = ResultFiles(folder)
        result = open_particles(files.data_path, replace(reading, passthrough=(), further_inputs=()))
        model = files.classes
        diameter_angstrom = files.diameter_angstrom
    except MfvdmError as error:
        raise CannotUpdate(folder, str(error).rstrip(".")) from error
    largest_box = max(LARGEST_BOX, box or 0)
    rows = result.tables.rows
    count = result.count
    width_angstrom = result.box * result.pixel_size_angstrom
    labels = (files.class_numbers(rows) - 1).astype(np.int32)
    if VERDICT_LABEL in model:
        kinds = [verdict if verdict in VERDICTS else "particle" for verdict in model.texts(VERDICT_LABEL)]
    else:  # an earlier release's
        margins = np.bincount(labels, rows.numbers(PARTICLE_SCORE_LABEL) - 0.5, len(model))
        kinds = ["particle" if margin >= 0 else "empty" for margin in margins]
    book = Assignment(
        labels,
        np.radians(rows.numbers("rlnAnglePsi")),
        result.origins_angstrom.astype(float) / width_angstrom,
        rows.flags(DOUBLE_LABEL) if DOUBLE_LABEL in rows else np.zeros(count, bool),
        np.array(kinds),
        np.zeros(len(model), np.int64),
        min((diameter_angstrom or width_angstrom) / 2 / width_angstrom, 0.5),
    )
    slots = np.full(count, -1, np.int32)
    checksums = np.full(count, UNCHECKED, np.int64)
    kept = KeptImages(min(result.box, largest_box), HALVES if normalize else SINGLES, slots, checksums)
    run_id = read_run_id(files.model_path) or new_run_id(result, labels)
    history = History(series_of(labels), run_id, [count], count, count, [])
    stacks, stack_numbers, _ = KnownStacks.none().recognised(result.images, folder)
    taken = TakenRows.of(result, stacks, stack_numbers, ORIGINS)  # The result's have replaced the input's.
    order = np.arange(count)
    lingering = np.zeros(len(model), np.int64)
    return LiveState(history, taken, order, order, kept, book, None, lingering, RemovedRows.none())
