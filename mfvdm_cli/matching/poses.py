"""What matching knows of each image: a few weighted poses that stand for its whole posterior.

A *pose* is a template, a mirror, a rotation and an origin. See "The images" and "E-step" in docs/method.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mfvdm_cli.kernels.compiled import as_kernel_array, kernel
from mfvdm_cli.parallel import Mapper, build_by_rows, map_blocks, serial_map

# The kinds of thing that a pick can hold. Here PARTICLE is anything that has a template, even a junk one.
PARTICLE, EMPTY, CLUTTER = range(3)
# The number of poses that are kept for each image, T. Sampling so few adds a tenth to a template's noise.
POSES = 10
# Poses whose origins are this close agree on where the particle is.
SAME_CENTRE_PX = 1.5
# The probabilities of the three kinds before any matching. No kind may start without members.
_FIRST_KINDS = np.array([0.8, 0.1, 0.1], np.float32)


@dataclass(frozen=True)
class Matches:
    """The T poses of each of n images, with the likeliest first."""

    templates: np.ndarray  # (n, T) the number of each pose's template.
    mirrored: np.ndarray  # (n, T) bool
    angles_rad: np.ndarray  # (n, T) the rotation that lays the template on the centred image.
    pose_origins_px: np.ndarray  # (n, T, 2) the origin at which each pose was weighed.
    contrasts: np.ndarray  # (n, T) the factor by which the template fits the image best.
    weights: np.ndarray  # (n, T) the poses' probabilities, given that the image is a particle.
    origins_px: np.ndarray  # (n, 2) the best single centre.
    kinds: np.ndarray  # (n, 3) the probabilities of PARTICLE, EMPTY and CLUTTER.
    evidence: np.ndarray  # (n,) the log likelihood ratio of the whole model against pure noise.
    log_ratios: np.ndarray  # (n,) the log likelihood ratio of a particle against the likelier kind of junk.

    def _arrays(self) -> list[np.ndarray]:
        return list(vars(self).values())

    def __len__(self) -> int:
        return len(self.templates)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        if isinstance(rows, np.ndarray) and rows.dtype != bool and self.templates.flags.c_contiguous:
            # For short rows, `take` is several times as fast as indexing.
            return type(self)(*(array.take(rows, axis=0) for array in self._arrays()))
        return type(self)(*(array[rows] for array in self._arrays()))

    def map_rows(self, function: Callable[[Self], np.ndarray], mapper: Mapper) -> np.ndarray:
        """Apply a quick function, which treats each image alone, to blocks of rows. Returns (n, ...)."""
        return build_by_rows(mapper, lambda rows: function(self[rows]), len(self))

    def copy(self, mapper: Mapper = serial_map) -> "Matches":
        """Return the same matches in new, writable arrays."""
        return MatchesBuilder(self, mapper).build()

    def with_rows(self, rows: np.ndarray, other: "Matches", mapper: Mapper = serial_map) -> "Matches":
        """Return a copy in which these rows hold the `other` matches."""
        builder = MatchesBuilder(self, mapper)
        map_blocks(mapper, lambda block: builder.put(rows[block], other[block]), len(rows))
        return builder.build()

    def assign(self, rows: slice | np.ndarray, other: Self) -> None:
        """Overwrite these rows in place. Only the code that made these arrays may do so.

        Prefer `with_rows` or a `MatchesBuilder`, which leave existing matches as they are.
        """
        for array, values in zip(self._arrays(), other._arrays(), strict=True):
            array[rows] = values

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Concatenate the matches of several sets of images."""
        arrays_by_field = zip(*(part._arrays() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays) for arrays in arrays_by_field))

    @classmethod
    def certain(
        cls, templates: np.ndarray, mirrored: np.ndarray, angles_rad: np.ndarray, origins_px: np.ndarray
    ) -> Self:
        """Give each image one pose with all the weight, from (n,) arrays and (n, 2) origins.

        The evidence is 0, which marks an image that has not been matched yet.
        """
        n = len(templates)

        def repeat_for_poses(values: np.ndarray, dtype: type) -> np.ndarray:
            return np.repeat(values[:, None].astype(dtype), POSES, axis=1)

        all_on_first_pose = np.eye(1, POSES, dtype=np.float32)
        return cls(
            templates=repeat_for_poses(templates, np.int16),
            mirrored=repeat_for_poses(mirrored, bool),
            angles_rad=repeat_for_poses(angles_rad, np.float32),
            pose_origins_px=repeat_for_poses(origins_px, np.float32),
            contrasts=np.ones((n, POSES), np.float32),
            weights=np.tile(all_on_first_pose, (n, 1)),
            origins_px=origins_px.astype(np.float32),
            kinds=np.tile(_FIRST_KINDS, (n, 1)),
            evidence=np.zeros(n, np.float32),
            log_ratios=np.zeros(n, np.float32),
        )

    @classmethod
    def unknown(cls, origins_px: np.ndarray) -> Self:
        """Make matches for images that have (n, 2) origins but no pose yet, and so vote for no template.

        The arrays are read-only views of one row, which take no memory.
        """
        origins_px = origins_px.astype(np.float32)
        n = len(origins_px)
        zero = np.zeros(1)
        one_row = replace(cls.certain(zero, zero, zero, np.zeros((1, 2))), kinds=np.zeros((1, 3), np.float32))
        all_rows = cls(*(np.broadcast_to(array, (n, *array.shape[1:])) for array in one_row._arrays()))
        pose_origins_px = np.broadcast_to(origins_px[:, None], all_rows.pose_origins_px.shape)
        return replace(all_rows, pose_origins_px=pose_origins_px, origins_px=origins_px)

    @property
    def votes(self) -> np.ndarray:
        """The (n, T) weight of each pose in its template's average: the responsibilities of the M-step."""
        return self.weights * self.kinds[:, PARTICLE, None]

    @property
    def centred_weights(self) -> np.ndarray:
        """The (n, T) weights given the best pose's centre. Poses that put the particle elsewhere get 0."""
        return keep_agreeing_weights(self.weights, self.pose_origins_px)

    @property
    def typical_log_ratio(self) -> float:
        """The mean log ratio of the particles against junk, in nats, and at least 1."""
        return average_particle_log_ratios(self.log_ratios, self.kinds[:, PARTICLE])

    def rescale(self, factor: float) -> Self:
        """Return the matches for a box that has `factor` times as many pixels across."""
        scale = np.float32(factor)
        if scale == 1:
            return self
        return replace(self, pose_origins_px=self.pose_origins_px * scale, origins_px=self.origins_px * scale)

    def measure_shifts_px(self, picks_px: np.ndarray) -> np.ndarray:
        """Return the (n,) distances from the picks' (n, 2) origins to the centres that matching found."""
        return np.hypot(*(self.origins_px - picks_px).T)

    def members(self, count: int) -> np.ndarray:
        """Count the members of each of `count` templates, as the sum of its votes."""
        return np.bincount(self.templates.ravel(), self.votes.ravel(), count)

    def sum_log_ratios(self, count: int) -> np.ndarray:
        """Sum the log ratios of the members of each of `count` templates, weighted by their votes."""
        return np.bincount(self.templates.ravel(), (self.votes * self.log_ratios[:, None]).ravel(), count)


class MatchesBuilder:
    """A copy of some matches, whose rows are replaced batch by batch before anything reads them."""

    def __init__(self, start: Matches, mapper: Mapper = serial_map) -> None:
        self._arrays = [np.empty(array.shape, array.dtype) for array in start._arrays()]
        map_blocks(mapper, lambda rows: self.put(rows, start[rows]), len(start))

    def put(self, rows: slice | np.ndarray, matches: Matches) -> None:
        """Replace these rows. Several threads may do so at once, each with rows of its own."""
        for array, values in zip(self._arrays, matches._arrays(), strict=True):
            array[rows] = values

    def build(self) -> Matches:
        """Hand over the arrays without copying them. The builder cannot be used afterwards."""
        matches = Matches(*self._arrays)
        del self._arrays
        return matches


def average_particle_log_ratios(log_ratios: np.ndarray, particle_probabilities: np.ndarray) -> float:
    """Average (n,) log ratios over the images that are particles. The result is at least 1.

    The ratio against junk is the scale for gains in evidence. The evidence itself would be a poor scale,
    since any blob of the right size earns most of it.
    """
    return max(float(np.average(log_ratios, weights=particle_probabilities + 1e-9)), 1.0)


def keep_agreeing_weights(weights: np.ndarray, origins_px: np.ndarray) -> np.ndarray:
    """Renormalise (n, T) weights over the poses whose (n, T, 2) origins agree with the first pose's."""
    x_px = origins_px[:, :, 0] - origins_px[:, :1, 0]
    y_px = origins_px[:, :, 1] - origins_px[:, :1, 1]
    weights = weights * (x_px * x_px + y_px * y_px < SAME_CENTRE_PX**2)
    return weights / weights.sum(axis=1, keepdims=True)


@kernel
def _thin_out_origins(
    origins_px: np.ndarray,
    wanted: np.ndarray,
    radius_px: float,
    images: np.ndarray,
    kept_px: np.ndarray,
    stand_ins: np.ndarray,
) -> int:
    """Fill the last three arrays with the results of `merge_close_origins`, and return the number R."""
    kept_count = 0
    for image in range(len(origins_px)):
        first_kept = kept_count
        for pose in range(origins_px.shape[1]):
            stand_in = first_kept
            while stand_in < kept_count:
                x_px = origins_px[image, pose, 0] - kept_px[stand_in, 0]
                y_px = origins_px[image, pose, 1] - kept_px[stand_in, 1]
                if x_px * x_px + y_px * y_px < radius_px * radius_px:
                    break
                stand_in += 1
            if stand_in == kept_count and (pose == 0 or wanted[image, pose]):
                images[kept_count] = image
                kept_px[kept_count, 0] = origins_px[image, pose, 0]
                kept_px[kept_count, 1] = origins_px[image, pose, 1]
                kept_count += 1
            stand_ins[image, pose] = stand_in if stand_in < kept_count else first_kept
    return kept_count


def merge_close_origins(
    origins_px: np.ndarray, wanted: np.ndarray, radius_px: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thin out each image's (n, T, 2) origins, so that the image need be expanded only at a few.

    The first origin is always kept. Another is kept if it has the (n, T) flag `wanted` and no kept origin
    lies within the radius. Returns the (R,) image and the (R, 2) position of each kept origin, and for each
    given origin the (n, T) index of its stand-in among them: a kept one nearby, or else the image's first.
    """
    images = np.empty(wanted.size, np.intp)
    kept_px = np.empty((wanted.size, 2), np.float32)
    stand_ins = np.empty(wanted.shape, np.intp)
    origins_px = as_kernel_array(origins_px)
    kept_count = _thin_out_origins(
        origins_px, np.ascontiguousarray(wanted), float(radius_px), images, kept_px, stand_ins
    )
    return images[:kept_count], kept_px[:kept_count], stand_ins
