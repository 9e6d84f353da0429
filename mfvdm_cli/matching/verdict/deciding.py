"""Deciding from the table of measures how likely each template is to show a molecule.

A template means little alone. It is compared with the whole set, with the templates that are most clearly a
molecule's, and with those that look like it. Which are a molecule's is the very question, so the templates
are judged in rounds, and each round starts from the answers of the one before. See docs/verdict.md.
"""

import numpy as np
from scipy import special

from mfvdm_cli.matching.families import FEWEST_MEMBERS, NEIGHBORS
from mfvdm_cli.matching.junk import KEPT_LOG_ODDS, VERDICTS
from mfvdm_cli.matching.poses import PARTICLE
from mfvdm_cli.matching.verdict.networks import Inputs, Networks, convert_to_log_odds
from mfvdm_cli.matching.verdict.table import Assessment, Measures

# The categories of the networks that judge templates. The last is for junk whose kind was not known in
# training, and is never given as a verdict.
CATEGORIES = "particle", "empty", "frost", "speck", "rod_or_edge", "variable", "featureless", "other"

# Where molecules are the minority, the odds at the border fall as this power of their odds among all picks.
# With 0, every molecule would be worth the same in any set. With 1, losing a tenth of the molecules would be
# as bad in any set, however few they are.
_SCARCITY_EXPONENT = 1 / 3

# These measures are noisy for a template with few members, so its neighbours' mean is read too.
_SMOOTHED = (
    "detail",
    "variation",
    "log_ratio_share",
    "contrast_spread",
    "evidence_spread",
    "fit_in_band_3",
    "fit_in_band_4",
    "residual_in_band_1",
    "residual_in_band_2",
    "residual_in_band_3",
    "clutter_share",
    "far_ends",
    "mass",
    "relative_members",
    "loss_as_ball",
)
# The spread of these measures over the trusted templates tells how unusual a departure from them is.
_SCALED = "mass", "size", "density", "detail", "variation", "energy"
# The shares of picks that resemble a template are counted above each of these correlations.
_TWIN_CORRELATIONS = 0.6, 0.8
# A magnified copy is one whose magnification leaves less than this share of the mismatch.
_MISMATCH_LEFT = 0.6
# A template's neighbours count more with their members, and less with their distance: about a twentieth at
# twice the distance of the nearest.
_LOCALITY = 3


def assess_templates(measures: Measures, networks: Networks) -> tuple[Assessment, np.ndarray]:
    """Decide how likely each template is to show a molecule, and whether the set holds any.

    Also returns the (M,) kind of junk that each template would most likely be, as an index into `VERDICTS`.
    """
    log_odds = None
    for ensemble in networks.rounds:
        log_probabilities = ensemble.predict(describe_templates(measures, log_odds))
        log_odds = convert_to_log_odds(log_probabilities)
    assert log_odds is not None
    presence_log_odds = float(
        np.float32(networks.presence.predict_log_odds(describe_set(measures, log_odds))[0])
    )

    junk_verdicts = np.array([VERDICTS.index(name) for name in CATEGORIES[1:-1]])
    reasons = junk_verdicts[log_probabilities[:, 1:-1].argmax(axis=1)]
    return make_assessment(measures, log_odds, presence_log_odds), reasons


def give_verdicts(assessment: Assessment, reasons: np.ndarray) -> np.ndarray:
    """Return the (M,) verdicts: "particle" from the border on, and otherwise the template's reason."""
    return np.where(assessment.log_odds >= assessment.border_log_odds, PARTICLE, reasons).astype(np.int8)


def make_assessment(measures: Measures, log_odds: np.ndarray, presence_log_odds: float) -> Assessment:
    """Limit the templates' (M,) log odds by those of the set, and choose the border for keeping.

    The scarcer the molecules are, the more each of them is worth, and so the lower the border lies. A set
    that is itself below the usual border keeps that border, and therefore nothing.
    """
    # A template cannot be likelier to show a molecule than the set is to hold one.
    log_odds = np.minimum(log_odds, presence_log_odds).astype(np.float32)
    border_log_odds = KEPT_LOG_ODDS
    if presence_log_odds >= KEPT_LOG_ODDS:
        molecule_share = measures.members @ special.expit(log_odds) / np.exp(measures.whole_set["picks"])
        border_log_odds += _SCARCITY_EXPONENT * special.logit(np.clip(molecule_share, 0.01, 0.5))
    return Assessment(measures, log_odds, presence_log_odds, float(np.float32(border_log_odds)))


def weigh_by_trust(members: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    """Return (M,) weights that add up to 1, and lie on the picks that are most clearly a molecule's."""
    weights = (members + 1e-3) * special.expit(log_odds.astype(float).clip(-8, 8) - 1) ** 2
    return weights / weights.sum()


def describe_templates(measures: Measures, earlier_log_odds: np.ndarray | None) -> Inputs:
    """Make the (M,) inputs of one round, from the measures and the log odds of the round before, if any."""
    columns = measures.columns
    if earlier_log_odds is None:
        # Before any round, inner detail is the best sign of a molecule.
        trust = weigh_by_trust(measures.members, 1.5 * (columns["detail"] - columns["detail"].max()))
    else:
        trust = weigh_by_trust(measures.members, earlier_log_odds)
    neighbor_weights = _weigh_neighbors(measures)

    inputs: dict[str, np.ndarray | float] = dict(columns)
    inputs |= {f"set {name}": measures.whole_set[name] for name in ("filament", "typical_log_ratio")}
    departures = {name: values - trust @ values for name, values in columns.items()}
    inputs |= {f"{name} against trusted": values for name, values in departures.items()}
    inputs |= {f"{name} of neighbours": neighbor_weights @ departures[name] for name in _SMOOTHED}
    for name in _SCALED:
        sigma = np.sqrt(trust @ departures[name] ** 2) + 0.02
        inputs[f"{name} in trusted sigmas"] = np.arcsinh(departures[name] / sigma)
    inputs |= _describe_resemblances(measures, trust)

    if earlier_log_odds is not None:
        earlier = earlier_log_odds.clip(-8, 8)
        probabilities = special.expit(earlier)
        inputs["earlier log odds"] = earlier
        inputs["earlier log odds of neighbours"] = neighbor_weights @ earlier
        inputs["earlier probability, diffused"] = np.linalg.matrix_power(neighbor_weights, 4) @ probabilities
        inputs["earlier log odds of trusted"] = trust @ earlier
        inputs["earlier share of molecules"] = np.average(probabilities, weights=measures.members + 1e-3)
    return inputs


def describe_set(measures: Measures, log_odds: np.ndarray) -> Inputs:
    """Make the inputs from which it is decided whether the set holds any molecule."""
    log_odds = log_odds.clip(-8, 8)
    members = measures.members + 1e-3
    molecules = members * special.expit(log_odds)
    trust = weigh_by_trust(measures.members, log_odds)
    likeliest_first = np.argsort(-log_odds, kind="stable")
    running_members = np.cumsum(members[likeliest_first])
    inputs = {
        "molecules": np.log1p(molecules.sum()),
        "share of molecules": np.log(molecules.sum() / members.sum() + 1e-3),
        "sure molecules": np.log1p(members @ special.expit(2 * (log_odds - 1))),
        "log odds of trusted": trust @ log_odds,
        "picks": measures.whole_set["picks"],
        "particle_share": measures.whole_set["particle_share"],
    }
    # A template without detail is junk if its picks have a strong signal, but may be a molecule's if not.
    for name in "log_ratio", "held_out_evidence", "detail":
        inputs[f"{name} of trusted"] = trust @ measures.columns[name]
    for count in 10, 50, 200:
        inputs[f"log odds of pick {count}"] = np.interp(count, running_members, log_odds[likeliest_first])
    return inputs


def _weigh_neighbors(measures: Measures) -> np.ndarray:
    """Return the (M, M) weights, adding up to 1 in each row, for averaging over similar templates."""
    # A template with hardly any members is nobody's neighbour, unless there are no others.
    distances = measures.pairs["shape_distance"] + 4 * (measures.members < FEWEST_MEMBERS)
    least_distances = distances.min(axis=1, keepdims=True)
    weights = np.exp(-_LOCALITY * (distances - least_distances) / (np.abs(least_distances) + 0.02))
    weights *= np.sqrt(measures.members + 1)
    return weights / weights.sum(axis=1, keepdims=True)


def _describe_resemblances(measures: Measures, trust: np.ndarray) -> dict[str, np.ndarray]:
    """Sum up how each template resembles all others, and the trusted ones among them."""
    pairs = measures.pairs
    count = len(trust)
    is_other = ~np.eye(count, dtype=bool) | (count == 1)
    shares = (measures.members + 1e-3) / np.sum(measures.members + 1e-3)
    inputs = {}
    mismatches = {
        "shape": pairs["shape_distance"],
        "detail": 1 - pairs["detail_correlation"],
        "line": pairs["line_mismatch"],
        "profile": pairs["profile_mismatch"],
    }
    for name, values in mismatches.items():
        logs = np.log(np.maximum(values, 0) + 0.01)
        for group, weights in ("all", shares * is_other), ("trusted", trust * is_other):
            mean_logs = np.sum(logs * weights, axis=1) / weights.sum(axis=1)
            # This mean is ruled by the least mismatches.
            least_logs = -np.log(np.sum(np.exp(-4 * logs) * weights, axis=1) / weights.sum(axis=1)) / 4
            inputs[f"{name} mismatch with {group}"] = mean_logs
            inputs[f"{name} mismatch with {group}, against trusted"] = mean_logs - trust @ mean_logs
            inputs[f"least {name} mismatch with {group}, against trusted"] = least_logs - trust @ least_logs
    nearest = np.sort(pairs["shape_distance"], axis=1)[:, :NEIGHBORS]
    inputs["distance to nearest"] = np.log(np.maximum(nearest[:, 0], 0) + 0.01)
    inputs["distance to neighbours"] = np.log(np.maximum(nearest.mean(axis=1), 0) + 0.01)

    unscaled = pairs["detail_correlation"]
    resized = pairs["resized_correlation"]
    needs_resizing = 1 - resized < _MISMATCH_LEFT * (1 - unscaled)
    for border in _TWIN_CORRELATIONS:
        is_twin = special.expit(20 * (unscaled - border))
        is_resized_twin = special.expit(20 * (resized - border)) * needs_resizing
        twin_shares = is_twin @ shares
        inputs[f"twins above {border}"] = np.log(twin_shares + 1e-3)
        inputs[f"resized twins above {border}"] = np.sqrt(is_resized_twin @ shares / (twin_shares + 1e-3))
        # Under a preferred view, the other views must share templates, and so vary more.
        inputs[f"commonest view above {border}"] = np.full(count, np.max(is_twin @ trust))
    return inputs
