"""What a folder remembers of rows that its table has lost, so that they can return to their classes."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.classes.assignment import Assignment
from mfvdm_cli.files.live.taken_rows import paired


@dataclass(frozen=True)
class RemovedRows:
    """r rows, with the classes and poses that they had in the `Assignment`."""

    images: np.ndarray  # (r,) as `TakenRows.images`
    labels: np.ndarray  # (r,)
    angles_rad: np.ndarray  # (r,)
    origins: np.ndarray  # (r, 2)

    @classmethod
    def none(cls) -> "RemovedRows":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0), np.zeros((0, 2)))

    def __getitem__(self, rows: np.ndarray) -> "RemovedRows":
        return RemovedRows(*(values[rows] for values in vars(self).values()))

    def with_more(self, images: np.ndarray, book: Assignment) -> "RemovedRows":
        more = images, book.labels, book.angles_rad, book.origins
        return RemovedRows(*map(np.concatenate, zip(vars(self).values(), more, strict=True)))

    def without_stacks(self, numbers: np.ndarray) -> "RemovedRows":
        return self[~np.isin(self.images >> 32, numbers)]

    def returned(self, book: Assignment, new_images: np.ndarray) -> tuple[Assignment, "RemovedRows"]:
        """The book with the new rows after its own, in any classes that they had; and the rows still out."""
        places = paired(self.images, new_images)
        count = len(book.labels)
        back = self[places >= 0]
        rows = count + places[places >= 0]
        book = book.grown(count + len(new_images))
        part = replace(book[rows], labels=back.labels, angles_rad=back.angles_rad, origins=back.origins)
        return book.with_rows(rows, part), self[places < 0]
