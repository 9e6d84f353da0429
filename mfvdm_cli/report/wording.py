"""Phrases that the contact sheet and the page share, and text that a shell must read."""

import os
import shlex
from collections.abc import Sequence

import numpy as np

from mfvdm_cli.classes.result import Classification

NONE_RELIABLE = "No class is reliable"
DOUBTFUL = "The verdict was a close call, so look at the class before you rely on it."
# Why a class is dropped, by its verdict.
_EXPLANATIONS = {
    "empty": "The picks share no signal that can be told from noise, as when they hold only ice.",
    "clutter": "The picks hold dense matter of no common shape, such as aggregates or contamination.",
    "variable": "The shape repeats roughly but is no view of one rigid object, as with unfolded protein.",
    "featureless": "The outline comes in many sizes and holds no inner detail, as with micelles or ice.",
    "frost": "The picks are solid balls with no inner detail, as frost is.",
    "speck": "The picks hold a small, very dense spot, such as gold or a hot pixel.",
    "off_centre": "The matter lies to one side of the box, so the picks missed it.",
    "rod_or_edge": "The shape runs on to both ends of the box, as a rod or the edge of a film does.",
    "too_few": "There are too few distinct molecules to tell a view from aligned noise.",
    "mostly_junk": "Most of the members score as junk, whatever their average shows.",
    "blurred": "The average shows an outline and no inner detail, so its members do not share a view.",
}
_OTHER_EXPLANATION = "The average could not be confirmed as a view of a molecule."
_MOST_LISTED = 12
_FEWEST_RINGS = 2  # The first ring always counts as resolved, so it tells nothing.


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def title(classification: Classification) -> str:
    classes = counted(len(classification.averages), "class", "classes")
    return f"{classes} from {counted(len(classification.labels), 'particle', 'particles')}"


def verdict(classification: Classification) -> str:
    reliable = classification.reliable
    if not reliable.any():
        return NONE_RELIABLE
    share = classification.counts[reliable].sum() / len(classification.labels)
    return f"{reliable.sum():,} reliable, holding {share:.0%} of the particles"


def reasons(classification: Classification) -> list[str]:
    """For each class, a word or two on why it is dropped; nothing for a reliable one."""
    counts = classification.counts
    verdicts = classification.verdicts
    words = (
        ["unreliable"] * len(counts) if verdicts is None else [word.replace("_", " ") for word in verdicts]
    )
    return [
        "" if reliable else word if count else "empty"
        for reliable, word, count in zip(classification.reliable, words, counts, strict=True)
    ]


def explanation(reason: str) -> str:
    """A sentence on one of the `reasons`."""
    return _EXPLANATIONS.get(reason.replace(" ", "_"), _OTHER_EXPLANATION)


def percent(share: float) -> str:
    """With a decimal where a whole number would pass a few for none, or most for all."""
    return f"{share:.1%}" if 0 < share < 0.095 or 0.995 <= share < 1 else f"{share:.0%}"


def is_resolved(resolution_angstrom: float, width_angstrom: float) -> bool:
    """Say whether the half sets of a class share anything finer than the box, which is this wide."""
    return bool(_FEWEST_RINGS * resolution_angstrom <= width_angstrom)


def resolution(resolution_angstrom: float, width_angstrom: float, unit: str) -> str:
    """Word the resolution of a class whose box is this wide."""
    if not is_resolved(resolution_angstrom, width_angstrom):
        return "unresolved"
    return f"{resolution_angstrom:.1f} {unit}"


def size(length_and_width: np.ndarray, unit: str) -> str:
    """Of a class or a family; nothing if it was not measured."""
    length, width = length_and_width
    return f"{length:.0f} × {width:.0f} {unit}" if length else f"{width:.0f} {unit} wide" if width else ""


def listed(items: Sequence[object]) -> str:
    """Such as "3, 7 and 9". A long list is cut short."""
    words = list(map(str, items))
    if len(words) > _MOST_LISTED:
        words[_MOST_LISTED - 1 :] = [f"{len(words) - _MOST_LISTED + 1:,} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def shell_word(text: str) -> str:
    """Quote one argument. What cannot be shown or pasted is spelt in the $'...' form of bash and zsh."""
    if text.isprintable():
        return shlex.quote(text)
    spelt = (chr(b) if 32 <= b < 127 and chr(b) not in "'\\!" else f"\\x{b:02x}" for b in os.fsencode(text))
    return f"$'{''.join(spelt)}'"
