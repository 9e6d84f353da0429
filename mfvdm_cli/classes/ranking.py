"""Deciding which classes to trust, and in what order to show them.

See "Reliable classes" in docs/method.md. A pick's particle score runs from 0 for junk to 1 for a molecule. A
class's *purity* is the mean score of its members.
"""

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.imaging.fourier import get_half_disc

# Below this probability, a class is kept but marked as doubtful.
_SURE_PROBABILITY = 0.6
# A class of junk is marked as doubtful from this probability on. If no pick reaches it, the set is said to
# hold no molecule.
_CONCEIVABLE_PROBABILITY = 0.15

_COLLECT_MORE = "More picks, or thinner ice, would settle it."
# Each of these completes a sentence that starts like "80% of the picks".
_ADVICE_BY_VERDICT = {
    "empty": "share no signal that can be told from noise. Check the picks, the box size and {ctf}.",
    "clutter": "hold dense matter of no common shape. Check the picks for contamination or aggregates.",
    "frost": "are solid balls with no detail, as frost is. Check the picker's size and threshold.",
    "speck": "hold a small, very dense spot. Check the micrographs for specks, gold or hot pixels.",
    "off_centre": "lie off centre. Check the coordinates and their binning, or raise --max-shift.",
    "rod_or_edge": "lie on rods or on a film's edge. Check the picks.",
    "variable": "differ too much from each other to be views of one molecule. Check for unfolded protein.",
    "featureless": "show outlines of varying size and no inner detail. Check for micelles or ice crystals.",
    "mostly_junk": "are in classes whose members mostly score as junk. Check the picks and {ctf}.",
}


def judge_classes(kinds: np.ndarray, counts: np.ndarray, purities: np.ndarray) -> np.ndarray:
    """Return the (K,) verdict on each class: "particle" if it is reliable, and otherwise the reason why not.

    Molecules and each kind of junk are classified apart, and `kinds` says which a class holds: "particle", or
    a kind of junk such as "frost". That is its verdict, so what is kept does not depend on the number of
    classes. A class of molecules can be mostly junk only if junk has no class of its own, as with
    --keep-junk or a single class. Only an update can empty one.
    """
    verdicts = kinds.astype(object)
    verdicts[(kinds == "particle") & (purities < 0.5)] = "mostly_junk"
    verdicts[(kinds == "particle") & (counts == 0)] = "too_few"
    return verdicts.astype(str)


def find_close_calls(probabilities: np.ndarray) -> np.ndarray:
    """Mark the classes whose (K,) probabilities leave their verdict in doubt."""
    return (probabilities >= _CONCEIVABLE_PROBABILITY) & (probabilities < _SURE_PROBABILITY)


def measure_information(sums: HalfSums, resolved_rings: np.ndarray) -> np.ndarray:
    """Measure the (K,) information in each average, in nats, up to its resolution.

    `resolved_rings` (K,) holds the number of the Fourier ring at each class's resolution.

    This is the capacity of a noisy channel: the sum of log(1 + SNR) over the frequencies. Unlike the
    resolution, it still tells classes apart when all of them reach the Nyquist limit.
    """
    frequencies_per_ring = np.bincount(get_half_disc(sums.box).rings)
    correlations = np.clip(sums.ring_correlations, 0, 1 - 1e-3)
    signal_to_noise = 2 * correlations / (1 - correlations)
    is_resolved = np.arange(len(frequencies_per_ring)) <= resolved_rings[:, None]
    return (np.log1p(signal_to_noise) * is_resolved) @ frequencies_per_ring


def score_classes(is_reliable: np.ndarray, purities: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Score the (K,) classes from 0 to 1, with the reliable ones above a half and the others below.

    Within each of those two groups, the score grows with a class's purity and with its information.
    """
    best_reliable = information[is_reliable].max(initial=1e-9)
    best_of_all = information.max(initial=1e-9)
    best_information = np.where(is_reliable, best_reliable, best_of_all)
    return (is_reliable + purities * information / best_information) / 2


def explain_doubt(result: Classification, *, has_ctf: bool) -> str | None:
    """Tell the user if the set holds no molecule, or if that could not be decided. Otherwise return None."""
    assert result.verdicts is not None
    if result.reliable.any():
        best_probability = result.class_probabilities[result.reliable].max()
        if best_probability >= _SURE_PROBABILITY:
            return None
        return (
            "It is not certain that the picks hold a molecule: no class has a probability above "
            f"{best_probability:.2f}. The likeliest are kept and marked as doubtful, so look at them. "
            f"{_COLLECT_MORE}"
        )

    verdicts, verdict_of_class = np.unique(result.verdicts, return_inverse=True)
    pick_shares = np.bincount(verdict_of_class, result.counts) / len(result.labels)
    commonest_verdict = verdicts[pick_shares.argmax()]
    advice = _ADVICE_BY_VERDICT.get(commonest_verdict, _ADVICE_BY_VERDICT["empty"])
    ctf = "the CTF values" if has_ctf else "whether the images need CTF values, since none were given"
    finding = f"No class is reliable: {pick_shares.max():.0%} of the picks {advice.format(ctf=ctf)}"
    # Picks that show nothing at all are no evidence against a molecule that is too faint to be seen.
    is_ruled_out = commonest_verdict != "empty" and result.probabilities.max() < _CONCEIVABLE_PROBABILITY
    if is_ruled_out:
        return f"{finding} There is no molecule in this set, and more picks of the same kind will not help."
    return (
        f"{finding} The set is too small or too faint to decide whether it holds a molecule. {_COLLECT_MORE}"
    )
