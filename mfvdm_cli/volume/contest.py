"""Comparing models on held-out particles, and which point group the comparison bears out.

Models are compared on detail, given their outline. A map with less symmetry always gains on the outline,
where it can follow neighbouring molecules, uneven ice and belts of detergent.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfvdm_cli.imaging.spectra import spread_rows
from mfvdm_cli.volume.passes import FIRST_PASSES, Passes
from mfvdm_cli.volume.reconstruction import GroupScore
from mfvdm_cli.volume.refinement import MapModel
from mfvdm_cli.volume.starts import FEWEST_CLASSES, oriented
from mfvdm_cli.volume.superposition import superpose
from mfvdm_cli.volume.symmetry import group_order, is_subgroup

SIGNIFICANT = 3.0  # standard errors
_SUGGESTIVE = 2.0  # the same, for the lead of a group that was named beforehand or has led all along
# particles
_FEWEST_COMPARED = 600
_MOST_COMPARED = 4000
_MOST_ROUNDS = 4
_RUN_SPREAD = 0.01  # of the evidence: so much two refinements in one group differ, on any number of particles
# Correlation. Maps of one molecule that were started apart share out its views, and not its states.
_SAME_MOLECULE = 0.5


class Entrant(NamedTuple):
    passes: Passes  # under its group, with origins of its own
    model: MapModel


class Gain(NamedTuple):
    """Of one model's log likelihood over another's, in nats a particle."""

    mean: float
    error: float  # the standard error of the mean

    @property
    def sigmas(self) -> float:
        return self.mean / max(self.error, 1e-9)

    def __str__(self) -> str:
        return f"{self.mean:+.2f} ± {self.error:.2f}"


def paired_gain(evidence: np.ndarray, other: np.ndarray, run_spread: float = 0) -> Gain:
    """From two (n,) log likelihoods of the same particles. `run_spread` adds to the error of the sample."""
    gains = evidence - other
    return Gain(float(gains.mean()), float(np.hypot(gains.std() / np.sqrt(len(gains)), run_spread)))


def detail_evidence(entrants: list[Entrant], rows: np.ndarray) -> list[np.ndarray]:
    """Each model's held-out log likelihoods, on one band and with one model of the noise and the shifts.

    The rows are from the last pass of every entrant, since each pass improves an image's origin.
    """
    first = entrants[0].model
    band = max(passes.refiner.matched_band(model) for passes, model in entrants)
    return [
        passes.detail_evidence(replace(first, maps=model.maps, shares=model.shares), band, rows)
        for passes, model in entrants
    ]


@dataclass(frozen=True)
class GroupContest:
    """What the particles say of each pair of groups, in the last round that had both."""

    entrants: dict[str, Entrant]
    gains: dict[tuple[str, str], Gain]

    def beaten_by(self, name: str) -> list[str]:
        """The groups that explain the particles better. One that contains this one does not count."""
        better = (a for (a, b), gain in self.gains.items() if b == name and gain.sigmas > SIGNIFICANT)
        return [other for other in better if not is_subgroup(name, other)]

    def tied_with(self, name: str) -> list[str]:
        """The groups that exclude this one, and that it does not beat."""
        others = (
            o
            for o in self.entrants
            if not (is_subgroup(name, o) or is_subgroup(o, name) or self.beaten_by(o))
        )
        return [o for o in others if (name, o) in self.gains and self.gains[name, o].sigmas < _SUGGESTIVE]

    def holds(self, name: str) -> bool:
        return not self.beaten_by(name) and not self.tied_with(name)

    def standing(self, name: str) -> str:
        """Beaten, tied, proven, or else open: two-fold axes fit any long blob, and prove nothing."""
        if not self.holds(name):
            return "beaten" if self.beaten_by(name) else "tied"
        return "open" if is_subgroup(name, "D2") else "proven"

    def ranking(self, name: str) -> tuple[GroupScore, ...]:
        """Each group's gain over the named one, best first, as it stood when one of them left."""
        gains = {a: gain for (a, b), gain in self.gains.items() if b == name}
        scores = (GroupScore(a, *gain, not self.beaten_by(a)) for a, gain in gains.items())
        return tuple(sorted(scores, key=lambda score: -score.gain_nats))

    @property
    def best(self) -> str:
        """The largest group that holds. C1 always does."""
        return max(filter(self.holds, self.entrants), key=group_order)

    def is_supported(self, name: str) -> bool:
        """Tell whether the particles speak for a group, beyond not speaking against it.

        It must lead C1. An axis above two-fold may lead a group that excludes it instead, because clear
        particles give C1 as good a map. Two-fold axes may not, since they fit any long blob.
        """
        if name == "C1":
            return True
        others = ["C1"]
        if not is_subgroup(name, "D2"):
            others += [o for o in self.entrants if not (is_subgroup(name, o) or is_subgroup(o, name))]
        return any(self.gains[name, other].sigmas >= _SUGGESTIVE for other in others)

    @property
    def chosen(self) -> str:
        """The largest group that holds and is supported, which may be imposed though nobody named it."""
        names = [name for name in self.entrants if self.holds(name) and self.is_supported(name)]
        return max(names, key=group_order, default="C1")


def _compare(contest: GroupContest, names: list[str], rows: np.ndarray) -> list[str]:
    """Renew the gains among some entrants. Returns those that lead, within the spread between runs."""
    evidence = dict(zip(names, detail_evidence([contest.entrants[n] for n in names], rows), strict=True))
    best = max(names, key=lambda name: evidence[name].mean())
    spread = _RUN_SPREAD * abs(float(evidence[best].mean()))
    contest.gains.update(
        {(a, b): paired_gain(evidence[a], evidence[b], spread) for a in names for b in names}
    )
    listed = ", ".join(f"{name} {contest.gains[name, best]}" for name in names if name != best)
    contest.entrants[best].passes.host.detail(
        f"Held-out log likelihood of the detail, against {best}: {listed}"
    )
    return [name for name in names if contest.gains[best, name].mean <= spread]


def group_contest(
    title: str,
    passes: Passes,
    candidates: dict[str, np.ndarray],
    given: str | None,
    *,
    will_impose: bool = False,
) -> GroupContest:
    """Refine (M, size, size, size) starts, by their groups, on ever more particles. One group is C1.

    The contest ends once the `given` group, or else the largest unbeaten one, is beaten or is in the lead.
    If the caller `will_impose` the winner, that must be supported too.
    """
    contest = GroupContest({}, {})
    running = list(candidates)
    size = passes.fewest * len(candidates["C1"])
    if len(running) > 1:
        passes.host.log(f"Comparing {', '.join(running)} on held-out particles")
    for name, volumes in candidates.items():
        own = passes.under(name)
        contest.entrants[name] = Entrant(own, own.begun(f"{title} in {name}, pass", volumes, size))
    for number in range(_MOST_ROUNDS if len(running) > 1 else 0):
        rows = own.fresh(FIRST_PASSES - 1 + number, size * 2**number)
        for name in running if number else ():
            own, model = contest.entrants[name]
            model = own.one(f"{title} in {name}, pass {FIRST_PASSES + number}", model, rows)[0]
            contest.entrants[name] = Entrant(own, model)
        rows = rows[spread_rows(len(rows), _MOST_COMPARED if number else _FEWEST_COMPARED)]
        leading = _compare(contest, running, rows)
        running = [name for name in running if not contest.beaten_by(name)]
        tested = given or max(running, key=group_order)
        has_won = contest.holds(tested) and any(is_subgroup(tested, n) for n in leading)
        if tested not in running or (has_won and (contest.is_supported(tested) or not will_impose)):
            break
        # A subgroup that has fallen behind stays true, and has no more to tell.
        behind = [
            n for n in running if is_subgroup(n, tested) and contest.gains[tested, n].sigmas > SIGNIFICANT
        ]
        running = [name for name in running if name not in behind]
    return contest


def are_species(one: Entrant, several: Entrant) -> bool:
    """Whether maps that were started apart are unlike, and explain the particles better than one map does.

    The single map first learns from the same particles as they did. A map that has hardly a class is no
    species, since it gains by collecting junk.
    """
    (passes, model) = several
    count = len(several.model.shares)
    rows = passes.fresh(FIRST_PASSES - 1, passes.fewest * count)
    one = Entrant(one.passes, one.passes.one("one map for all species", one.model, rows)[0])
    apart, together = detail_evidence([several, one], rows[spread_rows(len(rows), _MOST_COMPARED)])
    gain = paired_gain(apart, together)
    operator = passes.class_operator
    rng = np.random.default_rng(passes.host.seed)
    classes = np.bincount(
        oriented(operator, passes.classes, model.maps.wholes, rng).poses.labels, None, count
    )
    largest, *others = model.maps.wholes[[n for n in np.argsort(-classes) if classes[n] >= FEWEST_CLASSES]]
    likeness = min((superpose(v, largest, operator.radius * len(v))[1] for v in others), default=1)
    passes.host.detail(
        f"Held-out log likelihood of the detail, as {count} molecules against one: {gain}; they have "
        f"{', '.join(map(str, classes))} classes, and correlate by {likeness:.2f}"
    )
    return gain.sigmas > SIGNIFICANT and likeness < _SAME_MOLECULE
