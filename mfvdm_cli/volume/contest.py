"""Comparing maps on held-out particles, to decide on a point group or on the number of species.

Maps are compared by the log likelihood that their detail adds to their outline. A map with less symmetry
always gains on the outline, where it can follow neighbouring molecules, uneven ice and belts of detergent.
See "Point groups" and "Several maps" in docs/maps.md.

Two groups *exclude* each other if neither is a subgroup of the other.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.volume.passes import FIRST_PASS_COUNT, Passes
from mfvdm_cli.volume.reconstruction import GroupScore
from mfvdm_cli.volume.refinement import MapModel
from mfvdm_cli.volume.starts import FEWEST_CLASSES, orient_classes
from mfvdm_cli.volume.superposition import superpose
from mfvdm_cli.volume.symmetry import count_rotations, is_subgroup

# One model beats another if it leads by more than this many standard errors.
_SIGNIFICANT_SIGMAS = 3.0
# This smaller lead is enough for a group that was named beforehand, or that has led all along.
_SUGGESTIVE_SIGMAS = 2.0
# Models are compared on at most this many particles in a contest's first round, and in any other comparison.
_FIRST_COMPARED_PARTICLES = 600
_MAX_COMPARED_PARTICLES = 4000
_MAX_ROUNDS = 4
# Two refinements in the same group differ by this share of the log likelihood, on any number of particles.
_RUN_SPREAD_SHARE = 0.01
# Maps that correlate this well show the same molecule. If such maps were started separately, they have
# divided the molecule's views between them, and not its states.
_SAME_MOLECULE_CORRELATION = 0.5


class Entrant(NamedTuple):
    """A model that takes part in a comparison."""

    passes: Passes  # These impose the model's point group, and keep the particles' origins for this model.
    model: MapModel


class Gain(NamedTuple):
    """How much one model's log likelihood exceeds another's, in nats per particle."""

    mean: float
    error: float  # The standard error of the mean.

    @property
    def sigmas(self) -> float:
        """The gain in units of its standard error."""
        return self.mean / max(self.error, 1e-9)

    def __str__(self) -> str:
        return f"{self.mean:+.2f} ± {self.error:.2f}"


def measure_paired_gain(evidence: np.ndarray, other: np.ndarray, run_spread: float = 0) -> Gain:
    """Measure the gain of `evidence` over `other`, which are (n,) log likelihoods of the same particles.

    `run_spread`, in nats per particle, is added in quadrature to the sampling error.
    """
    gains = evidence - other
    sampling_error = gains.std() / np.sqrt(len(gains))
    return Gain(float(gains.mean()), float(np.hypot(sampling_error, run_spread)))


@dataclass(frozen=True)
class GroupContest:
    """What the particles say about each pair of point groups. Groups are known by their names, such as D2."""

    entrants: dict[str, Entrant]
    # The gain of the first group over the second, from the last round in which both took part.
    gains: dict[tuple[str, str], Gain]

    def is_beaten(self, name: str) -> bool:
        """Tell whether another group explains the particles significantly better.

        A group that contains this one does not count, because this one is true if that one is.
        """
        return any(
            gain.sigmas > _SIGNIFICANT_SIGMAS and not is_subgroup(name, winner)
            for (winner, loser), gain in self.gains.items()
            if loser == name
        )

    def is_tied(self, name: str) -> bool:
        """Tell whether this group fails to lead some unbeaten group that excludes it."""
        for rival in self._list_excluding_groups(name):
            if self.is_beaten(rival) or (name, rival) not in self.gains:
                continue
            if self.gains[name, rival].sigmas < _SUGGESTIVE_SIGMAS:
                return True
        return False

    def holds(self, name: str) -> bool:
        """Tell whether a group is neither beaten nor tied. C1 always holds."""
        return not self.is_beaten(name) and not self.is_tied(name)

    def is_supported(self, name: str) -> bool:
        """Tell whether the particles speak for a group, beyond not speaking against it.

        The group must lead C1. One with an axis above two-fold may instead lead a group that excludes it,
        because clear particles give as good a map in C1. Two-fold axes may not, since they fit any long blob.
        """
        if name == "C1":
            return True
        rivals = ["C1"]
        if _has_axis_above_twofold(name):
            rivals += self._list_excluding_groups(name)
        return any(self.gains[name, rival].sigmas >= _SUGGESTIVE_SIGMAS for rival in rivals)

    def judge_group(self, name: str) -> str:
        """Return a group's standing, which is "beaten", "tied", "proven" or "open".

        A group that holds is proven if it has an axis above two-fold. Otherwise the question stays open,
        since two-fold axes fit any long blob.
        """
        if self.is_beaten(name):
            return "beaten"
        if self.is_tied(name):
            return "tied"
        return "proven" if _has_axis_above_twofold(name) else "open"

    def rank_against(self, name: str) -> tuple[GroupScore, ...]:
        """List each group's gain over the named one, best first, as it stood when either left the contest."""
        scores = [
            GroupScore(group, gain.mean, gain.error, is_unbeaten=not self.is_beaten(group))
            for (group, baseline), gain in self.gains.items()
            if baseline == name
        ]
        return tuple(sorted(scores, key=lambda score: -score.gain_nats))

    @property
    def largest_holding_group(self) -> str:
        """The largest group that holds."""
        return max(filter(self.holds, self.entrants), key=count_rotations)

    @property
    def group_to_impose(self) -> str:
        """The largest group that holds and is supported. It may be imposed although nobody named it."""
        names = [name for name in self.entrants if self.holds(name) and self.is_supported(name)]
        return max(names, key=count_rotations, default="C1")

    def _list_excluding_groups(self, name: str) -> list[str]:
        return [
            other for other in self.entrants if not (is_subgroup(name, other) or is_subgroup(other, name))
        ]


def run_group_contest(
    title: str,
    passes: Passes,
    candidates: dict[str, np.ndarray],
    *,
    given_group: str | None = None,
    will_impose: bool = False,
) -> GroupContest:
    """Refine starts in several point groups side by side, and compare them on ever more particles.

    `candidates` holds (M, size, size, size) maps by the name of their group, and one of the groups is C1.
    The contest tests `given_group`, or else the largest unbeaten group, and ends once that is beaten or has
    won. If the caller `will_impose` the winner, the winner must also be supported. `title` begins the name
    of each pass.
    """
    running = list(candidates)
    first_size = passes.first_pass_size * len(candidates["C1"])
    if len(running) > 1:
        passes.host.log(f"Comparing {', '.join(running)} on held-out particles")
    entrants = {}
    for name, volumes in candidates.items():
        trial = passes.make_trial(name)
        model = trial.run_first_passes(f"{title} in {name}, pass", volumes, first_size)
        entrants[name] = Entrant(trial, model)
    contest = GroupContest(entrants, gains={})
    if len(running) == 1:
        return contest

    for round_number in range(_MAX_ROUNDS):
        # All trials number their particles alike. The first round compares on the last of the first passes.
        turn = FIRST_PASS_COUNT - 1 + round_number
        rows = entrants["C1"].passes.choose_fresh_rows(turn, first_size * 2**round_number)
        compared_count = _FIRST_COMPARED_PARTICLES
        if round_number > 0:
            contest = _refine_entrants(contest, running, title, FIRST_PASS_COUNT + round_number, rows)
            compared_count = _MAX_COMPARED_PARTICLES
        contest, leaders = _compare_entrants(contest, running, rows[spread_rows(len(rows), compared_count)])

        running = [name for name in running if not contest.is_beaten(name)]
        tested = given_group or max(running, key=count_rotations)
        if tested not in running or _has_won(contest, tested, leaders, needs_support=will_impose):
            break
        running = [name for name in running if not _is_outrun_subgroup(contest, name, tested)]
    return contest


def are_species(single: Entrant, several: Entrant) -> bool:
    """Tell whether maps that were started separately are different molecules.

    They must be unlike each other, and must explain the particles better than the single map does. The
    single map first learns from the same particles as they did.
    """
    passes = several.passes
    map_count = several.model.map_count
    rows = passes.choose_fresh_rows(FIRST_PASS_COUNT - 1, passes.first_pass_size * map_count)
    single_model, _ = single.passes.run_pass("one map for all species", single.model, rows)
    entrants = [several, Entrant(single.passes, single_model)]
    compared_rows = rows[spread_rows(len(rows), _MAX_COMPARED_PARTICLES)]
    several_evidence, single_evidence = _measure_on_equal_terms(entrants, compared_rows)
    gain = measure_paired_gain(several_evidence, single_evidence)

    operator = passes.class_operator
    volumes = several.model.maps.wholes
    rng = np.random.default_rng(passes.host.seed)
    on_several = orient_classes(operator, passes.classes, volumes, rng)
    on_single = orient_classes(operator, passes.classes, single_model.maps.wholes, rng)
    class_counts = np.bincount(on_several.poses.labels, minlength=map_count)
    further_labels = find_further_molecules(
        on_several.poses.labels, on_several.correlations > on_single.correlations
    )
    largest = volumes[class_counts.argmax()]
    others = volumes[further_labels]
    correlations = [superpose(volume, largest, operator.radius * len(volume))[1] for volume in others]
    lowest_correlation = min(correlations, default=1)
    passes.host.detail(
        f"Held-out log likelihood of the detail, as {map_count} molecules against one: {gain}; they have "
        f"{', '.join(map(str, class_counts))} classes, and correlate by {lowest_correlation:.2f}"
    )
    return gain.sigmas > _SIGNIFICANT_SIGMAS and lowest_correlation < _SAME_MOLECULE_CORRELATION


def find_further_molecules(labels: np.ndarray, beats_single_map: np.ndarray) -> np.ndarray:
    """Return the numbers of the maps, besides that with most classes, that may show a further molecule.

    The K classes belong to the maps with these (K,) `labels`. The (K,) flags mark those that their map
    explains better than a single map for all classes does. A map with hardly any such classes has only
    collected junk, or some views of the main molecule.
    """
    class_counts = np.bincount(labels)
    has_own_classes = np.bincount(labels, beats_single_map) >= FEWEST_CLASSES
    has_own_classes[class_counts.argmax()] = False
    return np.flatnonzero(has_own_classes)


def _has_axis_above_twofold(name: str) -> bool:
    return not is_subgroup(name, "D2")


def _has_won(contest: GroupContest, name: str, leaders: list[str], *, needs_support: bool) -> bool:
    """Tell whether a group holds, and is one of the `leaders` or a subgroup of one."""
    is_among_leaders = any(is_subgroup(name, leader) for leader in leaders)
    if not (contest.holds(name) and is_among_leaders):
        return False
    return contest.is_supported(name) if needs_support else True


def _is_outrun_subgroup(contest: GroupContest, name: str, tested: str) -> bool:
    """Tell whether a subgroup of the tested group has fallen behind it, and so has no more to tell."""
    return is_subgroup(name, tested) and contest.gains[tested, name].sigmas > _SIGNIFICANT_SIGMAS


def _refine_entrants(
    contest: GroupContest, names: list[str], title: str, pass_number: int, rows: np.ndarray
) -> GroupContest:
    """Give each of the named entrants one more pass, on the same rows."""
    entrants = dict(contest.entrants)
    for name in names:
        trial, model = entrants[name]
        model, _ = trial.run_pass(f"{title} in {name}, pass {pass_number}", model, rows)
        entrants[name] = Entrant(trial, model)
    return replace(contest, entrants=entrants)


def _compare_entrants(
    contest: GroupContest, names: list[str], rows: np.ndarray
) -> tuple[GroupContest, list[str]]:
    """Measure the gains among the named entrants anew.

    Return the updated contest, and the leaders: the groups that lie within the spread between runs of the
    best one.
    """
    entrants = [contest.entrants[name] for name in names]
    evidence = dict(zip(names, _measure_on_equal_terms(entrants, rows), strict=True))
    best = max(names, key=lambda name: evidence[name].mean())
    run_spread = _RUN_SPREAD_SHARE * abs(float(evidence[best].mean()))
    gains = dict(contest.gains)
    for name, other in product(names, names):
        gains[name, other] = measure_paired_gain(evidence[name], evidence[other], run_spread)

    listed = ", ".join(f"{name} {gains[name, best]}" for name in names if name != best)
    host = contest.entrants[best].passes.host
    host.detail(f"Held-out log likelihood of the detail, against {best}: {listed}")
    leaders = [name for name in names if gains[best, name].mean <= run_spread]
    return replace(contest, gains=gains), leaders


def _measure_on_equal_terms(entrants: list[Entrant], rows: np.ndarray) -> list[np.ndarray]:
    """Measure each entrant's (n,) held-out log likelihoods of the detail, for the same n rows.

    All use the widest of their bands, and the first entrant's model of the noise and the shifts. The rows
    must come from the last pass of every entrant, because each pass improves its images' origins.
    """
    first_model = entrants[0].model
    band = max(passes.refiner.choose_matching_band(model) for passes, model in entrants)
    evidence = []
    for passes, model in entrants:
        comparable_model = replace(first_model, maps=model.maps, shares=model.shares)
        evidence.append(passes.measure_detail_evidence(comparable_model, band, rows))
    return evidence
