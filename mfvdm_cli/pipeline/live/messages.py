"""What the log says before and after an update."""

from collections.abc import Iterator

import numpy as np

from mfvdm_cli.files.live.state import LiveState
from mfvdm_cli.files.live.taken_rows import Comparison
from mfvdm_cli.pipeline.live.arrival_order import MOST_LINGERING
from mfvdm_cli.pipeline.live.step import UpdateStep


def task_lines(before: LiveState, found: Comparison, step: UpdateStep) -> Iterator[str]:
    """Say how the table has changed, and whether earlier rows may change class."""
    new = len(found.new)
    removed = len(found.earlier) - len(found.staying)
    if removed:
        additions = f", and adding {new:,}" if new else ""
        yield f"Removing {removed:,} of {len(found.earlier):,} rows{additions}"
    elif new and step.learns_afresh:
        yield f"The table has grown from {len(found.earlier):,} to {step.particles.count:,} rows"
    elif new:
        yield f"Adding {new:,} rows to {len(found.earlier):,}"
    elif before.sums is None:
        yield "Keeping what later updates need"
    else:
        yield "Writing the results for this table"
    if step.needs_training:
        how = "afresh" if step.learns_afresh else "again"
        yield f"Learning the templates {how}. Classes keep their numbers, but earlier rows may change class."


def outcome_lines(step: UpdateStep, after: LiveState) -> Iterator[str]:
    """Say what the update has done to the earlier rows and to the classes."""
    if step.needs_training:
        had_class = step.book.labels >= 0
        changed = np.count_nonzero(step.book.labels[had_class] != after.book.labels[had_class])
        yield f"Earlier rows that changed class: {changed:,} of {step.classified_count:,}"
    is_new = ~after.book.goes_on_from(step.state.book) & (after.book.counts > 0)
    if is_new.any():
        yield f"New classes: {', '.join(map(str, np.flatnonzero(is_new) + 1))}"
    if lingering := after.lingering.sum():
        yield (
            f"Removed rows that are still in the averages: {lingering:,}, and at most "
            f"{MOST_LINGERING:.0%} of any class"
        )
