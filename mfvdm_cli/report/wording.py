"""The phrases that the contact sheet and the report share, and the quoting of commands for a shell."""

import os
import shlex
from collections.abc import Sequence

import numpy as np

from mfvdm_cli.classes.result import Classification

NONE_RELIABLE = "No class is reliable"
DOUBTFUL = "The verdict was a close call, so look at the class before you rely on it."
# For each verdict, this says why its classes are dropped. See docs/verdict.md.
_EXPLANATIONS = {
    "empty": "The picks share no signal that can be told from noise, as when they hold only ice.",
    "clutter": "The picks hold dense matter with no common shape, such as aggregates or contamination.",
    "variable": "The shapes are roughly alike, but they differ too much to be views of one rigid object. "
    "Unfolded or broken protein looks like this.",
    "featureless": "The same outline occurs in many sizes and has no inner detail. Micelles and ice crystals "
    "look like this.",
    "frost": "The picks look like solid balls with no inner detail, which is typical of frost.",
    "speck": "The picks hold a small, very dense spot, such as gold or a hot pixel.",
    "off_centre": "The density lies to one side of the box, so the picks missed its centre.",
    "rod_or_edge": "The shape crosses the whole box, as a rod or the edge of the support film does.",
    "too_few": "The class has too few distinct molecules to tell a real view from aligned noise.",
    "mostly_junk": "Most of the members score as junk, whatever their average shows.",
    "blurred": "The average shows an outline and no inner detail, so its members do not share a view.",
}
_OTHER_EXPLANATION = "The average could not be confirmed as a view of a molecule."
# A list in a sentence is cut short at this many entries.
_MAX_LISTED = 12
# A class is resolved if its half sets agree out to this Fourier ring. Ring 1 always counts as agreeing, so it
# tells nothing.
_FIRST_TELLING_RING = 2


def format_count(count: int, one: str, many: str) -> str:
    """Word a count with the right form of its noun, such as "1 class" or "1,200 classes"."""
    noun = one if count == 1 else many
    return f"{count:,} {noun}"


def format_title(classification: Classification) -> str:
    """Word the title of a classification, such as "50 classes from 10,000 particles"."""
    classes = format_count(len(classification.averages), "class", "classes")
    particles = format_count(len(classification.labels), "particle", "particles")
    return f"{classes} from {particles}"


def describe_reliable_share(classification: Classification) -> str:
    """Say how many classes are reliable, and what share of the particles they hold."""
    reliable = classification.reliable
    if not reliable.any():
        return NONE_RELIABLE
    share = classification.counts[reliable].sum() / len(classification.labels)
    return f"{reliable.sum():,} reliable, holding {share:.0%} of the particles"


def list_drop_reasons(classification: Classification) -> list[str]:
    """Say in a word or two why each class is dropped. A reliable class gets an empty string."""
    reasons = []
    for index, count in enumerate(classification.counts):
        if classification.reliable[index]:
            reasons.append("")
        elif count == 0:
            reasons.append("empty")
        elif classification.verdicts is None:
            reasons.append("unreliable")
        else:
            reasons.append(classification.verdicts[index].replace("_", " "))
    return reasons


def explain_drop_reason(reason: str) -> str:
    """Explain in a sentence or two one of the reasons that `list_drop_reasons` gives."""
    verdict = reason.replace(" ", "_")
    return _EXPLANATIONS.get(verdict, _OTHER_EXPLANATION)


def format_percent(share: float) -> str:
    """Word a share as a percentage.

    Small shares, and those just below 1, get a decimal. Otherwise a few would pass for none, or most for all.
    """
    needs_decimal = 0 < share < 0.095 or 0.995 <= share < 1
    return f"{share:.1%}" if needs_decimal else f"{share:.0%}"


def is_resolved(resolution_angstrom: float, width_angstrom: float) -> bool:
    """Say whether the half sets of a class agree on anything as fine as half of the box's width."""
    return bool(_FIRST_TELLING_RING * resolution_angstrom <= width_angstrom)


def format_resolution(resolution_angstrom: float, width_angstrom: float, unit: str) -> str:
    """Word the resolution of a class whose box is `width_angstrom` wide, or call it unresolved."""
    if not is_resolved(resolution_angstrom, width_angstrom):
        return "unresolved"
    return f"{resolution_angstrom:.1f} {unit}"


def format_size(length_and_width: np.ndarray, unit: str) -> str:
    """Word the size of a class or a family. A filament has only a width, and 0 means not measured."""
    length, width = length_and_width
    if length:
        return f"{length:.0f} × {width:.0f} {unit}"
    if width:
        return f"{width:.0f} {unit} wide"
    return ""


def format_list(items: Sequence[object]) -> str:
    """Word one or more items as in "3, 7 and 9". A long list ends as in "and 20 more"."""
    words = [str(item) for item in items]
    if len(words) > _MAX_LISTED:
        named = words[: _MAX_LISTED - 1]
        words = [*named, f"{len(words) - len(named):,} more"]
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def quote_for_shell(text: str) -> str:
    """Quote one argument for a shell.

    Text that cannot be shown or pasted is spelt in the $'...' form of bash and zsh.
    """
    if text.isprintable():
        return shlex.quote(text)
    spelt = "".join(_spell_byte(byte) for byte in os.fsencode(text))
    return f"$'{spelt}'"


def _spell_byte(byte: int) -> str:
    character = chr(byte)
    is_plain = character.isascii() and character.isprintable() and character not in "'\\!"
    return character if is_plain else f"\\x{byte:02x}"
