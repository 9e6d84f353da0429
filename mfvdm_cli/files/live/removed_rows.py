"""What a folder remembers of rows that its table has lost, so that they can return to their classes."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.files.live.taken_rows import INDEX_BITS, pair_equal_keys


@dataclass(frozen=True)
class RemovedRows:
    """The r rows that have left the table, with the classes and poses that they had in the `Assignment`."""

    images: np.ndarray  # (r,) int64 keys, as `TakenRows.images` gives them.
    labels: np.ndarray  # (r,) the classes, counted from 0.
    angles_rad: np.ndarray  # (r,)
    origins: np.ndarray  # (r, 2) in widths of the box.

    @classmethod
    def none(cls) -> "RemovedRows":
        """Make the record of a folder that has lost no rows."""
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0), np.zeros((0, 2)))

    def __getitem__(self, rows: np.ndarray) -> "RemovedRows":
        return RemovedRows(self.images[rows], self.labels[rows], self.angles_rad[rows], self.origins[rows])

    def with_more(self, images: np.ndarray, assignment: Assignment) -> "RemovedRows":
        """Add further removed rows, given the keys of their `images` and the `assignment` of just those."""
        return RemovedRows(
            np.concatenate([self.images, images]),
            np.concatenate([self.labels, assignment.labels]),
            np.concatenate([self.angles_rad, assignment.angles_rad]),
            np.concatenate([self.origins, assignment.origins]),
        )

    def without_stacks(self, stack_numbers: np.ndarray) -> "RemovedRows":
        """Forget the rows whose images are in these stacks."""
        return self[~np.isin(self.images >> INDEX_BITS, stack_numbers)]

    def returned(self, assignment: Assignment, new_images: np.ndarray) -> tuple[Assignment, "RemovedRows"]:
        """Append the rows with the keys `new_images` to an assignment, and restore those that were removed.

        A row that returns gets its class and pose back, and the other new rows have no class yet. Return the
        longer assignment, and the rows that are still removed.
        """
        position_among_new = pair_equal_keys(self.images, new_images)
        is_returning = position_among_new >= 0
        returning = self[is_returning]
        earlier_count = len(assignment.labels)
        rows = earlier_count + position_among_new[is_returning]
        assignment = assignment.grown(earlier_count + len(new_images))
        restored = replace(
            assignment[rows],
            labels=returning.labels,
            angles_rad=returning.angles_rad,
            origins=returning.origins,
        )
        return assignment.with_rows(rows, restored), self[~is_returning]
