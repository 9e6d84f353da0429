"""The record of which class each image is in, and of how it lies on that class's average."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.matching.junk import SHAPELESS

MAX_CLASSES = 1000

# These fields of an `Assignment` have one entry for each image.
_IMAGE_FIELDS = "labels", "angles_rad", "origins", "doubles"


@dataclass(frozen=True)
class Assignment:
    """K classes, and a class and a pose for each of n images. It is never changed in place.

    To lay an image on its class's average, shift it by its origin and then rotate it by its angle.
    """

    labels: np.ndarray  # (n,) int32. The class of each image, or -1 if it has none yet.
    angles_rad: np.ndarray  # (n,)
    origins: np.ndarray  # (n, 2) They are in widths of the box, so that they hold at any binning.
    doubles: np.ndarray  # (n,) bool. The pick is a duplicate: a better one holds the same molecule.
    kinds: np.ndarray  # (K,) str. What each class was made for: "particle", or a kind of junk.
    since: np.ndarray  # (K,) The number of rows that had arrived when the class began; 0 in a first run.
    radius: float  # The particle's radius, in widths of the box.

    @classmethod
    def new(
        cls, labels: np.ndarray, angles_rad: np.ndarray, origins: np.ndarray, kinds: list[str], radius: float
    ) -> "Assignment":
        """Make the assignment of a first run, in which no pick is marked as a duplicate yet."""
        doubles = np.zeros(len(labels), bool)
        since = np.zeros(len(kinds), np.int64)
        return cls(labels.astype(np.int32), angles_rad, origins, doubles, np.array(kinds), since, radius)

    @property
    def counts(self) -> np.ndarray:
        """The (K,) number of members of each class."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.kinds))

    @property
    def is_view(self) -> np.ndarray:
        """A (K,) mask of the classes that were made for molecules, and not for junk."""
        return self.kinds == "particle"

    @property
    def is_aligned(self) -> np.ndarray:
        """A (K,) mask of the classes whose members are aligned.

        Shapeless junk stays as it was picked: aligned, its noise would add up to a phantom of the molecule.
        """
        return ~np.isin(self.kinds, SHAPELESS)

    def __getitem__(self, rows: np.ndarray) -> "Assignment":
        """Return the assignment of some of the images, with all the classes."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _IMAGE_FIELDS})

    def with_rows(self, rows: np.ndarray, part: "Assignment") -> "Assignment":
        """Return a copy in which the images of `part` replace these rows.

        The classes and the radius are also taken from `part`.
        """
        arrays = {}
        for name in _IMAGE_FIELDS:
            arrays[name] = getattr(self, name).copy()
            arrays[name][rows] = getattr(part, name)
        return replace(part, **arrays)

    def grown(self, count: int) -> "Assignment":
        """Return a copy that is extended to `count` images. The added images have no class yet."""
        added = count - len(self.labels)
        return replace(
            self,
            labels=np.pad(self.labels, (0, added), constant_values=-1),
            angles_rad=np.pad(self.angles_rad, (0, added)),
            origins=np.pad(self.origins, ((0, added), (0, 0))),
            doubles=np.pad(self.doubles, (0, added)),
        )

    def goes_on_from(self, earlier: "Assignment") -> np.ndarray:
        """Mark the (K,) classes that `earlier` already had, and that have not been restarted since."""
        opened_count = len(self.since) - len(earlier.since)
        earlier_since = np.pad(earlier.since, (0, opened_count), constant_values=-1)
        return self.since == earlier_since

    def with_classes(self, kinds: list[str], since: int) -> "Assignment":
        """Return a copy with further classes of these kinds, which begin after `since` rows have arrived."""
        return replace(
            self,
            kinds=np.array([*self.kinds, *kinds]),
            since=np.append(self.since, np.full(len(kinds), since)),
        )
