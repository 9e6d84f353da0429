"""Naming files inside a STAR file so that RELION and mfvdm both find them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.table import Table, convert_to_text
from mfvdm_cli.files.particles.stack_search import NO_INDEX, StackLocation, split_image_names

# A folder that holds this file is a RELION project.
_PROJECT_MARK = "default_pipeline.star"


@dataclass(frozen=True)
class Naming:
    """The rule by which the STAR files in one folder name other files.

    RELION opens a relative name from the project's root, whereas mfvdm tries the STAR file's folder and each
    of its parents in turn. A relative name is used only if both arrive at the same file.
    """

    folder: Path  # Where the STAR file will be, with links resolved.
    root: Path | None  # This is `folder` or one of its parents, or None outside any project.

    def name(self, path: Path) -> str:
        """Name a file relative to the root if it lies within that, and otherwise by its absolute path."""
        for spelled in (path.absolute(), path.parent.resolve() / path.name):
            if self.root is not None and spelled.is_relative_to(self.root):
                relative = str(spelled.relative_to(self.root))
                if self._is_unambiguous(relative):
                    return relative
        return str(path.absolute())

    def stack_name(self, written: str, location: StackLocation) -> str:
        """Return a stack's name as the input has it `written` if that still leads to it, or a new name."""
        starts_from_root = location.base is not None and location.base.resolve() == self.root
        if starts_from_root and self._is_unambiguous(written):
            return written
        return self.name(location.path)

    def _is_unambiguous(self, relative: str) -> bool:
        """Tell whether mfvdm's search would reach the root without meeting another file of this name."""
        folders = [self.folder, *self.folder.parents]
        below_root = folders[: folders.index(self.root)] if self.root in folders else []
        return not any(os.path.isfile(folder / relative.removesuffix(":mrcs")) for folder in below_root)


def choose_naming(folder: Path, locations: Sequence[StackLocation]) -> Naming:
    """Choose how the STAR files in `folder` will name the stacks at these `locations`.

    The root is the RELION project around `folder`. Without one, it is the folder that the input's names start
    from, provided that there is only one such and that `folder` lies within it.
    """
    folder = Path(folder).resolve()
    enclosing = [folder, *folder.parents]
    for parent in enclosing:
        # RELION copies the project's mark into every job's folder too, where job_pipeline.star lies beside
        # it.
        if os.path.isfile(parent / _PROJECT_MARK) and not os.path.isfile(parent / "job_pipeline.star"):
            return Naming(folder, parent)
    bases = {location.base for location in locations}
    resolved_bases = {base.resolve() for base in bases if base is not None}
    if len(resolved_bases) == 1:
        base = resolved_bases.pop()
        if base in enclosing:
            return Naming(folder, base)
    return Naming(folder, None)


def make_image_names(numbers: np.ndarray, stack_name: str) -> np.ndarray:
    """Make the (n,) names `index@stack` of the images with these numbers, which count from 1."""
    return np.strings.zfill(convert_to_text(numbers), 6) + convert_to_text("@" + mark_as_stack(stack_name))


def rename_images(rows: Table, locations: Sequence[StackLocation], naming: Naming) -> np.ndarray:
    """Return the rows' (n,) image names for a STAR file in `naming.folder`.

    If no stack needs a new name, the names keep their exact text.
    """
    names = split_image_names(rows)
    paths = [
        naming.stack_name(name, location) for name, location in zip(names.stacks, locations, strict=True)
    ]
    stacks = [mark_as_stack(path) for path in paths]
    if stacks == names.stacks:
        return rows["rlnImageName"]
    numbers = np.strings.zfill(convert_to_text(names.indices), 6)
    renamed = numbers + convert_to_text([f"@{stack}" for stack in stacks])[names.stack_numbers]
    has_no_index = names.indices == NO_INDEX
    if has_no_index.any():
        renamed = np.where(has_no_index, convert_to_text(paths)[names.stack_numbers], renamed)
    return renamed


def mark_as_stack(name: str) -> str:
    """Append `:mrcs` to a file's name, unless RELION would take the file for a stack anyway.

    RELION takes the format from the text after the last colon, or else from the extension.
    """
    plain = name.removesuffix(":mrcs").removesuffix(":mrc")
    return plain if plain.endswith(".mrcs") and ":" not in plain else f"{plain}:mrcs"
