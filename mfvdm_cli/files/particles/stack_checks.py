"""Opening the stacks that a particle table names, and checking the table against their headers."""

import re
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.particles.images import Stack, choose_common_grid, open_stack
from mfvdm_cli.files.particles.stack_search import NO_INDEX, ImageNames, StackLocation
from mfvdm_cli.files.particles.tables import ParticleTables

# RELION cannot open a path that holds any of these.
_UNFIT_FOR_RELION = re.compile(r"[#%]|  ")


def open_stacks(
    locations: list[StackLocation], names: ImageNames, rows: Table, warnings: list[str]
) -> tuple[Stack, ...]:
    """Read the header of every stack. An error names the first row of the table that uses the faulty one."""
    unfit = [location.path for location in locations if _UNFIT_FOR_RELION.search(str(location.path))]
    if unfit:
        warnings.append(f"RELION cannot open a path with #, % or two spaces in a row, such as {unfit[0]}.")
    stacks = []
    for location, row in zip(locations, names.first_rows, strict=True):
        try:
            stacks.append(open_stack(location.path))
        except MfvdmError as error:
            raise MfvdmError(f"{rows.place(row)}: {error}") from error
    return tuple(stacks)


def check_images(
    tables: ParticleTables, names: ImageNames, stacks: tuple[Stack, ...], warnings: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Check that each row's stack has its image, at the size that the tables state.

    Return each particle's (n,) index in its stack, counted from 0, and its (n,) box.
    """
    stack_lengths = np.array([stack.layout.sections for stack in stacks])[names.stack_numbers]
    boxes = np.array([stack.layout.rows for stack in stacks])[names.stack_numbers]

    def describe_stack(is_bad: np.ndarray) -> str:
        row = is_bad.argmax()
        path = stacks[names.stack_numbers[row]].path
        return f"but {path} holds {stack_lengths[row]:,} images of {boxes[row]} px"

    lacks_index = (names.indices == NO_INDEX) & (stack_lengths > 1)
    fix = "Write it like 1@stack.mrcs. Subvolumes from tomography cannot be used."
    tables.rows.refuse(lacks_index, "rlnImageName", f"with no index, {describe_stack(lacks_index)}. {fix}")

    is_beyond_end = names.indices > stack_lengths
    fix = "Use the stack that the table was made for."
    tables.rows.refuse(is_beyond_end, "rlnImageName", f"{describe_stack(is_beyond_end)}. {fix}")

    if "rlnImageSize" in tables:
        has_other_box = tables.numbers("rlnImageSize") != boxes
        fix = "Correct it and the pixel size, or the stack."
        tables.refuse(has_other_box, "rlnImageSize", f"{describe_stack(has_other_box)}. {fix}")

    # A name without an index means the only image of its file.
    indices = np.maximum(names.indices - 1, 0)
    sorted_images = np.sort((names.stack_numbers << 32) + indices)
    repeats = np.count_nonzero(np.diff(sorted_images) == 0)
    if repeats:
        warnings.append(
            f"{repeats:,} rows name an image that an earlier row names; they are treated as copies."
        )
    return indices, boxes


def choose_grid(
    path: Path, boxes: np.ndarray, sizes_angstrom: np.ndarray | None, warnings: list[str]
) -> tuple[int, float]:
    """Choose the set's box and pixel size in Å from the particles' (n,) own, or refuse if there is none.

    If the pixel sizes are unknown (None), all boxes must be equal, and the pixel size is given as 1.
    """
    boxes_differ = boxes.min() != boxes.max()
    if sizes_angstrom is None:
        if boxes_differ:
            raise MfvdmError(
                f"{path} names stacks of {boxes.min()} and {boxes.max()} px but no pixel size to relate "
                "them. Add rlnImagePixelSize, or give --pixel-size if they share one."
            )
        return int(boxes[0]), 1.0
    box, pixel_size = choose_common_grid(boxes, sizes_angstrom)
    finest = sizes_angstrom.min()
    coarsest = sizes_angstrom.max()
    if box < MIN_BOX:
        raise MfvdmError(
            f"{path} has pixel sizes from {finest:g} to {coarsest:g} Å, which leave its images only "
            f"{box} px in common. Correct rlnImagePixelSize, or classify the groups apart."
        )
    if boxes_differ or coarsest > 1.0001 * finest:
        warnings.append(f"Boxes or pixel sizes differ; all are resampled to {box} px of {pixel_size:g} Å.")
    return box, pixel_size
