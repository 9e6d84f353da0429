"""Working out which classes and picks the options of `select` ask for.

Class numbers are counted from 1 throughout, as in the result's files and on the command line.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.formats.table import Table
from mfvdm_cli.files.relion.data_file import DOUBLE_LABEL, PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import CLASS_SCORE_LABEL, FAMILY_LABEL
from mfvdm_cli.store.result_files import RESOLUTION_LABEL, ResultFiles
from mfvdm_cli.volume.reconstruction import KEPT_SCORE

# One number, or a range such as 4-9. Six digits at most keep a mistyped range from filling the memory.
_NUMBER_OR_RANGE = re.compile(r"(\d{1,6})(?:-(\d{1,6}))?", re.ASCII)


def parse_class_numbers(text: str, option: str = "--classes") -> list[int]:
    """Parse a list such as 1,4-9 into its numbers, each once and in the order given.

    Commas or spaces separate the items. `option` is the flag that an error message names.
    """
    without_spaces_in_ranges = re.sub(r"\s*-\s*", "-", text)
    items = without_spaces_in_ranges.replace(",", " ").split()
    numbers: dict[int, None] = {}
    for item in items or [""]:  # An empty list is refused as one empty item.
        numbers |= dict.fromkeys(_parse_range(item, option))
    return list(numbers)


def format_as_ranges(numbers: Sequence[int]) -> str:
    """Format numbers as a sorted list such as 1,4-9, which `--classes` takes."""
    ordered = np.unique(numbers)
    if not len(ordered):
        return ""
    range_starts = np.flatnonzero(np.diff(ordered) > 1) + 1
    items = []
    for consecutive in np.split(ordered, range_starts):
        first = consecutive[0]
        last = consecutive[-1]
        items.append(f"{first}" if first == last else f"{first}-{last}")
    return ",".join(items)


@dataclass(frozen=True)
class Choice:
    """The options of `select` that choose classes and picks.

    At most one of the first four fields names the classes to start from. `max_resolution_angstrom`,
    `min_count` and `exclude` take some of those away, and `include` then adds its own, whatever the others
    say. `min_particle_score` and `drop_doubles` leave out single picks of the chosen classes.
    """

    auto: bool
    classes: Sequence[int] | None
    families: Sequence[int] | None
    min_class_score: float | None
    exclude: Sequence[int]
    min_particle_score: float | None
    drop_doubles: bool
    include: Sequence[int] = ()
    max_resolution_angstrom: float | None = None
    min_count: int | None = None

    def __post_init__(self) -> None:
        require_score("--min-class-score", self.min_class_score)
        require_score("--min-particle-score", self.min_particle_score)
        is_given = {
            "--auto": self.auto,
            "--classes": self.classes is not None,
            "--families": self.families is not None,
            "--min-class-score": self.min_class_score is not None,
        }
        given = [option for option in is_given if is_given[option]]
        if len(given) > 1:
            raise OptionError(f"Give {given[0]} or {given[1]}, not both.")
        in_both = sorted(set(self.include) & set(self.exclude))
        if in_both:
            raise OptionError(
                f"--include and --exclude both have {format_as_ranges(in_both)}. Name each class once."
            )
        if self.max_resolution_angstrom is not None and not 0 < self.max_resolution_angstrom < np.inf:
            raise OptionError(f"--max-resolution is {self.max_resolution_angstrom}; give Å, above 0.")
        if self.min_count is not None and self.min_count < 0:
            raise OptionError(f"--min-count is {self.min_count}; give a number of picks, 0 or more.")

    def list_named_classes(self, files: ResultFiles, *, all_by_default: bool) -> list[int]:
        """List the classes that the choice starts from, in the order given or else in the result's own.

        If no option names any, they are the reliable classes, or all classes with `all_by_default`.
        """
        class_count = len(files.classes)
        files.require_classes(self.exclude, "--exclude")
        files.require_classes(self.include, "--include")
        if self.classes is not None:
            files.require_classes(self.classes)
            return list(dict.fromkeys(self.classes))
        if self.min_class_score is not None:
            _require_column(files.classes, CLASS_SCORE_LABEL, "--min-class-score")
            scores = files.classes.numbers(CLASS_SCORE_LABEL)
            return (np.flatnonzero(scores >= self.min_class_score) + 1).tolist()
        if self.families is not None:
            return _list_reliable_classes_of_families(files, self.families)
        if all_by_default and not self.auto:
            return list(range(1, class_count + 1))
        reliable = files.list_reliable_classes()
        if not reliable and not self.include:
            raise MfvdmError(_explain_that_none_is_reliable(files))
        return reliable

    def amend(self, named: Sequence[int], files: ResultFiles, class_numbers: np.ndarray) -> list[int]:
        """Narrow the `named` classes by each filter, and add the included ones after them.

        `class_numbers` is (n,), and gives the class of every pick.
        """
        numbers = [number for number in named if number not in self.exclude]
        if named and not numbers and not self.include:
            raise OptionError(f"--exclude leaves none of the chosen {files.noun}, {format_as_ranges(named)}.")
        if self.max_resolution_angstrom is not None:
            numbers = self._keep_resolved_classes(numbers, files, self.max_resolution_angstrom)
        if self.min_count is not None:
            numbers = self._keep_large_classes(numbers, files, class_numbers, self.min_count)
        return list(dict.fromkeys([*numbers, *self.include]))

    def mark_passing_picks(self, rows: Table, *, has_mfvdm_maps: bool) -> np.ndarray:
        """Mark the picks that may be kept if their class is chosen, as (n,) bool.

        A reconstruction assigns even junk to some map, so there the picks' scores always count.
        """
        passes = np.ones(len(rows), bool)
        min_score = self.min_particle_score
        if min_score is None and has_mfvdm_maps:
            min_score = KEPT_SCORE
        if min_score is not None:
            _require_column(rows, PARTICLE_SCORE_LABEL, "--min-particle-score")
            passes &= rows.numbers(PARTICLE_SCORE_LABEL) >= min_score
        if self.drop_doubles:
            _require_column(rows, DOUBLE_LABEL, "--drop-doubles")
            passes &= ~rows.flags(DOUBLE_LABEL)
        return passes

    def _keep_resolved_classes(
        self, numbers: list[int], files: ResultFiles, limit_angstrom: float
    ) -> list[int]:
        """Keep the classes whose resolution is `limit_angstrom` or better."""
        _require_column(files.classes, RESOLUTION_LABEL, "--max-resolution")
        resolutions_angstrom = files.resolutions_angstrom
        kept = [number for number in numbers if resolutions_angstrom[number - 1] <= limit_angstrom]
        if numbers and not kept and not self.include:
            best = min(resolutions_angstrom[number - 1] for number in numbers)
            finding = f"The best reaches {best:g} Å" if np.isfinite(best) else "All are unresolved"
            raise MfvdmError(
                f"--max-resolution {limit_angstrom:g} leaves none of the chosen {files.noun}, so nothing "
                f"was written. {finding}."
            )
        return kept

    def _keep_large_classes(
        self, numbers: list[int], files: ResultFiles, class_numbers: np.ndarray, min_count: int
    ) -> list[int]:
        """Keep the classes that have `min_count` picks or more."""
        counts = files.count_picks(class_numbers)
        kept = [number for number in numbers if counts[number - 1] >= min_count]
        if numbers and not kept and not self.include:
            largest = max(counts[number - 1] for number in numbers)
            raise MfvdmError(
                f"--min-count {min_count} leaves none of the chosen {files.noun}, so nothing was written. "
                f"The largest has {largest:,} picks."
            )
        return kept


def require_score(option: str, value: float | None) -> None:
    """Refuse a value of `option` that is given, but is not between 0 and 1."""
    if value is not None and not 0 <= value <= 1:
        raise OptionError(f"{option} is {value}; give a score from 0 to 1.")


def _parse_range(item: str, option: str) -> range:
    match = _NUMBER_OR_RANGE.fullmatch(item)
    if match is not None:
        first = int(match[1])
        last = int(match[2] or match[1])
        if 1 <= first <= last:
            return range(first, last + 1)
    raise OptionError(f"{option} has {item!r}. Give numbers from 1 and rising ranges, as in 1,4-9.")


def _list_reliable_classes_of_families(files: ResultFiles, wanted_families: Sequence[int]) -> list[int]:
    """List the reliable classes of these families. Each family must exist, and have at least one."""
    _require_column(files.classes, FAMILY_LABEL, "--families")
    families = files.classes.integers(FAMILY_LABEL)
    reliable = files.list_reliable_classes()
    for family in wanted_families:
        members = np.flatnonzero(families == family) + 1
        if family < 1 or not len(members):
            known = format_as_ranges(families[families > 0].tolist())
            what_it_has = f"families {known}" if known else "no families"
            raise OptionError(f"--families has {family}, but {files.model_path} has {what_it_has}.")
        if not np.isin(members, reliable).any():
            raise MfvdmError(
                f"No class of family {family} is reliable, so nothing was written. To keep its classes "
                f"anyway, give --classes {format_as_ranges(members.tolist())}."
            )
    return [number for number in reliable if families[number - 1] in wanted_families]


def _require_column(table: Table, label: str, option: str) -> None:
    if label not in table:
        raise MfvdmError(
            f"{table.source} has no {label} column for {option}. Leave the option out, or classify again."
        )


def _explain_that_none_is_reliable(files: ResultFiles) -> str:
    if files.has_mfvdm_maps:
        return (
            f"No map in {files.model_path} is trustworthy, so nothing was written. The report says why; to "
            "keep a map's particles anyway, name it with --classes."
        )
    return (
        f"No class in {files.model_path} is reliable, so nothing was written. The images may hold only noise "
        "or junk. Look at the averages; to keep some anyway, name them with --classes."
    )
