"""The report's tables of how each input, or optics group, shares its picks among families and classes.

A *group* is one input or one optics group. A *category* is what picks are counted in: kept or not, a family,
or a class. `classes/shares.py` tests which differences between groups are real.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfvdm_cli.classes.result import Classification
from mfvdm_cli.classes.shares import Shares, compare_group_shares
from mfvdm_cli.classes.yields import Yields
from mfvdm_cli.files.particles.groupings import Grouping, find_groupings
from mfvdm_cli.files.particles.source import Particles
from mfvdm_cli.report.family_groups import FamilyGroup
from mfvdm_cli.report.wording import format_list, format_percent

# Beyond these numbers, a table or its list of findings would be too long to read.
_MAX_COLUMNS = 24
_MAX_FINDINGS = 12
# When picks are counted as dropped or kept, this is the category of the kept ones.
_KEPT = 1


@dataclass(frozen=True)
class ShareRow:
    """The share that one category has in each group."""

    name: str
    class_number: int  # This is 0 unless the row is that of one class.
    # Each group has its share, and a sign: 1 if that is markedly more than elsewhere, -1 if less, or 0.
    cells: list[tuple[float, int]]


@dataclass(frozen=True)
class ShareTable:
    """The table for one way to group the picks. Of many groups, only those that differ most get a column."""

    noun: str  # This is what one group is called: "input" or "optics group".
    group_count: int
    columns: list[tuple[str, int]]  # Each column has its group's name and number of picks.
    rows: list[ShareRow]
    findings: list[str]  # These sentences name the marked differences, the largest first.


class _Finding(NamedTuple):
    difference: float  # The group's share lies this far from that of the other groups.
    sentence: str


def make_share_tables(
    particles: Particles, result: Classification, families: Sequence[FamilyGroup], yields: Yields
) -> list[ShareTable]:
    """Make a table for the inputs and one for the optics groups, wherever there are several of them."""
    named_families = [family for family in families if family.name]
    return [
        _make_table(grouping, result, named_families, yields)
        for grouping in find_groupings(particles)
        if len(grouping.names) > 1
    ]


def _make_table(
    grouping: Grouping, result: Classification, families: Sequence[FamilyGroup], yields: Yields
) -> ShareTable:
    """Compare the groups in their kept picks, their families and their classes."""

    def compare(categories: np.ndarray, highest_category: int) -> Shares:
        return compare_group_shares(categories, highest_category + 1, grouping.groups, yields.micrographs)

    by_kept = compare(yields.is_kept, _KEPT)
    by_class = compare(result.labels + 1, len(result.averages))
    marked_class_counts = np.abs(by_class.differences).sum(axis=1)
    shown_groups = np.sort(np.argsort(-marked_class_counts, kind="stable")[:_MAX_COLUMNS])
    titles = {
        group: f"{grouping.noun.capitalize()} {grouping.names[group]}" for group in shown_groups.tolist()
    }

    rows = [ShareRow("Kept", 0, _make_cells(by_kept, shown_groups, _KEPT))]
    findings = [
        _word_finding(f"{title} keeps fewer", by_kept, group, [_KEPT])
        for group, title in titles.items()
        if by_kept.differences[group, _KEPT] < 0
    ]
    if result.families is not None:
        by_family = compare(result.families[result.labels], result.families.max())
        for family in families:
            rows.append(ShareRow(family.name, 0, _make_cells(by_family, shown_groups, family.number)))
        findings += _list_findings(by_family, titles, "family", "families")
    for number in np.flatnonzero(by_class.counts.any(axis=0)).tolist():
        rows.append(ShareRow(f"Class {number}", number, _make_cells(by_class, shown_groups, number)))
    findings += _list_findings(by_class, titles, "class", "classes")

    findings.sort(key=lambda finding: -finding.difference)
    return ShareTable(
        noun=grouping.noun,
        group_count=len(grouping.names),
        columns=[(grouping.names[group], int(by_class.counts[group].sum())) for group in titles],
        rows=rows,
        findings=[finding.sentence for finding in findings[:_MAX_FINDINGS]],
    )


def _make_cells(shares: Shares, shown_groups: np.ndarray, category: int) -> list[tuple[float, int]]:
    counts = shares.counts[shown_groups]
    category_shares = counts[:, category] / counts.sum(axis=1)
    signs = shares.differences[shown_groups, category]
    return list(zip(category_shares.tolist(), signs.tolist(), strict=True))


def _list_findings(shares: Shares, titles: dict[int, str], one: str, many: str) -> Iterator[_Finding]:
    """Word what each group has more of, and what it has less of. `one` and `many` name the categories.

    A lack is not mentioned if another group's excess accounts for it. Category 0, which holds the picks of no
    family, is not worth a sentence either.
    """
    is_in_excess_somewhere = (shares.differences > 0).any(axis=0)
    for group, title in titles.items():
        signs = shares.differences[group]
        marked_by_word = {"more": signs > 0, "less": (signs < 0) & ~is_in_excess_somewhere}
        for word, is_marked in marked_by_word.items():
            categories = [category for category in np.flatnonzero(is_marked).tolist() if category != 0]
            if categories:
                noun = one if len(categories) == 1 else many
                claim = f"{title} has {word} of {noun} {format_list(categories)}"
                yield _word_finding(claim, shares, group, categories)


def _word_finding(claim: str, shares: Shares, group: int, categories: list[int]) -> _Finding:
    """Support a claim with the share that some categories have in one group, and in all the others."""
    own_counts = shares.counts[group]
    other_counts = shares.counts.sum(axis=0) - own_counts
    own_share = own_counts[categories].sum() / own_counts.sum()
    other_share = other_counts[categories].sum() / other_counts.sum()
    sentence = (
        f"{claim}: {format_percent(own_share)} of its picks, against {format_percent(other_share)} elsewhere."
    )
    return _Finding(abs(own_share - other_share), sentence)
