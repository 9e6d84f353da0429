"""The course of a reconstruction: orient the classes, refine against the particles, and judge the result.

See "Method" in docs/maps.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import get_half_disc
from mfvdm_cli.imaging.geometry import convert_frames_to_euler
from mfvdm_cli.matching.junk import convert_to_particle_scores
from mfvdm_cli.volume.axes import suggest_symmetry
from mfvdm_cli.volume.backprojection import ProjectionOperator, mask_with_sphere
from mfvdm_cli.volume.contest import Entrant, GroupContest, are_species, run_group_contest
from mfvdm_cli.volume.coverage import measure_fourier_coverage, spread_over_half_sphere
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.estimate import Maps
from mfvdm_cli.volume.initial_maps import (
    InitialMaps,
    find_initial_maps,
    start_in_nearest_group,
    start_in_plausible_groups,
    start_in_rival_groups,
)
from mfvdm_cli.volume.passes import Passes
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.reconstruction import KEPT_SCORE, Reconstruction
from mfvdm_cli.volume.shells import correlate_in_cones, find_resolved_shells
from mfvdm_cli.volume.starts import Start, orient_classes
from mfvdm_cli.volume.verdict import estimate_particle_log_odds, map_verdict

# The directional resolution is reported for this many directions on a half sphere.
_CONE_DIRECTION_COUNT = 100


class _StartedMaps(NamedTuple):
    """Maps that have been started from the classes, and have had their first passes on particles."""

    entrant: Entrant  # The maps, in the point group in which refinement goes on.
    initial: InitialMaps  # How the independent starts came out.
    contest: GroupContest | None  # None unless the user gave a point group or asked for one to be chosen.


def reconstruct_ab_initio(
    passes: Passes, count: int, averages: np.ndarray, highest_scores: np.ndarray, chooses_group: bool = False
) -> Reconstruction:
    """Reconstruct `count` maps without a reference, and find a pose for each of the m images of `passes`.

    No image gets a particle score above its entry in the (m,) `highest_scores`. The (K, box, box) filtered
    class `averages` are only handed on to the report. With `chooses_group` the point group is chosen from
    the data; otherwise that of `passes` is imposed.
    """
    started = _start_in_best_group(passes) if chooses_group else _start_in_given_group(passes, map_count=1)
    if count > 1:
        started = _try_separate_species(passes, started, count)
    with passes.host.timed("refinement"):
        passes = passes.continue_from(started.entrant.passes)
        model = passes.refine(started.entrant.model)
        if model.map_count < count:
            model = passes.split_into_states(model, count)
        maps, poses, log_ratios = passes.run_last_pass(model)
    with passes.host.timed("judging"):
        scores = convert_to_particle_scores(estimate_particle_log_odds(log_ratios))
        scores = np.minimum(scores, highest_scores)
        return _assemble_reconstruction(passes, started, maps, poses, scores, averages)


def _start_in_given_group(passes: Passes, map_count: int) -> _StartedMaps:
    """Start maps in the point group of `passes`; see "Symmetry" in docs/maps.md.

    A group other than C1 is imposed, and competes with its rivals so that the verdict can tell whether it is
    true. In C1, a single map is also tried in its nearest group. If that group holds, the symmetric map is
    the better start, and its symmetry is then broken again.
    """
    given_group = passes.symmetry
    has_symmetry = given_group != "C1"
    title = "start" if map_count == 1 else "species"
    with passes.host.timed("starts"):
        initial = find_initial_maps(passes, map_count)
        candidates = {"C1": initial.asymmetric_volumes, given_group: initial.volumes}
        if map_count == 1 and has_symmetry:
            candidates |= start_in_rival_groups(passes, initial)
        elif map_count == 1:
            candidates |= start_in_nearest_group(passes, initial)
    with passes.host.timed("refinement"):
        if has_symmetry:
            contest = run_group_contest(title, passes, candidates, given_group=given_group)
            return _StartedMaps(contest.entrants[given_group], initial, contest)
        contest = run_group_contest(title, passes, candidates)
        trial, model = contest.entrants[contest.largest_holding_group]
        if trial.symmetry != "C1":
            model = trial.break_symmetry(model)
        return _StartedMaps(Entrant(replace(trial, symmetry="C1"), model), initial, contest=None)


def _start_in_best_group(passes: Passes) -> _StartedMaps:
    """Start one map, and let the particles choose its point group; see "Point groups" in docs/maps.md."""
    with passes.host.timed("starts"):
        initial = find_initial_maps(passes, map_count=1)
        candidates = {"C1": initial.volumes} | start_in_plausible_groups(passes, initial)
    with passes.host.timed("refinement"):
        contest = run_group_contest("start", passes, candidates, will_impose=True)
    with passes.host.timed("starts"):
        group = contest.group_to_impose
        if group != "C1":
            # The verdict asks whether an independent start finds the same map in the chosen group.
            initial = find_initial_maps(replace(passes, symmetry=group), map_count=1, found=candidates[group])
    return _StartedMaps(contest.entrants[group], initial, contest)


def _try_separate_species(passes: Passes, single: _StartedMaps, map_count: int) -> _StartedMaps:
    """Start several maps at once, and return them if they are different molecules, or else the single map.

    See "Several maps" in docs/maps.md.
    """
    in_same_group = replace(passes, symmetry=single.entrant.passes.symmetry)
    several = _start_in_given_group(in_same_group, map_count)
    with passes.host.timed("refinement"):
        return several if are_species(single.entrant, several.entrant) else single


def _assemble_reconstruction(
    passes: Passes,
    started: _StartedMaps,
    maps: Maps,
    poses: SpacePoses,
    scores: np.ndarray,
    averages: np.ndarray,
) -> Reconstruction:
    """Sort the final maps, measure and judge them, and convert their lengths to Å."""
    geometry = passes.geometry
    box = geometry.conditioning.box
    width_angstrom = geometry.conditioning.width_angstrom
    radius_in_widths = geometry.reach.radius_px / box
    size = maps.wholes.shape[-1]

    is_kept = scores >= KEPT_SCORE
    maps, labels = _sort_largest_first(maps, poses.labels, is_kept)
    rng = np.random.default_rng(passes.host.seed)
    oriented = orient_classes(passes.class_operator, passes.classes, maps.wholes, rng)

    # No map claims a resolution beyond what the input holds.
    finest_shell = width_angstrom / geometry.finest_angstrom
    last_shells = np.minimum(find_resolved_shells(maps.correlations), finest_shell)
    directions = spread_over_half_sphere(_CONE_DIRECTION_COUNT)
    last_shells_in_cones = _resolve_by_direction(passes.class_operator, maps, directions)
    last_shells_in_cones = np.minimum(last_shells_in_cones, finest_shell)

    verdicts = []
    for label, last_shell in enumerate(last_shells):
        views = poses.frames[is_kept & (labels == label), 2]
        resolved_periods = 2 * radius_in_widths * last_shell
        verdicts.append(_judge_map(passes, started, oriented, label, views, resolved_periods))
    suggested_symmetries = [suggest_symmetry(volume, radius_in_widths * size) for volume in maps.wholes]

    return Reconstruction(
        maps=maps.wholes,
        half_maps=maps.halves,
        voxel_size_angstrom=width_angstrom / size,
        diameter_angstrom=2 * radius_in_widths * width_angstrom,
        symmetry=passes.symmetry,
        verdicts=np.array(verdicts),
        shell_correlations=maps.correlations,
        resolutions_angstrom=width_angstrom / last_shells,
        directions=directions,
        directional_resolutions_angstrom=width_angstrom / last_shells_in_cones,
        suggested_symmetries=np.array(suggested_symmetries),
        start_count=started.initial.start_count,
        agreeing_starts=started.initial.agreeing_starts,
        labels=labels,
        euler_deg=convert_frames_to_euler(poses.frames).astype(np.float32),
        origins_angstrom=poses.origins_px * (width_angstrom / box),
        halves=passes.images.halves,
        pose_probabilities=poses.probabilities,
        particle_scores=scores,
        class_numbers=np.arange(len(passes.classes.spectra)) + 1,
        class_images=averages,
        reprojections=_reproject_onto_classes(oriented, box),
        class_labels=oriented.poses.labels,
        class_correlations=oriented.correlations,
        group_ranking=started.contest.rank_against(passes.symmetry) if started.contest else (),
    )


def _sort_largest_first(maps: Maps, labels: np.ndarray, is_kept: np.ndarray) -> tuple[Maps, np.ndarray]:
    """Order the maps by how many kept particles they have, and renumber the particles' (m,) labels."""
    kept_counts = np.bincount(labels[is_kept], minlength=len(maps.wholes))
    order = np.argsort(-kept_counts, kind="stable")
    new_label_of_map = np.argsort(order).astype(np.int32)
    return maps.take(order), new_label_of_map[labels]


def _resolve_by_direction(operator: ProjectionOperator, maps: Maps, directions: np.ndarray) -> np.ndarray:
    """Return the (M, D) shell up to which each map is resolved in a cone around each of (D, 3) directions."""
    correlations = []
    for first_half, second_half in maps.halves:
        first_masked = mask_with_sphere(first_half, operator.radius)
        second_masked = mask_with_sphere(second_half, operator.radius)
        correlations.append(correlate_in_cones(first_masked, second_masked, directions))
    return find_resolved_shells(np.array(correlations))


def _judge_map(
    passes: Passes,
    started: _StartedMaps,
    oriented: Start,
    label: int,
    views: np.ndarray,
    resolved_periods: float,
) -> str:
    """Return the verdict on map `label`, whose kept particles have the (n, 3) viewing directions `views`.

    `resolved_periods` is the particle's diameter over the map's resolution. See "The verdict" in
    docs/maps.md.
    """
    class_weights = passes.classes.weights * (oriented.poses.labels == label)
    class_fit = float(class_weights @ oriented.correlations / max(class_weights.sum(), 1e-9))
    coverage = measure_fourier_coverage(views, passes.class_operator.group)
    passes.host.log(
        f"Map {label + 1} correlates with its classes by {class_fit:.2f}; its views cover {coverage:.0%} of "
        "Fourier space"
    )
    return map_verdict(
        particles=len(views),
        coverage=coverage,
        periods=resolved_periods,
        fit=class_fit,
        agreeing_starts=started.initial.agreeing_starts,
        standing=started.contest.judge_group(passes.symmetry) if started.contest else "open",
    )


def _reproject_onto_classes(oriented: Start, box: int) -> np.ndarray:
    """Return (K, box, box) projections, each of one class's own map, turned and shifted as the class is."""
    disc = get_half_disc(box)
    poses = oriented.poses
    spectra_by_map = np.array(
        [make_projector(volume, box).spectra(poses.frames) for volume in oriented.volumes]
    )
    rows = np.arange(len(poses.labels))
    return disc.images(spectra_by_map[poses.labels, rows] * disc.shift_phases(-poses.origins_px))
