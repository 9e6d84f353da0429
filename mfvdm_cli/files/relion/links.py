"""Links called .mrcs, for programs that do not understand RELION's `stack.mrc:mrcs`."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.stack_search import Found
from mfvdm_cli.files.relion.paths import Naming, as_stack

LINK_FOLDER = "mfvdm_stacks"


def linked_stacks(places: Sequence[Found], naming: Naming) -> list[Found]:
    """`places`, with a link in `naming.folder` for each stack that RELION would need `:mrcs` for."""
    return [
        place if as_stack(name := naming.name(place.path)) == name else _link(place.path, naming)
        for place in places
    ]


def _link(stack: Path, naming: Naming) -> Found:
    folder = naming.folder / LINK_FOLDER
    name = naming.name(stack)
    # Within a project the link is relative, so that it moves along.
    target = (
        name if naming.root is None or os.path.isabs(name) else os.path.relpath(naming.root / name, folder)
    )
    # The name follows from the target, so a link that an earlier selection uses never has to change.
    mark = hashlib.sha256(os.fsencode(target)).hexdigest()[:8]
    link = folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', stack.stem)[:200]}_{mark}.mrcs"
    folder.mkdir(parents=True, exist_ok=True)
    if not os.path.lexists(link):
        link.symlink_to(target)
    if not (link.exists() and link.samefile(stack)):
        raise MfvdmError(f"{link} does not lead to {stack}. Remove it, or choose another folder with -o.")
    return Found(link, None)
