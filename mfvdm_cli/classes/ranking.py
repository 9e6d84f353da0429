"""Deciding which classes to trust, and in what order to show them.

See "Reliable classes" in docs/method.md. A pick's particle score runs from 0 for junk to 1 for a molecule. A
class's *purity* is the mean score of its members. Its *periods* are the particle's diameter divided by the
class's resolution.
"""

import numpy as np

from mfvdm_cli.classes.half_sums import HalfSums
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.imaging.fourier import get_half_disc

# A reliable class holds at least this many distinct molecules: three for each half set.
FEWEST_MOLECULES = 6
# With fewer periods than this, a class shows only an outline, which is not a view.
_FEWEST_PERIODS = 2.5
# A class must also resolve this share of the median class's periods.
_SHARE_OF_MEDIAN_PERIODS = 1 / 3
# But this many periods are always enough, however sharp the other classes are.
_AMPLE_PERIODS = 6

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
    "too_few": "are in classes of only a few molecules. Ask for fewer classes, or pick more particles.",
    "blurred": "are in classes that show only a blurred outline. Check {ctf}, or ask for fewer classes.",
}


def judge_classes(
    kinds: np.ndarray, molecule_counts: np.ndarray, purities: np.ndarray, periods: np.ndarray
) -> np.ndarray:
    """Return the (K,) verdict on each class: "particle" if it is reliable, and otherwise the reason why not.

    Molecules and each kind of junk are classified apart, and `kinds` says which a class holds: "particle", or
    a kind of junk such as "frost". A class of junk keeps its kind as its verdict. `molecule_counts` are the
    classes' members without the duplicate picks.
    """
    verdicts = kinds.astype(object)
    verdicts[(verdicts == "particle") & (molecule_counts < FEWEST_MOLECULES)] = "too_few"
    verdicts[(verdicts == "particle") & (purities <= 0.5)] = "mostly_junk"
    is_candidate = verdicts == "particle"
    verdicts[is_candidate & ~find_resolved_views(periods, is_candidate)] = "blurred"
    return verdicts.astype(str)


def find_resolved_views(periods: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """Mark those of the (K,) candidate classes that resolve enough periods to show a view.

    The bar rises with the other candidates' resolution, because a blob among sharp classes holds the picks
    that fit nowhere else.
    """
    median_periods = np.median(periods[is_candidate]) if is_candidate.any() else 0
    needed_periods = np.clip(_SHARE_OF_MEDIAN_PERIODS * median_periods, _FEWEST_PERIODS, _AMPLE_PERIODS)
    return is_candidate & (periods >= needed_periods)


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


def explain_lack_of_reliable_classes(result: Classification, has_ctf: bool) -> str:
    """Explain to the user why no class is reliable, from the verdict whose classes hold the most picks."""
    assert result.verdicts is not None
    verdicts, verdict_of_class = np.unique(result.verdicts, return_inverse=True)
    pick_shares = np.bincount(verdict_of_class, result.counts) / len(result.labels)
    commonest_verdict = verdicts[pick_shares.argmax()]
    advice = _ADVICE_BY_VERDICT.get(commonest_verdict, _ADVICE_BY_VERDICT["empty"])
    ctf = "the CTF values" if has_ctf else "whether the images need CTF values, since none were given"
    return f"{pick_shares.max():.0%} of the picks " + advice.format(ctf=ctf)
