"""The sentences on faulty micrographs, and on classes that come from a few, for the log and the report."""

from collections.abc import Sequence

import numpy as np

from mfvdm_cli.classes.provenance import find_confined_groups
from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.yields import Yields
from mfvdm_cli.report.wording import format_count, format_list

# Each phrase follows "2 micrographs have".
_PHRASES_BY_FAULT = {
    "defocus": "a wrong defocus in the table, and the measured one is used",
    "blur": "a blur, as from drift, and the lost detail is left out",
    "yield": "a low yield",
}


def describe_faults(names: Sequence[str], faults: Sequence[str]) -> list[str]:
    """Name the faulty ones among M micrographs, in one sentence for each kind of fault that occurs."""
    sentences = []
    for kind, phrase in _PHRASES_BY_FAULT.items():
        faulty_names = [name for name, fault in zip(names, faults, strict=True) if fault == kind]
        if faulty_names:
            subject = format_count(len(faulty_names), "micrograph has", "micrographs have")
            sentences.append(f"{subject} {phrase}: {format_list(faulty_names)}.")
    return sentences


def describe_confined_classes(names: Sequence[str], yields: Yields, result: Classification) -> list[str]:
    """Point out the reliable families, and the further reliable classes, that come from a few micrographs."""
    if result.filament:
        return []  # The segments of one filament lie on one micrograph, and rightly share a class.
    is_counted = yields.is_kept if result.doubles is None else yields.is_kept & ~result.doubles
    labels = result.labels[is_counted]
    micrographs = yields.micrographs[is_counted]
    families = np.zeros_like(labels) if result.families is None else result.families[labels]

    sentences = []
    confined_families = find_confined_groups(families, micrographs)
    for family, own_micrographs in confined_families.items():
        sentences.append(f"Family {family} comes mostly from {_list_micrographs(names, own_micrographs)}.")
    labels_in_those_families = set(labels[np.isin(families, list(confined_families))].tolist())
    for label, own_micrographs in find_confined_groups(labels, micrographs).items():
        if label not in labels_in_those_families:
            sentences.append(
                f"Class {label + 1} comes mostly from {_list_micrographs(names, own_micrographs)}."
            )
    return sentences


def _list_micrographs(names: Sequence[str], micrographs: np.ndarray) -> str:
    listed = format_list([names[number] for number in micrographs])
    return f"{len(micrographs):,} of the {len(names):,} micrographs: {listed}"
