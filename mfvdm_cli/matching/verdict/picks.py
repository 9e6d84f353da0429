"""Deciding how likely each pick is to hold a molecule, from its measures and its templates' probabilities.

Junk can sit in a good template, and a rare view in a poor one. So a pick is also compared with its template's
other members, with the picks that are most clearly molecules, and with the junk. See docs/verdict.md.
"""

import numpy as np
from scipy import special

from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, Matches
from mfvdm_cli.matching.verdict.deciding import weigh_by_trust
from mfvdm_cli.matching.verdict.networks import Inputs, Networks
from mfvdm_cli.matching.verdict.populations import Populations, fit_populations
from mfvdm_cli.matching.verdict.table import PICK_MEASURES, Assessment, Measures
from mfvdm_cli.parallel import Mapper, build_by_rows

# The measures of the templates that a pick is compared with.
_REFERENCE_MEASURES = (
    "evidence",
    "evidence_spread",
    "log_ratio",
    "log_ratio_spread",
    "contrast",
    "contrast_spread",
    "shift",
    "mass",
    "variation",
    "clutter_share",
    "empty_share",
)
_SHIFT = PICK_MEASURES.index("shift")
_FROM_IMAGE = slice(_SHIFT)


def can_assess_picks(measures: Measures) -> bool:
    """Tell whether a table, which may have been read from a file, is fit for picks to be compared with."""
    has_names = set(_REFERENCE_MEASURES) <= set(measures.columns)
    return has_names and bool(measures.members.min() >= 0)


def assess_picks(
    matches: Matches, pick_measures: np.ndarray, assessment: Assessment, networks: Networks, mapper: Mapper
) -> np.ndarray:
    """Return the (n,) log odds that each pick holds a molecule, given its row of (n, 8) `PICK_MEASURES`."""
    populations = compare_picks(matches, pick_measures, assessment)

    def assess(rows: slice) -> np.ndarray:
        inputs = describe_picks(matches[rows], pick_measures[rows], assessment, populations)
        return networks.picks.predict_log_odds(inputs)

    # A pick cannot be likelier to hold a molecule than the set is to hold any.
    return np.minimum(build_by_rows(mapper, assess, len(matches)), assessment.presence_log_odds)


def compare_picks(matches: Matches, pick_measures: np.ndarray, assessment: Assessment) -> Populations:
    """Find out how the measures of the picks' images differ between the set's molecules and its junk."""
    return fit_populations(pick_measures[:, _FROM_IMAGE], matches, assessment.log_odds)


def describe_picks(
    matches: Matches, pick_measures: np.ndarray, assessment: Assessment, populations: Populations
) -> Inputs:
    """Make the (n,) inputs from which the picks are judged.

    None of them is the same for all picks of a set. By such inputs, the network would recognise the sets that
    it was trained on, and would do worse on others.
    """
    measures = assessment.measures
    references = {name: measures.columns[name] for name in _REFERENCE_MEASURES}
    trust = weigh_by_trust(measures.members, assessment.log_odds)
    log_odds = assessment.log_odds.clip(-8, 8)
    probabilities = special.expit(log_odds)

    def average_over_poses(template_values: np.ndarray) -> np.ndarray:
        return np.sum(matches.weights * template_values[matches.templates], axis=1)

    log_kinds = np.log(matches.kinds + 1e-12)
    inputs: dict[str, np.ndarray | float] = {
        "log odds of templates": average_over_poses(log_odds),
        "probability of templates": special.logit(average_over_poses(probabilities).clip(1e-4, 1 - 1e-4)),
        # Here the unlikely poses count as much as the likely ones.
        "log odds of poses": log_odds[matches.templates].mean(axis=1),
        "odds of ice": np.arcsinh(log_kinds[:, EMPTY] - log_kinds[:, PARTICLE]),
        "odds of clutter": np.arcsinh(log_kinds[:, CLUTTER] - log_kinds[:, PARTICLE]),
        "has template": matches.kinds[:, PARTICLE],
        "is clutter": matches.kinds[:, CLUTTER],
        "pose certainty": matches.weights[:, 0],
    }
    # These are on the scales of the templates' measures of the same names.
    own_values = {
        "evidence": np.arcsinh(matches.evidence),
        "log_ratio": np.arcsinh(matches.log_ratios),
        "contrast": np.sum(matches.weights * matches.contrasts, axis=1),
        "shift": pick_measures[:, _SHIFT],
    }
    for name, values in own_values.items():
        inputs[name] = values
        inputs[f"{name} against trusted"] = values - trust @ references[name]
        departures = values - average_over_poses(references[name])
        if f"{name}_spread" in references:
            departures = np.arcsinh(departures / np.exp(average_over_poses(references[f"{name}_spread"])))
        inputs[f"{name} against template"] = departures
    for name in "mass", "variation", "clutter_share", "empty_share":
        inputs[f"{name} of templates"] = average_over_poses(references[name] - trust @ references[name])
    inputs["mass"] = inputs["mass of templates"] + np.log(own_values["contrast"] + 0.1)
    return inputs | _describe_masses(pick_measures[:, _FROM_IMAGE], populations)


def _describe_masses(values: np.ndarray, populations: Populations) -> dict[str, np.ndarray]:
    """Compare the (n, F) measures of the picks' images with those of the molecules and of the junk."""
    scores = populations.standardise(values)
    inputs = {}
    for name, own_scores in zip(PICK_MEASURES[_FROM_IMAGE], scores.T, strict=True):
        inputs[f"{name} in trusted sigmas"] = np.arcsinh(own_scores)
    inputs["distance from molecules"] = np.log1p(populations.molecules.measure_distances(scores))
    as_molecule = populations.molecules.compute_log_densities(scores)
    as_junk = populations.junk.compute_log_densities(scores)
    inputs["odds by mass"] = np.arcsinh(as_molecule - as_junk)
    return inputs
