"""Deciding which groups of templates show different molecules, and which are only other views of one.

`families` finds the groups that chains of similar views connect. One molecule often gives several: its top
and side views, its blurred picks, or junk that was kept for doubt. See "Families" in docs/method.md.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from mfvdm_cli.matching.verdict.networks import Inputs, Networks
from mfvdm_cli.matching.verdict.table import Assessment

# A group founds a family from these log odds on. They are below even, since a second molecule that goes
# unnoticed costs the user more than a family too many does.
_OWN_FAMILY_LOG_ODDS = -1.0
# Two groups are compared by the differences of these measures.
_COMPARED = "mass", "density", "size", "energy", "detail", "variation", "central_density", "shift"


def join_groups(groups: np.ndarray, assessment: Assessment, networks: Networks) -> np.ndarray:
    """Return the (M,) molecule of each template, from its group. Both count from 0, and are -1 for junk."""

    def judge(is_in_group: np.ndarray, is_in_family: np.ndarray) -> float:
        inputs = describe_difference(is_in_group, is_in_family, assessment)
        return float(networks.molecules.predict_log_odds(inputs)[0])

    return gather_groups(groups, assessment, judge)


def gather_groups(
    groups: np.ndarray, assessment: Assessment, judge: Callable[[np.ndarray, np.ndarray], float]
) -> np.ndarray:
    """Let each group, from the largest down, join the likeliest family or else found a new one.

    `judge` gets (M,) flags of a group and of a family, and returns the log odds that the group shows another
    molecule.
    """
    is_grouped = groups >= 0
    molecule_counts = np.bincount(groups[is_grouped], _count_molecules(assessment)[is_grouped])
    families = np.full(len(groups), -1)
    for group in np.argsort(-molecule_counts, kind="stable"):
        is_in_group = groups == group
        family_count = families.max() + 1
        log_odds = [judge(is_in_group, families == family) for family in range(family_count)]
        is_new = min(log_odds, default=np.inf) > _OWN_FAMILY_LOG_ODDS
        families[is_in_group] = family_count if is_new else np.argmin(log_odds)
    return families


def describe_difference(is_in_group: np.ndarray, is_in_family: np.ndarray, assessment: Assessment) -> Inputs:
    """Make the inputs from which it is decided whether a group shows another molecule than a family does."""
    measures = assessment.measures
    molecule_counts = _count_molecules(assessment)
    inputs = {"typical log ratio": measures.whole_set["typical_log_ratio"]}
    weights = {}
    for side, is_inside in ("group", is_in_group), ("family", is_in_family):
        weights[side] = molecule_counts * is_inside / (molecule_counts @ is_inside)
        inputs[f"molecules in {side}"] = np.log1p(molecule_counts @ is_inside)
        inputs[f"templates in {side}"] = np.log(np.count_nonzero(is_inside))
        inputs[f"log odds of {side}"] = weights[side] @ assessment.log_odds.clip(-8, 8)

    for name in _COMPARED:
        values = measures.columns[name]
        family_mean = weights["family"] @ values
        family_sigma = np.sqrt(weights["family"] @ (values - family_mean) ** 2)
        difference = weights["group"] @ values - family_mean
        inputs[f"{name} difference"] = np.arcsinh(4 * difference)
        inputs[f"{name} gap in sigmas"] = np.log(np.abs(difference) / (family_sigma + 0.03) + 0.5)

    mismatches = {
        "shape": measures.pairs["shape_distance"],
        "detail": 1 - measures.pairs["detail_correlation"],
        "line": measures.pairs["line_mismatch"],
        "profile": measures.pairs["profile_mismatch"],
    }
    for name, values in mismatches.items():
        logs = np.log(np.maximum(values, 0) + 0.01)
        between = weights["group"] @ logs @ weights["family"]
        inputs[f"{name} mismatch"] = between
        inputs[f"least {name} mismatch"] = weights["group"] @ logs[:, is_in_family].min(axis=1)
        for side, own_weights in weights.items():
            pair_weights = np.outer(own_weights, own_weights) * (1 - np.eye(len(logs)))
            # A single template has no pairs within it, and so shows no contrast with the other side.
            within = (np.sum(pair_weights * logs) + 0.01 * between) / (pair_weights.sum() + 0.01)
            inputs[f"{name} mismatch beyond that in {side}"] = between - within
    return inputs


def _count_molecules(assessment: Assessment) -> np.ndarray:
    """Return the (M,) number of molecules that each template is expected to hold. It is never quite zero."""
    return assessment.measures.members * special.expit(assessment.log_odds.astype(float)) + 1e-3
