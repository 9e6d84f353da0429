"""What the verdict knows of a fit's templates: the measures, and what has been decided from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

# The columns of the table that has a row for each pick. The last is the logarithm of the distance from the
# pick to the centre that matching found, in radii of the particle. The others come from the pick's image.
PICK_MEASURES = "mass_0", "mass_1", "mass_2", "mass_3", "whole_mass", "power", "ctf_power", "shift"
SHELL_MASSES = slice(0, 4)  # The masses in four shells around the centre, from the inside out.


@dataclass(frozen=True)
class Measures:
    """The measures of M templates, by name. docs/verdict.md lists them.

    Every value is finite and has no unit, and sizes are given as logarithms. So the measures of unlike
    specimens can be compared, and their differences mean something.
    """

    members: np.ndarray  # (M,) the number of picks of each template.
    columns: dict[str, np.ndarray]  # Each is (M,), and describes the templates one by one.
    pairs: dict[str, np.ndarray]  # Each is (M, M), and compares two templates.
    whole_set: dict[str, float]  # These describe all picks together. Their "picks" is a logarithm too.


@dataclass(frozen=True)
class Assessment:
    """How likely each of M templates is to show a molecule, with the measures that this was decided from."""

    measures: Measures
    log_odds: np.ndarray  # (M,) the log odds that a member of the template is a molecule.
    presence_log_odds: float  # The log odds that the set holds any molecule.
    border_log_odds: float  # Templates and picks are kept from these log odds on.

    def with_log_odds(self, templates: np.ndarray, log_odds: np.ndarray | float) -> "Assessment":
        """Return the assessment with other log odds for some templates, given by number or by flag."""
        all_log_odds = self.log_odds.copy()
        all_log_odds[templates] = log_odds
        return replace(self, log_odds=all_log_odds)


def encode_measures(measures: Measures) -> dict[str, np.ndarray]:
    """Turn the measures into arrays for a file. docs/graphs.md lists them."""
    return {
        "template_members": measures.members,
        "template_measure_names": np.array(list(measures.columns)),
        "template_measures": np.column_stack(list(measures.columns.values())),
        "template_pair_names": np.array(list(measures.pairs)),
        "template_pairs": np.stack(list(measures.pairs.values()), axis=-1),
        "template_set_names": np.array(list(measures.whole_set)),
        "template_set_measures": np.array(list(measures.whole_set.values()), np.float32),
    }


def decode_measures(arrays: Mapping[str, np.ndarray]) -> Measures:
    """Make the measures from their arrays. This is the inverse of `encode_measures`."""

    def name_values(names_key: str, values_key: str) -> dict[str, np.ndarray]:
        values = np.moveaxis(arrays[values_key].astype(np.float32), -1, 0)
        return dict(zip(arrays[names_key].tolist(), values, strict=True))

    whole_set = name_values("template_set_names", "template_set_measures")
    return Measures(
        members=arrays["template_members"].astype(np.float32),
        columns=name_values("template_measure_names", "template_measures"),
        pairs=name_values("template_pair_names", "template_pairs"),
        whole_set={name: float(value) for name, value in whole_set.items()},
    )
