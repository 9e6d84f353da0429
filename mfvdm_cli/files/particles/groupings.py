"""The ways in which a table groups its picks: by input, and by optics group."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mfvdm_cli.files.formats.table import find_distinct
from mfvdm_cli.files.particles.joining import INPUT_LABEL
from mfvdm_cli.files.particles.source import Particles


class Grouping(NamedTuple):
    """One way to divide the picks."""

    noun: str  # This is what one group is called: "input" or "optics group".
    names: list[str]
    groups: np.ndarray  # This is each pick's (n,) group, counted from 0.


def find_groupings(particles: Particles) -> Iterator[Grouping]:
    """Group the picks by input, and then by optics group unless that gives the same groups again."""
    rows = particles.tables.rows
    optics = particles.tables.optics
    used_optics_rows, optics_groups = np.unique(particles.tables.groups, return_inverse=True)
    if INPUT_LABEL in rows:
        _, first_rows, inputs = np.unique(rows[INPUT_LABEL], return_index=True, return_inverse=True)
        # The inputs' numbers are text. Sorting them by length too puts 2 before 10.
        order = np.argsort(np.strings.str_len(rows[INPUT_LABEL][first_rows]), kind="stable")
        names = rows.take(first_rows[order]).texts(INPUT_LABEL)
        yield Grouping("input", names, np.argsort(order)[inputs])
        # Numbered in order of first appearance, two groupings are equal if they divide the picks alike.
        if np.array_equal(find_distinct(optics_groups)[1], find_distinct(inputs)[1]):
            return
    label = "rlnOpticsGroupName" if "rlnOpticsGroupName" in optics else "rlnOpticsGroup"
    yield Grouping("optics group", optics.take(used_optics_rows).texts(label), optics_groups)
