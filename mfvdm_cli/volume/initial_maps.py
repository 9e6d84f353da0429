"""From the classes to initial maps: independent starts, and starts in the groups that compete with theirs."""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.volume.axes import nearest_symmetry
from mfvdm_cli.volume.inputs import Arrays
from mfvdm_cli.volume.passes import Passes
from mfvdm_cli.volume.starts import Plan, one_start, start_in_group
from mfvdm_cli.volume.superposition import superpose, upright
from mfvdm_cli.volume.symmetry import USUAL_GROUPS, group_order, is_subgroup, rival_groups

_STARTS_AT_ONCE = 4
_MOST_STARTS = 16
_SAME_MAP = 0.75  # correlation; starts in one optimum give about 0.9, and maps of like outline up to 0.7
_NEARLY_AS_WELL = 0.05  # in correlation with the classes; a map with no group fits their noise too
# The same, for a group that is not worth a try on the particles: beside a given group, and beside none.
_WORSE = 0.1
_FAR_WORSE = 0.25
_RIVALS = 2  # of a given group's own family, that go on to the particles

Candidates = dict[str, np.ndarray]  # (M, size, size, size) maps by their group


class InitialMaps(NamedTuple):
    volumes: np.ndarray  # (M, size, size, size) of the best start
    fit: float  # its mean correlation with the classes
    starts: int
    agreeing: int
    free: np.ndarray  # the best that formed with no group


def _likeness(reference: np.ndarray, radius_px: float, volumes: np.ndarray) -> float:
    """How well each of the reference's maps is found among the others, at the worst."""
    return min(max(superpose(volume, wanted, radius_px)[1] for volume in volumes) for wanted in reference)


def _batch(passes: Passes, maps: int, first: int) -> Arrays:
    classes = passes.classes
    host = passes.host
    seeds = np.random.default_rng([host.seed, maps, first]).integers(2**62, size=_STARTS_AT_ONCE)
    guess = classes.frames if maps == 1 and first == 0 else None
    # A long molecule forms more surely without its group; a round one needs it from the first step.
    plans = [Plan(int(seed), i % 2 == 0, None if i else guess) for i, seed in enumerate(seeds)]
    if maps > 1 and classes.of_families(maps):  # the others stay free of them, since families can be wrong
        plans[1::2] = [plan._replace(by_family=True) for plan in plans[1::2]]
    work = partial(one_start, passes.class_operator, classes, maps, passes.symmetry)
    starts, unconstrained = zip(*host.map(work, plans, "Starting"), strict=True)
    return {
        "volumes": np.array([start.volumes for start in starts]),
        "fits": np.array([start.fit(classes) for start in starts]),
        "free": max(filter(None, unconstrained), key=lambda s: s.fit(classes), default=starts[0]).volumes,
    }


def initial_maps(passes: Passes, maps: int, found: np.ndarray | None = None) -> InitialMaps:
    """Start in the group of `passes` until a second start confirms the best, or maps already `found`."""
    volumes, fits = ([], []) if found is None else ([found], [1.0])
    agreeing = 0
    operator = passes.class_operator
    host = passes.host
    while agreeing < 2 and len(fits) < _MOST_STARTS:
        name = f"starts {len(fits) + 1} to {len(fits) + _STARTS_AT_ONCE} of {maps} maps in {passes.symmetry}"
        last = host.checkpoint(name, partial(_batch, passes, maps, len(fits)))
        volumes = [*volumes, *last["volumes"]]
        fits = [*fits, *last["fits"]]
        best = int(np.argmax(fits))
        compare = partial(_likeness, volumes[best], operator.radius * operator.size)
        agreeing = 1 + sum(
            int(x > _SAME_MAP) for x in host.map(compare, volumes[:best] + volumes[best + 1 :])
        )
    own = fits[found is not None :]
    host.log(
        f"Starts in {passes.symmetry}: {agreeing} of {len(fits)} agree with the best; they correlate with "
        f"the classes by {min(own):.2f} to {max(own):.2f}"
    )
    if len(operator.group) > 1:
        return InitialMaps(volumes[best], fits[best], len(fits), agreeing, last["free"])
    stood = np.array([passes.classes.sign * upright(passes.classes.sign * v) for v in volumes[best]])
    return InitialMaps(stood, fits[best], len(fits), agreeing, stood)


def _in_groups(
    passes: Passes, tasks: list[tuple[str, np.ndarray | None]]
) -> tuple[Candidates, dict[str, float]]:
    """The best start in each group, and its fit. A task names a group, and maps to begin from or None."""

    def compute() -> Arrays:
        work = partial(start_in_group, passes.class_operator, passes.classes, passes.host.seed)
        starts = list(passes.host.map(work, tasks, "Trying groups"))
        fits = [start.fit(passes.classes) for start in starts]
        return {"volumes": np.array([start.volumes for start in starts]), "fits": np.array(fits)}

    arrays = passes.host.checkpoint("starts in other groups", compute)
    best = {tasks[row][0]: row for row in np.argsort(arrays["fits"], kind="stable")}  # the last stays
    fits = {name: float(arrays["fits"][row]) for name, row in best.items()}
    listed = ", ".join(f"{name} {fit:.2f}" for name, fit in sorted(fits.items()))
    passes.host.detail(f"Starts in other groups correlate with the classes by: {listed}")
    return {name: arrays["volumes"][row] for name, row in best.items()}, fits


def nearest_candidate(passes: Passes, free: InitialMaps) -> Candidates:
    """A start with no group, in the nearest one that fits.

    The side views of a barrel are so alike that classes alone cannot spread them around its axis.
    """
    group = nearest_symmetry(free.volumes[0], passes.class_operator.radius * passes.class_operator.size)
    candidates, fits = _in_groups(passes, [(group, free.volumes)])
    return candidates if fits[group] > free.fit - _NEARLY_AS_WELL else {}


def rival_candidates(passes: Passes, given: InitialMaps) -> Candidates:
    """Starts in the groups that the given one could be mistaken for."""
    names = rival_groups(passes.symmetry)
    candidates, fits = _in_groups(passes, [(n, given.volumes if n[0] in "CD" else None) for n in names])
    close = sorted((n for n in names if fits[n] > given.fit - _WORSE), key=lambda n: -fits[n])
    others = [name for name in close if not is_subgroup(name, passes.symmetry)]
    subgroups = [name for name in close if name not in others]
    return {name: candidates[name] for name in others[:_RIVALS] + subgroups[:1]}


def plausible_candidates(passes: Passes, free: InitialMaps) -> Candidates:
    """Starts in each group that fits the classes better than all larger groups do."""
    candidates, fits = _in_groups(
        passes, [(n, begin) for n in USUAL_GROUPS for begin in (free.volumes, None)]
    )

    def is_outdone(name: str) -> bool:
        return any(group_order(other) > group_order(name) and fits[other] > fits[name] for other in fits)

    return {
        name: candidates[name]
        for name in USUAL_GROUPS
        if fits[name] > free.fit - _FAR_WORSE and not is_outdone(name)
    }
