"""From class averages to initial maps: independent starts, and starts in the point groups that will compete.

See "Starts" and "Point groups" in docs/maps.md.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from mfvdm_cli.volume.axes import find_nearest_symmetry
from mfvdm_cli.volume.inputs import Arrays
from mfvdm_cli.volume.passes import Passes
from mfvdm_cli.volume.starts import GroupTask, StartPlan, run_start, start_in_group
from mfvdm_cli.volume.superposition import align_principal_axes, superpose
from mfvdm_cli.volume.symmetry import USUAL_GROUPS, count_rotations, is_subgroup, list_rival_groups

_STARTS_PER_BATCH = 4
_MAX_STARTS = 16
# Two starts agree if their maps correlate better than this. Starts that end in the same optimum give about
# 0.9, and different maps with a similar outline give up to 0.7.
_SAME_MAP_CORRELATION = 0.75

# A start in another group goes on to the particles only if its mean correlation with the classes falls short
# of the main start's by less than a margin. There must be some margin, because a map with less symmetry also
# fits the classes' noise. These are the margins for the nearest group of a map in C1, for the rivals of a
# group that the user gave, and for the groups that `--symmetry auto` tries.
_NEAREST_GROUP_MARGIN = 0.05
_RIVAL_MARGIN = 0.1
_AUTO_MARGIN = 0.25
# Besides C1, a given group competes with at most this many of its subgroups, and this many other groups.
_MAX_RIVAL_SUBGROUPS = 1
_MAX_OTHER_RIVALS = 2

Candidates = dict[str, np.ndarray]  # (M, size, size, size) maps, by the name of their point group


class InitialMaps(NamedTuple):
    """The outcome of several independent starts."""

    volumes: np.ndarray  # (M, size, size, size) the maps of the best start
    fit: float  # Their mean correlation with the classes.
    start_count: int
    agreeing_starts: int  # The starts that found these maps, the best one included.
    # Maps that formed with no symmetry imposed: the best of the last batch, or in C1 `volumes` itself.
    asymmetric_volumes: np.ndarray


def find_initial_maps(passes: Passes, map_count: int, found: np.ndarray | None = None) -> InitialMaps:
    """Run batches of starts in the point group of `passes`, until a second start confirms the best one.

    If (M, size, size, size) maps have been `found` already, they count as the best start, and it is they
    that must be confirmed.
    """
    operator = passes.class_operator
    host = passes.host
    volumes = []
    fits = []
    if found is not None:
        volumes.append(found)
        fits.append(1.0)
    first_new = len(fits)

    agreeing_starts = 0
    while agreeing_starts < 2 and len(fits) < _MAX_STARTS:
        done = len(fits)
        name = f"starts {done + 1} to {done + _STARTS_PER_BATCH} of {map_count} maps in {passes.symmetry}"
        batch = host.checkpoint(name, partial(_run_batch, passes, map_count, done))
        volumes.extend(batch["volumes"])
        fits.extend(batch["fits"])
        best = int(np.argmax(fits))
        others = volumes[:best] + volumes[best + 1 :]
        correlations = host.map(partial(_correlate_starts, volumes[best], operator.radius_px), others)
        agreeing_starts = 1 + sum(1 for correlation in correlations if correlation > _SAME_MAP_CORRELATION)

    new_fits = fits[first_new:]
    host.log(
        f"Starts in {passes.symmetry}: {agreeing_starts} of {len(fits)} agree with the best; they correlate "
        f"with the classes by {min(new_fits):.2f} to {max(new_fits):.2f}"
    )
    if len(operator.group) > 1:
        return InitialMaps(volumes[best], fits[best], len(fits), agreeing_starts, batch["free"])
    # No symmetry axis fixes how these maps lie, so their own shape does.
    sign = passes.classes.sign
    upright = np.array([sign * align_principal_axes(sign * volume) for volume in volumes[best]])
    return InitialMaps(upright, fits[best], len(fits), agreeing_starts, asymmetric_volumes=upright)


def start_in_nearest_group(passes: Passes, asymmetric: InitialMaps) -> Candidates:
    """Continue a start in C1 under its nearest point group, and return that if it fits nearly as well.

    The side views of a barrel are so alike that the classes alone cannot spread them around its axis.
    """
    name = find_nearest_symmetry(asymmetric.volumes[0], passes.class_operator.radius_px)
    candidates, fits = _start_in_groups(passes, [GroupTask(name, asymmetric.volumes)])
    return candidates if fits[name] > asymmetric.fit - _NEAREST_GROUP_MARGIN else {}


def start_in_rival_groups(passes: Passes, given: InitialMaps) -> Candidates:
    """Start in the groups that the group of `passes` could be mistaken for, and return the best few."""
    names = list_rival_groups(passes.symmetry)
    tasks = []
    for name in names:
        # Cyclic and dihedral groups continue from the given maps. The others start from random poses.
        is_axial = name[0] in "CD"
        tasks.append(GroupTask(name, given.volumes if is_axial else None))
    candidates, fits = _start_in_groups(passes, tasks)

    close_rivals = [name for name in names if fits[name] > given.fit - _RIVAL_MARGIN]
    close_rivals.sort(key=lambda name: -fits[name])
    subgroups = [name for name in close_rivals if is_subgroup(name, passes.symmetry)]
    others = [name for name in close_rivals if name not in subgroups]
    chosen = others[:_MAX_OTHER_RIVALS] + subgroups[:_MAX_RIVAL_SUBGROUPS]
    return {name: candidates[name] for name in chosen}


def start_in_plausible_groups(passes: Passes, asymmetric: InitialMaps) -> Candidates:
    """Start in all the usual groups, and return those that fit the classes better than any larger group.

    Each group is started twice: from the maps in C1, and from random poses.
    """
    tasks = []
    for name in USUAL_GROUPS:
        tasks.append(GroupTask(name, asymmetric.volumes))
        tasks.append(GroupTask(name, volumes=None))
    candidates, fits = _start_in_groups(passes, tasks)

    plausible = {}
    for name in USUAL_GROUPS:
        larger_groups = [other for other in fits if count_rotations(other) > count_rotations(name)]
        is_outdone = any(fits[other] > fits[name] for other in larger_groups)
        if fits[name] > asymmetric.fit - _AUTO_MARGIN and not is_outdone:
            plausible[name] = candidates[name]
    return plausible


def _correlate_starts(reference: np.ndarray, radius_px: float, volumes: np.ndarray) -> float:
    """Find the best match among `volumes` for each map of `reference`, and return the worst correlation."""
    best_correlations = []
    for wanted in reference:
        correlations = [superpose(volume, wanted, radius_px)[1] for volume in volumes]
        best_correlations.append(max(correlations))
    return min(best_correlations)


def _plan_batch(passes: Passes, map_count: int, starts_done: int) -> list[StartPlan]:
    """Decide how each start of the next batch begins."""
    classes = passes.classes
    rng = np.random.default_rng([passes.host.seed, map_count, starts_done])
    has_families = map_count > 1 and bool(classes.split_by_family(map_count))
    plans = []
    for index, seed in enumerate(rng.integers(2**62, size=_STARTS_PER_BATCH)):
        is_even = index % 2 == 0
        uses_graph = map_count == 1 and starts_done == 0 and index == 0
        plan = StartPlan(
            seed=int(seed),
            # A long molecule forms more surely without its group. A round one needs it from the first step.
            begins_in_c1=is_even,
            frames=classes.frames if uses_graph else None,
            # The other half of the starts ignore the families, since those can be wrong.
            by_family=has_families and not is_even,
        )
        plans.append(plan)
    return plans


def _run_batch(passes: Passes, map_count: int, starts_done: int) -> Arrays:
    """Run one batch of starts, and return the arrays of its checkpoint.

    They are each start's "volumes" and "fits", and under "free" the best maps that formed in C1.
    """
    classes = passes.classes
    plans = _plan_batch(passes, map_count, starts_done)
    work = partial(run_start, passes.class_operator, classes, map_count, passes.symmetry)
    starts, starts_in_c1 = zip(*passes.host.map(work, plans, "Starting"), strict=True)
    formed_in_c1 = [start for start in starts_in_c1 if start is not None]
    best_in_c1 = max(formed_in_c1, key=lambda start: start.measure_fit(classes), default=starts[0])
    return {
        "volumes": np.array([start.volumes for start in starts]),
        "fits": np.array([start.measure_fit(classes) for start in starts]),
        "free": best_in_c1.volumes,
    }


def _start_in_groups(passes: Passes, tasks: list[GroupTask]) -> tuple[Candidates, dict[str, float]]:
    """Run one start for each task, and return each group's best maps and their fit to the classes."""

    def run_tasks() -> Arrays:
        work = partial(start_in_group, passes.class_operator, passes.classes, passes.host.seed)
        starts = list(passes.host.map(work, tasks, "Trying groups"))
        return {
            "volumes": np.array([start.volumes for start in starts]),
            "fits": np.array([start.measure_fit(passes.classes) for start in starts]),
        }

    arrays = passes.host.checkpoint("starts in other groups", run_tasks)
    candidates = {}
    fits = {}
    # The starts are visited from worst to best, so the best of each group is the one that stays.
    for row in np.argsort(arrays["fits"], kind="stable"):
        name = tasks[row].symmetry
        candidates[name] = arrays["volumes"][row]
        fits[name] = float(arrays["fits"][row])
    listed = ", ".join(f"{name} {fit:.2f}" for name, fit in sorted(fits.items()))
    passes.host.detail(f"Starts in other groups correlate with the classes by: {listed}")
    return candidates, fits
