"""The course of a reconstruction: orient the classes, refine against the particles, and judge the result."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.fourier import half_disc
from mfvdm_cli.imaging.geometry import euler_from_frames
from mfvdm_cli.matching.junk import particle_scores
from mfvdm_cli.volume.axes import suggest_symmetry
from mfvdm_cli.volume.backprojection import in_sphere
from mfvdm_cli.volume.contest import Entrant, GroupContest, are_species, group_contest
from mfvdm_cli.volume.coverage import fourier_coverage, half_sphere
from mfvdm_cli.volume.directions import SpacePoses
from mfvdm_cli.volume.estimate import Maps
from mfvdm_cli.volume.initial_maps import (
    InitialMaps,
    initial_maps,
    nearest_candidate,
    plausible_candidates,
    rival_candidates,
)
from mfvdm_cli.volume.passes import Passes
from mfvdm_cli.volume.projection import make_projector
from mfvdm_cli.volume.reconstruction import KEPT_SCORE, Reconstruction
from mfvdm_cli.volume.shells import cone_correlations, resolved_shells
from mfvdm_cli.volume.starts import Start, oriented
from mfvdm_cli.volume.verdict import log_odds_in_maps, map_verdict

_CONE_DIRECTIONS = 100


class _Begun(NamedTuple):
    """A start after its first passes."""

    entrant: Entrant
    initial: InitialMaps
    contest: GroupContest | None  # if a group was given or asked for


def ab_initio(
    passes: Passes, count: int, averages: np.ndarray, highest_scores: np.ndarray, chooses_group: bool = False
) -> Reconstruction:
    """`count` maps, and poses for the m images of `passes`, which score (m,) `highest_scores` at most.

    The classes' (K, box, box) filtered `averages` are for the report.
    """
    begun = _in_best_group(passes) if chooses_group else _begun(passes, 1)
    if count > 1:
        begun = _species_or_one(begun, _begun(replace(passes, symmetry=begun.entrant.passes.symmetry), count))
    with passes.host.timed("refinement"):
        passes = passes.following(begun.entrant.passes)
        model = passes.refined(begun.entrant.model)
        maps, poses, log_ratios = passes.last(
            passes.split(model, count) if len(model.shares) < count else model
        )
    with passes.host.timed("judging"):
        scores = np.minimum(particle_scores(log_odds_in_maps(log_ratios)), highest_scores)
        return _judged(passes, begun, maps, poses, scores, averages)


def _begun(passes: Passes, maps: int) -> _Begun:
    """A given group competes with its rivals. With none, the nearest group is tried, and broken again."""
    given = passes.symmetry
    title = "start" if maps == 1 else "species"
    with passes.host.timed("starts"):
        initial = initial_maps(passes, maps)
        candidates = {"C1": initial.free, given: initial.volumes}
        if maps == 1:
            candidates |= (nearest_candidate if given == "C1" else rival_candidates)(passes, initial)
    with passes.host.timed("refinement"):
        contest = group_contest(title, passes, candidates, None if given == "C1" else given)
        if given != "C1":
            return _Begun(contest.entrants[given], initial, contest)
        own, model = contest.entrants[contest.best]
        model = model if own.symmetry == "C1" else own.broken(model)
        return _Begun(Entrant(replace(own, symmetry="C1"), model), initial, None)


def _in_best_group(passes: Passes) -> _Begun:
    with passes.host.timed("starts"):
        initial = initial_maps(passes, 1)
        candidates = {"C1": initial.volumes} | plausible_candidates(passes, initial)
    with passes.host.timed("refinement"):
        contest = group_contest("start", passes, candidates, None, will_impose=True)
    with passes.host.timed("starts"):
        if (best := contest.chosen) != "C1":
            initial = initial_maps(replace(passes, symmetry=best), 1, candidates[best])
    return _Begun(contest.entrants[best], initial, contest)


def _species_or_one(one: _Begun, several: _Begun) -> _Begun:
    with one.entrant.passes.host.timed("refinement"):
        return several if are_species(one.entrant, several.entrant) else one


def _judged(
    passes: Passes,
    begun: _Begun,
    maps: Maps,
    poses: SpacePoses,
    scores: np.ndarray,
    averages: np.ndarray,
) -> Reconstruction:
    geometry = passes.geometry
    operator = passes.class_operator
    classes = passes.classes
    box = geometry.conditioning.box
    width_angstrom = geometry.conditioning.width_angstrom
    size = maps.wholes.shape[-1]
    kept = scores >= KEPT_SCORE
    order = np.argsort(-np.bincount(poses.labels[kept], minlength=len(maps.wholes)), kind="stable")
    maps = Maps(*(part[order] for part in vars(maps).values()))
    labels = np.argsort(order).astype(np.int32)[poses.labels]
    seen = oriented(operator, classes, maps.wholes, np.random.default_rng(passes.host.seed))
    directions = half_sphere(_CONE_DIRECTIONS)
    finest = width_angstrom / geometry.finest_angstrom
    shells = np.minimum(resolved_shells(maps.correlations), finest)
    masked = [[in_sphere(half, operator.radius) for half in pair] for pair in maps.halves]
    cones = np.array([cone_correlations(one, other, directions) for one, other in masked])
    initial = begun.initial
    contest = begun.contest
    group = passes.symmetry
    standing = contest.standing(group) if contest else "open"
    verdicts = []
    radius = geometry.reach.radius_px / box
    for label, shell in enumerate(shells):
        views = poses.frames[kept & (labels == label), 2]
        weights = classes.weights * (seen.poses.labels == label)
        fit = float(weights @ seen.correlations / max(weights.sum(), 1e-9))
        coverage = fourier_coverage(views, operator.group)
        periods = 2 * radius * shell
        passes.host.log(
            f"Map {label + 1} correlates with its classes by {fit:.2f}; its views cover {coverage:.0%} of "
            "Fourier space"
        )
        verdicts.append(map_verdict(len(views), coverage, periods, fit, initial.agreeing, standing))
    return Reconstruction(
        maps=maps.wholes,
        half_maps=maps.halves,
        voxel_size_angstrom=width_angstrom / size,
        diameter_angstrom=2 * radius * width_angstrom,
        symmetry=passes.symmetry,
        verdicts=np.array(verdicts),
        shell_correlations=maps.correlations,
        resolutions_angstrom=width_angstrom / shells,
        directions=directions,
        directional_resolutions_angstrom=width_angstrom / np.minimum(resolved_shells(cones), finest),
        suggested_symmetries=np.array([suggest_symmetry(volume, radius * size) for volume in maps.wholes]),
        start_count=initial.starts,
        agreeing_starts=initial.agreeing,
        labels=labels,
        euler_deg=euler_from_frames(poses.frames).astype(np.float32),
        origins_angstrom=poses.origins_px * (width_angstrom / box),
        halves=passes.images.halves,
        pose_probabilities=poses.probabilities,
        particle_scores=scores,
        class_numbers=np.arange(len(classes.spectra)) + 1,
        class_images=averages,
        reprojections=_reprojections(seen, box),
        class_labels=seen.poses.labels,
        class_correlations=seen.correlations,
        group_ranking=contest.ranking(group) if contest else (),
    )


def _reprojections(seen: Start, box: int) -> np.ndarray:
    """(K, box, box) each laid on its class."""
    disc = half_disc(box)
    poses = seen.poses
    spectra = np.array([make_projector(volume, box).spectra(poses.frames) for volume in seen.volumes])
    return disc.images(
        spectra[poses.labels, np.arange(len(poses.labels))] * disc.shift_phases(-poses.origins_px)
    )
