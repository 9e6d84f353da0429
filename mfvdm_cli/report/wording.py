"""Phrases that the contact sheet and the page share, and text that a shell must read."""

import os
import shlex

from mfvdm_cli.classes.result import Classification

NONE_RELIABLE = "No class is reliable"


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
    counts, verdicts = classification.counts, classification.verdicts
    words = (
        ["unreliable"] * len(counts) if verdicts is None else [word.replace("_", " ") for word in verdicts]
    )
    return [
        "" if reliable else word if count else "empty"
        for reliable, word, count in zip(classification.reliable, words, counts, strict=True)
    ]


def shell_word(text: str) -> str:
    """Quote one argument. What cannot be shown or pasted is spelt in the $'...' form of bash and zsh."""
    if text.isprintable():
        return shlex.quote(text)
    spelt = (chr(b) if 32 <= b < 127 and chr(b) not in "'\\!" else f"\\x{b:02x}" for b in os.fsencode(text))
    return f"$'{''.join(spelt)}'"
