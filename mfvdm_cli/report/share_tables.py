"""The share of each family and class in each input and optics group, and which of them differ."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.shares import Shares, compared_shares
from mfvdm_cli.classes.yields import Yields
from mfvdm_cli.files.formats.table import distinct
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.report.family_groups import FamilyGroup
from mfvdm_cli.report.wording import listed, percent

_MOST_COLUMNS = 24
_MOST_FINDINGS = 12


@dataclass(frozen=True)
class ShareRow:
    name: str
    class_number: int  # 0 unless the row is of one class
    cells: list[tuple[float, int]]  # by group: the share, and 1 or -1 if that is more or less than elsewhere


@dataclass(frozen=True)
class ShareTable:
    """Of one way to group the picks. Of very many groups, only those that differ most have a column."""

    noun: str  # for one group
    group_count: int
    columns: list[tuple[str, int]]  # a group's name and its picks
    rows: list[ShareRow]
    findings: list[str]  # the largest difference first


def share_tables(
    particles: Particles, result: Classification, families: Sequence[FamilyGroup], yields: Yields
) -> list[ShareTable]:
    """One for the inputs and one for the optics groups, where there are several."""
    return [
        _table(noun, names, groups, result, [family for family in families if family.name], yields)
        for noun, names, groups in _groupings(particles)
        if len(names) > 1
    ]


def _groupings(particles: Particles) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """A noun, the groups' names, and each pick's (n,) group from 0."""
    rows = particles.tables.rows
    optics = particles.tables.optics
    used, groups = np.unique(particles.tables.groups, return_inverse=True)
    if INPUT_LABEL in rows:
        _, firsts, inputs = np.unique(rows[INPUT_LABEL], return_index=True, return_inverse=True)
        order = np.argsort(np.strings.str_len(rows[INPUT_LABEL][firsts]), kind="stable")  # 2 before 10
        yield "input", rows.take(firsts[order]).texts(INPUT_LABEL), np.argsort(order)[inputs]
        if np.array_equal(distinct(groups)[1], distinct(inputs)[1]):
            return
    label = "rlnOpticsGroupName" if "rlnOpticsGroupName" in optics else "rlnOpticsGroup"
    yield "optics group", optics.take(used).texts(label), groups


def _table(
    noun: str,
    names: list[str],
    groups: np.ndarray,
    result: Classification,
    families: Sequence[FamilyGroup],
    yields: Yields,
) -> ShareTable:
    def compared(numbers: np.ndarray, highest: int) -> Shares:
        return compared_shares(numbers, highest + 1, groups, yields.micrographs)

    kept = compared(yields.is_kept, 1)
    classes = compared(result.labels + 1, len(result.averages))
    shown = np.sort(np.argsort(-np.abs(classes.differences).sum(axis=1), kind="stable")[:_MOST_COLUMNS])
    titles = {group: f"{noun.capitalize()} {names[group]}" for group in shown.tolist()}
    rows = [ShareRow("Kept", 0, _cells(kept, shown, 1))]
    findings = [
        _finding(f"{title} keeps fewer", kept, group, [1])
        for group, title in titles.items()
        if kept.differences[group, 1] < 0
    ]
    if result.families is not None:
        by_family = compared(result.families[result.labels], result.families.max())
        rows += [ShareRow(family.name, 0, _cells(by_family, shown, family.number)) for family in families]
        findings += _findings(by_family, titles, "family", "families")
    filled = np.flatnonzero(classes.counts.any(axis=0)).tolist()
    rows += [ShareRow(f"Class {number}", number, _cells(classes, shown, number)) for number in filled]
    findings += _findings(classes, titles, "class", "classes")
    columns = [(names[group], int(classes.counts[group].sum())) for group in titles]
    largest = sorted(findings, key=lambda finding: -finding[0])[:_MOST_FINDINGS]
    return ShareTable(noun, len(names), columns, rows, [sentence for _, sentence in largest])


def _cells(shares: Shares, shown: np.ndarray, number: int) -> list[tuple[float, int]]:
    own = shares.counts[shown]
    values = own[:, number] / own.sum(axis=1)
    signs = shares.differences[shown, number]
    return list(zip(values.tolist(), signs.tolist(), strict=True))


def _findings(shares: Shares, titles: dict[int, str], one: str, many: str) -> Iterator[tuple[float, str]]:
    """One for each group's excess, and one for a lack that no other group's excess accounts for.

    The categories are numbered from 1; the picks of no family are not worth a sentence.
    """
    is_in_excess = (shares.differences > 0).any(axis=0)
    for group, title in titles.items():
        signs = shares.differences[group]
        for word, marked in ("more", signs > 0), ("less", (signs < 0) & ~is_in_excess):
            if numbers := (np.flatnonzero(marked[1:]) + 1).tolist():
                claim = f"{title} has {word} of {one if len(numbers) == 1 else many} {listed(numbers)}"
                yield _finding(claim, shares, group, numbers)


def _finding(claim: str, shares: Shares, group: int, numbers: list[int]) -> tuple[float, str]:
    """How far a group's share of some categories lies from the other groups', and a sentence that says so."""
    own = shares.counts[group]
    others = shares.counts.sum(axis=0) - shares.counts[group]
    here, elsewhere = (counts[numbers].sum() / counts.sum() for counts in (own, others))
    sentence = f"{claim}: {percent(here)} of its picks, against {percent(elsewhere)} elsewhere."
    return abs(here - elsewhere), sentence
