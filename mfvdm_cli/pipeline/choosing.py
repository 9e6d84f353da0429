"""Which classes and picks a selection's options name."""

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

_RANGE = re.compile(r"(\d{1,6})(?:-(\d{1,6}))?", re.ASCII)


def parse_class_numbers(text: str, option: str = "--classes") -> list[int]:
    """The numbers in a list such as 1,4-9, each once, in the order given."""
    numbers: dict[int, None] = {}
    for part in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split() or [""]:
        match = _RANGE.fullmatch(part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last:
            raise OptionError(f"{option} has {part!r}. Give numbers from 1 and rising ranges, as in 1,4-9.")
        numbers |= dict.fromkeys(range(first, last + 1))
    return list(numbers)


def as_ranges(numbers: Sequence[int]) -> str:
    """Such as 1,4-9, which --classes takes."""
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(ordered) else []
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


@dataclass(frozen=True)
class Choice:
    """The options of `select` that choose classes and picks.

    One of the first four fields names the classes. `max_resolution_angstrom`, `min_count` and `exclude`
    take some away, and `include` then adds its own, whatever the others say.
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
        if len(given := self.naming_options) > 1:
            raise OptionError(f"Give {given[0]} or {given[1]}, not both.")
        if both := sorted(set(self.include) & set(self.exclude)):
            raise OptionError(f"--include and --exclude both have {as_ranges(both)}. Name each class once.")
        if self.max_resolution_angstrom is not None and not 0 < self.max_resolution_angstrom < np.inf:
            raise OptionError(f"--max-resolution is {self.max_resolution_angstrom}; give Å, above 0.")
        if self.min_count is not None and self.min_count < 0:
            raise OptionError(f"--min-count is {self.min_count}; give a number of picks, 0 or more.")

    @property
    def naming_options(self) -> list[str]:
        values = self.auto or None, self.classes, self.families, self.min_class_score
        options = "--auto", "--classes", "--families", "--min-class-score"
        return [option for option, value in zip(options, values, strict=True) if value is not None]

    def named_classes(self, files: ResultFiles, *, all_by_default: bool) -> list[int]:
        """List the classes that the choice starts from: by default the reliable ones.

        They are in the order given, or else in the result's own.
        """
        count = len(files.classes)
        for option, listed in ("--exclude", self.exclude), ("--include", self.include):
            if unknown := [number for number in listed if not 1 <= number <= count]:
                raise OptionError(
                    f"{option} has {min(unknown)}, but {files.model_path} has {files.noun} 1 to {count}."
                )
        if self.classes is not None:
            files.chosen(self.classes)
            return list(dict.fromkeys(self.classes))
        if self.min_class_score is not None:
            _require_column(files.classes, CLASS_SCORE_LABEL, "--min-class-score")
            scores = files.classes.numbers(CLASS_SCORE_LABEL)
            return (np.flatnonzero(scores >= self.min_class_score) + 1).tolist()
        if self.families is not None:
            return _of_families(files, self.families)
        if all_by_default and not self.auto:
            return list(range(1, count + 1))
        reliable = files.chosen(None)
        if not reliable and not self.include:
            raise _none_reliable(files)
        return reliable

    def amend(self, named: Sequence[int], files: ResultFiles, labels: np.ndarray) -> list[int]:
        """Narrow the `named` classes by each filter, and add the included ones after them.

        `labels` are the (n,) class numbers of all picks.
        """
        numbers = [number for number in named if number not in self.exclude]
        if named and not numbers and not self.include:
            raise OptionError(f"--exclude leaves none of the chosen {files.noun}, {as_ranges(named)}.")
        if self.max_resolution_angstrom is not None:
            numbers = self._resolved(numbers, files, self.max_resolution_angstrom)
        if self.min_count is not None:
            numbers = self._populous(numbers, files, labels, self.min_count)
        return list(dict.fromkeys([*numbers, *self.include]))

    def _resolved(self, numbers: list[int], files: ResultFiles, limit_angstrom: float) -> list[int]:
        """Keep the classes whose resolution is `limit_angstrom` or better."""
        _require_column(files.classes, RESOLUTION_LABEL, "--max-resolution")
        resolutions = files.resolutions_angstrom
        left = [number for number in numbers if resolutions[number - 1] <= limit_angstrom]
        if numbers and not left and not self.include:
            best = min(resolutions[number - 1] for number in numbers)
            found = f"The best reaches {best:g} Å" if np.isfinite(best) else "All are unresolved"
            raise MfvdmError(
                f"--max-resolution {limit_angstrom:g} leaves none of the chosen {files.noun}, so nothing "
                f"was written. {found}."
            )
        return left

    def _populous(self, numbers: list[int], files: ResultFiles, labels: np.ndarray, least: int) -> list[int]:
        """Keep the classes that have `least` picks or more."""
        counts = files.pick_counts(labels)
        left = [number for number in numbers if counts[number - 1] >= least]
        if numbers and not left and not self.include:
            largest = max(counts[number - 1] for number in numbers)
            raise MfvdmError(
                f"--min-count {least} leaves none of the chosen {files.noun}, so nothing was written. "
                f"The largest has {largest:,} picks."
            )
        return left

    def passing(self, rows: Table, of_maps: bool) -> np.ndarray:
        """(n,) bool: the picks that may be kept, if their class is."""
        wanted = np.ones(len(rows), bool)
        least = self.min_particle_score
        if least is not None or of_maps:
            _require_column(rows, PARTICLE_SCORE_LABEL, "--min-particle-score")
            wanted &= rows.numbers(PARTICLE_SCORE_LABEL) >= (KEPT_SCORE if least is None else least)
        if self.drop_doubles:
            _require_column(rows, DOUBLE_LABEL, "--drop-doubles")
            wanted &= ~rows.flags(DOUBLE_LABEL)
        return wanted


def require_score(option: str, value: float | None) -> None:
    if value is not None and not 0 <= value <= 1:
        raise OptionError(f"{option} is {value}; give a score from 0 to 1.")


def _of_families(files: ResultFiles, wanted: Sequence[int]) -> list[int]:
    _require_column(files.classes, FAMILY_LABEL, "--families")
    families = files.classes.integers(FAMILY_LABEL)
    reliable = files.chosen(None)
    for family in wanted:
        members = np.flatnonzero(families == family) + 1
        if family < 1 or not len(members):
            known = as_ranges(families[families > 0].tolist())
            has = f"families {known}" if known else "no families"
            raise OptionError(f"--families has {family}, but {files.model_path} has {has}.")
        if not np.isin(members, reliable).any():
            raise MfvdmError(
                f"No class of family {family} is reliable, so nothing was written. To keep its classes "
                f"anyway, give --classes {as_ranges(members.tolist())}."
            )
    return [number for number in reliable if families[number - 1] in wanted]


def _require_column(table: Table, label: str, option: str) -> None:
    if label not in table:
        raise MfvdmError(
            f"{table.source} has no {label} column for {option}. Leave the option out, or classify again."
        )


def _none_reliable(files: ResultFiles) -> MfvdmError:
    if files.of_maps:
        return MfvdmError(
            f"No map in {files.model_path} is trustworthy, so nothing was written. The report says why; to "
            "keep a map's particles anyway, name it with --classes."
        )
    return MfvdmError(
        f"No class in {files.model_path} is reliable, so nothing was written. The images may hold only noise "
        "or junk. Look at the averages; to keep some anyway, name them with --classes."
    )
