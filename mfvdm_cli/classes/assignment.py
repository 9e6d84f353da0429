"""Which class each image is in, and how it lies on the class's average."""

from dataclasses import dataclass, replace

import numpy as np

from mfvdm_cli.matching.junk import SHAPELESS


@dataclass(frozen=True)
class Assignment:
    """K classes, and a class and pose for each of n images. It is never changed in place.

    An image is laid on its average by a shift by its origin, and then a turn.
    """

    labels: np.ndarray  # (n,) int32; -1 for an image that has none yet
    angles_rad: np.ndarray  # (n,)
    origins: np.ndarray  # (n, 2) in widths of the box, so that they hold at any binning
    doubles: np.ndarray  # (n,) bool: a better pick holds the same molecule
    kinds: np.ndarray  # (K,) str: "particle", or the kind of junk
    since: np.ndarray  # (K,) how many rows had come before the class began; 0 for those of the first run
    radius: float  # of the particle, in widths of the box

    @classmethod
    def new(
        cls, labels: np.ndarray, angles_rad: np.ndarray, origins: np.ndarray, kinds: list[str], radius: float
    ) -> "Assignment":
        doubles = np.zeros(len(labels), bool)
        since = np.zeros(len(kinds), np.int64)
        return cls(labels.astype(np.int32), angles_rad, origins, doubles, np.array(kinds), since, radius)

    @property
    def counts(self) -> np.ndarray:
        """(K,) members of each class."""
        return np.bincount(self.labels[self.labels >= 0], minlength=len(self.kinds))

    @property
    def is_view(self) -> np.ndarray:
        """(K,) bool: the classes of molecules."""
        return self.kinds == "particle"

    @property
    def is_aligned(self) -> np.ndarray:
        """(K,) bool. Shapeless junk stays as picked: aligned, its noise would make a phantom molecule."""
        return ~np.isin(self.kinds, SHAPELESS)

    def __getitem__(self, rows: np.ndarray) -> "Assignment":
        return replace(self, **{name: getattr(self, name)[rows] for name in _BY_IMAGE})

    def with_rows(self, rows: np.ndarray, part: "Assignment") -> "Assignment":
        """With the classes of `part`, and its images in these rows."""
        arrays = {name: getattr(self, name).copy() for name in _BY_IMAGE}
        for name, array in arrays.items():
            array[rows] = getattr(part, name)
        return replace(part, **arrays)

    def grown(self, count: int) -> "Assignment":
        """With room for `count` images."""
        more = count - len(self.labels)
        return replace(
            self,
            labels=np.pad(self.labels, (0, more), constant_values=-1),
            angles_rad=np.pad(self.angles_rad, (0, more)),
            origins=np.pad(self.origins, ((0, more), (0, 0))),
            doubles=np.pad(self.doubles, (0, more)),
        )

    def goes_on_from(self, earlier: "Assignment") -> np.ndarray:
        """(K,) bool: the classes that have neither been opened nor begun again since `earlier`."""
        return self.since == np.pad(
            earlier.since, (0, len(self.since) - len(earlier.since)), constant_values=-1
        )

    def with_classes(self, kinds: list[str], since: int) -> "Assignment":
        return replace(
            self,
            kinds=np.array([*self.kinds, *kinds]),
            since=np.append(self.since, np.full(len(kinds), since)),
        )


_BY_IMAGE = "labels", "angles_rad", "origins", "doubles"
MAX_CLASSES = 1000
