"""What matching knows of each image: a few weighted poses that stand for its whole posterior."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mfvdm_cli.kernels.compiled import kernel
from mfvdm_cli.parallel import Mapper, by_rows, for_blocks, serial_map

PARTICLE, EMPTY, CLUTTER = range(3)  # what a pick can hold; PARTICLE is anything that has a template
POSES = 10  # kept for each image; sampling so few adds about a tenth to the noise of a template
SAME_CENTRE_PX = 1.5  # poses with origins this close agree on where the particle is
_SEED_KINDS = np.array([0.8, 0.1, 0.1], np.float32)  # no kind may start without members


@dataclass(frozen=True)
class Matches:
    """T poses of each of n images, heaviest first."""

    templates: np.ndarray  # (n, T) int
    mirrored: np.ndarray  # (n, T) bool
    angles_rad: np.ndarray  # (n, T) lays the template on the centred image
    pose_origins_px: np.ndarray  # (n, T, 2) at which each pose was weighed
    contrasts: np.ndarray  # (n, T)
    weights: np.ndarray  # (n, T) probabilities, given that the image is a particle
    origins_px: np.ndarray  # (n, 2) the best single centre
    kinds: np.ndarray  # (n, 3) probabilities of PARTICLE, EMPTY and CLUTTER
    evidence: np.ndarray  # (n,) log likelihood ratio of the whole model against pure noise
    log_ratios: np.ndarray  # (n,) log likelihood ratio of a particle against the likelier kind of junk

    def _arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def __len__(self) -> int:
        return len(self.templates)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        return type(self)(*(array[rows] for array in self._arrays()))

    def map_rows(self, function: Callable[[Self], np.ndarray], mapper: Mapper) -> np.ndarray:
        """(n, ...) a quick function that treats each image alone."""
        return by_rows(mapper, lambda rows: function(self[rows]), len(self))

    def copy(self, mapper: Mapper = serial_map) -> "Matches":
        return MatchesBuilder(self, mapper).build()

    def with_rows(self, rows: np.ndarray, other: "Matches", mapper: Mapper = serial_map) -> "Matches":
        builder = MatchesBuilder(self, mapper)
        for_blocks(mapper, lambda some: builder.put(rows[some], other[some]), len(rows))
        return builder.build()

    def assign(self, rows: slice | np.ndarray, other: Self) -> None:
        """In place, and so only for whoever has made these arrays."""
        for array, values in zip(self._arrays(), other._arrays(), strict=True):
            array[rows] = values

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(part._arrays() for part in parts), strict=True)))

    @classmethod
    def certain(
        cls, templates: np.ndarray, mirrored: np.ndarray, angles_rad: np.ndarray, origins_px: np.ndarray
    ) -> Self:
        """One pose for each image, from (n,) arrays and (n, 2) origins, with nothing yet in evidence."""
        n = len(templates)

        def repeated(values: np.ndarray, dtype: type) -> np.ndarray:
            return np.repeat(values[:, None].astype(dtype), POSES, axis=1)

        return cls(
            repeated(templates, np.int16),
            repeated(mirrored, bool),
            repeated(angles_rad, np.float32),
            repeated(origins_px, np.float32),
            np.ones((n, POSES), np.float32),
            np.tile(np.eye(1, POSES, dtype=np.float32), (n, 1)),
            origins_px.astype(np.float32),
            np.tile(_SEED_KINDS, (n, 1)),
            np.zeros(n, np.float32),
            np.zeros(n, np.float32),
        )

    @classmethod
    def unknown(cls, origins_px: np.ndarray) -> Self:
        """For images that have (n, 2) origins and no pose yet: they vote for no template. Read-only."""
        zero = np.zeros(1)
        origins_px = origins_px.astype(np.float32)
        one = replace(cls.certain(zero, zero, zero, np.zeros((1, 2))), kinds=np.zeros((1, 3), np.float32))
        alike = cls(*(np.broadcast_to(array, (len(origins_px), *array.shape[1:])) for array in one._arrays()))
        places_px = np.broadcast_to(origins_px[:, None], alike.pose_origins_px.shape)
        return replace(alike, pose_origins_px=places_px, origins_px=origins_px)

    @property
    def votes(self) -> np.ndarray:
        """(n, T) the weight of each pose in its template's average."""
        return self.weights * self.kinds[:, PARTICLE, None]

    @property
    def centred_weights(self) -> np.ndarray:
        """(n, T) the weights given `origins_px`: poses that put the particle elsewhere get none."""
        return keep_agreeing_weights(self.weights, self.pose_origins_px)

    @property
    def typical_log_ratio(self) -> float:
        return typical_log_ratio(self.log_ratios, self.kinds[:, PARTICLE])

    def rescale(self, factor: float) -> Self:
        """For a box of `factor` times as many pixels."""
        if (scale := np.float32(factor)) == 1:
            return self
        return replace(self, pose_origins_px=self.pose_origins_px * scale, origins_px=self.origins_px * scale)

    def members(self, count: int) -> np.ndarray:
        """(count,) the summed votes of each template."""
        return np.bincount(self.templates.ravel(), self.votes.ravel(), count)


class MatchesBuilder:
    """A copy of some matches, whose rows are replaced batch by batch before anything reads them."""

    def __init__(self, start: Matches, mapper: Mapper = serial_map) -> None:
        self._arrays = [np.empty(array.shape, array.dtype) for array in start._arrays()]
        for_blocks(mapper, lambda rows: self.put(rows, start[rows]), len(start))

    def put(self, rows: slice | np.ndarray, matches: Matches) -> None:
        """Replace these rows. Several threads may do so at once, each with rows of its own."""
        for array, values in zip(self._arrays, matches._arrays(), strict=True):
            array[rows] = values

    def build(self) -> Matches:
        """Hand over the arrays without copying them. The builder cannot be used afterwards."""
        matches = Matches(*self._arrays)
        del self._arrays
        return matches


def typical_log_ratio(log_ratios: np.ndarray, particle_chances: np.ndarray) -> float:
    """The scale for gains in evidence, most of which any blob of the right size would earn."""
    return max(float(np.average(log_ratios, weights=particle_chances + 1e-9)), 1.0)


def keep_agreeing_weights(weights: np.ndarray, origins_px: np.ndarray) -> np.ndarray:
    """(n, T) weights renormalised over the poses whose (n, T, 2) origins agree with the first pose's."""
    x, y = (along - along[:, :1] for along in np.moveaxis(origins_px, 2, 0))
    weights = weights * (x * x + y * y < SAME_CENTRE_PX**2)
    return weights / weights.sum(axis=1, keepdims=True)


@kernel
def _first_within(origins_px: np.ndarray, wanted: np.ndarray, radius_px: float, out: np.ndarray) -> None:
    for image in range(len(out)):
        points = origins_px[image]
        for place in range(out.shape[1]):
            out[image, place] = place if wanted[image, place] or place == 0 else 0
            for earlier in range(place):
                x = points[place, 0] - points[earlier, 0]
                y = points[place, 1] - points[earlier, 1]
                if out[image, earlier] == earlier and x * x + y * y < radius_px * radius_px:
                    out[image, place] = earlier
                    break


def merge_close_origins(
    origins_px: np.ndarray, wanted: np.ndarray, radius_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Merge each of the (n, T) `wanted` of (n, T, 2) origins into an earlier one within the radius.

    Returns the (R,) image and the (R, 2) place of each origin that is left, and (n, T) each one's stand-in.
    """
    first = np.empty(wanted.shape, np.intp)
    _first_within(
        np.ascontiguousarray(origins_px, np.float32), np.ascontiguousarray(wanted), radius_px, first
    )
    left = first == np.arange(wanted.shape[1])
    numbers = np.cumsum(left).reshape(left.shape) - 1
    return np.nonzero(left)[0], origins_px[left], np.take_along_axis(numbers, first, axis=1)
