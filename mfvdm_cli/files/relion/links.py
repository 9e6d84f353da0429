"""Making links that end in .mrcs, for programs that do not understand RELION's `stack.mrc:mrcs`."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from mfvdm_cli.errors import MfvdmError
from mfvdm_cli.files.particles.stack_search import StackLocation
from mfvdm_cli.files.relion.paths import Naming, mark_as_stack

# The folder, beside the STAR file, that holds the links.
LINK_FOLDER = "mfvdm_stacks"


def link_stacks(locations: Sequence[StackLocation], naming: Naming) -> list[StackLocation]:
    """Make a link for each stack whose name would need `:mrcs`. Return the locations with those in place."""
    linked = []
    for location in locations:
        name = naming.name(location.path)
        needs_link = mark_as_stack(name) != name
        linked.append(_make_link(location.path, naming) if needs_link else location)
    return linked


def _make_link(stack: Path, naming: Naming) -> StackLocation:
    folder = naming.folder / LINK_FOLDER
    name = naming.name(stack)
    if naming.root is None or os.path.isabs(name):
        target = name
    else:
        # Within a project the link is relative, so that it still works when the project is moved.
        target = os.path.relpath(naming.root / name, folder)
    # The link's name follows from its target, so a link that an earlier selection uses never has to change.
    digest = hashlib.sha256(os.fsencode(target)).hexdigest()[:8]
    safe_stem = re.sub(r"[^A-Za-z0-9_-]", "_", stack.stem)[:200]
    link = folder / f"{safe_stem}_{digest}.mrcs"
    folder.mkdir(parents=True, exist_ok=True)
    if not os.path.lexists(link):
        link.symlink_to(target)
    if not (link.exists() and link.samefile(stack)):
        raise MfvdmError(f"{link} does not lead to {stack}. Remove it, or choose another folder with -o.")
    return StackLocation(link, None)
