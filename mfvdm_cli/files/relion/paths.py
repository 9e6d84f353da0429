"""Naming files inside a STAR file so that RELION and mfvdm both find them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfvdm_cli.files.formats.table import Table, as_text
from mfvdm_cli.files.particles.stack_search import NO_INDEX, Found, split_image_names

_PROJECT_MARK = "default_pipeline.star"


@dataclass(frozen=True)
class Naming:
    """RELION opens relative names from the project's root; mfvdm tries the STAR file's parents in turn."""

    folder: Path  # where the STAR file will be, with links resolved
    root: Path | None  # `folder` or one of its parents; None outside any project

    def name(self, path: Path) -> str:
        """Relative to the root for a file within it, otherwise absolute."""
        for spelled in (path.absolute(), path.parent.resolve() / path.name):
            if self.root is not None and spelled.is_relative_to(self.root):
                relative = str(spelled.relative_to(self.root))
                if self._is_unambiguous(relative):
                    return relative
        return str(path.absolute())

    def stack_name(self, written: str, place: Found) -> str:
        """The name as it was `written` if that still leads to the stack, else a new one."""
        from_root = place.base is not None and place.base.resolve() == self.root
        if from_root and self._is_unambiguous(written):
            return written
        return self.name(place.path)

    def _is_unambiguous(self, relative: str) -> bool:
        folders = [self.folder, *self.folder.parents]
        nearer = folders[: folders.index(self.root)] if self.root in folders else []
        return not any(os.path.isfile(folder / relative.removesuffix(":mrcs")) for folder in nearer)


def naming_for(folder: Path, places: Sequence[Found]) -> Naming:
    """The root is the RELION project around `folder`, or else the input's own root if `folder` is in it."""
    folder = Path(folder).resolve()
    around = [folder, *folder.parents]
    marked = [parent for parent in around if os.path.isfile(parent / _PROJECT_MARK)]
    # RELION copies the mark into every job's folder too.
    projects = [parent for parent in marked if not os.path.isfile(parent / "job_pipeline.star")]
    bases = {base.resolve() for base in {place.base for place in places} if base is not None}
    roots = projects or [base for base in bases if len(bases) == 1 and base in around]
    return Naming(folder, roots[0] if roots else None)


def image_names(numbers: np.ndarray, stack_name: str) -> np.ndarray:
    """(n,) `index@stack` for images counted from 1."""
    return np.strings.zfill(as_text(numbers), 6) + as_text("@" + as_stack(stack_name))


def renamed_images(rows: Table, places: Sequence[Found], naming: Naming) -> np.ndarray:
    """(n,) the image names for a file in `naming.folder`. If none needs a change, they keep their text."""
    names = split_image_names(rows)
    paths = [naming.stack_name(name, place) for name, place in zip(names.stacks, places, strict=True)]
    stacks = [as_stack(path) for path in paths]
    if stacks == names.stacks:
        return rows["rlnImageName"]
    numbers = np.strings.zfill(as_text(names.indices), 6)
    renamed = numbers + as_text([f"@{stack}" for stack in stacks])[names.stack_numbers]
    if (lone := names.indices == NO_INDEX).any():
        renamed = np.where(lone, as_text(paths)[names.stack_numbers], renamed)
    return renamed


def as_stack(name: str) -> str:
    """RELION takes the format from the text after the last colon, or else from the extension."""
    plain = name.removesuffix(":mrcs").removesuffix(":mrc")
    return plain if plain.endswith(".mrcs") and ":" not in plain else f"{plain}:mrcs"
