"""The state from which `run --update` goes on, and the checks that it may.

The state is the one that the last update left, or one that is made from the files of a plain run. The checks
are listed in docs/live.md, under "Changed files and killed jobs".
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.identity import compute_run_id
from mfvdm_cli.files.live.kept_images import HALVES, SINGLES, UNCHECKED, KeptImages
from mfvdm_cli.files.live.known_stacks import KnownStacks
from mfvdm_cli.files.live.removed_rows import RemovedRows
from mfvdm_cli.files.live.state import STATE_NAME, CannotUpdate, History, LiveState, locate_image_cache
from mfvdm_cli.files.live.taken_rows import ORIGINS, Comparison, TakenRows
from mfvdm_cli.files.particles.images import choose_common_grid
from mfvdm_cli.files.particles.source import CRYOSPARC, Particles, ReadOptions, open_particles
from mfvdm_cli.files.relion.class2d import DOUBLE_LABEL, PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import VERDICT_LABEL, read_run_id
from mfvdm_cli.matching.junk import VERDICTS
from mfvdm_cli.preparation.options import FEWEST_IMAGES, LARGEST_BOX
from mfvdm_cli.report.page import name_class_numbering
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.store.record import INITIAL, RECORD_NAME, REFINED, RUN_STAGES
from mfvdm_cli.store.result_files import ResultFiles
from mfvdm_cli.store.result_folder import ResultFolder

# Grids count as the same within this relative tolerance. Calibrations of one camera differ by less.
_GRID_TOLERANCE = 5e-3


class IncompleteTable(CannotUpdate):
    """The table lacks its rows or its CTFs, as it may while it or a passthrough file is written again."""


class TooFewKnownRows(IncompleteTable):
    """The table lists too few of the rows that the folder has classified to show where the classes lie."""


def has_classes(folder: ResultFolder) -> bool:
    """Tell whether a run or an update in this folder has got as far as writing its classes."""
    if not all(name in folder.entries for name in RUN_STAGES):
        return False
    last_stage = folder.entries[RUN_STAGES[-1]]
    return bool(last_stage.digests)


def require_unedited(folder: ResultFolder) -> None:
    """Refuse an update if one of the two graphs is missing, or if the user has changed an output."""
    for stage_name in RUN_STAGES:
        entry = folder.entries[stage_name]
        if not entry.digests:
            raise CannotUpdate(folder.path, f"{RECORD_NAME} is missing or damaged", "Restore it")
        for name in entry.list_edited_files(folder.path):
            # A live folder can write its other files again. A plain run's first update has to read them.
            is_needed = name in (INITIAL, REFINED, STATE_NAME) or not folder.is_live
            remedy = "Restore it" if is_needed else "Move it away"
            raise CannotUpdate(folder.path, f"{name} was changed since", remedy)
    for name in INITIAL, REFINED:
        if not (folder.path / name).exists():
            raise CannotUpdate(folder.path, f"{name} is missing", "Restore it")


def require_consistent(folder: Path, found: Comparison, particles: Particles) -> None:
    """Refuse a table that does not go with the rows that the folder has classified.

    `found` compares the two. The table must list some of those rows, give them the same values, and have the
    same grid, which is the box and the pixel size.
    """
    table = particles.path
    if found.earlier.has_ctf and not found.now.has_ctf:
        if particles.kind == CRYOSPARC:
            remedy = "Name the file that has them with --passthrough, at every update"
        else:
            remedy = "Put them back"
        raise IncompleteTable(folder, f"{table} had CTF values, and has none now", remedy)

    staying_count = len(found.staying)
    if staying_count < FEWEST_IMAGES:
        how_many = staying_count or "none"
        reason = f"{table} lists {how_many} of the {len(found.earlier):,} images that it has classified"
        raise TooFewKnownRows(folder, reason, "Give the table that it was made from")

    change = found.changed_value()
    if change:
        remedy = "Restore the earlier values, or remove those rows"
        raise CannotUpdate(folder, f"in {table}, {change}", remedy)
    if not _has_grid(found.earlier, particles.box, particles.pixel_size_angstrom):
        reason, remedy = _explain_change_of_grid(found, particles)
        raise CannotUpdate(folder, reason, remedy)


def repair_cached_images(
    folder: Path, stored: KeptImages, particles: Particles, runtime: Runtime
) -> KeptImages:
    """Check the images that the folder has cached, and copy any damaged ones from their stacks again.

    `stored` is what the state says of the cache, and has the same rows as `particles`.
    """
    if not len(stored.rows):
        return stored
    path = locate_image_cache(folder)
    on_disk, suspects = stored.inspected(path)
    repaired = on_disk.copied(particles, suspects, path, runtime.map)

    expected_checksums = stored.checksums[suspects]
    is_lost = (expected_checksums != UNCHECKED) & (expected_checksums != repaired.checksums[suspects])
    if is_lost.any():
        row = particles.tables.rows.row_number(suspects[is_lost][0])
        reason = f"{path} is damaged, and the stack of row {row} no longer has the image that was kept"
        raise CannotUpdate(folder, reason, "Restore either")
    repaired_count = np.count_nonzero(repaired.checksums != on_disk.checksums)
    if repaired_count:
        runtime.warn(
            f"{path} was damaged. Images that were copied from their stacks again: {repaired_count:,}."
        )
    return repaired


def adopt_plain_run(folder: Path, reading: ReadOptions, box: int | None, *, normalize: bool) -> LiveState:
    """Make a live state from the class files that a plain run left in `folder`.

    The state has no cached images and no sums yet; the first update makes them. `box` and `normalize` are
    the run's options, which decide how large and how precise the cached images will be.
    """
    try:
        files = ResultFiles(folder)
        classified = open_particles(files.data_path, replace(reading, passthrough=(), further_inputs=()))
        classes = files.classes
        diameter_angstrom = files.diameter_angstrom
    except MfvdmError as error:
        raise CannotUpdate(folder, str(error).rstrip(".")) from error
    count = classified.count
    assignment = _read_assignment(files, classified, diameter_angstrom)

    largest_box = max(LARGEST_BOX, box or 0)
    empty_cache = KeptImages(
        box=min(classified.box, largest_box),
        mode=HALVES if normalize else SINGLES,
        slots=np.full(count, -1, np.int32),
        checksums=np.full(count, UNCHECKED, np.int64),
    )
    history = History(
        series=name_class_numbering(assignment.labels),
        run_id=read_run_id(files.model_path) or compute_run_id(classified, assignment.labels),
        row_counts=[count],
        learnt_rows=count,
        started_rows=count,
        notes=[],
    )
    stacks, stack_numbers, _ = KnownStacks.none().recognised(classified.images, folder)
    # The result's origins have replaced the input's, so the next table's origins cannot be checked.
    taken = TakenRows.of(classified, stacks, stack_numbers, ORIGINS)
    return LiveState(
        history=history,
        taken=taken,
        arrivals=np.arange(count),
        places=np.arange(count),
        kept=empty_cache,
        book=assignment,
        sums=None,
        lingering=np.zeros(len(classes), np.int64),
        removed=RemovedRows.none(),
    )


def _read_assignment(
    files: ResultFiles, classified: Particles, diameter_angstrom: float | None
) -> Assignment:
    """Read each particle's class and pose from a result. Lengths become fractions of the box's width."""
    rows = classified.tables.rows
    width_angstrom = classified.box * classified.pixel_size_angstrom
    labels = (files.read_class_numbers(rows) - 1).astype(np.int32)
    kinds = _read_class_kinds(files.classes, rows, labels)
    return Assignment(
        labels=labels,
        angles_rad=np.radians(rows.numbers("rlnAnglePsi")),
        origins=classified.origins_angstrom.astype(float) / width_angstrom,
        doubles=rows.flags(DOUBLE_LABEL) if DOUBLE_LABEL in rows else np.zeros(classified.count, bool),
        kinds=np.array(kinds),
        since=np.zeros(len(kinds), np.int64),
        radius=min((diameter_angstrom or width_angstrom) / 2 / width_angstrom, 0.5),
    )


def _read_class_kinds(classes: Table, rows: Table, labels: np.ndarray) -> list[str]:
    """Tell for each class whether it is one of molecules, as "particle", or else its kind of junk."""
    if VERDICT_LABEL in classes:
        # A verdict such as "blurred" is no kind of junk: it is given to a poor class of molecules.
        return [verdict if verdict in VERDICTS else "particle" for verdict in classes.texts(VERDICT_LABEL)]
    # An earlier release wrote no verdicts. A class is then junk if its members' mean score is below a half.
    margins = np.bincount(labels, rows.numbers(PARTICLE_SCORE_LABEL) - 0.5, len(classes))
    return ["particle" if margin >= 0 else "empty" for margin in margins]


def _has_grid(rows: TakenRows, box: int, pixel_size_angstrom: float) -> bool:
    return np.allclose((rows.box, rows.pixel_size_angstrom), (box, pixel_size_angstrom), rtol=_GRID_TOLERANCE)


def _explain_change_of_grid(found: Comparison, particles: Particles) -> tuple[str, str]:
    """Return the reason and the remedy for a table whose common grid is no longer that of the classes.

    Both depend on whether new rows, removed rows or the earlier rows themselves have changed the grid.
    """
    earlier = found.earlier
    reader = particles.images
    unit = " Å" if particles.pixel_size_known else ""
    grid = f"{earlier.box} px of {earlier.pixel_size_angstrom:g}{unit}"
    stack_boxes = np.array([stack.layout.rows for stack in reader.stacks])
    boxes = stack_boxes[reader.stack_numbers]
    pixel_sizes = found.now.values_of("pixel size").astype(float)

    # It is enough to try the first new row of each box and pixel size.
    new_rows = found.new
    new_grids = np.column_stack([boxes, pixel_sizes])[new_rows]
    _, first_of_each = np.unique(new_grids, axis=0, return_index=True)
    for row in new_rows[np.sort(first_of_each)]:
        both_boxes = np.array([earlier.box, boxes[row]])
        both_pixel_sizes = np.array([earlier.pixel_size_angstrom, pixel_sizes[row]])
        if not _has_grid(earlier, *choose_common_grid(both_boxes, both_pixel_sizes)):
            reason = (
                f"its classes have {grid}, but the new row {row + 1} ({found.now.image_name(row)}) of "
                f"{particles.path} has {boxes[row]} px of {pixel_sizes[row]:g}{unit}"
            )
            return reason, f"Extract the new rows again with {grid}, or leave them out"

    old_rows = found.places[found.staying]
    box, pixel_size = choose_common_grid(boxes[old_rows], pixel_sizes[old_rows])
    reason = (
        f"its classes have {grid}, but its rows in {particles.path} have {box} px of {pixel_size:g}{unit} now"
    )
    if len(old_rows) < len(earlier):
        return reason, f"Put back some of the removed rows that had {grid}"
    return reason, "Restore their stacks"
