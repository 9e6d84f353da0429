"""The command `select`, which keeps the particles of some classes or maps.

`pipeline.choosing` works out which classes are meant, `pipeline.reference` compares the picks with a known
molecule, and `pipeline.selection_outputs` writes the files. docs/select.md describes the options.
"""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mfvdm_cli.errors import MfvdmError, OptionError
from mfvdm_cli.files.limits import MIN_BOX
from mfvdm_cli.files.particles.repairs import repair_tables
from mfvdm_cli.files.particles.source import ReadOptions, open_particles
from mfvdm_cli.files.particles.tables import read_particle_tables
from mfvdm_cli.files.relion.data_file import PARTICLE_SCORE_LABEL
from mfvdm_cli.files.relion.model import round_for_table
from mfvdm_cli.files.selections.class_averages import Averages, read_averages
from mfvdm_cli.files.selections.records import RecordSource
from mfvdm_cli.parallel import cut_into_blocks
from mfvdm_cli.pipeline.choosing import Choice, format_as_ranges, parse_class_numbers, require_score
from mfvdm_cli.pipeline.reference import (
    MIN_REFERENCE_SCORE,
    Judgement,
    judge_by_reference,
    open_reference,
    show_judgement,
)
from mfvdm_cli.pipeline.selection_outputs import SelectionOutputs
from mfvdm_cli.report.figure import FigureLook
from mfvdm_cli.runtime.context import Runtime
from mfvdm_cli.selection.balance import balance_views
from mfvdm_cli.store.result_files import ResultFiles

__all__ = ["Selection", "parse_class_numbers", "select_particles"]

REFERENCE_SCORE_LABEL = "mfvdmReferenceScore"
# The radius of a particle in widths of its box, which is assumed if a result does not state a diameter.
_USUAL_RADIUS = 0.35
# So many images are read at a time, to check whether they are usable.
_BATCH_IMAGES = 4096


@dataclass(frozen=True)
class Selection:
    """What `select_particles` has kept and written."""

    # The chosen classes, counted from 1. With a reference, those in which most picks show it.
    classes: tuple[int, ...]
    class_count: int  # The number of classes in the result.
    kept: int  # The number of particles that were kept.
    particle_count: int  # The number of particles in the result.
    warnings: tuple[str, ...]
    source: Path  # The table that the rows came from.
    of_maps: bool = False  # Whether the classes are the maps of a reconstruction by mfvdm.
    thinned: int = 0  # The number of picks of common views that balancing left out.
    paths: tuple[Path, ...] = ()  # The outputs that were asked for, with the kept particles first.
    reference_sheet: Path | None = None  # The picture of the classes beside the reference, if there is one.


def select_particles(
    result: Path,
    output: Path | None,
    classes: Sequence[int] | None = None,
    overwrite: bool = False,
    *,
    link_stacks: bool = False,
    min_class_score: float | None = None,
    min_particle_score: float | None = None,
    drop_doubles: bool = False,
    auto: bool = False,
    families: Sequence[int] | None = None,
    exclude: Sequence[int] = (),
    reference: Path | None = None,
    min_reference_score: float | None = None,
    balance: bool = False,
    rejected: Path | None = None,
    averages: Path | None = None,
    figure: Path | None = None,
    labels: bool = False,
    sharpen_angstrom2: float | None = None,
    columns: int | None = None,
    records: Sequence[Path] = (),
    root: Path | None = None,
    runtime: Runtime | None = None,
    include: Sequence[int] = (),
    max_resolution_angstrom: float | None = None,
    min_count: int | None = None,
    run_id: str | None = None,
) -> Selection:
    """Write the particles of some classes to `output`, which is a .star or a .cs file.

    `result` is the folder of a classification, or one of its files. `classes` are counted from 1, and are by
    default the reliable ones. The keywords are the options of `mfvdm select`.

    With a `reference`, all classes are searched by default. That search runs on `runtime`, which must be
    within its `with` block, or else on a quiet runtime of its own.

    The classes of a reconstruction are its maps, and there `min_particle_score` is 0.5 by default.
    """
    choice = Choice(
        auto=auto,
        classes=classes,
        families=families,
        min_class_score=min_class_score,
        exclude=exclude,
        min_particle_score=min_particle_score,
        drop_doubles=drop_doubles,
        include=include,
        max_resolution_angstrom=max_resolution_angstrom,
        min_count=min_count,
    )
    outputs = SelectionOutputs(
        kept=_convert_to_optional_path(output),
        rejected=_convert_to_optional_path(rejected),
        averages=_convert_to_optional_path(averages),
        figure=_convert_to_optional_path(figure),
        look=FigureLook(labels, sharpen_angstrom2, columns),
        link_stacks=link_stacks,
        root=None if root is None else str(root),
        records=[RecordSource(Path(path)) for path in records],
    )
    reference = _convert_to_optional_path(reference)
    require_score("--min-reference-score", min_reference_score)
    if reference is None and min_reference_score is not None:
        raise OptionError("--min-reference-score needs --reference FILE. Add that, or leave it out.")

    files = ResultFiles(result)
    if run_id is not None:
        files.require_run_id(run_id)
    _refuse_2d_options_for_maps(
        files, reference=reference, balance=balance, averages=outputs.averages, figure=outputs.figure
    )
    named_classes = choice.list_named_classes(files, all_by_default=reference is not None)
    selector = _Selector(files, choice, named_classes)
    if run_id is not None:
        # Another run may have replaced the folder while its rows were read.
        ResultFiles(result).require_run_id(run_id)
    outputs = outputs.find_records_and_guard(files, selector.tables.rows, reference, overwrite=overwrite)

    if reference is not None:
        min_score = MIN_REFERENCE_SCORE if min_reference_score is None else min_reference_score
        runtime_context = Runtime(quiet=True) if runtime is None else nullcontext(runtime)
        with runtime_context as entered_runtime:
            selector.narrow_to_reference(reference, min_score, outputs, entered_runtime)
    return selector.finish(outputs, balance=balance)


def _convert_to_optional_path(path: Path | str | None) -> Path | None:
    return None if path is None else Path(path)


def _refuse_2d_options_for_maps(files: ResultFiles, **options: object) -> None:
    """Fail if the result is 3D and any of these options is given. Each keyword is the name of a flag."""
    if not files.is_3d:
        return
    for name, value in options.items():
        if value:
            raise OptionError(
                f"--{name} is for 2D classes, and {files.model_path} lists maps. Give the classes' folder."
            )


class _Selector:
    """A selection among the n picks of a result, which is narrowed step by step and then written."""

    def __init__(self, files: ResultFiles, choice: Choice, named_classes: list[int]) -> None:
        self.files = files
        self.included_classes = choice.include
        self.warnings: list[str] = []
        self.tables = repair_tables(read_particle_tables(files.data_path), files.data_path, self.warnings)
        self.class_numbers = files.read_class_numbers(self.tables.rows)  # (n,) counted from 1.
        self.chosen_classes = choice.amend(named_classes, files, self.class_numbers)
        passes = choice.mark_passing_picks(self.tables.rows, has_mfvdm_maps=files.has_mfvdm_maps)
        self.is_wanted = np.isin(self.class_numbers, self.chosen_classes) & passes
        self.judgement: Judgement | None = None

    @cached_property
    def averages(self) -> Averages:
        """The averages of all classes. They are read only if an option needs them."""
        return read_averages(Path(f"{self.files.prefix}_classes.mrcs"), self.files.classes)

    def narrow_to_reference(
        self, reference: Path, min_score: float, outputs: SelectionOutputs, runtime: Runtime
    ) -> None:
        """Keep only the picks that show the reference, and draw each class beside its best view of it."""
        molecule = open_reference(reference, runtime.log)
        averages = self.averages  # A missing stack of averages should fail before the long comparison.
        self.judgement = judge_by_reference(self.files, molecule, outputs.root, runtime)
        shares = show_judgement(
            outputs.sheet_path, reference, self.judgement, averages, self.class_numbers, min_score
        )
        assert self.judgement.picks is not None
        scores = round_for_table(self.judgement.picks.scores)
        self.tables = replace(self.tables, rows=self.tables.rows.updated({REFERENCE_SCORE_LABEL: scores}))

        # A class that the user includes by its number overrules the reference, as it does the verdict.
        is_included = np.isin(self.class_numbers, self.included_classes)
        self.is_wanted &= (scores >= min_score) | is_included
        self.chosen_classes = [
            number
            for number in self.chosen_classes
            if shares[number - 1] > 0.5 or number in self.included_classes
        ]

    def finish(self, outputs: SelectionOutputs, *, balance: bool) -> Selection:
        """Leave out unusable images, thin the common views if `balance` is set, and write the outputs."""
        files = self.files
        is_kept = self.is_wanted & ~self._find_unusable_images(outputs.root)
        self._check_what_is_left(is_kept)
        count_before_balancing = int(is_kept.sum())
        if balance:
            is_kept[is_kept] = self._balance_views(is_kept)
        kept_count = int(is_kept.sum())

        needs_averages = outputs.averages is not None or outputs.figure is not None
        averages = self._collect_chosen_averages() if needs_averages else None
        outputs.write(files, self.tables, is_kept, averages, self.warnings)
        return Selection(
            classes=tuple(sorted(self.chosen_classes)),
            class_count=len(files.classes),
            kept=kept_count,
            particle_count=len(is_kept),
            warnings=tuple(dict.fromkeys(self.warnings)),
            source=files.data_path,
            of_maps=files.has_mfvdm_maps,
            thinned=count_before_balancing - kept_count,
            paths=tuple(outputs.paths),
            reference_sheet=None if self.judgement is None else outputs.sheet_path,
        )

    def _find_unusable_images(self, root: str | None) -> np.ndarray:
        """Mark the wanted picks whose images the run set aside, as (n,) bool.

        They must not be passed on, since one NaN spoils all of RELION's averages. The run gave each of them
        the score 0, so only the images with that score are read.
        """
        rows = self.tables.rows
        is_unusable = np.zeros(len(rows), bool)
        if PARTICLE_SCORE_LABEL not in rows:
            return is_unusable
        suspects = np.flatnonzero(self.is_wanted & (rows.numbers(PARTICLE_SCORE_LABEL) == 0))
        if not len(suspects):
            return is_unusable
        # Without the stacks there is no telling. The writer of the table then warns that they are missing.
        with suppress(MfvdmError):
            images = open_particles(self.files.data_path, ReadOptions(root, no_ctf=True)).images
            for block in cut_into_blocks(len(suspects), _BATCH_IMAGES):
                _, is_usable = images.read(suspects[block], MIN_BOX)
                is_unusable[suspects[block]] = ~is_usable
        count = np.count_nonzero(is_unusable)
        if count:
            self.warnings.append(f"Images with NaN, no variance or wild pixels are left out: {count:,}.")
        return is_unusable

    def _check_what_is_left(self, is_kept: np.ndarray) -> None:
        """Fail if no pick is left, and warn of any class of `--include` that has none left."""
        files = self.files
        if not is_kept.any():
            condition = "" if self.judgement is None else " that show the reference"
            raise MfvdmError(
                f"The chosen {files.noun} have no particles in {files.data_path}{condition}. "
                "Choose others, or lower the minimum score."
            )
        included_in_vain = np.setdiff1d(self.included_classes, self.class_numbers[is_kept]).tolist()
        if included_in_vain:
            self.warnings.append(
                f"--include adds no pick of {files.noun} {format_as_ranges(included_in_vain)}: "
                "they are empty, or the options that judge single picks leave all of theirs out."
            )

    def _balance_views(self, is_kept: np.ndarray) -> np.ndarray:
        """Thin the views that are much more common than the rest, and return which of the kept picks stay.

        A reference tells each pick's own view. Without one, the pick's class has to stand for its view.
        """
        judgement = self.judgement
        if judgement is not None and judgement.picks is not None:
            views = judgement.picks.views[is_kept]
            scores = judgement.picks.scores[is_kept]
            nyquist_px = 2  # The views of a reference count as resolved to their last ring.
            return balance_views(judgement.views.images, judgement.radius_px, nyquist_px, views, scores)

        averages = self.averages
        rows = self.tables.rows
        views = self.class_numbers[is_kept] - 1
        scores = rows.numbers(PARTICLE_SCORE_LABEL) if PARTICLE_SCORE_LABEL in rows else np.zeros(len(rows))
        diameter_angstrom = self.files.diameter_angstrom or 2 * _USUAL_RADIUS * averages.width_angstrom
        resolution_angstrom = np.median(averages.resolutions_angstrom[np.unique(views)])
        radius_px = np.float64(diameter_angstrom / 2) / averages.pixel_size_angstrom
        resolution_px = np.float64(resolution_angstrom) / averages.pixel_size_angstrom
        return balance_views(averages.images, radius_px, resolution_px, views, scores[is_kept])

    def _collect_chosen_averages(self) -> Averages:
        """Return the averages of the chosen classes, without blank ones.

        As a template, a blank average would make RELION's picker divide by zero.
        """
        filled = [number for number in self.chosen_classes if self.averages.images[number - 1].any()]
        if not filled:
            raise MfvdmError("None of the chosen classes has an average to write or draw. Choose others.")
        blank = [number for number in self.chosen_classes if number not in filled]
        if blank:
            self.warnings.append(
                f"Empty classes have no average, and are left out: {format_as_ranges(blank)}."
            )
        return self.averages.of(filled)
