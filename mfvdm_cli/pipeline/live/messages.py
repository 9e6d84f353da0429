"""What the log says before and after an update."""

from collections.abc import Iterator

import numpy as np

from mfvdm_cli.files.live.state import LiveState
from mfvdm_cli.files.live.taken_rows import Comparison
from mfvdm_cli.pipeline.live.arrival_order import MAX_LINGERING_SHARE
from mfvdm_cli.pipeline.live.step import UpdateStep


def describe_task(before: LiveState, comparison: Comparison, step: UpdateStep) -> Iterator[str]:
    """Yield the lines that say how the table has changed, and whether earlier rows may change class."""
    earlier_count = len(comparison.earlier)
    new_count = len(comparison.new)
    removed_count = earlier_count - len(comparison.staying)
    if removed_count:
        additions = f", and adding {new_count:,}" if new_count else ""
        yield f"Removing {removed_count:,} of {earlier_count:,} rows{additions}"
    elif new_count and step.relearns_from_scratch:
        yield f"The table has grown from {earlier_count:,} to {step.particles.count:,} rows"
    elif new_count:
        yield f"Adding {new_count:,} rows to {earlier_count:,}"
    elif before.sums is None:
        yield "Saving the images and class sums that later updates will need"
    else:
        yield "No row was added or removed. Writing the results again for the table as it is now."
    if step.relearns:
        how = "from scratch" if step.relearns_from_scratch else "again"
        yield f"Learning the templates {how}. Classes keep their numbers, but earlier rows may change class."


def describe_outcome(step: UpdateStep, after: LiveState) -> Iterator[str]:
    """Yield the lines that say what the update has done to the earlier rows and to the classes."""
    if step.relearns:
        had_class = step.assignment.labels >= 0
        changed_count = np.count_nonzero(step.assignment.labels[had_class] != after.book.labels[had_class])
        yield f"Earlier rows that changed class: {changed_count:,} of {step.classified_count:,}"

    is_new_class = ~after.book.goes_on_from(step.state.book) & (after.book.counts > 0)
    if is_new_class.any():
        numbers = np.flatnonzero(is_new_class) + 1
        yield f"New classes: {', '.join(map(str, numbers))}"

    lingering_count = after.lingering.sum()
    if lingering_count:
        yield (
            f"Removed rows that are still in the averages: {lingering_count:,}, which make up at most "
            f"{MAX_LINGERING_SHARE:.0%} of any class"
        )
