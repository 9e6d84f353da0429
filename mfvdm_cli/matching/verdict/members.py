"""Measuring how each template's members fit it, from their poses alone."""

import numpy as np

from mfvdm_cli.matching.poses import CLUTTER, EMPTY, PARTICLE, Matches


def measure_members(matches: Matches, shifts_in_radii: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Summarise the n matches, and their centres' (n,) shifts from the picks, for `count` templates."""
    votes = matches.votes

    def average(values: np.ndarray, weights: np.ndarray = votes) -> np.ndarray:
        """Average (n,) or (n, T) values for each template. A member with the overall mean is added."""
        values = np.broadcast_to(values.reshape(len(weights), -1), weights.shape)
        overall_mean = np.sum(weights * values) / (weights.sum() + 1e-9)
        sums = np.bincount(matches.templates.ravel(), (weights * values).ravel(), count)
        return (sums + overall_mean) / (np.bincount(matches.templates.ravel(), weights.ravel(), count) + 1)

    def measure_spread(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(average(values**2) - average(values) ** 2, 0))

    # The evidence is against pure noise, and the log ratio against the likelier of bare ice and clutter. Both
    # are held out, since each fold was matched against the templates of others.
    # The inverse hyperbolic sine is a logarithm that also takes small and negative values.
    evidence = np.arcsinh(matches.evidence)
    log_ratios = np.arcsinh(matches.log_ratios)
    same_template = matches.templates[:, :, None] == matches.templates[:, None, :]
    template_weights = np.einsum("nst,nt->ns", same_template, matches.weights)
    members = matches.members(count)
    return {
        "members": np.log1p(members),
        "relative_members": np.log((members + 1) / (members.mean() + 1)),
        "evidence": average(evidence),
        "evidence_spread": np.log(measure_spread(evidence) + 0.02),
        "log_ratio": average(log_ratios),
        "log_ratio_spread": np.log(measure_spread(log_ratios) + 0.02),
        # This is the share of the evidence that clutter would not earn too. The 3 nats steady faint picks.
        "log_ratio_share": average(matches.log_ratios / (np.abs(matches.evidence) + 3)).clip(-1, 2),
        "contrast": average(matches.contrasts),
        "contrast_spread": np.log(measure_spread(matches.contrasts) + 0.02),
        "template_certainty": average(template_weights),
        "pose_certainty": average(matches.weights[:, 0]),
        "shift": convert_to_log_shifts(average(shifts_in_radii)),
        # Of the picks that resemble the template, these shares were taken for shapeless junk. The square root
        # spreads out the small shares.
        "empty_share": np.sqrt(average(matches.kinds[:, EMPTY], matches.weights)),
        "clutter_share": np.sqrt(average(matches.kinds[:, CLUTTER], matches.weights)),
    }


def convert_to_log_shifts(shifts_in_radii: np.ndarray) -> np.ndarray:
    """Put shifts on the logarithmic scale on which a pick is compared with its template's members."""
    return np.log(shifts_in_radii + 0.03)


def measure_whole_set(matches: Matches) -> dict[str, float]:
    """Summarise all n matches."""
    return {
        "picks": float(np.log(len(matches))),
        "typical_log_ratio": float(np.log(matches.typical_log_ratio)),
        "particle_share": float(matches.kinds.mean(axis=0)[PARTICLE]),
    }
